"""How far our value may lie from a printed one, and the absurd values that must not pass."""

import math
from collections import ChainMap
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from jmsim.study.names import CellKey
from jmsim.study.performance.measures import SHARES, SPREADS
from jmsim.study.verdicts import conditions
from jmsim.study.verdicts.conditions import CellNumbers
from jmsim.study.verdicts.published import PrintedCell, Tolerance

_STANDARD_ERRORS = 3
_MOST_WIDENING = 10
"""Outliers may make a Monte Carlo SE count for this many times its size without them."""
_NORMAL_RELATIVE_VARIANCE = {"se": 0.5, "empirical_se": 0.5, "rmse": 0.5, "mse": 2}
"""N (MCSE / value)^2, if the estimates are normal."""


class Allowance(NamedTuple):
    gap: float
    gap_without_outliers: float
    reason: str = ""


def usual_allowance(cell: PrintedCell, numbers: CellNumbers) -> Allowance:
    """Half a unit of the last digit, plus three combined Monte Carlo SEs."""
    rounding = _rounding(cell)
    mcse = numbers.mcse.get(cell.key, math.nan)
    if not math.isfinite(mcse):
        return Allowance(rounding, rounding)
    value = numbers.ours[cell.key]
    n_ours = numbers.n_used[cell.key]
    n_theirs = cell.replicates if cell.replicates > 0 else n_ours
    if cell.key.measure in SHARES and {value, cell.number} & {0, 1}:
        # A share of 0 or 1 has an SE of zero, so both take that of the two studies pooled.
        pooled = (n_ours * value + n_theirs * cell.number) / (n_ours + n_theirs)
        mcse = math.sqrt(max(pooled * (1 - pooled), 0) / n_ours)
    if cell.key.measure in SPREADS:
        mcse = min(mcse, abs(value))  # An average of positive numbers exceeds its SE.
    calm = min(mcse, _mcse_without_outliers(cell, numbers))
    factor = _STANDARD_ERRORS * math.sqrt(1 + n_ours / n_theirs)
    narrow = rounding + factor * calm
    wide = rounding + factor * min(mcse, _MOST_WIDENING * calm)
    if cell.key.measure in SPREADS and wide >= cell.number:
        wide = narrow  # Even a spread of zero would agree.
    return Allowance(gap=wide, gap_without_outliers=narrow)


def _mcse_without_outliers(cell: PrintedCell, numbers: CellNumbers) -> float:
    if cell.key.measure in SHARES:  # No outlier sways one, and its stored SE is not the pooled one.
        return math.inf
    stored = numbers.mcse_without_outliers.get(cell.key, math.nan)
    if math.isfinite(stored):
        return stored
    if cell.key.measure in _NORMAL_RELATIVE_VARIANCE:  # As after a bootstrap, which stores none.
        variance = _NORMAL_RELATIVE_VARIANCE[cell.key.measure] / numbers.n_used[cell.key]
        return (abs(cell.number) + _rounding(cell)) * math.sqrt(variance)
    return math.inf


def declared_allowance(
    declared: Tolerance, cell: PrintedCell, numbers: CellNumbers
) -> Allowance | None:
    """None if it grows with our value, so that an absurd one would agree too."""

    def gap_given(given: CellNumbers) -> float:
        return _rounding(cell) + conditions.evaluate(declared.within, cell.key, given)

    gap = gap_given(numbers)
    if cell.key in numbers.ours:
        for changed in far_from_print(cell.key, numbers, gap):
            if abs(changed.ours[cell.key] - cell.number) <= gap_given(changed):
                return None
    return Allowance(gap, gap, declared.reason)


def _rounding(cell: PrintedCell) -> float:
    return cell.unit / 2 * (1 + 1e-9)


_FAR = 10
_VERY_FAR = 1e7


def far_from_print(key: CellKey, numbers: CellNumbers, tolerance: float) -> Iterator[CellNumbers]:
    """The numbers as they would be if our value for the cell were far too high, or too low."""
    value = numbers.ours[key]
    scale = max(abs(value), abs(numbers.printed.get(key, 0)), tolerance)
    for step in (_FAR, -_FAR, _VERY_FAR, -_VERY_FAR):
        yield numbers.with_ours(key, value + step * scale)


def absurd_but_possible(key: CellKey, numbers: CellNumbers) -> Iterator[CellNumbers]:
    """The same within the measure's range, since a check of that range alone bounds nothing."""
    value = numbers.ours[key]
    if key.measure in SHARES:
        yield numbers.with_ours(key, (value + 0.5) % 1)
    if key.measure in SPREADS and value > 0:
        yield numbers.with_ours(key, value / _FAR)
        yield _with_wider_spreads(key, numbers)


def _with_wider_spreads(key: CellKey, numbers: CellNumbers) -> CellNumbers:
    """A fault in the estimates moves all their spreads, so one of ours cannot vouch for another."""
    row = [key._replace(measure=measure) for measure in SPREADS]
    row = [other for other in row if other in numbers.ours]
    return replace(
        numbers,
        ours=ChainMap({other: _VERY_FAR * numbers.ours[other] for other in row}, numbers.ours),
        mcse=ChainMap({other: _VERY_FAR * numbers.mcse[other] for other in row}, numbers.mcse),
        agrees=ChainMap(dict.fromkeys(row, False), numbers.agrees),
    )
