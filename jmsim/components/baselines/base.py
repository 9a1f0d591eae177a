"""What a baseline hazard is: a kind with its knots placed.

Its parameters are passed beside it as `values`, in the order of its `terms`. A fit works with its
`coefficients`, in which the log hazard is linear. For most kinds the two are the same.
"""

from itertools import pairwise
from typing import ClassVar, NamedTuple, Self

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.times import aligned, just_after, merged
from jmsim.errors import InputError

Knots = int | list[float] | None
"""The knots themselves, how many to put at quantiles of the events, or None for the default."""

_LEGENDRE = np.polynomial.legendre.leggauss(4)


class TimesAtRisk(NamedTuple):
    """What a baseline is placed by."""

    event_times: Floats
    start: float
    """The earliest time at which anyone is at risk."""
    end: float


class Basis(NamedTuple):
    """At each time, the log hazard is `values` times the coefficients from `first` on."""

    first: Ints
    values: Floats

    def times(self, coefficients: Floats) -> Floats:
        places = self.first[:, None] + np.arange(self.values.shape[1])
        return (self.values * coefficients[places]).sum(axis=1)


class RelativeHazard(NamedTuple):
    """Simulated subjects' log relative hazard, which is covariates + level + growth x t."""

    covariates: Floats | float
    level: Floats | float = 0.0
    growth: Floats | float = 0.0


class Atoms(NamedTuple):
    """A baseline as masses at times, which turns an integral over time into a sum."""

    times: Floats
    masses: Floats
    tied: Floats | float = 0.0
    """The share of a jump's events that are tied with an earlier one. See (D51)."""


class Baseline:
    name: ClassVar[str]
    is_parametric: ClassVar[bool] = True
    """Otherwise it has a jump at each event time, and a fit profiles those out."""
    is_smooth: ClassVar[bool] = True
    """Otherwise each time has one coefficient, which Breslow's step then finds."""
    takes_knots: ClassVar[bool] = False
    design_keys: ClassVar[tuple[str, ...]] = ()
    """The keys of a design's `hazard` that hold its values."""
    flat_shape: ClassVar[float] = 0.0
    """The `shape`, if it has one, at which the hazard is constant."""
    positive_terms: ClassVar[tuple[str, ...]] = ()
    """Their intervals are formed on the log scale."""

    def __init__(self, knots: Floats | None = None, end: float = np.inf) -> None:
        """`knots` are where the hazard is not smooth, and `end` is the end of follow-up."""
        self.knots = np.empty(0) if knots is None else knots
        self.end = end

    @classmethod
    def for_data(cls, follow_up: TimesAtRisk, knots: Knots = None) -> Self:
        return cls(end=follow_up.end)

    def for_resample(self, event_times: Floats) -> Self:
        """A bootstrap keeps the knots, so that its parameters mean the same."""
        return self

    def coarser(self) -> Self:
        """With fewer atoms, for a cumulative hazard that every subject of a cohort needs."""
        return self

    @property
    def terms(self) -> list[str]:
        """The names of the values that a fit reports."""
        return list(self.design_keys)

    @property
    def size(self) -> int:
        return len(self.terms)

    @property
    def pieces(self) -> list[str]:
        """The stretches between knots, in words."""
        return [f"{low:.4g}-{high:.4g}" for low, high in pairwise([0, *self.knots, self.end])]

    def support(self, coefficient: int) -> str:
        """Where a coefficient acts, in words."""
        return ""

    def basis(self, times: Floats) -> Basis:
        raise NotImplementedError

    def values_of(self, coefficients: Floats) -> Floats:
        return coefficients

    def coefficients_of(self, values: Floats) -> Floats:
        return values

    def jacobian(self, coefficients: Floats) -> Floats:
        """Of the values."""
        return np.eye(len(coefficients))

    def level_direction(self, values: Floats) -> Floats:
        """What to add to the values, or the coefficients, in order to add one to the log hazard."""
        return np.ones(len(values))

    def log_hazard(self, values: Floats, times: Floats) -> Floats:
        return self.basis(times).times(self.coefficients_of(values))

    def cumulative_hazard(self, values: Floats, times: Floats) -> Floats:
        """By Gauss-Legendre nodes, with none across one of the times."""
        end = times.max()
        cuts = np.unique(np.concatenate([np.linspace(0, end, 9), self.cuts(end), times]))
        (at,), (masses,), _ = self.atoms_between(values, cuts[None])
        return np.append(0, np.cumsum(masses))[np.searchsorted(at, times, "right")]

    def event_times(self, values: Floats, relative: RelativeHazard, reached: Floats) -> Floats:
        """When each subject's cumulative hazard has `reached` this much, in closed form."""
        raise NotImplementedError

    def describe(self, values: Floats) -> str:
        """The log hazard, for a report."""
        raise NotImplementedError

    def times_shown(self, event_times: Floats) -> Floats:
        """The rows of a table of this baseline."""
        return np.unique(event_times)

    def cuts(self, end: float) -> Floats:
        """Times before `end` between which a rule of two or more nodes integrates the hazard."""
        return self.knots[self.knots < end]

    def atoms_between(self, values: Floats, cuts: Floats) -> Atoms:
        """A row of atoms for each row of increasing cuts, with none across a cut."""
        nodes, weights = _LEGENDRE
        half = np.diff(cuts)[..., None] / 2
        times = (cuts[:, :-1, None] + half * (1 + nodes)).reshape(len(cuts), -1)
        widths = (half * weights).reshape(times.shape)
        with np.errstate(all="ignore"):
            hazards = np.exp(self.log_hazard(values, times.ravel())).reshape(times.shape)
            return Atoms(times, np.where(widths > 0, widths * hazards, 0.0))


def placed_knots(follow_up: TimesAtRisk, knots: int | list[float]) -> Floats:
    """Those given that lie within the follow-up, or so many at quantiles of the event times."""
    if isinstance(knots, list):
        if knots and knots[0] < 0:
            raise InputError(f"knots: {knots[0]:g} is negative.")
        stated = merged(np.array(knots, float))
        at_events = np.unique(aligned(stated, np.sort(follow_up.event_times)))
        return at_events[(at_events > 0) & (just_after(at_events) < follow_up.end)]
    times = np.sort(follow_up.event_times)
    placed = np.unique(np.quantile(times, np.linspace(0, 1, knots + 2)[1:-1]))
    placed = placed[(placed > 0) & (placed < times[-1])]
    # A quantile between two tied times would begin a piece that has no events.
    events_before = np.searchsorted(times, placed, "right")
    return placed[np.diff(events_before, prepend=0) > 0]


def gompertz_time(
    cumulative_hazard: Floats, level: Floats | float, growth: Floats | float
) -> Floats:
    """When the hazard exp(level + growth t) has added up to this much (Austin 2012).

    With no growth the time is exponential. A falling hazard may never get there: infinity.
    """
    with np.errstate(all="ignore"):
        exponential = cumulative_hazard * np.exp(-level)
        growing = np.abs(np.log1p(np.maximum(growth * exponential, -1)) / growth)
        return np.where(growth == 0, exponential, growing)


def gompertz_cumulative(
    time: Floats | float, level: Floats | float, growth: Floats | float
) -> Floats:
    with np.errstate(all="ignore"):
        return np.exp(level) * np.where(growth == 0, time, np.expm1(growth * time) / growth)
