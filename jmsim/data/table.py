"""A table as named columns of the kinds in `columns`, whatever it came from."""

import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jmsim.arrays import Column, Flags, Ints
from jmsim.data.columns import (
    TRUTH,
    ColumnKind,
    Logical,
    as_number,
    by_code,
    dates_refused,
    find_label,
    label,
    parse_numbers,
    says_yes_or_no,
)
from jmsim.data.formula.expressions import Expression
from jmsim.errors import InputError, counted, examples, notices, suggestion

MISSING = frozenset(
    {"", ".", "-", "--", "?", "na", "n/a", "n.a.", "n.a", "nan", "null", "#n/a", "#null!", "<na>"}
    | {"\u2013", "\u2014", "\\n", "(null)", "(blank)"}
)
"""Lower-case spellings of a missing value, in any column."""

WORDS_FOR_MISSING = frozenset({"none", "nil", "missing", "unknown"})
"""Missing among numbers. Among labels, they may be real levels."""

MISSING_NUMBER = MISSING | WORDS_FOR_MISSING


class Table:
    def __init__(self, columns: Mapping[Any, Any] | pd.DataFrame, label: str) -> None:
        if isinstance(columns, pd.DataFrame):
            levels = [name for name in columns.index.names if name and name not in columns]
            columns = columns.reset_index(levels) if levels else columns
        self.label = label
        self._source = columns
        names = columns.columns.tolist() if isinstance(columns, pd.DataFrame) else columns
        self._names = {str(name): name for name in names}
        self._raw: dict[str, Any] = {}
        self._loose_matches: dict[str, str | None] = {}
        self._converted: dict[tuple[str, bool], Any] = {}

    @property
    def names(self) -> list[str]:
        return list(self._names)

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self._source)

    def find(self, name: str) -> str | None:
        """The column's own name, forgiving letter case, stray spaces, and dots for spaces."""
        if name in self._names:
            return name
        if name not in self._loose_matches:
            matches = [spelling for spelling in self._names if loosely(spelling) == loosely(name)]
            self._loose_matches[name] = matches[0] if len(matches) == 1 else None
            if len(matches) == 1:
                notices.warning(
                    "%s: the column '%s' was taken for '%s'.", self.label, *matches, name
                )
        return self._loose_matches[name]

    def raw(self, name: str, advice: str = "") -> Any:
        spelling = self.find(name)
        if spelling is None:
            raise InputError(
                f"{self.label} has no column '{name}'. {suggestion(name, self._names)}{advice}"
            )
        if spelling not in self._raw:
            self._raw[spelling] = self._source[self._names[spelling]]
        column = self._raw[spelling]
        if column.ndim != 1:
            raise InputError(f"{self.label} has {column.shape[1]} columns named '{spelling}'.")
        return column

    def ids(self, name: str) -> Column:
        """Ids keep their type and their spelling, but for spaces around them."""
        advice = " Set `id` to the column that tells subjects apart." if name == "id" else ""
        values = _as_array(self.raw(name, advice))
        if values.dtype.kind == "f" and (np.spacing(np.abs(values)) > 1).any():
            notices.warning(
                "%s: '%s' holds decimal numbers too long to keep all their digits, so different "
                "ids may have become one. Store ids as text.",
                self.label,
                name,
            )
        if values.dtype.kind in "iuf":
            return values
        codes, distinct = pd.factorize(values)
        ids = list(distinct)
        if any(isinstance(id, str) for id in ids):  # Beside text, 7 and "7" are one id.
            ids = [unicodedata.normalize("NFC", label(id).strip()) or None for id in ids]
        return by_code(ids, codes, None)

    def rows_where(self, condition: Expression) -> Flags:
        """As in R's `subset`, a row for which the condition is missing does not meet it."""
        condition = condition.given_columns(self._names)
        columns = {
            name: self.column(name, as_labels=name in condition.as_text)
            for name in condition.variables
        }
        truth = as_number(condition.evaluate(columns), condition.text)
        return np.broadcast_to(truth, len(self.frame())) == 1

    def column(self, name: str, *, as_labels: bool = False) -> Any:
        """`as_labels` says that a formula uses it as labels, so `none` beside numbers is one."""
        if (name, as_labels) not in self._converted:
            self._converted[name, as_labels] = self._convert(name, as_labels=as_labels)
        return self._converted[name, as_labels]

    def column_like(self, name: str, kind: ColumnKind) -> Any:
        """New rows of a column that a fit has seen. A few rows cannot show what kind it is."""
        if kind.name in ("numbers", "logical"):
            values = as_number(self.column(name), name)
            return values.view(Logical) if kind.name == "logical" else values
        codes, words = self._words(name)
        labels = [_as_in_fit(word, kind.labels) for word in words]
        unseen = [word for word in dict.fromkeys(labels) if word and word not in kind.labels]
        if unseen:
            listed = examples(map(repr, unseen))
            notices.warning("%s: the fit did not see %s in '%s'.", self.label, listed, name)
        values = by_code(labels, codes, None)
        if kind.name == "text":
            return values
        return pd.Categorical(values, [*kind.labels, *unseen], ordered=kind.ordered)

    def _convert(self, name: str, *, as_labels: bool) -> Any:
        column = self.raw(name)
        kind = getattr(column.dtype, "kind", "O")
        if kind in "iufb":
            if isinstance(column.dtype, np.dtype):
                values = _as_array(column).astype(float, copy=False)
            else:
                values = column.to_numpy(dtype=float, na_value=np.nan)
            return values.view(Logical) if kind == "b" else values
        if kind in "Mm":
            raise dates_refused(f"{self.label}: '{name}'")
        if isinstance(column.dtype, pd.CategoricalDtype):
            return pd.Categorical(column)
        codes, words = self._words(name)
        parsed = parse_numbers(words)
        others = {words[k].lower() for k in np.flatnonzero(np.isnan(parsed))} - MISSING
        found = parsed[~np.isnan(parsed)]
        if as_labels:  # 1.1 and 1.10 may be different codes.
            holds_numbers = not others and len(set(found)) == len(found)
        else:
            holds_numbers = others <= WORDS_FOR_MISSING and (len(found) > 0 or len(others) < 2)
        if not holds_numbers:
            return self._as_labels(name, words, codes)
        if len(found) and not as_labels:
            notices.warning(
                "%s: the text in '%s' was read as numbers%s. For a factor, write factor(%s).",
                self.label,
                name,
                f", and {examples(map(repr, sorted(others)))} as missing" if others else "",
                name,
            )
        return np.append(parsed, np.nan)[codes]

    def _words(self, name: str) -> tuple[Ints, list[str]]:
        """Each row's place among the distinct values, or -1; and those values as tidy text."""
        try:
            codes, distinct = pd.factorize(np.asarray(self.raw(name), dtype=object))
        except TypeError:
            raise InputError(f"{self.label}: '{name}' holds lists, not single values.") from None
        # An accented letter can be stored as one character or as two.
        return codes, [unicodedata.normalize("NFC", " ".join(str(v).split())) for v in distinct]

    def _as_labels(self, name: str, words: list[str], codes: Ints) -> Column:
        counts = np.bincount(codes + 1)[1:]
        missing = missing_labels(has_plus="+" in words)
        if blanked := [k for k, word in enumerate(words) if word and word.lower() in missing]:
            notices.warning(
                "%s: in '%s', %s was read as missing (%s). If it is a label, rename it.",
                self.label,
                name,
                examples(repr(words[k]) for k in blanked),
                counted(counts[blanked].sum(), "row"),
            )
        # Labels that differ only in case become the commonest spelling...
        spelling: dict[str, str] = {}
        for _, word in sorted(zip(-counts, words, strict=True)):
            if word.lower() not in missing:
                spelling.setdefault(word.casefold(), word)
        labels = [spelling.get(word.casefold()) for word in words]
        if len(spelling) == 1:  # ... unless nothing else tells them apart, as in AA, Aa and aa.
            labels = [given and word for given, word in zip(labels, words, strict=True)]
        respelt = [word for old, word in zip(labels, words, strict=True) if old and old != word]
        if respelt and not says_yes_or_no(list(spelling)):
            notices.warning(
                "%s: in '%s', letter case was ignored in %s.", self.label, name, examples(respelt)
            )
        return by_code(labels, codes, None)


def _as_in_fit(word: str, labels: tuple[str, ...]) -> str | None:
    """The fit's spelling of a new label, which a file may have turned into a number."""
    if (found := find_label(word, labels)) is not None:
        return found
    if word.lower() in MISSING:
        return None
    alike = {find_label(word.replace(",", mark), labels) for mark in (".", "")} - {None}
    truth = TRUTH.get(word.lower(), parse_numbers([word])[0])
    if says_yes_or_no(labels):
        return next((spelling for spelling in labels if TRUTH[spelling.lower()] == truth), word)
    return alike.pop() if len(alike) == 1 else word


def missing_labels(*, has_plus: bool) -> frozenset[str]:
    """Beside the grade +, a dash is a grade too."""
    return MISSING - {"-", "--", "\u2013"} if has_plus else MISSING


def _as_array(column: Any) -> Column:
    return np.asarray(column.array if isinstance(column, pd.Series) else column)


def for_each_marker(data: Any, markers: list[str]) -> list[Any]:
    """From one source, a list, or a mapping by marker, to a list with a source for each."""
    if isinstance(data, Mapping):
        if set(data) != set(markers):
            raise InputError(
                f"data has tables for {examples(data)}, but the markers are {examples(markers)}."
            )
        return [data[name] for name in markers]
    if not isinstance(data, list | tuple):
        return [data] * max(len(markers), 1)
    if len(data) != len(markers):
        raise InputError(f"data has {len(data)} tables for {len(markers)} markers.")
    return list(data)


def loosely(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().replace(".", " ").replace("_", " ")
    return " ".join(plain.split())
