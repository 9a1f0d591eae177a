"""Sums over the nodes of a product rule, which all subjects of a block share in their frames.

The relative hazard at a node is a factor `along` the rule's first dimensions times one `across` the
rest, as in (D14) of docs/derivations.md. So a node costs no exponential for each slot, and the sums
over nodes are matrix products. Arrays over nodes are (nodes, subjects).
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics.jit import kernel
from jmsim.engine.numerics.quadrature import ProductRule
from jmsim.engine.numerics.special import exp

LARGEST_LOG_HAZARD = 300.0


class LogHazard(NamedTuple):
    """A block's log relative hazard, which is linear in the x of a frame."""

    weights: Floats  # (slots, subjects) the baseline hazard
    level: Floats  # (slots, 1, subjects) at x = 0
    slope: Floats  # (slots, dimensions, subjects)
    event_level: Floats  # (1, 1, subjects) the same at the event, or zero if there is none
    event_slope: Floats  # (1, dimensions, subjects)


class RelativeHazards(NamedTuple):
    """exp(eta) at a node is the product of the two, each of them (slots, its nodes, subjects)."""

    along: Floats
    across: Floats


class RelativeHazardsAt:
    """For the parts of a rule in turn, which share their nodes across."""

    def __init__(self, hazard: LogHazard) -> None:
        self.hazard = hazard
        self._across: tuple[Floats, Floats] | None = None

    def __call__(self, rule: ProductRule) -> RelativeHazards:
        if not (self._across and self._across[0] is rule.across):
            first = rule.along.shape[1] - 1
            self._across = rule.across, relative_factor(self.hazard, rule.across, first)
        return RelativeHazards(relative_factor(self.hazard, rule.along, 0), self._across[1])


@kernel
def relative_factor(hazard: LogHazard, points: Floats, first: int) -> Floats:
    """One factor of (D14). A point has the level's multiple, and then x from `first` on."""
    slots, _, n = hazard.slope.shape
    level = hazard.level
    slope = hazard.slope
    factor = np.empty((slots, len(points), n))
    for m in range(slots):
        for k in range(len(points)):
            of_level = points[k, 0]
            for i in range(n):
                factor[m, k, i] = of_level * level[m, 0, i]
            for c in range(points.shape[1] - 1):
                x = points[k, 1 + c]
                for i in range(n):
                    factor[m, k, i] += x * slope[m, first + c, i]
            for i in range(n):
                factor[m, k, i] = exp(min(factor[m, k, i], LARGEST_LOG_HAZARD))
    return factor


@kernel
def add_log_density(
    total: Floats, hazard: LogHazard, rule: ProductRule, relative: RelativeHazards
) -> None:
    """log f(T, delta | x) of (D8) at each node."""
    along, across = relative
    slots, nodes_along, n = along.shape
    nodes_across = across.shape[1]
    cumulative = np.zeros(total.shape)
    weighted = np.empty(n)
    for m in range(slots):
        for k in range(nodes_along):
            for i in range(n):
                weighted[i] = hazard.weights[m, i] * along[m, k, i]
            for j in range(nodes_across):
                q = k * nodes_across + j
                for i in range(n):
                    cumulative[q, i] += weighted[i] * across[m, j, i]
    for q in range(len(total)):
        for i in range(n):
            # Interpolation weights can be negative. Far from the data, so could their sum.
            total[q, i] += hazard.event_level[0, 0, i] - abs(cumulative[q, i])
        for c in range(hazard.slope.shape[1]):
            x = rule.points[q, 1 + c]
            for i in range(n):
                total[q, i] += x * hazard.event_slope[0, c, i]


@kernel
def less_quadratic(rule: ProductRule, quadratic: Floats) -> Floats:
    """The logs of the rule's weights in (D12) and (D44), less (1, x)' quadratic (1, x) / 2."""
    size, _, n = quadratic.shape
    total = np.empty((len(rule.points), n))
    for q in range(len(total)):
        log_weight = rule.log_weights[q]
        for i in range(n):
            total[q, i] = log_weight
        for a in range(size):
            for b in range(a + 1):
                product = rule.points[q, a] * rule.points[q, b] * (0.5 if a == b else 1.0)
                for i in range(n):
                    total[q, i] -= product * quadratic[a, b, i]
    return total


@kernel
def exponentiate(weights: Floats) -> None:
    """The weights p of (D12), in place from their logs."""
    for q in range(len(weights)):
        for i in range(weights.shape[1]):
            weights[q, i] = exp(weights[q, i])


@kernel
def add_moments(moments: Floats, rule: ProductRule, weights: Floats) -> None:
    """The sums in (D12) of p (1, x)(1, x)', in the lower triangle."""
    size, _, n = moments.shape
    for q in range(len(weights)):
        for a in range(size):
            for b in range(a + 1):
                product = rule.points[q, a] * rule.points[q, b]
                for i in range(n):
                    moments[a, b, i] += product * weights[q, i]


@kernel
def add_risks(risks: Floats, rule: ProductRule, weights: Floats, relative: RelativeHazards) -> None:
    """The sums in (D12) of p (1, x) exp(eta), by (D14)."""
    along, across = relative
    slots, nodes_along, n = along.shape
    nodes_across = across.shape[1]
    size_along = rule.along.shape[1]
    over_across = np.empty(n)
    over_along = np.empty((nodes_across, n))
    for m in range(slots):
        for j in range(nodes_across):
            for i in range(n):
                over_along[j, i] = 0.0
        for k in range(nodes_along):
            for i in range(n):
                over_across[i] = 0.0
            for j in range(nodes_across):
                q = k * nodes_across + j
                for i in range(n):
                    over_across[i] += weights[q, i] * across[m, j, i]
                    over_along[j, i] += weights[q, i] * along[m, k, i]
            for a in range(size_along):
                x = rule.along[k, a]
                for i in range(n):
                    risks[a, m, i] += x * over_across[i] * along[m, k, i]
        for c in range(rule.across.shape[1] - 1):
            for j in range(nodes_across):
                x = rule.across[j, 1 + c]
                for i in range(n):
                    risks[size_along + c, m, i] += x * over_along[j, i] * across[m, j, i]
