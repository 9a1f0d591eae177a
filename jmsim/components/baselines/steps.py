"""Baselines that move in steps: Breslow's jumps, and rates that are constant between knots."""

from copy import copy
from itertools import pairwise
from typing import Self

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.baselines.base import (
    Atoms,
    Baseline,
    Basis,
    Knots,
    RelativeHazard,
    TimesAtRisk,
    gompertz_cumulative,
    gompertz_time,
    placed_knots,
)
from jmsim.data.times import aligned


class UnspecifiedBaseline(Baseline):
    """Breslow's: its values are the logs of a jump at each distinct event time."""

    name = "unspecified"
    is_parametric = False
    is_smooth = False
    most_atoms = 1000
    """In a prediction. Beyond this many, neighbouring jumps are merged."""

    def __init__(self, event_times: Floats) -> None:
        super().__init__()
        self.times, self.events = np.unique(event_times, return_counts=True)

    @classmethod
    def for_data(cls, follow_up: TimesAtRisk, knots: Knots = None) -> Self:
        return cls(follow_up.event_times)

    def for_resample(self, event_times: Floats) -> Self:
        return type(self)(event_times)

    def coarser(self) -> Self:
        kind = copy(self)
        kind.most_atoms = 200
        return kind

    def values_near(self, whole: Baseline, values: Floats) -> Floats:
        """A start for a resample, whose event times are among those of the whole sample."""
        return np.log(np.diff(whole.cumulative_hazard(values, self.times), prepend=0))

    @property
    def size(self) -> int:
        return len(self.times)

    def basis(self, times: Floats) -> Basis:
        """At event times only."""
        return Basis(np.searchsorted(self.times, times), np.ones((len(times), 1)))

    def log_hazard(self, values: Floats, times: Floats) -> Floats:
        """There is no hazard between event times."""
        place = np.minimum(np.searchsorted(self.times, times), len(values) - 1)
        return np.where(self.times[place] == times, values[place], -np.inf)

    def times_shown(self, event_times: Floats) -> Floats:
        return self.times

    def cumulative_hazard(self, values: Floats, times: Floats) -> Floats:
        passed = np.searchsorted(self.times, aligned(times, self.times), "right")
        return np.append(0, np.cumsum(np.exp(values)))[passed]

    def atoms_between(self, values: Floats, cuts: Floats) -> Atoms:
        """The jumps up to the last cut. If none need merging, one row of them serves all."""
        jumps = np.exp(values)
        needed = int(np.searchsorted(self.times, cuts.max(), "right"))
        if len(jumps) <= self.most_atoms:
            events = self.events[None, :needed]
            return Atoms(self.times[None, :needed], jumps[None, :needed], 1 - 1 / events)
        regular = np.arange(0, needed, -(-len(jumps) // self.most_atoms))
        at_cuts = np.searchsorted(self.times, cuts, "right")
        edges = np.sort(np.hstack([np.tile(regular, (len(cuts), 1)), at_cuts]))

        def merged(by_jump: Floats) -> Floats:
            return np.diff(np.append(0, np.cumsum(by_jump))[edges])

        masses = merged(jumps)
        events = merged(self.events)
        first = self.times[np.minimum(edges[:, :-1], len(jumps) - 1)]
        last = np.maximum(self.times[np.maximum(edges[:, 1:] - 1, 0)], first)
        times = np.clip(merged(jumps * self.times) / np.maximum(masses, 1e-300), first, last)
        return Atoms(times, masses, tied=(events - np.diff(edges)) / np.maximum(events, 1))


class PiecewiseBaseline(Baseline):
    """Constant between knots. Its values are log rates, and the last piece goes on for ever."""

    name = "piecewise"
    is_smooth = False
    takes_knots = True
    design_keys = ("log_rate",)

    @classmethod
    def for_data(cls, follow_up: TimesAtRisk, knots: Knots = None) -> Self:
        by_default = min(5, len(follow_up.event_times) // 10)
        return cls(placed_knots(follow_up, by_default if knots is None else knots), follow_up.end)

    @property
    def terms(self) -> list[str]:
        return [f"log({piece})" for piece in self.pieces]

    def support(self, coefficient: int) -> str:
        return f"on the piece {self.pieces[coefficient]}"

    def basis(self, times: Floats) -> Basis:
        return Basis(np.searchsorted(self.knots, times), np.ones((len(times), 1)))

    def cumulative_hazard(self, values: Floats, times: Floats) -> Floats:
        bounds = np.minimum([0, *self.knots, np.inf], times[:, None])
        return np.diff(bounds) @ np.exp(values)

    def event_times(self, values: Floats, relative: RelativeHazard, reached: Floats) -> Floats:
        times = np.full(len(reached), np.nan)
        left = reached
        for log_rate, (low, high) in zip(values, pairwise([0, *self.knots, np.inf]), strict=True):
            level = relative.level + (log_rate + relative.covariates) + relative.growth * low
            within = low + gompertz_time(left, level, relative.growth)
            times = np.where(np.isnan(times) & (within <= high), within, times)
            if high < np.inf:
                left = left - gompertz_cumulative(high - low, level, relative.growth)
        return times

    def describe(self, values: Floats) -> str:
        rates = zip(values, self.pieces, strict=True)
        return f"({', '.join(f'{value:g} on {piece}' for value, piece in rates)})"

    def times_shown(self, event_times: Floats) -> Floats:
        return np.append(self.knots, self.end)


class ExponentialBaseline(PiecewiseBaseline):
    """The constant exp(log_rate), which is a piecewise baseline with one piece."""

    name = "exponential"
    takes_knots = False

    @classmethod
    def for_data(cls, follow_up: TimesAtRisk, knots: Knots = None) -> Self:
        return cls(end=follow_up.end)

    @property
    def terms(self) -> list[str]:
        return ["log_rate"]

    def describe(self, values: Floats) -> str:
        return f"{values[0]:g}"
