"""A joint fit's hazards as a design's."""

from typing import Any

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.data.model_data import Survival
from jmsim.designs.joint import JointDesign
from jmsim.postfit.design_of_fit.terms import DesignTerms
from jmsim.structure.hazards import BaselineHazard, Hazard
from jmsim.structure.population import Population, Structure

_MOST_PIECES = 8
_EVENTS_IN_A_PIECE = 20
_PILOT_SUBJECTS = 30_000
_ROUNDS_OF_MATCHING = 3
_KEPT_KINDS = ("exponential", "gompertz", "weibull")


def hazard_of(
    population: Population, hazard: Hazard, survival: Survival, terms: DesignTerms
) -> dict[str, Any]:
    baselines = population.baselines_of(hazard.cause)
    knots = _knots(baselines, survival.time[survival.status == hazard.status])
    by_stratum = [_baseline(baseline, population, knots) for baseline in baselines]
    settings: dict[str, Any] = {"baseline": hazard.baseline}
    if hazard.baseline not in _KEPT_KINDS:
        settings = {"baseline": "piecewise", "knots": knots}
    settings |= by_stratum[0]
    if len(baselines) > 1:
        stratum = survival.hazards[hazard.cause].stratum
        name = terms.add("stratum", stratum[np.diff(survival.subject, prepend=-1) != 0])
        settings["strata"] = {name: {str(k): values for k, values in enumerate(by_stratum)}}
    settings["coefficients"] = terms.coefficients(population, hazard.covariates)
    settings["associations"] = _associations(population, hazard, terms)
    return settings


def _replaced(structure: Structure) -> dict[str, str]:
    """By cause, the kind of any baseline that a design cannot keep."""
    kinds = {cause: hazard.baseline for cause, hazard in structure.hazards.items()}
    return {cause: kind for cause, kind in kinds.items() if kind not in (*_KEPT_KINDS, "piecewise")}


def match_event_rates(settings: dict[str, Any], survival: Survival, structure: Structure) -> None:
    """Move the pieces of each replaced baseline, until simulated events come at the data's rates.

    The fitted jumps alone do that only as well as the rest of the model fits.
    """
    by_cause = settings.get("hazards") or {"": settings["hazard"]}
    for _ in range(_ROUNDS_OF_MATCHING if _replaced(structure) else 0):
        pilot: dict[str, Any] = settings | {"subjects": _PILOT_SUBJECTS, "visits": [0]}
        _, rows = JointDesign(**pilot).draw(np.random.default_rng(0))
        for cause in _replaced(structure):
            hazard = by_cause[cause]
            code = structure.hazards[cause].status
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
    strata = [
        stratum for levels in hazard.get("strata", {}).values() for stratum in levels.values()
    ]
    return [hazard, *strata]


def drop_later_pieces(hazard: dict[str, Any], end: float) -> None:
    if "knots" in hazard:
        hazard["knots"] = [knot for knot in hazard["knots"] if knot < end]
        for part in _with_strata(hazard):
            part["log_rate"] = part["log_rate"][: len(hazard["knots"]) + 1]


def about_baselines(structure: Structure) -> str:
    if kinds := sorted(set(_replaced(structure).values())):
        return (
            f"The {' and '.join(kinds)} baseline is replaced by a piecewise constant one, under "
            "which events come at the data's rate on each piece."
        )
    return "The baseline is the fitted one."


def _knots(baselines: list[BaselineHazard], event_times: Floats) -> list[float]:
    knots = baselines[0].kind.knots
    if baselines[0].kind.name != "piecewise":
        pieces = np.clip(len(event_times) // (_EVENTS_IN_A_PIECE * len(baselines)), 1, _MOST_PIECES)
        quantiles = np.quantile(event_times, np.arange(1, pieces) / pieces)
        knots = np.unique([float(f"{knot:.3g}") for knot in quantiles])
    return [float(knot) for knot in knots if 0 < knot < event_times.max()]


def _baseline(
    baseline: BaselineHazard, population: Population, knots: list[float]
) -> dict[str, Any]:
    kind = baseline.kind
    values = baseline.at(population.values, centred=False)
    if kind.name in _KEPT_KINDS:
        return dict(zip(kind.design_keys, values.tolist(), strict=True))
    edges = np.array([0.0, *knots, population.structure.follow_up.end])
    if kind.name == "piecewise":
        return {"log_rate": kind.log_hazard(values, np.nextafter(edges[:-1], np.inf)).tolist()}
    if not kind.is_parametric:  # Jumps tell of the rate only as far as they go.
        edges[-1] = max(kind.times_shown(edges).max(), edges[-2] * 1.001)
    masses = np.diff(np.append(0, kind.cumulative_hazard(values, edges[1:])))
    return {"log_rate": np.log(np.maximum(masses, 1e-6 * masses.sum()) / np.diff(edges)).tolist()}


def _associations(
    population: Population, hazard: Hazard, terms: DesignTerms
) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {marker.name: {} for marker in population.structure.markers}
    for term in hazard.associations:
        marker = term.trajectory_of
        text = term.association.name
        if term.modifier:
            columns = terms.of_columns(term.modifier.regressors, keeps_labels=False)
            text += f":{columns[term.modifier.column]}"
        value = population.value_of(term.parameter)
        if term.effect is None:
            found[marker.name][text] = value
        else:
            effect = terms.of_columns(marker.mean.z)[term.effect - marker.mean.effects.start]
            found[marker.name].setdefault(text, {})[effect] = value
    return found
