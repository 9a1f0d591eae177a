"""A user's own words for the names in a fit's table or figure."""

from collections.abc import Mapping

from jmsim.errors import InputError, suggestion


class UsersLabels:
    """It notes each name that is looked up, so that a label for no such name can be refused."""

    def __init__(self, given: Mapping[str, str] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(
                f"labels should be a dict from names to their words, not {given!r:.60}."
            )
        self._given = {str(name): str(words) for name, words in (given or {}).items()}
        self._known: dict[str, None] = {}

    def of(self, name: object, default: str | None = None) -> str:
        key = str(name)
        self._known[key] = None
        return self._given.get(key, key if default is None else default)

    def refuse_unknown(self) -> None:
        for name in self._given:
            if name not in self._known:
                hint = suggestion(name, filter(None, self._known))
                raise InputError(f"labels: there is no '{name}' to label. {hint}")
