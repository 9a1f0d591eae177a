"""The hazards' part in Louis's formula. Equations are those of docs/derivations.md."""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.joint.e_step import TermValues
from jmsim.engine.joint.nodes import LogHazard, RelativeHazards, RelativeHazardsAt
from jmsim.engine.joint.places import ParameterPlaces
from jmsim.engine.mixed.information import sum_with_remainder, triangle_places
from jmsim.engine.mixed.louis import BlockInformation, Frame
from jmsim.engine.numerics.batched import multiply
from jmsim.engine.numerics.quadrature import ProductRule


class BaselineMoves(NamedTuple):
    """How the baselines enter a block's information, after all the other parameters."""

    size: int
    derivatives: Floats | None
    """(size, slots, subjects), of the weights W. With None, those are the parameters."""


class HazardScores:
    """A `louis.Part`. Its scores are (D15) and (D36), and those of the weights in (D21)."""

    def __init__(
        self,
        layout: ParameterPlaces,
        values: TermValues,
        eta: LogHazard,
        frame: Frame,
        moves: BaselineMoves,
    ) -> None:
        self.layout = layout
        self.values = values
        self.eta = eta
        self._relative_at = RelativeHazardsAt(eta)
        self.frame = frame
        self.moves = moves
        self._of_baselines = layout.before_baselines + np.arange(moves.size)
        self.places = np.append(layout.in_hazard, self._of_baselines)
        self.read_effects = layout.effect[layout.random_terms]
        self.read_places = layout.gamma.start + layout.coefficient[layout.random_terms]
        terms, slots, n = values.at_slots.shape
        self.numbers_at_a_node = slots + terms + len(self.places)
        r, size, _ = frame.on_x.shape
        on_x = np.zeros((r + len(layout.known), size, n))
        on_x[:r] = frame.on_x
        on_x[r:, 0] = layout.known[:, None]
        self._on_x = on_x[layout.effect]
        """(terms, 1 + dimensions, subjects): each term's effect, by its coefficients on (1, x)."""
        on_relative = values.at_slots * -eta.weights
        if moves.derivatives is not None:
            on_relative = np.concatenate([on_relative, -moves.derivatives])
        self._on_relative = np.ascontiguousarray(on_relative.T)
        """(subjects, slots, terms and directions). Sums over slots are products for BLAS."""
        self._moments = np.zeros((n, len(frame.first), slots))
        """The sums of the products of (1, x) times exp(eta)."""
        self._residuals = np.zeros(terms)
        """The sums of rho in (D36)."""

    def scores(self, rule: ProductRule, weights: Floats) -> Floats:
        return self._scores(rule, weights, self._relative_at(rule))

    def _scores(self, rule: ProductRule, weights: Floats, factors: RelativeHazards) -> Floats:
        layout = self.layout
        points = rule.points
        relative = _at_each_node(factors)
        products = points[:, self.frame.first] * points[:, self.frame.second]
        self._moments += (products.T * weights.T[:, None]) @ relative
        summed = np.ascontiguousarray((relative @ self._on_relative).T)
        terms = len(layout.effect)
        # Each term's part of the score, before its effect multiplies it.
        residuals = summed[:terms] + self.values.at_event
        flat = residuals.reshape(terms, weights.size)
        self._residuals += flat @ weights.ravel()
        with_effects = residuals * (points @ self._on_x)
        of_baselines = -relative.T if self.moves.derivatives is None else summed[terms:]
        rows = [
            layout.to_beta.T @ flat,
            layout.to_gamma.T @ with_effects.reshape(flat.shape),
            of_baselines.reshape(-1, weights.size),
            flat[layout.random_terms],
        ]
        return np.concatenate(rows).reshape(-1, *weights.shape)

    def _derivatives(self) -> tuple[Floats, Floats]:
        """v, the derivative of eta, by its coefficients on (1, x); and the sums of their products.

        They are (parameters, 1 + dimensions, slots, subjects), and that with the first two alike.
        """
        layout = self.layout
        values = self.values.at_slots
        terms, slots, n = values.shape
        size = self._on_x.shape[1]
        v = np.zeros((len(layout.in_hazard), size, slots, n))
        count = len(layout.in_beta)
        v[:count, 0] = (layout.to_beta.T @ values.reshape(terms, slots * n)).reshape(
            count, slots, n
        )
        by_term = (values[:, None] * self._on_x[:, :, None]).reshape(terms, size * slots * n)
        v[count:] = (layout.to_gamma.T @ by_term).reshape(v[count:].shape)
        return v, self._moments.transpose(1, 2, 0)[triangle_places(size)]

    def add_complete(self, information: BlockInformation) -> None:
        """(D21). The sum over nodes is already taken, so each slot of each subject is one layer."""
        layout = self.layout
        total = information.total
        v, moments = self._derivatives()
        parameters, size, slots, n = v.shape
        weights = self.eta.weights
        v = v.reshape(parameters, size, slots * n)
        tilted = multiply(v, np.ascontiguousarray(moments).reshape(size, size, slots * n))
        v *= weights.ravel()
        information.add(layout.in_hazard, v, layout.in_hazard, tilted)

        of_random = self.values.at_slots[layout.random_terms]
        exposed = of_random * (weights * moments[0, 0])
        among_terms = sum_with_remainder(
            exposed, of_random, self.frame.remainder, self.read_effects
        )
        to_gamma = layout.to_gamma[layout.random_terms]
        total[layout.gamma, layout.gamma] += to_gamma.T @ among_terms @ to_gamma

        risks = tilted[:, 0].reshape(parameters, slots, n)
        if self.moves.derivatives is None:
            information.by_subject[layout.in_hazard] += risks
        else:
            information.add(layout.in_hazard, risks, self._of_baselines, self.moves.derivatives)
            information.add(self._of_baselines, self.moves.derivatives, layout.in_hazard, risks)
        if len(layout.in_beta):
            self._add_beta_terms(total, self._residuals)

    def _add_beta_terms(self, total: Floats, residuals: Floats) -> None:
        """(D36): eta has products of gamma and beta, and the markers' score of beta is not zero."""
        layout = self.layout
        beta: Ints = layout.in_beta
        with_gamma = (layout.to_gamma.T * residuals) @ layout.effect_slopes
        total[layout.gamma, beta] -= with_gamma
        total[beta, layout.gamma] -= with_gamma.T
        mixed = layout.mixed
        marker = mixed.fixed_marker[beta]
        with_variance = residuals @ layout.to_beta / mixed.parameters.sigma2[marker]
        total[beta, mixed.p + marker] -= with_variance
        total[mixed.p + marker, beta] -= with_variance


def _at_each_node(factors: RelativeHazards) -> Floats:
    """(subjects, nodes, slots) exp(eta)."""
    along, across = (np.ascontiguousarray(own.T) for own in factors)
    return (along[:, :, None] * across[:, None]).reshape(len(along), -1, along.shape[2])
