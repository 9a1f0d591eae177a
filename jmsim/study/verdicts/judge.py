"""The verdict on a printed cell."""

import math
from collections import ChainMap, defaultdict
from dataclasses import dataclass, replace
from itertools import chain

from jmsim.study.names import CellKey
from jmsim.study.verdicts import conditions
from jmsim.study.verdicts import tolerance as absurd
from jmsim.study.verdicts.conditions import CellNumbers
from jmsim.study.verdicts.published import Discrepancy, PrintedCell, Published
from jmsim.study.verdicts.tolerance import Allowance, declared_allowance, usual_allowance

WIDENED = "The cell agrees only because outlying estimates inflate our Monte Carlo SE."


@dataclass(kw_only=True)
class Judgement:
    verdict: str
    reason: str
    tolerance: float
    discrepancy: str = ""
    """The name of the one that explains the cell."""
    cause_is_inferred: bool = False
    """That discrepancy's evidence rests on a setting that the paper does not state."""
    widened: bool = False
    """It agrees only because outliers inflate our Monte Carlo SE."""
    warning: str = ""
    """About a declaration that was set aside."""


class Judge:
    def __init__(self, published: Published, numbers: CellNumbers) -> None:
        self.declared = published.spec
        # Two tables may print different values for one cell. A check sees its own table's first.
        cells_by_table = defaultdict(list)
        for cell in published.cells:
            cells_by_table[cell.table].append(cell)
        self._numbers_by_table = {
            table: replace(
                numbers,
                printed=ChainMap({cell.key: cell.number for cell in cells}, numbers.printed),
                unit=ChainMap({cell.key: cell.unit for cell in cells}, numbers.unit),
            )
            for table, cells in cells_by_table.items()
        }
        in_any_table: dict[CellKey, bool] = {}
        for table, cells in cells_by_table.items():
            agreement = {cell.key: self.agrees(cell) for cell in cells}
            in_any_table.update(agreement)
            self._numbers_by_table[table].agrees = ChainMap(agreement, in_any_table)

    def agrees(self, cell: PrintedCell) -> bool:
        numbers = self._numbers_by_table[cell.table]
        allowance, _ = self._allowance(cell, numbers)
        return _distance(cell, numbers) <= allowance.gap

    def judge(self, cell: PrintedCell, value: float | None = None) -> Judgement:
        """Of our value for the cell, or of another `value` in its place."""
        numbers = self._numbers_by_table[cell.table]
        if value is not None:
            numbers = numbers.with_ours(cell.key, value)
        allowance, warning = self._allowance(cell, numbers)
        distance = _distance(cell, numbers)
        differs = Judgement(
            verdict="differs", reason="No cause found.", tolerance=allowance.gap, warning=warning
        )
        if not math.isfinite(distance):
            return replace(differs, reason="The study gave no value for this cell.")
        if distance <= allowance.gap_without_outliers:
            return replace(differs, verdict="agrees", reason=allowance.reason)
        if distance <= allowance.gap:
            return replace(differs, verdict="agrees", reason=WIDENED, widened=True)
        for name, discrepancy in self.declared.discrepancies.items():
            if not _applies(discrepancy, cell, numbers):
                continue
            if _bounds_our_value(discrepancy, cell, numbers, allowance.gap):
                return replace(
                    differs,
                    verdict="explained",
                    reason=_reason_of(discrepancy),
                    discrepancy=name,
                    cause_is_inferred=bool(discrepancy.inferred),
                )
            warning = unbounded_warning(name)
            differs = replace(differs, reason=warning, warning=warning)
        return differs

    def _allowance(self, cell: PrintedCell, numbers: CellNumbers) -> tuple[Allowance, str]:
        """With a warning, if a declared tolerance had to be set aside."""
        warning = ""
        for declared in self.declared.tolerances:
            if not cell.is_among(declared.cells):
                continue
            if allowance := declared_allowance(declared, cell, numbers):
                return allowance, warning
            warning = (
                f"The tolerance '{declared.within.strip()}' is not used, since it would also "
                "accept an absurd value of ours."
            )
        return usual_allowance(cell, numbers), warning


def unbounded_warning(name: str) -> str:
    return (
        f"The discrepancy '{name}' does not bound our value: its check would also accept an "
        "absurd value. Its cells count as differing until the `check` requires ours() to be near "
        "an independent value."
    )


def _reason_of(discrepancy: Discrepancy) -> str:
    if not discrepancy.inferred:
        return discrepancy.reason
    return (
        f"{discrepancy.reason.strip()} This assumes a setting that we inferred. "
        f"{discrepancy.inferred.strip()}"
    )


def _distance(cell: PrintedCell, numbers: CellNumbers) -> float:
    return abs(numbers.ours.get(cell.key, math.nan) - cell.number)


def _applies(discrepancy: Discrepancy, cell: PrintedCell, numbers: CellNumbers) -> bool:
    if not cell.is_among(discrepancy.cells):
        return False
    return not discrepancy.check or conditions.holds(discrepancy.check, cell.key, numbers)


def _bounds_our_value(
    discrepancy: Discrepancy, cell: PrintedCell, numbers: CellNumbers, tolerance: float
) -> bool:
    if not discrepancy.check:
        return False
    alternatives = chain(
        absurd.far_from_print(cell.key, numbers, tolerance),
        absurd.absurd_but_possible(cell.key, numbers),
    )
    return not any(conditions.holds(discrepancy.check, cell.key, other) for other in alternatives)
