"""Step 2 of `prepare`, for the survival part: times, status codes and start-stop rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.columns import is_missing
from jmsim.data.formula.expressions import unchecked
from jmsim.data.formula.formulas import Formulas, SurvivalFormula
from jmsim.data.intervals import interval_ends
from jmsim.data.join_tables import JoinedRows, variables_of
from jmsim.data.model_data import Intervals
from jmsim.data.process import STATE_COLUMN
from jmsim.data.row_checks import SAME_TIME, RowChecks, in_order
from jmsim.data.times import merged
from jmsim.errors import InputError, counted, examples

MOST_CAUSES = 20

TWO_CAUSES = (
    "An event belongs to two causes",
    "Give each cause its own status, as in status == 1 and status == 2.",
)
_GAP_TIMES = (
    "The rows all start at 0, as gap times do. Give start and stop as times since the subject's "
    "entry. `recurrent: gap` and `clock: reset` then compute the gap times."
)


@dataclass
class SurvivalRows:
    """Intervals (start, stop], in order of subject and time: usually one for each subject."""

    subject: Ints
    start: Floats
    stop: Floats
    status: Floats
    """In a model with several events, `event_histories` finds it. Until then it has a bit for each
    cause whose formula is true."""
    covariates: dict[str, Any]
    state: Ints | None = None
    intervals: Intervals | None = None
    """Here each row repeats its subject's."""

    @property
    def is_first(self) -> Flags:
        return np.concatenate([[True], self.subject[1:] != self.subject[:-1]])

    @property
    def is_last(self) -> Flags:
        return np.concatenate([self.subject[1:] != self.subject[:-1], [True]])

    def take(self, rows: Flags | Ints) -> "SurvivalRows":
        return SurvivalRows(
            subject=self.subject[rows],
            start=self.start[rows],
            stop=self.stop[rows],
            status=self.status[rows],
            covariates={name: values[rows] for name, values in self.covariates.items()},
            state=None if self.state is None else self.state[rows],
            intervals=self.intervals and self.intervals.take(rows),
        )


def check_survival(
    formulas: Formulas, joined: JoinedRows, checks: RowChecks
) -> tuple[SurvivalRows | None, Floats]:
    """The rows, or None if a column is at fault; and each subject's last time, where known."""
    formula = formulas.survival
    assert formula is not None
    exit_time = np.full(len(checks.ids), np.nan)
    if formula.start and not formulas.start_stop_rows:
        checks.faults.add(
            f"Surv({', '.join(part.text for part in formula.outcomes)}) has entry times, which "
            "this likelihood does not support. Write Surv(time, status), with time from entry."
        )
        return None, exit_time

    # Each part is read even if another is at fault, so that one message lists them all.
    start = stop = status = covariates = intervals = None
    with checks.faults.noting():
        start = _start_times(formula, joined, checks)
    if formulas.interval_cause is not None:
        with checks.faults.noting():
            intervals = interval_ends(formulas, joined.columns, joined.subject, checks)
        if intervals is None:
            return None, exit_time
    with checks.faults.noting():
        if intervals and formula.is_interval:
            stop = np.where(np.isinf(intervals.right), intervals.left, intervals.right)
        else:
            stop, _ = checks.outcome(formula.time, joined.columns)
        checks.times(stop, joined.subject, formula.time.text, joined.label)
        np.fmax.at(exit_time, joined.subject, np.where(stop < 0, np.nan, stop))
    with checks.faults.noting():
        if intervals and formula.is_interval:
            status = 1.0 * np.isfinite(intervals.right)
        else:
            status = row_status(formulas, joined.columns, joined.subject, checks)
    with checks.faults.noting():
        covariates = checked_covariates(formulas, joined.columns, joined.subject, checks)
    if start is None or stop is None or status is None or covariates is None:
        return None, exit_time

    start, stop = np.split(merged(np.append(start, stop)), 2)
    rows = SurvivalRows(joined.subject, start, stop, status, covariates, intervals=intervals)
    if formula.start:
        rows = _in_order(rows.take(rows.subject >= 0))
        if joined.may_repeat:
            rows = _without_repeats(rows)
        _check_intervals(rows, checks, formulas)
    return rows, exit_time


def checked_covariates(
    formulas: Formulas, columns: dict[str, Any], subject: Ints, checks: RowChecks
) -> dict[str, Any]:
    """With any column of states. A count of earlier events that the table lacks comes later."""
    counts = dict.fromkeys(formulas.count_names.values(), np.zeros(len(subject)))
    checks.complete(formulas.survival_factors, counts | columns, subject)
    names = [*variables_of(formulas.survival_factors), *[STATE_COLUMN] * bool(formulas.process)]
    return {name: columns[name] for name in names if name in columns}


def _start_times(formula: SurvivalFormula, joined: JoinedRows, checks: RowChecks) -> Floats:
    if formula.start is None:
        return np.zeros(len(joined.subject))
    start, _ = checks.outcome(formula.start, joined.columns)
    checks.times(start, joined.subject, formula.start.text, joined.label)
    return start


def open_intervals(
    formulas: Formulas, rows: SurvivalRows, checks: RowChecks, *, may_repeat: bool
) -> SurvivalRows:
    """Rows to predict from, in order. One with no stop goes on until the next."""
    rows = _in_order(rows)
    if may_repeat:
        rows = _without_repeats(rows)
    ends_later = np.isinf(rows.stop) & ~rows.is_last
    rows.stop = np.where(ends_later, np.roll(rows.start, -1), rows.stop)
    _check_intervals(rows, checks, replace(formulas, late_entry=True))
    return rows


def _in_order(rows: SurvivalRows) -> SurvivalRows:
    order = in_order(rows.subject, rows.start, tie_breaker=rows.stop)
    return rows if order is None else rows.take(order)


def _without_repeats(rows: SurvivalRows) -> SurvivalRows:
    columns = [rows.subject, rows.start, rows.stop, rows.status, *rows.covariates.values()]
    is_repeat = np.arange(len(rows.subject)) > 0
    for values in columns:
        missing = is_missing(values)
        is_repeat[1:] &= np.asarray(values[1:] == values[:-1]) | (missing[1:] & missing[:-1])
    return rows.take(~is_repeat)


def _check_intervals(rows: SurvivalRows, checks: RowChecks, formulas: Formulas) -> None:
    """A row that starts where the last one stopped, but for rounding, is made to do so exactly."""
    if not len(rows.subject):
        return
    subject = rows.subject
    first = rows.is_first
    previous_stop = np.roll(rows.stop, 1)
    follows_on = ~first & (np.abs(rows.start - previous_stop) <= SAME_TIME * rows.start)
    apart = ~first & ~follows_on
    is_empty = rows.stop <= rows.start
    if formulas.process:
        at_once = is_empty & follows_on & (rows.status > 0) & (np.roll(rows.status, 1) > 0)
        advice = "Move one of them a little, so that the data say which came first."
        checks.refuse(at_once, subject, "Two events come at one time", advice)
        is_empty &= ~at_once
    if formulas.late_entry:
        overlaps = apart & (rows.start < previous_stop)
        are_gaps = formulas.process and overlaps.any() and not rows.start.any()
        advice = _GAP_TIMES if are_gaps else ""
        checks.refuse(overlaps, subject, "Start-stop rows overlap", advice)
    else:
        advice = "In this model, each subject's first row must start at 0."
        checks.refuse(first & (rows.start > 0), subject, "Entry times are not supported", advice)
        checks.refuse(apart, subject, "Start-stop rows overlap or leave a gap")
    checks.refuse(is_empty, subject, "Start-stop rows do not stop after they start")
    if not formulas.process:
        early = ~rows.is_last & (rows.status > 0)
        advice = "For several events, give `recurrent` or `transitions`." * formulas.late_entry
        checks.refuse(early, subject, "There is an event before the subject's last row", advice)
    rows.start = np.where(follows_on, previous_stop, rows.start)


def row_status(
    formulas: Formulas,
    columns: dict[str, Any],
    subject: Ints,
    checks: RowChecks,
    *,
    may_lack_labels: bool = False,
) -> Floats:
    """0 where there is no event, and otherwise the cause's number, or as `SurvivalRows` says."""
    by_cause = np.zeros((len(formulas.hazards), len(subject)))
    for status, formula in zip(by_cause, formulas.hazards.values(), strict=True):
        if formula.observed == "exact":
            status[:], _ = checks.outcome(
                formula.status, columns, unchecked() if may_lack_labels else None
            )
            missing = np.isnan(status)
            checks.refuse(missing, subject, f"The status '{formula.status.text}' is missing")
            _check_codes(formulas, formula, status[~missing], checks)
    has_event = by_cause == 1
    if formulas.process:
        return 2.0 ** np.arange(len(by_cause)) @ has_event
    if len(by_cause) == 1:
        return by_cause[0]
    checks.refuse(has_event.sum(axis=0) > 1, subject, *TWO_CAUSES)
    return np.arange(1.0, len(by_cause) + 1) @ has_event


def check_events_remain(formulas: Formulas, status: Floats, checks: RowChecks) -> None:
    """After subjects were left out, who may have had all the events of a cause."""
    if formulas.process:  # `event_histories` has looked.
        return
    for place, formula in enumerate(formulas.hazards.values(), start=1):
        of_cause = status if len(formulas.hazards) == 1 else 1.0 * (status == place)
        _check_codes(formulas, formula, of_cause[~np.isnan(of_cause)], checks)


def _check_codes(
    formulas: Formulas, formula: SurvivalFormula, status: Floats, checks: RowChecks
) -> None:
    with checks.faults.noting():
        if formulas.needs_events and not status.any():
            raise InputError(f"There are no events: the status '{formula.status.text}' is never 1.")
        if formulas.several_causes:
            _check_causes(formula, status, needs_events=formulas.needs_events)
        else:
            _check_one_cause(formulas, formula, status)


def _check_one_cause(formulas: Formulas, formula: SurvivalFormula, status: Floats) -> None:
    if ((status == 0) | (status == 1)).all():
        return
    name = formula.status.text
    times = ", ".join(part.text for part in formula.outcomes[:-1])
    message = (
        f"The status '{name}' should be 0/1 or false/true, but has the codes "
        f"{status_codes(status)}."
    )
    if len(np.unique(status)) > 2 * MOST_CAUSES:
        raise InputError(f"{message} Is it a time? In Surv(), the status comes last.")
    message += f" State the coding, as in Surv({times}, {name} == {status.max():g})."
    if formulas.late_entry and len(np.unique(status)) > 2:
        message += " For competing risks, let `survival` map each cause's name to such a formula."
    raise InputError(message)


def _check_causes(formula: SurvivalFormula, status: Floats, *, needs_events: bool) -> None:
    name = formula.status.text
    causes = np.unique(status[status != 0]).tolist()
    if any(cause not in range(1, MOST_CAUSES + 1) for cause in causes):
        raise InputError(
            f"The status '{name}' should be 0 for censored, or a cause from 1 to "
            f"{MOST_CAUSES}, but has the codes {status_codes(status)}."
        )
    expected = range(1, max(int(causes[-1]), 2) + 1) if needs_events else ()
    if absent := [cause for cause in expected if cause not in causes]:
        raise InputError(
            f"Cause {examples(absent)} has no events: the status '{name}' has the codes "
            f"{status_codes(status)}. Number the causes 1, 2, ... with no gap, or for a single "
            "cause fit the joint model with association: shared."
        )


def status_codes(status: Floats | Ints) -> str:
    codes, counts = np.unique(status, return_counts=True)
    return examples(f"{c:g} ({counted(n, 'row')})" for c, n in zip(codes, counts, strict=True))
