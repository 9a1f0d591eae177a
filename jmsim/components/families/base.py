"""What a family is: the distribution of a measurement, given its marker's linear predictor.

A family's own parameters are passed beside it as `values`, in the order of its `terms`. Most have
none or one.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.outcomes import Measured, Range

LOG_DENSITY, SCORE, CURVATURE, OWN = range(4)
"""The rows of what `Family.densities` gives."""


class Family:
    name: ClassVar[str]
    link: ClassVar[str]
    range: ClassVar[Range] = Range()
    """What its measurements may be."""
    parameter: ClassVar[str | None] = None
    """What a fit calls its own parameter, after `residual:<marker>:`; and a design's key for it."""
    is_positive: ClassVar[bool] = True
    """Whether that parameter is, so that its interval is formed on the log scale."""
    is_continuous: ClassVar[bool] = True
    """Otherwise its likelihood is a probability, which does not compare with a density."""
    takes_offset: ClassVar[bool] = False
    special_cases: ClassVar[dict[str, float]] = {}
    """The other families that it includes, each with its own parameter's value there."""
    has_laplace_score_at_mode: ClassVar[bool] = False
    """For `algorithm: laplace`. A normal for the posterior overstates the mean of exp(b)."""
    has_closed_form: ClassVar[bool] = False
    """Whether the random effects stay normal given the marker."""

    def terms(self, labels: list[str]) -> list[str]:
        """The names of its values, for a marker with these labels."""
        return [self.parameter] if self.parameter else []

    def densities(self, observed: Measured, predictor: Floats, values: Floats) -> Floats:
        """(rows, nodes, measurements), for a predictor that is (nodes, measurements).

        The rows are the part of the log density that has the predictor in it; its derivative; minus
        its second derivative, or a positive stand-in; and any derivatives for `parameter_scores`.
        """
        raise NotImplementedError

    def log_constant(self, observed: Measured, values: Floats) -> Floats:
        """The rest of each log density."""
        return np.zeros(len(observed.y))

    def parameter_scores(self, observed: Measured, values: Floats, expected: Floats) -> Floats:
        """(values, measurements), given the expectations of the `densities`' own rows."""
        return expected

    def values_of(self, free: Floats) -> Floats:
        """From the optimiser's parameters, which have no bounds."""
        return np.exp(free)

    def free_of(self, values: Floats) -> Floats:
        return np.log(values)

    def jacobian(self, free: Floats) -> Floats:
        """Of the values."""
        return np.diag(np.exp(free))

    def caution(self, values: Floats) -> str | None:
        """What to say if a value has run to the end of its range."""
        return None

    def linked(self, y: Floats) -> Floats:
        """Each measurement, roughly, on the scale of the predictor. A fit starts from these."""
        raise NotImplementedError

    def best_predictor(self, y: Floats) -> Floats | None:
        """About where each measurement alone is likeliest, or None if that is at infinity."""
        return None

    def start(self, y: Floats) -> Floats:
        return np.ones(1 if self.parameter else 0)

    def mean(self, predictor: Floats, values: Floats) -> Floats:
        raise NotImplementedError

    def probabilities(self, observed: Measured, predictor: Floats, values: Floats) -> "Cumulative":
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Floats) -> Floats:
        raise NotImplementedError


class Cumulative(NamedTuple):
    """The chances of less than each measurement, and of no more than it."""

    below: Any
    up_to: Any


def empty_rows(predictor: Floats, extra: int = 0) -> Floats:
    """For a kernel to fill in."""
    return np.empty((OWN + extra, *predictor.shape))
