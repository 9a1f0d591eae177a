"""Settings given in steps: a study's design, a scenario's changes, a grid level's changes."""

from collections.abc import Iterator
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from jmsim.data.documents import Document, Place, Spec, problems
from jmsim.designs.settings import changed
from jmsim.errors import InputError
from jmsim.study.names import fill

MOST_SCENARIOS = 2000


class Override(NamedTuple):
    """Settings that change those before them, and where in the study file they stand."""

    place: Place
    settings: dict[str, Any]


class GridPoint(NamedTuple):
    name: str
    levels: dict[str, str]
    """By axis."""
    overrides: list[Override]
    """All that make its design."""


def merge(overrides: list[Override]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for override in overrides:
        merged = changed(merged, override.settings)
    return merged


def blame(document: Document, overrides: list[Override], key: Place, message: str) -> InputError:
    """An error placed in the last of the overrides that say most about the key."""

    def depth(override: Override) -> int:
        settings: Any = override.settings
        for reached, part in enumerate(key):
            if not isinstance(settings, dict) or part not in settings:
                return reached
            settings = settings[part]
        return len(key)

    candidates = [override for override in overrides if override.settings] or overrides
    culprit = max(reversed(candidates), key=depth)
    return document.error([*culprit.place, *key], message)


def parse_merged(
    document: Document,
    spec: type[Spec],
    overrides: list[Override],
    settings: dict[str, Any],
    context: str = "",
) -> Any:
    """Check the `settings` that the overrides gave. `context` ends each message."""
    try:
        return spec.model_validate(settings, context={"folder": Path(document.label).parent})
    except ValidationError as error:
        messages = [
            str(blame(document, overrides, key, why + context))
            for key, why in problems(error, settings).items()
        ]
        raise InputError("\n".join(messages)) from None


def expand_grid(
    document: Document, name: str, grid: dict[str, Any], base: list[Override]
) -> Iterator[GridPoint]:
    """Every combination of the axes' levels. Without axes, that is the scenario itself."""
    place = ["scenarios", name, "grid"]
    axes = {}
    for axis, levels in grid.items():
        axes[axis] = _overrides_by_level(place, axis, levels, base)
        if not levels or len(axes[axis]) < len(levels):
            raise document.error([*place, axis], "an axis needs levels, and each only once.")
    size = prod(map(len, axes.values()))
    if size > MOST_SCENARIOS:
        message = f"this gives {size:,} scenarios; the limit is {MOST_SCENARIOS:,}."
        raise document.error(place, message)
    for combination in product(*axes.values()):
        chosen = dict(zip(axes, combination, strict=True))
        unnamed = [f"{axis}={level}" for axis, level in chosen.items() if f"{{{axis}}}" not in name]
        of_levels = [axes[axis][level] for axis, level in chosen.items()]
        yield GridPoint(", ".join([fill(name, chosen), *unnamed]), chosen, [*base, *of_levels])


def _overrides_by_level(
    grid_place: Place, axis: str, levels: list | dict, base: list[Override]
) -> dict[str, Override]:
    if isinstance(levels, dict):
        return {
            level: Override([*grid_place, axis, level], changes or {})
            for level, changes in levels.items()
        }
    design = merge(base)
    return {
        _level_name(value): Override(grid_place, _nested(axis, value, design)) for value in levels
    }


def _level_name(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _nested(path: str, value: Any, design: Any) -> dict[str, Any]:
    """From a.b.c to {a: {b: {c: value}}}. A key that the design has may itself hold dots."""
    known = design if isinstance(design, dict) else {}
    matches = [key for key in known if path == key or path.startswith(f"{key}.")]
    key = max(matches, key=len) if matches else path.partition(".")[0]
    if key == path:
        return {key: value}
    return {key: _nested(path.removeprefix(f"{key}."), value, known.get(key))}
