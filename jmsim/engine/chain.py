"""The forward equations of an event history given the random effects: (D59) of the derivations.

A *place* is a state, with the counts of earlier events and the cells in which clocks last started.
Between places the process is Markov. Arrays have the subject first, as in `prediction`.
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.engine.numerics.jit import inlined, kernel, leaf
from jmsim.engine.numerics.special import exp

_LARGEST_LOG = 30.0
_NEGLIGIBLE = 1e-10  # A chance of arriving that is not followed to further events in its cell.
_MOST_SWEEPS = 200


class Places(NamedTuple):
    state: Ints  # (places,)
    counts: Ints  # (places,): which combination of counts
    origin: Ints  # (places, causes): 0 if the cause's clock began before the cells, or 1 + the cell
    leads_to: Ints  # (places, causes): were the clocks that it resets to have the origin 0; or -1
    stride: Ints  # (places, causes): what each later origin adds to that
    is_absorbing: Flags  # (states,)


class CellHazards(NamedTuple):
    """A cause's cumulative hazard over a cell is a baseline's mass x exp(offset + loading' b)."""

    widths: Floats  # (subjects, cells)
    masses: Floats  # (subjects, baselines, origins, cells)
    baseline: Ints  # (subjects, counts, causes, cells)
    offset: Floats  # (subjects, counts, causes, cells)
    loading: Floats  # (subjects, counts, causes, cells, random effects)


class KnownPast(NamedTuple):
    place: Ints  # (subjects,): as the first cell begins
    cells: Ints  # (subjects,): how many come before the landmark
    is_possible: Flags  # (subjects, cells, states): as each of those ends


class ChainAtNodes(NamedTuple):
    likelihood: Floats  # (subjects, nodes): of what is known of the cells before the landmark
    states: Floats  # (subjects, states, times, nodes)
    events: Floats  # (subjects, causes, times, nodes): expected since the landmark
    time_alive: Floats  # (subjects, times, nodes): expected since the landmark


@inlined
def _row(values: np.ndarray, subject: int) -> int:
    return subject if len(values) > 1 else 0


@kernel
def through_cells(
    places: Places,
    hazards: CellHazards,
    known: KnownPast,
    subjects: Ints,
    centre: Floats,
    spread: Floats,
    nodes: Floats,
    wanted: Ints,
    last_cause: int,
) -> ChainAtNodes:
    """(D59) at b = centre + spread x, for each column x of `nodes`, after the `wanted` cells.

    A subject is followed no further than an event of the `last_cause`, which may be -1 for none.
    """
    n, n_times = wanted.shape
    size = nodes.shape[1]
    n_places, causes = places.leads_to.shape
    found = ChainAtNodes(
        np.ones((n, size)),
        np.zeros((n, len(places.is_absorbing), n_times, size)),
        np.zeros((n, causes, n_times, size)),
        np.zeros((n, n_times, size)),
    )
    # Only the places that have been reached are ever written to.
    chance = np.empty((n_places, size))
    arriving = np.empty((n_places, size))
    reached = np.empty(n_places, np.int64)
    is_reached = np.zeros(n_places, np.bool_)
    has_arrivals = np.zeros(n_places, np.bool_)
    ratios = np.empty((hazards.offset.shape[1], causes, size))
    mass = np.empty(causes)
    leaving = np.empty(size)
    mean = np.empty(size)
    for i in range(n):
        subject = subjects[i]
        widths = hazards.widths[_row(hazards.widths, subject)]
        masses = hazards.masses[_row(hazards.masses, subject)]
        baseline = hazards.baseline[_row(hazards.baseline, subject)]
        offset = hazards.offset[_row(hazards.offset, subject)]
        loading = hazards.loading[_row(hazards.loading, subject)]
        is_possible = known.is_possible[_row(known.is_possible, subject)]
        landmark = known.cells[subject]
        b = centre[i].reshape(-1, 1) + _product(spread[i], nodes)
        events = np.zeros((causes, size))
        time_alive = np.zeros(size)
        cell_of_ratios = np.full(len(ratios), -1)
        start = known.place[subject]
        reached[0] = start
        count = 1
        is_reached[start] = True
        chance[start] = 1.0
        arriving[start] = 0.0
        for cell in range(wanted[i].max() + 1 if n_times else landmark + 1):
            if cell == landmark:
                _given_survival(places, reached[:count], chance, found.likelihood[i])
                events[:] = 0.0
                time_alive[:] = 0.0
            for t in range(n_times):
                if wanted[i, t] == cell:
                    for place in reached[:count]:
                        for q in range(size):
                            found.states[i, places.state[place], t, q] += chance[place, q]
                    for q in range(size):
                        found.time_alive[i, t, q] = time_alive[q]
                        for c in range(causes):
                            found.events[i, c, t, q] = events[c, q]
            if cell == len(widths):
                break

            # The first sweep moves those who begin the cell in each place, and the others move
            # those who arrive during it.
            at_start = count
            for sweep in range(_MOST_SWEEPS if widths[cell] > 0.0 else 0):
                has_moved = False
                j = -1
                while j + 1 < (count if sweep else at_start):
                    j += 1
                    place = reached[j]
                    if sweep and not has_arrivals[place]:
                        continue
                    is_settled = places.is_absorbing[places.state[place]]
                    if sweep:
                        has_arrivals[place] = False
                        is_small = cell >= landmark and _largest(arriving, place) < _NEGLIGIBLE
                        is_settled = is_settled or is_small or sweep == _MOST_SWEEPS - 1
                    if is_settled:
                        if sweep:
                            _settle(chance, arriving, place)
                        continue

                    counts = places.counts[place]
                    if cell_of_ratios[counts] != cell:
                        cell_of_ratios[counts] = cell
                        _relative_hazards(offset, loading, counts, cell, b, ratios)
                    leaving[:] = 0.0
                    for c in range(causes):
                        to = places.leads_to[place, c] + (cell + 1) * places.stride[place, c]
                        own = masses[baseline[counts, c, cell], places.origin[place, c], cell]
                        mass[c] = own if to >= 0 else 0.0
                        if to != place or c == last_cause:
                            for q in range(size):
                                leaving[q] += mass[c] * ratios[counts, c, q]
                    _stay(leaving, sweep > 0, chance, arriving, place, mean)
                    for q in range(size):
                        time_alive[q] += widths[cell] * mean[q]

                    for c in range(causes):
                        if mass[c] == 0.0 or offset[counts, c, cell] == -np.inf:
                            continue
                        for q in range(size):
                            events[c, q] += mean[q] * mass[c] * ratios[counts, c, q]
                        to = places.leads_to[place, c] + (cell + 1) * places.stride[place, c]
                        if to == place or (c == last_cause and cell >= landmark):
                            continue
                        if not is_reached[to]:
                            is_reached[to] = True
                            reached[count] = to
                            count += 1
                            chance[to] = 0.0
                            arriving[to] = 0.0
                        for q in range(size):
                            arriving[to, q] += mean[q] * mass[c] * ratios[counts, c, q]
                        has_arrivals[to] = has_moved = True
                if not has_moved:
                    break
            for place in reached[: count if cell < landmark else 0]:
                if not is_possible[cell, places.state[place]]:
                    chance[place] = 0.0
        for place in reached[:count]:
            is_reached[place] = False
    return found


@kernel
def _product(spread: Floats, nodes: Floats) -> Floats:
    """F x of (D48), which may have no dimensions."""
    found = np.zeros((len(spread), nodes.shape[1]))
    for j in range(len(spread)):
        for k in range(len(nodes)):
            for q in range(nodes.shape[1]):
                found[j, q] += spread[j, k] * nodes[k, q]
    return found


@leaf
def _relative_hazards(
    offset: Floats, loading: Floats, counts: int, cell: int, b: Floats, ratios: Floats
) -> None:
    """What multiplies each cause's baseline in (D59)."""
    for c in range(offset.shape[1]):
        for q in range(ratios.shape[2]):
            ratios[counts, c, q] = max(offset[counts, c, cell], -600.0)
        for j in range(len(b)):
            for q in range(ratios.shape[2]):
                ratios[counts, c, q] += loading[counts, c, cell, j] * b[j, q]
        for q in range(ratios.shape[2]):
            ratios[counts, c, q] = exp(min(ratios[counts, c, q], _LARGEST_LOG))


@leaf
def _stay(
    leaving: Floats, are_arrivals: bool, chance: Floats, arriving: Floats, place: int, mean: Floats
) -> None:
    """One step of (D59): who is still there as the cell ends, and their `mean` over the cell."""
    for q in range(len(leaving)):
        hazard = leaving[q]
        staying = exp(-min(hazard, 600.0))
        is_small = hazard < 1e-4
        first = 1.0 - hazard / 2.0 if is_small else (1.0 - staying) / max(hazard, 1e-4)
        second = 0.5 - hazard / 6.0 if is_small else (1.0 - first) / max(hazard, 1e-4)
        if are_arrivals:
            mean[q] = second * arriving[place, q]
            chance[place, q] += first * arriving[place, q]
            arriving[place, q] = 0.0
        else:
            mean[q] = first * chance[place, q]
            chance[place, q] *= staying


@leaf
def _settle(chance: Floats, arriving: Floats, place: int) -> None:
    """In (D59), arrivals who have no further event in the cell."""
    for q in range(chance.shape[1]):
        chance[place, q] += arriving[place, q]
        arriving[place, q] = 0.0


@inlined
def _largest(values: Floats, row: int) -> float:
    largest = 0.0
    for q in range(values.shape[1]):
        largest = max(largest, values[row, q])
    return largest


@leaf
def _given_survival(places: Places, reached: Ints, chance: Floats, likelihood: Floats) -> None:
    """The chances of (D59) at the landmark, given that no absorbing state has been reached."""
    for q in range(len(likelihood)):
        likelihood[q] = 0.0
    for place in reached:
        is_alive = not places.is_absorbing[places.state[place]]
        for q in range(len(likelihood)):
            chance[place, q] *= is_alive
            likelihood[q] += chance[place, q]
    for place in reached:
        for q in range(len(likelihood)):
            chance[place, q] /= max(likelihood[q], 1e-300)
