"""The joint model's predictions: the mean of (D47) under (D46), in docs/derivations.md."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.prediction import baseline_atoms
from jmsim.prediction.baseline_atoms import StratumAtoms
from jmsim.prediction.hazard import HazardPredictor, trajectory_breaks
from jmsim.prediction.histories import Histories
from jmsim.prediction.posterior import How, PosteriorAtLandmark, covariance_root
from jmsim.prediction.predictor import MixedMarkers, PredictionGrid, Predictor, with_incidence
from jmsim.structure.population import Population


class JointPredictor(Predictor):
    def __init__(self, population: Population, histories: Histories, grid: PredictionGrid) -> None:
        super().__init__(population, histories, grid)
        structure = self.structure
        self.markers = MixedMarkers(structure, histories, grid)
        cuts = baseline_atoms.cuts_for(
            histories.landmark,
            grid.event_times,
            baselines=[(baseline.kind, baseline.values) for baseline in population.baselines],
            breaks=baseline_atoms.spell_breaks(structure, histories)
            + trajectory_breaks(structure, histories),
            n_causes=len(structure.hazards),
        )
        self.hazards: list[tuple[StratumAtoms, HazardPredictor]] = []
        for hazard, baseline, is_member in baseline_atoms.in_strata(population, histories):
            atoms = StratumAtoms(
                structure,
                histories,
                baseline,
                cuts,
                is_member=is_member,
                with_draws=grid.with_draws,
            )
            self.hazards.append((atoms, HazardPredictor(structure, hazard, histories, atoms.times)))
            if is_member[:, -1].any():
                self.strata.add((baseline.cause, baseline.stratum))

    def posterior(
        self, population: Population, rng: np.random.Generator | None
    ) -> PosteriorAtLandmark:
        seed = int(rng.integers(2**62)) if rng else None
        parts = []
        for atoms, relative in self.hazards:
            masses = atoms.masses(population, relative.offset(population), seed)
            cause = relative.hazard.status - 1
            parts.append(atoms.part(cause, masses, relative.loading(population)))
        return PosteriorAtLandmark(
            covariance_root(population.covariance),
            self.markers.evidence(population),
            baseline_atoms.joined(parts, len(self.structure.hazards)),
            self.landmark,
        )

    def at(self, population: Population, how: How, rng: np.random.Generator | None) -> Floats:
        share = rng.random() if rng else 0.0
        posterior = self.posterior(population, rng)
        times = self.grid.event_times
        is_of_events = self.grid.quantity == "events"
        rows = 1 + len(self.structure.hazards) if is_of_events else len(self.markers.markers)
        found = np.empty((len(times), rows, self.grid.times.shape[1]))
        for nodes, curves in posterior.nodes(times, how, rng):
            if rng:
                nodes = nodes.picked(share)
                curves = nodes.curves(posterior.atoms, self.landmark, times)
            if is_of_events:
                survival = nodes.average(curves.survival)
                found[nodes.subjects] = with_incidence(survival, nodes.average(curves.incidence))
            else:
                found[nodes.subjects] = self.markers.predictions(population, nodes)
        return found
