"""The observed information by differences of the gradient, and the check of any other against it.

An information matrix needs a posterior's fourth moments, and a gradient only its second. So on the
same rule, differences are the more exact. They cost a pass over the data for each parameter.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from jmsim.arrays import Flags, Floats, Ints
from jmsim.engine.joint.directions import Directions
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.numerics.hats import hats
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.engine.numerics.optimise import Point
from jmsim.engine.numerics.refine import Resolution
from jmsim.engine.numerics.threads import Threads
from jmsim.fitting.markers.normal import MarkerPart

TOLERATED_ERROR = 0.01
"""In any SE, as a share of itself. The check finds about 0.7 of the true error."""

_STEP = 2e-4
_HATS = 4  # For each unspecified baseline.
_PROBES = 2


class Jumps(NamedTuple):
    """The unspecified baselines' log jumps, among the last entries of the optimiser's vector."""

    is_jump: Flags = np.empty(0, bool)
    counts: Ints = np.empty(0, np.int64)  # for each such baseline
    events: Floats = np.empty(0)  # at each jump

    @classmethod
    def of(cls, fitted: FittedProblem) -> "Jumps":
        grid = fitted.problem.grid
        return cls(
            is_jump=~fitted.is_reported,
            counts=np.diff(grid.coefficient_start)[~fitted.is_parametric],
            events=grid.events[~fitted.is_reported],
        )


class Check(NamedTuple):
    """Of an information matrix against a finer rule, with the matrix to take if it fails."""

    error_of: Callable[[ObservedInformation], float]
    information: Callable[[], ObservedInformation]
    tolerance: float


class Curvature:
    """At x, in the markers' standardised parameters and then the rest of x as it is."""

    def __init__(
        self,
        part: MarkerPart,
        evaluate: Callable[[Floats], Point],
        x: Floats,
        held: Flags | None,
        jumps: Jumps,
        threads: Threads,
    ) -> None:
        self.part = part
        self.evaluate = evaluate
        self.jumps = jumps
        self.threads = threads
        self.markers = part.covariance_part.stop
        self.at = np.append(part.standard(x), x[part.size :])
        self.steps = _STEP * np.append(part.natural_steps(x), np.ones(len(x) - part.size))
        self.is_jump = np.append(np.zeros(len(self.at) - len(jumps.is_jump), bool), jumps.is_jump)
        self.held = np.zeros(len(self.at), bool)
        self.held[~self.is_jump] = False if held is None else held

    def _score(self, values: Floats) -> Floats:
        x = np.append(self.part.vector(values[: self.markers], 0.0), values[self.markers :])
        gradient = self.evaluate(x).gradient
        self.threads.tick("Standard errors", 0)
        return np.append(self.part.standard_score(x, gradient), gradient[self.part.size :])

    @cached_property
    def _here(self) -> Floats:
        return self._score(self.at)

    def along(self, directions: Floats) -> Floats:
        """The information times each column. A held parameter's is its own unit vector."""
        products = directions.copy()
        for j, direction in enumerate(directions.T):
            moved = np.flatnonzero(direction)
            if not self.held[moved[0]]:
                step = (self.steps[moved] / np.abs(direction[moved])).min()
                products[:, j] = (self._here - self._score(self.at + step * direction)) / step
                products[self.held, j] = 0.0
        return products

    def information(self) -> ObservedInformation:
        """With the jumps profiled out by (D48) of docs/derivations.md."""
        kept = np.flatnonzero(~self.is_jump)
        smooth = block_diag(np.empty((0, 0)), *(hats(count, _HATS) for count in self.jumps.counts))
        directions = np.zeros((len(self.at), len(kept) + smooth.shape[1]))
        directions[kept, np.arange(len(kept))] = 1.0
        directions[self.is_jump, len(kept) :] = smooth
        products = self.along(directions)
        crossed, along_hats = np.hsplit(products[self.is_jump], [len(kept)])
        on_hats = smooth.T @ crossed
        solved = np.linalg.solve(_symmetric(smooth.T @ along_hats), on_hats)
        missed = crossed - along_hats @ solved
        lost = on_hats.T @ solved + (missed.T / self.jumps.events) @ missed
        given_jumps = _symmetric(products[kept, : len(kept)])
        return ObservedInformation(given_jumps - lost, given_jumps)

    def with_directions(self, fitted: FittedProblem, directions: Directions) -> Floats:
        """As `engine.joint.information.with_directions`."""
        before = len(self.at) - len(fitted.is_reported)
        moves = np.zeros((len(self.at), before + directions.size))
        moves[:before, :before] = np.eye(before)
        starts = before + fitted.problem.grid.coefficient_start
        for b in range(len(directions.matrices)):
            block = directions.of_coefficients(b)
            moves[starts[b] : starts[b + 1], before:][:, directions.places(b)] = block
        return _symmetric(moves.T @ self.along(moves))

    def error_of(self, other: ObservedInformation) -> float:
        """The most by which any SE from another information differs from this one's, as a share.

        Where the other is the identity, that is half the largest eigenvalue of their difference.
        The power method finds it with a pass over the data for each step.
        """
        kept = np.flatnonzero(~self.is_jump)
        free = np.flatnonzero(~self.held[kept])
        root, status = lapack.dpotrf(other.profiled[np.ix_(free, free)], lower=True)
        if status or not np.isfinite(root).all():
            return np.inf
        whitener = np.linalg.inv(root).T
        difference = np.cos(np.arange(len(free)) ** 2)  # A start with no pattern.
        for _ in range(_PROBES):
            move = np.zeros((len(self.at), 1))
            move[kept[free], 0] = whitener @ difference / np.linalg.norm(difference)
            gap = self.along(move)[kept, 0] - other.given_jumps @ move[kept, 0]
            difference = whitener.T @ gap[free]
            if not np.isfinite(difference).all():
                return np.inf
        return float(np.linalg.norm(difference)) / 2


def checks_of(
    resolution: Resolution,
    curvature_on: Callable[[Resolution], Curvature],
    by_louis: Callable[[Resolution], ObservedInformation],
    tolerance: float = TOLERATED_ERROR,
) -> Iterator[Check]:
    """Of an information found on this rule. Differences are slow, so they are the last resort."""
    for finer in resolution.for_checking_errors():
        curvature = curvature_on(finer)
        yield Check(curvature.error_of, partial(by_louis, finer), tolerance)
    yield Check(curvature.error_of, curvature.information, tolerance)


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
