"""The frailty mixture alone: equations (21) to (23) of Elashoff, Li and Li (2007).

The model is practically unidentified, so its maximum is of no use. This is the appendix's ECM with
no acceleration, which creeps along the ridge from its start until it is stopped.
"""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.mixture import e_step as causes
from jmsim.engine.mixture.e_step import Risks
from jmsim.engine.numerics import batched, dense
from jmsim.engine.numerics.jit import any_int, kernel, leaf
from jmsim.engine.numerics.quadrature import Rule
from jmsim.engine.numerics.special import exp


class EcmResult(NamedTuple):
    logit: Floats  # (1, s + 1) alpha, then the frailty's coefficient of one
    hazard: Floats  # (2, q + 1) gamma, then nu
    variance: float
    jumps: Floats
    iterations: int
    settled: bool


class _Expectations(NamedTuple):
    """Those of (D29) that the ECM needs. The last axis runs over subjects."""

    plain: Floats  # (3,) of 1, U and U^2
    tilted: Floats  # (2, 3) by cause: of tau_k exp(nu_k U), times those
    surprise: Floats  # of tau_1 - pi_1
    spread: Floats  # of pi_1 pi_2


@kernel
def stopped_ecm(
    risks: Risks,
    rule: Rule,
    logit: Floats,
    hazard: Floats,
    variance: float,
    jumps: Floats,
    tolerance: float,
    max_iterations: int,
) -> EcmResult:
    """(A7) to (A22), until no parameter but the jumps moves by `tolerance`. Works in place.

    Those who failed from cause 1 must come first, and those who failed from cause 2 last.
    """
    n = len(risks.status)
    rows = len(risks.row_subject)
    start = any_int(0)
    w = batched.gather(risks.cause_covariates, start, n)[0]
    x = batched.gather(risks.covariates, start, rows)[0]
    q = len(x) - 1
    failed = np.empty((2, n))
    at_event = np.empty((2, q))
    for k in range(2):
        for i in range(n):
            failed[k, i] = risks.status[i] == k + 1
        ends = causes.event_rows(risks, k, start, n)
        for a in range(q):
            at_event[k, a] = dense.dot(ends, x[1 + a])
    risk = np.empty((1, rows))
    score = np.empty(max(len(w) - 1, q))
    relative = _exponentials(causes.linear_predictors(hazard, x))
    baseline = _over_rows(risks, jumps)
    cumulative = _by_subject(risks, relative, baseline)
    iterations = 0
    moved = math.inf
    while iterations < max_iterations and moved >= tolerance:
        iterations += 1
        odds = _exponentials(causes.linear_predictors(logit, w))[0]
        expected = _e_step(rule, math.sqrt(variance), odds, hazard[:, q], cumulative, failed)
        updated = batched.total(expected.plain[2]) / n  # (A7)
        moved = abs(updated - variance)
        variance = updated

        for a in range(len(w) - 1):  # (A13)
            score[a] = dense.dot(expected.surprise, w[1 + a])
        moved = max(moved, _newton(logit[0], score, w, expected.spread))

        tilted = causes.on_rows(risks, expected.tilted, start)
        for k in range(2):  # (A8)
            for row in range(rows):
                risk[0, row] = relative[k, row] * tilted[k, 0, row]
            at_risk = causes.risk_set_sums(risks, k, risk)
            for j, jump in enumerate(range(risks.jump_start[k], risks.jump_start[k + 1])):
                jumps[jump] = risks.events[jump] / at_risk[0, j]
        baseline = _over_rows(risks, jumps)

        for k in range(2):  # (A19), with the new baseline
            for row in range(rows):
                risk[0, row] = baseline[k, row] * relative[k, row] * tilted[k, 0, row]
            for a in range(q):
                score[a] = at_event[k, a] - dense.dot(risk[0], x[1 + a])
            moved = max(moved, _newton(hazard[k], score, x, risk[0]))
        relative = _exponentials(causes.linear_predictors(hazard, x))
        cumulative = _by_subject(risks, relative, baseline)

        for k in range(2):  # (A22), with the new gamma too
            observed = dense.dot(failed[k], expected.plain[1])
            gain = observed - dense.dot(cumulative[k], expected.tilted[k, 1])
            step = gain / dense.dot(cumulative[k], expected.tilted[k, 2])
            hazard[k, q] += step
            moved = max(moved, abs(step))
    return EcmResult(
        logit=logit,
        hazard=hazard,
        variance=variance,
        jumps=jumps,
        iterations=iterations,
        settled=moved < tolerance,
    )


@kernel
def _e_step(
    rule: Rule, sd: float, odds: Floats, nu: Floats, cumulative: Floats, failed: Floats
) -> _Expectations:
    """(D29), or the paper's (A1) to (A4), given each subject's `odds` of cause 1 at U = 0.

    All subjects have the same nodes, which spares three of the general E-step's five exponentials.
    And a cause's term is only worked out for the subjects who may have that cause.
    """
    n = len(odds)
    sums = _Expectations(np.zeros((3, n)), np.zeros((2, 3, n)), np.zeros(n), np.zeros(n))
    pi = np.empty((2, n))
    density = np.zeros((2, n))
    # Unsigned, so that numba tests for no negative index.
    first = (np.uint64(0), np.uint64(batched.total(failed[0])))
    last = (np.uint64(n - batched.total(failed[1])), np.uint64(n))
    for node in range(len(rule.nodes)):
        u = sd * rule.nodes[node, 0]
        weight = math.exp(rule.log_weights[node])
        odds_ratio = math.exp(u)
        for i in range(n):
            pi[1, i] = 1.0 / (1.0 + odds[i] * odds_ratio)
            pi[0, i] = odds[i] * odds_ratio * pi[1, i]
        for k in range(2):
            frailty = exp(nu[k] * u)
            may_have = range(first[k], last[k])
            for i in may_have:
                # The term of (D28): pi_k f_k, or pi_k S_k if censored.
                at_exit = frailty if failed[k, i] else 1.0
                density[k, i] = weight * pi[k, i] * at_exit * exp(-cumulative[k, i] * frailty)
            for i in may_have:
                tilted = frailty * density[k, i]
                sums.tilted[k, 0, i] += tilted
                sums.tilted[k, 1, i] += tilted * u
                sums.tilted[k, 2, i] += tilted * u * u
        for i in range(n):
            total = density[0, i] + density[1, i]
            sums.surprise[i] += density[0, i] - total * pi[0, i]
            sums.spread[i] += total * pi[0, i] * pi[1, i]
        for i in range(n):
            total = density[0, i] + density[1, i]
            sums.plain[0, i] += total
            sums.plain[1, i] += total * u
            sums.plain[2, i] += total * u * u

    scale = density[0]
    for i in range(n):
        scale[i] = 1.0 / sums.plain[0, i]
    _multiply(sums.surprise, scale)
    _multiply(sums.spread, scale)
    for power in range(3):
        _multiply(sums.plain[power], scale)
        for k in range(2):
            _multiply(sums.tilted[k, power], scale)
    return sums


@leaf
def _multiply(values: Floats, factors: Floats) -> None:
    """Divides a numerator of (D29) by its denominator, given the reciprocals."""
    for i in range(len(values)):
        values[i] *= factors[i]


@kernel
def _exponentials(predictors: Floats) -> Floats:
    """In place: the odds or relative hazards of (D28), from their logs."""
    for k in range(len(predictors)):
        for i in range(predictors.shape[1]):
            predictors[k, i] = exp(predictors[k, i])
    return predictors


@kernel
def _over_rows(risks: Risks, jumps: Floats) -> Floats:
    """(causes, rows): the baseline hazard of (D28) over each row's interval."""
    running = causes.cumulative_hazards(risks, jumps)
    baseline = np.empty((2, len(risks.row_subject)))
    for k in range(2):
        for row in range(baseline.shape[1]):
            baseline[k, row] = running[k, risks.leave[k, row]] - running[k, risks.enter[k, row]]
    return baseline


@kernel
def _by_subject(risks: Risks, relative: Floats, baseline: Floats) -> Floats:
    """(causes, subjects): H_k of (D28)."""
    cumulative = np.zeros((2, len(risks.status)))
    for k in range(2):
        for row in range(baseline.shape[1]):
            cumulative[k, risks.row_subject[row]] += relative[k, row] * baseline[k, row]
    return cumulative


@kernel
def _newton(coefficients: Floats, score: Floats, covariates: Floats, weights: Floats) -> float:
    """The step (A13) or (A19), for covariates that are led by a one. Returns the largest move."""
    p = len(covariates) - 1
    information = np.empty((p, p))
    step = np.empty(p)
    for a in range(p):
        for b in range(a + 1):
            total = 0.0
            for row in range(len(weights)):
                total += weights[row] * covariates[1 + a, row] * covariates[1 + b, row]
            information[a, b] = information[b, a] = total
    dense.newton_step(information, score[:p], step)
    largest = 0.0
    for a in range(p):
        coefficients[a] += step[a]
        largest = max(largest, abs(step[a]))
    return largest
