"""What jmsim raises and warns, and the wording that its messages share."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

notices = logging.getLogger("jmsim")
"""What was guessed or left out. Python prints these on standard error unless told otherwise."""


class InputError(ValueError):
    """A file, table, formula or setting is wrong. The message names it and the cause."""


class FitError(RuntimeError):
    """The model cannot be estimated from these data. The message says what to try."""


class FitWarning(UserWarning):
    """A fit ended, but its result needs care."""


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


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest right name, or else lists the choices."""
    choices = {str(choice).lower(): str(choice) for choice in known}
    nearest = difflib.get_close_matches(name.lower(), choices, n=1)
    if nearest:
        return f"Did you mean '{choices[nearest[0]]}'?"
    return f"The choices are: {examples(choices.values(), 20) or 'none'}."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
