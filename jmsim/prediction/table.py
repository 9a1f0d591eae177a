"""From the arguments of a `predict_` method to its table."""

from collections.abc import Collection
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jmsim.arrays import Column, Floats
from jmsim.data.cautions import carried_forward
from jmsim.data.model_data import ModelData
from jmsim.data.new_rows import NewRows, read_new_rows
from jmsim.data.ranges import notice_far_outside
from jmsim.data.table import Table
from jmsim.data.times import checked_times, just_after
from jmsim.errors import InputError, examples, notices, quietly
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model, Source, Sources
from jmsim.prediction.draws import DrawnIntervals
from jmsim.prediction.levels import checked_level
from jmsim.prediction.predict import check_predicts, predict
from jmsim.prediction.predictor import PREDICTOR_OF, Quantity
from jmsim.structure.histories import Histories
from jmsim.structure.population import Structure

_DEFAULT_TIMES = 50
_MOST_DRAWS = 100_000


class PredictionRequest(NamedTuple):
    column: Literal["survival", "prediction", "incidence", "events", "probability"]
    """The one that is wanted. `prediction` is the markers', and `probability` the states'."""
    data: Sources | None
    survival_data: Source | None
    times: Any
    subject: Any
    landmark: Any
    random_effects: Any
    draws: int
    level: float
    seed: int
    interval: Any
    scale: Any = "response"

    @property
    def is_of_markers(self) -> bool:
        return self.column == "prediction"


def prediction_table(model: Model, estimate: Estimate, request: PredictionRequest) -> pd.DataFrame:
    rows, given = rows_and_landmarks(model, estimate, request)
    histories = histories_at(model, rows, given, request)
    times = _times(request, histories, model.structure.follow_up.end)
    table = table_at(estimate, histories, times, request)
    notice_carried_forward(model, of_markers=request.is_of_markers)
    if request.is_of_markers:
        _notice_transformed(model)
        notice_lacking(model, request)
    # Whole numbers stay so.
    return table if given is None else table.astype({"landmark": given.dtype})


def rows_and_landmarks(
    model: Model, estimate: Estimate, request: PredictionRequest
) -> tuple[NewRows, Floats | None]:
    """Once the request has been checked."""
    check_predicts(model.structure)
    _check(request)
    _check_implied(model.structure, request)
    notice_failure(estimate)
    given = None if request.landmark is None else checked_times(request.landmark, "landmark")
    return rows_to_predict(model, request.subject, request.data, request.survival_data), given


def histories_at(
    model: Model, rows: NewRows, landmarks: Floats | None, request: PredictionRequest
) -> Histories:
    """Each subject's at each of the landmarks, or else at its last visit."""
    subjects = np.repeat(rows.kept, 1 if landmarks is None else len(landmarks))
    if landmarks is None:
        of_each = last_seen(rows, model.structure)[subjects]
    else:
        of_each = np.tile(landmarks, len(rows.kept))
    histories = Histories.of(rows, model.structure.time, subjects, of_each.astype(float))
    if request.data is not None or request.survival_data is not None:
        notice_far_outside(model.ranges, _values_used(histories, model.ranges))
    return histories


def _values_used(histories: Histories, names: Collection[str]) -> dict[str, Column]:
    """Of these columns, from every table and up to the landmarks."""
    rows = histories.rows
    sources = [(rows.survival.covariates, histories.spells.row.ravel())]
    known_until = np.full(len(rows.ids), -np.inf)
    np.maximum.at(known_until, histories.subjects, just_after(histories.landmark))
    for k, visits in enumerate(rows.visits):
        attended = visits.attended
        is_known = attended.time <= known_until[attended.subject]
        sources.append((attended.covariates, np.flatnonzero(is_known)))
        sources.append((visits.responses, histories.measurements(k).row))
        sources += [(by_subject, histories.subjects) for by_subject in visits.baseline]
    found: dict[str, Column] = {}
    for columns, used in sources:
        for name in columns.keys() & names:
            found[name] = np.append(found.get(name, []), columns[name][used])
    return found


def table_at(
    estimate: Estimate, histories: Histories, times: Floats, request: PredictionRequest
) -> pd.DataFrame:
    """`times` are (histories, any). Events have no rows for those before the landmark."""
    structure = estimate.structure
    labels: dict[str, list] = {}
    chosen = slice(0, 1)
    quantity: Quantity = request.scale if request.is_of_markers else "events"
    if request.is_of_markers:
        labels = {"marker": [marker.name for marker in structure.markers]}
        chosen = slice(None)
    elif request.column == "incidence":
        labels = {"cause": structure.cause_labels}
        chosen = slice(1, None)
    elif request.column == "events":
        labels = {"cause": structure.cause_labels}
        quantity, chosen = "counts", slice(None)
    elif request.column == "probability" and structure.process:
        labels = {"state": list(structure.process.states)}
        quantity, chosen = "states", slice(None)
    start = _start(request, histories)
    intervals = DrawnIntervals(
        request.draws, request.level, request.seed, estimate.covariance, request.interval
    )
    value, low, high = predict(
        estimate.population,
        histories,
        quantity,
        np.maximum(times, start),
        how=request.random_effects,
        rows=chosen,
        intervals=intervals,
        threads=None,
    )
    place = np.nonzero(np.broadcast_to((just_after(times) >= start)[:, None], value.shape))
    subject, row, time = place
    columns: dict[str, Any] = {
        "id": histories.ids[subject],
        "landmark": histories.landmark[subject],
    }
    columns |= {name: pd.Index(values)[row] for name, values in labels.items()}
    columns |= {"time": times[subject, time], request.column: value[place]}
    columns |= {"ci_low": low[place], "ci_high": high[place]}
    table = pd.DataFrame(columns | {"interval": intervals.limits_are_of(structure)})
    if request.is_of_markers and len(having := _having(structure, quantity)) < value.shape[1]:
        return table[table["marker"].isin(having)].reset_index(drop=True)
    return table


def _having(structure: Structure, scale: str) -> list[str]:
    """The markers that can be predicted on that scale."""
    if scale == "response":
        return [marker.name for marker in structure.markers if not marker.why_no_mean]
    if scale == "link":
        return [marker.name for marker in structure.markers]
    return [marker.name for marker in structure.markers if PREDICTOR_OF[scale] in marker.predictors]


def _start(request: PredictionRequest, histories: Histories) -> Floats:
    """(histories, 1): the earliest time that can be predicted for."""
    return np.zeros((len(histories), 1)) if request.is_of_markers else histories.landmark[:, None]


def notice_failure(estimate: Estimate) -> None:
    if not estimate.converged:
        notices.warning("These predictions are from a fit that failed. %s", estimate.failure)


def notice_beyond(end: float, last: float) -> None:
    if last > just_after(end):
        notices.warning(
            "Follow-up ends at %g. Predictions after that time are extrapolations.", end
        )


def notice_carried_forward(model: Model, *, of_markers: bool) -> None:
    """A prediction of events needs only those of a marker's covariates that a hazard follows."""
    formulas = model.codings.formulas
    for written, marker in zip(formulas.markers, model.codings.markers, strict=True):
        for name in dict.fromkeys(k for own in marker.predictors for k in own.fixed.follow_time):
            if of_markers or name in written.variables_in_hazard:
                words = carried_forward(name, written.name, formulas.time, "from the landmark")
                notices.warning("%s", words)


def _notice_transformed(model: Model) -> None:
    """A marker is called after its column, so its predictions could pass for that column's."""
    for marker in model.codings.formulas.markers:
        if marker.name in marker.response.variables and not marker.response.is_column:
            what = marker.response.text
            if marker.counts:
                what = f"the proportion of successes in {what}"
            notices.warning("The predictions of %s are of %s.", marker.name, what)


def notice_lacking(model: Model, request: PredictionRequest) -> None:
    """What a marker's predictions leave out."""
    is_of_measurement = request.interval == "measurement"
    for marker, written in zip(
        model.structure.markers, model.codings.formulas.markers, strict=True
    ):
        if marker.why_no_mean and request.scale == "response":
            notices.warning("%s", marker.why_no_mean)
        if is_of_measurement and written.counts:
            notices.warning(
                "%s has no prediction interval, since its next number of trials is unknown.",
                marker.name,
            )
        if is_of_measurement and written.offset:
            notices.warning(
                "The prediction intervals of %s are for one unit of exposure.", marker.name
            )


def _check(request: PredictionRequest) -> None:
    if (how := request.random_effects) not in ("mean", "mode"):
        raise InputError(f"random_effects should be 'mean' or 'mode', not {how!r}.")
    if request.interval == "measurement":
        if not (request.is_of_markers and request.scale == "response"):
            raise InputError("interval='measurement' is for a marker on the scale of its response.")
    elif request.interval not in ("subject", "mean"):
        known = (
            "'subject', 'mean' or 'measurement'" if request.is_of_markers else "'subject' or 'mean'"
        )
        raise InputError(f"interval should be {known}, not {request.interval!r}.")
    if request.scale not in ("response", *PREDICTOR_OF):
        raise InputError(
            f"scale should be 'response' or 'link', or else 'sd' or 'zero', not {request.scale!r}."
        )
    checked_level(request.level)
    if request.draws < 0 or request.draws == 1:
        raise InputError(f"draws should be 0 for no intervals, or many, not {request.draws}.")
    if request.draws > _MOST_DRAWS:
        raise InputError(f"draws is {request.draws:,}; the limit is {_MOST_DRAWS:,}.")


def _check_implied(structure: Structure, request: PredictionRequest) -> None:
    process = structure.process
    if request.is_of_markers and not structure.markers:
        raise InputError("This model has no markers to predict.")
    if request.scale in ("sd", "zero") and not _having(structure, request.scale):
        needed = "a marker with log_sd" if request.scale == "sd" else "a hurdle"
        raise InputError(f"scale='{request.scale}' needs {needed}, and this model has none.")
    if request.is_of_markers and request.scale == "response" and not _having(structure, "response"):
        raise InputError(structure.markers[0].why_no_mean)
    if request.column in ("events", "probability") and not process:
        raise InputError(
            "In this model a subject has at most one event, so its predictions are the survival "
            "and each cause's incidence."
        )
    if request.column == "survival" and not structure.has_terminal_event:
        raise InputError(
            "This model has no terminal event, so there is no survival to predict. The incidence "
            "is the probability of a further event."
        )


def _times(request: PredictionRequest, histories: Histories, end: float) -> Floats:
    """With several landmarks, a time may come before some of them, and has no row for those."""
    start = _start(request, histories)
    if request.times is None:
        if (latest := histories.landmark.max()) > end:
            notices.warning(
                "Follow-up ends at %g, before the landmark %g. Are both in one unit of time?",
                end,
                latest,
            )
        return np.linspace(start[:, 0], np.maximum(end, start[:, 0]), _DEFAULT_TIMES, axis=1)
    times = np.atleast_1d(np.asarray(request.times, float))
    if not times.size:
        raise InputError("Give at least one time to predict for.")
    first = times.max() if np.size(request.landmark) > 1 else times.min()
    is_wrong = ~(np.isfinite(times).all() & (times.min() >= 0) & (just_after(first) >= start[:, 0]))
    if is_wrong.any():
        place = np.argmax(is_wrong)
        raise InputError(
            f"Times must be from {start[place, 0]:g} on, the landmark of subject "
            f"{histories.ids[place]}."
        )
    notice_beyond(end, times.max())
    return np.tile(times, (len(start), 1))


def rows_to_predict(
    model: Model, wanted: Any, data: Sources | None, survival_data: Source | None
) -> NewRows:
    """The wanted subjects of the fit, or of `data`; or all the subjects of `data`."""
    labels = model.codings.label_columns
    if data is None and survival_data is not None and not model.structure.markers:
        data, survival_data = survival_data, None
    if data is not None:
        visits, subjects = model.read_tables(data, survival_data, label_columns=labels)
        return read_new_rows(model.codings, visits, subjects, wanted)
    visits = model.visit_tables
    if wanted is None:
        raise InputError("Name a subject of the fit, or give a new subject's rows as data.")
    if survival_data is None:
        with quietly():  # The fit has said what there is to say of its own tables.
            rows = read_new_rows(model.codings, visits, model.subject_table, wanted)
        if left_out := examples(np.delete(rows.ids, rows.kept)):
            raise InputError(f"The fit left out subject {left_out} for a missing covariate.")
        return rows
    _, subjects = model.read_tables(visits[0], survival_data, label_columns=labels)
    assert subjects is not None
    visits = _giving_way(visits, subjects, model.data)
    return read_new_rows(model.codings, visits, subjects, wanted)


def _giving_way(visits: list[Table], subjects: Table, data: ModelData) -> list[Table]:
    """The fit's visits without the covariates that `subjects` gives anew, for every submodel."""
    formulas = data.formulas
    of_visits = {formulas.id, formulas.time}
    of_visits.update(name for marker in formulas.markers for name in marker.response.variables)
    of_visits.update(name for marker in data.markers for name in marker.changes)
    used = set(data.codings.kinds)
    replaced = list(filter(subjects.find, used - of_visits))
    reduced = {}
    for table in dict.fromkeys(visits):
        names = list(filter(None, map(table.find, replaced)))
        reduced[table] = Table(table.frame().drop(columns=names), table.label)
    return [reduced[table] for table in visits]


def last_seen(rows: NewRows, structure: Structure) -> Floats:
    """Each subject's last visit or examination, or its entry, or the end of its event history."""
    last = np.zeros(len(rows.ids))
    for visits in rows.visits:
        np.maximum.at(last, visits.attended.subject, visits.attended.time)
    survival = rows.survival
    times = [survival.start, survival.stop] if structure.process else []
    if intervals := survival.intervals:
        times += [intervals.left, intervals.right] if structure.process else [intervals.left]
    for own in times:
        np.maximum.at(last, survival.subject, np.where(np.isfinite(own), own, 0.0))
    return np.fmax(last, survival.start[survival.is_first])
