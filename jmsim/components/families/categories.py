"""Binary, binomial and ordinal markers, with logit links. See docs/derivations.md."""

from itertools import pairwise

import numpy as np
from scipy.special import betainc, expit, gammaln, logit

from jmsim.arrays import Floats
from jmsim.components.families.base import (
    CURVATURE,
    LOG_DENSITY,
    OWN,
    SCORE,
    Cumulative,
    Family,
    Values,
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
    measure = "probability"
    link = "logit"
    range = Range(labels="two", allows=_is_zero_or_one, wanted="0 or 1")

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        rows = empty_rows(predictor)
        _binary(observed.y, predictor, rows)
        return rows

    def linked(self, y: Floats) -> Floats:
        return logit(y.mean()) + (y - y.mean()) * 4

    def mean(self, predictor: Floats, values: Values) -> Floats:
        return expit(predictor)

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        of_zero = expit(-predictor)
        return Cumulative(observed.y * of_zero, np.maximum(observed.y, of_zero))

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        return (rng.random(predictor.shape) < expit(predictor)).astype(np.int64)


@leaf
def _binary(y: Floats, predictor: Floats, rows: Floats) -> None:
    """log p for a 1, and log(1 - p) for a 0, as in (D43)."""
    for q in range(len(predictor)):
        for m in range(len(y)):
            p, log_p = logistic(predictor[q, m])
            rows[LOG_DENSITY, q, m] = log_p - (1.0 - y[m]) * predictor[q, m]
            rows[SCORE, q, m] = y[m] - p
            rows[CURVATURE, q, m] = p * (1.0 - p)


class BinomialFamily(BinaryFamily):
    """A measurement is the share of its trials that succeed, as in R's glm."""

    name = "binomial"
    range = Range(has_trials=True)

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        rows = super().densities(observed, predictor, values)
        rows *= observed.trials
        return rows

    def log_constant(self, observed: Measured, values: Values) -> Floats:
        successes, failures = _counts(observed)
        return gammaln(observed.trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        successes, failures = _counts(observed)
        of_failure = expit(-predictor)
        below = betainc(failures + 1, np.maximum(successes, 1), of_failure)
        up_to = betainc(np.maximum(failures, 1), successes + 1, of_failure)
        return Cumulative(np.where(successes > 0, below, 0.0), np.where(failures > 0, up_to, 1.0))

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        """Its one value is the number of trials."""
        (trials,) = values
        return rng.binomial(np.asarray(trials, np.int64), expit(predictor)) / trials


def _counts(observed: Measured) -> tuple[Floats, Floats]:
    successes = np.rint(observed.y * observed.trials)
    return successes, observed.trials - successes


class OrdinalFamily(Family):
    """Grades 1, 2, ...: the logit of P(y <= j) is threshold j less the predictor.

    The first threshold is 0, since the predictor has an intercept. The values are the others.
    """

    name = "ordinal"
    measure = "probability"
    link = "cumulative logit"
    range = Range(labels="grades")
    parameters = ("thresholds",)

    def terms(self, labels: list[str]) -> list[str]:
        return [f"threshold[{low}|{high}]" for low, high in pairwise(labels[1:])]

    def _bounds(self, y: Floats, values: Values) -> tuple[Floats, Floats]:
        thresholds = np.concatenate([[-_OPEN_END, 0.0], values, [_OPEN_END]])
        grade = y.astype(np.int64)
        return thresholds[grade - 1], thresholds[grade]

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        rows = empty_rows(predictor, extra=2)
        _ordinal(*self._bounds(observed.y, values), predictor, rows)
        return rows

    def log_constant(self, observed: Measured, values: Values) -> Floats:
        lower, upper = self._bounds(observed.y, values)
        return np.log(-np.expm1(lower - upper))

    def parameter_scores(self, observed: Measured, values: Values, expected: Floats) -> Floats:
        lower, upper = self._bounds(observed.y, values)
        of_gap = np.exp(lower - upper) / -np.expm1(lower - upper)
        grade_below = np.arange(2, len(values) + 2).reshape(-1, *[1] * expected[0].ndim)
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

    def mean(self, predictor: Floats, values: Values) -> Floats:
        """Of the grade's number."""
        return 1 + expit(predictor[..., None] - np.append(0, values)).sum(axis=-1)

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        lower, upper = self._bounds(observed.y, values)
        return Cumulative(expit(lower - predictor), expit(upper - predictor))

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        return 1 + np.searchsorted(np.append(0, values), rng.logistic(predictor))


@leaf
def _ordinal(lower: Floats, upper: Floats, predictor: Floats, rows: Floats) -> None:
    """(D43): a grade's chance is those of being over its lower and under its upper threshold, times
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
