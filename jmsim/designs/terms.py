"""A design's terms, as a fit names them: Intercept, time:x1, I(time^2), ns(time, ...)[2]."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from jmsim.arrays import Column, Floats
from jmsim.data.columns import Logical, distinct_labels
from jmsim.data.documents import Place, problem, several
from jmsim.data.formula.expressions import MISPLACED_TT, Expression, parse_expression, unchecked
from jmsim.data.formula.syntax import factors_in_name
from jmsim.data.formula.time_varying import is_in_time
from jmsim.designs.covariates import Distribution
from jmsim.designs.numbers import Number
from jmsim.errors import InputError, suggestion
from jmsim.structure.markers import Regression, Regressors
from jmsim.structure.parameters import Parameter
from jmsim.structure.population import Population

Columns = dict[str, Column]

_ANY_VALUES = np.append(0, np.geomspace(1e-3, 1e6, 99))  # At which a basis shows its width.


class TermFactor(NamedTuple):
    expression: Expression
    column: int | None
    """Of a basis that has several, from 0."""
    level: str | None = None
    """Of a covariate with labels, or of the periods of a tt()."""

    def evaluate(self, columns: Columns) -> Any:
        """The columns may have any shapes that broadcast together."""
        if self.level is not None:
            values = self.expression.evaluate(columns)
            if isinstance(values, Logical):
                return 1.0 * (np.asarray(values) == (self.level == "TRUE"))
            return 1.0 * (values == self.level)
        names = self.expression.variables
        if self.column is None and len({np.shape(columns[name]) for name in names}) < 2:
            return self.expression.evaluate(columns, unchecked())
        used = np.broadcast_arrays(*(columns[name] for name in names))
        flat = {name: values.ravel() for name, values in zip(names, used, strict=True)}
        if self.column is None:
            return self.expression.evaluate(flat, unchecked()).reshape(used[0].shape)
        basis = self.expression.evaluate(flat)
        if np.ndim(basis) != 2 or self.column >= basis.shape[1]:
            raise InputError(f"{self.expression.text} has no column {self.column + 1}.")
        return basis[:, self.column].reshape(used[0].shape)


@lru_cache(maxsize=1024)
def factors_of(term: str) -> tuple[TermFactor, ...]:
    factors = []
    for text in factors_in_name(term) if term != "Intercept" else ():
        of_basis = re.fullmatch(r"(.*\))\[([1-9]\d*)\]", text)
        of_level = re.fullmatch(r"(?:as\.)?factor\(([^,()]+)\)\[(-?[\d.]+)\]", text)
        of_label = re.fullmatch(r"([\w.]+|`[^`]+`)\[(.+)\]", text)
        of_label = of_label or (not of_basis and re.fullmatch(r"(tt\(.*?\))\[(.+)\]", text)) or None
        if of_label:
            factors.append(TermFactor(parse_expression(of_label[1]), None, level=of_label[2]))
        elif of_level:
            factors.append(TermFactor(parse_expression(f"I({of_level[1]} == {of_level[2]})"), None))
        elif of_basis:
            factors.append(TermFactor(parse_expression(of_basis[1]), int(of_basis[2]) - 1))
        else:
            factors.append(TermFactor(parse_expression(text), column=None))
    return tuple(factors)


def columns_of(term: str) -> list[str]:
    """A spline's columns, as a fit names and orders them. Any other term is its own column."""
    factors = factors_in_name(term)
    if not any(map(_width_of, factors)):
        return [term]
    by_factor = [[f"{text}[{k + 1}]" for k in range(_width_of(text))] or [text] for text in factors]
    return [":".join(reversed(names)) for names in product(*reversed(by_factor))]


@lru_cache(maxsize=1024)
def _width_of(factor: str) -> int:
    """Of a basis, or else 0. A fault in it is left for the checks of its terms to name."""
    if not factor.endswith(")"):
        return 0
    try:
        expression = parse_expression(factor)
        values = expression.evaluate(dict.fromkeys(expression.variables, _ANY_VALUES), unchecked())
    except (InputError, ValueError, TypeError):
        return 0
    return values.shape[1] if np.ndim(values) == 2 else 0


def by_column(coefficients: Any) -> Any:
    """A spline's list of coefficients becomes one for each column, unless that has its own."""
    if not isinstance(coefficients, dict):
        return coefficients
    found = {}
    for term, given in coefficients.items():
        names = columns_of(term) if isinstance(term, str) else [term]
        if not isinstance(given, list):
            if len(names) > 1:
                raise problem(f"this has {len(names)} columns, so give a list of values.", term)
            found[term] = given
            continue
        if names == [term]:
            message = "a list is for the columns of a spline, whose knots must all be stated."
            raise problem(message, term)
        if len(names) != len(given):
            raise problem(f"this has {len(names)} columns, so give as many values.", term)
        pairs = zip(names, given, strict=True)
        found |= {name: coefficients.get(name, value) for name, value in pairs}
    return found


Coefficients = Annotated[
    dict[str, Number],
    BeforeValidator(by_column, json_schema_input_type=dict[str, Number | list[Number]]),
]
"""By term."""
TermList = Annotated[
    list[str], AfterValidator(lambda terms: [name for own in terms for name in columns_of(own)])
]


def variables_of(term: str) -> list[str]:
    return [name for factor in factors_of(term) for name in factor.expression.variables]


def split_term(term: str) -> tuple[str, str]:
    """Its covariates, and its tt(). Either may be empty."""
    factors = factors_in_name(term)
    covariates = [factor for factor in factors if not is_in_time(factor)]
    return ":".join(covariates), ":".join(filter(is_in_time, factors))


def acting_variables(coefficients: Mapping[str, float]) -> set[str]:
    """Those of the terms whose coefficient is not 0."""
    return {name for term, value in coefficients.items() if value for name in variables_of(term)}


def product_of(term: str, columns: Columns) -> Any:
    return reduce(np.multiply, (factor.evaluate(columns) for factor in factors_of(term)), 1.0)


def term_values(term: str, covariates: Columns, times: Floats | None = None) -> Any:
    """(subjects,) values, or with `times` anything that broadcasts to (subjects, visits)."""
    if times is None:
        return product_of(term, covariates)
    return product_of(term, at_visits(covariates, times))


def at_visits(covariates: Columns, times: Floats) -> Columns:
    by_visit = {name: values.reshape(len(values), -1) for name, values in covariates.items()}
    return by_visit | {"time": times}


def linear_predictor(
    terms: Mapping[str, float], covariates: Columns, times: Floats | None = None
) -> Any:
    return sum(value * term_values(term, covariates, times) for term, value in terms.items())


@dataclass(frozen=True)
class WrittenTerms:
    """A design's terms as the `Regressors` of its structure."""

    terms: tuple[str, ...]

    @cached_property
    def names(self) -> list[str]:
        return list(map(as_a_fit_names, self.terms))

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.terms for name in variables_of(term)))

    def matrix(self, columns: Mapping[str, Any], n: int) -> Floats:
        values = np.empty((n, len(self.terms)))
        for place, term in enumerate(self.terms if n else ()):
            values[:, place] = product_of(term, dict(columns))
        return values


def as_a_fit_names(term: str) -> str:
    """A plain column needs no backticks there."""
    if "`" not in term:
        return term
    return ":".join(
        re.sub(r"^`([^`]+)`(?=$|\[)", r"\1", factor) for factor in factors_in_name(term)
    )


def written_terms(regressors: Regressors) -> tuple[str, ...]:
    """The simulator evaluates each one by itself, on arrays that broadcast together."""
    assert isinstance(regressors, WrittenTerms)
    return regressors.terms


def coefficients_of(population: Population, regression: Regression) -> Coefficients:
    values = population.values_of(regression.parameters).tolist()
    return dict(zip(written_terms(regression.regressors), values, strict=True))


def paired(parameters: list[Parameter], values: Iterable[float]) -> dict[Parameter, float]:
    return dict(zip(parameters, values, strict=True))


def in_words(terms: Mapping[str, float]) -> str:
    parts = [
        f"{value:g}" if term == "Intercept" else f"{value:g} {term}"
        for term, value in terms.items()
    ]
    return sum_in_words(*parts)


def sum_in_words(*parts: str) -> str:
    return " + ".join(parts).replace("+ -", "- ") or "0"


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
    if factor.expression.is_tt:
        raise InputError(MISPLACED_TT)
    for name in factor.expression.variables:
        if name == "Intercept":
            raise InputError("write Intercept alone, with no brackets.")
        if name not in known:
            hint = suggestion(name, ["Intercept", *known])
            if name == "time":
                hint = "In a joint design's hazard, the running time is tt(time)."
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
        size = max(len(covariates[key].levels) for key in labelled)
        examples = {key: np.ones(size) for key in variables}
        examples |= {k: np.resize(np.array(covariates[k].levels, object), size) for k in labelled}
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
