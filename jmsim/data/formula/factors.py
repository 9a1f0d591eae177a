"""The functions that make factors, with R's arguments.

`learnt` is empty in a fit, and afterwards holds the levels, so that a few new rows are coded as
the whole table was.
"""

from collections.abc import Sequence
from itertools import pairwise, product
from math import prod
from typing import Any

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.columns import (
    TRUTH,
    Logical,
    by_code,
    distinct_labels,
    find_label,
    is_factor,
    is_text,
    label,
    numbers,
    parse_numbers,
)
from jmsim.data.formula.arguments import flag, one_number
from jmsim.data.formula.bases import MOST_COLUMNS
from jmsim.errors import examples, notices


class UnseenLevels(ValueError):
    def __init__(self, unseen: Sequence[str], levels: Sequence[str]) -> None:
        super().__init__(
            f"has the level {examples(map(repr, unseen))}, which the fit did not see. "
            f"Its levels are {examples(levels, 20)}."
        )


def labels_in_use(x: Any) -> list[str]:
    codes, labels = distinct_labels(x)
    return [labels[code] for code in np.unique(codes[codes >= 0])]


def codes_among(x: Any, levels: Sequence[str]) -> Ints:
    """Each row's place among the levels, or -1 where it is missing."""
    codes, labels = distinct_labels(x)
    place = {level: k for k, level in enumerate(levels)}
    placed = by_code([place.get(word, -1) for word in labels], codes, -1)
    if (unseen := np.unique(codes[(codes >= 0) & (placed < 0)])).size:
        raise UnseenLevels([labels[code] for code in unseen], levels)
    return placed


def spelt_as(wanted: Any, labels: Sequence[str]) -> list[str]:
    """A formula's labels as the data spell them. TRUE may stand for 1, or for yes."""
    spelt = []
    for word in map(label, np.ravel(wanted).tolist()):
        found = find_label(word, labels)
        if found is None and (isinstance(wanted, Logical) or word in ("TRUE", "FALSE")):
            alike = [
                known for known in labels if TRUTH.get(known.lower()) == TRUTH.get(word.lower(), 2)
            ]
            is_answer = all(known.lower() in TRUTH for known in labels)
            found = alike[0] if is_answer and len(alike) == 1 else None
        spelt.append(word if found is None else found)
    return spelt


def _categorical(codes: Ints, levels: Sequence[str], *, ordered: bool = False) -> Any:
    import pandas as pd

    if np.ndim(codes) != 1:
        raise ValueError("a factor needs a single column")
    return pd.Categorical.from_codes(codes, list(levels), ordered=ordered)


def factor(
    x: Any, levels: Any = None, labels: Any = None, *, ordered: Any = False, learnt: dict
) -> Any:
    if not learnt:
        present = labels_in_use(x)
        learnt["levels"] = present if levels is None else spelt_as(levels, present)
        if levels is not None and (unlisted := set(present) - set(learnt["levels"])):
            raise ValueError(f"the levels leave out {examples(sorted(unlisted))}")
        if len(set(learnt["levels"])) < len(learnt["levels"]):
            raise ValueError("a level is listed twice")
    codes = codes_among(x, learnt["levels"])
    return _labelled(codes, learnt["levels"], labels, ordered=flag(ordered, "ordered"))


def _labelled(codes: Ints, levels: Sequence[str], labels: Any, *, ordered: bool) -> Any:
    """Levels that are given the same label become one."""
    if labels is None:
        return _categorical(codes, levels, ordered=ordered)
    names = [label(value) for value in np.ravel(labels).tolist()]
    if len(names) != len(levels):
        raise ValueError(f"there are {len(names)} labels for the levels {examples(levels)}")
    distinct = list(dict.fromkeys(names))
    merged = by_code([distinct.index(name) for name in names], codes, -1)
    return _categorical(merged, distinct, ordered=ordered)


def as_factor(x: Any, *, learnt: dict) -> Any:
    """Unlike `factor`, it leaves a factor its unused levels."""
    if is_factor(x):
        return _categorical(*distinct_labels(x))
    return factor(x, learnt=learnt)


def ordered(x: Any, levels: Any = None, labels: Any = None, *, learnt: dict) -> Any:
    return factor(x, levels, labels, ordered=True, learnt=learnt)


def relevel(x: Any, ref: Any, *, learnt: dict) -> Any:
    given = as_factor(x, learnt=learnt.setdefault("factor", {}))
    if "levels" not in learnt:
        levels = list(given.categories)
        first = _reference(x, ref, levels)
        learnt["levels"] = [first, *(level for level in levels if level != first)]
    return _categorical(codes_among(given, learnt["levels"]), learnt["levels"])


def _reference(x: Any, ref: Any, levels: list[str]) -> str:
    """A number is a level's position, as in R. Where R would refuse it, it is a label."""
    if np.size(ref) != 1:
        raise ValueError("ref should be one level")
    named = spelt_as(ref, levels)[0]
    is_number = not is_text(ref) and not isinstance(ref, Logical)
    if is_number and is_factor(x) and one_number(ref, "ref") in range(1, len(levels) + 1):
        first = levels[int(one_number(ref, "ref")) - 1]
        if named in levels and named != first:
            notices.warning(
                "In relevel(), ref = %s is a position, as in R, so the reference is '%s'. "
                'For the label, write ref = "%s".',
                named,
                first,
                named,
            )
        return first
    if named not in levels:
        raise ValueError(f"there is no level '{named}' among {examples(levels)}")
    return named


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
    *,
    learnt: dict,
) -> Any:
    x = numbers(x)
    if not learnt:
        learnt["breaks"] = _breaks(x, numbers(breaks).ravel())
    edges = learnt["breaks"]
    closed_right = flag(right, "right")
    both_ends = flag(include_lowest, "include.lowest")
    codes = np.searchsorted(edges, x, "left" if closed_right else "right") - 1
    if both_ends:
        codes = np.where(x == edges[0], 0, codes)
        codes = np.where(x == edges[-1], len(edges) - 2, codes)
    outside = (codes < 0) | (codes > len(edges) - 2)
    if (lost := x[outside & ~np.isnan(x)]).size:
        advice = "Set include.lowest = TRUE" if np.isin(lost, edges).all() else "Widen the breaks"
        raise ValueError(f"the value {examples(lost.tolist())} is in no interval. {advice}")
    codes = np.where(outside, -1, codes)
    if isinstance(labels, Logical) and np.size(labels) == 1 and not labels:
        return np.where(outside, np.nan, codes + 1.0)
    digits = int(one_number(dig_lab, "dig.lab"))
    names = _interval_names(edges, digits, closed_right=closed_right, both_ends=both_ends)
    return _labelled(codes, names, labels, ordered=flag(ordered_result, "ordered_result"))


def _breaks(x: Floats, breaks: Floats) -> Floats:
    if len(breaks) == 1:
        if not 2 <= breaks[0] <= MOST_COLUMNS:
            raise ValueError(f"the number of intervals should be from 2 to {MOST_COLUMNS}")
        breaks = np.linspace(np.nanmin(x), np.nanmax(x), int(breaks[0]) + 1)
        margin = (breaks[-1] - breaks[0]) / 1000  # So that both extremes fall inside.
        breaks[0] -= margin
        breaks[-1] += margin
    breaks = np.sort(breaks)
    if not (breaks[1:] > breaks[:-1]).all():
        raise ValueError(f"the breaks {', '.join(map(label, breaks))} are not all different")
    return breaks


def _interval_names(
    edges: Floats, fewest_digits: int, *, closed_right: bool, both_ends: bool
) -> list[str]:
    for digits in range(min(max(fewest_digits, 1), 17), 18):
        written = [f"{edge + 0.0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(written)) == len(written):
            break
    form = "({},{}]" if closed_right else "[{},{})"
    names = [form.format(low, high) for low, high in pairwise(written)]
    if both_ends and closed_right:
        names[0] = f"[{names[0][1:]}"
    elif both_ends:
        names[-1] = f"{names[-1][:-1]}]"
    return names


def interaction(
    *parts: Any, drop: Any = False, sep: Any = ".", lex_order: Any = False, learnt: dict
) -> Any:
    """A level for each combination. The first factor varies fastest, or with lex.order slowest."""
    given = [as_factor(x, learnt=learnt.setdefault(k, {})) for k, x in enumerate(parts)]
    step = 1 if flag(lex_order, "lex.order") else -1
    slowest_first = given[::step]
    sizes = [len(part.categories) for part in slowest_first]
    if prod(sizes) > 100 * MOST_COLUMNS:
        raise ValueError(f"it has {prod(sizes)} levels; the limit is {MOST_COLUMNS}")
    combinations = product(*(part.categories for part in slowest_first))
    names = [str(sep).join(combination[::step]) for combination in combinations]
    if len(set(names)) < len(names):
        raise ValueError("two combinations would have the same name. Set another sep")
    own_codes = np.array([part.codes for part in slowest_first], dtype=int)
    codes = np.ravel_multi_index(tuple(own_codes), sizes, mode="clip")
    crossed = _categorical(np.where((own_codes < 0).any(axis=0), -1, codes), names)
    return factor(crossed, learnt=learnt.setdefault("all", {})) if flag(drop, "drop") else crossed


def as_numeric(x: Any, *, learnt: dict) -> Floats:
    """Of a factor, each level's position, as in R."""
    if not is_factor(x):
        return numbers(x)
    codes, levels = distinct_labels(x)
    if not learnt:
        learnt["levels"] = levels
        values = parse_numbers(levels)
        if not np.isnan(values).any() and (values != np.arange(1, len(levels) + 1)).any():
            notices.warning(
                "As in R, the numbers of a factor are its levels' positions 1, 2, ..., and not its "
                "labels %s. For those, write as.numeric(as.character(x)).",
                examples(levels),
            )
    codes = codes_among(x, learnt["levels"])
    return np.where(codes < 0, np.nan, codes + 1.0)


def as_integer(x: Any, *, learnt: dict) -> Floats:
    return np.trunc(as_numeric(x, learnt=learnt))


def as_character(x: Any) -> Any:
    codes, labels = distinct_labels(x)
    if isinstance(x, Logical):
        labels = ["TRUE" if word == "1" else "FALSE" for word in labels]
    return by_code(labels, codes, None)
