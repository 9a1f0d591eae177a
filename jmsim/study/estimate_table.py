"""A table of estimates made by other software: its columns' names, and its intervals and p-values.

A user's method returns such a table, and `jmsim summarise` reads one.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from jmsim.arrays import Flags, Floats
from jmsim.errors import InputError, counted

OTHER_NAMES = {
    "estimate": (),
    "std_error": ("std.error", "se"),
    "ci_low": ("conf.low", "ci_lower", "lower"),
    "ci_high": ("conf.high", "ci_upper", "upper"),
    "p_value": ("p.value", "pvalue"),
    "df": (),
}
"""Its columns of numbers, with broom's names for them and other usual ones."""


def completed(given: Mapping[str, Floats], alpha: float) -> dict[str, Floats]:
    """Check the columns that a table has, and add the intervals and p-values that it lacks.

    Those are Wald's, from the t distribution in rows that have a `df`.
    """
    absent = np.full(len(given["estimate"]), np.nan)
    columns = {name: given.get(name, absent) for name in OTHER_NAMES}
    _check(columns)
    estimate = columns["estimate"]
    error = columns["std_error"]
    df = columns.pop("df")
    is_t = np.isfinite(df)
    with np.errstate(all="ignore"):
        reach = np.where(is_t, stdtrit(df, 1 - alpha / 2), ndtri(1 - alpha / 2)) * error
        z = -np.abs(estimate / error)
        p_value = 2 * np.where(is_t, stdtr(df, z), ndtr(z))
        wald = {"ci_low": estimate - reach, "ci_high": estimate + reach, "p_value": p_value}
    has_own_limit = ~np.isnan(columns["ci_low"]) | ~np.isnan(columns["ci_high"])
    for name in ("ci_low", "ci_high"):  # Half of Wald's would not be the method's interval.
        columns[name] = np.where(has_own_limit, columns[name], wald[name])
    columns["p_value"] = np.where(np.isnan(columns["p_value"]), p_value, columns["p_value"])
    return columns


def _check(columns: Mapping[str, Floats]) -> None:
    _refuse(columns["std_error"] < 0, "std_error is negative")
    _refuse(columns["ci_low"] > columns["ci_high"], "ci_low is above ci_high")
    _refuse((columns["p_value"] < 0) | (columns["p_value"] > 1), "p_value is not between 0 and 1")
    _refuse(columns["df"] <= 0, "df is not positive")
    has_low = not np.isnan(columns["ci_low"]).all()
    has_high = not np.isnan(columns["ci_high"]).all()
    if has_low != has_high:
        raise InputError("Give both ci_low and ci_high, or neither. An open end is Inf or -Inf.")


def _refuse(is_wrong: Flags, fault: str) -> None:
    if is_wrong.any():
        raise InputError(f"The column {fault} in {counted(int(is_wrong.sum()), 'row')}.")
