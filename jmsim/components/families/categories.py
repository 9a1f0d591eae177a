"""Binary and ordinal markers, with logit links. Equations are those of docs/derivations.md."""

from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from jmsim.arrays import Floats
from jmsim.components.families.base import (
    CURVATURE,
    LOG_DENSITY,
    OWN,
    SCORE,
    Cumulative,
    Family,
    empty_rows,
)
from jmsim.data.outcomes import Measured, Range
from jmsim.engine.numerics.jit import leaf
from jmsim.engine.numerics.special import logistic

_OPEN_END = 500.0  # As a threshold, as good as infinite.


def _is_zero_or_one(y: Floats) -> Floats:
    return (y == 0) | (y == 1)


class BinaryFamily(Family):
    name = "binary"
    is_continuous = False
    link = "logit"
    range = Range(labels="two", allows=_is_zero_or_one, wanted="0 or 1")

    def densities(self, observed: Measured, predictor: Floats, values: Floats) -> Floats:
        rows = empty_rows(predictor)
        _binary(observed.y, predictor, rows)
        return rows

    def linked(self, y: Floats) -> Floats:
        return logit(y.mean()) + (y - y.mean()) * 4

    def mean(self, predictor: Floats, values: Floats) -> Floats:
        return expit(predictor)

    def probabilities(self, observed: Measured, predictor: Floats, values: Floats) -> Cumulative:
        of_zero = expit(-predictor)
        return Cumulative(observed.y * of_zero, np.maximum(observed.y, of_zero))

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Floats) -> Floats:
        return (rng.random(predictor.shape) < expit(predictor)).astype(np.int64)


@leaf
def _binary(y: Floats, predictor: Floats, rows: Floats) -> None:
    """log p for a 1, and log(1 - p) for a 0, as in (D40)."""
    for q in range(len(predictor)):
        for m in range(len(y)):
            p, log_p = logistic(predictor[q, m])
            rows[LOG_DENSITY, q, m] = log_p - (1.0 - y[m]) * predictor[q, m]
            rows[SCORE, q, m] = y[m] - p
            rows[CURVATURE, q, m] = p * (1.0 - p)


class OrdinalFamily(Family):
    """Grades 1, 2, ...: the logit of P(y <= j) is threshold j less the predictor.

    The first threshold is 0, since the predictor has an intercept. The values are the others.
    """

    name = "ordinal"
    is_continuous = False
    link = "cumulative logit"
    range = Range(labels="grades")
    parameter = "thresholds"

    def terms(self, labels: list[str]) -> list[str]:
        return [f"threshold[{low}|{high}]" for low, high in pairwise(labels[1:])]

    def _bounds(self, y: Floats, values: Floats) -> tuple[Floats, Floats]:
        thresholds = np.concatenate([[-_OPEN_END, 0.0], values, [_OPEN_END]])
        grade = y.astype(np.int64)
        return thresholds[grade - 1], thresholds[grade]

    def densities(self, observed: Measured, predictor: Floats, values: Floats) -> Floats:
        rows = empty_rows(predictor, extra=2)
        _ordinal(*self._bounds(observed.y, values), predictor, rows)
        return rows

    def log_constant(self, observed: Measured, values: Floats) -> Floats:
        lower, upper = self._bounds(observed.y, values)
        return np.log(-np.expm1(lower - upper))

    def parameter_scores(self, observed: Measured, values: Floats, expected: Floats) -> Floats:
        lower, upper = self._bounds(observed.y, values)
        of_gap = np.exp(lower - upper) / -np.expm1(lower - upper)
        grade_below = np.arange(2, len(values) + 2)[:, None]
        as_lower = (observed.y == grade_below + 1) * (expected[0] - of_gap)
        return as_lower + (observed.y == grade_below) * (expected[1] + of_gap)

    def values_of(self, free: Floats) -> Floats:
        return np.cumsum(np.exp(free))

    def free_of(self, values: Floats) -> Floats:
        return np.log(np.diff(values, prepend=0))

    def jacobian(self, free: Floats) -> Floats:
        return np.tri(len(free)) * np.exp(free)

    def _marginal_thresholds(self, y: Floats) -> Floats:
        """Somewhat spread out, as they are once a subject's own level is known."""
        return 1.3 * logit(np.cumsum(np.bincount(y.astype(np.int64)))[1:-1] / len(y))

    def linked(self, y: Floats) -> Floats:
        return (y - y.mean()) / y.std() * 2 - self._marginal_thresholds(y)[0]

    def start(self, y: Floats) -> Floats:
        thresholds = self._marginal_thresholds(y)
        return thresholds[1:] - thresholds[0]

    def mean(self, predictor: Floats, values: Floats) -> Floats:
        """Of the grade's number."""
        return 1 + expit(predictor[..., None] - np.append(0, values)).sum(axis=-1)

    def probabilities(self, observed: Measured, predictor: Floats, values: Floats) -> Cumulative:
        lower, upper = self._bounds(observed.y, values)
        return Cumulative(expit(lower - predictor), expit(upper - predictor))

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Floats) -> Floats:
        return 1 + np.searchsorted(np.append(0, values), rng.logistic(predictor))


@leaf
def _ordinal(lower: Floats, upper: Floats, predictor: Floats, rows: Floats) -> None:
    """(D40): a grade's chance is those of being over its lower and under its upper threshold, times
    a factor that the predictor is not in."""
    for q in range(len(predictor)):
        for m in range(len(lower)):
            over, log_over = logistic(predictor[q, m] - lower[m])
            under, log_under = logistic(upper[m] - predictor[q, m])
            rows[LOG_DENSITY, q, m] = log_over + log_under
            rows[SCORE, q, m] = under - over
            rows[CURVATURE, q, m] = over * (1.0 - over) + under * (1.0 - under)
            rows[OWN, q, m] = over - 1.0
            rows[OWN + 1, q, m] = 1.0 - under
