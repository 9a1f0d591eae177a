"""Compiling a model's kernels, by fitting it to a small dataset."""

from typing import Any

from jmsim.components.families import NORMAL, families, family_named
from jmsim.designs.joint import JointDesign
from jmsim.designs.mixture import MixtureDesign
from jmsim.errors import quietly
from jmsim.fitting.model import Model
from jmsim.postfit.results import Results
from jmsim.specs.fit_options import CoxOptions, KaplanMeierOptions
from jmsim.specs.models import MODELS

_DESIGN = {
    "subjects": 100,
    "covariates": {"x": {"distribution": "normal"}},
    "visits": [0, 1, 2, 3],
    "markers": {"y": {"coefficients": {"time": 1}, "variance": 1}},
    "random_effects": {"covariance": [[1]]},
    "causes": {"1": {"rate": 0.5}, "2": {"rate": 0.5}},
}

_WITHOUT_EMPIRICAL = (CoxOptions, KaplanMeierOptions)
_COUNT = "floor(abs(y))"
_RESPONSES = {
    "binary": "I(y > 0)",
    "gamma": "exp(y / 4)",
    "beta": "I(1 / (1 + exp(y / 4)))",
    "ordinal": "I((y > 0) + (y > 2))",
    "binomial": "cbind((y > 0) + (y > 2), (y <= 0) + (y <= 2))",
    "t": "y",
    "hurdle-lognormal": "pmax(y, 0)",
}
_OWN_SD = {
    "longitudinal": "I((y - time) * exp(x / 2) / 4) ~ time",  # So that subjects' SDs do differ.
    "log_sd": "~ (1 | id)",
    "survival": "Surv(time, cause > 0) ~ 1",
    "trajectory": "whole",
    "association": ["exp(value)", "sd"],
}
_FAMILIES = [name for name in families() if name != NORMAL.name]

COMPILABLE = ["joint", "mixture", "copula", *_FAMILIES, "detection-limits"]
COMPILABLE += [name for name in MODELS if name not in COMPILABLE]


def compile_kernels(model: str) -> None:
    """What its default fit needs. `generalised` is a joint model whose marker is not normal."""
    _fit(_settings("binary" if model == "generalised" else model))


def compile_everything_of(name: str) -> None:
    """Also what its other options need, and prediction from it."""
    settings = _settings(name)
    variants: list[dict[str, Any]] = [{}, {"fit": {"se": "empirical"}}]
    if name == "joint":
        variants += [
            {"baseline": "weibull", "trajectory": "whole"},
            {"fit": {"se": "empirical-centred"}},
            {"fit": {"algorithm": "mcem", "max_iterations": 1}},
            {"fit": {"algorithm": "mcem", "max_iterations": 1, "mcem": {"update": "gauss-newton"}}},
            {"fit": {"algorithm": "laplace"}},
            _OWN_SD,
        ]
    if name == "mixed":
        variants.append({"fit": {"reml": True}})
    if name in families() and (link := family_named(name).dispersion_link):
        variants.append({link.predictor: "~ x"})
    if isinstance(MODELS[settings["model"]].model_fields["fit"].default, _WITHOUT_EMPIRICAL):
        variants = [{}, {"fit": {"se": "robust"}}]
    for variant in variants:
        fit = _fit(settings | variant)
        if fit.model.spec.predicts and fit.converged and "fit" not in variant:
            fit.predict_survival([2.0], subject=1, landmark=settings.get("landmark", 0), draws=2)
    if name == "joint":
        _compile_histories()


def _compile_histories() -> None:
    """An illness that is found at examinations has every kernel of an event history."""
    states = {"illness": "healthy -> ill", "death": "ill -> dead"}
    design: dict[str, Any] = {
        "subjects": 100,
        "hazards": {cause: {"log_rate": -1.0} for cause in states},
        "transitions": states,
        "examinations": {"illness": [1, 2, 3]},
        "frailty": {"sd": 1},
    }
    tables = JointDesign(**design).simulate(seed=1)
    survival = {
        "illness": 'Surv(left, right, type = "interval2") ~ 1',
        "death": "Surv(time, event == 2) ~ 1",
    }
    keys = {
        "survival": survival,
        "transitions": states,
        "baseline": "exponential",
        "frailty": ["illness"],
    }
    with quietly():
        model = Model.from_spec(MODELS["joint"].model_validate(keys), *tables)
        Results.from_model(model, model.spec.fit).predict_states(
            [2.0], subject=1, landmark=1, draws=0
        )


def _settings(name: str) -> dict[str, Any]:
    model = name if name in MODELS else "joint"
    fields = MODELS[model].model_fields
    status = "cause" if "cause" in fields else "cause > 0"
    formulas = {"longitudinal": "y ~ time", "survival": f"Surv(time, {status}) ~ x"}
    settings: dict[str, Any] = {key: formula for key, formula in formulas.items() if key in fields}
    if name in _FAMILIES:
        settings["longitudinal"] = f"{_RESPONSES.get(name, _COUNT)} ~ time"
        settings["family"] = name
    if name == "kaplan-meier":
        settings["survival"] = f"Surv(time, {status}) ~ 1"
    if name == "landmark-mixed":
        settings["landmark"] = 1
    if name == "detection-limits":
        settings["detection_limits"] = {"y": {"lower": -1}}
    return settings | {"model": model}


def _fit(settings: dict[str, Any]) -> Results:
    spec = MODELS[settings["model"]].model_validate(settings)
    data, subjects = MixtureDesign.model_validate(_DESIGN).simulate(seed=1)
    with quietly():
        model = Model.from_spec(spec, data, subjects)
        return Results.from_model(model, spec.fit.model_copy(update={"progress": False}))
