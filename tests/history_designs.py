"""Designs of whole event histories, each with the keys of the joint model that is true of it."""

import jmsim

ARM = {"arm": {"distribution": "bernoulli", "p": 0.5}}
MARKER = {
    "visits": [0, 0.5, 1, 2, 3, 4],
    "markers": {
        "y": {
            "coefficients": {"Intercept": 0.5, "time": 0.2, "arm": -0.3},
            "random": ["Intercept", "time"],
            "sd": 0.5,
        }
    },
    "random_effects": {"sd": [0.8, 0.25], "correlation": 0.2},
}
OF_MARKER = {"longitudinal": "y ~ time + arm", "random": "~ time"}
STATES = {"illness": "healthy -> ill", "death": "healthy -> dead", "later": "ill -> dead"}
INTERVAL = 'Surv(left, right, type = "interval2") ~ arm'


def weibull(log_rate, shape, arm, value=None, **others):
    keys = {"baseline": "weibull", "log_rate": log_rate, "shape": shape}
    keys["coefficients"] = {"arm": arm} | others
    return keys | ({"associations": {"y": {"value": value}}} if value else {})


def rows(*causes, times="start, time"):
    return {name: f"Surv({times}, event == {k}) ~ arm" for k, name in enumerate(causes, start=1)}


def _with_death(scale, value=None, **others):
    return {
        "hazards": {
            "flare": weibull(-0.3, 1.3, -0.4, value, **others),
            "death": weibull(-2.3, 1.2, -0.3, value),
        },
        "recurrent": {"flare": scale},
        "frailty": {"sd": 0.7, "loadings": {"flare": 1, "death": 0.8}},
    }


def illness_death(value=None):
    hazards = [
        weibull(-1.6, 1.2, -0.5, value),
        weibull(-2.6, 1.1, 0.0),
        weibull(-1.2, 0.8, -0.2, value),
    ]
    return {"hazards": dict(zip(STATES, hazards, strict=True)), "transitions": STATES}


_FLARES = {"survival": rows("flare", "death"), "baseline": "weibull"}
_STATES = {"survival": rows(*STATES), "transitions": STATES, "baseline": "weibull"}
_UNSEEN = {"illness": INTERVAL, **dict.fromkeys(["death", "later"], "Surv(time, event == 2) ~ arm")}
_EXAMINED = {"examinations": {"illness": {"from": 1, "to": 4, "by": 1}}, "missed": 0.1}
_COUNTED = {"flare": "Surv(start, time, event == 1) ~ arm + pmin(previous_flare, 3)"}
_BACK = {"relapse": "well -> ill", "recovery": "ill -> well", "death": "ill -> dead"}

CASES = {
    "shared frailty": (
        {"hazard": weibull(0, 0.7, -0.4), "recurrent": "gap", "frailty": {"sd": 0.7}},
        {"survival": "Surv(start, time, event) ~ arm", "recurrent": "gap"},
    ),
    "joint frailty": (_with_death("gap"), _FLARES | {"recurrent": {"flare": "gap"}}),
    "marker and flares": (
        MARKER | _with_death("calendar", 0.3),
        OF_MARKER | _FLARES | {"recurrent": {"flare": "calendar"}, "baseline": "unspecified"},
    ),
    "counts": (
        _with_death("gap", **{"pmin(previous_flare, 3)": 0.15}),
        _FLARES | {"survival": _FLARES["survival"] | _COUNTED, "recurrent": {"flare": "gap"}},
    ),
    "visits": (
        MARKER | _with_death("calendar", 0.3) | {"visits": {"at": "flare"}},
        OF_MARKER
        | _FLARES
        | {"survival": _FLARES["survival"] | {"flare": "visits() ~ arm"}}
        | {"recurrent": {"flare": "calendar"}},
    ),
    "late entry": (
        _with_death("calendar") | {"entry": {"distribution": "uniform", "low": 0, "high": 2}},
        _FLARES | {"recurrent": {"flare": "calendar"}},
    ),
    "forward clock": (MARKER | illness_death(0.5), OF_MARKER | _STATES),
    "reset clock": (
        illness_death() | {"clock": "reset"},
        _STATES | {"clock": "reset", "baseline": "unspecified"},
    ),
    "reversible": (
        {
            "hazards": {
                "relapse": weibull(-0.3, 1.2, -0.4),
                "recovery": weibull(0.3, 0.8, 0.3),
                "death": weibull(-1.5, 1, 0),
            },
            "transitions": _BACK,
            "clock": {"recovery": "reset"},
            "frailty": {"sd": 0.6, "loadings": {"relapse": 1, "recovery": -0.5}},
        },
        {"survival": rows(*_BACK), "transitions": _BACK, "clock": {"recovery": "reset"}}
        | {"frailty": ["relapse", "recovery"], "baseline": "weibull"},
    ),
    "intervals": (
        MARKER
        | {"hazard": weibull(-1.6, 1.2, -0.5, 0.5), "examinations": [1, 2, 3, 4], "jitter": 0.1},
        OF_MARKER | {"survival": INTERVAL, "baseline": "weibull"},
    ),
    "unseen illness": (
        MARKER | illness_death(0.5) | _EXAMINED | {"clock": "reset"},
        OF_MARKER | _STATES | {"survival": _UNSEEN, "clock": "reset"},
    ),
}


def design(name, subjects=300, **changes):
    shared = {"subjects": subjects, "covariates": ARM, "censoring": {"end": 4, "rate": 0.05}}
    return jmsim.JointDesign(**shared | CASES[name][0] | changes)


def keys(name, **changes):
    """A change to None removes the key."""
    return {key: own for key, own in (CASES[name][1] | changes).items() if own is not None}


def fit(name, subjects=300, seed=1, **changes):
    return jmsim.JointModel(*design(name, subjects).simulate(seed), **keys(name, **changes)).fit()
