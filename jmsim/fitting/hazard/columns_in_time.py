"""A marker's design matrix between visits, as multipliers times shapes in time.

The engine shares each function of time among all subjects. So a column is written as

    x(covariates, t) = the sum over its *parts* of multiplier(covariates) x shape(t).

Most columns have one part, such as drug x time. I(age + time) has two.
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.components.trajectory import Trajectory
from jmsim.data.model_data import Marker, Matrix, ModelData, within_subjects
from jmsim.errors import InputError

_PROBES = np.linspace(0, 1, 17)  # Through the follow-up.
_MOST_PARTS = 6
_EXACT = 1e-9


class CovariateStates:
    """The periods in which a marker's covariates stay the same: usually one for each subject."""

    def __init__(self, marker: Marker, n_subjects: int) -> None:
        self.subject = np.arange(n_subjects)
        self.since = np.full(n_subjects, -1.0)
        """A subject's first state holds from before time 0."""
        self.columns = marker.constant_covariates
        if not marker.changes:
            return
        keys = [within_subjects(self.subject, self.since)]
        for subject, time, _ in marker.changes.values():
            keys.append(within_subjects(subject, time)[np.diff(subject, prepend=-1) == 0])
        key = np.unique(np.concatenate(keys))
        self.subject = key.real.astype(np.int64)
        self.since = key.imag.copy()
        self.columns = {
            name: values[self.subject] for name, values in marker.constant_covariates.items()
        }
        for name, (subject, time, values) in marker.changes.items():
            latest = np.searchsorted(within_subjects(subject, time), key, "right") - 1
            self.columns[name] = values[np.maximum(latest, np.searchsorted(subject, self.subject))]

    @property
    def is_change(self) -> Ints:
        return np.flatnonzero(self.since >= 0)

    def after(self, subject: Ints, time: Floats) -> Ints:
        """The state that holds just after each time."""
        if not len(self.is_change):
            return subject
        keys = within_subjects(self.subject, self.since)
        return np.searchsorted(keys, within_subjects(subject, np.maximum(time, 0)), "right") - 1


class ColumnPart(NamedTuple):
    column: int
    template: int | None
    """The state whose column is the shape. None if the shape is 1."""
    multipliers: Floats | None
    """By state. None if all are 1."""


class ColumnsInTime:
    def __init__(
        self,
        data: ModelData,
        marker: Marker,
        matrix: Matrix,
        states: CovariateStates,
        earliest: float,
    ) -> None:
        """No hazard reads the marker before the `earliest` time."""
        self.coding = matrix.coding
        self.time_name = data.time_name
        self.states = states
        self.span = float(data.events.time.max()) or 1.0
        self.marker_name = marker.name
        self.parts: list[ColumnPart] = []
        everyone = np.arange(len(states.subject))
        probed = None
        for column, sources in enumerate(self.coding.sources):
            moves = self.time_name in sources
            if set(sources) <= {self.time_name}:
                self.parts.append(ColumnPart(column, 0 if moves else None, multipliers=None))
                continue
            if probed is None:
                probes = _PROBES if self._has_mixed_columns else _PROBES[-1:]
                probed = self._matrices(everyone, earliest + (self.span - earliest) * probes)
            if moves:
                self.parts += self._split(column, probed[..., column])
            else:
                self.parts.append(ColumnPart(column, None, probed[:, 0, column].copy()))
        if self._has_mixed_columns:
            self._check_at_visits(marker, matrix)
        self.shapes = Trajectory(self._shapes, self.span)
        """With a column for each part."""

    @property
    def knots(self) -> list[float]:
        """Of the splines in time, where a column is not smooth."""
        found = []
        for factor, by_call in self.coding.learnt.items():
            if self.coding.terms.factors[factor].variables == (self.time_name,):
                found += [knot for learnt in by_call.values() for knot in learnt.get("knots", ())]
        return [float(knot) for knot in set(found) if 0 < knot < self.span]

    @property
    def _has_mixed_columns(self) -> bool:
        return any(self.time_name in used and len(set(used)) > 1 for used in self.coding.sources)

    def _matrices(self, states: Ints, times: Floats) -> Floats:
        """(states, times, columns)."""
        repeated = np.repeat(states, len(times))
        names = set(self.coding.terms.variables) - {self.time_name}
        columns = {name: self.states.columns[name][repeated] for name in names}
        columns[self.time_name] = np.tile(times, len(states))
        try:
            with np.errstate(all="ignore"):
                values = self.coding.matrix(columns, len(repeated))
        except InputError:
            if not (factor := self.coding.factor_of(self.time_name)):
                raise
            raise InputError(
                f"{factor[0]} gives {self.marker_name} a value only at the times of the visits, "
                "but the hazard follows it between them too. For steps, write "
                f"cut({self.time_name}, c(-Inf, ..., Inf)), and for a curve "
                f"ns({self.time_name}, 3). Or use association: shared."
            ) from None
        if not np.isfinite(values.sum()):
            name = self.coding.names[int(np.argmin(np.isfinite(values).all(axis=0)))]
            raise InputError(
                f"The hazard follows {self.marker_name} from time 0 on, so its term {name} must "
                "be finite there, and so must its slope if that is an association."
            )
        return values.reshape(len(states), len(times), values.shape[1])

    def _split(self, column: int, probed: Floats) -> list[ColumnPart]:
        """Gaussian elimination with full pivoting picks the templates, and a time for each."""
        left = probed.copy()
        templates: list[int] = []
        times = []
        while np.abs(left).max() > 0.01 * _EXACT * np.abs(probed).max():
            if len(templates) == _MOST_PARTS:
                raise self._cannot_split(column)
            state, time = np.unravel_index(np.argmax(np.abs(left)), left.shape)
            left -= np.outer(left[:, time] / left[state, time], left[state])
            templates.append(int(state))
            times.append(time)
        multipliers = np.linalg.solve(probed[templates][:, times].T, probed[:, times].T)
        return [ColumnPart(column, *pair) for pair in zip(templates, multipliers, strict=True)]

    def _shapes(self, times: Floats, held_at: Floats) -> Floats:
        values = np.ones((len(times), len(self.parts)))
        templates = sorted({part.template for part in self.parts if part.template is not None})
        if templates:
            matrices = self._matrices(np.array(templates), times[:, 0])
            for j, (column, template, _) in enumerate(self.parts):
                if template is not None:
                    values[:, j] = matrices[templates.index(template), :, column]
        return values

    def _check_at_visits(self, marker: Marker, matrix: Matrix) -> None:
        """A column could do something else between the probes."""
        state = self.states.after(marker.subject, marker.time)
        shapes = self._shapes(marker.time[:, None], marker.time[:, None])
        gaps = matrix.values.copy()
        for shape, (column, _, multipliers) in zip(shapes.T, self.parts, strict=True):
            gaps[:, column] -= shape if multipliers is None else shape * multipliers[state]
        is_wrong = np.abs(gaps).max(axis=0) > 10 * _EXACT * np.abs(matrix.values).max(axis=0)
        if is_wrong.any():
            raise self._cannot_split(int(np.argmax(is_wrong)))

    def _cannot_split(self, column: int) -> InputError:
        return InputError(
            f"The hazard cannot follow the term {self.coding.names[column]} of {self.marker_name}. "
            f"It must be a function of time multiplied by covariates, or a sum of up to "
            f"{_MOST_PARTS} of those. Or store it as a column, which is then carried forward."
        )
