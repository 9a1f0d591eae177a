"""Curves and contrasts as a table, with Wald intervals on a scale that keeps them in range."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

from jmsim.arrays import Floats
from jmsim.marginal.contrasts import Answer
from jmsim.marginal.question import CurveQuestion
from jmsim.structure.population import Structure

_ROUNDING = 1e-12


def as_table(question: CurveQuestion, found: Answer, numbers: dict[str, Floats]) -> pd.DataFrame:
    """`numbers` run through the times of each level in turn."""
    table = pd.DataFrame({"time": np.tile(question.times, len(found.levels))} | numbers)
    if question.by_name is not None:
        levels = pd.Index(found.levels).repeat(len(question.times))
        table.insert(0, question.by_name, levels, allow_duplicates=True)
    return table


@np.errstate(all="ignore")
def inference_for(
    question: CurveQuestion,
    structure: Structure,
    values: Floats,
    errors: Floats,
    *,
    level: float,
    is_plain: bool = False,
) -> dict[str, Floats]:
    """A contrast's test is made as its interval is."""
    errors = np.where(errors < _ROUNDING * np.abs(values), 0.0, errors)
    reach = ndtri((1 + level) / 2) * np.array([-errors, errors])
    limits = values + reach
    statistic = values / errors
    is_ratio = question.scale == "ratio" and question.through != "share"
    if is_ratio:
        statistic = (values - 1) / errors
    if is_ratio and not is_plain:
        is_positive = values > 0
        limits = np.where(is_positive, values * np.exp(reach / values), limits)
        statistic = np.where(is_positive, np.log(values) * values / errors, statistic)
    elif not (question.scale or is_plain):
        limits = _within_range(question, structure, values, reach)
    low, high = np.where((errors == 0) | ~np.isfinite(limits), values + reach, limits)
    columns = {"estimate": values, "std_error": errors, "ci_low": low, "ci_high": high}
    if question.scale:
        columns["p_value"] = np.where(errors > _ROUNDING, 2 * ndtr(-np.abs(statistic)), np.nan)
    return columns


def _within_range(
    question: CurveQuestion, structure: Structure, values: Floats, reach: Floats
) -> Floats:
    """Of survival, on the log(-log) scale of the share who survive, or of the time survived."""
    if question.quantity == "marker":
        link = question.marker_in(structure).family.link
        if link == "log":
            return values * np.exp(reach / values)
        if link == "logit":
            return expit(logit(values) + reach / (values * (1 - values)))
        return values + reach
    if question.quantity == "events":
        return values * np.exp(reach / values)
    if question.quantity == "state":
        return expit(logit(values) + reach / (values * (1 - values)))
    if question.quantity == "incidence":
        return 1 - _on_log_log(1 - values, -reach)
    whole = np.resize(question.times, len(values)) if question.quantity == "rmst" else 1.0
    return whole * _on_log_log(values / whole, reach / whole)


def _on_log_log(share: Floats, reach: Floats) -> Floats:
    return share ** np.exp(reach / (share * np.log(share)))
