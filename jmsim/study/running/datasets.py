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
    store.write_table(files.visits, _stack(visits), "visits", failed=failed, **about)
    store.write_table(files.subjects, _stack(subjects), "subjects", failed=failed, **about)


def read_batch(files: BatchFiles, replicates: range) -> list[Dataset | NoDataset]:
    stored_visits = store.read_stored(files.visits)
    failed = stored_visits.provenance["failed"]
    each_visits = _unstack(stored_visits.table, replicates)
    each_subjects = _unstack(store.read_stored(files.subjects).table, replicates)
    batch: list[Dataset | NoDataset] = []
    for replicate, visits, subjects in zip(replicates, each_visits, each_subjects, strict=True):
        reason = failed.get(str(replicate))
        batch.append(NoDataset(reason) if reason else Dataset(visits, subjects))
    return batch


def _stack(by_replicate: Mapping[int, dict[str, Column]]) -> pa.Table:
    """Replicates' tables one under another. A column that one lacks is empty there."""
    tables = [
        pa.table({"replicate": np.full(n_rows(columns), replicate), **_as_arrow(columns)})
        for replicate, columns in by_replicate.items()
        if columns
    ]
    empty = pa.table({"replicate": pa.array([], pa.int64())})
    return pa.concat_tables([empty, *tables], promote_options="permissive")


def _as_arrow(columns: dict[str, Column]) -> dict[str, pa.Array]:
    """A missing label is NaN, which Arrow would take for a number among text."""
    return {k: pa.array(own, from_pandas=own.dtype == object) for k, own in columns.items()}


def _unstack(table: pa.Table, replicates: range) -> Iterator[dict[str, Column]]:
    columns = {name: table[name].to_numpy() for name in table.column_names}
    starts = np.searchsorted(columns.pop("replicate"), [*replicates, replicates.stop])
    for start, end in pairwise(starts):
        yield {name: values[start:end] for name, values in columns.items()}
