title: An illness that is detected only at examinations
description: >
  A marker raises the hazard of an illness, and the ill die sooner, often before the next examination.
  What is lost by dating the illness at the examination that detects it, and censoring everyone else?
replicates: 100

design:
  subjects: 400
  trajectory: whole
  covariates:
    arm: {distribution: groups, shares: [0.5, 0.5]}
  visits: [0, 1, 2, 3, 4, 5]
  markers:
    y: {coefficients: {Intercept: 0, time: 0.2}, sd: 0.5}
  random_effects: {sd: [1]}
  hazards:
    illness: {baseline: exponential, log_rate: -1.8, coefficients: {arm: log(0.6)}, associations: {value: 0.6}}
    death: {baseline: exponential, log_rate: -3}
    death when ill: {baseline: exponential, log_rate: -0.7, associations: {value: 0.6}}
  transitions: &transitions
    illness: healthy -> ill
    death: healthy -> dead
    death when ill: ill -> dead
  examinations: {illness: [1, 2, 3, 4, 5]}

methods:
  illness-death:
    <<: &marker {longitudinal: y ~ time, trajectory: whole, baseline: exponential}
    survival:
      illness: Surv(left, right, type = "interval2") ~ arm
      death: Surv(time, event == 2) ~ 1 # The data do not say whether those who died were ill.
      death when ill: Surv(time, event == 2) ~ 1
    transitions: *transitions
    association: {illness: value, death: [], death when ill: value}
  when found:
    <<: *marker
    survival: {illness: "Surv(ifelse(is.na(right), time, right), !is.na(right)) ~ arm"}
    after_event: drop

parameters:
  log rate: baseline:illness:log_rate
  treatment: survival:illness:arm
  association: association:illness:y.value
  ill at 3: {marginal: state, state: ill, time: 3}

tables:
  illness:
    title: The hazard of illness
    rows: {parameter: [log rate, treatment, association]}
    columns: {method: [illness-death, when found], measure: [bias, empirical_se, coverage]}
  prevalence:
    title: The proportion who are alive and ill after three years
    method: illness-death
    rows: {parameter: [ill at 3]}
    columns: {measure: ["true", bias, empirical_se, coverage]}
