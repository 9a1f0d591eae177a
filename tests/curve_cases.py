"""A trial with two causes, for the tests of a population's curves."""

import jmsim

CAUSES = {"death": "Surv(time, event == 1) ~ arm + x", "relapse": "Surv(time, event == 2) ~ x"}
JOINT = {
    "longitudinal": "y ~ time + time:arm + x",
    "random": "~ time",
    "survival": CAUSES,
    "trajectory": "whole",
}
BINARY = {
    "markers": {
        "y": {
            "family": "binary",
            "coefficients": {"Intercept": -0.5, "time": 0.3, "time:arm": -0.3, "x": 0.3},
            "random": ["Intercept", "time"],
        }
    }
}


def design(subjects=300, *, log_rate=-2.5, **changes):
    settings = {
        "subjects": subjects,
        "trajectory": "whole",
        "covariates": {"arm": {"distribution": "bernoulli"}, "x": {"distribution": "normal"}},
        "visits": [0, 1, 2, 3, 4],
        "markers": {
            "y": {
                "coefficients": {"Intercept": 0.5, "time": 0.3, "time:arm": -0.3, "x": 0.3},
                "random": ["Intercept", "time"],
                "sd": 0.5,
            }
        },
        "random_effects": {"sd": [1, 0.3], "correlation": 0.2},
        "hazards": {
            "death": {
                "baseline": "weibull",
                "log_rate": log_rate,
                "shape": 1.2,
                "coefficients": {"arm": -0.4, "x": 0.4},
                "associations": {"y": {"value": 0.7}},
            },
            "relapse": {
                "log_rate": log_rate,
                "shape": 0.1,
                "coefficients": {"x": -0.3},
                "associations": {"y": {"value": -0.3}},
            },
        },
    }
    return jmsim.JointDesign(**settings | changes)
