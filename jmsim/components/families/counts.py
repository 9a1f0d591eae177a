"""Counts, whose mean is the exponential of the predictor. Equations are in docs/derivations.md."""

from types import MappingProxyType

import numpy as np
from scipy import special

from jmsim.arrays import Floats
from jmsim.components.families.base import (
    CURVATURE,
    LOG_DENSITY,
    OWN,
    SCORE,
    Cumulative,
    DispersionLink,
    Family,
    Values,
    empty_rows,
    sd_between_neighbours,
)
from jmsim.data.outcomes import Measured, Range
from jmsim.engine.numerics.jit import inlined, leaf
from jmsim.engine.numerics.special import at, exp, log
from jmsim.errors import InputError

_LARGEST_SIZE = 1e5  # Beyond it, differences of log Gamma lose their digits.
_LEAST_DISPERSION = -0.5
_LARGEST_MEAN = 100_000  # Of a generalised Poisson draw, whose time grows with it.
_TANGENT_FROM = 0.01
_SMALL = 1e-5  # Below it, two terms of a series are more exact than a difference from 1.


def _is_count(y: Floats) -> Floats:
    return (y >= 0) & (y == np.floor(y))


class _CountFamily(Family):
    link = "log"
    range = Range(allows=_is_count, wanted="a whole number from 0 on")
    measure = "probability"
    takes_offset = True

    def linked(self, y: Floats) -> Floats:
        return np.log(y + 0.5)

    def best_predictor(self, y: Floats) -> Floats:
        return self.linked(y)

    def mean(self, predictor: Floats, values: Values) -> Floats:
        return np.exp(predictor)


class _TruncatableFamily(_CountFamily):
    """If it `is_truncated`, it is the count given that it is not zero, as in (D65)."""

    def __init__(self, *, is_truncated: bool = False) -> None:
        self.is_truncated = is_truncated

    def _log_chance_of_zero(self, predictor: Floats, values: Values) -> Floats:
        raise NotImplementedError

    def _chance_above(self, y: Floats, predictor: Floats, values: Values) -> Floats:
        """For y from 0 on, and without the truncation."""
        raise NotImplementedError

    def _chance_kept(self, predictor: Floats, values: Values) -> Floats | float:
        return -np.expm1(self._log_chance_of_zero(predictor, values)) if self.is_truncated else 1.0

    def mean(self, predictor: Floats, values: Values) -> Floats:
        return np.exp(predictor) / self._chance_kept(predictor, values)

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        y = observed.y
        kept = self._chance_kept(predictor, values)
        below = 1 - self._chance_above(np.maximum(y - 1, 0), predictor, values) / kept
        up_to = 1 - self._chance_above(y, predictor, values) / kept
        return Cumulative(np.where(y > 0, below, 0.0), up_to)

    def _share_after_first(
        self, rng: np.random.Generator, predictor: Floats, values: Values
    ) -> Floats:
        """The count is that of a process through (0, 1). This is what its first jump leaves."""
        log_chance = self._log_chance_of_zero(predictor, values)
        first = np.log1p(rng.random(predictor.shape) * np.expm1(log_chance)) / log_chance
        return np.maximum(1 - first, 0.0)


@inlined
def _truncation(hazard: float) -> tuple[float, float]:
    """In (D65), from a = -log P(0): the log of 1 - P(0), and the odds of a zero."""
    of_zero = exp(-hazard)
    kept = hazard * (1.0 - 0.5 * hazard) if hazard < _SMALL else 1.0 - of_zero
    return log(kept), of_zero / kept


class PoissonFamily(_TruncatableFamily):
    name = "poisson"
    has_laplace_score_at_mode = True

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        rows = empty_rows(predictor)
        _poisson(observed.y, predictor, self.is_truncated, rows)
        return rows

    def log_constant(self, observed: Measured, values: Values) -> Floats:
        return -special.gammaln(observed.y + 1)

    def _log_chance_of_zero(self, predictor: Floats, values: Values) -> Floats:
        return -np.exp(predictor)

    def _chance_above(self, y: Floats, predictor: Floats, values: Values) -> Floats:
        return special.gammainc(y + 1, np.exp(predictor))

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        mean = np.exp(np.minimum(predictor, 40))
        if not self.is_truncated:
            return rng.poisson(mean)
        return 1 + rng.poisson(mean * self._share_after_first(rng, predictor, values))


@leaf
def _poisson(y: Floats, predictor: Floats, is_truncated: bool, rows: Floats) -> None:
    """y eta - mu, as in (D43)."""
    for q in range(len(predictor)):
        for m in range(len(y)):
            mean = exp(predictor[q, m])
            rows[LOG_DENSITY, q, m] = y[m] * predictor[q, m] - mean
            rows[SCORE, q, m] = y[m] - mean
            rows[CURVATURE, q, m] = mean
        for m in range(len(y) if is_truncated else 0):
            mean = rows[CURVATURE, q, m]
            log_kept, odds = _truncation(mean)
            pull = odds * mean
            rows[LOG_DENSITY, q, m] -= log_kept
            rows[SCORE, q, m] -= pull
            rows[CURVATURE, q, m] = max(mean + pull * (1.0 - mean - pull), 0.0)


class NegativeBinomialFamily(_TruncatableFamily):
    """Its variance is mu + mu^2 / size."""

    name = "negative-binomial"
    parameters = ("size",)
    dispersion_link = DispersionLink("log_size", highest=_LARGEST_SIZE)
    ceiling = _LARGEST_SIZE
    special_cases = MappingProxyType({"poisson": (np.inf,)})

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        rows = empty_rows(predictor, extra=1)
        _negative_binomial(observed.y, predictor, values[0], self.is_truncated, rows)
        return rows

    def log_constant(self, observed: Measured, values: Values) -> Floats:
        (size,) = values
        ways = (
            special.gammaln(observed.y + size)
            - special.gammaln(size)
            - special.gammaln(observed.y + 1)
        )
        return ways - observed.y * np.log(size)

    def parameter_scores(self, observed: Measured, values: Values, expected: Floats) -> Floats:
        return expected + special.digamma(observed.y + values[0]) - special.digamma(values[0])

    def dispersion_information(self, predictor: Floats, values: Values) -> Floats:
        return 0.5 * special.expit(predictor - np.log(values[0])) ** 2

    def caution(self, values: Floats) -> str | None:
        if values[0] < self.ceiling / 10:
            return None
        simpler = "hurdle-poisson" if self.is_truncated else "poisson"
        return f"varies no more than a Poisson count, so its size is infinite. Use {simpler}"

    def start(self, y: Floats) -> Floats:
        return np.array([3.0])

    def _log_chance_of_zero(self, predictor: Floats, values: Values) -> Floats:
        (size,) = values
        return -size * np.log1p(np.exp(predictor) / size)

    def _chance_above(self, y: Floats, predictor: Floats, values: Values) -> Floats:
        (size,) = values
        return special.betainc(y + 1, size, special.expit(predictor - np.log(size)))

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        (size,) = values
        scale = np.exp(np.minimum(predictor, 35)) / size
        if not self.is_truncated:
            return rng.poisson(rng.gamma(size, scale))
        # It is a Poisson number of jumps, whose sizes have the logarithmic distribution.
        first_jump = rng.logseries(np.minimum(scale / (1 + scale), 1 - 1e-15))
        rest = self._share_after_first(rng, predictor, values)
        return first_jump + rng.poisson(rng.gamma(size * rest, scale))


@leaf
def _negative_binomial(
    y: Floats, predictor: Floats, sizes: Floats | float, is_truncated: bool, rows: Floats
) -> None:
    """y eta - (y + size) log(1 + mu / size), as in (D43)."""
    for q in range(len(predictor)):
        for m in range(len(y)):
            size = at(sizes, q, m)
            mean = exp(predictor[q, m])
            share = 1.0 / (size + mean)
            log_ratio = log(1.0 + mean / size)
            rows[LOG_DENSITY, q, m] = y[m] * predictor[q, m] - (y[m] + size) * log_ratio
            rows[SCORE, q, m] = (y[m] - mean) * size * share
            rows[CURVATURE, q, m] = (y[m] + size) * size * share * mean * share
            rows[OWN, q, m] = (mean - y[m]) * share - log_ratio
        for m in range(len(y) if is_truncated else 0):
            size = at(sizes, q, m)
            ratio = exp(predictor[q, m]) / size
            share = 1.0 / (1.0 + ratio)
            log_ratio = ratio * (1.0 - 0.5 * ratio) if ratio < _SMALL else log(1.0 + ratio)
            log_kept, odds = _truncation(size * log_ratio)
            slope = size * ratio * share  # Of -log P(0), in the predictor.
            pull = odds * slope
            rows[LOG_DENSITY, q, m] -= log_kept
            rows[SCORE, q, m] -= pull
            bend = rows[CURVATURE, q, m] + pull * (share - slope - pull)
            rows[CURVATURE, q, m] = max(bend, 0.0)
            rows[OWN, q, m] -= odds * (log_ratio - ratio * share)


class GeneralisedPoissonFamily(_CountFamily):
    """Its variance is (1 + dispersion)^2 mu, so it can be below the mean.

    With a negative dispersion the counts end before mu / -dispersion, and the probabilities add up
    to nearly 1. At -1/2 the family ends: there Consul's (1989) lambda is -1.
    """

    name = "generalised-poisson"
    parameters = ("dispersion",)
    dispersion_link = DispersionLink("log_dispersion", shift=-1.0, lowest=_LEAST_DISPERSION)
    special_cases = MappingProxyType({"poisson": (0.0,)})
    is_positive = False
    has_laplace_score_at_mode = True  # Averaged over a normal, its scores may have no root.

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        rows = empty_rows(predictor, extra=1)
        _generalised_poisson(observed.y, predictor, values[0], rows)
        return rows

    def log_constant(self, observed: Measured, values: Values) -> Floats:
        (d,) = values
        return -observed.y * (d / (1 + d) + np.log1p(d)) - special.gammaln(observed.y + 1)

    def parameter_scores(self, observed: Measured, values: Values, expected: Floats) -> Floats:
        (d,) = values
        return expected - observed.y * (2 + d) / (1 + d) ** 2

    def values_of(self, free: Floats) -> Floats:
        return np.exp(free) + _LEAST_DISPERSION

    def free_of(self, values: Floats) -> Floats:
        return np.log(values - _LEAST_DISPERSION)

    def jacobian(self, free: Floats) -> Floats:
        return np.diag(np.exp(free))

    def dispersion_information(self, predictor: Floats, values: Values) -> float:
        return 1.5

    def caution(self, values: Floats) -> str | None:
        if values[0] > _LEAST_DISPERSION + 0.005:
            return None
        return "varies less than a generalised Poisson count can, so its dispersion is at -0.5"

    def start(self, y: Floats) -> Floats:
        """The SD of sqrt(y) is near (1 + dispersion) / 2."""
        return np.array([max(2 * sd_between_neighbours(np.sqrt(y)) - 1, 0.1)])

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        below = np.zeros(len(observed.y))
        d = np.broadcast_to(values[0], below.shape)
        for count in range(int(observed.y.max())):
            above = observed.y > count
            below[above] += _chance_of(count, predictor[above], d[above])
        up_to = below + _chance_of(observed.y, predictor, values[0])
        return Cumulative(np.minimum(below, 1), np.minimum(up_to, 1))

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        """By inversion: count up until the probabilities have used a uniform number."""
        eta = predictor.ravel()
        d = np.broadcast_to(values[0], predictor.shape).ravel()
        if eta.max() > np.log(_LARGEST_MEAN):
            raise InputError(f"A generalised Poisson marker has a mean above {_LARGEST_MEAN:,}.")
        left = rng.random(len(eta))
        counts = np.zeros(len(eta), np.int64)
        going = np.arange(len(eta))
        while len(going):
            left[going] -= _chance_of(counts[going], eta[going], d[going])
            has_next = np.exp(eta[going]) + d[going] * (counts[going] + 1) > 0
            going = going[(left[going] > 1e-9) & has_next]
            counts[going] += 1
        return counts.reshape(predictor.shape)


def _chance_of(y: Floats | int, predictor: Floats, d: Floats | float) -> Floats:
    reach = np.exp(predictor) + d * y
    with np.errstate(invalid="ignore", divide="ignore"):
        log_chance = predictor + (y - 1) * np.log(reach) - reach / (1 + d) - y * np.log1p(d)
    return np.where(reach > 0, np.exp(log_chance - special.gammaln(y + 1)), 0.0)


@leaf
def _generalised_poisson(
    y: Floats, predictor: Floats, dispersions: Floats | float, rows: Floats
) -> None:
    """y eta + (y - 1) log u - mu / (1 + d), where u = 1 + d y / mu, as in (D43).

    A count is impossible once u reaches 0. Just before, the logarithm goes on as its tangent, which
    keeps the density negligible there, and its derivatives finite.
    """
    for q in range(len(predictor)):
        for m in range(len(y)):
            mean = exp(predictor[q, m])
            d = at(dispersions, q, m)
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
