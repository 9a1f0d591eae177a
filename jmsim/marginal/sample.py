"""Of many subjects, a weighted few whose curves are those of them all."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.columns import is_text, numbers_or_codes
from jmsim.engine.numerics.transforms import LEVEL
from jmsim.marginal.question import CurveQuestion
from jmsim.marginal.standard import StandardPopulation, histories_of
from jmsim.structure.histories import Histories
from jmsim.structure.log_hazard import HazardPredictor
from jmsim.structure.population import Population

_MOST_SUBJECTS = 2000
_POWERS = np.arange(1, 5)


def representatives(
    population: Population, everyone: StandardPopulation, questions: Sequence[CurveQuestion]
) -> StandardPopulation:
    """All the subjects; or of many, a systematic sample with calibrated weights.

    The weights reproduce each covariate's mean, and four moments of each linear predictor at each
    level that is asked for. So the sample's curves are within about 0.0001 of everyone's.
    """
    n = len(everyone.weights)
    if n <= _MOST_SUBJECTS:
        return everyone
    columns = everyone.columns
    coded = [numbers_or_codes(values) for values in columns.values()]
    predictors = _distinct_predictors(population, everyone, questions)
    order = np.lexsort([np.zeros(n), *coded, *predictors[::-1]])
    chosen: Ints = order[((np.arange(_MOST_SUBJECTS) + 0.5) * n / _MOST_SUBJECTS).astype(np.int64)]
    totals = []
    for values, numbers in zip(columns.values(), coded, strict=True):
        is_factor = is_text(values)
        totals += [numbers == code for code in np.unique(numbers)] if is_factor else [numbers]
    totals = [np.ones(n), *map(_standardised, totals)]
    for values in predictors:  # Bounded, so that no outlier takes a large weight.
        totals += [values, *(np.tanh(values / 3) ** power for power in _POWERS)]
    in_sample = np.array([values[chosen] for values in totals])
    gaps = np.array([values.mean() for values in totals]) - in_sample.mean(axis=1)
    weights = 1 / _MOST_SUBJECTS + np.linalg.lstsq(in_sample, gaps, rcond=1e-6)[0]
    sampled = {name: values[chosen] for name, values in columns.items()}
    return replace(everyone, columns=sampled, weights=weights)


def _standardised(values: Any) -> Floats:
    return (values - values.mean()) / (values.std() or 1.0)


def _distinct_predictors(
    population: Population, everyone: StandardPopulation, questions: Sequence[CurveQuestion]
) -> list[Floats]:
    """Standardised. Without an interaction, the levels of `by` all give the same."""
    n = len(everyone.weights)
    found: list[Floats] = []
    for question in questions:
        for level in everyone.levels_in(question):
            columns = everyone.set_to(question.values_at(level))
            with np.errstate(all="ignore"):
                histories = histories_of(population.structure, columns, columns, n)
                predictors = list(_linear_predictors(population, histories, question))
            for values in predictors:
                if not (np.isfinite(values).all() and np.ptp(values) > 1e-9):
                    continue
                standardised = _standardised(values)
                if all(abs(standardised @ other) < (1 - 1e-4) * n for other in found):
                    found.append(standardised)
    return found


def _linear_predictors(
    population: Population, histories: Histories, question: CurveQuestion
) -> Iterator[Floats]:
    """Halfway to the last time that is asked for."""
    structure = population.structure
    time = np.array([[question.times.max() / 2]])
    if question.quantity == "marker":
        marker = question.marker_in(structure)
        for own in marker.predictors_of_mean:
            x = histories.matrix(own.fixed.regressors, marker.place, time)
            yield x[:, 0] @ population.values_of(own.fixed.parameters)
        return
    for hazard in question.hazards_in(structure):
        predictor = HazardPredictor(structure, hazard, histories, time)
        yield predictor.offset(population)[:, 0]
        yield from predictor.transforms(population)[:, 0, :, LEVEL].T
        if hazard.odds:
            x = histories.survival_matrix(hazard.odds.covariates.regressors)
            yield x[:, 0] @ population.values_of(hazard.odds.covariates.parameters)
