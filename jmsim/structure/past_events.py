"""What subjects' survival rows say of their events and clocks, up to their landmarks."""

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.process import EventProcess
from jmsim.data.times import just_after
from jmsim.structure.hazards import Hazard
from jmsim.structure.histories import Histories
from jmsim.structure.population import Structure

_INSTANT = 1e-7  # Of the follow-up: the interval that stands for an exactly timed event.


def strata_of(hazard: Hazard, histories: Histories) -> Ints:
    """(subjects, spells)."""
    n, spells = histories.spells.row.shape
    columns = histories.survival_columns(hazard.strata.variables)
    return hazard.strata.codes(columns, n * spells).reshape(n, spells)


def events_of(histories: Histories) -> Ints:
    """(subjects, spells): the status of each that has ended by the landmark."""
    spells = histories.spells
    has_ended = spells.stop <= just_after(histories.landmark[:, None])
    return histories.rows.survival.status[spells.row].astype(np.int64) * has_ended


def origins_of(process: EventProcess, cause: str, histories: Histories) -> Floats:
    """(subjects, spells): when the cause's clock last started."""
    _, start, stop = histories.spells
    restarts = process.resetting(cause)[events_of(histories)[:, :-1]]
    # An empty spell follows an event if the next row starts later, and the clock waits for it.
    restarts[:, 1:] |= restarts[:, :-1] & (start == stop)[:, 1:-1] & np.isfinite(start[:, 2:])
    origins = np.where(restarts, start[:, 1:], 0.0)
    return np.maximum.accumulate(np.pad(origins, ((0, 0), (1, 0))), axis=1)


def unseen_stretch(structure: Structure, histories: Histories) -> tuple[Floats, Floats]:
    """Until when each subject's state is known, and by when it is known to have left the first.

    They are the landmark and infinity, but for an interval-censored event.
    """
    landmark = histories.landmark
    intervals = histories.rows.survival.intervals
    if intervals is None:
        return landmark, np.full(len(landmark), np.inf)
    _, left, right, *_ = intervals.take(histories.spells.row[:, 0])
    left = np.minimum(left, np.maximum(right - _INSTANT * structure.follow_up.end, 0))
    is_found = right <= just_after(landmark)
    return np.minimum(left, landmark), np.where(is_found, np.minimum(right, landmark), np.inf)
