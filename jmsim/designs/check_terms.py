"""Checking that a design's terms can be computed from its covariates."""

from collections.abc import Iterable, Mapping

import numpy as np

from jmsim.data.columns import distinct_labels
from jmsim.data.documents import Place, problem, several
from jmsim.designs.covariates import Distribution
from jmsim.designs.terms import TermFactor, factors_of
from jmsim.errors import InputError, suggestion


def check_terms(
    terms: Iterable[str],
    covariates: Mapping[str, Distribution],
    others: Iterable[str],
    place: Place,
) -> None:
    """`others` are the further variables that they may have, such as time."""
    known = [*covariates, *others]
    terms = list(terms)
    faults = []
    for term in terms:
        try:
            for factor in factors_of(term):
                _check_variables(factor, known)
                _check_labels(factor, covariates)
            if place[0] != "markers" or "Intercept" in terms:
                _check_reference(factors_of(term), covariates)
        except InputError as error:
            faults.append(problem(str(error), *place, term))
    if faults:
        raise several(faults)


def _check_variables(factor: TermFactor, known: list[str]) -> None:
    for name in factor.expression.variables:
        if name == "Intercept":
            raise InputError("write Intercept alone, with no brackets.")
        if name not in known:
            hint = suggestion(name, ["Intercept", *known])
            raise InputError(f"there is no covariate '{name}'. {hint}")


def _check_labels(factor: TermFactor, covariates: Mapping[str, Distribution]) -> None:
    variables = factor.expression.variables
    labelled = [name for name in variables if name in covariates and covariates[name].has_labels]
    if not labelled:
        if factor.level is not None:
            (name,) = variables
            raise InputError(
                f"{name} has no labels. For a number, write factor({name})[{factor.level}]."
            )
        return
    name = labelled[0]
    levels = covariates[name].levels
    if not factor.expression.is_column:
        size = max(len(covariates[own].levels) for own in labelled)
        examples = {own: np.ones(size) for own in variables}
        examples |= {
            own: np.resize(np.array(covariates[own].levels, object), size) for own in labelled
        }
        factor.expression.evaluate(examples)
    elif factor.level is None:
        raise InputError(f"{name} has labels, so name one, as in {name}[{levels[-1]}].")
    elif factor.level not in levels:
        raise InputError(
            f"{name} has no label '{factor.level}'. {suggestion(factor.level, levels)}"
        )


def _check_reference(
    factors: tuple[TermFactor, ...], covariates: Mapping[str, Distribution]
) -> None:
    """With a coefficient for it, the others' would not be what a fit estimates."""
    if len(factors) == 1 and factors[0].level is not None:
        levels = covariates[factors[0].expression.name].levels
        reference = distinct_labels(np.array(levels, object))[1][0]
        if factors[0].level == reference:
            raise InputError(f"a fit takes {reference} as the reference, so it has no coefficient.")
