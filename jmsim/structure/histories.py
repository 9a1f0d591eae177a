"""Many subjects' histories up to their landmarks, coded as the fit coded its own data.

Arrays have the subject first. One whose first axis has length 1 serves all the subjects.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jmsim.arrays import Column, Floats, Ints
from jmsim.data.columns import is_missing
from jmsim.data.covariate_paths import CovariatePaths
from jmsim.data.formula.design_matrix import Coding
from jmsim.data.model_data import rows_of
from jmsim.data.new_rows import NewRows
from jmsim.data.outcomes import Measured
from jmsim.data.times import just_after
from jmsim.errors import InputError, examples
from jmsim.structure.markers import Regressors


class MarkerHistory(NamedTuple):
    """One marker's, in order of subject and time."""

    owner: Ints
    row: Ints
    time: Floats
    observed: Measured


class SurvivalSpells(NamedTuple):
    """Each subject's survival rows that have begun, padded to (subjects, the most of any)."""

    row: Ints
    start: Floats
    """The first may be missing. A padded row starts at infinity."""
    stop: Floats
    """The last row goes on for ever."""

    def place_at(self, times: Floats) -> Ints:
        """Which spell holds at each time."""
        place = np.zeros((len(self.row), 1), np.int64)
        for start in self.start.T[1:]:
            place = place + (start[:, None] < times)
        return place


@dataclass
class Histories:
    """A subject may come several times, with different landmarks. `k` is a marker's place."""

    rows: NewRows
    paths: list[CovariatePaths]
    time_name: str
    subjects: Ints
    landmark: Floats
    """Each is known to have survived until then."""
    measured_until: Floats
    known_until: Floats
    """Covariates keep their values from then on. For a prediction, all three are the same."""
    later_counts: dict[str, int] = field(default_factory=dict)
    """By name, counts of earlier events that take the place of their own from the landmark on."""

    @classmethod
    def of(cls, rows: NewRows, time_name: str, subjects: Ints, landmark: Floats) -> "Histories":
        paths = [CovariatePaths(visits, len(rows.ids)) for visits in rows.visits]
        return cls(rows, paths, time_name, subjects, landmark, landmark, landmark)

    def take(self, places: slice | Ints) -> "Histories":
        return replace(
            self,
            subjects=self.subjects[places],
            landmark=self.landmark[places],
            measured_until=self.measured_until[places],
            known_until=self.known_until[places],
        )

    def __len__(self) -> int:
        return len(self.subjects)

    @property
    def ids(self) -> Column:
        return self.rows.ids[self.subjects]

    def _rows_in(self, subject: Ints) -> tuple[Ints, Ints]:
        """Of a table in order of subject: these subjects' rows, and each one's owner."""
        first, last = np.searchsorted(subject, [self.subjects, self.subjects + 1])
        return rows_of(first, last - first)

    def measurements(self, k: int) -> MarkerHistory:
        measured = self.rows.visits[k].measured
        row, owner = self._rows_in(measured.subject)
        is_known = measured.time[row] <= just_after(self.measured_until[owner])
        row = row[is_known]
        return MarkerHistory(owner[is_known], row, measured.time[row], measured.observed.take(row))

    def measured_matrix(self, regressors: Regressors, k: int, history: MarkerHistory) -> Floats:
        """Each measurement has the covariates of its own row."""
        covariates = self.rows.visits[k].measured.covariates
        columns = {name: covariates[name][history.row] for name in regressors.variables}
        return self._finite(regressors, regressors.matrix(columns, len(history.row)), history.owner)

    @cached_property
    def spells(self) -> SurvivalSpells:
        survival = self.rows.survival
        row, owner = self._rows_in(survival.subject)
        first = row[np.diff(owner, prepend=-1) > 0]
        has_begun = survival.start[row] <= just_after(self.known_until[owner])
        count = np.maximum(np.bincount(owner, has_begun).astype(np.int64), 1)[:, None]
        place = np.arange(count.max())
        row = first[:, None] + np.minimum(place, count - 1)
        return SurvivalSpells(
            row=row,
            start=np.where(place < count, survival.start[row], np.inf),
            stop=np.where(place < count - 1, survival.stop[row], np.inf),
        )

    @property
    def spell_at_landmark(self) -> Ints:
        """(subjects, 1): the one that holds just after it."""
        return self.spells.place_at(np.nextafter(just_after(self.landmark[:, None]), np.inf))

    def survival_columns(self, names: Any) -> dict[str, Any]:
        """For the spells, one after another."""
        row = self.spells.row
        columns = {name: self.rows.survival.covariates[name][row.ravel()] for name in names}
        for name in self.later_counts.keys() & columns.keys():
            is_later = np.arange(row.shape[1]) >= self.spell_at_landmark
            columns[name] = np.where(is_later.ravel(), self.later_counts[name], columns[name])
        return columns

    def survival_matrix(self, regressors: Regressors) -> Floats:
        """(subjects, spells, columns)."""
        n, spells = self.spells.row.shape
        matrix = regressors.matrix(self.survival_columns(regressors.variables), n * spells)
        return self._finite(regressors, matrix, np.repeat(np.arange(n), spells)).reshape(
            n, spells, -1
        )

    def change_times(self, k: int, names: Any) -> Floats:
        """(subjects, any): when these covariates of a marker change, padded with 0."""
        columns = [np.empty((len(self), 0))]
        for name in set(names) - {self.time_name}:
            subject, time = self.paths[k].change_times(name)
            row, owner = self._rows_in(subject)
            place = np.arange(len(row)) - np.searchsorted(owner, owner)
            padded = np.zeros((len(self), place.max(initial=-1) + 1))
            is_known = time[row] <= just_after(self.known_until[owner])
            padded[owner, place] = np.where(is_known, time[row], 0)
            columns.append(padded)
        return np.hstack(columns)

    def matrix(
        self, regressors: Regressors, k: int, times: Floats, held_at: Floats | None = None
    ) -> Floats:
        """A marker's design matrix at any times, as (subjects, times, columns).

        A covariate that changes has its last value known by those times, or else by `held_at`.
        """
        names = [name for name in regressors.variables if name != self.time_name]
        shape = (len(self) if names else len(times), times.shape[1])
        owner = np.repeat(np.arange(shape[0]), shape[1])
        columns = {self.time_name: np.broadcast_to(times, shape).ravel()}
        if names:
            wanted = just_after(times) if held_at is None else held_at
            known_by = np.minimum(wanted, just_after(self.known_until[:, None]))
            subjects = self.subjects[owner]
            columns |= {name: self.paths[k].at(name, subjects, known_by.ravel()) for name in names}
        try:
            with np.errstate(all="ignore"):
                matrix = regressors.matrix(columns, len(owner))
        except InputError:
            if isinstance(regressors, Coding) and (factor := regressors.factor_of(self.time_name)):
                name, levels = factor
                raise InputError(
                    f"With {name}, the marker can be predicted only at the times of the fit's "
                    f"visits. Give some of those as times: {examples(levels, 20)}."
                ) from None
            raise
        if np.isnan(matrix.sum()):
            for name in names:
                if len(lacking := owner[is_missing(columns[name]) & np.isnan(matrix).any(axis=1)]):
                    raise InputError(f"Subject {self.ids[lacking[0]]} has no value of '{name}'.")
        return matrix.reshape(*shape, matrix.shape[1])

    def _finite(self, regressors: Regressors, matrix: Floats, owner: Ints) -> Floats:
        if not np.isfinite(matrix.sum()):
            row, column = np.argwhere(~np.isfinite(matrix))[0]
            subject = self.ids[owner[row]]
            raise InputError(
                f"The term {regressors.names[column]} is not finite for subject {subject}."
            )
        return matrix


def shared(values: Floats) -> Floats:
    """One row in place of many, if they are all the same."""
    return values[:1] if (values == values[:1]).all() else values


def by_spell(values: Floats, place: Ints) -> Floats:
    """From (subjects, spells) to the value at each time."""
    return values if values.shape[1] == 1 else np.take_along_axis(values, place, axis=1)
