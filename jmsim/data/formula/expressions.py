"""Expressions as an R user types them: `(0.1 * protime)^-4`, `status == 1 | status == 2`."""

import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from jmsim.data.columns import NotNumbers, is_missing
from jmsim.data.formula.arguments import match_arguments
from jmsim.data.formula.factors import UnseenLevels
from jmsim.data.formula.functions import (
    CONSTANTS,
    FUNCTIONS,
    MAKE_FACTORS,
    OPERATORS,
    PREFIXES,
    ROW_BY_ROW,
    UNLESS_A_COLUMN,
)
from jmsim.data.formula.syntax import Node, parse
from jmsim.errors import InputError, counted, examples, notices, suggestion

Learnt = dict[str, dict]
"""What an expression's calls learnt from data (knots, means, levels), by the text of each."""

_UNSUPPORTED = {
    "cluster": "For SEs that are clustered by subject, set se: robust.",
    "frailty": "For a frailty of each subject, set frailty: true in a joint model.",
    "pspline": "",
    "cbind": "It serves only as the left side of a binomial marker's formula.",
}
_ONLY_AS_TERMS = {
    "strata": "a survival formula, as in ~ age + strata(centre)",
    "offset": "a count's formula, as in seizures ~ time + offset(log(weeks))",
}
MISPLACED_TT = (
    "tt() is not supported here. It multiplies a hazard's covariate or association, as in "
    "arm:tt(log(time)) or value:tt(time)."
)
_LIST_TESTS = ("%in%", "in", "not in")
_LABEL_TESTS = ("==", "!=", *_LIST_TESTS)

_MOST_OPERATIONS = 400


def unchecked() -> Learnt:
    """With this an expression does not check its labels, which a few subjects may well lack."""
    return {"": {}}


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Node
    variables: tuple[str, ...]
    constants: frozenset[str]
    """Names such as T and pi, which are constants unless the data have such a column."""
    as_text: frozenset[str]
    """The variables that it uses as labels."""

    @property
    def is_column(self) -> bool:
        return self.tree.kind == "name" and bool(self.variables)

    @property
    def is_tt(self) -> bool:
        """Whether it is a function of a hazard's running time, and not of the data."""
        return _is_tt(self.tree)

    @property
    def name(self) -> str:
        """As in parameters and messages: a column needs no backticks."""
        return self.variables[0] if self.is_column else self.text

    @property
    def goes_row_by_row(self) -> bool:
        """Whether columns of numbers give it a value that no other row can change."""
        steps = [node for node in _nodes(self.tree) if node.kind not in ("number", "name")]
        is_plain = all(node.kind != "text" and node.value in ROW_BY_ROW for node in steps)
        return is_plain and not self.constants

    def given_columns(self, names: Collection[str]) -> "Expression":
        """With those of its constants that are the names of columns as variables."""
        columns = sorted(self.constants.intersection(names))
        constants = self.constants.difference(columns)
        return replace(self, variables=(*self.variables, *columns), constants=constants)

    def evaluate(self, columns: Mapping[str, Any], learnt: Learnt | None = None) -> Any:
        """An empty `learnt` is filled from these columns, and a filled one is used again."""
        if self.is_column:
            return columns[self.variables[0]]
        learnt = {} if learnt is None else learnt
        is_first_use = not learnt
        try:
            with np.errstate(all="ignore"):
                values = _evaluate(self.tree, columns, learnt)
        except NotNumbers as error:
            named = (name for name in self.variables if columns[name] is error.values)
            raise error.explained(next(named, self.text)) from None
        except UnseenLevels as error:
            raise InputError(f"'{self.text}' {error}") from None
        except (TypeError, ValueError, IndexError, ArithmeticError) as error:
            raise InputError(f"{self.text} cannot be computed: {_in_plain_words(error)}.") from None
        if is_first_use and learnt:
            self._check_labels(learnt)
            self._note_missing_in_lists(columns)
        return values

    def _check_labels(self, learnt: Learnt) -> None:
        """A mistyped label matches nothing. Beside one that does match, it may just be rare."""
        tests = {text: found for text, found in learnt.items() if "absent" in found}
        any_match = any(len(found["absent"]) < len(found["meant"]) for found in tests.values())
        for text, found in tests.items():
            if found["absent"]:
                message = (
                    f"In {text}, the data have no label {examples(map(repr, found['absent']))}. "
                    f"{suggestion(found['absent'][0], found['labels'])}"
                )
                if not any_match:
                    raise InputError(message)
                notices.warning("%s", message)

    def _note_missing_in_lists(self, columns: Mapping[str, Any]) -> None:
        for node in _nodes(self.tree):
            if node.is_operator(*_LIST_TESTS) and node.arguments[0].kind == "name":
                name = node.arguments[0].value
                if count := is_missing(columns.get(name, 0.0)).sum():
                    notices.warning(
                        "'%s' is missing in %s. As in R, %s is not missing there.",
                        name,
                        counted(count, "row"),
                        node.text,
                    )


def _evaluate(node: Node, columns: Mapping[str, Any], learnt: Learnt) -> Any:
    if node.kind == "number":
        return float(node.value)
    if node.kind == "text":
        return node.value
    if node.kind == "name":
        if node.text in CONSTANTS:
            return CONSTANTS[node.text]
        return columns[node.value] if node.value in columns else UNLESS_A_COLUMN[node.value]
    values = [_evaluate(argument, columns, learnt) for argument in node.arguments]
    named = {}
    if node.kind == "call":
        function, parameters = _bound(node.value, node.keywords)
        named = {key: value for key, value in zip(parameters, values, strict=True) if key}
        values = [value for key, value in zip(parameters, values, strict=True) if not key]
    else:
        function = PREFIXES[node.value] if len(values) == 1 else OPERATORS[node.value]
    if _learns(function):
        named["learnt"] = learnt.setdefault(node.text, {})
    return function(*values, **named)


@cache
def _learns(function: Callable) -> bool:
    return "learnt" in inspect.signature(function).parameters


@lru_cache(maxsize=1024)
def _bound(name: str, keywords: tuple[str | None, ...]) -> tuple[Callable, list[str | None]]:
    """The function that a call names, and the parameter of each argument."""
    plain = _plain_name(name)
    if plain in _ONLY_AS_TERMS:
        raise InputError(
            f"{plain}() is not supported here. It must be a term of its own in "
            f"{_ONLY_AS_TERMS[plain]}."
        )
    if plain in _UNSUPPORTED:
        raise InputError(f"{name}() is not supported. {_UNSUPPORTED[plain]}".strip())
    if plain not in FUNCTIONS:
        raise InputError(f"there is no function {name}. {suggestion(name, FUNCTIONS)}")
    return FUNCTIONS[plain], match_arguments(name, FUNCTIONS[plain], keywords)


def _plain_name(name: str) -> str:
    return name.split("::")[-1].removeprefix("np.").replace("_", ".")


@lru_cache(maxsize=1024)
def parse_expression(source: str) -> Expression:
    tree = parse(source)
    if _height(tree) > _MOST_OPERATIONS:
        raise InputError(
            f"'{source:.60}...' has more than {_MOST_OPERATIONS} operations in a row, which is "
            "the limit. Store part of it as a column."
        )
    nodes = list(_nodes(tree))
    names = dict.fromkeys(n.value for n in nodes if n.kind == "name" and n.text not in CONSTANTS)
    if any(name.startswith("contr.") for name in names) and tree.value == "C":
        raise InputError(
            f"'{source}': only treatment contrasts are supported, and polynomial ones by ordered()."
        )
    if any(map(_is_tt, nodes[1:])):
        raise InputError(f"'{source}': {MISPLACED_TT}")
    for node in nodes:
        if node.kind == "call":
            try:
                _bound(node.value, node.keywords)
            except InputError as error:
                raise InputError(f"'{source}': {error}") from None
    constants = frozenset(names.keys() & UNLESS_A_COLUMN.keys())
    if len(constants) == len(names):  # With no other column in it, as in log(T), T must be one.
        constants = frozenset()
    return Expression(
        text=source.strip(),
        tree=tree,
        variables=tuple(name for name in names if name not in constants),
        constants=constants,
        as_text=frozenset(name for node in nodes for name in _used_as_labels(node)),
    )


def _is_tt(node: Node) -> bool:
    return node.kind == "call" and node.value == "tt"


def _height(tree: Node) -> int:
    """A sum of k terms is k levels deep, and each level is a call when it is evaluated."""
    height = 0
    level = [tree]
    while level := [argument for node in level for argument in node.arguments]:
        height += 1
    return height


def _nodes(tree: Node) -> Iterator[Node]:
    yield tree
    for argument in tree.arguments:
        yield from _nodes(argument)


def _used_as_labels(node: Node) -> list[str]:
    makes_factor = node.kind == "call" and _plain_name(node.value) in MAKE_FACTORS
    tests_label = node.is_operator(*_LABEL_TESTS) and any(n.kind == "text" for n in _nodes(node))
    if makes_factor or tests_label:
        return [argument.value for argument in node.arguments if argument.kind == "name"]
    return []


def _in_plain_words(error: Exception) -> str:
    """Our own functions' errors are plain already. Those of numpy and pandas are not."""
    words = str(error)
    if re.search("broadcast|shape|dimension|Lengths must|axis", words):
        return "its parts do not have the same number of values"
    if re.search("ufunc|dtype|operand|not supported between|Categorical|could not convert", words):
        return "it does arithmetic on labels, or compares them with numbers"
    return words
