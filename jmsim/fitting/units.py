"""The way from the optimiser's standardised parameters to the user's units, and back."""

from typing import Any

import numpy as np

from jmsim.arrays import Floats
from jmsim.structure.parameters import Parameter


class Units:
    """Parameters in the user's units, as offset + jacobian x the optimiser's standardised ones."""

    def __init__(self) -> None:
        self.parameters: list[Parameter] = []
        self.jacobian = np.empty((0, 0))
        self.offset = np.empty(0)

    def add(self, parameters: list[Parameter], jacobian: Floats, offset: Any = 0.0) -> slice:
        place = slice(len(self.parameters), len(self.parameters) + len(parameters))
        self.parameters += parameters
        grown = np.zeros((place.stop, place.stop))
        grown[: place.start, : place.start] = self.jacobian
        grown[place, place] = np.diag(jacobian) if jacobian.ndim == 1 else jacobian
        self.jacobian = grown
        self.offset = np.concatenate([self.offset, np.zeros(len(parameters)) + offset])
        return place

    def natural(self, standard: Floats) -> Floats:
        return self.offset + self.jacobian @ standard

    def standard(self, natural: Floats) -> Floats:
        return np.linalg.solve(self.jacobian, natural - self.offset)
