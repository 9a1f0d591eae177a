"""Predictions under proportional hazards, from the joint model and from a landmark model."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.model_data import means_by_visit
from jmsim.data.times import just_after
from jmsim.engine.numerics.transforms import SLOPES
from jmsim.engine.prediction import HazardAtoms
from jmsim.errors import InputError
from jmsim.prediction import baseline_atoms
from jmsim.prediction.baseline_atoms import CauseAtoms
from jmsim.prediction.draws import Draw, JumpDraw
from jmsim.prediction.posterior import How, PosteriorAtLandmark
from jmsim.prediction.predictor import MixedMarkers, PredictionGrid, Predictor, with_incidence
from jmsim.structure.effects import covariance_root
from jmsim.structure.histories import Histories
from jmsim.structure.log_hazard import HazardPredictor, trajectory_breaks
from jmsim.structure.population import Population


class JointPredictor(Predictor):
    """The mean of (D51) under (D50), in docs/derivations.md."""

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
        self.hazards = [
            (atoms, HazardPredictor(structure, hazard, histories, atoms.times))
            for hazard, atoms in self._atoms(population, histories, cuts)
        ]

    def posterior(
        self, population: Population, jumps: JumpDraw | None = None
    ) -> PosteriorAtLandmark:
        parts = [
            atoms.part(relative.hazard.status - 1, population, relative, jumps)
            for atoms, relative in self.hazards
        ]
        return PosteriorAtLandmark(
            covariance_root(population.covariance),
            self.markers.evidence(population),
            baseline_atoms.joined(parts, len(self.structure.hazards)),
            self.landmark,
        )

    def at(self, draw: Draw, how: How) -> Floats:
        posterior = self.posterior(draw.population, draw.jumps)
        times = self.grid.event_times
        is_of_events = self.grid.quantity == "events"
        rows = self.grid.n_rows(self.structure)
        found = np.empty((len(times), rows, self.grid.times.shape[1], draw.n_values))
        for nodes, curves in posterior.nodes(times, how, draw.candidates):
            if is_of_events:
                survival = nodes.averaged_or_picked(curves.survival, draw.candidates)
                incidence = nodes.averaged_or_picked(curves.incidence, draw.candidates)
                found[nodes.subjects] = with_incidence(survival, incidence)
            else:
                found[nodes.subjects] = self.markers.predictions(draw, nodes)
        return found


class LandmarkPredictor(Predictor):
    """Each subject's relative hazard is fixed at the landmark."""

    def __init__(self, population: Population, histories: Histories, grid: PredictionGrid) -> None:
        super().__init__(population, histories, grid)
        structure = self.structure
        if grid.quantity != "events" or not np.allclose(
            histories.landmark, structure.landmark or 0
        ):
            raise InputError(
                f"This model predicts only events, and from its landmark, {structure.landmark:g}."
            )
        cuts = baseline_atoms.cuts_for(self.landmark, grid.times, [], [], n_causes=1)
        self.hazards = list(self._atoms(population, histories, cuts))

    def _log_relative_hazards(self, draw: Draw) -> list[Floats]:
        """(subjects, 1), for each of `hazards`."""
        raise NotImplementedError

    def _without_effects(self, draw: Draw, offsets: list[Floats], r: int) -> HazardAtoms:
        """Of hazards that see none of r random effects."""
        no_effects = np.zeros((1, 1, r)), np.empty((1, 1, 0, SLOPES + r))
        parts = []
        for (hazard, atoms), offset in zip(self.hazards, offsets, strict=True):
            masses = atoms.masses(draw.population, offset, draw.jumps)
            parts.append(
                CauseAtoms(hazard.status - 1, atoms.times, masses, atoms.tied, *no_effects)
            )
        return baseline_atoms.joined(parts, len(self.structure.hazards))

    def at(self, draw: Draw, how: How) -> Floats:
        every = self._without_effects(draw, self._log_relative_hazards(draw), r=0)
        posterior = PosteriorAtLandmark(np.empty((0, 0)), [], every, self.landmark)
        parts_of_block = posterior.nodes(self.grid.times, "mean")  # One node, in order.
        rows = [with_incidence(c.survival, c.incidence) for _, c in parts_of_block]
        return np.concatenate(rows)


class LastValuePredictor(LandmarkPredictor):
    """A marker that has not been measured yet counts as its mean in the fit."""

    def __init__(self, population: Population, histories: Histories, grid: PredictionGrid) -> None:
        super().__init__(population, histories, grid)
        latest = np.full((len(histories), len(self.structure.markers)), np.nan)
        for marker in self.structure.markers:
            measured = histories.measurements(marker.place)
            values = means_by_visit(measured.owner, measured.time, measured.observed.y)
            latest[measured.owner, marker.place] = values  # The last is written last.
        self.covariates = []
        for hazard, atoms in self.hazards:
            regressors, columns, _ = hazard.covariates
            known = np.column_stack([histories.survival_matrix(regressors)[:, -1, columns], latest])
            self.covariates.append(np.where(np.isnan(known), atoms.baseline.centre.means, known))

    def _log_relative_hazards(self, draw: Draw) -> list[Floats]:
        return [
            (covariates @ draw.population.values_of(hazard.parameters))[:, None]
            for (hazard, _), covariates in zip(self.hazards, self.covariates, strict=True)
        ]


class FittedValuePredictor(LandmarkPredictor):
    """The random effects are put in at their means given the markers, as they were in the fit."""

    def __init__(self, population: Population, histories: Histories, grid: PredictionGrid) -> None:
        super().__init__(population, histories, grid)
        self.markers = MixedMarkers(self.structure, histories, grid)
        then = np.nextafter(just_after(self.landmark[:1, None]), np.inf)
        self.relative = [
            HazardPredictor(self.structure, hazard, histories, then) for hazard, _ in self.hazards
        ]

    def _log_relative_hazards(self, draw: Draw) -> list[Floats]:
        population = draw.population
        b = np.zeros((len(self.landmark), len(population.covariance)))
        unrelated = self._without_effects(draw, [np.zeros((1, 1))] * len(self.hazards), b.shape[1])
        root = covariance_root(population.covariance)
        evidence = self.markers.evidence(population)
        posterior = PosteriorAtLandmark(root, evidence, unrelated, self.landmark)
        for nodes, _ in posterior.nodes(self.grid.times[:, :0], "mean"):
            b[nodes.subjects] = nodes.mean
        return [
            own.offset(population) + (own.loading(population) * b[:, None]).sum(axis=2)
            for own in self.relative
        ]
