"""Datasets and models with seeded random combinations of the general model's features."""

import numpy as np
import pandas as pd

import jmsim

ASSOCIATIONS = [
    ["value"],
    ["value", "slope"],
    ["area"],
    ["average"],
    ["value(lag=0.5)"],
    ["area(window=1.5)"],
    ["average(lag=0.5, window=1.5)"],
    ["value", "value:x"],
    ["value", "value:on"],
    ["shared"],
]
BASELINES = ["unspecified", "piecewise", "exponential", "weibull", "gompertz", "spline"]
ONE = {"longitudinal": "y ~ time + x", "random": "~ time", "trajectory": "whole"}
EVERYTHING = {
    "longitudinal": ["y ~ time + time:x + on", "w ~ x"],
    "random": ["~ time", "~ 1"],
    "survival": {
        "a": "Surv(start, time, event == 1) ~ x + strata(centre)",
        "b": "Surv(start, time, event == 2) ~ on",
    },
    "trajectory": "whole",
    "association": {"a": {"y": ["value(lag=0.5)"], "w": []}, "b": {"y": [], "w": ["value"]}},
    "baseline": {"a": "weibull", "b": "unspecified"},
    "knots": None,
    "entry": "truncated",
}


def design(subjects=200, **changes):
    hazard = {"baseline": "weibull", "log_rate": -2.2, "shape": 0.9}
    settings = {
        "subjects": subjects,
        "trajectory": "whole",
        "covariates": {
            "x": {"distribution": "normal"},
            "centre": {"distribution": "groups"},
            "on": {"distribution": "switch", "rate": 0.3},
        },
        "visits": [0, 0.7, 1.4, 2.1, 2.8, 3.5],
        "markers": {
            "y": {
                "coefficients": {"Intercept": 1, "time": 0.3, "time:x": 0.1, "on": -0.5},
                "random": ["Intercept", "time"],
                "sd": 0.4,
            },
            "w": {"coefficients": {"x": 0.5}, "sd": 0.5},
        },
        "random_effects": {"sd": [1, 0.5, 0.8], "correlation": 0.2},
        "hazards": {
            "a": hazard | {"coefficients": {"x": 0.3}, "associations": {"y": {"value": 0.5}}},
            "b": hazard | {"coefficients": {"on": 0.5}, "associations": {"w": {"value": -0.4}}},
        },
        "censoring": {"rate": 0.05, "end": 4},
    }
    return jmsim.JointDesign(**settings | changes)


def with_gaps(rows, rng):
    """Some subjects are away for the middle of their first row."""
    away = rows[~rows["id"].duplicated() & (rng.random(len(rows)) < 0.3)]
    third = (away["time"] - away["start"]) / 3
    before = away.assign(time=away["start"] + third, event=0)
    after = away.assign(start=away["time"] - third)
    return pd.concat([rows.drop(away.index), before, after]).sort_values(["id", "start"])


def random_case(seed):
    """The visits, the survival rows, and the model's arguments."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    entry = {"distribution": "exponential", "rate": 2} if rng.random() < 0.6 else None
    data, rows = design(entry=entry).simulate(rng)
    causes = pick([["a"], ["a", "b"]])
    baselines = {cause: pick(BASELINES) for cause in causes}
    if "unspecified" in baselines.values():  # Few jumps keep the twin's Hessian small.
        is_last = ~rows["id"].duplicated(keep="last")
        rows["time"] = rows["time"].mask(is_last, np.ceil(rows["time"]))
        # Four distinct times cannot carry a spline.
        baselines = {cause: kind.replace("spline", "weibull") for cause, kind in baselines.items()}
    if rng.random() < 0.5:
        rows = with_gaps(rows, rng)
    markers = {"y": pick(["y ~ time + x", "y ~ time + time:x + on", "y ~ time * on + I(time^2)"])}
    if rng.random() < 0.4:
        markers["w"] = "w ~ x"
    survival = {}
    for code, cause in enumerate(causes, start=1):
        terms = pick(["x", "x + on", "x + strata(centre)", "on + strata(centre)"])
        survival[cause] = f"Surv(start, time, event == {code}) ~ {terms}"
    has_knots = not {"piecewise", "spline"}.isdisjoint(baselines.values())
    model = {
        "longitudinal": markers,
        "random": {name: "~ time" if name == "y" else "~ 1" for name in markers},
        "survival": survival,
        "trajectory": pick(["whole", "whole", "random"]),
        "association": {
            cause: {name: pick(ASSOCIATIONS) if name == "y" else ["value"] for name in markers}
            for cause in causes
        },
        "baseline": baselines,
        "knots": [1.75] if has_knots else None,
        "entry": pick(["truncated", "truncated", "conditional"]),
    }
    return data, rows, model
