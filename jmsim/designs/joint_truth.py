"""The true values of a joint design's hazard, for a fit that may write it in another way."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.baselines import baseline_named
from jmsim.components.baselines.base import Baseline
from jmsim.components.trajectory import Trajectory
from jmsim.data.formula.syntax import split
from jmsim.designs.base import FittedHazards
from jmsim.designs.terms import (
    Coefficients,
    as_a_fit_names,
    coefficients_of,
    product_of,
    variables_of,
)
from jmsim.structure.hazards import Hazard, baseline_parameters
from jmsim.structure.parameters import Parameter
from jmsim.structure.population import Population

_PROBES = np.linspace(0.01, 1, 34)  # Through the follow-up.


class _Moved(NamedTuple):
    """What a hazard's covariates and baseline take up of the markers' fixed parts."""

    coefficients: Coefficients
    in_time: Floats
    """A function of time alone, at the probes."""


def hazard_truth(
    population: Population, hazard: Hazard, fitted: FittedHazards, switches: Collection[str]
) -> dict[str, float]:
    """A fit of the other trajectory has true values only where the two are one model."""
    cause = hazard.cause
    fitted_kind = fitted.baselines.get(cause, "unspecified")
    associations = _association_truth(population, hazard, fitted.associations.get(cause, ()))
    if fitted.trajectories.get(cause, hazard.trajectory) == hazard.trajectory:
        coefficients = population.by_name(hazard.covariates.parameters)
        return coefficients | associations | (_baseline_truth(population, cause, fitted_kind) or {})
    moved = _fixed_parts(population, hazard, switches)
    if moved is None:
        return {}
    sign = 1.0 if hazard.trajectory == "whole" else -1.0
    baseline = _baseline_truth(population, cause, fitted_kind, added=sign * moved.in_time)
    needed = {name for term in moved.coefficients for name in variables_of(term)}
    gamma = coefficients_of(population, hazard.covariates)
    total = _with_coefficients(gamma, moved.coefficients, sign)
    needed &= {
        name for term, value in total.items() if abs(value) > 1e-9 for name in variables_of(term)
    }
    if baseline is None or not needed <= set(fitted.variables.get(cause, ())):
        return {}
    names = [Parameter("survival", cause, as_a_fit_names(term)).name for term in total]
    return dict(zip(names, total.values(), strict=True)) | associations | baseline


def _association_truth(
    population: Population, hazard: Hazard, fitted: Collection[str]
) -> dict[str, float]:
    """A fit that has all the design's associations has zero for any others."""
    truth = population.by_name(term.parameter for term in hazard.associations)
    has_all = all(name in fitted for name, value in truth.items() if value)
    return dict.fromkeys(fitted if has_all else (), 0.0) | truth


def _fixed_parts(
    population: Population, hazard: Hazard, switches: Collection[str]
) -> _Moved | None:
    """The sum of alpha L[x(t)'beta], or None if it has a covariate whose effect changes in time."""
    moved = _Moved({}, np.zeros(len(_PROBES)))
    end = population.structure.follow_up.end
    times = end * _PROBES[:, None]
    for reading in hazard.associations:
        association = reading.association
        alpha = population.value_of(reading.parameter)
        if not association.follows_trajectory:
            continue
        for term, beta in coefficients_of(population, reading.trajectory_of.mean.fixed).items():
            if not alpha * beta:
                continue
            factors = split(term, ":") if term != "Intercept" else []
            in_time = ":".join(f for f in factors if "time" in variables_of(f)) or "Intercept"
            others = [factor for factor in factors if "time" not in variables_of(factor)]
            looks_back = any(r.delay or r.quantity == "integral" for r in association.readings)
            is_switched = not set(variables_of(term)).isdisjoint(switches)
            if set(variables_of(in_time)) - {"time"} or (is_switched and looks_back):
                return None
            curve = alpha * beta * association.apply(_trajectory(in_time, end), times)[:, 0]
            covariate = ":".join(filter(None, [*others, association.covariate]))
            if not covariate:
                moved.in_time[:] += curve
            elif not _is_constant(curve):
                return None
            elif curve[0]:
                moved.coefficients[covariate] = (
                    moved.coefficients.get(covariate, 0.0) + curve.mean()
                )
    return moved


def _trajectory(term: str, end: float) -> Trajectory:
    return Trajectory(lambda times, _: np.ones_like(times) * product_of(term, {"time": times}), end)


def _is_constant(curve: Floats) -> bool:
    return bool(np.ptp(curve) <= 1e-8 * max(np.abs(curve).max(), 1e-3))


def _with_coefficients(gamma: Coefficients, added: Coefficients, sign: float) -> Coefficients:
    """a:b and b:a are one term."""
    found = dict(gamma)
    spelling = {frozenset(split(term, ":")): term for term in found}
    for term, value in added.items():
        spelt = spelling.setdefault(frozenset(split(term, ":")), term)
        found[spelt] = round(found.get(spelt, 0.0) + sign * float(value), 9)
    return found


def _baseline_truth(
    population: Population, cause: str, fitted_kind: str, added: Floats | float = 0.0
) -> dict[str, float] | None:
    """The fitted kind's values, with `added` on the log hazard. None if that kind cannot be it."""
    baselines = population.baselines_of(cause)
    drawn = baselines[0].kind
    fitted = baseline_named(fitted_kind)
    if not fitted.is_parametric:
        return {}
    if fitted.takes_knots and fitted_kind != drawn.name:  # Its knots are unknown here.
        return {} if _is_constant(np.atleast_1d(added)) else None
    kind = drawn if fitted_kind == drawn.name else fitted(end=drawn.end)
    truth: dict[str, float] = {}
    for baseline in baselines:
        values: Floats | None = baseline.values
        if kind is not drawn or np.any(added):
            log_hazard = drawn.log_hazard(baseline.values, drawn.end * _PROBES)
            values = _values_for(kind, log_hazard + added)
        if values is None:
            return None
        names = [p.name for p in baseline_parameters(kind, cause, baseline.stratum)]
        truth |= dict(zip(names, values.tolist(), strict=True))
    return truth


def _values_for(kind: Baseline, log_hazard: Floats) -> Floats | None:
    """Those that give this log hazard at the probes, if any do."""
    basis = kind.basis(kind.end * _PROBES)
    matrix = np.column_stack([basis.times(unit) for unit in np.eye(kind.size)])
    coefficients, _, rank, _ = np.linalg.lstsq(matrix, log_hazard)
    if rank < kind.size or np.abs(matrix @ coefficients - log_hazard).max() > 1e-7:
        return None
    return kind.values_of(coefficients).round(9)
