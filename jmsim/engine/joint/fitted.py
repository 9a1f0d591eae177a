"""The joint problem at its maximum, where standard errors and random effects are worked out."""

from collections.abc import Iterable, Iterator

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.engine.joint import likelihood as joint
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.hazard_scores import BaselineMoves, HazardScores
from jmsim.engine.joint.likelihood import Block, JointProblem
from jmsim.engine.joint.paths import summed_by_subject
from jmsim.engine.joint.places import ParameterPlaces
from jmsim.engine.mixed.likelihood import GivenMarkers
from jmsim.engine.mixed.louis import Conditional, Frame, Moments

_NUMBERS_IN_A_BLOCK = 2**19  # So that its arrays stay in the CPU's cache.


class FittedProblem(ParameterPlaces):
    """Its baselines' parameters are the coefficients of those that are parametric.

    The others' jumps are profiled out.
    """

    def __init__(
        self, likelihood: Likelihood, x: Floats, is_parametric: Flags, others: int = 0
    ) -> None:
        self.likelihood = likelihood
        self.problem = problem = likelihood.problem
        self.is_parametric = is_parametric
        self.parameters = joint.unpack(problem, x)
        super().__init__(problem, self.parameters, others)
        self.is_reported = np.repeat(is_parametric, np.diff(problem.grid.coefficient_start))
        """For each of the baselines' coefficients."""
        self.size = self.gamma.stop + int(self.is_reported.sum())
        """How many parameters are reported, without the `others`."""

    @property
    def most_slots(self) -> int:
        layers = np.diff(self.problem.segments.start).max(initial=1)
        return int(layers) * self.problem.grid.spread.shape[1]

    def blocks(self, numbers_per_subject: int) -> list[tuple[int, int]]:
        size = min(max(_NUMBERS_IN_A_BLOCK // numbers_per_subject, 32), 2048)
        return joint.blocks_of(self.problem, size)

    def e_step(self, problem: JointProblem, first: int, last: int) -> Block:
        """Of either of the likelihood's problems."""
        return joint.one_block(problem, self.parameters, first, last)[0]

    def conditionals(
        self, problem: JointProblem, first: int, last: int, moves: BaselineMoves
    ) -> tuple[GivenMarkers, Iterable[Conditional]]:
        """For Louis's formula. There is more than one only where there is an outer rule."""
        block, over = joint.one_block(problem, self.parameters, first, last)
        moments = Moments(block.posterior.mean, block.posterior.variance, block.shares.share)
        frame = Frame(problem.rule, over.weights, over.spread, moments)
        scores = HazardScores(self, block.values, over.hazard, frame, moves)
        return block.prior, [Conditional(moments, [(frame, [scores])])]

    @property
    def has_outer_rule(self) -> bool:
        return False

    def random_effects(self) -> Iterator[tuple[Floats, Floats]]:
        """Stacks of the posterior mean and variance, block by block."""
        for first, last in self.blocks(self.most_slots * (1 + len(self.in_hazard))):
            block = self.e_step(self.problem, first, last)
            mean = block.posterior.mean
            variance = block.posterior.variance
            if len(self.problem.paths.subject):  # A mixture over each subject's paths.
                moments = np.concatenate([mean, variance + mean * mean[:, 0]], axis=1)
                moments = summed_by_subject(
                    self.problem.paths, first, (moments * block.shares.share).T
                ).T
                mean = moments[:, :1]
                variance = moments[:, 1:] - mean * mean[:, 0]
            yield mean, variance
