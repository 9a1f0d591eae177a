"""The hazards of all causes, as one site of a block's posteriors. See docs/derivations.md."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard import segments as risk
from jmsim.engine.hazard.terms import at_slots
from jmsim.engine.joint import e_step as hazard
from jmsim.engine.joint.e_step import LogHazard, NodeSums, Posterior, TermValues
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.likelihood import JointParameters
from jmsim.engine.mixed.likelihood import GivenMarkers
from jmsim.engine.numerics import batched
from jmsim.engine.numerics.jit import kernel
from jmsim.engine.numerics.newton import find_modes
from jmsim.engine.numerics.special import exp
from jmsim.engine.sites.transformed import TransformedInBlock

_NO_TRANSFORMS = np.empty((0, 0, 0))


class HazardSite:
    """It has the methods of `MarkerSite`."""

    def __init__(
        self, likelihood: Likelihood, parameters: JointParameters, first: int, last: int
    ) -> None:
        self.problem = problem = likelihood.problem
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
        self.transformed = [
            TransformedInBlock(term, problem, parameters, self.values, first)
            for term in likelihood.transformed
        ]
        self.curved = [own for own in self.transformed if not own.term.is_known]
        """Those that keep the log hazard from being linear in x."""

    def use(self, mean: Floats, spread: Floats) -> None:
        means = hazard.effect_means(mean, self.known)
        at_slots, at_event = (
            hazard.linear_in_z(values, self.coefficients, self.effect, means, spread)
            for values in self.values
        )
        self.eta = LogHazard(self.weights, *at_slots, *at_event)
        for own in self.transformed:
            own.use(means, spread)
            if own.term.is_known:
                own.add_tangent(self.eta, np.zeros(spread.shape[1:]))

    def expansion(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """With transforms, the curvature is that of their tangents, as in Gauss-Newton's method."""
        d, n = x.shape
        eta = LogHazard(*map(np.copy, self.eta)) if self.curved else self.eta
        for own in self.curved:
            own.add_tangent(eta, x)
        relative = np.empty(self.weights.shape)
        height = np.empty(n)
        curvature = np.empty((d, d, n))
        hazard.log_density_at(eta, x, relative, height)
        return height, hazard.score_and_curvature(eta, x, relative, curvature), curvature

    def mode(self) -> tuple[Floats, Floats, Floats]:
        if self.curved:
            return find_modes(self.expansion, np.zeros(self.eta.slope.shape[1:]))
        return hazard.posterior_mode(self.eta)

    def add_log_density(self, points: Floats, total: Floats) -> None:
        self._relative = np.empty((len(points), *self.weights.shape))
        transforms = _NO_TRANSFORMS
        if self.curved:
            times = max(len(own.factor) for own in self.curved)
            transforms = np.zeros((len(points), times, total.shape[1]))
        for own in self.curved:
            own.add_at_nodes(points, transforms)
        _add_log_density(self.eta, points, transforms, self._relative, total)

    def begin_sums(self) -> None:
        self.risks = np.zeros((1 + self.eta.slope.shape[1], *self.weights.shape))
        """As in `NodeSums`."""
        for own in self.curved:
            own.begin_sums()

    def add_sums(self, points: Floats, weights: Floats) -> None:
        self._relative *= weights[:, None]
        self.risks += (points.T @ self._relative.reshape(len(points), -1)).reshape(self.risks.shape)
        for own in self.curved:
            own.add_sums(weights, self._relative)

    def end_sums(self, total: Floats) -> None:
        """`e_step.posterior` divides by the total."""

    def alone(self, prior: GivenMarkers) -> tuple[Floats, NodeSums]:
        """Its frame and sums by (D12), which serves if it is linear and is the only site."""
        spread = hazard.projected_factor(self.link, prior.variance)
        self.use(prior.mean, spread)
        mode, variance, peak = hazard.posterior_mode(self.eta)
        sums = hazard.empty_node_sums(self.eta, peak)
        nodes = hazard.adaptive_nodes(self.problem.rule, self.eta, mode, variance)
        hazard.add_nodes(sums, self.eta, *nodes)
        return spread, sums

    def posterior(
        self, before: GivenMarkers, spread: Floats, sums: NodeSums
    ) -> tuple[Posterior, list[Floats]]:
        """With what `TransformedInBlock.restore` takes, for each of those."""
        posterior = hazard.posterior(
            self.problem.terms, self.effect, self.known, self.values, before, spread, sums
        )
        total = sums.moments[0, 0]
        slopes = [
            own.add_to(posterior, None if own.term.is_known else total) for own in self.transformed
        ]
        return posterior, slopes


@kernel
def _add_log_density(
    eta: LogHazard, points: Floats, transforms: Floats, relative: Floats, total: Floats
) -> None:
    """(D8) at points that all subjects share, with any `transforms`. It fills in exp(eta) too."""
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
            for i in range(n if len(transforms) else 0):
                relative[q, s, i] += transforms[q, s, i]
            for i in range(n):
                relative[q, s, i] = exp(min(relative[q, s, i], 300.0))
                cumulative[i] += eta.weights[s, i] * relative[q, s, i]
        for i in range(n):
            total[q, i] += eta.event_level[0, 0, i] - abs(cumulative[i])  # See `log_density_at`.
        for event in range(slots, transforms.shape[1]):
            for i in range(n):
                total[q, i] += transforms[q, event, i]
        for c in range(dimensions):
            x = points[q, 1 + c]
            for i in range(n):
                total[q, i] += x * eta.event_slope[0, c, i]
