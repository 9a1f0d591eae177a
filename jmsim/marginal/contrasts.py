"""The answer to a question: a curve for each level of a covariate, or their contrasts."""

from typing import Any, NamedTuple

import numpy as np

from jmsim.errors import InputError
from jmsim.marginal.curve import Curve, Uncertainty
from jmsim.marginal.event_histories import HistoryCurves
from jmsim.marginal.events import EventCurves
from jmsim.marginal.markers import MarkerCurves
from jmsim.marginal.question import CurveQuestion
from jmsim.marginal.standard import StandardPopulation, histories_of
from jmsim.structure.population import Population


class Answer(NamedTuple):
    levels: list[Any]
    """Of `by`, for each curve. A contrast has none for the first level."""
    curves: list[Curve]


def answer(
    population: Population,
    standard: StandardPopulation,
    question: CurveQuestion,
    known: Uncertainty | None = None,
) -> Answer:
    """Without what is `known` of the population, the curves have no derivatives in its values."""
    structure = population.structure
    levels = standard.levels_in(question)
    if question.through:
        question.check_split(structure)
    of_events = HistoryCurves if structure.process else EventCurves
    kind = MarkerCurves if question.quantity == "marker" else of_events
    curves = kind(population, standard, question, known)

    def curve_at(in_hazards: Any, in_markers: Any) -> Curve:
        of_hazards = standard.set_to(question.values_at(in_hazards))
        of_markers = standard.set_to(question.values_at(in_markers))
        with np.errstate(all="ignore"):
            return curves(histories_of(structure, of_hazards, of_markers, len(standard.weights)))

    if not question.scale:
        return Answer(levels, [curve_at(level, level) for level in levels])
    first, *others = levels
    if not others:
        raise InputError(f"A contrast needs two or more levels of '{question.by_name}'.")
    reference = curve_at(first, first)
    compared = _ratio if question.scale == "ratio" else _difference
    contrasts = []
    for level in others:
        if question.through is None:
            contrast = compared(curve_at(level, level), reference)
        elif question.through == "direct":
            contrast = compared(curve_at(level, first), reference)
        else:
            whole = curve_at(level, level)
            contrast = compared(whole, curve_at(level, first))
            if question.through == "share":
                parts = [contrast, compared(whole, reference)]
                contrast = _ratio(*(map(_logarithm, parts) if compared is _ratio else parts))
        contrasts.append(contrast)
    return Answer(others, contrasts)


def _difference(curve: Curve, reference: Curve) -> Curve:
    return Curve.through(curve.values - reference.values, [(1.0, curve), (-1.0, reference)])


@np.errstate(all="ignore")
def _ratio(curve: Curve, reference: Curve) -> Curve:
    """It has no value where both are 0, as incidences are at first."""
    ratio = curve.values / reference.values
    slopes = [(1 / reference.values, curve), (-ratio / reference.values, reference)]
    return Curve.through(ratio, slopes)


@np.errstate(all="ignore")
def _logarithm(curve: Curve) -> Curve:
    return Curve.through(np.log(curve.values), [(1 / curve.values, curve)])
