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
from jmsim.engine.mixed.likelihood import GivenMarkers
from jmsim.engine.numerics import batched, dense
from jmsim.engine.numerics.jit import borrowed, kernel
from jmsim.engine.numerics.newton import MOST_NEWTON_STEPS, SETTLED_GAIN, advance
from jmsim.engine.numerics.quadrature import Rule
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


class LogHazard(NamedTuple):
    """A block's log relative hazard, which is linear in z."""

    weights: Floats  # (slots, subjects) the baseline hazard
    level: Floats  # (slots, 1, subjects) at z = 0
    slope: Floats  # (slots, dimensions, subjects)
    event_level: Floats  # (1, 1, subjects) the same at the event, or zero if there is none
    event_slope: Floats  # (1, dimensions, subjects)


class NodeSums(NamedTuple):
    """Sums over nodes of weight x f(T, delta | z) / exp(peak), times powers of z+ = (1, z)."""

    moments: Floats  # (1 + dimensions, 1 + dimensions, subjects) z+ z+'
    risks: Floats  # (1 + dimensions, slots, subjects) z+ exp(eta)
    peak: Floats  # (subjects,)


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
def projected_factor(link: Floats, variance: Floats) -> Floats:
    """(D10): F = A G' L'^-1, with L L' = G A G'. An association of zero leaves zero columns."""
    covariance = batched.multiply(link, variance)
    root = batched.cholesky(batched.multiply(covariance, batched.transpose(link)))
    return batched.transpose(batched.solve_lower(root, covariance))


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
            relative[m, i] = exp(min(relative[m, i], 300.0))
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
def adaptive_nodes(
    rule: Rule, hazard: LogHazard, mode: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """The nodes of (D12): a rule moved and scaled to each posterior, and reweighted to N(0, I).

    The posterior is skewed in the direction in which the cumulative hazard grows, and nearly normal
    across it. A reflection turns the rule's first axis, which has the most nodes, that way.
    """
    dimensions, n = mode.shape
    root = batched.cholesky(variance)
    log_jacobian = np.zeros(n)
    growth = hazard.event_slope.copy()
    for a in range(dimensions):
        dense.add_multiple(growth[0, a], -1.0, mode[a])
        for i in range(n):
            log_jacobian[i] += math.log(root[a, a, i])
    mirror = batched.multiply(growth, root)
    squares = batched.multiply(mirror, batched.transpose(mirror))
    for i in range(n):
        length = math.sqrt(squares[0, 0, i]) + 1e-100
        mirror[0, 0, i] += math.copysign(length, mirror[0, 0, i])
    squares = batched.multiply(mirror, batched.transpose(mirror))
    image = batched.multiply(root, batched.transpose(mirror))
    for a in range(dimensions):
        for i in range(n):
            image[a, 0, i] *= -2.0 / squares[0, 0, i]
    batched.add_product(root, image, mirror)

    nodes = np.empty((len(rule.nodes), dimensions, n))
    log_weights = np.empty((len(rule.nodes), n))
    for q in range(len(rule.nodes)):
        constant = rule.log_weights[q] + 0.5 * dense.dot(rule.nodes[q], rule.nodes[q])
        for i in range(n):
            log_weights[q, i] = constant + log_jacobian[i]
        for a in range(dimensions):
            for i in range(n):
                nodes[q, a, i] = mode[a, i]
            for b in range(dimensions):
                dense.add_multiple(nodes[q, a], rule.nodes[q, b], root[a, b])
            for i in range(n):
                log_weights[q, i] -= 0.5 * nodes[q, a, i] ** 2
    return nodes, log_weights


@kernel
def empty_node_sums(hazard: LogHazard, peak: Floats) -> NodeSums:
    """Zeros, in which `add_nodes` gathers the sums of (D12)."""
    slots, dimensions, n = hazard.slope.shape
    size = 1 + dimensions
    return NodeSums(np.zeros((size, size, n)), np.zeros((size, slots, n)), peak)


@kernel
def add_nodes(sums: NodeSums, hazard: LogHazard, nodes: Floats, log_weights: Floats) -> None:
    """The numerators and the denominator of (D12). Most of a fit's time is spent here."""
    slots, dimensions, n = hazard.slope.shape
    moments = sums.moments
    risks = sums.risks
    relative = np.empty((slots, n))
    log_density = np.empty(n)
    weighted = np.empty((1 + dimensions, n))
    for q in range(len(nodes)):
        z = nodes[q]
        log_density_at(hazard, z, relative, log_density)
        for i in range(n):
            weighted[0, i] = exp(log_weights[q, i] + log_density[i] - sums.peak[i])
        for a in range(dimensions):
            for i in range(n):
                weighted[1 + a, i] = weighted[0, i] * z[a, i]
        for a in range(1 + dimensions):
            for i in range(n):
                moments[a, 0, i] += weighted[a, i]
            for b in range(a):
                for i in range(n):
                    moments[a, 1 + b, i] += weighted[a, i] * z[b, i]
            for m in range(slots):
                for i in range(n):
                    risks[a, m, i] += weighted[a, i] * relative[m, i]


@kernel
def at_each_node(
    hazard: LogHazard, nodes: Floats, log_weights: Floats, loglik: Floats
) -> tuple[Floats, Floats]:
    """The terms of (D12) that `add_nodes` sums: each node's posterior probability, and exp(eta)."""
    slots, _, n = hazard.slope.shape
    probability = np.empty((len(nodes), n))
    relative = np.empty((len(nodes), slots, n))
    log_density = np.empty(n)
    for q in range(len(nodes)):
        log_density_at(hazard, nodes[q], relative[q], log_density)
        for i in range(n):
            probability[q, i] = exp(log_weights[q, i] + log_density[i] - loglik[i])
    return probability, relative


@kernel
def posterior(
    terms: LogHazardTerms,
    effect: Ints,
    known: Floats,
    values: TermValues,
    prior: GivenMarkers,
    factor: Floats,
    sums: NodeSums,
) -> Posterior:
    """(D13), from z back to b: E[b] = mean + F E[z], and Var[b] = A + F (Var[z] - I) F'."""
    r, dimensions, n = factor.shape
    moments = sums.moments
    slots = sums.risks.shape[1]
    loglik = np.empty(n)
    scale = np.empty(n)
    shift = np.empty((dimensions, 1, n))
    change = np.empty((dimensions, dimensions, n))
    for i in range(n):
        loglik[i] = sums.peak[i] + math.log(moments[0, 0, i])
        scale[i] = 1.0 / moments[0, 0, i]
    for a in range(dimensions):
        for i in range(n):
            shift[a, 0, i] = moments[1 + a, 0, i] * scale[i]
        for b in range(a + 1):
            for i in range(n):
                value = moments[1 + a, 1 + b, i] * scale[i] - shift[a, 0, i] * shift[b, 0, i]
                change[a, b, i] = change[b, a, i] = value - (1.0 if a == b else 0.0)
    mean = prior.mean.copy()
    variance = prior.variance.copy()
    batched.add_product(mean, factor, shift)
    batched.add_product(variance, batched.multiply(factor, change), batched.transpose(factor))

    relative = sums.risks
    for a in range(1 + dimensions):
        for s in range(slots):
            for i in range(n):
                relative[a, s, i] *= scale[i]
    # E[b exp(eta(t))] = mean E[exp(eta(t))] + F E[z exp(eta(t))].
    tilted = batched.multiply(factor, relative[1:])
    batched.add_product(tilted, prior.mean, relative[:1])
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
