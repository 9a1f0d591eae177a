"""Writing a design's linear predictor in a method's columns, by least squares on a pilot sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints

EXACT = 1e-7
"""A relative residual below this is rounding, or the error of a numerical slope or integral."""


class Term(NamedTuple):
    """Of a design's predictor."""

    name: str
    """As a note calls it."""
    column: Floats
    coefficient: float = 1.0


class Span:
    """All linear combinations of some columns, and of a constant within each of any `groups`."""

    def __init__(self, columns: Floats, groups: Ints | None = None) -> None:
        self.groups = groups
        self.norms = np.linalg.norm(columns, axis=0)
        self.norms[self.norms == 0] = 1.0
        within = np.empty(columns.shape)
        for place, column in enumerate(columns.T):
            within[:, place] = self._within_groups(column) / self.norms[place]
        left, sizes, right = np.linalg.svd(within, full_matrices=False)
        rank = int((sizes > EXACT / 100).sum())
        self.basis = left[:, :rank]
        self.to_coefficients = right[:rank].T / sizes[:rank]
        self.is_identified: Flags = (right[:rank] ** 2).sum(axis=0) > 1 - EXACT

    def _within_groups(self, column: Floats) -> Floats:
        if self.groups is None:
            return column
        means = np.bincount(self.groups, column) / np.maximum(np.bincount(self.groups), 1)
        return column - means[self.groups]

    def contains(self, column: Floats, size: float | None = None) -> bool:
        """`size` is what the residual is judged against, by default the column's own norm."""
        within = self._within_groups(column)
        residual = within - self.basis @ (self.basis.T @ within)
        return bool(np.linalg.norm(residual) <= EXACT * (size or np.linalg.norm(column)))

    def coefficients(self, column: Floats, size: float | None = None) -> Floats:
        """NaN for those that the columns do not identify."""
        scaled = self.to_coefficients @ (self.basis.T @ self._within_groups(column))
        scaled[np.abs(scaled) < EXACT / 100 * (size or np.linalg.norm(column))] = 0.0
        return np.where(self.is_identified, scaled / self.norms, np.nan)


class Expressed(NamedTuple):
    coefficients: Floats
    """Of the method's columns, for all the terms that they can express."""
    is_shared: Flags
    """Whether a column means something that the design has too. All do, if none is `lacking`."""
    lacking: list[str]
    """The design's terms that the columns cannot express."""

    @property
    def true_values(self) -> Floats:
        return np.where(self.is_shared, self.coefficients, np.nan)


def expressed(
    terms: Sequence[Term], columns: Floats, *, groups: Ints | None = None, n_baseline: int = 0
) -> Expressed:
    """The last `n_baseline` columns, like the `groups`, may take up part of any term."""
    span = Span(columns, groups)
    size = max((abs(term.coefficient) * np.linalg.norm(term.column) for term in terms), default=0)

    def sum_of(some: Sequence[Term]) -> Floats:
        return sum((term.coefficient * term.column for term in some), np.zeros(len(columns)))

    if span.contains(sum_of(terms), float(size)):
        return Expressed(span.coefficients(sum_of(terms), float(size)), span.is_identified, [])
    is_kept = [span.contains(term.column) for term in terms]
    kept = [term for term, keep in zip(terms, is_kept, strict=True) if keep]
    lost = [term for term, keep in zip(terms, is_kept, strict=True) if not keep]
    of_baseline = columns[:, columns.shape[1] - n_baseline :]
    of_design = Span(np.column_stack([*(term.column for term in kept), of_baseline]), groups)
    return Expressed(
        coefficients=span.coefficients(sum_of(kept), float(size)),
        is_shared=np.array([of_design.contains(column) for column in columns.T], bool),
        lacking=[term.name for term in lost if term.coefficient],
    )
