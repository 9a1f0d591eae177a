"""Restricted maximum likelihood (REML) for the markers alone: (D42) of docs/derivations.md."""

from collections.abc import Callable

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.mixed import likelihood as mixed
from jmsim.engine.mixed.information import MixedScores, by_subject, free_entries
from jmsim.engine.mixed.likelihood import Measurements, MixedSums
from jmsim.engine.numerics.optimise import Point
from jmsim.engine.numerics.special import LOG_2PI
from jmsim.engine.numerics.threads import Threads, cut

_STEP = 1e-4  # Relative, for differences of the score.


def evaluate(data: Measurements, x: Floats, threads: Threads) -> Point:
    return mixed.m_step(data, x, _restricted_sums(data, x, threads)[0])


def _restricted_sums(data: Measurements, x: Floats, threads: Threads) -> tuple[MixedSums, Floats]:
    """The sums of (D5), averaged over beta's own uncertainty; and the information on beta."""
    parameters = mixed.unpack(data, x)
    sums = mixed.full_pass(data, x, threads)
    scores = MixedScores(data, parameters)
    information = np.diag((data.counts / parameters.sigma2)[scores.fixed_marker]) - sums.absorbed
    sign, log_determinant = np.linalg.slogdet(information)
    if not sign > 0:
        return sums._replace(loglik=np.full(1, np.nan)), information
    covariance = np.linalg.inv(information)
    second_moment = sums.second_moment.copy()
    squares = sums.squares + data.counts * np.bincount(scores.fixed_marker, np.diag(covariance))
    for first, last in cut(len(data.zy), data.block):
        prior = mixed.given_markers(data, parameters, first, last)
        zz, zx, _ = map(by_subject, scores.products(prior))
        on_beta = by_subject(prior.variance) @ zx  # K
        spread = on_beta @ covariance
        extra = spread @ on_beta.transpose(0, 2, 1)
        second_moment += extra.sum(axis=0)
        by_effect = (zz * extra).sum(axis=(0, 2)) - 2 * (spread * zx).sum(axis=(0, 2))
        squares += parameters.sigma2 * np.bincount(data.marker, by_effect)
    loglik = sums.loglik + (len(information) * LOG_2PI - log_determinant) / 2
    return sums._replace(loglik=loglik, second_moment=second_moment, squares=squares), information


def information(
    data: Measurements, standard: Floats, to_vector: Callable[[Floats], Floats], threads: Threads
) -> Floats:
    """On beta, sigma^2 and the free entries of D, which `standard` holds.

    Beta's is that of generalised least squares. The variances' is by differences of their scores.
    """
    p = data.fixed_start[-1]
    markers = len(data.counts)
    row, column = free_entries(data)

    def score(values: Floats) -> Floats:
        x = to_vector(values)
        parameters = mixed.unpack(data, x)
        sums, _ = _restricted_sums(data, x, threads)
        gradient = mixed.m_step(data, x, sums).gradient
        surplus = sums.second_moment - len(data.zy) * parameters.covariance
        on_d = parameters.precision @ surplus @ parameters.precision
        on_sigma2 = gradient[p : p + markers] / parameters.sigma2
        return np.concatenate([gradient[:p], on_sigma2, on_d[row, column] / (1 + (row == column))])

    variances = standard[p + markers :][row == column]
    sizes = np.append(standard[p : p + markers], np.sqrt(variances[row] * variances[column]))
    moves = np.diag(np.append(np.zeros(p), _STEP * sizes))[p:]
    curvature = np.array(
        [(score(standard - m) - score(standard + m)) / (2 * m.sum()) for m in moves]
    )
    found = np.zeros((len(standard),) * 2)
    found[:p, :p] = _restricted_sums(data, to_vector(standard), threads)[1]
    among = curvature[:, p:] - curvature[:, :p] @ np.linalg.solve(found[:p, :p], curvature[:, :p].T)
    found[p:, p:] = (among + among.T) / 2
    return found
