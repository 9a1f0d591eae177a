"""Names in a table that leave a study valid, but would leave the table's cells blank."""

from collections.abc import Iterable

from jmsim.errors import suggestion
from jmsim.study.definition.study import Study
from jmsim.study.names import CellKey, distinct


def unknown_parameters(
    study: Study, keys: Iterable[CellKey], estimated: Iterable[str]
) -> dict[str, str]:
    """Those of a table's cells, each with a suggestion. Only a fit knows all its parameters."""
    known = distinct([*study.declared_names, *estimated])
    unknown = {}
    for parameter in distinct(key.parameter for key in keys):
        # A short name is declared whatever it stands for, so the names behind it are checked.
        names = [study.spelt(name) for name in study.names_of(parameter)]
        is_computed = any(name in study.functions for name in names)
        if not is_computed and not set(names) & set(known):
            unknown[names[0]] = suggestion(names[0], known)
    return unknown
