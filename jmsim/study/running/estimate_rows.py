"""One replicate's estimates, as the rows in which they are stored."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from jmsim.arrays import Floats
from jmsim.data.formula.formulas import in_any_order
from jmsim.postfit.delta_method import Inferred

VALUES = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]
BOOTSTRAP_ERRORS = ["std_error_mcse", "ci_low_mcse", "ci_high_mcse", "resamples"]
NUMBERS = VALUES + BOOTSTRAP_ERRORS


@dataclass(kw_only=True)
class EstimateRows:
    """Besides parameters there are `model:<criterion>` and `test:<name>`. A failure has one row."""

    names: list[str | None]
    numbers: Floats  # (names, NUMBERS)
    failure: str | None = None
    notes: list[str] = field(default_factory=list)
    seconds: float = np.nan
    """Of CPU. It differs from run to run, so it is stored beside the rows and not in them."""
    likelihood: str = ""
    """Two fits' criteria compare if this is the same. It is empty if they compare with none."""

    def extended(self, estimates: Mapping[str, float]) -> "EstimateRows":
        numbers = np.vstack([self.numbers, *(as_row(estimate=v) for v in estimates.values())])
        return replace(self, names=[*self.names, *estimates], numbers=numbers)


def empty() -> EstimateRows:
    return EstimateRows(names=[], numbers=np.empty((0, len(NUMBERS))))


def as_row(**numbers: float) -> list[float]:
    return [numbers.get(name, np.nan) for name in NUMBERS]


def failed(reason: str) -> EstimateRows:
    return EstimateRows(names=[None], numbers=np.full((1, len(NUMBERS)), np.nan), failure=reason)


def tested_names(terms: list[list[str]], estimated: Iterable[str]) -> list[str] | None:
    """For each of a test's terms, the first of its names that a fit has. None if one has none."""
    known = {in_any_order(name): name for name in estimated}
    chosen = []
    for term in terms:
        present = [known[key] for key in map(in_any_order, term) if key in known]
        if not present:
            return None
        chosen.append(present[0])
    return chosen


def as_stored_table(by_replicate: Mapping[int, EstimateRows]) -> pa.Table:
    fits = list(by_replicate.values())
    counts = [len(fit.names) for fit in fits]
    fit_of_row = np.repeat(np.arange(len(fits)), counts)
    numbers = np.concatenate([fit.numbers for fit in fits])
    failures = pa.array([fit.failure for fit in fits], pa.string())
    notes = pa.array(["\n".join(fit.notes) or None for fit in fits], pa.string())
    return pa.table(
        {
            "replicate": np.repeat(list(by_replicate), counts),
            "parameter": pa.array([name for fit in fits for name in fit.names], pa.string()),
            **dict(zip(NUMBERS, numbers.T, strict=True)),
            "failure": failures.take(fit_of_row),
            "notes": notes.take(fit_of_row),
        }
    )


if TYPE_CHECKING:
    from jmsim.study.definition.estimands import Estimands


def places_of_terms(names: list[str], estimands: "Estimands") -> dict[str, list[int]]:
    """For each expression whose terms are all among the names, and which is not itself one."""
    found = {}
    for text, function in estimands.functions.items():
        terms = tested_names(function.candidates, names)
        if terms and text not in names:
            found[text] = [names.index(term) for term in terms]
    return found


def derived_rows(
    inferred: Inferred, names: list[str], estimands: "Estimands"
) -> dict[str, list[float]]:
    return {
        text: as_row(**inferred.derived_row(estimands.functions[text].derived, places))
        for text, places in places_of_terms(names, estimands).items()
    }
