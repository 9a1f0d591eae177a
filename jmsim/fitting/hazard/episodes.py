"""The survival rows, cut into intervals on which no covariate of the model changes."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.model_data import Clock, Survival, within_subjects

Cuts = tuple[Ints, Floats]
"""Subjects, and a time for each."""


@dataclass
class Episodes:
    """Each subject's come together, in order of time."""

    subject: Ints
    row: Ints
    """The survival row whose covariates hold."""
    start: Floats
    stop: Floats
    status: Ints
    """The cause of an event at its stop, from 1, or else 0."""
    before_entry: Flags

    def take(self, chosen: Ints | Flags) -> "Episodes":
        return Episodes(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def clock(self, survival: Survival, cause: str) -> Clock:
        """Before a late entry, only the events that would have prevented it count."""
        of_rows = survival.clock(cause)
        is_at_risk = of_rows.is_at_risk[self.row]
        if survival.process and cause in survival.process.recurrent:
            is_at_risk &= ~self.before_entry
        return Clock.of(is_at_risk, of_rows.origin[self.row], self.start, self.stop)

    @property
    def is_first(self) -> Flags:
        return np.append(True, self.subject[1:] != self.subject[:-1])


def episodes_of(survival: Survival, cuts: Sequence[Cuts], *, from_zero: bool = False) -> Episodes:
    """With `from_zero`, the time before a late entry is there too, as part of the first row."""
    row = np.arange(len(survival.subject))
    episodes = Episodes(
        subject=survival.subject,
        row=row,
        start=survival.start,
        stop=survival.stop,
        status=survival.row_status,
        before_entry=np.zeros(len(row), bool),
    )
    if from_zero:
        episodes = _with_time_before_entry(episodes)
    return _cut(episodes, cuts) if cuts else episodes


def _with_time_before_entry(episodes: Episodes) -> Episodes:
    counts = 1 + (episodes.is_first & (episodes.start > 0))
    longer = episodes.take(np.repeat(np.arange(len(counts)), counts))
    added = (np.cumsum(counts) - counts)[counts == 2]
    longer.stop[added] = longer.start[added]
    longer.start[added] = 0.0
    longer.status[added] = 0
    longer.before_entry[added] = True
    return longer


def _cut(episodes: Episodes, cuts: Sequence[Cuts]) -> Episodes:
    starts = within_subjects(episodes.subject, episodes.start)
    points = np.unique(np.concatenate([starts, *(within_subjects(*cut) for cut in cuts)]))
    within = np.searchsorted(starts, points, "right") - 1
    is_inside = (episodes.subject[within] == points.real) & (points.imag < episodes.stop[within])
    is_kept = (is_inside & (within >= 0)) | (starts[within] == points)
    pieces = replace(episodes.take(within[is_kept]), start=points.imag[is_kept].copy())
    goes_on = np.flatnonzero(np.diff(within[is_kept]) == 0)
    pieces.stop[goes_on] = pieces.start[goes_on + 1]
    pieces.status[goes_on] = 0
    return pieces


def in_engine_order(episodes: Episodes, survival: Survival) -> tuple[Ints, Episodes]:
    """The subjects and their episodes, sorted so that those in a block have much the same slots."""
    counts = np.bincount(episodes.subject)
    first_row = episodes.row[episodes.is_first]
    strata = [hazard.stratum[first_row] for hazard in survival.hazards.values()]
    order = np.lexsort((survival.time, counts, *strata))
    if len(episodes.subject) == len(order):
        return order, episodes.take(order)
    place = np.argsort(order)
    return order, episodes.take(np.argsort(place[episodes.subject], kind="stable"))
