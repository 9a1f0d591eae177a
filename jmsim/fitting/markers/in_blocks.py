"""Integrating in blocks: the maximum, and its check against all sites at once."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.engine.numerics.optimise import (
    CONVERGED,
    LAST_MOVE,
    Limits,
    Maximum,
    Memory,
    Point,
    maximise,
)
from jmsim.engine.numerics.quadrature import (
    ProductRule,
    merged_rule,
    widened_sobol_rule,
)
from jmsim.engine.numerics.refine import (
    Refined,
    Resolution,
    Start,
    maximise_and_refine,
)
from jmsim.engine.numerics.threads import Threads
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.e_step import SiteProblem
from jmsim.engine.sites.fitted import SitePosteriors
from jmsim.engine.sites.propagation import ROUGH, Integration, RuleLevels
from jmsim.fitting.estimate import IntegrationCheck
from jmsim.fitting.markers.curvature import TOLERATED_ERROR, Check, Curvature, checks_of
from jmsim.fitting.markers.generalised import GeneralisedPart

_MOST_DIMENSIONS_ON_ONE_GRID = 2  # For a whole fit. A check can afford more.
_MOST_MERGED_DIMENSIONS = 4
_MOST_NODES_ALONG = 4000  # At each, every marker is evaluated. Those across cost much less.
_MOST_MERGED_NODES = 20_000
_FEWEST_SAMPLES = 256
_WIDENING = (
    3  # The sample's variance is 1 + this / sqrt(dimensions), since posteriors have long tails.
)
_LEVEL_OF_LAPLACE = 1
# Squared distances in SEs. Below the first, a sample cannot tell a gap from its own noise.
_NOISE = 0.1**2
_MERGED = 0.02**2
_MOST_CORRECTIONS = 10
# Louis's formula by sites can be over 1% off at any level, and only differences would mend that.
_TOLERATED_ERROR_IF_SAMPLED = 0.015

HazardsAt = Callable[[Resolution], Likelihood | None]


class SiteMaximum(NamedTuple):
    refined: Refined
    problem: SiteProblem
    """In blocks, or else by Laplace's approximation."""
    problem_at: Callable[[Resolution], SiteProblem]
    check: IntegrationCheck


def maximise_in_blocks(
    part: GeneralisedPart,
    hazards_at: HazardsAt,
    start: Start,
    steps: int,
    threads: Threads,
    *,
    by_laplace: bool = False,
) -> SiteMaximum:
    @cache
    def problem(resolution: Resolution) -> SiteProblem:
        return problem_on(part, hazards_at(resolution), resolution)

    if by_laplace:  # Its scores are the gradient of nothing, so any change in value will do.
        resolution = start.resolution.with_more_times().with_levels([_LEVEL_OF_LAPLACE])
        at_modes = part.problem(_laplace(resolution.level), hazards_at(resolution))
        limits = Limits(steps, tolerance=1e-6, noise=np.inf, last_move=LAST_MOVE)
        top = maximise(partial(sites.evaluate, at_modes, threads=threads), start.x, limits)
        check = IntegrationCheck("laplace", error=np.nan)
        return SiteMaximum(Refined(top, resolution, 0.0), at_modes, problem, check)

    if not start.resolution.other_levels:
        levels = start.resolution.levels * (1 + len(_other_rules(problem(start.resolution))))
        start = start._replace(resolution=start.resolution.with_levels(levels))

    def evaluate(resolution: Resolution, x: Floats) -> Point:
        return sites.evaluate(problem(resolution), x, threads)

    limits = part.limits(steps)._replace(tolerance=1e-6)
    refined = maximise_and_refine(evaluate, start, limits)
    in_blocks = problem(refined.resolution)
    if _is_one_integral(in_blocks) or refined.maximum.status != CONVERGED:
        return SiteMaximum(refined, in_blocks, problem, IntegrationCheck("quadrature", error=0.0))
    maximum, check = _corrected(_together(in_blocks), refined.maximum, start.memory, threads)
    return SiteMaximum(refined._replace(maximum=maximum), in_blocks, problem, check)


class _Dimensions(NamedTuple):
    of_markers: tuple[int, ...]
    """Of each one's site."""
    others: int
    """That only the hazards see."""

    @classmethod
    def of(cls, problem: SiteProblem) -> "_Dimensions":
        of_markers = tuple(marker.dimensions for marker in problem.markers if marker.dimensions)
        of_hazards = problem.hazards.problem.rule.dimensions if problem.hazards else 0
        left = len(problem.measurements.marker) - len(problem.outer) - sum(of_markers)
        return cls(of_markers, min(of_hazards, left))

    @property
    def total(self) -> int:
        return sum(self.of_markers) + self.others


def _is_curved(problem: SiteProblem) -> bool:
    return (
        any(not own.is_known for own in problem.hazards.transformed) if problem.hazards else False
    )


def _laplace(level: int) -> Integration:
    return Integration(RuleLevels(level, level, level), "laplace")


def _grid(problem: SiteProblem, levels: RuleLevels) -> ProductRule:
    """Over all the sites. Along a marker's dimensions, it integrates the hazards too."""
    of_markers, others = _Dimensions.of(problem)
    along = tuple((own, max(levels.markers, levels.hazards)) for own in of_markers)
    if others and _is_curved(problem):  # A transform is no product over the grid's axes.
        return merged_rule((*along, (others, levels.hazards)), 0, levels.hazards)
    several = bool(problem.hazards and problem.hazards.has_several_hazards)
    return merged_rule(along, others, levels.hazards, skewed_across=several)


def _merges(problem: SiteProblem) -> bool:
    """One marker's site merges with the hazards', where a grid costs no more than the blocks."""
    dimensions = _Dimensions.of(problem)
    is_cheap = dimensions.total <= _MOST_DIMENSIONS_ON_ONE_GRID
    if _is_curved(problem):
        is_cheap = not dimensions.others
    return bool(problem.hazards) and len(dimensions.of_markers) == 1 and is_cheap


def _other_rules(problem: SiteProblem) -> list[str]:
    """Those that are refined apart from the hazards', whose nodes cost the most."""
    if not problem.hazards:
        return []
    dimensions = _Dimensions.of(problem)
    has_markers = dimensions.of_markers and (dimensions.others or not _merges(problem))
    return ["outer"] * bool(len(problem.outer)) + ["markers"] * bool(has_markers)


def problem_on(
    part: GeneralisedPart, hazards: Likelihood | None, resolution: Resolution
) -> SiteProblem:
    problem = part.problem(ROUGH, hazards)
    level = resolution.level
    if not level:
        return problem
    others = dict(zip(_other_rules(problem), resolution.other_levels, strict=False))
    levels = RuleLevels(level, level, level)._replace(**others)
    if _merges(problem):
        return problem._replace(integration=Integration(levels, "merged", _grid(problem, levels)))
    return problem._replace(integration=Integration(levels))


def _is_one_integral(problem: SiteProblem) -> bool:
    count = len(_Dimensions.of(problem).of_markers) + bool(problem.hazards)
    return count <= 1 or problem.integration.method == "merged"


def _together(problem: SiteProblem) -> SiteProblem:
    """On one grid over all the sites where that is cheap, and otherwise on Sobol points."""
    if _is_one_integral(problem):
        return problem
    levels = problem.integration.levels
    dimensions = _Dimensions.of(problem).total
    if dimensions <= _MOST_MERGED_DIMENSIONS:
        rule = _grid(problem, levels)
        if len(rule.along) <= _MOST_NODES_ALONG and len(rule.points) <= _MOST_MERGED_NODES:
            return problem._replace(integration=Integration(levels, "together", rule))
    # The weights are fitted to every second moment, which takes several points for each.
    samples = max(_FEWEST_SAMPLES, 2 ** (2 * dimensions**2).bit_length())
    rule = widened_sobol_rule(dimensions, samples, np.sqrt(1 + _WIDENING / np.sqrt(dimensions)))
    return problem._replace(integration=Integration(levels, "together", rule, is_sampled=True))


def _corrected(
    together: SiteProblem, top: Maximum, memory: Memory, threads: Threads
) -> tuple[Maximum, IntegrationCheck]:
    """The optimiser's curvature turns the better gradient into a move, and a distance."""
    is_sampled = together.integration.is_sampled
    method = "importance sampling" if is_sampled else "merged quadrature"
    x = top.x
    point = sites.evaluate(together, x, threads)
    move = memory.move_from(point)
    gain = move @ point.gradient
    if not (np.isfinite(gain + point.loglik) and gain >= 0):
        return top, IntegrationCheck(method, error=np.nan)
    check = IntegrationCheck(method, error=float(np.sqrt(gain)))
    if is_sampled and gain < _NOISE:
        return top._replace(loglik=point.loglik), check
    steps = 1
    # A move takes off most of the distance, so the last one need not be looked at.
    while gain > 4 * (_NOISE if is_sampled else _MERGED) and steps < _MOST_CORRECTIONS:
        there = sites.evaluate(together, x + move, threads)
        memory.learn(move, point, there)
        if not move @ (point.gradient + there.gradient) > 0:
            move = move / 2
        else:
            x = x + move
            point = there
            move = memory.move_from(point)
        gain = move @ point.gradient
        steps += 1
    corrected = Maximum(x + move, point.loglik + gain / 2, top.steps + steps, top.status)
    return corrected, check._replace(is_corrected=True)


class SiteErrors(NamedTuple):
    """The observed information of a model with sites, and the checks on it."""

    top: SiteMaximum
    posteriors: SitePosteriors
    """Those of the maximum's own problem."""
    of_posteriors: Callable[[SitePosteriors], ObservedInformation]
    by_differences: Callable[[Callable[[Floats], Point]], Curvature]
    threads: Threads

    def by_louis(self, problem: SiteProblem) -> ObservedInformation:
        return self.of_posteriors(self.posteriors.on(problem))

    def curvature(self, problem: SiteProblem) -> Curvature:
        return self.by_differences(partial(sites.evaluate, problem, threads=self.threads))

    @property
    def of_laplace(self) -> Curvature | None:
        """Its scores are no expected ones, so Louis's formula is not their derivative."""
        if self.top.problem.integration.method != "laplace":
            return None
        coarser = _laplace(_LEVEL_OF_LAPLACE - 1)
        return self.curvature(self.top.problem._replace(integration=coarser))

    def observed(self) -> ObservedInformation:
        if curvature := self.of_laplace:
            return curvature.information()
        return self.by_louis(self.top.problem_at(self.top.refined.resolution.for_errors()))

    def checks(self) -> Iterator[Check]:
        """All the sites together. For the blocks, that is a better rule even on their own level."""
        refined, problem, problem_at, _ = self.top

        def curvature_on(resolution: Resolution) -> Curvature:
            return self.curvature(_together(problem_at(resolution)))

        def by_louis(resolution: Resolution) -> ObservedInformation:
            together = _together(problem_at(resolution))
            if together.integration.is_sampled:  # Its weights are too noisy for fourth moments.
                return self.by_louis(problem_at(resolution.with_more_nodes()))
            return self.by_louis(together)

        if not _is_one_integral(problem):
            is_sampled = _together(problem).integration.is_sampled
            tolerance = _TOLERATED_ERROR_IF_SAMPLED if is_sampled else TOLERATED_ERROR
            coarser = refined.resolution.with_more_nodes(-1)
            yield from checks_of(coarser, curvature_on, by_louis, tolerance)
        elif self.of_laplace or not refined.is_all_but_exact:
            yield from checks_of(refined.resolution.for_errors(), curvature_on, by_louis)
