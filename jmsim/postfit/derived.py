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
_SIZES = np.repeat([0.0, 1e-4, 0.01, 1, 100, 1e6, 1e12], 12)  # Of the values that probe a function.
_LONGEST_CHAIN = 50
_MOST_CHARACTERS = 20_000


class Derived(NamedTuple):
    text: str
    terms: tuple[str, ...]
    """The names in it. `inner` calls them p0, p1, ..."""
    inner: Expression
    is_ratio: bool
    """Whether it is exp(`inner`). Its interval and its test are then those of its logarithm."""
    is_tested: bool = True
    """It is not if it can never be 0 and is no ratio, as with 100 * exp(b)."""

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

    def with_placeholders(source: str, within: tuple[str, ...]) -> str:
        if len(within) > _LONGEST_CHAIN:
            raise InputError(f"'{text:.60}' rests on a chain of over {_LONGEST_CHAIN} definitions.")
        written = ""
        for piece, is_name in _pieces(source):
            if not is_name:
                written += piece
            elif piece in within:
                raise InputError(f"'{text:.60}' is defined in terms of itself.")
            elif definitions and piece in definitions:
                written += f"({with_placeholders(definitions[piece], (*within, piece))})"
            else:
                terms.extend([] if piece in terms else [piece])
                written += f"p{terms.index(piece)}"
            if len(written) > _MOST_CHARACTERS:
                raise InputError(
                    f"Written out in full, '{text:.60}' is beyond the limit of "
                    f"{_MOST_CHARACTERS:,} characters."
                )
        return written

    source = with_placeholders(text, within=())
    try:
        expression = parse_expression(source)
        if not terms:
            raise InputError(f"'{text}' has no parameter in it.")
        if expression.tree.kind == "call" and expression.tree.value == "exp":
            logarithm = parse_expression(expression.tree.arguments[0].text)
            return Derived(text, tuple(terms), logarithm, is_ratio=True)
        return by_its_values(Derived(text, tuple(terms), expression, is_ratio=False))
    except InputError as error:
        message = re.sub(r"\bp(\d+)\b", lambda found: terms[int(found[1])], str(error))
        raise InputError(message) from None


def by_its_values(derived: Derived, is_positive: Sequence[bool] = ()) -> Derived:
    """A ratio, however it is written, is always positive, and is 1 where there is no effect.

    That is where its parameters are 0; or for those that are positive, where they are equal.
    """
    if derived.is_ratio or not derived.is_tested:
        return derived
    probes = np.random.default_rng(0).normal(size=(len(derived.terms), len(_SIZES))) * _SIZES
    for place in np.flatnonzero(is_positive):
        probes[place] = np.exp(1 + np.clip(probes[place], -30, 30))
    values = np.asarray(derived.inner_at(probes), float)
    # Far out, exp() may give 0 or NaN.
    if not (values[_SIZES < 1] > 0).all() or (values < 0).any():
        return derived
    if not np.isclose(values[0], 1):
        return derived._replace(is_tested=False)
    return derived._replace(inner=parse_expression(f"log({derived.inner.text})"), is_ratio=True)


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
