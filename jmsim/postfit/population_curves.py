"""A fit's population curves: whom they are standardised over, and how well they are known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jmsim.arrays import Floats
from jmsim.data.columns import ColumnKind, is_missing, label
from jmsim.data.first_values import FirstValues, first_values
from jmsim.data.ranges import notice_far_outside
from jmsim.data.table import Table
from jmsim.data.times import just_after
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import InputError, counted, examples, notices, quietly
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.kaplan_meier import each_cause_alone
from jmsim.fitting.model import Model, Source, as_table
from jmsim.marginal.contrasts import Answer, answer
from jmsim.marginal.curve import Curve, Uncertainty
from jmsim.marginal.question import CurveQuestion
from jmsim.marginal.sample import representatives
from jmsim.marginal.standard import StandardPopulation
from jmsim.marginal.table import as_table as table_of_answer
from jmsim.marginal.table import inference_for
from jmsim.specs.fit_options import Intervals
from jmsim.structure.population import Structure

_LATE_FIRST_ENTRY = 0.1  # As a share of the follow-up.


def averaged_over(model: Model, question: CurveQuestion) -> list[str]:
    """The covariates that vary between subjects. Raises if the model cannot answer the question."""
    structure = model.structure
    variables = question.variables_in(structure)
    question.check_covariates(_kinds(model))
    by = question.by_name
    if by is not None and by not in variables:
        advice = ""
        if question.quantity != "marker":
            advice = " Put it in the survival formula, or set trajectory: whole."
        raise InputError(
            f"In this model the {question.quantity} does not depend on '{by}'.{advice}"
        )
    if question.through:
        question.check_split(structure)
    return [name for name in variables if name != by and name not in question.fixed]


def _kinds(model: Model) -> dict[str, ColumnKind]:
    """Of the covariates, among which the markers' time is not."""
    codings = model.codings
    of_markers = {
        name: kind for name, kind in codings.kinds.items() if name != model.structure.time
    }
    counts = model.structure.count_names.values()
    kinds = of_markers | codings.survival_kinds
    return {name: kind for name, kind in kinds.items() if name not in counts}


def why_event_curves_lack_errors(structure: Structure) -> str | None:
    """If that is so for every fit of this model."""
    if structure.process and structure.process.recurrent and structure.model != "joint":
        return (
            "the SEs of a Cox model's baseline do not allow for the dependence between a "
            "subject's events. Fit a frailty model to get them."
        )
    return None


class FittedCurves:
    """Of some questions, over the same subjects, so that their answers have a joint covariance."""

    def __init__(
        self,
        model: Model,
        estimate: Estimate,
        questions: Sequence[CurveQuestion],
        data: Source | None = None,
        *,
        intervals: Intervals = "transformed",
    ) -> None:
        self.intervals = intervals
        self.model = model
        self.estimate = estimate
        self.structure = estimate.structure
        self.population = estimate.population
        needed = [name for question in questions for name in averaged_over(model, question)]
        everyone = self._everyone(list(dict.fromkeys(needed)), data)
        self.standard = representatives(self.population, everyone, questions)
        self.of_events = any(question.quantity != "marker" for question in questions)
        if self.of_events and not estimate.baselines:
            raise InputError(
                "This fit has no baseline hazard, as a Cox fit that jmsim 0.2 saved has none. "
                "Fit it again."
            )
        self.known = self._uncertainty()

    def _everyone(self, needed: list[str], data: Source | None) -> StandardPopulation:
        model = self.model
        kinds = _kinds(model)
        own = FirstValues(np.ones(1), {}, [])
        if model.has_data:
            with quietly():  # The fit has said what there is to say of its own tables.
                tables = (model.visit_tables, model.subject_table)
                own = first_values(model.codings, kinds, *tables, model.data.ids)
        chosen = own if data is None else self._read(data, list(kinds))
        if lacking := [name for name in needed if name not in chosen.columns]:
            fault = "data has no column"
            if data is None:
                fault = "This fit was saved without its data, so it has no values of"
            raise InputError(
                f"{fault} {examples(map(repr, lacking))}. Give a table of covariates as data, or "
                "fix them with set."
            )
        if changing := [name for name in needed if name in chosen.changing]:
            notices.warning(
                "%s changes with time. Here each subject keeps its value at entry; to choose "
                "a value, use set.",
                examples(changing),
            )
        is_complete = np.ones(len(chosen.ids), bool)
        for name in needed:
            is_complete &= ~is_missing(chosen.columns[name])
        if not is_complete.any():
            raise InputError("Every subject has a missing covariate.")
        if not is_complete.all():
            left_out = counted((~is_complete).sum(), "subject")
            ids = examples(chosen.ids[~is_complete])
            notices.warning("Left out for missing covariates: %s (ids %s).", left_out, ids)
        n = int(is_complete.sum()) if needed else 1
        complete = {name: chosen.columns[name][is_complete] for name in needed}
        if data is not None:
            notice_far_outside(model.ranges, complete)
        seen = chosen.columns if data is not None and not model.has_data else own.columns
        return StandardPopulation(
            kinds=kinds,
            columns=complete,
            weights=np.full(n, 1 / n),
            sample_size=n,
            seen={name: values[~is_missing(values)] for name, values in seen.items()},
            has_seen_all=model.has_data,
        )

    def _read(self, data: Source, names: list[str]) -> FirstValues:
        """A table without ids has a subject in each row."""
        codings = self.model.codings
        id_name = codings.formulas.id
        table = as_table(data, "data", id_name, codings.label_columns)
        if not table.find(id_name):
            frame = table.frame()
            table = Table(frame.assign(**{id_name: 1 + np.arange(len(frame))}), table.label)
        return first_values(codings, names, [table], subjects=None)

    def _uncertainty(self) -> Uncertainty | None:
        estimate = self.estimate
        if estimate.covariance is None:
            return None
        has_jumps = not all(baseline.kind.is_parametric for baseline in estimate.baselines)
        if not (has_jumps and self.of_events):
            return Uncertainty(estimate.known_covariance)
        if reason := why_event_curves_lack_errors(self.structure):
            notices.warning("These curves have no standard errors, since %s", reason)
            return None
        if estimate.jump_covariance is None:
            notices.warning(
                "These curves have no standard errors, since the fit has none for its baseline. "
                "That is so for algorithm: laplace, the frailty mixture, and fits that jmsim 0.2 "
                "saved."
            )
            return None
        return Uncertainty(estimate.known_covariance, estimate.jump_covariance())

    def _answer(self, question: CurveQuestion) -> Answer:
        removes_causes = question.cause is not None and not question.is_of_a_cause
        if not (removes_causes and self.structure.model == "kaplan-meier"):
            return answer(self.population, self.standard, question, self.known)
        population, factors = each_cause_alone(self.population)
        levels, curves = answer(population, self.standard, question, self.known)
        on_jumps = [list(map(np.multiply, curve.on_jumps, factors)) for curve in curves]
        pairs = zip(curves, on_jumps, strict=True)
        return Answer(levels, [curve._replace(on_jumps=own) for curve, own in pairs])

    def answer(self, question: CurveQuestion) -> Answer:
        found = self._answer(question)
        if question.fixed or question.levels:
            given = {**question.fixed, str(question.by_name): question.levels or []}
            notice_far_outside(self.model.ranges, given)
        follow_up = self.structure.follow_up
        if self.structure.hazards and question.times.max() > just_after(follow_up.end):
            notices.warning(
                "Follow-up ends at %g. Curves after that time are extrapolations.", follow_up.end
            )
        if question.quantity != "marker" and follow_up.start > _LATE_FIRST_ENTRY * follow_up.end:
            is_parametric = all(own.kind.is_parametric for own in self.estimate.baselines)
            assumption = "extend the baseline back to 0" if is_parametric else "take it to be zero"
            notices.warning(
                "Nobody enters before time %g, so the hazard until then is unknown. The curves %s.",
                follow_up.start,
                assumption,
            )
        return found

    def covariance(self, curve: Curve) -> Floats:
        if self.known is None:
            return np.full((len(curve.values),) * 2, np.nan)
        return self.known.covariance(curve, self.standard)

    def inference(
        self, question: CurveQuestion, curve: Curve, level: float = 0.95
    ) -> dict[str, Floats]:
        errors = np.sqrt(np.maximum(np.diag(self.covariance(curve)), 0))
        is_plain = self.intervals == "plain"
        return inference_for(
            question, self.structure, curve.values, errors, level=level, is_plain=is_plain
        )

    def _from_the_reference(self, question: CurveQuestion) -> CurveQuestion:
        """With the levels of `by` in the model's order, which relevel() or factor() may change."""
        by = question.by_name
        if by is None or question.levels:
            return question
        levels = {label(level): level for level in self.standard.levels_of(by)}
        for names in self.model.codings.orders_of(by):
            if set(names) == set(levels) and names != list(levels):
                return replace(question, by={by: [levels[name] for name in names]})
        return question

    def table(self, question: CurveQuestion, level: float) -> pd.DataFrame:
        question = self._from_the_reference(question)
        with Threads():  # Its products of matrices are too small to share among cores.
            found = self.answer(question)
            by_level = [self.inference(question, curve, level) for curve in found.curves]
        numbers = {name: np.concatenate([own[name] for own in by_level]) for name in by_level[0]}
        return table_of_answer(question, found, numbers)
