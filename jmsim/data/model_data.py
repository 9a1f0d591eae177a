"""The checked arrays that every model is fitted to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jmsim.arrays import Column, Flags, Floats, Ints
from jmsim.data.codings import Codings, HazardCodings, MarkerCodings, PredictorCodings, Strata
from jmsim.data.formula.design_matrix import Coding
from jmsim.data.formula.expressions import Expression, Learnt
from jmsim.data.formula.formulas import Formulas
from jmsim.data.outcomes import ZERO, Measured
from jmsim.data.process import EventProcess, cut_rows
from jmsim.data.times import merged


@dataclass(repr=False)
class Matrix:
    """A design matrix, and the coding that makes the same columns from other data."""

    values: Floats
    coding: Coding

    @property
    def names(self) -> list[str]:
        return self.coding.names

    @cached_property
    def root(self) -> Floats:
        """Upper-triangular R with R'R = X'X / rows."""
        from scipy.linalg import lapack  # Slow to import. numpy's own QR is slow to call.

        rows, columns = self.values.shape
        root = np.zeros((columns, columns))
        if columns and rows:
            factored = lapack.dgeqrf(self.values)[0]
            for j in range(min(rows, columns)):
                root[j, j:] = factored[j, j:] / math.copysign(math.sqrt(rows), factored[j, j])
        return root

    @cached_property
    def whitener(self) -> Floats:
        """T such that X T has orthogonal columns with mean square 1. It is upper triangular."""
        return np.linalg.inv(self.root)

    def whitener_within(self, is_together: Flags) -> Floats:
        """One for each group of columns. `is_together` says which pairs are in one group."""
        if is_together.all():
            return self.whitener
        whitener = np.zeros(is_together.shape)
        for group in np.unique(is_together, axis=0):
            whitener[np.ix_(group, group)] = Matrix(self.values[:, group], self.coding).whitener
        return whitener

    def whitened(self) -> Floats:
        return self.values @ self.whitener

    @cached_property
    def redundant(self) -> list[str]:
        """Columns that are constant, or combinations of those before them."""
        start = 1 if self.names[:1] == ["Intercept"] else 0
        found = []
        for j, squares in enumerate((self.root.T**2).tolist()):
            if squares[j] <= max(1e-14 * sum(squares[start:]), 1e-26 * sum(squares)):
                found.append(self.names[j])
        return found

    def take(self, rows: Ints | Flags) -> "Matrix":
        return Matrix(np.asfortranarray(self.values[rows]), self.coding)


class PredictorMatrices(NamedTuple):
    fixed: Matrix
    random: Matrix | None

    def take(self, rows: Ints | Flags) -> "PredictorMatrices":
        return PredictorMatrices(self.fixed.take(rows), self.random and self.random.take(rows))

    @property
    def codings(self) -> PredictorCodings:
        return PredictorCodings(self.fixed.coding, self.random.coding if self.random else None)


class Changes(NamedTuple):
    """A marker's covariate that changes between visits: each new value, and the visit's time.

    A value holds from just after its time. A subject's first value also holds before it.
    """

    subject: Ints
    time: Floats
    values: Any

    def take(self, subjects: Ints) -> "Changes":
        rows, subject = _rows_of(subjects, self.subject)
        return Changes(subject, self.time[rows], self.values[rows])


@dataclass(repr=False)
class Marker:
    """One marker's measurements, in order of subject and time."""

    name: str
    response: Expression
    response_learnt: Learnt
    subject: Ints
    time: Floats
    observed: Measured
    labels: list[str]
    """In the order of the numbers that stand for them, if the marker has any."""
    fixed: Matrix
    random: Matrix | None
    rows: Ints
    """Where each measurement stands in its table."""
    constant_covariates: dict[str, Any]
    """By subject, the covariates that a hazard may need, of those that do not change."""
    changes: dict[str, Changes]
    """The covariates that a hazard needs, of those that do."""
    others: dict[str, PredictorMatrices] = field(default_factory=dict)
    """By name, of its predictors besides the mean's."""

    @property
    def predictors(self) -> list[PredictorMatrices]:
        """The mean's, and then the others."""
        return [PredictorMatrices(self.fixed, self.random), *self.others.values()]

    def matrices_of(self, predictor: str) -> PredictorMatrices:
        return self.others.get(predictor, self.predictors[0])

    @property
    def is_hurdle(self) -> bool:
        return ZERO in self.others

    def of_predictor(self, name: str, rows: Ints | slice, observed: Measured) -> "Marker":
        """Some of its rows, with that predictor's matrices in the place of the mean's."""
        if not self.others:
            return self
        fixed, random = self.matrices_of(name)
        alone = replace(self, fixed=fixed, random=random, others={})
        return replace(
            alone if isinstance(rows, slice) else alone.take_rows(rows), observed=observed
        )

    def take_rows(self, rows: Ints | Flags, alike: "Marker | None" = None) -> "Marker":
        """`alike` was taken in the same way from a marker with the same matrices."""
        return replace(
            self,
            subject=self.subject[rows],
            time=self.time[rows],
            observed=self.observed.take(rows),
            fixed=alike.fixed if alike else self.fixed.take(rows),
            random=alike.random if alike else self.random and self.random.take(rows),
            rows=self.rows[rows],
            others={name: own.take(rows) for name, own in self.others.items()},
        )

    @property
    def codings(self) -> MarkerCodings:
        others = {name: own.codings for name, own in self.others.items()}
        return MarkerCodings(self.response_learnt, self.labels, *self.predictors[0].codings, others)

    @property
    def y(self) -> Floats:
        return self.observed.y

    @property
    def z(self) -> Matrix:
        assert self.random is not None, "This model has no random effects."
        return self.random

    def starts(self, n_subjects: int) -> Ints:
        return row_starts(self.subject, n_subjects)

    def take(self, subjects: Ints, alike: "Marker | None" = None) -> "Marker":
        rows, subject = _rows_of(subjects, self.subject)
        return replace(
            self.take_rows(rows, alike),
            subject=subject,
            constant_covariates={
                name: values[subjects] for name, values in self.constant_covariates.items()
            },
            changes={name: change.take(subjects) for name, change in self.changes.items()},
        )


@dataclass(repr=False)
class HazardRows:
    """What one hazard's formula gives on the survival rows."""

    covariates: Matrix
    """Its first column is the intercept, which an unspecified baseline absorbs."""
    strata: Strata
    stratum: Ints

    def take(self, rows: Ints | Flags) -> "HazardRows":
        return HazardRows(self.covariates.take(rows), self.strata, self.stratum[rows])


class Intervals(NamedTuple):
    """By subject: the `cause` had not come by `left`, and had by `right`, which may be infinite."""

    cause: int
    left: Floats
    right: Floats
    status_without: Ints
    status_with: Ints
    """How the follow-up ended, if the subject had not had that event, and if it had."""

    def take(self, subjects: Ints | Flags) -> "Intervals":
        return Intervals(self.cause, *(column[subjects] for column in self[1:]))


class Clock(NamedTuple):
    """One cause's view of some rows. Its baseline reads the time since the `origin`."""

    is_at_risk: Flags
    origin: Floats
    start: Floats
    stop: Floats

    @classmethod
    def of(cls, is_at_risk: Flags, origin: Floats, start: Floats, stop: Floats) -> "Clock":
        if origin.any():  # Equal gaps must be ties, although their differences are rounded.
            start, stop = np.split(merged(np.append(start - origin, stop - origin)), 2)
        return cls(is_at_risk, origin, start, stop)


@dataclass(repr=False)
class Survival:
    """Each subject's outcome, and covariates on intervals (start, stop]: usually one each."""

    time: Floats
    status: Ints
    """0 for a subject who is censored, and otherwise the terminal cause's place, from 1."""
    subject: Ints
    start: Floats
    stop: Floats
    row_status: Ints
    """Of any event that ends the row, terminal or not."""
    state: Ints
    """During the row."""
    hazards: dict[str, HazardRows]
    modifiers: dict[str, Matrix]
    time_bases: dict[str, Coding]
    cause: Matrix | None
    process: EventProcess | None = None
    most_earlier_events: Sequence[int] = ()
    """For each count of earlier events among the covariates, the largest."""
    intervals: Intervals | None = None
    """The rows lack these events. `with_onsets` puts them in."""

    def clock(self, cause: str) -> Clock:
        return self._clocks[cause] if self.process else self._clock(cause)

    @cached_property
    def _clocks(self) -> dict[str, Clock]:
        return {cause: self._clock(cause) for cause in self.hazards}

    def _clock(self, cause: str) -> Clock:
        is_at_risk = np.ones(len(self.start), bool)
        origin = np.zeros(len(self.start))
        if self.process:
            is_at_risk = self.process.at_risk(cause, self.state)
        if self.process and self.process.transitions[cause].resets:
            origin = self.process.origins(cause, self.subject, self.start, self.row_status)
        return Clock.of(is_at_risk, origin, self.start, self.stop)

    def with_onsets(self, onset: Floats) -> "Survival":
        """Had each subject's interval-censored event come at this time, which may be infinite."""
        assert self.intervals is not None
        cause, _, _, status_without, status_with = self.intervals
        has_onset = np.isfinite(onset)
        status = np.where(has_onset, status_with, status_without)
        if not self.process:  # The event ends the subject's only row.
            time = np.minimum(onset, self.time)
            return replace(
                self, time=time, status=status, stop=time, row_status=status, intervals=None
            )
        row_status = self.row_status.copy()
        last_rows = row_starts(self.subject, len(self.time))[1:] - 1
        row_status[last_rows] = np.where(status > 0, status, row_status[last_rows])
        ill = np.flatnonzero(has_onset)
        pieces = cut_rows(self.subject, self.start, self.stop, ill, onset[ill])
        exact = self.take_rows(pieces.row)
        row_status = np.where(pieces.ends_at_cut, cause, row_status[pieces.row] * pieces.ends_row)
        return replace(
            exact,
            status=status,
            start=pieces.start,
            stop=pieces.stop,
            row_status=row_status,
            state=self.process.states_of(exact.subject, row_status, exact.state),
            intervals=None,
        )

    @cached_property
    def exact(self) -> "Survival":
        """With each interval-censored event in the middle of its interval, for a rough look."""
        if not (intervals := self.intervals):
            return self
        return self.with_onsets((intervals.left + intervals.right) / 2)

    @property
    def hazards_at_risk(self) -> dict[str, HazardRows]:
        """Each on only the rows in which its event can come."""
        if not (self.process and self.process.names_states):
            return self.hazards
        exact = self.exact
        return {
            cause: hazard.take(self.process.at_risk(cause, exact.state))
            for cause, hazard in exact.hazards.items()
        }

    def spans_at_risk(self, cause: str) -> Floats:
        """(strata, 2): the first and the last time at which anyone may be at risk, on its clock."""
        return self._spans[cause]

    @cached_property
    def _spans(self) -> dict[str, Floats]:
        extremes = [self]
        instant = 0.0
        if intervals := self.intervals:
            instant = 1e-9 * self.time.max()  # An interval does not hold its left end.
            onsets = (intervals.left + instant, intervals.right)
            extremes = [self.with_onsets(onset) for onset in onsets]
        found = {}
        for cause, hazard in self.hazards.items():
            first = np.full(len(hazard.strata.names), np.inf)
            last = np.zeros(len(first))
            for exact in extremes:
                is_at_risk, _, start, stop = exact.clock(cause)
                stratum = exact.hazards[cause].stratum[is_at_risk]
                np.minimum.at(first, stratum, start[is_at_risk])
                np.maximum.at(last, stratum, stop[is_at_risk])
            found[cause] = np.column_stack([np.where(first > instant, first, 0.0), last])
        return found

    def event_times(self, status: int | None = None) -> Floats:
        """Of one cause, or else of all."""
        exact = self.exact
        return exact.stop[exact.row_status > 0 if status is None else exact.row_status == status]

    @property
    def covariates(self) -> Matrix:
        """For a model that has a single formula for its hazards."""
        (hazard,) = self.hazards.values()
        return hazard.covariates

    @property
    def entry(self) -> Floats:
        if len(self.start) == len(self.time):
            return self.start
        return self.start[row_starts(self.subject, len(self.time))[:-1]]

    def take(self, subjects: Ints) -> "Survival":
        rows, subject = _rows_of(subjects, self.subject)
        return replace(
            self.take_rows(rows),
            time=self.time[subjects],
            status=self.status[subjects],
            subject=subject,
            cause=self.cause and self.cause.take(subjects),
            intervals=self.intervals and self.intervals.take(subjects),
        )

    def take_rows(self, rows: Ints | Flags) -> "Survival":
        return replace(
            self,
            subject=self.subject[rows],
            start=self.start[rows],
            stop=self.stop[rows],
            row_status=self.row_status[rows],
            state=self.state[rows],
            hazards={cause: hazard.take(rows) for cause, hazard in self.hazards.items()},
            modifiers={text: matrix.take(rows) for text, matrix in self.modifiers.items()},
        )


@dataclass(repr=False)
class ModelData:
    """Subjects are numbered in the order of their ids, so the order of rows never matters."""

    ids: Column
    formulas: Formulas
    markers: list[Marker]
    survival: Survival | None
    cautions: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<ModelData of {self.n_subjects:,} subjects>"

    @property
    def time_name(self) -> str:
        return self.formulas.time

    @property
    def n_subjects(self) -> int:
        return len(self.ids)

    @property
    def events(self) -> Survival:
        assert self.survival is not None, "This model has no survival part."
        return self.survival

    def take(self, subjects: Ints) -> "ModelData":
        """These subjects, who may repeat, in this order."""
        markers = []
        by_matrix: dict[int, Marker] = {}
        for marker in self.markers:
            markers.append(marker.take(subjects, alike=by_matrix.get(id(marker.fixed))))
            by_matrix[id(marker.fixed)] = markers[-1]
        survival = self.survival and self.survival.take(subjects)
        return ModelData(self.ids[subjects], self.formulas, markers, survival)

    def matrices(self) -> dict[str, Matrix]:
        found: dict[str, Matrix | None] = {}
        for marker in self.markers:
            for name, own in zip(["", *marker.others], marker.predictors, strict=True):
                whose = f"{name} formula of {marker.name}".strip()
                if marker.is_hurdle and name != ZERO:
                    own = own.take(marker.y > 0)
                    whose += " where it is above 0"
                found[f"the {whose}"] = own.fixed
                found[f"the random {whose}"] = own.random
        if self.survival:
            for cause, hazard in self.survival.hazards_at_risk.items():
                found[f"the survival formula of {cause}".removesuffix(" of ")] = hazard.covariates
            for text, matrix in self.survival.modifiers.items():
                found[f"the modifying covariate {text}"] = matrix
            found["the cause formula"] = self.survival.cause
        return {place: matrix for place, matrix in found.items() if matrix}

    @property
    def codings(self) -> Codings:
        markers = [marker.codings for marker in self.markers]
        if not (survival := self.survival):
            return Codings(
                self.formulas, markers, hazards={}, modifiers={}, time_bases={}, cause=None
            )
        hazards = {
            cause: HazardCodings(rows.covariates.coding, rows.strata)
            for cause, rows in survival.hazards.items()
        }
        modifiers = {text: matrix.coding for text, matrix in survival.modifiers.items()}
        cause = survival.cause.coding if survival.cause else None
        return Codings(self.formulas, markers, hazards, modifiers, survival.time_bases, cause)


def row_starts(subject: Ints, n_subjects: int) -> Ints:
    """Where each subject's rows begin, and where the last one's end."""
    return np.bincount(subject + 1, minlength=n_subjects + 1).cumsum()


def within_subjects(subject: Ints, time: Floats) -> Column:
    """A key that sorts by subject and then by time, which is how numpy sorts complex numbers."""
    return subject + 1j * time


def repeats_visit(subject: Column, time: Column) -> Flags:
    """Of rows that are in order, those with the subject and time of the row before."""
    is_repeat = np.zeros(len(subject), dtype=bool)
    is_repeat[1:] = (subject[1:] == subject[:-1]) & (time[1:] == time[:-1])
    return is_repeat


def means_by_visit(subject: Ints, time: Floats, values: Floats) -> Floats:
    """For each of rows that are in order, the mean of its subject's readings at that time."""
    visit = np.cumsum(~repeats_visit(subject, time)) - 1
    return (np.bincount(visit, values) / np.bincount(visit))[visit]


def _rows_of(subjects: Ints, subject_of_row: Ints) -> tuple[Ints, Ints]:
    first = subject_of_row.searchsorted(subjects)
    return rows_of(first, subject_of_row.searchsorted(subjects, "right") - first)


def rows_of(first: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """The rows of some runs, one after another, and the run that each belongs to."""
    run = np.arange(len(first)).repeat(counts)
    shift = first - (counts.cumsum() - counts)
    return np.arange(len(run)) + shift[run], run
