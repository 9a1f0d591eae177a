"""Normal factors that stand in for the *sites* of a posterior. See docs/derivations.md.

A site is a part of the likelihood that sees b only through a few linear combinations: a marker that
is not normal, or the hazards. The approximation q is the normal posterior (D2) times a factor for
each site. In a site's frame, x is standard normal under q.
A quadratic in x is kept as the stack of its matrices in (1, x).
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics import batched, dense, frames
from jmsim.engine.numerics.jit import kernel


class NormalApproximation(NamedTuple):
    """q."""

    mean: Floats
    variance: Floats
    loglik: Floats  # the log of the integral of the factors' product


class Factor(NamedTuple):
    """log t(b) = (1, u)' quadratic (1, u) / 2, where u = link b - origin."""

    link: Floats
    origin: Floats
    quadratic: Floats


@kernel
def in_frame(
    link: Floats, origin: Floats, quadratic: Floats, mean: Floats, spread: Floats
) -> Floats:
    """A factor's log t of (D44), as a quadratic in the x of the frame whose F is `spread`."""
    d, _, n = link.shape
    at_mean = batched.multiply(link, mean)
    slope = batched.multiply(link, spread)
    change = np.zeros((1 + d, 1 + spread.shape[1], n))
    for i in range(n):
        change[0, 0, i] = 1.0
    for a in range(d):
        for i in range(n):
            change[1 + a, 0, i] = at_mean[a, 0, i] - origin[a, 0, i]
        for b in range(spread.shape[1]):
            dense.add_multiple(change[1 + a, 1 + b], 1.0, slope[a, b])
    return batched.multiply(batched.transpose(change), batched.multiply(quadratic, change))


@kernel
def from_expansion(
    height: Floats, score: Floats, curvature: Floats, old: Floats
) -> tuple[Floats, Floats, Floats]:
    """The same for Laplace's factor (D45), from the site's expansion at x = 0.

    `curvature` is a lower triangle that already has the identity in it, and is overwritten.
    """
    d, _, n = score.shape
    for a in range(d):
        dense.add_multiple(score[a, 0], -1.0, old[1 + a, 0])
        for b in range(a + 1):
            dense.add_multiple(curvature[a, b], 1.0, old[1 + a, 1 + b])
    log_mass = batched.invert(curvature)
    shift = batched.multiply(curvature, score)
    gain = batched.multiply(batched.transpose(shift), score)
    for i in range(n):
        log_mass[i] = height[i] - 0.5 * (old[0, 0, i] - gain[0, 0, i] + log_mass[i])
    return log_mass, shift, curvature


@kernel
def update(
    q: NormalApproximation,
    spread: Floats,
    to_x: Floats,
    old: Floats,
    log_mass: Floats,
    shift: Floats,
    within: Floats,
) -> Factor:
    """(D44): a site's new factor, given the mass and the moments in its frame. q takes it in."""
    factor = Factor(to_x, batched.multiply(to_x, q.mean), _matched(old, log_mass, shift, within))
    frames.move(q.mean, q.variance, spread, shift, within)
    dense.add_multiple(q.loglik, 1.0, log_mass)
    return factor


@kernel
def _matched(old: Floats, log_mass: Floats, shift: Floats, within: Floats) -> Floats:
    """(D44): the old quadratic, plus that of the mass times N(shift, within) over N(0, I)."""
    d, _, n = shift.shape
    precision = within.copy()
    log_determinant = batched.invert(precision)
    pull = batched.multiply(precision, shift)
    distance = batched.multiply(batched.transpose(pull), shift)
    quadratic = old.copy()
    for i in range(n):
        quadratic[0, 0, i] += 2.0 * log_mass[i] - log_determinant[i] - distance[0, 0, i]
    for a in range(d):
        for i in range(n):
            quadratic[0, 1 + a, i] += pull[a, 0, i]
            quadratic[1 + a, 0, i] += pull[a, 0, i]
            quadratic[1 + a, 1 + a, i] += 1.0
        for b in range(d):
            dense.add_multiple(quadratic[1 + a, 1 + b], -1.0, precision[a, b])
    return quadratic
