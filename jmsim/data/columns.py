"""The four kinds of column, which are R's, and the ways between them.

| Kind    | Held as                      | Missing |
|---------|------------------------------|---------|
| numbers | an array of floats           | NaN     |
| logical | a `Logical` array of 0 and 1 | NaN     |
| text    | an array of objects          | None    |
| factor  | a pandas `Categorical`       | code -1 |

Pandas is imported only where there are labels, so that a study is planned without it.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jmsim.arrays import Column, Flags, Floats, Ints
from jmsim.errors import InputError, counted, examples

_YES_AND_NO = (
    {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0},
    {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0},
    {"wahr": 1.0, "falsch": 0.0},
    {"vrai": 1.0, "faux": 0.0},
)
TRUTH = {word: value for words in _YES_AND_NO for word, value in words.items()}
TRUTH |= {"1": 1.0, "0": 0.0}

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"""(\d{{4}}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\d\d?[-/.](\d\d|\d{{4}})
        | \d\d?[-/.\ ]*{_MONTH}[-/.,\ ]*\d{{2,4}} | {_MONTH}[-/.\ ]*\d\d?[-/,\ ]+\d{{2,4}}
        )([T\ :]\d\d?:.*)?
        | (\d+\ days?,?\ )?\d+:\d\d(:[\d.]+)? | -?[\d.]+\ days?""",
    re.VERBOSE | re.IGNORECASE,
)


class Logical(np.ndarray):
    """TRUE and FALSE. They count as 1 and 0 in arithmetic, and as a factor in a model's terms."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array  # What is computed from them is plain.


def logical(truth: Any, missing: Any = False) -> Logical:
    return np.where(missing, np.nan, truth).view(Logical)


class ColumnKind(NamedTuple):
    """What a fit learnt of a column, so that new rows are read as its own were."""

    name: Literal["numbers", "logical", "text", "factor"]
    labels: tuple[str, ...] = ()
    ordered: bool = False


def kind_of(values: Any) -> ColumnKind:
    if is_factor(values):
        return ColumnKind("factor", tuple(map(label, values.categories)), values.ordered)
    if is_text(values):
        return ColumnKind("text", tuple(distinct_labels(values)[1]))
    return ColumnKind("logical" if isinstance(values, Logical) else "numbers")


def is_factor(values: Any) -> bool:
    return hasattr(values, "categories")


def is_text(values: Any) -> bool:
    """Whether it holds labels, as text or as a factor."""
    dtype = values.dtype if hasattr(values, "dtype") else np.dtype(type(values))
    return dtype.kind in "OU"


def is_missing(values: Any) -> Flags:
    if not is_text(values):
        return np.isnan(np.asarray(values))
    import pandas as pd

    return np.asarray(pd.isna(values))


def label(value: Any) -> str:
    """How a value is written as a level: 2, not 2.0."""
    return f"{value + 0.0:.15g}" if isinstance(value, float) else str(value)


def distinct_labels(values: Any) -> tuple[Ints, list[str]]:
    """Each row's place among the labels, or -1; and the labels, in a factor's order."""
    if is_factor(values):
        return values.codes.astype(int), [label(level) for level in values.categories]
    import pandas as pd

    array = np.asarray(values)
    codes, distinct = pd.factorize(array.ravel(), sort=not is_text(array))
    written = [label(value) for value in distinct.tolist()]
    labels = list(dict.fromkeys(written))  # 0.1 + 0.2 and 0.3 are one level.
    if is_text(array):
        labels.sort(key=lambda word: (word.casefold(), word.swapcase()))
    place = {word: k for k, word in enumerate(labels)}
    return by_code([place[word] for word in written], codes, -1).reshape(array.shape), labels


def by_code(entries: Sequence[Any], codes: Ints, missing: Any) -> Column:
    """Each row's entry, where the code -1 gives `missing`."""
    return np.array([*entries, missing], dtype=object if missing is None else None)[codes]


def parse_numbers(words: Iterable[str]) -> Floats:
    """NaN for a word that is no number."""
    return np.array([float(word) if _NUMBER.fullmatch(word) else np.nan for word in words])


def folded(word: str) -> str:
    return unicodedata.normalize("NFC", " ".join(word.split())).casefold()


def find_label(word: str, labels: Sequence[str]) -> str | None:
    """The label that a word means: itself, or else the only one like it in letters or in value."""
    if word in labels:
        return word
    alike = [known for known in labels if folded(known) == folded(word)]
    if not alike:
        number = parse_numbers([word])[0]
        alike = [labels[k] for k in np.flatnonzero(parse_numbers(labels) == number).tolist()]
    return alike[0] if len(alike) == 1 else None


def says_yes_or_no(labels: Sequence[str]) -> bool:
    """Whether labels are two answers. N, T and Y are three groups, and so are F and N two."""
    words = {word.lower() for word in labels}
    if {TRUTH.get(word) for word in words} != {0.0, 1.0}:
        return False
    return len(words) == 2 or any(words <= {*spellings, "0", "1"} for spellings in _YES_AND_NO)


class NotNumbers(ValueError):
    """Labels stand where numbers are needed. Whoever knows their name explains it."""

    def __init__(self, values: Any) -> None:
        self.values = values

    def explained(self, name: str, advice: str = "") -> InputError:
        codes, words = distinct_labels(self.values)
        if sum(bool(_DATE.fullmatch(word)) for word in words) > len(words) / 2:
            return dates_refused(f"'{name}'")
        is_word = np.isnan(parse_numbers(words))
        unreadable = np.atleast_1d(codes)[np.atleast_1d(by_code(list(is_word), codes, False))]
        shown = examples(repr(words[code]) for code in unreadable)
        if is_word.all():
            advice = f' Name the label that counts as 1, as in {name} == "LABEL".'
        count = counted(len(unreadable), "row")
        return InputError(f"'{name}' should be numeric, but has text in {count}: {shown}.{advice}")


def dates_refused(what: str) -> InputError:
    return InputError(
        f"{what} holds dates or durations. Convert them to numbers, such as years since each "
        "subject's entry."
    )


def holds_dates(labels: Sequence[str]) -> bool:
    return bool(labels) and all(map(_DATE.fullmatch, labels))


def numbers(values: Any) -> Floats:
    """Plain floats. Labels must be numbers, or yes and no, which count as 1 and 0."""
    if not is_text(values):
        return np.asarray(values, dtype=float)
    codes, words = distinct_labels(
        values.remove_unused_categories() if is_factor(values) else values
    )
    if all(word.lower() in TRUTH for word in words):
        return by_code([TRUTH[word.lower()] for word in words], codes, np.nan)
    parsed = parse_numbers(words)
    if np.isnan(parsed).any():
        raise NotNumbers(values)
    return by_code(list(parsed), codes, np.nan)


def as_number(values: Any, name: str) -> Floats:
    """`numbers` for a column, which an error then names."""
    try:
        return numbers(values)
    except NotNumbers as error:
        raise error.explained(name) from None


def numbers_or_codes(values: Any) -> Any:
    """Any covariate as numbers, with a code for each label."""
    return distinct_labels(values)[0] if is_text(values) else np.asarray(values, float)
