cells: zhang2022.csv

inferred:
  ar1-in-the-index:
    cells: {table: 3}
    reason: The paper states an AR(1) in time. We used an AR(1) in the visit number, which comes nearer to the published values.
    as_stated: {ar1-n200: ar1-as-stated-n200, ar1-n500: ar1-as-stated-n500}
  knots:
    cells: {table: 7}
    reason: The paper's knots are equally spaced. We spaced them from 0 to 21.4 months, which comes nearest to the published values.

discrepancies:
  rmse-below-sd:
    cells: {table: [1, 2, 3, 4], measure: rmse}
    reason: The printed RMSE is below the printed SD, which is impossible.
    evidence: >
      RMSE² = bias² + SD² (N - 1) / N for any N estimates. These cells break that even after allowing
      for rounding, so the two columns cannot come from the same fits. Ours is the RMSE that the printed
      mean and SD imply, to within rounding and three combined Monte Carlo SEs of normal estimates.
    check: >
      printed() + unit() / 2 < (printed(measure="empirical_se") - unit() / 2) * sqrt(499 / 500)
      and abs(ours() - sqrt((printed(measure="mean") - ours(measure="true")) ** 2 + printed(measure="empirical_se") ** 2))
      <= 3 * printed(measure="empirical_se") / sqrt(500) + unit() / 2

  # These two need the optional method `simplex`. Without it they explain nothing.
  stopped-simplex-means:
    cells: {table: [1, 2, 3, 4], measure: [mean, relative_bias]}
    reason: &stopped >
      The printed fits stopped short of the maximum, near a start at the true values.
    inferred: &setting >
      The paper names Nelder and Mead's method, but no start and no limit. We chose the true values and 2,000
      evaluations, which match Table 4 at n = 200, and kept that setting for the other seven scenarios.
    evidence: >
      On our datasets, the stopped simplex search gives the printed value, within three combined Monte Carlo
      SEs. The exact estimates' bias is at most a quarter of their printed SD, plus three Monte Carlo SEs.
    check: >
      abs(ours(method="simplex") - printed()) <= 3 * sqrt(2) * mcse(method="simplex") + unit() / 2
      and abs(ours() - ours(measure="true") if measure == "mean" else ours() * ours(measure="true"))
      <= printed(measure="empirical_se") / 4 + 3 * mcse(measure="mean")

  stopped-simplex-rmse:
    cells: {table: [1, 2, 3, 4], measure: rmse}
    reason: *stopped
    inferred: *setting
    evidence: >
      On our datasets, the stopped simplex search gives the printed RMSE, within three combined Monte Carlo SEs.
      The exact estimates' bias is at most a quarter of their printed SD, plus three Monte Carlo SEs, and their
      RMSE is within a factor of 1.5 of that SD.
    check: >
      abs(ours(method="simplex") - printed()) <= 3 * sqrt(2) * mcse(method="simplex") + unit() / 2
      and abs(ours(measure="bias")) <= printed(measure="empirical_se") / 4 + 3 * mcse(measure="mean")
      and abs(log(ours() / printed(measure="empirical_se"))) <= log(1.5)

  table3-mismatched-fit:
    cells: {table: 3, measure: mean_se}
    reason: Table 3's SEs are those of an AR(1) in time fitted to data with an AR(1) in the visit number.
    evidence: >
      The variant that fits the same datasets in time agrees with these cells. Our own mean SE is the SD
      that the paper prints, to within three of that SD's Monte Carlo SEs, as a correct SE should be. The
      variant's mean ρ_y is 0.80, not the printed 0.50, so no reading that we tried gives both the printed
      means and the printed SEs.
    check: >
      abs(ours(method="copula-in-time") - printed()) <= 3 * sqrt(2) * mcse(method="copula-in-time") + unit() / 2
      and abs(ours() - printed(measure="empirical_se")) <= 3 * printed(measure="empirical_se") / sqrt(2 * 499) + unit() / 2

  lost-sign:
    cells: {table: 6, method: gls-exchangeable, parameter: beta41, measure: estimate}
    reason: A minus sign is lost.
    evidence: The next column has the same estimate from the same likelihood, with the minus sign. So does our fit.
    check: printed() == -printed(method="independent-exchangeable") and abs(ours() + printed()) <= unit() / 2

  rounded-loglik:
    cells: {table: 6, method: weibull, measure: [aic, bic, hq]}
    reason: The Weibull model's criteria were computed from its log-likelihood rounded to one decimal.
    evidence: The gap is twice the gap between the exact log-likelihood and the printed -794.2.
    check: abs(printed() - ours() - 2 * (ours(measure="loglik") - printed(measure="loglik"))) <= unit() / 2

  rounding-edge:
    cells: {table: 6, measure: [estimate, se]}
    reason: The exact value lies at the edge between two roundings.
    evidence: It is within a twentieth of a unit of rounding to the printed value.
    check: abs(ours() - printed()) <= 0.55 * unit()

  short-of-the-maximum:
    cells: {table: 7, measure: [estimate, loglik, aic, bic, hq]}
    reason: The printed fit stopped just short of the maximum.
    evidence: >
      Our log-likelihood is higher than the printed one, by less than 0.01, and each estimate is within
      a fiftieth of an SE of the printed value, plus rounding.
    check: >
      0 < ours(parameter="model", measure="loglik") - printed(parameter="model", measure="loglik") < 0.01
      and abs(ours() - printed()) <= unit() / 2 + (0.02 if parameter == "model" else printed(measure="se") / 50)
