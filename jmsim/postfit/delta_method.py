"""Standard errors, intervals and tests for functions of the parameters."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jmsim.arrays import Floats
from jmsim.postfit.derived import Derived, by_its_values

_PROBES_OF_MONOTONY = 9


class Linearised(NamedTuple):
    """A function's value, and its gradient in the parameters at these places."""

    value: float
    places: list[int]
    gradient: Floats


class Inferred(NamedTuple):
    """What is known of a fit's parameters. Unknown covariances are NaN."""

    columns: Mapping[str, Floats]
    """Those of the tidy table."""
    covariance: Floats
    resamples: Floats | None = None
    alpha: float = 0.05
    positive: Collection[int] = ()
    """The places of variances, shapes and the like."""

    def _classified(self, derived: Derived, places: list[int]) -> Derived:
        is_positive = [place in self.positive for place in places]
        return by_its_values(derived, is_positive) if any(is_positive) else derived

    def linearised(self, derived: Derived, places: list[int]) -> Linearised:
        """Of a ratio's logarithm."""
        return self._linearised(self._classified(derived, places), places)

    def _linearised(self, derived: Derived, places: list[int]) -> Linearised:
        values = self.columns["estimate"][places]
        with np.errstate(all="ignore"):
            gradient = derived.inner_gradient(values, self.columns["std_error"][places])
        return Linearised(float(derived.inner_at(values)), places, gradient)

    def covariance_of(self, first: Linearised, second: Linearised) -> float:
        block = self.covariance.take(first.places, axis=0).take(second.places, axis=1)
        return float(first.gradient @ block @ second.gradient)

    def derived_row(self, derived: Derived, places: list[int]) -> dict[str, float]:
        """The tidy table's numbers for a function of the parameters at these places."""
        derived = self._classified(derived, places)
        line = self._linearised(derived, places)
        with np.errstate(all="ignore"):
            error = np.sqrt(np.float64(self.covariance_of(line, line)))
            limits, statistic = self._limits_and_statistic(derived, line, error)
        statistic = statistic if derived.is_tested else np.nan
        low, high = derived.outer(limits)
        estimate = derived.outer(line.value)
        return {
            "estimate": estimate,
            "std_error": error * (estimate if derived.is_ratio else 1),
            "statistic": statistic,
            "p_value": 2 * ndtr(-abs(statistic)),
            "ci_low": low,
            "ci_high": high,
        }

    def _limits_and_statistic(
        self, derived: Derived, line: Linearised, error: float
    ) -> tuple[Floats, float]:
        """The test is made as the interval is, so that it rejects just when that excludes 0."""
        shares = np.array([self.alpha / 2, 1 - self.alpha / 2])
        if self.resamples is not None and np.isfinite(error):
            resampled = derived.inner_at(self.resamples[:, line.places].T)
            statistic = _percentile_statistic(resampled, wald=line.value / error)
            return np.nanquantile(resampled, shares), statistic
        limits = self._of_monotone(derived, line)
        if limits is None:
            return line.value + ndtri(shares) * error, line.value / error
        own_p_value = self.columns["p_value"][line.places[0]]
        if abs(derived.inner_at([0.0])) < 1e-12 and own_p_value > 0:
            return limits, -np.sign(line.value) * ndtri(own_p_value / 2)
        towards_zero = limits[0] if line.value > 0 else limits[1]
        return limits, ndtri(shares[1]) * line.value / abs(line.value - towards_zero)

    def _of_monotone(self, derived: Derived, line: Linearised) -> Floats | None:
        """A monotone function of one parameter keeps that parameter's own interval."""
        if len(line.places) > 1:
            return None
        low, high = (self.columns[end][line.places[0]] for end in ("ci_low", "ci_high"))
        along = derived.inner_at([np.linspace(low, high, _PROBES_OF_MONOTONY)])
        rises = np.diff(along)
        return np.sort(along[[0, -1]]) if (rises > 0).all() or (rises < 0).all() else None


def _percentile_statistic(resampled: Floats, wald: float) -> float:
    """The normal quantile of 0's place among the resamples. Beyond them all, it is Wald's."""
    in_order = np.sort(resampled[np.isfinite(resampled)])
    if in_order[0] < 0 < in_order[-1]:
        return float(-ndtri(np.interp(0, in_order, np.linspace(0, 1, len(in_order)))))
    return float(np.copysign(max(abs(wald), -ndtri(0.5 / max(len(in_order), 50))), in_order.sum()))
