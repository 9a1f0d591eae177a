"""The Gaussian copula joint model: equations (1) to (3) of Zhang, Charalambous and Foster (2022).

Equation (2) is printed with -Z - mu. It needs -Z + mu, as equation (6) has it. Equations
such as (D32) are those of docs/derivations.md.

Parameters are beta_1, log sigma, the correlations within the marker, those between marker and
event, beta_2 and log r. Either the marker or the event may be absent.
"""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.copula import correlation
from jmsim.engine.copula.correlation import PRECISION, A, C, E, K
from jmsim.engine.numerics import batched, dense
from jmsim.engine.numerics.jit import borrowed, kernel, leaf
from jmsim.engine.numerics.optimise import OUT_OF_STEPS, Limits, Maximum, Memory, Point, maximise
from jmsim.engine.numerics.special import (
    LOG_2PI,
    exp,
    log_normal_cdf,
    log_normal_density,
    normal_score,
)
from jmsim.engine.numerics.threads import Threads, add_up, cut

CONSTANT, ARMA, BY_VISIT, INDEPENDENT = range(4)
AT_THE_EDGE = 1e-5
"""A Var(z | y) from which the optimiser does not come back."""
_STEPS_IN_A_STRETCH = 20
_PASSES_IN_A_CREEPING_STEP = 3
_SUBJECTS_IN_A_TASK = 4096


@borrowed
class CopulaProblem(NamedTuple):
    x: Floats  # (p, measurements)
    y: Floats
    start: Ints  # (subjects + 1,) where each subject's measurements begin
    lag: Floats  # since the subject's previous measurement
    visit: Ints  # place in the schedule
    distance: Floats  # from ARMA's horizon
    w: Floats  # (q, subjects)
    log_time: Floats  # minus infinity for a subject who is never at risk
    event: Floats
    within: int
    cross: int
    blocks: Ints  # where sigma, within, cross, beta_2 and log r begin, and where all end
    most_visits: int
    barrier: float  # adds barrier x log s2 for each subject, to keep away from the boundary


class CopulaSums(NamedTuple):
    loglik: float  # without the events' -log t
    gradient: Floats
    outer: Floats  # of the subjects' scores, if asked for
    tightness: float  # the sum of s2^-8, which is ruled by the smallest s2


@kernel
def event_term(
    log_hazard: float, event: float, mu: float, s2: float
) -> tuple[float, float, float, float]:
    """log f(T | y) of (D32), and its derivatives in the log cumulative hazard, mu and s2.

    Given y, the event's normal score z = Phi^-1(F(T)) is N(mu, s2). An event's density is in
    log H; the caller adds the Jacobian r / t.
    """
    hazard = math.exp(log_hazard)
    z = normal_score(hazard)
    slope = math.exp(log_hazard - hazard - log_normal_density(z))  # dz / d log H
    s = math.sqrt(s2)
    t = (mu - z) / s
    if event:  # Equation (1)
        value = 0.5 * (z * z - t * t) - math.log(s) + log_hazard - hazard
        return value, (z + t / s) * slope + 1.0 - hazard, -t / s, 0.5 * (t * t - 1.0) / s2
    value = log_normal_cdf(t)  # Equation (2)
    mills = math.exp(log_normal_density(t) - value)
    return value, -mills / s * slope, mills / s, -0.5 * mills * t / s2


@kernel
def _pass_over(
    problem: CopulaProblem, theta: Floats, outer: bool, first: int, last: int
) -> CopulaSums:
    """(D32) and its scores. The regressions go a column at a time, and the rest by subject."""
    at_sigma, _, _, at_beta2, at_shape, size = problem.blocks
    start = problem.start[first : last + 1]
    n = last - first
    low = start[0]
    high = start[-1]
    residual = problem.y[low:high].copy()
    log_hazard = np.zeros(n)
    for a in range(at_sigma):
        dense.add_multiple(residual, -theta[a], problem.x[a][low:high])
    for a in range(at_beta2, at_shape):
        dense.add_multiple(log_hazard, theta[a], problem.w[a - at_beta2][first:last])
    scores = np.zeros((size, n))
    f_mean = np.empty(high - low)
    f_hazard = np.zeros(n)
    matrix_rows = problem.most_visits if problem.within == correlation.UNSTRUCTURED else 0
    work = np.zeros((correlation.INVERSE + matrix_rows, problem.most_visits))
    loglik, tightness = _subjects(
        problem, theta, first, residual, log_hazard, f_mean, f_hazard, scores, work
    )
    for a in range(at_beta2, at_shape):
        for i in range(n):
            scores[a, i] = f_hazard[i] * problem.w[a - at_beta2, first + i]
    gradient = np.empty(size)
    products = np.zeros((size, size))
    for a in range(size):
        gradient[a] = (
            dense.dot(f_mean, problem.x[a][low:high]) if a < at_sigma else batched.total(scores[a])
        )
    if outer:
        for a in range(at_sigma):
            for i in range(n):
                for row in range(start[i], start[i + 1]):
                    scores[a, i] += f_mean[row - low] * problem.x[a, row]
        for a in range(size):
            for b in range(size):
                products[a, b] = dense.dot(scores[a], scores[b])
    return CopulaSums(loglik, gradient, products, tightness)


@leaf
def _subjects(
    problem: CopulaProblem,
    theta: Floats,
    first: int,
    residual: Floats,
    linear_hazard: Floats,
    f_mean: Floats,
    f_hazard: Floats,
    scores: Floats,
    work: Floats,
) -> tuple[float, float]:
    """(D32), and by (D33) its derivatives in each mean and log hazard, and the other scores."""
    lag = problem.lag
    visit = problem.visit
    distance = problem.distance
    at_sigma, at_within, at_cross, _, at_shape, size = problem.blocks
    within = problem.within
    cross = problem.cross
    rho = theta[at_within:at_cross]
    own_sd = within == correlation.UNSTRUCTURED
    own_cross = cross == BY_VISIT
    shape = math.exp(theta[at_shape]) if at_shape < size else 1.0
    loglik = 0.0
    tightness = 0.0
    low = problem.start[first]
    for j in range(at_within - at_sigma):
        work[PRECISION, j] = math.exp(-theta[at_sigma + j])
    for i in range(len(linear_hazard)):
        row = problem.start[first + i]
        m = problem.start[first + i + 1] - row
        mu = 0.0
        s2 = 1.0
        for j in range(m):
            sd = visit[row + j] if own_sd else 0
            work[E, j] = residual[row - low + j] * work[PRECISION, sd]
            loglik -= theta[at_sigma + sd] + 0.5 * LOG_2PI
            if cross == ARMA:
                work[C, j] = theta[at_cross] * exp(theta[at_cross + 1] * distance[row + j])
            elif cross != INDEPENDENT:
                work[C, j] = theta[at_cross + (visit[row + j] if own_cross else 0)]
        if m:
            loglik -= 0.5 * correlation.solve(within, rho, lag, visit, row, m, work)
        for j in range(m):
            loglik -= 0.5 * work[E, j] * work[A, j]
            mu = mu + work[C, j] * work[A, j]
            s2 = s2 - work[C, j] * work[K, j]

        f_mu = f_s2 = 0.0
        event = problem.event[first + i]
        log_time = problem.log_time[first + i]
        if at_shape < size and log_time > -math.inf:
            log_hazard = shape * log_time + linear_hazard[i]
            if m and cross != INDEPENDENT:
                value, f_hazard[i], f_mu, f_s2 = event_term(log_hazard, event, mu, s2)
            else:
                hazard = math.exp(log_hazard)
                value = event * log_hazard - hazard
                f_hazard[i] = event - hazard
            loglik += value + event * theta[at_shape]
            scores[at_shape, i] = f_hazard[i] * shape * log_time + event
        if problem.barrier or not s2 > 0.0:
            loglik = loglik + problem.barrier * math.log(s2)
            f_s2 = f_s2 + problem.barrier / s2
        tightness += 1.0 / ((s2 * s2) ** 2) ** 2

        for j in range(m):
            sd = visit[row + j] if own_sd else 0
            f_e = f_mu * work[K, j] - work[A, j]
            f_c = f_mu * work[A, j] - 2.0 * f_s2 * work[K, j]
            f_mean[row - low + j] = -f_e * work[PRECISION, sd]
            scores[at_sigma + sd, i] -= 1.0 + f_e * work[E, j]
            if cross == ARMA:
                scores[at_cross, i] += f_c * work[C, j] / theta[at_cross]
                scores[at_cross + 1, i] += f_c * work[C, j] * distance[row + j]
            elif cross != INDEPENDENT:
                scores[at_cross + (visit[row + j] if own_cross else 0), i] += f_c
        own_scores = scores[at_within:at_cross, i]
        correlation.add_scores(within, rho, lag, visit, row, m, work, f_mu, f_s2, own_scores)
    return loglik, tightness


def full_pass(
    problem: CopulaProblem, theta: Floats, threads: Threads, *, outer: bool = False
) -> CopulaSums:
    tasks = [
        (problem, theta, outer, *subjects)
        for subjects in cut(len(problem.event), _SUBJECTS_IN_A_TASK)
    ]
    return add_up(list(threads.map(_pass_over, tasks)))


def maximum_of(problem: CopulaProblem, theta: Floats, limits: Limits, threads: Threads) -> Maximum:
    """To a maximum, or to the edge of positive definiteness.

    Near that edge the curvature changes fast. Every step must then be shortened many times, and
    the optimiser only creeps until it starts afresh.
    """
    steps = 0
    objective = _Objective(problem, theta, threads)
    while True:
        passes_before = objective.passes
        stretch = limits._replace(steps=min(limits.steps - steps, _STEPS_IN_A_STRETCH))
        top = maximise(objective.evaluate, theta, stretch, objective.memory)
        theta = top.x
        steps += top.steps
        has_ended = top.status != OUT_OF_STEPS or steps >= limits.steps
        if has_ended or objective.smallest_variance(theta) < AT_THE_EDGE:
            return top._replace(steps=steps)
        if objective.passes - passes_before > _PASSES_IN_A_CREEPING_STEP * top.steps:
            objective = _Objective(problem, theta, threads)


class _Objective:
    """For BFGS, whose first guess at the information is the scores' outer product at theta."""

    def __init__(self, problem: CopulaProblem, theta: Floats, threads: Threads) -> None:
        self.problem = problem
        self.threads = threads
        outer = full_pass(problem, theta, threads, outer=True).outer
        ridge = 1e-3 * np.diag(outer) + 1e-4 * len(problem.event)
        self.covariance, _ = dense.inverse(outer + np.diag(ridge), 0.0)
        self.memory = Memory(len(theta))
        self.passes = 0
        self._latest: tuple[Floats, CopulaSums] | None = None

    def evaluate(self, theta: Floats) -> Point:
        self.passes += 1
        sums = full_pass(self.problem, theta, self.threads)
        self._latest = theta, sums
        return Point(sums.loglik, sums.gradient, self.covariance @ sums.gradient)

    def smallest_variance(self, theta: Floats) -> float:
        if self._latest and self._latest[0] is theta:
            return smallest_variance(self._latest[1])
        return smallest_variance(full_pass(self.problem, theta, self.threads))


def smallest_variance(sums: CopulaSums) -> float:
    """About the least of the subjects' Var(z | y): zero on the edge of positive definiteness."""
    return float(sums.tightness ** (-1 / 8))


def observed_information(problem: CopulaProblem, theta: Floats, threads: Threads) -> Floats:
    """Differences of the analytic gradient, which are good to about six digits."""
    step = 1e-7
    centre = full_pass(problem, theta, threads).gradient
    moved = [
        full_pass(problem, theta + step * unit, threads).gradient for unit in np.eye(len(theta))
    ]
    information = (centre - np.array(moved)) / step
    return (information + information.T) / 2
