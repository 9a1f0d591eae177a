title: Does an unstable marker predict the event, apart from its level?
description: >
  Subjects differ in their residual SD, and the hazard depends on it. The usual analysis puts the
  sample mean and SD of the measurements so far in a Cox model. A few measurements estimate an SD
  poorly, so how much of the association does that analysis lose, and does a joint model recover it?
replicates: 200

design:
  subjects: 400
  visits: {from: 0, to: 5, by: 1}
  markers:
    y:
      coefficients: {Intercept: 0}
      log_sd: {coefficients: {Intercept: 0}, random: [Intercept]}
      readings: 1 # at each visit
  random_effects: {sd: [1, 0.4]} # of the subject's level, and of its log SD
  trajectory: whole
  hazard:
    event_rate: 0.4
    associations: {value: 0.4, sd: 0.8}

methods:
  naive:
    model: cox-mean-sd
    longitudinal: y ~ 1
    survival: Surv(time, event) ~ 1
  joint:
    longitudinal: y ~ 1
    log_sd: ~ (1 | id)
    survival: Surv(time, event) ~ 1
    trajectory: whole
    association: [value, sd]

scenarios:
  readings {markers.y.readings}:
    grid: {markers.y.readings: [1, 3]}

parameters:
  level: association:y:value
  SD: association:y:sd

tables:
  bias:
    title: The log hazard ratios of a subject's level and SD
    rows: {scenario: [readings 1, readings 3], method: [naive, joint]}
    columns: {parameter: [level, SD], measure: [bias, empirical_se, coverage]}
