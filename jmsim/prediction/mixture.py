"""The mixture model's predictions.

    P(T > t | u) = the sum over causes k of pi_k(u) S_k(t | u)

The measurements make the random effects u normal. Survival to the landmark then weights its nodes.
"""

import numpy as np
from scipy.special import softmax

from jmsim.arrays import Floats
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.markers.normal import symmetric
from jmsim.fitting.model import Model
from jmsim.prediction import baseline_atoms
from jmsim.prediction.baseline_atoms import StratumAtoms
from jmsim.prediction.histories import Histories
from jmsim.prediction.posterior import How, Nodes, PosteriorAtLandmark, covariance_root
from jmsim.prediction.predictor import MixedMarkers, PredictionGrid, Predictor, with_incidence


class MixturePredictor(Predictor):
    def __init__(
        self, model: Model, estimate: Estimate, histories: Histories, grid: PredictionGrid
    ) -> None:
        super().__init__(model, estimate, histories, grid)
        survival = model.data.events
        assert survival.cause is not None
        self.markers = MixedMarkers(model, estimate, histories, grid)
        self.of_causes = histories.survival_matrix(survival.cause.coding)[:, 0]
        self.times = np.column_stack([histories.landmark, grid.event_times])
        breaks = baseline_atoms.spell_breaks(model, histories)
        cuts = baseline_atoms.cuts_for(self.landmark, self.times, [], breaks, n_causes=1)
        covariates = histories.survival_matrix(survival.covariates.coding)[..., 1:]
        self.baselines = [
            StratumAtoms(
                model,
                histories,
                baseline,
                cuts,
                covariates=covariates,
                is_own=np.ones((1, 1), bool),
                with_draws=grid.with_draws,
            )
            for baseline in estimate.baselines
        ]

    def at(self, values: Floats, how: How, rng: np.random.Generator | None) -> Floats:
        if how == "mode":
            raise InputError("The mixture model averages over its random effects, and has no mode.")
        share = rng.random() if rng else 0.0
        seed = int(rng.integers(2**62)) if rng else None
        by_cause = []
        for atoms in self.baselines:
            loading = values[self.estimate.positions("association", atoms.baseline.cause)]
            part = atoms.part(0, atoms.masses(values, 0.0, seed), loading[None, None])
            by_cause.append(baseline_atoms.joined([part], n_causes=1))
        root = covariance_root(symmetric(values[self.estimate.positions("covariance")]))
        before_all = np.full(len(self.landmark), -1.0)
        given_markers = PosteriorAtLandmark(
            root, self.markers.evidence(values), by_cause[0], before_all
        )

        def still_to_fail(nodes: Nodes) -> Floats:
            """(subjects, causes, times, nodes): pi_k S_k, at the landmark and then at the times."""
            surviving = [nodes.curves(atoms, before_all, self.times).survival for atoms in by_cause]
            return self._probabilities(values, nodes)[:, :, None] * np.stack(surviving, axis=1)

        is_of_events = self.grid.quantity == "events"
        rows = 1 + len(by_cause) if is_of_events else len(self.markers.markers)
        found = np.empty((len(self.landmark), rows, self.grid.times.shape[1]))
        for nodes, _ in given_markers.nodes(self.times, how, rng, is_dense=True):
            waiting = still_to_fail(nodes)
            nodes = nodes.reweighted(np.log(np.maximum(waiting[:, :, 0].sum(axis=1), 1e-300)))
            if rng:
                nodes = nodes.picked(share)
                waiting = still_to_fail(nodes)
            if is_of_events:
                at_risk = np.maximum(waiting[:, :, :1].sum(axis=1, keepdims=True), 1e-300)
                incidence = nodes.average((waiting[:, :, :1] - waiting[:, :, 1:]) / at_risk)
                found[nodes.subjects] = with_incidence(1 - incidence.sum(axis=1), incidence)
            else:
                found[nodes.subjects] = self.markers.predictions(values, nodes)
        return found

    def _probabilities(self, values: Floats, nodes: Nodes) -> Floats:
        """(subjects, causes, nodes). The last cause is the reference."""
        w = self.of_causes[nodes.subjects]
        logits = np.zeros((len(w), len(self.baselines), nodes.x.shape[1]))
        for k, atoms in enumerate(self.baselines[:-1]):
            own = values[self.estimate.positions("cause", atoms.baseline.cause)]
            alpha, theta = np.split(own, [w.shape[1]])
            logits[:, k] = (w @ alpha)[:, None] + nodes.linear(theta[None, None])[:, 0]
        return softmax(logits, axis=1)
