"""The calibration slope of Cox (1958) under censoring weights, with its influence values."""

import numpy as np
from scipy.special import expit, log_expit, logit

from jmsim.arrays import Flags, Floats
from jmsim.prediction.accuracy.weighted import CensoringWeights, Influenced

_LEAST_RISK = 1e-8  # A risk of 0 or 1 has no logit.
_SAME_LOGIT = 1e-7  # Risks that are closer than this differ only by rounding.


def _log_odds(risk: Floats) -> Floats:
    return logit(np.clip(risk, _LEAST_RISK, 1 - _LEAST_RISK))


def why_no_slope(is_case: Flags, risk: Floats, weights: CensoringWeights) -> str:
    """Empty if the regression has a finite maximum. There must be both cases and controls."""
    log_odds = _log_odds(risk)
    of_cases = log_odds[is_case]
    of_controls = log_odds[~is_case & ~weights.is_lost]
    if np.ptp(log_odds[~weights.is_lost]) < _SAME_LOGIT:
        return "There is no calibration slope: all cases and controls have the same risk."
    if min(of_cases.max() - of_controls.min(), of_controls.max() - of_cases.min()) < _SAME_LOGIT:
        return "There is no calibration slope: the risks separate the cases from the controls."
    return ""


def calibration_slope(is_case: Flags, risk: Floats, weights: CensoringWeights) -> Influenced:
    """Of the weighted logistic regression of being a case on the logit of the risk."""
    from scipy.optimize import minimize  # Slow to import.

    log_odds = _log_odds(risk)
    known = log_odds[~weights.is_lost]
    x = np.column_stack([np.ones(len(risk)), (log_odds - known.mean()) / known.std()])
    shares = weights.weights / len(risk)
    sign = np.where(is_case, 1.0, -1.0)

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        predictor = x @ coefficients
        return -shares @ log_expit(sign * predictor), (shares * (expit(predictor) - is_case)) @ x

    def information(coefficients: Floats) -> Floats:
        fitted = expit(x @ coefficients)
        return (x.T * (shares * fitted * (1 - fitted))) @ x

    best = minimize(loss, np.zeros(2), method="trust-exact", jac=True, hess=information, tol=1e-10)
    leverage = x @ np.linalg.inv(information(best.x))[1]
    direct = weights.weights * (is_case - expit(x @ best.x)) * leverage
    return Influenced(float(best.x[1] / known.std()), weights.with_estimation(direct) / known.std())
