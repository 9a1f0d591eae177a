"""The rows of estimates from whatever a user's own method returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmsim.errors import InputError, examples
from jmsim.fitting.estimate import Estimate
from jmsim.postfit.delta_method import Inferred
from jmsim.study import estimate_table
from jmsim.study.running.estimate_rows import (
    NUMBERS,
    VALUES,
    EstimateRows,
    derived_rows,
    failed,
    tested_names,
)
from jmsim.study.running.rows_of_fit import rows_of_fit

if TYPE_CHECKING:
    from jmsim.study.definition.estimands import Estimands

_OUR_NAMES = {"term": "parameter"} | {
    other: name for name, others in estimate_table.OTHER_NAMES.items() for other in others
}


def rows_of_users_result(result: Any, estimands: "Estimands") -> EstimateRows:
    """A table of estimates, a mapping of names to (estimate, SE), or the results of our own fit."""
    if isinstance(result, Estimate):
        return rows_of_fit(result, estimands)
    try:
        frame = _as_frame(result)
        table = _by_parameter(frame)
    except (ValueError, TypeError) as fault:
        return failed(f"The output is malformed. {fault}")
    columns = {name: table[name].to_numpy() for name in VALUES}
    covariance = np.where(np.eye(len(table)), columns["std_error"] ** 2, np.nan)
    derived = derived_rows(Inferred(columns, covariance), list(table.index), estimands)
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
    return EstimateRows(names=list(table.index), numbers=table.to_numpy(float), notes=notes)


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


def _by_parameter(frame: pd.DataFrame) -> pd.DataFrame:
    """With the columns NUMBERS."""
    if absent := [name for name in ("parameter", "estimate") if name not in frame]:
        raise InputError(f"It has no column {examples(absent)}; its columns are {examples(frame)}.")
    names = frame["parameter"].astype(str).str.replace("(Intercept)", "Intercept")
    table = frame.set_index(names).reindex(columns=list(estimate_table.OTHER_NAMES)).astype(float)
    if frame["parameter"].isna().any() or table.index.has_duplicates:
        raise InputError("Each row needs a parameter of its own.")
    if not np.isfinite(table[["estimate", "p_value"]]).any(axis=None):
        raise InputError("It holds no finite estimate.")
    columns = estimate_table.completed({name: table[name].to_numpy() for name in table})
    return pd.DataFrame(columns, index=table.index).reindex(columns=NUMBERS)
