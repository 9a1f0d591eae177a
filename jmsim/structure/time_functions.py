"""The functions of time by which tt() multiplies a hazard's terms."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.formula.time_varying import RUNNING_TIME
from jmsim.structure.markers import Regressors

_EARLIEST = 1e-9  # Of the follow-up. It stands for time 0, where log(time) has no value.
_PROBES = np.arange(1, 513) / 512
_EARLY_PROBES = np.geomspace(1e-7, _PROBES[7], 103)  # Their last gaps are those of the others.
_SECTIONS = np.linspace(0, 1, 65)
_ROUNDS_TO_LAST_DIGIT = 9
_STEEP = 100.0  # A slope at 0, as a multiple of the mean slope.
_GRADES = 3.0 ** -np.array([*range(1, 13), 14, 16, 18])  # The last is just after _EARLIEST.


@dataclass(frozen=True, eq=False)
class TimeFunction:
    """One column of a basis."""

    basis: Regressors
    column: int
    span: float
    """The end of follow-up."""

    @property
    def name(self) -> str:
        return self.basis.names[self.column]

    def at(self, times: Floats) -> Floats:
        """Of any shape."""
        flat = np.maximum(times.ravel(), _EARLIEST * self.span)
        matrix = self.basis.matrix({RUNNING_TIME: flat}, len(flat))
        return matrix[:, self.column].reshape(times.shape)

    @property
    def is_infinite_at_zero(self) -> bool:
        """As log(time) is."""
        earliest = self.at(self.span * _EARLIEST * np.array([1, 10]))
        return bool(np.ptp(earliest) > 0.01 * np.ptp(self.at(self.span * _PROBES)))

    @cached_property
    def breaks(self) -> list[float]:
        """Times between which it is smooth enough for a polynomial to follow it."""
        return sorted({*self.knots, *self.grades})

    @cached_property
    def knots(self) -> list[float]:
        """Where it may step or bend. Any number in its formula may be such a time."""
        stated = map(float, re.findall(r"(?<![\w.])\d*\.?\d+", self.name.rpartition(")")[0]))
        by_call = getattr(self.basis, "learnt", {}).get(0, {})
        learnt = [float(knot) for found in by_call.values() for knot in found.get("knots", ())]
        return sorted({time for time in [*stated, *learnt, *self._steps()] if 0 < time < self.span})

    def _steps(self) -> list[float]:
        """The last time before each, since events can fall exactly on a step."""
        times = self.span * np.append(_EARLY_PROBES, _PROBES[8:])
        values = self.at(times)
        rises = np.abs(np.diff(values))
        beside = np.minimum(np.append(np.inf, rises[:-1]), np.append(rises[1:], np.inf))
        least = 1e-6 * np.ptp(values)
        suspects = np.flatnonzero(rises > 4 * beside + least)
        low = times[suspects]
        high = times[suspects + 1]
        for _ in range(_ROUNDS_TO_LAST_DIGIT):
            if not len(low):
                break
            sections = low[:, None] + (high - low)[:, None] * _SECTIONS
            sections[:, -1] = high
            rises = np.abs(np.diff(self.at(sections)))
            rows = np.flatnonzero(rises.max(axis=1) > least)
            steepest = rises[rows].argmax(axis=1)
            low = sections[rows, steepest]
            high = sections[rows, steepest + 1]
        return low.tolist()

    @cached_property
    def grades(self) -> list[float]:
        """Ever closer to 0, if it is steep there, as log(time) and sqrt(time) are."""
        near_zero = self.at(self.span * np.array([1e-7, 2e-7]))
        is_steep = np.ptp(near_zero) > _STEEP * 1e-7 * np.ptp(self.at(self.span * _PROBES))
        return (self.span * _GRADES).tolist() if is_steep else []
