"""A table that is ready to print, whatever it is then written as."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Generic, NamedTuple, TypeVar

from jmsim.markup.text import Label


@dataclass(kw_only=True)
class TextCell:
    text: str = ""

    @property
    def mark(self) -> str:
        """A sign that refers to a note."""
        return ""


_Cell = TypeVar("_Cell", bound=TextCell)


@dataclass(kw_only=True)
class TableRow(Generic[_Cell]):
    heading: str = ""
    label: Label
    cells: list[_Cell]


class ColumnHead(NamedTuple):
    group: Label
    label: Label


class ColumnGroup(NamedTuple):
    label: Label
    span: int


@dataclass(kw_only=True)
class TextTable(Generic[_Cell]):
    title: str
    columns: list[ColumnHead]
    rows: list[TableRow[_Cell]]
    notes: list[str]

    @property
    def groups(self) -> list[ColumnGroup]:
        """The upper header, or nothing if no column has one."""
        labels = [column.group for column in self.columns]
        if not any(labels):
            return []
        return [ColumnGroup(label, len(list(run))) for label, run in groupby(labels)]

    @property
    def sections(self) -> Iterator[tuple[str, Iterator[TableRow[_Cell]]]]:
        """The rows under each heading."""
        return groupby(self.rows, key=lambda row: row.heading)


def with_decimals(value: float, digits: int) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.3g}" if abs(value) >= 1e7 else f"{value:z.{digits}f}"
