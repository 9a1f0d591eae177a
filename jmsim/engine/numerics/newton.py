"""Newton's method for many subjects' posterior modes at once, under a standard normal prior."""

import math
from collections.abc import Callable

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics import batched
from jmsim.engine.numerics.jit import kernel

MOST_NEWTON_STEPS = 100
SETTLED_GAIN = 0.0025  # The square of a step of a twentieth of a posterior SD.


def find_modes(
    expansion: Callable[[Floats], tuple[Floats, Floats, Floats]],
    start: Floats,
    settled_gain: float = SETTLED_GAIN,
) -> tuple[Floats, Floats, Floats]:
    """The modes, the inverse curvatures and the peaks. `expansion` gives what `advance` takes."""
    trial = start.copy()
    mode = np.zeros(trial.shape)
    peak = np.full(trial.shape[1], -np.inf)
    for _ in range(MOST_NEWTON_STEPS):
        height, score, curvature = expansion(trial)
        if not advance(height, score, curvature, trial, mode, peak, settled_gain):
            break
    return trial, curvature, peak


@kernel
def advance(
    height: Floats,
    score: Floats,
    curvature: Floats,
    trial: Floats,
    mode: Floats,
    peak: Floats,
    settled_gain: float,
) -> int:
    """Move each `trial` on, and count the subjects who have not settled.

    `height` is the log-likelihood at the trial. `score` and `curvature` are the log posterior's.
    The curvature is inverted in place. `mode` and `peak` keep the best point so far.

    A subject far from the others can start with a rate that is e^100 times too large. Newton's
    step would take off one power of e at a time, so it is lengthened then. Any step is halved
    until it raises that subject's log posterior.
    """
    dimensions, n = trial.shape
    batched.invert(curvature)
    step = batched.multiply(curvature, score)
    gain = batched.multiply(batched.transpose(step), score)[0, 0]
    unsettled = 0
    for i in range(n):
        for a in range(dimensions):
            height[i] -= 0.5 * trial[a, i] * trial[a, i]
        if height[i] < peak[i] - 1e-3:
            unsettled += 1
            for a in range(dimensions):
                trial[a, i] = 0.5 * (trial[a, i] + mode[a, i])
            continue
        peak[i] = height[i]
        unsettled += gain[i] > settled_gain
        stretch = math.log(gain[i]) - 2.0 if gain[i] > 30.0 else 1.0
        for a in range(dimensions):
            mode[a, i] = trial[a, i]
            trial[a, i] += stretch * step[a, 0, i]
    return unsettled
