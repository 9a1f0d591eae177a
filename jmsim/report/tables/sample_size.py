"""The table of a study's sample sizes."""

import pandas as pd

from jmsim.markup.tables import ColumnHead, TableRow
from jmsim.markup.text import Label
from jmsim.report.findings import Findings
from jmsim.report.tables.result_table import ResultTable, TableCell

_HEADS = ("Subjects", "95% interval", "Events", "Power", "Type I error")


def sample_size_rows(findings: Findings) -> list[dict]:
    stored = findings.sample_sizes
    return stored.table.to_pylist() if stored else []


def sample_size_table(findings: Findings) -> ResultTable:
    spec = findings.study.sample_size
    assert spec is not None
    rows = []
    notes = [
        "The interval shows only the Monte Carlo error of the search, and assumes that the design "
        f"is true. The power and the type I error are each estimated from {spec.replicates:,} new "
        "datasets of that size. A fit that failed counts as not rejecting."
    ]
    for row in sample_size_rows(findings):
        heading = findings.study.label(row["scenario"])
        label = findings.label("method", row["method"])
        rows.append(TableRow(heading=heading, label=label, cells=_cells(row)))
        if row["note"]:
            notes.append(f"{heading}, {label}: {row['note']}")
        if row["n_failed"]:
            notes.append(f"{heading}, {label}: {row['n_failed']:,} fits failed at that size.")
    return ResultTable(
        name="sample-size",
        title=f"Subjects for a power of {spec.power:g}, testing {spec.test} at {spec.level:g}",
        columns=[ColumnHead(group=Label(), label=Label(head)) for head in _HEADS],
        rows=rows,
        notes=notes,
        writes_mcse=findings.study.spec.mcse,
    )


def _cells(row: dict) -> list[TableCell]:
    def rate(value: float, mcse: float) -> TableCell:
        return TableCell() if pd.isna(value) else TableCell(text=f"{value:.3f}", mcse=f"{mcse:.3f}")

    if row["subjects"] is None:
        return [TableCell() for _ in _HEADS]
    return [
        TableCell(text=str(row["subjects"])),
        TableCell(text=f"{row['subjects_low']} to {row['subjects_high']}"),
        TableCell(text=f"{row['events']:.0f}"),
        rate(row["power"], row["mcse"]),
        rate(row["type_1_error"], row["type_1_error_mcse"]),
    ]
