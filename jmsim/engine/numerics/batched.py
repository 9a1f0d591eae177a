"""Linear algebra on a small matrix for each of many subjects.

A *stack* has the shape (rows, columns, subjects). With the subject last, every innermost loop runs
over subjects and fills the CPU's vector registers, however small the matrices are. The kernels
built from these pieces then read as the matrix equations of one subject.
"""

import math

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics.jit import kernel

_LEAST_FOR_BLAS = (
    20  # Rows or columns. With fewer, turning the stacks round costs more than it saves.
)


@kernel
def gather(by_subject: Floats, first: int, last: int) -> Floats:
    """The stack of subjects `first` to `last`, from an array that has the subject first."""
    block = by_subject[first:last]
    n, rows, columns = block.shape
    stack = np.empty((rows, columns, n))
    for a in range(rows):
        for b in range(columns):
            for i in range(n):
                stack[a, b, i] = block[i, a, b]
    return stack


@kernel
def repeat(matrix: Floats, n: int) -> Floats:
    """A stack in which n subjects have the same matrix."""
    stack = np.empty((matrix.shape[0], matrix.shape[1], n))
    for a in range(matrix.shape[0]):
        for b in range(matrix.shape[1]):
            value = matrix[a, b]
            for i in range(n):
                stack[a, b, i] = value
    return stack


@kernel
def transpose(stack: Floats) -> Floats:
    rows, columns, n = stack.shape
    result = np.empty((columns, rows, n))
    for a in range(rows):
        for b in range(columns):
            for i in range(n):
                result[b, a, i] = stack[a, b, i]
    return result


@kernel
def add_product(total: Floats, left: Floats, right: Floats) -> None:
    """total += left right."""
    for a in range(left.shape[0]):
        for b in range(right.shape[1]):
            for k in range(left.shape[1]):
                for i in range(left.shape[2]):
                    total[a, b, i] += left[a, k, i] * right[k, b, i]


@kernel
def multiply(left: Floats, right: Floats) -> Floats:
    product = np.zeros((left.shape[0], right.shape[1], left.shape[2]))
    add_product(product, left, right)
    return product


@kernel
def scaled(stack: Floats, factors: Floats) -> Floats:
    """Each subject's matrix times its own number."""
    rows, columns, n = stack.shape
    result = np.empty((rows, columns, n))
    for a in range(rows):
        for b in range(columns):
            for i in range(n):
                result[a, b, i] = stack[a, b, i] * factors[i]
    return result


@kernel
def invert(stack: Floats) -> Floats:
    """Invert positive-definite matrices in place by sweeping, and return log determinants.

    The log determinant is NaN for a matrix that is not positive definite.
    """
    size, _, n = stack.shape
    log_determinant = np.zeros(n)
    column = np.empty((size, n))
    ratio = np.empty((size, n))
    for k in range(size):
        for i in range(n):
            log_determinant[i] += math.log(stack[k, k, i])
        for a in range(size):
            row = max(a, k)  # Only the lower triangle is kept up to date.
            other = min(a, k)
            for i in range(n):
                column[a, i] = -1.0 if a == k else stack[row, other, i]
                ratio[a, i] = column[a, i] / stack[k, k, i]
        for a in range(size):
            for b in range(a + 1):
                keep = 0.0 if a == k or b == k else 1.0
                for i in range(n):
                    stack[a, b, i] = keep * stack[a, b, i] - column[a, i] * ratio[b, i]
    for a in range(size):
        for b in range(a + 1):
            for i in range(n):
                stack[a, b, i] = -stack[a, b, i]
        for b in range(a):
            for i in range(n):
                stack[b, a, i] = stack[a, b, i]
    return log_determinant


@kernel
def cholesky(stack: Floats) -> Floats:
    """Lower-triangular L with L L' = V. Where V is singular, L has a column of zeros."""
    size, _, n = stack.shape
    root = np.zeros((size, size, n))
    for b in range(size):
        for a in range(b, size):
            for i in range(n):
                root[a, b, i] = stack[a, b, i]
            for k in range(b):
                for i in range(n):
                    root[a, b, i] -= root[a, k, i] * root[b, k, i]
        for i in range(n):
            pivot = root[b, b, i]
            root[b, b, i] = 0.0 if pivot <= 1e-12 * stack[b, b, i] else math.sqrt(pivot)
        for a in range(b + 1, size):
            for i in range(n):
                root[a, b, i] = 0.0 if root[b, b, i] == 0.0 else root[a, b, i] / root[b, b, i]
    return root


@kernel
def solve_lower(root: Floats, right: Floats) -> Floats:
    """X with L X = B. A zero column of L gives a zero row of X."""
    size, columns, n = right.shape
    solution = right.copy()
    for b in range(columns):
        for a in range(size):
            for k in range(a):
                for i in range(n):
                    solution[a, b, i] -= root[a, k, i] * solution[k, b, i]
            for i in range(n):
                pivot = root[a, a, i]
                solution[a, b, i] = 0.0 if pivot == 0.0 else solution[a, b, i] / pivot
    return solution


@kernel
def total(values: Floats) -> float:
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


def transposed(stack: Floats) -> Floats:
    """`transpose` for Python to call, with nothing to compile."""
    return np.ascontiguousarray(stack.transpose(1, 0, 2))


def multiply_large(left: Floats, right: Floats) -> Floats:
    """`multiply` for Python to call. Large matrices go to BLAS, one subject at a time."""
    rows, inner, _ = left.shape
    if min(rows, inner, right.shape[1]) < _LEAST_FOR_BLAS:
        return multiply(np.ascontiguousarray(left), np.ascontiguousarray(right))
    by_subject = [np.ascontiguousarray(own.transpose(2, 0, 1)) for own in (left, right)]
    return np.ascontiguousarray(np.matmul(*by_subject).transpose(1, 2, 0))
