"""Step 1 of `prepare`: each submodel's rows, with their subjects and every column that they use.

A formula may use a column of any table. No later step looks at the tables again.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jmsim.arrays import Column, Flags, Floats, Ints
from jmsim.data.columns import Logical, is_missing
from jmsim.data.formula.expressions import Expression
from jmsim.data.formula.formulas import Formulas, MarkerFormulas
from jmsim.data.ids import distinct_ids, match_ids, pooled_ids
from jmsim.data.process import STATE_COLUMN
from jmsim.data.row_checks import Faults
from jmsim.data.table import Table
from jmsim.errors import InputError, counted, examples, suggestion

Reader = Callable[[Table, str], Any]
"""Reads a column: in a fit by what it holds, and in prediction by what the fit's column held."""


@dataclass
class JoinedRows:
    """The rows of one submodel, in the order of their table, and not yet checked."""

    label: str
    subject: Ints
    """Each row's place among the ids, or -1 if it has none."""
    columns: dict[str, Any] = field(default_factory=dict)
    """A column that could not be read is left out, and its fault is on the list."""
    constant_covariates: dict[str, Any] = field(default_factory=dict)
    """By subject, those covariates that a hazard may need and that do not change."""
    may_repeat: bool = False
    """Whether these are survival rows that the table repeats at each visit."""


@dataclass
class Joined:
    ids: Column
    survival: JoinedRows | None
    visits: list[JoinedRows]
    """For each marker."""


def join_tables(
    formulas: Formulas, visits: list[Table], subjects: Table | None, faults: Faults
) -> Joined:
    """`visits` has a table for each marker. Without `subjects`, one of them holds the events."""
    if formulas.survival and not subjects:
        status = formulas.survival.status.variables
        subjects = next((table for table in visits if all(map(table.find, status))), visits[0])
    elif subjects and not formulas.markers:  # A design without markers has no visits.
        visits = [table for table in visits if len(table.frame())]
    tables = LinkedTables(formulas.id, visits, subjects, faults)
    joined = Joined(tables.ids, survival=None, visits=[])
    if formulas.survival and subjects:
        parts = [*formulas.survival_outcomes, *formulas.survival_factors]
        per_subject = formulas.survival.start is None
        joined.survival = tables.survival_rows(
            formulas, parts, subjects, reader_for(parts), per_subject=per_subject
        )
        joined.survival.may_repeat = subjects in visits
    for marker, table in zip(formulas.markers, visits, strict=False):
        read = reader_for([marker.response, *marker.factors])
        rows = tables.visit_rows(marker, formulas.time, table, read)
        for name in marker.possibly_constant:
            if name != formulas.time and name in rows.columns:
                with faults.noting():
                    tables.add_trait(name, rows, table, read)
        joined.visits.append(rows)
    return joined


def used_as_labels(expressions: Iterable[Expression]) -> frozenset[str]:
    return frozenset(name for expression in expressions for name in expression.as_text)


def reader_for(expressions: Sequence[Expression]) -> Reader:
    as_labels = used_as_labels(expressions)
    return lambda table, name: table.column(name, as_labels=name in as_labels)


def variables_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for part in expressions for name in part.variables))


class LinkedTables:
    """The subjects are those of `subjects`, or without it those of all tables, in order of id."""

    def __init__(
        self,
        id_name: str,
        visits: list[Table],
        subjects: Table | None,
        faults: Faults,
        *,
        may_be_empty: bool = False,
    ) -> None:
        self.tables = list(dict.fromkeys([subjects, *visits] if subjects else visits))
        self.faults = faults
        own_ids = {}
        for table in self.tables:
            with faults.noting():
                own_ids[table] = table.ids(id_name)
                if not len(own_ids[table]) and not may_be_empty:
                    faults.add(f"{table.label} has no rows.")
        faults.stop_if_any()
        listed = own_ids[subjects] if subjects else pooled_ids(list(own_ids.values()))
        self.ids = distinct_ids(listed)
        self._in_order = {table for table, ids in own_ids.items() if ids is self.ids}
        """Tables that already have one row for each subject, in order."""
        self.subject = {table: self._match(ids, table, id_name) for table, ids in own_ids.items()}

    def _match(self, ids: Column, table: Table, id_name: str) -> Ints:
        if table in self._in_order:
            return np.arange(len(ids))
        subject = match_ids(ids, self.ids)
        if subject.min(initial=0) >= 0:
            return subject
        blank = is_missing(ids)
        if blank.any():
            rows = examples(np.flatnonzero(blank) + 1)
            count = counted(blank.sum(), "row")
            self.faults.add(f"{table.label}: '{id_name}' is missing in {count} (rows {rows}).")
        strangers = (subject < 0) & ~blank
        if strangers.any():
            what = f"{table.label}: '{id_name}' has ids with no row in {self.tables[0].label}"
            self.faults.add_rows(what, strangers, ids)
        return subject

    def keep_only(self, subjects: Ints) -> None:
        """Number these subjects anew, in this order. The others' rows then have no subject."""
        place = np.full(len(self.ids) + 1, -1)
        place[subjects] = np.arange(len(subjects))
        self.ids = self.ids[subjects]
        self.subject = {table: place[subject] for table, subject in self.subject.items()}
        self._in_order = set()

    def survival_rows(
        self,
        formulas: Formulas,
        parts: Sequence[Expression],
        table: Table,
        read: Reader,
        *,
        per_subject: bool,
    ) -> JoinedRows:
        """A row for each subject, or else the table's own start-stop rows."""
        subject = np.arange(len(self.ids)) if per_subject else self.subject[table]
        fetch = self.by_subject if per_subject else self._by_row
        rows = JoinedRows(table.label, subject)
        optional = list(formulas.count_names.values())
        if formulas.process and formulas.process.names_states:
            optional.append(STATE_COLUMN)
        needed = [name for name in variables_of(parts) if name not in optional]
        counts = formulas.process.count_names.values() if formulas.process else ()
        for name in [*needed, *filter(table.find, optional)]:
            with self.faults.noting():
                is_unknown = not any(own.find(name) for own in self.tables)
                if counts and name.startswith("previous") and is_unknown:
                    hint = f"The count of earlier events is called {examples(counts)}."
                    raise InputError(f"There is no column '{name}' in {table.label}. {hint}")
                rows.columns[name] = fetch(name, table, read)
        return rows

    def visit_rows(
        self, marker: MarkerFormulas, time_name: str, table: Table, read: Reader
    ) -> JoinedRows:
        rows = JoinedRows(table.label, self.subject[table])
        of_visits = [*marker.response.variables, time_name]
        for name in of_visits:  # Never the survival table's columns of the same names.
            with self.faults.noting():
                rows.columns[name] = read(table, name)
        for name in variables_of(marker.factors):
            if name not in of_visits:
                with self.faults.noting():
                    rows.columns[name] = self._by_row(name, table, read)
        return rows

    def add_trait(self, name: str, rows: JoinedRows, table: Table, read: Reader) -> None:
        values, varies = self.first_values(rows.columns[name], table)
        if varies.any():
            return
        if is_missing(values).any() and self.tables[0].find(name):  # A subject without visits.
            values = self.by_subject(name, self.tables[0], read)
        rows.constant_covariates[name] = values

    def _source(self, name: str, table: Table) -> Table:
        """The table itself if it has the column, or else another, by its exact name if it can."""
        if table.find(name):
            return table
        for other in self.tables:
            if name in other.names:
                return other
        for other in self.tables:
            if other.find(name):
                return other
        known = [column for other in self.tables for column in other.names]
        labels = " or ".join(other.label for other in self.tables)
        raise InputError(f"There is no column '{name}' in {labels}. {suggestion(name, known)}")

    def _by_row(self, name: str, table: Table, read: Reader) -> Any:
        if self._source(name, table) is table:
            return read(table, name)
        return self.by_subject(name, table, read)[self.subject[table]]

    def by_subject(self, name: str, table: Table, read: Reader) -> Any:
        """Each subject's one value. Rows may repeat it, or leave it empty."""
        source = self._source(name, table)
        if source in self._in_order:
            return read(source, name)
        values, conflicts = self.first_values(read(source, name), source)
        if conflicts.any():
            raise InputError(
                f"{source.label}: '{name}' should have one value for each subject, but has "
                f"conflicting rows for {counted(conflicts.sum(), 'subject')} "
                f"(ids {examples(self.ids[conflicts])})."
                + ("" if source is table else f" If it changes, {table.label} needs it too.")
            )
        return values

    def first_values(
        self, values: Any, table: Table, time: Floats | None = None
    ) -> tuple[Any, Flags]:
        """Each subject's first value, by `time` or else by row, and whether it has another."""
        subject = self.subject[table]
        rows = np.flatnonzero((subject >= 0) & ~is_missing(values))
        rows = (rows if time is None else rows[np.argsort(time[rows], kind="stable")])[::-1]
        first = np.full(len(self.ids), -1)
        first[subject[rows]] = rows  # The rows run backwards, so the first is written last.
        differs = values[rows] != values[first[subject[rows]]]
        conflicts = np.zeros(len(self.ids), bool)
        conflicts[subject[rows[differs]]] = True
        taken = pd.api.extensions.take(values, first, allow_fill=True)
        return taken.view(Logical) if isinstance(values, Logical) else taken, conflicts
