"""The mixture model's likelihood, scores and M-step (Elashoff, Li and Li 2007, appendix A).

Parameters are the mixed model's, then (alpha, theta) for each cause but the last, (gamma, nu) for
each cause, and the logs of the baseline hazards' jumps. Equations such as (D30) are those of
docs/derivations.md, and those such as (A14) are the paper's.
"""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard.breslow import HazardSums, breslow_step
from jmsim.engine.mixed import likelihood as mixed
from jmsim.engine.mixed.likelihood import GivenMarkers, Measurements, MixedParameters, MixedSums
from jmsim.engine.mixture import e_step as causes
from jmsim.engine.mixture.e_step import CauseCoefficients, CauseMoments, CausePosterior, Risks
from jmsim.engine.numerics import batched, dense, second_process
from jmsim.engine.numerics.jit import any_bool, borrowed, kernel
from jmsim.engine.numerics.optimise import Point
from jmsim.engine.numerics.quadrature import Rule
from jmsim.engine.numerics.second_process import Call
from jmsim.engine.numerics.threads import Threads, add_up, task_ranges


@borrowed
class MixtureProblem(NamedTuple):
    measurements: Measurements
    risks: Risks
    rule: Rule


class MixtureParameters(NamedTuple):
    mixed: MixedParameters
    coefficients: CauseCoefficients
    log_jumps: Floats
    jumps: Floats


class MixtureSums(NamedTuple):
    mixed: MixedSums
    logit_score: Floats
    logit_information: Floats
    at_event: Floats  # (causes, q + r) the sum of E[(X, U)] at events
    hazard_information: Floats  # (causes, q + r, q + r) with the baselines fixed


@kernel
def unpack(problem: MixtureProblem, x: Floats) -> MixtureParameters:
    """The parameters of (D28), from the optimiser's vector."""
    risks = problem.risks
    parameters = mixed.unpack(problem.measurements, x)
    g = len(risks.enter)
    r = len(parameters.root)
    s = risks.cause_covariates.shape[2] - 1
    q = risks.covariates.shape[2] - 1
    middle = parameters.size + (g - 1) * (s + r)
    end = middle + g * (q + r)
    jumps = np.empty(len(x) - end)
    for j in range(len(jumps)):
        jumps[j] = math.exp(x[end + j])
    coefficients = CauseCoefficients(
        x[parameters.size : middle].reshape((g - 1, s + r)),
        x[middle:end].reshape((g, q + r)),
        causes.cumulative_hazards(risks, jumps),
    )
    return MixtureParameters(parameters, coefficients, x[end:], jumps)


@kernel
def e_step(
    problem: MixtureProblem, parameters: MixtureParameters, first: int, last: int
) -> tuple[GivenMarkers, CausePosterior, Floats, Floats]:
    """U given the markers (D2), the expectations (D29), and U's mean and variance among them."""
    prior = mixed.given_markers(problem.measurements, parameters.mixed, first, last)
    root = batched.cholesky(prior.variance)
    posterior = causes.e_step(
        problem.risks, parameters.coefficients, problem.rule, prior.mean, root, first
    )
    r, _, n = root.shape
    mean = np.empty((r, 1, n))
    variance = np.empty((r, r, n))
    moments = posterior.moments.plain
    for a in range(r):
        for i in range(n):
            mean[a, 0, i] = moments[0, 1 + a, i]
        for b in range(r):
            for i in range(n):
                product = moments[0, 1 + a, i] * moments[0, 1 + b, i]
                variance[a, b, i] = moments[1 + a, 1 + b, i] - product
    return prior, posterior, mean, variance


@kernel
def _pass_over(
    problem: MixtureProblem, parameters: MixtureParameters, row_risks: Floats, first: int, last: int
) -> MixtureSums:
    """The sums of (D5) and (D30). `row_risks` gets each row's E[tau_k exp(eta_k) (1, X, U)]."""
    data = problem.measurements
    risks = problem.risks
    logit = parameters.coefficients.logit
    g, p = parameters.coefficients.hazard.shape
    sums = MixtureSums(
        mixed.empty_sums(data),
        np.zeros(logit.size),
        np.zeros((logit.size, logit.size)),
        np.zeros((g, p)),
        np.zeros((g, p, p)),
    )
    for start in range(first, last, data.block):
        end = min(start + data.block, last)
        prior, posterior, mean, variance = e_step(problem, parameters, start, end)
        mixed.add_block(
            sums.mixed, data, parameters.mixed, prior, mean, variance, np.ones(len(prior.loglik))
        )
        sums.mixed.loglik[0] += batched.total(posterior.loglik)
        _add_logit_sums(sums, risks, posterior.moments, start, end)
        _add_hazard_sums(sums, row_risks, risks, posterior, start, end)
    return sums


@kernel
def _add_logit_sums(
    sums: MixtureSums, risks: Risks, moments: CauseMoments, first: int, last: int
) -> None:
    """(D30), or (A14) to (A18), for all causes' alpha and theta at once."""
    g = len(risks.enter)
    ones = np.ones(last - first)
    p = len(sums.logit_score) // (g - 1)
    covariates = batched.gather(risks.cause_covariates, first, last)[0]
    for k in range(g - 1):
        score = causes.regression_sums(covariates, ones, moments.surprise[k])
        dense.add_multiple(sums.logit_score[k * p : (k + 1) * p], 1.0, score[0][1:])
        for other in range(g - 1):
            spread = moments.spread[max(k, other), min(k, other)]
            block = causes.regression_sums(covariates, ones, spread)
            for a in range(p):
                for b in range(p):
                    sums.logit_information[k * p + a, other * p + b] += block[1 + a, 1 + b]


@kernel
def _add_hazard_sums(
    sums: MixtureSums,
    row_risks: Floats,
    risks: Risks,
    posterior: CausePosterior,
    first: int,
    last: int,
) -> None:
    """(D30), or (A20) to (A24), for each cause's gamma and nu at once."""
    g, p = sums.at_event.shape
    first_row = risks.row_start[first]
    last_row = risks.row_start[last]
    covariates = batched.gather(risks.covariates, first_row, last_row)[0]
    q = len(covariates)
    plain = causes.on_rows(risks, posterior.moments.plain, first)
    for k in range(g):
        tilted = causes.on_rows(risks, posterior.moments.tilted[k], first)
        at_event = causes.regression_sums(
            covariates, causes.event_rows(risks, k, first, last), plain
        )
        information = causes.regression_sums(covariates, posterior.exposure[k], tilted)
        dense.add_multiple(sums.at_event[k], 1.0, at_event[0][1:])
        for a in range(p):
            dense.add_multiple(sums.hazard_information[k, a], 1.0, information[1 + a][1:])
        for a in range(1 + p):
            x = covariates[a if a < q else 0]
            moment = tilted[0, max(a - q + 1, 0)]
            risk = row_risks[k, a, first_row:last_row]
            for row in range(len(risk)):
                risk[row] = posterior.relative[k, row] * x[row] * moment[row]


@kernel
def _m_step(
    problem: MixtureProblem, parameters: MixtureParameters, sums: MixtureSums, at_risk: Floats
) -> Point:
    """The step (D6) for the markers, Newton's for the logits, and (D16) for each hazard."""
    risks = problem.risks
    hazard = parameters.coefficients.hazard
    g, p = hazard.shape
    start = parameters.mixed.size
    logits = len(sums.logit_score)
    baseline = start + logits + g * p
    gradient = np.zeros(baseline + len(risks.events))
    step = np.empty(baseline + len(risks.events))
    data = problem.measurements
    classical = any_bool(False)
    loglik = mixed.update(data, parameters.mixed, sums.mixed, classical, gradient, step)
    loglik += dense.dot(risks.events, parameters.log_jumps)
    dense.add_multiple(gradient[start : start + logits], 1.0, sums.logit_score)
    dense.newton_step(sums.logit_information, sums.logit_score, step[start : start + logits])
    q = risks.covariates.shape[2] - 1
    for k in range(g):
        loglik += dense.dot(hazard[k, :q], sums.at_event[k, :q])
        own_jumps = slice(risks.jump_start[k], risks.jump_start[k + 1])
        hazard_sums = HazardSums(
            events=risks.events[own_jumps],
            at_risk=at_risk[own_jumps],
            at_event=sums.at_event[k],
            information=sums.hazard_information[k],
        )
        scores, moves = breslow_step(
            hazard_sums, parameters.jumps[own_jumps], profiled=True, baseline_follows=True
        )
        for whole, part in ((gradient, scores), (step, moves)):
            dense.put(whole, start + logits + k * p, part[:p])
            dense.put(whole, baseline + risks.jump_start[k], part[p:])
    return Point(loglik, gradient, step)


def full_pass(
    problem: MixtureProblem, parameters: MixtureParameters, threads: Threads
) -> tuple[MixtureSums, Floats]:
    """One pass over the data. Also each jump's sums over its risk set."""
    g, p = parameters.coefficients.hazard.shape
    row_risks = np.empty((g, 1 + p, len(problem.risks.row_subject)))
    cuts = task_ranges(len(problem.risks.status), problem.measurements.block)
    parts = threads.map(_pass_over, [(problem, parameters, row_risks, *cut) for cut in cuts])
    sums = add_up(list(parts))
    at_risk = np.empty((len(problem.risks.events), 1 + p))

    def of_cause(k: int) -> None:
        own_jumps = slice(*problem.risks.jump_start[k : k + 2])
        at_risk[own_jumps] = causes.risk_set_sums(problem.risks, k, row_risks[k]).T

    threads.each(of_cause, range(g), is_long=len(cuts) > 1)
    return sums, at_risk


def evaluate(problem: MixtureProblem, x: Floats, threads: Threads) -> Point:
    parameters = unpack(problem, x)
    return _m_step(problem, parameters, *full_pass(problem, parameters, threads))


def compile_on_two_cores(problem: MixtureProblem, threads: Threads) -> None:
    """In a first fit. The pass takes about as long as the markers' own fit."""
    if not second_process.is_worth_starting(_pass_over, threads):
        return
    parameters = Call(unpack, problem, np.empty(0))
    with second_process.compiling(mixed.fit_to_compile(problem.measurements)):
        Call(_pass_over, problem, parameters, np.empty((0, 0, 0)), 0, 0).compile()
