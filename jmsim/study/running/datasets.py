"""Simulated datasets, and how a batch of them is stored."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jmsim.arrays import Column
from jmsim.study import store

DESIGN_FAILED = "The design failed."
"""The start of the reason for a missing dataset, which is no fault of a method."""


class Dataset(NamedTuple):
    visits: dict[str, Column]
    subjects: dict[str, Column]
    """Empty if a user's design gives only visits."""


class NoDataset(NamedTuple):
    """A user's design failed for this replicate."""

    reason: str


class BatchFiles(NamedTuple):
    visits: Path
    subjects: Path


def n_rows(columns: Mapping[str, Column]) -> int:
    return len(next(iter(columns.values()), []))


def write_batch(files: BatchFiles, batch: Mapping[int, Dataset | NoDataset], **about: Any) -> None:
    """`batch` is by replicate."""
    visits = {}
    subjects = {}
    failed = {}
    for replicate, dataset in batch.items():
        if isinstance(dataset, NoDataset):
            failed[replicate] = dataset.reason
        else:
            visits[replicate] = dataset.visits
            subjects[replicate] = dataset.subjects
    for kind, file, tables in zip(files._fields, files, (visits, subjects), strict=True):
        table, names = _stack(tables)
        store.write_table(file, table, kind, failed=failed, columns=names, **about)


def read_batch(files: BatchFiles, replicates: range) -> list[Dataset | NoDataset]:
    stored_visits = store.read_stored(files.visits)
    failed = stored_visits.provenance["failed"]
    each_visits = _unstack(stored_visits, replicates)
    each_subjects = _unstack(store.read_stored(files.subjects), replicates)
    batch: list[Dataset | NoDataset] = []
    for replicate, visits, subjects in zip(replicates, each_visits, each_subjects, strict=True):
        reason = failed.get(str(replicate))
        batch.append(NoDataset(reason) if reason else Dataset(visits, subjects))
    return batch


def _stack(
    by_replicate: Mapping[int, dict[str, Column]],
) -> tuple[pa.Table, dict[int, dict[str, str]]]:
    """Replicates' tables one under another; and each one's columns, if they are not the table's.

    Those of a user's design may differ in name and in type, and each must get its own back.
    """
    types = {"replicate": None}  # So that a column of this name is stored under another.
    tables = []
    names: dict[int, dict[str, str]] = {}
    for replicate, columns in by_replicate.items():
        names[replicate] = {}
        arrays = {"replicate": pa.array(np.full(n_rows(columns), replicate))}
        for name, values in columns.items():
            # A missing label is NaN, which Arrow would take for a number among text.
            array = pa.array(values, from_pandas=values.dtype == object)
            is_as_before = types.setdefault(name, array.type) == array.type
            stored_name = name if is_as_before else f"{name} ({array.type})"
            names[replicate][name] = stored_name
            arrays[stored_name] = array
        tables.append(pa.table(arrays))
    empty = pa.table({"replicate": pa.array([], pa.int64())})
    table = pa.concat_tables([empty, *tables], promote_options="default")
    usual = [(name, name) for name in table.column_names[1:]]
    return table, {k: own for k, own in names.items() if list(own.items()) != usual}


def _unstack(stored: store.Stored, replicates: range) -> Iterator[dict[str, Column]]:
    table = stored.table
    # Another replicate's gaps would turn integers into floats, so such a column is sliced first.
    whole = {
        name: table[name].to_numpy() for name in table.column_names if not table[name].null_count
    }
    starts = np.searchsorted(whole["replicate"], [*replicates, replicates.stop])
    usual = {name: name for name in table.column_names if name != "replicate"}
    for replicate, (start, end) in zip(replicates, pairwise(starts), strict=True):
        names = stored.provenance.get("columns", {}).get(str(replicate), usual)
        yield {
            name: whole[own][start:end] if own in whole else table[own][start:end].to_numpy()
            for name, own in names.items()
        }
