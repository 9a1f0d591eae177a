"""Linear algebra on one small matrix. Numba's own takes seconds to compile for each routine."""

import math

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics.jit import kernel, leaf


@kernel
def dot(x: Floats, y: Floats) -> float:
    result = 0.0
    for i in range(len(x)):
        result += x[i] * y[i]
    return result


@kernel
def add_multiple(total: Floats, factor: float, x: Floats) -> None:
    """total += factor x."""
    for i in range(len(x)):
        total[i] += factor * x[i]


@kernel
def put(target: Floats, start: int, values: Floats) -> None:
    """target[start:] begins with `values`. Numba's slice assignment takes seconds to compile."""
    for i in range(len(values)):
        target[start + i] = values[i]


@kernel
def product(left: Floats, right: Floats) -> Floats:
    result = np.zeros((left.shape[0], right.shape[1]))
    for a in range(left.shape[0]):
        for k in range(left.shape[1]):
            for b in range(right.shape[1]):
                result[a, b] += left[a, k] * right[k, b]
    return result


@kernel
def transposed(matrix: Floats) -> Floats:
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for a in range(matrix.shape[0]):
        for b in range(matrix.shape[1]):
            result[b, a] = matrix[a, b]
    return result


@kernel
def inverse(matrix: Floats, ridge: float) -> tuple[Floats, float]:
    """The inverse and log determinant of the positive-definite `matrix + ridge I`."""
    result = matrix.copy()
    for k in range(len(matrix)):
        result[k, k] += ridge
    return result, invert(result)


@kernel
def stable_inverse(matrix: Floats) -> tuple[Floats, float]:
    """As `inverse`, through the Cholesky factor C, which keeps a nearly singular matrix's digits.

    Gauss-Jordan leaves errors in the small entries of the inverse that grow as the square of its
    largest. Here the errors lie along the rows of C^-1, where they do no harm.
    """
    size = len(matrix)
    root = np.zeros((size, size))
    undone = np.zeros((size, size))  # C^-1
    log_determinant = 0.0
    for a in range(size):
        for b in range(a + 1):
            rest = matrix[a, b] - dot(root[a, :b], root[b, :b])
            root[a, b] = math.sqrt(rest) if a == b else rest / root[b, b]
        log_determinant += 2.0 * math.log(root[a, a])
        undone[a, a] = 1.0 / root[a, a]
        for k in range(a):
            add_multiple(undone[a], -root[a, k] / root[a, a], undone[k])
    return product(transposed(undone), undone), log_determinant


@leaf
def invert(matrix: Floats) -> float:
    """Gauss-Jordan in place. Returns the log determinant, or NaN if not positive definite."""
    size = len(matrix)
    log_determinant = 0.0
    for k in range(size):
        pivot = matrix[k, k]
        log_determinant += math.log(pivot)
        matrix[k, k] = 1.0
        for b in range(size):
            matrix[k, b] /= pivot
        for a in range(size):
            if a != k:
                factor = matrix[a, k]
                matrix[a, k] = 0.0
                for b in range(size):
                    matrix[a, b] -= factor * matrix[k, b]
    return log_determinant


@kernel
def newton_step(information: Floats, score: Floats, step: Floats) -> None:
    """step = information^-1 score. A small ridge keeps it finite where the likelihood is flat.

    A coarse rule can leave the information indefinite. The ridge then grows until it is not.
    """
    ridge = 1e-9
    covariance, log_determinant = inverse(information, ridge)
    while math.isnan(log_determinant) and ridge < 1e9:
        ridge = max(10.0 * ridge, 0.1)
        covariance, log_determinant = inverse(information, 2.0 * ridge)
    for a in range(len(score)):
        step[a] = dot(covariance[a], score)
