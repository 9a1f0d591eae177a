"""How well a fit knows the jumps of its unspecified baselines: (D53) of docs/derivations.md."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics.hats import MOST_HATS, hats

_JUMPS_TO_A_HAT = 10  # In a file without the data.


class JumpCovariance(NamedTuple):
    """The log jumps are `slopes` times the estimates, plus errors that are independent of those.

    Each list has an entry for each baseline, which is empty for one that is parametric.
    """

    slopes: list[Floats]
    """(jumps, parameters)."""
    variances: list[Floats]
    """Of each error, were the random effects known."""
    along_hats: Floats | None = None
    """The covariance that unknown random effects add, along all the baselines' hat functions."""

    @classmethod
    def from_information(
        cls, slopes: list[Floats], events: Sequence[Floats], on_hats: Floats
    ) -> Self:
        """`on_hats` is the information along the hat functions, with the parameters known."""
        added = np.linalg.inv(on_hats)
        first = 0
        for counts in events:
            smooth = hats(len(counts), MOST_HATS)
            own = slice(first, first + smooth.shape[1])
            added[own, own] -= np.linalg.inv((smooth.T * counts) @ smooth)
            first = own.stop
        return cls(slopes, [1 / counts for counts in events], added)

    def through_parameters(self, gradients: Sequence[Floats]) -> Floats:
        """(quantities, parameters), from each baseline's gradient as (quantities, its jumps)."""
        pairs = zip(gradients, self.slopes, strict=True)
        return sum((gradient @ slopes for gradient, slopes in pairs), np.zeros(1))

    def given_parameters(self, gradients: Sequence[Floats]) -> Floats:
        """(quantities, quantities): the covariance that the errors give them."""
        pairs = zip(gradients, self.variances, strict=True)
        covariance = sum(((gradient * own) @ gradient.T for gradient, own in pairs), np.zeros(1))
        if self.along_hats is None:
            return covariance
        moves = np.hstack([own @ hats(own.shape[1], MOST_HATS) for own in gradients])
        return covariance + moves @ self.along_hats @ moves.T

    def of_log_cumulative(
        self, baseline: int, jumps: Floats, covariance: Floats, shift: Floats
    ) -> Floats:
        """Its SE at each jump. `shift` is the gradient of a constant that is added to it."""
        cumulative = np.cumsum(jumps)

        def running_mean(by_jump: Floats) -> Floats:
            return np.cumsum(jumps[:, None] * by_jump, axis=0) / cumulative[:, None]

        gradient = running_mean(self.slopes[baseline]) + shift
        variance = (gradient @ covariance * gradient).sum(axis=1)
        variance += np.cumsum(jumps**2 * self.variances[baseline]) / cumulative**2
        if self.along_hats is not None:
            first = sum(hats(len(own), MOST_HATS).shape[1] for own in self.variances[:baseline])
            moves = running_mean(hats(len(jumps), MOST_HATS))
            own = slice(first, first + moves.shape[1])
            variance += (moves @ self.along_hats[own, own] * moves).sum(axis=1)
        return np.sqrt(variance)

    def smoothed(self) -> Self:
        """A jump's slopes are means over its risk set, whose steps would reveal subjects."""
        slopes = []
        for own, variances in zip(self.slopes, self.variances, strict=True):
            count = min(len(own) // _JUMPS_TO_A_HAT, MOST_HATS)
            smooth = hats(len(own), count) if count > 1 else np.ones((len(own), 1))
            weights = 1 / np.sqrt(np.maximum(variances, 1e-12))[:, None]
            slopes.append(smooth @ np.linalg.lstsq(smooth * weights, own * weights)[0])
        return self._replace(slopes=slopes)
