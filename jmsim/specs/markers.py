"""The keys of a model's markers: their formulas, random effects, families and predictors."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from jmsim.components.covariances import CovarianceName
from jmsim.components.families import NORMAL, Family, FamilyName, family_named, lacks_predictor
from jmsim.components.predictors import OTHER_PREDICTORS
from jmsim.data.documents import Spec, problem
from jmsim.data.formula.expressions import Expression, parse_expression
from jmsim.data.formula.formulas import (
    LimitFormulas,
    MarkerFormulas,
    OneSidedFormula,
    PredictorFormulas,
    parse_marker,
    parse_one_sided,
    parse_predictor,
)
from jmsim.data.formula.terms import Terms
from jmsim.errors import suggestion
from jmsim.specs.base import ModelSpec, OneSidedText, for_each, parsed_by
from jmsim.structure.effects import FRAILTY_NAME

MOST_MARKERS = 50
MarkerText = Annotated[str, parsed_by(parse_marker)]
ExpressionText = Annotated[str, parsed_by(parse_expression)]
_PredictorText = Annotated[str, parsed_by(parse_predictor)]
_PredictorTexts = _PredictorText | dict[str, _PredictorText] | None
MarkerTexts = MarkerText | dict[str, MarkerText] | list[MarkerText]
PredictorFormula = str | Mapping[str, str] | None
"""As the public models take a predictor other than the mean's."""


def _by_marker(longitudinal: str | list[str] | dict[str, str]) -> dict[str, str]:
    """Unnamed markers are called after their column."""
    if isinstance(longitudinal, dict):
        return longitudinal
    listed = [longitudinal] if isinstance(longitudinal, str) else longitudinal
    return {parse_marker(formula)[0].variables[0]: formula for formula in listed}


class WithMarkers(ModelSpec):
    fewest_markers: ClassVar[int] = 1
    most_markers: ClassVar[int] = MOST_MARKERS

    longitudinal: MarkerTexts
    """One formula, or one for each marker."""

    @property
    def marker_formulas(self) -> dict[str, str]:
        return _by_marker(self.longitudinal)

    def per_marker(self, value: Any, *place: str) -> dict[str, Any]:
        """A setting that may be given once, or for each marker by name."""
        return for_each("marker", list(self.marker_formulas), value, place)

    @model_validator(mode="after")
    def _check_markers(self) -> Self:
        count = len(self.marker_formulas)
        if isinstance(self.longitudinal, list) and count < len(self.longitudinal):
            raise problem("two formulas have the same marker; name each.", "longitudinal")
        if not self.fewest_markers <= count <= self.most_markers:
            limit = "one marker" if self.most_markers == 1 else f"1 to {self.most_markers} markers"
            raise problem(f"this model takes {limit}, not {count}.", "longitudinal")
        self._markers()
        return self

    def _markers(self) -> list[MarkerFormulas]:
        formulas = self.marker_formulas
        random = self._random()
        markers = []
        for name, formula in formulas.items():
            response, fixed, offset, counts = parse_marker(formula)
            family = self.families[name]
            if counts and not family.range.has_trials:
                message = f"{response.text} needs family: binomial, in a joint or mixed model."
                raise problem(message, "longitudinal")
            if family.range.has_trials and not counts:
                message = (
                    f"a binomial marker is written cbind(successes, failures). If {name} is 0 or "
                    "1, its family is called 'binary' here."
                )
                raise problem(message, "family")
            if family.is_lognormal and response.tree.value == "log" and not response.is_column:
                message = (
                    f"a {family.name} marker is given as it is measured, with its zeros, and not "
                    f"as {response.text}. The family takes the logarithm itself."
                )
                raise problem(message, "longitudinal")
            if offset and not family.takes_offset:
                message = f"offset() is not supported for {name}, since only a count takes one."
                raise problem(message, "longitudinal")
            self._check_not_its_own_covariate(name, response)
            marker = MarkerFormulas(
                name=name,
                response=response,
                fixed=fixed,
                random=random.get(name),
                offset=offset,
                range=family.range,
                limits=self._limits().get(name, LimitFormulas()),
                counts=counts,
                others=self.other_predictors.get(name, {}),
            )
            markers.append(marker)
        return markers

    def _check_not_its_own_covariate(self, name: str, response: Expression) -> None:
        for key, own in self.other_predictors.get(name, {}).items():
            if set(own.variables) >= set(response.variables):
                message = (
                    f"the distribution of {name} cannot depend on its own measurement. For a "
                    f"{OTHER_PREDICTORS[key]} that goes with a subject's level, give it the random "
                    "effect (1 | id), which is correlated with those of the mean."
                )
                raise problem(message, key)

    def _limits(self) -> dict[str, LimitFormulas]:
        return {}

    def _random(self) -> dict[str, Terms]:
        return {}

    @property
    def other_predictors(self) -> dict[str, dict[str, PredictorFormulas]]:
        """By marker and then by name, in the family's order: those besides the mean's."""
        return {}


class WithRandomEffects(WithMarkers):
    random: OneSidedText | dict[str, OneSidedText] | list[OneSidedText] = "~ 1"
    """One formula for all markers, or one for each. With || its effects are uncorrelated."""
    covariance: CovarianceName | list[Annotated[list[str], Field(min_length=1)]] = "unstructured"
    """Which random effects are correlated: all, none, those of one marker, or those of one block.
    A block lists markers and single effects, as in [[y1, y2], [y3.time]]."""

    @model_validator(mode="after")
    def _check_blocks(self) -> Self:
        """Only the data can tell the names of a marker's effects, so those are checked later."""
        if isinstance(self.covariance, str):
            return self
        markers = [*self.marker_formulas, *[FRAILTY_NAME] * bool(getattr(self, "frail_causes", ()))]
        listed = [name for block in self.covariance for name in block]
        for name in listed:
            owners = [] if name in markers else [k for k in markers if name.startswith(f"{k}.")]
            if name not in markers and not owners:
                message = (
                    f"'{name}' is no marker, nor a marker's random effect such as "
                    f"{next(iter(markers), 'y')}.Intercept. {suggestion(name, markers)}"
                )
                raise problem(message, "covariance")
            if listed.count(name) > 1 or (owners and max(owners, key=len) in listed):
                raise problem(f"the blocks overlap, since they hold {name} twice.", "covariance")
        return self

    def _random(self) -> dict[str, Terms]:
        return {name: formula.terms for name, formula in self.random_formulas.items()}

    @property
    def random_formulas(self) -> dict[str, OneSidedFormula]:
        names = list(self.marker_formulas)
        if not isinstance(self.random, list):
            formulas = self.per_marker(self.random, "random")
        elif len(self.random) == len(names):
            formulas = dict(zip(names, self.random, strict=True))
        else:
            raise problem(
                f"there are {len(self.random)} formulas for {len(names)} markers.", "random"
            )
        parsed = {name: parse_one_sided(formula) for name, formula in formulas.items()}
        for terms, group, _ in parsed.values():
            self._check_random(terms, group, "random")
        return parsed

    def _check_random(self, terms: Terms, group: str | None, key: str) -> None:
        if group and group.casefold() != self.id.casefold():
            message = (
                f"effects are grouped by '{group}', but id is '{self.id}'. If those are the "
                f"subjects, set id: {group}. Otherwise make it a fixed term, factor({group})."
            )
            raise problem(message, key)
        if not terms.terms:
            raise problem("a marker needs at least one random effect.", key)


class DetectionLimits(Spec):
    """Each is a number, a column or an expression, on the scale of the formula's left side."""

    lower: ExpressionText | None = None
    upper: ExpressionText | None = None


class WithFamilies(WithRandomEffects):
    family: FamilyName | list[FamilyName] | dict[str, FamilyName] = "normal"
    """One for all markers, or one for each. A marker that a mapping leaves out is normal."""
    detection_limits: dict[str, DetectionLimits] = Field(default_factory=dict)
    """By normal marker, unless there is only one. A value at a limit or beyond is censored."""
    log_sd: _PredictorTexts = None
    """A formula for the log of the error's SD, such as ~ trt + (1 | id): by marker, or one for
    every normal or hurdle-lognormal marker."""
    log_scale: _PredictorTexts = None
    """The same for the scale of a t marker."""
    log_size: _PredictorTexts = None
    """The same for the size of a negative binomial marker."""
    log_shape: _PredictorTexts = None
    """The same for the shape of a gamma marker."""
    log_precision: _PredictorTexts = None
    """The same for the precision of a beta marker."""
    log_dispersion: _PredictorTexts = None
    """The same for log(1 + dispersion) of a generalised Poisson marker."""
    zero: _PredictorTexts = None
    """The same for a hurdle's log odds of a zero. The default is ~ 1."""

    @field_validator(
        "detection_limits",
        mode="before",
        json_schema_input_type=DetectionLimits | dict[str, DetectionLimits],
    )
    @classmethod
    def _of_the_only_marker(cls, given: Any, info: ValidationInfo) -> Any:
        of_ends = given if isinstance(given, dict) else {}
        ends = [of_ends[end] for end in DetectionLimits.model_fields if end in of_ends]
        if all(isinstance(limit, Mapping | Spec) for limit in ends):  # A marker may be so called.
            return given
        names = list(_by_marker(info.data.get("longitudinal", {})))
        if len(names) > 1:
            raise problem(f"say which marker has them, as in {{{names[0]}: {{lower: ...}}}}.")
        return dict.fromkeys(names, given)

    @cached_property
    def families(self) -> dict[str, Family]:
        limits = self._limits()
        return {
            name: family_named(
                family.name, has_limits=any(limits[name]), predictors=self._given_predictors[name]
            )
            for name, family in self._plain_families.items()
        }

    @cached_property
    def other_predictors(self) -> dict[str, dict[str, PredictorFormulas]]:
        found: dict[str, dict[str, PredictorFormulas]] = {}
        for name, family in self.families.items():
            texts = self._given_predictors[name]
            found[name] = {k: parse_predictor(texts.get(k, "~ 1")) for k in family.predictors[1:]}
            for key, own in found[name].items():
                if own.random:
                    self._check_random(own.random, own.group, key)
        return found

    @cached_property
    def _given_predictors(self) -> dict[str, dict[str, str]]:
        """By marker and then by key. A single formula serves each marker that can take it."""
        families = self._plain_families
        found: dict[str, dict[str, str]] = {name: {} for name in families}
        for key in OTHER_PREDICTORS:
            if not (given := getattr(self, key)):
                continue
            if not families:
                raise problem("this is for markers, and the model has none.", key)
            if isinstance(given, str):
                taking = [name for name, own in families.items() if not lacks_predictor(own, key)]
                given = dict.fromkeys(taking or families, given)
            for name, text in self.per_marker(dict.fromkeys(families) | given, key).items():
                if text and (fault := lacks_predictor(families[name], key)):
                    raise problem(f"for {name}, {fault}", key)
                found[name] |= {key: text} if text else {}
        return found

    @cached_property
    def _plain_families(self) -> dict[str, Family]:
        names = list(self.marker_formulas)
        given: Any = self.family
        if isinstance(given, list):
            if len(given) != len(names):
                raise problem(
                    f"there are {len(given)} families for {len(names)} markers.", "family"
                )
            given = dict(zip(names, given, strict=True))
        if isinstance(given, dict):
            given = dict.fromkeys(names, NORMAL.name) | given
        limits = self._limits()
        found = {}
        for name, family in self.per_marker(given, "family").items():
            if any(limits[name]) and family != NORMAL.name:
                raise problem("only a normal marker takes them.", "detection_limits", name)
            found[name] = family_named(family)
        return found

    def _limits(self) -> dict[str, LimitFormulas]:
        given = dict.fromkeys(self.marker_formulas) | self.detection_limits
        found = {}
        for name, limits in self.per_marker(given, "detection_limits").items():
            texts = (limits.lower, limits.upper) if limits else ()
            found[name] = LimitFormulas(*(text and parse_expression(text) for text in texts))
        return found
