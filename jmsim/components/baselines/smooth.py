"""Smooth baselines: Gompertz, Weibull, and a cubic spline for the log hazard."""

from typing import Self

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.baselines.base import (
    Baseline,
    Basis,
    Knots,
    RelativeHazard,
    TimesAtRisk,
    gompertz_cumulative,
    gompertz_time,
    placed_knots,
)
from jmsim.errors import InputError

# Powers of e below the end of follow-up. Where little hazard is left, cells may be wider.
_GRADES = np.concatenate([np.arange(0.25, 10, 0.25), np.arange(10, 25, 0.75), np.arange(25, 80, 2)])


class _LineBaseline(Baseline):
    """A log hazard that is a line in some clock, such as log t.

    Its coefficients are those of the clock standardised by the event times, so that a fit does not
    depend on the unit of time.
    """

    design_keys = ("log_rate", "shape")
    centre = 0.0
    scale = 1.0

    @staticmethod
    def clock(times: Floats) -> Floats:
        raise NotImplementedError

    @classmethod
    def for_data(cls, follow_up: TimesAtRisk, knots: Knots = None) -> Self:
        baseline = cls(end=follow_up.end)
        clock = cls.clock(follow_up.event_times)
        baseline.centre = float(clock.mean())
        baseline.scale = float(clock.std()) or 1.0
        return baseline

    def basis(self, times: Floats) -> Basis:
        standardised = (self.clock(times) - self.centre) / self.scale
        values = np.column_stack([np.ones(len(times)), standardised])
        return Basis(np.zeros(len(times), np.int64), values)

    def level_direction(self, values: Floats) -> Floats:
        return np.array([1.0, 0.0])

    @property
    def to_line(self) -> Floats:
        """From the coefficients to the intercept and slope in the clock itself."""
        return np.array([[1, -self.centre / self.scale], [0, 1 / self.scale]])


class GompertzBaseline(_LineBaseline):
    """exp(log_rate + shape t)."""

    name = "gompertz"

    @staticmethod
    def clock(times: Floats) -> Floats:
        return times

    def values_of(self, coefficients: Floats) -> Floats:
        return self.to_line @ coefficients

    def coefficients_of(self, values: Floats) -> Floats:
        return np.linalg.solve(self.to_line, values)

    def jacobian(self, coefficients: Floats) -> Floats:
        return self.to_line

    def cumulative_hazard(self, values: Floats, times: Floats) -> Floats:
        return gompertz_cumulative(times, *values)

    def event_times(self, values: Floats, relative: RelativeHazard, reached: Floats) -> Floats:
        log_rate, shape = values
        level = relative.level + (log_rate + relative.covariates)
        return gompertz_time(reached, level, shape + relative.growth)

    def describe(self, values: Floats) -> str:
        log_rate, shape = values
        return f"{log_rate:g} + {shape:g} t"


class WeibullBaseline(_LineBaseline):
    """shape t^(shape - 1) exp(log_rate)."""

    name = "weibull"
    flat_shape = 1.0
    positive_terms = ("shape",)

    @staticmethod
    def clock(times: Floats) -> Floats:
        return np.log(np.maximum(times, 1e-300))

    @classmethod
    def for_data(cls, follow_up: TimesAtRisk, knots: Knots = None) -> Self:
        if at_once := int((follow_up.event_times == 0).sum()):
            raise InputError(
                f"A Weibull hazard is zero or infinite at time 0, but {at_once} of the events are "
                "at time 0. Give them a time above 0, or choose another baseline."
            )
        return super().for_data(follow_up, knots)

    def values_of(self, coefficients: Floats) -> Floats:
        intercept, slope = self.to_line @ coefficients
        return np.array([intercept - np.log1p(slope), 1 + slope])

    def coefficients_of(self, values: Floats) -> Floats:
        log_rate, shape = values
        return np.linalg.solve(self.to_line, [log_rate + np.log(shape), shape - 1])

    def jacobian(self, coefficients: Floats) -> Floats:
        shape = self.values_of(coefficients)[1]
        return np.array([[1, -1 / shape], [0, 1]]) @ self.to_line

    def log_hazard(self, values: Floats, times: Floats) -> Floats:
        log_rate, shape = values
        return log_rate + np.log(shape) + (shape - 1) * np.log(times if shape != 1 else times**0)

    def cuts(self, end: float) -> Floats:
        """Graded towards 0, where the hazard is infinite if the shape is below 1."""
        return end * np.exp(-_GRADES[::-1])

    def cumulative_hazard(self, values: Floats, times: Floats) -> Floats:
        log_rate, shape = values
        return times**shape * np.exp(log_rate)

    def event_times(self, values: Floats, relative: RelativeHazard, reached: Floats) -> Floats:
        log_rate, shape = values
        assert not np.any(relative.growth), "Only a constant relative hazard has a closed form."
        return (reached * np.exp(-(relative.level + log_rate + relative.covariates))) ** (1 / shape)

    def describe(self, values: Floats) -> str:
        log_rate, shape = values
        return f"{log_rate:g} + log({shape:g} t^{shape - 1:g})"


class SplineBaseline(Baseline):
    """The log hazard is a sum of cubic B-splines with no penalty, and is flat outside follow-up."""

    name = "spline"
    takes_knots = True
    design_keys = ("log_rate",)
    start = 0.0

    @classmethod
    def for_data(cls, follow_up: TimesAtRisk, knots: Knots = None) -> Self:
        by_default = min(5, len(follow_up.event_times) // 40)
        placed = placed_knots(follow_up, by_default if knots is None else knots)
        baseline = cls(placed[placed > follow_up.start], follow_up.end)
        baseline.start = follow_up.start
        return baseline

    @property
    def terms(self) -> list[str]:
        return [f"spline{j + 1}({self._span(j)})" for j in range(len(self.knots) + 4)]

    @property
    def _knot_vector(self) -> Floats:
        return np.concatenate([[self.start] * 4, self.knots, [self.end] * 4])

    def _span(self, coefficient: int) -> str:
        low, high = self._knot_vector[[coefficient, coefficient + 4]]
        return f"{low:.4g}-{high:.4g}"

    def support(self, coefficient: int) -> str:
        return f"on the piece {self._span(coefficient)}"

    def basis(self, times: Floats) -> Basis:
        from scipy.interpolate import BSpline  # Slow to import, and only needed here.

        if not len(times):
            return Basis(np.empty(0, np.int64), np.empty((0, 4)))
        matrix = BSpline.design_matrix(np.clip(times, self.start, self.end), self._knot_vector, 3)
        return Basis(matrix.indices[::4].astype(np.int64), matrix.data.reshape(-1, 4))

    def cuts(self, end: float) -> Floats:
        """An outer coefficient can be large, and the hazard then falls steeply."""
        bounds = self._knot_vector[3:-3]
        cuts = np.linspace(bounds[:-1], bounds[1:], 17).ravel()
        return np.unique(cuts[cuts < end])

    def describe(self, values: Floats) -> str:
        knots = ", ".join(f"{knot:g}" for knot in self._knot_vector[3:-3])
        return f"(B-splines on {knots} with coefficients {', '.join(f'{v:g}' for v in values)})"
