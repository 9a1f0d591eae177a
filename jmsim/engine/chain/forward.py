"""Following the chance of each place from cell to cell, by (D63) of docs/derivations.md."""

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.chain.records import CellHazards, Cells, ChainAtNodes, KnownPast, Places
from jmsim.engine.chain.stay import NOT_AT_RISK, Stay, StaySteps, apportion, cut_stay, follow_stay
from jmsim.engine.numerics.jit import inlined, kernel, leaf
from jmsim.engine.numerics.special import exp
from jmsim.engine.numerics.transforms import SLOPES
from jmsim.engine.prediction import add_transform, row_of

_LARGEST_LOG = 30.0
_NEGLIGIBLE = 1e-12  # A chance that is followed no further.
_MOST_SWEEPS = 200
_MOST_STEPS = 400  # A stay needs under 180: from 2^-23 of a cell to two cells, by log steps of 0.1.
_NOWHERE = -2  # Where the `last_cause` leads.


@kernel
def through_cells(
    places: Places,
    cells: Cells,
    hazards: CellHazards,
    known: KnownPast,
    subjects: Ints,
    centre: Floats,
    spread: Floats,
    nodes: Floats,
    wanted: Ints,
    last_cause: int,
) -> ChainAtNodes:
    """(D63) at b = centre + spread x, for each column x of `nodes`, after the `wanted` cells.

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
    steps = StaySteps(
        np.empty(_MOST_STEPS),
        np.empty(_MOST_STEPS),
        np.empty(_MOST_STEPS),
        np.empty((_MOST_STEPS, causes)),
    )
    stay = Stay(
        np.empty((causes, size)), np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    )
    target = np.empty(causes, np.int64)
    is_leaving = np.empty(causes, np.bool_)
    for i in range(n):
        subject = subjects[i]
        cuts = cells.cuts[subject]
        baseline = hazards.baseline[row_of(hazards.baseline, subject)]
        offset = hazards.offset[row_of(hazards.offset, subject)]
        loading = hazards.loading[row_of(hazards.loading, subject)]
        transforms = hazards.transforms[row_of(hazards.transforms, subject)]
        is_possible = known.is_possible[row_of(known.is_possible, subject)]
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
                    _record(places, reached[:count], chance, events, time_alive, found, i, t)
            if cell == len(cuts) - 1:
                break

            # The first sweep moves those who begin the cell in each place, and the others move
            # those who arrive during it.
            at_start = count
            for sweep in range(_MOST_SWEEPS if cuts[cell + 1] > cuts[cell] else 0):
                has_moved = False
                j = -1
                while j + 1 < (count if sweep else at_start):
                    j += 1
                    place = reached[j]
                    if sweep and not has_arrivals[place]:
                        continue
                    if sweep:
                        has_arrivals[place] = False
                    moving = arriving if sweep else chance
                    is_small = cell >= landmark and _largest(moving, place) < _NEGLIGIBLE
                    is_absorbing = places.is_absorbing[places.state[place]]
                    if is_absorbing or is_small or sweep == _MOST_SWEEPS - 1:
                        if sweep:
                            _settle(chance, arriving, place)
                        continue

                    counts = places.counts[place]
                    if cell_of_ratios[counts] != cell:
                        cell_of_ratios[counts] = cell
                        _relative_hazards(offset, loading, transforms, counts, cell, b, ratios)
                    for c in range(causes):
                        target[c] = places.leads_to[place, c] + (cell + 1) * places.stride[place, c]
                        is_leaving[c] = target[c] != place or places.stride[place, c] > 0
                        if offset[counts, c, cell] == -np.inf:
                            target[c] = NOT_AT_RISK
                        elif c == last_cause and cell >= landmark and target[c] >= 0:
                            target[c], is_leaving[c] = _NOWHERE, True
                    n_steps = cut_stay(
                        places,
                        cells,
                        hazards.tables,
                        baseline,
                        subject,
                        place,
                        cell,
                        sweep > 0,
                        target,
                        steps,
                    )
                    follow_stay(steps, n_steps, ratios, counts, is_leaving, stay)
                    apportion(stay, target, is_leaving, place, sweep > 0, chance, arriving)
                    for q in range(size):
                        time_alive[q] += stay.time[q]
                    for c in range(causes):
                        to = target[c]
                        for q in range(size if to != NOT_AT_RISK else 0):
                            events[c, q] += stay.events[c, q]
                        if to < 0 or to == place:
                            continue
                        if not is_reached[to]:
                            is_reached[to] = True
                            reached[count] = to
                            count += 1
                            chance[to] = 0.0
                            arriving[to] = 0.0
                        for q in range(size):
                            arriving[to, q] += stay.events[c, q]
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
    """F x of (D52), which may have no dimensions."""
    found = np.zeros((len(spread), nodes.shape[1]))
    for j in range(len(spread)):
        for k in range(len(nodes)):
            for q in range(nodes.shape[1]):
                found[j, q] += spread[j, k] * nodes[k, q]
    return found


@kernel
def _relative_hazards(
    offset: Floats,
    loading: Floats,
    transforms: Floats,
    counts: int,
    cell: int,
    b: Floats,
    ratios: Floats,
) -> None:
    """What multiplies each cause's baseline in (D63)."""
    for c in range(offset.shape[1]):
        for q in range(ratios.shape[2]):
            ratios[counts, c, q] = max(offset[counts, c, cell], -600.0)
        for j in range(len(b)):
            for q in range(ratios.shape[2]):
                ratios[counts, c, q] += loading[counts, c, cell, j] * b[j, q]
        for k in range(transforms.shape[3]):
            of_effects = _product(transforms[counts, c, cell, k : k + 1, SLOPES:].copy(), b)
            add_transform(transforms[counts, c, cell, k], of_effects[0], ratios[counts, c])
        for q in range(ratios.shape[2]):
            ratios[counts, c, q] = exp(min(ratios[counts, c, q], _LARGEST_LOG))


@leaf
def _record(
    places: Places,
    reached: Ints,
    chance: Floats,
    events: Floats,
    time_alive: Floats,
    found: ChainAtNodes,
    i: int,
    t: int,
) -> None:
    """What (D63) has given subject i by its time t."""
    for place in reached:
        for q in range(len(time_alive)):
            found.states[i, places.state[place], t, q] += chance[place, q]
    for q in range(len(time_alive)):
        found.time_alive[i, t, q] = time_alive[q]
        for c in range(len(events)):
            found.events[i, c, t, q] = events[c, q]


@leaf
def _settle(chance: Floats, arriving: Floats, place: int) -> None:
    """In (D63), arrivals who have no further event in the cell."""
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
    """The chances of (D63) at the landmark, given that no absorbing state has been reached."""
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
