"""The keys of proportional hazards: their causes, and what they see of the markers."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import model_validator

from jmsim.components.associations import Association, Part, association_named
from jmsim.components.predictors import MEAN, OTHER_PREDICTORS
from jmsim.data.documents import problem
from jmsim.data.formula.formulas import (
    MarkerFormulas,
    PredictorFormulas,
    SurvivalFormula,
    parse_one_sided,
)
from jmsim.data.formula.terms import Terms
from jmsim.data.formula.time_varying import basis_formula, parse_basis
from jmsim.data.survival_rows import MOST_CAUSES
from jmsim.errors import InputError
from jmsim.specs.base import ModelSpec, SurvivalText, for_each, parsed_by
from jmsim.specs.markers import WithFamilies
from jmsim.specs.processes import WithProcess

AssociationText = Annotated[str, parsed_by(association_named)]
_OfMarker = AssociationText | list[AssociationText]
_OfCause = _OfMarker | dict[str, _OfMarker]


class WithHazards(ModelSpec):
    start_stop_rows = True
    late_entry = True
    takes_tt = True

    survival: SurvivalText | dict[str, SurvivalText]
    """Surv(time, status) or Surv(start, stop, status), then ~ covariates, any strata(), and any
    effects that change with time, as arm:tt(log(time)). For competing risks, a mapping from each
    cause's name to its formula."""

    def per_cause(self, key: str) -> dict[str, Any]:
        """A setting that may be given once, or for each cause by name."""
        value = getattr(self, key)
        if isinstance(value, dict) and isinstance(self.survival, str):
            raise problem("give one for each cause only where `survival` names causes.", key)
        return for_each("cause", list(self.hazards), value, (key,))

    @model_validator(mode="after")
    def _check_causes(self) -> Self:
        if isinstance(self.survival, str):
            return self
        if not 1 <= len(self.survival) <= MOST_CAUSES:
            raise problem(f"name 1 to {MOST_CAUSES} causes, not {len(self.survival)}.", "survival")
        exact = [formula for formula in self.hazards.values() if formula.observed == "exact"]
        for cause, formula in self.hazards.items():
            if not cause.strip() or ":" in cause:
                raise problem("a cause needs a name, without a colon.", "survival", cause)
            if cause in getattr(self, "marker_formulas", ()):
                raise problem("a marker has this name too; rename one.", "survival", cause)
            if formula in exact and _times_of(formula) != _times_of(exact[0]):
                message = "competing causes share their follow-up, so give each the same times."
                if getattr(self, "transitions", None):
                    message = (
                        "transitions share their rows, so give each Surv(start, stop, status), "
                        "with a row for each stay in a state."
                    )
                raise problem(message, "survival", cause)
        return self


def _times_of(formula: SurvivalFormula) -> list[Any]:
    return [part.tree for part in formula.outcomes[:-1]]


class WithHistories(WithHazards, WithProcess):
    """Hazards that may be of recurrent events, or of transitions between states."""

    @property
    def cause_names(self) -> list[str]:
        return list(self.hazards)

    @model_validator(mode="after")
    def _check_process(self) -> Self:
        if not (process := self.process):
            return self
        kinds = [formula.observed for formula in self.hazards.values()]
        if kinds.count("visits") > 1:
            raise problem("only one cause can be the visits.", "survival")
        for formula in self.hazards.values():
            if formula.observed == "visits" and (fault := _fault_in_follow_up(formula, kinds)):
                raise problem(fault, "survival")
        has_intervals = any(formula.is_interval for formula in self.hazards.values())
        for cause, formula in self.hazards.items():
            is_terminal = process.is_terminal[process.code(cause)]
            needs_rows = not is_terminal and (cause in process.recurrent or not has_intervals)
            if formula.observed == "exact" and needs_rows and not formula.start:
                message = (
                    "follow-up continues after this event, so write Surv(start, stop, status), "
                    "with a new row after each event. Start and stop are times since the "
                    "subject's entry, even if the baseline is on gap time."
                )
                raise problem(message, "survival", *filter(None, [cause]))
        return self


def _fault_in_follow_up(of_visits: SurvivalFormula, kinds: Sequence[str]) -> str:
    """`kinds` say how each of the model's causes is observed."""
    has_times = bool(of_visits.time.variables)
    if has_times and len(kinds) > 1:
        return "the other causes give the follow-up, so write visits() with no arguments."
    if not (has_times or "exact" in kinds):
        return "visits() does not say when follow-up ends. Write visits(time), or add a Surv()."
    return ""


class WithAssociations(WithFamilies, WithHistories):
    trajectory: Part = "random"
    """Whether associations read a marker's `random` part z(t)'b, or its `whole` trajectory."""
    association: _OfCause | dict[str, _OfCause] = "value"
    """value, slope, area, average or shared; perhaps as value(lag=1), area(window=2), value:drug
    or value:tt(time). Or sd, another predictor such as log_sd or zero, exp(value) or expit(value).
    Give one or a list: for all markers, by marker, by cause, or by both."""

    @cached_property
    def associations(self) -> dict[str, dict[str, list[Association]]]:
        """By cause, and then by marker."""
        causes = list(self.hazards)
        given: Any = self.association
        is_by_cause = isinstance(given, dict) and any(name in causes for name in given)
        by_cause = self.per_cause("association") if is_by_cause else dict.fromkeys(causes, given)
        found = {}
        for cause, of_cause in by_cause.items():
            place = ("association", cause) if is_by_cause else ("association",)
            by_marker = self.per_marker(of_cause, *place)
            found[cause] = {
                name: _listed(texts, (*place, name)) for name, texts in by_marker.items()
            }
        return found

    @model_validator(mode="after")
    def _check_associations(self) -> Self:
        for by_marker in self.associations.values():
            for name, listed in by_marker.items():
                others = self.other_predictors[name]
                varying = [key for key, own in others.items() if own.random]
                for association in listed:
                    if fault := cannot_be_read(association, name, varying, self.trajectory):
                        raise problem(fault, "association")
        self._modifiers()
        try:
            for text in self._time_bases():
                parse_basis(text)
        except InputError as error:
            raise problem(str(error), "association") from None
        return self

    def _markers(self) -> list[MarkerFormulas]:
        markers = super()._markers()
        by_cause = self.associations.values()
        for k, marker in enumerate(markers):
            every = [own for by_marker in by_cause for own in by_marker[marker.name]]
            followed: list[Terms | None] = []
            for name in dict.fromkeys(own.predictor for own in every if own.follows_trajectory):
                predictor = marker.others.get(name, PredictorFormulas(marker.fixed, marker.random))
                followed += [predictor.fixed] if self.trajectory == "whole" else []
                followed.append(predictor.random)
            markers[k] = replace(marker, terms_in_hazard=tuple(filter(None, followed)))
        return markers

    @property
    def _with_neighbours(self) -> list[tuple[Association, list[Association]]]:
        """Each association, with all those of its marker and cause."""
        lists = [listed for cause in self.associations.values() for listed in cause.values()]
        return [(association, listed) for listed in lists for association in listed]

    def _modifiers(self) -> dict[str, Terms]:
        texts = [modifier_formula(a, beside) for a, beside in self._with_neighbours if a.covariate]
        return super()._modifiers() | {text: parse_one_sided(text).terms for text in texts}

    def _time_bases(self) -> list[str]:
        texts = [time_formula(a, beside) for a, beside in self._with_neighbours if a.in_time]
        return super()._time_bases() + texts


def cannot_be_read(
    association: Association, marker: str, varying: Collection[str], trajectory: Part
) -> str:
    """Why a hazard cannot have it, if so. `varying` are the predictors with random effects."""
    name = association.name
    predictor = association.predictor
    if association.is_sd and "log_scale" in varying:
        return f"{marker} has a scale and no SD. Use the association exp(log_scale)."
    if predictor != MEAN and predictor not in varying:
        return (
            f"{name} needs a subject-specific {OTHER_PREDICTORS[predictor]} of {marker}. Give "
            f"{marker} a random effect in {predictor}, or list the associations by marker."
        )
    if association.transform and trajectory != "whole":
        return f"{name} is a function of the whole linear predictor, so it needs trajectory: whole."
    return ""


def _listed(texts: Any, place: tuple[str, ...]) -> list[Association]:
    if isinstance(texts, dict):
        raise problem("list causes first, and the markers within each.", *place)
    listed = [texts] if isinstance(texts, str) else texts
    return list(dict.fromkeys(map(association_named, listed)))


def modifier_formula(association: Association, beside: list[Association]) -> str:
    """As in R, a factor has a reference level only if the association is also there without it."""
    has_main_effect = replace(association, covariate="") in beside
    return association.covariate if has_main_effect else f"0 + {association.covariate}"


def time_formula(association: Association, beside: list[Association]) -> str:
    has_main_effect = replace(association, in_time="") in beside
    return basis_formula(association.in_time, has_main_effect=has_main_effect)
