"""A model with sites at its maximum: each subject's scores, and its random effects."""

from bisect import bisect_left
from collections.abc import Iterator

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.joint.likelihood import Block, JointProblem
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.e_step import SiteBlock, SiteParameters, SiteProblem, e_step

_MOST_BLOCKS_KEPT = 8


class SitePosteriors:
    def __init__(self, problem: SiteProblem, x: Floats) -> None:
        self.problem = problem
        self.parameters = SiteParameters(problem, x)
        self._kept: dict[int, SiteBlock] = {}
        """A small dataset's, which each kind of score would otherwise work out again."""

    def block(self, place: int) -> SiteBlock:
        block = self._kept.get(place) or e_step(self.problem, self.parameters, place)
        if len(self.problem.blocks) <= _MOST_BLOCKS_KEPT:
            self._kept[place] = block
        return block

    def forget(self) -> None:
        self._kept.clear()

    def __iter__(self) -> Iterator[SiteBlock]:
        return map(self.block, range(len(self.problem.blocks)))

    def random_effects(self) -> Iterator[tuple[Floats, Floats]]:
        return ((block.mean, block.variance) for block in self)

    def marker_scores(self) -> tuple[Floats, Floats]:
        """By subject, the sites' scores (D43) of beta and of the families' values."""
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
        assert posteriors.problem.hazards is not None
        super().__init__(posteriors.problem.hazards, posteriors.parameters.rest, is_parametric)
        self.posteriors = posteriors

    def blocks(self, numbers_per_subject: int) -> list[tuple[int, int]]:
        return self.posteriors.problem.blocks

    def e_step(self, problem: JointProblem, first: int, last: int) -> Block:
        posteriors = self.posteriors
        place = bisect_left(posteriors.problem.blocks, (first, last))
        if problem is self.problem:
            hazards = posteriors.block(place).hazards
        else:
            hazards = e_step(posteriors.problem.of_entry, posteriors.parameters, place).hazards
        assert hazards is not None
        return hazards
