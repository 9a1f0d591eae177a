"""A joint fit's hazards as a design's."""

from typing import Any

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.data.model_data import Survival
from jmsim.designs.joint import JointDesign
from jmsim.fitting.estimate import Estimate, FittedBaseline
from jmsim.fitting.markers.normal import random_matrix
from jmsim.fitting.model import Model
from jmsim.postfit.design_of_fit.terms import DesignTerms
from jmsim.specs.hazards import modifier_formula
from jmsim.structure.parameters import association_parameter

_MOST_PIECES = 8
_EVENTS_IN_A_PIECE = 20
_PILOT_SUBJECTS = 30_000
_ROUNDS_OF_MATCHING = 3
_KEPT_KINDS = ("exponential", "gompertz", "weibull")


def coefficients(estimate: Estimate, component: str, outcome: str, names: dict[str, str]) -> dict:
    """By the design's terms, of the parameters whose terms are among the `names`."""
    places = estimate.positions(component, outcome)
    terms = {estimate.parameters[j].term: float(estimate.values[j]) for j in places}
    return {names[term]: value for term, value in terms.items() if term in names}


def hazard_of(model: Model, estimate: Estimate, terms: DesignTerms, cause: str) -> dict[str, Any]:
    survival = model.data.events
    rows = survival.hazards[cause]
    baselines = [baseline for baseline in estimate.baselines if baseline.cause == cause]
    event_times = survival.time[survival.status == 1 + list(survival.hazards).index(cause)]
    knots = _knots(baselines, event_times)
    by_stratum = [_baseline(own, estimate, knots, survival.time.max()) for own in baselines]
    kind = baselines[0].kind.name
    hazard: dict[str, Any] = (
        {"baseline": kind} if kind in _KEPT_KINDS else {"baseline": "piecewise", "knots": knots}
    )
    hazard |= by_stratum[0]
    if len(baselines) > 1:
        name = terms.add("stratum", rows.stratum[np.diff(survival.subject, prepend=-1) != 0])
        places = [str(rows.strata.names.index(own.stratum)) for own in baselines]
        hazard["strata"] = {name: dict(zip(places, by_stratum, strict=True))}
    names = terms.of_coding(rows.covariates.coding)
    hazard["coefficients"] = coefficients(estimate, "survival", cause, names)
    hazard["associations"] = _associations(model, estimate, terms, cause)
    return hazard


def _replaced(estimate: Estimate) -> dict[str, str]:
    """By cause, the kind of any baseline that a design cannot keep."""
    kinds = {baseline.cause: baseline.kind.name for baseline in estimate.baselines}
    return {cause: kind for cause, kind in kinds.items() if kind not in (*_KEPT_KINDS, "piecewise")}


def match_event_rates(settings: dict[str, Any], survival: Survival, estimate: Estimate) -> None:
    """Move the pieces of each replaced baseline, until simulated events come at the data's rates.

    The fitted jumps alone do that only as well as the rest of the model fits.
    """
    by_cause = settings.get("hazards") or {"": settings["hazard"]}
    for _ in range(_ROUNDS_OF_MATCHING if _replaced(estimate) else 0):
        pilot: dict[str, Any] = settings | {"subjects": _PILOT_SUBJECTS, "visits": [0]}
        _, rows = JointDesign(**pilot).draw(np.random.default_rng(0))
        for cause in _replaced(estimate):
            hazard = by_cause[cause]
            code = 1 + list(by_cause).index(cause)
            edges = np.array([0, *hazard["knots"], np.inf])
            wanted = _rates(edges, survival.entry, survival.time, survival.status == code)
            found = _rates(edges, rows.get("start", 0), rows["time"], rows["event"] == code)
            for part in _with_strata(hazard):
                part["log_rate"] = np.round(part["log_rate"] + np.log(wanted / found), 4).tolist()


def _rates(edges: Floats, entry: Floats | float, time: Floats, has_event: Flags) -> Floats:
    """Events over the time at risk, on each piece. One with no events counts half of one."""
    pieces = np.searchsorted(edges[1:], time[has_event])
    events = np.maximum(np.bincount(pieces, minlength=len(edges) - 1), 0.5)
    at_risk = np.minimum(time, edges[1:, None]) - np.maximum(entry, edges[:-1, None])
    return events / np.maximum(np.maximum(at_risk, 0).sum(axis=1), 1e-9 * time.max())


def _with_strata(hazard: dict[str, Any]) -> list[dict[str, Any]]:
    strata = [own for levels in hazard.get("strata", {}).values() for own in levels.values()]
    return [hazard, *strata]


def drop_later_pieces(hazard: dict[str, Any], end: float) -> None:
    if "knots" in hazard:
        hazard["knots"] = [knot for knot in hazard["knots"] if knot < end]
        for part in _with_strata(hazard):
            part["log_rate"] = part["log_rate"][: len(hazard["knots"]) + 1]


def about_baselines(estimate: Estimate) -> str:
    if kinds := sorted(set(_replaced(estimate).values())):
        return (
            f"The {' and '.join(kinds)} baseline is replaced by a piecewise constant one, under "
            "which events come at the data's rate on each piece."
        )
    return "The baseline is the fitted one."


def _knots(baselines: list[FittedBaseline], event_times: Floats) -> list[float]:
    knots = baselines[0].kind.knots
    if baselines[0].kind.name != "piecewise":
        pieces = np.clip(len(event_times) // (_EVENTS_IN_A_PIECE * len(baselines)), 1, _MOST_PIECES)
        quantiles = np.quantile(event_times, np.arange(1, pieces) / pieces)
        knots = np.unique([float(f"{knot:.3g}") for knot in quantiles])
    return [float(knot) for knot in knots if 0 < knot < event_times.max()]


def _baseline(
    baseline: FittedBaseline, estimate: Estimate, knots: list[float], last: float
) -> dict[str, Any]:
    kind = baseline.kind
    values = baseline.at(estimate.values, centred=False)
    if kind.name in _KEPT_KINDS:
        return dict(zip(kind.design_keys, values.tolist(), strict=True))
    edges = np.array([0.0, *knots, last])
    if kind.name == "piecewise":
        return {"log_rate": kind.log_hazard(values, np.nextafter(edges[:-1], np.inf)).tolist()}
    if not kind.is_parametric:  # Jumps tell of the rate only as far as they go.
        edges[-1] = max(kind.times_shown(edges).max(), edges[-2] * 1.001)
    masses = np.diff(np.append(0, kind.cumulative_hazard(values, edges[1:])))
    return {"log_rate": np.log(np.maximum(masses, 1e-6 * masses.sum()) / np.diff(edges)).tolist()}


def _associations(
    model: Model, estimate: Estimate, terms: DesignTerms, cause: str
) -> dict[str, dict[str, Any]]:
    by_name = dict(zip(estimate.names, estimate.values.tolist(), strict=True))
    found: dict[str, dict[str, Any]] = {}
    for marker in model.data.markers:
        listed = model.spec.associations[cause][marker.name]
        effects = terms.of_coding(random_matrix(marker).coding)
        own = found[marker.name] = {}
        for association in listed:
            modifiers = {"": ""}
            if association.covariate:
                coding = model.data.events.modifiers[modifier_formula(association, listed)].coding
                modifiers = terms.of_coding(coding, keeps_labels=False)
                modifiers.pop("Intercept", None)
            for fitted, modifier in modifiers.items():
                values = [
                    by_name[association_parameter(cause, marker.name, term, fitted).name]
                    for term in association.terms(list(effects))
                ]
                by_effect = dict(zip(effects.values(), values, strict=True))
                text = ":".join(filter(None, [association.name, modifier]))
                own[text] = values[0] if association.follows_trajectory else by_effect
    return found
