"""The design that simulates from a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jmsim.designs.base import Design
from jmsim.designs.changes import changed
from jmsim.designs.kinds import DESIGNS
from jmsim.errors import InputError, examples
from jmsim.fitting.copula import CopulaEstimator
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.markers.normal import random_matrix, symmetric
from jmsim.fitting.model import Model
from jmsim.postfit.design_of_fit import hazards, observation
from jmsim.postfit.design_of_fit.hazards import coefficients
from jmsim.postfit.design_of_fit.terms import DesignTerms

_LEAST_EIGENVALUE = 1e-4  # Of the correlation matrix. A singular fit has none above 0.


def design_of(model: Model, estimate: Estimate, changes: Mapping[str, Any]) -> Design:
    kind = model.spec.model
    if kind not in DESIGNS:
        raise InputError(f"A design needs a joint, mixture or copula model, not the {kind} model.")
    if not estimate.converged:
        raise InputError("This fit did not converge, so it has no true values to give a design.")
    data = model.data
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
    of_model, about_baseline = parts(model, estimate, terms)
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
        hazards.match_event_rates(settings, data.events, estimate)
    if "visits" in changes:
        settings.pop("missed", None)
    if isinstance(end := (changes.get("censoring") or {}).get("end"), int | float):
        for hazard in [settings.get("hazard", {}), *settings.get("hazards", {}).values()]:
            hazards.drop_later_pieces(hazard, end)
    return DESIGNS[kind](**changed(settings, dict(changes)))


def _mixed_part(model: Model, estimate: Estimate, terms: DesignTerms) -> dict[str, Any]:
    markers = {}
    for written, marker in zip(model.data.formulas.markers, model.data.markers, strict=True):
        family = model.spec.families[marker.name]
        values = estimate.values_of("residual", marker.name).tolist()
        names = terms.of_coding(marker.fixed.coding)
        own: dict[str, Any] = {
            "family": family.name,
            "coefficients": coefficients(estimate, "longitudinal", marker.name, names),
            "random": list(terms.of_coding(random_matrix(marker).coding).values()),
        }
        if written.range.labels == "grades":
            own["thresholds"] = [0.0, *values]
        elif family.parameter:
            own["variance" if family.name == "normal" else family.parameter] = values[0]
        if written.offset:
            own["offset"] = terms.of_expression(written.offset)
        for side, end in ((-1, "lower"), (1, "upper")):
            if len(at_limit := marker.y[marker.observed.side == side]):
                own.setdefault("detection_limits", {})[end] = float(np.median(at_limit))
        markers[marker.name] = own
    covariance = symmetric(estimate.values_of("covariance"))
    variances = np.diag(covariance)
    least = np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0]
    covariance = covariance + np.diag(variances) * max(_LEAST_EIGENVALUE - least, 0)
    return {"markers": markers, "random_effects": {"covariance": covariance.tolist()}}


def _joint(model: Model, estimate: Estimate, terms: DesignTerms) -> tuple[dict, str]:
    settings = _mixed_part(model, estimate, terms) | {"trajectory": model.spec.trajectory}
    causes = model.data.events.hazards
    by_cause = {cause: hazards.hazard_of(model, estimate, terms, cause) for cause in causes}
    settings |= {"hazard": by_cause[""]} if "" in by_cause else {"hazards": by_cause}
    return settings, hazards.about_baselines(estimate)


def _mixture(model: Model, estimate: Estimate, terms: DesignTerms) -> tuple[dict, str]:
    survival = model.data.events
    assert survival.cause is not None
    effects = {
        f"{marker.name}.{fitted}": f"{marker.name}.{term}"
        for marker in model.data.markers
        for fitted, term in terms.of_coding(random_matrix(marker).coding).items()
    }
    of_odds = terms.of_coding(survival.cause.coding) | effects
    of_hazard = terms.of_coding(survival.covariates.coding)
    causes = {}
    for baseline in estimate.baselines:
        code = baseline.cause
        typical = np.array([np.quantile(survival.time[survival.status == int(code)], 0.6)])
        values = baseline.at(estimate.values, centred=False)
        causes[code] = {
            "log_odds": coefficients(estimate, "cause", code, of_odds),
            "rate": (baseline.kind.cumulative_hazard(values, typical) / typical).item(),
            "log_hazard": coefficients(estimate, "survival", code, of_hazard)
            | coefficients(estimate, "association", code, effects),
        }
    sentence = "Each cause's baseline is constant, at its mean up to the first 60% of its events."
    return _mixed_part(model, estimate, terms) | {"causes": causes}, sentence


def _copula(model: Model, estimate: Estimate, terms: DesignTerms) -> tuple[dict, str]:
    assert isinstance(model.estimator, CopulaEstimator) and model.estimator.schedule
    schedule = model.estimator.schedule
    (marker,) = model.data.markers
    by_term = {
        estimate.parameters[j].term: estimate.values[j] for j in estimate.positions("copula")
    }

    def values(name: str) -> list[float]:
        return [float(value) for term, value in by_term.items() if term.startswith(name)]

    cross: dict[str, Any] = {"structure": schedule.cross, "rho": values("rho_ty")}
    if schedule.cross == "arma":
        cross |= {"gamma": float(by_term["gamma"]), "horizon": schedule.horizon}
    names = terms.of_coding(marker.fixed.coding)
    of_hazard = terms.of_coding(model.data.events.covariates.coding)
    own = {
        "coefficients": coefficients(estimate, "longitudinal", marker.name, names),
        "sd": estimate.values_of("residual").tolist(),
    }
    settings = {
        "markers": {marker.name: own},
        "hazard": {
            "shape": estimate.values_of("baseline").item(),
            "coefficients": coefficients(estimate, "survival", "", of_hazard),
        },
        "within": {"structure": schedule.within, "rho": values("rho_y")},
        "cross": cross,
    }
    if len(schedule.times):
        settings["visits"] = schedule.times.tolist()
    return settings, "The baseline is the fitted one."
