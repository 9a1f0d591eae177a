"""How few dimensions the integral over the random effects needs: G of docs/derivations.md."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.joint.e_step import EffectMap
from jmsim.fitting.hazard.hazard_terms import HazardTerms


def effect_map_of(terms: HazardTerms) -> EffectMap:
    """G has a row for each cause's distinct functions of time.

    If the random effects that the hazards read are fewer, or their multipliers change during a
    subject's follow-up, G picks out those effects instead.
    """
    random = np.flatnonzero(terms.is_random)
    is_first = terms.episodes.is_first
    blocks = []
    for cause in range(len(terms.covariate_places)):
        own = random[terms.cause[random] == cause]
        if len(own):
            loadings = _fewest_functions(terms.probed[:, own])
            blocks.append(np.zeros((len(terms.effect), loadings.shape[1])))
            blocks[-1][own] = loadings
    loading = np.hstack(blocks) if blocks else np.zeros((len(terms.effect), 1))
    selection = np.zeros((loading.shape[1], terms.n_random))
    read = np.unique(terms.effect[random])
    if 0 < len(read) < loading.shape[1] or _multipliers_change(terms):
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
