"""The predictions of Cox regression at a landmark."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.prediction import baseline_atoms
from jmsim.prediction.baseline_atoms import StratumAtoms
from jmsim.prediction.histories import Histories
from jmsim.prediction.posterior import How, PosteriorAtLandmark
from jmsim.prediction.predictor import PredictionGrid, Predictor, events_given


class LandmarkPredictor(Predictor):
    """A marker that has not been measured yet counts as its mean in the fit."""

    def __init__(
        self, model: Model, estimate: Estimate, histories: Histories, grid: PredictionGrid
    ) -> None:
        super().__init__(model, estimate, histories, grid)
        if grid.quantity != "events" or (histories.landmark != model.spec.landmark).any():
            raise InputError(
                f"This model predicts only events, and from its landmark, {model.spec.landmark:g}."
            )
        hazards = model.data.events.hazards
        self.causes = list(hazards)
        n = len(histories)
        latest = np.full((n, len(model.data.markers)), np.nan)
        for k in range(latest.shape[1]):
            measured = histories.measurements(k)
            latest[measured.owner, k] = measured.observed.y  # The last is written last.
        cuts = baseline_atoms.cuts_for(self.landmark, grid.times, [], [], n_causes=1)
        self.baselines = []
        for baseline, is_own in baseline_atoms.in_strata(model, estimate, histories):
            fixed = histories.survival_matrix(hazards[baseline.cause].covariates.coding)[:, -1, 1:]
            covariates = np.column_stack([fixed, latest])
            atoms = StratumAtoms(
                model,
                histories,
                baseline,
                cuts,
                covariates=np.where(np.isnan(covariates), baseline.centre.means, covariates)[
                    :, None
                ],
                is_own=is_own,
                with_draws=grid.with_draws,
            )
            self.baselines.append(atoms)

    def at(self, values: Floats, how: How, rng: np.random.Generator | None) -> Floats:
        seed = int(rng.integers(2**62)) if rng else None
        no_effects = np.empty((1, 1, 0))
        parts = [
            own.part(
                self.causes.index(own.baseline.cause), own.masses(values, 0.0, seed), no_effects
            )
            for own in self.baselines
        ]
        atoms = baseline_atoms.joined(parts, len(self.causes))
        return events_given(
            PosteriorAtLandmark(np.empty((0, 0)), [], atoms, self.landmark), self.grid.times
        )
