"""The mixture model's predictions.

    P(T > t | u) = the sum over causes k of pi_k(u) S_k(t | u)

The measurements make the random effects u normal. Survival to the landmark then weights its nodes.
"""

import numpy as np
from scipy.special import softmax

from jmsim.arrays import Floats
from jmsim.errors import InputError
from jmsim.prediction import baseline_atoms
from jmsim.prediction.draws import Draw
from jmsim.prediction.posterior import How, Nodes, PosteriorAtLandmark
from jmsim.prediction.predictor import MixedMarkers, PredictionGrid, Predictor, with_incidence
from jmsim.structure.effects import covariance_root
from jmsim.structure.histories import Histories
from jmsim.structure.log_hazard import HazardPredictor
from jmsim.structure.population import Population


class MixturePredictor(Predictor):
    def __init__(self, population: Population, histories: Histories, grid: PredictionGrid) -> None:
        super().__init__(population, histories, grid)
        structure = self.structure
        self.markers = MixedMarkers(structure, histories, grid)
        self.odds = [hazard.odds for hazard in structure.hazards.values() if hazard.odds]
        self.of_causes = histories.survival_matrix(self.odds[0].covariates.regressors)[:, 0]
        self.times = np.column_stack([histories.landmark, grid.event_times])
        breaks = baseline_atoms.spell_breaks(structure, histories)
        cuts = baseline_atoms.cuts_for(self.landmark, self.times, [], breaks, n_causes=1)
        self.hazards = [
            (atoms, HazardPredictor(structure, hazard, histories, atoms.times))
            for hazard, atoms in self._atoms(population, histories, cuts)
        ]

    def at(self, draw: Draw, how: How) -> Floats:
        population = draw.population
        if how == "mode":
            raise InputError("The mixture model averages over its random effects, and has no mode.")
        by_cause = []
        for atoms, relative in self.hazards:
            part = atoms.part(0, population, relative, draw.jumps)
            by_cause.append(baseline_atoms.joined([part], n_causes=1))
        root = covariance_root(population.covariance)
        before_all = np.full(len(self.landmark), -1.0)
        given_markers = PosteriorAtLandmark(
            root, self.markers.evidence(population), by_cause[0], before_all
        )

        def still_to_fail(nodes: Nodes) -> Floats:
            """(subjects, causes, times, nodes): pi_k S_k, at the landmark and then at the times."""
            surviving = [nodes.curves(atoms, before_all, self.times).survival for atoms in by_cause]
            return self.probabilities(population, nodes)[:, :, None] * np.stack(surviving, axis=1)

        is_of_events = self.grid.quantity == "events"
        rows = 1 + len(by_cause) if is_of_events else len(self.markers.markers)
        found = np.empty((len(self.landmark), rows, self.grid.times.shape[1], draw.n_values))
        for nodes, _ in given_markers.nodes(self.times, how, draw.candidates, is_dense=True):
            waiting = still_to_fail(nodes)
            nodes = nodes.reweighted(np.log(np.maximum(waiting[:, :, 0].sum(axis=1), 1e-300)))
            if is_of_events:
                at_risk = np.maximum(waiting[:, :, :1].sum(axis=1, keepdims=True), 1e-300)
                at_nodes = (waiting[:, :, :1] - waiting[:, :, 1:]) / at_risk
                incidence = nodes.averaged_or_picked(at_nodes, draw.candidates)
                found[nodes.subjects] = with_incidence(1 - incidence.sum(axis=1), incidence)
            else:
                found[nodes.subjects] = self.markers.predictions(draw, nodes)
        return found

    def probabilities(self, population: Population, nodes: Nodes) -> Floats:
        """(subjects, causes, nodes). The last cause is the reference."""
        w = self.of_causes[nodes.subjects]
        logits = np.zeros((len(w), len(self.hazards), nodes.x.shape[1]))
        for k, odds in enumerate(self.odds):
            alpha = population.values_of(odds.covariates.parameters)
            theta = population.values_of(odds.loadings)
            logits[:, k] = (w @ alpha)[:, None] + nodes.linear(theta[None, None])[:, 0]
        return softmax(logits, axis=1)
