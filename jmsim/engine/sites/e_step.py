"""The E-step of a block of subjects, where b is not normal given the markers."""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.joint import likelihood as joint
from jmsim.engine.joint.e_step import NodeSums, Posterior
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.likelihood import Block, JointParameters
from jmsim.engine.joint.paths import shares_of
from jmsim.engine.mixed import likelihood as mixed
from jmsim.engine.mixed.likelihood import GivenMarkers, Measurements
from jmsim.engine.numerics.quadrature import outer_rule
from jmsim.engine.sites import factors
from jmsim.engine.sites.hazard_site import HazardSite
from jmsim.engine.sites.integrals import Site
from jmsim.engine.sites.marker_site import MarkerSite, SiteMarker
from jmsim.engine.sites.own_variance import NodeAverages, OuterRule
from jmsim.engine.sites.propagation import Approximation, Integration


class SiteProblem(NamedTuple):
    measurements: Measurements
    markers: list[SiteMarker]
    hazards: Likelihood | None
    integration: Integration
    blocks: list[tuple[int, int]]
    outer: Ints
    """The random effects of normal markers' log SDs."""

    @property
    def n_family_values(self) -> int:
        """How many parameters the families have."""
        return self.markers[-1].family_values.stop if self.markers else 0

    @property
    def of_entry(self) -> "SiteProblem":
        """The chance of entering, which sees no marker."""
        assert self.hazards is not None
        hazards = self.hazards.of_entry
        return self._replace(
            measurements=hazards.problem.measurements,
            markers=[],
            hazards=hazards,
            integration=Integration(self.integration.level),
        )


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

    prior: GivenMarkers  # given the normal markers with a constant variance
    mean: Floats
    variance: Floats
    loglik: Floats  # that of the rest, without the families' constants
    markers: list[MarkerSite]
    hazards: Block | None


class _GivenAllData(NamedTuple):
    """Those of a marker's densities stay with its site."""

    loglik: Floats
    mean: Floats
    variance: Floats
    of_hazards: list[Floats]  # the rest of a `Posterior`, and then the transforms' slopes


def e_step(problem: SiteProblem, parameters: SiteParameters, block: int) -> SiteBlock:
    data = problem.measurements
    first, last = problem.blocks[block]
    prior = mixed.given_markers(data, parameters.mixed, first, last)
    markers = [
        MarkerSite(marker, block, parameters.mixed.beta, parameters.values[k], len(data.marker))
        for k, marker in enumerate(problem.markers)
    ]
    sites: list[Site] = [site for site in markers if site.marker.dimensions]
    hazard = None
    if problem.hazards and parameters.joint:
        hazard = HazardSite(problem.hazards, parameters.joint, first, last)
        sites.append(hazard)
    normal = [site for site in markers if site.marker.is_normal]
    if normal or len(problem.outer):
        found = _over_outer_effects(problem, prior, normal, sites, seed=block)
    else:
        found = _over_sites(problem, prior, sites, seed=block)
    loglik, mean, variance, of_hazards = found
    for site in markers:
        if not len(site.link):
            loglik += site.without_effects()
    if not (hazard and parameters.joint):
        return SiteBlock(prior, mean, variance, loglik, markers, hazards=None)
    at_event, risks, *slopes = of_hazards
    posterior = Posterior(loglik, mean, variance, at_event, risks)
    for own, of_own in zip(hazard.transformed, slopes, strict=True):
        own.restore(hazard.values, posterior, of_own)
    hazards = Block(
        prior=prior,
        factor=np.empty((0, 0, 0)),
        values=hazard.values,
        hazard=hazard.eta,
        nodes=np.empty((0, 0, 0)),
        log_weights=np.empty((0, 0)),
        posterior=posterior,
        shares=shares_of(hazard.problem.paths, parameters.joint.baseline, loglik, first),
    )
    return SiteBlock(prior, mean, variance, loglik, markers, hazards)


def _over_sites(
    problem: SiteProblem, prior: GivenMarkers, sites: list[Site], seed: int
) -> _GivenAllData:
    """(D41) to (D44), where b is normal before the sites."""
    if not sites:
        return _GivenAllData(np.zeros(len(prior.loglik)), prior.mean, prior.variance, [])
    last = sites[-1]
    is_exact = problem.integration.method != "laplace"
    if isinstance(last, HazardSite) and len(sites) == 1 and is_exact and not last.curved:
        spread, sums = last.alone(prior)
    else:
        q = Approximation(prior, sites, problem.outer)
        spread, moments = q.find(problem.integration, seed)
        if isinstance(last, MarkerSite):
            log_mass, shift, within = factors.from_moments(moments)
            factors.move(q.mean, q.variance, spread, shift, within)
            return _GivenAllData(q.loglik + log_mass, q.mean, q.variance, [])
        prior = prior._replace(mean=q.mean, variance=q.variance)
        sums = NodeSums(moments, last.risks, peak=q.loglik)
    (loglik, mean, variance, *of_hazards), slopes = last.posterior(prior, spread, sums)
    return _GivenAllData(loglik, mean, variance, of_hazards + slopes)


def _over_outer_effects(
    problem: SiteProblem,
    prior: GivenMarkers,
    normal: list[MarkerSite],
    sites: list[Site],
    seed: int,
) -> _GivenAllData:
    """(D63): `_over_sites` at each node of the outer rule, and then the average."""
    outer = OuterRule(normal, problem.outer, prior.mean, prior.variance)
    others = [site for site in sites if isinstance(site, MarkerSite)]
    subjects_of_rows = [site.rows.subject for site in normal + others]
    averages = None
    for node in outer.nodes(outer_rule(len(problem.outer), problem.integration.level)):
        given = prior._replace(mean=node.mean, variance=node.variance)
        loglik, mean, variance, of_hazards = _over_sites(problem, given, sites, seed)
        at_node = NodeAverages(
            loglik + node.loglik,
            by_subject=[mean, variance + mean * mean[:, 0], *of_hazards],
            by_row=outer.expected(mean, variance) + [site.expected for site in others],
        )
        if averages:
            averages.add(at_node, subjects_of_rows)
        else:
            averages = at_node
    assert averages is not None
    for site, expected in zip(normal + others, averages.by_row, strict=True):
        site.expected = expected
    mean, second_moment, *of_hazards = averages.by_subject
    return _GivenAllData(averages.loglik, mean, second_moment - mean * mean[:, 0], of_hazards)
