"""The likelihood, scores and M-step of a joint or mixed model in which some markers are not normal.

The optimiser's vector begins with the families' own parameters, free of bounds. The rest is as for
normal markers, where a marker that is not normal has a log variance that stays at 0.
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard.breslow import HazardSums
from jmsim.engine.joint import entry
from jmsim.engine.joint import likelihood as joint
from jmsim.engine.joint.likelihood import JointSums
from jmsim.engine.mixed import likelihood as mixed
from jmsim.engine.mixed.likelihood import MixedSums
from jmsim.engine.numerics.optimise import Point
from jmsim.engine.numerics.threads import Threads, add_up, cut
from jmsim.engine.sites.e_step import SiteParameters, SiteProblem, e_step
from jmsim.engine.sites.marker_site import MarkerSite, add_weighted_products

_BLOCKS_IN_A_TASK = 4
_LONGEST_STEP = 1.0  # Of a family's parameter.


class _Sums(NamedTuple):
    of_model: JointSums | MixedSums
    own_score: Floats  # of the families' values
    own_information: Floats  # the sum of the products of the measurements' scores


def own_scores(site: MarkerSite) -> Floats:
    """(the family's values, measurements)."""
    return site.marker.family.parameter_scores(site.rows.observed, site.values, site.expected[3:])


def _pass_over(
    problem: SiteProblem, parameters: SiteParameters, records: Floats, first: int, last: int
) -> _Sums:
    """The sums of (D46) and the normal model's, over the blocks from `first` to `last`."""
    data = problem.measurements
    of_joint = joint.empty_sums(problem.hazards.problem) if problem.hazards else None
    sums = of_joint.mixed if of_joint else mixed.empty_sums(data)
    own_score = np.zeros(problem.n_family_values)
    own_information = np.zeros((problem.n_family_values, problem.n_family_values))
    for place in range(first, last):
        block = e_step(problem, parameters, place)
        # For the step alone, each site counts as a normal marker with weights W.
        working = block.prior
        share = block.hazards.shares.share if block.hazards else np.ones(len(block.loglik))
        for site in block.markers:
            family, of_beta, of_b, of_family, *_ = site.marker
            rows = site.rows
            counts = share[rows.subject]
            sums.loglik[0] += (family.log_constant(rows.observed, site.values) * counts).sum()
            for k, (_, x, z) in enumerate(rows.predictors):
                score, weights = site.expected[1 + 2 * k : 3 + 2 * k]
                sums.outside_score[of_beta[k]] += x @ (score * counts)
                sums.outside_information[of_beta[k], of_beta[k]] += (x * (weights * counts)) @ x.T
                add_weighted_products(z, x, rows.start, weights, working.zx[of_b[k]])
                add_weighted_products(z, z, rows.start, weights, working.zz[of_b[k]])
            scores = own_scores(site)
            own_score[of_family] += scores @ counts
            own_information[of_family, of_family] += (scores * counts) @ scores.T
        variance, _ = mixed.variance_given(data, parameters.mixed, working.zz)
        working = working._replace(variance=variance)
        if problem.hazards and of_joint and parameters.joint and block.hazards:
            hazards = block.hazards._replace(prior=working)
            joint.add_block(
                of_joint,
                records,
                problem.hazards.problem,
                parameters.joint,
                hazards,
                problem.blocks[place][0],
            )
        else:
            mixed.add_block(
                sums, data, parameters.mixed, working, block.mean, block.variance, share
            )
            sums.loglik[0] += block.loglik.sum()
    return _Sums(of_joint or sums, own_score, own_information)


def _full_pass(
    problem: SiteProblem, parameters: SiteParameters, threads: Threads
) -> tuple[_Sums, list[tuple[MixedSums, HazardSums]]]:
    """With the sums that the step of a joint model takes."""
    hazards = problem.hazards
    records = joint.empty_records(hazards.problem) if hazards else np.empty(0)
    ranges = cut(len(problem.blocks), _BLOCKS_IN_A_TASK)
    tasks = [(problem, parameters, records, *blocks) for blocks in ranges]
    sums = add_up(list(threads.map(_pass_over, tasks)))
    if not (hazards and isinstance(sums.of_model, JointSums)):
        return sums, []
    return sums, [(sums.of_model.mixed, joint.hazard_sums(hazards.problem, sums.of_model, records))]


def evaluate(problem: SiteProblem, x: Floats, threads: Threads) -> Point:
    parameters = SiteParameters(problem, x)
    (sums, own_score, own_information), for_step = _full_pass(problem, parameters, threads)
    if isinstance(sums, JointSums):
        assert problem.hazards is not None and parameters.joint is not None
        if problem.hazards.entry:
            for_step += _full_pass(problem.of_entry, parameters, threads)[1]
        point = entry.step_from(problem.hazards, parameters.joint, for_step)
    else:
        point = mixed.m_step(problem.measurements, parameters.rest, sums)
    if not problem.n_family_values:
        return point
    jacobian = own_jacobian(problem, parameters.free)
    gradient = own_score @ jacobian
    information = jacobian.T @ own_information @ jacobian
    # A parameter on its way to infinity has next to no information, and would take the whole step.
    information += np.diag(np.abs(gradient) / _LONGEST_STEP + 1e-12)
    step = np.linalg.solve(information, gradient) if np.isfinite(information).all() else gradient
    return Point(point.loglik, np.append(gradient, point.gradient), np.append(step, point.step))


def own_jacobian(problem: SiteProblem, free: Floats) -> Floats:
    """Of the families' values."""
    jacobian = np.zeros((len(free), len(free)))
    for marker in problem.markers:
        jacobian[marker.family_values, marker.family_values] = marker.family.jacobian(
            free[marker.family_values]
        )
    return jacobian
