"""Times that differ only by rounding, such as 0.1 + 0.2 and 0.3, are equal."""

from typing import Any, TypeVar

import numpy as np

from jmsim.arrays import Floats
from jmsim.errors import InputError

ROUNDING = 1e-10
"""Relative. It allows for a difference of two ages or dates, which loses several digits."""
_DECIMALS = 3  # With many more, exact times would often be moved by chance.

Times = TypeVar("Times", float, Floats)


def just_after(times: Times) -> Times:
    """Whatever equals these times, but for rounding, is at or before this."""
    return times + ROUNDING * abs(times)


def has_near_ties(times: Floats) -> bool:
    in_order = np.sort(times)
    return bool(
        ((in_order[1:] > in_order[:-1]) & (in_order[1:] <= just_after(in_order[:-1]))).any()
    )


def as_written(times: Floats) -> Floats:
    """0.1 + 0.2 becomes 0.3, so that a formula such as `I(time > 0.3)` reads it as it was meant."""
    with np.errstate(over="ignore", invalid="ignore"):
        short = np.round(times, _DECIMALS)
        return np.where(np.abs(times - short) <= ROUNDING * np.abs(times), short, times)


def merged(times: Floats) -> Floats:
    """Those that are all but equal become one: a short decimal, or else the earliest of them."""
    times = as_written(times)
    if not has_near_ties(times):
        return times
    distinct, place = np.unique(times, return_inverse=True)
    is_new = np.append(True, ~(distinct[1:] <= just_after(distinct[:-1])))
    return distinct[is_new][np.cumsum(is_new) - 1][place]


def aligned(times: Floats, known: Floats) -> Floats:
    """Each time that all but equals a `known` one becomes that. `known` are in order."""
    if not len(known):
        return times
    latest = known[np.maximum(np.searchsorted(known, just_after(times), "right") - 1, 0)]
    with np.errstate(invalid="ignore"):  # Both may be infinite.
        is_same = np.abs(times - latest) <= ROUNDING * np.abs(times)
    return np.where(is_same & np.isfinite(times), latest, times)


def checked_times(given: Any, name: str) -> Floats:
    times = np.atleast_1d(given)
    is_numeric = times.dtype.kind in "iuf" and times.ndim == 1 and times.size
    if not (is_numeric and np.isfinite(times).all() and times.min() >= 0):
        raise InputError(f"{name} should be one time from 0 on, or a list of them, not {given!r}.")
    return times
