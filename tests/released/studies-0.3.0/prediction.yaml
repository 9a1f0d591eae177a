title: Does a joint model predict better than landmarking?
description: >
  Each method is fitted to a trial, and then predicts the next two years for new subjects, from their
  measurements so far. Landmarking uses the last measurement, or a mixed model's fitted value. The true
  model shows the best accuracy that any method could reach.
replicates: 100

design:
  subjects: 300
  trajectory: whole
  covariates:
    age: {distribution: normal}
  visits: {from: 0, to: 6, by: 0.5}
  markers:
    y:
      coefficients: {Intercept: 0, time: 0.2}
      random: [Intercept, time]
      sd: 0.5
  random_effects: {sd: [0.8, 0.3], correlation: 0.2}
  hazard:
    baseline: weibull
    shape: 1.2
    event_rate: 55%
    coefficients: {age: 0.4}
    associations: {y: {value: 1}}
  censoring: {lost: 10%}

methods:
  truth: {model: truth} # the first is the reference
  joint:
    longitudinal: y ~ time
    random: ~ time
    survival: Surv(time, event) ~ age
    trajectory: whole
  landmarking:
    model: landmark-cox
    longitudinal: y ~ 1
    survival: Surv(time, event) ~ age
  mixed landmarking:
    model: landmark-mixed
    longitudinal: y ~ time
    random: ~ time
    survival: Surv(time, event) ~ age

scenarios:
  error SD {markers.y.sd}:
    grid: {markers.y.sd: [0.5, 1.5]}

scores: # the AUC, three Brier scores, the concordance index and the calibration slope
  landmarks: [1, 3]
  window: 2
  subjects: 1000 # in each replicate's test set
