"""The mixture model's empirical and observed information, at a cost linear in subjects.

Equations such as (D31) are those of docs/derivations.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jmsim.arrays import Floats
from jmsim.engine.mixed.information import MixedScores, by_subject
from jmsim.engine.mixed.likelihood import GivenMarkers
from jmsim.engine.mixture import e_step as causes
from jmsim.engine.mixture import likelihood as mixture
from jmsim.engine.mixture.e_step import CauseMoments, CausePosterior, Risks
from jmsim.engine.mixture.likelihood import MixtureProblem
from jmsim.engine.numerics import batched
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.engine.numerics.threads import Threads, cut


def cause_scores(
    risks: Risks, jumps: Floats, moments: CauseMoments, relative: Floats, *, centred: bool = True
) -> Floats:
    """Each subject's scores for (alpha, theta) and (gamma, nu), by (D27), the paper's (12).

    The baselines (A8) are substituted while the posterior expectations are held fixed, which
    centres Z = (X, U) on its mean M over the risk set. Only the moments' first rows are used.
    Unless they are `centred`, the baselines are held fixed too.
    """
    g = len(risks.enter)
    subject = risks.row_subject
    last_row = risks.row_start[1:] - 1
    w = risks.cause_covariates[:, 0, 1:].T
    x = risks.covariates[:, 0].T
    scores = [np.vstack([w * surprise[0], surprise[1:]]) for surprise in moments.surprise[:, 0]]
    at_exit = np.vstack([x[1:, last_row], moments.plain[0, 1:]])
    for k in range(g):
        tilted = moments.tilted[k, 0][:, subject] * relative[k]
        risk = np.ascontiguousarray(np.vstack([x * tilted[0], tilted[1:]]))
        at_risk = causes.risk_set_sums(risks, k, risk)
        mean = at_risk / at_risk[0]  # Led by a one, so that its running sum is the baseline.
        mean[1:] *= centred
        running = np.zeros((len(mean), 1 + mean.shape[1]))
        np.cumsum(mean * jumps[slice(*risks.jump_start[k : k + 2])], axis=1, out=running[:, 1:])
        over_row = running[:, risks.leave[k]] - running[:, risks.enter[k]]
        expected = risk[1:] * over_row[0] - risk[0] * over_row[1:]
        observed = (risks.status == k + 1) * (at_exit - mean[1:, risks.leave[k, last_row] - 1])
        scores.append(observed - np.add.reduceat(expected, risks.row_start[:-1], axis=1))
    return np.vstack(scores).T


def _jump_scores(
    risks: Risks, jumps: Floats, moments: CauseMoments, relative: Floats, directions: Floats
) -> Floats:
    """Each subject's scores for the log jumps, along the columns of `directions`."""
    last_row = risks.row_start[1:] - 1
    scores = np.zeros((len(risks.status), directions.shape[1]))
    for k in range(len(risks.enter)):
        own = slice(*risks.jump_start[k : k + 2])
        running = np.pad(np.cumsum(directions[own] * jumps[own, None], axis=0), ((1, 0), (0, 0)))
        risk = moments.tilted[k, 0, 0, risks.row_subject] * relative[k]
        expected = risk[:, None] * (running[risks.leave[k]] - running[risks.enter[k]])
        observed = (risks.status == k + 1)[:, None] * directions[own][risks.leave[k, last_row] - 1]
        scores += observed - np.add.reduceat(expected, risks.row_start[:-1])
    return scores


class WithJumps(NamedTuple):
    """The observed information, with the log jumps among the parameters."""

    among_parameters: Floats
    crossed: Floats  # (jumps, parameters)
    among_jumps: Callable[[Floats], Floats]  # its product with some directions
    slopes: Floats  # (jumps, parameters) how the best log jumps move with the parameters


class MixtureInformation:
    """For beta, sigma^2, the triangle of D, each (alpha, theta) and each (gamma, nu)."""

    def __init__(self, problem: MixtureProblem, x: Floats) -> None:
        self.problem = problem
        self.risks = problem.risks
        self.parameters = mixture.unpack(problem, x)
        self.mixed = MixedScores(problem.measurements, self.parameters.mixed)
        self.logit, self.hazard, _ = self.parameters.coefficients
        self.hazard_start = self.mixed.size + self.logit.size
        self.size = self.hazard_start + self.hazard.size
        numbers = problem.rule.nodes.size * len(self.hazard) * self.size
        self.cuts = cut(len(self.risks.status), min(max(2**19 // numbers, 32), 2048))

    def random_effects(self) -> list[tuple[Floats, Floats]]:
        return [mixture.e_step(self.problem, self.parameters, *cut)[2:] for cut in self.cuts]

    def empirical(
        self, residuals: Floats, threads: Threads, slopes: Floats | None = None
    ) -> Floats:
        """(D26), with the centred scores (D27); or given the jumps' `slopes`, with (D55)'s."""

        def expectations(first: int, last: int) -> tuple[Floats, ...]:
            prior, posterior, mean, variance = mixture.e_step(
                self.problem, self.parameters, first, last
            )
            scores = self.mixed.expected(prior, mean, variance)
            scores[:, : residuals.shape[1]] += residuals[first:last]
            first_rows = [moment[..., :1, :, :].copy() for moment in posterior.moments]
            return scores.T, posterior.relative, *first_rows

        parts = zip(*threads.map(expectations, self.cuts, "Standard errors"), strict=True)
        markers, relative, *moments = (np.concatenate(part, axis=-1) for part in parts)
        given = (self.risks, self.parameters.jumps, CauseMoments(*moments), relative)
        scores = np.hstack([markers.T, cause_scores(*given, centred=slopes is None)])
        if slopes is not None:
            scores += _jump_scores(*given, slopes)
        return scores.T @ scores

    def observed(self, threads: Threads) -> ObservedInformation:
        """Louis's formula (D17), with the baseline hazards profiled out by (D24) and (D31)."""
        information, crossed, _, slopes = self.with_jumps(threads)
        return ObservedInformation(information + crossed.T @ slopes, information)

    def with_jumps(self, threads: Threads) -> WithJumps:
        risks = self.risks
        size = self.size
        g, p = self.hazard.shape
        sums, at_risk = mixture.full_pass(self.problem, self.parameters, threads)
        information = np.zeros((size, size))
        information[: self.mixed.size, : self.mixed.size] = self.mixed.complete_information()
        logit = slice(self.mixed.size, self.hazard_start)
        information[logit, logit] = sums.logit_information
        crossed = np.zeros((len(risks.events), size))  # Between each jump and the parameters.
        for k in range(g):
            of_cause = slice(self.hazard_start + k * p, self.hazard_start + (k + 1) * p)
            information[of_cause, of_cause] = sums.hazard_information[k]
            own_jumps = slice(*risks.jump_start[k : k + 2])
            crossed[own_jumps, of_cause] = at_risk[own_jumps, 1:]

        # A subject sees the jumps only through its g cumulative hazards H, which are differences
        # of the jumps' running sum. `between` and `within` are in terms of that running sum.
        between = np.zeros((len(risks.events) + 1, size))
        pieces = []
        for missing, rows, row_sums, piece in threads.map(
            self._missing, self.cuts, "Standard errors"
        ):
            information -= missing
            between[rows] += row_sums
            pieces.append(piece)
        values, row, column = (np.concatenate(part) for part in zip(*pieces, strict=True))
        within = sparse.csr_array((values, (row, column)), shape=(len(between),) * 2)
        jumps = self.parameters.jumps[:, None]
        crossed = (crossed - _sums_from_the_end(between)) * jumps

        def baseline_information(direction: Floats) -> Floats:
            running = np.zeros((len(direction) + 1, direction.shape[1]))
            np.cumsum(direction * jumps, axis=0, out=running[1:])
            return risks.events[:, None] * direction - jumps * _sums_from_the_end(within @ running)

        # The columns are independent, so a large problem shares them among threads.
        columns = np.array_split(crossed, 4 if len(crossed) > 5000 else 1, axis=1)
        tasks = [(baseline_information, np.ascontiguousarray(right)) for right in columns]
        solved = threads.map(_conjugate_gradients, tasks, "Standard errors")
        return WithJumps(information, crossed, baseline_information, -np.hstack(list(solved)))

    def _missing(self, first: int, last: int) -> tuple[Floats, Floats, Floats, tuple]:
        """The variance in (D17) of a block's scores, with each H as a further parameter."""
        risks = self.risks
        size = self.size
        g = len(self.hazard)
        prior, posterior, _, _ = mixture.e_step(self.problem, self.parameters, first, last)
        scores, probability = self._at_nodes(prior, posterior, first, last)
        scores -= probability[:, None] @ scores
        scores *= np.sqrt(probability)[..., None]
        flat = scores.reshape(-1, size + g)
        with_h = scores[..., size:].transpose(0, 2, 1) @ scores  # (subjects, causes, size + causes)

        rows = slice(risks.row_start[first], risks.row_start[last])
        ends = np.stack([risks.leave[:, rows], risks.enter[:, rows]]) + risks.jump_start[:-1, None]
        used, column = np.unique(ends, return_inverse=True)
        h = np.broadcast_to(
            g * (risks.row_subject[rows] - first) + np.arange(g)[:, None], ends.shape
        )
        values = np.stack([posterior.relative, -posterior.relative]).ravel()
        steps = sparse.csr_array(
            (values, (h.ravel(), column.ravel())), (g * (last - first), len(used))
        )
        index = np.arange(last - first + 1)
        spread = sparse.bsr_array((with_h[..., size:], index[:-1], index))
        within = (steps.T @ (spread @ steps)).tocoo()
        piece = (within.data, used[within.row], used[within.col])
        return (
            (flat.T @ flat)[:size, :size],
            used,
            steps.T @ with_h.reshape(-1, size + g)[:, :size],
            piece,
        )

    def _at_nodes(
        self, prior: GivenMarkers, posterior: CausePosterior, first: int, last: int
    ) -> tuple[Floats, Floats]:
        """The scores (D30), and the posterior, at each pair of a node and a cause."""
        risks = self.risks
        rule = self.problem.rule
        g, p = self.hazard.shape
        n = last - first
        u = (
            rule.nodes @ by_subject(batched.cholesky(prior.variance)).transpose(0, 2, 1)
            + prior.mean.T
        )
        nodes, r = rule.nodes.shape
        w = np.broadcast_to(
            risks.cause_covariates[first:last, :, 1:], (n, nodes, self.logit.shape[1] - r)
        )
        z = np.concatenate([w, u], axis=-1)
        logits = np.concatenate([z @ self.logit.T, np.zeros((n, nodes, 1))], axis=-1)
        pi = np.exp(logits - logits.max(axis=-1, keepdims=True))
        pi /= pi.sum(axis=-1, keepdims=True)
        starts = risks.row_start[first : last + 1]
        exposed = posterior.exposure.T[..., None] * risks.covariates[starts[0] : starts[-1]]
        cumulative = np.add.reduceat(exposed, starts[:-1] - starts[0])[:, None]  # H, then dH/dgamma
        status = risks.status[first:last, None, None]
        failed = status == np.arange(1, g + 1)
        eta = u @ self.hazard[:, -r:].T
        frailty = np.exp(np.minimum(eta, 300))
        residual = failed - cumulative[..., 0] * frailty
        log_density = failed * eta + residual - failed + rule.log_weights[:, None]
        probability = (
            pi * (failed | (status == 0)) * np.exp(log_density - posterior.loglik[:, None, None])
        )

        scores = np.zeros((n, nodes, g, self.size + g))
        stack = np.ascontiguousarray(u.transpose(1, 2, 0))
        of_markers = self.mixed.at_nodes(self.mixed.products(prior), stack)
        scores[..., : self.mixed.size] = by_subject(of_markers)[:, :, None]
        for k in range(g):
            surprise = np.eye(g)[k, :-1] - pi[..., :-1]
            logit_scores = surprise[..., None] * z[:, :, None]
            scores[:, :, k, self.mixed.size : self.hazard_start] = logit_scores.reshape(
                n, nodes, -1
            )
            of_cause = scores[:, :, k, self.hazard_start + k * p : self.hazard_start + (k + 1) * p]
            of_cause[..., :-r] = -frailty[..., k, None] * cumulative[:, :, k, 1:]
            of_cause[..., -r:] = residual[..., k, None] * u
            scores[:, :, k, self.size + k] = -frailty[..., k]
        return scores.reshape(n, nodes * g, -1), probability.reshape(n, -1)


def _sums_from_the_end(values: Floats) -> Floats:
    """The transpose of a running sum that starts from zero."""
    return np.cumsum(values[:0:-1], axis=0)[::-1]


def _conjugate_gradients(multiply: Callable[[Floats], Floats], right: Floats) -> Floats:
    """Solve for all columns at once; scipy takes one at a time. NaN if not positive definite."""
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = right.copy()
    squares = np.einsum("jp,jp->p", residual, residual)
    target = 1e-12 * squares + 1e-300
    for _ in range(2000):
        if (squares <= target).all():
            return solution
        image = multiply(direction)
        curvature = np.einsum("jp,jp->p", direction, image)
        if not (curvature >= 0).all():
            break
        length = squares / (curvature + 1e-300)
        solution += length * direction
        residual -= length * image
        before = squares
        squares = np.einsum("jp,jp->p", residual, residual)
        direction = residual + squares / (before + 1e-300) * direction
    return np.full_like(right, np.nan)
