"""Kaplan and Meier's curve."""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints


class ProductLimit(NamedTuple):
    """At each distinct event time."""

    times: Floats
    events: Ints
    at_risk: Ints
    survival: Floats

    def at(self, times: Floats | float) -> Floats:
        return np.append(1.0, self.survival)[np.searchsorted(self.times, times, "right")]

    def band(self, z: float = 1.96) -> tuple[Floats, Floats]:
        """Greenwood's, on the log(-log) scale."""
        with np.errstate(all="ignore"):
            variance = np.cumsum(self.events / (self.at_risk * (self.at_risk - self.events)))
            factor = np.exp(z * np.sqrt(variance) / -np.log(self.survival))
        return self.survival**factor, self.survival ** (1 / factor)


def kaplan_meier(time: Floats, has_event: Flags, entry: Floats | None = None) -> ProductLimit:
    """Whoever is censored at an event's time is still at risk of it."""
    times, events = np.unique(time[has_event], return_counts=True)
    at_risk = len(time) - np.searchsorted(np.sort(time), times)
    if entry is not None:
        at_risk -= len(time) - np.searchsorted(np.sort(entry), np.maximum(times, 1e-300))
    return ProductLimit(times, events, at_risk, np.cumprod(1 - events / at_risk))


class StateRows(NamedTuple):
    start: Floats
    stop: Floats
    state: Ints
    status: Ints


class StateCurves(NamedTuple):
    """The arrays have a row for time 0, and then one for each of the `times`."""

    times: Floats
    states: Floats
    events: Floats
    """The mean number of each cause's."""


def aalen_johansen(rows: StateRows, targets: Ints, n_states: int) -> StateCurves:
    """From the first state. `targets` are by status, with -1 where the state stays as it is."""
    is_event = rows.status > 0
    times, step = np.unique(rows.stop[is_event], return_inverse=True)
    hazards = np.zeros((len(times), n_states, len(targets) - 1))
    np.add.at(hazards, (step, rows.state[is_event], rows.status[is_event] - 1), 1.0)
    for state in range(n_states):
        start, stop = (np.sort(own[rows.state == state]) for own in (rows.start, rows.stop))
        entered = np.searchsorted(np.where(start > 0, start, -1.0), times)
        hazards[:, state] /= np.maximum(entered - np.searchsorted(stop, times), 1)[:, None]
    moves = targets[1:] >= 0
    arrives = targets[1:, None] == np.arange(n_states)
    states = [np.eye(n_states)[0]]
    events = [np.zeros(len(moves))]
    for hazard in hazards:
        flows = states[-1][:, None] * hazard
        states.append(states[-1] - flows @ moves + flows.sum(axis=0) @ arrives)
        events.append(events[-1] + flows.sum(axis=0))
    return StateCurves(times, np.array(states), np.array(events))
