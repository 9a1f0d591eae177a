"""A table that is ready to print, whatever it is then written as, and the text of its cells."""

import math
from dataclasses import dataclass
from typing import Any

from jmsim.markup.tables import TextCell, TextTable, with_decimals
from jmsim.report.findings import Findings
from jmsim.study.definition.spec import TableSpec
from jmsim.study.names import CellKey

MARKS = {"explained": "\N{DAGGER}", "differs": "\N{DOUBLE DAGGER}"}
WIDENED_MARK = "\N{SECTION SIGN}"


@dataclass(kw_only=True)
class TableCell(TextCell):
    mcse: str = ""
    judged: dict[str, Any] | None = None
    """Its row of the comparison with print."""

    @property
    def mark(self) -> str:
        if not self.judged:
            return ""
        return WIDENED_MARK if self.judged["widened"] else MARKS.get(self.judged["verdict"], "")


@dataclass(kw_only=True)
class ResultTable(TextTable[TableCell]):
    name: str
    writes_mcse: bool = False
    """In its files. The report always shows Monte Carlo SEs."""


def table_cell(findings: Findings, spec: TableSpec, key: CellKey) -> TableCell:
    value = findings.value(key)
    mcse = findings.numbers.mcse.get(key, math.nan)
    digits = spec.digits if findings.study.spec.tables else _enough_digits(findings, key)
    cell = TableCell(text=with_decimals(value, digits), mcse=with_decimals(mcse, digits))
    smallest = 10**-spec.digits
    if key.measure == "p_value" and value < smallest:
        cell.text = f"<{smallest:.{spec.digits}f}"
    if (key.scenario, key.method) in findings.without_fits and key.measure != "true":
        cell.text = "failed"
    cell.judged = findings.verdicts.get((spec.published or "", key))
    return cell


def printed_cell(findings: Findings, spec: TableSpec, key: CellKey) -> TableCell:
    judged = findings.verdicts.get((spec.published or "", key))
    return TableCell(text=judged["published"] if judged else "")


def _enough_digits(findings: Findings, key: CellKey) -> int:
    """For a default table: three decimals, or as many as show two digits of the parameter's SE."""
    ours = findings.numbers.ours
    se = ours.get(key._replace(measure="empirical_se")) or ours.get(key._replace(measure="se"))
    if not se or key.measure in ("p_value", "coverage"):
        return 3
    for_two_digits = 1 - math.floor(math.log10(se))
    return min(max(for_two_digits, 3), 10)
