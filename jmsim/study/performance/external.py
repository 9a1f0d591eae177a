"""Performance measures for a table of estimates made anywhere, under rsimsum's names."""

import shlex
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jmsim.arrays import Floats, Ints
from jmsim.data.table import Table
from jmsim.errors import InputError, examples, notices, suggestion
from jmsim.study.names import distinct
from jmsim.study.performance.external_columns import EstimatesFile
from jmsim.study.performance.measures import chosen_among, performance

_RSIMSUM = {"mean": "mean_estimate", "rejection_rate": "power"}
_OUTPUT = ["measure", "value", "mcse"]
_OF_ONE_FIT = ("parameter", "term", "estimand")
_KINDS_OF_ESTIMATE = ("scenario", "method", "estimator", *_OF_ONE_FIT)
"""Columns that tell different quantities apart, even in a file that does not number replicates."""


def summarise_estimates(
    table: Table,
    *,
    true: str | None,
    by: list[str],
    reference: str | None,
    pool: bool,
    level: float,
    columns: Mapping[str, str],
) -> pd.DataFrame:
    """Methods are paired when `by` has the column `method`, and the table numbers replicates."""
    by = distinct(by)
    if clashes := [name for name in by if name in _OUTPUT]:
        raise InputError(f"--by {clashes[0]}: the output has a column of that name. Rename yours.")
    file = EstimatesFile(table, by, true, columns, level)
    if not pool:
        _refuse_pooling(file)
    if file.unused_columns:
        notices.warning("These columns were not used: %s.", examples(file.unused_columns, 20))
    if true is None:
        notices.warning("Without --true, there is no bias, MSE or coverage.")
    quantities = file.quantities | _selections(file)
    paired = _reference_estimates(file, reference)
    if paired is not None:
        quantities["reference"] = paired
    groups = _places_by_group(file.groups)
    rows = []
    lone = []
    for members in sorted(groups, key=min):
        of_group = {name: values[members] for name, values in quantities.items()}
        of_fits = {"has_converged": _with_absent(file, members, of_group.pop("has_converged"))}
        names = file.groups.iloc[members[0]].tolist()
        count = np.isfinite(of_group["estimate"]).sum()
        if count == 0 and set(names) == {"NA"}:
            continue  # Such as a row of units under the header.
        if count == 1 and len(groups) > 1:
            lone.append(" / ".join(names))
        rows.append([*names, "n_replicates", count, np.nan])
        for measured in [*performance(of_group, level), *performance(of_fits)]:
            measure = _RSIMSUM.get(measured.measure, measured.measure)
            rows.append([*names, measure, measured.value, measured.mcse])
    if lone:
        notices.warning("These groups have one estimate each: %s. Is one misspelt?", examples(lone))
    return pd.DataFrame(rows, columns=[*by, *_OUTPUT])


def _with_absent(file: EstimatesFile, members: Ints, has_converged: Floats) -> Floats:
    """A fit that failed may have one row, and not one for each of its parameters."""
    of_fit = file.groups[[name for name in file.groups if name.casefold() not in _OF_ONE_FIT]]
    if not file.replicate_column or of_fit.shape == file.groups.shape:
        return has_converged
    is_same_fit = (of_fit == of_fit.iloc[members[0]]).all(axis=1).to_numpy()
    replicates = file.replicates
    absent = set(replicates[is_same_fit]) - set(replicates[members]) - {"NA"}
    return np.append(has_converged, np.zeros(len(absent)))


def _selections(file: EstimatesFile) -> dict[str, Floats]:
    """For each row, whether its method has the lowest criterion of those in its group."""
    method = _method_column(list(file.groups), reference=None)
    if file.criteria and not (method and file.replicate_column):
        notices.warning("Selection needs --by method, and a column replicate.")
    if not (method and file.replicate_column):
        return {}
    others = file.groups.drop(columns=method)
    found = {}
    for criterion, values in file.criteria.items():
        chosen = np.full(file.n_rows, np.nan)
        is_known = np.isfinite(values) & (file.quantities["has_converged"] == 1)
        for members in (own[is_known[own]] for own in _places_by_group(others)):
            of_method, methods = pd.factorize(file.groups[method].to_numpy()[members])
            of_replicate, replicates = pd.factorize(file.replicates[members])
            table = np.full((len(methods), len(replicates)), np.nan)
            table[of_method, of_replicate] = values[members]
            if len(methods) > 1 and np.isfinite(table).sum() == len(members):
                chosen[members] = chosen_among(table)[of_method, of_replicate]
        found[f"chosen_by_{criterion}"] = chosen
    return found


def _places_by_group(groups: pd.DataFrame) -> list[Ints]:
    if not len(groups.columns):
        return [np.arange(len(groups))]
    return list(groups.groupby(list(groups)).indices.values())


def _refuse_pooling(file: EstimatesFile) -> None:
    """The rows of a group must be different replicates of one quantity."""
    has_estimate = np.isfinite(file.quantities["estimate"])

    def combinations(*columns: str) -> pd.DataFrame:
        """Each row's group, with its labels in these further columns."""
        labels = [*file.groups.to_numpy().T, *map(file.labels, columns)]
        return pd.DataFrame(dict(enumerate(labels)), range(file.n_rows))[has_estimate]

    def count(*columns: str) -> int:
        return len(set(map(tuple, combinations(*columns).to_numpy())))

    advice = "To treat all the rows as replicates of one quantity, add --pool."
    if replicate := file.replicate_column:
        numbered = combinations(replicate)
        numbers = numbered.iloc[:, -1]
        repeated = numbers[numbered.duplicated() & (numbers != "NA")]
        if len(repeated):
            # A column with a value for nearly every row is a result, not a label.
            labels = [name for name in file.unused_columns if count(name) <= len(numbered) / 2]
            missing = [name for name in labels if count(replicate, name) > count(replicate)]
            hint = f"Add {_flags(missing)}." if missing else "Is a --by missing, or a row copied?"
            raise InputError(
                f"{file.table.label}: {replicate} {examples(repeated)} comes twice or more in "
                f"one group. {hint} {advice}"
            )
    kinds = [name for name in file.unused_columns if name.casefold() in _KINDS_OF_ESTIMATE]
    if mixed := [name for name in kinds if count(name) > count()]:
        raise InputError(
            f"{file.table.label}: the rows of one group differ in {examples(mixed)}. "
            f"Add {_flags(mixed)}. {advice}"
        )


def _flags(columns: list[str]) -> str:
    return " ".join(f"--by {shlex.quote(name)}" for name in columns)


def _reference_estimates(file: EstimatesFile, reference: str | None) -> Floats | None:
    """For each row, the reference method's estimate from the same replicate and group."""
    method = _method_column(list(file.groups), reference)
    if reference and not (method and file.replicate_column):
        raise InputError("--reference needs the methods' column as a --by, and a column replicate.")
    if not (method and file.replicate_column):
        return None
    methods = distinct(file.groups[method])
    if reference is not None and reference not in methods:
        hint = suggestion(reference, methods)
        raise InputError(f"--reference: there is no {method} '{reference}'. {hint}")
    estimate = file.quantities["estimate"]
    replicates = file.replicates
    is_reference = file.groups[method].to_numpy() == (reference or min(methods, key=str.casefold))
    chosen = is_reference & np.isfinite(estimate) & (replicates != "NA")
    others = [file.groups[name] for name in file.groups if name != method]
    keys = pd.MultiIndex.from_arrays([replicates, *others])
    if keys[chosen].has_duplicates:
        notices.warning("Methods were not paired, since replicates are pooled.")
        return None
    return pd.Series(estimate[chosen], keys[chosen]).reindex(keys).to_numpy()


def _method_column(by: list[str], reference: str | None) -> str | None:
    for name in by:
        if name.casefold() == "method":
            return name
    return by[-1] if by and reference else None
