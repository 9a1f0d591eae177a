"""Cox regression with covariates that change in time, by the partial likelihood.

Each episode stands as a subject of its own, and every term's effect is known. The sums over risk
sets go through the pseudo-times, so their cost is linear in episodes.
"""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.hazard import segments as risk
from jmsim.engine.hazard.segments import Segments
from jmsim.engine.hazard.terms import LogHazardTerms, at_slots
from jmsim.engine.hazard.timegrid import TimeGrid, running_weights
from jmsim.engine.numerics import dense
from jmsim.engine.numerics.jit import kernel

_BLOCK = 256


class CoxProblem(NamedTuple):
    terms: LogHazardTerms
    grid: TimeGrid
    segments: Segments


class CoxEvents(NamedTuple):
    """The events, in the order of their jumps."""

    episode: Ints
    jump: Ints
    covariates: Floats  # (events, coefficients) v(T)
    removed: Floats  # the share of its jump's own risks that leaves the risk set, in (D54)

    @classmethod
    def of(cls, terms: LogHazardTerms, episode: Ints, jump: Ints, *, by_efron: bool) -> "CoxEvents":
        order = np.argsort(jump, kind="stable")
        episode = episode[order]
        jump = jump[order]
        rank = np.arange(len(jump)) - np.searchsorted(jump, jump)
        to_coefficients = np.eye(terms.n_coefficients)[terms.coefficient]
        covariates = terms.at_event[episode, :, 0] @ to_coefficients
        return cls(episode, jump, covariates, by_efron * rank / np.bincount(jump)[jump])

    def by_jump(self, values: Floats) -> Floats:
        """Sums over the first axis."""
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.jump, prepend=-1)))


class PartialLikelihood:
    """(D34) of docs/derivations.md at one gamma. Tied events each have a risk set, by (D54)."""

    def __init__(self, problem: CoxProblem, events: CoxEvents, gamma: Floats) -> None:
        self.problem = problem
        self.events = events
        self.gamma = gamma
        _, grid, segments = problem
        records = risk.empty_records(grid, segments, 1 + len(gamma))
        sums = risk.risk_set_sums(grid, segments, _stretch_sums(problem, gamma, records), records)
        sums = sums[events.jump]
        log_risks = events.covariates @ gamma
        self._risks = np.exp(log_risks)
        if events.removed.any():
            own = np.column_stack([self._risks, events.covariates * self._risks[:, None]])
            sums -= events.removed[:, None] * events.by_jump(own)[events.jump]
        self._shares = 1 / sums[:, 0]  # Of its jump, from each event.
        self._means = sums[:, 1:] / sums[:, :1]
        self.loglik = float(log_risks.sum() - np.log(sums[:, 0]).sum())
        self.score = (events.covariates - self._means).sum(axis=0)
        self.jumps = events.by_jump(self._shares)

    def _for_the_removed(self, by_event: Floats) -> Floats:
        """What each event's own subject lacks of its jump's sum of these, times its risk."""
        events = self.events
        lacking = events.by_jump(by_event * (events.removed * self._shares)[:, None])
        return self._risks[:, None] * lacking[events.jump]

    def information(self) -> Floats:
        weights = running_weights(self.problem.grid, self.jumps)
        information = _second_moments(self.problem, self.gamma, weights)
        if self.events.removed.any():
            own = self.events.covariates
            information -= own.T @ (own * self._for_the_removed(np.ones((len(own), 1))))
        return information - self._means.T @ self._means

    def jump_slopes(self) -> Floats:
        """(jumps, coefficients): the derivatives of the log jumps."""
        return -self.events.by_jump(self._means * self._shares[:, None]) / self.jumps[:, None]

    def jump_variances(self) -> Floats:
        """Aalen's, of the log jumps for a known gamma."""
        return self.events.by_jump(self._shares**2) / self.jumps**2

    def score_residuals(self) -> Floats:
        """(episodes, coefficients): each one's part of the score, as in (D55)."""
        _, grid, segments = self.problem
        events = self.events
        n = len(self.problem.terms.at_event)
        rates = np.column_stack([self.jumps, -self.jumps[:, None] * self.jump_slopes()])
        running = [running_weights(grid, column.copy()) for column in rates.T]
        residuals = np.empty((n, len(self.gamma)))
        for first in range(0, n, _BLOCK):
            last = min(first + _BLOCK, n)
            _, risks = _risks(self.problem, self.gamma, first, last)
            weights = np.array([risk.slot_weights(grid, segments, w, first, last) for w in running])
            residuals[first:last] = (risks[0] * weights[1:] - risks[1:] * weights[0]).sum(axis=1).T
        means = events.by_jump(self._means) / np.bincount(events.jump)[:, None]
        of_one = self._for_the_removed(np.ones((len(events.jump), 1)))
        residuals[events.episode] += events.covariates * (1 + of_one) - means[events.jump]
        residuals[events.episode] -= self._for_the_removed(self._means)
        return residuals


@kernel
def _risks(problem: CoxProblem, gamma: Floats, first: int, last: int) -> tuple[Floats, Floats]:
    """The v of (D34) at a block's slots, and (1, v) exp(v'gamma)."""
    terms = problem.terms
    values = at_slots(terms, problem.grid, problem.segments, first, last)
    _, slots, n = values.shape
    covariates = np.zeros((len(gamma), slots, n))
    risks = np.zeros((1 + len(gamma), slots, n))
    for s in range(slots):
        for e in range(len(values)):
            dense.add_multiple(covariates[terms.coefficient[e], s], 1.0, values[e, s])
            dense.add_multiple(risks[0, s], gamma[terms.coefficient[e]], values[e, s])
        for i in range(n):
            risks[0, s, i] = math.exp(risks[0, s, i])
        for a in range(len(gamma)):
            for i in range(n):
                risks[1 + a, s, i] = covariates[a, s, i] * risks[0, s, i]
    return covariates, risks


@kernel
def _stretch_sums(problem: CoxProblem, gamma: Floats, records: Floats) -> Floats:
    """All episodes' parts in the risk sets of (D34)."""
    stretch_sums = risk.empty_stretch_sums(problem.grid, 1 + len(gamma))
    episodes = len(problem.terms.at_event)
    for first in range(0, episodes, _BLOCK):
        _, risks = _risks(problem, gamma, first, min(first + _BLOCK, episodes))
        risk.add_to_risk_sets(problem.segments, first, risks, stretch_sums, records)
    return stretch_sums


@kernel
def _second_moments(problem: CoxProblem, gamma: Floats, breslow: Floats) -> Floats:
    """The sum over events of the risk set's weighted mean of v v' in (D34), episode by episode."""
    p = len(gamma)
    moments = np.zeros((p, p))
    episodes = len(problem.terms.at_event)
    for first in range(0, episodes, _BLOCK):
        last = min(first + _BLOCK, episodes)
        covariates, risks = _risks(problem, gamma, first, last)
        weights = risk.slot_weights(problem.grid, problem.segments, breslow, first, last)
        for a in range(p):
            for s in range(len(weights)):
                for i in range(last - first):
                    risks[1 + a, s, i] *= weights[s, i]
                for b in range(p):
                    moments[a, b] += dense.dot(risks[1 + a, s], covariates[b, s])
    return moments
