"""Coordinates for the random effects that a part of the likelihood sees. See docs/derivations.md.

In a *frame*, b = mean + F x + a remainder which that part does not see, and x is standard normal
under some normal approximation to the posterior.
"""

import math

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics import batched
from jmsim.engine.numerics.jit import kernel


@kernel
def frame(link: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """F of (D10) for a part that sees `link` b, and the matrix that takes b - mean to x.

    A row of `link` that adds nothing to those before it leaves a column of zeros in F.
    """
    covariance = batched.multiply(link, variance)
    root = batched.cholesky(batched.multiply(covariance, batched.transpose(link)))
    return batched.transpose(batched.solve_lower(root, covariance)), batched.solve_lower(root, link)


@kernel
def turned(spread: Floats, direction: Floats) -> Floats:
    """`spread` times the reflection in (D12) that turns the first axis to the row `direction`."""
    n = spread.shape[2]
    mirror = direction.copy()
    squares = batched.multiply(mirror, batched.transpose(mirror))
    for i in range(n):
        length = math.sqrt(squares[0, 0, i]) + 1e-100
        mirror[0, 0, i] += math.copysign(length, mirror[0, 0, i])
    squares = batched.multiply(mirror, batched.transpose(mirror))
    image = batched.multiply(spread, batched.transpose(mirror))
    for a in range(len(image)):
        for i in range(n):
            image[a, 0, i] *= -2.0 / squares[0, 0, i]
    reflected = spread.copy()
    batched.add_product(reflected, image, mirror)
    return reflected


@kernel
def from_moments(moments: Floats) -> tuple[Floats, Floats, Floats]:
    """The log of the total, the mean and the variance in (D12), from sums of (1, x)(1, x)'."""
    d = len(moments) - 1
    n = moments.shape[2]
    log_mass = np.empty(n)
    shift = np.empty((d, 1, n))
    variance = np.empty((d, d, n))
    for i in range(n):
        log_mass[i] = math.log(moments[0, 0, i])
    for a in range(d):
        for i in range(n):
            shift[a, 0, i] = moments[1 + a, 0, i] / moments[0, 0, i]
        for b in range(a + 1):
            for i in range(n):
                value = (
                    moments[1 + a, 1 + b, i] / moments[0, 0, i] - shift[a, 0, i] * shift[b, 0, i]
                )
                variance[a, b, i] = variance[b, a, i] = value
    return log_mass, shift, variance


@kernel
def move(mean: Floats, variance: Floats, spread: Floats, shift: Floats, within: Floats) -> None:
    """(D13), in place: the moments of b after x has been given this mean and this variance."""
    change = within.copy()
    for a in range(len(change)):
        for i in range(change.shape[2]):
            change[a, a, i] -= 1.0
    batched.add_product(mean, spread, shift)
    batched.add_product(variance, batched.multiply(spread, change), batched.transpose(spread))
