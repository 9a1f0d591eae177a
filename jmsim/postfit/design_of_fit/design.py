"""The design that simulates from a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jmsim.data.model_data import ModelData
from jmsim.designs.base import Design
from jmsim.designs.changes import changed
from jmsim.designs.kinds import DESIGNS
from jmsim.errors import InputError, examples
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.postfit.design_of_fit import hazards, observation
from jmsim.postfit.design_of_fit.terms import DesignTerms
from jmsim.structure.markers import Regression
from jmsim.structure.parameters import Parameter
from jmsim.structure.population import WEIBULL_SHAPE, Population

_LEAST_EIGENVALUE = 1e-4  # Of the correlation matrix. A singular fit has none above 0.


def design_of(model: Model, estimate: Estimate, changes: Mapping[str, Any]) -> Design:
    kind = model.spec.model
    if kind not in DESIGNS:
        raise InputError(f"A design needs a joint, mixture or copula model, not the {kind} model.")
    if not estimate.converged:
        raise InputError("This fit did not converge, so it has no true values to give a design.")
    data = model.data
    population = estimate.population
    terms = DesignTerms(model)
    assumed = [
        observation.visits(data, may_be_a_process=kind != "copula"),
        observation.censoring(data),
        observation.entry(data),
    ]
    settings: dict[str, Any] = {"subjects": data.n_subjects, "covariates": {}}
    for part in assumed:
        settings |= part.settings
    parts = {"joint": _joint, "mixture": _mixture, "copula": _copula}[kind]
    of_model, about_baseline = parts(population, data, terms)
    settings |= of_model
    for name, share in observation.missing(data).items():
        settings["markers"][name]["missing"] = share
    settings["covariates"] = terms.covariates

    # What the caller has replaced is no longer assumed.
    sentences = [part.sentence for part in assumed if not part.settings.keys() & changes.keys()]
    sentences.append(about_baseline)
    if terms.changing:
        sentences.append(f"Each subject keeps its first value of {examples(terms.changing, 20)}.")
    for marker in data.markers:
        if not marker.response.is_column:
            sentences.append(f"The marker {marker.name} stands for {marker.response.text}.")
    settings["assumed"] = ["The fit's estimates are the true values.", *filter(None, sentences)]
    if kind == "joint":  # Before any change, which may well move the event rates.
        hazards.match_event_rates(settings, data.events, model.structure)
    if "visits" in changes:
        settings.pop("missed", None)
    if isinstance(end := (changes.get("censoring") or {}).get("end"), int | float):
        for hazard in [settings.get("hazard", {}), *settings.get("hazards", {}).values()]:
            hazards.drop_later_pieces(hazard, end)
    return DESIGNS[kind](**changed(settings, dict(changes)))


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
        elif family.parameter:
            keys["variance" if family.name == "normal" else family.parameter] = values[0]
        if written.offset:
            keys["offset"] = terms.of_expression(written.offset)
        for side, end in ((-1, "lower"), (1, "upper")):
            if len(at_limit := measured.y[measured.observed.side == side]):
                keys.setdefault("detection_limits", {})[end] = float(np.median(at_limit))
        markers[marker.name] = keys
    covariance = population.covariance
    variances = np.diag(covariance)
    least = np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0]
    covariance = covariance + np.diag(variances) * max(_LEAST_EIGENVALUE - least, 0)
    return {"markers": markers, "random_effects": {"covariance": covariance.tolist()}}


def _joint(population: Population, data: ModelData, terms: DesignTerms) -> tuple[dict, str]:
    structure = population.structure
    settings = _mixed_part(population, data, terms)
    by_cause = {}
    for cause, hazard in structure.hazards.items():
        settings["trajectory"] = hazard.trajectory
        by_cause[cause] = hazards.hazard_of(population, hazard, data.events, terms)
    settings |= {"hazard": by_cause[""]} if "" in by_cause else {"hazards": by_cause}
    return settings, hazards.about_baselines(structure)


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
    sentence = "Each cause's baseline is constant, at its mean up to the first 60% of its events."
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
    return settings, "The baseline is the fitted one."
