cells: murray2024.csv

inferred:
  unrecorded-baselines:
    cells: {table: [B.17, B.20]}
    reason: >
      Neither the thesis nor its scripts give these tables' baselines, or the size of B.17's datasets. We
      used the settings of the neighbouring tables, which give the stated proportion of failures.

discrepancies:
  approximate-means:
    cells: {table: &chapter4 [B.11, B.12, B.13, B.14, B.15, B.16, B.17, B.18, B.19, B.20, 4.4], measure: [mean, bias]}
    reason: &approximate The thesis replaces each posterior by a normal at its mode, which biases its estimates.
    evidence: >
      On our datasets, that approximation gives the printed mean, within three combined Monte Carlo SEs. The
      exact estimates' bias is at most a quarter of their printed SD, plus three Monte Carlo SEs.
    check: >
      abs(ours(method="laplace") - printed()) <= 3 * sqrt(2) * mcse(method="laplace") + unit() / 2
      and abs(ours() - (ours(measure="true") if measure == "mean" else 0))
      <= printed(measure="empirical_se") / 4 + 3 * mcse()

  approximate-spreads:
    cells: {table: *chapter4, measure: [empirical_se, mean_se, mse]}
    reason: *approximate
    evidence: >
      On our datasets, that approximation gives the printed spread, within three combined Monte Carlo SEs. It
      shrinks the estimates, and their spread with them. The exact spread is within a factor of 1.5 of the
      printed SD.
    check: >
      abs(ours(method="laplace") - printed()) <= 3 * sqrt(2) * mcse(method="laplace") + unit() / 2
      and abs(log((sqrt(ours()) if measure == "mse" else ours()) / printed(measure="empirical_se"))) <= log(1.5)

  approximate-coverage:
    cells: {table: *chapter4, measure: coverage}
    reason: *approximate
    evidence: >
      On our datasets, that approximation gives the printed coverage, within three combined Monte Carlo SEs.
      The exact coverage is within 0.02 of 95%, plus three Monte Carlo SEs.
    check: >
      abs(ours(method="laplace") - printed()) <= 3 * sqrt(2) * mcse(method="laplace") + unit() / 2
      and abs(ours() - 0.95) <= 0.02 + 3 * mcse()
