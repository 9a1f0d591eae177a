"""Stored files: written whole or not at all, and stamped with how they were made."""

import json
import os
import platform
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jmsim import __version__
from jmsim.designs.base import Columns
from jmsim.errors import InputError

FORMAT_VERSION = 1
_KEY = b"jmsim"


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path`, file or folder, only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        if scratch.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())  # A full network disk may not complain until now.
        scratch.replace(path)
    finally:
        shutil.rmtree(scratch) if scratch.is_dir() else scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def as_csv(frame: pd.DataFrame) -> str:
    """Ten digits, and no text that a spreadsheet would run as a formula."""
    text = {
        name: frame[name].map(inert, na_action="ignore")
        for name in frame
        if frame[name].dtype.kind not in "iufb"
    }
    return frame.assign(**text).to_csv(index=False, float_format="%.10g", lineterminator="\n")


def inert(text: Any) -> str:
    text = str(text)
    is_number = text.lstrip("+-").replace(".", "", 1).isdecimal()
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number else text


@cache
def versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "pandas", "numba", "pyarrow", "formulaic", "snakemake")
    return {"jmsim": __version__, "python": platform.python_version()} | {
        name: version(name) for name in packages
    }


def write_table(path: Path, table: pa.Table | pd.DataFrame, kind: str, **about: Any) -> None:
    if isinstance(table, pd.DataFrame):
        table = pa.Table.from_pandas(table, preserve_index=False)
    stamp = {"format_version": FORMAT_VERSION, "kind": kind, **about, "versions": versions()}
    stamped = table.replace_schema_metadata({_KEY: json.dumps(stamp, default=str)})
    repetitive = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    with atomically(path) as scratch:
        pq.write_table(stamped, scratch, use_dictionary=repetitive, write_statistics=False)


def read_stored(path: Path) -> tuple[pa.Table, dict[str, Any]]:
    """The table and its stamp. A later format version must add its migration here."""
    try:
        with pq.ParquetFile(path) as file:
            table = file.read(use_threads=False)
        stamp = json.loads((table.schema.metadata or {})[_KEY])
    except (pa.ArrowInvalid, KeyError):
        raise InputError(
            f"{path} is damaged, or is not jmsim's. Delete it and run again."
        ) from None
    if stamp["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {stamp['format_version']}, and this jmsim reads up to "
            f"{FORMAT_VERSION}. Upgrade jmsim."
        )
    return table, stamp


def read_frame(path: Path) -> pd.DataFrame:
    return read_stored(path)[0].to_pandas(use_threads=False)


def stack(parts: Iterable[tuple[int, Columns]]) -> pa.Table:
    """Replicates' tables one under another. A column that one lacks is empty there."""
    tables = [
        pa.table({"replicate": np.full(len(next(iter(columns.values()))), replicate), **columns})
        for replicate, columns in parts
        if columns
    ]
    empty = pa.table({"replicate": pa.array([], pa.int64())})
    return pa.concat_tables([empty, *tables], promote_options="permissive")


def unstack(table: pa.Table, replicates: range) -> Iterator[Columns]:
    columns = {name: table[name].to_numpy() for name in table.column_names}
    starts = np.searchsorted(columns.pop("replicate"), [*replicates, replicates.stop])
    for start, end in pairwise(starts):
        yield {name: values[start:end] for name, values in columns.items()}
