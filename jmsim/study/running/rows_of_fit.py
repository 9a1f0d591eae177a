"""The rows of estimates from a fit of one of jmsim's own models."""

from typing import TYPE_CHECKING

import numpy as np

from jmsim.arrays import Floats
from jmsim.fitting.estimate import Estimate
from jmsim.postfit import inference
from jmsim.postfit.delta_method import Linearised
from jmsim.study.names import distinct
from jmsim.study.running.estimate_rows import (
    NUMBERS,
    VALUES,
    EstimateRows,
    as_row,
    derived_rows,
    failed,
    places_of_terms,
    tested_names,
)

if TYPE_CHECKING:
    from jmsim.study.definition.estimands import Estimands

_BOOTSTRAPS_OF_THE_BOOTSTRAP = 200


def rows_of_fit(estimate: Estimate, estimands: "Estimands") -> EstimateRows:
    if estimate.failure:
        return failed(estimate.failure)
    names = estimate.names
    inferred = inference.inferred(estimate)
    columns = inferred.columns
    parameters = np.full((len(names), len(NUMBERS)), np.nan)
    parameters[:, : len(VALUES)] = np.transpose([columns[name] for name in VALUES])
    if estimate.resamples is not None:
        parameters[:, len(VALUES) :] = _bootstrap_errors(estimate.resamples)
    order = inference.display_order(estimate)

    others = {}
    for criterion, value in inference.criteria(estimate).items():
        others[f"model:{criterion}"] = as_row(estimate=value)
    others |= derived_rows(inferred, names, estimands)
    one = np.ones(1)
    lines = {name: Linearised(estimate.values[j], [j], one) for j, name in enumerate(names)}
    for text, places in places_of_terms(names, estimands).items():
        lines.setdefault(text, inferred.linearised(estimands.functions[text].derived, places))
    for test, terms in estimands.tests.items():
        tested = [lines[name] for name in distinct(tested_names(terms, lines) or [])]
        covariance = np.array([[inferred.covariance_of(a, b) for a in tested] for b in tested])
        if tested and np.isfinite(covariance).all():
            values = np.array([line.value for line in tested])
            statistic, p_value = inference.chi_squared(values, covariance)
            others[f"test:{test}"] = as_row(estimate=statistic, p_value=p_value)
    return EstimateRows(
        names=[*(names[j] for j in order), *others],
        numbers=np.vstack([parameters[order], *others.values()]),
        notes=estimate.notes,
    )


def _bootstrap_errors(resamples: Floats) -> Floats:
    """How much the SE and the percentiles would vary between bootstraps, by resampling this one.

    It has a row for each parameter, and the columns BOOTSTRAP_ERRORS.
    """
    usable = resamples[~np.isnan(resamples[:, 0])]
    rng = np.random.default_rng(0)
    repeats = []
    for _ in range(_BOOTSTRAPS_OF_THE_BOOTSTRAP):
        sample = rng.choice(usable, len(usable))
        low, high = np.quantile(sample, [0.025, 0.975], axis=0)
        repeats.append([sample.std(axis=0, ddof=1), low, high])
    count = np.full(usable.shape[1], len(usable))
    return np.vstack([np.std(repeats, axis=0, ddof=1), count]).T
