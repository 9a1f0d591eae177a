"""Step 3 of `prepare`: checked rows to design matrices, for the subjects that are kept."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.cautions import following_time
from jmsim.data.codings import Strata
from jmsim.data.formula.design_matrix import Coding
from jmsim.data.formula.expressions import Learnt
from jmsim.data.formula.formulas import Formulas, MarkerFormulas
from jmsim.data.formula.terms import Terms
from jmsim.data.formula.time_varying import RUNNING_TIME
from jmsim.data.model_data import (
    Changes,
    HazardRows,
    Marker,
    Matrix,
    ModelData,
    PredictorMatrices,
    Survival,
)
from jmsim.data.outcomes import ZERO, Measured
from jmsim.data.row_checks import RowChecks
from jmsim.data.survival_rows import SurvivalRows, check_events_remain
from jmsim.data.visit_rows import LABELS, VisitRows
from jmsim.errors import InputError, counted, examples


def code_survival(formulas: Formulas, rows: SurvivalRows, checks: RowChecks) -> Survival:
    if checks.incomplete.any():
        rows = rows.take(~checks.incomplete[rows.subject])
        if checks.drop_incomplete:
            check_events_remain(formulas, rows.status, checks)

    def matrix_of(terms: Terms) -> Matrix:
        return design_matrix(Coding(terms), rows.covariates, rows.subject, checks)

    hazards = {}
    for name, formula in formulas.hazards.items():
        strata = Strata(formula.strata)
        stratum = strata.codes(rows.covariates, len(rows.subject))
        hazards[name] = HazardRows(matrix_of(formula.terms), strata, stratum)
    cause = None
    if formulas.cause:
        first = rows.take(rows.is_first)
        cause = design_matrix(Coding(formulas.cause), first.covariates, first.subject, checks)
    last = rows.is_last
    status = np.where(np.isfinite(rows.status), rows.status, 0).astype(np.int64)
    is_terminal = formulas.process.is_terminal[status] if formulas.process else True
    survival = Survival(
        time=rows.stop[last],
        status=(status * is_terminal)[last],
        subject=_renumbered(rows.subject, checks),
        start=rows.start,
        stop=rows.stop,
        row_status=status,
        state=np.zeros(len(status), np.int64) if rows.state is None else rows.state,
        hazards=hazards,
        modifiers={text: matrix_of(terms) for text, terms in formulas.modifiers.items()},
        time_bases={},
        cause=cause,
        process=formulas.process,
        most_earlier_events=[int(rows.covariates[k].max()) for k in formulas.count_names.values()],
        intervals=rows.intervals and rows.intervals.take(last),
    )
    survival = replace(survival, time_bases=_time_bases(formulas, survival))
    return _with_fewest_rows(survival) if formulas.late_entry and not last.all() else survival


def _time_bases(formulas: Formulas, survival: Survival) -> dict[str, Coding]:
    if not formulas.time_bases:
        return {}
    event_times = survival.event_times()
    event_times = event_times[np.isfinite(event_times)]
    if not len(event_times):
        return {}  # That fault has been noted.
    span = (np.nanmin(survival.start), np.nanmax(survival.stop))
    return {text: time_basis(own, event_times, span) for text, own in formulas.time_bases.items()}


def time_basis(terms: Terms, event_times: Floats, span: tuple[float, float]) -> Coding:
    """Its knots go at quantiles of the event times, since only those tell of the effect."""
    coding = Coding(terms)
    (call,) = terms.factors
    at_risk = np.linspace(*span, 1001)[1:]
    advice = "It needs a value at every time of the follow-up, and events in each of its periods."
    try:
        with np.errstate(all="ignore"):
            at_events, throughout = (
                coding.matrix({RUNNING_TIME: times}, len(times)) for times in (event_times, at_risk)
            )
    except InputError as error:
        raise InputError(f"{error} {advice}") from None
    for times, values in ((event_times, at_events), (at_risk, throughout)):
        if len(lacking := times[~np.isfinite(values).all(axis=1)]):
            raise InputError(f"{call.text} is not finite at time {lacking.min():g}. {advice}")
    if redundant := Matrix(at_events, coding).redundant:
        raise InputError(
            f"{examples(redundant)} is constant or collinear at the times of the events, which "
            f"run from {event_times.min():g} to {event_times.max():g}."
        )
    return coding


def _with_fewest_rows(survival: Survival) -> Survival:
    """Join each row to the one before, if it follows on and nothing in the model has changed."""
    columns = [survival.subject, *(matrix.values for matrix in survival.modifiers.values())]
    for hazard in survival.hazards.values():
        columns += [hazard.stratum, hazard.covariates.values]
    table = np.column_stack(columns)
    goes_on = (table[1:] == table[:-1]).all(axis=1) & (survival.start[1:] == survival.stop[:-1])
    goes_on &= survival.row_status[:-1] == 0
    joined = survival.take_rows(np.append(True, ~goes_on))
    joined.stop = survival.stop[np.append(~goes_on, True)]
    joined.row_status = survival.row_status[np.append(~goes_on, True)]
    return joined


def code_marker(
    marker: MarkerFormulas,
    time_name: str,
    rows: VisitRows,
    checks: RowChecks,
    learnt: Learnt,
    alike: Marker | None,
) -> Marker:
    """`alike` has the same terms and table. If its rows are the same too, so are its matrices."""
    if checks.incomplete.any():
        rows = rows.take(~checks.incomplete[rows.subject])
    y = rows.observed.y
    labels = learnt.get(LABELS, {}).get("labels", [])
    if fault := fault_of_marker(marker, rows.observed, labels):
        raise InputError(fault)
    if marker.range.labels == "grades" and len(np.unique(y)) < len(labels):
        unused = [word for grade, word in enumerate(labels, start=1) if grade not in y]
        raise InputError(
            f"The grade {examples(unused)} of {marker.name} is only in rows that were left out. "
            "Merge it with another."
        )
    constant_covariates = {
        name: values[~checks.incomplete] for name, values in rows.constant_covariates.items()
    }
    changes = {name: _of_those_kept(change, checks) for name, change in rows.changes.items()}

    def matrices_of(fixed: Terms, random: Terms | None) -> PredictorMatrices:
        of_fixed = design_matrix(Coding(fixed), rows.covariates, rows.subject, checks)
        others = {name: values for name, values in rows.covariates.items() if name != time_name}
        if marker.others:
            others = {name: values for name, values in others.items() if name in fixed.variables}
        of_fixed.coding.follow_time = following_time(others, rows.subject, rows.time)
        of_random = None
        if random:
            of_random = design_matrix(Coding(random), rows.covariates, rows.subject, checks)
        return PredictorMatrices(of_fixed, of_random)

    others = {name: matrices_of(own.fixed, own.random) for name, own in marker.others.items()}
    if alike and np.array_equal(alike.rows, rows.position):
        return replace(
            alike,
            name=marker.name,
            response=marker.response,
            response_learnt=learnt,
            observed=rows.observed,
            labels=labels,
            constant_covariates=constant_covariates,
            changes=changes,
            others=others,
        )
    fixed, random = matrices_of(marker.fixed, marker.random)
    return Marker(
        name=marker.name,
        response=marker.response,
        response_learnt=learnt,
        subject=_renumbered(rows.subject, checks),
        time=rows.time,
        observed=rows.observed,
        labels=labels,
        fixed=fixed,
        random=random,
        rows=rows.position,
        constant_covariates=constant_covariates,
        changes=changes,
        others=others,
    )


def fault_of_marker(written: MarkerFormulas, observed: Measured, labels: list[str]) -> str | None:
    """Why these measurements cannot be fitted, taken as a whole."""
    name = written.name
    y = observed.y
    if not len(y):
        return f"The marker {name} has no measurements."
    if observed.side.all():
        return (
            f"Every measurement of {name} is at a detection limit or beyond it. A limit is on the "
            "scale of the formula's left side, so for a logarithm give the limit's logarithm."
        )
    if y.min() == y.max():
        return f"The marker {name} is constant ({labels[0] if len(labels) == 1 else f'{y[0]:g}'})."
    if written.range.needs_zeros and y.all():
        return (
            f"The marker {name} has no zeros among its {len(y):,} measurements, so a hurdle has "
            "nothing to estimate. Choose a family without one."
        )
    if written.range.needs_zeros and np.ptp(y[y > 0]) == 0:
        return f"The marker {name} is {y.max():g} wherever it is not 0. Use family: binary."
    return None


def faults_as_a_whole(data: ModelData) -> Iterator[str]:
    yield from _collinearity_faults(data)
    yield from _too_few_for_own_variance(data)


def _too_few_for_own_variance(data: ModelData) -> Iterator[str]:
    """The mean's random effects can fit as many measurements as they are. Two more must be left."""
    for marker in data.markers:
        varying = [name for name, own in marker.others.items() if own.random and name != ZERO]
        if not varying:
            continue
        needed = len(marker.z.names) + 2
        is_counted = marker.y > 0 if marker.is_hurdle else slice(None)
        most = np.bincount(marker.subject[is_counted], minlength=1).max()
        if most < needed:
            which = "measurements above 0" if marker.is_hurdle else "measurements"
            yield (
                f"There are too few {which} of {marker.name} to identify a subject-specific "
                f"variance. No subject has more than {most}, and with "
                f"{counted(needed - 2, 'random effect')} in the mean, some subjects need "
                f"{needed}. Leave the random effect out of {varying[0]}."
            )


def _collinearity_faults(data: ModelData) -> Iterator[str]:
    for place, matrix in data.matrices().items():
        if np.isfinite(matrix.root).all() and (redundant := matrix.redundant):
            names = examples(f"'{name}'" for name in redundant)
            yield f"In {place}, {names} is constant or collinear with other terms."
    for hazard in data.survival.hazards_at_risk.values() if data.survival else ():
        if len(hazard.strata.names) > 1 and (absorbed := _absorbed_by_strata(hazard)):
            names = examples(f"'{name}'" for name in absorbed)
            yield f"{names} does not vary within strata, so it has no coefficient."


def _absorbed_by_strata(hazard: HazardRows) -> list[str]:
    matrix = hazard.covariates
    if not np.isfinite(matrix.root).all() or matrix.redundant:
        return []
    values = matrix.whitened()[:, 1:]
    counts = np.maximum(np.bincount(hazard.stratum), 1)
    for column in values.T:
        column -= (np.bincount(hazard.stratum, column) / counts)[hazard.stratum]
    left = np.abs(np.diag(np.linalg.qr(values, mode="r"))) / np.sqrt(len(values))
    return [matrix.names[1 + j] for j in np.flatnonzero(left < 1e-7)]


def design_matrix(
    coding: Coding, columns: Mapping[str, Any], subject: Ints, checks: RowChecks
) -> Matrix:
    with np.errstate(all="ignore"):
        values = coding.matrix(columns, len(subject))
    if not np.isfinite(values.sum()):
        for name, column in zip(coding.names, values.T, strict=True):
            checks.refuse(~np.isfinite(column), subject, f"The term {name} is not finite")
    return Matrix(values, coding)


def _of_those_kept(changes: Changes, checks: RowChecks) -> Changes:
    return changes.take(np.flatnonzero(~checks.incomplete))


def _renumbered(subject: Ints, checks: RowChecks) -> Ints:
    """Each row's place among the subjects that are kept."""
    if not checks.incomplete.any():
        return subject
    return (np.cumsum(~checks.incomplete) - 1)[subject]
