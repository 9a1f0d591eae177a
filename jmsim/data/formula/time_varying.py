"""tt(): a function of the running time, by which a hazard's term is multiplied."""

import re
from typing import NamedTuple

from jmsim.data.formula.expressions import Expression
from jmsim.data.formula.terms import Term, Terms, parse_terms
from jmsim.errors import InputError, examples

RUNNING_TIME = "time"
"""Within tt(), whatever the data's columns are called."""


class VaryingFormula(NamedTuple):
    """Each column of the covariates times each column of the basis has a coefficient."""

    covariates: str
    basis: str


def is_in_time(factor: str) -> bool:
    """Whether one factor of a term's name is a tt(), or a column of one."""
    return bool(re.match(r"tt\s*\(", factor))


def basis_formula(call: str, *, has_main_effect: bool) -> str:
    """As in R, periods have a reference only if the term is also there without them."""
    return call if has_main_effect else f"0 + {call}"


def parse_basis(formula: str) -> Terms:
    terms = parse_terms(formula, allows_tt=True)
    for call in terms.factors:
        check_running_time(call)
    return terms


def check_running_time(call: Expression) -> None:
    if call.variables != (RUNNING_TIME,):
        others = [name for name in call.variables if name != RUNNING_TIME]
        fault = f"has {examples(map(repr, others))} in it" if others else "has no time in it"
        raise InputError(
            f"{call.text} {fault}. tt() takes a function of `{RUNNING_TIME}` alone, which is the "
            "running time whatever the columns are called, as in arm + arm:tt(log(time))."
        )


def split_varying(terms: Terms) -> tuple[Terms, tuple[VaryingFormula, ...]]:
    """The terms whose effects are constant, and those with tt(), gathered by their basis."""
    calls = {k for k, factor in enumerate(terms.factors) if factor.is_tt}
    if not calls:
        return terms, ()
    constant = [term for term in terms.terms if calls.isdisjoint(term)]

    def text_of(term: Term) -> str:
        return ":".join(terms.factors[k].text for k in term)

    by_basis: dict[str, list[str]] = {}
    for term in terms.terms:
        if term in constant:
            continue
        call, *further = (terms.factors[k] for k in term if k in calls)
        covariates = tuple(k for k in term if k not in calls)
        check_running_time(call)
        if further:
            raise InputError(f"{text_of(term)} has two tt(). Write their product within one.")
        if not covariates:
            raise InputError(
                f"{call.text} alone is part of the baseline hazard. Multiply a covariate by it, "
                f"as in arm + arm:{call.text}."
            )
        has_main_effect = any(set(covariates) == set(other) for other in constant)
        basis = basis_formula(call.text, has_main_effect=has_main_effect)
        by_basis.setdefault(basis, []).append(text_of(covariates))
    varying = [VaryingFormula(" + ".join(texts), basis) for basis, texts in by_basis.items()]
    return parse_terms(" + ".join(["1", *map(text_of, filter(None, constant))])), tuple(varying)
