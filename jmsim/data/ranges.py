"""The ranges of a fit's numeric columns, and a notice for new values that lie far outside them."""

import math
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.columns import is_text
from jmsim.data.table import Table
from jmsim.errors import InputError, examples, notices, quietly

Ranges = dict[str, tuple[float, float]]
"""By column. They are rounded outwards, so that a saved fit holds no subject's own value."""

_MOST_STEPS = 8  # Of the rounding, within a range.


def ranges_in(tables: Iterable[Table], names: Collection[str]) -> Ranges:
    """Of those of the columns that hold numbers which vary."""
    found: dict[str, Floats] = {}
    with quietly():  # The fit has said what there is to say of its own tables.
        for table in dict.fromkeys(tables):
            for name in filter(table.find, names):
                with suppress(InputError):  # Then the fit read that column from another table.
                    values = _finite_numbers(table.column(name))
                    found[name] = np.append(found.get(name, []), values)
    return {
        name: _rounded_outwards(float(values.min()), float(values.max()))
        for name, values in found.items()
        if len(values) and 0 < np.ptp(values) < np.inf
    }


def notice_far_outside(ranges: Ranges, columns: Mapping[str, Any]) -> None:
    """Each column is one value or many. Those of labels, or without a range, are passed over.

    Far is beyond the range by over a third of its width. A positive variable in too large a unit
    only comes close to 0, so under half of its least value is far too.
    """
    for name, (low, high) in ranges.items():
        values = _finite_numbers(columns.get(name, []))
        margin = (high - low) / 3
        least = max(low - margin, low / 2) if low > 0 else low - margin
        if len(far := values[(values < least) | (values > high + margin)]):
            notices.warning(
                "%s is %s, far outside the fit's range of about %.10g to %.10g. "
                "Is it in the same unit? If so, the prediction is an extrapolation.",
                name,
                examples((f"{value:.6g}" for value in far), 3),
                low,
                high,
            )


def _finite_numbers(column: Any) -> Floats:
    if is_text(column) or np.asarray(column).dtype.kind not in "iuf":
        return np.empty(0)
    values = np.asarray(column, float).ravel()
    return values[np.isfinite(values)]


def _rounded_outwards(low: float, high: float) -> tuple[float, float]:
    """To multiples of 1, 2 or 5 times a power of ten."""
    least_step = (high - low) / _MOST_STEPS
    power = 10.0 ** math.floor(math.log10(least_step))
    step = next(size * power for size in (1, 2, 5, 10) if size * power >= least_step)
    return math.floor(low / step) * step, math.ceil(high / step) * step
