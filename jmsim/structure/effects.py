"""The random effects b of a model, and the free entries of their covariance D."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.structure.parameters import Parameter


@dataclass(frozen=True)
class Effects:
    names: list[str]

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """The rows and columns of D's free entries, row by row in its upper triangle."""
        places = np.arange(len(self.names))
        row, column = np.nonzero(places[:, None] <= places)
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


FRAILTY = Effects(["frailty"])
"""The one random effect of the frailty mixture, which belongs to no marker."""
