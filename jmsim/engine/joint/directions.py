"""The ways in which the baselines can move, and what each does to the subjects' weights.

A parametric baseline moves along its own basis. The log jumps of an unspecified one move along
the risk sets' means and hat functions of the events' ranks, as in (D39) of docs/derivations.md.
"""

from functools import cached_property

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.hazard.segments import Segments, slot_weights
from jmsim.engine.hazard.timegrid import running_weights
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.numerics.hats import MOST_HATS, hats


class Directions:
    """The parametric baselines' come first, in the order of their coefficients.

    `at_risk` has the sums of `risk_means`. Without them, an unspecified baseline has no directions.
    """

    def __init__(self, fitted: FittedProblem, at_risk: Floats | None) -> None:
        self.grid = grid = fitted.problem.grid
        self.rates = fitted.parameters.rates
        self.atom_start = grid.stretch_start[:: grid.panels]
        self.matrices = []
        """For each baseline, (its atoms, its directions)."""
        for baseline, is_parametric in enumerate(fitted.is_parametric):
            atoms = self.atoms_of(baseline)
            if is_parametric:
                self.matrices.append(self._own_basis(baseline))
            elif at_risk is None:
                self.matrices.append(np.empty((atoms.stop - atoms.start, 0)))
            else:
                self.matrices.append(_for_jumps(at_risk[atoms, 1:] / at_risk[atoms, :1]))
        self.is_parametric = fitted.is_parametric
        self.counts = np.array([matrix.shape[1] for matrix in self.matrices])
        order = np.argsort(~fitted.is_parametric, kind="stable")
        self.start = np.empty(len(order), np.int64)
        """Each baseline's first direction."""
        self.start[order] = np.cumsum(self.counts[order]) - self.counts[order]
        self.size = int(self.counts.sum())

    def _own_basis(self, baseline: int) -> Floats:
        atoms = self.atoms_of(baseline)
        start, end = self.grid.coefficient_start[baseline : baseline + 2]
        band = self.grid.basis.shape[1]
        matrix = np.zeros((atoms.stop - atoms.start, end - start + band))
        places = self.grid.first[atoms, None] - start + np.arange(band)
        np.put_along_axis(matrix, places, self.grid.basis[atoms], axis=1)
        return matrix[:, : end - start]

    @cached_property
    def _running(self) -> list[Floats]:
        """The kth directions of all baselines share one array of running sums."""
        columns = np.zeros((self.counts.max(), len(self.rates)))
        for baseline, matrix in enumerate(self.matrices):
            columns[: matrix.shape[1], self.atoms_of(baseline)] = matrix.T
        return [running_weights(self.grid, self.rates * column) for column in columns]

    def atoms_of(self, baseline: int) -> slice:
        return slice(self.atom_start[baseline], self.atom_start[baseline + 1])

    def places(self, baseline: int) -> slice:
        return slice(self.start[baseline], self.start[baseline] + self.counts[baseline])

    def of_coefficients(self, baseline: int) -> Floats:
        """(its coefficients, its directions)."""
        matrix = self.matrices[baseline]
        return np.eye(matrix.shape[1]) if self.is_parametric[baseline] else matrix

    def at_events(self, first: Ints, basis: Floats) -> Floats:
        """(events, directions), from the basis at each among all coefficients."""
        values = np.zeros((len(first), self.size))
        starts = self.grid.coefficient_start
        of_event = np.searchsorted(starts, first, "right") - 1
        for baseline in np.unique(of_event).tolist():
            rows = np.flatnonzero(of_event == baseline)
            matrix = self.of_coefficients(baseline)
            for k, column in enumerate(basis[rows].T):  # A narrower basis is padded with zeros.
                place = np.minimum(first[rows] - starts[baseline] + k, len(matrix) - 1)
                values[rows, self.places(baseline)] += column[:, None] * matrix[place]
        return values

    def complete_information(self, at_risk: Floats) -> Floats:
        """The sum in (D35), given each atom's sum of E[exp(eta)] over its risk set."""
        information = np.zeros((self.size, self.size))
        expected = self.rates * at_risk
        for baseline, matrix in enumerate(self.matrices):
            block = self.places(baseline)
            information[block, block] = (matrix.T * expected[self.atoms_of(baseline)]) @ matrix
        return information

    def of_weights(self, segments: Segments, first: int, last: int) -> tuple[Ints, Floats]:
        """The directions that move a block's weights, and by how much: (those, slots, subjects)."""
        by_rank = [slot_weights(self.grid, segments, sums, first, last) for sums in self._running]
        derivatives = np.array(by_rank)
        if len(self.counts) == 1:
            return np.arange(self.size), derivatives
        width = self.grid.spread.shape[1]
        segment = segments.start[first:last] + np.arange(derivatives.shape[1] // width)[:, None]
        is_filled = segment < segments.start[first + 1 : last + 1]
        baseline = np.full(segment.shape, -1)
        baseline[is_filled] = segments.stretch[segment[is_filled]] // self.grid.panels
        of_slot = np.repeat(baseline, width, axis=0)
        present = np.union1d(baseline[is_filled], 0)
        places = [self.start[kind] + np.arange(self.counts[kind]) for kind in present]
        parts = [derivatives[: self.counts[kind]] * (of_slot == kind) for kind in present]
        return np.concatenate(places), np.concatenate(parts)


def _for_jumps(means: Floats) -> Floats:
    """The hats, and what they miss of the means. A covariate's mean can move in steps."""
    smooth = hats(len(means), MOST_HATS)
    missed = means - smooth @ np.linalg.solve(smooth.T @ smooth, smooth.T @ means)
    shapes, sizes, _ = np.linalg.svd(missed, full_matrices=False)
    return np.hstack([smooth, shapes[:, sizes > 1e-8]])
