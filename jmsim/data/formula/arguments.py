"""A call's arguments, matched to a function's parameters as R matches them."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jmsim.data.columns import is_text
from jmsim.errors import InputError, examples


def match_arguments(
    name: str, function: Callable, keywords: Sequence[str | None]
) -> list[str | None]:
    """Each argument's parameter: by full name, then by a name's beginning, then by position.

    None stands for R's `...`. A parameter that follows those needs its full name.
    """
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("learnt", None)
    has_dots = any(p.kind == p.VAR_POSITIONAL for p in parameters.values())
    named = [key for key, p in parameters.items() if p.kind != p.VAR_POSITIONAL]
    given = [keyword and keyword.replace(".", "_").lower() for keyword in keywords]
    matched = [key if key in named else None for key in given]

    for j, key in enumerate(given):
        if key and not matched[j]:
            begun = [formal for formal in named if formal.startswith(key) and formal not in given]
            if len(begun) != 1 or has_dots:
                raise InputError(_unknown(name, str(keywords[j]), named, begun))
            matched[j] = begun[0]
    for formal in named:
        if matched.count(formal) > 1:
            raise InputError(f"{name}() is given '{_in_r(formal)}' twice.")

    positional = [key for key, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    free = [formal for formal in positional if formal not in matched]
    for j, key in enumerate(given):
        if not key and free:
            matched[j] = free.pop(0)
        elif not key and not has_dots:
            raise InputError(f"{name}() is given too many arguments. {_takes(named)}")
    if absent := [name for name in free if parameters[name].default is inspect.Parameter.empty]:
        raise InputError(f"{name}() needs the argument '{_in_r(absent[0])}'.")
    if has_dots and None not in matched:
        raise InputError(f"{name}() needs an argument.")
    return matched


def _unknown(name: str, keyword: str, named: list[str], begun: list[str]) -> str:
    if len(begun) > 1:
        return f"in {name}(), '{keyword}' may mean {' or '.join(map(_in_r, begun))}."
    return f"{name}() has no argument '{keyword}' here. {_takes(named)} Compare with ==, not =."


def _takes(named: list[str]) -> str:
    return f"It takes {examples(map(_in_r, named), 10) or 'none by name'}."


def _in_r(parameter: str) -> str:
    spelt = {"boundary_knots": "Boundary.knots", "ordered_result": "ordered_result"}
    return spelt.get(parameter, parameter.replace("_", "."))


def one_number(value: Any, name: str) -> float:
    if is_text(value) or np.size(value) != 1 or not np.isfinite(value).all():
        raise ValueError(f"{name} should be one number")
    return float(np.ravel(value)[0])


def flag(value: Any, name: str) -> bool:
    if is_text(value) or np.size(value) != 1 or np.isnan(value).any():
        raise ValueError(f"{name} should be TRUE or FALSE")
    return bool(value)
