"""The design that simulates from a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.components.families import NORMAL
from jmsim.data.model_data import ModelData, Survival
from jmsim.designs.base import Design
from jmsim.designs.joint import JointDesign
from jmsim.designs.kinds import DESIGNS
from jmsim.designs.settings import changed
from jmsim.errors import InputError, examples
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.postfit.design_of_fit import observation
from jmsim.postfit.design_of_fit.terms import DesignTerms, of_time_function
from jmsim.structure.hazards import BaselineHazard, Hazard
from jmsim.structure.markers import Regression, effect_names, effects_of
from jmsim.structure.parameters import Parameter
from jmsim.structure.population import WEIBULL_SHAPE, Population, Structure

_LEAST_EIGENVALUE = 1e-4  # Of the correlation matrix. A singular fit has none above 0.
_LIMITS = ((-1, "lower"), (1, "upper"))


def design_of(model: Model, estimate: Estimate, changes: Mapping[str, Any]) -> Design:
    kind = model.spec.model
    if kind not in DESIGNS:
        raise InputError(f"A design needs a joint, mixture or copula model, not the {kind} model.")
    if not estimate.converged:
        raise InputError("This fit did not converge, so it has no true values to give a design.")
    data = model.data
    population = estimate.population
    terms = DesignTerms(model)
    keeps_entrants = bool(data.events.entry.any()) and "entry" not in changes
    assumed = [
        observation.visits(data, may_be_a_process=kind != "copula"),
        observation.examinations(data),
        observation.censoring(data, from_entry=keeps_entrants),
        _entrants(model, terms) if keeps_entrants else observation.uniform_entry(data),
    ]
    settings: dict[str, Any] = {"subjects": data.n_subjects, "covariates": {}}
    for part in assumed:
        settings |= part.settings
    parts = {"joint": _joint, "mixture": _mixture, "copula": _copula}[kind]
    of_model, about_baseline = parts(population, data, terms)
    settings |= of_model
    if model.structure.process:
        keys = {"recurrent", "transitions", "clock"}
        settings |= model.spec.model_dump(include=keys, exclude_defaults=True)
    for name, share in observation.missing(data).items():
        settings["markers"][name]["missing"] = share
    settings["covariates"] = terms.covariates

    # What the caller has replaced is no longer assumed.
    sentences = [part.sentence for part in assumed if not part.settings.keys() & changes.keys()]
    sentences.append(about_baseline)
    if data.events.state[np.diff(data.events.subject, prepend=-1) != 0].any():
        sentences.append("Everyone starts in the first state.")
    sentences += [
        f"{name} is held at {most}, its largest value." for name, most in terms.held.items()
    ]
    if terms.changing:
        sentences.append(f"Each subject keeps its first value of {examples(terms.changing, 20)}.")
    for marker in data.markers:
        if (marker.observed.trials > 1).any():
            sentences.append(f"The marker {marker.name} always has its median number of trials.")
        elif not marker.response.is_column:
            sentences.append(
                f"The marker {marker.name} is simulated on the scale of {marker.response.text}."
            )
        for side, which in _LIMITS:
            if len(np.unique(marker.y[marker.observed.side == side])) > 1:
                sentences.append(
                    f"The {which} detection limit of {marker.name} is its median limit."
                )
    settings["assumed"] = ["The fit's estimates are the true values.", *filter(None, sentences)]
    if kind == "joint" and _has_one_exact_event(model.structure):
        # Before any change, which may well move the event rates.
        match_event_rates(settings, data.events, model.structure)
    if "visits" in changes:
        settings.pop("missed", None)
    if isinstance(end := (changes.get("censoring") or {}).get("end"), int | float):
        for hazard in [settings.get("hazard", {}), *settings.get("hazards", {}).values()]:
            drop_later_pieces(hazard, end)
    return DESIGNS[kind](**changed(settings, dict(changes)))


def _entrants(model: Model, terms: DesignTerms) -> observation.Assumed:
    """The data's subjects have survived to their entry already, and must not be selected again."""
    name = terms.add("entry", model.data.events.entry)
    entry = {"distribution": "covariate", "name": name, "likelihood": model.structure.entry}
    return observation.Assumed(
        {"entry": entry}, "Times of entry are resampled with the covariates."
    )


def _mixed_part(population: Population, data: ModelData, terms: DesignTerms) -> dict[str, Any]:
    markers = {}
    described = zip(population.structure.markers, data.formulas.markers, data.markers, strict=True)
    for marker, written, measured in described:
        family = marker.family
        values = population.values_of(marker.dispersion).tolist()
        keys: dict[str, Any] = {
            "family": family.name,
            "coefficients": terms.coefficients(population, marker.mean.fixed),
            "random": terms.of_columns(marker.mean.z),
        }
        if family.range.labels == "grades":
            keys["thresholds"] = [0.0, *values]
        else:
            names = [own.replace(NORMAL.variance, "variance") for own in family.parameters]
            keys |= dict(zip(names, values, strict=True))
        for name, own in list(marker.predictors.items())[1:]:
            keys[name] = {"coefficients": terms.coefficients(population, own.fixed)}
            keys[name]["random"] = terms.of_columns(own.random) if own.random else []
        if family.range.has_trials:
            keys["trials"] = round(np.median(measured.observed.trials))
        if (readings := observation.readings(measured)) > 1:
            keys["readings"] = readings
        if written.offset:
            keys["offset"] = terms.of_expression(written.offset)
        for side, end in _LIMITS:
            if len(at_limit := measured.y[measured.observed.side == side]):
                keys.setdefault("detection_limits", {})[end] = float(np.median(at_limit))
        markers[marker.name] = keys
    covariance = population.covariance
    variances = np.diag(covariance)
    correlations = covariance / np.maximum(np.sqrt(np.outer(variances, variances)), 1e-300)
    least = np.linalg.eigvalsh(correlations).min(initial=1.0)
    covariance = covariance + np.diag(variances) * max(_LEAST_EIGENVALUE - least, 0)
    q = len(effects_of(population.structure.markers))
    settings = {"markers": markers, "random_effects": {"covariance": covariance[:q, :q].tolist()}}
    if q < len(covariance):
        names = [
            effect
            for marker in population.structure.markers
            for name, own in marker.predictors.items()
            if own.random
            for effect in effect_names(marker.name, name, terms.of_columns(own.random))
        ]
        settings["frailty"] = _frailty(population, covariance, names)
    return {key: keys for key, keys in settings.items() if markers or key == "frailty"}


def _frailty(population: Population, covariance: Floats, effects: list[str]) -> dict[str, Any]:
    sds = np.sqrt(np.diag(covariance))
    hazards = population.structure.hazards
    loadings = {k: population.loading_of(h.frailty) for k, h in hazards.items() if k and h.frailty}
    pairs = zip(effects, (covariance[-1] / sds / sds[-1]).tolist(), strict=False)
    correlation = {name: value for name, value in pairs if value}
    return {"sd": float(sds[-1]), "loadings": loadings, "correlation": correlation}


def _has_one_exact_event(structure: Structure) -> bool:
    return not structure.process and structure.interval_cause is None


def _joint(population: Population, data: ModelData, terms: DesignTerms) -> tuple[dict, str]:
    structure = population.structure
    settings = _mixed_part(population, data, terms)
    by_cause = {}
    for cause, hazard in structure.hazards.items():
        settings["trajectory"] = hazard.trajectory
        by_cause[cause] = hazard_of(population, hazard, data.events, terms)
    settings |= {"hazard": by_cause[""]} if "" in by_cause else {"hazards": by_cause}
    return settings, about_baselines(structure)


def _mixture(population: Population, data: ModelData, terms: DesignTerms) -> tuple[dict, str]:
    structure = population.structure
    survival = data.events
    effects = [f"{m.name}.{term}" for m in structure.markers for term in terms.of_columns(m.mean.z)]

    def coefficients(covariates: Regression, loadings: list[Parameter]) -> dict[str, float]:
        of_effects = zip(effects, population.values_of(loadings).tolist(), strict=True)
        return terms.coefficients(population, covariates) | dict(of_effects)

    causes = {}
    for hazard, baseline in zip(structure.hazards.values(), population.baselines, strict=True):
        typical = np.array([np.quantile(survival.time[survival.status == hazard.status], 0.6)])
        values = baseline.at(population.values, centred=False)
        loadings = [term.parameter for term in hazard.associations]
        causes[hazard.cause] = {
            "log_odds": coefficients(*hazard.odds) if hazard.odds else {},
            "rate": (baseline.kind.cumulative_hazard(values, typical) / typical).item(),
            "log_hazard": coefficients(hazard.covariates, loadings),
        }
    sentence = (
        "Each cause's baseline hazard is constant, at its mean over the time of the first 60% of "
        "its events."
    )
    return _mixed_part(population, data, terms) | {"causes": causes}, sentence


def _copula(population: Population, data: ModelData, terms: DesignTerms) -> tuple[dict, str]:
    structure = population.structure
    copula = structure.copula
    assert copula is not None
    (marker,) = structure.markers
    within = population.values_of(copula.within_parameters).tolist()
    with_event = population.values_of(copula.cross_parameters).tolist()
    cross: dict[str, Any] = {"structure": copula.cross, "rho": with_event}
    if copula.cross == "arma":
        gamma, rho = with_event
        cross |= {"rho": [rho], "gamma": gamma, "horizon": copula.horizon}
    of_marker = {
        "coefficients": terms.coefficients(population, marker.mean.fixed),
        "sd": population.values_of(marker.dispersion).tolist(),
    }
    settings = {
        "markers": {marker.name: of_marker},
        "hazard": {
            "shape": population.value_of(WEIBULL_SHAPE),
            "coefficients": terms.coefficients(population, structure.hazards[""].covariates),
        },
        "within": {"structure": copula.within, "rho": within},
        "cross": cross,
    }
    if len(copula.times):
        settings["visits"] = copula.times.tolist()
    return settings, "The baseline hazard is the fitted one."


_MOST_PIECES = 8
_EVENTS_IN_A_PIECE = 20
_PILOT_SUBJECTS = 30_000
_ROUNDS_OF_MATCHING = 3
_KEPT_KINDS = ("exponential", "gompertz", "weibull")


def hazard_of(
    population: Population, hazard: Hazard, survival: Survival, terms: DesignTerms
) -> dict[str, Any]:
    baselines = population.baselines_of(hazard.cause)
    exact = survival.exact
    is_at_risk, _, start, stop = exact.clock(hazard.cause)
    knots = _knots(baselines, stop[exact.row_status == hazard.status])
    if terms.counts.intersection(hazard.strata.variables):
        raise InputError("A design cannot have strata by the count of earlier events.")
    if baselines[0].kind.name != "piecewise" and (first_entry := float(start[is_at_risk].min())):
        knots = sorted({first_entry, *knots})  # Nobody was seen before it.
    by_stratum = [_baseline(baseline, population, knots) for baseline in baselines]
    settings: dict[str, Any] = {"baseline": hazard.baseline}
    if hazard.baseline not in _KEPT_KINDS:
        settings = {"baseline": "piecewise", "knots": knots}
    settings |= by_stratum[0]
    if len(baselines) > 1:
        stratum = survival.hazards[hazard.cause].stratum
        at_first = stratum[np.diff(survival.subject, prepend=-1) != 0]
        name = terms.add("stratum", at_first, hazard.strata.variables)
        settings["strata"] = {name: {str(k): values for k, values in enumerate(by_stratum)}}
    settings["coefficients"] = terms.coefficients(population, hazard.covariates)
    for term in hazard.varying:
        covariate = terms.of_columns(term.modifier.regressors)[term.modifier.column]
        text = f"{covariate}:{of_time_function(term.in_time)}"
        settings["coefficients"][text] = population.value_of(term.parameter)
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
    strata = [keys for levels in hazard.get("strata", {}).values() for keys in levels.values()]
    return [hazard, *strata]


def drop_later_pieces(hazard: dict[str, Any], end: float) -> None:
    if "knots" in hazard:
        hazard["knots"] = [knot for knot in hazard["knots"] if knot < end]
        for part in _with_strata(hazard):
            part["log_rate"] = part["log_rate"][: len(hazard["knots"]) + 1]


def about_baselines(structure: Structure) -> str:
    if kinds := sorted(set(_replaced(structure).values())):
        how = "which has the same cumulative hazard at its knots"
        if _has_one_exact_event(structure):
            how = "which gives the observed event rate in each interval"
        return f"The {' and '.join(kinds)} baseline is replaced by a piecewise constant one, {how}."
    return "The baseline hazard is the fitted one."


def _knots(baselines: list[BaselineHazard], event_times: Floats) -> list[float]:
    knots = np.unique(np.concatenate([baseline.kind.knots for baseline in baselines]))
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
    edges = np.array([0.0, *knots, min(population.structure.follow_up.end, kind.end)])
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
        if term.in_time:
            text += f":{of_time_function(term.in_time)}"
        value = population.value_of(term.parameter)
        if term.effect is None:
            found[marker.name][text] = value
        else:
            effect = terms.of_columns(marker.mean.z)[term.effect - marker.mean.effects.start]
            found[marker.name].setdefault(text, {})[effect] = value
    return found
