"""The multivariate linear mixed model, which the joint and mixture models build on.

Equations such as (D2) are those of docs/derivations.md. Each marker arrives standardised:
with N measurements, X'X = N I, X'y = 0 and y'y = N. So only the products with Z are kept for each
subject, and a pass over the data costs the same however many visits there are.

Parameters begin with beta, then log sigma^2, then a square root of D. The root is a full matrix
within each block of D, which makes a singular D an ordinary point that the optimiser can reach.
"""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.engine.numerics import batched, dense
from jmsim.engine.numerics.jit import any_bool, borrowed, kernel
from jmsim.engine.numerics.optimise import Limits, Maximum, Point, maximise
from jmsim.engine.numerics.second_process import Call
from jmsim.engine.numerics.special import LOG_2PI
from jmsim.engine.numerics.threads import Threads, add_up, task_ranges

SMALLEST_VARIANCE = 1e-7
"""Added to the diagonal of D, so that it can always be inverted."""


@borrowed
class Measurements(NamedTuple):
    """Row c of each product belongs to random effect c; its columns are that marker's own."""

    zz: Floats  # (subjects, r, most random effects of a marker)
    zx: Floats  # (subjects, r, most fixed effects of a marker)
    zy: Floats  # (subjects, r, 1)
    counts: Floats  # (markers,) measurements in all; zero for a marker that is not normal
    marker: Ints  # (r,) the marker of each random effect
    random_start: Ints  # (markers + 1,) where each marker's random effects begin
    fixed_start: Ints  # (markers + 1,)
    is_free: Flags  # (r, r) the entries of D that lie within its blocks; the others are zero
    block: int  # subjects handled at a time
    n_subjects: int  # fewer than the rows, where each has several paths; see `joint.paths`
    has_frailty: bool  # it is then the one random effect of a last marker, which has no data


class MixedParameters(NamedTuple):
    beta: Floats
    sigma2: Floats
    root: Floats
    covariance: Floats  # D
    precision: Floats  # D^-1
    log_determinant: float
    size: int  # how many entries of the parameter vector these take


class GivenMarkers(NamedTuple):
    """b | y ~ N(mean, variance) for a block of subjects, and the products it came from."""

    mean: Floats
    variance: Floats
    loglik: Floats  # log f(y), less the terms that `update` adds for all subjects at once
    zz: Floats
    zx: Floats
    zr: Floats  # Z'(y - X beta)


class MixedSums(NamedTuple):
    """What the M-step needs, summed over subjects."""

    loglik: Floats  # (1,)
    second_moment: Floats  # E[b b']
    variance: Floats  # A
    explained: Floats  # X'Z E[b]
    absorbed: Floats  # X'Z A Z'X / sigma^4: the information on beta that b takes
    squares: Floats  # E[b'Z'Z b - 2 b'Z'(y - X beta)], by marker
    leverage: Floats  # trace(Z'Z A) / sigma^2, by marker
    outside_score: Floats  # of beta, from the hazards and from markers that are not normal
    outside_information: Floats  # X'WX of those markers


@kernel
def unpack(data: Measurements, x: Floats) -> MixedParameters:
    """The parameters of (D1), from the optimiser's vector."""
    p = data.fixed_start[-1]
    markers = len(data.counts)
    r = len(data.marker)
    sigma2 = np.empty(markers)
    root = np.empty((r, r))
    for k in range(markers):
        sigma2[k] = math.exp(x[p + k])
    for a in range(r):
        for b in range(r):
            root[a, b] = x[p + markers + a * r + b] if data.is_free[a, b] else 0.0
    covariance = dense.product(root, dense.transposed(root))
    for a in range(r):
        covariance[a, a] += SMALLEST_VARIANCE
    precision, log_determinant = dense.stable_inverse(covariance)
    size = p + markers + r * r
    return MixedParameters(
        beta=x[:p],
        sigma2=sigma2,
        root=root,
        covariance=covariance,
        precision=precision,
        log_determinant=log_determinant,
        size=size,
    )


@kernel
def variance_given(
    data: Measurements, parameters: MixedParameters, zz: Floats
) -> tuple[Floats, Floats]:
    """A = (Z' Sigma^-1 Z + D^-1)^-1 of (D2), and the log determinant of its inverse."""
    variance = batched.repeat(parameters.precision, zz.shape[2])
    for c, k in enumerate(data.marker):
        for j, other in enumerate(range(data.random_start[k], data.random_start[k + 1])):
            dense.add_multiple(variance[c, other], 1.0 / parameters.sigma2[k], zz[c, j])
    return variance, batched.invert(variance)


@kernel
def given_markers(
    data: Measurements, parameters: MixedParameters, first: int, last: int
) -> GivenMarkers:
    """(D2) and (D3). The mean is A Z' Sigma^-1 (y - X beta)."""
    zz = batched.gather(data.zz, first, last)
    zx = batched.gather(data.zx, first, last)
    zr = batched.gather(data.zy, first, last)
    r, _, n = zr.shape
    variance, loglik = variance_given(data, parameters, zz)
    pull = np.empty((r, 1, n))
    for c in range(r):
        k = data.marker[c]
        weight = 1.0 / parameters.sigma2[k]
        for j, column in enumerate(range(data.fixed_start[k], data.fixed_start[k + 1])):
            dense.add_multiple(zr[c, 0], -parameters.beta[column], zx[c, j])
        for i in range(n):
            pull[c, 0, i] = weight * zr[c, 0, i]
    mean = batched.multiply(variance, pull)
    quadratic = batched.multiply(batched.transpose(pull), mean)
    for i in range(n):
        loglik[i] = 0.5 * (quadratic[0, 0, i] - loglik[i] - parameters.log_determinant)
    return GivenMarkers(mean=mean, variance=variance, loglik=loglik, zz=zz, zx=zx, zr=zr)


@kernel
def empty_sums(data: Measurements) -> MixedSums:
    """Zeros, in which `add_block` gathers the sums of (D5) and (D6)."""
    p = data.fixed_start[-1]
    markers = len(data.counts)
    r = len(data.marker)
    return MixedSums(
        loglik=np.zeros(1),
        second_moment=np.zeros((r, r)),
        variance=np.zeros((r, r)),
        explained=np.zeros(p),
        absorbed=np.zeros((p, p)),
        squares=np.zeros(markers),
        leverage=np.zeros(markers),
        outside_score=np.zeros(p),
        outside_information=np.zeros((p, p)),
    )


@kernel
def add_block(
    sums: MixedSums,
    data: Measurements,
    parameters: MixedParameters,
    prior: GivenMarkers,
    mean: Floats,
    variance: Floats,
    share: Floats,
) -> None:
    """Add to the sums of (D5) and (D6), given b's mean and variance under all the data.

    Each subject counts by its `share`, which is 1 unless it is one of several paths.
    """
    r, _, n = mean.shape
    marker = data.marker
    fixed_start = data.fixed_start
    random_start = data.random_start
    sums.loglik[0] += dense.dot(prior.loglik, share)
    second = variance.copy()
    batched.add_product(second, mean, batched.transpose(mean))
    second = batched.scaled(second, share)
    mean = batched.scaled(mean, share)
    within = batched.scaled(prior.variance, share)
    # The step for D rests on how much the data narrow b, and only the events narrow a frailty.
    narrowed = variance if data.has_frailty else prior.variance

    xza = np.zeros((fixed_start[-1], r, n))
    for c in range(r):
        k = marker[c]
        for other in range(r):
            sums.second_moment[c, other] += batched.total(second[c, other])
            sums.variance[c, other] += dense.dot(narrowed[c, other], share)
        sums.squares[k] -= 2.0 * dense.dot(prior.zr[c, 0], mean[c, 0])
        for j, other in enumerate(range(random_start[k], random_start[k + 1])):
            sums.squares[k] += dense.dot(prior.zz[c, j], second[c, other])
            leverage = dense.dot(prior.zz[c, j], within[c, other])
            sums.leverage[k] += leverage / parameters.sigma2[k]
        for j, column in enumerate(range(fixed_start[k], fixed_start[k + 1])):
            sums.explained[column] += dense.dot(prior.zx[c, j], mean[c, 0])
            for other in range(r):
                for i in range(n):
                    xza[column, other, i] += prior.zx[c, j, i] * within[c, other, i]
    for m in range(len(data.counts)):
        for row in range(fixed_start[m], fixed_start[m + 1]):
            for c in range(r):
                k = marker[c]
                weight = 1.0 / (parameters.sigma2[m] * parameters.sigma2[k])
                for j, column in enumerate(range(fixed_start[k], fixed_start[k + 1])):
                    sums.absorbed[row, column] += weight * dense.dot(xza[row, c], prior.zx[c, j])


@kernel
def update(
    data: Measurements,
    parameters: MixedParameters,
    sums: MixedSums,
    classical: bool,
    gradient: Floats,
    step: Floats,
) -> float:
    """Fill in the scores (D5) and the step (D6), and return the log-likelihood.

    Each block moves by its score over its information. With the complete data's information
    (`classical`) that is EM's closed-form update. With the marginal model's it is Fisher scoring,
    which does not slow down when the random effects are poorly determined.
    """
    p = len(parameters.beta)
    markers = len(data.counts)
    marginal = 0.0 if classical else 1.0
    loglik = sums.loglik[0]
    information = np.zeros((p, p))
    for k in range(markers):
        count = data.counts[k]
        sigma2 = parameters.sigma2[k]
        if not count:
            for a in range(data.fixed_start[k], data.fixed_start[k + 1]):
                gradient[a] = sums.outside_score[a]
                dense.add_multiple(information[a], 1.0, sums.outside_information[a])
                dense.add_multiple(information[a], -marginal, sums.absorbed[a])
            gradient[p + k] = step[p + k] = 0.0
            continue
        marginal_squares = count
        squares = sums.squares[k]
        for a in range(data.fixed_start[k], data.fixed_start[k + 1]):
            marginal_squares += count * parameters.beta[a] * parameters.beta[a]
            gradient[a] = -(count * parameters.beta[a] + sums.explained[a]) / sigma2
            gradient[a] += sums.outside_score[a]
            information[a, a] = count / sigma2
            dense.add_multiple(information[a], -marginal, sums.absorbed[a])
        loglik -= 0.5 * (count * (LOG_2PI + math.log(sigma2)) + marginal_squares / sigma2)
        gradient[p + k] = 0.5 * ((marginal_squares + squares) / sigma2 - count)
        freedom = max(count - marginal * sums.leverage[k], 0.05 * count)
        step[p + k] = math.log(max(1.0 + 2.0 * gradient[p + k] / freedom, 0.05))
    dense.newton_step(information, gradient[:p], step[:p])
    roots = slice(p + markers, parameters.size)
    _update_root(data, parameters, sums, classical, gradient[roots], step[roots])
    return loglik


@kernel
def _update_root(
    data: Measurements,
    parameters: MixedParameters,
    sums: MixedSums,
    classical: bool,
    gradient: Floats,
    step: Floats,
) -> None:
    """(D5) and (D6) for the square root of D. Each of its blocks moves by its own sums."""
    n = data.n_subjects
    r = len(parameters.root)
    root = parameters.root
    precision = parameters.precision
    second_moment = np.zeros((r, r, 1))
    surplus = np.zeros((r, r))
    shrinkage = np.zeros((r, r))
    for a in range(r):
        for b in range(r):
            if data.is_free[a, b]:
                second_moment[a, b, 0] = sums.second_moment[a, b]
                surplus[a, b] = sums.second_moment[a, b] / n - parameters.covariance[a, b]
                shrinkage[a, b] = parameters.covariance[a, b] - sums.variance[a, b] / n
    whitened_root = dense.product(precision, root)
    score = dense.product(precision, dense.product(surplus, whitened_root))
    pursued = score.copy()  # The gradient itself stays whole, or the optimiser would be misled.
    if data.has_frailty:
        _keep_variance(root[r - 1], pursued[r - 1])
    # The information on D is about n/2 P (x) P, with P the mean of Z' Var(y)^-1 Z. The ridge on
    # root' P root stands for the curvature that is left where D is singular.
    marginal = dense.product(precision, dense.product(shrinkage, precision))
    left, _ = dense.inverse(marginal, 1e-2)
    reliability = dense.product(dense.transposed(root), dense.product(marginal, root))
    right, _ = dense.inverse(reliability, 0.02)
    move = dense.product(left, dense.product(pursued, right))
    if data.has_frailty:
        _keep_variance(root[r - 1], move[r - 1])
    closed_form = batched.cholesky(second_moment)
    for a in range(r):
        for b in range(r):
            gradient[a * r + b] = n * score[a, b]
            em_move = closed_form[a, b, 0] / math.sqrt(n) - root[a, b]
            step[a * r + b] = em_move if classical else 0.5 * move[a, b]


@kernel
def _keep_variance(row: Floats, move: Floats) -> None:
    """Take from a move of the root's row the part that lengthens it, as (D60) asks."""
    dense.add_multiple(move, -dense.dot(row, move) / dense.dot(row, row), row)


@kernel
def _pass_over(data: Measurements, x: Floats, first: int, last: int) -> MixedSums:
    """The sums of (D5) and (D6) for the markers alone, where (D2) is the whole posterior."""
    parameters = unpack(data, x)
    sums = empty_sums(data)
    for start in range(first, last, data.block):
        prior = given_markers(data, parameters, start, min(start + data.block, last))
        add_block(
            sums, data, parameters, prior, prior.mean, prior.variance, np.ones(len(prior.loglik))
        )
    return sums


@kernel
def m_step(data: Measurements, x: Floats, sums: MixedSums) -> Point:
    """The step (D6) for the markers alone."""
    gradient = np.empty(len(x))
    step = np.empty(len(x))
    classical = any_bool(False)
    loglik = update(data, unpack(data, x), sums, classical, gradient, step)
    return Point(loglik, gradient, step)


def fit_mixed(data: Measurements, limits: Limits, threads: Threads) -> Maximum:
    """Maximum likelihood for the markers alone. It also starts the joint and mixture models."""
    r = len(data.marker)
    effects_of_marker = np.diff(data.random_start)[data.marker]
    root = np.diag(np.sqrt(0.6 / effects_of_marker))
    x = np.concatenate(
        [np.zeros(data.fixed_start[-1]), np.full(len(data.counts), -1.0), root.reshape(r * r)]
    )
    return maximise(lambda x: m_step(data, x, full_pass(data, x, threads)), x, limits)


def full_pass(data: Measurements, x: Floats, threads: Threads) -> MixedSums:
    tasks = [(data, x, *subjects) for subjects in task_ranges(len(data.zy), data.block)]
    return add_up(list(threads.map(_pass_over, tasks)))


def pass_to_compile(data: Measurements) -> Call:
    return Call(_pass_over, data, np.empty(0), 0, 0)


def fit_to_compile(data: Measurements) -> list[Call]:
    """The kernels of `fit_mixed`, and of reading its result."""
    x = np.empty(0)
    return [Call(m_step, data, x, pass_to_compile(data)), Call(unpack, data, x)]


@kernel
def cross_products(left: Floats, right: Floats, start: Ints) -> Floats:
    """The products in (D2): left' right over each subject's rows, which begin at `start`."""
    products = np.empty((len(start) - 1, left.shape[1], right.shape[1]))
    for i in range(len(products)):
        for a in range(left.shape[1]):
            for b in range(right.shape[1]):
                value = 0.0
                for row in range(start[i], start[i + 1]):
                    value += left[row, a] * right[row, b]
                products[i, a, b] = value
    return products
