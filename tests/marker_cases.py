"""Markers with several predictors or a transformed association, in random event histories.

As in `history_cases`, the data are only roughly from the fitted model.
"""

import numpy as np
from scipy.special import expit

from tests import history_cases

OWN = "~ x + (1 | id)"
MARKERS = [
    ("normal", {"log_sd": OWN}, ["value", "sd"]),
    ("t", {}, ["value"]),
    ("hurdle-lognormal", {"zero": OWN}, ["value", "zero"]),
    ("binary", {}, ["expit(value)"]),
    ("normal", {"log_sd": "~ time + (1 | id)"}, ["exp(value):x", "log_sd(lag=0.5)"]),
    ("hurdle-poisson", {"zero": OWN}, ["expit(zero)"]),
    ("binomial", {}, ["value", "expit(value(lag=0.5)):tt(time > 1.75)"]),
    ("hurdle-negative-binomial", {"zero": "~ time", "log_size": "~ x"}, ["value"]),
    ("normal", {"log_sd": "~ time + x"}, ["exp(average)"]),
    ("gamma", {"log_shape": OWN}, ["value", "log_shape"]),
    ("hurdle-lognormal", {"log_sd": OWN}, ["value", "sd:x"]),
    ("t", {"log_scale": OWN}, ["value"]),
    ("beta", {"log_precision": "~ time"}, ["expit(value)"]),
]
"""Their number has no factor in common with that of the kinds of history, so all pairs come."""


def _measured(rng, family, level, second):
    """`second` is the subject's own dispersion, or its log odds of a zero."""
    is_positive = rng.random(len(level)) > expit(2 * second - 0.7)
    mean = np.exp(1 + 0.5 * level)
    match family:
        case "normal":
            return 0.4 * level + rng.normal(0, 0.3 * np.exp(0.7 * second))
        case "t":
            return level + 0.5 * np.exp(0.7 * second) * rng.standard_t(4, len(level))
        case "binary":
            return 1 * (rng.random(len(level)) < expit(1.5 * level))
        case "binomial":
            return rng.binomial(4, expit(level))
        case "gamma":
            return rng.gamma(4 * np.exp(second), mean / (4 * np.exp(second)))
        case "beta":
            return rng.beta(8 * expit(0.5 * level), 8 * expit(-0.5 * level))
        case "hurdle-lognormal":
            return is_positive * np.exp(level + rng.normal(0, 0.5 * np.exp(0.7 * second)))
    return is_positive * rng.negative_binomial(3, 3 / (3 + mean))


def random_case(seed, subjects=150):
    """The visits, the survival rows, and the model's arguments."""
    data, rows, model = history_cases.random_case(seed, subjects)
    rng = np.random.default_rng([seed, 1])
    family, predictors, associations = MARKERS[seed % len(MARKERS)]
    data = data.loc[data.index.repeat(2)].reset_index(drop=True)  # Two readings at each visit.
    second = rng.normal(0, 0.7, subjects + 1)[data["id"]]
    measured = _measured(rng, family, data["level"].to_numpy(), second)
    data = data.assign(y=measured, trials=4)
    # The twin has time for three random effects, or for two beside an interval.
    has_second = any("|" in formula for formula in predictors.values())
    room = (2 if "left" in rows else 3) - has_second
    if room < 2:
        model["frailty"] = []
    first, *others = model["survival"]
    response = "cbind(y, trials - y)" if family == "binomial" else "y"
    model.pop("covariance", None)
    model |= predictors | {
        "longitudinal": {"y": f"{response} ~ time + x"},
        "random": "~ time" if room - bool(model["frailty"]) > 1 else "~ 1",
        "family": {"y": family},
        "trajectory": "whole",
        "association": {first: associations} | dict.fromkeys(others, associations[-1:]),
    }
    return data, rows, model
