"""A marker's values: what a family allows, how labels become numbers, and detection limits."""

import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.data.columns import (
    TRUTH,
    by_code,
    distinct_labels,
    find_label,
    is_factor,
    is_text,
    label,
    parse_numbers,
    says_yes_or_no,
)
from jmsim.errors import InputError, examples, notices

MOST_GRADES = 30
ZERO = "zero"
"""The name of a hurdle's predictor for its zeros."""
_USUAL_ORDERS = [
    "none absent no normal minimal slight trace mild moderate marked severe critical",
    "none lowest low medium middle intermediate moderate high highest",
    "never rarely seldom sometimes often usually always",
    "bad poor fair good excellent",
    "0 i ii iii iv v vi vii viii ix x",
]


class Range(NamedTuple):
    """What a family's measurements may be."""

    labels: Literal["two", "grades"] | None = None
    allows: Callable[[Floats], Flags] | None = None
    wanted: str = ""
    """What it allows, in words."""
    needs_zeros: bool = False
    has_trials: bool = False
    """Whether a measurement is given as cbind(successes, failures)."""
    advice_on_zeros: str = ""
    """For a marker whose only values outside the range are zeros."""


class Measured(NamedTuple):
    y: Floats
    side: Floats
    """-1 at a lower detection limit, 1 at an upper one, and otherwise 0."""
    offset: Floats
    trials: Floats
    """Of a binomial marker, whose y is the share that succeed. Otherwise 1."""

    @classmethod
    def of(cls, y: Floats) -> "Measured":
        return cls(y, side=np.zeros(len(y)), offset=np.zeros(len(y)), trials=np.ones(len(y)))

    def take(self, rows: Any) -> "Measured":
        return Measured(self.y[rows], self.side[rows], self.offset[rows], self.trials[rows])


def coded_labels(values: Any, name: str, kind: str, learnt: dict) -> Floats | None:
    """0 and 1 for two labels, and 1, 2, ... for grades. None if the values are plain 0s and 1s.

    `learnt` keeps the labels in their order, for new rows.
    """
    codes, found = distinct_labels(values)
    used = [found[code] for code in np.unique(codes[codes >= 0])]
    if "labels" not in learnt:
        order = _two_labels if kind == "two" else _grades
        learnt["labels"] = order(values, name, found, used)
    labels = learnt["labels"]
    if not labels:
        return None
    places = []
    for word in found:
        meant = _meant(word, labels)
        if meant is None and word in used:
            raise InputError(
                f"The marker {name} has the label '{word}', but only "
                f"{examples(labels, 10)} are known."
            )
        places.append(np.nan if meant is None else labels.index(meant) + (kind == "grades"))
    return by_code(places, codes, np.nan).astype(float)


def _meant(word: str, labels: list[str]) -> str | None:
    truth = TRUTH.get(word.lower(), {"0": 0.0, "1": 1.0}.get(word))
    if len(labels) == 2 and says_yes_or_no(labels) and truth is not None:
        return labels[int(truth)]
    return find_label(word, labels)


def _two_labels(values: Any, name: str, found: list[str], used: list[str]) -> list[str]:
    if not is_text(values) or not np.isnan(parse_numbers(used)).any():
        return []
    if says_yes_or_no(used):
        by_answer = {TRUTH[word.lower()]: word for word in used}
        return [by_answer[0], by_answer[1]]
    if len(used) > 2:
        raise InputError(
            f"The binary marker {name} has {len(used)} labels: {examples(used, 10)}. Say which "
            f'count as 1, as in {name} == "{used[-1]}", or use family: ordinal.'
        )
    return used if is_factor(values) else _in_usual_order(used) or used


def _grades(values: Any, name: str, found: list[str], used: list[str]) -> list[str]:
    if len(used) > MOST_GRADES:
        raise InputError(
            f"The ordinal marker {name} has {len(used)} grades; the limit is {MOST_GRADES}."
        )
    numbers = parse_numbers(used)
    # A factor whose levels are merely alphabetical has not been given an order.
    if is_factor(values) and (values.ordered or used != sorted(used, key=str.casefold)):
        grades = used
        unused = [word for word in found if word not in used]
    elif np.isfinite(numbers).all():
        grades = [used[j] for j in np.argsort(numbers)]
        whole = (
            np.arange(numbers.min(), numbers.max()) if np.ptp(numbers) < MOST_GRADES else numbers
        )
        unused = (
            [label(n) for n in whole.tolist() if n not in numbers]
            if (numbers % 1 == 0).all()
            else []
        )
    else:
        grades = _in_usual_order(used) or (used if len(used) < 3 else [])
        unused = []
    if used and not grades:
        raise InputError(
            f"The order of the grades of {name} is not known: {examples(used, MOST_GRADES)}. List "
            f'them from the lowest, as in ordered({name}, c("lowest", ..., "highest")) on the '
            "left of its formula."
        )
    if unused:
        notices.warning(
            "No measurement of %s has the grade %s, so it is left out.", name, examples(unused)
        )
    return grades


def is_only_alphabetical(labels: list[str]) -> bool:
    """Whether these words are in the alphabet's order, and that is not known to be their own."""
    are_sorted = labels in (sorted(labels), sorted(labels, key=str.casefold))
    are_words = np.isnan(parse_numbers(labels)).any() and not says_yes_or_no(labels)
    return bool(are_sorted and are_words and _in_usual_order(labels) != labels)


def _in_usual_order(words: list[str]) -> list[str] | None:
    """If all are in one familiar scale, are letters, or differ in a number, as "grade 2" does."""
    for order in map(str.split, _USUAL_ORDERS):
        if len({word.lower() for word in words} & set(order)) == len(words):
            return sorted(words, key=lambda word: order.index(word.lower()))
    if all(len(word) == 1 for word in words) and "".join(words).lower() in "abcdefgh":
        return words
    numbers = [re.search(r"\d+", word) for word in words]
    ranks = {int(number[0]): word for number, word in zip(numbers, words, strict=True) if number}
    return [ranks[rank] for rank in sorted(ranks)] if len(ranks) == len(words) else None
