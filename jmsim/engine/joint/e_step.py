"""The joint model's E-step for a block of subjects: equation (5) of Hickey et al. (2018).

The hazards see the random effects only through u = G b, which has an entry for each distinct
function of time. Given the markers, write b = mean + F z + a remainder that u does not depend
on, with z standard normal. Every expectation is then an integral over z, which has few dimensions
however many markers there are. (Monte Carlo EM takes F F' = A instead, and has no remainder.)

Equations such as (D10) are those of docs/derivations.md.
"""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.hazard.terms import LogHazardTerms
from jmsim.engine.joint import nodes
from jmsim.engine.joint.nodes import LARGEST_LOG_HAZARD, LogHazard, RelativeHazards
from jmsim.engine.numerics import batched, dense, frames
from jmsim.engine.numerics.jit import any_int, borrowed, kernel
from jmsim.engine.numerics.newton import MOST_NEWTON_STEPS, SETTLED_GAIN, advance
from jmsim.engine.numerics.quadrature import ProductRule
from jmsim.engine.numerics.special import exp


@borrowed
class EffectMap(NamedTuple):
    """Which effect each of the hazard's terms multiplies, and how that makes G.

    The effects are the random ones, and then the *known* ones, which have no variance: the
    markers' fixed effects in the user's units, and last the number 1.
    """

    effect: Ints  # (terms,)
    known_offset: Floats  # the known effects are this + known_slope beta
    known_slope: Floats
    loading: Floats  # (terms, dimensions) of each curve on the distinct functions of time
    selection: Floats  # (dimensions, r) G itself, where that has fewer dimensions; else zero
    first_episode: Ints  # (subjects,)


class TermValues(NamedTuple):
    """A block's X of (D7)."""

    at_slots: Floats  # (terms, slots, subjects)
    at_event: Floats  # (terms, 1, subjects)


class NodeSums(NamedTuple):
    """Sums over nodes of the weights p of (D12) over exp(peak), times powers of x+ = (1, x)."""

    moments: Floats  # (1 + dimensions, 1 + dimensions, subjects) the lower triangle of x+ x+'
    risks: Floats  # (1 + dimensions, slots, subjects) x+ exp(eta)
    peak: Floats  # (subjects,)


class PosteriorNodes(NamedTuple):
    """In a frame at the posterior's mode."""

    spread: Floats  # F
    hazard: LogHazard
    weights: Floats  # (nodes, subjects) over exp(peak)


class Integral(NamedTuple):
    """Over the hazards alone."""

    centre: Floats  # the mean of b, were x standard normal
    variance: Floats  # and its variance
    sums: NodeSums
    at_nodes: PosteriorNodes


class Posterior(NamedTuple):
    """Expectations given all of a subject's data. v holds the covariates that gamma multiplies."""

    loglik: Floats  # log f(T, delta | y), without the baseline's own factor at the event
    mean: Floats
    variance: Floats
    at_event: Floats  # (gamma, subjects) delta E[v(T)]
    risks: Floats  # (1 + gamma, slots, subjects) E[(1, v(t)) exp(eta(t))]


@kernel
def link_matrix(
    terms: LogHazardTerms, effect_map: EffectMap, gamma: Floats, first: int, last: int
) -> Floats:
    """G of (D7), which is linear in the associations."""
    matrix = batched.repeat(effect_map.selection, last - first)
    for e in range(len(effect_map.effect)):
        for c in range(len(matrix)):
            factor = gamma[terms.coefficient[e]] * effect_map.loading[e, c]
            for i in range(last - first if factor else 0):
                multiplier = terms.multipliers[
                    effect_map.first_episode[first + i], terms.multiplier[e]
                ]
                matrix[c, effect_map.effect[e], i] += factor * multiplier
    return matrix


@kernel
def effect_means(mean: Floats, known: Floats) -> Floats:
    """(effects, subjects): the mean of each effect in (D7), from the stack of the random ones'."""
    r, _, n = mean.shape
    means = np.empty((r + len(known), n))
    for c in range(len(means)):
        for i in range(n):
            means[c, i] = mean[c, 0, i] if c < r else known[c - r]
    return means


@kernel
def linear_in_z(
    values: Floats, coefficients: Floats, effect: Ints, means: Floats, factor: Floats
) -> tuple[Floats, Floats]:
    """(D7) with (D10): eta = level + slope'z, from the terms' `values` and their coefficients."""
    _, slots, n = values.shape
    r, dimensions, _ = factor.shape
    level = np.zeros((slots, 1, n))
    slope = np.zeros((slots, dimensions, n))
    for e, c in enumerate(effect):
        coefficient = coefficients[e]
        for s in range(slots):
            for i in range(n):
                level[s, 0, i] += coefficient * values[e, s, i] * means[c, i]
            for k in range(dimensions if c < r else 0):
                for i in range(n):
                    slope[s, k, i] += coefficient * values[e, s, i] * factor[c, k, i]
    return level, slope


@kernel
def log_hazard_in(
    values: TermValues,
    coefficients: Floats,
    effect: Ints,
    means: Floats,
    factor: Floats,
    weights: Floats,
) -> LogHazard:
    """(D7) at the slots and at the events, where the effects are means + factor z."""
    level, slope = linear_in_z(values.at_slots, coefficients, effect, means, factor)
    event_level, event_slope = linear_in_z(values.at_event, coefficients, effect, means, factor)
    return LogHazard(weights, level, slope, event_level, event_slope)


@kernel
def log_density_at(hazard: LogHazard, z: Floats, relative: Floats, log_density: Floats) -> None:
    """At one z for each subject, fill in exp(eta(t)) and log f(T, delta | z) of (D8)."""
    slots, dimensions, n = hazard.slope.shape
    weights = hazard.weights
    level = hazard.level
    slope = hazard.slope
    for i in range(n):
        log_density[i] = 0.0
    for m in range(slots):
        for i in range(n):
            relative[m, i] = level[m, 0, i] + slope[m, 0, i] * z[0, i]
        for c in range(1, dimensions):
            for i in range(n):
                relative[m, i] += slope[m, c, i] * z[c, i]
        for i in range(n):
            relative[m, i] = exp(min(relative[m, i], LARGEST_LOG_HAZARD))
            log_density[i] -= weights[m, i] * relative[m, i]
    for i in range(n):
        # Interpolation weights can be negative. Far from the data, so could their sum.
        log_density[i] = hazard.event_level[0, 0, i] - abs(log_density[i])
    for c in range(dimensions):
        for i in range(n):
            log_density[i] += hazard.event_slope[0, c, i] * z[c, i]


@kernel
def posterior_mode(hazard: LogHazard) -> tuple[Floats, Floats, Floats]:
    """Newton's method (D11) on the log posterior of z: its mode, inverse curvature and peak."""
    slots, dimensions, n = hazard.slope.shape
    trial = np.zeros((dimensions, n))
    mode = np.zeros((dimensions, n))
    peak = np.full(n, -np.inf)
    relative = np.empty((slots, n))
    height = np.empty(n)
    variance = np.empty((dimensions, dimensions, n))
    for _ in range(MOST_NEWTON_STEPS):
        log_density_at(hazard, trial, relative, height)
        score = score_and_curvature(hazard, trial, relative, variance)
        if not advance(height, score, variance, trial, mode, peak, SETTLED_GAIN):
            break
    return trial, variance, peak


@kernel
def score_and_curvature(
    hazard: LogHazard, z: Floats, relative: Floats, curvature: Floats
) -> Floats:
    """Returns g of (D11), and fills in the lower triangle of H."""
    slots, dimensions, n = hazard.slope.shape
    slope = hazard.slope
    score = batched.transpose(hazard.event_slope)
    for a in range(dimensions):
        dense.add_multiple(score[a, 0], -1.0, z[a])
        for b in range(a + 1):
            for i in range(n):
                curvature[a, b, i] = 1.0 if a == b else 0.0
        for m in range(slots):
            for i in range(n):
                score[a, 0, i] -= hazard.weights[m, i] * relative[m, i] * slope[m, a, i]
            for b in range(a + 1):
                for i in range(n):
                    mass = hazard.weights[m, i] * relative[m, i]
                    curvature[a, b, i] += mass * slope[m, a, i] * slope[m, b, i]
    return score


@kernel
def integral(
    hazard: LogHazard, rule: ProductRule, mean: Floats, variance: Floats, factor: Floats
) -> Integral:
    """The sums of (D12), where b ~ N(mean, variance) before the hazards, which are linear in z.

    The posterior is skewed in the direction in which the cumulative hazard grows, and nearly normal
    across it. A reflection turns the rule's first axis, which has the most nodes, that way.
    """
    slots, dimensions, n = hazard.slope.shape
    flat_mode, within, peak = posterior_mode(hazard)
    mode = flat_mode.reshape(dimensions, 1, n)
    root = batched.cholesky(within)
    log_jacobian = np.zeros(n)
    for a in range(dimensions):
        for i in range(n):
            log_jacobian[i] += math.log(root[a, a, i])
    root = frames.turned(root, batched.multiply(growth_at(hazard, flat_mode), root))

    in_frame = LogHazard(
        weights=hazard.weights,
        level=hazard.level.copy(),
        slope=batched.multiply(hazard.slope, root),
        event_level=hazard.event_level.copy(),
        event_slope=batched.multiply(hazard.event_slope, root),
    )
    batched.add_product(in_frame.level, hazard.slope, mode)
    batched.add_product(in_frame.event_level, hazard.event_slope, mode)
    relative = RelativeHazards(
        along=nodes.relative_factor(in_frame, rule.along, any_int(0)),
        across=nodes.relative_factor(in_frame, rule.across, rule.along.shape[1] - 1),
    )
    weights = nodes.less_quadratic(rule, _from_prior(mode, root, peak, log_jacobian))
    nodes.add_log_density(weights, in_frame, rule, relative)
    nodes.exponentiate(weights)
    sums = empty_node_sums(slots, dimensions, peak)
    nodes.add_moments(sums.moments, rule, weights)
    nodes.add_risks(sums.risks, rule, weights, relative)

    centre = mean.copy()
    variance = variance.copy()
    frames.move(centre, variance, factor, mode, within)
    at_nodes = PosteriorNodes(batched.multiply(factor, root), in_frame, weights)
    return Integral(centre, variance, sums, at_nodes)


@kernel
def growth_at(hazard: LogHazard, mode: Floats) -> Floats:
    """The cumulative hazard's gradient at the mode, as a row. There g of (D11) is zero."""
    growth = hazard.event_slope.copy()
    for a in range(len(mode)):
        dense.add_multiple(growth[0, a], -1.0, mode[a])
    return growth


@kernel
def _from_prior(mode: Floats, root: Floats, peak: Floats, log_jacobian: Floats) -> Floats:
    """|B| phi(z) / phi(x) of (D12) over exp(peak), as the quadratic that is -2 times its log."""
    dimensions, _, n = mode.shape
    to_z = np.empty((dimensions, 1 + dimensions, n))
    for a in range(dimensions):
        for b in range(1 + dimensions):
            for i in range(n):
                to_z[a, b, i] = root[a, b - 1, i] if b else mode[a, 0, i]
    quadratic = batched.multiply(batched.transpose(to_z), to_z)
    for i in range(n):
        quadratic[0, 0, i] += 2.0 * (peak[i] - log_jacobian[i])
    for a in range(1, 1 + dimensions):
        for i in range(n):
            quadratic[a, a, i] -= 1.0
    return quadratic


@kernel
def empty_node_sums(slots: int, dimensions: int, peak: Floats) -> NodeSums:
    """Zeros, in which to gather the sums of (D12)."""
    size = 1 + dimensions
    n = len(peak)
    return NodeSums(np.zeros((size, size, n)), np.zeros((size, slots, n)), peak)


@kernel
def posterior(
    terms: LogHazardTerms,
    effect: Ints,
    known: Floats,
    values: TermValues,
    centre: Floats,
    variance: Floats,
    factor: Floats,
    sums: NodeSums,
) -> Posterior:
    """(D13), from x back to b, which has this `centre` and `variance` if x is standard normal."""
    r, dimensions, n = factor.shape
    slots = sums.risks.shape[1]
    loglik, shift, within = frames.from_moments(sums.moments)
    dense.add_multiple(loglik, 1.0, sums.peak)
    mean = centre.copy()
    variance = variance.copy()
    frames.move(mean, variance, factor, shift, within)

    scale = np.empty(n)
    for i in range(n):
        scale[i] = 1.0 / sums.moments[0, 0, i]
    relative = sums.risks
    for a in range(1 + dimensions):
        for s in range(slots):
            for i in range(n):
                relative[a, s, i] *= scale[i]
    # E[b exp(eta(t))] = centre E[exp(eta(t))] + F E[x exp(eta(t))].
    tilted = batched.multiply(factor, relative[1:])
    batched.add_product(tilted, centre, relative[:1])
    means = effect_means(mean, known)
    at_event = np.zeros((terms.n_coefficients, n))
    risks = np.zeros((1 + terms.n_coefficients, slots, n))
    for s in range(slots):
        dense.add_multiple(risks[0, s], 1.0, relative[0, s])
    for e, c in enumerate(effect):
        a = terms.coefficient[e]
        for i in range(n):
            at_event[a, i] += values.at_event[e, 0, i] * means[c, i]
        with_effect = tilted[c] if c < r else relative[0]
        size = 1.0 if c < r else known[c - r]
        for s in range(slots):
            for i in range(n):
                risks[1 + a, s, i] += size * values.at_slots[e, s, i] * with_effect[s, i]
    return Posterior(loglik, mean, variance, at_event, risks)
