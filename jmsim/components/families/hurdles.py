"""Markers that are zero with some chance, and otherwise positive: (D65) of docs/derivations.md."""

from types import MappingProxyType

import numpy as np
from scipy.special import expit

from jmsim.arrays import Floats
from jmsim.components.families.base import Cumulative, Family, FamilyPart, Values
from jmsim.components.families.categories import BinaryFamily
from jmsim.components.families.counts import NegativeBinomialFamily, PoissonFamily
from jmsim.components.families.normal import NORMAL
from jmsim.components.families.regressed import RegressedFamily
from jmsim.components.predictors import ZERO
from jmsim.data.outcomes import Measured, Range


def _is_not_negative(y: Floats) -> Floats:
    return y >= 0


class HurdleFamily(Family):
    """Its last predictor is the log odds of a zero. Its other ones are the `positive` part's."""

    link = "log"
    positive: Family

    def __init__(self, positive: Family | None = None) -> None:
        self.positive = positive = positive or self.positive
        self.parameters = positive.parameters
        self.dispersion_link = positive.dispersion_link
        self.takes_offset = positive.takes_offset
        self.predictors = (*positive.predictors, ZERO)

    def parts(self, observed: Measured) -> list[FamilyPart]:
        rows = np.flatnonzero(observed.y > 0)
        is_zero = observed._replace(y=1.0 * (observed.y == 0), offset=0 * observed.offset)
        above_zero = self._as_positive_sees(observed.take(rows))
        return [
            FamilyPart(self.positive, self.positive.predictors, rows, above_zero),
            FamilyPart(BinaryFamily(), (ZERO,), np.arange(len(is_zero.y)), is_zero),
        ]

    def _as_positive_sees(self, observed: Measured) -> Measured:
        return observed

    def mean(self, predictor: Floats, values: Values) -> Floats:
        """With the zeros."""
        *of_positive, log_odds = values
        return expit(-log_odds) * self._positive_mean(predictor, of_positive)

    def _positive_mean(self, predictor: Floats, values: Values) -> Floats:
        return self.positive.mean(predictor, values)

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        *of_positive, log_odds = values
        is_positive = observed.y > 0
        seen = self._as_positive_sees(observed._replace(y=np.where(is_positive, observed.y, 1.0)))
        below, up_to = self.positive.probabilities(seen, predictor, of_positive)
        of_zero = expit(log_odds)
        return Cumulative(
            below=is_positive * (of_zero + (1 - of_zero) * below),
            up_to=of_zero + is_positive * (1 - of_zero) * up_to,
        )

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        *of_positive, log_odds = values
        is_positive = rng.random(predictor.shape) >= expit(log_odds)
        return is_positive * self._positive_draw(rng, predictor, of_positive)

    def _positive_draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        return self.positive.draw(rng, predictor, values)


class HurdleLognormalFamily(HurdleFamily):
    """The predictor is the mean of log y, where y is above 0."""

    name = "hurdle-lognormal"
    range = Range(allows=_is_not_negative, wanted="0 or above", needs_zeros=True)
    measure = "both"
    is_lognormal = True
    positive = NORMAL

    def _as_positive_sees(self, observed: Measured) -> Measured:
        return observed._replace(y=np.log(observed.y))

    def log_jacobian(self, y: Floats) -> float:
        return -float(np.log(y[y > 0]).sum())

    def _positive_mean(self, predictor: Floats, values: Values) -> Floats:
        (variance,) = values
        if isinstance(self.positive, RegressedFamily):
            assert self.dispersion_link is not None
            variance = self.dispersion_link.value(variance)
        return np.exp(predictor + variance / 2)

    def _positive_draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        return np.exp(self.positive.draw(rng, predictor, values))


class HurdlePoissonFamily(HurdleFamily):
    """The predictor is the log of the mean that the count would have, were it not truncated."""

    name = "hurdle-poisson"
    range = PoissonFamily.range._replace(needs_zeros=True)
    measure = "probability"
    positive: Family = PoissonFamily(is_truncated=True)


class HurdleNegativeBinomialFamily(HurdlePoissonFamily):
    name = "hurdle-negative-binomial"
    special_cases = MappingProxyType({HurdlePoissonFamily.name: (np.inf,)})
    positive = NegativeBinomialFamily(is_truncated=True)
