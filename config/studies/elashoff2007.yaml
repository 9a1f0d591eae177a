title: Elashoff, Li and Li (2007)
description: >
  Elashoff, Li and Li. An approach to joint analysis of longitudinal measurements and competing risks
  failure time data. Statistics in Medicine 26:2813-2835.
replicates: 500
published: ../published/elashoff2007.yaml

design:
  model: mixture
  subjects: 200
  covariates:
    x1: {distribution: normal, mean: 2, variance: 0.1} # As an SD, the SEs would be three times print.
    x2: {distribution: bernoulli, p: 0.5}
  visits: [0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5]
  markers:
    y:
      coefficients: {Intercept: 10, time: 1, x2: -1.5}
      variance: 0.25
      random: [time] # The text calls it an intercept; equation (17) has a slope.
  random_effects: {covariance: [[0.5]]}
  causes:
    1:
      log_odds: {Intercept: -0.5, x1: 0.2, x2: -0.5, y.time: 1}
      rate: 0.1
      log_hazard: {x1: 0.8, x2: -0.5, y.time: 0.7}
    2:
      rate: 0.2
      log_hazard: {x1: 0.5, x2: 0.5, y.time: 0.5}
  censoring: {mean: 15, end: 5} # The end is inferred: without it 12% are censored, not the paper's 17%.

methods:
  joint: &joint
    model: mixture
    longitudinal: y ~ time + x2
    random: ~ 0 + time
    survival: Surv(time, cause) ~ x1 + x2
    fit: {se: empirical, intervals: plain, starts: 1}
  joint-observed:
    <<: *joint
    fit: {se: observed, intervals: plain, starts: 1}
  separate-longitudinal:
    model: mixed
    longitudinal: y ~ time + x2
    random: ~ 0 + time
    fit: {se: empirical, intervals: plain}
  separate-mixture:
    model: frailty-mixture
    survival: Surv(time, cause) ~ x1 + x2
    fit: {start: truth, tolerance: 1.0e-4, max_iterations: 1000, intervals: plain}
    note: >
      The paper does not state how it stopped; this protocol (started at the true values, or for real
      data at zero) was inferred from the printed table.
  single-failure:
    model: joint
    longitudinal: y ~ time + x2
    random: ~ 0 + time
    survival: Surv(time, cause == 1) ~ x1 + x2
    association: shared
    fit: {se: empirical-centred, intervals: plain} # Equation (12), as in the paper's other fits.
reference: joint

scenarios:
  n{subjects}:
    grid:
      subjects: [200, 500]

  other-start: # Evidence that the separate mixture's variance follows its start.
    replicates: 100
    methods:
      separate-mixture:
        fit:
          start:
            {cause:1:Intercept: -0.5, cause:1:x1: 0.2, cause:1:x2: -0.5,
             survival:1:x1: 0.8, survival:1:x2: -0.5, association:1:frailty: 0.7,
             survival:2:x1: 0.5, survival:2:x2: 0.5, association:2:frailty: 0.5,
             "covariance:frailty,frailty": 1}

  "{model}-n{subjects}": # Equation (24). What the paper does not restate is carried over.
    replicates: 200
    design:
      markers:
        y: {coefficients: {time: null, x1: 1}, random: [Intercept]}
      causes:
        1:
          log_odds: {y.time: null, y.Intercept: 1}
          log_hazard: {y.time: null, y.Intercept: 0.7}
        2:
          log_hazard: {y.time: null, y.Intercept: 0.5}
    grid:
      model:
        model1: {causes: {1: {log_odds: {x2: 0}, log_hazard: {x2: 0}}, 2: {log_hazard: {x2: 0}}}}
        model2: {causes: {1: {log_odds: {x2: 0}, log_hazard: {x2: 1}}, 2: {log_hazard: {x2: -1}}}}
        model3: {causes: {1: {log_odds: {x2: 1}, log_hazard: {x2: 1}}, 2: {log_hazard: {x2: 0}}}}
        model4: {causes: {1: {log_odds: {x2: 0.8}, log_hazard: {x2: 0.8}}, 2: {log_hazard: {x2: -0.8}}}}
      subjects: [50, 100, 200, 500]
    methods:
      joint: {longitudinal: y ~ x1 + x2, random: ~ 1}
      separate-mixture:
    tests:
      treatment: [alpha12, gamma12, gamma22]

  pbc:
    dataset: pbc
    note: >
      The paper's scleroderma data are not public. These results are for the Mayo Clinic PBC
      trial, with log bilirubin as the marker, death as cause 1 and transplant as cause 2.
    methods:
      joint:
        time: year
        longitudinal: &marker log(bili) ~ year + I(age - 50) * trt
        random: ~ 1
        survival: &causes Surv(years, (status == 2) + 2 * (status == 1)) ~ I(age - 50) * trt
        fit: {starts: 10}
      separate-longitudinal: {time: year, longitudinal: *marker, random: ~ 1}
      separate-mixture: {survival: *causes, fit: {start: null}}
    tests:
      trt-marker: [marker-trt, marker-both]
      trt-cause: [cause-trt, cause-both]
      trt-death: [death-trt, death-both]
      trt-transplant: [transplant-trt, transplant-both]

parameters:
  beta0: {symbol: β_0, of: longitudinal:y:Intercept}
  beta1: {symbol: β_1, of: [longitudinal:y:time, longitudinal:y:x1]}
  beta2: {symbol: β_2, of: longitudinal:y:x2}
  sigma2: {symbol: σ^2, of: residual:y:sigma2}
  sigma2_u:
    symbol: σ_u^2
    of: ["covariance:y.time,y.time", "covariance:y.Intercept,y.Intercept", "covariance:frailty,frailty"]
  alpha10: {symbol: "α_{10}", of: cause:1:Intercept}
  alpha11: {symbol: "α_{11}", of: cause:1:x1}
  alpha12: {symbol: "α_{12}", of: cause:1:x2}
  theta1: {symbol: θ_1, of: [cause:1:y.time, cause:1:y.Intercept]}
  gamma11: {symbol: "γ_{11}", of: [survival:1:x1, survival:x1]}
  gamma12: {symbol: "γ_{12}", of: [survival:1:x2, survival:x2]}
  gamma21: {symbol: "γ_{21}", of: survival:2:x1}
  gamma22: {symbol: "γ_{22}", of: survival:2:x2}
  nu1:
    symbol: ν_1
    of: [association:1:y.time, association:1:y.Intercept, association:1:frailty, association:y:shared.time]
  nu2: {symbol: ν_2, of: [association:2:y.time, association:2:y.Intercept, association:2:frailty]}
  marker-year: longitudinal:bili:year
  marker-age: longitudinal:bili:I(age - 50)
  marker-trt: longitudinal:bili:trt
  marker-both: longitudinal:bili:I(age - 50):trt
  cause-age: cause:1:I(age - 50)
  cause-trt: cause:1:trt
  cause-both: cause:1:I(age - 50):trt
  death-age: survival:1:I(age - 50)
  death-trt: survival:1:trt
  death-both: survival:1:I(age - 50):trt
  transplant-age: survival:2:I(age - 50)
  transplant-trt: survival:2:trt
  transplant-both: survival:2:I(age - 50):trt

labels:
  {joint: Joint, joint-observed: "Joint, observed SEs",
   separate-mixture: Separate mixture, separate-longitudinal: Separate longitudinal,
   single-failure: Ignoring the competing risk, n200: n = 200, n500: n = 500,
   model1: Model I, model2: Model II, model3: Model III, model4: Model IV,
   empirical_se: SE, median_se: Est. SE, mse_ratio: MSE separate / joint}

tables:
  table1-pbc:
    title: As Table I, for the PBC trial. Types of event
    scenario: pbc
    count: subjects
    rows: {Death: status == 2, Transplant: status == 1, Censored: status == 0}
    columns: {D-penicillamine: trt == 1, Placebo: trt == 0, Total: "TRUE"}

  table2-pbc:
    title: As Table II, for the PBC trial. The joint model against the separate analyses
    scenario: pbc
    rows:
      - heading: Longitudinal outcome, log bilirubin
        separate: separate-longitudinal
        parameter: [marker-year, marker-age, marker-trt, marker-both, trt-marker]
      - heading: Probability of death rather than transplant
        separate: separate-mixture
        parameter: [cause-age, cause-trt, cause-both, trt-cause]
      - heading: Conditional hazard of death
        separate: separate-mixture
        parameter: [death-age, death-trt, death-both, trt-death]
      - heading: Conditional hazard of transplant
        separate: separate-mixture
        parameter: [transplant-age, transplant-trt, transplant-both, trt-transplant]
    columns:
      - {heading: Joint analysis, method: joint, measure: [estimate, se, p_value]}
      - {heading: Separate analysis, method: "{separate}", measure: [estimate, se, p_value]}
    labels:
      {marker-year: Year, marker-age: &age Age - 50, cause-age: *age, death-age: *age, transplant-age: *age,
       marker-trt: &trt Treatment, cause-trt: *trt, death-trt: *trt, transplant-trt: *trt,
       marker-both: &both Treatment × age, cause-both: *both, death-both: *both, transplant-both: *both,
       trt-marker: &test Effect of treatment (2 df), trt-cause: *test, trt-death: *test, trt-transplant: *test}

  table3:
    title: Table III. Coverage of the joint model's 95% intervals
    published: 3
    method: joint
    rows: &all
      parameter: [beta0, beta1, beta2, sigma2, sigma2_u, alpha10, alpha11, alpha12,
                  gamma11, gamma12, gamma21, gamma22, nu1, nu2]
    columns:
      - {scenario: n200, measure: [true]}
      - {scenario: [n200, n500], measure: [coverage]}

  table4a: &table4
    title: Table IV (A). The joint model against the separate analyses, n = 200
    published: 4
    scenario: n200
    rows:
      - heading: Longitudinal
        separate: separate-longitudinal
        parameter: [beta0, beta1, beta2, sigma2, sigma2_u]
      - heading: Competing risks
        separate: separate-mixture
        parameter: [alpha10, alpha11, alpha12, gamma11, gamma12, gamma21, gamma22, nu1, nu2, sigma2_u]
    columns:
      - {measure: [true]}
      - {heading: Separate, method: "{separate}", measure: [bias, empirical_se, median_se]}
      - {heading: Joint, method: joint, measure: [bias, empirical_se, median_se]}
      - {method: "{separate}", measure: [mse_ratio]}
    note: SE is the empirical SE, and Est. SE the median of the estimated SEs.
  table4b:
    <<: *table4
    title: Table IV (B). The joint model against the separate analyses, n = 500
    scenario: n500

  table5:
    title: Table V. Power of the Wald test of treatment on the competing risks
    published: 5
    scenario: "{model}-n{subjects}"
    parameter: treatment
    measure: rejection_rate
    rows: {subjects: [50, 100, 200, 500]}
    columns: {model: [model1, model2, model3, model4], method: [joint, separate-mixture]}
    labels: {separate-mixture: Separate}
    note: A fit that failed counts as not rejecting.

  table6a: &table6
    title: Table VI (A). Treating the competing risk as independent censoring, n = 200
    published: 6
    scenario: n200
    rows:
      - {heading: Longitudinal, parameter: [beta0, beta1, beta2, sigma2, sigma2_u]}
      - {heading: Survival, parameter: [gamma11, gamma12, nu1]}
    columns:
      - {measure: [true]}
      - {method: [single-failure, joint], measure: [bias, empirical_se, median_se, coverage]}
    labels: {joint: Competing risks}
  table6b:
    <<: *table6
    title: Table VI (B). Treating the competing risk as independent censoring, n = 500
    scenario: n500

  standard-errors:
    title: The paper's empirical SEs beside the observed ones, on the datasets of Table III
    rows:
      - {heading: n = 200, scenario: n200, <<: *all}
      - {heading: n = 500, scenario: n500, <<: *all}
    columns:
      - {method: joint, measure: [empirical_se]}
      - {method: [joint, joint-observed], measure: [mean_se, coverage]}
    labels: {joint: Empirical information, joint-observed: Observed information, empirical_se: Empirical SE}

figures:
  agreement: {kind: agreement}
  bias:
    kind: bias
    scenario: n{subjects}
    method: [joint, separate-longitudinal, single-failure]
  coverage:
    kind: zip
    scenario: n500
    method: [joint, joint-observed, single-failure]
    parameter: [beta1, nu1]
  power: {kind: power, x: subjects}
  nested-loop: {kind: nested-loop, scenario: "{model}-n{subjects}", parameter: [gamma12, nu1], measure: rmse}
