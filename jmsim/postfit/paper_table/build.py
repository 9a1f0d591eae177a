"""From a fit's parameters to the rows, columns and notes of its table."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmsim.errors import InputError, counted, suggestion
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.markup.labels import UsersLabels
from jmsim.markup.tables import ColumnHead, TableRow, TextCell, TextTable, with_decimals
from jmsim.markup.text import Label
from jmsim.postfit.inference import changes_with_time, is_log_hazard_ratio
from jmsim.postfit.paper_table.formats import CSV_LABELS, PaperTable
from jmsim.postfit.paper_table.wording import Wording
from jmsim.prediction.levels import as_percentage
from jmsim.structure.parameters import COMPONENTS, Parameter

_MOST_DIGITS = 10
_SMALLEST_P = 0.001
_OF_TIME = (
    "A term with tt() is a coefficient of the log hazard, and not a hazard ratio: that effect "
    "changes with time. The same term without tt() gives the effect at the time when tt() is 0."
)


class TableChoices(NamedTuple):
    """The arguments of `Results.table`."""

    components: str | Sequence[str] | None
    hazard_ratios: bool
    digits: int | None
    level: float
    labels: Mapping[str, str] | None
    title: str | None


class _Line(NamedTuple):
    """A row has an estimate or a hazard ratio, and its limits are of that."""

    block: str
    label: str
    estimate: str = ""
    hazard_ratio: str = ""
    low: str = ""
    high: str = ""
    p_value: str = ""

    @property
    def interval(self) -> str:
        return f"{self.low} to {self.high}" if self.low else ""


def paper_table(
    model: Model, estimate: Estimate, tidy: pd.DataFrame, warnings: list[str], choices: TableChoices
) -> PaperTable:
    _check_digits(choices.digits)
    if tidy.empty:
        raise InputError("This model has no parameters to tabulate. See marginal() and contrast().")
    components = _chosen_components(choices.components, list(tidy["component"].unique()))
    labels = UsersLabels(choices.labels)
    wording = Wording(model.codings, model.structure, labels)
    blocks: dict[str, list[_Line]] = {}
    notes: dict[str, None] = {}
    references = set()
    for row in tidy.itertuples():
        parameter = Parameter(row.component, row.outcome, row.term)
        words = wording.of(parameter)  # For every row, so that a label for one not shown is known.
        if parameter.component not in components:
            continue
        lines = blocks.setdefault(words.block, [])
        is_ratio = choices.hazard_ratios and is_log_hazard_ratio(parameter)
        column = "hazard_ratio" if is_ratio else "estimate"
        if words.reference and (words.block, words.reference) not in references:
            references.add((words.block, words.reference))
            lines.append(_Line(words.block, words.reference, **{column: "Reference"}))
        value, low, high = _numbers(row, choices.digits, is_ratio=is_ratio)
        cells = {column: value, "low": low, "high": high, "p_value": _p_value(row.p_value)}
        lines.append(_Line(words.block, words.label, **cells))
        for reference, note in words.notes.items():
            if (words.block, reference) not in references:
                notes[note] = None
        if changes_with_time(parameter.term):
            notes[_OF_TIME] = None
        if is_log_hazard_ratio(parameter) and not is_ratio:
            notes["A survival submodel's coefficients are on the log hazard scale."] = None
    notes |= dict.fromkeys(wording.notes_on_hazards())
    labels.refuse_unknown()
    every_note = [_of_sample(model, estimate), *notes, *(f"Warning: {text}" for text in warnings)]
    title = model.title if choices.title is None else str(choices.title)
    every_line = [line for lines in blocks.values() for line in lines]
    return _laid_out(title, every_line, every_note, choices.level)


def _check_digits(digits: Any) -> None:
    is_whole = isinstance(digits, Integral) and not isinstance(digits, bool)
    if digits is not None and not (is_whole and 0 <= digits <= _MOST_DIGITS):
        raise InputError(
            f"digits should be a whole number from 0 to {_MOST_DIGITS}, not {digits!r}."
        )


def _chosen_components(given: Any, present: list[str]) -> list[str]:
    if given is None:
        return [name for name in present if COMPONENTS[name].is_tested] or present
    chosen = list(given) if pd.api.types.is_list_like(given) else [given]
    if not chosen:
        raise InputError(f"Give at least one component. This fit has {', '.join(present)}.")
    for name in chosen:
        if name not in present:
            raise InputError(
                f"This fit has no component '{name}'. {suggestion(str(name), present)}"
            )
    return chosen


def _numbers(row: Any, digits: int | None, *, is_ratio: bool) -> list[str]:
    """The estimate and its limits."""
    values = np.array([row.estimate, row.ci_low, row.ci_high])
    if is_ratio:
        with np.errstate(over="ignore"):
            values = np.exp(values)
    value, low, high = values.tolist()
    if digits is None:
        digits = _enough_digits(abs(value - is_ratio) if math.isnan(low) else high - low)
    return [with_decimals(number, digits) for number in (value, low, high)]


def _enough_digits(width: float) -> int:
    """Two decimals, or as many as show two digits of this width."""
    if not 0 < width < math.inf:
        return 2
    return min(max(1 - math.floor(math.log10(width)), 2), _MOST_DIGITS)


def _p_value(value: float) -> str:
    return f"<{_SMALLEST_P}" if value < _SMALLEST_P else with_decimals(value, 3)


def _of_sample(model: Model, estimate: Estimate) -> str:
    events = f" and {counted(model.n_events, 'event')}" if model.codings.hazards else ""
    note = f"{counted(model.n_subjects, 'subject')}{events}."
    if estimate.resamples is None:
        return note
    fits = counted(int(np.isfinite(estimate.resamples[:, 0]).sum()), "bootstrap fit")
    return f"{note} Intervals are percentiles of {fits}."


def _laid_out(title: str, lines: list[_Line], notes: list[str], level: float) -> PaperTable:
    """Without any column that is empty. A spreadsheet has the two limits apart, as numbers."""
    interval = f"{as_percentage(level)} CI"
    heads = {
        "estimate": "Estimate",
        "hazard_ratio": "Hazard ratio",
        "interval": interval,
        "low": f"{interval} low",
        "high": f"{interval} high",
        "p_value": "p-value",
    }
    filled = [name for name in heads if any(getattr(line, name) for line in lines)]
    printed = [name for name in filled if name not in ("low", "high")]
    apart = [name for name in filled if name != "interval"]
    rows = [
        TableRow(
            heading=line.block,
            label=Label(line.label),
            cells=[TextCell(text=getattr(line, name)) for name in printed],
        )
        for line in lines
    ]
    columns = [ColumnHead(Label(), Label(heads[name])) for name in printed]
    spreadsheet = [[*CSV_LABELS, *(heads[name] for name in apart)]]
    spreadsheet += [[line.block, line.label, *(getattr(line, n) for n in apart)] for line in lines]
    return PaperTable(TextTable(title=title, columns=columns, rows=rows, notes=notes), spreadsheet)
