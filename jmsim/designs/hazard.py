"""The keys of one hazard in a joint design."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from jmsim.arrays import Floats
from jmsim.components.associations import FIRST_WORDS, Association, association_named
from jmsim.components.baselines import ParametricName, baseline_named
from jmsim.components.baselines.base import Baseline
from jmsim.data.codings import Strata
from jmsim.data.documents import Spec, problem
from jmsim.data.formula.expressions import parse_expression
from jmsim.designs.numbers import Number, Positive, Share
from jmsim.designs.terms import Coefficients, by_column, split_term
from jmsim.structure.hazards import BaselineHazard

AssociationText = Annotated[str, AfterValidator(lambda text: association_named(text) and text)]
_OfMarker = Annotated[
    dict[AssociationText, Number | Coefficients],
    BeforeValidator(
        by_column, json_schema_input_type=dict[str, Number | list[Number] | Coefficients]
    ),
]


class StatedAssociation(NamedTuple):
    """One number among a hazard's `associations`."""

    marker: str
    association: Association
    value: float
    effect: str | None = None
    """For shared effects, the term of the one that it multiplies."""


def with_marker_named(hazard: Any, marker: str) -> Any:
    """A hazard's keys, in which {value: 0.5} has become {marker: {value: 0.5}}."""
    given = hazard.get("associations") if isinstance(hazard, dict) else None
    if not (given and isinstance(given, dict)) or marker in given:
        return hazard
    are_associations = all(re.split(r"\W", str(key))[0] in FIRST_WORDS for key in given)
    return hazard | {"associations": {marker: given}} if are_associations else hazard


class StratumBaseline(Spec):
    """What differs from the hazard's own values."""

    log_rate: Number | list[Number] | None = None
    shape: Number | None = None


class JointHazard(Spec):
    baseline: ParametricName = "gompertz"
    log_rate: Number | list[Number] | None = None
    """As the fit names it; or the log hazard on each piece; or a spline's coefficients."""
    event_rate: Share | None = None
    """In place of `log_rate`, a target for the share who have this event. A list of log rates, and
    those of strata, then give only the shape."""
    shape: Number | None = None
    """Of a Gompertz or Weibull baseline. The default makes the hazard constant."""
    knots: list[Positive] = Field(default_factory=list)
    """Of a piecewise or spline baseline."""
    strata: Annotated[dict[str, dict[str, StratumBaseline]], Field(max_length=1)] = Field(
        default_factory=dict
    )
    """A covariate, and for each of its values the baseline there."""
    coefficients: Coefficients = Field(default_factory=dict)
    associations: dict[str, _OfMarker] = Field(default_factory=dict)
    """By marker and then by association. `shared` has a coefficient for each random term."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        kind = baseline_named(self.baseline)
        if self.log_rate is None and (not self.event_rate or kind.takes_knots):
            unless = "" if kind.takes_knots else ", or event_rate in its place"
            raise problem(f"this key is required{unless}.", "log_rate")
        if self.event_rate and isinstance(self.log_rate, float):
            raise problem("give log_rate or event_rate, not both.", "event_rate")
        if self.knots and not kind.takes_knots:
            raise problem(f"the {self.baseline} baseline takes no knots.", "knots")
        if self.knots != sorted(set(self.knots)):
            raise problem("the knots must increase.", "knots")
        self._check_values(self)
        for name, levels in self.strata.items():
            for level, stratum in levels.items():
                self._check_values(stratum, "strata", name, level)
        return self

    def _check_values(self, given: "JointHazard | StratumBaseline", *place: str) -> None:
        kind = self.kind(end=np.inf)
        has_shape = "shape" in kind.design_keys
        if given.shape and not has_shape:
            raise problem(f"the {self.baseline} baseline has no shape.", *place, "shape")
        if given.shape is not None and "shape" in kind.positive_terms and given.shape <= 0:
            raise problem(f"a {self.baseline} shape must be above 0.", *place, "shape")
        expected = kind.size - has_shape
        if given.log_rate is not None and (count := np.size(given.log_rate)) != expected:
            raise problem(f"expected {expected} values, not {count}.", *place, "log_rate")

    def shifted(self, shift: float) -> Self:
        """With this added to its log hazard."""

        def moved(log_rate: float | list[float] | None) -> float | list[float]:
            return np.round(np.add(log_rate or 0.0, shift), 9).tolist()

        strata = {
            name: {
                level: stratum
                if stratum.log_rate is None
                else stratum.model_copy(update={"log_rate": moved(stratum.log_rate)})
                for level, stratum in levels.items()
            }
            for name, levels in self.strata.items()
        }
        return self.model_copy(update={"log_rate": moved(self.log_rate), "strata": strata})

    def kind(self, end: float) -> Baseline:
        return baseline_named(self.baseline)(np.array(self.knots), end)

    @property
    def varying_terms(self) -> Coefficients:
        """The coefficients of terms with tt()."""
        return {term: value for term, value in self.coefficients.items() if split_term(term)[1]}

    @property
    def constant_terms(self) -> Coefficients:
        varying = self.varying_terms
        return {term: value for term, value in self.coefficients.items() if term not in varying}

    @property
    def stratified_by(self) -> str | None:
        return next(iter(self.strata), None)

    @property
    def values(self) -> dict[str, Floats]:
        """The baseline's, by the level of the stratum. Without strata that level is empty."""
        kind = baseline_named(self.baseline)
        shared = {"log_rate": self.log_rate or 0.0, "shape": self.shape or kind.flat_shape}
        found = {}
        for level, stratum in next(iter(self.strata.values()), {"": StratumBaseline()}).items():
            given = shared | stratum.model_dump(exclude_none=True)
            found[level] = np.hstack([given[key] for key in kind.design_keys])
        return found

    def stated_associations(self) -> Iterator[StatedAssociation]:
        for marker, by_text in self.associations.items():
            for text, given in by_text.items():
                by_effect = given.items() if isinstance(given, dict) else [(None, given)]
                for effect, value in by_effect:
                    yield StatedAssociation(marker, association_named(text), value, effect)

    def baselines(self, cause: str, end: float) -> tuple[Strata, list[BaselineHazard]]:
        """Its strata, and the baseline of each."""
        by_level = self.values
        strata = Strata(())
        if name := self.stratified_by:
            names = [f"{name}={level}" for level in by_level]
            strata = Strata((parse_expression(f"`{name}`"),), names, levels={0: list(by_level)})
        kind = self.kind(end)
        pairs = zip(strata.names, by_level.values(), strict=True)
        return strata, [BaselineHazard(kind, v, cause=cause, stratum=k) for k, v in pairs]
