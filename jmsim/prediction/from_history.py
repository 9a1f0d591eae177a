"""Predictions from a joint model with recurrent events or states, given the events so far."""

from collections.abc import Sequence

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.engine.chain.records import CellHazards, ChainAtNodes
from jmsim.prediction import baseline_atoms
from jmsim.prediction.baseline_atoms import CauseAtoms, drawn_jumps
from jmsim.prediction.draws import Draw, JumpDraw
from jmsim.prediction.posterior import EventTerms, How, Nodes, PosteriorAtLandmark
from jmsim.prediction.predictor import MixedMarkers, PredictionGrid, Predictor
from jmsim.structure.cells import CumulativeHazard, cuts_between
from jmsim.structure.effects import covariance_root
from jmsim.structure.event_chain import (
    CELLS,
    AtEffects,
    EventChain,
    centred_values,
    cumulative_hazards,
)
from jmsim.structure.hazards import Hazard
from jmsim.structure.histories import Histories, by_spell
from jmsim.structure.log_hazard import HazardPredictor, trajectory_breaks
from jmsim.structure.past_events import events_of, origins_of, strata_of
from jmsim.structure.population import Population

_CELLS_BEFORE = 32
_NO_MASS = 1e-200


class _PastHazard:
    """One cause's cells up to the landmark, and its events in them."""

    def __init__(self, chain: EventChain, hazard: Hazard, cuts: Floats) -> None:
        histories = chain.histories
        spells = histories.spells
        self.hazard = hazard
        self.times = (cuts[:, 1:] + cuts[:, :-1]) / 2
        place = spells.place_at(self.times)
        origin = by_spell(origins_of(chain.process, hazard.cause, histories), place)
        self.on_clock = np.array([cuts[:, :-1] - origin, cuts[:, 1:] - origin])
        self.stratum = by_spell(strata_of(hazard, histories), place)
        self.counts = self._is_at_risk(chain, place)
        self.relative = HazardPredictor(chain.structure, hazard, histories, self.times)
        self.is_event = events_of(histories) == hazard.status
        event_times = np.where(self.is_event, spells.stop, histories.landmark[:, None])
        self.at_events = HazardPredictor(chain.structure, hazard, histories, event_times)

    def _is_at_risk(self, chain: EventChain, place: Floats) -> Flags:
        """Or else surviving the cell tells of the subject's effects, as before a late entry."""
        cause = self.hazard.cause
        spells = chain.histories.spells
        state = chain.histories.rows.survival.state
        is_at_risk = self.times <= by_spell(spells.stop, place)
        if state is not None:
            is_at_risk &= by_spell(chain.process.at_risk(cause, state[spells.row]), place)
        is_recurrent = cause in chain.process.recurrent
        if is_recurrent or chain.structure.entry == "conditional":
            is_at_risk &= self.times > baseline_atoms.entry_times(chain.structure, chain.histories)
        return (
            is_at_risk if is_recurrent else is_at_risk & (self.times < chain.known_until[:, None])
        )

    def atoms(self, population: Population, baselines: Sequence[CumulativeHazard]) -> CauseAtoms:
        masses = np.zeros(self.times.shape)
        offset = self.relative.offset(population)
        for baseline, cumulative in zip(population.baselines, baselines, strict=True):
            if baseline.cause == self.hazard.cause:
                is_member = self.stratum == self.hazard.strata.names.index(baseline.stratum)
                ratio = np.exp(np.minimum(offset - baseline.centre.at(population.values), 300))
                start, stop = cumulative.at(self.on_clock)
                masses += (stop - start) * ratio * (is_member & self.counts)
        return CauseAtoms(
            cause=self.hazard.status - 1,
            times=self.times,
            masses=masses,
            tied=np.zeros((1, 1)),
            loading=self.relative.loading(population),
            transforms=self.relative.transforms(population),
        )


class HistoryPredictor(Predictor):
    """The mean of (D63) under (D50), in which each earlier event has its hazard as a factor."""

    def __init__(
        self, population: Population, histories: Histories, grid: PredictionGrid, cells: int = CELLS
    ) -> None:
        super().__init__(population, histories, grid)
        structure = self.structure
        self.markers = MixedMarkers(structure, histories, grid)
        self.chain = chain = EventChain(population, histories, grid.event_times, cells)
        self.strata = chain.strata
        self.readings = chain.longest_readings()
        spells = histories.spells
        stated = [spells.start, spells.stop, chain.known_until[:, None]]
        stated += trajectory_breaks(structure, histories)
        cuts = cuts_between(0 * self.landmark, self.landmark, _CELLS_BEFORE, stated)
        self.past = [_PastHazard(chain, hazard, cuts) for hazard in structure.hazards.values()]

    def posterior(
        self, population: Population, jumps: JumpDraw | None = None
    ) -> PosteriorAtLandmark:
        """Without the stretch in which a subject's state is unknown."""
        return self._prepared(population, jumps)[0]

    def _prepared(
        self, population: Population, jumps: JumpDraw | None
    ) -> tuple[PosteriorAtLandmark, CellHazards]:
        values = centred_values(population)
        for b, baseline in enumerate(population.baselines):
            if jumps and not baseline.kind.is_parametric:
                values[b], _ = drawn_jumps(baseline, values[b], jumps)
        baselines = cumulative_hazards(population, self.landmark.max(), values)
        hazards = self.chain.hazards(population, values)
        parts = [past.atoms(population, baselines) for past in self.past]
        # The rule for b is sized by the loadings of the atoms. So the chain's cells are atoms too,
        # with masses too small to count twice.
        middles = self.chain.middles
        masses = _NO_MASS * (np.diff(self.chain.cuts) > 0)
        for cause in range(len(self.past)):
            in_b = hazards.loading[:, -1, cause], hazards.transforms[:, -1, cause]
            parts.append(CauseAtoms(cause, middles, masses, np.zeros((1, 1)), *in_b))
        posterior = PosteriorAtLandmark(
            covariance_root(population.covariance),
            self.markers.evidence(population),
            baseline_atoms.joined(parts, len(self.past)),
            self.landmark,
            events=[EventTerms.of(past.at_events, past.is_event, population) for past in self.past],
        )
        return posterior, hazards

    def log_likelihood(self, population: Population, nodes: Nodes, has_died: Flags) -> Floats:
        """(subjects, nodes): of the history up to the landmark, as far as that depends on b.

        Beside an interval, a death at the landmark is part of it, since its cause is unknown. The
        grid's one time is then an instant later.
        """
        posterior, hazards = self._prepared(population, jumps=None)

        no_times = self.grid.times[:, :0]
        loglik = nodes.at_events(posterior.events)
        loglik -= nodes.curves(posterior.atoms, self.landmark, no_times).past.sum(axis=1)
        if self.structure.interval_cause is None:
            return loglik
        curves = self.chain.at(hazards, AtEffects(*nodes[:4]))
        dying = curves.events[:, self.chain.process.is_terminal[1:]].sum(axis=(1, 2))
        chance = curves.likelihood * np.where(has_died[:, None], dying, 1.0)
        return loglik + np.log(np.maximum(chance, 1e-300))

    def at(self, draw: Draw, how: How) -> Floats:
        posterior, hazards = self._prepared(draw.population, draw.jumps)
        n, times = self.grid.times.shape
        found = np.empty((n, self.grid.n_rows(self.structure), times, draw.n_values))
        horizon = self.chain.cuts[:, -1:]
        numbers = times * (len(self.chain.process.states) + len(self.past))
        for nodes, _ in posterior.nodes(horizon, how, draw.candidates, numbers_at_a_node=numbers):
            points = AtEffects(*nodes[:4])
            curves = self.chain.at(hazards, points)
            nodes = nodes.reweighted(np.log(np.maximum(curves.likelihood, 1e-300)))
            if self.grid.is_of_markers:
                found[nodes.subjects] = self.markers.predictions(draw, nodes)
            else:
                rows = self._rows(hazards, points, curves)
                found[nodes.subjects] = nodes.averaged_or_picked(rows, draw.candidates)
        return found

    def _rows(self, hazards: CellHazards, points: AtEffects, curves: ChainAtNodes) -> Floats:
        if self.grid.quantity == "states":
            return curves.states
        if self.grid.quantity == "counts":
            return curves.events
        chain = self.chain
        chances = [chain.incidence(hazards, points, curves, k) for k in self.structure.hazards]
        return np.stack([chain.survival(curves), *chances], axis=1)
