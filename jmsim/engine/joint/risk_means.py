"""Sums over each risk set of what the hazard's scores hold, as in (D27) of docs/derivations.md."""

from functools import partial

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard import segments as risk
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.joint.likelihood import Block, JointProblem
from jmsim.engine.numerics.threads import Threads


def risks_of(fitted: FittedProblem, block: Block) -> Floats:
    """A stack of E[(1, v) exp(eta)], where v is the derivative of eta in all its parameters."""
    risks = block.posterior.risks
    if not len(fitted.in_beta):
        return risks
    on_beta = np.tensordot(fitted.to_beta, block.values.at_slots, (0, 0)) * risks[0]
    return np.concatenate([risks[:1], on_beta, risks[1:]])


def risk_set_sums(fitted: FittedProblem, threads: Threads, *, with_means: bool = True) -> Floats:
    """(atoms, 1 + parameters in the hazard), net of any truncation; or only the first column."""
    grid = fitted.problem.grid
    quantities = 1 + len(fitted.in_hazard) * with_means
    blocks = fitted.blocks(4 * fitted.problem.rule.points.size + 2 * quantities * fitted.most_slots)
    at_risk = np.zeros((len(grid.atoms), quantities))
    for sign, problem in fitted.likelihood.signed:
        records = risk.empty_records(grid, problem.segments, quantities)
        of_block = partial(_stretch_sums, fitted, problem, records)
        by_stretch = sum(threads.map(of_block, blocks, "Standard errors"), np.zeros(1))
        at_risk += sign * risk.risk_set_sums(grid, problem.segments, by_stretch, records)
    return at_risk


def _stretch_sums(
    fitted: FittedProblem, problem: JointProblem, records: Floats, first: int, last: int
) -> Floats:
    block = fitted.e_step(problem, first, last)
    risks = risks_of(fitted, block) if records.shape[1] > 1 else block.posterior.risks[:1]
    if len(problem.paths.subject):
        risks = risks * block.shares.share
    by_stretch = risk.empty_stretch_sums(problem.grid, len(risks))
    risk.add_to_risk_sets(problem.segments, first, risks, by_stretch, records)
    return by_stretch
