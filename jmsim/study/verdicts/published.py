"""Reading a paper's printed cells, and what is declared about them."""

from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np
from pydantic import Field

from jmsim.data.documents import Document, Spec, read_document
from jmsim.errors import InputError, counted, examples, suggestion
from jmsim.study.definition.study import Study
from jmsim.study.names import CellKey, Selection, blocks, distinct, selects
from jmsim.study.performance.measures import PERCENTAGES
from jmsim.study.verdicts.conditions import check_expression


class Tolerance(Spec):
    cells: Selection
    within: str
    """How far a value may lie from print, besides rounding."""
    reason: str


class Discrepancy(Spec):
    cells: Selection | list[Selection]
    reason: str
    evidence: str
    check: str | None = None
    """It explains a cell if this holds there, and would not for an absurd value of ours."""
    inferred: str | None = None
    """What its evidence takes for granted that the paper does not state. Counts then say so."""


class InferredDesign(Spec):
    cells: Selection | list[Selection]
    reason: str
    """What was chosen to match the printed values, against the paper's text or beyond it."""
    as_stated: dict[str, str] = Field(default_factory=dict)
    """For each of these cells' scenarios, the one that follows the text, if the study runs it."""


class PublishedSpec(Spec):
    cells: str
    """A CSV file: table, scenario, method, parameter, measure, value, and optionally reps."""
    tolerances: list[Tolerance] = Field(default_factory=list)
    discrepancies: dict[str, Discrepancy] = Field(default_factory=dict)
    inferred: dict[str, InferredDesign] = Field(default_factory=dict)


_TEXT_COLUMNS = ["table", *CellKey._fields, "value"]


@dataclass(frozen=True, kw_only=True)
class PrintedCell:
    table: str
    key: CellKey
    text: str
    """The value as it is printed."""
    number: float
    unit: float
    """Of its last digit."""
    replicates: float
    """The paper's, or NaN."""

    def is_among(self, selections: Selection | list[Selection]) -> bool:
        columns = {"table": self.table, "value": self.text, **self.key._asdict()}
        return any(selects(selection, columns) for selection in blocks(selections))


@dataclass
class Published:
    spec: PublishedSpec
    cells: list[PrintedCell]
    files: list[Path]
    not_run: list[PrintedCell] = field(default_factory=list)
    """Of scenarios or methods that the study lacks. They are not among the `cells`."""

    def about_not_run(self) -> str:
        pairs = examples(
            f"{c.key.scenario} ({c.key.method})".removesuffix(" ()") for c in self.not_run
        )
        count = counted(len(self.not_run), "printed cell")
        return f"Not judged, since their scenario or method is not run: {count}, of {pairs}."


def published_of(study: Study) -> Published | None:
    if not study.spec.published:
        return None
    published = read_published(study.path.parent / study.spec.published)
    cells = published.cells
    published.cells = [cell for cell in cells if _is_run(study, cell.key)]
    published.not_run = [cell for cell in cells if not _is_run(study, cell.key)]
    if cells and not (published.cells or study.skipped):
        scenario, method, *_ = cells[0].key
        if scenario not in study.scenarios:
            fault = f"there is no scenario '{scenario}'. {suggestion(scenario, study.scenarios)}"
        else:
            known = study.scenarios[scenario].methods
            fault = f"there is no method '{method}'. {suggestion(method, known)}"
        raise InputError(f"the study runs none of the printed cells: {fault}")
    return published


def _is_run(study: Study, key: CellKey) -> bool:
    scenario = study.scenarios.get(key.scenario)
    return scenario is not None and (key.method in scenario.methods or key.measure == "true")


def read_published(path: Path) -> Published:
    """From a CSV file of cells, or a YAML file of declarations that names one."""
    if path.suffix.lower() in (".yaml", ".yml"):
        document = read_document(path)
    else:
        document = Document({"cells": path.name}, str(path))
    spec: PublishedSpec = document.parse(PublishedSpec.model_validate, document.content)
    file = path.parent / spec.cells
    cells = _read_cells(file)
    for position, tolerance in enumerate(spec.tolerances):
        with document.at("tolerances", position):
            _check_selections(tolerance.cells, cells)
            check_expression(tolerance.within)
    for name, discrepancy in spec.discrepancies.items():
        with document.at("discrepancies", name):
            _check_selections(discrepancy.cells, cells)
            if discrepancy.check:
                check_expression(discrepancy.check)
    for name, inferred in spec.inferred.items():
        with document.at("inferred", name):
            _check_selections(inferred.cells, cells)
    return Published(spec, cells, files=distinct([path, file]))


def parse_printed(text: str, measure: str) -> Decimal:
    """It keeps the printed digits, and takes a typographic minus, a decimal comma and a %."""
    digits = text.replace("\N{MINUS SIGN}", "-").replace(",", ".").strip()
    if not digits.endswith("%"):
        return Decimal(digits)
    return Decimal(digits.removesuffix("%").strip()).scaleb(0 if measure in PERCENTAGES else -2)


def _read_cells(file: Path) -> list[PrintedCell]:
    from jmsim.data.columns import as_number
    from jmsim.data.reading.files import read_table
    from jmsim.data.table import Table

    table = Table(read_table(file, text_columns=_TEXT_COLUMNS), str(file))
    columns = {name: [str(text) for text in table.raw(name)] for name in _TEXT_COLUMNS}
    count = len(columns["value"])
    replicates = np.full(count, np.nan)
    if table.find("reps"):
        replicates = as_number(table.column("reps"), "reps")
    cells = []
    for position in range(count):
        row = {name: column[position] for name, column in columns.items()}
        try:
            printed = parse_printed(row["value"], row["measure"])
            unit = 10.0 ** int(printed.as_tuple().exponent)
        except (InvalidOperation, ValueError):
            message = f"{file}: the value '{row['value']}' of {row['parameter']} is not a number."
            raise InputError(message) from None
        cell = PrintedCell(
            table=row["table"],
            key=CellKey.of(row),
            text=row["value"],
            number=float(printed),
            unit=unit,
            replicates=float(replicates[position]),
        )
        cells.append(cell)
    return cells


def _check_selections(selections: Selection | list[Selection], cells: list[PrintedCell]) -> None:
    for selection in blocks(selections):
        for name in selection:
            if name not in _TEXT_COLUMNS:
                raise InputError(f"cells have no '{name}'. {suggestion(name, _TEXT_COLUMNS)}")
        if not any(cell.is_among(selection) for cell in cells):
            raise InputError(f"no published cell matches {selection}.")
