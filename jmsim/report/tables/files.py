"""The tables stage: each table as CSV, Markdown and LaTeX."""

from dataclasses import replace
from pathlib import Path

from jmsim import whole_files
from jmsim.markup.writers import as_csv, as_latex, as_markdown
from jmsim.report.findings import Findings
from jmsim.report.tables.build import build_tables
from jmsim.report.tables.result_table import ResultTable, TableCell
from jmsim.study.definition.study import Study
from jmsim.study.paths import file_name


def write_tables(study: Study, folder: Path, output: Path) -> None:
    with whole_files.atomically(output) as scratch:
        scratch.mkdir()
        for table in build_tables(Findings(study, folder)):
            shown = _with_mcse_in_brackets(table)
            texts = {"csv": _as_csv(table), "md": as_markdown(shown), "tex": as_latex(shown)}
            for suffix, text in texts.items():
                file = scratch / f"{file_name(table.name)}.{suffix}"
                file.write_text(text, encoding="utf-8")


def _as_csv(table: ResultTable) -> str:
    """Numbers without marks. The notes follow, in rows of their own."""
    lines = [["", ""], *([row.heading, str(row.label)] for row in table.rows)]
    for position, head in enumerate(table.columns):
        name = str(head.group + head.label)
        cells = [row.cells[position] for row in table.rows]
        _append_column(lines, [name, *(cell.text for cell in cells)])
        if table.writes_mcse and any(cell.mcse for cell in cells):
            _append_column(lines, [f"{name}, MCSE", *(cell.mcse for cell in cells)])
    if not any(row.heading for row in table.rows):
        lines = [line[1:] for line in lines]
    return as_csv(lines, table.notes)


def _append_column(lines: list[list[str]], column: list[str]) -> None:
    for line, text in zip(lines, column, strict=True):
        line.append(text)


def _with_mcse_in_brackets(table: ResultTable) -> ResultTable:
    """The table as Markdown and LaTeX show it."""
    cells = [cell for row in table.rows for cell in row.cells if cell.mcse]
    if not (table.writes_mcse and cells):
        return table
    # Round brackets may be taken, by a cell such as mean (SD).
    has_pairs = any(cell.is_pair for row in table.rows for cell in row.cells)
    pattern, brackets = ("{} [{}]", "square brackets") if has_pairs else ("{} ({})", "brackets")

    def with_mcse(cell: TableCell) -> TableCell:
        return replace(cell, text=pattern.format(cell.text, cell.mcse)) if cell.mcse else cell

    rows = [replace(row, cells=list(map(with_mcse, row.cells))) for row in table.rows]
    return replace(table, rows=rows, notes=[f"Monte Carlo SEs are in {brackets}.", *table.notes])
