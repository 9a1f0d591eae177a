"""Rules for integrating against a standard normal density, from coarse to fine."""

from functools import cache
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats

# Gauss-Hermite nodes in each dimension at each level. Beyond four dimensions a tensor grid is
# too large, and scrambled Sobol points take over.
_HERMITE_NODES = {
    1: (7, 11, 15, 23, 35, 51, 75),
    2: (4, 5, 7, 10, 15, 23, 35),
    3: (3, 4, 5, 7, 10, 14, 19),
    4: (3, 4, 5, 6, 7, 9, 11),
}
FINEST_LEVEL = 6


class Rule(NamedTuple):
    nodes: Floats  # (nodes, dimensions)
    log_weights: Floats


def loglik_tolerance(n_subjects: int, dimensions: int) -> float:
    """How far a rule's log-likelihood may lie from a finer rule's. Errors add up over subjects."""
    return (5e-4 if dimensions in _HERMITE_NODES else 0.02) * max(1.0, n_subjects / 500)


@cache
def normal_rule(dimensions: int, level: int) -> Rule:
    if dimensions in _HERMITE_NODES:
        return hermite_rule(dimensions, _HERMITE_NODES[dimensions][level])
    return sobol_rule(dimensions, 256 * 2**level)


@cache
def hermite_rule(dimensions: int, size: int) -> Rule:
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    index = np.indices((size,) * dimensions).reshape(dimensions, -1).T
    log_weights = np.log(weights / weights.sum())[index].sum(axis=1)
    matters = log_weights > -50
    return Rule(np.ascontiguousarray(nodes[index][matters]), log_weights[matters])


@cache
def sobol_rule(dimensions: int, size: int) -> Rule:
    """Antithetic Sobol points, adjusted to have exactly the normal's first three moments."""
    from scipy.stats import norm, qmc  # Slow to import, and seldom needed.

    half = norm.ppf(qmc.Sobol(dimensions, rng=0).random(size // 2) + 2.0**-31)
    nodes = np.concatenate([half, -half])
    root = np.linalg.cholesky(nodes.T @ nodes / size)
    whitened = np.linalg.solve(root, nodes.T).T
    return Rule(np.ascontiguousarray(whitened), np.full(size, -np.log(size)))
