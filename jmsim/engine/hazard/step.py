"""The M-step of hazards whose baselines are of any kind. Equations are in docs/derivations.md."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard.breslow import HazardSums, breslow_step
from jmsim.engine.hazard.timegrid import TimeGrid
from jmsim.engine.numerics import dense
from jmsim.engine.numerics.jit import kernel


@kernel
def hazard_step(
    grid: TimeGrid, rates: Floats, sums: HazardSums, profiled: bool, baseline_follows: bool
) -> tuple[Floats, Floats]:
    """The scores (D15) and the step (D16), each for gamma and then the baselines' coefficients.

    `sums.at_risk` has a row for each atom. The smooth baselines are eliminated first, by (D35), and
    what is left is Breslow's problem.
    """
    p = len(sums.at_event)
    size = len(sums.events)
    gradient = np.empty(p + size)
    step = np.zeros(p + size)
    at_event = sums.at_event.copy()
    information = sums.information.copy()
    absorbed = np.zeros(p)  # The part of gamma's score that the smooth baselines' step takes.
    follow = np.zeros((size, p))
    stepped = np.empty(size, np.int64)
    at_risk = np.zeros((size, 1 + p))
    jumps = np.empty(size)
    count = 0
    atom_start = grid.stretch_start[:: grid.panels]
    for baseline in range(len(grid.is_smooth)):
        start = grid.coefficient_start[baseline]
        end = grid.coefficient_start[baseline + 1]
        if not grid.is_smooth[baseline]:
            for j in range(atom_start[baseline], atom_start[baseline + 1]):
                place = count + grid.first[j] - start
                jumps[place] = rates[j]
                for a in range(1 + p):
                    at_risk[place, a] += sums.at_risk[j, a]
            for k in range(start, end):
                stepped[count] = k
                count += 1
            continue
        score, curvature, crossed = _smooth_sums(grid, rates, sums, baseline, at_event)
        inverse, _ = dense.inverse(curvature, 1e-9)
        solved = dense.product(inverse, crossed)
        for k in range(end - start):
            gradient[p + start + k] = score[k]
            step[p + start + k] = dense.dot(inverse[k], score)
            dense.put(follow[start + k], 0, solved[k])
            dense.add_multiple(absorbed, score[k], solved[k])
            for a in range(p if profiled else 0):
                dense.add_multiple(information[a], -crossed[k, a], solved[k])

    dense.add_multiple(at_event, -1.0, absorbed)
    events = np.empty(count)
    for place in range(count):
        events[place] = sums.events[stepped[place]]
    rest = HazardSums(events, at_risk[:count], at_event, information)
    scores, moves = breslow_step(rest, jumps[:count], profiled, baseline_follows)
    for a in range(p):
        gradient[a] = scores[a] + absorbed[a]
        step[a] = moves[a]
    for k in range(size if baseline_follows else 0):
        step[p + k] -= dense.dot(follow[k], moves[:p])
    for place in range(count):
        gradient[p + stepped[place]] = scores[p + place]
        step[p + stepped[place]] = moves[p + place]
    return gradient, step


@kernel
def _smooth_sums(
    grid: TimeGrid, rates: Floats, sums: HazardSums, baseline: int, gamma_score: Floats
) -> tuple[Floats, Floats, Floats]:
    """(D35): a smooth baseline's score, its information, and that between it and gamma.

    Its atoms' part of gamma's score is taken off `gamma_score`.
    """
    start = grid.coefficient_start[baseline]
    size = grid.coefficient_start[baseline + 1] - start
    p = len(gamma_score)
    score = sums.events[start : start + size].copy()
    curvature = np.zeros((size, size))
    crossed = np.zeros((size, p))
    atom_start = grid.stretch_start[:: grid.panels]
    for j in range(atom_start[baseline], atom_start[baseline + 1]):
        first = grid.first[j] - start
        band = min(grid.basis.shape[1], size - first)
        for a in range(p):
            gamma_score[a] -= rates[j] * sums.at_risk[j, 1 + a]
        for k in range(band):
            weight = rates[j] * grid.basis[j, k]
            score[first + k] -= weight * sums.at_risk[j, 0]
            for other in range(band):
                curvature[first + k, first + other] += (
                    weight * grid.basis[j, other] * sums.at_risk[j, 0]
                )
            for a in range(p):
                crossed[first + k, a] += weight * sums.at_risk[j, 1 + a]
    return score, curvature, crossed
