"""An event history's forward equations given a frailty, in small steps: (D63), plainly.

A model is a list of `Cause`. A subject's position is its state, its count of the first cause's
events, and the time at which each cause's clock last started.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np


class Cause(NamedTuple):
    source: str
    target: str
    resets: bool
    cumulative_baseline: Callable
    log_ratio: Callable
    """Of the count, with a value for each frailty."""


def _after(causes, k, position, time, most):
    state, count, origins = position
    target = causes[k].target
    restarted = [
        time if cause.resets and (j == k or target != state) else origin
        for j, (cause, origin) in enumerate(zip(causes, origins, strict=True))
    ]
    return target, min(count + (k == 0), most), tuple(restarted)


def _in_steps(causes, chances, start, end, steps, most, stop_at):
    events = np.zeros((len(causes), len(causes[0].log_ratio(0))))
    edges = np.linspace(start, end, steps + 1)
    for low, high in pairwise(edges):
        later = defaultdict(float)
        for position, chance in chances.items():
            state, count, origins = position
            hazards = {
                k: (
                    cause.cumulative_baseline(high - origin)
                    - cause.cumulative_baseline(low - origin)
                )
                * np.exp(cause.log_ratio(count))
                for k, (cause, origin) in enumerate(zip(causes, origins, strict=True))
                if cause.source == state
            }
            total = sum(hazards.values())
            later[position] += chance * np.exp(-total)
            for k, hazard in hazards.items():
                moving = chance * -np.expm1(-total) * hazard / total
                events[k] += moving
                if k != stop_at:
                    later[_after(causes, k, position, high, most)] += moving
        chances = later
    return chances, events


def forward(causes, chances, start, end, *, most=0, stop_at=None, steps=60):
    """By position its chance at the end, and by cause the expected events, given each frailty.

    A step allows one event, so its error is of the first order. Richardson's rule removes that.
    """
    rough, fine = (
        _in_steps(causes, chances, start, end, n, most, stop_at) for n in (steps, 2 * steps)
    )
    by_position = defaultdict(float)
    for weight, (found, _) in ((-1, rough), (2, fine)):
        for position, chance in found.items():
            by_position[position] += weight * chance
    return by_position, 2 * fine[1] - rough[1]


def in_state(chances, state):
    return sum(chance for (own, *_), chance in chances.items() if own == state)


def likelihood(causes, rows, *, first, most=0):
    """Of start-stop rows, but for the baselines at their events; and the position after them."""
    position = (first, 0, (0.0,) * len(causes))
    loglik = 0.0
    for start, stop, status in rows:
        state, count, origins = position
        for cause, origin in zip(causes, origins, strict=True):
            if cause.source == state:
                mass = cause.cumulative_baseline(stop - origin) - cause.cumulative_baseline(
                    start - origin
                )
                loglik = loglik - mass * np.exp(cause.log_ratio(count))
        if status:
            loglik = loglik + causes[status - 1].log_ratio(count)
            position = _after(causes, status - 1, position, stop, most)
    return np.exp(loglik), position
