"""A block's posteriors when some markers are not normal. Equations are in docs/derivations.md.

Each site's factor starts as Laplace's. Expectation propagation (Minka 2001) then sets each in turn
so that q has the mean and variance that it would have with the site itself in the factor's place.
The arithmetic is in kernels. The loop over sites is not, since each family has its own kernel.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.mixed.likelihood import GivenMarkers
from jmsim.engine.numerics import batched
from jmsim.engine.numerics.quadrature import Rule, site_rule
from jmsim.engine.sites import factors, integrals
from jmsim.engine.sites.factors import Factor
from jmsim.engine.sites.integrals import Site
from jmsim.engine.sites.marker_site import MarkerSite

_ROUNDS_OF_LAPLACE = 4  # After the first, each is a step of Newton's method to the joint mode.


class Integration(NamedTuple):
    """How a posterior is found."""

    level: int
    """Of each site's own rule."""
    method: Literal["rough", "blocks", "together", "merged", "laplace"] = "blocks"
    """`rough` is the blocks with one round less, which does for a start. `together` follows the
    blocks and corrects them. `merged` takes all sites at once, and has no blocks."""
    rule: Rule | None = None
    """For those two."""
    is_sampled: bool = False
    """Whether that rule is quasi-random. Each subject's points are then turned at random."""


class Approximation:
    """q, for a block of subjects. The hazards, if there are any, are the last of the sites."""

    def __init__(self, prior: GivenMarkers, sites: Sequence[Site], outer: Ints) -> None:
        """The `outer` effects are known."""
        self.sites = sites
        self.outer = outer
        self.mean = prior.mean.copy()
        self.variance = prior.variance.copy()
        self.loglik = np.zeros(len(prior.loglik))
        """The log of the integral of the factors' product."""
        self._factors: dict[Site, Factor] = {}

    def find(self, how: Integration, seed: int) -> tuple[Floats, Floats]:
        """Leave the last integral to the caller: its frame's F, and its sums of (1, x)(1, x)'."""
        for site in self.sites:
            self._at_mode(site)
        if how.method == "merged":
            return self._by_grid(how)
        for _ in range(_ROUNDS_OF_LAPLACE if how.method == "laplace" else 1):
            for site in self.sites:
                self._by_expansion(site)
        if how.method == "laplace":
            return self._under_laplace(how.level)

        for site in self.sites if how.method != "rough" else ():
            self._by_moments(site, max(how.level - 1, 0), with_sums=False)
        if how.method == "together":
            return self._by_sample(how, seed) if how.is_sampled else self._by_grid(how)
        for site in self.sites[:-1]:
            self._by_moments(site, how.level, with_sums=True)
        spread, _, old = self._enter(self.sites[-1])
        rule = site_rule(spread.shape[1], how.level)
        return spread, integrals.by_rule(self.sites[-1:], old, rule, with_sums=True)

    def _enter(self, site: Site) -> tuple[Floats, Floats, Floats]:
        """Put the site in its own frame. Returns the frame, and the site's factor there."""
        spread, to_x = factors.frame(site.link, self.variance)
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
        spread, to_x, old = frame
        quadratic = factors.matched(old, log_mass, shift, within)
        self._factors[site] = Factor(to_x, batched.multiply(to_x, self.mean), quadratic)
        factors.move(self.mean, self.variance, spread, shift, within)
        self.loglik += log_mass

    def _at_mode(self, site: Site) -> None:
        frame = self._enter(site)
        mode, within, peak = site.mode()
        log_mass = peak + batched.invert(within.copy()) / 2
        self._update(site, frame, log_mass, mode.reshape(len(mode), 1, -1), within)

    def _by_expansion(self, site: Site) -> None:
        frame = self._enter(site)
        at_mean = site.expansion(np.zeros((len(site.link), len(self.loglik))))
        self._update(site, frame, *factors.from_expansion(*at_mean, frame[2]))

    def _by_moments(self, site: Site, level: int, *, with_sums: bool) -> None:
        frame = self._enter(site)
        rule = site_rule(len(site.link), level)
        moments = integrals.by_rule([site], frame[2], rule, with_sums=with_sums)
        self._update(site, frame, *factors.from_moments(moments))

    def _common_frame(self, dimensions: int) -> Floats:
        """The F of a frame in which x is all that any site sees."""
        r, _, n = self.mean.shape
        link = np.concatenate([site.link for site in self.sites])
        if len(link) > dimensions:  # The markers' own effects, and then the others.
            of_markers = [site.link for site in self.sites if isinstance(site, MarkerSite)]
            taken = np.vstack([np.concatenate(of_markers)[..., 0], np.eye(r)[self.outer]])
            is_taken = taken.any(axis=0)
            others = np.eye(r)[~is_taken]
            link = np.concatenate([*of_markers, batched.repeat(others, n)])
        spread, _ = factors.frame(link, self.variance)
        return spread

    def _enter_all(self, spread: Floats) -> list[Floats]:
        """Put every site in one frame. Returns their factors there."""
        for site in self.sites:
            site.use(self.mean, spread)
        return [factors.in_frame(*self._factors[site], self.mean, spread) for site in self.sites]

    def _by_grid(self, how: Integration) -> tuple[Floats, Floats]:
        """q only places the nodes, and each is weighted by all the sites themselves."""
        assert how.rule is not None
        spread = self._common_frame(how.rule.nodes.shape[1])
        old = np.sum(self._enter_all(spread), axis=0)
        return spread, integrals.by_rule(self.sites, old, how.rule, with_sums=True)

    def _by_sample(self, how: Integration, seed: int) -> tuple[Floats, Floats]:
        """(D44), which takes each factor's moments as exactly matched. So they are, first."""
        assert how.rule is not None
        for site in self.sites:
            self._by_moments(site, how.level + 1, with_sums=False)
        dimensions = how.rule.nodes.shape[1]
        n = len(self.loglik)
        # Normal rows made orthonormal are a uniform rotation, so that subjects' errors cancel.
        normals = np.random.default_rng(seed).standard_normal((dimensions, dimensions, n))
        _, rotation = factors.frame(normals, batched.repeat(np.eye(dimensions), n))
        spread = batched.multiply(self._common_frame(dimensions), rotation)
        return spread, integrals.by_sample(self.sites, self._enter_all(spread), how.rule)

    def _under_laplace(self, level: int) -> tuple[Floats, Floats]:
        """(D42): expectations are under q itself, or for some families' scores at its mean."""
        for site in self.sites:
            spread, _, _ = self._enter(site)
            rule = site_rule(spread.shape[1], level)
            moments = integrals.by_rule([site], None, rule, with_sums=True)
            if isinstance(site, MarkerSite) and site.marker.family.has_laplace_score_at_mode:
                site.take_score_at_mean()
        return spread, moments
