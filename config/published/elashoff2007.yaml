cells: elashoff2007.csv

discrepancies:
  repeated-se:
    cells: {table: 4, scenario: n500, method: joint, parameter: alpha11, measure: bias}
    reason: A misprint repeats the SE as the bias.
    evidence: The bias is printed as 0.386, as is the SE beside it. The row's MSE ratio implies 0.063.
    check: printed() == printed(measure="empirical_se")

  swapped-ratios:
    cells: {table: 4, scenario: n500, method: separate-mixture, parameter: [nu2, sigma2_u], measure: mse_ratio}
    reason: The last two MSE ratios of Table IV (B) are swapped.
    evidence: The printed biases and SEs of ν2 give a ratio of 6.926, which is printed in the row below.
    check: >
      abs((printed(parameter="nu2", measure="bias") ** 2 + printed(parameter="nu2", measure="empirical_se") ** 2)
      / (printed(parameter="nu2", method="joint", measure="bias") ** 2
      + printed(parameter="nu2", method="joint", measure="empirical_se") ** 2)
      - printed(parameter="sigma2_u")) < 0.005

  unstated-start:
    cells: {table: 4, method: separate-mixture, parameter: sigma2_u, measure: [bias, mse_ratio]}
    reason: The separate mixture's variance ends near where it starts, and the paper states no start.
    evidence: >
      The scenario other-start is n200 with the variance started at 1, not at its true 0.5. Its bias is
      then greater than the printed one, and ours from 0.5 is smaller.
    check: >
      ours(measure="bias") < printed(measure="bias") < ours(scenario="other-start", measure="bias")

  ratio-of-rounded-columns:
    cells: {table: 4, method: separate-longitudinal, measure: mse_ratio}
    reason: The printed MSE ratio was computed from the rounded columns beside it.
    evidence: >
      The printed biases and SEs give the printed ratio, and all four agree with ours. Their rounding and
      their own Monte Carlo errors move that ratio far more than a paired ratio's error allows.
    check: >
      abs((printed(measure="bias") ** 2 + printed(measure="empirical_se") ** 2)
      / (printed(method="joint", measure="bias") ** 2 + printed(method="joint", measure="empirical_se") ** 2)
      - printed()) < 0.002
      and agrees(measure="bias") and agrees(measure="empirical_se")
      and agrees(method="joint", measure="bias") and agrees(method="joint", measure="empirical_se")

  capped-fits:
    cells: {table: 4, method: separate-mixture, parameter: [nu1, nu2], measure: empirical_se}
    reason: The paper seems to have left out the ECM fits that did not settle, which we keep.
    evidence: >
      The SD of our fits that settled before the cap agrees with print. This is circumstantial: the paper
      does not say how it stopped, or whether it dropped fits.
    check: >
      abs(ours(measure="empirical_se_unflagged") - printed())
      <= 3 * sqrt(2) * mcse(measure="empirical_se_unflagged") + unit() / 2

  heavy-tails:
    cells: {table: 4, method: separate-mixture, parameter: sigma2_u, measure: empirical_se}
    reason: The stopped ECM's variance is heavy-tailed, so its SD is noisier than the Monte Carlo SE says.
    evidence: >
      That SE assumes normal estimates. Corrected for the kurtosis of ours, the gap is within three
      combined Monte Carlo SEs.
    check: >
      ours(measure="kurtosis") > 3
      and abs(ours() - printed()) <= 3 * sqrt(2) * mcse() * sqrt(1 + ours(measure="kurtosis") / 2) + unit() / 2

  all-or-none:
    cells: {table: 5}
    reason: Our rate is exactly 0 or 1, where its Monte Carlo SE is zero and allows no gap at all.
    evidence: With the binomial SE of the two rates pooled, the gap is within three combined SEs.
    check: >
      mcse() == 0
      and abs(ours() - printed()) <= 3 * sqrt((ours() + printed()) * (1 - (ours() + printed()) / 2) / 200)
