"""Seeded random combinations of all features, each as a design and a model that contains it.

A new feature joins `random_case`, `random_history` or `FURTHER_MARKERS`.
"""

import numpy as np

import jmsim
from tests import family_cases, general_cases

BASELINES = ["unspecified", "piecewise", "weibull", "gompertz", "spline"]


def random_case(seed):
    """A design, and the keys of a joint model that contains it."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    family = pick("normal", "normal", *family_cases.MARKERS)
    y = family_cases.MARKERS.get(family, {"sd": 0.5})
    has_slope = family in ("normal", "poisson", "limited", "gamma") and pick(True, False)
    switch = pick([], ["on"])
    markers = {"y": y | {"coefficients": {"Intercept": 0.8, "time": 0.2, "arm[new drug]": -0.3}}}
    markers["y"] |= {"random": ["Intercept", "time"][: 1 + has_slope]}
    longitudinal = {"y": "y ~ time + arm" + (" + offset(log(days))" if "offset" in y else "")}
    if pick(True, False):
        markers["w"] = {"coefficients": dict.fromkeys(["x", *switch], 0.5), "sd": 0.5}
        longitudinal["w"] = " + ".join(["w ~ x", *switch])
    causes = pick(["a"], ["a", "b"])
    read = {cause: pick(*general_cases.ASSOCIATIONS[: 9 if switch else 8]) for cause in causes}
    if not has_slope:
        read = {cause: [text for text in texts if text != "slope"] for cause, texts in read.items()}
    entry = pick(None, {"distribution": "exponential", "rate": 2})
    covariates = {
        "x": {"distribution": "normal"},
        "days": {"distribution": "uniform", "low": 0.5, "high": 2},
        "arm": {"distribution": "groups", "shares": {"control": 1, "new drug": 1}},
        "centre": {"distribution": "groups"},
    } | {name: {"distribution": "switch", "rate": 0.3} for name in switch}
    trajectory = pick("whole", "random")
    sds = [0.9, 0.3][: 1 + has_slope] + [0.8] * ("w" in markers)
    covariance = pick("unstructured", "by-marker", "diagonal")
    in_time = np.random.default_rng([seed, 1]).choice(["", "time", "log(time)", "time > 2"], 2)
    varying = [f"x:tt({in_time[0]})"] if in_time[0] else []
    if in_time[1] and read["a"]:
        read["a"] = [*read["a"], f"{read['a'][0]}:tt({in_time[1]})"]
    design = general_cases.design(
        250,
        trajectory=trajectory,
        covariates=covariates,
        entry=entry,
        markers=markers,
        random_effects={"sd": sds, "correlation": 0.2 * (covariance == "unstructured")},
        hazards={
            cause: {
                "log_rate": -2.3,
                "coefficients": dict.fromkeys(["x", *switch], 0.3) | dict.fromkeys(varying, -0.1),
                "associations": {
                    "y": {text: -0.1 if "tt" in text else 0.25 for text in read[cause]}
                },
            }
            for cause in causes
        },
    )
    times = "start, time" if entry or switch else "time"
    model = {
        "longitudinal": longitudinal,
        "random": {name: "~ time" if name == "y" and has_slope else "~ 1" for name in markers},
        "family": {"y": y.get("family", "normal")},
        "detection_limits": {"y": y["detection_limits"]} if "detection_limits" in y else None,
        "covariance": covariance,
        "survival": {
            cause: " + ".join(
                [
                    f"Surv({times}, event == {code}) ~ x",
                    *switch,
                    *varying,
                    *pick([], ["strata(centre)"]),
                ]
            )
            for code, cause in enumerate(causes, start=1)
        },
        "association": {
            cause: {name: read[cause] if name == "y" else "value" for name in markers}
            for cause in causes
        },
        "baseline": {cause: pick(*BASELINES) for cause in causes},
        "trajectory": trajectory,
    }
    return design, model


HISTORIES = ["calendar", "gap", "forward", "reset", "intervals", "unseen"]


def random_history(seed):
    """The same, in which the cause a recurs, leads to another state, or is interval-censored."""
    design, model = random_case(seed)
    kind = HISTORIES[seed % len(HISTORIES)]
    settings = design.settings()
    hazards, survival = settings["hazards"], model["survival"]
    terms = survival["a"].partition(" ~ ")[2]
    if kind in ("gap", "intervals"):
        settings.pop("entry", None)
    if kind == "intervals" and "on" in settings["covariates"]:
        kind = "unseen"
    if kind == "intervals":
        for by_cause in (hazards, survival, model["association"], model["baseline"]):
            by_cause.pop("b", None)
    elif kind not in ("calendar", "gap"):
        hazards["b"] = hazards.get("b", hazards["a"]) | {"log_rate": -1.3}
        for key in ("survival", "association", "baseline"):
            model[key].setdefault("b", model[key]["a"])
    shared = {}
    if kind in ("calendar", "gap"):
        shared = {"recurrent": {"a": kind}}
        settings["frailty"] = {"sd": 0.7, "loadings": {"a": 1}}
        model["frailty"] = ["a"]
        hazards["a"]["log_rate"] = -1.2
        hazards["a"]["coefficients"]["I(previous_a > 0)"] = 0.2
        survival["a"] += " + I(previous_a > 0)"
    elif kind != "intervals":
        clock = "forward" if kind == "forward" else "reset"
        shared = {"transitions": {"a": "well -> ill", "b": "ill -> dead"}, "clock": clock}
    if kind in ("intervals", "unseen"):
        settings["examinations"] = {"a": [0.5, 1, 2, 3, 4]}
        model["baseline"] = dict.fromkeys(survival, "gompertz")
    design = jmsim.JointDesign(**settings | shared)
    times = "start, time" if "start" in design.column_names else "time"
    for code, (cause, formula) in enumerate(survival.items(), start=1):
        survival[cause] = f"Surv({times}, event == {code}) ~ {formula.partition(' ~ ')[2]}"
    if design.examinations:
        survival["a"] = f'Surv(left, right, type = "interval2") ~ {terms}'
    return design, model | shared


_OWN_SD = {"coefficients": {"Intercept": -0.7}, "random": ["Intercept"]}
_OWN_ZEROS = {"coefficients": {"Intercept": -0.8}, "random": ["Intercept"]}
FURTHER_MARKERS = [
    ({"log_sd": _OWN_SD, "readings": 2}, {"value": 0.3, "sd": 0.8}, "log_sd"),
    ({"family": "hurdle-lognormal", "sd": 0.5, "zero": _OWN_ZEROS}, {"value": 0.3}, "zero"),
    ({"family": "t", "scale": 0.4, "df": 4}, {"value": 0.3}, None),
    ({"family": "binary"}, {"expit(value)": 1.0}, None),
]
"""Each with its associations, and any second predictor that has a random effect."""


def random_combination(seed):
    """Of 300 to 500 subjects. A third have an event history, and a fifth have a further marker."""
    rng = np.random.default_rng([seed, 2])
    design, model = (random_history if rng.random() < 1 / 3 else random_case)(seed)
    settings = design.settings() | {"subjects": int(rng.integers(300, 501))}
    if rng.random() < 1 / 5 and "w" not in settings["markers"]:
        marker, associations, second = FURTHER_MARKERS[rng.integers(len(FURTHER_MARKERS))]
        settings["markers"]["v"] = marker | {"coefficients": {"Intercept": 0.5, "x": 0.3}}
        settings["random_effects"]["sd"] += [0.8] + [0.5] * bool(second)
        settings["hazards"]["a"]["associations"]["v"] = associations
        model["longitudinal"]["v"] = "v ~ x"
        model["random"]["v"] = "~ 1"
        model["family"]["v"] = marker.get("family", "normal")
        for cause, own in model["association"].items():
            model["association"][cause] = own | {"v": list(associations) if cause == "a" else []}
        if second:
            model[second] = {"v": "~ (1 | id)"}
        if set(associations) != {"value"}:  # The others are functions of the whole predictor.
            settings["trajectory"] = model["trajectory"] = "whole"
    return jmsim.JointDesign(**settings), model
