"""The joint problem at its maximum, where standard errors and random effects are worked out."""

from collections.abc import Iterator

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.engine.joint import likelihood as joint
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.likelihood import Block, JointProblem
from jmsim.engine.joint.paths import summed_by_subject
from jmsim.engine.mixed.information import MixedScores

_NUMBERS_IN_A_BLOCK = 2**19  # So that its arrays stay in the CPU's cache.


class FittedProblem:
    """An information matrix is for beta, sigma^2, the triangle of D, gamma, and then the
    coefficients of the baselines that are parametric. The others' jumps are profiled out.
    """

    def __init__(self, likelihood: Likelihood, x: Floats, is_parametric: Flags) -> None:
        self.likelihood = likelihood
        self.problem = problem = likelihood.problem
        self.is_parametric = is_parametric
        self.parameters = joint.unpack(problem, x)
        self.mixed = MixedScores(problem.measurements, self.parameters.mixed)
        gamma = self.parameters.gamma
        self.gamma = slice(self.mixed.size, self.mixed.size + len(gamma))
        self.is_reported = np.repeat(is_parametric, np.diff(problem.grid.coefficient_start))
        """For each of the baselines' coefficients."""
        self.size = self.gamma.stop + int(self.is_reported.sum())

        r = len(problem.measurements.marker)
        effect = problem.effect_map.effect
        self.random_terms = np.flatnonzero(effect < r)
        self.to_gamma = np.eye(len(gamma))[problem.terms.coefficient]
        """(terms, gamma): one where the term has that coefficient."""
        slopes = np.vstack([np.zeros((r, self.mixed.p)), problem.effect_map.known_slope])[effect]
        self.in_beta = np.flatnonzero(slopes.any(axis=0))
        """The entries of beta that a hazard sees."""
        self.effect_slopes = slopes[:, self.in_beta]
        """(terms, those entries): the derivative of each term's effect."""
        self.to_beta = self.effect_slopes * gamma[problem.terms.coefficient, None]
        self.in_hazard = np.append(self.in_beta, np.arange(self.gamma.start, self.gamma.stop))
        """The parameters of the log relative hazard, by their places."""

    @property
    def most_slots(self) -> int:
        layers = np.diff(self.problem.segments.start).max(initial=1)
        return int(layers) * self.problem.grid.spread.shape[1]

    def blocks(self, numbers_per_subject: int) -> list[tuple[int, int]]:
        size = min(max(_NUMBERS_IN_A_BLOCK // numbers_per_subject, 32), 2048)
        return joint.blocks_of(self.problem, size)

    def e_step(self, problem: JointProblem, first: int, last: int) -> Block:
        """Of either of the likelihood's problems."""
        return joint.one_block(problem, self.parameters, first, last)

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
