"""From a design's subjects to its two tables, with late entry, switches and several events."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.designs.terms import Columns


class EarlierEvents(NamedTuple):
    """Those after which follow-up goes on, in order of subject and time."""

    subject: Ints = np.empty(0, np.int64)
    time: Floats = np.empty(0)
    status: Ints = np.empty(0, np.int64)

    def take(self, rows: Ints | Flags) -> "EarlierEvents":
        return EarlierEvents(*(column[rows] for column in self))


class Subjects(NamedTuple):
    drawn: Columns
    """Each covariate; or for a switch, the time at which it switches on."""
    b: Floats
    entry: Floats
    exit: Floats
    status: Ints
    censored: Floats
    """When follow-up would have ended, had no event ended it."""
    earlier: EarlierEvents = EarlierEvents()
    interval: tuple[Floats, Floats] | None = None
    """The examinations on the left and right of an event. The right is NaN if none found it."""

    def covariates_at(self, times: Floats, switches: Sequence[str]) -> Columns:
        """`times` are (subjects, any)."""
        switched = {name: (times > self.drawn[name][:, None]).astype(np.int64) for name in switches}
        return self.drawn | switched


def visit_table(
    subjects: Subjects,
    times: Floats,
    kept: Flags,
    measured: Columns,
    switches: Sequence[str],
    in_markers: Sequence[str],
) -> Columns:
    """A switch in a marker's formula gets rows without markers, at time 0 and when it turns on.

    A fit carries covariates forward from visits, and so then knows this one exactly.
    """
    subject = [np.nonzero(kept)[0]]
    time = [times[kept]]
    for name in in_markers:
        switched = np.flatnonzero(subjects.drawn[name] < subjects.exit)
        unseen = switched[times[switched, 0] > subjects.drawn[name][switched]]
        subject += [unseen, switched]
        time += [np.zeros(len(unseen)), subjects.drawn[name][switched]]
    order = np.lexsort((np.concatenate(time), np.concatenate(subject)))
    row_subject = np.concatenate(subject)[order]
    row_time = np.concatenate(time)[order]
    table = {"id": row_subject + 1, "time": row_time}
    for name, values in measured.items():
        unmeasured = np.full(len(order) - kept.sum(), np.nan)
        table[name] = (np.append(values[kept], unmeasured) if in_markers else values[kept])[order]
    return table | _covariates(subjects, switches, row_subject, row_time)


def subject_table(
    subjects: Subjects, switches: Sequence[str], status_name: str, *, has_start: bool
) -> Columns:
    """A new row starts at each switch, and after each event."""
    earlier = subjects.earlier
    everyone = np.arange(len(subjects.entry))
    # Each row is given by its end: whose it is, its time, and its status.
    ends = [earlier, (everyone, subjects.exit, subjects.status)]
    for name in switches:
        at = subjects.drawn[name]
        switched = np.flatnonzero((at > subjects.entry) & (at < subjects.exit))
        ends.append((switched, at[switched], 0 * switched))
    subject, stop, status = map(np.concatenate, zip(*ends, strict=True))
    order = np.lexsort((stop, subject))
    subject, stop, status = subject[order], stop[order], status[order]
    is_first = np.diff(subject, prepend=-1) != 0
    start = np.where(is_first, subjects.entry[subject], np.roll(stop, 1))
    table = {"id": subject + 1, **({"start": start} if has_start else {})}
    table |= {"time": stop, status_name: status}
    if subjects.interval:
        left, right = subjects.interval
        table |= {"left": left[subject], "right": right[subject]}
    return table | _covariates(subjects, switches, subject, start)


def _covariates(
    subjects: Subjects, switches: Sequence[str], subject: Ints, time: Floats
) -> Columns:
    """Their values just after each time."""
    columns = {name: values[subject] for name, values in subjects.drawn.items()}
    return columns | {name: (time >= columns[name]).astype(np.int64) for name in switches}
