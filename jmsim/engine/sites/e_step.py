"""The E-step of a block of subjects, where b is not normal given the markers."""

from collections.abc import Iterator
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
from jmsim.engine.numerics import frames
from jmsim.engine.numerics.quadrature import outer_rule
from jmsim.engine.sites.hazard_site import HazardSite
from jmsim.engine.sites.integrals import Site, SiteIntegral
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
    def has_outer_rule(self) -> bool:
        return len(self.outer) > 0 or any(marker.is_normal for marker in self.markers)

    @property
    def of_entry(self) -> "SiteProblem":
        """The chance of entering, which sees no marker."""
        assert self.hazards is not None
        hazards = self.hazards.of_entry
        return self._replace(
            measurements=hazards.problem.measurements,
            markers=[],
            hazards=hazards,
            integration=Integration(self.integration.levels),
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


class GivenAllData(NamedTuple):
    """And given any node of the outer rule. Those of a marker's densities stay with its site."""

    loglik: Floats
    mean: Floats
    variance: Floats
    of_hazards: list[Floats]  # the rest of a `Posterior`, and then the transforms' slopes
    integrals: list[SiteIntegral]


class BlockSites:
    """A block's sites, and b before them."""

    def __init__(self, problem: SiteProblem, parameters: SiteParameters, place: int) -> None:
        self.problem = problem
        self.place = place
        data = problem.measurements
        first, last = problem.blocks[place]
        self.prior = mixed.given_markers(data, parameters.mixed, first, last)
        self.markers = [
            MarkerSite(marker, place, parameters.mixed.beta, values, len(data.marker))
            for marker, values in zip(problem.markers, parameters.values, strict=False)
        ]
        self.normal = [site for site in self.markers if site.marker.is_normal]
        """Given their log SDs, so that the outer rule takes them."""
        self.integrated = [site for site in self.markers if site.marker.dimensions]
        self.without_effects = [site for site in self.markers if not len(site.link)]
        self.hazard = None
        if problem.hazards and parameters.joint:
            self.hazard = HazardSite(problem.hazards, parameters.joint, first, last)

    def conditionals(self) -> Iterator[GivenAllData]:
        """(D67): one at each node of the outer rule, with that node's weight in its `loglik`."""
        problem = self.problem
        prior = self.prior
        if not problem.has_outer_rule:
            yield self._over_sites(prior.mean, prior.variance)
            return
        outer = OuterRule(self.normal, problem.outer, prior.mean, prior.variance)
        for node in outer.nodes(outer_rule(len(problem.outer), problem.integration.levels.outer)):
            found = self._over_sites(node.mean, node.variance)
            expected = outer.expected(found.mean, found.variance)
            for site, own in zip(self.normal, expected, strict=True):
                site.expected = own
            yield found._replace(loglik=found.loglik + node.loglik)

    def _over_sites(self, mean: Floats, variance: Floats) -> GivenAllData:
        """(D44) to (D47), where b is normal before the sites."""
        hazard = self.hazard
        how = self.problem.integration
        sites: list[Site] = [*self.integrated, *filter(None, [hazard])]
        if not sites:
            return GivenAllData(np.zeros(mean.shape[2]), mean, variance, [], [])
        if hazard and len(sites) == 1 and how.method != "laplace" and not hazard.curved:
            mean, variance, sums, (spread, _, weights) = hazard.alone(mean, variance)
            integrals = [SiteIntegral(sites, hazard.problem.rule, spread, weights, sums.moments)]
        else:
            q = Approximation(mean, variance, sites, self.problem.outer)
            integrals = q.find(how, seed=self.place)
            *_, spread, _, moments = integrals[-1]
            if not hazard:
                log_mass, shift, within = frames.from_moments(moments)
                frames.move(q.mean, q.variance, spread, shift, within)
                return GivenAllData(q.loglik + log_mass, q.mean, q.variance, [], integrals)
            mean, variance = q.mean, q.variance
            sums = NodeSums(moments, hazard.risks, peak=q.loglik)
        posterior, slopes = hazard.posterior(mean, variance, spread, sums)
        loglik, mean, variance, *of_hazards = posterior
        return GivenAllData(loglik, mean, variance, of_hazards + slopes, integrals)

    def averaged(self) -> GivenAllData:
        """Over the outer rule's nodes."""
        if not self.problem.has_outer_rule:
            return next(self.conditionals())
        sites = self.normal + self.integrated
        averages = None
        for loglik, mean, variance, of_hazards, _ in self.conditionals():
            at_node = NodeAverages(
                loglik,
                by_subject=[mean, variance + mean * mean[:, 0], *of_hazards],
                by_row=[site.expected for site in sites],
            )
            if averages:
                averages.add(at_node, [site.rows.subject for site in sites])
            else:
                averages = at_node
        assert averages is not None
        for site, expected in zip(sites, averages.by_row, strict=True):
            site.expected = expected
        mean, second_moment, *of_hazards = averages.by_subject
        variance = second_moment - mean * mean[:, 0]
        return GivenAllData(averages.loglik, mean, variance, of_hazards, [])


def e_step(problem: SiteProblem, parameters: SiteParameters, place: int) -> SiteBlock:
    sites = BlockSites(problem, parameters, place)
    loglik, mean, variance, of_hazards, _ = sites.averaged()
    for site in sites.without_effects:
        loglik += site.without_effects()
    hazard = sites.hazard
    if not (hazard and parameters.joint):
        return SiteBlock(sites.prior, mean, variance, loglik, sites.markers, hazards=None)
    at_event, risks, *slopes = of_hazards
    posterior = Posterior(loglik, mean, variance, at_event, risks)
    for own, of_own in zip(hazard.transformed, slopes, strict=True):
        own.restore(hazard.values, posterior, of_own)
    first, _ = problem.blocks[place]
    shares = shares_of(hazard.problem.paths, parameters.joint.baseline, loglik, first)
    hazards = Block(sites.prior, hazard.values, hazard.weights, posterior, shares)
    return SiteBlock(sites.prior, mean, variance, loglik, sites.markers, hazards)
