"""A small design for each kind of marker with several predictors, with the model that fits it."""

import jmsim

ZEROS = {"coefficients": {"Intercept": -0.8, "arm": 0.5}, "random": ["Intercept"]}
LOG_SD = {"coefficients": {"Intercept": -0.7, "arm": -0.2}, "random": ["Intercept"]}
OWN = "~ arm + (1 | id)"

CASES = {
    "own variance": (
        {"log_sd": LOG_SD, "readings": 2},
        {"value": 0.5, "sd": 1.2},
        {"log_sd": OWN},
    ),
    "two parts": (
        {"family": "hurdle-lognormal", "sd": 0.5, "zero": ZEROS},
        {"value": 0.5, "zero": -0.4},
        {"zero": OWN},
    ),
    "t": ({"family": "t", "scale": 0.4, "df": 4}, {"value": 0.5}, {}),
    "binomial": (
        {"family": "binomial", "trials": 5},
        {"expit(value)": 2},
        {"longitudinal": "cbind(y, 5 - y) ~ time + arm"},
    ),
    "count hurdle": (
        {
            "family": "hurdle-negative-binomial",
            "log_size": {"coefficients": {"Intercept": 1, "arm": 0.3}},
            "zero": {"coefficients": {"Intercept": -1}},
        },
        {"exp(value)": 0.15},
        {"log_size": "~ arm"},
    ),
}
"""The marker's keys, the associations, and the model's own keys."""


def design_of(name, **changes):
    marker, associations, _ = CASES[name]
    has_second = any(isinstance(own, dict) and "random" in own for own in marker.values())
    second_sd = 0.4 if "log_sd" in marker else 1.0
    settings = {
        "subjects": 300,
        "covariates": {"arm": {"distribution": "bernoulli", "p": 0.5}},
        "visits": [0, 1, 2, 3, 4],
        "markers": {"y": {"coefficients": {"Intercept": 0.5, "time": 0.2, "arm": -0.4}} | marker},
        "random_effects": {"sd": [0.8, second_sd], "correlation": 0.3}
        if has_second
        else {"sd": [0.8]},
        "trajectory": "whole",
        "hazard": {
            "baseline": "weibull",
            "log_rate": -3,
            "shape": 1.2,
            "coefficients": {"arm": -0.3},
            "associations": {"y": associations},
        },
    }
    return jmsim.JointDesign(**settings | changes)


def model_of(name):
    marker, associations, keys = CASES[name]
    return {
        "longitudinal": "y ~ time + arm",
        "family": marker.get("family", "normal"),
        "survival": "Surv(time, event) ~ arm",
        "trajectory": "whole",
        "baseline": "weibull",
        "association": list(associations),
    } | keys
