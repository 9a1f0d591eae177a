"""The forward equations of an event history given the random effects: (D59) of the derivations.

A *place* is a state, with the counts of earlier events and the cells in which clocks last started.
Between places the process is Markov. Arrays have the subject first, as in `prediction`.
"""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.engine.numerics.jit import inlined, kernel, leaf
from jmsim.engine.numerics.special import exp

_LARGEST_LOG = 30.0
_NEGLIGIBLE = 1e-12  # A chance that is followed no further.
_MOST_SWEEPS = 200
_MOST_STEPS = 400
_NOT_AT_RISK = -1
_NOWHERE = -2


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
    """In a cell, a cause's hazard is a baseline x exp(offset + loading' b)."""

    tables: BaselineTables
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


class _Steps(NamedTuple):
    """Of one stay in a place, by the time u since it began. The rows are at the steps' ends."""

    age: Floats
    inside: Floats  # W(u) of (D59)
    beyond: Floats  # B(u)
    masses: Floats  # (steps, causes): what each baseline accumulates


class _Stay(NamedTuple):
    """At each node, in proportion to each other, what becomes of those who are in a place."""

    events: Floats  # (causes, nodes)
    staying: Floats
    time: Floats
    survival: Floats
    scratch: Floats


@inlined
def _row(values: np.ndarray, subject: int) -> int:
    return subject if len(values) > 1 else 0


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
    steps = _Steps(
        np.empty(_MOST_STEPS),
        np.empty(_MOST_STEPS),
        np.empty(_MOST_STEPS),
        np.empty((_MOST_STEPS, causes)),
    )
    stay = _Stay(
        np.empty((causes, size)), np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    )
    target = np.empty(causes, np.int64)
    is_leaving = np.empty(causes, np.bool_)
    for i in range(n):
        subject = subjects[i]
        cuts = cells.cuts[subject]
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
                    has_arrivals[place] = has_arrivals[place] and not sweep
                    is_small = (
                        cell >= landmark
                        and _largest(arriving if sweep else chance, place) < _NEGLIGIBLE
                    )
                    is_absorbing = places.is_absorbing[places.state[place]]
                    if is_absorbing or is_small or sweep == _MOST_SWEEPS - 1:
                        if sweep:
                            _settle(chance, arriving, place)
                        continue

                    counts = places.counts[place]
                    if cell_of_ratios[counts] != cell:
                        cell_of_ratios[counts] = cell
                        _relative_hazards(offset, loading, counts, cell, b, ratios)
                    for c in range(causes):
                        target[c] = places.leads_to[place, c] + (cell + 1) * places.stride[place, c]
                        is_leaving[c] = target[c] != place or places.stride[place, c] > 0
                        if offset[counts, c, cell] == -np.inf:
                            target[c] = _NOT_AT_RISK
                        elif c == last_cause and cell >= landmark and target[c] >= 0:
                            target[c], is_leaving[c] = _NOWHERE, True
                    n_steps = _cut_stay(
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
                    _follow_stay(steps, n_steps, ratios, counts, is_leaving, stay)
                    _apportion(stay, target, is_leaving, place, sweep > 0, chance, arriving)
                    for q in range(size):
                        time_alive[q] += stay.time[q]
                    for c in range(causes):
                        to = target[c]
                        for q in range(size if to != _NOT_AT_RISK else 0):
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
def _cut_stay(
    places: Places,
    cells: Cells,
    tables: BaselineTables,
    baseline: Ints,
    subject: int,
    place: int,
    cell: int,
    are_arrivals: bool,
    target: Ints,
    steps: _Steps,
) -> int:
    """The steps of (D59). One is enough unless a clock is young, when its hazard moves fast."""
    start, end = cells.cuts[subject, cell], cells.cuts[subject, cell + 1]
    youngest = -1
    earliest = latest = -np.inf  # When that clock started.
    for c in range(len(target)):
        if places.resets[c] and target[c] != _NOT_AT_RISK:
            low, high = _started(cells, subject, places.origin[place, c], c)
            if high > latest or places.origin[place, c] > youngest:
                youngest, earliest, latest = places.origin[place, c], low, high
    first_age, last_age = max(start - latest, 0.0), end - earliest
    is_young = youngest >= 0 and last_age > first_age * math.exp(2 * cells.log_step[subject])
    is_young = is_young and (youngest == cell + 1 or not are_arrivals)

    n = 1
    steps.age[0], steps.age[1] = 0.0, end - start
    steps.inside[0], steps.inside[1] = 1.0, 1.0 - are_arrivals
    steps.beyond[0], steps.beyond[1] = 0.0, 1.0 * are_arrivals
    if is_young:
        n = 0
        steps.age[0] = first_age
        kinks = (start - earliest, end - latest)
        for until in (min(kinks), max(kinks), last_age):
            if until > steps.age[n] + 1e-9 * (last_age - first_age):
                n = _add_steps(
                    steps.age, n, until, cells.log_step[subject], cells.first_step[subject]
                )
        span = latest - earliest
        for k in range(n + 1):
            before = min(max((start - earliest - steps.age[k]) / span, 0.0), 1.0) if span else 0.0
            steps.beyond[k] = (
                min(max((latest + steps.age[k] - end) / span, 0.0), 1.0) if span else 0.0
            )
            steps.inside[k] = max(1.0 - before - steps.beyond[k], 0.0)

    for c in range(len(target)):
        own = baseline[places.counts[place], c, cell]
        low, high = _started(cells, subject, places.origin[place, c], c)
        if target[c] == _NOT_AT_RISK:
            for k in range(n):
                steps.masses[k, c] = 0.0
        elif is_young and places.origin[place, c] == youngest:
            reached = _cumulative(tables, own, steps.age[0] + latest - high)
            for k in range(n):
                steps.masses[k, c] = -reached
                reached = _cumulative(tables, own, steps.age[k + 1] + latest - high)
                steps.masses[k, c] += reached
        else:
            origin = (low + high) / 2
            mass = _cumulative(tables, own, end - origin) - _cumulative(tables, own, start - origin)
            for k in range(n):
                steps.masses[k, c] = mass * (steps.age[k + 1] - steps.age[k]) / (end - start)
    return n


@inlined
def _started(cells: Cells, subject: int, origin: int, cause: int) -> tuple[float, float]:
    """The times between which a clock started."""
    if origin == 0:
        return cells.origin[subject, cause], cells.origin[subject, cause]
    return cells.cuts[subject, origin - 1], cells.cuts[subject, origin]


@inlined
def _add_steps(age: Floats, n: int, until: float, log_step: float, first_step: float) -> int:
    """In equal ratios, after the first n."""
    if age[n] < min(first_step, until):
        n += 1
        age[n] = min(first_step, until)
    count = math.ceil(math.log(until / age[n]) / log_step - 1e-6)
    for k in range(count):
        age[n + k + 1] = age[n] * (until / age[n]) ** ((k + 1) / count)
    return n + count


@inlined
def _cumulative(tables: BaselineTables, baseline: int, time: float) -> float:
    low, high = tables.first[baseline], tables.first[baseline + 1] - 1
    time = min(max(time, tables.times[low]), tables.times[high])
    while high - low > 1:
        middle = (low + high) // 2
        if tables.times[middle] <= time:
            low = middle
        else:
            high = middle
    share = (time - tables.times[low]) / max(tables.times[high] - tables.times[low], 1e-300)
    return tables.values[low] + share * (tables.values[high] - tables.values[low])


@leaf
def _follow_stay(
    steps: _Steps, n_steps: int, ratios: Floats, counts: int, is_leaving: Flags, stay: _Stay
) -> None:
    """The integrals of (D59), with hazards that are constant in each step."""
    size = len(stay.time)
    for q in range(size):
        stay.survival[q] = 1.0
        stay.staying[q] = stay.time[q] = 0.0
    for c in range(len(is_leaving)):
        for q in range(size):
            stay.events[c, q] = 0.0
    for k in range(n_steps):
        for q in range(size):
            stay.scratch[q] = 0.0
        for c in range(len(is_leaving)):
            mass = steps.masses[k, c]
            for q in range(size if is_leaving[c] and mass > 0.0 else 0):
                stay.scratch[q] += mass * ratios[counts, c, q]
        length = steps.age[k + 1] - steps.age[k]
        inside, more_inside = steps.inside[k], steps.inside[k + 1] - steps.inside[k]
        beyond, more_beyond = steps.beyond[k], steps.beyond[k + 1] - steps.beyond[k]
        for q in range(size):
            hazard = stay.scratch[q]
            left, mean, moment = _decay(hazard)
            survival = stay.survival[q]
            stay.scratch[q] = survival * (mean * inside + moment * more_inside)
            stay.time[q] += length * stay.scratch[q]
            stay.staying[q] += survival * hazard * (mean * beyond + moment * more_beyond)
            stay.survival[q] = survival * left + 1e-100  # Subnormal numbers are slow.
        for c in range(len(is_leaving)):
            mass = steps.masses[k, c]
            for q in range(size if mass > 0.0 else 0):
                stay.events[c, q] += mass * ratios[counts, c, q] * stay.scratch[q]
    for q in range(size):
        stay.staying[q] += stay.survival[q]


@inlined
def _decay(hazard: float) -> tuple[float, float, float]:
    """exp(-hazard), and the means of exp(-hazard x) and of x exp(-hazard x) for x in (0, 1)."""
    h = hazard
    left = exp(-min(h, 200.0))
    inverse = 1.0 / max(h, 0.01)
    mean = (1.0 - left) * inverse
    moment = (mean - left) * inverse
    near_mean = 1.0 - h * (1 / 2 - h * (1 / 6 - h * (1 / 24 - h / 120)))
    near_moment = 1 / 2 - h * (1 / 3 - h * (1 / 8 - h * (1 / 30 - h / 144)))
    return left, near_mean if h < 0.01 else mean, near_moment if h < 0.01 else moment


@leaf
def _apportion(
    stay: _Stay,
    target: Ints,
    is_leaving: Flags,
    place: int,
    are_arrivals: bool,
    chance: Floats,
    arriving: Floats,
) -> None:
    """The second line of (D59): from proportions to the chances of those who are in the place."""
    size = len(stay.time)
    for q in range(size):
        stay.scratch[q] = stay.staying[q]
    for c in range(len(target)):
        for q in range(size if is_leaving[c] and target[c] != place else 0):
            stay.scratch[q] += stay.events[c, q]
    source = arriving if are_arrivals else chance
    for q in range(size):
        stay.scratch[q] = source[place, q] / stay.scratch[q]
        source[place, q] = 0.0
    for q in range(size):
        chance[place, q] += stay.scratch[q] * stay.staying[q]
        stay.time[q] *= stay.scratch[q]
    for c in range(len(target)):
        for q in range(size):
            stay.events[c, q] *= stay.scratch[q]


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
