"""Cox regression with covariates that change in time, by Breslow's partial likelihood.

Each episode stands as a subject of its own, and every term's effect is known. The sums over risk
sets go through the pseudo-times, so their cost is linear in episodes.
"""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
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


def partial_likelihood(problem: CoxProblem, gamma: Floats) -> tuple[float, Floats, Floats]:
    """The log partial likelihood (D31) of docs/derivations.md, its gradient and information."""
    terms, grid, segments = problem
    at_event = np.bincount(terms.coefficient, terms.at_event.sum(axis=0)[:, 0], len(gamma))
    records = risk.empty_records(grid, segments, 1 + len(gamma))
    sums = risk.risk_set_sums(grid, segments, _stretch_sums(problem, gamma, records), records)
    means = sums[:, 1:] / sums[:, :1]
    breslow = running_weights(grid, grid.events / sums[:, 0])
    information = _second_moments(problem, gamma, breslow) - (means.T * grid.events) @ means
    loglik = gamma @ at_event - grid.events @ np.log(sums[:, 0])
    return float(loglik), at_event - grid.events @ means, information


@kernel
def _risks(problem: CoxProblem, gamma: Floats, first: int, last: int) -> tuple[Floats, Floats]:
    """The v of (D31) at a block's slots, and (1, v) exp(v'gamma)."""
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
    """All episodes' parts in the risk sets of (D31)."""
    stretch_sums = risk.empty_stretch_sums(problem.grid, 1 + len(gamma))
    episodes = len(problem.terms.at_event)
    for first in range(0, episodes, _BLOCK):
        _, risks = _risks(problem, gamma, first, min(first + _BLOCK, episodes))
        risk.add_to_risk_sets(problem.segments, first, risks, stretch_sums, records)
    return stretch_sums


@kernel
def _second_moments(problem: CoxProblem, gamma: Floats, breslow: Floats) -> Floats:
    """The sum over events of the risk set's weighted mean of v v' in (D31), episode by episode."""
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
