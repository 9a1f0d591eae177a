"""Counts, whose mean is the exponential of the predictor. Equations are in docs/derivations.md."""

from typing import ClassVar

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
from jmsim.data.outcomes import Measured, Range
from jmsim.engine.numerics.jit import leaf
from jmsim.engine.numerics.special import exp, log
from jmsim.errors import InputError

_LARGEST_SIZE = 1e5  # Beyond it, differences of log Gamma lose their digits.
_LEAST_DISPERSION = -0.5
_LARGEST_MEAN = 100_000  # Of a generalised Poisson draw, whose time grows with it.
_TANGENT_FROM = 0.01
_MEDIAN_GAP = 0.954  # Between two independent standard normal draws.


def _is_count(y: Floats) -> Floats:
    return (y >= 0) & (y == np.floor(y))


class _CountFamily(Family):
    link = "log"
    range = Range(allows=_is_count, wanted="a whole number from 0 on")
    is_continuous = False
    takes_offset = True

    def linked(self, y: Floats) -> Floats:
        return np.log(y + 0.5)

    def best_predictor(self, y: Floats) -> Floats:
        return self.linked(y)

    def mean(self, predictor: Floats, values: Floats) -> Floats:
        return np.exp(predictor)


class PoissonFamily(_CountFamily):
    name = "poisson"
    has_laplace_score_at_mode = True

    def densities(self, observed: Measured, predictor: Floats, values: Floats) -> Floats:
        rows = empty_rows(predictor)
        _poisson(observed.y, predictor, rows)
        return rows

    def log_constant(self, observed: Measured, values: Floats) -> Floats:
        return -special.gammaln(observed.y + 1)

    def probabilities(self, observed: Measured, predictor: Floats, values: Floats) -> Cumulative:
        mean = np.exp(predictor)
        return Cumulative(
            special.gammaincc(observed.y, mean), special.gammaincc(observed.y + 1, mean)
        )

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Floats) -> Floats:
        return rng.poisson(np.exp(np.minimum(predictor, 40)))


@leaf
def _poisson(y: Floats, predictor: Floats, rows: Floats) -> None:
    """y eta - mu, as in (D40)."""
    for q in range(len(predictor)):
        for m in range(len(y)):
            mean = exp(predictor[q, m])
            rows[LOG_DENSITY, q, m] = y[m] * predictor[q, m] - mean
            rows[SCORE, q, m] = y[m] - mean
            rows[CURVATURE, q, m] = mean


class NegativeBinomialFamily(_CountFamily):
    """Its variance is mu + mu^2 / size."""

    name = "negative-binomial"
    parameter = "size"
    special_cases: ClassVar = {"poisson": np.inf}

    def densities(self, observed: Measured, predictor: Floats, values: Floats) -> Floats:
        rows = empty_rows(predictor, extra=1)
        _negative_binomial(observed.y, predictor, values[0], rows)
        return rows

    def log_constant(self, observed: Measured, values: Floats) -> Floats:
        (size,) = values
        ways = (
            special.gammaln(observed.y + size)
            - special.gammaln(size)
            - special.gammaln(observed.y + 1)
        )
        return ways - observed.y * np.log(size)

    def parameter_scores(self, observed: Measured, values: Floats, expected: Floats) -> Floats:
        return expected + special.digamma(observed.y + values[0]) - special.digamma(values[0])

    def values_of(self, free: Floats) -> Floats:
        return 1 / (np.exp(-free) + 1 / _LARGEST_SIZE)

    def free_of(self, values: Floats) -> Floats:
        return -np.log(np.maximum(1 / values - 1 / _LARGEST_SIZE, 1e-12))

    def jacobian(self, free: Floats) -> Floats:
        return np.diag(self.values_of(free) ** 2 * np.exp(-free))

    def caution(self, values: Floats) -> str | None:
        if values[0] < _LARGEST_SIZE / 10:
            return None
        return "varies no more than a Poisson count, so its size is infinite. Use poisson"

    def start(self, y: Floats) -> Floats:
        return np.array([3.0])

    def probabilities(self, observed: Measured, predictor: Floats, values: Floats) -> Cumulative:
        (size,) = values
        p = size / (size + np.exp(predictor))
        below = np.where(observed.y > 0, special.betainc(size, np.maximum(observed.y, 1), p), 0.0)
        return Cumulative(below, special.betainc(size, observed.y + 1, p))

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Floats) -> Floats:
        (size,) = values
        return rng.poisson(rng.gamma(size, np.exp(np.minimum(predictor, 35)) / size))


@leaf
def _negative_binomial(y: Floats, predictor: Floats, size: float, rows: Floats) -> None:
    """y eta - (y + size) log(1 + mu / size), as in (D40)."""
    for q in range(len(predictor)):
        for m in range(len(y)):
            mean = exp(predictor[q, m])
            share = 1.0 / (size + mean)
            log_ratio = log(1.0 + mean / size)
            rows[LOG_DENSITY, q, m] = y[m] * predictor[q, m] - (y[m] + size) * log_ratio
            rows[SCORE, q, m] = (y[m] - mean) * size * share
            rows[CURVATURE, q, m] = (y[m] + size) * size * share * mean * share
            rows[OWN, q, m] = (mean - y[m]) * share - log_ratio


class GeneralisedPoissonFamily(_CountFamily):
    """Its variance is (1 + dispersion)^2 mu, so it can be below the mean.

    With a negative dispersion the counts end before mu / -dispersion, and the probabilities add up
    to nearly 1. At -1/2 the family ends: there Consul's (1989) lambda is -1.
    """

    name = "generalised-poisson"
    parameter = "dispersion"
    special_cases: ClassVar = {"poisson": 0.0}
    is_positive = False
    has_laplace_score_at_mode = True  # Averaged over a normal, its scores may have no root.

    def densities(self, observed: Measured, predictor: Floats, values: Floats) -> Floats:
        rows = empty_rows(predictor, extra=1)
        _generalised_poisson(observed.y, predictor, values[0], rows)
        return rows

    def log_constant(self, observed: Measured, values: Floats) -> Floats:
        (d,) = values
        return -observed.y * (d / (1 + d) + np.log1p(d)) - special.gammaln(observed.y + 1)

    def parameter_scores(self, observed: Measured, values: Floats, expected: Floats) -> Floats:
        (d,) = values
        return expected - observed.y * (2 + d) / (1 + d) ** 2

    def values_of(self, free: Floats) -> Floats:
        return np.exp(free) + _LEAST_DISPERSION

    def free_of(self, values: Floats) -> Floats:
        return np.log(values - _LEAST_DISPERSION)

    def caution(self, values: Floats) -> str | None:
        if values[0] > _LEAST_DISPERSION + 0.005:
            return None
        return "varies less than a generalised Poisson count can, so its dispersion is at -0.5"

    def start(self, y: Floats) -> Floats:
        """The SD of sqrt(y) is near (1 + dispersion) / 2, and most neighbours share a subject."""
        sd = np.median(np.abs(np.diff(np.sqrt(y)))) / _MEDIAN_GAP
        return np.array([max(2 * sd - 1, 0.1)])

    def probabilities(self, observed: Measured, predictor: Floats, values: Floats) -> Cumulative:
        below = np.zeros(len(observed.y))
        for count in range(int(observed.y.max())):
            above = observed.y > count
            below[above] += _chance_of(count, predictor[above], values[0])
        up_to = below + _chance_of(observed.y, predictor, values[0])
        return Cumulative(np.minimum(below, 1), np.minimum(up_to, 1))

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Floats) -> Floats:
        """By inversion: count up until the probabilities have used a uniform number."""
        eta = predictor.ravel()
        if eta.max() > np.log(_LARGEST_MEAN):
            raise InputError(f"A generalised Poisson marker has a mean above {_LARGEST_MEAN:,}.")
        left = rng.random(len(eta))
        counts = np.zeros(len(eta), np.int64)
        going = np.arange(len(eta))
        while len(going):
            left[going] -= _chance_of(counts[going], eta[going], values[0])
            has_next = np.exp(eta[going]) + values[0] * (counts[going] + 1) > 0
            going = going[(left[going] > 1e-9) & has_next]
            counts[going] += 1
        return counts.reshape(predictor.shape)


def _chance_of(y: Floats | int, predictor: Floats, d: float) -> Floats:
    reach = np.exp(predictor) + d * y
    with np.errstate(invalid="ignore", divide="ignore"):
        log_chance = predictor + (y - 1) * np.log(reach) - reach / (1 + d) - y * np.log1p(d)
    return np.where(reach > 0, np.exp(log_chance - special.gammaln(y + 1)), 0.0)


@leaf
def _generalised_poisson(y: Floats, predictor: Floats, d: float, rows: Floats) -> None:
    """y eta + (y - 1) log u - mu / (1 + d), where u = 1 + d y / mu, as in (D40).

    A count is impossible once u reaches 0. Just before, the logarithm goes on as its tangent, which
    keeps the density negligible there, and its derivatives finite.
    """
    for q in range(len(predictor)):
        for m in range(len(y)):
            mean = exp(predictor[q, m])
            rate = mean / (1.0 + d)
            excess = d * y[m] / mean
            u = max(1.0 + excess, _TANGENT_FROM)
            log_u = log(u) + (1.0 + excess - u) / u
            pull = (y[m] - 1.0) * excess / u
            bend = pull * excess / u if u > _TANGENT_FROM else 0.0
            rows[LOG_DENSITY, q, m] = y[m] * predictor[q, m] + (y[m] - 1.0) * log_u - rate
            rows[SCORE, q, m] = y[m] - pull - rate
            rows[CURVATURE, q, m] = max(rate + bend - pull, 0.0)
            rows[OWN, q, m] = (y[m] - 1.0) * y[m] / (mean * u) + rate / (1.0 + d)
