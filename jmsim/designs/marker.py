"""The keys of a marker that follows a mixed model, and its values that go missing."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from jmsim.arrays import Flags, Floats
from jmsim.components.families import NORMAL, Family, FamilyName, family_named
from jmsim.data.documents import Spec, problem
from jmsim.data.outcomes import MOST_GRADES
from jmsim.designs.noise import Noise
from jmsim.designs.numbers import Chance, Number, Positive
from jmsim.designs.terms import Coefficients, Columns, in_words, linear_predictor
from jmsim.designs.visits import Schedule

Missing = Chance | Coefficients
"""The chance, or the coefficients of its log odds."""

OWN_VALUES = ("value", "previous")
"""Besides covariates and time, a term may have the marker's value and its last observed one."""


def with_missing(
    rng: np.random.Generator,
    missing: Missing,
    values: Floats,
    is_taken: Flags,
    covariates: Columns,
    times: Floats,
) -> Floats:
    """All are (subjects, visits). A subject's first value is never missing."""
    n = len(values)
    times = np.broadcast_to(times, values.shape)
    by_visit = {k: np.broadcast_to(v.reshape(n, -1), values.shape) for k, v in covariates.items()}
    observed = np.where(is_taken, values, np.nan)
    previous = np.full(n, np.nan)
    for visit in range(values.shape[1]):
        chance: Any = missing
        if isinstance(missing, dict):
            columns = {name: column[:, visit] for name, column in by_visit.items()}
            columns |= {"time": times[:, visit], "value": values[:, visit], "previous": previous}
            chance = (1 + np.tanh(linear_predictor(missing, columns) / 2)) / 2
        observed[(rng.random(n) < chance) & ~np.isnan(previous), visit] = np.nan
        previous = np.where(np.isnan(observed[:, visit]), previous, observed[:, visit])
    return observed


def describe_missing(name: str, missing: Missing) -> str:
    if isinstance(missing, dict):
        return f"After its first value, {name} is missing with log odds {in_words(missing)}."
    return f"After its first value, {name} is missing with probability {missing:g}."


class DrawnLimits(Spec):
    lower: Number | None = None
    upper: Number | None = None


class MixedMarker(Spec):
    coefficients: Coefficients
    """Of the linear predictor, which for a normal marker is its mean."""
    random: Annotated[list[str], Field(min_length=1)] = ["Intercept"]
    """The terms that have a random effect."""
    family: FamilyName = "normal"
    variance: Positive | None = None
    """Of a normal marker's error. Give this or its `sd`."""
    sd: Positive | None = None
    size: Positive | None = None
    """Of a negative binomial marker."""
    dispersion: Annotated[Number, Field(gt=-0.5)] | None = None
    """Of a generalised Poisson marker."""
    shape: Positive | None = None
    """Of a gamma marker."""
    precision: Positive | None = None
    """Of a beta marker."""
    thresholds: Annotated[list[Number], Field(min_length=1, max_length=MOST_GRADES - 1)] | None = (
        None
    )
    """Of an ordinal marker. The first is 0."""
    offset: str | None = None
    """A term that a count's predictor has with the coefficient 1."""
    detection_limits: DrawnLimits | None = None
    """A normal marker's values beyond them are stored as the limit."""
    errors: Noise | None = None
    """In place of normal errors, with the same variance."""
    visits: Schedule | None = None
    """In place of the design's schedule."""
    missing: Missing | None = None
    """The chance that a value after the first is missing, or the coefficients of its log odds.
    Those may have the marker's `value`, and its `previous` observed one."""

    @model_validator(mode="after")
    def _check_family(self) -> Self:
        family = self.kind
        is_normal = family is NORMAL
        if is_normal and (self.variance is None) == (self.sd is None):
            raise problem("give the error's variance or its sd, and not both.", "variance")
        allowed = _KEYS_OF_NORMAL if is_normal else {family.parameter}
        allowed = allowed | ({"offset"} if family.takes_offset else set())
        for key in _KEYS_OF_FAMILIES:
            if getattr(self, key) is not None and key not in allowed:
                raise problem(f"a {family.name} marker has none.", key)
            if getattr(self, key) is None and key == family.parameter:
                raise problem(f"a {family.name} marker needs this.", key)
        if self.thresholds and (self.thresholds[0] or (np.diff(self.thresholds) <= 0).any()):
            raise problem(
                "they should increase from 0; the Intercept shifts them all.", "thresholds"
            )
        return self

    @property
    def kind(self) -> Family:
        return family_named(self.family)

    @property
    def values(self) -> dict[str, float]:
        """The family's own, by the names that a fit gives them."""
        family = self.kind
        if family is NORMAL:
            return {NORMAL.variance: self.variance or (self.sd or 0.0) ** 2}
        if self.thresholds:
            grades = [str(grade + 1) for grade in range(len(self.thresholds) + 1)]
            return dict(zip(family.terms(grades), self.thresholds[1:], strict=True))
        return {term: getattr(self, term) for term in family.terms([])}

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, int], parts: list[Floats], values: Floats
    ) -> Floats:
        """Measurements whose predictor is the sum of `parts`, given the family's `values`."""
        if self.kind is not NORMAL:
            return self.kind.draw(rng, sum(parts, np.zeros(shape)), values)
        if self.errors:
            measured = sum(parts, values[0] ** 0.5 * self.errors.draw(rng, shape))
        else:
            measured = NORMAL.draw_around(rng, shape, parts, values[0])
        limits = self.detection_limits
        if limits is None or (limits.lower is None and limits.upper is None):
            return measured
        return np.clip(measured, limits.lower, limits.upper)

    def describe(self, name: str) -> str:
        predictor = in_words(self.coefficients | ({self.offset: 1.0} if self.offset else {}))
        random = f"random effects on {' and '.join(self.random)}"
        if self.kind is not NORMAL:
            of_family = "".join(f", and {term} {value:g}" for term, value in self.values.items())
            linked = f"the {self.kind.link} predictor {predictor}"
            return f"{name} is {self.family}, with {linked}, {random}{of_family}."
        variance = self.values[NORMAL.variance]
        sentence = f"{name} has mean {predictor}, {random}, and error variance {variance:g}."
        if self.errors:
            sentence += f" Its errors are {self.errors.describe()}, scaled to that variance."
        limits = (
            self.detection_limits.model_dump(exclude_none=True) if self.detection_limits else {}
        )
        return sentence + "".join(
            f" Its {end} detection limit is {value:g}." for end, value in limits.items()
        )


_KEYS_OF_NORMAL: set[str | None] = {"variance", "sd", "detection_limits", "errors"}
_KEYS_OF_ANY = ("coefficients", "random", "family", "visits", "missing")
_KEYS_OF_FAMILIES = [key for key in MixedMarker.model_fields if key not in _KEYS_OF_ANY]
