"""Each model's keys. Python arguments, a model file and a study's method share these."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from jmsim.components.associations import Part
from jmsim.components.baselines import BASELINES, BaselineName, baseline_named
from jmsim.components.baselines.base import Knots
from jmsim.components.correlations import Cross, Within
from jmsim.data.documents import Document, Place, problem
from jmsim.data.formula.formulas import Formulas, SurvivalFormula, parse_one_sided, parse_survival
from jmsim.data.formula.terms import Terms, parse_terms
from jmsim.errors import suggestion
from jmsim.specs.base import ModelSpec, OneSidedText, SurvivalText, for_each
from jmsim.specs.fit_options import (
    CopulaOptions,
    CoxOptions,
    FrailtyOptions,
    JointOptions,
    KaplanMeierOptions,
    MixedOptions,
    MultistartOptions,
)
from jmsim.specs.hazards import WithAssociations, WithHazards, WithHistories
from jmsim.specs.markers import MarkerTexts, WithFamilies, WithMarkers, WithRandomEffects
from jmsim.specs.processes import check_interval_cause
from jmsim.structure.effects import FRAILTY_NAME
from jmsim.structure.population import Entry

_Knots = Annotated[int, Field(ge=0, le=200)] | list[float] | None


class JointSpec(WithAssociations):
    """Linear mixed models for the markers, joined to proportional hazards."""

    home = "jmsim.fitting.joint.estimator:JointEstimator"
    predicts = True
    takes_intervals = True
    fewest_markers = 0

    model: Literal["joint"] = "joint"
    longitudinal: MarkerTexts = Field(default_factory=dict)
    """One formula, or one for each marker. Without any, it is a model of the events alone."""
    frailty: bool | str | list[str] | None = None
    """The causes whose log hazards have a normal frailty; the first with the loading 1. `true` is
    all of them, which is the default where some are recurrent."""
    baseline: BaselineName | dict[str, BaselineName] = "unspecified"
    """One kind for all causes, or one for each."""
    knots: _Knots | dict[str, _Knots] = None
    """Of a piecewise or spline baseline, or how many to put at quantiles of the event times."""
    entry: Entry = "truncated"
    """With late entry, the random effects are normal in the population at time 0 (`truncated`),
    or among those who entered (`conditional`)."""
    fit: JointOptions = JointOptions()

    @property
    def baselines(self) -> dict[str, str]:
        return self.per_cause("baseline")

    @cached_property
    def frail_causes(self) -> list[str]:
        """Unless they are listed, the recurrent ones come first, since they tell most of it."""
        if isinstance(self.frailty, str):
            return [self.frailty]
        if isinstance(self.frailty, list):
            return self.frailty
        recurrent = self.process.recurrent if self.process else []
        has_frailty = bool(recurrent) if self.frailty is None else self.frailty
        return list(dict.fromkeys([*recurrent, *self.hazards])) if has_frailty else []

    @model_validator(mode="after")
    def _check_frailty(self) -> Self:
        for cause in self.frail_causes:
            if cause not in self.hazards:
                hint = suggestion(cause, self.hazards)
                hint = "Write true for a single hazard." if "" in self.hazards else hint
                raise problem(f"there is no cause '{cause}'. {hint}", "frailty")
            if self.frail_causes.count(cause) > 1:
                raise problem(f"it lists {cause} twice.", "frailty")
        if self.frail_causes and FRAILTY_NAME in self.marker_formulas:
            message = f"'{FRAILTY_NAME}' is the name of the frailty, so give the marker another."
            raise problem(message, "longitudinal")
        return self

    @model_validator(mode="after")
    def _check_intervals(self) -> Self:
        causes = [cause for cause, formula in self.hazards.items() if formula.is_interval]
        if len(causes) > 1:
            message = "only one cause can be interval-censored, or the order of events is unknown."
            raise problem(message, "survival")
        for cause in causes:
            if fault := check_interval_cause(self.process, cause, self.cause_names):
                raise problem(fault, "survival", *filter(None, [cause]))
            if "unspecified" in self.baselines.values():
                message = (
                    "an unspecified baseline jumps at exact event times, which interval-censored "
                    "data do not give. Choose weibull, gompertz, exponential, piecewise or spline."
                )
                raise problem(message, "baseline")
        return self

    @property
    def knots_by_cause(self) -> dict[str, Knots]:
        """A mapping may leave a cause out."""
        if isinstance(self.knots, dict) and not isinstance(self.survival, str):
            return for_each(
                "cause", list(self.hazards), dict.fromkeys(self.hazards) | self.knots, ("knots",)
            )
        return self.per_cause("knots")

    def settings_with(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Knots do not outlive the baseline that they were for."""
        settings = super().settings_with(changes)
        kinds = changes.get("baseline")
        if isinstance(kinds, str) and kinds in BASELINES and not BASELINES[kinds].takes_knots:
            settings["knots"] = changes.get("knots")
        return settings

    @model_validator(mode="after")
    def _check_knots(self) -> Self:
        kinds = {cause: baseline_named(name) for cause, name in self.baselines.items()}
        is_used = any(kind.takes_knots for kind in kinds.values())
        for cause, knots in self.knots_by_cause.items():
            is_misplaced = (
                not kinds[cause].takes_knots if isinstance(self.knots, dict) else not is_used
            )
            if knots is not None and is_misplaced:
                raise problem(f"the {kinds[cause].name} baseline takes no knots.", "knots")
            if isinstance(knots, list) and knots != sorted(set(knots)):
                raise problem("the knots must increase.", "knots")
        return self


class _WithCauses(ModelSpec):
    several_causes = True
    start_stop_rows = True

    survival: SurvivalText
    """Status 0 is censored. Surv(start, stop, status) gives covariates that change in time."""
    cause: OneSidedText | None = None
    """The formula of the cause probabilities. The default is the survival covariates."""

    def _cause(self) -> Terms:
        if not self.cause:
            return parse_survival(self.survival).terms
        formula = parse_one_sided(self.cause)
        if formula.group and formula.group.casefold() != self.id.casefold():
            raise problem("it takes no random effects. For 'a or b', write I(a | b).", "cause")
        return formula.terms

    @model_validator(mode="after")
    def _check_cause(self) -> Self:
        self._cause()
        return self


class MixtureSpec(WithRandomEffects, _WithCauses):
    """The competing-risks mixture model of Elashoff, Li and Li (2007)."""

    home = "jmsim.fitting.mixture:MixtureEstimator"
    predicts = True

    model: Literal["mixture"] = "mixture"
    fit: MultistartOptions = MultistartOptions()


class CopulaSpec(WithMarkers):
    """The Gaussian copula joint model of Zhang, Charalambous and Foster (2022)."""

    home = "jmsim.fitting.copula:CopulaEstimator"
    predicts = True
    baseline_kind = "weibull"
    most_markers = 1

    model: Literal["copula"] = "copula"
    survival: SurvivalText
    within: Within = "exchangeable"
    cross: Cross = "constant"
    horizon: float | None = None
    """ARMA's correlation is gamma rho^|horizon - t|. The default is the last measurement time."""
    fit: CopulaOptions = CopulaOptions()

    @model_validator(mode="after")
    def _check_horizon(self) -> Self:
        if self.horizon is not None and self.cross != "arma":
            raise problem("a horizon needs cross: arma.", "horizon")
        return self


class MixedSpec(WithFamilies):
    """The mixed model alone."""

    home = "jmsim.fitting.mixed:MixedEstimator"

    model: Literal["mixed"] = "mixed"
    fit: MixedOptions = MixedOptions()


class FrailtySpec(_WithCauses):
    """The frailty mixture alone, by a stopped ECM that is no maximum-likelihood estimate."""

    home = "jmsim.fitting.mixture:FrailtyEstimator"
    caveat = (
        "The frailty mixture is practically unidentified, so these estimates come from an ECM "
        "algorithm that is stopped early, and are not maximum-likelihood estimates."
    )

    model: Literal["frailty-mixture"] = "frailty-mixture"
    fit: FrailtyOptions = FrailtyOptions()

    def cautions_always_counted(self) -> list[str]:
        return [self.fit.cap_in_words]


class GlsSpec(WithMarkers):
    """Generalised least squares for one marker, by maximum likelihood."""

    home = "jmsim.fitting.copula:GlsEstimator"
    most_markers = 1

    model: Literal["gls"] = "gls"
    within: Within = "exchangeable"


class WeibullSpec(ModelSpec):
    """Weibull regression, on the hazard scale."""

    home = "jmsim.fitting.copula:WeibullEstimator"
    baseline_kind = "weibull"

    model: Literal["weibull"] = "weibull"
    survival: SurvivalText


class _CoxWithHistories(WithHistories):
    fit: CoxOptions = CoxOptions()

    @model_validator(mode="before")
    @classmethod
    def _robust_if_recurrent(cls, settings: Any) -> Any:
        """A subject's events depend on each other, which the usual SEs of a Cox model ignore."""
        if not (isinstance(settings, dict) and settings.get("recurrent")):
            return settings
        options = settings.get("fit", {})
        return (
            settings | {"fit": {"se": "robust"} | options}
            if isinstance(options, dict)
            else settings
        )


class CoxSpec(_CoxWithHistories):
    """Cox regression on the covariates alone."""

    home = "jmsim.fitting.cox:CoxEstimator"

    model: Literal["cox"] = "cox"


class KaplanMeierSpec(WithHazards):
    """Kaplan and Meier's curve in each group that the formula's covariates define."""

    home = "jmsim.fitting.kaplan_meier:KaplanMeierEstimator"
    takes_tt = False

    model: Literal["kaplan-meier"] = "kaplan-meier"
    fit: KaplanMeierOptions = KaplanMeierOptions()

    @property
    def hazards(self) -> dict[str, SurvivalFormula]:
        """Each group is a stratum."""
        return {
            cause: replace(own, terms=parse_terms("1"), strata=(*own.terms.factors, *own.strata))
            for cause, own in super().hazards.items()
        }

    @model_validator(mode="after")
    def _check_groups(self) -> Self:
        if len({tuple(part.tree for part in own.strata) for own in self.hazards.values()}) > 1:
            raise problem("give every cause the same groups.", "survival")
        return self


class CoxLocfSpec(WithMarkers, _CoxWithHistories):
    """Cox regression on each marker's last observation, carried forward."""

    home = "jmsim.fitting.cox:CoxLocfEstimator"
    measured: ClassVar[tuple[str, ...]] = ("value",)
    """The associations for which it has a stand-in, from each marker's measurements."""
    model: Literal["cox-locf"] = "cox-locf"
    fit: CoxOptions = CoxOptions()  # Or it would be that of the first base class.

    def formulas(self) -> Formulas:
        """Only the markers' own values are used, and nobody counts without them."""
        given = super().formulas()
        markers = [replace(marker, fixed=parse_terms("1")) for marker in given.markers]
        return replace(given, markers=markers, keeps_unmeasured=False)


class CoxMeanSdSpec(CoxLocfSpec):
    """Cox regression on the sample mean and SD of each marker's measurements so far."""

    home = "jmsim.fitting.cox:CoxMeanSdEstimator"
    measured = ("value", "sd")

    model: Literal["cox-mean-sd"] = "cox-mean-sd"  # type: ignore[assignment]


class AtLandmark(_CoxWithHistories):
    takes_tt = False  # Its effects change with the landmark instead.
    predicts = True

    landmark: Annotated[float, Field(ge=0)] = 0.0
    """A study's scores fit it anew at each of their own landmarks."""
    horizon: float | None = None
    """Follow-up after this is left out. For a study's scores, it is the landmark's last horizon."""

    @model_validator(mode="after")
    def _check_horizon(self) -> Self:
        if self.horizon is not None and self.horizon <= self.landmark:
            raise problem("the horizon should come after the landmark.", "horizon")
        if self.process:
            message = "a landmark model takes one event for each subject."
            raise problem(message, "recurrent" if self.recurrent else "transitions")
        return self


class LandmarkCoxSpec(CoxLocfSpec, AtLandmark):
    """Cox regression from a landmark, on each marker's last value by then."""

    home = "jmsim.fitting.landmark:LandmarkEstimator"
    caveat = (
        "A landmark model is meant for prediction. Its coefficients are for the last measured "
        "value, and are not those of a joint model's hazard."
    )

    model: Literal["landmark-cox"] = "landmark-cox"  # type: ignore[assignment]


class _InTwoStages(WithAssociations, _CoxWithHistories):
    fit: CoxOptions = CoxOptions()

    @model_validator(mode="after")
    def _check_linear(self) -> Self:
        if names := [own.name for own, _ in self._with_neighbours if own.transform]:
            message = (
                f"the {self.model} model takes no transformed association, such as {names[0]}. It "
                "does take value, log_sd and zero."
            )
            raise problem(message, "association")
        return self


class TwoStageSpec(_InTwoStages):
    """The mixed model, and then Cox regression on its fitted trajectories."""

    home = "jmsim.fitting.cox:TwoStageEstimator"

    model: Literal["two-stage"] = "two-stage"


class LandmarkMixedSpec(_InTwoStages, AtLandmark):
    """The mixed model up to a landmark, and then Cox regression on its fitted values there."""

    home = "jmsim.fitting.landmark:MixedLandmarkEstimator"
    caveat = (
        "A landmark model is meant for prediction. Its coefficients are for the fitted values at "
        "the landmark, and its SEs treat those values as known."
    )

    model: Literal["landmark-mixed"] = "landmark-mixed"
    trajectory: Part = "whole"
    """Whether associations read a marker's `whole` fitted trajectory, or its `random` part."""
    landmark: Annotated[float, Field(ge=0)]
    """A study's scores fit it anew at each of their own landmarks, and supply their last one."""

    @model_validator(mode="after")
    def _check_constant(self) -> Self:
        if any(own.in_time for own, _ in self._with_neighbours):
            message = "tt() is not supported by this model. Its effects change with the landmark."
            raise problem(message, "association")
        return self


MODELS: dict[str, type[ModelSpec]] = {
    spec.model_fields["model"].default: spec
    for spec in (
        *(JointSpec, MixtureSpec, CopulaSpec),
        *(MixedSpec, FrailtySpec, GlsSpec, WeibullSpec),
        *(CoxSpec, CoxLocfSpec, CoxMeanSdSpec, LandmarkCoxSpec, LandmarkMixedSpec),
        *(TwoStageSpec, KaplanMeierSpec),
    )
}


def parse_model(document: Document, settings: dict[str, Any], place: Place = ()) -> ModelSpec:
    """The spec that the key `model` names."""
    name = str(settings.get("model", "joint")).lower()
    if name not in MODELS:
        raise document.error(
            [*place, "model"], f"'{name}' is not known. {suggestion(name, MODELS)}"
        )
    return document.parse(MODELS[name].model_validate, {**settings, "model": name}, place)
