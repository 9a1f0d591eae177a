"""Terms to a design matrix, in a way that can be repeated on new data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import combinations, product
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.columns import (
    TRUTH,
    ColumnKind,
    Logical,
    NotNumbers,
    as_number,
    by_code,
    dates_refused,
    distinct_labels,
    holds_dates,
    is_factor,
    is_text,
    kind_of,
    parse_numbers,
    says_yes_or_no,
)
from jmsim.data.formula.bases import MOST_COLUMNS
from jmsim.data.formula.expressions import Learnt
from jmsim.data.formula.factors import UnseenLevels, codes_among, labels_in_use
from jmsim.data.formula.terms import Term, Terms
from jmsim.errors import InputError, examples, notices


class ColumnBlock(NamedTuple):
    """Adjacent columns of a design matrix: the products of its factors' own columns."""

    term: Term
    in_full: frozenset[int]
    """The factors with a column for every level."""


@lru_cache(maxsize=1024)
def plan_blocks(terms: tuple[Term, ...], with_levels: frozenset[int]) -> tuple[ColumnBlock, ...]:
    """R's coding of each term, less whatever the earlier terms already span.

    R would keep such columns, as in `~ a:b`, and report their coefficients as NA.
    """
    blocks = []
    spanned: set[frozenset[int]] = set()
    for block in _as_r_codes(terms, with_levels):
        pieces = _pieces(block)
        new = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, pieces))
        blocks += [block] if len(new) == len(pieces) else _merged(new, block.in_full)
    return tuple(blocks)


def _as_r_codes(terms: tuple[Term, ...], with_levels: frozenset[int]) -> list[ColumnBlock]:
    """A factor has contrasts if the term without it lies within an earlier term."""
    blocks = []
    needs_intercept = () not in terms
    for j, term in enumerate(terms):
        factors = with_levels.intersection(term)
        in_full = {
            k
            for k in factors
            if len(term) > 1 and not any(set(term) - {k} <= set(earlier) for earlier in terms[:j])
        }
        if needs_intercept and factors:  # The first factor takes the intercept's place.
            in_full.add(min(factors))
            needs_intercept = False
        blocks.append(ColumnBlock(term, frozenset(in_full)))
    return blocks


def _pieces(block: ColumnBlock) -> list[Term]:
    """What a block spans, smallest first: a factor in full is its contrasts and a constant."""
    full = [k for k in block.term if k in block.in_full]
    return [
        tuple(k for k in block.term if k in kept or k not in full)
        for size in range(len(full) + 1)
        for kept in combinations(full, size)
    ]


def _merged(pieces: list[Term], may_be_full: frozenset[int]) -> list[ColumnBlock]:
    """Pieces that differ only in one factor's contrasts become a block with that factor in full."""
    blocks: list[ColumnBlock] = []
    for piece in pieces:
        block = ColumnBlock(piece, frozenset())
        while smaller := next((b for b in blocks if _extends(block, b, may_be_full)), None):
            blocks.remove(smaller)
            block = ColumnBlock(block.term, block.in_full | (set(block.term) - set(smaller.term)))
        blocks.append(block)
    return blocks


def _extends(block: ColumnBlock, smaller: ColumnBlock, may_be_full: frozenset[int]) -> bool:
    extra = set(block.term) - set(smaller.term)
    is_one_more = len(extra) == 1 and len(block.term) == len(smaller.term) + 1
    return is_one_more and extra <= may_be_full and block.in_full == smaller.in_full


def polynomial_contrasts(levels: int) -> tuple[list[str], Floats]:
    """The names, and the orthonormal polynomials in 1, 2, ... as (levels, levels - 1)."""
    scores = np.linspace(-1, 1, levels)
    q, r = np.linalg.qr(np.polynomial.legendre.legvander(scores, levels - 1))
    names = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, levels))]
    return names[: levels - 1], (q * np.sign(np.diag(r)))[:, 1:]


class Levels(NamedTuple):
    """A factor's levels, of which the first is the reference."""

    names: list[str]
    contrasts: Literal["treatment", "polynomial", "yes"]
    """`yes` is the treatment contrast of a yes/no term, whose one column needs no level's name."""

    def columns(self, name: str, *, in_full: bool) -> tuple[list[str], Floats]:
        """The names of its columns, and their values as (levels, columns)."""
        if self.contrasts == "polynomial" and not in_full:
            names, values = polynomial_contrasts(len(self.names))
            return [f"{name}[{degree}]" for degree in names], values
        values = np.eye(len(self.names))
        if self.contrasts == "yes" and not in_full:
            return [name], values[:, 1:]
        first = 0 if in_full else 1
        return [f"{name}[{level}]" for level in self.names[first:]], values[:, first:]


@dataclass
class Coding:
    """Terms, and what they learnt from the data they first met: levels, knots, column names."""

    terms: Terms
    names: list[str] = field(default_factory=list)
    sources: list[tuple[str, ...]] = field(default_factory=list)
    """The variables behind each column."""
    kinds: dict[str, ColumnKind] = field(default_factory=dict)
    """Whether each variable held numbers or labels."""
    learnt: dict[int, Learnt] = field(default_factory=dict)
    levels: dict[int, Levels | None] = field(default_factory=dict)
    """For each of the terms' factors; None for one that is numeric."""
    follow_time: list[str] = field(default_factory=list)
    """Of a marker's covariates, those that are functions of time in all but name."""

    @property
    def variables(self) -> tuple[str, ...]:
        return self.terms.variables

    def matrix(self, columns: Mapping[str, Any], n: int) -> Floats:
        if not self.kinds:
            self.kinds = {name: kind_of(columns[name]) for name in self.terms.variables}
        parts = [self._evaluate(k, columns, n) for k in range(len(self.terms.factors))]
        if not any(self.levels.values()) and all(part.ndim == 1 for part in parts):
            return self._of_plain_numbers(parts, n)
        with_levels = frozenset(k for k, levels in self.levels.items() if levels)
        blocks = plan_blocks(self.terms.terms, with_levels)
        # Counted first: the matrix of two large factors' interaction would not fit in memory.
        width = sum(prod(self._width(k, b, parts[k]) for k in b.term) for b in blocks)
        if width > MOST_COLUMNS:
            raise InputError(f"A formula gives {width} columns; the limit is {MOST_COLUMNS}.")

        matrix = np.empty((n, width), order="F")
        names: list[str] = []
        sources = []
        for block in blocks:
            variables = tuple(v for k in block.term for v in self.terms.factors[k].variables)
            for chosen in self._combinations(block, parts):
                matrix[:, len(names)] = prod(values for _, values in chosen)
                names.append(":".join(name for name, _ in chosen) or "Intercept")
                sources.append(variables)
        self.names = names
        self.sources = sources
        return matrix

    def factor_of(self, variable: str) -> tuple[str, list[str]] | None:
        """The name and levels of a factor that is made from this variable, if there is one."""
        for k, factor in enumerate(self.terms.factors):
            if variable in factor.variables and (levels := self.levels.get(k)):
                return factor.name, levels.names
        return None

    def columns_of_factor(self, k: int, columns: Mapping[str, Any], n: int) -> dict[str, Floats]:
        """By name, every column that one factor can bring to a term."""
        values = self._evaluate(k, columns, n)
        blocks = [ColumnBlock((k,), in_full=frozenset(chosen)) for chosen in ([], [k])]
        return dict(column for block in blocks for column in self._columns(k, block, values))

    def _of_plain_numbers(self, parts: list[Floats], n: int) -> Floats:
        """The commonest case, in which each term is one column. It is only quicker."""
        terms = self.terms.terms
        factors = self.terms.factors
        if not self.names:
            self.names = [":".join(factors[k].name for k in term) or "Intercept" for term in terms]
            self.sources = [tuple(v for k in term for v in factors[k].variables) for term in terms]
        matrix = np.empty((n, len(terms)), order="F")
        for j, term in enumerate(terms):
            matrix[:, j] = parts[term[0]] if term else 1.0
            for k in term[1:]:
                matrix[:, j] *= parts[k]
        return matrix

    def _evaluate(self, k: int, columns: Mapping[str, Any], n: int) -> Floats | Ints:
        """A factor's numbers, as one column or several; or each row's place among its levels."""
        expression = self.terms.factors[k]
        name = expression.name
        values = expression.evaluate(columns, self.learnt.setdefault(k, {}))
        if values is None or np.shape(values)[:1] not in ((), (1,), (n,)):
            raise InputError(f"{name} does not give one value for each row.")
        if k not in self.levels:
            is_own_column = any(values is columns[v] for v in expression.variables)
            self.levels[k] = _levels(name, values, is_own_column=is_own_column)
        levels = self.levels[k]
        if levels is None:
            return as_number(values, name)
        try:
            if levels.contrasts == "yes":
                return _answers(values, levels.names)
            return codes_among(values, levels.names)
        except UnseenLevels as error:
            raise InputError(f"'{name}' {error}") from None

    def _width(self, k: int, block: ColumnBlock, values: Floats) -> int:
        if levels := self.levels[k]:
            return len(levels.names) if k in block.in_full else len(levels.names) - 1
        return values.shape[1] if values.ndim == 2 else 1

    def _combinations(
        self, block: ColumnBlock, parts: list[Floats]
    ) -> list[list[tuple[str, Floats]]]:
        """For each column of a block, the named columns that it is the product of."""
        numeric = [k for k in block.term if not self.levels[k]]
        with_levels = [k for k in block.term if self.levels[k]]
        slowest_first = numeric + with_levels[::-1]
        of_factors = [self._columns(k, block, parts[k]) for k in slowest_first]
        places = [slowest_first.index(k) for k in block.term]
        return [[chosen[place] for place in places] for chosen in product(*of_factors)]

    def _columns(self, k: int, block: ColumnBlock, values: Floats) -> list[tuple[str, Floats]]:
        name = self.terms.factors[k].name
        if levels := self.levels[k]:
            names, by_level = levels.columns(name, in_full=k in block.in_full)
            coded = (by_code(column, values, np.nan) for column in by_level.T)
            return list(zip(names, coded, strict=True))
        if values.ndim == 2:
            return [(f"{name}[{j + 1}]", column) for j, column in enumerate(values.T)]
        return [(name, values)]


def _levels(name: str, values: Any, *, is_own_column: bool) -> Levels | None:
    if np.ndim(values) == 2:  # The columns of a spline, or something computed from them.
        return None
    if isinstance(values, Logical):
        return Levels(["FALSE", "TRUE"], "yes")
    if not is_text(values):
        return None
    present = labels_in_use(values)
    if is_own_column and not is_factor(values):  # Text that nobody has declared to be a factor.
        if says_yes_or_no(present):
            return _yes_and_no(name, present)
        if is_meant_as_numbers(name, values):
            return None
    if len(present) > MOST_COLUMNS:
        raise InputError(f"'{name}' has {len(present)} levels; the limit is {MOST_COLUMNS}.")
    if len(present) < 2:
        raise InputError(f"The term '{name}' is constant ({examples(present)}).")
    # A column that pandas or R stored as ordered has treatment contrasts, as its names show.
    is_ordered = is_factor(values) and values.ordered and not is_own_column
    return Levels(present, "polynomial" if is_ordered else "treatment")


def _yes_and_no(name: str, labels: list[str]) -> Levels:
    if len(labels) > 2:
        notices.warning("In '%s', %s were read as yes and no.", name, examples(labels, 10))
    spelling = {TRUTH[word.lower()]: word for word in labels}
    return Levels([spelling[0], spelling[1]], "yes")


def _answers(values: Any, levels: list[str]) -> Ints:
    """0 for no, 1 for yes, and -1 where the answer is missing."""
    if not is_text(values) and ((values == 0) | (values == 1)).all():
        return np.asarray(values, dtype=int)
    codes, labels = distinct_labels(values)
    if unseen := [word for word in labels if word.lower() not in TRUTH]:
        raise UnseenLevels(unseen, levels)
    return by_code([int(TRUTH[word.lower()]) for word in labels], codes, -1)


def is_meant_as_numbers(name: str, values: Any) -> bool:
    """Mostly numbers are numbers with a few faulty cells, such as <0.5, and those are refused."""
    codes, labels = distinct_labels(values)
    if len(labels) > 12 and holds_dates(labels):  # A few dates may well name batches.
        raise dates_refused(f"'{name}'")
    numbers = parse_numbers(labels)
    is_number = np.isfinite(numbers)[codes[codes >= 0]]
    has_many_decimals = (numbers[np.isfinite(numbers)] % 1 > 0).sum() > 12  # Codes would not.
    if is_number.sum() < len(is_number) / 2 and not has_many_decimals:
        return False
    if not is_number.all():
        raise NotNumbers(values).explained(name, f" If it is a factor, write factor({name}).")
    return True
