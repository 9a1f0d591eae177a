"""The predictions of Cox regression at a landmark."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.errors import InputError
from jmsim.prediction import baseline_atoms
from jmsim.prediction.baseline_atoms import StratumAtoms
from jmsim.prediction.histories import Histories
from jmsim.prediction.posterior import How, PosteriorAtLandmark
from jmsim.prediction.predictor import PredictionGrid, Predictor, with_incidence
from jmsim.structure.population import Population


class LandmarkPredictor(Predictor):
    """A marker that has not been measured yet counts as its mean in the fit."""

    def __init__(self, population: Population, histories: Histories, grid: PredictionGrid) -> None:
        super().__init__(population, histories, grid)
        structure = self.structure
        if grid.quantity != "events" or (histories.landmark != structure.landmark).any():
            raise InputError(
                f"This model predicts only events, and from its landmark, {structure.landmark:g}."
            )
        latest = np.full((len(histories), len(structure.markers)), np.nan)
        for marker in structure.markers:
            measured = histories.measurements(marker.place)
            latest[measured.owner, marker.place] = measured.observed.y  # The last is written last.
        cuts = baseline_atoms.cuts_for(self.landmark, grid.times, [], [], n_causes=1)
        self.hazards = []
        for hazard, baseline, is_member in baseline_atoms.in_strata(population, histories):
            regressors, columns, _ = hazard.covariates
            known = np.column_stack([histories.survival_matrix(regressors)[:, -1, columns], latest])
            covariates = np.where(np.isnan(known), baseline.centre.means, known)
            atoms = StratumAtoms(
                structure,
                histories,
                baseline,
                cuts,
                is_member=is_member,
                with_draws=grid.with_draws,
            )
            self.hazards.append((hazard, atoms, covariates))

    def at(self, population: Population, how: How, rng: np.random.Generator | None) -> Floats:
        seed = int(rng.integers(2**62)) if rng else None
        no_effects = np.empty((1, 1, 0))
        parts = []
        for hazard, atoms, covariates in self.hazards:
            offset = covariates @ population.values_of(hazard.parameters)
            masses = atoms.masses(population, offset[:, None], seed)
            parts.append(atoms.part(hazard.status - 1, masses, no_effects))
        every = baseline_atoms.joined(parts, len(self.structure.hazards))
        posterior = PosteriorAtLandmark(np.empty((0, 0)), [], every, self.landmark)
        times = self.grid.times
        found = np.empty((len(times), 1 + every.n_causes, times.shape[1]))
        for nodes, curves in posterior.nodes(times, "mean", rng=None):
            survival = nodes.average(curves.survival)
            found[nodes.subjects] = with_incidence(survival, nodes.average(curves.incidence))
        return found
