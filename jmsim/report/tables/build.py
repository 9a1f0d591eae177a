"""Filling in the tables that a study lays out."""

from typing import Any, NamedTuple

from jmsim.errors import InputError, examples
from jmsim.markup.tables import ColumnHead, TableRow
from jmsim.markup.text import Label
from jmsim.report.findings import Findings
from jmsim.report.tables.defaults import default_tables
from jmsim.report.tables.notes import table_notes
from jmsim.report.tables.result_table import (
    ResultTable,
    TableCell,
    printed_cell,
    table_cell,
)
from jmsim.report.tables.sample_size import sample_size_table
from jmsim.study.definition import table_layout
from jmsim.study.definition.real_data import read_real_data, rows_where
from jmsim.study.definition.spec import TableSpec
from jmsim.study.definition.table_layout import Line
from jmsim.study.labels import loose_labels
from jmsim.study.names import CellKey, Selection, blocks, distinct, measures_in


class _Content(NamedTuple):
    key: CellKey
    is_printed: bool


def table_specs(findings: Findings) -> dict[str, TableSpec]:
    if findings.study.spec.tables is None:
        return default_tables(findings)
    return table_layout.tables_to_show(findings.study)


def build_tables(findings: Findings) -> list[ResultTable]:
    _check_labels(findings)
    _check_expressions(findings)
    tables = [sample_size_table(findings)] if findings.study.sample_size else []
    for name, spec in table_specs(findings).items():
        build = _table_of_counts if spec.count else _table_of_measures
        tables.append(build(findings, name, spec))
    return tables


def _check_labels(findings: Findings) -> None:
    """Only now are all the parameters known, unless a method gave no fit at all."""
    loose = loose_labels(findings.study, estimated=distinct(findings.summary["parameter"]))
    if loose and not findings.without_fits:
        place = " > ".join(loose[0].place)
        raise InputError(f"{findings.study.path}: {place}: {loose[0].complaint()}")


def _check_expressions(findings: Findings) -> None:
    study = findings.study
    estimated = distinct(findings.summary["parameter"])
    for alias in study.parameters:
        is_expression = any(text in study.functions for text in study.names_of(alias))
        if is_expression and alias not in estimated and not findings.without_fits:
            raise InputError(
                f"{study.path}: parameters > {alias}: no method estimates all of its terms. "
                f"The methods have {examples(estimated, 40)}."
            )


def _table_of_measures(findings: Findings, name: str, spec: TableSpec) -> ResultTable:
    def label(line: Line, kinds: list[str]) -> Label:
        parts = [
            _measure_label(findings, spec, line.values[kind])
            if kind == "measure"
            else findings.label(kind, line.values[kind], spec.labels)
            for kind in kinds
        ]
        return sum(parts, Label())

    columns = [
        ColumnHead(
            group=Label(line.heading) + label(line, line.shown[:-1]),
            label=label(line, line.shown[-1:]),
        )
        for line in table_layout.lines(spec.columns)
    ]
    keys = table_layout.cell_keys(findings.study, spec)
    contents = [
        [
            _Content(key, is_printed=(column.values | row.values).get("show") == "printed")
            for key, column in zip(of_row, table_layout.lines(spec.columns), strict=True)
        ]
        for of_row, row in zip(keys, table_layout.lines(spec.rows), strict=True)
    ]

    def cell(i: int, j: int) -> TableCell:
        if _repeats_neighbour(contents, i, j):
            return TableCell()
        key, is_printed = contents[i][j]
        return (printed_cell if is_printed and spec.published else table_cell)(findings, spec, key)

    rows = []
    for i, line in enumerate(table_layout.lines(spec.rows)):
        cells = [cell(i, j) for j in range(len(columns))]
        rows.append(TableRow(heading=line.heading, label=label(line, line.shown), cells=cells))
    every_key = table_layout.every_key(findings.study, spec)
    every_cell = [cell for row in rows for cell in row.cells]
    notes = table_notes(findings, spec, every_key, every_cell)
    return ResultTable(
        name=name,
        title=spec.title or name,
        columns=columns,
        rows=rows,
        notes=notes,
        writes_mcse=findings.study.spec.mcse if spec.mcse is None else spec.mcse,
    )


def _measure_label(findings: Findings, spec: TableSpec, text: str) -> Label:
    """Such as Mean (SD), or Bias x 100. A label of the user's own is left as it is."""
    given = findings.study.spec.labels | spec.labels
    if text in given:
        return Label(given[text])
    names = []
    for measure in measures_in(text):
        name = str(findings.label("measure", measure, spec.labels))
        if measure not in given and (scale := spec.scale_of(measure)) != 1:
            name += f" \N{MULTIPLICATION SIGN} {scale:g}"
        names.append(name)
    return Label(names[0] if len(names) == 1 else f"{names[0]} ({names[1]})")


def _repeats_neighbour(keys: list[list[_Content]], row: int, column: int) -> bool:
    """Such a cell is left blank, as AIC is under the second of Est. and SE."""
    key = keys[row][column]
    repeats_left = column > 0 and key == keys[row][column - 1]
    repeats_above = row > 0 and key == keys[row - 1][column]
    return repeats_left or repeats_above


def _table_of_counts(findings: Findings, name: str, spec: TableSpec) -> ResultTable:
    """The subjects of real data who meet a row's condition and a column's."""
    scenario = findings.study.scenarios[spec.scenario or ""]
    id_name = next(iter(scenario.methods.values())).id_column
    data, subjects = read_real_data(scenario, findings.study.path.parent, id_name)
    source = subjects or data
    ids = source.ids(id_name)

    def members_by_label(side: Selection | list[Selection]) -> dict[str, Any]:
        return {
            label: rows_where(str(condition), source)
            for block in blocks(side)
            for label, condition in block.items()
        }

    columns = members_by_label(spec.columns)
    rows = []
    for label, in_row in members_by_label(spec.rows).items():
        counts = [len(set(ids[in_row & in_column])) for in_column in columns.values()]
        cells = [TableCell(text=str(count)) for count in counts]
        rows.append(TableRow(label=Label(label), cells=cells))
    return ResultTable(
        name=name,
        title=spec.title or name,
        columns=[ColumnHead(group=Label(), label=Label(label)) for label in columns],
        rows=rows,
        notes=[note.strip() for note in (spec.note, scenario.spec.note) if note],
    )
