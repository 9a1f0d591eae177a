"""Integrals of sites against q, in a frame's x. Equations are those of docs/derivations.md.

Each leaves with the sites the sums for their own scores.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.joint import nodes
from jmsim.engine.numerics.quadrature import ProductRule
from jmsim.engine.numerics.threads import cut
from jmsim.engine.sites.hazard_site import HazardSite
from jmsim.engine.sites.marker_site import MarkerSite

Site = MarkerSite | HazardSite

_NODES_AT_A_TIME = 16  # Along the rule, so that the densities there stay in the cache.


class SiteIntegral(NamedTuple):
    sites: Sequence[Site]
    rule: ProductRule
    spread: Floats  # the frame's F
    weights: Floats  # (nodes, subjects)
    moments: Floats  # the sums of (1, x)(1, x)', in the lower triangle


class _Points:
    """What is worked out once for a rule."""

    def __init__(self, rule: ProductRule) -> None:
        self.rule = rule
        size = _NODES_AT_A_TIME if len(rule.along) > 2 * _NODES_AT_A_TIME else len(rule.along)
        across = len(rule.across)
        self.chunks = [
            (rule.part(first, last), slice(first * across, last * across))
            for first, last in cut(len(rule.along), size)
        ]
        """A few nodes at a time, with their places."""

    @cached_property
    def products(self) -> Floats:
        points = self.rule.points
        return (points[:, :, None] * points[:, None]).reshape(len(points), -1)

    @cached_property
    def to_quadratic(self) -> Floats:
        """From weighted values at the nodes to their least-squares quadratic's coefficients."""
        root = np.exp(self.rule.log_weights / 2)[:, None]
        return np.linalg.pinv(root * self.products, rcond=1e-8) / root.T


_POINTS: dict[int, _Points] = {}
"""By the id of a rule. Rules are made once, and arrays cannot be hashed."""


def _points_of(rule: ProductRule) -> _Points:
    if id(rule) not in _POINTS:
        _POINTS[id(rule)] = _Points(rule)
    return _POINTS[id(rule)]


def by_rule(
    sites: Sequence[Site], spread: Floats, old: Floats | None, rule: ProductRule, *, with_sums: bool
) -> SiteIntegral:
    """(D44): each node is weighted by the sites over their `old` factors, or without those by q."""
    size = 1 + rule.dimensions
    moments = np.zeros((size, size, spread.shape[2]))
    weights = nodes.less_quadratic(rule, moments if old is None else old)
    for site in sites if with_sums else ():
        site.begin_sums()
    for part, places in _points_of(rule).chunks:
        own = weights[places]
        for site in sites:
            site.add_log_density(part, own.copy() if old is None else own)
        nodes.exponentiate(own)
        for site in sites if with_sums else ():
            site.add_sums(part, own)
    nodes.add_moments(moments, rule, weights)
    for site in sites if with_sums else ():
        site.end_sums(moments[0, 0])
    return SiteIntegral(sites, rule, spread, weights, moments)


def by_sample(
    sites: Sequence[Site], spread: Floats, old: Sequence[Floats], sample: ProductRule
) -> SiteIntegral:
    """Importance sampling with the control variates of (D47).

    Those need every point's weight, so the sites' own sums take a second round.
    """
    points = _points_of(sample)
    n = spread.shape[2]
    of_rule = np.exp(sample.log_weights)[:, None]
    weights = np.zeros((len(of_rule), n))
    surplus = np.full(weights.shape, -float(len(sites)))
    for site, factor in zip(sites, old, strict=True):
        ratios = points.products @ factor.reshape(-1, n) / -2
        for part, places in points.chunks:
            site.add_log_density(part, ratios[places])
        weights += ratios
        nodes.exponentiate(ratios)
        surplus += ratios
    nodes.exponentiate(weights)
    weights -= points.products @ (points.to_quadratic @ (of_rule * surplus))
    weights *= of_rule
    size = 1 + sample.dimensions
    moments = (points.products.T @ weights).reshape(size, size, n)
    for site in sites:
        site.begin_sums()
        for part, places in points.chunks:
            site.evaluate_at(part)
            site.add_sums(part, weights[places])
        site.end_sums(moments[0, 0])
    return SiteIntegral(sites, sample, spread, weights, moments)
