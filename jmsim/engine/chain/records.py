"""What the forward equations take and give. Arrays have the subject first, as in `prediction`.

A *place* is a state, with the counts of earlier events and the cells in which clocks last started.
Between places the process is Markov.
"""

from typing import NamedTuple

from jmsim.arrays import Flags, Floats, Ints


class Places(NamedTuple):
    state: Ints  # (places,)
    counts: Ints  # (places,): which combination of counts
    origin: Ints  # (places, causes): 0 if the cause's clock began before the cells, or 1 + the cell
    leads_to: Ints  # (places, causes): were the clocks that it resets to have the origin 0; or -1
    stride: Ints  # (places, causes): what each later origin adds to that
    is_absorbing: Flags  # (states,)
    resets: Flags  # (causes,)


class BaselineTables(NamedTuple):
    """Cumulative hazards, one after another, which are straight between their times."""

    times: Floats
    values: Floats
    first: Ints  # (baselines + 1,)


class Cells(NamedTuple):
    cuts: Floats  # (subjects, cells + 1)
    origin: Floats  # (subjects, causes): of each clock, as the first cell begins
    log_step: Floats  # (subjects,): of a young clock's reading, from one step to the next
    first_step: Floats  # (subjects,): from a reading of 0


class CellHazards(NamedTuple):
    """In a cell, a cause's hazard is a baseline x exp(offset + loading' b + any transforms)."""

    tables: BaselineTables
    baseline: Ints  # (subjects, counts, causes, cells)
    offset: Floats  # (subjects, counts, causes, cells)
    loading: Floats  # (subjects, counts, causes, cells, random effects)
    transforms: Floats  # (subjects, counts, causes, cells, any, their columns), as in (D66)


class KnownPast(NamedTuple):
    place: Ints  # (subjects,): as the first cell begins
    cells: Ints  # (subjects,): how many come before the landmark
    is_possible: Flags  # (subjects, cells, states): as each of those ends


class ChainAtNodes(NamedTuple):
    likelihood: Floats  # (subjects, nodes): of what is known of the cells before the landmark
    states: Floats  # (subjects, states, times, nodes)
    events: Floats  # (subjects, causes, times, nodes): expected since the landmark
    time_alive: Floats  # (subjects, times, nodes): expected since the landmark
