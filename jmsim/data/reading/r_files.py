"""The data frame in an RDS or RData file.

rdata parses the file. Only the frame's columns are then converted, each by its R class, since a
function or formula stored beside them should not stand in the way.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jmsim.data.reading.encoding import decode_words
from jmsim.errors import InputError, examples, notices

_MISSING_INTEGER64 = np.iinfo(np.int64).min
_LATIN1_FLAG = 4
_SECONDS_IN = {"Date": 86_400, "dates": 86_400, "POSIXct": 1}


def read_r(path: Path, rdata: Any, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    """`sheet` names one of several frames, which may be the items of a list."""
    with warnings.catch_warnings(action="ignore"):
        top = rdata.parser.parse_file(path).object
    stored = dict(_pairs(top)) if top.info.type.name == "LIST" else {"": top}
    reader = _Reader(str(path), encoding)
    frames = dict(found for name, item in stored.items() for found in reader.frames(name, item))
    if not frames:
        raise InputError(f"{path} holds no data frame.")
    chosen = [sheet] if sheet in frames else [n for n in frames if n.split("$")[-1] == sheet]
    if not chosen:  # A frame of its own comes before any in a list.
        chosen = [name for name in frames if name in stored] or list(frames)
    if len(chosen) != 1:
        raise InputError(
            f"{path} holds {len(frames)} data frames ({examples(frames, 20)}). Name one of them "
            f"with `sheet`{f', not {sheet!r}' if sheet else ''}."
        )
    columns = list(reader.columns(frames[chosen[0]]))
    frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    return frame.set_axis([name for name, _ in columns], axis=1)


def _pairs(pairlist: Any) -> Iterator[tuple[str, Any]]:
    """The named items of R's linked list, which holds attributes and the objects of RData."""
    while pairlist is not None and pairlist.info.type.name == "LIST":
        symbol = pairlist.tag.referenced_object or pairlist.tag
        item, pairlist = pairlist.value
        yield symbol.value.value.decode(errors="replace"), item


class _Reader:
    def __init__(self, label: str, encoding: str | None) -> None:
        self.label = label
        self.encoding = encoding

    def classes(self, item: Any) -> list[str]:
        return list(self._attribute(item, "class", []))

    def frames(self, name: str, item: Any) -> Iterator[tuple[str, Any]]:
        """The object itself, or those in a plain list, named as R would reach them."""
        if "data.frame" in self.classes(item):
            yield name, item
        elif item.info.type.name == "VEC" and not self.classes(item):
            names = list(self._attribute(item, "names", [])) or [""] * len(item.value)
            for place, (own, inner) in enumerate(zip(names, item.value, strict=True), start=1):
                yield from self.frames(f"{name}${own or place}".lstrip("$"), inner)

    def columns(self, frame: Any) -> Iterator[tuple[str, Any]]:
        """A matrix or a frame within the frame gives several, named as `write.csv` names them."""
        for name, item in zip(self._attribute(frame, "names", []), frame.value, strict=True):
            shape = self._attribute(item, "dim", [])
            if "data.frame" in self.classes(item):
                yield from ((f"{name}.{inner}", values) for inner, values in self.columns(item))
            elif len(shape) > 1 and shape[0] < len(item.value):
                parts = self._vector(item).reshape(-1, shape[0])
                names = self._column_names(item) or range(1, len(parts) + 1)
                yield from (
                    (f"{name}.{column}", part) for column, part in zip(names, parts, strict=True)
                )
            else:
                yield str(name), self._column(str(name), item)

    def _column_names(self, matrix: Any) -> list[str]:
        names = dict(_pairs(matrix.attributes)).get("dimnames")
        if names is None or len(names.value) != 2 or names.value[1].value is None:
            return []
        return list(self._vector(names.value[1]))

    def _column(self, name: str, item: Any) -> Any:
        classes = self.classes(item)
        if "integer64" in classes:  # Integers, stored in the bits of decimal numbers.
            whole = np.ascontiguousarray(item.value, dtype=float).view(np.int64)
            missing = whole == _MISSING_INTEGER64
            return pd.arrays.IntegerArray(whole, missing) if missing.any() else whole
        values = self._vector(item)
        if "factor" in classes:
            levels = self._attribute(item, "levels", [])
            levels = ["<NA>" if level is None else level for level in levels]  # addNA()
            codes = np.nan_to_num(values).astype(int) - 1
            return pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes)
        if unit := next((_SECONDS_IN[tag] for tag in classes if tag in _SECONDS_IN), None):
            seconds = np.where(np.isfinite(values), values * float(unit), np.nan)
            return seconds.astype("datetime64[s]")
        if "difftime" in classes:
            units = examples(self._attribute(item, "units", []))
            notices.warning("%s: the durations in '%s' were read in %s.", self.label, name, units)
        if item.info.type.name == "LGL":
            return pd.array(values, dtype="boolean") if np.isnan(values).any() else values == 1
        return self._without_user_missing(values, item)

    def _without_user_missing(self, values: Any, item: Any) -> Any:
        """SPSS's codes for missing, which haven keeps with `user_na = TRUE`."""
        missing = np.isin(values, self._attribute(item, "na_values", []))
        if len(ends := self._attribute(item, "na_range", [])):
            missing |= (values >= ends[0]) & (values <= ends[1])
        return pd.Series(values).mask(missing) if missing.any() else values

    def _attribute(self, item: Any, name: str, default: Any) -> Any:
        found = dict(_pairs(item.attributes)).get(name)
        return default if found is None else self._vector(found)

    def _vector(self, item: Any) -> Any:
        kind = item.info.type.name
        if kind == "STR":
            return self._text(item.value)
        if kind not in ("LGL", "INT", "REAL"):  # A column of lists is refused if it is used.
            return pd.Series([[]] * len(item.value), dtype=object).to_numpy()
        if np.ma.is_masked(item.value):
            return item.value.astype(float).filled(np.nan)
        return np.asarray(item.value, dtype=np.int64 if kind == "INT" else float)

    def _text(self, strings: list[Any]) -> Any:
        """R marks text as Latin-1 or UTF-8, or else leaves it as its system wrote it."""
        stored = [
            string.value.decode("latin-1").encode()
            if string.info.gp & _LATIN1_FLAG
            else string.value
            for string in strings
        ]
        distinct = [word for word in dict.fromkeys(stored) if word is not None]
        text = dict(zip(distinct, decode_words(distinct, self.label, self.encoding), strict=True))
        return np.array([text.get(word) for word in stored], dtype=object)
