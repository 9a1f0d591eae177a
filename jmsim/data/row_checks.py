"""Step 2 of `prepare`: the checks that all rows share, and the faults that they gather."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from jmsim.arrays import Column, Flags, Floats, Ints
from jmsim.data.columns import as_number, is_factor, is_missing
from jmsim.data.formula.expressions import Expression, Learnt
from jmsim.errors import InputError, counted, examples, notices, quietly


class AlreadyNoted(Exception):
    """Ends a step whose faults are already on the list."""


class Faults:
    def __init__(self) -> None:
        self._found: dict[str, None] = {}

    def __bool__(self) -> bool:
        return bool(self._found)

    def add(self, message: str) -> None:
        self._found[message] = None

    def add_rows(self, what: str, wrong: Flags, ids: Column, advice: str = "") -> None:
        count = counted(int(wrong.sum()), "row")
        self.add(f"{what}: {count} (ids {examples(ids[wrong])}). {advice}".strip())

    @contextmanager
    def noting(self) -> Iterator[None]:
        """An InputError ends the block and joins the list, and the work goes on after it."""
        try:
            yield
        except AlreadyNoted:
            pass
        except InputError as error:
            self.add(str(error))

    def stop_if_any(self) -> None:
        if self._found:
            listed = "".join(f"\n  - {message}" for message in self._found)
            raise InputError(f"The data have {counted(len(self._found), 'fault')}:{listed}")


SAME_TIME = 1e-7
"""Relative. A time converted to other units may differ in its last digits."""


class RowChecks:
    """Puts faulty rows on the list by their ids, and marks subjects with a missing covariate."""

    def __init__(
        self, ids: Column, faults: Faults, *, drop_incomplete: bool, may_drop: bool = True
    ) -> None:
        self.ids = ids
        self.faults = faults
        self.drop_incomplete = drop_incomplete
        self.may_drop = may_drop
        self.incomplete: Flags = np.zeros(len(ids), bool)

    def refuse(self, wrong: Flags, subject: Ints, what: str, advice: str = "") -> None:
        if wrong.any():
            self.faults.add_rows(what, wrong, self.ids[subject], advice)

    def notice(self, subjects: Flags, what: str) -> None:
        if subjects.any():
            count = counted(subjects.sum(), "subject")
            notices.warning("%s: %s (ids %s).", what, count, examples(self.ids[subjects]))

    def times(self, time: Floats, subject: Ints, name: str, label: str) -> None:
        if ((time >= 0) & (time < np.inf)).all():
            return
        self.refuse(np.isnan(time), subject, f"{label}: the time '{name}' is missing")
        self.refuse(time == np.inf, subject, f"{label}: the time '{name}' is infinite")
        advice = "Time counts from entry, so set that of a screening visit to 0."
        self.refuse(time < 0, subject, f"{label}: the time '{name}' is negative", advice)

    def complete(
        self, factors: Sequence[Expression], columns: Mapping[str, Any], subject: Ints
    ) -> None:
        """A covariate is missing only where a term is: `ifelse(is.na(x), 0, x)` never is."""
        _require(factors, columns)
        for factor in factors:
            gaps = {name: is_missing(columns[name]) for name in factor.variables}
            if not any(gap.any() for gap in gaps.values()) and "NA" not in factor.constants:
                continue
            with self.faults.noting(), quietly():
                missing: Any = is_missing(factor.evaluate(columns))
                if missing.ndim == 2:
                    missing = missing.any(axis=1)
                if "NA" in factor.constants and missing.shape == subject.shape:
                    self.missing(missing, subject, factor.text)
                for name, gap in gaps.items():
                    self.missing(gap & missing, subject, name)

    def missing(self, rows: Flags, subject: Ints, name: str) -> None:
        self.incomplete[subject[rows]] = True
        if not self.drop_incomplete:
            advice = "To leave those subjects out, set missing_covariates: drop."
            what = f"The covariate '{name}' is missing"
            self.refuse(rows, subject, what, advice if self.may_drop else "")

    def outcome(
        self, expression: Expression, columns: Mapping[str, Any], learnt: Learnt | None = None
    ) -> tuple[Floats, Flags]:
        """A time, status or marker; and where it is missing, as against not computable."""
        _require([expression], columns)
        used = [columns[name] for name in expression.variables]
        values = expression.evaluate(columns, learnt)
        is_made_factor = is_factor(values) and not any(values is column for column in used)
        if not used or np.shape(values) != used[0].shape or is_made_factor:
            raise InputError(f"'{expression.text}' should give one number for each row.")
        values = np.array(as_number(values, expression.name))
        missing = np.isnan(values)
        if missing.any() and "NA" not in expression.constants:
            missing &= np.logical_or.reduce([is_missing(column) for column in used])
        return values, missing


def _require(expressions: Sequence[Expression], columns: Mapping[str, Any]) -> None:
    if any(name not in columns for expression in expressions for name in expression.variables):
        raise AlreadyNoted


def in_order(subject: Ints, time: Floats, tie_breaker: Floats) -> Ints | None:
    """The order of rows by subject and time, or None if they are so already."""
    step = subject[1:] - subject[:-1]
    if ((step > 0) | ((step == 0) & (time[1:] > time[:-1]))).all():
        return None
    return np.lexsort((tie_breaker, time, subject))
