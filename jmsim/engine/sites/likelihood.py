"""The likelihood, scores and M-step of a joint or mixed model in which some markers are not normal.

The optimiser's vector begins with the families' own parameters, free of bounds. The rest is as for
normal markers, where a marker that is not normal has a log variance that stays at 0.
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.joint import e_step as hazard
from jmsim.engine.joint import entry
from jmsim.engine.joint import likelihood as joint
from jmsim.engine.joint.e_step import NodeSums, Posterior
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.likelihood import Block, JointParameters, JointSums
from jmsim.engine.joint.paths import shares_of
from jmsim.engine.mixed import likelihood as mixed
from jmsim.engine.mixed.likelihood import GivenMarkers, Measurements, MixedSums
from jmsim.engine.numerics.optimise import Point
from jmsim.engine.numerics.threads import Threads, add_up, cut
from jmsim.engine.sites import factors
from jmsim.engine.sites.hazard_site import HazardSite
from jmsim.engine.sites.integrals import Site
from jmsim.engine.sites.marker_site import MarkerSite, SiteMarker, add_weighted_products
from jmsim.engine.sites.propagation import Approximation, Integration

_BLOCKS_IN_A_TASK = 4
_LONGEST_STEP = 1.0  # Of a family's parameter.


class SiteProblem(NamedTuple):
    measurements: Measurements
    markers: list[SiteMarker]
    hazards: Likelihood | None
    integration: Integration
    blocks: list[tuple[int, int]]

    @property
    def n_family_values(self) -> int:
        """How many parameters the families have."""
        return self.markers[-1].family_values.stop if self.markers else 0


class SiteParameters:
    def __init__(self, problem: SiteProblem, x: Floats) -> None:
        self.free = x[: problem.n_family_values]
        self.rest = x[problem.n_family_values :]
        self.values = [
            marker.family.values_of(self.free[marker.family_values]) for marker in problem.markers
        ]
        self.joint: JointParameters | None = None
        if problem.hazards:
            self.joint = joint.unpack(problem.hazards.problem, self.rest)
            self.mixed = self.joint.mixed
        else:
            self.mixed = mixed.unpack(problem.measurements, self.rest)


class SiteBlock(NamedTuple):
    """One block's E-step."""

    prior: GivenMarkers  # given the normal markers
    mean: Floats
    variance: Floats
    loglik: Floats  # that of the sites, without the families' constants
    markers: list[MarkerSite]
    hazards: Block | None


class _Sums(NamedTuple):
    of_model: JointSums | MixedSums
    own_score: Floats  # of the families' values
    own_information: Floats  # the sum of the products of the measurements' scores


def e_step(problem: SiteProblem, parameters: SiteParameters, block: int) -> SiteBlock:
    data = problem.measurements
    first, last = problem.blocks[block]
    prior = mixed.given_markers(data, parameters.mixed, first, last)
    markers = [
        MarkerSite(marker, block, parameters.mixed.beta, values, len(data.marker))
        for marker, values in zip(problem.markers, parameters.values, strict=True)
    ]
    sites: list[Site] = list(markers)
    if problem.hazards and parameters.joint:
        sites.append(HazardSite(problem.hazards.problem, parameters.joint, first, last))
    q = Approximation(prior, sites)
    spread, moments = q.find(problem.integration, seed=block)
    site = sites[-1]
    if isinstance(site, MarkerSite):
        log_mass, shift, within = factors.from_moments(moments)
        factors.move(q.mean, q.variance, spread, shift, within)
        return SiteBlock(prior, q.mean, q.variance, q.loglik + log_mass, markers, hazards=None)

    assert problem.hazards is not None and parameters.joint is not None
    posterior: Posterior = hazard.posterior(
        problem.hazards.problem.terms,
        site.effect,
        site.known,
        site.values,
        prior._replace(mean=q.mean, variance=q.variance),
        spread,
        NodeSums(moments, site.risks, peak=q.loglik),
    )
    hazards = Block(
        prior=prior,
        factor=spread,
        values=site.values,
        hazard=site.eta,
        nodes=np.empty((0, 0, 0)),
        log_weights=np.empty((0, 0)),
        posterior=posterior,
        shares=shares_of(
            problem.hazards.problem.paths, parameters.joint.baseline, posterior.loglik, first
        ),
    )
    return SiteBlock(prior, posterior.mean, posterior.variance, posterior.loglik, markers, hazards)


def own_scores(site: MarkerSite) -> Floats:
    """(the family's values, measurements)."""
    return site.marker.family.parameter_scores(site.rows.observed, site.values, site.expected[3:])


def _pass_over(
    problem: SiteProblem, parameters: SiteParameters, records: Floats, first: int, last: int
) -> _Sums:
    """The sums of (D43) and the normal model's, over the blocks from `first` to `last`."""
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
            family, fixed, random, of_family, _ = site.marker
            rows = site.rows
            _, score, weights, *_ = site.expected
            counts = share[rows.subject]
            sums.loglik[0] += (family.log_constant(rows.observed, site.values) * counts).sum()
            sums.outside_score[fixed] += rows.x @ (score * counts)
            sums.outside_information[fixed, fixed] += (rows.x * (weights * counts)) @ rows.x.T
            add_weighted_products(rows.z, rows.x, rows.start, weights, working.zx[random])
            add_weighted_products(rows.z, rows.z, rows.start, weights, working.zz[random])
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


def evaluate(problem: SiteProblem, x: Floats, threads: Threads) -> Point:
    parameters = SiteParameters(problem, x)
    hazards = problem.hazards
    records = joint.empty_records(hazards.problem) if hazards else np.empty(0)
    ranges = cut(len(problem.blocks), _BLOCKS_IN_A_TASK)
    tasks = [(problem, parameters, records, *blocks) for blocks in ranges]
    sums, own_score, own_information = add_up(list(threads.map(_pass_over, tasks)))
    if isinstance(sums, JointSums):
        assert hazards is not None and parameters.joint is not None
        of_hazards = joint.hazard_sums(hazards.problem, sums, records)
        point = entry.step_from(hazards, parameters.joint, sums.mixed, of_hazards, threads)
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
