"""What an association reads of a marker's columns, as multipliers by episode times curves."""

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.associations import Association, Reading
from jmsim.data.model_data import ModelData
from jmsim.data.times import just_after
from jmsim.engine.numerics.refine import WIDTHS
from jmsim.fitting.hazard.columns_in_time import ColumnsInTime, CovariateStates
from jmsim.fitting.hazard.episodes import Cuts, Episodes
from jmsim.structure.population import Structure
from jmsim.structure.time_functions import TimeFunction

_GRADES_KEPT = dict(
    zip(WIDTHS, [{1, 2, 4, 7}, {1, 2, 3, 5, 7, 10}, {1, 2, 3, 4, 6, 8, 10, 13}], strict=True)
)
"""By the width of a single panel. Each rule must go well beyond the last, or it cannot check it."""


class Piece(NamedTuple):
    """multipliers(episode) x a curve, as one addend of L[column]."""

    column: int
    curve: int
    multipliers: Floats | None


class Curves:
    """Call it with times to get every curve that has been added. The first is the constant 1."""

    def __init__(self) -> None:
        self._sources: list[Callable[[Floats], Floats]] = [np.ones_like]
        self._firsts = [0]
        """Each source's first curve."""
        self._products: dict[tuple[int, str], int] = {}
        self.count = 1
        self._knots: set[float] = set()
        self._grades: list[list[float]] = []
        """Each is a run of times that close in on one at which a curve is infinitely steep."""

    def breaks(self, panels: int = 2, width: int = WIDTHS[-1]) -> frozenset[float]:
        """Times at which a panel should end, since a curve is not smooth there.

        The closer a grade lies, the less its panel weighs. So a coarse rule skips ever more.
        """
        kept = _GRADES_KEPT.get(width) if panels == 1 else None
        runs = (enumerate(grades, start=1) for grades in self._grades)
        graded = {time for run in runs for k, time in run if not kept or k in kept}
        return frozenset(self._knots | graded)

    def __call__(self, times: Floats) -> Floats:
        return np.hstack([source(times[:, None]) for source in self._sources])

    def continued(
        self, times: Floats, within: Floats, breaks: Collection[float], end: float
    ) -> Floats:
        """At each time, as the curves run between the two breaks that the time `within` is between.

        Past those they go on as parabolas, so that a polynomial can follow them through any panel.
        """
        bounds = np.array(sorted({0.0, end, *(time for time in breaks if time < end)}))
        piece = np.searchsorted(just_after(bounds[1:-1]), within)
        edges = np.column_stack([just_after(bounds[:-1]), bounds[1:]])
        nearest = np.clip(times, *edges[piece].T)
        values = self(nearest)

        inwards = np.minimum(np.diff(bounds) / 4, 0.02 * end)[:, None] * [1, -1]
        probes = edges[..., None] + inwards[..., None] * np.arange(3)
        probed = self(probes.ravel()).reshape(*probes.shape, -1)
        outside = np.flatnonzero((times != nearest) & (inwards[piece, 0] > 1e-6 * end))
        edge = piece[outside], 1 * (times > nearest)[outside]
        steps = ((times - nearest)[outside] / inwards[edge])[:, None]
        values[outside] += steps * np.diff(probed, axis=2)[..., 0, :][edge]
        values[outside] += steps * (steps - 1) / 2 * np.diff(probed, 2, axis=2)[..., 0, :][edge]
        return values

    def _add(self, source: Callable[[Floats], Floats], columns: int) -> int:
        self._sources.append(source)
        self._firsts.append(self.count)
        self.count += columns
        return self._firsts[-1]

    @property
    def has_tt(self) -> bool:
        return bool(self._products)

    def multiplied(self, curve: int, function: TimeFunction | None) -> int:
        """The place of that curve times a tt()."""
        if function is None:
            return curve
        key = (curve, function.name)
        if key not in self._products:
            place = bisect_right(self._firsts, curve) - 1
            source = self._sources[place]
            column = [curve - self._firsts[place]]
            self._products[key] = self._add(lambda t: source(t)[:, column] * function.at(t), 1)
            self._knots.update(function.knots)
            self._grades.append(function.grades)
        return self._products[key]

    def read(
        self, association: Association, columns: ColumnsInTime, episodes: Episodes
    ) -> list[Piece]:
        for reading in association.readings:
            self._knots |= {reading.delay + knot for knot in [0.0, *columns.knots]} - {0.0}
        states = columns.states
        parts = columns.parts
        own_state = states.after(episodes.subject, np.zeros(len(episodes.subject)))
        pieces = []
        changing = []
        first = self._add(partial(association.apply, columns.shapes), len(parts))
        for j, (column, _, multipliers) in enumerate(parts):
            if multipliers is None:
                pieces.append(Piece(column, first + j, None))
            elif (multipliers[states.is_change] == multipliers[states.is_change - 1]).all():
                pieces.append(Piece(column, first + j, multipliers[own_state]))
            else:
                changing.append(j)
        for reading in association.readings if changing else ():
            pieces += self._read_changing(association, reading, columns, changing, episodes)
        return pieces

    def _read_changing(
        self,
        association: Association,
        reading: Reading,
        columns: ColumnsInTime,
        changing: list[int],
        episodes: Episodes,
    ) -> Iterator[Piece]:
        """(D40) of docs/derivations.md: a reading sees the covariates of its own time."""
        states = columns.states
        middle = (episodes.start + episodes.stop) / 2
        state = states.after(episodes.subject, middle - reading.delay)
        first = self._add(partial(association.read, reading, columns.shapes), len(columns.parts))
        if reading.quantity == "integral":
            constant = self._add(partial(_over_divisor, association, columns.span), 1)
            until_change = columns.shapes.read("integral", states.since[states.is_change, None])
            self._grade_panels(association, states, columns.span)
        for j in changing:
            column, _, multipliers = columns.parts[j]
            assert multipliers is not None
            yield Piece(column, first + j, multipliers[state])
            if reading.quantity == "integral":
                drops = multipliers[states.is_change - 1] - multipliers[states.is_change]
                running = np.zeros(len(multipliers))
                running[states.is_change] = drops * until_change[:, j]
                running = np.cumsum(running)
                before_own = running[np.searchsorted(states.subject, episodes.subject)]
                yield Piece(column, constant, reading.sign * (running[state] - before_own))

    def _grade_panels(self, association: Association, states: CovariateStates, span: float) -> None:
        """A polynomial follows 1 / t only on a panel that lies well away from 0."""
        if np.ndim(association.divisor(np.zeros(1))):
            earliest = max(states.since[states.is_change].min(), 1e-4 * span)
            doublings = np.arange(np.ceil(np.log2(span / earliest)))
            self._grades.append((association.lag + earliest * 2 ** doublings[::-1]).tolist())


def _over_divisor(association: Association, span: float, times: Floats) -> Floats:
    """Nothing has changed yet at the very start, where an average's divisor is 0."""
    divisor = association.divisor(np.maximum(times, association.lag + 1e-4 * span))
    return np.ones_like(times) / divisor


def covariate_changes(data: ModelData, structure: Structure) -> list[Cuts]:
    """The times at which some reading meets a new value of a marker's covariate."""
    cuts = []
    for marker, model in zip(data.markers, structure.markers, strict=True):
        for subject, time, _ in marker.changes.values():
            is_change = np.diff(subject, prepend=-1) == 0
            cuts += [(subject[is_change], time[is_change] + d) for d in structure.delays(model)]
    return cuts
