"""Tables derived from a fit: random effects and fitted values."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jmsim.components.families import NORMAL
from jmsim.data.model_data import ModelData
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.markers.normal import effect_names, symmetric
from jmsim.fitting.model import Model


def residual_sds(estimate: Estimate) -> pd.Series:
    sds = {}
    for j in estimate.positions("residual"):
        _, marker, term = estimate.parameters[j]
        if term == NORMAL.variance:
            sds[marker] = estimate.values[j] ** 0.5
        elif term.startswith("sigma"):  # The copula's sigma, or its sigma[time] for each visit.
            sds[marker + term.removeprefix("sigma")] = estimate.values[j]
    return pd.Series(sds, name="sigma", dtype=float)


def effect_covariance(data: ModelData, estimate: Estimate) -> pd.DataFrame:
    names = _effects(data, estimate)
    return pd.DataFrame(symmetric(estimate.values[estimate.positions("covariance")]), names, names)


def _effects(data: ModelData, estimate: Estimate) -> list[str]:
    if estimate.random_effects is None:
        raise InputError("This model has no random effects.")
    return effect_names(data)


def random_effects(data: ModelData, estimate: Estimate) -> pd.DataFrame:
    names = _effects(data, estimate)
    assert estimate.random_effects is not None
    means, sds = estimate.random_effects()
    labels = {"id": np.repeat(data.ids, len(names)), "term": np.tile(names, data.n_subjects)}
    return pd.DataFrame(labels | {"estimate": means.ravel(), "std_error": sds.ravel()})


def fitted(model: Model, estimate: Estimate, seed: int) -> pd.DataFrame:
    if not estimate.positions("longitudinal"):
        raise InputError("This model has no longitudinal part.")
    data = model.data
    families = model.spec.families
    effects = estimate.random_effects()[0] if estimate.random_effects else None
    rng = np.random.default_rng(seed)
    frames = []
    for marker in data.markers:
        family = families[marker.name]
        values = estimate.values_of("residual", marker.name)
        population = marker.fixed.values @ estimate.values_of("longitudinal", marker.name)
        population = individual = population + marker.observed.offset
        if marker.random and effects is not None:
            own, effects = np.hsplit(effects, [len(marker.random.names)])
            individual = population + (marker.random.values * own[marker.subject]).sum(axis=1)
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
        if not all(family.has_closed_form for family in families.values()):
            columns |= {"predictor": individual, "population_predictor": population}
            # Dunn and Smyth's (1996), which is uniform within a discrete value's own share.
            below, up_to = family.probabilities(marker.observed, individual, values)
            chance = below + rng.random(len(marker.y)) * (up_to - below)
            columns["quantile_residual"] = ndtri(np.clip(chance, 1e-16, 1 - 1e-16))
        frames.append(pd.DataFrame(columns).sort_values("row"))
    return pd.concat(frames, ignore_index=True)
