"""The keys that every model has."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, model_validator

from jmsim.components.families import NORMAL, Family
from jmsim.data.documents import Spec, problem
from jmsim.data.formula.formulas import (
    Formulas,
    MarkerFormulas,
    SurvivalFormula,
    parse_one_sided,
    parse_survival,
)
from jmsim.data.formula.terms import Terms
from jmsim.data.formula.time_varying import VaryingFormula, parse_basis
from jmsim.errors import examples, suggestion
from jmsim.specs.fit_options import FitOptions


def parsed_by(parse: Callable[[str], Any]) -> AfterValidator:
    return AfterValidator(lambda text: parse(text) and text)


OneSidedText = Annotated[str, parsed_by(parse_one_sided)]
SurvivalText = Annotated[str, parsed_by(parse_survival)]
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
                message = "only the joint model takes interval-censored times."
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
