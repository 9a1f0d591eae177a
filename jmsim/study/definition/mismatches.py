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
    named = distinct(key.parameter for key in keys)
    return {name: suggestion(name, known) for name in named if name not in known}
