"""Each subject's covariates when it enters, whichever table holds them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jmsim.arrays import Column, Floats
from jmsim.data.codings import Codings
from jmsim.data.columns import as_number, is_missing
from jmsim.data.ids import match_ids
from jmsim.data.join_tables import LinkedTables
from jmsim.data.row_checks import Faults
from jmsim.data.table import Table


class FirstValues(NamedTuple):
    ids: Column
    columns: dict[str, Any]
    """Those that the tables have. A value may be missing."""
    changing: list[str]
    """The covariates that take another value later, for some subject."""


def first_values(
    codings: Codings,
    names: Iterable[str],
    visits: list[Table],
    subjects: Table | None,
    ids: Column | None = None,
) -> FirstValues:
    """Of the subjects with these `ids`, or else of all."""
    faults = Faults()
    tables = LinkedTables(
        codings.formulas.id, visits, subjects, faults, may_be_empty=bool(subjects)
    )
    faults.stop_if_any()
    if ids is not None:
        tables.keep_only(match_ids(ids, tables.ids))
    columns: dict[str, Any] = {}
    changing = []
    kinds = codings.kinds
    of_survival = codings.survival_kinds
    for name in names:
        in_order = tables.tables if name in of_survival else [*visits, *tables.tables]
        for table in (own for own in dict.fromkeys(in_order) if own.find(name)):
            column = table.column_like(name, kinds[name])
            values, changes = tables.first_values(column, table)
            if changes.any():
                changing.append(name)
                order = _nearest_entry(codings, tables, table, of_visits=table in visits)
                values, _ = tables.first_values(column, table, order)
            lacking = is_missing(columns.setdefault(name, values))
            if not lacking.any():
                break
            columns[name][lacking] = values[lacking]
    return FirstValues(tables.ids, columns, list(dict.fromkeys(changing)))


def _nearest_entry(
    codings: Codings, tables: LinkedTables, table: Table, *, of_visits: bool
) -> Floats | None:
    """Each row's rank: the latest up to its subject's entry is first, and else the next after."""
    time = _time_in(codings, table, of_visits=of_visits)
    if time is None:
        return None
    entry = np.zeros(len(tables.ids))
    of_survival = tables.tables[0]
    if (start := _time_in(codings, of_survival, of_visits=False)) is not None:
        entry = np.nan_to_num(tables.first_values(start, of_survival, start)[0])
    since_entry = time - entry[tables.subject[table]]
    has_begun = since_entry <= 0
    return np.lexsort((np.abs(since_entry), ~has_begun)).argsort().astype(float)


def _time_in(codings: Codings, table: Table, *, of_visits: bool) -> Floats | None:
    """Of each row, if the table says."""
    formulas = codings.formulas
    if of_visits and formulas.markers and table.find(formulas.time):
        return np.asarray(as_number(table.column(formulas.time), formulas.time))
    start = formulas.survival and formulas.survival.start
    if start and all(map(table.find, start.variables)):
        columns = {name: table.column(name) for name in start.variables}
        return np.asarray(as_number(start.evaluate(columns), start.text))
    return None
