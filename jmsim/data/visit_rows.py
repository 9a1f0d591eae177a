"""Step 2 of `prepare`, for a marker: its values, their times, and the rows to leave out."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.columns import as_number, is_missing, label
from jmsim.data.formula.expressions import Expression, Learnt, parse_expression
from jmsim.data.formula.formulas import Formulas, MarkerFormulas
from jmsim.data.join_tables import JoinedRows, variables_of
from jmsim.data.model_data import Changes
from jmsim.data.outcomes import Measured, coded_labels
from jmsim.data.row_checks import SAME_TIME, AlreadyNoted, RowChecks, in_order
from jmsim.errors import counted, examples, notices

LABELS = "the marker's labels"
"""Where a marker's `learnt` keeps them."""
_AT_A_LIMIT = 1e-7  # Relative. A stored value may have lost its last digits.


@dataclass
class VisitRows:
    """A marker's measurements, in order of subject and time."""

    subject: Ints
    position: Ints
    """Where each stands in its table."""
    time: Floats
    observed: Measured
    covariates: dict[str, Any]
    constant_covariates: dict[str, Any]
    """By subject, not by row."""
    changes: dict[str, Changes] = field(default_factory=dict)

    def take(self, rows: Flags | Ints) -> "VisitRows":
        return replace(
            self,
            subject=self.subject[rows],
            position=self.position[rows],
            time=self.time[rows],
            observed=self.observed.take(rows),
            covariates={name: values[rows] for name, values in self.covariates.items()},
        )


def check_visits(
    formulas: Formulas,
    marker: MarkerFormulas,
    joined: JoinedRows,
    exit_time: Floats,
    checks: RowChecks,
    learnt: Learnt,
) -> VisitRows | None:
    """The rows on which the marker was measured, or None if a covariate is at fault.

    `learnt` is that of the marker's own expression, such as the centre in `scale(y)`.
    """
    subject = joined.subject
    measured = subject >= 0
    # NaN stands in for a column that is at fault, so that the others are still checked.
    y = time = np.full(len(subject), np.nan)
    trials = np.ones(len(subject))
    with checks.faults.noting():
        if marker.counts:
            y, trials, missing = _shares_of_trials(marker, joined, checks)
        else:
            y, missing = _marker_values(marker, joined, checks, learnt)
        measured &= ~missing
        what = f"The marker {marker.response.text} is not finite"
        checks.refuse(measured & ~np.isfinite(y), subject, what)
        if marker.range.allows:
            _check_range(marker, y, measured & np.isfinite(y), subject, checks)
    with checks.faults.noting():
        time, _ = checks.outcome(parse_expression(f"`{formulas.time}`"), joined.columns)
        at_visits = time if formulas.hazards else np.abs(time)  # Only a hazard needs an origin.
        checks.times(at_visits[measured], subject[measured], formulas.time, joined.label)
        late = measured & (time > exit_time[subject] * (1 + SAME_TIME))
        if late.any():
            _report_late(formulas, marker, joined, late, late.sum() / measured.sum(), checks)
        measured &= ~late & np.isfinite(time)
    with checks.faults.noting():
        names = variables_of(marker.factors)
        if any(name not in joined.columns for name in names):
            raise AlreadyNoted
        covariates = {name: joined.columns[name] for name in names}
        observed = Measured.of(y)._replace(trials=trials)
        rows = VisitRows(
            subject, np.arange(len(subject)), time, observed, covariates, joined.constant_covariates
        )
        if not measured.all():
            rows = rows.take(measured)
        checks.complete(marker.factors, rows.covariates, rows.subject)
        for name, values in joined.constant_covariates.items():
            checks.missing(is_missing(values), np.arange(len(values)), name)
        if marker.offset or any(marker.limits):
            rows.observed = _with_offset_and_limits(marker, rows, checks)
        order = in_order(rows.subject, rows.time, tie_breaker=rows.observed.y)
        return rows if order is None else rows.take(order)
    return None


def _marker_values(
    marker: MarkerFormulas, joined: JoinedRows, checks: RowChecks, learnt: Learnt
) -> tuple[Floats, Flags]:
    """As numbers; and where they are missing."""
    if marker.range.labels and set(marker.response.variables) <= joined.columns.keys():
        values = marker.response.evaluate(joined.columns, learnt)
        if np.shape(values) == joined.subject.shape:
            y = coded_labels(
                values, marker.response.name, marker.range.labels, learnt.setdefault(LABELS, {})
            )
            if y is not None:
                return y, np.isnan(y)
    return checks.outcome(marker.response, joined.columns, learnt)


def _shares_of_trials(
    marker: MarkerFormulas, joined: JoinedRows, checks: RowChecks
) -> tuple[Floats, Floats, Flags]:
    """With the trials, and where they are missing. A row with no trials measures nothing."""
    successes, failures = (
        checks.outcome(part, joined.columns)[0]
        if part.variables
        else np.full(len(joined.subject), part.evaluate({}), float)
        for part in marker.counts
    )
    trials = successes + failures
    is_given = (joined.subject >= 0) & ~np.isnan(trials)
    is_fraction = (successes % 1 != 0) | (failures % 1 != 0)
    text = marker.response.text
    for is_wrong, fault in (
        (failures < 0, "there are more successes than trials, since the failures are negative"),
        (successes < 0, "the successes are negative"),
        (is_fraction, "the successes and failures should be whole numbers, but are not"),
    ):
        checks.refuse(is_given & is_wrong, joined.subject, f"In {text}, {fault}")
    return successes / np.maximum(trials, 1), trials, ~(trials > 0)


def _check_range(
    marker: MarkerFormulas, y: Floats, measured: Flags, subject: Ints, checks: RowChecks
) -> None:
    assert marker.range.allows is not None
    wrong = measured & ~marker.range.allows(y)
    if wrong.any():
        values = examples(map(label, y[wrong].tolist()), 3)
        what = (
            f"The marker '{marker.response.name}' should be {marker.range.wanted}, but is {values}"
        )
        advice = ""
        if marker.range.labels:
            advice = f"State the coding, as in {marker.response.text} == {y[measured].max():g}."
        elif not y[wrong].any():
            advice = marker.range.advice_on_zeros
        checks.refuse(wrong, subject, what, advice)


def _with_offset_and_limits(marker: MarkerFormulas, rows: VisitRows, checks: RowChecks) -> Measured:
    """A value at a limit or beyond it is censored there."""

    def numbers(part: Expression | None, default: float) -> Floats:
        values = (
            as_number(np.atleast_1d(part.evaluate(rows.covariates)), part.name) if part else default
        )
        return np.broadcast_to(values, len(rows.subject))

    is_complete = ~checks.incomplete[rows.subject]
    offset = numbers(marker.offset, 0.0)
    what = f"The offset of {marker.name} is not finite"
    checks.refuse(is_complete & ~np.isfinite(offset), rows.subject, what)
    lower = numbers(marker.limits.lower, -np.inf)
    upper = numbers(marker.limits.upper, np.inf)
    what = f"The lower detection limit of {marker.name} is not below the upper"
    checks.refuse(is_complete & ~(lower < upper), rows.subject, what)
    y = rows.observed.y
    slack = _AT_A_LIMIT * np.abs(y)
    side = 1.0 * (y + slack >= upper) - (y - slack <= lower)
    return rows.observed._replace(y=np.clip(y, lower, upper), side=side, offset=offset.copy())


def _report_late(
    formulas: Formulas,
    marker: MarkerFormulas,
    joined: JoinedRows,
    late: Flags,
    share: float,
    checks: RowChecks,
) -> None:
    if formulas.drop_after_event:
        count = counted(late.sum(), "measurement")
        notices.warning("Left out as after the event: %s of %s.", count, marker.name)
        return
    what = f"{joined.label}: '{formulas.time}' is after the subject's event or censoring"
    advice = "To leave those rows out, set after_event: drop."
    if share > 1 / 3:
        advice = f"Are both times in the same unit? {advice}"
    checks.refuse(late, joined.subject, what, advice)


def changing_covariates(
    formulas: Formulas,
    marker: MarkerFormulas,
    joined: JoinedRows,
    exit_time: Floats,
    checks: RowChecks,
) -> dict[str, Changes]:
    """Those that a hazard follows. A visit tells of them even if the marker was not measured."""
    names = [name for name in marker.variables_in_hazard if name not in joined.constant_covariates]
    found = {}
    for name in names:
        if name == formulas.time or formulas.time not in joined.columns:
            continue
        time = as_number(joined.columns[formulas.time], formulas.time)
        values = joined.columns[name]
        is_known = (joined.subject >= 0) & np.isfinite(time) & ~is_missing(values)
        is_known &= ~(time > exit_time[joined.subject] * (1 + SAME_TIME))
        rows = np.flatnonzero(is_known)
        rows = rows[np.lexsort((time[rows], joined.subject[rows]))]
        subject = joined.subject[rows]
        goes_on = subject[1:] == subject[:-1]
        differs = np.asarray(values[rows[1:]] != values[rows[:-1]])
        at_once = goes_on & differs & (time[rows[1:]] == time[rows[:-1]])
        what = f"'{name}' has two values at one time, so the hazard cannot follow it"
        checks.refuse(at_once, subject[1:], what)
        everyone = np.arange(len(checks.ids))
        checks.missing(~np.isin(everyone, subject), everyone, name)
        rows = rows[np.append(True, ~goes_on | differs)[: len(rows)]]
        found[name] = Changes(joined.subject[rows], time[rows], values[rows])
    return found
