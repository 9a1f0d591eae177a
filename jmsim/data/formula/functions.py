"""The functions and operators that a formula may use, by R's names and with R's arguments.

Each returns a new array, so none can write to the user's data. One with the parameter `learnt`
keeps there what it learns from the data of a fit, and uses that again in prediction.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.columns import Logical, is_text, logical, numbers
from jmsim.data.formula import bases, factors, logic
from jmsim.data.formula.arguments import flag, one_number

_LONGEST_SEQUENCE = 100_000


def _of_numbers(function: Callable[[Floats], Any]) -> Callable[[Any], Floats]:
    return lambda x: function(numbers(x))


def _arithmetic(operation: Callable[[Floats, Floats], Any]) -> Callable[[Any, Any], Floats]:
    def by_row(left: Any, right: Any) -> Floats:
        sides = [numbers(left), numbers(right)]
        if {side.ndim for side in sides} == {1, 2}:  # A column meets each column of a spline.
            sides = [side.reshape(len(side), 1) if side.ndim == 1 else side for side in sides]
        return operation(*sides)

    return by_row


def _power(left: Any, right: Any) -> Floats:
    exponent = numbers(right)
    return numbers(left) ** (exponent if exponent.ndim else float(exponent))


def _log(x: Any, base: Any = np.e) -> Floats:
    return np.log(numbers(x)) / np.log(numbers(base))


def _round(x: Any, digits: Any = 0) -> Floats:
    """To the nearer neighbour, and only on a true tie to the even one: 0.15 is below 0.15."""
    x = numbers(x)
    places = int(one_number(digits, "digits"))
    if places <= 0:
        return np.round(x, places)
    unit = 10.0**places
    below = np.floor(x * unit) / unit
    above = np.ceil(x * unit) / unit
    is_even = np.floor(x * unit) % 2 == 0
    return np.where((x - below < above - x) | ((x - below == above - x) & is_even), below, above)


def _pmin(*values: Any, na_rm: Any = False) -> Floats:
    return reduce(np.fmin if flag(na_rm, "na.rm") else np.minimum, map(numbers, values))


def _pmax(*values: Any, na_rm: Any = False) -> Floats:
    return reduce(np.fmax if flag(na_rm, "na.rm") else np.maximum, map(numbers, values))


def _combine(*values: Any) -> Any:
    if any(map(is_text, values)):
        return np.concatenate([np.ravel(factors.as_character(value)) for value in values])
    combined = np.concatenate([numbers(value).ravel() for value in values])
    is_logical = all(isinstance(value, Logical) for value in values)
    return combined.view(Logical) if is_logical else combined


def _seq(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> Floats:
    first = one_number(from_, "the start of a sequence")
    last = one_number(to, "the end of a sequence")
    if length_out is None:
        step = np.copysign(1.0, last - first) if by is None else one_number(by, "by")
        count = np.floor(np.divide(last - first, step) + 1e-10) + 1
    elif by is None:
        count = np.ceil(one_number(length_out, "length.out"))
    else:
        raise ValueError("give by or length.out, not both")
    if not 1 <= count <= _LONGEST_SEQUENCE:
        raise ValueError(f"a sequence should have from 1 to {_LONGEST_SEQUENCE:,} values")
    if length_out is not None:
        return np.linspace(first, last, int(count))
    return np.clip(first + step * np.arange(count), min(first, last), max(first, last))


def _known(*values: Any) -> Floats:
    """A statistic leaves missing values out, with or without na.rm."""
    pooled = np.concatenate([numbers(value).ravel() for value in values])
    if np.isnan(pooled).all():
        raise ValueError("all its values are missing")
    return pooled[~np.isnan(pooled)]


def _statistic(function: Callable[[Floats], Any]) -> Callable[..., Any]:
    def of_column(x: Any, *, na_rm: Any = True, learnt: dict) -> Any:
        if not learnt:
            learnt["value"] = function(_known(x))
        return learnt["value"]

    return of_column


def _extreme(function: Callable[[Floats], Any]) -> Callable[..., Any]:
    def of_all(*values: Any, na_rm: Any = True, learnt: dict) -> Any:
        if not learnt:
            learnt["value"] = function(_known(*values))
        return learnt["value"]

    return of_all


def _quantile(
    x: Any, probs: Any = None, na_rm: Any = True, names: Any = True, type: Any = 7, *, learnt: dict
) -> Any:
    if one_number(type, "type") != 7:
        raise ValueError("only R's default quantiles, of type 7, are supported")
    if not learnt:
        shares = np.linspace(0, 1, 5) if probs is None else numbers(probs)
        learnt["value"] = np.quantile(_known(x), shares)
    return learnt["value"]


FUNCTIONS: dict[str, Callable] = {
    "I": lambda x: x,
    "tt": lambda x: x,
    "c": _combine,
    "seq": _seq,
    # Arithmetic
    "log": _log,
    "log2": _of_numbers(np.log2),
    "log10": _of_numbers(np.log10),
    "log1p": _of_numbers(np.log1p),
    "exp": _of_numbers(np.exp),
    "expm1": _of_numbers(np.expm1),
    "sqrt": _of_numbers(np.sqrt),
    "abs": _of_numbers(np.abs),
    "sign": _of_numbers(np.sign),
    "sin": _of_numbers(np.sin),
    "cos": _of_numbers(np.cos),
    "floor": _of_numbers(np.floor),
    "ceiling": _of_numbers(np.ceil),
    "trunc": _of_numbers(np.trunc),
    "round": _round,
    "pmin": _pmin,
    "pmax": _pmax,
    # Logic
    "ifelse": logic.ifelse,
    "is.na": logic.is_na,
    # Statistics
    "mean": _statistic(np.mean),
    "median": _statistic(np.median),
    "sd": _statistic(lambda x: np.std(x, ddof=1)),
    "var": _statistic(lambda x: np.var(x, ddof=1)),
    "min": _extreme(np.min),
    "max": _extreme(np.max),
    "range": _extreme(lambda x: np.array([x.min(), x.max()])),
    "quantile": _quantile,
    # Bases
    "bs": bases.bs,
    "ns": bases.ns,
    "poly": bases.poly,
    "scale": bases.scale,
    # Factors
    "factor": factors.factor,
    "C": factors.factor,
    "ordered": factors.ordered,
    "relevel": factors.relevel,
    "cut": factors.cut,
    "interaction": factors.interaction,
    # Conversions
    "as.factor": factors.as_factor,
    "as.ordered": factors.ordered,
    "as.numeric": factors.as_numeric,
    "as.double": factors.as_numeric,
    "as.integer": factors.as_integer,
    "as.character": factors.as_character,
    "as.logical": logic.as_logical,
}

ROW_BY_ROW = {
    *("I", "log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "sin", "cos"),
    *("floor", "ceiling", "trunc", "pmin", "pmax", "ifelse", "is.na"),
    *("(", "+", "-", "*", "/", "%%", "%/%", "^", "!", "&", "|", "==", "!=", "<", "<=", ">", ">="),
}
"""Functions and operators that, given numbers, work out each row from that row alone."""

MAKE_FACTORS = {"factor", "C", "ordered", "relevel", "interaction", "as.factor", "as.ordered"}

PREFIXES: dict[str, Callable] = {
    "(": lambda x: x,
    "+": _of_numbers(operator.pos),
    "-": _of_numbers(operator.neg),
    "!": logic.negation,
}

OPERATORS: dict[str, Callable] = {
    "+": _arithmetic(operator.add),
    "-": _arithmetic(operator.sub),
    "*": _arithmetic(operator.mul),
    "/": _arithmetic(operator.truediv),
    "%%": _arithmetic(operator.mod),
    "%/%": _arithmetic(operator.floordiv),
    "^": _power,
    ":": _seq,
    "&": logic.both,
    "|": logic.either,
    "==": logic.equal,
    "!=": logic.unequal,
    "%in%": logic.among,
    "in": logic.among,
    "not in": logic.not_among,
    "<": logic.ordering(operator.lt),
    "<=": logic.ordering(operator.le),
    ">": logic.ordering(operator.gt),
    ">=": logic.ordering(operator.ge),
}

CONSTANTS: dict[str, Any] = {
    "TRUE": logical(1.0),
    "True": logical(1.0),
    "FALSE": logical(0.0),
    "False": logical(0.0),
}

UNLESS_A_COLUMN: dict[str, Any] = {
    "T": logical(1.0),
    "F": logical(0.0),
    "pi": np.pi,
    "Inf": np.inf,
    "NA": logical(np.nan),
    "NULL": None,
}
"""Constants that give way to a column of exactly that name."""
