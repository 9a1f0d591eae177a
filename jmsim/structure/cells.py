"""Time in cells, and what a baseline accumulates over each on its own clock."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.baselines.base import Baseline
from jmsim.structure.histories import shared

CumulativeHazard = Callable[[Floats], Floats]

_RATIO = 1.02  # Between the times at which a smooth baseline is tabulated.
_FIRST_TIME = 1e-9  # Of the follow-up.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def cuts_between(start: Floats, end: Floats, cells: int, stated: Sequence[Floats]) -> Floats:
    """(subjects, any), padded with each one's end. They depend on that subject alone.

    They are the `stated` times, and equal steps but for any that come close to one of those.
    """
    steps = np.linspace(start, end, cells + 1, axis=1)
    wide = [np.broadcast_to(part, (len(start), part.shape[1])) for part in stated]
    exact = np.hstack([start[:, None], end[:, None], *wide])
    exact = np.clip(np.nan_to_num(exact), start[:, None], end[:, None])
    share = (exact - start[:, None]) / np.maximum(end - start, 1e-300)[:, None]
    np.put_along_axis(steps, np.rint(cells * share).astype(np.int64), np.inf, axis=1)
    cuts = np.sort(np.hstack([exact, steps]))
    cuts[:, 1:][cuts[:, 1:] == cuts[:, :-1]] = np.inf
    cuts.sort()
    return np.minimum(cuts[:, np.isfinite(cuts).any(axis=0)], end[:, None])


def cumulative_hazard_of(kind: Baseline, values: Floats, longest: float) -> CumulativeHazard:
    """For many times up to the `longest`. It is 0 before the clock starts."""
    if not kind.is_parametric:
        return partial(kind.cumulative_hazard, values)
    first = _FIRST_TIME * kind.end
    count = np.log(max(longest / first, 1.0)) / np.log(_RATIO)
    grid = np.union1d(first * _RATIO ** np.arange(count + 2), kind.knots)
    table = np.append(0, kind.cumulative_hazard(values, grid))
    grid = np.append(0, grid)
    return lambda times: np.interp(times, grid, table)


def masses_by_origin(cumulative: CumulativeHazard, cuts: Floats) -> Floats:
    """(subjects, the cell in which a clock started, cells): A of (D59) in the derivations."""
    cuts = shared(cuts)
    half = np.diff(cuts)[..., None] / 2
    reached = np.zeros((len(cuts), half.shape[1], cuts.shape[1]))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        since = cuts[:, None] - (cuts[:, :-1, None] + half * (1 + node))
        reached += weight / 2 * cumulative(since) * (since > 0)
    # Those who arrive in a cell are there for half of it, on average.
    return np.diff(reached) * (1 + np.eye(half.shape[1]))
