"""Subjects whose time of an event is known only to lie in an interval: (D62) of the derivations.

Such a subject's likelihood is an integral over that time. Each node of its rule gives a *path*: a
history in which every time is exact. The engine takes each path as a subject, and then counts it by
its *share* of that subject's likelihood.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.numerics import dense
from jmsim.engine.numerics.jit import borrowed, kernel
from jmsim.engine.numerics.threads import cut


@borrowed
class Paths(NamedTuple):
    subject: Ints  # in order
    log_weights: Floats  # of the rule
    at_events: Floats  # (paths, the baselines' coefficients) their basis, summed over the events


NO_PATHS = Paths(np.empty(0, np.int64), np.empty(0), np.empty((0, 0)))
"""Where every time is exact."""


class Shares(NamedTuple):
    """Of a block's paths."""

    share: Floats
    loglik: Floats  # that of the path's subject, given its normal markers


@kernel
def shares_of(paths: Paths, baseline: Floats, loglik: Floats, first: int) -> Shares:
    """(D62), from each path's log-likelihood without the baselines' factors at its events."""
    n = len(loglik)
    found = Shares(np.ones(n), loglik.copy())
    start = 0
    while start < n and len(paths.subject):
        end = end_of_subject(paths, first + start + 1) - first
        peak = -np.inf
        for i in range(start, end):
            of_baselines = dense.dot(paths.at_events[first + i], baseline)
            found.loglik[i] += paths.log_weights[first + i] + of_baselines
            peak = max(peak, found.loglik[i])
        total = 0.0
        for i in range(start, end):
            found.share[i] = math.exp(found.loglik[i] - peak)
            total += found.share[i]
        for i in range(start, end):
            found.share[i] /= total
            found.loglik[i] = peak + math.log(total)
        start = end
    return found


@kernel
def end_of_subject(paths: Paths, end: int) -> int:
    """The first place from this one on at which a block can end, and leave each sum (D62) whole."""
    while end < len(paths.subject) and paths.subject[end] == paths.subject[end - 1]:
        end += 1
    return end


def whole_subjects(subject: Ints, n: int, size: int) -> list[tuple[int, int]]:
    """Blocks of about this size, out of n paths. `subject` is as in `Paths`."""
    if not len(subject):
        return cut(n, size)
    bounds = np.unique(np.append(np.searchsorted(subject, subject[::size]), n)).tolist()
    return list(pairwise(bounds))


def summed_by_subject(paths: Paths, first: int, by_path: Floats) -> Floats:
    """Over the first axis, which is that of a block's paths."""
    if not len(paths.subject):
        return by_path
    subject = paths.subject[first : first + len(by_path)]
    return np.add.reduceat(by_path, np.flatnonzero(np.diff(subject, prepend=-1)))
