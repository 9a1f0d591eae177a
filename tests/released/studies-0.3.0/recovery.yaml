title: Recovery of the general joint model
description: >
  Each scenario adds one feature to a joint model with the whole trajectory in a Weibull hazard, and
  fits the model that generated its data. One has many of them at once. Bias should be small beside the
  empirical SE, and intervals should cover. The last fits wrong models, whose robust intervals should
  cover what they converge to.
replicates: 500

design:
  subjects: 400
  trajectory: whole
  covariates:
    arm: {distribution: groups, shares: [0.5, 0.5]}
    x: {distribution: normal}
  visits: {from: 0, to: 5, by: 0.5}
  jitter: 0.1
  markers:
    y: {coefficients: {Intercept: 1, time: 0.3, "time:arm": -0.2}, random: [Intercept, time], sd: 0.5}
  random_effects: {sd: [1, 0.3], correlation: 0.2}
  hazard:
    baseline: weibull
    log_rate: -3
    shape: 1.2
    coefficients: {arm: -0.3, x: 0.4}
    associations: {y: {value: 0.6}}
  censoring: {distribution: uniform, low: 2, high: 15, end: 5}

methods:
  joint:
    longitudinal: y ~ time + time:arm
    random: ~ time
    survival: Surv(time, event) ~ arm + x
    trajectory: whole
    baseline: weibull

parameters:
  gain: {contrast: rmst, time: 4, by: arm}
  # Only the scenarios on curves have the covariate `drug`, and so these.
  survival: {marginal: survival, time: 3, set: {drug: 1}}
  incidence: {marginal: incidence, cause: death, time: 3, set: {drug: 1}}
  rmst: {marginal: rmst, time: 4, set: {drug: 1}}
  marker: {marginal: marker, time: 3, set: {drug: 1}}
  survival difference: {contrast: survival, time: 3, by: drug}
  incidence ratio: {contrast: incidence, cause: death, time: 3, by: drug, scale: ratio}
  marker difference: {contrast: marker, time: 3, by: drug}
  direct gain: {contrast: rmst, time: 4, by: drug, through: direct}
  gain through the marker: {contrast: rmst, time: 4, by: drug, through: markers}
  share through the marker: {contrast: rmst, time: 4, by: drug, through: share}
  # Only the scenarios on event histories have this cause, or this state.
  flare ratio: {contrast: events, cause: flare, time: 3, by: arm, scale: ratio}
  ill: {marginal: state, state: ill, time: 3, set: {arm: 1}}

scenarios:
  whole-trajectory:
  other-trajectory:
    note: The data have the whole trajectory in the hazard, and the fit has only its random part.
    design:
      markers: {y: {coefficients: {"time:arm": null, arm: -0.5}}}
    methods:
      joint: {longitudinal: y ~ time + arm, trajectory: random, baseline: unspecified}

  # Associations
  slope:
    design: {hazard: {associations: {y: {slope: 1}}}}
    methods: {joint: {association: [value, slope]}}
  area:
    design: {hazard: {associations: {y: {value: null, area: 0.2}}}}
    methods: {joint: {association: area}}
  average:
    design: {hazard: {associations: {y: {value: null, average: 0.6}}}}
    methods: {joint: {association: average}}
  lag:
    design: {hazard: {associations: {y: {value: null, value(lag=1): 0.6}}}}
    methods: {joint: {association: value(lag=1)}}
  window:
    design: {hazard: {associations: {y: {value: null, area(window=2): 0.3}}}}
    methods: {joint: {association: area(window=2)}}
  product:
    design: {hazard: {associations: {y: {"value:arm": -0.3}}}}
    methods: {joint: {association: [value, "value:arm"]}}
  shared:
    design: {hazard: {log_rate: -2.3, associations: {y: {value: null, shared: {Intercept: 0.5, time: 1}}}}}
    methods: {joint: {association: shared}}
  spline-trajectory:
    design:
      markers:
        y:
          coefficients:
            time: null
            time:arm: null
            ns(time, knots = 2, Boundary.knots = c(0, 5))[1]: 2
            ns(time, knots = 2, Boundary.knots = c(0, 5))[2]: 0.5
          random:
            - Intercept
            - ns(time, knots = 2, Boundary.knots = c(0, 5))[1]
            - ns(time, knots = 2, Boundary.knots = c(0, 5))[2]
      random_effects: {sd: [1, 1.5, 1]}
    methods:
      joint:
        longitudinal: y ~ ns(time, knots = 2, Boundary.knots = c(0, 5))
        random: ~ ns(time, knots = 2, Boundary.knots = c(0, 5))

  # Effects that change with time
  varying-effect:
    design: {hazard: {coefficients: {"arm:tt(log(time))": 0.4}}}
    methods: {joint: {survival: "Surv(time, event) ~ arm + x + arm:tt(log(time))"}}
  varying-association:
    design: {hazard: {associations: {y: {value: 0.9, "value:tt(time)": -0.1}}}}
    methods: {joint: {association: [value, "value:tt(time)"], baseline: unspecified}}

  # Baselines
  falling-weibull:
    design: {hazard: {log_rate: -2.3, shape: 0.7}}
  gompertz:
    design: {hazard: {baseline: gompertz, shape: 0.15}}
    methods: {joint: {baseline: gompertz}}
  piecewise:
    design: {hazard: {baseline: piecewise, shape: null, knots: [1.5, 3], log_rate: [-3, -2.4, -2.8]}}
    methods: {joint: {baseline: piecewise, knots: [1.5, 3]}}
  spline:
    design: {hazard: {baseline: spline, shape: null, knots: [2.5], log_rate: [-2.6, -3.2, -2.2, -3, -2.6]}}
    methods: {joint: {baseline: spline, knots: [2.5]}}
  unspecified:
    methods: {joint: {baseline: unspecified}}

  # Who is at risk, and for what
  start-stop:
    design:
      covariates: {treated: &switch {distribution: switch, rate: 0.3}}
      hazard: {coefficients: {treated: -0.5}}
    methods: {joint: {survival: "Surv(start, time, event) ~ arm + x + treated"}}
  changing-marker-covariate:
    design:
      covariates: {treated: *switch}
      markers: {y: {coefficients: {treated: -0.8}}}
    methods:
      joint:
        longitudinal: y ~ time + time:arm + treated
        survival: Surv(start, time, event) ~ arm + x
  strata:
    design:
      covariates: {centre: {distribution: groups}}
      hazard: {strata: &centres {centre: {0: {}, 1: {log_rate: -2.4, shape: 0.9}}}}
    methods: {joint: {survival: "Surv(time, event) ~ arm + x + strata(centre)"}}
  late-entry:
    design: {entry: {distribution: uniform, low: 0, high: 2.5}}
    methods:
      joint: &late {survival: "Surv(start, time, event) ~ arm + x"}
  late-entry-unspecified:
    design: {entry: {distribution: exponential, rate: 1}}
    methods:
      joint: {<<: *late, baseline: unspecified}
  two-causes:
    design:
      hazard: null
      hazards:
        death:
          baseline: weibull
          log_rate: -3
          shape: 1.2
          coefficients: {arm: -0.3, x: 0.4}
          associations: {y: {value: 0.6}}
        dropout: {log_rate: -2.3, shape: 0.1, coefficients: {arm: 0.3}, associations: {y: {value: -0.3}}}
    methods:
      joint:
        survival: {death: "Surv(time, event == 1) ~ arm + x", dropout: "Surv(time, event == 2) ~ arm"}
        baseline: {death: weibull, dropout: gompertz}

  everything:
    design:
      subjects: 600
      covariates: {treated: *switch, centre: {distribution: groups}}
      entry: {distribution: exponential, rate: 1}
      markers:
        z: {coefficients: {Intercept: 0, x: 0.5, treated: -0.5}, sd: 0.5}
      random_effects: {sd: [1, 0.3, 0.8]}
      hazard: null
      hazards:
        death:
          baseline: weibull
          log_rate: -3
          shape: 1.2
          strata: *centres
          coefficients: {arm: -0.3, x: 0.4, treated: -0.5}
          associations: {y: {value(lag=1): 0.5, slope: 0.8}, z: {area(window=2): 0.2}}
        dropout:
          baseline: spline
          log_rate: [-2, -2.6, -1.8, -2.2]
          coefficients: {arm: 0.3}
          associations: {y: {average: -0.3}, z: {value: 0.3, "value:arm": -0.3}}
    methods:
      joint:
        longitudinal: [y ~ time + time:arm, z ~ x + treated]
        random: {y: ~ time, z: ~ 1}
        survival:
          death: Surv(start, time, event == 1) ~ arm + x + treated + strata(centre)
          dropout: Surv(start, time, event == 2) ~ arm
        association:
          death: {y: [value(lag=1), slope], z: area(window=2)}
          dropout: {y: average, z: [value, "value:arm"]}
        baseline: {death: weibull, dropout: spline}
        knots: 0

  # More than four dimensions in the integral over the random effects
  five-effects:
    design:
      visits: {by: 0.25}
      markers:
        y:
          coefficients:
            time: null
            time:arm: null
            ns(time, knots = c(1, 2, 3), Boundary.knots = c(0, 5))[1]: 0.6
            ns(time, knots = c(1, 2, 3), Boundary.knots = c(0, 5))[2]: 0.8
            ns(time, knots = c(1, 2, 3), Boundary.knots = c(0, 5))[3]: 1.5
            ns(time, knots = c(1, 2, 3), Boundary.knots = c(0, 5))[4]: 1
          random:
            - Intercept
            - ns(time, knots = c(1, 2, 3), Boundary.knots = c(0, 5))[1]
            - ns(time, knots = c(1, 2, 3), Boundary.knots = c(0, 5))[2]
            - ns(time, knots = c(1, 2, 3), Boundary.knots = c(0, 5))[3]
            - ns(time, knots = c(1, 2, 3), Boundary.knots = c(0, 5))[4]
      random_effects: {sd: [1, 1, 1, 1.5, 1]}
    methods:
      joint:
        longitudinal: y ~ ns(time, knots = c(1, 2, 3), Boundary.knots = c(0, 5))
        random: ~ ns(time, knots = c(1, 2, 3), Boundary.knots = c(0, 5))
  six-effects-three-causes:
    design:
      markers:
        z: &second {coefficients: {Intercept: 0, time: -0.2}, random: [Intercept, time], sd: 0.5}
        w: *second
      random_effects: {sd: [1, 0.3, 1, 0.3, 1, 0.3]}
      hazard: null
      hazards:
        death: {baseline: exponential, log_rate: -3, coefficients: {arm: -0.3}, associations: {y: {value: 0.5}, z: {value: 0.3}}}
        relapse: {baseline: exponential, log_rate: -2.5, coefficients: {x: 0.4}, associations: {z: {value: -0.4}, w: {value: 0.3}}}
        dropout: {baseline: exponential, log_rate: -2.5, associations: {y: {value: -0.3}, w: {value: -0.3}}}
    methods:
      joint:
        longitudinal: [y ~ time + time:arm, z ~ time, w ~ time]
        survival:
          death: Surv(time, event == 1) ~ arm
          relapse: Surv(time, event == 2) ~ x
          dropout: Surv(time, event == 3) ~ 1
        baseline: exponential

  # Families
  binary:
    design: &other-family
      markers: {y: {family: binary, sd: null, random: [Intercept], coefficients: {Intercept: 0}}}
      random_effects: {sd: [1.4], correlation: null}
      hazard: {log_rate: -2.6}
    methods: {joint: {family: binary, random: ~ 1}}
  ordinal:
    design:
      <<: *other-family
      markers: {y: {family: ordinal, sd: null, random: [Intercept], thresholds: [0, 1, 2.5]}}
    methods: {joint: {family: ordinal, random: ~ 1}}
  poisson:
    design:
      covariates: {days: {distribution: uniform, low: 0.5, high: 2}}
      markers: {y: {family: poisson, sd: null, offset: log(days)}}
    methods: {joint: {family: poisson, longitudinal: y ~ time + time:arm + offset(log(days))}}
  negative-binomial:
    design: {markers: {y: {family: negative-binomial, sd: null, size: 3}}}
    methods: {joint: {family: negative-binomial}}
  generalised-poisson:
    design: {markers: {y: {family: generalised-poisson, sd: null, dispersion: 0.3}}}
    methods: {joint: {family: generalised-poisson}}
  gamma:
    design: {markers: {y: {family: gamma, sd: null, shape: 4}}}
    methods: {joint: {family: gamma}}
  beta:
    design:
      markers: {y: {family: beta, sd: null, precision: 15, coefficients: {Intercept: -0.5}}}
      random_effects: {sd: [0.7, 0.2]}
      hazard: {log_rate: -2.3}
    methods: {joint: {family: beta}}
  detection-limits:
    design: {markers: {y: {detection_limits: &limits {lower: 0.5, upper: 3.5}}}}
    methods: {joint: {detection_limits: {y: *limits}}}

  # A population's curves and contrasts
  curves:
    design: &drug
      covariates: {arm: null, drug: {distribution: bernoulli}}
      markers: {y: {coefficients: {"time:arm": null, "time:drug": -0.4}}}
      hazard: null
      hazards:
        death:
          baseline: weibull
          log_rate: -2.6
          shape: 1.2
          coefficients: {drug: -0.6, x: 0.4}
          associations: {y: {value: 0.6}}
        relapse: {log_rate: -3, associations: {y: {value: 0.3}}}
    methods:
      joint: &of-drug
        longitudinal: y ~ time + time:drug
        survival: {death: "Surv(time, event == 1) ~ drug + x", relapse: "Surv(time, event == 2) ~ 1"}
        baseline: {death: weibull, relapse: gompertz}
  curves-unspecified:
    design: *drug
    methods:
      joint: {<<: *of-drug, baseline: unspecified}
      kaplan-meier:
        model: kaplan-meier
        survival: {death: "Surv(time, event == 1) ~ drug", relapse: "Surv(time, event == 2) ~ drug"}
  curves-binary:
    design:
      <<: *drug
      markers:
        y:
          family: binary
          sd: null
          random: [Intercept]
          coefficients: {Intercept: 0, "time:arm": null, "time:drug": -0.4}
      random_effects: {sd: [1.4], correlation: null}
    methods:
      joint: {<<: *of-drug, family: binary, random: ~ 1, baseline: unspecified}

  # Whole event histories
  shared-frailty:
    design:
      <<: &no-marker {subjects: 300, markers: null, random_effects: null, visits: null, jitter: null}
      hazard: {log_rate: -0.7, associations: null}
      recurrent: calendar
      frailty: {sd: 0.7}
    methods:
      joint:
        <<: &events-alone {longitudinal: null, random: null, trajectory: null}
        survival: Surv(start, time, event) ~ arm + x
        recurrent: calendar
        baseline: unspecified
      cox: {model: cox, survival: "Surv(start, time, event) ~ arm + x", recurrent: calendar}
  joint-frailty:
    design: &flares-alone
      <<: *no-marker
      hazard: null
      hazards:
        flare: &flare {baseline: weibull, log_rate: -0.7, shape: 1.2, coefficients: {arm: -0.4}}
        death: &death {baseline: weibull, log_rate: -2.6, shape: 1.2, coefficients: {arm: -0.3}}
      recurrent: {flare: gap}
      frailty: &frailty {sd: 0.7, loadings: {flare: 1, death: 0.8}}
    methods:
      joint: &of-flares-alone
        <<: *events-alone
        survival: &flares
          flare: Surv(start, time, event == 1) ~ arm
          death: Surv(start, time, event == 2) ~ arm
        recurrent: {flare: gap}
  earlier-events:
    design:
      <<: *flares-alone
      hazards:
        flare: {<<: *flare, coefficients: {arm: -0.4, I(previous_flare > 0): 0.3}}
        death: {<<: *death, coefficients: {arm: -0.3, "pmin(previous_flare, 2)": 0.2}}
      recurrent: {flare: calendar}
    methods:
      joint:
        <<: *of-flares-alone
        survival:
          flare: Surv(start, time, event == 1) ~ arm + I(previous_flare > 0)
          death: Surv(start, time, event == 2) ~ arm + pmin(previous_flare, 2)
        recurrent: {flare: calendar}
  recurrent:
    design: &with-flares
      subjects: 300
      hazard: null
      hazards:
        flare: &marked-flare {<<: *flare, log_rate: -1.3, associations: {y: {value: 0.3}}}
        death: &marked-death {<<: *death, log_rate: -3.4, associations: {y: {value: 0.5}}}
      recurrent: {flare: gap}
      frailty: *frailty
    methods:
      joint: {survival: *flares, recurrent: {flare: gap}, baseline: {flare: unspecified, death: weibull}}
  correlated-frailty:
    design:
      <<: *with-flares
      markers: {y: {random: [Intercept]}}
      random_effects: {sd: [1], correlation: null}
      hazards: {flare: *flare, death: *marked-death}
      frailty: {<<: *frailty, correlation: {y.Intercept: 0.5}}
    methods:
      joint:
        random: ~ 1
        survival: *flares
        recurrent: {flare: gap}
        association: {flare: [], death: value}
        covariance: [[y, frailty]]
  informative-visits:
    design:
      <<: *with-flares
      visits: {at: flare}
      jitter: null
      hazards: {flare: {<<: *marked-flare, log_rate: -0.7}, death: *marked-death}
      recurrent: {flare: calendar}
    methods:
      joint:
        survival: {<<: *flares, flare: visits() ~ arm}
        recurrent: {flare: calendar}
  illness-death:
    design: &states
      hazard: null
      hazards: &state-hazards
        illness: {<<: *marked-death, log_rate: -2.6}
        healthy death: *death
        ill death: {<<: *marked-death, log_rate: -2.2, shape: 0.8}
      transitions: &transitions
        illness: healthy -> ill
        healthy death: healthy -> dead
        ill death: ill -> dead
    methods:
      joint: &of-states
        survival: &by-transition
          illness: Surv(start, time, event == 1) ~ arm
          healthy death: Surv(start, time, event == 2) ~ arm
          ill death: Surv(start, time, event == 3) ~ arm
        transitions: *transitions
  reset-clock:
    design: {<<: *states, clock: reset}
    methods:
      joint: {<<: *of-states, clock: reset, baseline: unspecified}
  interval-censored:
    design: {examinations: {from: 1, to: 5, by: 1}}
    methods:
      joint: {survival: 'Surv(left, right, type = "interval2") ~ arm + x'}
  unseen-illness:
    design: {<<: *states, examinations: {illness: {from: 1, to: 5, by: 1}}}
    methods:
      joint:
        <<: *of-states
        survival:
          illness: Surv(left, right, type = "interval2") ~ arm
          healthy death: Surv(time, event == 2) ~ arm
          ill death: Surv(time, event == 2) ~ arm
        association: {illness: value, healthy death: [], ill death: value}
  whole-history:
    design:
      <<: *states
      markers: {y: {random: [Intercept]}}
      random_effects: {sd: [1], correlation: null}
      hazards:
        illness: {<<: *marked-death, log_rate: -2.6, coefficients: {arm: -0.3, I(previous_flare > 0): 0.4}}
        healthy death: *death
        ill death: {<<: *marked-death, log_rate: -2.2, shape: 0.8}
        flare: *marked-flare
      entry: {distribution: uniform, low: 0, high: 1}
      recurrent: {flare: calendar}
      clock: {ill death: reset}
      frailty: {sd: 0.7, loadings: {flare: 1, illness: 0.6}}
    methods:
      joint:
        <<: *of-states
        random: ~ 1
        survival:
          <<: *by-transition
          illness: Surv(start, time, event == 1) ~ arm + I(previous_flare > 0)
          flare: Surv(start, time, event == 4) ~ arm
        recurrent: {flare: calendar}
        clock: {ill death: reset}
        frailty: [flare, illness]

  # Markers with several predictors, and transformed associations
  own-variance:
    design: &own-variance
      markers:
        y: {sd: null, log_sd: {coefficients: {Intercept: -0.7, arm: -0.2, time: 0.05}, random: [Intercept]}}
      random_effects: {sd: [1, 0.3, 0.4]}
      hazard: {log_rate: -3.6, associations: {y: {sd: 1.2}}}
    methods:
      joint: {log_sd: ~ arm + time + (1 | id), association: [value, sd]}
  repeated-readings:
    design:
      <<: *own-variance
      visits: {by: 1}
      markers: {y: {sd: null, readings: 3, log_sd: {coefficients: {Intercept: -0.7}, random: [Intercept]}}}
      hazard: {log_rate: -2.4, associations: {y: {log_sd: 0.8}}}
    methods:
      joint: {log_sd: ~ (1 | id), association: [value, log_sd], baseline: unspecified}
  student-t:
    design: {markers: {y: {family: t, sd: null, scale: 0.4, df: 4}}}
    methods:
      joint: {family: t}
  binomial:
    design: {markers: {y: {family: binomial, sd: null, trials: 6, coefficients: {Intercept: -0.5}}}, hazard: {log_rate: -2.2}}
    methods:
      joint: {family: binomial, longitudinal: "cbind(y, 6 - y) ~ time + time:arm"}
  hurdle-lognormal:
    design:
      markers:
        y:
          family: hurdle-lognormal
          zero: &zeros {coefficients: {Intercept: -0.8, arm: 0.5}, random: [Intercept]}
      random_effects: {sd: [1, 0.3, 1.1]}
      hazard: {log_rate: -3.2, associations: {y: {zero: -0.3}}}
    methods:
      joint: {family: hurdle-lognormal, zero: ~ arm + (1 | id), association: [value, zero]}
  hurdle-poisson:
    design:
      markers: {y: {family: hurdle-poisson, sd: null, random: [Intercept], zero: *zeros}}
      random_effects: {sd: [0.7, 1.1]}
      hazard: {log_rate: -2.6, associations: {y: {expit(zero): -1.2}}}
    methods:
      joint: {family: hurdle-poisson, random: ~ 1, zero: ~ arm + (1 | id), association: [value, expit(zero)]}
  hurdle-negative-binomial:
    design:
      markers:
        y: {family: hurdle-negative-binomial, sd: null, size: 3, random: [Intercept], zero: {coefficients: {Intercept: -0.8}}}
      random_effects: {sd: [0.7], correlation: null}
    methods:
      joint: {family: hurdle-negative-binomial, random: ~ 1}
  dispersion-regression:
    design:
      visits: {by: 1}
      markers: {y: {family: gamma, sd: null, random: [Intercept], log_shape: {coefficients: {Intercept: 1.2, arm: 0.5}, random: [Intercept]}}}
      random_effects: {sd: [0.7, 0.7]}
    methods:
      joint: {family: gamma, random: ~ 1, log_shape: ~ arm + (1 | id)}
  probability-in-hazard:
    design:
      markers: {y: {family: binary, sd: null, coefficients: {Intercept: -0.5}}}
      random_effects: {sd: [1.4, 0.5]}
      hazard: {log_rate: -3.3, associations: {y: {value: null, expit(value): 1.8}}}
    methods:
      joint: {family: binary, association: expit(value)}
  mean-in-hazard:
    design:
      markers: {y: {family: poisson, sd: null, random: [Intercept], coefficients: {Intercept: 0.3, time: 0.1}}}
      random_effects: {sd: [0.6], correlation: null}
      hazard: {log_rate: -2.8, associations: {y: {value: null, exp(value): 0.3}}}
    methods:
      joint: {family: poisson, random: ~ 1, association: exp(value)}
  variability-and-flares:
    design:
      <<: *with-flares
      markers: {y: {random: [Intercept], sd: null, log_sd: {coefficients: {Intercept: -0.7}, random: [Intercept]}}}
      random_effects: {sd: [1, 0.4]}
      hazards:
        flare: {<<: *marked-flare, log_rate: -1.8, associations: {y: {value: 0.3, sd: 1}}}
        death: *marked-death
      entry: {distribution: uniform, low: 0, high: 1}
      recurrent: {flare: calendar}
    methods:
      joint:
        random: ~ 1
        log_sd: ~ (1 | id)
        survival: *flares
        recurrent: {flare: calendar}
        association: {flare: [value, sd], death: value}

  # Wrong models
  robust:
    note: The fits leave out the random slope and the covariate x.
    methods:
      joint: &wrong {random: ~ 1, survival: "Surv(time, event) ~ arm", truth: limit, fit: {se: robust}}
      unspecified:
        <<: *wrong
        longitudinal: y ~ time + time:arm
        trajectory: whole
