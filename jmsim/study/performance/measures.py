"""Performance measures (Morris, White and Crowther 2019), each with its Monte Carlo SE.

A measure names the quantities that it needs, and a replicate counts if it has them all.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.prediction.levels import DEFAULT_LEVEL, alpha_of, as_percentage

Z = 1.959963984540054
"""For Monte Carlo intervals, which are 95% whatever a study's level."""

CRITERIA = ("aic", "bic")
_TIED = 1e-4  # Criteria that are so close are those of one model.

ValueAndError = tuple[float, float]
"""A measure's value, and its Monte Carlo SE."""
_Formula = Callable[..., ValueAndError]


class Measure(NamedTuple):
    label: str
    meaning: str
    compute: _Formula
    needs: tuple[str, ...]


class Performance(NamedTuple):
    measure: str
    value: float
    mcse: float
    n_used: int
    mcse_without_outliers: float = np.nan


MEASURES: dict[str, Measure] = {}

SHARES = (
    *("coverage", "bias_eliminated_coverage", "rejection_rate"),
    *("converged", "selected_by_aic", "selected_by_bic"),
)
"""The measures that are a share of the replicates."""

PERCENTAGES = ("relative_error_model_se", "relative_precision")
"""The measures that are themselves in percent."""

SPREADS = (
    "se",
    "empirical_se",
    "empirical_se_unflagged",
    "mean_se",
    "median_se",
    "model_se",
    "interval_width",
    "mse",
    "rmse",
    "mse_ratio",
)
"""The measures that are positive, and for which a tenth or ten times is another matter."""

ONE_FIT = {
    "estimate": "Estimate",
    "se": "SE",
    "ci_low": "{low}",
    "ci_high": "{high}",
    "p_value": "p",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "hq": "HQ",
    "hqic": "HQIC",
}
"""What is reported of real data, with labels that the level completes."""


def _measure(label: str, meaning: str) -> Callable[[_Formula], _Formula]:
    def register(compute: _Formula) -> _Formula:
        needs = tuple(inspect.signature(compute).parameters)
        MEASURES[compute.__name__] = Measure(label, meaning, compute, needs)
        return compute

    return register


def labels(level: float = DEFAULT_LEVEL) -> dict[str, str]:
    of_replicates = {name: measure.label for name, measure in MEASURES.items()}
    of_one_fit = {name: at_level(label, level) for name, label in ONE_FIT.items()}
    return {"true": "True", **of_replicates, **of_one_fit}


def at_level(text: str, level: float) -> str:
    """A label or a meaning, with its level, its alpha and its two tails filled in."""
    alpha = alpha_of(level)
    shares = {"level": level, "alpha": alpha, "low": alpha / 2, "high": 1 - alpha / 2}
    return text.format(**{name: as_percentage(share) for name, share in shares.items()})


def _variance(values: Floats) -> Any:
    centred = values - values.mean()
    return centred @ centred / np.float64(len(values) - 1)


def _average(values: Floats) -> ValueAndError:
    return values.mean(), np.sqrt(_variance(values) / len(values))


def _share(hits: Floats) -> ValueAndError:
    share = hits.mean()
    return share, np.sqrt(share * (1 - share) / len(hits))


def _median(values: Floats) -> ValueAndError:
    """Its error is read from the width of the median's distribution-free 95% interval."""
    reach = min(Z / (2 * np.sqrt(len(values))), 0.5)
    low, median, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    error = (high - low) / (2 * Z) if len(values) > 1 else np.nan
    return median, error


@_measure("Mean", "the mean of the estimates.")
def mean(estimate: Floats) -> ValueAndError:
    return _average(estimate)


@_measure("Bias", "the mean of the estimates minus the true value.")
def bias(estimate: Floats, true: Floats) -> ValueAndError:
    return _average(estimate - true)


@_measure("Relative bias", "the bias as a fraction of the true value.")
def relative_bias(estimate: Floats, true: Floats) -> ValueAndError:
    """A fraction. It is undefined for a true value of zero."""
    return _average((estimate - true) / true)


@_measure("Median bias", "the median of the estimates minus the true value.")
def median_bias(estimate: Floats, true: Floats) -> ValueAndError:
    return _median(estimate - true)


@_measure("Empirical SE", "the SD of the estimates.")
def empirical_se(estimate: Floats) -> ValueAndError:
    sd = np.sqrt(_variance(estimate))
    return sd, sd / np.sqrt(2 * (len(estimate) - 1))


@_measure("Empirical SE, unflagged fits", "the SD of the estimates from fits without a warning.")
def empirical_se_unflagged(unflagged: Floats) -> ValueAndError:
    """Of the fits that ended with no caution. It shows how much the others add."""
    return empirical_se(unflagged)


@_measure("Excess kurtosis", "the excess kurtosis of the estimates.")
def kurtosis(estimate: Floats) -> ValueAndError:
    """The empirical SE's error assumes it is 0, and is sqrt(1 + kurtosis / 2) times too small."""
    squares = (estimate - estimate.mean()) ** 2
    ratio = np.mean(squares**2) / squares.mean() ** 2
    _, error = _average(squares**2 - 2 * ratio * squares.mean() * squares)
    return ratio - 3, error / squares.mean() ** 2


@_measure("Mean SE", "the mean of the SEs that the fits report.")
def mean_se(std_error: Floats) -> ValueAndError:
    return _average(std_error)


@_measure("Median SE", "the median of the SEs that the fits report.")
def median_se(std_error: Floats) -> ValueAndError:
    return _median(std_error)


@_measure("Model SE", "the square root of the mean squared SE.")
def model_se(std_error: Floats) -> ValueAndError:
    """The root of the mean squared SE."""
    variance, error = _average(std_error**2)
    return np.sqrt(variance), error / (2 * np.sqrt(variance))


@_measure("Error of model SE, %", "the percentage by which the model SE exceeds the empirical SE.")
def relative_error_model_se(estimate: Floats, std_error: Floats) -> ValueAndError:
    model, model_error = model_se(std_error)
    spread, spread_error = empirical_se(estimate)
    ratio = model / spread
    return 100 * (ratio - 1), 100 * ratio * np.hypot(model_error / model, spread_error / spread)


@_measure("MSE", "the mean squared difference between the estimate and the true value.")
def mse(estimate: Floats, true: Floats) -> ValueAndError:
    return _average((estimate - true) ** 2)


@_measure("RMSE", "the square root of the mean squared error.")
def rmse(estimate: Floats, true: Floats) -> ValueAndError:
    value, error = mse(estimate, true)
    return np.sqrt(value), error / (2 * np.sqrt(value))


@_measure("Coverage", "the proportion of {level} intervals that contain the true value.")
def coverage(ci_low: Floats, ci_high: Floats, true: Floats) -> ValueAndError:
    return _share((ci_low <= true) & (true <= ci_high))


@_measure("Bias-eliminated coverage", "the proportion of intervals that contain the mean estimate.")
def bias_eliminated_coverage(estimate: Floats, ci_low: Floats, ci_high: Floats) -> ValueAndError:
    return coverage(ci_low, ci_high, estimate.mean())


@_measure("Interval width", "the mean length of the {level} intervals.")
def interval_width(ci_low: Floats, ci_high: Floats) -> ValueAndError:
    return _average(ci_high - ci_low)


@_measure("Rejection rate", "the proportion of tests that reject at the {alpha} level.")
def rejection_rate(p_value: Floats, alpha: Floats) -> ValueAndError:
    return _share(p_value <= alpha)


@_measure("MSE ratio", "the MSE divided by that of the reference method.")
def mse_ratio(estimate: Floats, reference: Floats, true: Floats) -> ValueAndError:
    """MSE over the reference's on the same datasets. Its error is by the delta method."""
    squares = (estimate - true) ** 2
    other = (reference - true) ** 2
    ratio = squares.mean() / other.mean()
    _, error = _average(squares - ratio * other)
    return ratio, error / other.mean()


@_measure("Relative precision, %", "the gain in precision over the reference method.")
def relative_precision(estimate: Floats, reference: Floats) -> ValueAndError:
    """The gain in precision over the reference, on the same datasets."""
    ratio = _variance(reference) / _variance(estimate)
    covariance = np.mean((estimate - estimate.mean()) * (reference - reference.mean()))
    correlation = covariance / (estimate.std() * reference.std())
    unexplained = 0.0 if np.array_equal(estimate, reference) else max(1 - correlation**2, 0.0)
    return 100 * (ratio - 1), 200 * ratio * np.sqrt(unexplained / np.float64(len(estimate) - 1))


@_measure(
    "Difference", "the mean of a score minus that of the reference method, on the same test sets."
)
def difference(score: Floats, reference: Floats) -> ValueAndError:
    return _average(score - reference)


@_measure("Converged", "the proportion of fits that converged.")
def converged(has_converged: Floats) -> ValueAndError:
    return _share(has_converged)


@_measure("Selected by AIC", "the proportion of datasets in which the method has the lowest AIC.")
def selected_by_aic(chosen_by_aic: Floats) -> ValueAndError:
    """The error is a share's, but for ties."""
    return chosen_by_aic.mean(), chosen_by_aic.std() / np.sqrt(len(chosen_by_aic))


@_measure("Selected by BIC", "the proportion of datasets in which the method has the lowest BIC.")
def selected_by_bic(chosen_by_bic: Floats) -> ValueAndError:
    return selected_by_aic(chosen_by_bic)


def chosen_among(criteria: Floats) -> Floats:
    """(methods, replicates): 1 for the lowest, which ties share. NaN unless all have one."""
    lowest = criteria.min(axis=0)
    is_lowest = criteria <= lowest + _TIED
    return np.where(np.isfinite(lowest), is_lowest / np.maximum(is_lowest.sum(axis=0), 1), np.nan)


@_measure("Seconds", "the mean CPU time of a fit, on the machine that ran it.")
def seconds(cpu_seconds: Floats) -> ValueAndError:
    return _average(cpu_seconds)


def performance(
    quantities: Mapping[str, Floats], level: float = DEFAULT_LEVEL
) -> Iterator[Performance]:
    """Each measure that the quantities allow.

    All quantities have an entry for each replicate, which is NaN where it is lacking.
    """
    if "p_value" in quantities:
        quantities = {**quantities, "alpha": np.full(len(quantities["p_value"]), alpha_of(level))}
    present = {
        # An interval may be open at one end, and still covers or misses.
        name: ~np.isnan(values) if name in ("ci_low", "ci_high") else np.isfinite(values)
        for name, values in quantities.items()
    }
    for name, measure in MEASURES.items():
        if not present.keys() >= set(measure.needs):
            continue
        usable = np.logical_and.reduce([present[need] for need in measure.needs])
        if not usable.any():
            continue
        arguments = [quantities[need][usable] for need in measure.needs]
        with np.errstate(all="ignore"):
            value, error = measure.compute(*arguments)
        if np.isfinite(value):
            yield Performance(name, float(value), float(error), n_used=int(usable.sum()))
