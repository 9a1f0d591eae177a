"""The joint model's likelihood, scores and M-step.

Parameters are the mixed model's, then gamma, then the coefficients of the baselines.
Equations such as (D15) are those of docs/derivations.md.
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard import segments as risk
from jmsim.engine.hazard import timegrid
from jmsim.engine.hazard.breslow import HazardSums
from jmsim.engine.hazard.segments import Segments
from jmsim.engine.hazard.step import hazard_step
from jmsim.engine.hazard.terms import LogHazardTerms, at_slots
from jmsim.engine.hazard.timegrid import TimeGrid
from jmsim.engine.joint import e_step as hazard
from jmsim.engine.joint.e_step import EffectMap, Posterior, PosteriorNodes, TermValues
from jmsim.engine.joint.nodes import LogHazard
from jmsim.engine.joint.paths import Paths, Shares, end_of_subject, shares_of, whole_subjects
from jmsim.engine.mixed import likelihood as mixed
from jmsim.engine.mixed.likelihood import GivenMarkers, Measurements, MixedParameters, MixedSums
from jmsim.engine.numerics import batched, dense, frames
from jmsim.engine.numerics.jit import borrowed, kernel
from jmsim.engine.numerics.optimise import Point
from jmsim.engine.numerics.quadrature import ProductRule
from jmsim.engine.numerics.second_process import Call
from jmsim.engine.numerics.threads import Threads, add_up, task_size


@borrowed
class JointProblem(NamedTuple):
    measurements: Measurements
    terms: LogHazardTerms
    effect_map: EffectMap
    grid: TimeGrid
    segments: Segments
    rule: ProductRule
    paths: Paths


class JointParameters(NamedTuple):
    mixed: MixedParameters
    gamma: Floats
    known: Floats  # the effects that are not random; see `EffectMap`
    baseline: Floats  # the coefficients of all baselines
    rates: Floats  # (atoms,)
    running: Floats  # see timegrid.running_weights


class JointSums(NamedTuple):
    mixed: MixedSums
    at_event: Floats  # delta E[v(T)]
    information: Floats  # on gamma, with the baseline fixed and v(t) at its expectation
    events: Floats  # with paths, what `grid.events` otherwise is
    by_stretch: Floats  # E[(1, v(t)) exp(eta(t))]; see segments.add_to_risk_sets


class Block(NamedTuple):
    """One block's E-step."""

    prior: GivenMarkers
    values: TermValues
    weights: Floats  # (slots, subjects) W of (D9)
    posterior: Posterior
    shares: Shares


@kernel
def unpack(problem: JointProblem, x: Floats) -> JointParameters:
    """The parameters of (D7) and (D8), from the optimiser's vector."""
    parameters = mixed.unpack(problem.measurements, x)
    end = parameters.size + problem.terms.n_coefficients
    known = problem.effect_map.known_offset.copy()
    for k in range(len(known)):
        known[k] += dense.dot(problem.effect_map.known_slope[k], parameters.beta)
    rates = timegrid.hazard_rates(problem.grid, x[end:])
    return JointParameters(
        mixed=parameters,
        gamma=x[parameters.size : end],
        known=known,
        baseline=x[end:],
        rates=rates,
        running=timegrid.running_weights(problem.grid, rates),
    )


@kernel
def log_hazard(
    problem: JointProblem, parameters: JointParameters, mean: Floats, factor: Floats, first: int
) -> tuple[TermValues, LogHazard]:
    """(D7) and (D9) for a block whose random effects are mean + factor z."""
    terms = problem.terms
    last = first + mean.shape[2]
    values = TermValues(
        at_slots=at_slots(terms, problem.grid, problem.segments, first, last),
        at_event=batched.gather(terms.at_event, first, last),
    )
    coefficients = np.empty(len(terms.coefficient))
    for e in range(len(coefficients)):
        coefficients[e] = parameters.gamma[terms.coefficient[e]]
    effect = problem.effect_map.effect
    means = hazard.effect_means(mean, parameters.known)
    weights = risk.slot_weights(problem.grid, problem.segments, parameters.running, first, last)
    return values, hazard.log_hazard_in(values, coefficients, effect, means, factor, weights)


@kernel
def e_step(
    problem: JointProblem, parameters: JointParameters, first: int, last: int
) -> tuple[Block, PosteriorNodes]:
    """Equations (D10) to (D13), for the subjects from `first` to `last`."""
    terms = problem.terms
    prior = mixed.given_markers(problem.measurements, parameters.mixed, first, last)
    link = hazard.link_matrix(terms, problem.effect_map, parameters.gamma, first, last)
    factor, _ = frames.frame(link, prior.variance)
    values, eta = log_hazard(problem, parameters, prior.mean, factor, first)
    over = hazard.integral(eta, problem.rule, prior.mean, prior.variance, factor)
    effect = problem.effect_map.effect
    posterior = hazard.posterior(
        terms,
        effect,
        parameters.known,
        values,
        over.centre,
        over.variance,
        over.at_nodes.spread,
        over.sums,
    )
    shares = shares_of(problem.paths, parameters.baseline, posterior.loglik, first)
    return Block(prior, values, eta.weights, posterior, shares), over.at_nodes


@kernel
def empty_sums(problem: JointProblem) -> JointSums:
    """Zeros, in which `add_block` gathers the sums of (D5) and (D15)."""
    p = problem.terms.n_coefficients
    return JointSums(
        mixed=mixed.empty_sums(problem.measurements),
        at_event=np.zeros(p),
        information=np.zeros((p, p)),
        events=np.zeros(problem.paths.at_events.shape[1]),
        by_stretch=risk.empty_stretch_sums(problem.grid, 1 + p),
    )


@kernel
def add_block(
    sums: JointSums,
    records: Floats,
    problem: JointProblem,
    parameters: JointParameters,
    block: Block,
    first: int,
) -> None:
    """Add a block to the sums of (D5), (D15) and (D36), with each path counted as in (D62)."""
    posterior = block.posterior
    share = block.shares.share
    risks = posterior.risks
    data = problem.measurements
    mixed.add_block(
        sums.mixed, data, parameters.mixed, block.prior, posterior.mean, posterior.variance, share
    )
    sums.mixed.loglik[0] += dense.dot(block.shares.loglik, share)

    p, n = posterior.at_event.shape
    for a in range(p):
        sums.at_event[a] += dense.dot(posterior.at_event[a], share)
    expected = np.empty(block.weights.shape)  # Each slot's number of events.
    scale = np.empty(n)
    weights = block.weights
    for s in range(len(expected)):
        for i in range(n):
            weight = weights[s, i] * share[i]
            expected[s, i] = weight * risks[0, s, i]
            scale[i] = weight / (risks[0, s, i] + 1e-300)
        for a in range(p):
            for b in range(a + 1):
                total = 0.0
                for i in range(n):
                    total += scale[i] * risks[1 + a, s, i] * risks[1 + b, s, i]
                sums.information[a, b] += total
                sums.information[b, a] = sums.information[a, b]
    if len(problem.paths.subject):
        risks = batched.scaled(risks, share)
        for i in range(n):
            dense.add_multiple(sums.events, share[i], problem.paths.at_events[first + i])
    risk.add_to_risk_sets(problem.segments, first, risks, sums.by_stretch, records)

    r = len(data.marker)
    for e, effect in enumerate(problem.effect_map.effect):
        a = problem.terms.coefficient[e]
        values = block.values.at_slots[e]
        if r <= effect < r + len(parameters.known) - 1:  # One of the markers' fixed effects.
            residual = dense.dot(block.values.at_event[e, 0], share)
            for s in range(len(expected)):
                residual -= dense.dot(expected[s], values[s])
            slope = problem.effect_map.known_slope[effect - r]
            dense.add_multiple(sums.mixed.outside_score, parameters.gamma[a] * residual, slope)
        elif data.has_frailty and effect == r - 1:
            # As its loadings near zero so does its mean, which alone would leave no information.
            variance = posterior.variance[effect, effect]
            total = 0.0
            for s in range(len(expected)):
                for i in range(n):
                    total += expected[s, i] * values[s, i] * variance[i]
            sums.information[a, a] += total


@kernel
def _pass_over(
    problem: JointProblem,
    parameters: JointParameters,
    records: Floats,
    first: int,
    last: int,
    size: int,
) -> tuple[JointSums, tuple[Block, PosteriorNodes] | None]:
    """The sums of (D5) and (D15) over one task's subjects, in blocks of this size.

    If the `records` have no columns, it stops at the first block's E-step and returns that.
    """
    sums = empty_sums(problem)
    kept = None
    start = first
    while start < last:
        end = end_of_subject(problem.paths, min(start + size, last))
        found = e_step(problem, parameters, start, end)
        if not records.shape[1]:
            kept = found
            break
        add_block(sums, records, problem, parameters, found[0], start)
        start = end
    return sums, kept


def one_block(
    problem: JointProblem, parameters: JointParameters, first: int, last: int
) -> tuple[Block, PosteriorNodes]:
    """`e_step` by way of the pass, so that the largest kernel becomes machine code only once."""
    _, block = _pass_over(problem, parameters, np.empty((0, 0, 0)), first, last, last - first)
    assert block is not None
    return block


@kernel
def m_step(
    data: Measurements,
    grid: TimeGrid,
    parameters: JointParameters,
    of_markers: MixedSums,
    of_hazards: HazardSums,
    classical: bool,
    profiled: bool,
) -> Point:
    """The steps (D6) for the markers' parameters and (D16) for the hazards'.

    `classical` keeps to EM's own updates. `profiled` takes from gamma's information what the
    baseline absorbs; Gauss-Newton's information needs no such correction.
    """
    start = parameters.mixed.size
    size = start + len(parameters.gamma) + len(parameters.baseline)
    gradient = np.empty(size)
    step = np.empty(size)
    loglik = mixed.update(data, parameters.mixed, of_markers, classical, gradient, step)
    loglik += dense.dot(grid.events, parameters.baseline)
    scores, moves = hazard_step(grid, parameters.rates, of_hazards, profiled, not classical)
    dense.put(gradient, start, scores)
    dense.put(step, start, moves)
    return Point(loglik, gradient, step)


def full_pass(
    problem: JointProblem, parameters: JointParameters, threads: Threads
) -> tuple[MixedSums, HazardSums]:
    """One pass over the data."""
    records = empty_records(problem)
    size = problem.measurements.block
    cuts = blocks_of(problem, task_size(size))

    def of_share(first: int, last: int) -> JointSums:
        return _pass_over(problem, parameters, records, first, last, size)[0]

    sums = add_up(list(threads.map(of_share, cuts)))
    return sums.mixed, hazard_sums(problem, sums, records)


def blocks_of(problem: JointProblem, size: int) -> list[tuple[int, int]]:
    return whole_subjects(problem.paths.subject, len(problem.measurements.zy), size)


def empty_records(problem: JointProblem) -> Floats:
    return risk.empty_records(problem.grid, problem.segments, 1 + problem.terms.n_coefficients)


def hazard_sums(problem: JointProblem, sums: JointSums, records: Floats) -> HazardSums:
    at_risk = risk.risk_set_sums(problem.grid, problem.segments, sums.by_stretch, records)
    events = sums.events if len(problem.paths.subject) else problem.grid.events
    return HazardSums(events, at_risk, sums.at_event, sums.information)


def pass_to_compile(problem: JointProblem) -> Call:
    parameters = Call(unpack, problem, np.empty(0))
    return Call(_pass_over, problem, parameters, np.empty((0, 0, 0)), 0, 0, 0)
