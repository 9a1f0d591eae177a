"""A fit's estimates of a study's curves and contrasts, beside its parameters."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jmsim.errors import InputError, in_one_line
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.marginal.curve import Curve
from jmsim.marginal.question import CurveQuestion
from jmsim.postfit.delta_method import Inferred
from jmsim.postfit.population_curves import FittedCurves, averaged_over

if TYPE_CHECKING:
    from jmsim.study.definition.estimands import Estimands


class WithCurves(NamedTuple):
    names: list[str]
    """Of the curves, which follow the parameters in `inferred`."""
    inferred: Inferred
    notes: list[str]


def question_for(model: Model, estimands: "Estimands", name: str) -> CurveQuestion:
    """With the cause as this model knows it. Raises if the model does not imply the quantity."""
    question = estimands.curves[name].question()
    causes = list(map(str, model.structure.cause_labels))
    code = estimands.cause_codes.get(str(question.cause), 0)
    if causes == ["event"]:
        question = replace(question, cause=None)
    elif question.cause not in causes and 0 < code <= len(causes):
        question = replace(question, cause=causes[code - 1])
    averaged_over(model, question)
    return question


def with_curves(
    model: Model, estimate: Estimate, estimands: "Estimands", inferred: Inferred
) -> WithCurves:
    """Those that the model implies. One that only this dataset lacks has a note."""
    questions = {}
    for name in estimands.curves:
        try:
            questions[name] = question_for(model, estimands, name)
        except InputError:
            continue  # The notes on its true values say why.
    if not questions:
        return WithCurves([], inferred, [])
    fitted = FittedCurves(
        model, estimate, list(questions.values()), intervals=model.spec.fit.intervals
    )
    curves = {}
    notes = []
    for name, question in questions.items():
        try:
            curve, *others = fitted.answer(question).curves
            if others:
                raise InputError(f"'{question.by_name}' has over two levels; state the two wanted.")
            curves[name] = curve
        except InputError as error:
            notes.append(f"It has no estimate of {name}. {in_one_line(error)}")
    if not curves:
        return WithCurves([], inferred, notes)
    rows = [
        fitted.inference(questions[name], curve, estimands.level) for name, curve in curves.items()
    ]
    columns = {
        column: np.concatenate([values, *(row.get(column, [np.nan]) for row in rows)])
        for column, values in inferred.columns.items()
    }
    stacked = Curve.stacked(list(curves.values()))
    crossed = np.full((len(curves), len(estimate.values)), np.nan)
    if fitted.known:
        crossed = fitted.known.slopes(stacked) @ fitted.known.parameters
    covariance = np.block([[inferred.covariance, crossed.T], [crossed, fitted.covariance(stacked)]])
    extended = inferred._replace(columns=columns, covariance=covariance, resamples=None)
    return WithCurves(list(curves), extended, notes)
