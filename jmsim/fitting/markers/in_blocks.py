"""Integrating in blocks: the maximum, and its check against all sites at once."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.numerics.optimise import CONVERGED, Limits, Maximum, Memory, Point, maximise
from jmsim.engine.numerics.quadrature import (
    FINEST_LEVEL,
    loglik_tolerance,
    merged_rule,
    widened_sobol_rule,
)
from jmsim.engine.numerics.refine import Refined, Resolution, maximise_and_refine
from jmsim.engine.numerics.threads import Threads
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.likelihood import SiteProblem
from jmsim.engine.sites.propagation import Integration
from jmsim.fitting.estimate import IntegrationCheck
from jmsim.fitting.markers.curvature import Curvature, Jumps
from jmsim.fitting.markers.generalised import GeneralisedPart

_MOST_MERGED_DIMENSIONS = 4
_MOST_MERGED_NODES = 4000
_FEWEST_SAMPLES = 256
_WIDENING = (
    3  # The sample's variance is 1 + this / sqrt(dimensions), since posteriors have long tails.
)
_LEVEL_OF_LAPLACE = 1
# Squared distances in SEs. Below the first, a sample cannot tell a gap from its own noise.
_NOISE = 0.1**2
_MERGED = 0.02**2
_MOST_CORRECTIONS = 10

HazardsAt = Callable[[Resolution], Likelihood | None]


class SiteMaximum(NamedTuple):
    refined: Refined
    problem: SiteProblem
    """In blocks, or else by Laplace's approximation."""
    check: IntegrationCheck


def maximise_in_blocks(
    part: GeneralisedPart,
    hazards_at: HazardsAt,
    x: Floats,
    panels: int,
    steps: int,
    threads: Threads,
    *,
    by_laplace: bool = False,
) -> SiteMaximum:
    if by_laplace:  # Its scores are the gradient of nothing, so any change in value will do.
        resolution = Resolution(_LEVEL_OF_LAPLACE, panels=2 * panels)
        at_modes = part.problem(Integration(resolution.level, "laplace"), hazards_at(resolution))
        limits = Limits(steps, tolerance=1e-6, noise=np.inf)
        top = maximise(partial(sites.evaluate, at_modes, threads=threads), x, limits)
        check = IntegrationCheck("laplace", error=np.nan)
        return SiteMaximum(Refined(top, resolution, 0.0), at_modes, check)

    @cache
    def problem(resolution: Resolution) -> SiteProblem:
        return part.problem(Integration(resolution.level), hazards_at(resolution))

    def evaluate(resolution: Resolution, x: Floats) -> Point:
        return sites.evaluate(problem(resolution), x, threads)

    resolution = Resolution(level=1, panels=panels)
    dimensions = _dimensions(problem(resolution))
    # A small gap in the log-likelihood moves no estimate, and the blocks' own error is larger.
    tolerance = max(loglik_tolerance(part.data.n_subjects, d) for d in dimensions)
    tolerance = max(tolerance, 20 * loglik_tolerance(part.data.n_subjects, 1))
    memory = Memory(len(x))
    limits = Limits(steps, tolerance=1e-6, noise=tolerance)
    refined = maximise_and_refine(evaluate, x, resolution, limits, memory)
    in_blocks = problem(refined.resolution)
    if len(dimensions) == 1 or refined.maximum.status != CONVERGED:
        return SiteMaximum(refined, in_blocks, IntegrationCheck("quadrature", error=0.0))
    together = in_blocks._replace(integration=_together(in_blocks))
    maximum, check = _corrected(together, refined.maximum, memory, threads)
    return SiteMaximum(refined._replace(maximum=maximum), in_blocks, check)


def _dimensions(problem: SiteProblem) -> list[int]:
    """Of each site."""
    found = [int(marker.random.stop - marker.random.start) for marker in problem.markers]
    return found + ([len(problem.hazards.problem.effect_map.selection)] if problem.hazards else [])


def _together(problem: SiteProblem) -> Integration:
    """One grid over all the sites where that is cheap, and otherwise Sobol points."""
    level = problem.integration.level
    every = _dimensions(problem)
    of_markers = every[: len(problem.markers)]
    dimensions = min(sum(every), len(problem.measurements.marker))
    if dimensions <= _MOST_MERGED_DIMENSIONS:
        others = dimensions - sum(of_markers)
        rule = merged_rule(of_markers, others, level)
        if problem.measurements.has_frailty and others:
            # No marker narrows a frailty, so its posterior is as skewed as a site's.
            rule = merged_rule([*of_markers, others], 0, level)
        if len(rule.nodes) <= _MOST_MERGED_NODES:
            return Integration(level, "together", rule)
    # The weights are fitted to every second moment, which takes several points for each.
    samples = max(_FEWEST_SAMPLES, 2 ** (2 * dimensions**2).bit_length())
    rule = widened_sobol_rule(dimensions, samples, np.sqrt(1 + _WIDENING / np.sqrt(dimensions)))
    return Integration(level, "together", rule, is_sampled=True)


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


def curvatures(
    part: GeneralisedPart,
    problem: SiteProblem,
    x: Floats,
    held: Flags | None,
    jumps: Jumps,
    threads: Threads,
) -> Iterator[Curvature]:
    """On the rule before the fit's own, which mostly does, and then on those that check it."""

    def by(integration: Integration) -> Curvature:
        evaluate = partial(
            sites.evaluate, problem._replace(integration=integration), threads=threads
        )
        return Curvature(part, evaluate, x, held, jumps, threads)

    level = problem.integration.level
    yield by(problem.integration._replace(level=max(level - 1, 0)))
    for finer in map(Integration, range(level, min(level + 2, FINEST_LEVEL))):
        has_one_site = len(_dimensions(problem)) == 1
        yield by(finer if has_one_site else _together(problem._replace(integration=finer)))
