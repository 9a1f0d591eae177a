"""The design of Hickey et al. (2018): markers whose random effects drive a Gompertz hazard."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from jmsim.arrays import Floats
from jmsim.data.documents import Spec, problem
from jmsim.designs.base import Columns, Latent, Terms, in_words, linear_predictor, named
from jmsim.designs.random_effects import MixedDesign, MixedMarker


class JointMarker(MixedMarker):
    random: Annotated[list[Literal["Intercept", "time"]], Field(min_length=1)] = ["Intercept"]  # type: ignore[assignment]
    association: float = 0.0
    """The log hazard ratio for the marker's random part, b0 + b1 t."""
    slope_association: float = 0.0
    """The log hazard ratio for its random slope, b1."""


class GompertzHazard(Spec):
    log_rate: float
    """The log of the baseline hazard at time 0."""
    shape: float = 0.0
    """How fast the log of the baseline hazard grows."""
    coefficients: Terms = Field(default_factory=dict)


class JointDesign(MixedDesign):
    """The hazard is exp(log_rate + shape t + covariates + the sum of association x (b0 + b1 t))."""

    model: Literal["joint"] = "joint"
    markers: Annotated[Mapping[str, JointMarker], Field(min_length=1)]
    hazard: GompertzHazard

    @model_validator(mode="after")
    def _check_hazard(self) -> Self:
        self._check_terms(self.hazard.coefficients, False, "hazard", "coefficients")
        for name, marker in self.markers.items():
            if marker.slope_association and "time" not in marker.random:
                raise problem(
                    "this needs a random effect on time.", "markers", name, "slope_association"
                )
        return self

    @property
    def truth(self) -> dict[str, float]:
        truth = super().truth | named("survival", self.hazard.coefficients)
        for name, marker in self.markers.items():
            truth |= named(
                f"association:{name}",
                {"value": marker.association, "slope": marker.slope_association},
            )
        return truth

    def _latent(self, rng: np.random.Generator, covariates: Columns, times: Floats) -> Latent:
        b = self.random_effects.draw(rng, self.subjects)
        effects = [
            (marker, term == "time") for marker in self.markers.values() for term in marker.random
        ]
        level = b @ [m.slope_association if is_slope else m.association for m, is_slope in effects]
        level += self.hazard.log_rate + linear_predictor(self.hazard.coefficients, covariates)
        growth = self.hazard.shape + b @ [m.association * is_slope for m, is_slope in effects]
        event_time = gompertz_time(rng.standard_exponential(self.subjects), level, growth)
        return Latent(event_time, 1, self._measure(rng, covariates, times, b))

    def describe(self) -> list[str]:
        terms = {
            "Intercept": self.hazard.log_rate,
            "t": self.hazard.shape,
        } | self.hazard.coefficients
        for name, marker in self.markers.items():
            terms[f"(random part of {name})"] = marker.association
            terms |= (
                {f"(random slope of {name})": marker.slope_association}
                if marker.slope_association
                else {}
            )
        return [*super().describe(), f"The log hazard is {in_words(terms)}."]


def gompertz_time(cumulative_hazard: Floats, level: Floats, growth: Floats) -> Floats:
    """When the hazard exp(level + growth t) has added up to this much (Austin 2012).

    With no growth the time is exponential. A falling hazard may never get there: infinity.
    """
    with np.errstate(all="ignore"):
        exponential = cumulative_hazard * np.exp(-level)
        return np.where(
            growth == 0,
            exponential,
            np.abs(np.log1p(np.maximum(growth * exponential, -1)) / growth),
        )
