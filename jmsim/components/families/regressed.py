"""A family whose dispersion has a linear predictor of its own: (D64) of docs/derivations.md."""

from typing import Any

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.families.base import (
    CURVATURE,
    LOG_DENSITY,
    OWN,
    SCORE,
    Cumulative,
    Family,
    Values,
)
from jmsim.data.outcomes import Measured


class RegressedFamily(Family):
    """That predictor takes the place of the `constant` family's first value."""

    def __init__(self, constant: Family) -> None:
        assert constant.dispersion_link is not None
        self.constant = constant
        self.dispersion_link = self._link = constant.dispersion_link
        self.name = constant.name
        self.link = constant.link
        self.range = constant.range
        self.measure = constant.measure
        self.takes_offset = constant.takes_offset
        self.special_cases = constant.special_cases
        self.ceiling = constant.ceiling
        self.parameters = constant.parameters[1:]
        self.predictors = (*constant.predictors, self._link.predictor)

    def _of_constant(self, values: Values) -> list[Any]:
        *own, linked = values
        return [self._link.value(linked), *own]

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        """The log density is whole, and so are the scores of the family's own values."""
        family = self.constant
        dispersion, *own = self._of_constant(values)
        given = [np.ascontiguousarray(np.broadcast_to(dispersion, predictor.shape)), *own]
        rows = family.densities(observed, predictor, given)
        given[0] = dispersion  # Where the nodes all have one value, it is worked on only once.
        on_dispersion, *on_own = family.parameter_scores(observed, given, rows[OWN:])
        information = family.dispersion_information(predictor, given)
        return np.array(
            [
                rows[LOG_DENSITY] + family.log_constant(observed, given),
                rows[SCORE],
                rows[CURVATURE],
                on_dispersion * self._link.slope(dispersion),
                np.broadcast_to(information, predictor.shape),
                *on_own,
            ]
        )

    def parameter_scores(self, observed: Measured, values: Values, expected: Floats) -> Floats:
        return expected[2:]

    def caution(self, values: Floats) -> str | None:
        return self.constant.caution(values) if len(values) else None

    def linked(self, y: Floats) -> Floats:
        return self.constant.linked(y)

    def best_predictor(self, y: Floats) -> Floats | None:
        return self.constant.best_predictor(y)

    def start(self, y: Floats) -> Floats:
        return self.constant.start(y)[1:]

    def start_of_dispersion(self, y: Floats) -> float:
        """On the scale of its predictor."""
        return float(self._link.linked(self.constant.start(y)[0]))

    def mean(self, predictor: Floats, values: Values) -> Floats:
        return self.constant.mean(predictor, self._of_constant(values))

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> Cumulative:
        return self.constant.probabilities(observed, predictor, self._of_constant(values))

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        return self.constant.draw(rng, predictor, self._of_constant(values))
