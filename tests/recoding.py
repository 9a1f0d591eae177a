"""A design with its own model, and the same model in a random other coding."""

import numpy as np

import jmsim
from jmsim.engine.joint import entry
from jmsim.engine.numerics.refine import Resolution
from jmsim.engine.numerics.threads import Threads
from jmsim.fitting.joint.fitter import JointFitter
from jmsim.fitting.model import Model
from jmsim.specs.models import JointSpec

SPLINE = "ns(time, knots = 2, Boundary.knots = c(0, 4))"
FINER_SPLINE = "ns(time, knots = c(1, 2, 3), Boundary.knots = c(0, 4))"


def random_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def values(*terms):
        return {term: round(rng.uniform(-0.4, 0.4), 3) for term in terms}

    hazard = {
        "baseline": "piecewise",
        "knots": [2],
        "log_rate": [-2, -1.7],
        "coefficients": values("age", "g[b]", "g[c]"),
        "associations": {"y": values("value", "slope"), "w": values("value", "value:age")},
    }
    other = {"baseline": "exponential", "log_rate": -2, "associations": {"y": values("area")}}
    design = jmsim.JointDesign(
        subjects=150,
        trajectory="whole",
        covariates={
            "age": {"distribution": "normal", "mean": 1},
            "g": {"distribution": "categorical", "shares": {"a": 1, "b": 1, "c": 1}},
        },
        visits=[0, 0.5, 1, 2, 3, 4],
        markers={
            "y": {
                "coefficients": values("Intercept", "time", "age", "time:g[b]", "time:g[c]"),
                "random": ["Intercept", "time"],
                "sd": 0.5,
            },
            "w": {"coefficients": values("Intercept", f"{SPLINE}[1]", f"{SPLINE}[2]"), "sd": 0.4},
        },
        random_effects={"sd": [0.8, 0.3, 0.6], "correlation": 0.3},
        hazards={"a": hazard, "b": other},
    )
    plain = JointSpec(
        longitudinal={"y": "y ~ time + age + time:g", "w": f"w ~ {SPLINE}"},
        random={"y": "~ time", "w": "~ 1"},
        survival={"a": "Surv(time, event == 1) ~ age + g", "b": "Surv(time, event == 2) ~ 1"},
        association={
            "a": {"y": ["value", "slope"], "w": ["value", "value:age"]},
            "b": {"y": "area", "w": []},
        },
        baseline={"a": "piecewise", "b": "exponential"},
        knots={"a": [2]},
        trajectory="whole",
    )

    def time():
        return pick("time", "I(time - 2)", "I(12 * time)")

    def age():
        return pick("age", "I(age - 1)", "I((age - 3) / 10)")

    def g():
        return pick("g", 'relevel(g, "c")', 'ordered(g, c("b", "a", "c"))')

    own_time = time()
    slopes = pick(f"{own_time} * {g()}", f"g + {own_time}:g")
    markers = {
        "first": f"{pick('y', 'I(-3 * y)')} ~ {age()} + {slopes}",
        "second": f"{pick('w', 'I(w / 2)')} ~ {pick(SPLINE, FINER_SPLINE)}",
    }
    causes = {
        "death": f"Surv(time, event == 1) ~ {age()} + {g()}",
        "other": f"Surv(time, event == 2) ~ {pick('1', age())}",
    }
    recoded = JointSpec(
        longitudinal=dict(pick(list, reversed)(markers.items())),
        random={"first": f"~ {time()}", "second": "~ 1"},
        survival=dict(pick(list, reversed)(causes.items())),
        association={
            "death": {"first": ["slope", "value"], "second": ["value", f"value:{age()}"]},
            "other": {"first": pick(["area"], ["value", "area"]), "second": []},
        },
        baseline={"death": "piecewise", "other": pick("exponential", "weibull", "gompertz")},
        knots={"death": pick([2], [1, 2, 3])},
        trajectory="whole",
    )
    return design, plain, recoded


def loglik(spec, values, data, subjects):
    """At these values, and of the markers as they were drawn."""
    model = Model.from_spec(spec, data, subjects)
    fitter = JointFitter(model.data, model.structure, model.estimator.baselines)
    by_name = {tuple(sorted(name.split(":"))): value for name, value in values.items()}
    listed = [by_name[tuple(sorted(p.name.split(":")))] for p in fitter.reported.parameters]
    x = fitter.vector(np.array(listed), np.zeros(fitter.baselines.starts[-1]))
    point = entry.evaluate(fitter.likelihood(Resolution(level=2, panels=4)), x, Threads())
    jacobian = 0.0
    for marker in model.data.markers:
        (drawn,) = marker.response.variables
        jacobian += len(marker.y) * np.log(marker.y.std() / data[drawn].std(ddof=0))
    return point.loglik + fitter.part.loglik_shift + jacobian
