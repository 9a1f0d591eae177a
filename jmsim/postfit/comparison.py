"""Several fits side by side, and the likelihood-ratio test."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jmsim.data.formula.formulas import in_any_order
from jmsim.errors import InputError, examples, notices
from jmsim.fingerprint import fingerprint
from jmsim.fitting.estimate import Estimate, is_loading
from jmsim.fitting.model import Model
from jmsim.postfit.inference import criteria, tidy_columns
from jmsim.specs.fit_options import FitOptions
from jmsim.structure.effects import FRAILTY_NAME
from jmsim.structure.markers import MarkerModel
from jmsim.structure.parameters import COMPONENTS, Parameter

_ROUNDING = 0.05  # Of a log-likelihood that is found by quadrature.


class Fitted(Protocol):
    @property
    def model(self) -> Model: ...
    @property
    def raw_estimate(self) -> Estimate: ...
    @property
    def options(self) -> FitOptions: ...


class BareFit(NamedTuple):
    """A fit without the methods of `Results`."""

    model: Model
    raw_estimate: Estimate
    options: FitOptions


class PortableFit(NamedTuple):
    """What a study needs of a fit that was made in another process."""

    estimate: Estimate
    likelihood: str


class LikelihoodRatio(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def why_not_comparable(first: Fitted, second: Fitted) -> str | None:
    """Why their log-likelihoods are not on one scale."""
    digests = [fit.model.outcomes_digest for fit in (first, second)]
    if sorted(digests[0].values()) != sorted(digests[1].values()):
        differing = {name for name, _ in digests[0].items() ^ digests[1].items()}
        return f"they are of different data or scales ({examples(sorted(differing))})"
    for fit in (first, second):
        if not _is_of_a_likelihood(fit):
            return "one of them maximises no likelihood"
    if _kind_of_likelihood(first) != _kind_of_likelihood(second):
        return (
            "their likelihoods are of different kinds, as with an unspecified baseline against a "
            "parametric one, different strata or time scales, a count against a normal marker, or "
            "REML"
        )
    return None


def likelihood_scale(fit: Fitted) -> str:
    """A hash that fits share if their criteria compare. It is empty for what is no maximum."""
    if fit.raw_estimate.is_stopped or not _is_of_a_likelihood(fit):
        return ""
    return fingerprint(sorted(fit.model.outcomes_digest.values()), _kind_of_likelihood(fit))


def portable(fit: Fitted) -> PortableFit:
    return PortableFit(fit.raw_estimate.portable(), likelihood_scale(fit))


def _is_of_a_likelihood(fit: Fitted) -> bool:
    is_approximate = getattr(fit.options, "algorithm", "") == "laplace"
    return not (is_approximate or np.isnan(fit.raw_estimate.loglik))


def _kind_of_likelihood(fit: Fitted) -> Any:
    estimate = fit.raw_estimate
    structure = estimate.structure
    hazards = structure.hazards.values()
    jumps = [
        (stratum, structure.resets(own.cause))
        for own in hazards
        for stratum in own.strata.names
        if own.baseline == "unspecified"
    ]
    measures = [marker.family.measure for marker in structure.markers]
    is_restricted = getattr(fit.options, "reml", False)
    fixed = is_restricted and [marker.mean.fixed.parameters for marker in structure.markers]
    ties = getattr(fit.options, "ties", "")
    partial = "cox" in structure.model and (structure.model, estimate.n_units, ties)
    return jumps, sorted(measures), fixed, partial


def check_are_fits(given: Collection[Any], what: str) -> None:
    if not given or not all(hasattr(fit, "raw_estimate") for fit in given):
        raise InputError(f"{what} takes the results of fits, which a model's fit() returns.")


def likelihood_ratio(first: Fitted, second: Fitted) -> LikelihoodRatio:
    check_are_fits([first, second], "lr_test()")
    if reason := why_not_comparable(first, second):
        raise InputError(f"These fits have no likelihood-ratio test: {reason}.")
    small, large = sorted([first.raw_estimate, second.raw_estimate], key=lambda e: len(e.values))
    df = len(large.values) - len(small.values)
    if not (small.converged and large.converged):
        raise InputError("A likelihood-ratio test needs two fits that converged.")
    if not df or large.loglik < small.loglik - _ROUNDING:
        raise InputError(
            "Neither fit is nested in the other: they have the same number of parameters, or the "
            "larger model has the lower likelihood. Compare their AICs."
        )
    known = set(map(in_any_order, large.names))
    known |= {in_any_order(own.name) for own in _dispersions_within(small, large)}
    if others := [name for name in small.names if in_any_order(name) not in known]:
        notices.warning(
            "The test is valid only if the smaller model is a special case of the larger, which "
            "lacks its %s.",
            examples(others),
        )
    if any(map(is_loading, large.parameters)) and FRAILTY_NAME not in small.structure.effects.names:
        notices.warning(
            "Without a frailty its loadings are undefined, and its variance is on the boundary. So "
            "the statistic is not chi-squared, and this p-value is only a rough guide."
        )
    elif len(small.structure.effects.names) < len(large.structure.effects.names):
        notices.warning("A variance of zero is on the boundary, so this p-value is conservative.")
    elif any(
        np.inf in general.family.special_cases.get(simple.family.name, ())
        for simple, general in _same_markers(small, large)
    ):
        notices.warning(
            "The simpler family is on the boundary of the other, so this p-value is conservative."
        )
    statistic = max(2 * float(large.loglik - small.loglik), 0.0)
    return LikelihoodRatio(statistic, df, float(chdtrc(df, statistic)))


def _same_markers(small: Estimate, large: Estimate) -> list[tuple[MarkerModel, MarkerModel]]:
    by_name = {marker.name: marker for marker in large.structure.markers}
    return [(own, by_name[own.name]) for own in small.structure.markers if own.name in by_name]


def _dispersions_within(small: Estimate, large: Estimate) -> Iterator[Parameter]:
    """Those that the larger model has under another name, as the intercept of a log SD."""
    for simple, general in _same_markers(small, large):
        is_nested = simple.family.name in (general.family.name, *general.family.special_cases)
        if is_nested and simple.predictors and general.predictors:
            yield from simple.dispersion


def compare(*fits: Any, **named: Any) -> pd.DataFrame:
    """Several fits side by side: their estimates and SEs, and then their information criteria.

    Parameters
    ----------
    *fits : Results
        Fits, which are labelled 1, 2, and so on. A single list of fits, or a dict by name, also
        works.
    **named : Results
        Fits, each under the name that its columns are to have.

    Returns
    -------
    DataFrame
        With a row for each parameter, and for loglik, aic, bic and parameters. Each fit has the
        columns estimate and std_error. A notice says if their likelihoods are not comparable.

    Examples
    --------
    >>> pbc = jmsim.load_dataset("pbc")
    >>> model = {"longitudinal": "log(bili) ~ year", "survival": "Surv(years, status == 2) ~ age"}
    >>> value = jmsim.JointModel(pbc, time="year", random="~ year", **model).fit()
    >>> table = jmsim.compare(value=value, both=value.refit(association=["value", "slope"]))
    >>> table.xs("estimate", axis=1, level=1).loc[["association:bili:slope", "parameters"]].round()
                            value  both
    association:bili:slope    NaN   2.0
    parameters                8.0   9.0
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    by_name = dict(given if isinstance(given, Mapping) else enumerate(given, start=1)) | named
    check_are_fits(by_name.values(), "compare()")
    (first_name, first), *others = by_name.items()
    for name, fit in others:
        if reason := why_not_comparable(first, fit):
            notices.warning(
                "The information criteria of %s and %s are not comparable: %s.",
                first_name,
                name,
                reason,
            )
    table = pd.concat({name: _column(fit.raw_estimate) for name, fit in by_name.items()}, axis=1)
    order = list(COMPONENTS)
    every = [parameter for fit in by_name.values() for parameter in fit.raw_estimate.parameters]
    ranks = {parameter.name: order.index(parameter.component) for parameter in every}
    return table.loc[sorted(table.index, key=lambda row: ranks.get(row, len(order)))]


def _column(estimate: Estimate) -> pd.DataFrame:
    rows = pd.DataFrame(tidy_columns(estimate), index=estimate.names)[["estimate", "std_error"]]
    whole = {name: criteria(estimate)[name] for name in ("loglik", "aic", "bic")}
    return pd.concat(
        [rows, pd.DataFrame({"estimate": whole | {"parameters": len(estimate.values)}})]
    )
