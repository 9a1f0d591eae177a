title: Readmissions that death cuts short
description: >
  Frail patients are readmitted more often, and die sooner. A treatment lowers both hazards. Which
  analyses recover its effect on readmission, with intervals that have the nominal coverage?
replicates: 200

design:
  subjects: 400
  covariates:
    arm: {distribution: groups, shares: [0.5, 0.5]}
  hazards:
    readmission: {baseline: weibull, log_rate: -0.3, shape: 0.9, coefficients: {arm: log(0.7)}}
    death: {baseline: weibull, event_rate: 0.45, shape: 1.2, coefficients: {arm: log(0.5)}}
  recurrent: {readmission: calendar}
  frailty: {sd: 0.9, loadings: {readmission: 1, death: 1.2}}
  censoring: {distribution: uniform, low: 2, high: 12, end: 4}

methods:
  joint frailty:
    survival:
      readmission: Surv(start, time, event == 1) ~ arm
      death: Surv(start, time, event == 2) ~ arm
    recurrent: {readmission: calendar}
  shared frailty: &readmissions # It treats death as censoring.
    survival: {readmission: "Surv(start, time, event == 1) ~ arm"}
    recurrent: {readmission: calendar}
  Andersen-Gill: {<<: *readmissions, model: cox}

parameters:
  log rate ratio: survival:readmission:arm
  readmissions saved: {contrast: events, cause: readmission, time: 3, by: {arm: [1, 0]}}

tables:
  effect:
    title: The log rate ratio of readmission
    parameter: log rate ratio
    rows: {method: [joint frailty, shared frailty, Andersen-Gill]}
    columns: {measure: ["true", bias, empirical_se, mean_se, coverage]}
  saved:
    title: The mean number of readmissions prevented in three years
    parameter: readmissions saved
    rows: {method: [joint frailty, shared frailty]}
    columns: {measure: ["true", bias, empirical_se, mean_se, coverage]}
