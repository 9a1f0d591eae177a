"""Standard errors, intervals and tests for functions of the parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jmsim.arrays import Floats
from jmsim.postfit.derived import Derived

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

    def linearised(self, derived: Derived, places: list[int]) -> Linearised:
        """Of a ratio's logarithm."""
        values = self.columns["estimate"][places]
        gradient = derived.inner_gradient(values, self.columns["std_error"][places])
        return Linearised(float(derived.inner_at(values)), places, gradient)

    def covariance_of(self, first: Linearised, second: Linearised) -> float:
        block = self.covariance.take(first.places, axis=0).take(second.places, axis=1)
        return float(first.gradient @ block @ second.gradient)

    def derived_row(self, derived: Derived, places: list[int]) -> dict[str, float]:
        """The tidy table's numbers for a function of the parameters at these places."""
        line = self.linearised(derived, places)
        with np.errstate(all="ignore"):
            error = np.sqrt(np.float64(self.covariance_of(line, line)))
            statistic = line.value / error
        low, high = derived.outer(self._limits(derived, line, error))
        estimate = derived.outer(line.value)
        return {
            "estimate": estimate,
            "std_error": error * (estimate if derived.is_ratio else 1),
            "statistic": statistic,
            "p_value": 2 * ndtr(-abs(statistic)),
            "ci_low": low,
            "ci_high": high,
        }

    def _limits(self, derived: Derived, line: Linearised, error: float) -> Floats:
        shares = np.array([self.alpha / 2, 1 - self.alpha / 2])
        if self.resamples is not None and np.isfinite(error):
            return np.nanquantile(derived.inner_at(self.resamples[:, line.places].T), shares)
        if len(line.places) == 1:  # A monotone function keeps its parameter's own interval.
            low, high = (self.columns[end][line.places[0]] for end in ("ci_low", "ci_high"))
            with np.errstate(invalid="ignore"):
                along = derived.inner_at([np.linspace(low, high, _PROBES_OF_MONOTONY)])
                rises = np.diff(along)
            if (rises > 0).all() or (rises < 0).all():
                return np.sort(along[[0, -1]])
        return line.value + ndtri(shares) * error
