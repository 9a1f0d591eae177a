"""The joint model's empirical information. Equations are those of docs/derivations.md."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.hazard import segments as risk
from jmsim.engine.hazard.timegrid import running_weights
from jmsim.engine.joint.directions import Directions
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.joint.likelihood import Block, JointProblem
from jmsim.engine.joint.paths import summed_by_subject
from jmsim.engine.joint.risk_means import risk_set_sums, risks_of
from jmsim.engine.numerics.threads import Threads


class OutsideScores(NamedTuple):
    """The terms of each subject's scores that do not involve b."""

    residuals: Floats  # of the markers
    subject: Ints  # (events,) in order
    first: Ints  # (events,) the first of the baselines' coefficients that act there
    basis: Floats  # (events, band) their basis
    others: Floats | None = None  # whole scores of further parameters, which come last


class _Centring(NamedTuple):
    means: Floats  # (baselines' coefficients, parameters in the hazard) M_j, for jumps only
    running: list[Floats]  # for each parameter, the running sums of lambda_j M_j


def empirical_information(
    fitted: FittedProblem, outside: OutsideScores, threads: Threads, *, centred: bool
) -> Floats:
    """(D26), which is equation (9) of Hickey et al. (2018), where the jumps are held fixed.

    If `centred`, the scores have Breslow's baseline substituted instead, as in (D27).
    """
    centring = None
    if centred and not fitted.is_parametric.all():
        centring = _centring(fitted, threads)
    directions = Directions(fitted, at_risk=None) if fitted.is_parametric.any() else None
    return products_of_scores(fitted, outside, directions, threads, centring)


def products_of_scores(
    fitted: FittedProblem,
    outside: OutsideScores,
    directions: Directions | None,
    threads: Threads,
    centring: _Centring | None = None,
) -> Floats:
    """Of the parameters before the baselines, of any `directions`, and then of the `others`."""
    blocks = fitted.blocks(
        fitted.size + 4 * fitted.problem.rule.points.size + 8 * fitted.most_slots
    )
    products = partial(_products, fitted, outside, directions, centring)
    total = sum(threads.map(products, blocks, "Standard errors"), np.zeros(1))
    sums = total[-1, :-1]
    subjects = total[-1, -1]
    return total[:-1, :-1] - np.outer(sums, sums) / subjects


def _products(
    fitted: FittedProblem,
    outside: OutsideScores,
    directions: Directions | None,
    centring: _Centring | None,
    first: int,
    last: int,
) -> Floats:
    """The sum over a block of (S, 1)(S, 1)', where S is a subject's expected score (D4)."""
    others = 0 if outside.others is None else outside.others.shape[1]
    size = _size(fitted, directions)
    scores = np.zeros((last - first, size + others + 1))
    if outside.others is not None:
        scores[:, size:-1] = outside.others[first:last]
    scores[:, : outside.residuals.shape[1]] = outside.residuals[first:last]
    scores[:, -1] = 1.0
    events = slice(*np.searchsorted(outside.subject, [first, last]))
    owner = outside.subject[events] - first
    if directions:
        at_events = directions.at_events(outside.first[events], outside.basis[events])
        np.add.at(scores[:, fitted.gamma.stop : size], owner, at_events)
    if centring:
        at_events = centring.means[outside.first[events]] * outside.basis[events, :1]
        np.subtract.at(scores, (owner[:, None], fitted.in_hazard), at_events)
    for sign, problem in fitted.likelihood.signed:
        block = fitted.e_step(problem, first, last)
        scores[:, :size] += sign * _expected(fitted, problem, block, directions, centring, first)
        scores *= block.shares.share[:, None]
    scores = summed_by_subject(fitted.problem.paths, first, scores)
    return scores.T @ scores


def _size(fitted: FittedProblem, directions: Directions | None) -> int:
    return fitted.gamma.stop + (directions.size if directions else 0)


def _expected(
    fitted: FittedProblem,
    problem: JointProblem,
    block: Block,
    directions: Directions | None,
    centring: _Centring | None,
    first: int,
) -> Floats:
    """The terms that are expectations over b."""
    last = first + len(block.shares.share)
    posterior = block.posterior
    scores = np.zeros((last - first, _size(fitted, directions)))
    scores[:, : fitted.mixed.size] = fitted.mixed.expected(
        block.prior, posterior.mean, posterior.variance
    )
    at_event = np.vstack([fitted.to_beta.T @ block.values.at_event[:, 0], posterior.at_event])
    risks = risks_of(fitted, block)
    scores[:, fitted.in_hazard] += (at_event - (risks[1:] * block.weights).sum(axis=1)).T
    if directions:
        moved, derivatives = directions.of_weights(problem.segments, first, last)
        scores[:, fitted.gamma.stop + moved] -= (risks[0] * derivatives).sum(axis=1).T
    if centring:
        for place, running in zip(fitted.in_hazard, centring.running, strict=True):
            weights = risk.slot_weights(problem.grid, problem.segments, running, first, last)
            scores[:, place] += (weights * risks[0]).sum(axis=0)
    return scores


def _centring(fitted: FittedProblem, threads: Threads) -> _Centring:
    """The risk sets' means in (D27)."""
    grid = fitted.problem.grid
    at_risk = risk_set_sums(fitted, threads)
    is_jump = ~fitted.is_reported[grid.first]
    means = np.zeros((len(grid.events), len(fitted.in_hazard)))
    means[grid.first[is_jump]] = at_risk[is_jump, 1:] / at_risk[is_jump, :1]
    rates = fitted.parameters.rates
    return _Centring(means, [running_weights(grid, rates * mean) for mean in means[grid.first].T])
