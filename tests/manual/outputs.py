"""Comparing the output that a page shows with what its example prints, and renewing it."""

import difflib
import re
from dataclasses import dataclass
from decimal import Decimal

from tests.manual.pages import Block

_VARIES_BY_MACHINE = re.compile(r"[\d,.]+ (?:ms|seconds?|minutes?|hours?|cores?|iterations)\b")
_RULE = re.compile(r"([-=])\1{2,}")
_DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")
_SMALLEST_GAP = Decimal("0.0005")


@dataclass
class Output:
    example: Block
    shown: Block | None
    printed: str

    @property
    def is_stale(self):
        """A command need not show its output, but Python that prints must."""
        if self.shown is None:
            return self.example.language == "python" and "print(" in self.example.code
        return not reads_the_same(self.shown.code, self.printed)

    def complaint(self):
        shown = self.shown.code if self.shown else ""
        lines = difflib.unified_diff(
            shown.splitlines(), self.printed.splitlines(), "shown", "printed", lineterm=""
        )
        return "\n".join([self.example.code, *lines])


def reads_the_same(shown, printed):
    """But for spacing, timings, and a decimal's last digit or any beyond its third."""
    shown_words, shown_numbers = _words_and_numbers(shown)
    printed_words, printed_numbers = _words_and_numbers(printed)
    return shown_words == printed_words and all(map(_is_near, shown_numbers, printed_numbers))


def _words_and_numbers(text):
    steady = _RULE.sub(r"\1", _VARIES_BY_MACHINE.sub("some", text))
    parts = _DECIMAL.split(steady)
    return [part.split() for part in parts[::2]], [Decimal(part) for part in parts[1::2]]


def _is_near(shown, printed):
    last_place = min(shown.as_tuple().exponent, printed.as_tuple().exponent)
    return abs(shown - printed) <= max(Decimal(1).scaleb(last_place), _SMALLEST_GAP)


def with_fresh_outputs(text, outputs):
    """The page, in which each stale output is replaced and each missing one is added."""
    for output in reversed([own for own in outputs if own.is_stale]):
        lines = output.printed.strip("\n").splitlines()
        fresh = "".join(f"{line.rstrip()}\n" for line in lines)
        if output.shown:
            start, stop = output.shown.span
        else:
            start = stop = output.example.span[1]
            fresh = f"```\n\n```text\n{fresh}"
        text = text[:start] + fresh + text[stop:]
    return text
