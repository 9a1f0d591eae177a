"""A table that is ready to print, whatever it is then written as, and the text of its cells."""

import math
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from jmsim.markup.tables import TextCell, TextTable, with_decimals
from jmsim.report.findings import Findings
from jmsim.study.definition.spec import TableSpec
from jmsim.study.names import CellKey
from jmsim.study.verdicts.published import parse_printed

MARKS = {"explained": "\N{DAGGER}", "differs": "\N{DOUBLE DAGGER}"}
WIDENED_MARK = "\N{SECTION SIGN}"
_FAILED = "failed"


_WORST_FIRST = ("differs", "explained", "agrees")


@dataclass(kw_only=True)
class TableCell(TextCell):
    mcse: str = ""
    printed: str = ""
    verdicts: list[dict[str, Any]] = field(default_factory=list)
    """For each of its numbers that a paper prints, its row of the comparison."""
    is_pair: bool = False
    """Whether it has a second number in brackets."""

    @property
    def judged(self) -> dict[str, Any] | None:
        """The worst of its verdicts."""
        return min(
            self.verdicts,
            key=lambda row: (_WORST_FIRST.index(row["verdict"]), not row["widened"]),
            default=None,
        )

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
    first, *rest = (_of_one_number(findings, spec, part) for part in key.parts)
    if not rest or first.text == _FAILED:
        return first
    (second,) = rest
    return TableCell(
        text=_paired(first.text, second.text),
        mcse=_paired(first.mcse, second.mcse),
        printed=_paired(first.printed, second.printed),
        verdicts=first.verdicts + second.verdicts,
        is_pair=True,
    )


def _paired(first: str, second: str) -> str:
    return f"{first} ({second})".strip() if second else first


def _of_one_number(findings: Findings, spec: TableSpec, key: CellKey) -> TableCell:
    scale = spec.scale_of(key.measure)
    value = scale * findings.value(key)
    mcse = scale * findings.numbers.mcse.get(key, math.nan)
    digits = spec.digits_of(key.measure)
    smallest = 10**-digits
    is_tiny_p_value = key.measure == "p_value" and value < smallest
    if not (findings.study.spec.tables or is_tiny_p_value):
        digits = _enough_digits(findings, key)
    cell = TableCell(text=with_decimals(value, digits), mcse=with_decimals(mcse, digits))
    if is_tiny_p_value:
        cell.text = f"<{smallest:.{digits}f}"
    if key[:2] in findings.without_fits and key.measure not in ("true", "converged", "seconds"):
        cell.text = _FAILED
    if judged := findings.verdicts.get((spec.published or "", key)):
        cell.verdicts = [judged]
        cell.printed = judged["published"]
        if scale != 1:
            scaled = parse_printed(cell.printed, key.measure) * Decimal(repr(scale)).normalize()
            cell.printed = f"{scaled:f}"
    return cell


def printed_cell(findings: Findings, spec: TableSpec, key: CellKey) -> TableCell:
    return TableCell(text=table_cell(findings, spec, key).printed)


def _enough_digits(findings: Findings, key: CellKey) -> int:
    """For a default table: three decimals, or as many as show two digits of the parameter's SE."""
    ours = findings.numbers.ours
    se = ours.get(key._replace(measure="empirical_se")) or ours.get(key._replace(measure="se"))
    if not se or key.measure in ("p_value", "coverage"):
        return 3
    for_two_digits = 1 - math.floor(math.log10(se))
    return min(max(for_two_digits, 3), 10)
