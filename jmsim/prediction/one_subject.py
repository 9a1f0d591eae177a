"""All that a figure shows of one subject: its measurements, and its predictions by landmark."""

from typing import Any

import numpy as np
import pandas as pd

from jmsim.arrays import Floats
from jmsim.data.columns import parse_numbers
from jmsim.data.new_rows import NewRows
from jmsim.data.times import just_after
from jmsim.errors import InputError, counted, examples
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.plots.of_one_subject import MarkerCourse, SubjectCourse
from jmsim.prediction import table
from jmsim.prediction.table import PredictionRequest
from jmsim.structure.population import Structure

_TIMES = 101
_MOST_LANDMARKS = 12


def subject_course(
    model: Model, estimate: Estimate, request: PredictionRequest, horizon: float | None
) -> SubjectCourse:
    """The request's column and times are chosen here."""
    structure = model.structure
    # An event is not measured, so its band is for the subject's own probability.
    is_of_measurement = request.interval == "measurement"
    of_events = request._replace(interval="subject") if is_of_measurement else request
    rows, given = table.rows_and_landmarks(model, estimate, of_events)
    if len(rows.kept) != 1:
        raise InputError(
            f"The figure is of one subject, not of {counted(len(rows.kept), 'subject')}. "
            f"Name one of them as subject: {examples(rows.ids[rows.kept])}."
        )
    end = structure.follow_up.end if horizon is None else _checked_horizon(horizon)
    landmarks = (
        _some_visits(rows, structure, end) if given is None else np.unique(given).astype(float)
    )
    if len(landmarks) > _MOST_LANDMARKS:
        raise InputError(f"There are {len(landmarks)} landmarks; the limit is {_MOST_LANDMARKS}.")
    if landmarks[-1] >= end:
        raise InputError(f"The horizon, {end:g}, should be after the landmark {landmarks[-1]:g}.")
    table.notice_beyond(structure.follow_up.end, end)
    histories = table.histories_at(model, rows, landmarks, request)
    markers = _marker_courses(model, rows)
    grid = np.union1d(np.linspace(_first_time(model, markers), end, _TIMES), landmarks)

    def predicted(column: Any, times: Floats) -> pd.DataFrame:
        for_each = np.tile(times, (len(landmarks), 1))
        asked = request if column == "prediction" else of_events
        return table.table_at(estimate, histories, for_each, asked._replace(column=column))

    trajectories = (
        predicted("prediction", _marker_times(model, grid)) if markers else pd.DataFrame()
    )
    has_several = len(structure.hazards) > 1 or not structure.has_terminal_event
    events = predicted("incidence" if has_several else "survival", grid)
    table.notice_carried_forward(model, of_markers=True)
    table.notice_lacking(model, request)
    return SubjectCourse(
        id=histories.ids[0],
        time_name=structure.time,
        landmarks=landmarks,
        used_until=just_after(landmarks),
        horizon=end,
        level=request.level,
        markers=markers,
        trajectories=trajectories,
        events=events,
        has_steps=any(not baseline.kind.is_parametric for baseline in estimate.baselines)
        and not structure.process,
        earlier_events=_earlier_events(rows),
        has_own_trajectory=bool(structure.effects.names),
    )


def _earlier_events(rows: NewRows) -> list[tuple[float, int]]:
    own = rows.survival.take((rows.survival.subject == rows.kept[0]) & (rows.survival.status > 0))
    return [(time, int(status) - 1) for time, status in zip(own.stop, own.status, strict=True)]


def _checked_horizon(horizon: Any) -> float:
    if np.ndim(horizon):
        raise InputError(f"horizon should be one time, not {horizon!r}.")
    return float(table.checked_times(horizon, "horizon")[0])


def _some_visits(rows: NewRows, structure: Structure, horizon: float) -> Floats:
    """The first, the middle and the last of those before the horizon."""
    times = np.unique(np.concatenate([[], *(visits.measured.time for visits in rows.visits)]))
    times = times[times < horizon]
    if not len(times):
        last = table.last_seen(rows, structure)[rows.kept]
        return last if rows.visits or last[0] < horizon else np.array([horizon / 2])
    return np.unique(times[[0, len(times) // 2, -1]])


def _first_time(model: Model, markers: list[MarkerCourse]) -> float:
    """It is far from 0 where time is age."""
    if not model.structure.follow_up.has_late_entry:
        return 0.0
    first_visits = [marker.time[0] for marker in markers if len(marker.time)]
    return min(first_visits, default=model.structure.follow_up.start)


def _marker_times(model: Model, grid: Floats) -> Floats:
    """With factor(time) in its formula, a marker has a mean only at the fit's visits."""
    for predictor in (own for marker in model.codings.markers for own in marker.predictors):
        if factor := predictor.fixed.factor_of(model.structure.time):
            visits = np.sort(parse_numbers(factor[1]))
            if np.isfinite(visits).all():
                return visits[visits <= just_after(grid[-1])]
    return grid


def _marker_courses(model: Model, rows: NewRows) -> list[MarkerCourse]:
    courses = []
    codings = model.codings
    for written, coded, visits in zip(
        codings.formulas.markers, codings.markers, rows.visits, strict=True
    ):
        measured = visits.measured.take(visits.measured.subject == rows.kept[0])
        y, side, offset, _ = measured.observed
        title = f"{written.title} per unit of exposure" if written.offset else written.title
        labels = coded.labels or (["0", "1"] if written.range.labels == "two" else [])
        grades = dict(enumerate(labels, 1 if written.range.labels == "grades" else 0))
        value = y / np.exp(offset)  # A count is predicted for an offset of 0.
        courses.append(MarkerCourse(written.name, title, measured.time, value, side, grades))
    return courses
