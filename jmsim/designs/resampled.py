"""A covariate that is resampled from a user's subjects."""

from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from jmsim.arrays import Column
from jmsim.data.columns import as_number, distinct_labels, is_missing, is_text, says_yes_or_no
from jmsim.data.data_files import locate
from jmsim.data.documents import problem
from jmsim.data.formula.design_matrix import is_meant_as_numbers
from jmsim.designs.covariates import Distribution
from jmsim.errors import InputError, counted, examples

_MOST_LEVELS = 100


class Resampled(Distribution):
    """All of a design's resampled covariates take the same row, and so keep their relations."""

    distribution: Literal["resampled"]
    file: str | None = None
    """Relative to the study file."""
    column: str | None = None
    """The default is the covariate's own name."""
    id: str | None = None
    """For a file with several rows for each subject, their ids. Each one's first row is used."""
    values: Annotated[list[float] | list[str], Field(min_length=1)] | None = None
    """In place of a file."""
    follows: list[str] = Field(default_factory=list)
    """Other resampled covariates of which it is a function. It moves with them in true curves."""

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        if self.values is None:
            if not (self.file and self.column):
                raise problem("give a file, or the values.", "file")
            path = locate((info.context or {}).get("folder", Path()), self.file)
            changed = path.stat().st_mtime_ns if path.exists() else 0
            try:
                vars(self)["values"] = _column_of(path.absolute(), changed, self.column, self.id)
            except InputError as error:
                raise problem(str(error), "file") from None
        return self

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        """The values are subjects' own, so they are only counted."""
        for name, value in super().__repr_args__():
            yield ("subjects", len(value)) if name == "values" else (name, value)

    @cached_property
    def rows(self) -> Column:
        assert self.values is not None
        return np.array(self.values, object if self.has_labels else float)

    @property
    def has_labels(self) -> bool:
        return bool(self.values and isinstance(self.values[0], str))

    @property
    def levels(self) -> list[str]:
        _, levels = distinct_labels(self.rows)
        return levels if self.has_labels or len(levels) <= _MOST_LEVELS else []

    def given(self, sources: Mapping[str, "Resampled"], columns: Mapping[str, Any]) -> Column:
        """That of a row with the same `sources`. Between the values of one, it is interpolated."""
        own = zip(*(keys.rows.tolist() for keys in sources.values()), strict=True)
        pairs = set(zip(own, self.rows.tolist(), strict=True))
        by_row = dict(pairs)
        names = examples(sources)
        if len(by_row) < len(pairs):
            raise InputError(
                f"A covariate follows {names}, but differs among rows that agree there."
            )
        wanted = list(zip(*(np.asarray(columns[name]).tolist() for name in sources), strict=True))
        if not (absent := set(wanted) - by_row.keys()):
            return np.array([by_row[row] for row in wanted], self.rows.dtype)
        first, *others = sources.values()
        if not (others or first.has_labels or self.levels):
            order = np.argsort(first.rows)
            outside = {"left": np.nan, "right": np.nan}
            values = np.interp(np.ravel(wanted), first.rows[order], self.rows[order], **outside)
            if not np.isnan(values).any():
                return values
        raise InputError(
            f"No resampled row has {names} at {examples(min(absent))}, so the covariates that "
            "follow from that are unknown. Choose values that occur."
        )

    def describe(self) -> str:
        source = f" of {self.file}" if self.file else ""
        return f"resampled, with its row, from {counted(len(self.rows), 'subject')}{source}"


@lru_cache(maxsize=256)
def _column_of(path: Path, changed: int, name: str, id_name: str | None) -> list[Any]:
    """Yes and no become 1 and 0, as they do in a fit."""
    from jmsim.data.reading.files import FileOptions, open_table

    table = open_table(path, FileOptions([id_name] if id_name else []))
    values = table.column(name)
    rows = np.arange(len(values))
    if id_name:
        _, firsts = np.unique(distinct_labels(table.ids(id_name))[0], return_index=True)
        rows = np.sort(firsts)
    if not len(rows):
        raise InputError(f"{path.name} has no rows.")
    if len(absent := rows[is_missing(values)[rows]]):
        raise InputError(f"'{name}' is missing in the rows {examples(absent + 1)} of {path.name}.")
    codes, labels = distinct_labels(values)
    has_words = is_text(values) and not says_yes_or_no(labels)
    if has_words and not is_meant_as_numbers(name, values[rows]):
        return [labels[code] for code in codes[rows]]
    numbers = np.asarray(as_number(values, name), float)[rows]
    if len(wrong := rows[np.isinf(numbers)]):
        raise InputError(f"'{name}' is infinite in the rows {examples(wrong + 1)} of {path.name}.")
    return numbers.tolist()
