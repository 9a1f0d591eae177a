title: What did the treatment do, when the sickest patients drop out?
description: >
  A treatment slows the rise of a marker, and also acts on the hazard of death directly. Patients
  whose marker is high tend to drop out. The methods' hazard ratios are different quantities, so all
  are compared on the gain in restricted mean survival over five years, had nobody dropped out.
replicates: 500

design:
  subjects: 400
  trajectory: whole
  covariates:
    arm: {distribution: groups, shares: [0.5, 0.5]}
  visits: {from: 0, to: 6, by: 0.5}
  markers:
    y:
      coefficients: {Intercept: 0, time: 0.4, "time:arm": -0.3}
      random: [Intercept, time]
      sd: 0.5
  random_effects: {sd: [1, 0.3]}
  hazards:
    death:
      baseline: exponential
      log_rate: -2.6
      coefficients: {arm: log(0.8)}
      associations: {y: {value: 0.9}}
    dropout:
      baseline: exponential
      log_rate: -2.4
      coefficients: {arm: -1}
      associations: {y: {value: 0.9}}

scenarios:
  informative dropout:
  dropout at random:
    design: {hazards: {dropout: {associations: {y: {value: 0}}}}}

methods:
  joint:
    longitudinal: y ~ time + time:arm
    random: ~ time
    survival:
      death: Surv(time, event == 1) ~ arm
      dropout: Surv(time, event == 2) ~ arm
    trajectory: whole
  cox:
    model: cox
    survival: Surv(time, event == 1) ~ arm
  kaplan-meier:
    model: kaplan-meier
    survival: Surv(time, event == 1) ~ arm

parameters:
  gain: {contrast: rmst, cause: death, time: 5, by: arm}

tables:
  gain:
    title: The gain in restricted mean survival, in years
    parameter: gain
    rows:
      - {heading: Informative dropout, scenario: informative dropout, method: [joint, cox, kaplan-meier]}
      - {heading: Dropout at random, scenario: dropout at random, method: [joint, cox, kaplan-meier]}
    columns: {measure: ["true", mean, bias, empirical_se, mean_se, rmse, coverage]}
