"""Step 2 of `prepare`, for a model with several events: following each subject through its rows.

That finds each row's state, the cause of its event, and the number of events before it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jmsim.arrays import Flags, Ints
from jmsim.data.columns import as_number, distinct_labels, find_label
from jmsim.data.formula.formulas import Formulas
from jmsim.data.process import STATE_COLUMN, EventProcess, cut_rows, latest
from jmsim.data.row_checks import RowChecks
from jmsim.data.survival_rows import TWO_CAUSES, SurvivalRows
from jmsim.data.times import aligned
from jmsim.data.visit_rows import VisitRows
from jmsim.errors import examples


def followed(
    formulas: Formulas, rows: SurvivalRows, visits: Sequence[VisitRows], checks: RowChecks
) -> SurvivalRows:
    """The rows with their states and causes, and with the counts that the formulas use."""
    process = formulas.process
    assert process is not None
    if (~rows.is_first & (rows.start < np.roll(rows.stop, 1))).any():
        return rows  # That fault has been noted, and the order of the events is unknown.
    is_given = np.ones(len(rows.subject), bool)
    if formulas.visit_cause is not None and visits:
        rows, is_given = _with_visits(rows, visits, process.code(formulas.visit_cause))
    stated = _stated_states(process, rows, checks)
    if rows.intervals:
        rows, status = _around_unseen_event(process, rows, stated, checks)
        state = np.zeros(len(status), np.int64)
    else:
        status, state = _through_the_states(process, rows, stated, is_given, checks)

    covariates = dict(rows.covariates)
    for cause, name in formulas.count_names.items():
        count = 1.0 * process.earlier_events(cause, rows.subject, status)
        if name in covariates:  # It may count the events before the subject's entry too.
            given = as_number(covariates[name], name)
            count += given[latest(rows.is_first)]
            is_wrong = is_given & (np.abs(given - count) > 0) & np.isfinite(rows.stop)
            what = f"'{name}' does not count the subject's earlier events"
            checks.refuse(is_wrong, rows.subject, what, "Rename that column, or leave it out.")
        covariates[name] = count
    rows = replace(rows, status=1.0 * status, state=state, covariates=covariates)
    if formulas.needs_events:
        _check_every_cause_occurs(process, rows.take(~checks.incomplete[rows.subject]), checks)
    _check_clocks(process, rows, checks)
    return rows


def going_on(formulas: Formulas, rows: SurvivalRows) -> SurvivalRows:
    """Rows to predict from. A terminal event is left out, and a new row begins at any other."""
    process = formulas.process
    assert process is not None and rows.state is not None
    status = rows.status.astype(np.int64)
    status *= ~process.is_terminal[status] & np.isfinite(rows.stop)
    lacks_row = (status > 0) & (rows.is_last | (np.roll(rows.start, -1) > rows.stop))
    row = np.repeat(np.arange(len(status)), 1 + lacks_row)
    is_new = np.diff(row, prepend=-1) == 0
    more = rows.take(row)
    more.start = np.where(is_new, more.stop, more.start)
    more.stop = np.where(is_new & more.is_last, np.inf, more.stop)
    more.status = np.where(is_new, 0.0, status[row])
    more.state = process.states_of(more.subject, more.status.astype(np.int64), rows.state[row])
    for cause, name in formulas.count_names.items():
        more.covariates[name] += is_new & (status[row] == process.code(cause))
    return more


def _with_visits(
    rows: SurvivalRows, visits: Sequence[VisitRows], code: int
) -> tuple[SurvivalRows, Flags]:
    """Each visit after entry is an event, unless it is at the time of another.

    Also whether each row begins where one of the table's did.
    """
    subject = np.concatenate([own.subject for own in visits])
    time = aligned(np.concatenate([own.time for own in visits]), np.sort(rows.start))
    start = np.nan_to_num(rows.start)
    pieces = cut_rows(rows.subject, start, rows.stop, subject, aligned(time, np.sort(rows.stop)))
    rows = rows.take(pieces.row)
    status = rows.status * pieces.ends_row
    status[pieces.ends_at_cut & (status == 0)] = 2 ** (code - 1)
    cut = replace(rows, start=pieces.start, stop=pieces.stop, status=status)
    return cut, np.roll(pieces.ends_row, 1)


def _stated_states(process: EventProcess, rows: SurvivalRows, checks: RowChecks) -> Ints:
    """-1 where the data do not say."""
    if not process.names_states or STATE_COLUMN not in rows.covariates:
        return np.full(len(rows.subject), -1)
    codes, labels = distinct_labels(rows.covariates[STATE_COLUMN])
    known = [*process.states, "(s0)"]  # That is what R's survival package calls the first.
    meant = [find_label(label, known) for label in labels]
    places = [-2 if own is None else known.index(own) % len(process.states) for own in meant]
    stated = np.array([*places, -1])[codes]
    unknown = examples(f"'{labels[code]}'" for code in np.unique(codes[stated == -2]))
    what = f"'{STATE_COLUMN}' has {unknown}, but the states are {examples(process.states, 20)}"
    checks.refuse(stated == -2, rows.subject, what)
    return np.maximum(stated, -1)


def _causes_in(process: EventProcess, bits: Ints, state: Ints) -> tuple[Ints, Ints]:
    """A cause that is true and possible in each state, or else 0; and how many are."""
    status = np.zeros(len(bits), np.int64)
    count = np.zeros(len(bits), np.int64)
    for place, cause in enumerate(process.transitions):
        is_meant = (bits >> place & 1 == 1) & process.at_risk(cause, state)
        status[is_meant] = 1 + place
        count += is_meant
    return status, count


def _through_the_states(
    process: EventProcess, rows: SurvivalRows, stated: Ints, is_given: Flags, checks: RowChecks
) -> tuple[Ints, Ints]:
    """Each row's status and state. Each round settles one more of every subject's transitions."""
    bits = np.nan_to_num(rows.status).astype(np.int64)
    first_state = np.maximum(stated, 0)
    state = first_state[latest(rows.is_first)]
    while True:
        status, count = _causes_in(process, bits, state)
        settled = process.states_of(rows.subject, status, first_state)
        if (settled == state).all():
            break
        state = settled

    subject = rows.subject
    is_late = process.is_absorbing[state]
    end = "an absorbing state was reached" if process.names_states else "a terminal event"
    checks.refuse(is_late, subject, f"There are rows after {end}")
    checks.refuse(count > 1, subject, *TWO_CAUSES)
    is_undeclared = (bits > 0) & (status == 0) & ~is_late
    for place in np.unique(state[is_undeclared]):
        is_here = is_undeclared & (state == place)
        causes = [k for j, k in enumerate(process.transitions) if (bits[is_here] >> j & 1).any()]
        what = f"An event with the status of {examples(causes)} comes in the state"
        advice = "No such transition is declared. Add it to `survival` and `transitions`."
        checks.refuse(is_here, subject, f"{what} '{process.states[place]}'", advice)
    differs = is_given & (stated >= 0) & (stated != state)
    what = f"'{STATE_COLUMN}' is not the state that the subject's earlier rows lead to"
    advice = "Is a transition missing from `survival` and `transitions`?"
    checks.refuse(differs & ~is_undeclared & ~is_late, subject, what, advice)
    return status, state


def _around_unseen_event(
    process: EventProcess, rows: SurvivalRows, stated: Ints, checks: RowChecks
) -> tuple[SurvivalRows, Ints]:
    """An exactly timed event has one cause before the interval-censored one, and another after."""
    assert rows.intervals is not None
    cause, left, right, *_ = rows.intervals
    subject = rows.subject
    bits = np.nan_to_num(rows.status).astype(np.int64)
    first_row = latest(rows.is_first)
    last_row = np.flatnonzero(rows.is_last)[np.cumsum(rows.is_first) - 1]
    before, count = _causes_in(process, bits, np.zeros_like(bits))
    after, count_after = _causes_in(process, bits, np.full_like(bits, process.targets[cause]))
    is_terminal = process.is_terminal[before] | process.is_terminal[after]

    def refuse(wrong: Flags, what: str, advice: str = "") -> None:
        checks.refuse(wrong, subject, what, advice)

    refuse(np.maximum(count, count_after) > 1, *TWO_CAUSES)
    refuse(is_terminal & ~rows.is_last, "There are rows after an absorbing state was reached")
    refuse((left != left[first_row]) | (right != right[first_row]), "A subject has two intervals")
    has_gap = ~rows.is_first & (rows.start > np.roll(rows.stop, 1))
    refuse(has_gap, "With an interval-censored event, the start-stop rows leave a gap")
    first = process.states[0]
    refuse(
        rows.is_first & (stated > 0),
        f"With an interval-censored event, everyone must start as '{first}'",
    )

    entry = np.nan_to_num(rows.start[first_row])
    exit = rows.stop[last_row]
    left, right = (aligned(end, np.sort(exit)) for end in (left, right))
    is_seen = np.isfinite(right)
    has_died = is_terminal[last_row]
    refuse(rows.is_last & is_seen & (right > exit), "An interval ends after the follow-up")
    refuse(rows.is_last & (left > exit), "An interval begins after the follow-up")
    refuse(rows.is_last & (right <= entry), "An interval ends before the follow-up begins")
    advice = "Move one of them a little, so that the data say which came first."
    at_once = (right == left) & (right == rows.stop) & (bits > 0)
    refuse(at_once, "Two events come at one time", advice)

    # A cause that is possible in only one of the two states tells which the subject was in.
    never_had = has_died & (after[last_row] == 0)
    what = "An interval-censored event is followed by an event with no transition from that state"
    refuse(rows.is_last & never_had & is_seen, what, "Add it to `survival` and `transitions`.")
    must_have = has_died & (before[last_row] == 0)
    refuse(rows.is_last & must_have & (left >= exit), "Two events come at one time", advice)
    intervals = rows.intervals._replace(
        left=np.where(never_had, exit, np.maximum(left, entry)),
        right=np.where(must_have, np.minimum(right, exit), right),
        status_without=before[last_row] * has_died,
        status_with=after[last_row] * has_died,
    )
    return replace(rows, intervals=intervals), np.where(np.isfinite(intervals.right), after, before)


def _check_every_cause_occurs(process: EventProcess, rows: SurvivalRows, checks: RowChecks) -> None:
    seen = {*np.unique(rows.status).tolist(), rows.intervals and rows.intervals.cause}
    for code, cause in enumerate(process.transitions, start=1):
        if code not in seen and process.names_states:
            checks.faults.add(
                f"The transition {cause}, {process.in_words(cause)}, has no events. Leave it out, "
                "or check its status."
            )
        elif code not in seen and len(rows.status):
            checks.faults.add(f"There are no events{f' of {cause}' if cause else ''}.")


def _check_clocks(process: EventProcess, rows: SurvivalRows, checks: RowChecks) -> None:
    """A clock that may have been reset before a late entry has no known reading."""
    assert rows.state is not None
    enters_late = rows.is_first & (rows.start > 0)
    for cause, own in process.transitions.items():
        is_known = own.source == 0 and own.target is not None and not process.can_return
        if own.resets and not is_known:
            what = f"The clock{f' of {cause}' if cause else ''} is unknown at a delayed entry"
            advice = (
                "The time scale starts at the last event before entry, which the data do not "
                "show. Use calendar time, or begin each subject's time at an event."
            )
            is_unknown = enters_late & process.at_risk(cause, rows.state)
            checks.refuse(is_unknown, rows.subject, what, advice)
