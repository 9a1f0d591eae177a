"""Rules for integrating against a standard normal density, from coarse to fine."""

from functools import cache, reduce
from itertools import combinations, count
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics.jit import borrowed

FINEST_LEVEL = 6

# Gauss-Hermite nodes in each dimension at each level. Beyond four dimensions a tensor grid is
# too large, and `spherical_rule` takes over.
_HERMITE_NODES = {
    1: (5, 9, 15, 23, 35, 51, 75),
    2: (4, 5, 7, 10, 15, 23, 35),
    3: (3, 4, 5, 7, 10, 14, 19),
    4: (3, 4, 5, 6, 7, 9, 11),
}
_OUTER_NODES = (3, 5, 7, 9, 13, 19, 27)
_NODES_ALONG = (3, 5, 9, 15, 23, 35, 51)
_NODES_ACROSS = (2, 3, 4, 4, 5, 6, 7)
_NODES_ACROSS_IF_SKEWED = (2, 3, 4, 5, 7, 9, 12)
# From level 2 on, the radii of a spherical rule, and the turns of the sphere's points at each.
_RADII_AND_TURNS = {2: (2, 1), 3: (3, 1), 4: (3, 2), 5: (4, 3), 6: (4, 6), 7: (5, 10)}


@borrowed
class Rule(NamedTuple):
    nodes: Floats  # (nodes, dimensions)
    log_weights: Floats


@borrowed
class ProductRule(NamedTuple):
    """Each node of a rule `along` the first dimensions, with each of one `across` the rest."""

    along: Floats  # (its nodes, 1 + its dimensions) with a 1 in front
    across: Floats  # the same with a 0 in front
    points: Floats  # (nodes, 1 + dimensions) with a 1 in front; `across` changes fastest
    log_weights: Floats

    @property
    def dimensions(self) -> int:
        return self.points.shape[1] - 1

    def as_one(self) -> Rule:
        return Rule(self.points[:, 1:], self.log_weights)

    def part(self, first: int, last: int) -> "ProductRule":
        """With only these of the nodes along."""
        own = slice(first * len(self.across), last * len(self.across))
        return ProductRule(
            self.along[first:last], self.across, self.points[own], self.log_weights[own]
        )


_POINT = Rule(np.zeros((1, 0)), np.zeros(1))
"""The rule of no dimensions."""


def product_rule(along: Rule, across: Rule = _POINT) -> ProductRule:
    def led_by(number: float, nodes: Floats) -> Floats:
        return np.ascontiguousarray(np.column_stack([np.full(len(nodes), number), nodes]))

    whole = _tensor(along, across, least_log_weight=-np.inf)
    return ProductRule(
        along=led_by(1.0, along.nodes),
        across=led_by(0.0, across.nodes),
        points=led_by(1.0, whole.nodes),
        log_weights=whole.log_weights,
    )


@cache
def normal_rule(dimensions: int, level: int) -> Rule:
    if dimensions in _HERMITE_NODES:
        return hermite_rule(*[_HERMITE_NODES[dimensions][level]] * dimensions)
    return spherical_rule(dimensions, level + 1)


def space_filling_rule(dimensions: int, level: int) -> Rule:
    """For an integrand that no polynomial of low degree follows, such as a survival probability."""
    if dimensions in _HERMITE_NODES:
        return normal_rule(dimensions, level)
    return sobol_rule(dimensions, 256 * 2**level)


@cache
def leaning_rule(dimensions: int, level: int, *, skewed_across: bool = False) -> ProductRule:
    """For an integrand that is skewed along the first axis, and nearly normal across it.

    A second hazard leaves it somewhat `skewed_across` too.
    """
    along = hermite_rule(_NODES_ALONG[level])
    if dimensions not in _HERMITE_NODES:
        return product_rule(along, spherical_rule(dimensions - 1, level))
    nodes = (_NODES_ACROSS_IF_SKEWED if skewed_across else _NODES_ACROSS)[level]
    return product_rule(along, hermite_rule(*[nodes] * (dimensions - 1)))


@cache
def site_rule(dimensions: int, level: int) -> ProductRule:
    """A single dimension is cheap, and is often that of a binary marker, which needs many nodes."""
    return product_rule(normal_rule(dimensions, min(level + (dimensions == 1), FINEST_LEVEL)))


@cache
def exact_rule(dimensions: int) -> ProductRule:
    """For the variance of a quadratic, which is of the fourth degree."""
    if dimensions > max(_HERMITE_NODES):
        return product_rule(spherical_rule(dimensions, level=1))
    return product_rule(hermite_rule(*[3] * dimensions))


def outer_rule(dimensions: int, level: int) -> Rule:
    """For the random effects of log SDs. Each node costs a whole E-step, so they grow slowly."""
    if not dimensions:
        return _POINT
    return hermite_rule(_OUTER_NODES[level]) if dimensions == 1 else normal_rule(dimensions, level)


@cache
def merged_rule(
    sites: tuple[tuple[int, int], ...], others: int, level: int, *, skewed_across: bool = False
) -> ProductRule:
    """Along `sites`, each as its dimensions and level; across `others` that only hazards see."""
    along = reduce(_tensor, (site_rule(*site).as_one() for site in sites), _POINT)
    if not others:
        return product_rule(along)
    return product_rule(along, leaning_rule(others, level, skewed_across=skewed_across).as_one())


@cache
def hermite_rule(*sizes: int) -> Rule:
    """A tensor grid with these numbers of nodes."""
    axes = map(np.polynomial.hermite_e.hermegauss, sizes)
    rules = (Rule(nodes.reshape(-1, 1), np.log(w / w.sum())) for nodes, w in axes)
    return reduce(_tensor, rules, _POINT)


def _tensor(first: Rule, second: Rule, least_log_weight: float = -40.0) -> Rule:
    """Every pair of nodes, but for the corners that weigh nothing."""
    log_weights = first.log_weights[:, None] + second.log_weights
    a, b = np.nonzero(log_weights > least_log_weight)
    return Rule(np.hstack([first.nodes[a], second.nodes[b]]), log_weights[a, b])


@cache
def spherical_rule(dimensions: int, level: int) -> Rule:
    """Exact to degree five with positive weights, since Louis's formula needs fourth moments.

    Its points are those of the axes and the corners of a cube. The coarsest rule is Stroud's (1971,
    E_n^{r^2} 5-3). The finer ones put those directions on the spheres of a Gauss-Laguerre rule for
    the radius, each turned at random (Genz and Monahan 1999), and so converge to the integral.
    """
    n = dimensions
    axes = np.vstack([np.eye(n), -np.eye(n)])
    corners = _corners(n) / np.sqrt(n)

    def weights(of_axes: float) -> Floats:
        shares = [of_axes / len(axes), (1 - of_axes) / len(corners)]
        return np.repeat(shares, [len(axes), len(corners)])

    if level not in _RADII_AND_TURNS:
        nodes = [axes * np.sqrt((n + 2) / 2), corners * np.sqrt(n * (n + 2) / (n - 2))]
        return Rule(np.vstack(nodes), np.log(weights(of_axes=8 * n / (n + 2) ** 2)))

    from scipy.special import roots_genlaguerre  # Slow to import, and seldom needed.

    radii, turns = _RADII_AND_TURNS[level]
    half_squares, of_radii = roots_genlaguerre(radii, n / 2 - 1)
    rng = np.random.default_rng(level)
    spheres = []
    for radius in np.repeat(np.sqrt(2 * half_squares), turns):
        rotation, _ = np.linalg.qr(rng.standard_normal((n, n)))
        spheres.append(radius * np.vstack([axes, corners]) @ rotation)
    of_spheres = np.repeat(of_radii / of_radii.sum() / turns, turns)
    log_weights = np.log(np.outer(of_spheres, weights(of_axes=2 / (n + 2))))
    return Rule(np.vstack(spheres), log_weights.ravel())


def _corners(dimensions: int) -> Floats:
    """Few corners of the cube that have the moments of them all, up to degree five.

    They are a two-level fractional factorial design of resolution VI. A factor's column is a
    product of an odd number of basic columns, and is never the product of three other factors'.
    """
    factors = [1]  # Each has a bit for every basic column in its product.
    while len(factors) < dimensions:
        aliased = {a ^ b ^ c for a, b, c in combinations(factors, 3)}
        later = count(factors[-1] + 1)
        factors.append(next(k for k in later if k.bit_count() % 2 and k not in aliased))
    runs = np.arange(2 ** factors[-1].bit_length())
    return (-1.0) ** np.bitwise_count(runs[:, None] & np.array(factors))


@cache
def sobol_rule(dimensions: int, size: int) -> Rule:
    """Antithetic Sobol points, adjusted to have exactly the normal's first three moments."""
    from scipy.stats import norm, qmc  # Slow to import, and seldom needed.

    half = norm.ppf(qmc.Sobol(dimensions, rng=0).random(size // 2) + 2.0**-31)
    nodes = np.concatenate([half, -half])
    root = np.linalg.cholesky(nodes.T @ nodes / size)
    whitened = np.linalg.solve(root, nodes.T).T
    return Rule(np.ascontiguousarray(whitened), np.full(size, -np.log(size)))


@cache
def widened_sobol_rule(dimensions: int, size: int, widening: float) -> ProductRule:
    """Points from a wider normal, for long-tailed integrands, weighted back to the standard one.

    The weights are then tilted, so that they give exactly its total and its variance.
    """
    nodes = sobol_rule(dimensions, size).nodes * widening
    row, column = np.triu_indices(dimensions)
    moments = np.column_stack([np.ones(size), nodes[:, row] * nodes[:, column]])
    wanted = np.append(1.0, row == column)
    log_weights = (widening**-2 - 1) / 2 * (nodes**2).sum(axis=1)
    log_weights -= np.log(np.exp(log_weights).sum())
    for _ in range(30):  # Newton's method.
        weights = np.exp(log_weights)
        tilt = np.linalg.solve((moments.T * weights) @ moments, wanted - weights @ moments)
        log_weights += np.clip(moments @ tilt, -1, 1)
    return product_rule(Rule(nodes, log_weights))
