"""The summarise stage: from every replicate's estimates to performance measures."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jmsim import whole_files
from jmsim.arrays import Flags, Floats, Ints
from jmsim.designs.base import Design
from jmsim.study import store
from jmsim.study.definition.score_names import SCORE
from jmsim.study.definition.study import Scenario, Study
from jmsim.study.names import CellKey
from jmsim.study.performance.measures import CRITERIA, SHARES, Performance, performance
from jmsim.study.performance.of_fits import Fits, fits_of, quantities_of, rivals_of
from jmsim.study.performance.parameters import ByParameter, by_parameter, true_values, with_equated
from jmsim.study.performance.run_record import RunRecord, run_record
from jmsim.study.running.estimate_rows import VALUES
from jmsim.study.truth.conversion import truth_of

KEYS = list(CellKey._fields)
COLUMNS = [*KEYS, "value", "mcse", "n_used", "n_failed"]

Batches = Mapping[tuple[str, str], list[Path]]
"""The files of estimates, by the names of their scenario and method."""
_OfParameter = tuple[str, Performance]


@dataclass(kw_only=True)
class _MethodEstimates:
    """All that one method gave in one scenario."""

    table: pa.Table
    parameters: ByParameter
    flagged: Ints
    """The positions of the replicates whose fit ended with a caution."""
    record: RunRecord
    fits: Fits


class Summarised(NamedTuple):
    summary: pd.DataFrame
    estimates: list[pa.Table]
    runs: list[RunRecord]


class _TrueValues(NamedTuple):
    values: dict[str, float]
    notes: list[str]
    error_in_sds: float = 0.0
    """Their Monte Carlo SE, as a share of the SD of one replicate's estimate."""


def summarised(
    study: Study, batches: Batches, counts: Mapping[str, int], limits: Batches
) -> Summarised:
    """Of the first `counts` replicates of each scenario."""
    rows: list[dict] = []
    tables = []
    records = []
    for scenario in study.scenarios.values():
        methods = {
            name: _read(study, scenario, name, batches[scenario.name, name], counts[scenario.name])
            for name in scenario.methods
        }
        fits = {name: estimates.fits for name, estimates in methods.items()}
        for name, estimates in methods.items():
            about = {"scenario": scenario.name, "method": name}
            about_failures = {"n_failed": estimates.record["failed"]}
            if limit := limits.get((scenario.name, name)):
                truth = _limit(study, scenario, *limit)
            else:
                truth = _from_design(study, scenario, name, estimates)
            estimates.record["about_truth"] = truth.notes
            estimates.record["rivals"] = {k: rivals_of(name, fits, k) for k in CRITERIA}
            for parameter, measured in _measures(study, scenario, methods, name, truth):
                rows.append(about | {"parameter": parameter} | measured._asdict() | about_failures)
            tables.append(estimates.table)
            records.append(estimates.record)
    summary = pd.DataFrame(rows, columns=[*COLUMNS, "mcse_without_outliers"])
    return Summarised(summary, tables, records)


def summarise(
    study: Study,
    batches: Batches,
    folder: Path,
    counts: Mapping[str, int] | None = None,
    limits: Batches | None = None,
) -> None:
    """The default is all of each scenario's replicates. `limits` are for `truth: limit`."""
    counts = counts or {name: scenario.replicates for name, scenario in study.scenarios.items()}
    summary, tables, records = summarised(study, batches, counts, limits or {})
    store.write_table(
        folder / "estimates.parquet",
        pa.concat_tables(tables),
        "all-estimates",
        study=study.name,
        seed=study.seed,
    )
    store.write_table(
        folder / "summary.parquet",
        summary,
        "summary",
        study=study.name,
        seed=study.seed,
        settings=study.spec.model_dump(exclude_unset=True),
        runs=records,
    )
    reproducible = summary[summary["measure"] != "seconds"]
    whole_files.write_text(folder / "summary.csv", store.as_csv(reproducible[COLUMNS]))


def _read(
    study: Study, scenario: Scenario, method: str, files: list[Path], replicates: int
) -> _MethodEstimates:
    batches = [store.read_stored(file) for file in files]
    table = pa.concat_tables(batch.table for batch in batches)
    # A batch from a longer run may go beyond the replicates that are wanted now.
    table = table.filter(pc.less_equal(table["replicate"], replicates))
    frame = table.to_pandas(use_threads=False)
    table = table.add_column(0, "method", pa.repeat(method, len(table)))
    table = table.add_column(0, "scenario", pa.repeat(scenario.name, len(table)))
    parameters = by_parameter(study, frame, replicates)
    provenances = [batch.provenance for batch in batches]
    return _MethodEstimates(
        table=table,
        parameters=parameters,
        flagged=frame.dropna(subset="notes")["replicate"].unique() - 1,
        record=run_record(scenario.name, method, frame, provenances),
        fits=fits_of(frame, parameters, provenances, replicates),
    )


def _from_design(
    study: Study, scenario: Scenario, method: str, estimates: _MethodEstimates
) -> _TrueValues:
    estimated = estimates.table["parameter"].unique().drop_null().to_pylist()
    truth = with_equated(study, scenario, truth_of(scenario, scenario.methods[method]), estimated)
    return _TrueValues(true_values(study, truth, estimates.parameters), truth.notes)


def _limit(study: Study, scenario: Scenario, file: Path) -> _TrueValues:
    """Its error follows from the replicates' own spread, since a wrong model's SEs may be wrong."""
    assert isinstance(scenario.design, Design)
    stored = store.read_stored(file)
    frame = stored.table.to_pandas(use_threads=False)
    subjects = stored.provenance["subjects"]
    if failure := frame["failure"].dropna().tolist():
        return _TrueValues(
            {},
            [
                f"The fit to {subjects:,} subjects that should give its true values failed. "
                f"{failure[0]}"
            ],
        )
    notes = [f"Its true values are its own estimates from one dataset of {subjects:,} subjects."]
    has_no_limit = frame["parameter"].map(lambda name: _grows_with_the_sample(study, name))
    if has_no_limit.any():
        notes.append(
            "The coefficients of poly() grow with the number of rows, so they have no limit. "
            "Those of poly(x, 2, raw = TRUE) have one."
        )
        frame.loc[has_no_limit, "estimate"] = np.nan
    values = {name: own["estimate"][0] for name, own in by_parameter(study, frame, 1).items()}
    return _TrueValues(values, notes, (scenario.design.subjects / subjects) ** 0.5)


def _grows_with_the_sample(study: Study, parameter: str) -> bool:
    """An orthonormal polynomial's squares add up to 1, however many rows there are."""
    names = [parameter]
    if function := study.functions.get(parameter):
        names = [name for candidates in function.candidates for name in candidates]
    return any(re.search(r"\bpoly\(", n) and not re.search(r"\bT(RUE)?\b", n) for n in names)


def _measures(
    study: Study,
    scenario: Scenario,
    methods: dict[str, _MethodEstimates],
    method: str,
    truth: _TrueValues,
) -> Iterator[_OfParameter]:
    fits = methods[method]
    if not fits.parameters:  # Every fit failed, which must not pass unseen.
        yield "model", Performance("mean", value=np.nan, mcse=np.nan, n_used=0)
    elif scenario.design is None:
        yield from _of_one_fit(fits.parameters)
    else:
        reference = study.reference_in(scenario.name)
        paired = {} if method == reference else methods[reference].parameters
        yield from _of_replicates(fits, paired, truth, study.spec.level)
    if scenario.design:
        of_methods = {name: estimates.fits for name, estimates in methods.items()}
        for measured in performance(quantities_of(method, of_methods)):
            yield "model", measured._replace(mcse_without_outliers=measured.mcse)


def _of_replicates(
    fits: _MethodEstimates, reference: ByParameter, truth: _TrueValues, level: float
) -> Iterator[_OfParameter]:
    for parameter, numbers in fits.parameters.items():
        if parameter.startswith("model:"):
            continue
        if parameter.startswith("test:"):
            yield from _of_test(parameter.removeprefix("test:"), numbers["p_value"], level)
            continue
        estimate = numbers["estimate"]
        quantities = {name: numbers[name] for name in VALUES}
        if f"test:{parameter}" in fits.parameters:  # The test of this name has the rejection rate.
            del quantities["p_value"]
        if parameter in reference:
            quantities["reference"] = reference[parameter]["estimate"]
        if SCORE.fullmatch(parameter):
            quantities["score"] = estimate
        if len(fits.flagged):
            quantities["unflagged"] = estimate.copy()
            quantities["unflagged"][fits.flagged] = np.nan
        from_truth = {}
        if np.isfinite(true := truth.values.get(parameter, np.nan)):
            quantities["true"] = np.full(len(estimate), true)
            finite = estimate[np.isfinite(estimate)]
            error = np.nan
            if truth.error_in_sds and len(finite) > 1:
                error = truth.error_in_sds * finite.std(ddof=1)
                from_truth = _errors_from_truth(quantities, error)
            yield parameter, Performance("true", value=true, mcse=error, n_used=len(finite))
        calm = mcse_without_outliers(quantities)
        for measured in performance(quantities, level):
            errors = [measured.mcse, calm.get(measured.measure, measured.mcse)]
            mcse, without = np.hypot(errors, from_truth.get(measured.measure, 0.0))
            yield parameter, measured._replace(mcse=mcse, mcse_without_outliers=without)


def _errors_from_truth(quantities: Mapping[str, Floats], error: float) -> dict[str, float]:
    """By measure, how far it moves with an error of this size in the true value."""
    above, below = (
        {own.measure: own.value for own in performance({**quantities, "true": moved})}
        for moved in (quantities["true"] + error, quantities["true"] - error)
    )
    return {name: abs(above[name] - below[name]) / 2 for name in above.keys() & below.keys()}


def _of_test(name: str, p_values: Floats, level: float) -> Iterator[_OfParameter]:
    if np.isnan(p_values).all():
        return  # The method gives no p-values, which is not a power of zero.
    failures_do_not_reject = np.nan_to_num(p_values, nan=1.0)
    for measured in performance({"p_value": failures_do_not_reject}, level):
        yield name, measured


def _of_one_fit(fit: ByParameter) -> Iterator[_OfParameter]:
    for parameter, numbers in fit.items():
        kind, _, name = parameter.partition(":")
        if kind == "model":
            yield from _reported(numbers, "estimate", parameter="model", measure=name)
        elif kind == "test":
            yield from _reported(numbers, "p_value", parameter=name, measure="p_value")
        else:
            for column in VALUES:
                measure = "se" if column == "std_error" else column
                yield from _reported(numbers, column, parameter=parameter, measure=measure)


def _reported(
    numbers: dict[str, Floats], column: str, *, parameter: str, measure: str
) -> Iterator[_OfParameter]:
    """One number, if the fit has it. After a bootstrap, `n_used` is its number of fits."""
    value = numbers[column][0]
    mcse = numbers[f"{column}_mcse"][0] if f"{column}_mcse" in numbers else np.nan
    n_used = int(numbers["resamples"][0]) if np.isfinite(mcse) else 1
    if np.isfinite(value):
        yield parameter, Performance(measure, value=value, mcse=mcse, n_used=n_used)


# One estimate in the thousands makes a mean's Monte Carlo SE as large as the mean, which would then
# agree with any printed value. So verdicts also need the SE that the other replicates give.
_UNBOUNDED_QUANTITIES = ("estimate", "std_error", "ci_low", "ci_high", "reference", "unflagged")
_ROBUST_MEASURES = (*SHARES, "median_se", "median_bias")
_FENCE = 3  # Tukey's "far out", in interquartile ranges. 2 normal values in a million are.
# More than these are the distribution's own tail. They cannot hide either: k like values move a
# mean by sqrt(k) of its Monte Carlo SEs, and a verdict allows 3 sqrt(2).
_MOST_OUTLIERS = 20


def mcse_without_outliers(quantities: Mapping[str, Floats]) -> dict[str, float]:
    """By measure. It lacks a measure that no outlier can sway, and is empty if there are none."""
    trimmed = {}
    for name in _UNBOUNDED_QUANTITIES:
        if name in quantities and (far_out := _far_out(quantities[name])).any():
            trimmed[name] = np.where(far_out, np.nan, quantities[name])
    if not trimmed:
        return {}
    return {
        measured.measure: measured.mcse
        for measured in performance({**quantities, **trimmed})
        if measured.measure not in _ROBUST_MEASURES
    }


def _far_out(values: Floats) -> Flags:
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.25, 0.75]) if len(finite) else (0, 0)
    if low == high:  # Values that are mostly the same have no scale to judge by.
        return np.zeros(len(values), bool)
    reach = _FENCE * (high - low)
    beyond = np.nan_to_num(np.maximum(low - reach - values, values - high - reach), nan=0)
    farthest = np.argsort(beyond)[-_MOST_OUTLIERS:]
    far_out = np.zeros(len(values), bool)
    far_out[farthest] = beyond[farthest] > 0
    return far_out
