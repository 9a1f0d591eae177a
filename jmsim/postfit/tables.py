"""Tables derived from a fit: random effects and fitted values."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jmsim.components.families import NORMAL
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.structure.population import Population


def residual_sds(population: Population) -> pd.Series:
    structure = population.structure
    sds: dict[str, float] = {}
    for marker in structure.markers:
        values = population.values_of(marker.dispersion)
        if structure.copula:  # It has SDs themselves, and may have one for each visit.
            labels = [marker.name + visit for visit in structure.copula.sd_visits]
            sds |= dict(zip(labels, values, strict=True))
        elif marker.family.name == NORMAL.name and marker.dispersion:
            sds[marker.name] = values[0] ** 0.5
    return pd.Series(sds, name="sigma", dtype=float)


def effect_covariance(estimate: Estimate) -> pd.DataFrame:
    names = _effects(estimate)
    return pd.DataFrame(estimate.population.covariance, names, names)


def _effects(estimate: Estimate) -> list[str]:
    if estimate.random_effects is None:
        raise InputError("This model has no random effects.")
    return estimate.structure.effects.names


def random_effects(model: Model, estimate: Estimate) -> pd.DataFrame:
    names = _effects(estimate)
    assert estimate.random_effects is not None
    means, sds = estimate.random_effects()
    data = model.data
    labels = {"id": np.repeat(data.ids, len(names)), "term": np.tile(names, data.n_subjects)}
    return pd.DataFrame(labels | {"estimate": means.ravel(), "std_error": sds.ravel()})


def fitted(model: Model, estimate: Estimate, seed: int) -> pd.DataFrame:
    described = estimate.structure.markers
    if not any(marker.predictors for marker in described):
        raise InputError("This model has no longitudinal part.")
    data = model.data
    values_of = estimate.population.values_of
    b = estimate.random_effects()[0] if estimate.random_effects else None
    rng = np.random.default_rng(seed)
    frames = []
    for marker, description in zip(data.markers, described, strict=True):
        family = description.family
        values = values_of(description.dispersion)
        population = marker.fixed.values @ values_of(description.mean.fixed.parameters)
        population = individual = population + marker.observed.offset
        if marker.random and b is not None:
            effects = b[marker.subject, description.mean.effects]
            individual = population + (marker.random.values * effects).sum(axis=1)
        columns = {
            "marker": marker.name,
            "row": marker.rows,
            "id": data.ids[marker.subject],
            "time": marker.time,
            "observed": marker.y,
        }
        for prefix, predictor in (("", individual), ("population_", population)):
            mean = family.mean(predictor, values)
            columns |= {f"{prefix}fitted": mean, f"{prefix}residual": marker.y - mean}
        if not all(other.family.has_closed_form for other in described):
            columns |= {"predictor": individual, "population_predictor": population}
            # Dunn and Smyth's (1996), which is uniform within a discrete value's own share.
            below, up_to = family.probabilities(marker.observed, individual, values)
            chance = below + rng.random(len(marker.y)) * (up_to - below)
            columns["quantile_residual"] = ndtri(np.clip(chance, 1e-16, 1 - 1e-16))
        frames.append(pd.DataFrame(columns).sort_values("row"))
    return pd.concat(frames, ignore_index=True)
