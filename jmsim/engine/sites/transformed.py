"""The terms of a block's log hazards that are not linear in b: (D62) of docs/derivations.md.

Each is gamma x a factor x g(an argument). Arrays here run over a block's slots and then over each
subject's events, which together are its *times*.
"""

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard.terms import TransformedTerm
from jmsim.engine.joint import e_step as hazard
from jmsim.engine.joint.e_step import LogHazard, Posterior, TermValues
from jmsim.engine.joint.likelihood import JointParameters, JointProblem
from jmsim.engine.numerics.jit import kernel, leaf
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

    def add_at_nodes(self, points: Floats, total: Floats) -> None:
        """`total` is (nodes, times, subjects), and has room for at least its own times."""
        self._at_nodes = np.empty((len(points), *self.factor.shape))
        _add_at_nodes(
            self.term.kind, self.multiplier, *self.argument, points, self._at_nodes, total
        )

    def begin_sums(self) -> None:
        self._sums = np.zeros((2, *self.factor.shape))

    def add_sums(self, weights: Floats, weighted_hazards: Floats) -> None:
        _add_sums(self.term.kind, self._at_nodes, weights, weighted_hazards, self._sums)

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
        """Put the argument's terms back, times their mean slope. beta's score (D33) then holds."""
        slots = self.slots
        linear = self.of_argument * (self.factor * slopes)
        values.at_slots[self.term.terms[1:]] = linear[:, :slots] / posterior.risks[0]
        values.at_event[self.term.terms[1:], 0] = linear[:, slots:].sum(axis=1)


@kernel
def _add_tangent(
    kind: int, multiplier: Floats, level: Floats, slope: Floats, x: Floats, eta: LogHazard
) -> Floats:
    """Add the tangent of (D62) to the log hazard. Returns g and g' there."""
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


@leaf
def _add_at_nodes(
    kind: int,
    multiplier: Floats,
    level: Floats,
    slope: Floats,
    points: Floats,
    g: Floats,
    total: Floats,
) -> None:
    """(D62) at points that all subjects share. It fills in g too."""
    times, dimensions, n = slope.shape
    for q in range(len(points)):
        for t in range(times):
            for i in range(n):
                g[q, t, i] = level[t, 0, i]
            for k in range(dimensions):
                x = points[q, 1 + k]
                for i in range(n):
                    g[q, t, i] += x * slope[t, k, i]
            for i in range(n):
                g[q, t, i] = transformed(kind, g[q, t, i])
            for i in range(n):
                total[q, t, i] += multiplier[t, i] * g[q, t, i]


@leaf
def _add_sums(kind: int, g: Floats, weights: Floats, hazards: Floats, sums: Floats) -> None:
    """The numerators of E[g exp(eta)] and E[g' exp(eta)] in (D62); at an event, without exp."""
    nodes, times, n = g.shape
    for q in range(nodes):
        for t in range(times):
            is_slot = t < hazards.shape[1]
            slot = t if is_slot else 0
            for i in range(n):
                weight = hazards[q, slot, i] if is_slot else weights[q, i]
                sums[0, t, i] += weight * g[q, t, i]
                sums[1, t, i] += weight * slope_at(kind, g[q, t, i])
