"""Values as plain JSON, and back. Reading makes only numbers, text, lists, dicts and arrays."""

import math
from typing import Any

import numpy as np
import pandas as pd

_KINDS = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_, "O": object, "U": object}


def to_plain(value: Any) -> Any:
    """What JSON lacks becomes a mapping with a key that starts with $."""
    if isinstance(value, np.ndarray):
        items = to_plain(value.ravel().tolist())
        return {"$array": items, "kind": value.dtype.kind, "shape": list(value.shape)}
    if isinstance(value, np.generic):
        return to_plain(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"$number": str(value)}
    if isinstance(value, list | tuple):
        return list(map(to_plain, value))
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: to_plain(item) for key, item in value.items()}
        return {"$pairs": to_plain(list(value.items()))}
    assert isinstance(value, str | int | float | None), f"{type(value)} has no saved form."
    return value


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(from_plain, value))
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return np.array(from_plain(value["$array"]), _KINDS[value["kind"]]).reshape(value["shape"])
    if "$number" in value:
        return float(value["$number"])
    if "$pairs" in value:
        return dict(from_plain(value["$pairs"]))
    return {key: from_plain(item) for key, item in value.items()}


def column_to_saved(column: Any) -> dict[str, Any]:
    """A column of a user's table. A factor keeps its levels."""
    series = pd.Series(column)
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = column_to_saved(series.cat.categories)["values"]
        return {
            "codes": series.cat.codes.to_numpy(),
            "levels": levels,
            "ordered": series.cat.ordered,
        }
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
        return {"values": series.to_numpy()}
    cells = series.astype(object).where(series.notna(), None)
    kept = [c if isinstance(c, str | int | float | np.number | None) else str(c) for c in cells]
    return {"values": np.array(kept, object)}


def column_from_saved(saved: dict[str, Any]) -> Any:
    if "codes" in saved:
        return pd.Categorical.from_codes(saved["codes"], saved["levels"], bool(saved["ordered"]))
    return pd.Series(saved["values"]).infer_objects()
