"""A block's posteriors when some markers are not normal. Equations are in docs/derivations.md.

Each site's factor starts as Laplace's. Expectation propagation (Minka 2001) then sets each in turn
so that q has the mean and variance that it would have with the site itself in the factor's place.
The arithmetic is in kernels. The loop over sites is not, since each family has its own kernel.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.numerics import batched, frames
from jmsim.engine.numerics.quadrature import FINEST_LEVEL, ProductRule
from jmsim.engine.sites import factors, integrals
from jmsim.engine.sites.factors import Factor, NormalApproximation
from jmsim.engine.sites.hazard_site import HazardSite
from jmsim.engine.sites.integrals import Site, SiteIntegral
from jmsim.engine.sites.marker_site import MarkerSite

_ROUNDS_OF_LAPLACE = 4  # After the first, each is a step of Newton's method to the joint mode.


class RuleLevels(NamedTuple):
    """Of the hazards' rule, of each marker's, and of the outer rule."""

    hazards: int
    markers: int
    outer: int

    def of(self, site: Site) -> int:
        return self.hazards if isinstance(site, HazardSite) else self.markers


class Integration(NamedTuple):
    """How a posterior is found."""

    levels: RuleLevels
    method: Literal["rough", "blocks", "together", "merged", "laplace"] = "blocks"
    """`rough` is the blocks with one round less, which does for a start. `together` follows the
    blocks and corrects them. `merged` takes all sites at once, and has no blocks."""
    rule: ProductRule | None = None
    """For those two."""
    is_sampled: bool = False
    """Whether that rule is quasi-random. Each subject's points are then turned at random."""


ROUGH = Integration(RuleLevels(0, 0, 0), "rough")


class Approximation:
    """q, for a block of subjects. The hazards, if there are any, are the last of the sites."""

    def __init__(self, mean: Floats, variance: Floats, sites: Sequence[Site], outer: Ints) -> None:
        """The `outer` effects are known."""
        self.sites = sites
        self.outer = outer
        self.mean = mean.copy()
        self.variance = variance.copy()
        self.loglik = np.zeros(mean.shape[2])
        """The log of the integral of the factors' product."""
        self._factors: dict[Site, Factor] = {}

    def find(self, how: Integration, seed: int) -> list[SiteIntegral]:
        """The integrals that gave the sites their sums. q has yet to take in the last of them."""
        for site in self.sites:
            self._at_mode(site)
        if how.method == "merged":
            return [self._by_grid(how)]
        if how.method == "laplace":
            for site in [*self.sites] * _ROUNDS_OF_LAPLACE:
                self._by_expansion(site)
            return [self._under_laplace(site, how.levels.of(site)) for site in self.sites]

        for site in self.sites if how.method != "rough" else ():
            self._by_moments(site, max(how.levels.of(site) - 1, 0), with_sums=False)
        if how.method == "together":
            return [self._by_sample(how, seed) if how.is_sampled else self._by_grid(how)]
        *others, last = self.sites
        found = [self._by_moments(site, how.levels.of(site), with_sums=True) for site in others]
        spread, _, old = self._enter(last)
        rule = last.rule_at(how.levels.of(last))
        return [*found, integrals.by_rule([last], spread, old, rule, with_sums=True)]

    def _enter(self, site: Site) -> tuple[Floats, Floats, Floats]:
        """Put the site in its own frame. Returns the frame, and the site's factor there."""
        spread, to_x = frames.frame(site.link, self.variance)
        site.use(self.mean, spread)
        if site in self._factors:
            return spread, to_x, factors.in_frame(*self._factors[site], self.mean, spread)
        return spread, to_x, np.zeros((1 + len(to_x), 1 + len(to_x), len(self.loglik)))

    def _update(
        self,
        site: Site,
        frame: tuple[Floats, Floats, Floats],
        log_mass: Floats,
        shift: Floats,
        within: Floats,
    ) -> None:
        q = NormalApproximation(self.mean, self.variance, self.loglik)
        self._factors[site] = factors.update(q, *frame, log_mass, shift, within)

    def _at_mode(self, site: Site) -> None:
        frame = self._enter(site)
        mode, within, peak = site.mode()
        log_mass = peak + batched.invert(within.copy()) / 2
        self._update(site, frame, log_mass, mode.reshape(len(mode), 1, -1), within)
        if isinstance(site, HazardSite):
            site.lean(frame[1], mode)

    def _by_expansion(self, site: Site) -> None:
        frame = self._enter(site)
        at_mean = site.expansion(np.zeros((len(site.link), len(self.loglik))))
        self._update(site, frame, *factors.from_expansion(*at_mean, frame[2]))

    def _by_moments(self, site: Site, level: int, *, with_sums: bool) -> SiteIntegral:
        spread, _, old = frame = self._enter(site)
        found = integrals.by_rule([site], spread, old, site.rule_at(level), with_sums=with_sums)
        self._update(site, frame, *frames.from_moments(found.moments))
        return found

    def _common_frame(self, dimensions: int) -> Floats:
        """The F of a frame in which x is all that any site sees. The markers see only its first."""
        r, _, n = self.mean.shape
        link = np.concatenate([site.link for site in self.sites])
        if len(link) <= dimensions:
            return frames.frame(link, self.variance)[0]
        *markers, hazards = self.sites
        of_markers = np.concatenate([site.link for site in markers])
        is_taken = np.vstack([of_markers[..., 0], np.eye(r)[self.outer]]).any(axis=0)
        link = np.concatenate([of_markers, batched.repeat(np.eye(r)[~is_taken], n)])
        spread, _ = frames.frame(link, self.variance)
        if dimensions - len(of_markers) > 1:
            others = spread[:, len(of_markers) :].copy()
            growth = batched.multiply(hazards.link[:1], others)
            spread[:, len(of_markers) :] = frames.turned(others, growth)
        return spread

    def _enter_all(self, spread: Floats) -> list[Floats]:
        """Put every site in one frame. Returns their factors there."""
        for site in self.sites:
            site.use(self.mean, spread)
        return [factors.in_frame(*self._factors[site], self.mean, spread) for site in self.sites]

    def _by_grid(self, how: Integration) -> SiteIntegral:
        """q only places the nodes, and each is weighted by all the sites themselves."""
        assert how.rule is not None
        spread = self._common_frame(how.rule.dimensions)
        old = np.sum(self._enter_all(spread), axis=0)
        return integrals.by_rule(self.sites, spread, old, how.rule, with_sums=True)

    def _by_sample(self, how: Integration, seed: int) -> SiteIntegral:
        """(D47), which takes each factor's moments as exactly matched. So they are, first."""
        assert how.rule is not None
        for site in self.sites:
            self._by_moments(site, min(how.levels.of(site) + 1, FINEST_LEVEL), with_sums=False)
        dimensions = how.rule.dimensions
        n = len(self.loglik)
        # Normal rows made orthonormal are a uniform rotation, so that subjects' errors cancel.
        normals = np.random.default_rng(seed).standard_normal((dimensions, dimensions, n))
        _, rotation = frames.frame(normals, batched.repeat(np.eye(dimensions), n))
        spread = batched.multiply(self._common_frame(dimensions), rotation)
        return integrals.by_sample(self.sites, spread, self._enter_all(spread), how.rule)

    def _under_laplace(self, site: Site, level: int) -> SiteIntegral:
        """(D45): expectations are under q itself, or for some families' scores at its mean."""
        spread, _, _ = self._enter(site)
        found = integrals.by_rule([site], spread, None, site.rule_at(level), with_sums=True)
        if isinstance(site, MarkerSite) and site.marker.family.has_laplace_score_at_mode:
            site.take_score_at_mean()
        return found
