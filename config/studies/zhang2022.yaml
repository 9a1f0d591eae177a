title: Zhang, Charalambous and Foster (2022)
description: >
  Zhang, Charalambous and Foster. Joint modelling of longitudinal measurements and survival times via
  a copula approach. Preprint of 30 April 2022.
replicates: 500
published: ../published/zhang2022.yaml

# Simulation studies 2 and 3. Inferred: follow-up ends at the last visit, and a measurement is kept
# if it precedes the event. That gives the stated dropout, and SEs within 5% of print.
design:
  model: copula
  subjects: 200
  covariates:
    x1: {distribution: bernoulli, p: 0.84}
    x2: {distribution: bernoulli, p: 0.85}
    x3: {distribution: bernoulli, p: 0.18}
    x4: {distribution: bernoulli, p: 0.19}
  visits: [0, 2, 6, 12, 18]
  markers:
    y: {coefficients: {Intercept: 5, time: 1, "time:x1": 2, x2: 1, x3: -2, x4: -1}, sd: 3}
  hazard: {shape: 2, coefficients: {Intercept: -5, x1: -1, x2: -1, x3: 2, x4: 1}}
  within: {structure: ar1, rho: 0.5}
  cross: {structure: constant, rho: 0.4}

methods:
  copula: &copula
    model: copula
    longitudinal: y ~ time + time:x1 + x2 + x3 + x4
    survival: Surv(time, event) ~ x1 + x2 + x3 + x4
    within: ar1
    fit: {intervals: plain, starts: 1}
  # The paper maximises by R's optim among others, and states neither its start nor its limit. This
  # one setting was chosen on exchangeable-n200 alone, and then run on all eight scenarios.
  simplex:
    <<: *copula
    optional: true
    fit: {algorithm: nelder-mead, start: truth, max_iterations: 2000, se: none}
    note: >
      Nelder and Mead's method as in R's optim, started at the true values and stopped after 2,000
      evaluations. That setting is inferred: the paper does not state one.

scenarios:
  "{dropout}-n{subjects}": # Simulation study 1
    design:
      covariates: {x1: {p: 0.2}, x2: {distribution: normal, mean: 1, sd: 2}, x3: null, x4: null}
      visits: [2, 6]
      markers: {y: {coefficients: {x3: null, x4: null}}}
      hazard: {coefficients: {x3: null, x4: null}}
      within: {structure: unstructured, rho: 0.9}
      cross: {structure: unstructured, rho: [0.7, 0.7]}
    grid:
      dropout:
        dropout19: {hazard: {coefficients: {x1: -1, x2: -1}}}
        dropout55: {hazard: {coefficients: {x1: 1, x2: 1}}}
      subjects: &sizes [200, 500]
    methods:
      copula: &two-visits
        longitudinal: y ~ time + time:x1 + x2
        survival: Surv(time, event) ~ x1 + x2
        within: unstructured
        cross: unstructured
      simplex: *two-visits

  ar1-n{subjects}:
    design: {within: {structure: ar1-index}}
    grid: {subjects: *sizes}
    methods:
      copula: {within: ar1-index}
      simplex: {within: ar1-index}
      # Its correlation is for a unit of time. The table sets it beside that between two visits.
      copula-in-time: {<<: *copula, truth: {"copula:rho_y": 0.5}}
    note: >
      Table 3 does not come from its stated design, an AR(1) in time. These data have an AR(1) in the
      visit number, the only correctly specified reading that comes near the printed values.

  ar1-as-stated-n{subjects}:
    grid: {subjects: *sizes}
    methods: [copula]

  exchangeable-n{subjects}:
    design:
      within: {structure: exchangeable, rho: 0.6}
      cross: {rho: 0.8}
    grid: {subjects: *sizes}
    methods: {copula: {within: exchangeable}, simplex: {within: exchangeable}}

  arma-{case}: # Simulation study 3
    design: {jitter: 0.1, missed: 0.3, cross: {structure: arma, horizon: 18}}
    grid:
      case:
        exchangeable: {cross: {rho: 1, gamma: 0.4}}
        ar1: {cross: {rho: 0.8, gamma: 0.8}}
        general: {cross: {rho: 0.9, gamma: 0.6}}
    methods: {copula: {cross: arma, horizon: 18}}

  aids:
    dataset: aids
    note: The paper displays drug alone in the marker's mean, but its figures are those of time × drug.
    methods:
      copula-ar1: &aids
        model: copula
        time: month
        longitudinal: &cd4 cd4 ~ month + month:drug + gender + prevOI + AZT
        survival: &death Surv(months, death) ~ drug + gender + prevOI + AZT
        within: ar1
        fit: &plain {intervals: plain}
      independent-ar1: {<<: *aids, cross: none}
      copula-exchangeable: {<<: *aids, within: exchangeable}
      independent-exchangeable: {<<: *aids, within: exchangeable, cross: none}
      copula-exchangeable-arma: {<<: *aids, within: exchangeable, cross: arma}
      gls-ar1: {model: gls, time: month, longitudinal: *cd4, within: ar1, fit: *plain}
      gls-exchangeable: {model: gls, time: month, longitudinal: *cd4, within: exchangeable, fit: *plain}
      weibull: {model: weibull, survival: *death, fit: *plain}
      shared-random-effects:
        model: joint
        time: month
        longitudinal: *cd4
        random: ~ month
        survival: *death
        fit: *plain
        baseline: piecewise
        # Inferred: the "eight knots equally spaced" run from 0 to the last exit, at 21.4.
        knots: [0, 3.057142857, 6.114285714, 9.171428571, 12.22857143, 15.28571429, 18.34285714, 21.4]

parameters:
  beta01: {symbol: "β_{01}", of: [longitudinal:y:Intercept, longitudinal:cd4:Intercept]}
  beta11: {symbol: "β_{11}", of: [longitudinal:y:time, longitudinal:cd4:month]}
  beta21: {symbol: "β_{21}", of: [longitudinal:y:time:x1, longitudinal:cd4:month:drug]}
  beta31: {symbol: "β_{31}", of: [longitudinal:y:x2, longitudinal:cd4:gender]}
  beta41: {symbol: "β_{41}", of: [longitudinal:y:x3, longitudinal:cd4:prevOI]}
  beta51: {symbol: "β_{51}", of: [longitudinal:y:x4, longitudinal:cd4:AZT]}
  beta02: {symbol: "β_{02}", of: survival:Intercept}
  beta12: {symbol: "β_{12}", of: [survival:x1, survival:drug]}
  beta22: {symbol: "β_{22}", of: [survival:x2, survival:gender]}
  beta32: {symbol: "β_{32}", of: [survival:x3, survival:prevOI]}
  beta42: {symbol: "β_{42}", of: [survival:x4, survival:AZT]}
  rho12: {symbol: "ρ_{12}", of: "copula:rho_ty[2]"}
  rho13: {symbol: "ρ_{13}", of: "copula:rho_ty[6]"}
  rho23: {symbol: "ρ_{23}", of: "copula:rho_y[2,6]"}
  rho_ty: {symbol: "ρ_{ty}", of: copula:rho_ty}
  rho_y: {symbol: ρ_y, of: copula:rho_y}
  gamma: {symbol: γ, of: copula:gamma}
  r: {symbol: r, of: baseline:shape}
  sigma: {symbol: σ, of: [residual:y:sigma, residual:cd4:sigma, sqrt(residual:cd4:sigma2)]}
  sigma1: {symbol: σ_1, of: "residual:y:sigma[2]"}
  sigma2: {symbol: σ_2, of: "residual:y:sigma[6]"}
  alpha: {symbol: α, of: association:cd4:value}

labels:
  {200: n = 200, 500: n = 500, mean: Est., mean_se: SE, empirical_se: SD, relative_bias: Rel. bias, estimate: Est.,
   copula-ar1: "AR(1), joint", independent-ar1: "AR(1), separate", gls-ar1: "GLS, AR(1)", weibull: Weibull,
   gls-exchangeable: "GLS, exch.", independent-exchangeable: "Exch., separate", copula-exchangeable: "Exch., joint",
   copula-exchangeable-arma: "Exch., ARMA(1,1)", shared-random-effects: Shared random effects}

tables:
  table1: &by-size
    title: Table 1. Two visits, 19% dropout
    published: 1
    scenario: dropout19-n{subjects}
    method: copula
    rows:
      parameter: &of-two-visits
        [beta01, beta11, beta21, beta31, beta02, beta12, beta22, rho12, rho13, rho23, r, sigma1, sigma2]
    columns:
      - {subjects: 200, measure: [true]}
      - {subjects: *sizes, measure: &measures [mean, mean_se, empirical_se, relative_bias, rmse]}
  table2:
    <<: *by-size
    title: Table 2. Two visits, 55% dropout
    published: 2
    scenario: dropout55-n{subjects}
  table3: &five-visits
    <<: *by-size
    title: Table 3. Autoregressive model, generated and fitted in the visit's index
    published: 3
    scenario: ar1-n{subjects}
    rows:
      parameter: &of-five-visits
        [beta01, beta11, beta21, beta31, beta41, beta51, beta02, beta12, beta22, beta32, beta42, rho_ty, rho_y, r, sigma]
  table3-as-stated:
    <<: *five-visits
    title: Table 3, variant. As the paper states it, generated and fitted in time
    published: null
    scenario: ar1-as-stated-n{subjects}
  table3-mismatched:
    <<: *five-visits
    title: Table 3, variant. Generated in the visit's index, but fitted in time
    published: null
    method: copula-in-time
  table4:
    <<: *five-visits
    title: Table 4. Exchangeable model
    published: 4
    scenario: exchangeable-n{subjects}

  table1-simplex: &side-by-side
    <<: *by-size
    title: Table 1 as printed, by the stopped simplex search, and by exact maximum likelihood
    rows:
      - {heading: n = 200, subjects: 200, parameter: *of-two-visits}
      - {heading: n = 500, subjects: 500, parameter: *of-two-visits}
    columns:
      - {measure: [true]}
      - {heading: Printed, show: printed, measure: &moved [mean, relative_bias, rmse]}
      - {heading: Simplex, method: simplex, measure: *moved}
      - {heading: Exact, measure: *moved}
    claims:
      - text: The simplex search reproduces print, within three combined Monte Carlo SEs.
        cells: {method: simplex}
        check: abs(ours() - printed(method="copula")) <= 3 * sqrt(2) * mcse() + unit(method="copula") / 2
  table2-simplex:
    <<: *side-by-side
    title: Table 2 as printed, by the stopped simplex search, and by exact maximum likelihood
    published: 2
    scenario: dropout55-n{subjects}
  table3-simplex: &five-side-by-side
    <<: *side-by-side
    title: Table 3 as printed, by the stopped simplex search, and by exact maximum likelihood
    published: 3
    scenario: ar1-n{subjects}
    rows:
      - {heading: n = 200, subjects: 200, parameter: *of-five-visits}
      - {heading: n = 500, subjects: 500, parameter: *of-five-visits}
  table4-simplex:
    <<: *five-side-by-side
    title: Table 4 as printed, by the stopped simplex search, and by exact maximum likelihood
    published: 4
    scenario: exchangeable-n{subjects}
  table5:
    title: Table 5. ARMA(1,1) between marker and event, with jittered and missed visits
    published: 5
    scenario: arma-{case}
    method: copula
    rows:
      parameter: [beta01, beta11, beta21, beta31, beta41, beta51, beta02, beta12, beta22, beta32, beta42,
                  rho_ty, rho_y, gamma, r, sigma]
    columns:
      case: [exchangeable, ar1, general]
      measure: [true, mean, mean_se, empirical_se, relative_bias, rmse]
    labels: {exchangeable: "ρ = 1, γ = 0.4", ar1: "ρ = 0.8, γ = 0.8", general: "ρ = 0.9, γ = 0.6"}

  table6: &aids-table
    title: Table 6. The AIDS data, by the copula model and by its margins
    published: 6
    scenario: aids
    rows:
      - parameter: [beta01, beta11, beta21, beta31, beta41, beta51, beta02, beta12, beta22, beta32, beta42,
                    rho_ty, rho_y, r, sigma]
      - &criteria {parameter: model, measure: [loglik, aic, bic, hq]}
    columns:
      method: [copula-ar1, independent-ar1, gls-ar1, weibull, gls-exchangeable, independent-exchangeable,
               copula-exchangeable]
      measure: [estimate, se]
    note: HQ is the paper's, -2 log-likelihood + 2 log log n, without Hannan and Quinn's factor k.
  table6-arma:
    <<: *aids-table
    title: The ARMA(1,1) fit of the AIDS data that the text reports
    rows: [{parameter: [rho_ty, gamma, rho_y, r, sigma]}, *criteria]
    columns: {method: [copula-exchangeable-arma], measure: [estimate, se]}
  table7:
    <<: *aids-table
    title: Table 7. The AIDS data, by the shared random-effects model
    published: 7
    rows:
      - parameter: [beta01, beta11, beta21, beta31, beta41, beta51, beta12, beta22, beta32, beta42, alpha, sigma]
      - *criteria
    columns: {method: [shared-random-effects], measure: [estimate, se]}

figures:
  figure1:
    kind: predictions
    scenario: aids
    method: [copula-exchangeable, independent-exchangeable, shared-random-effects]
    subjects: [13, 130]
    caption: >
      Figure 1. Subjects 13 and 130, who have the same covariates. Left of each landmark, the square root
      of CD4 and its fitted trajectory; right of it, predicted survival.
  agreement: {kind: agreement}
  bias: {kind: bias, method: copula, scenario: ["{dropout}-n{subjects}", "exchangeable-n{subjects}"]}
  coverage: {kind: zip, scenario: "arma-{case}", parameter: [rho_ty, rho_y, gamma]}
