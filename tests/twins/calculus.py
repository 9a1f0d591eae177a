"""Numerical derivatives and integrals for the twins."""

from itertools import product

import numpy as np


def jacobian(function, x, steps):
    """Central differences. The last axis runs over x."""
    moves = np.diag(steps)
    return np.stack([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in moves], axis=-1)


def hessian(function, x, steps):
    moves, centre = np.diag(steps), function(x)
    along = [function(x + h) + function(x - h) - 2 * centre for h in moves]
    result = np.diag(along)
    for a, b in zip(*np.tril_indices(len(x), -1), strict=True):
        both = function(x + moves[a] + moves[b]) + function(x - moves[a] - moves[b]) - 2 * centre
        result[a, b] = result[b, a] = (both - along[a] - along[b]) / 2
    return result / np.outer(steps, steps)


def standard_errors(information):
    return np.sqrt(np.diag(np.linalg.inv(information)))


def points_for(means, sds, nodes):
    """Points b[subject, point, effect], and log weights for integrating over all of b."""
    x, w = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(product(range(nodes), repeat=means.shape[1])))
    roots = np.linalg.cholesky(sds)
    log_weights = (np.log(w) + x**2 / 2)[index].sum(axis=1) + np.log(np.linalg.det(roots))[:, None]
    return means[:, None] + x[index] @ roots.transpose(0, 2, 1), log_weights
