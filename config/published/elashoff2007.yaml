cells: elashoff2007.csv

inferred:
  table5-values:
    cells: {table: 5}
    reason: The paper gives only the treatment's effects for Table V. We kept the other tables' values for the rest.
  stopped-ecm:
    cells: {table: 4, method: separate-mixture}
    reason: The separate mixture's start and stopping rule are not stated. We chose the ones that come nearest to the published values.

discrepancies:
  repeated-se:
    cells: {table: 4, scenario: n500, method: joint, parameter: alpha11, measure: bias}
    reason: A misprint repeats the SE as the bias.
    evidence: >
      The bias is printed as 0.386, as is the SE beside it. The row's MSE ratio implies 0.063, and ours
      is within three combined Monte Carlo SEs of that.
    check: >
      printed() == printed(measure="empirical_se")
      and abs(ours() - sqrt(
      (printed(method="separate-mixture") ** 2 + printed(method="separate-mixture", measure="empirical_se") ** 2)
      / printed(method="separate-mixture", measure="mse_ratio") - printed(measure="empirical_se") ** 2))
      <= 3 * sqrt(2 / 500) * printed(measure="empirical_se")

  swapped-ratios:
    cells: {table: 4, scenario: n500, method: separate-mixture, parameter: [nu2, sigma2_u], measure: mse_ratio}
    reason: The last two MSE ratios of Table IV (B) are swapped.
    evidence: >
      The printed biases and SEs of ν2 give a ratio of 6.926, which is printed in the row below. Ours is
      within three combined Monte Carlo SEs of the other row's, for unpaired ratios of normal estimates.
    check: >
      abs((printed(parameter="nu2", measure="bias") ** 2 + printed(parameter="nu2", measure="empirical_se") ** 2)
      / (printed(parameter="nu2", method="joint", measure="bias") ** 2
      + printed(parameter="nu2", method="joint", measure="empirical_se") ** 2)
      - printed(parameter="sigma2_u")) < 0.005
      and abs(log(ours() / printed(parameter="sigma2_u" if parameter == "nu2" else "nu2"))) <= 3 * sqrt(8 / 500)

  ratio-of-rounded-columns:
    cells: {table: 4, method: separate-longitudinal, measure: mse_ratio}
    reason: The printed MSE ratio was computed from the rounded columns beside it.
    evidence: >
      The printed biases and SEs give the printed ratio, and all four agree with ours. Their rounding and
      their own Monte Carlo errors move that ratio far more than a paired ratio's error allows. Ours is within
      three Monte Carlo SEs of the printed ratio, for an unpaired ratio of normal estimates.
    check: >
      abs((printed(measure="bias") ** 2 + printed(measure="empirical_se") ** 2)
      / (printed(method="joint", measure="bias") ** 2 + printed(method="joint", measure="empirical_se") ** 2)
      - printed()) < 0.002
      and agrees(measure="bias") and agrees(measure="empirical_se")
      and agrees(method="joint", measure="bias") and agrees(method="joint", measure="empirical_se")
      and abs(log(ours() / printed())) <= 3 * sqrt(4 / 500)
