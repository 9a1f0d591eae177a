"""The M-step of a proportional hazard, which the joint and mixture models share."""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics import dense
from jmsim.engine.numerics.jit import kernel


class HazardSums(NamedTuple):
    """Expected sums over subjects, where v holds the p covariates of the log hazard eta."""

    events: Floats  # (jumps,) d_j
    at_risk: Floats  # (jumps, 1 + p) the risk set's sum of E[(1, v) exp(eta)]
    at_event: Floats  # (p,) the events' sum of E[v]
    information: Floats  # (p, p) on the coefficients, with the baseline fixed


@kernel
def breslow_step(
    sums: HazardSums, jumps: Floats, profiled: bool, baseline_follows: bool
) -> tuple[Floats, Floats]:
    """The scores (D15) and the step (D16), each for the coefficients and then the log jumps.

    If `profiled`, the coefficients' information loses what the baseline absorbs. If
    `baseline_follows`, the jumps also move to where the new coefficients will want them.
    """
    p = len(sums.at_event)
    gradient = np.empty(p + len(jumps))
    step = np.empty(p + len(jumps))
    means = np.empty((len(jumps), p))  # Of v over each risk set.
    profile_score = sums.at_event.copy()
    information = sums.information.copy()
    for a in range(p):
        gradient[a] = sums.at_event[a]
    for j in range(len(jumps)):
        expected = jumps[j] * sums.at_risk[j, 0]
        gradient[p + j] = sums.events[j] - expected
        step[p + j] = math.log(sums.events[j] / expected)
        for a in range(p):
            means[j, a] = sums.at_risk[j, 1 + a] / sums.at_risk[j, 0]
            gradient[a] -= expected * means[j, a]
            profile_score[a] -= sums.events[j] * means[j, a]
        if profiled:
            for a in range(p):
                for b in range(p):
                    information[a, b] -= expected * means[j, a] * means[j, b]
    dense.newton_step(information, profile_score, step[:p])
    if baseline_follows:
        for j in range(len(jumps)):
            for a in range(p):
                step[p + j] -= means[j, a] * step[a]
    return gradient, step
