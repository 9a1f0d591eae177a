"""The Gaussian copula joint model: equations (1) to (3) of Zhang, Charalambous and Foster (2022).

Equation (2) is printed with -Z - mu. It needs -Z + mu, as equation (6) has it.

Parameters are beta_1, log sigma, the correlations within the marker, those between marker and
event, beta_2 and log r. Either the marker or the event may be absent.
"""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine import correlation, dense
from jmsim.engine.correlation import A, C, E, K
from jmsim.engine.jit import kernel
from jmsim.engine.optimise import Limits, Maximum, Point, maximise
from jmsim.engine.special import LOG_2PI, exp, log_normal_cdf, log_normal_density, normal_score
from jmsim.engine.team import Team, add_up, cut

CONSTANT, ARMA, BY_VISIT, INDEPENDENT = range(4)
_SHARE = 16384


class CopulaProblem(NamedTuple):
    x: Floats  # (measurements, p)
    y: Floats
    start: Ints  # (subjects + 1,) where each subject's measurements begin
    lag: Floats  # since the subject's previous measurement
    visit: Ints  # place in the schedule
    distance: Floats  # from ARMA's horizon
    w: Floats  # (subjects, q)
    log_time: Floats  # minus infinity for a subject who is never at risk
    event: Floats
    within: int
    cross: int
    blocks: Ints  # where sigma, within, cross, beta_2 and log r begin, and where all end
    most_visits: int
    barrier: float  # adds barrier x log s2 for each subject, to keep away from the boundary


class CopulaSums(NamedTuple):
    loglik: Floats  # (1,) without the events' -log t
    gradient: Floats
    outer: Floats  # of the subjects' scores, if asked for
    tightness: Floats  # (1,) the sum of s2^-8, which is ruled by the smallest s2


@kernel
def event_term(
    log_hazard: float, event: float, mu: float, s2: float
) -> tuple[float, float, float, float]:
    """log f(T | y) and its derivatives in log H, mu and s2, where H is the cumulative hazard.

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
def _sweep(problem: CopulaProblem, theta: Floats, outer: bool, first: int, last: int) -> CopulaSums:
    x, y, lag, visit, w = problem.x, problem.y, problem.lag, problem.visit, problem.w
    at_sigma, at_within, at_cross, at_beta2, at_shape, size = problem.blocks
    within, cross, rho = problem.within, problem.cross, theta[at_within:at_cross]
    sums = CopulaSums(np.zeros(1), np.zeros(size), np.zeros((size, size)), np.zeros(1))
    work, scores, precision = np.zeros((5, problem.most_visits)), np.empty(size), np.empty(size)
    for a in range(at_sigma, at_within):
        precision[a] = math.exp(-theta[a])
    own_sd = 1 if within == correlation.UNSTRUCTURED else 0
    shape = math.exp(theta[at_shape]) if at_shape < size else 1.0
    for i in range(first, last):
        row, m = problem.start[i], problem.start[i + 1] - problem.start[i]
        for a in range(size):
            scores[a] = 0.0
        loglik, mu, s2 = 0.0, 0.0, 1.0
        for j in range(m):
            residual, sd = y[row + j], at_sigma + own_sd * visit[row + j]
            for a in range(at_sigma):
                residual -= x[row + j, a] * theta[a]
            work[E, j] = residual * precision[sd]
            loglik -= theta[sd] + 0.5 * LOG_2PI
            if cross == ARMA:
                work[C, j] = theta[at_cross] * exp(theta[at_cross + 1] * problem.distance[row + j])
            elif cross != INDEPENDENT:
                work[C, j] = theta[at_cross + (visit[row + j] if cross == BY_VISIT else 0)]
        if m:
            loglik -= 0.5 * correlation.solve(within, rho, lag, visit, row, m, work)
        for j in range(m):
            loglik -= 0.5 * work[E, j] * work[A, j]
            mu, s2 = mu + work[C, j] * work[A, j], s2 - work[C, j] * work[K, j]

        f_mu = f_s2 = 0.0
        if at_shape < size and problem.log_time[i] > -math.inf:
            event, log_hazard = problem.event[i], shape * problem.log_time[i]
            for a in range(w.shape[1]):
                log_hazard += w[i, a] * theta[at_beta2 + a]
            if m and cross != INDEPENDENT:
                value, f_hazard, f_mu, f_s2 = event_term(log_hazard, event, mu, s2)
            else:
                hazard = math.exp(log_hazard)
                value, f_hazard = event * log_hazard - hazard, event - hazard
            loglik += value + event * theta[at_shape]
            for a in range(w.shape[1]):
                scores[at_beta2 + a] = f_hazard * w[i, a]
            scores[at_shape] = f_hazard * shape * problem.log_time[i] + event
        if problem.barrier or not s2 > 0.0:
            loglik, f_s2 = loglik + problem.barrier * math.log(s2), f_s2 + problem.barrier / s2
        sums.tightness[0] += s2**-8

        for j in range(m):
            sd = at_sigma + own_sd * visit[row + j]
            f_e = f_mu * work[K, j] - work[A, j]
            f_c = f_mu * work[A, j] - 2.0 * f_s2 * work[K, j]
            for a in range(at_sigma):
                scores[a] -= f_e * precision[sd] * x[row + j, a]
            scores[sd] -= 1.0 + f_e * work[E, j]
            if cross == ARMA:
                scores[at_cross] += f_c * work[C, j] / theta[at_cross]
                scores[at_cross + 1] += f_c * work[C, j] * problem.distance[row + j]
            elif cross != INDEPENDENT:
                scores[at_cross + (visit[row + j] if cross == BY_VISIT else 0)] += f_c
        if m > 1:
            correlation.add_scores(
                within, rho, lag, visit, row, m, work, f_mu, f_s2, scores, at_within
            )
        sums.loglik[0] += loglik
        for a in range(size):
            sums.gradient[a] += scores[a]
        for a in range(size if outer else 0):
            for b in range(size):
                sums.outer[a, b] += scores[a] * scores[b]
    return sums


def sweep(problem: CopulaProblem, theta: Floats, team: Team, outer: bool = False) -> CopulaSums:
    tasks = [(problem, theta, outer, *share) for share in cut(len(problem.event), _SHARE)]
    return add_up(list(team.map(_sweep, tasks)))


def climb(problem: CopulaProblem, theta: Floats, limits: Limits, team: Team) -> Maximum:
    """BFGS, started from the outer product of the scores where it sets out."""
    outer = sweep(problem, theta, team, outer=True).outer
    ridge = 1e-3 * np.diag(outer) + 1e-4 * len(problem.event)
    covariance, _ = dense.inverse(outer + np.diag(ridge), 0.0)

    def evaluate(theta: Floats) -> Point:
        sums = sweep(problem, theta, team)
        return Point(sums.loglik[0], sums.gradient, covariance @ sums.gradient)

    return maximise(evaluate, theta, limits)


def smallest_variance(problem: CopulaProblem, theta: Floats, team: Team) -> float:
    """About the least Var(z | y) of any subject. It is zero on the edge of positive definiteness."""
    return float(sweep(problem, theta, team).tightness[0] ** (-1 / 8))


def observed_information(problem: CopulaProblem, theta: Floats, team: Team) -> Floats:
    """Differences of the analytic gradient, which are good to about six digits."""
    step, centre = 1e-7, sweep(problem, theta, team).gradient
    moved = [sweep(problem, theta + step * unit, team).gradient for unit in np.eye(len(theta))]
    information = (centre - np.array(moved)) / step
    return (information + information.T) / 2
