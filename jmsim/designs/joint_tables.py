"""From a design's subjects to its two tables, with late entry and covariates that switch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.designs.terms import Columns


class Subjects(NamedTuple):
    drawn: Columns
    """Each covariate; or for a switch, the time at which it switches on."""
    b: Floats
    entry: Floats
    exit: Floats
    status: Ints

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
    """A new row starts at each switch."""
    starts = np.column_stack([subjects.entry, *(subjects.drawn[name] for name in switches)])
    is_row = (starts > subjects.entry[:, None]) & (starts < subjects.exit[:, None])
    is_row[:, 0] = True
    starts = np.sort(np.where(is_row, starts, np.inf), axis=1)
    subject, place = np.nonzero(np.isfinite(starts))
    start = starts[subject, place]
    is_last = np.append(subject[1:] != subject[:-1], True)
    table = {"id": subject + 1, **({"start": start} if has_start else {})}
    table["time"] = np.where(is_last, subjects.exit[subject], np.roll(start, -1))
    table[status_name] = np.where(is_last, subjects.status[subject], 0)
    return table | _covariates(subjects, switches, subject, start)


def _covariates(
    subjects: Subjects, switches: Sequence[str], subject: Ints, time: Floats
) -> Columns:
    """Their values just after each time."""
    columns = {name: values[subject] for name, values in subjects.drawn.items()}
    return columns | {name: (time >= columns[name]).astype(np.int64) for name in switches}
