"""A design's settings: changed as a scenario does, and written as YAML that a person can edit."""

from typing import Any

import yaml

from jmsim.designs.visits import kind_of_visits


def changed(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Mappings merge key by key, and None removes a key."""
    merged = _kept(base, changes)
    for key, value in changes.items():
        if value is None:
            merged.pop(key, None)
        elif isinstance(value, dict):
            earlier = merged[key] if isinstance(merged.get(key), dict) else {}
            if key == "visits" and _is_another_scheme(earlier, value):
                earlier = {}
            merged[key] = changed(earlier, value)
        else:
            merged[key] = value
    return merged


def _is_another_scheme(visits: dict[str, Any], changes: dict[str, Any]) -> bool:
    """Coefficients alone name no scheme, since both a rate and gaps take them."""
    if changes.keys() == {"coefficients"} and "gaps" in visits:
        return False
    return kind_of_visits(visits) != kind_of_visits(changes)


def _kept(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A new distribution starts afresh. An event rate and a single log rate replace each other."""
    names_distribution = "distribution" in base and "distribution" in changes
    if names_distribution and changes["distribution"] != base["distribution"]:
        return {}
    kept = dict(base)
    if changes.get("event_rate") and not isinstance(base.get("log_rate"), list):
        kept.pop("log_rate", None)
    if not isinstance(changes.get("log_rate"), list | None):
        kept.pop("event_rate", None)
    return kept


_WIDTH = 160


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)

    def represent_number(self, number: float) -> yaml.Node:
        is_whole = number.is_integer() and abs(number) < 1e15
        return self.represent_int(int(number)) if is_whole else self.represent_float(number)

    def represent_items(self, items: list) -> yaml.Node:
        """Sentences, formulas and a matrix's rows have a line each."""
        is_short = not any(isinstance(item, list | dict) or " " in str(item) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, is_short or len(items) > 20)


_Dumper.add_representer(float, _Dumper.represent_number)
_Dumper.add_representer(list, _Dumper.represent_items)


def as_yaml(settings: dict[str, Any]) -> str:
    """The outer mapping has a line for each key, and the innermost ones are in braces."""
    node = _Dumper(None, default_flow_style=None, sort_keys=False).represent_data(settings)  # type: ignore[arg-type]
    assert isinstance(node, yaml.MappingNode)
    node.flow_style = False
    return yaml.serialize(node, Dumper=_Dumper, allow_unicode=True, width=_WIDTH)
