"""Finding labels that label nothing, as a misspelt one does."""

from collections.abc import Sequence
from typing import NamedTuple

from jmsim.errors import suggestion
from jmsim.study.definition import table_layout
from jmsim.study.definition.spec import TableSpec
from jmsim.study.definition.study import Study
from jmsim.study.names import distinct
from jmsim.study.performance import measures


class LooseLabel(NamedTuple):
    place: list[str]
    name: str
    known: list[str]

    def complaint(self) -> str:
        return (
            f"there is no scenario, method, level, parameter or measure '{self.name}' to label. "
            f"{suggestion(self.name, self.known)}"
        )


def loose_labels(study: Study, estimated: Sequence[str] = ()) -> list[LooseLabel]:
    """`estimated` names the parameters of the fits, once those are known."""
    tables = study.spec.tables or {}
    in_tables = [name for table in tables.values() for name in _names_in(table)]
    known = distinct([*_names_of(study), *in_tables, *estimated])
    places = [["labels", name] for name in study.spec.labels]
    for key, table in tables.items():
        places += [["tables", key, "labels", name] for name in table.labels]
    return [LooseLabel(place, place[-1], known) for place in places if place[-1] not in known]


def _names_of(study: Study) -> list[str]:
    names = ["model", *study.spec.methods, *study.parameters, *study.test_names, *measures.labels()]
    for scenario in study.scenarios.values():
        names += [scenario.name, *scenario.methods, *scenario.true_names]
        names += [*scenario.levels, *scenario.levels.values()]
    return names


def _names_in(table: TableSpec) -> list[str]:
    """A table's rows and columns may have variables of their own, whose values can be labelled."""
    lines = table_layout.lines(table.rows) + table_layout.lines(table.columns)
    return [value for line in lines for value in line.values.values()]
