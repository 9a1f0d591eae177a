"""The fewest combinations of the random effects through which the hazards read them."""

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.joint.e_step import EffectMap
from jmsim.fitting.hazard.hazard_terms import LINEAR, HazardTerms


def effect_map_of(terms: HazardTerms, outer: Ints) -> EffectMap:
    """G has a row for each cause's distinct functions of time, and each effect that is transformed.

    If the random effects that the hazards read are fewer, or their multipliers change during a
    subject's follow-up, G picks out those effects instead. The `outer` effects need no row.
    """
    is_inner = terms.is_random & ~np.isin(terms.effect, outer)
    random = np.flatnonzero(is_inner & (terms.role == LINEAR))
    is_first = terms.episodes.is_first
    blocks = []
    for cause in range(len(terms.covariate_places)):
        of_cause = random[terms.cause[random] == cause]
        if len(of_cause):
            loadings = _fewest_functions(terms.probed[:, of_cause])
            blocks.append(np.zeros((len(terms.effect), loadings.shape[1])))
            blocks[-1][of_cause] = loadings
    transformed = np.unique(terms.effect[is_inner & (terms.role != LINEAR)])
    further_rows = len(transformed) if blocks else max(len(transformed), 1)
    blocks.append(np.zeros((len(terms.effect), further_rows)))
    loading = np.hstack(blocks)
    selection = np.zeros((loading.shape[1], terms.n_random))
    selection[len(selection) - len(transformed) + np.arange(len(transformed)), transformed] = 1.0
    read = np.unique(terms.effect[is_inner])
    if len(read) and (len(read) < loading.shape[1] or _multipliers_change(terms)):
        loading = np.zeros((len(terms.effect), len(read)))
        selection = np.eye(terms.n_random)[read]
    offset, slope = terms.known
    return EffectMap(
        effect=terms.effect,
        known_offset=np.append(offset, 1.0),
        known_slope=np.vstack([slope, np.zeros(len(slope))]),
        loading=loading,
        selection=selection,
        first_episode=np.flatnonzero(is_first),
    )


def _multipliers_change(terms: HazardTerms) -> bool:
    later = np.flatnonzero(~terms.episodes.is_first)
    if not len(later):
        return False
    multipliers = terms.multipliers[:, np.unique(terms.multiplier[terms.is_random])]
    return bool((multipliers[later] != multipliers[later - 1]).any())


def _fewest_functions(curves: Floats) -> Floats:
    """The curves' loadings on the fewest functions that span them, by an SVD."""
    norms = np.sqrt((curves**2).mean(axis=0))
    _, singular_values, axes = np.linalg.svd(curves / norms, full_matrices=False)
    rank = int((singular_values > 1e-7 * singular_values[0]).sum())
    return (axes[:rank] * norms).T
