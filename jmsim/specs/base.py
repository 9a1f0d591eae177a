"""The keys that every model has, and those of its markers."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from jmsim.components.covariances import CovarianceName
from jmsim.components.families import NORMAL, Family, FamilyName, family_named
from jmsim.data.documents import Spec, problem
from jmsim.data.formula.expressions import parse_expression
from jmsim.data.formula.formulas import (
    Formulas,
    LimitFormulas,
    MarkerFormulas,
    OneSidedFormula,
    SurvivalFormula,
    parse_marker,
    parse_one_sided,
    parse_survival,
)
from jmsim.data.formula.terms import Terms
from jmsim.data.formula.time_varying import VaryingFormula, parse_basis
from jmsim.errors import examples, suggestion
from jmsim.specs.fit_options import FitOptions
from jmsim.structure.effects import FRAILTY_NAME

MOST_MARKERS = 50


def parsed_by(parse: Callable[[str], Any]) -> AfterValidator:
    return AfterValidator(lambda text: parse(text) and text)


MarkerText = Annotated[str, parsed_by(parse_marker)]
OneSidedText = Annotated[str, parsed_by(parse_one_sided)]
SurvivalText = Annotated[str, parsed_by(parse_survival)]
ExpressionText = Annotated[str, parsed_by(parse_expression)]
MarkerTexts = MarkerText | dict[str, MarkerText] | list[MarkerText]
ErrorOrDrop = Literal["error", "drop"]


def for_each(what: str, names: list[str], value: Any, place: tuple[str, ...]) -> dict[str, Any]:
    """A setting that may be given once, or in a mapping with each of these names."""
    if not isinstance(value, dict):
        return dict.fromkeys(names, value)
    if unknown := [name for name in value if name not in names]:
        message = f"there is no such {what}. {suggestion(unknown[0], names)}"
        raise problem(message, *place, unknown[0])
    if absent := [name for name in names if name not in value]:
        raise problem(f"there is no entry for the {what} {examples(absent)}.", *place)
    return {name: value[name] for name in names}


class ModelSpec(Spec):
    home: ClassVar[str]
    """Its `Estimator`, as module:class, which is imported only when it is needed."""
    caveat: ClassVar[str | None] = None
    """Printed under every table of a study that shows this model."""
    baseline_kind: ClassVar[str] = "unspecified"
    """Of its hazard, where that is no choice."""
    predicts: ClassVar[bool] = False
    several_causes: ClassVar[bool] = False
    start_stop_rows: ClassVar[bool] = False
    late_entry: ClassVar[bool] = False
    """Whether it takes late entry, gaps in risk and strata."""
    takes_tt: ClassVar[bool] = False
    takes_intervals: ClassVar[bool] = False

    model: str
    id: str = "id"
    time: str = "time"
    """The column of visit times."""
    after_event: ErrorOrDrop = "error"
    """What to do with measurements made after a subject's event or censoring."""
    missing_covariates: ErrorOrDrop = "error"
    """With `drop`, a subject with a missing covariate is left out of every submodel."""
    fit: FitOptions = FitOptions()

    def settings_with(self, changes: dict[str, Any]) -> dict[str, Any]:
        """For a refit."""
        return self.model_dump(exclude_unset=True) | changes

    def cautions_always_counted(self) -> list[str]:
        """Those that a study's tables mention even when no fit had them."""
        return []

    def formulas(self) -> Formulas:
        return Formulas(
            id=self.id,
            time=self.time,
            markers=self._markers(),
            hazards=self.hazards,
            cause=self._cause(),
            modifiers=self._modifiers(),
            time_bases={text: parse_basis(text) for text in self._time_bases()},
            process=getattr(self, "process", None),
            several_causes=self.several_causes,
            start_stop_rows=self.start_stop_rows,
            late_entry=self.late_entry,
            drop_after_event=self.after_event == "drop",
            drop_incomplete=self.missing_covariates == "drop",
        )

    @property
    def families(self) -> dict[str, Family]:
        """By marker."""
        return dict.fromkeys(getattr(self, "marker_formulas", ()), NORMAL)

    @property
    def hazards(self) -> dict[str, SurvivalFormula]:
        """By cause. A single formula has the empty name."""
        survival = getattr(self, "survival", {})
        texts = {"": survival} if isinstance(survival, str) else survival
        return {cause: parse_survival(text) for cause, text in texts.items()}

    @property
    def baselines(self) -> dict[str, str]:
        """By cause, the name of its kind."""
        return dict.fromkeys(self.hazards, self.baseline_kind)

    @model_validator(mode="after")
    def _check_hazards(self) -> Self:
        if not self.late_entry and any(formula.strata for formula in self.hazards.values()):
            raise problem("strata() is not supported by this model.", "survival")
        if not self.takes_tt and self._varying:
            message = "tt() is not supported by this model. The joint and Cox models take it."
            raise problem(message, "survival")
        for cause, formula in self.hazards.items():
            if formula.is_interval and not self.takes_intervals:
                message = "of the models, only the joint model takes interval-censored times."
                raise problem(message, "survival")
            is_recurrent = cause in getattr(getattr(self, "process", None), "recurrent", ())
            if formula.observed == "visits" and not (is_recurrent and self.families):
                message = "visits() needs a marker, and a cause that is named in `recurrent`."
                raise problem(message, "survival")
        return self

    def _markers(self) -> list[MarkerFormulas]:
        return []

    @property
    def _varying(self) -> list[VaryingFormula]:
        return [part for formula in self.hazards.values() for part in formula.varying]

    def _modifiers(self) -> dict[str, Terms]:
        return {part.covariates: parse_one_sided(part.covariates).terms for part in self._varying}

    def _time_bases(self) -> list[str]:
        return [part.basis for part in self._varying]

    def _cause(self) -> Terms | None:
        return None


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
            response, fixed, offset = parse_marker(formula)
            family = self.families[name]
            if offset and not family.takes_offset:
                message = f"offset() is not supported for {name}, since only a count takes one."
                raise problem(message, "longitudinal")
            marker = MarkerFormulas(
                name=name,
                response=response,
                fixed=fixed,
                random=random.get(name),
                offset=offset,
                range=family.range,
                limits=self._limits().get(name, LimitFormulas()),
            )
            markers.append(marker)
        return markers

    def _limits(self) -> dict[str, LimitFormulas]:
        return {}

    def _random(self) -> dict[str, Terms]:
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
            if group and group.casefold() != self.id.casefold():
                message = (
                    f"effects are grouped by '{group}', but id is '{self.id}'. Set id: {group}."
                )
                raise problem(message, "random")
            if not terms.terms:
                raise problem("a marker needs at least one random effect.", "random")
        return parsed


class DetectionLimits(Spec):
    """Each is a number, a column or an expression, on the scale of the formula's left side."""

    lower: ExpressionText | None = None
    upper: ExpressionText | None = None


class WithFamilies(WithRandomEffects):
    family: FamilyName | list[FamilyName] | dict[str, FamilyName] = "normal"
    """One for all markers, or one for each. A marker that a mapping leaves out is normal."""
    detection_limits: dict[str, DetectionLimits] = Field(default_factory=dict)
    """By normal marker, unless there is only one. A value at a limit or beyond is censored."""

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
            has_limits = any(limits[name])
            if has_limits and family != NORMAL.name:
                raise problem("only a normal marker takes them.", "detection_limits", name)
            found[name] = family_named(family, has_limits=has_limits)
        return found

    def _limits(self) -> dict[str, LimitFormulas]:
        given = dict.fromkeys(self.marker_formulas) | self.detection_limits
        found = {}
        for name, limits in self.per_marker(given, "detection_limits").items():
            texts = (limits.lower, limits.upper) if limits else ()
            found[name] = LimitFormulas(*(text and parse_expression(text) for text in texts))
        return found
