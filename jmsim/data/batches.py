"""Many small datasets of one shape, joined, checked and coded in one pass.

Most of `prepare`'s time on a small dataset goes on calls and not on rows. So the datasets of a
study are pooled as if they were one cohort, prepared, and parted again. That gives exactly what
each would give alone, provided that nothing is learnt from the data or judged on them as a whole.
Wherever that is in doubt, the answer is None, and the dataset takes the usual path.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from jmsim.arrays import Column, Floats, Ints
from jmsim.data.code_rows import fault_of_marker, faults_as_a_whole
from jmsim.data.formula.formulas import Formulas
from jmsim.data.join_tables import variables_of
from jmsim.data.model_data import ModelData
from jmsim.data.prepare import prepare
from jmsim.data.table import Table
from jmsim.data.times import has_near_ties
from jmsim.errors import InputError, quietly

Columns = Mapping[str, Column]

_POOLED_ID = "the id among all datasets"
_IDS_IN_A_DATASET = 2**32


def prepare_each(
    formulas: Formulas, visits: Sequence[Columns], subjects: Sequence[Columns]
) -> list[ModelData | None]:
    """For each dataset, its two tables. No notices are given."""
    pooled = _prepared_as_one(formulas, visits, subjects)
    if pooled is None:
        return [None] * len(visits)
    first_subjects = np.searchsorted(pooled.ids, _IDS_IN_A_DATASET * np.arange(len(visits) + 1))
    statuses = _statuses(pooled)
    first_row = 0
    found: list[ModelData | None] = []
    for table, (first, last) in zip(visits, pairwise(first_subjects), strict=True):
        data = pooled.take(np.arange(first, last))
        data.formulas = formulas
        data.ids %= _IDS_IN_A_DATASET
        for marker in data.markers:
            marker.rows -= first_row
        first_row += len(table[formulas.id])
        found.append(data if _passes_as_a_whole(data, statuses) else None)
    return found


def _prepared_as_one(
    formulas: Formulas, visits: Sequence[Columns], subjects: Sequence[Columns]
) -> ModelData | None:
    if len(visits) < 2 or not _goes_row_by_row(formulas):
        return None
    all_visits = _pooled(visits, formulas.id)
    all_subjects = _pooled(subjects, formulas.id)
    if all_visits is None or all_subjects is None:
        return None
    if has_near_ties(
        np.concatenate([_times(formulas, all_visits), _times(formulas, all_subjects)])
    ):
        return None  # They would be merged, even if they are in two datasets.
    tables = [all_visits] * max(len(formulas.markers), 1)
    try:
        with quietly():
            pooled = prepare(replace(formulas, id=_POOLED_ID), tables, all_subjects)
    except InputError:
        return None
    for written, marker in zip(formulas.markers, pooled.markers, strict=True):
        # A covariate that changes between visits in one dataset may stay the same in another.
        if not set(written.possibly_constant) <= {formulas.time, *marker.constant_covariates}:
            return None
    return pooled


def _times(formulas: Formulas, table: Table) -> Floats:
    names = {formulas.time, *variables_of(formulas.survival_outcomes)}
    columns = [table.raw(name) for name in names if table.find(name)]
    return np.concatenate([np.empty(0), *columns])


def _goes_row_by_row(formulas: Formulas) -> bool:
    """A dataset has its own strata, grades and transitions, and tt() learns from its events."""
    if formulas.process or formulas.interval_cause is not None:
        return False
    if formulas.time_bases or any(hazard.strata for hazard in formulas.hazards.values()):
        return False
    expressions = [*formulas.survival_outcomes, *formulas.survival_factors]
    for marker in formulas.markers:
        if marker.range.labels == "grades":
            return False
        expressions += [marker.response, *marker.factors]
    return all(expression.goes_row_by_row for expression in expressions)


def _pooled(tables: Sequence[Columns], id_name: str) -> Table | None:
    """Only tables of numbers, since the labels in a column of text differ between datasets."""
    kinds = [{name: values.dtype for name, values in table.items()} for table in tables]
    if kinds[0].get(id_name) != np.int64 or any(other != kinds[0] for other in kinds):
        return None
    if any(kind.kind not in "iufb" for kind in kinds[0].values()):
        return None
    columns = {name: np.concatenate([table[name] for table in tables]) for name in kinds[0]}
    ids: Ints = columns[id_name]
    sizes = [len(table[id_name]) for table in tables]
    if not all(sizes) or ids.min() < 0 or ids.max() >= _IDS_IN_A_DATASET:
        return None
    dataset = np.repeat(np.arange(len(tables)), sizes)
    return Table(columns | {_POOLED_ID: dataset * _IDS_IN_A_DATASET + ids}, "the datasets")


def _statuses(data: ModelData) -> set[int]:
    return set(data.survival.status.tolist()) if data.survival else set()


def _passes_as_a_whole(data: ModelData, statuses: set[int]) -> bool:
    """The checks of `prepare` that the pool can pass while one of its datasets would fail."""
    pairs = zip(data.formulas.markers, data.markers, strict=True)
    of_markers = (fault_of_marker(written, own.observed, own.labels) for written, own in pairs)
    is_faulty = any(of_markers) or any(faults_as_a_whole(data))
    return _statuses(data) == statuses and not is_faulty
