"""The ends of an interval-censored time, from any of the ways in which R's Surv() gives them."""

from typing import Any

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.formula.formulas import Formulas, SurvivalFormula
from jmsim.data.model_data import Intervals
from jmsim.data.row_checks import RowChecks
from jmsim.data.times import merged

_RIGHT_CENSORED, _EXACT, _LEFT_CENSORED, _IN_INTERVAL = range(4)


def interval_ends(
    formulas: Formulas, columns: dict[str, Any], subject: Ints, checks: RowChecks
) -> Intervals:
    """By row, as if the event ended the follow-up. An empty `left` is 0, and `right` infinite."""
    cause = formulas.interval_cause or ""
    formula = formulas.hazards[cause]
    left, right = _as_given(formula, columns, subject, checks)
    has_no_left = np.isnan(left) | (left == -np.inf)
    is_open = np.isnan(right) | (right == np.inf)
    written = f"Surv({', '.join(part.text for part in formula.outcomes)})"
    advice = "For a subject who was never examined, give a left end of 0."
    checks.refuse(has_no_left & is_open, subject, f"{written} has neither end", advice)
    left = np.where(has_no_left, 0.0, left)
    right = np.where(is_open, np.inf, right)
    checks.refuse(left == np.inf, subject, f"{written} has an infinite left end")
    checks.refuse((left < 0) | (right < 0), subject, f"{written} has a negative time")
    left, right = np.split(merged(np.append(left, right)), 2)
    checks.refuse(left > right, subject, f"{written} has its left end after its right")

    if formulas.needs_events and is_open.all():
        checks.faults.add(f"There are no events: {written} is always right-censored.")
    if formulas.needs_events and not (left.any() or is_open.any()):
        checks.faults.add(
            f"{written} is always left-censored, so its hazard has no finite estimate."
        )
    code = 1 + list(formulas.hazards).index(cause)
    no_event = np.zeros(len(subject), np.int64)
    return Intervals(code, left, right, status_without=no_event, status_with=no_event + code)


def _as_given(
    formula: SurvivalFormula, columns: dict[str, Any], subject: Ints, checks: RowChecks
) -> tuple[Floats, Floats]:
    """With NaN for an open end."""
    time, _ = checks.outcome(formula.time, columns)
    status, _ = checks.outcome(formula.status, columns)
    if formula.observed == "interval2":
        return time, status

    what = f"The status '{formula.status.text}' should be"
    time2 = time
    if formula.time2:
        codes = "0 (right-censored), 1 (exact), 2 (left-censored) or 3 (in an interval)"
        checks.refuse(~np.isin(status, range(4)), subject, f"{what} {codes}")
        time2 = np.where(status == _IN_INTERVAL, checks.outcome(formula.time2, columns)[0], time)
        is_missing = np.isnan(time + time2) & (status == _IN_INTERVAL)
        checks.refuse(is_missing, subject, "An interval lacks one of its ends")
    else:
        checks.refuse(~np.isin(status, range(2)), subject, f"{what} 0 (left-censored) or 1 (exact)")
        status = np.where(status == 1, _EXACT, _LEFT_CENSORED)
    left = np.where(status == _LEFT_CENSORED, np.nan, time)
    return left, np.where(status == _RIGHT_CENSORED, np.nan, time2)
