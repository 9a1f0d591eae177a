title: Sicker subjects are seen more often
description: >
  In health records, a subject whose marker is high comes back sooner. The mixed model takes the visit
  times as given. How far does that bias its estimates, and does a model of the visits remove the bias?
precision: {bias: {Intercept: 0.004}} # replicates are added until this Monte Carlo SE is reached
replicates: 2000

design:
  subjects: 200
  visits:
    rate: 0.5 # a year, where the marker is 0
    coefficients: {y: 0} # of the log rate
  markers:
    y:
      coefficients: {Intercept: 0, time: 0.1}
      random: [Intercept, time]
      sd: 1.5
  random_effects: {sd: [1, 0.2]}
  hazard: {event_rate: 0.2}
  censoring: {end: 5}

methods:
  mixed:
    model: mixed
    longitudinal: y ~ time
    random: ~ time
  joint: # The visits are recurrent events, whose hazard has the marker in it.
    longitudinal: y ~ time
    random: ~ time
    survival: {visit: visits() ~ 1, exit: "Surv(time, event) ~ 1"}
    recurrent: {visit: calendar}
    association: {visit: value, exit: []}
    trajectory: whole
    baseline: exponential
    frailty: false

scenarios:
  log rate ratio {visits.coefficients.y}:
    grid: {visits.coefficients.y: [0, 0.4, 0.8]}

parameters:
  Intercept: longitudinal:y:Intercept
  slope: longitudinal:y:time

tables:
  bias:
    title: The marker's fixed effects
    rows: {scenario: [log rate ratio 0, log rate ratio 0.4, log rate ratio 0.8], method: [mixed, joint]}
    columns: {parameter: [Intercept, slope], measure: [bias, empirical_se, coverage]}
