"""Gamma and beta markers, and normal ones with detection limits. See docs/derivations.md."""

import math

import numpy as np
from scipy import special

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
from jmsim.components.families.normal import NormalFamily
from jmsim.data.outcomes import Measured, Range
from jmsim.engine.numerics.jit import leaf
from jmsim.engine.numerics.special import (
    exp,
    gamma_functions,
    log_normal_cdf,
    log_normal_density,
    logistic,
)

_NEAREST_TO_AN_END = 1e-12  # Of a drawn value, which must stay inside its family's range.


def _is_positive(y: Floats) -> Floats:
    return y > 0


def _is_share(y: Floats) -> Floats:
    return (y > 0) & (y < 1)


class GammaFamily(Family):
    """Its variance is mu^2 / shape."""

    name = "gamma"
    link = "log"
    range = Range(allows=_is_positive, wanted="above 0")
    parameter = "shape"
    has_laplace_score_at_mode = True

    def densities(self, observed: Measured, predictor: Floats, values: Floats) -> Floats:
        rows = empty_rows(predictor, extra=1)
        _gamma(observed.y, predictor, values[0], rows)
        return rows

    def log_constant(self, observed: Measured, values: Floats) -> Floats:
        (shape,) = values
        return shape * np.log(shape) - special.gammaln(shape) + (shape - 1) * np.log(observed.y)

    def parameter_scores(self, observed: Measured, values: Floats, expected: Floats) -> Floats:
        (shape,) = values
        return expected + np.log(shape * observed.y) + 1 - special.digamma(shape)

    def linked(self, y: Floats) -> Floats:
        return np.log(y + 0.1 * np.median(y))

    def best_predictor(self, y: Floats) -> Floats:
        return np.log(y)

    def start(self, y: Floats) -> Floats:
        return np.array([3 / np.log(y).var()])

    def mean(self, predictor: Floats, values: Floats) -> Floats:
        return np.exp(predictor)

    def probabilities(self, observed: Measured, predictor: Floats, values: Floats) -> Cumulative:
        chance = special.gammainc(values[0], values[0] * observed.y * np.exp(-predictor))
        return Cumulative(chance, chance)

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Floats) -> Floats:
        return np.maximum(rng.gamma(values[0], np.exp(predictor) / values[0]), 1e-300)


@leaf
def _gamma(y: Floats, predictor: Floats, shape: float, rows: Floats) -> None:
    """-shape (eta + y / mu), as in (D40)."""
    for q in range(len(predictor)):
        for m in range(len(y)):
            ratio = y[m] * exp(-predictor[q, m])
            rows[LOG_DENSITY, q, m] = -shape * (predictor[q, m] + ratio)
            rows[SCORE, q, m] = shape * (ratio - 1.0)
            rows[CURVATURE, q, m] = shape * ratio
            rows[OWN, q, m] = -(predictor[q, m] + ratio)


class BetaFamily(Family):
    """Its variance is mu (1 - mu) / (1 + precision)."""

    name = "beta"
    link = "logit"
    range = Range(allows=_is_share, wanted="strictly between 0 and 1")
    parameter = "precision"

    def densities(self, observed: Measured, predictor: Floats, values: Floats) -> Floats:
        rows = empty_rows(predictor, extra=1)
        _beta(special.logit(observed.y), predictor, values[0], rows)
        return rows

    def log_constant(self, observed: Measured, values: Floats) -> Floats:
        (precision,) = values
        return (
            special.gammaln(precision)
            - np.log(observed.y)
            + (precision - 1) * np.log1p(-observed.y)
        )

    def parameter_scores(self, observed: Measured, values: Floats, expected: Floats) -> Floats:
        return expected + special.digamma(values[0]) + np.log1p(-observed.y)

    def linked(self, y: Floats) -> Floats:
        return special.logit(0.01 + 0.98 * y)

    def start(self, y: Floats) -> Floats:
        return np.array([2 * y.mean() * (1 - y.mean()) / y.var()])

    def mean(self, predictor: Floats, values: Floats) -> Floats:
        return special.expit(predictor)

    def probabilities(self, observed: Measured, predictor: Floats, values: Floats) -> Cumulative:
        mean = special.expit(predictor)
        chance = special.betainc(mean * values[0], (1 - mean) * values[0], observed.y)
        return Cumulative(chance, chance)

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Floats) -> Floats:
        shares = rng.beta(
            values[0] * special.expit(predictor), values[0] * special.expit(-predictor)
        )
        return np.clip(shares, _NEAREST_TO_AN_END, 1 - _NEAREST_TO_AN_END)


@leaf
def _beta(logit_y: Floats, predictor: Floats, precision: float, rows: Floats) -> None:
    """a logit(y) - log Gamma(a) - log Gamma(b), as in (D40), with Fisher's curvature."""
    for q in range(len(predictor)):
        for m in range(len(logit_y)):
            mean, _ = logistic(min(max(predictor[q, m], -30.0), 30.0))
            a = mean * precision
            b = (1.0 - mean) * precision
            of_a = gamma_functions(a)
            of_b = gamma_functions(b)
            surprise = logit_y[m] - of_a[1] + of_b[1]
            slope = a * (1.0 - mean)  # Of a, in the predictor.
            rows[LOG_DENSITY, q, m] = a * logit_y[m] - of_a[0] - of_b[0]
            rows[SCORE, q, m] = slope * surprise
            rows[CURVATURE, q, m] = slope * slope * (of_a[2] + of_b[2])
            rows[OWN, q, m] = mean * surprise - of_b[1]


class LimitedNormalFamily(NormalFamily):
    """A measurement at a detection limit says only that the true one lies beyond it."""

    has_closed_form = False

    def densities(self, observed: Measured, predictor: Floats, values: Floats) -> Floats:
        rows = empty_rows(predictor, extra=1)
        _limited_normal(observed.y, observed.side, predictor, values[0], rows)
        return rows

    def log_constant(self, observed: Measured, values: Floats) -> Floats:
        return super().log_constant(observed, values) * (observed.side == 0)

    def parameter_scores(self, observed: Measured, values: Floats, expected: Floats) -> Floats:
        return expected - (observed.side == 0) / (2 * values[0])

    def start(self, y: Floats) -> Floats:
        return np.array([0.4 * y.var()])

    def probabilities(self, observed: Measured, predictor: Floats, values: Floats) -> Cumulative:
        chance, _ = super().probabilities(observed, predictor, values)
        return Cumulative(
            np.where(observed.side < 0, 0, chance), np.where(observed.side > 0, 1, chance)
        )


@leaf
def _limited_normal(
    y: Floats, side: Floats, predictor: Floats, variance: float, rows: Floats
) -> None:
    """The normal density, or at a limit the chance of lying beyond it, as in (D40)."""
    sd = math.sqrt(variance)
    for q in range(len(predictor)):
        for m in range(len(y)):
            score = (y[m] - predictor[q, m]) / variance
            rows[LOG_DENSITY, q, m] = -0.5 * variance * score * score
            rows[SCORE, q, m] = score
            rows[CURVATURE, q, m] = 1.0 / variance
            rows[OWN, q, m] = 0.5 * score * score
        for m in range(len(y)):
            if side[m]:
                beyond = side[m] * (predictor[q, m] - y[m]) / sd
                log_chance = log_normal_cdf(beyond)
                mills = math.exp(log_normal_density(beyond) - log_chance)
                rows[LOG_DENSITY, q, m] = log_chance
                rows[SCORE, q, m] = side[m] * mills / sd
                rows[CURVATURE, q, m] = mills * (mills + beyond) / variance
                rows[OWN, q, m] = -0.5 * mills * beyond / variance
