"""The joint model's observed information, at a cost linear in subjects.

This is Louis's formula (D16) of docs/derivations.md, with the variance split by (D17):

    information = E[complete information]       (D19), (D20), (D33)
                - Var(E[score | node])          the nodes carry all that the hazard sees of b
                - E[Var(score | node)]          (D18), from the rest of b, which is normal

The baselines enter through each subject's weights at its slots. A block is worked out on the
stacks of `batched`, and its results have the subject first, as numpy's matrix products want it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.joint import jumps
from jmsim.engine.joint.directions import Directions
from jmsim.engine.joint.e_step import at_each_node
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.joint.likelihood import Block, JointProblem
from jmsim.engine.joint.risk_means import risk_set_sums
from jmsim.engine.mixed.information import (
    MixedScores,
    Slopes,
    by_subject,
    deviations,
    sum_with_remainder,
)
from jmsim.engine.numerics.batched import multiply, transposed
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.engine.numerics.threads import Threads


class _Nodes(NamedTuple):
    """A block's posterior, as points with a normal remainder around each."""

    z: Floats  # (nodes, 1 + dimensions, subjects) with a 1 in front
    on_z: Floats  # (1 + dimensions, effects, subjects) each effect's coefficients on that
    probability: Floats  # (nodes, subjects)
    remainder: Floats  # (r, r, subjects) R = A - F F', the variance of b given a node
    relative: Floats  # (nodes, slots, subjects) exp(eta)


class _BlockInformation(NamedTuple):
    """With the baselines held fixed, and what is needed to let them move."""

    among_parameters: Floats
    covariance_products: Floats  # for `MixedScores.add_covariance_block`
    scores: Floats  # (subjects, nodes, parameters + slots) `deviations`, the weights' last
    risks: Floats  # (subjects, slots, parameters in the hazard) E[v exp(eta)]


def observed_information(fitted: FittedProblem, threads: Threads) -> ObservedInformation:
    """The curvature of the log-likelihood, with the baselines' jumps profiled out by (D21)."""
    exits = jumps.nested_exits(fitted)
    if exits is not None:
        return _by_elimination(fitted, exits, threads)
    information = with_directions(fitted, threads)[1]
    kept = slice(fitted.size)
    hats = slice(fitted.size, None)
    lost = information[kept, hats] @ np.linalg.solve(
        information[hats, hats], information[hats, kept]
    )
    return ObservedInformation(information[kept, kept] - lost, information[kept, kept])


def _by_elimination(fitted: FittedProblem, exits: Ints, threads: Threads) -> ObservedInformation:
    problem = fitted.problem
    times = len(problem.grid.times)
    information = np.zeros((fitted.size, fitted.size))
    information[: fitted.mixed.size, : fitted.mixed.size] = fitted.mixed.complete_information()
    products = fitted.mixed.empty_products()
    lost = np.zeros_like(information)
    later = np.zeros((fitted.size + times, times))
    blocks = _blocks(fitted, directions=0)[::-1]
    parts = threads.map(partial(_with_weights, fitted), blocks, "Standard errors")
    for (first, _), (part, with_weights) in zip(blocks, parts, strict=True):
        information += part.among_parameters
        products -= part.covariance_products
        rates = fitted.parameters.rates
        columns, solved = jumps.profile_out(problem.grid, exits, rates, first, with_weights, later)
        lost += columns.T @ solved
    fitted.mixed.add_covariance_block(information, products)
    return ObservedInformation(information - lost, information)


def _with_weights(fitted: FittedProblem, first: int, last: int) -> tuple[_BlockInformation, Floats]:
    """Also each subject's information between (parameters, its weights) and its weights."""
    part = _of_block(fitted, fitted.problem, first, last)
    with_weights = part.scores.transpose(0, 2, 1) @ -part.scores[..., fitted.gamma.stop :]
    with_weights[:, fitted.in_hazard] += part.risks.transpose(0, 2, 1)
    return part, with_weights


def with_directions(fitted: FittedProblem, threads: Threads) -> tuple[Directions, Floats]:
    """The information on the parameters before the baselines, and then on those directions."""
    at_risk = risk_set_sums(fitted, threads)
    directions = Directions(fitted, at_risk)
    size = fitted.gamma.stop
    information = np.zeros((size + directions.size,) * 2)
    information[size:, size:] = directions.complete_information(at_risk[:, 0])
    blocks = _blocks(fitted, directions=int(directions.counts.max()))
    for sign, problem in fitted.likelihood.signed:
        mixed = MixedScores(problem.measurements, fitted.parameters.mixed)
        information[: mixed.size, : mixed.size] += sign * mixed.complete_information()
        of_block = partial(_along_directions, fitted, problem, directions)
        products = mixed.empty_products()
        for places, block, own_products in threads.map(of_block, blocks, "Standard errors"):
            information[np.ix_(places, places)] += sign * block
            products -= sign * own_products
        mixed.add_covariance_block(information, products)
    return directions, information


def _along_directions(
    fitted: FittedProblem, problem: JointProblem, directions: Directions, first: int, last: int
) -> tuple[Ints, Floats, Floats]:
    """A block's information, by the chain rule from its weights, and the places that it is for."""
    part = _of_block(fitted, problem, first, last)
    moved, derivatives = directions.of_weights(problem.segments, first, last)
    size = fitted.gamma.stop
    on_directions = _flat(part.scores[..., size:] @ derivatives)
    crossed = -_flat(part.scores)[:, :size].T @ on_directions
    crossed[fitted.in_hazard] += _flat(part.risks).T @ _flat(derivatives)
    whole = np.block(
        [[part.among_parameters, crossed], [crossed.T, -on_directions.T @ on_directions]]
    )
    return np.append(np.arange(size), size + moved), whole, part.covariance_products


def _blocks(fitted: FittedProblem, directions: int) -> list[tuple[int, int]]:
    per_node = fitted.gamma.stop + directions + 3 * fitted.most_slots
    return fitted.blocks(len(fitted.problem.rule.nodes) * per_node)


def _flat(stack: Floats) -> Floats:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def _of_block(
    fitted: FittedProblem, problem: JointProblem, first: int, last: int
) -> _BlockInformation:
    """The three terms of (D16) and (D17) for a block of subjects."""
    block = fitted.e_step(problem, first, last)
    nodes = _nodes(block, fitted.parameters.known)
    effect = problem.effect_map.effect
    values = transposed(block.values.at_slots)  # (slots, terms, subjects) X
    weights = block.hazard.weights
    size = fitted.gamma.stop
    # Each term's part of the score (D14), before its effect multiplies it.
    residuals = block.values.at_event[:, 0] - multiply(nodes.relative, values * weights[:, None])

    effects = multiply(nodes.z, nodes.on_z)
    b = np.ascontiguousarray(effects[:, : len(nodes.remainder)])
    products = fitted.mixed.products(block.prior)
    scores = fitted.mixed.at_nodes(products, b, room=len(fitted.parameters.gamma) + len(weights))
    scores[:, fitted.gamma] = fitted.to_gamma.T @ (residuals * effects[:, effect])
    if len(fitted.in_beta):
        scores[:, fitted.in_beta] += fitted.to_beta.T @ residuals
    np.negative(nodes.relative, out=scores[:, size:])
    scores = by_subject(deviations(scores, nodes.probability))
    of_parameters = _flat(scores)[:, :size]
    between_nodes = of_parameters.T @ of_parameters

    random = fitted.random_terms
    parameter = fitted.gamma.start + problem.terms.coefficient[random]
    within_nodes, covariance_products = fitted.mixed.remainder_variance(
        products,
        b,
        nodes.probability,
        nodes.remainder,
        others=Slopes(residuals.take(random, axis=1), effect[random], parameter),
        size=size,
    )

    information = -between_nodes - within_nodes
    complete, risks = _complete_in_hazard(fitted, nodes, block.values.at_slots, weights)
    information[fitted.in_hazard[:, None], fitted.in_hazard] += complete
    if len(fitted.in_beta):
        _add_beta_terms(fitted, information, np.einsum("qi,qei->e", nodes.probability, residuals))
    return _BlockInformation(information, covariance_products, scores, risks)


def _nodes(block: Block, known: Floats) -> _Nodes:
    """(D10) and (D12) again, now keeping each node's terms."""
    r, dimensions, n = block.factor.shape
    factor = transposed(block.factor)
    z = np.ones((len(block.nodes), 1 + dimensions, n))
    z[:, 1:] = block.nodes
    on_z = np.zeros((1 + dimensions, r + len(known), n))
    on_z[0, :r] = block.prior.mean[:, 0]
    on_z[1:, :r] = factor
    on_z[0, r:] = known[:, None]
    probability, relative = at_each_node(
        block.hazard, block.nodes, block.log_weights, block.posterior.loglik
    )
    return _Nodes(
        z=z,
        on_z=on_z,
        probability=probability,
        remainder=block.prior.variance - multiply(block.factor, factor),
        relative=relative,
    )


def _complete_in_hazard(
    fitted: FittedProblem, nodes: _Nodes, values: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """(D20): the sum over slots of weight x E[v v' exp(eta)], and each slot's E[v exp(eta)].

    v, the derivative of eta, is linear in (1, z) and the remainder. So the sum over nodes is only
    taken for the products of (1, z). After it, each slot of each subject is a layer of one stack.
    """
    terms, slots, n = values.shape
    size = len(nodes.on_z)
    layers = slots * n
    parameters = len(fitted.in_hazard)
    effect = fitted.problem.effect_map.effect
    z = transposed(nodes.z)
    products = (z * nodes.probability)[:, None] * z
    moments = multiply(products.reshape(size * size, -1, n), nodes.relative)
    v = np.zeros((parameters, size, layers))
    beta = slice(len(fitted.in_beta))
    gamma = slice(len(fitted.in_beta), None)
    v[beta, 0] = fitted.to_beta.T @ values.reshape(terms, layers)
    by_term = values[:, None] * transposed(nodes.on_z)[effect, :, None]
    on_gamma = fitted.to_gamma.T @ by_term.reshape(terms, size * layers)
    v[gamma] = on_gamma.reshape(len(on_gamma), size, layers)
    tilted = multiply(v, moments.reshape(size, size, layers))
    v *= weights.ravel()
    information = v.reshape(parameters, size * layers) @ tilted.reshape(parameters, size * layers).T

    random = fitted.random_terms
    of_random = transposed(values[random])
    exposed = of_random * (weights * moments[0])[:, None]
    among_terms = sum_with_remainder(exposed, of_random, nodes.remainder, effect[random])
    information[gamma, gamma] += fitted.to_gamma[random].T @ among_terms @ fitted.to_gamma[random]
    return information, tilted[:, 0].reshape(parameters, slots, n).T


def _add_beta_terms(fitted: FittedProblem, information: Floats, residuals: Floats) -> None:
    """(D33): eta has products of gamma and beta, and the markers' own score of beta is not zero."""
    beta = fitted.in_beta
    with_gamma = (fitted.to_gamma.T * residuals) @ fitted.effect_slopes
    information[fitted.gamma, beta] -= with_gamma
    information[beta, fitted.gamma] -= with_gamma.T
    marker = fitted.mixed.fixed_marker[beta]
    with_variance = residuals @ fitted.to_beta / fitted.parameters.mixed.sigma2[marker]
    information[beta, fitted.mixed.p + marker] -= with_variance
    information[fitted.mixed.p + marker, beta] -= with_variance
