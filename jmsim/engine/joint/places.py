"""Where the joint model's parameters stand in an information matrix, and which terms have each."""

import numpy as np

from jmsim.engine.joint.likelihood import JointParameters, JointProblem
from jmsim.engine.mixed.information import MixedScores


class ParameterPlaces:
    """They are beta, sigma^2, the triangle of D and gamma; any `others`; and the baselines'."""

    def __init__(self, problem: JointProblem, parameters: JointParameters, others: int = 0) -> None:
        self.mixed = MixedScores(problem.measurements, parameters.mixed)
        gamma = parameters.gamma
        self.gamma = slice(self.mixed.size, self.mixed.size + len(gamma))
        self.n_others = others
        self.before_baselines = self.gamma.stop + others

        r = len(problem.measurements.marker)
        self.known = parameters.known
        self.effect = effect = problem.effect_map.effect
        self.coefficient = problem.terms.coefficient
        self.random_terms = np.flatnonzero(effect < r)
        self.to_gamma = np.eye(len(gamma))[self.coefficient]
        """(terms, gamma): one where the term has that coefficient."""
        slopes = np.vstack([np.zeros((r, self.mixed.p)), problem.effect_map.known_slope])[effect]
        self.in_beta = np.flatnonzero(slopes.any(axis=0))
        """The entries of beta that a hazard sees."""
        self.effect_slopes = slopes[:, self.in_beta]
        """(terms, those entries): the derivative of each term's effect."""
        self.to_beta = self.effect_slopes * gamma[self.coefficient, None]
        self.in_hazard = np.append(self.in_beta, np.arange(self.gamma.start, self.gamma.stop))
        """The parameters of the log relative hazard, by their places."""
