"""Stored files: written whole or not at all, with a record of how they were made."""

import json
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jmsim import __version__
from jmsim.errors import InputError
from jmsim.markup.spreadsheets import inert
from jmsim.whole_files import atomically

FORMAT_VERSION = 1
_METADATA_KEY = b"jmsim"
_RECORDED_PACKAGES = ("numpy", "scipy", "pandas", "numba", "pyarrow", "snakemake")


class Stored(NamedTuple):
    table: pa.Table
    provenance: dict[str, Any]


def as_csv(frame: pd.DataFrame) -> str:
    """Ten digits, and no text that a spreadsheet would run as a formula."""
    safe = frame.copy()
    for name in frame:
        if frame[name].dtype.kind not in "iufb":
            safe[name] = frame[name].map(inert, na_action="ignore")
    return safe.to_csv(index=False, float_format="%.10g", lineterminator="\n")


@cache
def _versions() -> dict[str, str]:
    packages = {name: version(name) for name in _RECORDED_PACKAGES}
    return {"jmsim": __version__, "python": platform.python_version(), **packages}


def write_table(path: Path, table: pa.Table | pd.DataFrame, kind: str, **about: Any) -> None:
    if isinstance(table, pd.DataFrame):
        table = pa.Table.from_pandas(table, preserve_index=False)
    provenance = {"format_version": FORMAT_VERSION, "kind": kind, **about, "versions": _versions()}
    table = table.replace_schema_metadata({_METADATA_KEY: json.dumps(provenance, default=str)})
    repetitive = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    # Pyarrow would take a relative path with a colon in it for a URI.
    with atomically(path.absolute()) as scratch:
        pq.write_table(table, scratch, use_dictionary=repetitive, write_statistics=False)


def read_stored(path: Path) -> Stored:
    """A later format version must add its migration here."""
    try:
        with pq.ParquetFile(path.absolute()) as file:
            table = file.read(use_threads=False)
        provenance = json.loads((table.schema.metadata or {})[_METADATA_KEY])
    except (pa.ArrowInvalid, KeyError):
        message = f"{path} is damaged, or is not jmsim's. Delete it and run again."
        raise InputError(message) from None
    if provenance["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {provenance['format_version']}, and this jmsim reads up "
            f"to {FORMAT_VERSION}. Upgrade jmsim."
        )
    return Stored(table, provenance)


def read_frame(path: Path) -> pd.DataFrame:
    return read_stored(path).table.to_pandas(use_threads=False)
