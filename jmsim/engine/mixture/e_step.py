"""The competing-risks mixture of Elashoff, Li and Li (2007): its E-step for a block of subjects.

Equations such as (D28) are those of docs/derivations.md, and the others are the paper's. A survival
curve is flat after its cause's last event.
"""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.numerics import batched, dense
from jmsim.engine.numerics.jit import borrowed, kernel, leaf
from jmsim.engine.numerics.quadrature import Rule
from jmsim.engine.numerics.special import exp


@borrowed
class Risks(NamedTuple):
    """Outcomes and covariates. A row is an interval on which hazard covariates are constant."""

    status: Ints  # (subjects,) 0 for censored
    cause_covariates: Floats  # (subjects, 1, 1 + s) led by a one
    row_start: Ints  # (subjects + 1,)
    row_subject: Ints
    covariates: Floats  # (rows, 1, 1 + q) led by a one
    enter: Ints  # (causes, rows) how many of that cause's event times precede the interval
    leave: Ints  # (causes, rows) how many come before its end, or at it
    events: Floats  # (jumps,) all causes, one after another
    jump_start: Ints  # (causes + 1,)


class CauseCoefficients(NamedTuple):
    logit: Floats  # (causes - 1, s + r) alpha, then theta
    hazard: Floats  # (causes, q + r) gamma, then nu
    cumulative: Floats  # (causes, 1 + most jumps) the baseline hazards, from zero


class CauseMoments(NamedTuple):
    """The expectations (D29): each is of a weight times U+ U+', where U+ = (1, U).

    The last three axes are (1 + r, 1 + r, subjects). tau_k is one if the subject's cause is k.
    """

    plain: Floats  # the weight 1
    tilted: Floats  # by cause: tau_k exp(nu_k'U)
    surprise: Floats  # by cause but the last: tau_k - pi_k
    spread: Floats  # by pair of those, with other <= k: pi_k (I(k = other) - pi_other)


class CausePosterior(NamedTuple):
    """What the E-step knows of a block, given all its data."""

    loglik: Floats  # without the baseline jumps and the gamma'X at events
    moments: CauseMoments
    relative: Floats  # (causes, rows) exp(gamma_k'X)
    exposure: Floats  # (causes, rows) that times the baseline hazard over the interval


class _Outcomes(NamedTuple):
    """The parts of (D28) that do not involve U. Each is (causes, subjects)."""

    logits: Floats  # w'alpha_k, for each cause but the last
    cumulative: Floats  # H_k, the cumulative hazard at U = 0
    failed: Floats  # one if the subject failed from this cause
    possible: Floats  # one if this may be the subject's cause


class _Node(NamedTuple):
    """The terms of (D28) at one node. The last axis runs over subjects."""

    u: Floats  # (1 + r, subjects) U+
    pi: Floats  # (causes, subjects)
    log_frailty: Floats  # (causes, subjects) nu_k'U
    frailty: Floats  # (causes, subjects) exp(nu_k'U)
    by_cause: Floats  # (causes, subjects) the node's weight times f(T, cause | U)
    total: Floats  # (subjects,) its sum over causes
    scratch: Floats  # (subjects,)


@kernel
def cumulative_hazards(risks: Risks, jumps: Floats) -> Floats:
    """Each cause's running sum of jumps, from zero: the baseline's part of H_k in (D28)."""
    causes = len(risks.enter)
    most = 0
    for k in range(causes):
        most = max(most, risks.jump_start[k + 1] - risks.jump_start[k])
    cumulative = np.zeros((causes, 1 + most))
    for k in range(causes):
        for j in range(risks.jump_start[k + 1] - risks.jump_start[k]):
            cumulative[k, j + 1] = cumulative[k, j] + jumps[risks.jump_start[k] + j]
    return cumulative


@kernel
def linear_predictors(coefficients: Floats, covariates: Floats) -> Floats:
    """The covariates' terms in (D28), as (equations, rows), from covariates (1 + q, rows)."""
    result = np.zeros((len(coefficients), covariates.shape[1]))
    for k in range(len(coefficients)):
        for a in range(len(covariates) - 1):
            dense.add_multiple(result[k], coefficients[k, a], covariates[1 + a])
    return result


@kernel
def exposures(
    risks: Risks, coefficients: CauseCoefficients, covariates: Floats, first_row: int
) -> tuple[Floats, Floats]:
    """For each cause and row: exp(gamma_k'X), and the row's part of H_k in (D28)."""
    relative = linear_predictors(coefficients.hazard, covariates)
    exposure = np.empty(relative.shape)
    for k in range(len(relative)):
        cumulative = coefficients.cumulative[k]
        enter = risks.enter[k, first_row:]
        leave = risks.leave[k, first_row:]
        for row in range(relative.shape[1]):
            relative[k, row] = exp(relative[k, row])
        for row in range(relative.shape[1]):
            exposure[k, row] = relative[k, row] * (cumulative[leave[row]] - cumulative[enter[row]])
    return relative, exposure


@kernel
def e_step(
    risks: Risks,
    coefficients: CauseCoefficients,
    rule: Rule,
    mean: Floats,
    root: Floats,
    first: int,
) -> CausePosterior:
    """(D29), or the paper's (A1) to (A4), on nodes placed by U | Y ~ N(mean, root root')."""
    r, _, n = mean.shape
    causes = len(risks.enter)
    first_row = risks.row_start[first]
    covariates = batched.gather(risks.covariates, first_row, risks.row_start[first + n])[0]
    relative, exposure = exposures(risks, coefficients, covariates, first_row)
    outcomes = _outcomes(risks, coefficients, exposure, first, n)
    node = _Node(
        u=np.ones((1 + r, n)),
        pi=np.empty((causes, n)),
        log_frailty=np.empty((causes, n)),
        frailty=np.empty((causes, n)),
        by_cause=np.empty((causes, n)),
        total=np.empty(n),
        scratch=np.empty(n),
    )
    moments = CauseMoments(
        plain=np.zeros((1 + r, 1 + r, n)),
        tilted=np.zeros((causes, 1 + r, 1 + r, n)),
        surprise=np.zeros((causes - 1, 1 + r, 1 + r, n)),
        spread=np.zeros((causes - 1, causes - 1, 1 + r, 1 + r, n)),
    )
    for q in range(len(rule.nodes)):
        _place(node, rule.nodes[q], mean, root)
        _cause_probabilities(node, outcomes, coefficients.logit)
        _densities(node, outcomes, coefficients.hazard, math.exp(rule.log_weights[q]))
        _add_node(moments, node)

    likelihood = moments.plain[0, 0].copy()
    _divide(moments.plain, likelihood)
    for k in range(causes):
        _divide(moments.tilted[k], likelihood)
    for k in range(causes - 1):
        _divide(moments.surprise[k], likelihood)
        for other in range(k + 1):
            _divide(moments.spread[k, other], likelihood)
    loglik = np.empty(n)
    for i in range(n):
        loglik[i] = math.log(likelihood[i])
    return CausePosterior(loglik, moments, relative, exposure)


@kernel
def _outcomes(
    risks: Risks, coefficients: CauseCoefficients, exposure: Floats, first: int, n: int
) -> _Outcomes:
    """The parts of (D28) that are the same at every node."""
    causes = len(risks.enter)
    first_row = risks.row_start[first]
    cause_covariates = batched.gather(risks.cause_covariates, first, first + n)[0]
    outcomes = _Outcomes(
        logits=linear_predictors(coefficients.logit, cause_covariates),
        cumulative=np.zeros((causes, n)),
        failed=np.empty((causes, n)),
        possible=np.empty((causes, n)),
    )
    for k in range(causes):
        for row in range(exposure.shape[1]):
            outcomes.cumulative[k, risks.row_subject[first_row + row] - first] += exposure[k, row]
        for i in range(n):
            status = risks.status[first + i]
            outcomes.failed[k, i] = status == k + 1
            outcomes.possible[k, i] = status == k + 1 or status == 0
    return outcomes


@leaf
def _place(node: _Node, standard: Floats, mean: Floats, root: Floats) -> None:
    """U = mean + root x a node of the standard normal rule, as (D29) takes it."""
    r, _, n = mean.shape
    u = node.u
    for a in range(r):
        for i in range(n):
            u[1 + a, i] = mean[a, 0, i] + standard[0] * root[a, 0, i]
        for b in range(1, a + 1):
            dense.add_multiple(u[1 + a], standard[b], root[a, b])


@leaf
def _cause_probabilities(node: _Node, outcomes: _Outcomes, coefficients: Floats) -> None:
    """pi_k of (D28), the paper's equation (2). The last cause is the reference."""
    causes, n = node.pi.shape
    r = len(node.u) - 1
    u = node.u
    pi = node.pi
    logit = node.scratch
    sum_of_odds = node.total
    for i in range(n):
        pi[causes - 1, i] = 1.0
        sum_of_odds[i] = 1.0
    for k in range(causes - 1):
        theta = coefficients[k, -r:]
        for i in range(n):
            logit[i] = outcomes.logits[k, i] + theta[0] * u[1, i]
        for a in range(1, r):
            dense.add_multiple(logit, theta[a], u[1 + a])
        for i in range(n):
            pi[k, i] = exp(logit[i])
            sum_of_odds[i] += pi[k, i]
    for k in range(causes):
        for i in range(n):
            pi[k, i] /= sum_of_odds[i]


@leaf
def _densities(node: _Node, outcomes: _Outcomes, coefficients: Floats, weight: float) -> None:
    """Each cause's term of (D28), times the node's weight: pi_k f_k, or pi_k S_k if censored."""
    causes, n = node.pi.shape
    r = len(node.u) - 1
    for i in range(n):
        node.total[i] = 0.0
    for k in range(causes):
        nu = coefficients[k, -r:]
        log_frailty = node.log_frailty[k]
        frailty = node.frailty[k]
        density = node.by_cause[k]
        for i in range(n):
            log_frailty[i] = nu[0] * node.u[1, i]
        for a in range(1, r):
            dense.add_multiple(log_frailty, nu[a], node.u[1 + a])
        for i in range(n):
            frailty[i] = exp(log_frailty[i])
            cumulative_hazard = outcomes.cumulative[k, i] * frailty[i]
            density[i] = exp(outcomes.failed[k, i] * log_frailty[i] - cumulative_hazard)
        for i in range(n):
            density[i] *= weight * outcomes.possible[k, i] * node.pi[k, i]
        dense.add_multiple(node.total, 1.0, density)


@leaf
def _add_node(moments: CauseMoments, node: _Node) -> None:
    """One node's terms in the numerators of (D29)."""
    causes, n = node.pi.shape
    pi = node.pi
    weight = node.scratch
    _add_products(moments.plain, node.total, node.u)
    for k in range(causes):
        for i in range(n):
            weight[i] = node.frailty[k, i] * node.by_cause[k, i]
        _add_products(moments.tilted[k], weight, node.u)
    for k in range(causes - 1):
        for i in range(n):
            weight[i] = node.by_cause[k, i] - node.total[i] * pi[k, i]
        _add_products(moments.surprise[k], weight, node.u)
        for other in range(k + 1):
            same = 1.0 if other == k else 0.0
            for i in range(n):
                weight[i] = node.total[i] * pi[k, i] * (same - pi[other, i])
            _add_products(moments.spread[k, other], weight, node.u)


@leaf
def _add_products(moment: Floats, weight: Floats, u: Floats) -> None:
    """moment += weight U+ U+', in the lower triangle: a term of (D29)."""
    for a in range(len(u)):
        for b in range(a + 1):
            for i in range(len(weight)):
                moment[a, b, i] += weight[i] * u[a, i] * u[b, i]


@leaf
def _divide(moment: Floats, likelihood: Floats) -> None:
    """Divide a numerator of (D29) by its denominator, and fill in the upper triangle."""
    for a in range(len(moment)):
        for b in range(a + 1):
            for i in range(len(likelihood)):
                moment[a, b, i] /= likelihood[i]
        for b in range(a):
            for i in range(len(likelihood)):
                moment[b, a, i] = moment[a, b, i]


@kernel
def regression_sums(covariates: Floats, weight: Floats, moments: Floats) -> Floats:
    """The sum over rows of weight x E[w Z Z'], for Z = (1, X, U), given moments E[w U+ U+'].

    With the right weights, its first row is a score of (D30) and the rest is its information.
    """
    q = len(covariates)
    size = len(covariates) + len(moments) - 1
    sums = np.empty((size, size))
    for a in range(size):
        for b in range(a + 1):
            x_a = covariates[a if a < q else 0]
            x_b = covariates[b if b < q else 0]
            moment = moments[max(a - q + 1, 0), max(b - q + 1, 0)]
            value = 0.0
            for row in range(len(weight)):
                value += weight[row] * x_a[row] * x_b[row] * moment[row]
            sums[a, b] = sums[b, a] = value
    return sums


@kernel
def on_rows(risks: Risks, moments: Floats, first: int) -> Floats:
    """A stack over subjects, repeated for each of their rows, for the sums in (D30)."""
    rows, columns, n = moments.shape
    subject = risks.row_subject[risks.row_start[first] : risks.row_start[first + n]]
    if len(subject) == n:
        return moments
    repeated = np.empty((rows, columns, len(subject)))
    for a in range(rows):
        for b in range(columns):
            for row in range(len(subject)):
                repeated[a, b, row] = moments[a, b, subject[row] - first]
    return repeated


@kernel
def event_rows(risks: Risks, k: int, first: int, last: int) -> Floats:
    """delta_k of (D30): one for each row that ends in an event of cause k."""
    start = risks.row_start
    ends = np.zeros(start[last] - start[first])
    for i in range(first, last):
        ends[start[i + 1] - 1 - start[first]] = risks.status[i] == k + 1
    return ends


@kernel
def risk_set_sums(risks: Risks, k: int, values: Floats) -> Floats:
    """The risk sets of (D15) for cause k: sums of (quantities, rows) values over rows at risk."""
    jumps = risks.jump_start[k + 1] - risks.jump_start[k]
    enter = risks.enter[k]
    leave = risks.leave[k]
    sums = np.zeros((len(values), jumps + 1))
    for a in range(len(values)):
        for row in range(len(leave)):
            sums[a, leave[row]] += values[a, row]
            if enter[row]:
                sums[a, enter[row]] -= values[a, row]
        for j in range(jumps - 1, 0, -1):
            sums[a, j] += sums[a, j + 1]
    return sums[:, 1:]
