"""The one reader of users' tables, for every command."""

import gzip
import re
import warnings
from collections.abc import Callable, Collection
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jmsim.data.reading import numbers
from jmsim.data.reading.delimited import find_header, split_text
from jmsim.data.reading.encoding import LARGEST_FILE, check_readable, decode
from jmsim.data.reading.r_files import read_r
from jmsim.data.table import Table, loosely
from jmsim.errors import InputError, examples, notices


class FileOptions(NamedTuple):
    id_columns: Collection[str]
    label_columns: Collection[str] = ()
    """Columns that stay text, whatever their cells look like."""
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def read_table(
    path: str | Path,
    *,
    text_columns: Collection[str] = ("id",),
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    r"""Read a table as jmsim's commands do, and say on standard error what had to be guessed.

    Parameters
    ----------
    path : str or Path
        A CSV or TSV file (also gzipped), or an Excel, Parquet, Feather, Stata, SAS, SPSS, RDS or
        RData file. The last four, and Excel's old ``.xls``, need the extra ``formats``.
    text_columns : collection of str, default ("id",)
        Columns of a text or Excel file that keep their spelling, such as an id's leading zeros.
    decimal : {".", ","}, optional
        The decimal mark. Needed only where numbers such as ``1,234`` can be read either way.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``. Needed only where it cannot be detected.
    sheet : str, optional
        The sheet of an Excel workbook, or the data frame of an R file, where there are several.

    Returns
    -------
    pandas.DataFrame
        A column holds numbers if all its cells are numbers or missing, and otherwise text.

    Raises
    ------
    InputError
        If the file is damaged or ambiguous. The message names the argument that settles it.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("visits.csv").write_text("id;time;y\n007;0;1,5\n007;1;NA\n")
    >>> jmsim.read_table("visits.csv")
        id  time    y
    0  007   0.0  1.5
    1  007   1.0  NaN
    """
    options = FileOptions(text_columns, decimal=decimal, encoding=encoding, sheet=sheet)
    return _read(Path(path), options, keep_words=False)


def open_table(path: Path, options: FileOptions) -> Table:
    """For a model. Words such as NA and none stay, since only a formula shows what they mean."""
    table = Table(_read(path, options, keep_words=True), str(path))
    pa.default_memory_pool().release_unused()  # Arrow would keep the room that the text took.
    return table


def _read(path: Path, options: FileOptions, *, keep_words: bool) -> pd.DataFrame:
    check_readable(path)
    suffix = path.suffix.lower()
    try:
        if suffix in (".rds", ".rda", ".rdata"):
            return read_r(path, _needs("rdata", path), options.encoding, options.sheet)
        if suffix in _TYPED_FORMATS:  # With a colon, a relative path would be taken for a URI.
            return _TYPED_FORMATS[suffix](path.absolute() if ":" in str(path) else path)
        with path.open("rb") as file:
            magic = file.read(4)
        is_workbook = magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
        if is_workbook:
            header, columns = _split_workbook(path, options.sheet, magic)
            separator = ","
        else:
            header, columns, separator = split_text(_text_of(path, magic, options), str(path))
    except InputError:
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        reason = str(error) or "it is damaged, or holds something that is not supported."
        raise InputError(f"{path} cannot be read: {reason}") from None
    named = _named_columns(header, columns)
    converted = numbers.convert(
        named,
        str(path),
        ids=_places(options.id_columns, named),
        labels=_places(options.label_columns, named),
        decimal=options.decimal,
        separator=separator,
        keep_words=keep_words,
    )
    if is_workbook:
        converted = [_as_excel_shows(column) for column in converted]
    frame = pd.concat([column.to_pandas() for column in converted], axis=1)
    frame.columns = pd.Index([name for name, _ in named])
    return frame


def _text_of(path: Path, magic: bytes, options: FileOptions) -> str:
    content = _unzip(path) if magic.startswith(b"\x1f\x8b") else path.read_bytes()
    return decode(content, str(path), options.encoding)


def _unzip(path: Path) -> bytes:
    with gzip.open(path) as file:
        if file.seek(LARGEST_FILE + 1) > LARGEST_FILE:
            raise InputError(f"{path} unpacks to more than {LARGEST_FILE // 2**30} GB.")
        file.seek(0)
        return file.read()


def _named_columns(
    header: list[str], columns: list[pa.ChunkedArray]
) -> list[tuple[str, pa.ChunkedArray]]:
    """Without empty rows, repeats of the header, and columns that have no name."""
    names = [" ".join(name.replace("\u200b", "").split()) for name in header]
    for j, column in enumerate(columns):  # In place, so that a large file is not held twice.
        columns[j] = numbers.trim(column)
    filled = reduce(pc.or_, (pc.not_equal(column, "") for column in columns))
    repeats_header = reduce(pc.and_, map(pc.equal, columns, names))
    wanted = pc.and_(filled, pc.invert(repeats_header))
    if not pc.all(wanted).as_py():
        columns = [column.filter(wanted) for column in columns]
    return [(name, column) for name, column in zip(names, columns, strict=True) if name]


def _places(wanted: Collection[str], named: list[tuple[str, Any]]) -> list[int]:
    """Names match as loosely here as they will in the formulas."""
    loose = set(map(loosely, [wanted] if isinstance(wanted, str) else wanted))
    return [j for j, (name, _) in enumerate(named) if loosely(name) in loose]


def _split_workbook(
    path: Path, sheet: str | None, magic: bytes
) -> tuple[list[str], list[pa.ChunkedArray]]:
    engine = "openpyxl" if magic.startswith(b"PK") else _needs("xlrd", path).__name__
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, na_filter=False, engine=engine
        )
    if sheet is None:
        tables = [name for name, grid in sheets.items() if min(grid.shape) > 1] or list(sheets)[:1]
        if len(tables) > 1:
            raise InputError(f"{path} has several sheets ({examples(tables)}). Set sheet to one.")
        sheet = tables[0]
        if len(sheets) > 1:
            notices.warning("%s: the sheet '%s' was read.", path, sheet)
    if sheet not in sheets:
        raise InputError(f"{path} has no sheet '{sheet}'. Its sheets are {examples(sheets, 20)}.")
    # Exponent form keeps a stored number such as 1.234 from looking like a thousand and more.
    rows = [
        [f"{cell:.16e}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in sheets[sheet].to_numpy().tolist()
    ]
    header, *body = rows[find_header(rows[:200], str(path)) :]
    columns = [
        pa.chunked_array([[row[j] for row in body]], pa.string()) for j in range(len(header))
    ]
    return list(map(_without_exponent, header)), columns


def _as_excel_shows(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A stored number that is a label or an id, such as the dose 0.5 beside placebo."""
    if not pa.types.is_string(column.type):
        return column
    cells = [cell and _without_exponent(cell) for cell in column.to_pylist()]
    return pa.chunked_array([cells], pa.string())


def _without_exponent(cell: str) -> str:
    return f"{float(cell):.15g}" if re.fullmatch(r"-?\d\.\d{16}e[-+]\d+", cell) else cell


def _needs(module: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"Reading {path} needs {module}: pip install {module}") from None


def _read_stata(path: Path) -> pd.DataFrame:
    with pd.read_stata(path, convert_categoricals=False, iterator=True) as reader:
        frame = reader.read()
        _note_labels(path, reader.value_labels())
    return frame


def _by_readstat(reader: str) -> Callable[[Path], pd.DataFrame]:
    def read(path: Path) -> pd.DataFrame:
        frame, about = getattr(_needs("pyreadstat", path), reader)(str(path))
        _note_labels(path, about.variable_value_labels)
        return frame

    return read


def _note_labels(path: Path, value_labels: dict) -> None:
    """Codes are read, since a labelled 0/1 status is still a status."""
    if value_labels:
        notices.warning(
            "%s: codes were read, not their labels. For a factor, write factor(x).", path
        )


_TYPED_FORMATS: dict[str, Callable[[Path], pd.DataFrame]] = {
    ".parquet": pd.read_parquet,
    ".pq": pd.read_parquet,
    ".feather": pd.read_feather,
    ".dta": _read_stata,
    ".sas7bdat": _by_readstat("read_sas7bdat"),
    ".xpt": _by_readstat("read_xport"),
    ".sav": _by_readstat("read_sav"),
}
