"""The keys of a design's frailty."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from jmsim.arrays import Floats
from jmsim.data.documents import Spec, problem
from jmsim.designs.numbers import NonNegative, Number
from jmsim.errors import suggestion


class Frailty(Spec):
    """A normal random effect that enters the log hazards, and belongs to no marker."""

    sd: NonNegative | None = None
    variance: NonNegative | None = None
    """Give this or the `sd`. With 0 there is no frailty."""
    loadings: dict[str, Number] = Field(default_factory=dict)
    """By cause, the frailty's coefficient, of which one must be 1. A cause that is not listed has
    no frailty. The default is 1 for every cause."""
    correlation: dict[str, Annotated[Number, Field(gt=-1, lt=1)]] = Field(default_factory=dict)
    """With the markers' random effects, as in {y.Intercept: 0.5}. The default is none."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.sd is None) == (self.variance is None):
            raise problem("give the frailty's sd or its variance, and not both.", "sd")
        if self.loadings and 1 not in self.loadings.values():
            raise problem("one must be 1, which fixes the scale of the frailty.", "loadings")
        return self

    @property
    def spread(self) -> float:
        """Its SD."""
        return self.sd or (self.variance or 0.0) ** 0.5

    def loadings_of(self, causes: Sequence[str]) -> dict[str, float]:
        """In the order of the `causes`."""
        for cause in self.loadings:
            if cause not in causes:
                hint = suggestion(cause, causes) if any(causes) else "One hazard needs no loading."
                raise problem(f"there is no such cause. {hint}", "frailty", "loadings", cause)
        given = self.loadings or dict.fromkeys(causes, 1.0)
        return {cause: given[cause] for cause in causes if cause in given}

    def covariance_with(self, effects: Sequence[str], covariance: Floats) -> Floats:
        """D, from that of the markers' `effects`, with the frailty last."""
        for name in self.correlation:
            if name not in effects:
                message = f"there is no such random effect. {suggestion(name, effects)}"
                raise problem(message, "frailty", "correlation", name)
        correlations = np.array([self.correlation.get(name, 0.0) for name in effects])
        per_sd = correlations * np.sqrt(np.diag(covariance))
        if per_sd @ np.linalg.solve(covariance, per_sd) >= 1:
            message = (
                "these correlations, with those among the random effects, are not positive "
                "definite."
            )
            raise problem(message, "frailty", "correlation")
        crossed = self.spread * per_sd[:, None]
        variance = self.variance or self.spread**2
        return np.block([[covariance, crossed], [crossed.T, np.array([[variance]])]])


def draw_frailty(rng: np.random.Generator, of_markers: Floats, covariance: Floats) -> Floats:
    """Given each subject's other random effects."""
    crossed = covariance[-1, :-1]
    slopes = np.linalg.solve(covariance[:-1, :-1], crossed)
    sd = np.sqrt(covariance[-1, -1] - crossed @ slopes)
    return of_markers @ slopes + sd * rng.standard_normal(len(of_markers))
