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
    site_rule,
    widened_sobol_rule,
)
from jmsim.engine.numerics.refine import Refined, Resolution, maximise_and_refine
from jmsim.engine.numerics.threads import Threads
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.e_step import SiteProblem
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
        return _at_level(part.problem(Integration(0), hazards_at(resolution)), resolution.level)

    def evaluate(resolution: Resolution, x: Floats) -> Point:
        return sites.evaluate(problem(resolution), x, threads)

    resolution = Resolution(level=1, panels=panels)
    dimensions = _dimensions(problem(resolution))
    if problem(resolution).integration.method == "merged":  # The first rule seldom does for it.
        resolution = resolution.finer(panels=False)
    # A small gap in the log-likelihood moves no estimate, and the blocks' own error is larger.
    every = filter(None, [1, *dimensions, len(part.outer)])
    tolerance = max(loglik_tolerance(part.data.n_subjects, d) for d in every)
    tolerance = max(tolerance, 20 * loglik_tolerance(part.data.n_subjects, 1))
    memory = Memory(len(x))
    limits = Limits(steps, tolerance=1e-6, noise=tolerance)
    refined = maximise_and_refine(evaluate, x, resolution, limits, memory)
    in_blocks = problem(refined.resolution)
    if _is_one_integral(in_blocks) or refined.maximum.status != CONVERGED:
        return SiteMaximum(refined, in_blocks, IntegrationCheck("quadrature", error=0.0))
    together = in_blocks._replace(integration=_together(in_blocks))
    maximum, check = _corrected(together, refined.maximum, memory, threads)
    return SiteMaximum(refined._replace(maximum=maximum), in_blocks, check)


def _dimensions(problem: SiteProblem) -> list[int]:
    """Of each site."""
    found = [marker.dimensions for marker in problem.markers if marker.dimensions]
    return found + ([len(problem.hazards.problem.effect_map.selection)] if problem.hazards else [])


def _at_level(problem: SiteProblem, level: int) -> SiteProblem:
    """A transformed association merges with its marker's site, where they are all that there is.

    They see the same effects, so a grid for both costs no more than a grid for each.
    """
    every = _dimensions(problem)
    is_transformed = problem.hazards and not all(
        own.is_known for own in problem.hazards.transformed
    )
    r = len(problem.measurements.marker) - len(problem.outer)
    if is_transformed and every == [r, r]:
        return problem._replace(integration=Integration(level, "merged", site_rule(r, level)))
    return problem._replace(integration=Integration(level))


def _is_one_integral(problem: SiteProblem) -> bool:
    return len(_dimensions(problem)) <= 1 or problem.integration.method == "merged"


def _together(problem: SiteProblem) -> Integration:
    """One grid over all the sites where that is cheap, and otherwise Sobol points."""
    level = problem.integration.level
    every = _dimensions(problem)
    of_markers = every[:-1] if problem.hazards else every
    dimensions = min(sum(every), len(problem.measurements.marker) - len(problem.outer))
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

    def of(own: SiteProblem) -> Curvature:
        evaluate = partial(sites.evaluate, own, threads=threads)
        return Curvature(part, evaluate, x, held, jumps, threads)

    level = problem.integration.level
    if problem.integration.method == "laplace":
        yield of(problem._replace(integration=problem.integration._replace(level=level - 1)))
    else:
        yield of(_at_level(problem, max(level - 1, 0)))
    for finer_level in range(level, min(level + 2, FINEST_LEVEL)):
        finer = _at_level(problem, finer_level)
        yield of(finer if _is_one_integral(finer) else finer._replace(integration=_together(finer)))
