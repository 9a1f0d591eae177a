"""A model with sites at its maximum: each subject's scores, and its random effects."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.joint.hazard_scores import BaselineMoves
from jmsim.engine.joint.likelihood import Block, JointProblem
from jmsim.engine.mixed.likelihood import GivenMarkers
from jmsim.engine.mixed.louis import Conditional
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.e_step import BlockSites, SiteBlock, SiteParameters, SiteProblem, e_step
from jmsim.engine.sites.scores import HazardLayout, conditionals

_MOST_SUBJECTS_KEPT = 2048


class SitePosteriors:
    def __init__(self, problem: SiteProblem, x: Floats) -> None:
        self.problem = problem
        self.x = x
        self.parameters = SiteParameters(problem, x)
        self._kept: dict[int, SiteBlock] = {}
        """A small dataset's, which each kind of score would otherwise work out again."""

    def on(self, problem: SiteProblem) -> "SitePosteriors":
        """At the same parameters, on that problem's rules."""
        return self if problem is self.problem else SitePosteriors(problem, self.x)

    def block(self, place: int) -> SiteBlock:
        block = self._kept.get(place) or e_step(self.problem, self.parameters, place)
        if self.problem.blocks[-1][1] <= _MOST_SUBJECTS_KEPT:
            self._kept[place] = block
        return block

    @cached_property
    def of_entry(self) -> "SitePosteriors":
        """The chance of entering has no family, so it takes only the rest of the parameters."""
        return SitePosteriors(self.problem.of_entry, self.parameters.rest)

    def conditionals(
        self, place: int, first_value: int, of_hazards: HazardLayout | None = None
    ) -> tuple[GivenMarkers, Iterable[Conditional]]:
        """For Louis's formula, in which the families' values have the places from `first_value`."""
        sites = BlockSites(self.problem, self.parameters, place)
        hazards = self.problem.hazards
        is_mixture = self.problem.has_outer_rule or (hazards and len(hazards.problem.paths.subject))
        whole = self.block(place) if is_mixture else None
        return sites.prior, conditionals(sites, whole, first_value, of_hazards)

    def forget(self) -> None:
        self._kept.clear()
        vars(self).pop("of_entry", None)

    def __iter__(self) -> Iterator[SiteBlock]:
        return map(self.block, range(len(self.problem.blocks)))

    def random_effects(self) -> Iterator[tuple[Floats, Floats]]:
        return ((block.mean, block.variance) for block in self)

    def marker_scores(self) -> tuple[Floats, Floats]:
        """By subject, the sites' scores (D46) of beta and of the families' values."""
        n = len(self.problem.measurements.zy)
        on_beta = np.zeros((n, len(self.parameters.mixed.beta)))
        on_values = np.zeros((n, self.problem.n_family_values))
        for (first, last), block in zip(self.problem.blocks, self, strict=True):
            for site in block.markers:
                parts = [(on_values, site.marker.family_values, sites.own_scores(site))]
                for k, predictor in enumerate(site.rows.predictors):
                    of_rows = predictor.x * site.expected[1 + 2 * k]
                    parts.append((on_beta, site.marker.fixed[k], of_rows))
                for scores, place, rows in parts:
                    for column, row in enumerate(rows, start=place.start):
                        scores[first:last, column] = np.bincount(
                            site.rows.subject, row, last - first
                        )
        return on_beta, on_values


class FittedSites(FittedProblem):
    """The joint model's scores take their E-step from the sites."""

    def __init__(self, posteriors: SitePosteriors, is_parametric: Flags) -> None:
        problem = posteriors.problem
        assert problem.hazards is not None
        x = posteriors.parameters.rest
        super().__init__(problem.hazards, x, is_parametric, others=problem.n_family_values)
        self.posteriors = posteriors

    def blocks(self, numbers_per_subject: int) -> list[tuple[int, int]]:
        return self.posteriors.problem.blocks

    @property
    def has_outer_rule(self) -> bool:
        return self.posteriors.problem.has_outer_rule

    def _of(self, problem: JointProblem, first: int, last: int) -> tuple[SitePosteriors, int]:
        """Those of that problem, and the block's place."""
        place = bisect_left(self.posteriors.problem.blocks, (first, last))
        return self.posteriors if problem is self.problem else self.posteriors.of_entry, place

    def e_step(self, problem: JointProblem, first: int, last: int) -> Block:
        posteriors, place = self._of(problem, first, last)
        hazards = posteriors.block(place).hazards
        assert hazards is not None
        return hazards

    def conditionals(
        self, problem: JointProblem, first: int, last: int, moves: BaselineMoves
    ) -> tuple[GivenMarkers, Iterable[Conditional]]:
        posteriors, place = self._of(problem, first, last)
        return posteriors.conditionals(place, self.gamma.stop, (self, moves))
