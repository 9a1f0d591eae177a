"""Which factors of a term get a column for every level, and which are coded by contrasts."""

from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.formula.terms import Term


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
