"""The hazards of all causes, as one site of a block's posteriors. See docs/derivations.md."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard import segments as risk
from jmsim.engine.hazard.terms import at_slots
from jmsim.engine.joint import e_step as hazard
from jmsim.engine.joint import nodes
from jmsim.engine.joint.e_step import Integral, NodeSums, Posterior, TermValues
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.likelihood import JointParameters
from jmsim.engine.joint.nodes import LogHazard, RelativeHazardsAt
from jmsim.engine.numerics import batched, frames
from jmsim.engine.numerics.newton import find_modes
from jmsim.engine.numerics.quadrature import ProductRule, leaning_rule, site_rule
from jmsim.engine.sites.transformed import TransformedInBlock


class HazardSite:
    """It has the methods of `MarkerSite`."""

    def __init__(
        self, likelihood: Likelihood, parameters: JointParameters, first: int, last: int
    ) -> None:
        self.problem = problem = likelihood.problem
        self.has_several_hazards = likelihood.has_several_hazards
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
        self.eta = hazard.log_hazard_in(
            self.values, self.coefficients, self.effect, means, spread, self.weights
        )
        self._relative_at = RelativeHazardsAt(self.eta)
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

    def lean(self, to_x: Floats, mode: Floats) -> None:
        """Turn its later frames, so that `leaning_rule` has most nodes where the skew is."""
        growth = hazard.growth_at(self.eta, mode)
        self.link = batched.transposed(frames.turned(batched.transposed(to_x), growth))

    def rule_at(self, level: int) -> ProductRule:
        """A transform need not be a product over the rule's axes, nor skewed along only one."""
        if self.curved:
            return site_rule(len(self.link), level)
        return leaning_rule(len(self.link), level, skewed_across=self.has_several_hazards)

    def evaluate_at(self, rule: ProductRule) -> None:
        self.relative = self._relative_at(rule)
        self._at_events: Floats | float = 0.0
        for own in self.curved:
            self._at_events += own.apply_at(rule.points, self.relative.along)

    def add_log_density(self, rule: ProductRule, total: Floats) -> None:
        self.evaluate_at(rule)
        nodes.add_log_density(total, self.eta, rule, self.relative)
        if self.curved:
            total += self._at_events

    def begin_sums(self) -> None:
        self.risks = np.zeros((1 + self.eta.slope.shape[1], *self.weights.shape))
        """As in `NodeSums`."""
        for own in self.curved:
            own.begin_sums()

    def add_sums(self, rule: ProductRule, weights: Floats) -> None:
        nodes.add_risks(self.risks, rule, weights, self.relative)
        for own in self.curved:
            own.add_sums(weights, self.relative.along)

    def end_sums(self, total: Floats) -> None:
        """`e_step.posterior` divides by the total."""

    def alone(self, mean: Floats, variance: Floats) -> Integral:
        """By (D12), which serves if it is linear and is the only site."""
        spread, _ = frames.frame(self.link, variance)
        self.use(mean, spread)
        found = hazard.integral(self.eta, self.problem.rule, mean, variance, spread)
        self.eta = found.at_nodes.hazard
        self._relative_at = RelativeHazardsAt(self.eta)
        return found

    def posterior(
        self, centre: Floats, variance: Floats, spread: Floats, sums: NodeSums
    ) -> tuple[Posterior, list[Floats]]:
        """With what `TransformedInBlock.restore` takes, for each of those."""
        posterior = hazard.posterior(
            self.problem.terms, self.effect, self.known, self.values, centre, variance, spread, sums
        )
        total = sums.moments[0, 0]
        slopes = [
            own.add_to(posterior, None if own.term.is_known else total) for own in self.transformed
        ]
        return posterior, slopes
