"""Who is at risk when: from atoms to subjects' weights, and from subjects back to risk sets.

An *episode* is an interval (start, stop] on which a subject's covariates stay the same. For each
cause at risk it covers a run of atoms, which the panels cut into *segments*. A subject's kth
segment fills its kth *layer* of `width` *slots*, one for each pseudo-time. Slots left over weigh
zero.
Equations are those of docs/derivations.md.
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.hazard.timegrid import TimeGrid
from jmsim.engine.numerics.jit import borrowed, kernel, leaf


@borrowed
class EpisodesAtRisk(NamedTuple):
    """An entry for each episode and cause at risk, in order of subject."""

    subject: Ints
    episode: Ints  # its row of `Terms.multipliers`
    cause: Ints
    baseline: Ints
    start: Floats  # on that baseline's clock
    stop: Floats


@borrowed
class Segments(NamedTuple):
    start: Ints  # (subjects + 1,) where each subject's segments begin
    episode: Ints
    cause: Ints
    stretch: Ints
    first_time: Ints  # its first column of `Terms.curves`
    enter: Ints  # its first atom
    exit: Ints  # one past its last
    record: Ints  # its place among the segments that cover part of a stretch, or -1
    by_exit: Ints  # those segments, in order of their exit
    by_enter: Ints  # those that enter after their stretch begins, in that order


def segments_of(grid: TimeGrid, episodes: EpisodesAtRisk, subjects: int) -> Segments:
    start, fields = _cut(grid, episodes, subjects)
    episode, cause, stretch, enter, exit = fields
    enters_late = enter > grid.stretch_start[stretch]
    partial = np.flatnonzero(enters_late | (exit < grid.stretch_start[stretch + 1]))
    late = np.flatnonzero(enters_late)
    record = np.full(len(enter), -1)
    record[partial] = np.arange(len(partial))
    return Segments(
        start=start,
        episode=episode,
        cause=cause,
        stretch=stretch,
        first_time=stretch % grid.panels * grid.spread.shape[1],
        enter=enter,
        exit=exit,
        record=record,
        by_exit=partial[np.argsort(exit[partial], kind="stable")],
        by_enter=late[np.argsort(enter[late], kind="stable")],
    )


@kernel
def _cut(grid: TimeGrid, episodes: EpisodesAtRisk, subjects: int) -> tuple[Ints, Ints]:
    """The ranges of the sums in (D9). One round counts the segments, and a second lists them."""
    start = np.zeros(subjects + 1, np.int64)
    fields = np.empty((5, 0), np.int64)
    for is_listing in range(2):
        count = 0
        for s in range(len(episodes.subject)):
            first = episodes.baseline[s] * grid.panels
            low = grid.stretch_start[first]
            high = grid.stretch_start[first + grid.panels]
            # One who enters at 0 is at risk for an event at 0.
            enter = _after(grid.atoms, low, high, episodes.start[s]) if episodes.start[s] else low
            exit = _after(grid.atoms, low, high, episodes.stop[s])
            for stretch in range(first, first + grid.panels):
                own_enter = max(enter, grid.stretch_start[stretch])
                own_exit = min(exit, grid.stretch_start[stretch + 1])
                if own_enter >= own_exit:
                    continue
                if is_listing:
                    fields[0, count] = episodes.episode[s]
                    fields[1, count] = episodes.cause[s]
                    fields[2, count] = stretch
                    fields[3, count] = own_enter
                    fields[4, count] = own_exit
                count += 1
            start[episodes.subject[s] + 1] = count
        if not is_listing:
            fields = np.empty((5, count), np.int64)
    for i in range(subjects):
        start[i + 1] = max(start[i + 1], start[i])
    return start, fields


@leaf
def _after(atoms: Floats, low: int, high: int, time: float) -> int:
    """The first of these atoms that is not at or before the time, as the sum in (D8) needs."""
    while low < high:
        middle = (low + high) // 2
        if atoms[middle] <= time:
            low = middle + 1
        else:
            high = middle
    return low


@leaf
def count_layers(segments: Segments, first: int, last: int) -> int:
    """How many layers the sums (D9) of these subjects take."""
    layers = 1
    for i in range(first, last):
        layers = max(layers, segments.start[i + 1] - segments.start[i])
    return layers


@kernel
def slot_weights(
    grid: TimeGrid, segments: Segments, running: Floats, first: int, last: int
) -> Floats:
    """The weights W of (D9), as (slots, subjects)."""
    width = running.shape[1]
    weights = np.zeros((count_layers(segments, first, last) * width, last - first))
    for i in range(last - first):
        for layer, s in enumerate(range(segments.start[first + i], segments.start[first + i + 1])):
            enters_late = segments.enter[s] > grid.stretch_start[segments.stretch[s]]
            for m in range(width):
                before = running[segments.enter[s] - 1, m] if enters_late else 0.0
                weights[layer * width + m, i] = running[segments.exit[s] - 1, m] - before
    return weights


def empty_records(grid: TimeGrid, segments: Segments, quantities: int) -> Floats:
    """Room for `add_to_risk_sets`. Each subject writes only its own, so threads can share it."""
    return np.empty((len(segments.by_exit), quantities, grid.spread.shape[1]))


@kernel
def empty_stretch_sums(grid: TimeGrid, quantities: int) -> Floats:
    """Zeros, in which `add_to_risk_sets` gathers its part of (D15)."""
    return np.zeros((len(grid.stretch_start) - 1, quantities, grid.spread.shape[1]))


@leaf
def add_to_risk_sets(
    segments: Segments, first: int, values: Floats, stretch_sums: Floats, records: Floats
) -> None:
    """Keep a block's (quantities, slots, subjects) `values` for the risk sets of (D15).

    A segment that covers its whole stretch joins that stretch's sum. Any other has its own record.
    """
    quantities, _, n = values.shape
    width = records.shape[2]
    for i in range(n):
        for layer, s in enumerate(range(segments.start[first + i], segments.start[first + i + 1])):
            record = segments.record[s]
            stretch = segments.stretch[s]
            for a in range(quantities):
                for m in range(width):
                    if record < 0:
                        stretch_sums[stretch, a, m] += values[a, layer * width + m, i]
                    else:
                        records[record, a, m] = values[a, layer * width + m, i]


@kernel
def risk_set_sums(
    grid: TimeGrid, segments: Segments, stretch_sums: Floats, records: Floats
) -> Floats:
    """(atoms, quantities): the sums s_j of (D15) times the exposure, by the transpose of (D9).

    Going back through a stretch, a segment joins at its exit and leaves at its entry.
    """
    stretches, quantities, width = stretch_sums.shape
    spread = grid.spread
    exit, enter, record = segments.exit, segments.enter, segments.record
    by_exit, by_enter = segments.by_exit, segments.by_enter
    flat = records.reshape(len(records), quantities * width)
    sums = np.empty((len(spread), quantities))
    joining = len(by_exit) - 1
    leaving = len(by_enter) - 1
    for stretch in range(stretches - 1, -1, -1):
        held = stretch_sums[stretch].copy().reshape(quantities * width)
        for j in range(grid.stretch_start[stretch + 1] - 1, grid.stretch_start[stretch] - 1, -1):
            while joining >= 0 and exit[by_exit[joining]] > j:
                _add_record(held, 1.0, flat, record[by_exit[joining]])
                joining -= 1
            while leaving >= 0 and enter[by_enter[leaving]] > j:
                _add_record(held, -1.0, flat, record[by_enter[leaving]])
                leaving -= 1
            atom = np.uint64(j)  # Unsigned, so that numba tests for no negative index.
            for a in range(quantities):
                total = 0.0
                for m in range(width):
                    total += spread[atom, m] * held[np.uint64(a * width + m)]
                sums[atom, a] = total
    return sums


@leaf
def _add_record(held: Floats, sign: float, records: Floats, record: int) -> None:
    """One segment's part in the sums of (D15)."""
    for k in range(len(held)):
        held[k] += sign * records[record, k]
