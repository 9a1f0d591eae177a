"""One stay in a place, through one cell: the integrals of (D63) in docs/derivations.md."""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.engine.chain.records import BaselineTables, Cells, Places
from jmsim.engine.numerics.jit import inlined, leaf
from jmsim.engine.numerics.special import exp

NOT_AT_RISK = -1
"""In place of the place that a cause leads to."""


class StaySteps(NamedTuple):
    """Of one stay in a place, by the time u since it began. The rows are at the steps' ends."""

    age: Floats
    inside: Floats  # W(u) of (D63)
    beyond: Floats  # B(u)
    masses: Floats  # (steps, causes): what each baseline accumulates


class Stay(NamedTuple):
    """At each node, in proportion to each other, what becomes of those who are in a place."""

    events: Floats  # (causes, nodes)
    staying: Floats
    time: Floats
    survival: Floats
    scratch: Floats


@leaf
def cut_stay(
    places: Places,
    cells: Cells,
    tables: BaselineTables,
    baseline: Ints,
    subject: int,
    place: int,
    cell: int,
    are_arrivals: bool,
    target: Ints,
    steps: StaySteps,
) -> int:
    """The steps of (D63). One is enough unless a clock is young, when its hazard moves fast."""
    start, end = cells.cuts[subject, cell], cells.cuts[subject, cell + 1]
    youngest = -1
    earliest = latest = -np.inf  # When that clock started.
    for c in range(len(target)):
        if places.resets[c] and target[c] != NOT_AT_RISK:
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
        if target[c] == NOT_AT_RISK:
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
def follow_stay(
    steps: StaySteps, n_steps: int, ratios: Floats, counts: int, is_leaving: Flags, stay: Stay
) -> None:
    """The integrals of (D63), with hazards that are constant in each step."""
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
def apportion(
    stay: Stay,
    target: Ints,
    is_leaving: Flags,
    place: int,
    are_arrivals: bool,
    chance: Floats,
    arriving: Floats,
) -> None:
    """The second line of (D63): from proportions to the chances of those who are in the place."""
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
