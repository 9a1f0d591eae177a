"""Subjects' event histories from their landmarks on, as the engine's chain of (D63) takes them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.chain.forward import through_cells
from jmsim.engine.chain.records import (
    BaselineTables,
    CellHazards,
    Cells,
    ChainAtNodes,
    KnownPast,
)
from jmsim.errors import InputError
from jmsim.structure.cells import (
    CumulativeHazard,
    cumulative_hazard_of,
    cuts_between,
)
from jmsim.structure.effects import covariance_root
from jmsim.structure.hazards import BaselineHazard, Hazard
from jmsim.structure.histories import Histories, by_spell, shared
from jmsim.structure.log_hazard import HazardPredictor, trajectory_breaks
from jmsim.structure.past_events import origins_of, strata_of, unseen_stretch
from jmsim.structure.places import most_counts_of, places_of
from jmsim.structure.population import Population
from jmsim.structure.transforms import total_at

CELLS = 32
_GRADED = 3.0 ** -np.arange(1, 5)  # Of the first cell, in which a short stay may end.
_CELLS_UNSEEN = 12  # From the last examination to the landmark.


class AtEffects(NamedTuple):
    """For some of the subjects, the points b = centre + spread x."""

    subjects: Ints
    centre: Floats
    spread: Floats
    x: Floats


class EventChain:
    """It serves any population of the same structure. `times` are (subjects, any)."""

    def __init__(
        self, population: Population, histories: Histories, times: Floats, cells: int = CELLS
    ) -> None:
        self.structure = structure = population.structure
        assert structure.process is not None
        self.process = structure.process
        self.histories = histories
        self.known_until, self.ill_by = unseen_stretch(structure, histories)
        self.cuts, self.cells_before = self._cuts(times, cells)
        self.wanted = np.maximum(
            (self.cuts[:, None] < times[..., None]).sum(axis=2), self.cells_before[:, None]
        )
        self.middles = shared((self.cuts[:, 1:] + self.cuts[:, :-1]) / 2)
        self.most_counts = most_counts_of(structure, histories)
        self.places, self._shape = places_of(self.process, self.most_counts, self.middles.shape[1])
        self._relative = [
            [self._with_counts(hazard, counts) for hazard in structure.hazards.values()]
            for counts in self._combinations()
        ]
        self.known = self._known_past()
        self.cells = self._cells(population)

    def _cuts(self, times: Floats, cells: int) -> tuple[Floats, Ints]:
        landmark = self.histories.landmark
        breaks = trajectory_breaks(self.structure, self.histories)
        last = np.maximum(times.max(axis=1, initial=0), landmark)
        graded = landmark[:, None] + (last - landmark)[:, None] / cells * _GRADED
        after = cuts_between(landmark, last, cells, [times, graded, *breaks])
        stated = [self.ill_by[:, None], self.histories.spells.start, *breaks]
        before = cuts_between(self.known_until, landmark, _CELLS_UNSEEN, stated)
        return np.hstack([before, after[:, 1:]]), np.full(len(landmark), before.shape[1] - 1)

    def _combinations(self) -> list[dict[str, int]]:
        ranges = [range(most + 1) for most in self.most_counts.values()]
        names = [self.process.count_names[cause] for cause in self.most_counts]
        return [dict(zip(names, counts, strict=True)) for counts in product(*ranges)]

    def _with_counts(self, hazard: Hazard, counts: dict[str, int]) -> tuple[HazardPredictor, Ints]:
        """Its relative hazard, and in each cell its stratum."""
        histories = replace(self.histories, later_counts=counts)
        stratum = by_spell(strata_of(hazard, histories), histories.spells.place_at(self.middles))
        return HazardPredictor(self.structure, hazard, histories, self.middles), stratum

    def _known_past(self) -> KnownPast:
        histories = self.histories
        survival = histories.rows.survival
        row = by_spell(histories.spells.row, histories.spell_at_landmark)[:, 0]
        state = np.zeros(len(row), np.int64) if survival.state is None else survival.state[row]
        combination = np.zeros(len(row), np.int64)
        for cause, most in self.most_counts.items():
            count = survival.covariates[self.process.count_names[cause]][row]
            combination = combination * (most + 1) + np.minimum(count, most).astype(np.int64)
        place = np.ravel_multi_index([state, combination, *[0] * len(self._shape[2:])], self._shape)
        is_possible = np.ones((*self.cuts[:, 1:].shape, len(self.process.states)), bool)
        is_possible[..., 0] = self.cuts[:, 1:] < self.ill_by[:, None]
        return KnownPast(np.asarray(place), self.cells_before, is_possible)

    @property
    def strata(self) -> set[tuple[str, str]]:
        """The causes and strata whose baselines it uses."""
        return {
            (relative.hazard.cause, relative.hazard.strata.names[code])
            for by_cause in self._relative
            for relative, stratum in by_cause
            for code in np.unique(stratum)
        }

    def _cells(self, population: Population) -> Cells:
        """A stay's steps are finer where a reset clock's hazard is large in a cell, or steep."""
        widths = np.diff(self.cuts)
        ages = widths.max(axis=1, initial=1e-300)[:, None] * 0.5 ** np.arange(-3, 24)
        hazards = self.hazards(population)
        # That is for random effects one SD towards a high hazard.
        root = covariance_root(population.covariance)
        spread = np.linalg.norm(hazards.loading @ root, axis=-1)
        if self.structure.most_transformed:
            spread = spread + total_at(hazards.transforms, np.hstack([root, -root])).max(axis=-1)
        in_cells = np.where(widths[:, None, None] > 0, hazards.offset + spread, -np.inf)
        ratios = np.exp(np.minimum(in_cells.max(axis=(1, 3), initial=-np.inf), 30))
        accumulated = np.zeros(ages.shape)
        roughness = np.zeros(len(ages))
        tables = cumulative_hazards(population, ages.max())
        for baseline, table in zip(population.baselines, tables, strict=True):
            if self.structure.resets(baseline.cause):
                ratio = ratios[:, [self.process.code(baseline.cause) - 1]]
                own = ratio * table.at(ages) + 1e-12
                accumulated = np.maximum(accumulated, own)
                in_eight_cells, _, in_two, in_one = own.T[:4]
                shape = np.log(in_eight_cells / in_two) / np.log(4)  # As of a Weibull hazard.
                steepness = (shape - 1) ** 2 * np.minimum(in_eight_cells, 1)
                roughness = np.maximum(roughness, np.maximum(in_one, steepness))
        halvings = np.clip((accumulated > 0.02).sum(axis=1), 6, ages.shape[1] - 1)
        return Cells(
            cuts=np.ascontiguousarray(self.cuts),
            origin=np.column_stack([self._origin(cause) for cause in self.structure.hazards]),
            log_step=np.clip(0.2 / np.sqrt(roughness + 1e-9), 0.1, 0.7),
            first_step=ages[np.arange(len(ages)), halvings],
        )

    def longest_readings(self) -> dict[str, float]:
        """By cause, the latest time that its clock is sure to show, unless an event comes."""
        found = {}
        state = self.places.state[self.known.place]
        for cause in self.structure.hazards:
            found[cause] = float(self.cuts.max())
            if self.process.restarts(cause):
                so_far = self.histories.landmark - self._origin(cause)
                found[cause] = float(so_far[self.process.at_risk(cause, state)].max(initial=0))
        return found

    def _origin(self, cause: str) -> Floats:
        origins = origins_of(self.process, cause, self.histories)
        return by_spell(origins, self.histories.spell_at_landmark)[:, 0]

    def hazards(
        self, population: Population, values: Sequence[Floats] | None = None
    ) -> CellHazards:
        """`values` take the place of the baselines' own, at their centres."""
        values = values or centred_values(population)
        if self.structure.model == "joint":
            values = list(map(self._with_ties, population.baselines, values))
        tables = cumulative_hazards(population, self.cuts.max(), values)
        causes = [baseline.cause for baseline in population.baselines]
        is_past = np.arange(self.middles.shape[1]) < self.cells_before[0]
        codes, offsets, loadings, transforms = [], [], [], []
        for relative, stratum in (pair for by_cause in self._relative for pair in by_cause):
            cause = relative.hazard.cause
            first = causes.index(cause)
            centres = [own.centre.at(population.values) for own in population.baselines_of(cause)]
            offset = relative.offset(population) - np.array(centres)[stratum]
            # Before the landmark, recurrent events are known, and are part of the posterior.
            offsets.append(np.where(is_past & (cause in self.process.recurrent), -np.inf, offset))
            codes.append(np.broadcast_to(first + stratum, offsets[-1].shape))
            loadings.append(relative.loading(population))
            transforms.append(relative.transforms(population))
        by_place = (len(self._relative), len(self.structure.hazards))
        found = CellHazards(
            tables=BaselineTables(
                times=np.concatenate([table.times for table in tables]),
                values=np.concatenate([table.values for table in tables]),
                first=np.cumsum([0, *(len(table.times) for table in tables)]),
            ),
            baseline=_stacked(codes, by_place),
            offset=_stacked(offsets, by_place),
            loading=_stacked(loadings, by_place),
            transforms=_stacked(transforms, by_place),
        )
        is_finite = np.isfinite(found.loading).all() and np.isfinite(found.transforms).all()
        if np.isnan(found.offset).any() or not is_finite:
            raise InputError("The hazard is not finite at some of these times and covariates.")
        return found

    def _with_ties(self, baseline: BaselineHazard, values: Floats) -> Floats:
        """As in (D51), but at the centre. A recurrent cause's jump is a mean number as it is."""
        if baseline.kind.is_parametric or baseline.cause in self.process.recurrent:
            return values
        tied = 1 - 1 / getattr(baseline.kind, "events", 1)
        jumps = np.exp(values)
        return np.log((1 - tied) * jumps - np.log(np.maximum(1 - tied * jumps, 1e-15)))

    def at(self, hazards: CellHazards, points: AtEffects, last_cause: int = -1) -> ChainAtNodes:
        wanted = self.wanted[points.subjects]
        return through_cells(
            self.places, self.cells, hazards, self.known, *points, wanted, last_cause
        )

    def incidence(
        self, hazards: CellHazards, points: AtEffects, found: ChainAtNodes, cause: str
    ) -> Floats:
        """(subjects, times, nodes): the chance of at least one further event of the cause."""
        place = self.process.code(cause) - 1
        if self.process.can_repeat(cause):
            found = self.at(hazards, points, last_cause=place)
        return found.events[:, place]

    def survival(self, found: ChainAtNodes) -> Floats:
        return 1 - found.states[:, self.process.is_absorbing].sum(axis=1)


def centred_values(population: Population) -> list[Floats]:
    return [baseline.at(population.values, centred=True) for baseline in population.baselines]


def cumulative_hazards(
    population: Population, longest: float, values: Sequence[Floats] | None = None
) -> list[CumulativeHazard]:
    """Of each baseline at its centre. `values` take the place of theirs."""
    pairs = zip(population.baselines, values or centred_values(population), strict=True)
    return [cumulative_hazard_of(baseline.kind, own, longest) for baseline, own in pairs]


def _stacked(arrays: Sequence[Floats | Ints], shape: tuple[int, ...]) -> Floats:
    """On new axes after the subjects'."""
    stack = np.stack(np.broadcast_arrays(*arrays), axis=1)
    return np.ascontiguousarray(stack.reshape(len(stack), *shape, *stack.shape[2:]))
