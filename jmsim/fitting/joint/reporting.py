"""The joint model's parameters in the user's units, where baselines hold at covariates of zero."""

import numpy as np
from scipy.linalg import block_diag

from jmsim.arrays import Floats
from jmsim.fitting.estimate import Centre, FittedBaseline
from jmsim.fitting.hazard.baseline_part import BaselinePart
from jmsim.fitting.units import Units
from jmsim.structure.parameters import Scale


class ReportedParameters:
    """Those of `units`, and then the values of the parametric baselines.

    A baseline is fitted at its cause's centre. Moving it to zero is not linear in the parameters.
    """

    def __init__(self, units: Units, part: BaselinePart, centres: list[Centre]) -> None:
        self.units = units
        self.part = part
        self.centres = [centres[cause] for cause in part.cause]
        self.parameters = list(units.parameters)
        self.places: dict[int, range] = {}
        """By baseline, for those that are parametric."""
        self.scales: dict[str, Scale] = {}
        for b in np.flatnonzero(part.is_parametric).tolist():
            own = part.baselines[b].parameters
            self.places[b] = range(len(self.parameters), len(self.parameters) + len(own))
            self.parameters += own
            for parameter, term in zip(own, part.kinds[b].terms, strict=True):
                if term in part.kinds[b].positive_terms:
                    self.scales[parameter.name] = "log"

    def natural(self, standard: Floats, coefficients: Floats) -> Floats:
        """From the standardised parameters of `units`, and all baselines' coefficients."""
        values = self.units.natural(standard)
        split = self.part.split(coefficients)
        at_zero = [
            self.part.kinds[b].values_of(split[b]) - self._shift(b, values) for b in self.places
        ]
        return np.concatenate([values, *at_zero])

    def standard(self, values: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """The way back. Any jumps are taken from `coefficients`."""
        split = self.part.split(coefficients)
        for b, place in self.places.items():
            split[b] = self.part.kinds[b].coefficients_of(values[place] + self._shift(b, values))
        return self.units.standard(values[: len(self.units.parameters)]), np.concatenate(split)

    def _shift(self, b: int, values: Floats) -> Floats:
        kind = self.part.kinds[b]
        return self.centres[b].at(values) * kind.level_direction(np.empty(kind.size))

    def jacobian(self, values: Floats, coefficients: Floats) -> Floats:
        of_units = self.units.jacobian
        if not self.places:
            return of_units
        split = self.part.split(coefficients)
        jacobian = block_diag(
            of_units, *(self.part.kinds[b].jacobian(split[b]) for b in self.places)
        )
        for b, place in self.places.items():
            level = self.part.kinds[b].level_direction(split[b])
            jacobian[place, : len(of_units)] = -np.outer(level, self.centre_gradient(b, values))
        return jacobian

    def centre_gradient(self, b: int, values: Floats) -> Floats:
        """In the standardised parameters of `units`."""
        return self.centres[b].gradient(values[: len(self.units.parameters)]) @ self.units.jacobian

    def baselines(self, coefficients: Floats) -> list[FittedBaseline]:
        return [
            FittedBaseline(
                kind=placed.kind,
                values=placed.kind.values_of(own),
                centre=self.centres[b],
                cause=placed.cause,
                stratum=placed.stratum,
                places=list(self.places.get(b, ())),
            )
            for b, (placed, own) in enumerate(
                zip(self.part.baselines, self.part.split(coefficients), strict=True)
            )
        ]
