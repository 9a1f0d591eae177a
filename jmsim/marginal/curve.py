"""A curve with its derivatives, from which the delta method gives its standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.marginal.standard import StandardPopulation
from jmsim.structure.jumps import JumpCovariance
from jmsim.structure.population import Population

_STEP = 1e-4  # Of an SE.


class Curve(NamedTuple):
    """Each array has a row for each time."""

    values: Floats
    by_subject: Floats
    """How far each subject of the standard population is from the mean."""
    on_parameters: Floats
    on_jumps: list[Floats]
    """For each baseline, the derivatives in its log jumps."""

    @classmethod
    def through(cls, values: Floats, parts: Sequence[tuple[Floats | float, "Curve"]]) -> "Curve":
        """A function of some curves, given its derivative in each: the chain rule."""
        slopes = [np.reshape(slope, (-1, 1)) for slope, _ in parts]
        curves = [curve for _, curve in parts]

        def total(arrays: Sequence[Floats]) -> Floats:
            products = (slope * array for slope, array in zip(slopes, arrays, strict=True))
            return sum(products, np.zeros(1))

        return cls(
            values=values,
            by_subject=total([curve.by_subject for curve in curves]),
            on_parameters=total([curve.on_parameters for curve in curves]),
            on_jumps=list(map(total, zip(*(curve.on_jumps for curve in curves), strict=True))),
        )

    @classmethod
    def stacked(cls, curves: Sequence["Curve"]) -> "Curve":
        return cls(
            values=np.concatenate([curve.values for curve in curves]),
            by_subject=np.vstack([curve.by_subject for curve in curves]),
            on_parameters=np.vstack([curve.on_parameters for curve in curves]),
            on_jumps=list(map(np.vstack, zip(*(curve.on_jumps for curve in curves), strict=True))),
        )


@dataclass(frozen=True)
class Uncertainty:
    """Of a fit's population."""

    parameters: Floats
    """Their covariance, with zeros for any that are treated as known."""
    jumps: JumpCovariance | None = None

    def slopes(self, curve: Curve) -> Floats:
        """In the parameters, as the jumps follow them."""
        if self.jumps is None:
            return curve.on_parameters
        return curve.on_parameters + self.jumps.through_parameters(curve.on_jumps)

    def covariance(self, curve: Curve, standard: StandardPopulation) -> Floats:
        """(D59) of docs/derivations.md."""
        slopes = self.slopes(curve)
        covariance = slopes @ self.parameters @ slopes.T
        if self.jumps:
            covariance += self.jumps.given_parameters(curve.on_jumps)
        if standard.sample_size:
            between = (curve.by_subject * standard.weights) @ curve.by_subject.T
            covariance += between / standard.sample_size
        return covariance


class Moves:
    """A population, and then the same with each of some parameters moved a little."""

    def __init__(self, population: Population, places: Ints, known: Uncertainty | None) -> None:
        errors = np.sqrt(np.diag(known.parameters)) if known else np.zeros(len(population.values))
        self.places = np.unique(places[errors[places] > 0])
        self.steps = _STEP * errors[self.places]
        moved = population.values + self.steps[:, None] * np.eye(len(errors))[self.places]
        self.populations = [population, *(replace(population, values=own) for own in moved)]

    def derivatives(self, stack: Floats) -> Floats:
        """From something's value in each of the populations, along the first axis."""
        return (stack[1:] - stack[0]) / self.steps.reshape(-1, *[1] * (stack.ndim - 1))

    def among_all(self, derivatives: Floats) -> Floats:
        """From (times, these parameters) to (times, all)."""
        full = np.zeros((len(derivatives), len(self.populations[0].values)))
        full[:, self.places] = derivatives
        return full
