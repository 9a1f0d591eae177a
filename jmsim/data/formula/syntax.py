"""From the text of an expression to a tree, by R's rules of precedence.

Python's spellings (`**`, `and`, `not in`, `[1, 2]`, `0 < x < 1`) are understood too.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from jmsim.errors import InputError

_WORD = r"(?!(?:and|or|not|in)(?![\w.]))(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:
        `(?P<quoted>[^`]+)`
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
      | (?P<name>{_WORD}(?:::{_WORD})?(?:\ +(?:{_WORD}|\d[\w.]*))*)
      | (?P<symbol>%in%|%/?%|\*\*|&&|\|\||[<>=!]=|and|or|not\ +in\b|not|in|[-+*/^:~|&!<>=(),\[\]])
    )""",
    re.VERBOSE,
)
_PIECE_OF_NAME = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\[.*?\](?=\s*(?::|$))|::|.""", re.DOTALL)
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2212\u2013\u02dc\u223c", "''\"\"--~~")
_SYNONYMS = {"**": "^", "&&": "&", "and": "&", "||": "|", "or": "|", "not": "!"}
_LOOSEST_FIRST = (
    ("|",),
    ("&",),
    ("!",),
    ("==", "!=", "<", "<=", ">", ">=", "in", "not in"),
    ("+", "-"),
    ("*", "/"),
    ("%%", "%/%", "%in%"),
    (":",),
    ("sign",),
    ("^",),
)
_BINDING = {symbol: rank for rank, symbols in enumerate(_LOOSEST_FIRST) for symbol in symbols}
_MOST_DEPTH = 50
_LONGEST_CHAIN = 5000


class Token(NamedTuple):
    kind: str
    value: str
    start: int
    end: int

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.value in symbols


@dataclass(frozen=True)
class Node:
    """Two nodes are equal if they say the same, however they are spaced or quoted."""

    kind: str
    """number, text, name, call, or operator. Brackets are the operator "("."""
    value: str
    arguments: tuple["Node", ...] = ()
    keywords: tuple[str | None, ...] = ()
    """The name that each of a call's arguments was given, if any."""
    text: str = field(default="", compare=False)

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.value in symbols


def tokenise(source: str) -> list[Token]:
    text = source.translate(_TYPOGRAPHY).rstrip()
    tokens = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if not match:
            raise InputError(
                f"'{source}' cannot be read from '{text[position:].strip()}' on. "
                "Put an unusual column name in `backticks`."
            )
        kind = str(match.lastgroup)
        value = match[kind]
        if kind == "text" and text[match.start(kind)] == source[match.start(kind)]:
            value = source[match.start(kind) : match.end(kind)]  # A label keeps its own dashes.
        tokens.append(Token(kind, value, position, match.end()))
        position = match.end()
    return tokens


def split(source: str, symbol: str) -> list[str]:
    """Cut at each `symbol` that is outside all brackets."""
    parts = []
    start = depth = 0
    for token in tokenise(source):
        depth += token.is_symbol("(", "[") - token.is_symbol(")", "]")
        if depth == 0 and token.is_symbol(symbol):
            parts.append(source[start : token.start].strip())
            start = token.end
    if depth:
        raise InputError(f"The brackets of '{source}' do not match.")
    return [*parts, source[start:].strip()]


def factors_in_name(term: str) -> list[str]:
    """Of a column's name, such as time:site[St Mary's]. A label may hold any character."""
    factors = []
    start = depth = 0
    for piece in _PIECE_OF_NAME.finditer(term):
        depth += (piece[0] == "(") - (piece[0] == ")")
        if depth == 0 and piece[0] == ":":
            factors.append(term[start : piece.start()].strip())
            start = piece.end()
    if depth:
        raise InputError(f"The brackets of '{term}' do not match.")
    return [*factors, term[start:].strip()]


def parse(source: str, what: str = "expression") -> Node:
    parser = _Parser(source, what)
    tree = parser.expression()
    if parser.next.kind != "end":
        parser.refuse()
    return tree


class _Parser:
    """Precedence climbing: an operator takes as its right side all that binds more tightly."""

    def __init__(self, source: str, what: str) -> None:
        self.source = source
        self.what = what
        self.tokens = [*tokenise(source), Token("end", "", len(source), len(source))]
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def expression(self, loosest: int = 0) -> Node:
        self.depth += 1
        if self.depth > _MOST_DEPTH:
            raise InputError(f"'{self.source:.60}...' is nested too deeply.")
        start = self.next.start
        left = self._operand()
        compared = None
        chained = 0
        while (symbol := self._operator()) not in (None, "!") and _BINDING[symbol] >= loosest:
            self.position += 1
            chained += 1
            if chained > _LONGEST_CHAIN:
                raise InputError(
                    f"'{self.source:.60}...' has more than {_LONGEST_CHAIN:,} terms in a row, "
                    "which is the limit."
                )
            rank = _BINDING[symbol]
            right = self.expression(rank if symbol == "^" else rank + 1)
            if compared and rank == _BINDING["=="]:  # 0 < x < 1
                also = self._operation(symbol, start, compared, right)
                left = self._operation("&", start, left, also)
            else:
                left = self._operation(symbol, start, left, right)
            compared = right if rank == _BINDING["=="] else None
        self.depth -= 1
        return left

    def refuse(self) -> NoReturn:
        hint = ""
        if self.next.is_symbol("="):
            hint = " Compare with ==, not =."
        elif self.next.is_symbol("["):
            hint = " Indexing with [ ] is not supported."
        raise InputError(f"'{self.source}' is not a valid {self.what}.{hint}")

    def _operator(self) -> str | None:
        symbol = " ".join(_SYNONYMS.get(self.next.value, self.next.value).split())
        return symbol if self.next.kind == "symbol" and symbol in _BINDING else None

    def _operand(self) -> Node:
        token = self.next
        if not token.is_symbol("(", "[", "+", "-", "!", "not") and token.kind in ("symbol", "end"):
            self.refuse()
        self.position += 1
        if token.is_symbol("+", "-"):
            return self._operation(token.value, token.start, self.expression(_BINDING["sign"]))
        if token.is_symbol("!", "not"):
            return self._operation("!", token.start, self.expression(_BINDING["!"]))
        if token.is_symbol("(", "["):
            return self._bracketed(token)
        if token.kind == "name" and self.next.is_symbol("("):
            self.position += 1
            arguments, keywords = self._arguments(")")
            return Node("call", token.value, arguments, keywords, self._since(token.start))
        text = self._since(token.start)
        if token.kind == "text":
            return Node("text", token.value[1:-1], text=text)
        return Node("number" if token.kind == "number" else "name", token.value, text=text)

    def _bracketed(self, opening: Token) -> Node:
        items, keywords = self._arguments(")" if opening.value == "(" else "]", named=False)
        if opening.value == "(" and len(items) == 1:
            return self._operation("(", opening.start, *items)
        return Node("call", "c", items, keywords, self._since(opening.start))

    def _arguments(
        self, closing: str, *, named: bool = True
    ) -> tuple[tuple[Node, ...], tuple[str | None, ...]]:
        arguments = []
        keywords: list[str | None] = []
        while not self.next.is_symbol(closing):
            if named and self.next.kind == "name" and self.tokens[self.position + 1].is_symbol("="):
                keywords.append(self.next.value)
                self.position += 2
            else:
                keywords.append(None)
            arguments.append(self.expression())
            if self.next.is_symbol(","):
                self.position += 1
            elif not self.next.is_symbol(closing):
                self.refuse()
        self.position += 1
        return tuple(arguments), tuple(keywords)

    def _operation(self, symbol: str, start: int, *operands: Node) -> Node:
        return Node("operator", symbol, operands, text=self._since(start))

    def _since(self, start: int) -> str:
        return self.source[start : self.tokens[self.position - 1].end].strip()
