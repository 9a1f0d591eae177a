"""Correlation matrices R within a subject's measurements, without forming them where possible.

`solve` gives a = R^-1 e, k = R^-1 c and log |R|. `add_scores` gives the derivative of -log |R| / 2
- e'R^-1 e / 2 + f(mu = c'R^-1 e, s2 = 1 - c'R^-1 c) along each parameter of R, which is

    -trace(R^-1 dR) / 2 + a' dR a / 2 - f_mu k' dR a + f_s2 k' dR k.
"""

import math

from jmsim.arrays import Floats, Ints
from jmsim.engine.numerics import dense
from jmsim.engine.numerics.jit import kernel, leaf
from jmsim.engine.numerics.special import exp

EXCHANGEABLE, AR1, AR1_INDEX, UNSTRUCTURED = range(4)
E, C, A, K, PHI, PRECISION, INVERSE = range(7)
"""Rows of the work array: a subject's e, c, a and k; AR(1)'s correlation at each step; each
1 / sigma; and from there on, an unstructured R^-1."""


@leaf
def solve(
    kind: int, rho: Floats, lag: Floats, visit: Ints, row: int, m: int, work: Floats
) -> float:
    """a, k and log |R| in (D32), for m measurements from `row`. NaN unless R is valid."""
    if kind == EXCHANGEABLE:
        rest = 1.0 - rho[0]
        whole = 1.0 + (m - 1) * rho[0]
        for given, solved in ((E, A), (C, K)):
            total = 0.0
            for j in range(m):
                total += work[given, j]
            for j in range(m):
                work[solved, j] = (work[given, j] - total * rho[0] / whole) / rest
        return (m - 1) * math.log(rest) + math.log(whole)
    if kind == UNSTRUCTURED:
        for j in range(m):
            work[INVERSE + j, j] = 1.0
            for i in range(j):
                work[INVERSE + j, i] = work[INVERSE + i, j] = rho[
                    pair(visit[row + j], visit[row + i])
                ]
        log_determinant = dense.invert(work[INVERSE : INVERSE + m, :m])
        for j in range(m):
            work[A, j] = work[K, j] = 0.0
            for i in range(m):
                work[A, j] += work[INVERSE + j, i] * work[E, i]
                work[K, j] += work[INVERSE + j, i] * work[C, i]
        return log_determinant
    # AR(1) is a Markov chain, so R^-1 is tridiagonal: one innovation for each step.
    log_rho = math.log(abs(rho[0]))
    determinant = 1.0
    log_determinant = 0.0
    work[A, 0], work[K, 0] = work[E, 0], work[C, 0]
    for j in range(1, m):
        phi = exp(lag[row + j] * log_rho)
        work[PHI, j] = phi = -phi if kind == AR1_INDEX and rho[0] < 0 and lag[row + j] % 2 else phi
        for given, solved in ((E, A), (C, K)):
            work[solved, j] = (work[given, j] - phi * work[given, j - 1]) / (1.0 - phi * phi)
            work[solved, j - 1] -= phi * work[solved, j]
        determinant *= 1.0 - phi * phi
        if determinant < 1e-200:
            determinant, log_determinant = 1.0, log_determinant + math.log(determinant)
    return log_determinant + math.log(determinant) if log_rho < 0.0 else math.nan


@leaf
def add_scores(
    kind: int,
    rho: Floats,
    lag: Floats,
    visit: Ints,
    row: int,
    m: int,
    work: Floats,
    f_mu: float,
    f_s2: float,
    scores: Floats,
) -> None:
    """(D33) of docs/derivations.md, for each parameter of R."""
    if kind == UNSTRUCTURED:
        for j in range(m):
            for i in range(j):
                a_j = work[A, j]
                a_i = work[A, i]
                k_j = work[K, j]
                k_i = work[K, i]
                quadratic = a_j * a_i - f_mu * (a_j * k_i + k_j * a_i) + 2.0 * f_s2 * k_j * k_i
                scores[pair(visit[row + j], visit[row + i])] += quadratic - work[INVERSE + j, i]
        return
    # Running sums over i < j of R_ji v_i, and of dR_ji v_i, for v = a and v = k.
    sum_a = sum_k = slope_a = slope_k = 0.0
    for j in range(1, m):
        sum_a = sum_a + work[A, j - 1]
        sum_k = sum_k + work[K, j - 1]
        if kind == EXCHANGEABLE:
            slope_a = sum_a
            slope_k = sum_k
            scores[0] += 0.5 * m * rho[0] / ((1.0 - rho[0]) * (1.0 + (m - 1) * rho[0]))
        else:
            phi = work[PHI, j]
            slope = lag[row + j] * phi / rho[0]
            slope_a = slope * sum_a + phi * slope_a
            slope_k = slope * sum_k + phi * slope_k
            sum_a = phi * sum_a
            sum_k = phi * sum_k
            scores[0] += phi * slope / (1.0 - phi * phi)
        a = work[A, j]
        k = work[K, j]
        scores[0] += a * slope_a - f_mu * (a * slope_k + k * slope_a) + 2.0 * f_s2 * k * slope_k


@kernel
def pair(later: int, earlier: int) -> int:
    """Where the correlation of two scheduled visits stands among R's parameters in (D32)."""
    return later * (later - 1) // 2 + earlier
