"""What each row and column of a table stands for."""

from itertools import product
from typing import NamedTuple

from jmsim.study.definition.spec import TableSpec
from jmsim.study.definition.study import Study
from jmsim.study.names import MEASURES_OF_FITS, CellKey, Selection, blocks, fill, listed


class Line(NamedTuple):
    """A row or a column."""

    heading: str
    values: dict[str, str]
    shown: list[str]
    """The keys that label it: those given as lists, or else the last."""


def lines(selections: Selection | list[Selection]) -> list[Line]:
    found = []
    for block in blocks(selections):
        keys = [key for key in block if key != "heading"]
        shown = [key for key in keys if isinstance(block[key], list)] or keys[-1:]
        heading = " ".join(listed(block.get("heading")))
        for values in product(*(listed(block[key]) for key in keys)):
            found.append(Line(heading, dict(zip(keys, values, strict=True)), shown))
    return found


def tables_to_show(study: Study) -> dict[str, TableSpec]:
    """The study's own, but for any that has an optional method which is not run."""

    def is_run(table: TableSpec) -> bool:
        return study.skipped.isdisjoint(key[:2] for key in every_key(study, table))

    return {name: table for name, table in (study.spec.tables or {}).items() if is_run(table)}


def cell_keys(study: Study, table: TableSpec) -> list[list[CellKey]]:
    """By row and column. A part of a key that nothing gives is empty."""
    fixed = table.model_dump(include=set(CellKey._fields), exclude_none=True)
    columns = lines(table.columns)
    return [
        # A row has the last word.
        [_cell_key(study, fixed | column.values | row.values) for column in columns]
        for row in lines(table.rows)
    ]


def every_key(study: Study, table: TableSpec) -> list[CellKey]:
    """Of each number that it shows, row by row."""
    rows = [] if table.count else cell_keys(study, table)
    return [part for row in rows for key in row for part in key.parts]


def _cell_key(study: Study, given: dict[str, str]) -> CellKey:
    """The scenario or the method need not be given where there is only one."""
    key = CellKey(*(fill(given.get(name, ""), given) for name in CellKey._fields))
    if not key.scenario and len(study.scenarios) == 1:
        key = key._replace(scenario=next(iter(study.scenarios)))
    if all(part.measure in MEASURES_OF_FITS for part in key.parts):
        key = key._replace(parameter="model")
    scenario = study.scenarios.get(key.scenario)
    if not key.method and scenario and len(scenario.methods) == 1:
        key = key._replace(method=next(iter(scenario.methods)))
    return key
