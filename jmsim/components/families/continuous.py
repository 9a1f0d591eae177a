"""Gamma, beta and t markers, and normal ones with detection limits. See docs/derivations.md."""

import math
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
from jmsim.components.families.normal import NormalFamily
from jmsim.data.outcomes import Measured, Range
from jmsim.engine.numerics.jit import leaf
from jmsim.engine.numerics.special import (
    at,
    exp,
    gamma_functions,
    log,
    log_normal_cdf,
    log_normal_density,
    logistic,
)

_LARGEST_SHAPE = 1e8  # Beyond it, differences of log Gamma lose their digits.
_NEAR_AN_END = 1e-4  # A share beyond this says little more of its mean.
_NEAREST_TO_0 = 1e-300
_NEAREST_TO_1 = 1 - 2.0**-53


def _is_positive(y: Floats) -> Floats:
    return y > 0


def _is_share(y: Floats) -> Floats:
    return (y > 0) & (y < 1)


class GammaFamily(Family):
    """Its variance is mu^2 / shape."""

    name = "gamma"
    link = "log"
    range = Range(
        allows=_is_positive,
        wanted="above 0",
        advice_on_zeros="For true zeros, use family: hurdle-lognormal.",
    )
    parameters = ("shape",)
    drawn_within = (_NEAREST_TO_0, np.inf)
    dispersion_link = DispersionLink("log_shape", highest=_LARGEST_SHAPE)
    has_laplace_score_at_mode = True

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        rows = empty_rows(predictor, extra=1)
        _gamma(observed.y, predictor, values[0], rows)
        return rows

    def log_constant(self, observed: Measured, values: Values) -> Floats:
        (shape,) = values
        return shape * np.log(shape) - special.gammaln(shape) + (shape - 1) * np.log(observed.y)

    def parameter_scores(self, observed: Measured, values: Values, expected: Floats) -> Floats:
        (shape,) = values
        return expected + np.log(shape * observed.y) + 1 - special.digamma(shape)

    def linked(self, y: Floats) -> Floats:
        return np.log(y + 0.1 * np.median(y))

    def best_predictor(self, y: Floats) -> Floats:
        return np.log(y)

    def start(self, y: Floats) -> Floats:
        return np.array([3 / np.log(y).var()])

    def mean(self, predictor: Floats, values: Values) -> Floats:
        return np.exp(predictor)

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        chance = special.gammainc(values[0], values[0] * observed.y * np.exp(-predictor))
        return Cumulative(chance, chance)

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        return np.maximum(rng.gamma(values[0], np.exp(predictor) / values[0]), _NEAREST_TO_0)


@leaf
def _gamma(y: Floats, predictor: Floats, shapes: Floats | float, rows: Floats) -> None:
    """-shape (eta + y / mu), as in (D43)."""
    for q in range(len(predictor)):
        for m in range(len(y)):
            shape = at(shapes, q, m)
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
    parameters = ("precision",)
    drawn_within = (_NEAREST_TO_0, _NEAREST_TO_1)
    dispersion_link = DispersionLink("log_precision", highest=_LARGEST_SHAPE)

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        rows = empty_rows(predictor, extra=1)
        _beta(special.logit(observed.y), predictor, values[0], rows)
        return rows

    def log_constant(self, observed: Measured, values: Values) -> Floats:
        (precision,) = values
        return (
            special.gammaln(precision)
            - np.log(observed.y)
            + (precision - 1) * np.log1p(-observed.y)
        )

    def parameter_scores(self, observed: Measured, values: Values, expected: Floats) -> Floats:
        return expected + special.digamma(values[0]) + np.log1p(-observed.y)

    def linked(self, y: Floats) -> Floats:
        return special.logit(0.01 + 0.98 * y)

    def best_predictor(self, y: Floats) -> Floats:
        return special.logit(np.clip(y, _NEAR_AN_END, 1 - _NEAR_AN_END))

    def start(self, y: Floats) -> Floats:
        return np.array([2 * y.mean() * (1 - y.mean()) / y.var()])

    def mean(self, predictor: Floats, values: Values) -> Floats:
        return special.expit(predictor)

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        mean = special.expit(predictor)
        chance = special.betainc(mean * values[0], (1 - mean) * values[0], observed.y)
        return Cumulative(chance, chance)

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        shares = rng.beta(
            values[0] * special.expit(predictor), values[0] * special.expit(-predictor)
        )
        return np.clip(shares, *self.drawn_within)


@leaf
def _beta(logit_y: Floats, predictor: Floats, precisions: Floats | float, rows: Floats) -> None:
    """a logit(y) - log Gamma(a) - log Gamma(b), as in (D43), with Fisher's curvature."""
    for q in range(len(predictor)):
        for m in range(len(logit_y)):
            mean, _ = logistic(min(max(predictor[q, m], -30.0), 30.0))
            precision = at(precisions, q, m)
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


class StudentFamily(Family):
    """(y - mean) / scale has Student's t distribution."""

    name = "t"
    link = "identity"
    parameters = ("scale", "df")
    dispersion_link = DispersionLink("log_scale")
    ceiling = 1e4
    special_cases = MappingProxyType({"normal": (np.inf,)})

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        scale, df = values
        rows = empty_rows(predictor, extra=2)
        _student(observed.y, predictor, scale, df, rows)
        return rows

    def log_constant(self, observed: Measured, values: Values) -> Floats:
        scale, df = values
        at_zero = -special.betaln(df / 2, 0.5) - np.log(df) / 2
        return np.full(len(observed.y), at_zero) - np.log(scale)

    def parameter_scores(self, observed: Measured, values: Values, expected: Floats) -> Floats:
        scale, df = values
        of_constant = (special.digamma((df + 1) / 2) - special.digamma(df / 2) - 1 / df) / 2
        return np.array([(expected[0] - 1) / scale, expected[1] + of_constant])

    def dispersion_information(self, predictor: Floats, values: Values) -> float:
        _, df = values
        return 2 * df / (df + 3)

    def caution(self, values: Floats) -> str | None:
        if values[-1] < self.ceiling / 10:
            return None
        return (
            "is normal: its tails are no heavier than a normal distribution's, so its df is "
            "infinite and its scale is the residual SD. family: normal gives the same fit"
        )

    def linked(self, y: Floats) -> Floats:
        return y

    def best_predictor(self, y: Floats) -> Floats:
        return y

    def start(self, y: Floats) -> Floats:
        return np.array([0.8 * sd_between_neighbours(y) or 0.5 * y.std(), 6.0])

    def mean(self, predictor: Floats, values: Values) -> Floats:
        """With 1 degree of freedom or fewer there is none, and this is the median."""
        return predictor

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        scale, df = values
        chance = special.stdtr(df, (observed.y - predictor) / scale)
        return Cumulative(chance, chance)

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        scale, df = values
        return predictor + scale * rng.standard_t(df, predictor.shape)


@leaf
def _student(y: Floats, predictor: Floats, scales: Floats | float, df: float, rows: Floats) -> None:
    """-(df + 1) log(1 + z^2 / df) / 2, as in (D43). The curvature is the weight of EM for a t."""
    for q in range(len(predictor)):
        for m in range(len(y)):
            residual = y[m] - predictor[q, m]
            precision = 1.0 / (df * at(scales, q, m) ** 2)
            growth = 1.0 + precision * residual * residual
            weight = (df + 1.0) * precision / growth
            log_growth = log(growth)
            rows[LOG_DENSITY, q, m] = -0.5 * (df + 1.0) * log_growth
            rows[SCORE, q, m] = weight * residual
            rows[CURVATURE, q, m] = weight
            rows[OWN, q, m] = weight * residual * residual
            rows[OWN + 1, q, m] = 0.5 * (weight * residual * residual * (1.0 / df) - log_growth)


class LimitedNormalFamily(NormalFamily):
    """A measurement at a detection limit says only that the true one lies beyond it."""

    has_closed_form = False

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        rows = empty_rows(predictor, extra=1)
        _limited_normal(observed.y, observed.side, predictor, values[0], rows)
        return rows

    def log_constant(self, observed: Measured, values: Values) -> Floats:
        return super().log_constant(observed, values) * (observed.side == 0)

    def parameter_scores(self, observed: Measured, values: Values, expected: Floats) -> Floats:
        return expected - (observed.side == 0) / (2 * values[0])

    def start(self, y: Floats) -> Floats:
        return np.array([0.4 * y.var()])

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        chance, _ = super().probabilities(observed, predictor, values)
        return Cumulative(
            np.where(observed.side < 0, 0, chance), np.where(observed.side > 0, 1, chance)
        )


@leaf
def _limited_normal(
    y: Floats, side: Floats, predictor: Floats, variances: Floats | float, rows: Floats
) -> None:
    """The normal density, or at a limit the chance of lying beyond it, as in (D43)."""
    for q in range(len(predictor)):
        for m in range(len(y)):
            variance = at(variances, q, m)
            score = (y[m] - predictor[q, m]) / variance
            rows[LOG_DENSITY, q, m] = -0.5 * variance * score * score
            rows[SCORE, q, m] = score
            rows[CURVATURE, q, m] = 1.0 / variance
            rows[OWN, q, m] = 0.5 * score * score
        for m in range(len(y)):
            if side[m]:
                variance = at(variances, q, m)
                sd = math.sqrt(variance)
                beyond = side[m] * (predictor[q, m] - y[m]) / sd
                log_chance = log_normal_cdf(beyond)
                mills = math.exp(log_normal_density(beyond) - log_chance)
                rows[LOG_DENSITY, q, m] = log_chance
                rows[SCORE, q, m] = side[m] * mills / sd
                rows[CURVATURE, q, m] = mills * (mills + beyond) / variance
                rows[OWN, q, m] = -0.5 * mills * beyond / variance
