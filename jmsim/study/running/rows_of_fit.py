"""The rows of estimates from a fit of one of jmsim's models, or from a user's own result."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmsim.arrays import Floats
from jmsim.errors import InputError, examples
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.postfit import inference
from jmsim.postfit.comparison import PortableFit
from jmsim.postfit.delta_method import Inferred, Linearised
from jmsim.prediction.levels import alpha_of
from jmsim.study import estimate_table
from jmsim.study.names import distinct
from jmsim.study.running.curve_rows import WithCurves, with_curves
from jmsim.study.running.estimate_rows import (
    NUMBERS,
    VALUES,
    EstimateRows,
    as_row,
    derived_rows,
    failed,
    places_of_terms,
    tested_names,
)

if TYPE_CHECKING:
    from jmsim.study.definition.estimands import Estimands

_BOOTSTRAPS_OF_THE_BOOTSTRAP = 200
_AS_THE_USER_SAYS = "own/"  # Criteria that a user's methods return compare with each other.


def rows_of_fit(
    estimate: Estimate, estimands: "Estimands", likelihood: str, model: Model | None = None
) -> EstimateRows:
    """Curves and contrasts need the `model`, whose subjects they are standardised over."""
    if estimate.failure:
        return failed(estimate.failure)
    names = estimate.names
    inferred = inference.inferred(estimate, alpha_of(estimands.level))
    columns = inferred.columns
    parameters = np.full((len(names), len(NUMBERS)), np.nan)
    parameters[:, : len(VALUES)] = np.transpose([columns[name] for name in VALUES])
    if estimate.resamples is not None:
        parameters[:, len(VALUES) :] = _bootstrap_errors(
            estimate.resamples, alpha_of(estimands.level)
        )
    order = inference.display_order(estimate)

    others = {}
    for criterion, value in inference.criteria(estimate).items():
        others[f"model:{criterion}"] = as_row(estimate=value)
    if estimate.is_stopped:
        others["model:converged"] = as_row(estimate=0.0)
    others |= derived_rows(inferred, names, estimands)
    curves = WithCurves([], inferred, notes=[])
    if model and estimands.curves:
        curves = with_curves(model, estimate, estimands, inferred)
        for place, name in enumerate(curves.names, start=len(names)):
            others[name] = as_row(**{own: curves.inferred.columns[own][place] for own in VALUES})
        others = derived_rows(curves.inferred, names + curves.names, estimands) | others
    others |= _tests(curves.inferred, names + curves.names, estimands)
    return EstimateRows(
        names=[*(names[j] for j in order), *others],
        numbers=np.vstack([parameters[order], *others.values()]),
        notes=[*estimate.notes, *curves.notes],
        likelihood=likelihood and f"{likelihood}/{estimate.n_units}",  # BIC also needs the same n.
    )


def _tests(inferred: Inferred, names: list[str], estimands: "Estimands") -> dict[str, list[float]]:
    lines = {}
    for place, (name, value) in enumerate(zip(names, inferred.columns["estimate"], strict=True)):
        lines[name] = Linearised(value, [place], gradient=np.ones(1))
        if name in estimands.curves and estimands.curves[name].is_ratio:
            with np.errstate(all="ignore"):
                lines[name] = Linearised(np.log(value), [place], gradient=np.ones(1) / value)
    for text, places in places_of_terms(names, estimands).items():
        lines.setdefault(text, inferred.linearised(estimands.functions[text].derived, places))
    rows = {}
    for test, terms in estimands.tests.items():
        tested = [lines[name] for name in distinct(tested_names(terms, lines) or [])]
        covariance = np.array([[inferred.covariance_of(a, b) for a in tested] for b in tested])
        if tested and np.isfinite(covariance).all() and np.diag(covariance).all():
            values = np.array([line.value for line in tested])
            statistic, p_value = inference.chi_squared(values, covariance)
            rows[f"test:{test}"] = as_row(estimate=statistic, p_value=p_value)
    return rows


def _bootstrap_errors(resamples: Floats, alpha: float) -> Floats:
    """How much the SE and the percentiles would vary between bootstraps, by resampling this one.

    It has a row for each parameter, and the columns BOOTSTRAP_ERRORS.
    """
    usable = resamples[~np.isnan(resamples[:, 0])]
    rng = np.random.default_rng(0)
    repeats = []
    for _ in range(_BOOTSTRAPS_OF_THE_BOOTSTRAP):
        sample = rng.choice(usable, len(usable))
        low, high = np.quantile(sample, [alpha / 2, 1 - alpha / 2], axis=0)
        repeats.append([sample.std(axis=0, ddof=1), low, high])
    count = np.full(usable.shape[1], len(usable))
    return np.vstack([np.std(repeats, axis=0, ddof=1), count]).T


_OUR_NAMES = {"term": "parameter"} | {
    other: name for name, others in estimate_table.OTHER_NAMES.items() for other in others
}


def rows_of_users_result(result: Any, estimands: "Estimands") -> EstimateRows:
    """A table of estimates, a mapping of names to (estimate, SE), or the results of our own fit."""
    if isinstance(result, PortableFit):
        return rows_of_fit(result.estimate, estimands, result.likelihood)
    try:
        frame = _as_frame(result)
        table = _by_parameter(frame, alpha_of(estimands.level))
    except (ValueError, TypeError) as fault:
        return failed(f"The output is malformed. {fault}")
    columns = {name: table[name].to_numpy() for name in VALUES}
    covariance = np.where(np.eye(len(table)), columns["std_error"] ** 2, np.nan)
    derived = derived_rows(
        Inferred(columns, covariance, alpha=alpha_of(estimands.level)), list(table.index), estimands
    )
    for text, row in derived.items():
        table.loc[text] = row
    for test, terms in estimands.tests.items():
        tested = tested_names(terms, table.index) or []
        # Without a covariance, only a test of one term follows.
        if len(tested) == 1 and f"test:{test}" not in table.index:
            table.loc[f"test:{test}", "p_value"] = table.loc[tested[0], "p_value"]
    notes = []
    understood = ("parameter", "statistic", *estimate_table.OTHER_NAMES)
    if ignored := [name for name in frame if name not in understood]:
        notes.append(f"These columns of the output were ignored: {examples(ignored)}.")
    return EstimateRows(
        names=list(table.index),
        numbers=table.to_numpy(float),
        notes=notes,
        likelihood=_AS_THE_USER_SAYS if {"model:aic", "model:bic"} & {*table.index} else "",
    )


def _as_frame(result: Any) -> pd.DataFrame:
    if isinstance(result, Mapping | pd.Series):
        rows = [
            {"parameter": name, **dict(zip(VALUES, np.atleast_1d(numbers), strict=False))}
            for name, numbers in result.items()
        ]
        return pd.DataFrame(rows)
    if not isinstance(result, pd.DataFrame):
        raise InputError(f"It should be a table of estimates, not {type(result).__name__}.")
    for other, name in _OUR_NAMES.items():
        if name not in result:
            result = result.rename(columns={other: name})
    return result


def _by_parameter(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """With the columns NUMBERS."""
    if absent := [name for name in ("parameter", "estimate") if name not in frame]:
        raise InputError(f"It has no column {examples(absent)}; its columns are {examples(frame)}.")
    names = frame["parameter"].astype(str).str.replace("(Intercept)", "Intercept")
    table = frame.set_index(names).reindex(columns=list(estimate_table.OTHER_NAMES)).astype(float)
    if frame["parameter"].isna().any() or table.index.has_duplicates:
        raise InputError("Each row needs a parameter of its own.")
    if not np.isfinite(table[["estimate", "p_value"]]).any(axis=None):
        raise InputError("It holds no finite estimate.")
    columns = estimate_table.completed({name: table[name].to_numpy() for name in table}, alpha)
    return pd.DataFrame(columns, index=table.index).reindex(columns=NUMBERS)
