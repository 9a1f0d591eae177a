"""The one table of estimates that everything else is read from, and Wald tests."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from jmsim.arrays import Floats
from jmsim.data.formula.formulas import in_any_order
from jmsim.errors import InputError, suggestion
from jmsim.fitting.estimate import Estimate, is_loading
from jmsim.postfit.delta_method import Inferred
from jmsim.structure.parameters import COMPONENTS, Parameter

_FARTHEST = 200  # On the log scale. It keeps the limits of a variance near zero finite.


def display_order(estimate: Estimate) -> list[int]:
    components = list(COMPONENTS)
    ranks = [components.index(parameter.component) for parameter in estimate.parameters]
    return sorted(range(len(ranks)), key=ranks.__getitem__)


def changes_with_time(term: str) -> bool:
    return bool(re.search(r"(?<![\w.])tt\(", term))


def is_log_hazard_ratio(parameter: Parameter) -> bool:
    """A coefficient of tt() is only a part of one, which differs from time to time."""
    is_of_hazard = parameter.component in ("survival", "association") and not is_loading(parameter)
    return is_of_hazard and parameter.term != "Intercept" and not changes_with_time(parameter.term)


def tidy_columns(estimate: Estimate, alpha: float = 0.05) -> dict[str, Any]:
    """In the estimate's own order."""
    values = estimate.values
    covariance = estimate.covariance
    errors = np.full_like(values, np.nan) if covariance is None else np.sqrt(np.diag(covariance))
    testable = [parameter.kind.is_tested for parameter in estimate.parameters]
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where(testable, values / errors, np.nan)
    if estimate.resamples is not None and covariance is not None:
        low, high = np.nanquantile(estimate.resamples, [alpha / 2, 1 - alpha / 2], axis=0)
    else:
        reach = ndtri(1 - alpha / 2) * errors
        low, high = _limits(estimate, np.array([-reach, reach]))
    return {
        "estimate": values,
        "std_error": errors,
        "statistic": statistic,
        "p_value": 2 * ndtr(-np.abs(statistic)),
        "ci_low": low,
        "ci_high": high,
    }


def _limits(estimate: Estimate, reach: Floats) -> Floats:
    """Each value moved by `reach` on its own scale, to which the delta method carries the SE."""
    values = estimate.values
    scales = estimate.interval_scales
    limits = values + reach
    with np.errstate(all="ignore"):
        if "log" in scales:
            on_log = values * np.exp(np.clip(reach / values, -_FARTHEST, _FARTHEST))
            limits = np.where(np.array(scales) == "log", on_log, limits)
        if "fisher" in scales:
            on_fishers_z = np.tanh(np.arctanh(values) + reach / (1 - values**2))
            is_correlation = (np.array(scales) == "fisher") & (np.abs(values) < 1)
            limits = np.where(is_correlation, on_fishers_z, limits)
    return limits


def inferred(estimate: Estimate, alpha: float = 0.05) -> Inferred:
    size = len(estimate.values)
    covariance = estimate.covariance
    if covariance is None:
        covariance = np.full((size, size), np.nan)
    columns = tidy_columns(estimate, alpha)
    return Inferred(columns, covariance, estimate.resamples, alpha, estimate.positive_places)


def criteria(estimate: Estimate) -> dict[str, float]:
    """An unspecified baseline's jumps are not counted. `hq` is Zhang et al.'s, without k."""
    deviance = -2 * estimate.loglik
    k = len(estimate.values)
    log_n = np.log(max(estimate.n_units, 2))
    return {
        "loglik": float(estimate.loglik),
        "aic": float(deviance + 2 * k),
        "bic": float(deviance + k * log_n),
        "hqic": float(deviance + 2 * k * np.log(log_n)),
        "hq": float(deviance + 2 * np.log(log_n)),
    }


class WaldTest(NamedTuple):
    statistic: float
    df: int
    pvalue: float
    terms: list[str]

    def __repr__(self) -> str:
        return (
            f"WaldTest(statistic={self.statistic:.4g}, df={self.df}, pvalue={self.pvalue:.4g}, "
            f"terms={self.terms})"
        )


def _is_term(term: str, column: str) -> bool:
    """A factor or a spline has several columns, which differ in their [brackets]."""
    forms = (column, re.sub(r"\[[^]]*\]", "", column))
    return sorted(term.split(":")) in [sorted(form.split(":")) for form in forms]


def wald_test(estimate: Estimate, terms: str | Sequence[str]) -> WaldTest:
    names = estimate.names
    chosen: dict[int, None] = {}
    for term in [terms] if isinstance(terms, str) else terms:
        matches = [
            j
            for j, p in enumerate(estimate.parameters)
            if in_any_order(term) == in_any_order(names[j]) or _is_term(term, p.term)
        ]
        if not matches:
            known = [*names, *(p.term for p in estimate.parameters)]
            raise InputError(f"There is no parameter or term '{term}'. {suggestion(term, known)}")
        chosen |= dict.fromkeys(matches)
    places = list(chosen)
    if not places:
        raise InputError("A Wald test needs at least one term.")
    if (
        estimate.covariance is None
        or np.isnan(block := estimate.covariance[np.ix_(places, places)]).any()
    ):
        raise InputError(
            "A Wald test needs standard errors, and this fit has none for those terms."
        )
    statistic, pvalue = chi_squared(estimate.values[places], block)
    return WaldTest(statistic, len(places), pvalue, [names[j] for j in places])


def chi_squared(values: Floats, covariance: Floats) -> tuple[float, float]:
    """Wald's statistic for values of zero, and its p-value."""
    errors = np.sqrt(np.diag(covariance))
    z = values / errors
    statistic = float(z @ np.linalg.lstsq(covariance / np.outer(errors, errors), z)[0])
    return statistic, float(chdtrc(len(values), statistic))
