"""Profiling out the jumps of one unspecified baseline exactly, where all are at risk from 0."""

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.hazard.timegrid import TimeGrid
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.numerics.jit import kernel

_MOST_SLOTS = 48  # The cost grows as their square, and beyond this (D39) is the quicker.


def nested_exits(fitted: FittedProblem) -> Ints | None:
    """How many jumps each subject is at risk for, if (D25) applies. Slots are pseudo-times then."""
    segments = fitted.problem.segments
    if fitted.likelihood.entry or len(fitted.is_parametric) > 1 or fitted.is_parametric[0]:
        return None
    if fitted.most_slots > _MOST_SLOTS:
        return None
    counts = np.diff(segments.start)
    layer = np.arange(len(segments.stretch)) - np.repeat(segments.start[:-1], counts)
    exits = np.where(counts > 0, segments.exit[segments.start[1:] - 1], 0)
    has_no_gap = (segments.exit - segments.enter).sum() == exits.sum()
    is_nested = has_no_gap and (layer == segments.stretch).all() and (np.diff(exits) >= 0).all()
    return exits if is_nested else None


@kernel
def profile_out(
    grid: TimeGrid, exits: Ints, jumps: Floats, first: int, with_weights: Floats, later: Floats
) -> Floats:
    """(D25): eliminate the baseline's jumps one at a time, from the last back.

    Subjects see the jumps only through running sums, their weights w. So all subjects who leave
    after a jump are summed up by one matrix, `later`, of their information between (parameters, w)
    and w. Eliminating that jump is a rank-one update of it, and no J x J matrix is ever formed.
    Returns two matrices whose product is what the parameters lose.
    """
    n, rows, times = with_weights.shape
    size = rows - times
    width = grid.spread.shape[1]
    earliest = exits[first - 1] if first else 0
    lost = np.empty((2, exits[first + n - 1] - earliest, size))
    column = np.empty(rows)
    panel = grid.panels - 1
    for i in range(n - 1, -1, -1):
        for a in range(rows):
            for m in range(times):
                later[a, m] += with_weights[i, a, m]
        start = exits[first + i - 1] if first + i else 0
        for j in range(exits[first + i] - 1, start - 1, -1):
            while j < grid.stretch_start[panel]:
                panel -= 1
            offset = panel * width
            jump = jumps[j]
            for a in range(size + offset + width):
                column[a] = 0.0
                for m in range(width):
                    column[a] += later[a, offset + m] * grid.spread[j, m] * jump
            pivot = grid.events[j]
            for m in range(width):
                pivot += column[size + offset + m] * grid.spread[j, m] * jump
            for a in range(size + offset + width):
                ratio = column[a] / pivot
                for m in range(offset + width):
                    later[a, m] -= ratio * column[size + m]
            for a in range(size):
                lost[0, j - earliest, a] = column[a]
                lost[1, j - earliest, a] = column[a] / pivot
    return lost
