"""The right side of a formula as a list of terms, by R's algebra."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from jmsim.data.formula.bases import MOST_COLUMNS
from jmsim.data.formula.expressions import MISPLACED_TT, Expression, parse_expression
from jmsim.data.formula.syntax import Node, parse
from jmsim.errors import InputError

Term = tuple[int, ...]
"""The factors that are multiplied, by their places. The intercept has none."""


@dataclass(frozen=True)
class Terms:
    factors: tuple[Expression, ...]
    """The columns and calls, in the order in which the formula first names them."""
    terms: tuple[Term, ...]
    """The intercept, then main effects, then interactions of two, and so on."""

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.factors for name in part.variables))

    def with_intercept(self) -> "Terms":
        return Terms(self.factors, ((), *filter(None, self.terms)))

    def given_columns(self, names: Collection[str]) -> "Terms":
        return Terms(tuple(part.given_columns(names) for part in self.factors), self.terms)


def parse_terms(source: str, *, allows_tt: bool = False) -> Terms:
    if not source.strip():
        raise InputError("A formula needs terms after the ~. Write ~ 1 for none.")
    algebra = _Algebra(source)
    terms = sorted(algebra.expand(parse(source, "list of terms")), key=len)
    used = sorted({k for term in terms for k in term})
    nodes = list(algebra.factors)
    renumbered = [tuple(used.index(k) for k in term) for term in terms]
    factors = tuple(parse_expression(nodes[k].text) for k in used)
    if not allows_tt and any(factor.is_tt for factor in factors):
        raise InputError(f"'{source}': {MISPLACED_TT}")
    return Terms(
        factors=factors,
        terms=((), *renumbered) if algebra.has_intercept else tuple(renumbered),
    )


class _Algebra:
    def __init__(self, source: str) -> None:
        self.source = source
        self.factors: dict[Node, int] = {}
        self.has_intercept = True

    def expand(self, node: Node, *, removing: bool = False) -> list[Term]:
        """`removing` says that the node follows a minus, which turns 1 into 0 and 0 into 1."""
        if node.is_operator("|"):
            raise self._error("list only terms here, and random ones in `random`, as ~ time | id.")
        if node.kind == "name" and node.text == ".":
            raise self._error("a dot for all the other columns is not supported. List the terms.")
        if node.kind in ("name", "call"):
            return [(self.factors.setdefault(node, len(self.factors)),)]
        if node.kind == "number" and float(node.value) in (0, 1):
            self.has_intercept = (float(node.value) == 1) != removing
            return []
        if node.is_operator("(", "+", "-"):
            return self._sum(node, removing=removing)
        if node.is_operator("^"):
            return self._power(node, removing=removing)
        if node.is_operator(":", "*", "/", "%in%"):
            return self._product(node, removing=removing)
        if node.kind == "operator":
            raise self._error(f"write I({node.text}) for a term that is computed.")
        raise self._error(f"{node.text} is no term. Put arithmetic in I(), and names in backticks.")

    def _sum(self, node: Node, *, removing: bool) -> list[Term]:
        links = []  # A long sum is walked in a loop, since its tree is as deep as it is long.
        while node.is_operator("+", "-") and len(node.arguments) == 2:
            links.append((node.value, node.arguments[1]))
            node = node.arguments[0]
        links.append(("+", node) if links else (node.value, node.arguments[0]))
        terms: list[Term] = []
        for sign, part in reversed(links):
            if sign == "-":
                removed = set(map(frozenset, self.expand(part, removing=not removing)))
                terms = [term for term in terms if frozenset(term) not in removed]
            else:
                terms = self._distinct(terms + self.expand(part, removing=removing))
        return terms

    def _product(self, node: Node, *, removing: bool) -> list[Term]:
        left, right = (self.expand(side, removing=removing) for side in node.arguments)
        if not left or not right:
            raise self._error(f"one side of {node.text} has no term.")
        if node.value == "/":  # Each term on the right, within all on the left.
            return self._distinct(left + _crossed([sum(left, ())], right))
        if node.value == "%in%":
            return self._distinct(_crossed(left, [sum(right, ())]))
        if node.value == "*":
            return self._distinct(left + right + _crossed(left, right))
        return self._distinct(_crossed(left, right))

    def _power(self, node: Node, *, removing: bool) -> list[Term]:
        base, exponent = node.arguments
        terms = self.expand(base, removing=removing)
        if len(terms) < 2:  # R would drop the power without a word.
            raise self._error(f"write I({node.text}) for a power.")
        if exponent.kind != "number" or not exponent.value.isdigit() or int(exponent.value) < 1:
            raise self._error(f"the power in {node.text} should be a whole number.")
        crossed = terms
        for _ in range(min(int(exponent.value), len(terms)) - 1):
            crossed = self._distinct(_crossed(crossed, terms))
        return crossed

    def _distinct(self, terms: list[Term]) -> list[Term]:
        """a:b and b:a are one term, named as it was first written."""
        first: dict[frozenset[int], Term] = {}
        for term in terms:
            first.setdefault(frozenset(term), term)
        if len(first) > MOST_COLUMNS:
            raise self._error(f"there are {len(first)} terms or more; the limit is {MOST_COLUMNS}.")
        return list(first.values())

    def _error(self, message: str) -> InputError:
        return InputError(f"'{self.source}': {message}")


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    return [tuple(dict.fromkeys(a + b)) for a, b in product(left, right)]
