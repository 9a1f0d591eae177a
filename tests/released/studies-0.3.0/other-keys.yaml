# The keys of 0.3's designs that its examples and `recovery` do not use.
design:
  subjects: 60
  covariates:
    arm: {distribution: groups}
    age: {distribution: uniform, low: 1, high: 3}
    u: {distribution: gamma, shape: 2, mean: 1}
    v: {distribution: weibull, shape: 2, scale: 1}
    w: {distribution: poisson, mean: 2}
    site: {distribution: categorical, shares: {east: 0.3, west: 0.7}}
  visits: [0, 1, 2, 3]
  markers:
    y: {coefficients: {time: 0.3, arm: -0.2, "site[west]": 0.1}, sd: 0.5}
  random_effects: {sd: [1]}
  hazard: {log_rate: -2, associations: {value: 0.5}}
  censoring: {rate: 0.1, end: 6}
methods:
  mixed: {model: mixed, longitudinal: y ~ time}
scenarios:
  uniform visits:
    design: {visits: {uniform: 6, until: 4}}
  gaps:
    design: {visits: {gaps: {distribution: gamma, shape: 2, mean: 0.8}, coefficients: {arm: 0.4}}}
  truncated entry at an age:
    design: {entry: {distribution: covariate, name: age}}
  conditional entry at an age:
    design: {entry: {distribution: covariate, name: age, likelihood: conditional}}
  no hazard:
    design: {hazard: null}
  spline:
    design:
      markers: {y: {coefficients: {time: null, "ns(time, knots = 2, Boundary.knots = c(0, 6))": [1, 2]}}}
  skew-normal:
    design:
      markers: {y: {errors: {distribution: skew-normal, slant: 4}}}
      random_effects: {shape: {distribution: skew-normal, slant: -3}}
