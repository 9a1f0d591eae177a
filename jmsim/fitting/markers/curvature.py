"""The observed information of a model with sites, by differences of its exact gradient."""

import numpy as np
from scipy.linalg import block_diag

from jmsim.arrays import Flags, Floats
from jmsim.engine.joint.directions import Directions, hats
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.numerics.threads import Threads
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.likelihood import SiteProblem
from jmsim.fitting.markers.generalised import GeneralisedPart

_STEP = 2e-4
_HATS = 4  # For each unspecified baseline.


class Curvature:
    """In the standardised parameters of the markers, gamma, and all the baselines' coefficients."""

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
            own = np.eye(matrix.shape[1]) if fitted.is_parametric[b] else matrix
            moves[starts[b] : starts[b + 1], before:][:, directions.places(b)] = own
        return _symmetric(moves.T @ self.along(moves, threads))


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
