"""Integrals of sites against q, in a frame's x. Equations are those of docs/derivations.md.

Each returns the sums of (1, x)(1, x)', and leaves with each site the sums for its own scores.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics.jit import leaf
from jmsim.engine.numerics.quadrature import Rule
from jmsim.engine.numerics.special import exp
from jmsim.engine.sites.hazard_site import HazardSite
from jmsim.engine.sites.marker_site import MarkerSite

Site = MarkerSite | HazardSite

_NODES_AT_A_TIME = 32


class _Points:
    """A rule's nodes as (1, x), and the products of those."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.points = np.column_stack([np.ones(len(rule.nodes)), rule.nodes])
        self.weights = np.exp(rule.log_weights)[:, None]
        self.size = self.points.shape[1]
        products = self.points[:, :, None] * self.points[:, None]
        self.products = products.reshape(len(self.points), -1)

    @cached_property
    def chunks(self) -> list[tuple[Floats, Floats, Floats]]:
        """A few nodes at a time, so that the densities there stay in the cache."""
        count = -(-len(self.points) // _NODES_AT_A_TIME)
        wholes = (self.points, self.products, self.rule.log_weights)
        return list(zip(*(np.array_split(whole, count) for whole in wholes), strict=True))

    @cached_property
    def to_quadratic(self) -> Floats:
        """From weighted values at the nodes to their least-squares quadratic's coefficients."""
        root = np.sqrt(self.weights)
        return np.linalg.pinv(root * self.products, rcond=1e-8) / root.T


_POINTS: dict[int, _Points] = {}
"""By the id of a rule. Rules are made once, and arrays cannot be hashed."""


def _points_of(rule: Rule) -> _Points:
    if id(rule) not in _POINTS:
        _POINTS[id(rule)] = _Points(rule)
    return _POINTS[id(rule)]


def by_rule(sites: Sequence[Site], old: Floats | None, rule: Rule, *, with_sums: bool) -> Floats:
    """(D41): each node is weighted by the sites over their `old` factors, or without those by q."""
    nodes = _points_of(rule)
    n = sites[0].link.shape[2]
    moments = np.zeros((nodes.size**2, n))
    for site in sites if with_sums else ():
        site.begin_sums()
    for points, products, log_weights in nodes.chunks:
        weights = np.zeros((len(points), n)) if old is None else products @ old.reshape(-1, n) / -2
        for site in sites:
            site.add_log_density(points, weights)
        if old is None:
            weights[:] = 0.0
        _exponentiate(weights, log_weights)
        moments += products.T @ weights
        for site in sites if with_sums else ():
            site.add_sums(points, weights)
    for site in sites if with_sums else ():
        site.end_sums(moments[0])
    return moments.reshape(nodes.size, nodes.size, n)


def by_sample(sites: Sequence[Site], old: Sequence[Floats], sample: Rule) -> Floats:
    """Importance sampling with the control variates of (D44)."""
    nodes = _points_of(sample)
    n = sites[0].link.shape[2]
    weights = np.zeros((len(nodes.points), n))
    surplus = np.tile(-len(sites) * nodes.weights, n)
    for site, factor in zip(sites, old, strict=True):
        quadratic = nodes.products @ factor.reshape(-1, n) / -2
        site.add_log_density(nodes.points, quadratic)
        weights += quadratic
        _exponentiate(quadratic, sample.log_weights)
        surplus += quadratic
    _exponentiate(weights, sample.log_weights)
    weights -= nodes.weights * nodes.products @ (nodes.to_quadratic @ surplus)
    moments = nodes.products.T @ weights
    for site in sites:
        site.begin_sums()
        site.add_sums(nodes.points, weights)
        site.end_sums(moments[0])
    return moments.reshape(nodes.size, nodes.size, n)


@leaf
def _exponentiate(weights: Floats, log_weights: Floats) -> None:
    """The weights in (D41), from their logs and the rule's."""
    for q in range(len(weights)):
        for i in range(weights.shape[1]):
            weights[q, i] = exp(weights[q, i] + log_weights[q])
