"""The terms of a block's log hazards that are not linear in b: (D66) of docs/derivations.md.

Each is gamma x a factor x g(an argument). Arrays here run over a block's slots and then over each
subject's events, which together are its *times*.
"""

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard.terms import TransformedTerm
from jmsim.engine.joint import e_step as hazard
from jmsim.engine.joint.e_step import Posterior, TermValues
from jmsim.engine.joint.likelihood import JointParameters, JointProblem
from jmsim.engine.joint.nodes import LARGEST_LOG_HAZARD, LogHazard
from jmsim.engine.numerics.jit import kernel, leaf
from jmsim.engine.numerics.special import exp
from jmsim.engine.numerics.transforms import slope_at, transformed


class TransformedInBlock:
    """`use` puts it in a frame, as it does a site."""

    def __init__(
        self,
        term: TransformedTerm,
        problem: JointProblem,
        parameters: JointParameters,
        values: TermValues,
        first: int,
    ) -> None:
        """It takes its own terms out of the `values`, which leaves the linear ones."""
        _, self.slots, n = values.at_slots.shape
        self.term = term
        self.coefficient = problem.terms.coefficient[term.terms[0]]
        self.effect = problem.effect_map.effect[term.terms[1:]]
        at_events = term.at_events[..., first : first + n]
        at_events = at_events[:, at_events[0].any(axis=1)]
        every = np.concatenate([values.at_slots[term.terms], at_events], axis=1)
        self.factor = every[0]
        self.of_argument = every[1:]
        self.multiplier = parameters.gamma[self.coefficient] * self.factor
        values.at_slots[term.terms] = 0.0
        values.at_event[term.terms] = 0.0

    def use(self, means: Floats, spread: Floats) -> None:
        ones = np.ones(len(self.effect))
        self.argument = hazard.linear_in_z(self.of_argument, ones, self.effect, means, spread)

    def add_tangent(self, eta: LogHazard, x: Floats) -> None:
        """At one x for each subject. It is exact if the argument does not depend on x."""
        self._at_tangent = _add_tangent(self.term.kind, self.multiplier, *self.argument, x, eta)

    def apply_at(self, points: Floats, relative: Floats) -> Floats:
        """Multiply the relative hazards at these points. Returns its sum over the events."""
        self.at_nodes = self.g_at(points)
        return _apply(self.multiplier, self.at_nodes, relative)

    def g_at(self, points: Floats) -> Floats:
        """(times, nodes, subjects)."""
        return _g_at(self.term.kind, *self.argument, points)

    def begin_sums(self) -> None:
        self._sums = np.zeros((2, *self.factor.shape))

    def add_sums(self, weights: Floats, relative: Floats) -> None:
        _add_sums(self.term.kind, self.at_nodes, weights, relative, self._sums)

    def add_to(self, posterior: Posterior, total: Floats | None) -> Floats:
        """Give the posterior this coefficient's expectations. Returns those of g' exp(eta).

        `total` is that of the nodes' weights, or None where the tangent was exact.
        """
        slots = self.slots
        if total is None:
            expected = self._at_tangent
            expected[:, :slots] *= posterior.risks[0]
        else:
            expected = self._sums / total
        on_gamma = self.factor * expected[0]
        posterior.risks[1 + self.coefficient] += on_gamma[:slots]
        posterior.at_event[self.coefficient] += on_gamma[slots:].sum(axis=0)
        return expected[1]

    def restore(self, values: TermValues, posterior: Posterior, slopes: Floats) -> None:
        """Put the argument's terms back, times their mean slope. beta's score (D36) then holds."""
        slots = self.slots
        linear = self.of_argument * (self.factor * slopes)
        values.at_slots[self.term.terms[1:]] = linear[:, :slots] / (posterior.risks[0] + 1e-300)
        values.at_event[self.term.terms[1:], 0] = linear[:, slots:].sum(axis=1)


@kernel
def _add_tangent(
    kind: int, multiplier: Floats, level: Floats, slope: Floats, x: Floats, eta: LogHazard
) -> Floats:
    """Add the tangent of (D66) to the log hazard. Returns g and g' there."""
    times, dimensions, n = slope.shape
    slots = len(eta.weights)
    found = np.empty((2, times, n))
    rise = np.empty(n)
    for t in range(times):
        levels = eta.level[t] if t < slots else eta.event_level[0]
        slopes = eta.slope[t] if t < slots else eta.event_slope[0]
        for i in range(n):
            rise[i] = 0.0
        for k in range(dimensions):
            for i in range(n):
                rise[i] += slope[t, k, i] * x[k, i]
        for i in range(n):
            g = transformed(kind, level[t, 0, i] + rise[i])
            found[0, t, i] = g
            found[1, t, i] = slope_at(kind, g)
            levels[0, i] += multiplier[t, i] * (g - found[1, t, i] * rise[i])
        for k in range(dimensions):
            for i in range(n):
                slopes[k, i] += multiplier[t, i] * found[1, t, i] * slope[t, k, i]
    return found


@kernel
def _g_at(kind: int, level: Floats, slope: Floats, points: Floats) -> Floats:
    """g of (D66) at points that all subjects share."""
    times, dimensions, n = slope.shape
    g = np.empty((times, len(points), n))
    for t in range(times):
        for q in range(len(points)):
            for i in range(n):
                g[t, q, i] = level[t, 0, i]
            for k in range(dimensions):
                x = points[q, 1 + k]
                for i in range(n):
                    g[t, q, i] += x * slope[t, k, i]
            for i in range(n):
                g[t, q, i] = transformed(kind, g[t, q, i])
    return g


@kernel
def _apply(multiplier: Floats, g: Floats, relative: Floats) -> Floats:
    """(D66), as a factor of the relative hazard at each slot, and summed over the events."""
    times, nodes, n = g.shape
    at_events = np.zeros((nodes, n))
    for t in range(times):
        for q in range(nodes):
            if t < len(relative):
                for i in range(n):
                    relative[t, q, i] *= exp(min(multiplier[t, i] * g[t, q, i], LARGEST_LOG_HAZARD))
            else:
                for i in range(n):
                    at_events[q, i] += multiplier[t, i] * g[t, q, i]
    return at_events


@leaf
def _add_sums(kind: int, g: Floats, weights: Floats, relative: Floats, sums: Floats) -> None:
    """The numerators of E[g exp(eta)] and E[g' exp(eta)] in (D66); at an event, without exp."""
    times, nodes, n = g.shape
    for t in range(times):
        is_slot = t < len(relative)
        slot = t if is_slot else 0
        for q in range(nodes):
            for i in range(n):
                weight = weights[q, i] * (relative[slot, q, i] if is_slot else 1.0)
                sums[0, t, i] += weight * g[t, q, i]
                sums[1, t, i] += weight * slope_at(kind, g[t, q, i])
