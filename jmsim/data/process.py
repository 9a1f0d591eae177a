"""The states through which subjects pass, and what each cause's event does.

A model whose one event ends the follow-up has no `EventProcess`. Arrays are by start-stop row, in
order of subject and time. A status is 0, or the place of a cause from 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints

STATE_COLUMN = "istate"
"""As in R's survival package, it may give the state in which each row begins."""


class Transition(NamedTuple):
    source: int | None
    """The state in which a subject is at risk. None stands for all that are not absorbing."""
    target: int | None
    """None for a recurrent event, which leaves the state as it is."""
    resets: bool = False
    """Whether its baseline reads the time since the last event or since the state was entered."""


@dataclass(frozen=True)
class EventProcess:
    states: tuple[str, ...]
    """Subjects start in the first, unless their data say otherwise."""
    transitions: Mapping[str, Transition]
    """By cause, in the order of their status codes."""
    names_states: bool = False
    """Otherwise they are only being alive, and having had each terminal event."""

    @property
    def recurrent(self) -> list[str]:
        return [cause for cause, own in self.transitions.items() if own.target is None]

    @cached_property
    def is_absorbing(self) -> Flags:
        """By state."""
        sources = {0, *(own.source for own in self.transitions.values())}
        return np.array([state not in sources for state in range(len(self.states))])

    @cached_property
    def targets(self) -> Ints:
        """By status, the state that it leads to, or -1 if it leads to no other."""
        every = self.transitions.values()
        return np.array([-1, *(-1 if own.target is None else own.target for own in every)])

    @cached_property
    def is_terminal(self) -> Flags:
        """By status."""
        return (self.targets >= 0) & self.is_absorbing[self.targets]

    @property
    def can_return(self) -> bool:
        """To the first state."""
        return 0 in self.targets

    @property
    def count_names(self) -> dict[str, str]:
        """By recurrent cause, the covariate that counts its earlier events."""
        return {cause: f"previous_{cause}" if cause else "previous" for cause in self.recurrent}

    def code(self, cause: str) -> int:
        return 1 + list(self.transitions).index(cause)

    def at_risk(self, cause: str, state: Ints) -> Flags:
        source = self.transitions[cause].source
        return ~self.is_absorbing[state] if source is None else state == source

    def leaves_first(self, cause: str) -> bool:
        """Whether its event takes a subject out of the first state."""
        source, target, _ = self.transitions[cause]
        return source == 0 and target is not None

    def can_repeat(self, cause: str) -> bool:
        """Whether a subject may have its event more than once."""
        source, target, _ = self.transitions[cause]
        reachable = {target}
        for _ in self.states:
            reachable |= {
                own.target for own in self.transitions.values() if own.source in reachable - {None}
            }
        return target is None or source in reachable

    def restarts(self, cause: str) -> bool:
        """Whether its clock can differ from the time since 0."""
        is_first_stay = self.leaves_first(cause) and not self.can_return
        return self.transitions[cause].resets and not is_first_stay

    def resetting(self, cause: str) -> Flags:
        """By status, whether it restarts this cause's clock."""
        own = self.transitions[cause]
        restarts = (self.targets >= 0) & (own.source is not None)
        restarts[self.code(cause)] = True
        return restarts & own.resets

    def origins(self, cause: str, subject: Ints, start: Floats, status: Ints) -> Floats:
        """When the cause's clock last started: with the first row after an event, or else at 0."""
        is_first = np.diff(subject, prepend=-1) != 0
        restarts = np.roll(self.resetting(cause)[status], 1) & ~is_first
        return np.where(restarts, start, 0.0)[latest(restarts | is_first)]

    def states_of(self, subject: Ints, status: Ints, first_state: Ints) -> Ints:
        """During each row. `first_state` is by row too, and only a subject's first is read."""
        is_first = np.diff(subject, prepend=-1) != 0
        entered = np.where(is_first, first_state, np.roll(self.targets[status], 1))
        return entered[latest(entered >= 0)]

    def earlier_events(self, cause: str, subject: Ints, status: Ints) -> Ints:
        """How many of them the subject has had before each row."""
        is_event = status == self.code(cause)
        before = np.cumsum(is_event) - is_event
        return before - before[latest(np.diff(subject, prepend=-1) != 0)]

    def clock_in_words(self, cause: str) -> str:
        """Nothing for the time since 0."""
        source, target, resets = self.transitions[cause]
        if not resets:
            return ""
        if target is None:
            return "in the time since the last event"
        return f"in the time since becoming {self.states[source or 0]}"

    def in_words(self, cause: str) -> str:
        """Such as "ill -> dead"."""
        source, target, _ = self.transitions[cause]
        if target is None:
            return "recurrent" if source is None else f"recurrent while {self.states[source]}"
        return f"{self.states[source or 0]} -> {self.states[target]}"


def latest(is_marked: Flags) -> Ints:
    """For each row, the last marked one up to it. The first row must be marked."""
    return np.maximum.accumulate(np.where(is_marked, np.arange(len(is_marked)), 0))


class CutRows(NamedTuple):
    """Start-stop rows in pieces."""

    row: Ints
    start: Floats
    stop: Floats
    ends_row: Flags
    ends_at_cut: Flags


def cut_rows(
    subject: Ints, start: Floats, stop: Floats, cut_subject: Ints, cut_time: Floats
) -> CutRows:
    """At those of the cuts that fall in a row's (start, stop]."""
    ends = subject + 1j * np.minimum(stop, 1e300)  # Numpy sorts these by subject and then by time.
    cuts = cut_subject + 1j * cut_time
    within = np.minimum(np.searchsorted(ends, cuts), len(ends) - 1)
    is_inside = (subject[within] == cut_subject) & (start[within] < cut_time)
    cuts = cuts[is_inside & (cut_time <= stop[within])]

    pieces = np.union1d(ends, cuts)
    row = np.searchsorted(ends, pieces)
    ends_row = pieces == ends[row]
    return CutRows(
        row=row,
        start=np.where(np.roll(ends_row, 1), start[row], np.roll(pieces.imag, 1)),
        stop=np.where(ends_row, stop[row], pieces.imag),
        ends_row=ends_row,
        ends_at_cut=np.isin(pieces, cuts),
    )
