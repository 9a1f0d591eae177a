"""The hazards of all causes, as one site of a block's posteriors. See docs/derivations.md."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard import segments as risk
from jmsim.engine.hazard.terms import at_slots
from jmsim.engine.joint import e_step as hazard
from jmsim.engine.joint.e_step import LogHazard, TermValues
from jmsim.engine.joint.likelihood import JointParameters, JointProblem
from jmsim.engine.numerics import batched
from jmsim.engine.numerics.jit import kernel
from jmsim.engine.numerics.special import exp


class HazardSite:
    """It has the methods of `MarkerSite`."""

    def __init__(
        self, problem: JointProblem, parameters: JointParameters, first: int, last: int
    ) -> None:
        self.effect = problem.effect_map.effect
        self.known = parameters.known
        self.coefficients = parameters.gamma[problem.terms.coefficient]
        self.link = hazard.link_matrix(
            problem.terms, problem.effect_map, parameters.gamma, first, last
        )
        self.values = TermValues(
            at_slots=at_slots(problem.terms, problem.grid, problem.segments, first, last),
            at_event=batched.gather(problem.terms.at_event, first, last),
        )
        self.weights = risk.slot_weights(
            problem.grid, problem.segments, parameters.running, first, last
        )

    def use(self, mean: Floats, spread: Floats) -> None:
        means = hazard.effect_means(mean, self.known)
        at_slots, at_event = (
            hazard.linear_in_z(values, self.coefficients, self.effect, means, spread)
            for values in self.values
        )
        self.eta = LogHazard(self.weights, *at_slots, *at_event)

    def expansion(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        d, n = x.shape
        relative = np.empty(self.weights.shape)
        height = np.empty(n)
        curvature = np.empty((d, d, n))
        hazard.log_density_at(self.eta, x, relative, height)
        return height, hazard.score_and_curvature(self.eta, x, relative, curvature), curvature

    def mode(self) -> tuple[Floats, Floats, Floats]:
        return hazard.posterior_mode(self.eta)

    def add_log_density(self, points: Floats, total: Floats) -> None:
        self._relative = np.empty((len(points), *self.weights.shape))
        _add_log_density(self.eta, points, self._relative, total)

    def begin_sums(self) -> None:
        self.risks = np.zeros((1 + self.eta.slope.shape[1], *self.weights.shape))
        """As in `NodeSums`."""

    def add_sums(self, points: Floats, weights: Floats) -> None:
        self._relative *= weights[:, None]
        self.risks += (points.T @ self._relative.reshape(len(points), -1)).reshape(self.risks.shape)

    def end_sums(self, total: Floats) -> None:
        """`e_step.posterior` divides by the total."""


@kernel
def _add_log_density(eta: LogHazard, points: Floats, relative: Floats, total: Floats) -> None:
    """(D8) at points that all subjects share. It fills in exp(eta) too."""
    slots, dimensions, n = eta.slope.shape
    cumulative = np.empty(n)
    for q in range(len(points)):
        for i in range(n):
            cumulative[i] = 0.0
        for s in range(slots):
            for i in range(n):
                relative[q, s, i] = eta.level[s, 0, i]
            for c in range(dimensions):
                x = points[q, 1 + c]
                for i in range(n):
                    relative[q, s, i] += x * eta.slope[s, c, i]
            for i in range(n):
                relative[q, s, i] = exp(min(relative[q, s, i], 300.0))
                cumulative[i] += eta.weights[s, i] * relative[q, s, i]
        for i in range(n):
            total[q, i] += eta.event_level[0, 0, i] - abs(cumulative[i])  # See `log_density_at`.
        for c in range(dimensions):
            x = points[q, 1 + c]
            for i in range(n):
                total[q, i] += x * eta.event_slope[0, c, i]
