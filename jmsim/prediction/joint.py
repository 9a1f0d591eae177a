"""The joint model's predictions: the mean of (D47) under (D46), in docs/derivations.md."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.prediction import HazardAtoms
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.markers.normal import symmetric
from jmsim.fitting.model import Model
from jmsim.prediction import baseline_atoms
from jmsim.prediction.associations import SeenByHazard, trajectory_breaks
from jmsim.prediction.baseline_atoms import StratumAtoms
from jmsim.prediction.histories import Histories
from jmsim.prediction.posterior import How, PosteriorAtLandmark, covariance_root
from jmsim.prediction.predictor import MixedMarkers, PredictionGrid, Predictor, with_incidence


class JointPredictor(Predictor):
    def __init__(
        self, model: Model, estimate: Estimate, histories: Histories, grid: PredictionGrid
    ) -> None:
        super().__init__(model, estimate, histories, grid)
        hazards = model.data.events.hazards
        self.causes = list(hazards)
        self.markers = MixedMarkers(model, estimate, histories, grid)
        cuts = baseline_atoms.cuts_for(
            histories.landmark,
            grid.event_times,
            baselines=[(baseline.kind, baseline.values) for baseline in estimate.baselines],
            breaks=baseline_atoms.spell_breaks(model, histories)
            + trajectory_breaks(model, histories),
            n_causes=len(hazards),
        )
        self.hazards: list[tuple[StratumAtoms, SeenByHazard]] = []
        for baseline, is_own in baseline_atoms.in_strata(model, estimate, histories):
            covariates = histories.survival_matrix(hazards[baseline.cause].covariates.coding)
            atoms = StratumAtoms(
                model,
                histories,
                baseline,
                cuts,
                covariates=covariates[..., 1:],
                is_own=is_own,
                with_draws=grid.with_draws,
            )
            seen = SeenByHazard(model, estimate, histories, baseline.cause, atoms.times)
            self.hazards.append((atoms, seen))
            if is_own[:, -1].any():
                self.strata.add((baseline.cause, baseline.stratum))

    def posterior(self, values: Floats, rng: np.random.Generator | None) -> PosteriorAtLandmark:
        root = covariance_root(symmetric(values[self.estimate.positions("covariance")]))
        return PosteriorAtLandmark(
            root, self.markers.evidence(values), self._atoms(values, rng), self.landmark
        )

    def _atoms(self, values: Floats, rng: np.random.Generator | None) -> HazardAtoms:
        seed = int(rng.integers(2**62)) if rng else None
        parts = []
        for atoms, seen in self.hazards:
            masses = atoms.masses(values, seen.fixed_part(values), seed)
            cause = self.causes.index(atoms.baseline.cause)
            parts.append(atoms.part(cause, masses, seen.loading(values)))
        return baseline_atoms.joined(parts, len(self.causes))

    def at(self, values: Floats, how: How, rng: np.random.Generator | None) -> Floats:
        share = rng.random() if rng else 0.0
        posterior = self.posterior(values, rng)
        times = self.grid.event_times
        is_of_events = self.grid.quantity == "events"
        rows = 1 + len(self.causes) if is_of_events else len(self.markers.markers)
        found = np.empty((len(times), rows, self.grid.times.shape[1]))
        for nodes, curves in posterior.nodes(times, how, rng):
            if rng:
                nodes = nodes.picked(share)
                curves = nodes.curves(posterior.atoms, self.landmark, times)
            if is_of_events:
                survival = nodes.average(curves.survival)
                found[nodes.subjects] = with_incidence(survival, nodes.average(curves.incidence))
            else:
                found[nodes.subjects] = self.markers.predictions(values, nodes)
        return found
