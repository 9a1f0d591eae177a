"""What a study asks of each fit beside its parameters: tests, functions of them, and curves."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jmsim.data.documents import Document
from jmsim.errors import InputError
from jmsim.postfit.derived import Derived, parse_derived
from jmsim.prediction.levels import DEFAULT_LEVEL
from jmsim.study.definition.curves import CurveSpec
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
    curves: dict[str, CurveSpec]
    cause_codes: dict[str, int]
    """The design's, by the names of its causes."""
    scores: ScoresSpec | None = None
    """Only for a method that predicts, in a scenario that is simulated."""
    level: float = DEFAULT_LEVEL

    @property
    def settings(self) -> list:
        """For a hash."""
        functions = [(f.derived.inner.text, f.candidates) for f in self.functions.values()]
        return [self.tests, list(self.functions), functions, self.curves, self.scores, self.level]


def functions_among(
    document: Document, parameters: Mapping[str, ParameterSpec], curves: Collection[str]
) -> dict[str, Function]:
    """The entries of `parameters` that are expressions."""
    texts = {alias: listed(parameter.of) for alias, parameter in parameters.items()}
    renamed = {alias: of for alias, of in texts.items() if alias not in curves}
    definitions = {alias: of[0] for alias, of in renamed.items() if of and _has_operator(of[0])}
    functions = {}
    for alias, of in renamed.items():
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
