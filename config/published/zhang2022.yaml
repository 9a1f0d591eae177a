cells: zhang2022.csv

discrepancies:
  rmse-below-sd:
    cells: {table: [1, 2, 3, 4], measure: rmse}
    reason: The printed RMSE is below the printed SD, which is impossible.
    evidence: >
      RMSE² = bias² + SD² (N - 1) / N for any N estimates. These cells break that even after allowing
      for rounding, so the two columns cannot come from the same fits.
    check: printed() + unit() / 2 < (printed(measure="empirical_se") - unit() / 2) * sqrt(499 / 500)

  rmse-against-its-row:
    cells: {table: [1, 2, 3, 4], measure: rmse}
    reason: The printed RMSE contradicts the mean and SD in its own row.
    evidence: They imply an RMSE more than two units of the last digit away, and the SD agrees with ours.
    check: >
      abs(printed() - sqrt((printed(measure="mean") - ours(measure="true")) ** 2 + printed(measure="empirical_se") ** 2))
      > 2 * unit() and agrees(measure="empirical_se")

  means-near-the-truth:
    cells: {table: [1, 2, 3, 4], measure: [mean, relative_bias]}
    reason: The printed mean lacks the small-sample bias, probably as its fits stopped near a start at the truth.
    evidence: >
      In these rows the printed RMSE is impossibly below the printed SD, so the estimates behind it lie
      closer to the truth than the maximum does. The printed mean is closer to the truth than ours too.
      This is circumstantial: the paper does not state its starts.
    check: >
      printed(measure="rmse") + unit() < printed(measure="empirical_se")
      and abs(printed(measure="mean") - ours(measure="true")) < abs(ours(measure="bias"))

  table3-mismatched-fit:
    cells: {table: 3, measure: [mean_se, empirical_se]}
    reason: Table 3's SEs are those of an AR(1) in time fitted to data with an AR(1) in the visit's index.
    evidence: >
      The variant that fits the same datasets in time agrees with these cells. Its mean ρ_y is 0.80, not
      the printed 0.50, so no reading that we tried gives both the printed means and the printed SEs.
    check: abs(ours(method="copula-in-time") - printed()) <= 3 * sqrt(2) * mcse(method="copula-in-time") + unit() / 2

  lost-sign:
    cells: {table: 6, method: gls-exchangeable, parameter: beta41, measure: estimate}
    reason: A minus sign is lost.
    evidence: The next column has the same estimate from the same likelihood, with its sign.
    check: printed() == -printed(method="independent-exchangeable")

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
      a fiftieth of an SE and rounding of print.
    check: >
      0 < ours(parameter="model", measure="loglik") - printed(parameter="model", measure="loglik") < 0.01
      and abs(ours() - printed()) <= unit() / 2 + (0.02 if parameter == "model" else ours(measure="se") / 50)
