"""The joint model's observed information, at a cost linear in subjects.

`mixed.louis` has it for each block of subjects. The baselines enter through each subject's weights
at its slots, and here they are moved along their coefficients, or their jumps are profiled out.
Equations are those of docs/derivations.md.
"""

from functools import partial

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.joint import jumps
from jmsim.engine.joint.directions import Directions
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.joint.hazard_scores import BaselineMoves
from jmsim.engine.joint.likelihood import JointProblem
from jmsim.engine.joint.risk_means import risk_set_sums
from jmsim.engine.mixed.information import MixedScores, by_subject
from jmsim.engine.mixed.louis import BlockInformation, Mixture, add_information
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.engine.numerics.threads import Threads


def observed_information(fitted: FittedProblem, threads: Threads) -> ObservedInformation:
    """The curvature of the log-likelihood, with the baselines' jumps profiled out by (D24).

    The `others` of the fitted problem come last.
    """
    exits = jumps.nested_exits(fitted)
    if exits is not None:
        return _by_elimination(fitted, exits, threads)
    information = with_directions(fitted, threads)[1]
    is_hat = np.zeros(len(information), bool)
    is_hat[fitted.size : len(information) - fitted.n_others] = True
    given_jumps = information[np.ix_(~is_hat, ~is_hat)]
    crossed = information[np.ix_(is_hat, ~is_hat)]
    lost = crossed.T @ np.linalg.solve(information[np.ix_(is_hat, is_hat)], crossed)
    return ObservedInformation(given_jumps - lost, given_jumps)


def _by_elimination(fitted: FittedProblem, exits: Ints, threads: Threads) -> ObservedInformation:
    problem = fitted.problem
    size = fitted.before_baselines
    times = len(problem.grid.times)
    information = np.zeros((size, size))
    information[: fitted.mixed.size, : fitted.mixed.size] = fitted.mixed.complete_information()
    products = fitted.mixed.empty_products()
    lost = np.zeros_like(information)
    later = np.zeros((size + times, times))
    blocks = _blocks(fitted, directions=fitted.most_slots)[::-1]
    parts = threads.map(partial(_with_weights, fitted), blocks, "Standard errors")
    for (first, _), part in zip(blocks, parts, strict=True):
        information += part.total[:size, :size]
        products += part.covariance_products
        rates = fitted.parameters.rates
        with_weights = by_subject(part.by_subject)
        columns, solved = jumps.profile_out(problem.grid, exits, rates, first, with_weights, later)
        lost += columns.T @ solved
    fitted.mixed.add_covariance_block(information, products)
    return ObservedInformation(information - lost, information)


def _with_weights(fitted: FittedProblem, first: int, last: int) -> BlockInformation:
    """With each subject's information between (parameters, its weights) and its weights."""
    problem = fitted.problem
    slots = (
        int(np.diff(problem.segments.start[first : last + 1]).max(initial=1))
        * problem.grid.spread.shape[1]
    )
    part = BlockInformation(fitted.mixed, fitted.before_baselines + slots, last - first, own=slots)
    prior, conditionals = fitted.conditionals(problem, first, last, BaselineMoves(slots, None))
    mixture = Mixture() if fitted.has_outer_rule else None
    add_information(part, fitted.mixed, prior, conditionals, mixture)
    return part


def with_directions(fitted: FittedProblem, threads: Threads) -> tuple[Directions, Floats]:
    """On the parameters before the baselines, on those directions, and then on any `others`."""
    at_risk = risk_set_sums(fitted, threads, with_means=not fitted.is_parametric.all())
    directions = Directions(fitted, at_risk)
    size = fitted.before_baselines
    information = np.zeros((size + directions.size,) * 2)
    information[size:, size:] = directions.complete_information(at_risk[:, 0])
    blocks = _blocks(fitted, directions=int(directions.counts.max()))
    for sign, problem in fitted.likelihood.signed:
        mixed = MixedScores(problem.measurements, fitted.parameters.mixed)
        information[: mixed.size, : mixed.size] += sign * mixed.complete_information()
        of_block = partial(_along_directions, fitted, problem, directions)
        products = mixed.empty_products()
        for moved, part in threads.map(of_block, blocks, "Standard errors"):
            places = np.append(np.arange(size), size + moved)
            information[np.ix_(places, places)] += sign * part.total
            products += sign * part.covariance_products
        mixed.add_covariance_block(information, products)
    others = np.arange(fitted.gamma.stop, size)
    order = np.append(np.delete(np.arange(len(information)), others), others)
    return directions, information[np.ix_(order, order)]


def _along_directions(
    fitted: FittedProblem, problem: JointProblem, directions: Directions, first: int, last: int
) -> tuple[Ints, BlockInformation]:
    """The directions that move a block's weights, and its information by the chain rule."""
    moved, derivatives = directions.of_weights(problem.segments, first, last)
    size = fitted.before_baselines
    part = BlockInformation(fitted.mixed, size + len(moved), last - first)
    mixture = Mixture() if fitted.has_outer_rule else None
    if len(problem.paths.subject):  # All baselines are parametric then.
        at_events = np.zeros((len(part.places), last - first))
        at_events[size:] = problem.paths.at_events[first:last, moved].T
        first_paths = np.flatnonzero(np.diff(problem.paths.subject[first:last], prepend=-1))
        mixture = Mixture(first_paths, outside=at_events)
    moves = BaselineMoves(len(moved), derivatives)
    prior, conditionals = fitted.conditionals(problem, first, last, moves)
    add_information(part, fitted.mixed, prior, conditionals, mixture)
    return moved, part


def _blocks(fitted: FittedProblem, directions: int) -> list[tuple[int, int]]:
    rule = fitted.problem.rule
    size = 1 + rule.dimensions
    at_slots = fitted.most_slots * size * (len(fitted.effect) + len(fitted.in_hazard))
    at_nodes = len(rule.points) + len(rule.across) * (fitted.most_slots + directions)
    return fitted.blocks(at_slots + at_nodes + (fitted.before_baselines + directions) * size**2)
