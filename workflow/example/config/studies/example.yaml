# yaml-language-server: $schema=../study.schema.json
#
#   jmsim try example         checks this file, and runs a few replicates
#   snakemake --cores all     runs it, and writes results/report.html
title: Does dropout bias the mixed model's slope?
seed: 1
replicates: 100

# How one dataset is made. Subjects whose marker rises fastest leave first.
design:
  model: joint
  subjects: 150
  covariates:
    treated: {distribution: bernoulli, p: 0.5}
  visits: [0, 1, 2, 3, 4]
  markers:
    y:
      coefficients: {Intercept: 0, time: 1, treated: -0.5}
      random: [Intercept, time]
      variance: 0.5 # of the measurement error
      association: 0.8 # the log hazard ratio for this marker's random part
  random_effects:
    covariance: [[0.5, 0], [0, 0.25]]
  hazard: {log_rate: -2, coefficients: {treated: -0.5}}
  censoring: {rate: 0.05, end: 5}

# How it is analysed. Every method sees the same datasets.
methods:
  joint:
    model: joint
    longitudinal: y ~ time + treated
    random: ~ time
    survival: Surv(time, event) ~ treated
  mixed: # ignores the dropout
    model: mixed
    longitudinal: y ~ time + treated
    random: ~ time

# A scenario changes any part of the design. A grid makes one for each combination.
scenarios:
  association {markers.y.association}, n = {subjects}:
    grid:
      markers.y.association: [0, 0.8]
      subjects: [100, 300]

# Wald tests whose rejection rates are reported.
tests:
  treatment: [longitudinal:y:treated]
