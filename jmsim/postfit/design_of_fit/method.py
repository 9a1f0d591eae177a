"""The model that fits the datasets of a fit's design."""

from typing import Any

from jmsim.designs.base import Design
from jmsim.fitting.model import Model
from jmsim.postfit.design_of_fit.terms import formula_of


def method_for(model: Model, design: Design) -> dict[str, Any]:
    """The keys of the same model, in the names of the design's datasets."""
    settings = design.settings()
    spec = model.spec
    markers = settings["markers"]
    method: dict[str, Any] = {"model": spec.model, "longitudinal": {}}
    for name, marker in markers.items():
        offset = f" + offset({marker['offset']})" if "offset" in marker else ""
        column = name if name.isidentifier() else f"`{name}`"
        method["longitudinal"][name] = f"{column} ~ {formula_of(marker['coefficients'])}{offset}"
        if spec.model != "copula":
            random = formula_of(marker.get("random", ["Intercept"]))
            method.setdefault("random", {})[name] = f"~ {random}"
        for key in marker.keys() & {"family", "detection_limits"}:
            method.setdefault(key, {})[name] = marker[key]
    if spec.model == "copula":
        method["survival"] = f"Surv(time, event) ~ {formula_of(settings['hazard']['coefficients'])}"
        return method | spec.model_dump(include={"within", "cross", "horizon"}, exclude_none=True)
    if spec.model == "mixture":
        first = settings["causes"]["1"]
        fixed = {
            key: formula_of(
                [t for t in own if t.partition(".")[0] not in markers], has_intercept=True
            )
            for key, own in first.items()
            if key != "rate"
        }
        survival = f"Surv(time, cause) ~ {fixed['log_hazard']}"
        return method | {"survival": survival, "cause": f"~ {fixed['log_odds']}"}
    return method | _joint_method(model, settings)


def _joint_method(model: Model, settings: dict[str, Any]) -> dict[str, Any]:
    by_cause = settings.get("hazards") or {"": settings["hazard"]}
    times = "start, time" if "entry" in settings else "time"
    survival = {}
    association = {}
    for place, (cause, hazard) in enumerate(by_cause.items(), start=1):
        terms = formula_of(hazard.get("coefficients", {}), has_intercept=True)
        terms += "".join(f" + strata({name})" for name in hazard.get("strata", {}))
        survival[cause] = f"Surv({times}, {f'event == {place}' if cause else 'event'}) ~ {terms}"
        association[cause] = {name: list(own) for name, own in hazard["associations"].items()}
    kept = model.spec.model_dump(include={"baseline", "knots", "entry"}, exclude_defaults=True)
    return kept | {
        "survival": survival.get("", survival),
        "trajectory": model.spec.trajectory,
        "association": association.get("", association),
    }
