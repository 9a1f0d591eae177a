"""Integrating in blocks: the maximum, its check against all sites at once, and its curvature."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jmsim.arrays import Flags, Floats
from jmsim.engine.joint.directions import Directions, hats
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.numerics.optimise import CONVERGED, Limits, Maximum, Memory, Point, maximise
from jmsim.engine.numerics.quadrature import loglik_tolerance, merged_rule, widened_sobol_rule
from jmsim.engine.numerics.refine import Refined, Resolution, maximise_and_refine
from jmsim.engine.numerics.threads import Threads
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.likelihood import SiteProblem
from jmsim.engine.sites.propagation import Integration
from jmsim.fitting.estimate import IntegrationCheck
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
        rule = merged_rule(of_markers, dimensions - sum(of_markers), level)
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


_STEP = 2e-4
_HATS = 4  # For each unspecified baseline.


class Curvature:
    """The observed information, by differences of the exact gradient.

    It is in the standardised parameters of the markers, gamma, and all baselines' coefficients.
    """

    def __init__(
        self, part: GeneralisedPart, problem: SiteProblem, x: Floats, held: Flags | None
    ) -> None:
        self.part = part
        # The rule before the fit's own gives SEs to about 0.2%.
        coarser = problem.integration._replace(level=max(problem.integration.level - 1, 0))
        self.problem = problem._replace(integration=coarser)
        self.markers = part.covariance_part.stop
        self.at = np.append(part.standard(x), x[part.size :])
        self.steps = _STEP * np.append(part.natural_steps(x), np.ones(len(x) - part.size))
        self.held = np.zeros(self.markers, bool) if held is None else held[: self.markers]

    def _score(self, values: Floats, threads: Threads) -> Floats:
        x = np.append(self.part.vector(values[: self.markers], 0.0), values[self.markers :])
        gradient = sites.evaluate(self.problem, x, threads).gradient
        return np.append(self.part.standard_score(x, gradient), gradient[self.part.size :])

    def along(self, directions: Floats, threads: Threads) -> Floats:
        """The information times each column. A held parameter's is its own unit vector."""
        here = self._score(self.at, threads)
        products = directions.copy()
        for j, direction in enumerate(directions.T):
            moved = np.flatnonzero(direction)
            if moved[0] >= self.markers or not self.held[moved[0]]:
                step = (self.steps[moved] / np.abs(direction[moved])).min()
                products[:, j] = (here - self._score(self.at + step * direction, threads)) / step
                products[: self.markers, j][self.held] = 0.0
                threads.tick("Standard errors", 0)
        return products

    def of_markers(self, threads: Threads) -> Floats:
        return _symmetric(self.along(np.eye(len(self.at)), threads))

    def profiled(self, fitted: FittedProblem, threads: Threads) -> Floats:
        """With the jumps profiled out, by (D45) of docs/derivations.md."""
        before = len(self.at) - len(fitted.is_reported)
        kept = np.append(np.arange(before), before + np.flatnonzero(fitted.is_reported))
        jumps = before + np.flatnonzero(~fitted.is_reported)
        counts = np.diff(fitted.problem.grid.coefficient_start)[~fitted.is_parametric]
        smooth = block_diag(np.empty((0, 0)), *(hats(count, _HATS) for count in counts))
        directions = np.zeros((len(self.at), len(kept) + smooth.shape[1]))
        directions[kept, np.arange(len(kept))] = 1.0
        directions[jumps, len(kept) :] = smooth
        products = self.along(directions, threads)
        crossed, along_hats = np.hsplit(products[jumps], [len(kept)])
        on_hats = smooth.T @ crossed
        solved = np.linalg.solve(_symmetric(smooth.T @ along_hats), on_hats)
        missed = crossed - along_hats @ solved
        events = fitted.problem.grid.events[~fitted.is_reported]
        lost = on_hats.T @ solved + (missed.T / events) @ missed
        return _symmetric(products[kept, : len(kept)]) - lost

    def with_directions(
        self, fitted: FittedProblem, directions: Directions, threads: Threads
    ) -> Floats:
        """As `engine.joint.information.with_directions`."""
        before = len(self.at) - len(fitted.is_reported)
        moves = np.zeros((len(self.at), before + directions.size))
        moves[:before, :before] = np.eye(before)
        starts = before + fitted.problem.grid.coefficient_start
        for b, matrix in enumerate(directions.matrices):
            block = np.eye(matrix.shape[1]) if fitted.is_parametric[b] else matrix
            moves[starts[b] : starts[b + 1], before:][:, directions.places(b)] = block
        return _symmetric(moves.T @ self.along(moves, threads))


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
