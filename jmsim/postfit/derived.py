"""Functions of parameters, such as `survival:arm + association:y:value * longitudinal:y:arm`."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.formula.expressions import Expression, parse_expression
from jmsim.errors import InputError
from jmsim.structure.parameters import COMPONENTS

_TOKEN = re.compile(
    r"(?P<number>\d*\.?\d+(?:[eE][-+]?\d+)?)"
    r"|`(?P<quoted>[^`]+)`"
    rf"|(?P<parameter>(?:{'|'.join(COMPONENTS)}):)"
    r"|(?P<function>[\w.]+\s*\()"
    r"|(?P<name>[\w.]+)"
    r"|.",
    re.DOTALL,
)
_RELATIVE_STEP = 1e-5
_DEEPEST = 20


class Derived(NamedTuple):
    text: str
    terms: tuple[str, ...]
    """The names in it. `inner` calls them p0, p1, ..."""
    inner: Expression
    is_ratio: bool
    """Whether it is exp(`inner`). Its interval and its test are then those of its logarithm."""

    @property
    def is_plain_name(self) -> bool:
        return self.inner.is_column and not self.is_ratio

    def inner_at(self, values: Sequence[Any] | Floats) -> Any:
        return self.inner.evaluate({f"p{k}": np.asarray(v, float) for k, v in enumerate(values)})

    def outer(self, inner: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(inner) if self.is_ratio else inner

    def at(self, values: Sequence[float] | Floats) -> float:
        return float(self.outer(self.inner_at(values)))

    def inner_gradient(self, values: Floats, errors: Floats) -> Floats:
        """In steps that suit each term's unit."""
        sizes = np.fmax(np.abs(values), errors / 100)
        moves = np.diag(_RELATIVE_STEP * np.where(sizes > 0, sizes, 1.0))
        return central_differences(self.inner_at, values, moves)


def central_differences(function: Callable[[Floats], Any], at: Floats, moves: Floats) -> Floats:
    """For the delta method: its derivative along each move, of which each changes one value."""
    return np.array([(function(at + m) - function(at - m)) / (2 * m.sum()) for m in moves])


def parse_derived(text: str, definitions: Mapping[str, str] | None = None) -> Derived:
    """`definitions` gives the names that stand for other expressions."""
    terms: list[str] = []

    def with_placeholders(source: str, depth: int) -> str:
        if depth > _DEEPEST:
            raise InputError(f"'{text}' is defined in terms of itself.")
        pieces = []
        for piece, is_name in _pieces(source):
            if not is_name:
                pieces.append(piece)
            elif definitions and piece in definitions:
                pieces.append(f"({with_placeholders(definitions[piece], depth + 1)})")
            else:
                terms.extend([] if piece in terms else [piece])
                pieces.append(f"p{terms.index(piece)}")
        return "".join(pieces)

    source = with_placeholders(text, depth=0)
    try:
        expression = parse_expression(source)
        is_ratio = expression.tree.kind == "call" and expression.tree.value == "exp"
        inner = parse_expression(expression.tree.arguments[0].text) if is_ratio else expression
    except InputError as error:
        message = re.sub(r"\bp(\d+)\b", lambda found: terms[int(found[1])], str(error))
        raise InputError(message) from None
    if not terms:
        raise InputError(f"'{text}' has no parameter in it.")
    return Derived(text, tuple(terms), inner, is_ratio)


def _pieces(text: str) -> Iterator[tuple[str, bool]]:
    """Each piece, and whether it is a name."""
    position = 0
    while token := _TOKEN.match(text, position):
        end = _end_of_parameter(text, position) if token["parameter"] else token.end()
        is_name = token.lastgroup in ("quoted", "parameter", "name")
        yield token["quoted"] or text[position:end], is_name
        position = end


def _end_of_parameter(text: str, start: int) -> int:
    """A name ends at a space or an operator, unless that is within its own brackets."""
    depth = 0
    commas = int(text.startswith("covariance:", start))
    for position in range(start, len(text)):
        character = text[position]
        if depth == 0:
            commas -= character == ","
            if character.isspace() or character in "+-*/^)" or commas < 0:
                return position
        depth += (character in "([") - (character in ")]")
    return len(text)
