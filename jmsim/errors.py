"""What jmsim raises and warns, and the wording that its messages share."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

notices = logging.getLogger("jmsim")
"""What was guessed or left out. Python prints these on standard error unless told otherwise."""


class InputError(ValueError):
    """A file, table, formula or setting is wrong. The message names it and the cause.

    Examples
    --------
    >>> jmsim.load_dataset("pcb")
    Traceback (most recent call last):
    jmsim.errors.InputError: There is no bundled data set 'pcb'. Did you mean 'pbc'?
    """


class FitError(RuntimeError):
    """The model cannot be estimated from these data. The message says what to try.

    Examples
    --------
    >>> pbc = jmsim.load_dataset("pbc")
    >>> model = {"time": "year", "survival": "Surv(years, status == 2) ~ age"}
    >>> jmsim.JointModel(pbc, longitudinal="bili ~ I(2 * bili)", **model).fit()
    Traceback (most recent call last):
    jmsim.errors.FitError: The formula of bili fits it exactly. Is it on both sides?
    """


class NoEvents(InputError, FitError):
    """A part of the hazard has no events. That is a fault of the data, and a fit cannot start."""


class NotInThisFit(InputError, AttributeError):
    """A property that only other fits have. As an AttributeError, it lets `hasattr` work."""


class FitWarning(UserWarning):
    """A fit ended, but its result needs care. `Results.warnings` keeps the messages.

    Examples
    --------
    >>> pbc = jmsim.load_dataset("pbc")
    >>> model = {"time": "year", "survival": "Surv(years, status == 2) ~ age"}
    >>> fit = jmsim.JointModel(pbc, longitudinal="albumin ~ year", **model).fit(max_iterations=1)
    >>> fit.warnings[0].partition(".")[0]
    'The fit did not converge within the limit on iterations'
    """


@contextmanager
def quietly() -> Iterator[None]:
    """No notices, as for the thousandth simulated dataset."""
    was_disabled, notices.disabled = notices.disabled, True
    try:
        yield
    finally:
        notices.disabled = was_disabled


def examples(values: Iterable[Any], limit: int = 5) -> str:
    """The first few distinct values, for a message."""
    seen: dict[str, None] = {}
    for value in values:
        seen[f"{value:.10g}" if isinstance(value, float) else str(value)] = None
        if len(seen) > limit:
            return ", ".join(list(seen)[:limit]) + ", ..."
    return ", ".join(seen)


def in_one_line(error: Exception) -> str:
    """Its message, for a table's cell or a note."""
    return " ".join(str(error).split())


def nearest(name: str, known: Iterable[str]) -> str | None:
    choices = {str(choice).lower(): str(choice) for choice in known}
    close = difflib.get_close_matches(name.lower(), choices, n=1)
    return choices[close[0]] if close else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest right name, or else lists the choices."""
    choices = list(map(str, known))
    if meant := nearest(name, choices):
        return f"Did you mean '{meant}'?"
    return f"The choices are: {examples(choices, 60) or 'none'}."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
