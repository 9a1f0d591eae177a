"""The lines of a summary that count the events, and that say how the frailty acts."""

from collections.abc import Sequence

import numpy as np

from jmsim.data.model_data import Intervals, Survival
from jmsim.data.process import EventProcess
from jmsim.structure.population import Population


def event_facts(survival: Survival) -> dict[str, str]:
    """By their labels. A line that does not apply is empty."""
    lines = {"Events": ", ".join(_of_cause(survival.exact, cause) for cause in survival.hazards)}
    if survival.intervals:
        cause = list(survival.hazards)[survival.intervals.cause - 1]
        lines[f"Times of {cause}" if cause else "Event times"] = _kinds_of_time(survival.intervals)
    if survival.process and survival.process.names_states:
        lines["Transitions"] = _table_of_transitions(survival.exact, survival.process)
        lines["Unobserved"] = _possibly_unobserved(survival, survival.process)
    return lines


def _of_cause(exact: Survival, cause: str) -> str:
    process = exact.process
    is_event = exact.row_status == 1 + list(exact.hazards).index(cause)
    if len(exact.hazards) == 1:  # The one formula of a mixture serves all its causes.
        is_event = exact.row_status > 0
    words = f"{is_event.sum():,}"
    if len(exact.hazards) > 1:
        words = f"{cause} {words}"
    if process and cause in process.recurrent:
        counts = np.bincount(exact.subject[is_event])
        spread = f"{np.count_nonzero(counts):,} subjects have from 1 to {counts.max():,}"
        return f"{words} ({process.in_words(cause)}; {spread})"
    return f"{words} ({process.in_words(cause)})" if process and process.names_states else words


def _kinds_of_time(intervals: Intervals) -> str:
    _, left, right, *_ = intervals
    is_inexact = np.isfinite(right) & (left < right)
    kinds = {
        "exact": left == right,
        "left-censored": is_inexact & (left == 0),
        "interval-censored": is_inexact & (left > 0),
        "right-censored": np.isinf(right),
    }
    return ", ".join(f"{is_so.sum():,} {kind}" for kind, is_so in kinds.items() if is_so.any())


def _table_of_transitions(exact: Survival, process: EventProcess) -> str:
    """As R's survcheck() gives it. A recurrent event leaves the state as it is, so is not there."""
    size = len(process.states)
    counts = np.zeros((size, size + 1), np.int64)
    target = process.targets[exact.row_status]
    moves = target >= 0
    np.add.at(counts, (exact.state[moves], target[moves]), 1)
    is_last = np.diff(exact.subject, append=-1) != 0
    last_state = np.where(moves, target, exact.state)[is_last]
    counts[:, size] = np.bincount(last_state, minlength=size)

    entered = [*np.unique(process.targets[process.targets >= 0]).tolist(), size]
    names = [*process.states, "(censored)"]
    rows = [["from \\ to", *(names[state] for state in entered)]]
    for state in np.flatnonzero(~process.is_absorbing):
        rows.append([names[state], *(f"{count:,}" for count in counts[state, entered])])
    return _aligned(rows)


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [[label.ljust(first), *map(str.rjust, cells, widths)] for label, *cells in rows]
    return "\n".join(map("  ".join, lines))


def _possibly_unobserved(survival: Survival, process: EventProcess) -> str:
    if not (intervals := survival.intervals):
        return ""
    is_unsure = np.isinf(intervals.right) & (intervals.left < survival.time)
    if not is_unsure.any():
        return ""
    first, entered = process.states[0], process.states[process.targets[intervals.cause]]
    return (
        f"{is_unsure.sum():,} of those counted as {first} until their exit may have become "
        f"{entered} after their last examination, which the likelihood allows for"
    )


def frailty_in_words(population: Population) -> str:
    """Nothing, unless some hazards share a frailty."""
    hazards = population.structure.hazards
    terms = {cause: hazard.frailty for cause, hazard in hazards.items() if hazard.frailty}
    if not terms:
        return ""
    variance = population.covariance[-1, -1]
    words = f"normal, with the variance {variance:.4f} (SD {variance**0.5:.4f})"
    if len(hazards) == 1:
        return words
    loadings = [f"1 in {cause} (fixed)" for cause, term in terms.items() if term.is_fixed]
    loadings += [
        f"{population.loading_of(term):.4f} in {cause}"
        for cause, term in terms.items()
        if not term.is_fixed
    ]
    return f"{words}; its loading is {', '.join(loadings)}"
