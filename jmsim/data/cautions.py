"""Data that can be fitted, but that are often not what their owner thinks.

These sentences stay with the fit, and a saved fit repeats them. So none may hold a subject's id.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.columns import numbers_or_codes
from jmsim.data.formula.expressions import Expression
from jmsim.data.formula.formulas import Formulas, MarkerFormulas
from jmsim.data.model_data import Marker, ModelData, repeats_visit
from jmsim.data.outcomes import Range, is_only_alphabetical
from jmsim.data.row_checks import SAME_TIME
from jmsim.data.survival_rows import status_codes
from jmsim.errors import counted

_LATE_FIRST_VISIT = 0.15
_LATE_FIRST_EXIT = 0.4
"""As shares of the longest follow-up. Events alone may well be rare for a while after entry."""
_FEWEST_CHANGES = 5
_MOST_TURNS = 6
_FEWEST_COPIES = 10
_SHARE_COPIED = 0.9


def cautions_of(formulas: Formulas, data: ModelData) -> Iterator[str]:
    for written, marker in zip(formulas.markers, data.markers, strict=True):
        if written.range == Range():
            yield from _two_values(marker)
        if written.range.labels == "grades":
            yield from _alphabetical(marker.response, marker.labels)
        yield from _idle_limits(written, marker)
        yield from _copied_rows(marker)
    for matrix in data.matrices().values():
        for k, levels in matrix.coding.levels.items():
            if levels and levels.contrasts == "polynomial":
                yield from _alphabetical(matrix.coding.terms.factors[k], levels.names)
    if data.survival:
        if not data.survival.intervals:
            yield from nobody_censored(status_in_words(formulas), data.survival.status)
        if not data.survival.entry.any():
            yield from _nobody_near_zero(data)
        for marker in data.markers:
            yield from _on_another_clock(marker, data)
            for name in (k for own in marker.predictors for k in own.fixed.coding.follow_time):
                if name in marker.changes:
                    yield carried_forward(name, marker.name, data.time_name, "between visits")


def _two_values(marker: Marker) -> Iterator[str]:
    if len(set(marker.y[:8].tolist())) <= 2 and len(values := np.unique(marker.y)) == 2:
        yield (
            f"The marker {marker.name} has only two values, {values[0]:g} and {values[1]:g}, but "
            "is fitted as continuous, with normal errors. That model does not suit a binary "
            "outcome; the joint and mixed models take family: binary."
        )


def _copied_rows(marker: Marker) -> Iterator[str]:
    """Repeated readings of a marker with many values do not all agree."""
    is_repeat = repeats_visit(marker.subject, marker.time)
    if is_repeat.sum() < _FEWEST_COPIES:
        return
    copies = int((np.diff(marker.y)[is_repeat[1:]] == 0).sum())
    _, frequencies = np.unique(marker.y, return_counts=True)
    if copies > _SHARE_COPIED * is_repeat.sum() and frequencies.max() < len(marker.y) / 4:
        yield (
            f"{counted(copies, 'row')} of {marker.name} repeat the id, time and value of another "
            "row. Each row is fitted as a separate reading with an independent error. If the rows "
            "are copies, as after a merge, drop them."
        )


def _alphabetical(expression: Expression, labels: list[str]) -> Iterator[str]:
    states_order = len(expression.tree.arguments) > 1
    if not states_order and is_only_alphabetical(labels):
        yield (
            f"The grades of {expression.name} are in alphabetical order: {' < '.join(labels)}. If "
            f"that is wrong, list them from the lowest in ordered({expression.variables[0]}, "
            "c(...))."
        )


def _idle_limits(written: MarkerFormulas, marker: Marker) -> Iterator[str]:
    ends = [("lower", "lowest", -1), ("upper", "highest", 1)]
    for limit, (end, extreme, side) in zip(written.limits, ends, strict=True):
        if limit and not (marker.observed.side == side).any():
            value = side * np.max(side * marker.y)
            yield (
                f"The {end} detection limit of {marker.name}, {limit.text}, censors nothing. The "
                f"{extreme} value is {value:.10g}, in "
                f"{counted(np.sum(marker.y == value), 'row')}. If that value is the limit after "
                "rounding, give it as the limit."
            )


def status_in_words(formulas: Formulas) -> str:
    return " or ".join(
        formula.status.text for formula in formulas.hazards.values() if formula.observed == "exact"
    )


def nobody_censored(name: str, status: Ints) -> Iterator[str]:
    if len(status) and status.all():
        yield (
            f"The status '{name}' is never 0, so nobody counts as censored. Its codes are "
            f"{status_codes(status)}. If one of them means censored, change the coding so that "
            "it is 0."
        )


def _nobody_near_zero(data: ModelData) -> Iterator[str]:
    exits = data.events.time
    first = min([data.events.exact.stop.min(), *(marker.time.min() for marker in data.markers)])
    share = _LATE_FIRST_VISIT if data.markers else _LATE_FIRST_EXIT
    if first > share * exits.max():
        advice = "use the time since entry: this model has no delayed entry"
        if data.formulas.late_entry:
            advice = "give the times of entry, as in Surv(entry, exit, status)"
        yield (
            f"Nobody is seen before time {first:g}, yet everyone counts as at risk from time 0. "
            f"If time is age or a date, {advice}."
        )


def _on_another_clock(marker: Marker, data: ModelData) -> Iterator[str]:
    """With age as the time scale, it is easy to leave something in time since entry."""
    before_entry = (marker.time < data.events.entry[marker.subject] * (1 - SAME_TIME)).mean()
    if before_entry > 0.9:
        yield (
            f"{before_entry:.0%} of the measurements of {marker.name} come before their subject's "
            f"entry. Is '{data.time_name}' on the same time scale as the survival times?"
        )


def carried_forward(name: str, marker: str, time_name: str, when: str) -> str:
    return (
        f"'{name}' is determined by '{time_name}', but as a covariate of {marker} it is carried "
        f"forward {when}. Write it as a function of '{time_name}'."
    )


def following_time(columns: Mapping[str, Any], subject: Ints, time: Floats) -> list[str]:
    """Those columns that time alone determines, or that grow with it at one rate, as age does."""
    goes_on = (subject[1:] == subject[:-1]) & (time[1:] > time[:-1])
    found = []
    for name, column in columns.items():
        values = numbers_or_codes(column)
        with np.errstate(invalid="ignore"):
            steps = (values[1:] - values[:-1])[goes_on]
        if np.count_nonzero(steps) < _FEWEST_CHANGES or not np.isfinite(steps).all():
            continue
        speeds = steps[steps != 0] / np.diff(time)[goes_on][steps != 0]
        has_one_rate = np.ptp(speeds) <= 0.02 * np.abs(speeds).max() and steps.all()
        if has_one_rate or _is_function_of(time, values):
            found.append(name)
    return found


def _is_function_of(time: Floats, values: Floats) -> bool:
    """Where subjects seldom share a time, any column is one, so it must also be a simple curve."""
    order = np.argsort(time)
    is_later = np.diff(time[order]) > 0
    steps = np.diff(values[order])
    steps = np.where(np.abs(steps) > 1e-9 * np.ptp(values), steps, 0.0)
    if steps[~is_later].any():
        return False
    turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    return bool(is_later.mean() < 1 / 3 or turns <= min(_MOST_TURNS, len(time) / 10))
