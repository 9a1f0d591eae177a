"""What a study asks of each fit beside its parameters: tests, and functions of the parameters."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jmsim.data.documents import Document
from jmsim.errors import InputError
from jmsim.postfit.derived import Derived, parse_derived
from jmsim.study.definition.spec import ParameterSpec, ScoresSpec
from jmsim.study.names import listed

ROOT = re.compile(r"sqrt\((.*)\)")
"""The root of one parameter is taken from its stored estimates, and needs no new fits."""


class Function(NamedTuple):
    derived: Derived
    candidates: list[list[str]]
    """For each of its terms, the names that a fit may give it."""


class Estimands(NamedTuple):
    tests: dict[str, list[list[str]]]
    """For each test, its terms; and for each term, the names that a fit may give it."""
    functions: dict[str, Function]
    """By the text of each, under which its estimates are stored."""
    scores: ScoresSpec | None = None
    """Only for a method that predicts, in a scenario that is simulated."""

    @property
    def settings(self) -> list:
        """For a hash."""
        functions = [(f.derived.inner.text, f.candidates) for f in self.functions.values()]
        return [self.tests, list(self.functions), functions, self.scores]


def functions_among(
    document: Document, parameters: Mapping[str, ParameterSpec]
) -> dict[str, Function]:
    """The entries of `parameters` that are expressions."""
    texts = {alias: listed(parameter.of) for alias, parameter in parameters.items()}
    definitions = {alias: of[0] for alias, of in texts.items() if of and _has_operator(of[0])}
    functions = {}
    for alias, of in texts.items():
        for text in filter(_has_operator, of):
            try:
                derived = parse_derived(text, definitions)
            except InputError as error:
                if re.search(r"\s[-+*/^](\s|$)|^(?!sqrt)\w+\(\w+:", text):
                    raise document.error(["parameters", alias], str(error)) from None
                continue  # A name such as survival:age (years).
            is_root = ROOT.fullmatch(text) and text == f"sqrt({derived.terms[0]})"
            if not (derived.is_plain_name or (is_root and derived.terms[0] not in texts)):
                functions[text] = Function(derived, [texts.get(t, [t]) for t in derived.terms])
    return functions


def _has_operator(text: str) -> bool:
    return bool(re.search(r"[-+*/^(]", text))
