"""Stored estimates and true values, under the names that a study gives its parameters."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmsim.arrays import Flags, Floats
from jmsim.errors import examples
from jmsim.study.definition.estimands import ROOT
from jmsim.study.definition.study import Scenario, Study
from jmsim.study.running.estimate_rows import NUMBERS, tested_names
from jmsim.study.truth.pilot import Truth

ByParameter = dict[str, dict[str, Floats]]
"""For each parameter, each stored number for every replicate, with NaN where there is none."""


class _FittedName(NamedTuple):
    """What a fit may call one of the study's parameters, or its square."""

    name: str
    needs_root: bool


def by_parameter(study: Study, estimates: pd.DataFrame, replicates: int) -> ByParameter:
    """One method's estimates in one scenario, under the study's own names where it has them."""
    stored = _by_fitted_name(study, estimates, replicates)
    by_name: ByParameter = {}
    renamed = set()
    for alias in study.parameters:
        present = [fitted for fitted in _fitted_names(study, alias) if fitted.name in stored]
        if not present:
            continue
        name, needs_root = present[0]
        if needs_root:
            by_name[alias] = _square_root(stored[name])
        else:
            by_name[alias] = stored[name]
            renamed.add(name)
    others = {name: stored[name] for name in stored if name not in renamed and name not in by_name}
    return by_name | others


def _by_fitted_name(study: Study, estimates: pd.DataFrame, replicates: int) -> ByParameter:
    fitted = estimates.dropna(subset="parameter")
    fitted = fitted[~_is_named_by_its_dataset(fitted)]
    codes, names = pd.factorize(fitted["parameter"])
    grid = np.full((len(names), len(NUMBERS), replicates), np.nan)
    grid[codes, :, fitted["replicate"].to_numpy() - 1] = fitted[NUMBERS].to_numpy()
    return {
        study.spelt(name): dict(zip(NUMBERS, numbers, strict=True))
        for name, numbers in zip(names, grid, strict=True)
    }


def _is_named_by_its_dataset(fitted: pd.DataFrame) -> Flags:
    """A baseline's pieces are named by their knots, which may be another dataset's quantiles."""
    codes, names = pd.factorize(fitted["parameter"])
    in_every_fit = np.bincount(codes, minlength=len(names)) == fitted["replicate"].nunique()
    is_baseline = np.array([name.startswith("baseline:") and "(" in name for name in names], bool)
    return (is_baseline & ~in_every_fit)[codes]


def with_equated(study: Study, scenario: Scenario, truth: Truth, estimated: Iterable[str]) -> Truth:
    """A study that lists several names under `of` states that they are one quantity.

    So a parameter without a true value takes that of the design's parameter in the same list.
    """
    of_design = {study.spelt(name): value for name, value in scenario.truth.items()}
    known = {*of_design, *map(study.spelt, truth.values)}
    without_value = set(map(study.spelt, estimated)) - known
    equated: dict[str, float] = {}
    for alias in study.parameters:
        names = [study.spelt(name) for name in study.names_of(alias)]
        if values := [of_design[name] for name in names if name in of_design]:
            equated |= {name: values[0] for name in names if name in without_value}
    if not equated:
        return truth
    reason = (
        f"The study's `parameters` equate {examples(list(equated))} with parameters of the "
        "design, so the design's values are used as their true values."
    )
    return Truth(truth.values | equated, truth.lacking, [*truth.reasons, reason])


def true_values(study: Study, truth: Truth, parameters: Iterable[str]) -> dict[str, float]:
    """Under the study's names, with NaN for a parameter that has none."""
    spelt = {study.spelt(name): value for name, value in truth.values.items()}
    return {parameter: _true_value(study, spelt, parameter) for parameter in parameters}


def _true_value(study: Study, truth: dict[str, float], parameter: str) -> float:
    if parameter in truth:
        return truth[parameter]
    for name, needs_root in _fitted_names(study, parameter):
        if name in truth:
            return truth[name] ** 0.5 if needs_root else truth[name]
        if function := study.functions.get(name):
            terms = tested_names(function.candidates, truth)
            if terms:
                return function.derived.at([truth[term] for term in terms])
    return np.nan


def _fitted_names(study: Study, parameter: str) -> Iterator[_FittedName]:
    for name in study.names_of(parameter):
        if name in study.functions:
            yield _FittedName(name, needs_root=False)
        elif root := ROOT.fullmatch(name):
            yield _FittedName(study.spelt(root[1]), needs_root=True)
        else:
            yield _FittedName(study.spelt(name), needs_root=False)


def _square_root(numbers: dict[str, Floats]) -> dict[str, Floats]:
    """Its errors are by the delta method, and its interval is the root of the variance's."""
    root = dict(numbers)
    for name in ("estimate", "ci_low", "ci_high"):
        root[name] = np.sqrt(np.maximum(numbers[name], 0))
    for name in ("std_error", "std_error_mcse", "ci_low_mcse", "ci_high_mcse"):
        root[name] = numbers[name] / (2 * root["estimate"])
    return root
