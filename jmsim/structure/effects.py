"""The random effects b of a model, and the free entries of their covariance D."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.structure.parameters import Parameter


@dataclass(frozen=True)
class Effects:
    names: list[str]
    blocks: Sequence[Sequence[str]] = ()
    """Sets of effects that are independent of each other. With none, D is unstructured."""

    @cached_property
    def block_places(self) -> list[Ints]:
        """Where each block's effects stand in b."""
        blocks = self.blocks or [self.names]
        return [np.array(sorted(map(self.names.index, block)), np.int64) for block in blocks]

    @cached_property
    def is_free(self) -> Flags:
        """For each entry of D, whether it is a parameter. The others are zero."""
        is_free = np.zeros((len(self.names),) * 2, bool)
        for block in self.block_places:
            is_free[np.ix_(block, block)] = True
        return is_free

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """The rows and columns of D's free entries, row by row in its upper triangle."""
        row, column = np.nonzero(np.triu(self.is_free))
        return row, column

    @cached_property
    def parameters(self) -> list[Parameter]:
        """One for each of the `entries`."""
        return [self._parameter(a, b) for a, b in zip(*self.entries, strict=True)]

    @property
    def variances(self) -> list[Parameter]:
        return [self._parameter(a, a) for a in range(len(self.names))]

    def _parameter(self, row: int, column: int) -> Parameter:
        return Parameter("covariance", "", f"{self.names[row]},{self.names[column]}")

    def covariance(self, values: Floats) -> Floats:
        """D, from the values of its free entries."""
        row, column = self.entries
        matrix = np.zeros((len(self.names),) * 2)
        matrix[row, column] = matrix[column, row] = values
        return matrix

    def in_words(self) -> str:
        """Nothing for an unstructured D."""
        if len(self.blocks) < 2:
            return ""
        if len(self.blocks) == len(self.names):
            return "all independent"
        return "independent blocks " + ", ".join(f"({', '.join(block)})" for block in self.blocks)


def covariance_root(covariance: Floats) -> Floats:
    """A square root, which mends a draw of D that is not positive definite.

    It is the symmetric root of the correlations. An eigenvector's sign can turn on the last digit,
    and a seed would then give other draws on another machine.
    """
    scale = np.sqrt(np.abs(np.diag(covariance)))
    divisor = np.where(scale > 0, scale, 1.0)
    variances, axes = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return scale[:, None] * (axes * np.sqrt(np.maximum(variances, 0)) @ axes.T)


FRAILTY_NAME = "frailty"
"""Of the random effect that belongs to no marker. It comes last in b."""

FRAILTY = Effects([FRAILTY_NAME])
"""The effects of the frailty mixture, which has no other."""
