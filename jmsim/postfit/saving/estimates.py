"""An estimate as plain values, and back."""

from typing import Any, NoReturn

from jmsim.components.baselines import baseline_named
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate, IntegrationCheck
from jmsim.structure.hazards import BaselineHazard, Centre
from jmsim.structure.parameters import COMPONENTS, Parameter
from jmsim.structure.population import Structure

_FIELDS = (
    *("values", "covariance", "loglik", "iterations", "converged", "n_units"),
    *("failure", "notes", "scales", "resamples", "trace"),
)


def lacks_data(*arguments: object) -> NoReturn:
    raise InputError(
        "This fit was saved without its data, so it predicts only for the rows that you give it. "
        "To keep them, save it with data=True, or on the command line with --with-data."
    )


def estimate_to_saved(estimate: Estimate, *, with_subjects: bool) -> dict[str, Any]:
    saved = {name: getattr(estimate, name) for name in _FIELDS}
    saved["parameters"] = estimate.parameters
    saved["integration"] = estimate.integration
    saved["baselines"] = [
        {
            "kind": baseline.kind.name,
            "placed": vars(baseline.kind),
            "values": baseline.values,
            "centre": baseline.centre._asdict(),
            "cause": baseline.cause,
            "stratum": baseline.stratum,
            "places": list(baseline.places),
        }
        for baseline in estimate.baselines
    ]
    if errors := estimate.jump_errors:
        saved["jump_errors"] = {"centred": errors(centred=True), "at_zero": errors(centred=False)}
    if estimate.random_effects:
        saved["random_effects"] = estimate.random_effects() if with_subjects else None
    return saved


def estimate_from_saved(structure: Structure, saved: dict[str, Any]) -> Estimate:
    parameters = [Parameter(*names) for names in saved["parameters"]]
    estimate = Estimate(structure, parameters, **{name: saved[name] for name in _FIELDS})
    if len(estimate.values) != len(parameters) or {p.component for p in parameters} - {*COMPONENTS}:
        raise ValueError("its parameters do not match their values")
    estimate.integration = saved["integration"] and IntegrationCheck(*saved["integration"])
    estimate.baselines = list(map(_baseline, saved["baselines"]))
    if errors := saved.get("jump_errors"):
        estimate.jump_errors = lambda centred: errors["centred" if centred else "at_zero"]
    if "random_effects" in saved:
        effects = saved["random_effects"]
        estimate.random_effects = (lambda: (effects[0], effects[1])) if effects else lacks_data
    return estimate


def _baseline(saved: dict[str, Any]) -> BaselineHazard:
    kind = object.__new__(baseline_named(saved["kind"]))
    placed = saved["placed"]
    if any(callable(getattr(kind, key, None)) for key in placed):
        raise ValueError("a baseline has numbers in place of a method")
    vars(kind).update(placed)
    return BaselineHazard(
        kind=kind,
        values=saved["values"],
        centre=Centre(**saved["centre"]),
        cause=saved["cause"],
        stratum=saved["stratum"],
        places=saved["places"],
    )
