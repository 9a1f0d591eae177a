"""Time in cells, and baselines as tables of their cumulative hazards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.baselines.base import Baseline

_RATIO = 1.02  # Between the times at which a smooth baseline is tabulated.
_FIRST_TIME = 1e-9  # Of the follow-up.
_RISE = 1e-9  # A jump rises over this share of its time, and is complete just before that time.


class CumulativeHazard(NamedTuple):
    """It is straight between its times."""

    times: Floats
    values: Floats

    def at(self, times: Floats) -> Floats:
        return np.interp(times, self.times, self.values)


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
    """For times up to the `longest`. It is 0 before the clock starts."""
    if not kind.is_parametric:
        times = kind.times_shown(np.empty(0))[:, None] * [1 - 2 * _RISE, 1 - _RISE]
        reached = np.append(0, np.cumsum(np.exp(values)))
        return CumulativeHazard(times.ravel(), np.repeat(reached, 2)[1:-1])
    first = _FIRST_TIME * kind.end
    count = np.log(max(longest / first, 1.0)) / np.log(_RATIO)
    grid = np.union1d(first * _RATIO ** np.arange(count + 2), kind.knots)
    return CumulativeHazard(np.append(0, grid), np.append(0, kind.cumulative_hazard(values, grid)))
