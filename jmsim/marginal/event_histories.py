"""A population's curves where subjects have recurrent events, or pass through states.

The chain of (D63) is costly. So everyone gets a coarse one, and a few who stand for them all give
its error and its derivatives.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.chain.records import CellHazards
from jmsim.errors import InputError
from jmsim.marginal import rules
from jmsim.marginal.curve import Curve, Moves, Uncertainty
from jmsim.marginal.events import check_follow_up, places_in_hazards
from jmsim.marginal.question import CurveQuestion
from jmsim.marginal.rules import WeightedPoints
from jmsim.marginal.standard import StandardPopulation
from jmsim.structure.effects import covariance_root
from jmsim.structure.event_chain import AtEffects, EventChain
from jmsim.structure.hazards import BaselineHazard
from jmsim.structure.histories import Histories
from jmsim.structure.places import MOST_COUNTED
from jmsim.structure.population import Population
from jmsim.structure.transforms import steepness

_COARSE_CELLS = 12
_FINE_CELLS = 64
_FEW = 48
_COARSER = 0.4  # Times the reach of the effects, which sizes their rule.
_GROUPS_OF_JUMPS = 12
_STEP = 1e-5  # In log jumps.
_MOST_NUMBERS = 2_000_000
_DECIMALS = 13


class HistoryCurves:
    """For one question, at any covariates. Subjects start in the first state, with no events."""

    def __init__(
        self,
        population: Population,
        standard: StandardPopulation,
        question: CurveQuestion,
        known: Uncertainty | None,
    ) -> None:
        self.population = population
        self.structure = population.structure
        self.standard = standard
        self.question = question
        self.has_jumps = bool(known and known.jumps)
        self.moves = Moves(population, places_in_hazards(population), known)

    def __call__(self, histories: Histories) -> Curve:
        weights = self.standard.weights
        everyone = self._chain(histories, _COARSE_CELLS)
        self._check_follow_up(everyone)
        hazards = everyone.hazards(self.population)
        axes, reaches = self._axes(hazards)
        coarse = self._rule(axes, _COARSER * reaches)
        by_subject = self._means(everyone, hazards, self.population, axes, coarse)

        few, of_few = _standing_for(by_subject.sum(axis=1), weights)
        fine = self._chain(histories.take(few), _FINE_CELLS)
        rule = self._rule(axes, reaches)
        exact = self._means(fine, fine.hazards(self.population), self.population, axes, rule)
        values = weights @ by_subject + of_few @ (exact - by_subject[few])

        chain = self._chain(histories.take(few), _COARSE_CELLS)

        def mean_of(population: Population, jumps: Sequence[Floats] | None = None) -> Floats:
            own = chain.hazards(population, jumps)
            return of_few @ self._means(chain, own, population, axes, coarse)

        is_of_design = not self.structure.follow_up.most_earlier_events
        if is_of_design and MOST_COUNTED in chain.most_counts.values():
            held = self._with_counts_held_sooner()
            sooner = self._chain(histories.take(few), _COARSE_CELLS, held)
            means = self._means(sooner, sooner.hazards(held), held, axes, coarse)
            self._check_counts(mean_of(self.population), of_few @ means)
        moved = np.array([mean_of(own) for own in self.moves.populations])
        on_jumps = [np.zeros((len(values), _n_jumps(own))) for own in self.population.baselines]
        for b, group, jumps in self._moved_jumps(chain) if self.has_jumps else ():
            sizes = np.exp(jumps[b][group])
            slopes = (mean_of(self.population, jumps) - moved[0]) / _STEP
            on_jumps[b][:, group] = np.outer(slopes, sizes / sizes.sum())
        return Curve(
            values=np.round(values, _DECIMALS),
            by_subject=(by_subject - weights @ by_subject).T,
            on_parameters=self.moves.among_all(self.moves.derivatives(moved).T),
            on_jumps=on_jumps,
        )

    def _chain(
        self, histories: Histories, cells: int, population: Population | None = None
    ) -> EventChain:
        times = np.tile(self.question.times, (len(histories), 1))
        return EventChain(population or self.population, histories, times, cells)

    def _check_follow_up(self, chain: EventChain) -> None:
        """Only the whole follow-up counts, since few subjects ever reach a clock's last times."""
        used = chain.strata
        end = self.structure.follow_up.end
        for baseline in self.population.baselines:
            if (baseline.cause, baseline.stratum) in used:
                check_follow_up(baseline._replace(stratum=""), end, self.question.times.max())

    def _with_counts_held_sooner(self) -> Population:
        sooner = [MOST_COUNTED * 3 // 4] * len(self.structure.count_names)
        follow_up = self.structure.follow_up._replace(most_earlier_events=sooner)
        return replace(self.population, structure=replace(self.structure, follow_up=follow_up))

    def _check_counts(self, values: Floats, held_sooner: Floats) -> None:
        """A design's count has no limit, so the curve must not depend on where it is held."""
        has_exploded = self.question.quantity == "events" and values.max() > MOST_COUNTED
        if has_exploded or not np.allclose(held_sooner, values, rtol=2e-3):
            raise InputError(
                f"This curve depends on subjects with over {MOST_COUNTED} events, whose hazards "
                "still change with each event. Limit the count in the design, as in "
                "pmin(previous, 5)."
            )

    def _axes(self, hazards: CellHazards) -> tuple[Floats, Floats]:
        """The principal axes of the loadings that matter, as columns, and the reach of each."""
        root = covariance_root(self.population.covariance)
        loading = hazards.loading[:: len(hazards.loading) // _FEW + 1]
        loadings = loading.reshape(np.prod(loading.shape[:-1]), len(root)) @ root
        if hazards.transforms.size:
            steep = steepness(hazards.transforms[:: len(hazards.transforms) // _FEW + 1])
            loadings = np.vstack([loadings, steep.reshape(-1, len(root)) @ root])
        return rules.principal_axes(loadings)

    def _rule(self, axes: Floats, reaches: Floats) -> WeightedPoints:
        if self.standard.effects is None or not axes.size:
            # A count grows as exp(loading' b), whose mean lies further out than a step's.
            return rules.normal_points(reaches, is_unbounded=self.question.quantity == "events")
        root = covariance_root(self.population.covariance)
        return rules.equally_likely(np.linalg.solve(root, self.standard.effects.points.T).T @ axes)

    def _means(
        self,
        chain: EventChain,
        hazards: CellHazards,
        population: Population,
        axes: Floats,
        rule: WeightedPoints,
    ) -> Floats:
        """(subjects, times), over the random effects."""
        n, times = chain.wanted.shape
        spread = covariance_root(population.covariance) @ axes
        x = np.ascontiguousarray(rule.points.T)
        rows = len(chain.process.states) + len(self.structure.hazards)
        blocks = -(-n * rows * times * len(rule.weights) // _MOST_NUMBERS)
        means = []
        for some in np.array_split(np.arange(n), min(blocks, n)):
            centre = np.zeros((len(some), len(spread)))
            points = AtEffects(some, centre, np.tile(spread, (len(some), 1, 1)), x)
            means.append(self._given_effects(chain, hazards, points) @ rule.weights)
        return np.vstack(means)

    def _given_effects(self, chain: EventChain, hazards: CellHazards, points: AtEffects) -> Floats:
        question = self.question
        found = chain.at(hazards, points)
        if question.quantity == "survival":
            return chain.survival(found)
        if question.quantity == "rmst":
            return found.time_alive
        if question.quantity == "state":
            return found.states[:, question.state_in(self.structure)]
        cause = question.cause_in(self.structure) or 0
        if question.quantity == "events":
            return found.events[:, cause]
        return chain.incidence(hazards, points, found, list(self.structure.hazards)[cause])

    def _moved_jumps(self, chain: EventChain) -> Iterator[tuple[int, Ints, list[Floats]]]:
        """A baseline's place, some neighbouring jumps of it, and all values with those raised."""
        baselines = self.population.baselines
        values = [baseline.values for baseline in baselines]
        cuts = chain.cuts[0]
        for b, baseline in enumerate(baselines):
            if not _n_jumps(baseline):
                continue
            times = baseline.kind.times_shown(np.empty(0))
            needed = np.flatnonzero(times <= cuts[-1])
            edges = np.searchsorted(times, cuts, "right")
            if self.structure.resets(baseline.cause):  # Then most are in the first cells.
                edges = np.append(edges, np.linspace(0, len(needed), _GROUPS_OF_JUMPS, dtype=int))
            for group in filter(len, np.split(needed, np.unique(edges))):
                raised = values[b].copy()
                raised[group] += _STEP
                yield b, group, [*values[:b], raised, *values[b + 1 :]]


def _n_jumps(baseline: BaselineHazard) -> int:
    return 0 if baseline.kind.is_parametric else len(baseline.values)


def _standing_for(values: Floats, weights: Floats) -> tuple[Ints, Floats]:
    """The middle subject of each of a few groups with like values, and the group's weight."""
    order = np.argsort(values, kind="stable")
    edges = 1 + np.flatnonzero(np.diff(values[order]))
    groups = np.split(order, edges) if len(edges) < _FEW else np.array_split(order, _FEW)
    middles = np.array([group[len(group) // 2] for group in groups])
    return middles, np.array([weights[group].sum() for group in groups])
