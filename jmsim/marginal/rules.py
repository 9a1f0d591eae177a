"""The points at which a curve is worked out: of the random effects, and of subjects' risks."""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jmsim.arrays import Floats
from jmsim.engine.numerics.quadrature import hermite_rule, sobol_rule

_REACHES = (1e-3, 0.2, 0.45, 0.9)
_HERMITE_NODES = (1, 2, 3, 5)
_RADIUS = 4.7
_LEAST_WEIGHT = 1e-6
_MOST_NODES = 4096
_FEWEST_WORTH_INTERPOLATING = 50_000  # Numbers, over subjects, nodes and times.


class WeightedPoints(NamedTuple):
    points: Floats  # (points, dimensions)
    weights: Floats


def principal_axes(loadings: Floats) -> tuple[Floats, Floats]:
    """Those of the rows that matter, as columns; and the largest loading on each, its reach."""
    axes = np.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
    reaches = np.abs(loadings @ axes).max(axis=0, initial=0)
    return axes[:, reaches > 1e-6], reaches[reaches > 1e-6]


def normal_points(reaches: Floats, *, is_unbounded: bool = False) -> WeightedPoints:
    """For a step, such as exp(-exp(x)), of x whose SD along each axis is its reach.

    The error is about 0.0001. A wide reach takes equal steps, which then do better than Hermite's.
    What `is_unbounded` grows as exp(x), so its nodes go further out.
    """
    rounded = np.where(reaches > _REACHES[-1], np.ceil(4 * np.minimum(reaches, 30)) / 4, 0.0)
    levels = np.searchsorted(_REACHES, reaches)
    return _product_rule(tuple(zip(levels.tolist(), rounded.tolist(), strict=True)), is_unbounded)


@cache
def _product_rule(axes: tuple[tuple[int, float], ...], is_unbounded: bool) -> WeightedPoints:
    rule = WeightedPoints(np.zeros((1, 0)), np.ones(1))
    for level, reach in axes:
        if reach:
            step = 1 / np.hypot(0.7, 0.55 * reach)
            steps = int((_RADIUS + reach * is_unbounded) / step)
            x = step * np.arange(-steps, steps + 1)
            weights = np.exp(-(x**2) / 2)
        else:
            nodes, log_weights = hermite_rule(_HERMITE_NODES[level])
            x, weights = nodes[:, 0], np.exp(log_weights)
        products = np.outer(rule.weights, weights / weights.sum())
        a, b = np.nonzero(products > _LEAST_WEIGHT * (1e-3 if is_unbounded else 1))
        if len(a) > _MOST_NODES:
            return equally_likely(sobol_rule(len(axes), _MOST_NODES).nodes)
        rule = WeightedPoints(np.column_stack([rule.points[a], x[b]]), products[a, b])
    return rule._replace(weights=rule.weights / rule.weights.sum())


def equally_likely(points: Floats) -> WeightedPoints:
    return WeightedPoints(points, np.full(len(points), 1 / len(points)))


def interpolation(shifts: Floats, cost: int) -> tuple[Floats, Floats | None]:
    """A few shifts of the log hazards that stand for all the subjects', if that saves work.

    With them comes the (subjects, those) matrix that interpolates any curve from theirs, at
    Chebyshev points along each principal axis. `cost` is that of one shift.
    """
    if len(shifts) == 1 or len(shifts) * cost < _FEWEST_WORTH_INTERPOLATING:
        return shifts, None
    centre = shifts.mean(axis=0)
    axes = np.linalg.eigh((shifts - centre).T @ (shifts - centre))[1].T
    coordinates = axes @ (shifts - centre).T
    widths = np.ptp(coordinates, axis=1)
    counts = np.where(widths > 1e-9, np.ceil(3 + 1.5 * widths), 1).astype(np.int64)
    if np.prod(counts, dtype=float) >= len(shifts):
        return shifts, None
    points = []
    bases = []
    for along, width, count in zip(coordinates, widths, counts, strict=True):
        nodes = chebyshev.chebpts1(count)
        middle = along.min() + width / 2
        points.append(middle + nodes * width / 2)
        at_subjects = chebyshev.chebvander((along - middle) / max(width / 2, 1e-9), count - 1)
        bases.append(at_subjects @ np.linalg.inv(chebyshev.chebvander(nodes, count - 1)))
    grid = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1).reshape(-1, len(axes))
    basis = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), bases)
    return centre + grid @ axes, basis
