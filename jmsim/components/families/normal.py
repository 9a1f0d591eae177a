"""The normal family, which the engine integrates in closed form: (D2) of docs/derivations.md."""

from collections.abc import Sequence

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.families.base import (
    Cumulative,
    DispersionLink,
    Family,
    Values,
    sd_between_neighbours,
)
from jmsim.components.predictors import LOG_SD
from jmsim.data.outcomes import Measured


class NormalFamily(Family):
    name = "normal"
    link = "identity"
    variance = "sigma2"
    parameters = (variance,)
    dispersion_link = DispersionLink(LOG_SD, power=2.0)
    has_closed_form = True

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        (variance,) = values
        score = (observed.y - predictor) / variance
        curvature = np.full(predictor.shape, 1 / variance)
        return np.array([-variance * score**2 / 2, score, curvature, score**2 / 2])

    def log_constant(self, observed: Measured, values: Values) -> Floats:
        return np.zeros(len(observed.y)) - np.log(2 * np.pi * values[0]) / 2

    def parameter_scores(self, observed: Measured, values: Values, expected: Floats) -> Floats:
        return expected - 1 / (2 * values[0])

    def dispersion_information(self, predictor: Floats, values: Values) -> float:
        return 2.0

    def linked(self, y: Floats) -> Floats:
        return y

    def start(self, y: Floats) -> Floats:
        return np.array([sd_between_neighbours(y) ** 2 or 0.4 * y.var()])

    def mean(self, predictor: Floats, values: Values) -> Floats:
        return predictor

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        from scipy.special import ndtr

        chance = ndtr((observed.y - predictor) / np.sqrt(values[0]))
        return Cumulative(chance, chance)

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        return self.draw_around(rng, predictor.shape, [predictor], values[0])

    def draw_around(
        self,
        rng: np.random.Generator,
        shape: tuple[int, ...],
        parts: Sequence[Floats],
        variance: float,
    ) -> Floats:
        """The error comes first in the sum, or released datasets would change in their last bit."""
        return sum(parts, start=rng.normal(0, variance**0.5, shape))


NORMAL = NormalFamily()
