"""The places of the forward equations: a model's states, with its counts and its clocks."""

from dataclasses import replace
from itertools import product

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.process import EventProcess
from jmsim.engine.chain.records import (
    Places,
)
from jmsim.errors import InputError
from jmsim.structure.histories import Histories
from jmsim.structure.past_events import strata_of
from jmsim.structure.population import Structure

MOST_COUNTED = 100  # In a design, whose hazards hold for any count.
_OTHER_COUNTS = 6
_MOST_PLACES = 500_000


def most_counts_of(structure: Structure, histories: Histories) -> dict[str, int]:
    """By recurrent cause, the count beyond which the hazards stay, or are held, as they are."""
    names = structure.count_names
    seen = structure.follow_up.most_earlier_events or [MOST_COUNTED] * len(names)

    def columns_at(name: str, count: int) -> Floats:
        """A term may join two counts, so the others take several values."""
        parts: list[Floats | Ints] = []
        others = [*range(min(max(seen), _OTHER_COUNTS)), max(seen)] if len(names) > 1 else [0]
        for hazard, other in product(structure.hazards.values(), others):
            counts = {own: min(other, most) for own, most in zip(names.values(), seen, strict=True)}
            with_count = replace(histories, later_counts=counts | {name: count})
            parts += [with_count.survival_matrix(own).ravel() for own in hazard.regressors]
            parts.append(strata_of(hazard, with_count).ravel())
        return np.concatenate(parts)

    found = {}
    for (cause, name), most in zip(names.items(), seen, strict=True):
        at_most = columns_at(name, most)
        changed = (k for k in range(most, 0, -1) if (columns_at(name, k - 1) != at_most).any())
        found[cause] = next(changed, 0)
    return found


def places_of(
    process: EventProcess, most_counts: dict[str, int], cells: int
) -> tuple[Places, tuple[int, ...]]:
    """Also the shape whose flat indices they are: states, counts, and each clock's origins."""
    restarts: dict[str, Flags] = {cause: process.resetting(cause) for cause in process.transitions}
    clocks = list(dict.fromkeys(tuple(own) for own in restarts.values() if own.any()))
    by_count = tuple(most + 1 for most in most_counts.values())
    shape = (len(process.states), int(np.prod(by_count)), *[cells + 1] * len(clocks))
    if np.prod(shape, dtype=float) > _MOST_PLACES:
        raise InputError(
            "Predicting at so many times is too costly with this model's gap times and event "
            "counts. Ask for fewer times at once, limit a count as in pmin(previous, 5), or use "
            "calendar time."
        )
    state, counts, *origins = np.indices(shape).reshape(len(shape), -1)
    steps = np.cumprod([1, *shape[:0:-1]])[::-1]  # What a step along each axis adds to a place.
    origin, leads_to, stride = np.zeros((3, len(state), len(restarts)), np.int64)
    for c, cause in enumerate(process.transitions):
        if restarts[cause].any():
            origin[:, c] = origins[clocks.index(tuple(restarts[cause]))]
        target = process.targets[1 + c]
        to = steps[0] * (state if target < 0 else np.full(len(state), target))
        if not process.is_terminal[1 + c]:
            to += steps[1] * _after_event(counts, most_counts, cause)
            for clock, own, step in zip(clocks, origins, steps[2:], strict=True):
                to += 0 if clock[1 + c] else step * own
                stride[:, c] += step * clock[1 + c]
        is_at_risk = process.at_risk(cause, state)
        leads_to[:, c] = np.where(is_at_risk, to, -1)
        stride[:, c] *= is_at_risk
    resets = np.array([own.any() for own in restarts.values()])
    places = Places(
        state.copy(), counts.copy(), origin, leads_to, stride, process.is_absorbing, resets
    )
    return places, shape


def _after_event(counts: Ints, most_counts: dict[str, int], cause: str) -> Ints:
    """Each combination of counts, once the cause has had one more event."""
    if cause not in most_counts:
        return counts
    shape = [most + 1 for most in most_counts.values()]
    by_cause = np.array(np.unravel_index(counts, shape))
    by_cause[list(most_counts).index(cause)] += 1
    return np.asarray(np.ravel_multi_index(tuple(by_cause), shape, mode="clip"))
