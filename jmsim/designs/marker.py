"""The keys of a marker that follows a mixed model, and its values that go missing."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from jmsim.arrays import Flags, Floats
from jmsim.components.families import NORMAL, Family, FamilyName, family_named, lacks_predictor
from jmsim.components.predictors import MEAN, OTHER_PREDICTORS
from jmsim.data.documents import Spec, problem
from jmsim.data.outcomes import MOST_GRADES, Measured
from jmsim.designs.noise import Noise
from jmsim.designs.numbers import Chance, Number, Positive
from jmsim.designs.terms import (
    Coefficients,
    Columns,
    TermList,
    WrittenTerms,
    in_words,
    linear_predictor,
    product_of,
)
from jmsim.designs.visits import Schedule
from jmsim.errors import InputError

_MOST_READINGS = 100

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


class DrawnPredictor(Spec):
    coefficients: Coefficients
    random: TermList = Field(default_factory=list)
    """The terms that have a random effect."""

    @property
    def regressors(self) -> tuple[WrittenTerms, WrittenTerms | None]:
        """The fixed ones, and any random ones."""
        random = WrittenTerms(tuple(self.random)) if self.random else None
        return WrittenTerms(tuple(self.coefficients)), random

    def describe(self) -> str:
        random = f" with random effects on {' and '.join(self.random)}" if self.random else ""
        return in_words(self.coefficients) + random


class MixedMarker(Spec):
    coefficients: Coefficients
    """Of the linear predictor, which for a normal marker is its mean."""
    random: Annotated[TermList, Field(min_length=1)] = ["Intercept"]
    """The terms that have a random effect."""
    family: FamilyName = "normal"
    variance: Positive | None = None
    """Of a normal marker's error, or of the log of a hurdle-lognormal one. Or give its `sd`."""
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
    scale: Positive | None = None
    df: Positive | None = None
    """With the `scale`, of a t marker."""
    trials: PositiveInt | str | None = None
    """Of a binomial marker: a number, or a term such as a covariate. Its column has successes."""
    log_sd: DrawnPredictor | None = None
    """In place of the `sd`. Its random effects follow the mean's."""
    log_scale: DrawnPredictor | None = None
    log_size: DrawnPredictor | None = None
    log_shape: DrawnPredictor | None = None
    log_precision: DrawnPredictor | None = None
    log_dispersion: DrawnPredictor | None = None
    """Of log(1 + dispersion). Each of these takes the place of the key that it names."""
    zero: DrawnPredictor | None = None
    """A hurdle's log odds of a zero. Its random effects are the marker's last."""
    readings: Annotated[int, Field(ge=1, le=_MOST_READINGS)] = 1
    """How many measurements are taken at each visit, each in a row of its own."""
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
        for key in self._other_predictors:
            if fault := lacks_predictor(family, key):
                raise problem(fault, key)
        plain = family_named(self.family)
        has_variance = NORMAL.variance in plain.parameters
        if has_variance and [self.variance, self.sd, self.log_sd].count(None) != 2:
            message = "give the error's variance or its sd, and not both. Or else give its log_sd."
            raise problem(message, "variance")
        needed = {*family.parameters, *family.predictors}
        needed |= {"trials"} if family.range.has_trials else set()
        allowed = needed | ({"variance", "sd"} if has_variance else set())
        allowed |= {"detection_limits", "errors"} if plain is NORMAL else set()
        allowed |= {"offset"} if family.takes_offset else set()
        for key in _KEYS_OF_FAMILIES:
            is_given = getattr(self, key) is not None
            if is_given and key in plain.parameters and key not in allowed:
                raise problem(f"give this or {family.predictors[1]}, and not both.", key)
            if is_given and key not in allowed:
                raise problem(f"a {family.name} marker has none.", key)
            if not is_given and key in needed:
                raise problem(f"a {family.name} marker needs this.", key)
        if self.thresholds and (self.thresholds[0] or (np.diff(self.thresholds) <= 0).any()):
            raise problem(
                "they should increase from 0; the Intercept shifts them all.", "thresholds"
            )
        return self

    @property
    def kind(self) -> Family:
        return self.family_with(has_limits=False)

    def family_with(self, *, has_limits: bool) -> Family:
        return family_named(self.family, has_limits=has_limits, predictors=self._other_predictors)

    @property
    def _other_predictors(self) -> dict[str, DrawnPredictor]:
        return {key: getattr(self, key) for key in OTHER_PREDICTORS if getattr(self, key)}

    @property
    def predictors(self) -> dict[str, DrawnPredictor]:
        """By name, in the family's order."""
        mean = DrawnPredictor.model_construct(coefficients=self.coefficients, random=self.random)
        return {MEAN: mean} | self._other_predictors

    @property
    def terms(self) -> list[str]:
        """Of all its predictors, fixed and random."""
        return [k for own in self.predictors.values() for k in (*own.coefficients, *own.random)]

    def trials_in(self, columns: Columns) -> Any:
        if not isinstance(self.trials, str):
            return self.trials or 1
        trials = product_of(self.trials, columns)
        if ((trials < 1) | (trials % 1 != 0)).any():
            raise InputError(f"The trials, {self.trials}, should be whole numbers from 1 on.")
        return trials

    def as_measured(self, values: Floats, table: Columns) -> Measured:
        """Its column of a dataset, as its family takes it."""
        zeros = np.zeros(len(values))
        limits = self.detection_limits
        trials = zeros + self.trials_in(table)
        return Measured(
            y=values / trials,
            side=1.0 * (values == limits.upper) - (values == limits.lower) if limits else zeros,
            offset=zeros + (product_of(self.offset, table) if self.offset else 0.0),
            trials=trials,
        )

    @property
    def values(self) -> dict[str, float]:
        """The family's own, by the names that a fit gives them."""
        family = self.kind
        if NORMAL.variance in family.parameters:
            return {NORMAL.variance: self.variance or (self.sd or 0.0) ** 2}
        if self.thresholds:
            grades = [str(grade + 1) for grade in range(len(self.thresholds) + 1)]
            return dict(zip(family.terms(grades), self.thresholds[1:], strict=True))
        return {term: getattr(self, term) for term in family.terms([])}

    def draw(
        self,
        rng: np.random.Generator,
        shape: tuple[int, int],
        parts: list[Floats],
        values: list[Any],
    ) -> Floats:
        """Measurements whose predictor is the sum of `parts`, given the family's `values`."""
        if self.family != NORMAL.name:
            drawn = self.kind.draw(rng, sum(parts, np.zeros(shape)), values)
            return np.rint(drawn * values[-1]).astype(np.int64) if self.trials else drawn
        if self.log_sd:
            values = [np.exp(2 * values[0])]
        if self.errors:
            measured = sum(parts, values[0] ** 0.5 * self.errors.draw(rng, shape))
        else:
            measured = NORMAL.draw_around(rng, shape, parts, values[0])
        limits = self.detection_limits
        if limits is None or (limits.lower is None and limits.upper is None):
            return measured
        return np.clip(measured, limits.lower, limits.upper)

    def describe(self, name: str) -> str:
        sentences = [self._describe_family(name)]
        for key, own in self._other_predictors.items():
            sentences.append(f"Its {OTHER_PREDICTORS[key]} is {own.describe()}.")
        if self.trials:
            sentences.append(f"It counts the successes in {self.trials} trials.")
        if self.readings > 1:
            sentences.append(f"It is read {self.readings} times at each visit.")
        return " ".join(sentences)

    def _describe_family(self, name: str) -> str:
        predictor = in_words(self.coefficients | ({self.offset: 1.0} if self.offset else {}))
        random = f"random effects on {' and '.join(self.random)}"
        if self.family != NORMAL.name:
            of_family = "".join(f", and {term} {value:g}" for term, value in self.values.items())
            linked = f"the {self.kind.link} predictor {predictor}"
            return f"{name} is {self.family}, with {linked}, {random}{of_family}."
        errors = (
            "independent errors"
            if self.log_sd
            else f"error variance {self.values[NORMAL.variance]:g}"
        )
        sentence = f"{name} has mean {predictor}, {random}, and {errors}."
        if self.errors:
            sentence += f" Its errors are {self.errors.describe()}, scaled to that variance."
        limits = (
            self.detection_limits.model_dump(exclude_none=True) if self.detection_limits else {}
        )
        return sentence + "".join(
            f" Its {end} detection limit is {value:g}." for end, value in limits.items()
        )


_KEYS_OF_ANY = ("coefficients", "random", "family", "readings", "visits", "missing")
_KEYS_OF_FAMILIES = [key for key in MixedMarker.model_fields if key not in _KEYS_OF_ANY]
