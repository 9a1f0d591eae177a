"""Rows to predict for, through the steps of `prepare`, with what the fit learnt of each column.

They need no event time or status, but for those of earlier events. A single subject needs no id.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmsim.arrays import Column, Floats, Ints
from jmsim.data.codings import Codings, MarkerCodings
from jmsim.data.columns import ColumnKind, as_number
from jmsim.data.event_histories import followed, going_on
from jmsim.data.formula.expressions import Expression
from jmsim.data.formula.formulas import Formulas, MarkerFormulas
from jmsim.data.ids import match_ids, pooled_ids
from jmsim.data.intervals import interval_ends
from jmsim.data.join_tables import LinkedTables, Reader, join_tables, reader_for, variables_of
from jmsim.data.outcomes import Measured
from jmsim.data.process import STATE_COLUMN
from jmsim.data.row_checks import Faults, RowChecks
from jmsim.data.survival_rows import (
    SurvivalRows,
    check_survival,
    checked_covariates,
    open_intervals,
    row_status,
)
from jmsim.data.table import Table
from jmsim.data.times import as_written
from jmsim.data.visit_rows import VisitRows, check_visits
from jmsim.errors import InputError, counted, examples, notices, suggestion


@dataclass
class NewVisits:
    """One marker's rows."""

    measured: VisitRows
    attended: VisitRows
    """Also the visits at which the marker is missing, which may still tell of a covariate."""
    baseline: list[dict[str, Any]]
    """Covariates by subject from each of the other tables, for one whose own rows lack them."""
    responses: dict[str, Any] = field(default_factory=dict)
    """For each measurement, the columns that the marker is computed from."""


@dataclass
class NewRows:
    ids: Column
    kept: Ints
    """The subjects as they were asked for, but for any left out for a missing covariate."""
    survival: SurvivalRows
    """Without times, a subject has one row, whose start is missing and which never stops."""
    visits: list[NewVisits]


def read_new_rows(
    codings: Codings, visits: list[Table], subjects: Table | None, wanted: Any
) -> NewRows:
    """Of the wanted subjects, or else of all, in the order in which the tables list them."""
    formulas = codings.formulas
    faults = Faults()
    visits, subjects = _with_ids(formulas.id, visits, subjects, wanted)
    tables, listed = _linked(formulas.id, visits, subjects, wanted, faults)
    checks = RowChecks(tables.ids, faults, drop_incomplete=formulas.drop_incomplete)

    formulas = replace(formulas, needs_events=False)
    survival = _survival_rows(formulas, codings, tables, visits, checks)
    exit_time = _exit_times(formulas, tables, visits, checks)
    rows = [
        _new_visits(formulas, written, marker, table, tables, exit_time, checks)
        for written, marker, table in zip(formulas.markers, codings.markers, visits, strict=False)
    ]
    if checks.incomplete.all() and checks.drop_incomplete:
        faults.add(f"Every subject has a missing covariate (ids {examples(tables.ids)}).")
    faults.stop_if_any()
    new_visits = list(filter(None, rows))
    if formulas.process:
        survival = followed(formulas, survival, [own.measured for own in new_visits], checks)
        faults.stop_if_any()
        survival = going_on(formulas, survival)
    checks.notice(checks.incomplete, "Left out for missing covariates")
    unmeasured = ~checks.incomplete
    for of_marker in new_visits:
        unmeasured[of_marker.measured.subject] = False
    checks.notice(unmeasured & bool(new_visits), "No measurements, so only covariates are used")
    return NewRows(tables.ids, listed[~checks.incomplete[listed]], survival, new_visits)


def unmeasured_subjects(codings: Codings, covariates: Table) -> NewRows:
    """A subject for each row of survival covariates. Messages call them the ids 1, 2, ..."""
    faults = Faults()
    row = np.arange(len(covariates.frame()))
    checks = RowChecks(row + 1, faults, drop_incomplete=False, may_drop=False)
    kinds = codings.survival_kinds
    columns = {name: covariates.column_like(name, kind) for name, kind in kinds.items()}
    checks.complete(codings.formulas.survival_factors, columns, row)
    faults.stop_if_any()
    return NewRows(row + 1, row, _without_times(row, columns), visits=[])


def with_constant_covariates(
    n: int, of_survival: dict[str, Any], of_visits: dict[str, Any], n_markers: int
) -> NewRows:
    """Subjects with no measurements, from covariates that are checked and have a value for each."""
    subject = np.arange(n)
    attended = VisitRows(
        subject=subject,
        position=subject,
        time=np.zeros(n),
        observed=Measured.of(np.full(n, np.nan)),
        covariates=of_visits,
        constant_covariates={},
    )
    visits = NewVisits(attended.take(subject[:0]), attended, baseline=[])
    return NewRows(subject + 1, subject, _without_times(subject, of_survival), [visits] * n_markers)


def _without_times(subject: Ints, covariates: dict[str, Any]) -> SurvivalRows:
    return SurvivalRows(
        subject=subject,
        start=np.full(len(subject), np.nan),
        stop=np.full(len(subject), np.inf),
        status=np.zeros(len(subject)),
        covariates=covariates,
    )


def _survival_rows(
    formulas: Formulas,
    codings: Codings,
    tables: LinkedTables,
    visits: list[Table],
    checks: RowChecks,
) -> SurvivalRows:
    """Start-stop rows if the fit had them and the table has their starts. Stops may be left out."""
    formula = formulas.survival
    assert formula is not None
    table = tables.tables[0]
    has_start = _has(table, formula.start)
    has_stop = has_start and _has(table, formula.time)
    if formulas.process and not formula.start:
        # The time of the visits may have the name of the event's time.
        is_visit_time = table in visits and formulas.time in formula.time.variables
        has_stop = _has(table, *formula.outcomes) and not is_visit_time
    of_events, of_intervals = _history_in(formulas, table)
    times = [formula.start if has_start else None, formula.time if has_stop else None]
    parts = [*formulas.survival_factors, *filter(None, times), *of_events, *of_intervals]
    read = _reader(codings.kinds, parts)
    joined = tables.survival_rows(formulas, parts, table, read, per_subject=not has_start)
    known = joined.subject >= 0
    subject = joined.subject[known]
    columns = {name: values[known] for name, values in joined.columns.items()}
    rows = _without_times(subject, columns)
    with checks.faults.noting():
        checked_covariates(formulas, columns, subject, checks)
        if of_intervals:
            rows.intervals = interval_ends(formulas, columns, subject, checks)
        if of_events:
            rows.status = row_status(formulas, columns, subject, checks, may_lack_labels=True)
        if has_stop:
            stop = checks.outcome(formula.time, columns)[0]
            rows.stop = np.where(np.isnan(stop), np.inf, stop)
            checks.refuse(np.isnan(stop) & (rows.status > 0), subject, "An event has no time")
        if formula.start and has_start:
            rows.start = checks.outcome(formula.start, columns)[0]
            checks.times(rows.start, subject, formula.start.text, table.label)
            everyone = np.arange(len(tables.ids))
            checks.refuse(~np.isin(everyone, subject), everyone, f"{table.label} has no row")
            rows = open_intervals(formulas, rows, checks, may_repeat=table in visits)
    return rows


def _has(table: Table, *parts: Expression | None) -> bool:
    return all(part is not None and all(map(table.find, part.variables)) for part in parts)


def _history_in(formulas: Formulas, table: Table) -> tuple[list[Expression], list[Expression]]:
    """The parts of Surv() that give earlier events, and an interval; or none, if it lacks any."""
    process = formulas.process
    of_events: list[Expression] = []
    of_intervals: list[Expression] = []
    expected: list[Expression] = []
    for cause, formula in formulas.hazards.items():
        if formula.is_interval:
            of_intervals += formula.outcomes
        elif process and formula.start:
            of_events += formula.outcomes
        if process and not process.is_terminal[process.code(cause)]:
            expected += formula.outcomes
    # A column that is misnamed would otherwise make everyone free of events.
    lacking = [name for name in variables_of(expected) if not table.find(name)]
    if lacking and not any(map(table.find, [STATE_COLUMN, *formulas.count_names.values()])):
        notices.warning(
            "%s has no column %s, so its subjects are taken to have had no event by the landmark.",
            table.label,
            examples(map(repr, lacking)),
        )
    return of_events * _has(table, *of_events), of_intervals * _has(table, *of_intervals)


def _reader(kinds: Mapping[str, ColumnKind], expressions: Sequence[Expression]) -> Reader:
    as_in_a_fit = reader_for(expressions)

    def read(table: Table, name: str) -> Any:
        return table.column_like(name, kinds[name]) if name in kinds else as_in_a_fit(table, name)

    return read


def _with_ids(
    id_name: str, visits: list[Table], subjects: Table | None, wanted: Any
) -> tuple[list[Table], Table | None]:
    """A table with no id column belongs to the only subject that there is."""
    tables = list(dict.fromkeys(filter(None, [*visits, subjects])))
    without = [table for table in tables if not table.find(id_name)]
    if not without:
        return visits, subjects
    listed = [table.ids(id_name) for table in tables if table not in without]
    if wanted is not None:
        listed = [_as_ids(wanted)]
    ids = pooled_ids(listed) if listed else np.array([1])
    given = {}
    for table in without:
        lacks = f"{table.label} has no column '{id_name}'"
        advice = suggestion(id_name, table.names)
        if len(ids) != 1:
            raise InputError(f"{lacks}, and there are {counted(len(ids), 'subject')}. {advice}")
        frame = table.frame()
        if len(frame) > 1:
            notices.warning("%s, so its %d rows were taken as one subject's.", lacks, len(frame))
        given[table] = Table(frame.assign(**{id_name: ids.repeat(len(frame))}), table.label)
    return [given.get(t, t) for t in visits], subjects and given.get(subjects, subjects)


def _as_ids(wanted: Any) -> Column:
    listed = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    return Table({"id": np.array(listed, dtype=object)}, "subject").ids("id")


def _linked(
    id_name: str, visits: list[Table], subjects: Table | None, wanted: Any, faults: Faults
) -> tuple[LinkedTables, Ints]:
    """The tables with only the chosen subjects, and the order in which to give those."""
    if wanted is None:
        tables = LinkedTables(id_name, visits, subjects, faults, may_be_empty=True)
        listed = np.concatenate([tables.subject[t] for t in filter(None, [*visits, subjects])])
        chosen = pd.unique(listed[listed >= 0])
    else:  # Rows that match nobody do not matter to the subjects that are wanted.
        every = list(filter(None, [subjects, *visits]))
        tables = LinkedTables(id_name, every, None, faults, may_be_empty=True)
        ids = _as_ids(wanted)
        chosen = match_ids(ids, tables.ids)
        if (chosen < 0).any():
            absent = examples(ids[chosen < 0])
            raise InputError(f"There is no subject {absent}. Ids are {examples(tables.ids)}.")
    if not len(chosen):
        faults.add("There are no subjects to predict for.")
        faults.stop_if_any()
    order, distinct = pd.factorize(chosen)
    tables.keep_only(distinct)
    return tables, order


def _exit_times(
    formulas: Formulas, tables: LinkedTables, visits: list[Table], checks: RowChecks
) -> Floats:
    """Where the rows still hold a time and status of the event, no visit may follow it."""
    assert formulas.survival is not None
    time = formulas.survival.time
    outcome_columns = variables_of(formulas.survival_outcomes)
    exit_time = np.full(len(tables.ids), np.nan)
    for table in tables.tables if formulas.markers and not formulas.survival.is_interval else ():
        is_visit_time = table in visits and formulas.time in time.variables
        if all(map(table.find, outcome_columns)) and not is_visit_time:
            per_subject = formulas.survival.start is None
            rows = tables.survival_rows(
                formulas, [time], table, reader_for([time]), per_subject=per_subject
            )
            with checks.faults.noting():
                known = rows.subject >= 0
                stop = checks.outcome(time, rows.columns)[0]
                np.fmax.at(exit_time, rows.subject[known], np.nan_to_num(stop[known], nan=np.inf))
            break
    return exit_time


def _new_visits(
    formulas: Formulas,
    written: MarkerFormulas,
    marker: MarkerCodings,
    table: Table,
    tables: LinkedTables,
    exit_time: Floats,
    checks: RowChecks,
) -> NewVisits | None:
    kinds = marker.kinds
    if marker.labels and written.response.is_column:  # Or a lone "none" would be read as missing.
        kinds[written.response.name] = ColumnKind("text", tuple(marker.labels))
    read = _reader(kinds, [written.response])
    joined = tables.visit_rows(written, formulas.time, table, read)
    given = joined.columns.get(formulas.time)
    if isinstance(given, np.ndarray) and given.dtype == float:
        joined.columns[formulas.time] = as_written(given)
    measured = check_visits(formulas, written, joined, exit_time, checks, marker.response)
    if measured is None or formulas.time not in joined.columns:
        return None
    time = as_number(joined.columns[formulas.time], formulas.time)
    is_visit = (joined.subject >= 0) & (time >= 0) & (time < np.inf)
    is_visit &= ~(time > exit_time[joined.subject])
    is_visit[measured.position] = True
    rows = np.flatnonzero(is_visit)
    rows = rows[np.lexsort((time[rows], joined.subject[rows]))]
    attended = VisitRows(
        subject=joined.subject[rows],
        position=rows,
        time=time[rows],
        observed=Measured.of(np.full(len(rows), np.nan)),
        covariates={name: joined.columns[name][rows] for name in measured.covariates},
        constant_covariates={},
    )
    names = [name for name in variables_of(written.factors) if name != formulas.time]
    baseline = []
    for other in tables.tables:
        if other is not table:
            with checks.faults.noting():
                baseline.append(_constant_values(names, other, tables, read))
    responses = {v: joined.columns[v][measured.position] for v in written.response.variables}
    return NewVisits(measured, attended, baseline, responses)


def _constant_values(
    names: list[str], table: Table, tables: LinkedTables, read: Reader
) -> dict[str, Any]:
    """By subject, and missing for one whose rows differ."""
    found = {}
    for name in filter(table.find, names):
        values, varies = tables.first_values(read(table, name), table)
        values[varies] = np.nan
        found[name] = values
    return found


class Outcomes(NamedTuple):
    """One of each for each subject."""

    entry: Floats
    time: Floats
    status: Ints


def read_outcomes(
    formulas: Formulas, visits: list[Table], subjects: Table | None, ids: Column
) -> Outcomes:
    """Of the subjects with these ids, checked as in a fit."""
    alone = replace(formulas, markers=[], time_bases={}, needs_events=False)
    faults = Faults()
    joined = join_tables(alone, visits, subjects, faults)
    assert joined.survival is not None
    checks = RowChecks(joined.ids, faults, drop_incomplete=formulas.drop_incomplete)
    rows, _ = check_survival(alone, joined.survival, checks)
    faults.stop_if_any()
    assert rows is not None
    if process := formulas.process:  # An outcome is a terminal event.
        rows = followed(alone, rows, [], checks)
        faults.stop_if_any()
        rows.status *= process.is_terminal[rows.status.astype(np.int64)]
    place = match_ids(ids, joined.ids)
    return Outcomes(
        entry=rows.start[rows.is_first][place],
        time=rows.stop[rows.is_last][place],
        status=rows.status[rows.is_last][place].astype(np.int64),
    )
