"""Names as a study file gives them: one or several, in selections, or as templates."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import BeforeValidator

_Item = TypeVar("_Item")

# YAML reads the measure `true` as a flag.
Name = Annotated[str, BeforeValidator(lambda name: "true" if name is True else name)]
Names = Name | list[Name]
Selection = dict[str, Names]
"""Values of scenario, method, parameter and measure, or of variables that those mention in { }."""


MEASURES_OF_FITS = ("converged", "selected_by_aic", "selected_by_bic", "seconds")
"""Their parameter is `model`."""


class CellKey(NamedTuple):
    """What one number of a summary, a table or a paper is about."""

    scenario: str
    method: str
    parameter: str
    measure: str

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> "CellKey":
        return cls(*(row[name] for name in cls._fields))

    @property
    def parts(self) -> list["CellKey"]:
        """Two for a measure such as `mean (empirical_se)`, and otherwise one."""
        return [self._replace(measure=measure) for measure in measures_in(self.measure)]


def measures_in(text: str) -> list[str]:
    match = re.fullmatch(r"(\w+) *\((\w+)\)", text)
    return list(match.groups()) if match else [text]


def listed(names: Names | None) -> list[str]:
    if isinstance(names, str):
        return [names]
    return names or []


def blocks(selections: Selection | list[Selection]) -> list[Selection]:
    return selections if isinstance(selections, list) else [selections]


def selects(selection: Selection, cell: Mapping[str, str]) -> bool:
    return all(cell[name] in listed(values) for name, values in selection.items())


def fill(template: str, values: Mapping[str, str]) -> str:
    """Replace {name} where the name is known. Other braces are just text."""
    return re.sub(r"\{([^{}]*)\}", lambda match: values.get(match[1], match[0]), template)


def distinct(items: Iterable[_Item]) -> list[_Item]:
    """Each item once, in the order in which they first come."""
    return list(dict.fromkeys(items))


SCORING = "jmsim.study.scoring.test_sets"
"""Imported by name, so that only the hashes of methods that are scored cover prediction."""
