"""Nelder and Mead's (1965) simplex search, in the form of Nash (1990, algorithm 19).

R's `optim` has that form, and so have the papers that used it. SciPy's keeps some reflections that
this one goes on to contract, and so stops elsewhere.
"""

import math
from collections.abc import Callable

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics.optimise import CONVERGED, OUT_OF_STEPS, Maximum

_FIRST_STEP = 0.1  # As a share of the largest starting value.
_TOLERANCE = math.sqrt(np.finfo(float).eps)  # As a share of the first height.
_IMPOSSIBLE = -1e35


def simplex_search(height_at: Callable[[Floats], float], start: Floats, most: int) -> Maximum:
    """The highest vertex, once all are level or after `most` evaluations. Those are its steps."""
    evaluations = 0

    def height(x: Floats) -> float:
        nonlocal evaluations
        evaluations += 1
        value = height_at(x)
        return value if math.isfinite(value) else _IMPOSSIBLE

    n = len(start)
    step = _FIRST_STEP * (np.abs(start).max() or 1.0)
    vertices = np.vstack([start, start + step * np.eye(n)])
    heights = np.array([height(vertex) for vertex in vertices])
    level_within = _TOLERANCE * (abs(heights[0]) + _TOLERANCE)
    while True:
        best = int(heights.argmax())
        worst = int(heights.argmin())
        if heights[best] - heights[worst] <= level_within:
            return Maximum(vertices[best], float(heights[best]), evaluations, CONVERGED)

        centroid = (vertices.sum(axis=0) - vertices[worst]) / n
        reflected = 2 * centroid - vertices[worst]
        at_reflected = height(reflected)
        is_better = at_reflected > heights[worst]
        if is_better:
            vertices[worst], heights[worst] = reflected, at_reflected

        # Past the best, go as far again. Otherwise go halfway back to the others.
        is_promising = at_reflected > heights[best]
        trial = 2 * reflected - centroid if is_promising else (vertices[worst] + centroid) / 2
        at_trial = height(trial)
        if at_trial > heights[worst]:
            vertices[worst], heights[worst] = trial, at_trial
        elif not is_better:
            for other in np.flatnonzero(np.arange(n + 1) != best):
                vertices[other] = (vertices[other] + vertices[best]) / 2
                heights[other] = height(vertices[other])
        if evaluations > most:  # As in optim, the last move comes too late to count.
            return Maximum(vertices[best], float(heights[best]), evaluations, OUT_OF_STEPS)
