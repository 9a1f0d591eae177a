"""Survival and incidence given the random effects, at many nodes for each of many subjects.

Equations are in docs/derivations.md. Arrays have the subject first. One whose first axis has length
1 serves all the subjects.
"""

import math
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.numerics.jit import any_int, inlined, kernel, leaf
from jmsim.engine.numerics.special import exp, log
from jmsim.engine.numerics.transforms import KIND, LEVEL, MULTIPLIER, SLOPES, slope_at, transformed

_LARGEST_LOG = 300.0


class HazardAtoms(NamedTuple):
    """All causes' hazards as masses at times: mass x exp(loading' b + any transforms)."""

    times: Floats  # (subjects, atoms)
    order: Ints  # (subjects, atoms), by time
    cause: Ints  # (atoms,)
    masses: Floats  # (subjects, atoms), and 0 where the subject is not at risk
    tied: Floats  # (subjects, atoms): the share of a jump's events that are tied with another
    loading: Floats  # (subjects, atoms, random effects)
    transforms: Floats  # (subjects, atoms, any, their columns), as in (D66)
    n_causes: int


class AtNodes(NamedTuple):
    past: Floats  # (subjects, causes, nodes): the cumulative hazard up to the landmark
    survival: Floats  # (subjects, times, nodes), from the landmark on
    incidence: Floats  # (subjects, causes, times, nodes), or with a single cause empty


@inlined
def row_of(values: np.ndarray, subject: int) -> int:
    return subject if len(values) > 1 else 0


@kernel
def past_expansion(
    atoms: HazardAtoms, landmark: Floats, b: Floats
) -> tuple[Floats, Floats, Floats]:
    """The cumulative hazard of (D50) at one b for each subject, and its first two derivatives.

    The second takes any transforms as their tangents.
    """
    n, r = b.shape
    value = np.zeros(n)
    gradient = np.zeros((n, r))
    curvature = np.zeros((n, r, r))
    slope = np.empty(r)
    for i in range(n):
        times = atoms.times[row_of(atoms.times, i)]
        masses = atoms.masses[row_of(atoms.masses, i)]
        loading = atoms.loading[row_of(atoms.loading, i)]
        transforms = atoms.transforms[row_of(atoms.transforms, i)]
        for a in range(len(times)):
            if times[a] > landmark[i] or masses[a] == 0.0:
                continue
            log_ratio = 0.0
            for j in range(r):
                log_ratio += loading[a, j] * b[i, j]
                slope[j] = loading[a, j]
            for k in range(transforms.shape[1]):
                argument = transforms[a, k, LEVEL]
                for j in range(r):
                    argument += transforms[a, k, SLOPES + j] * b[i, j]
                g = transformed(transforms[a, k, KIND], argument)
                log_ratio += transforms[a, k, MULTIPLIER] * g
                rise = transforms[a, k, MULTIPLIER] * slope_at(transforms[a, k, KIND], g)
                for j in range(r):
                    slope[j] += rise * transforms[a, k, SLOPES + j]
            hazard = masses[a] * math.exp(min(log_ratio, _LARGEST_LOG))
            value[i] += hazard
            for j in range(r):
                gradient[i, j] += hazard * slope[j]
                for k in range(r):
                    curvature[i, j, k] += hazard * slope[j] * slope[k]
    return value, gradient, curvature


@kernel
def loading_moments(atoms: HazardAtoms, last: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """With l = F' loading as in (D52): the sum of l l' and the largest |l|, up to `last`."""
    n, r, d = spread.shape
    moments = np.zeros((n, d, d))
    reach = np.zeros((n, d))
    seen = np.empty(d)
    for i in range(n):
        times = atoms.times[row_of(atoms.times, i)]
        masses = atoms.masses[row_of(atoms.masses, i)]
        loading = atoms.loading[row_of(atoms.loading, i)]
        for a in range(len(times)):
            if times[a] > last[i] or masses[a] == 0.0:
                continue
            for k in range(d):
                seen[k] = 0.0
                for j in range(r):
                    seen[k] += loading[a, j] * spread[i, j, k]
                reach[i, k] = max(reach[i, k], abs(seen[k]))
                for j in range(k + 1):
                    moments[i, k, j] += seen[k] * seen[j]
    return moments, reach


@kernel
def at_nodes(
    atoms: HazardAtoms,
    subjects: Ints,
    centre: Floats,
    spread: Floats,
    nodes: Floats,
    landmark: Floats,
    times: Floats,
) -> AtNodes:
    """(D50) and (D51) at b = centre + spread x, for each column x of `nodes`.

    `subjects` are the rows of the atoms that the other arguments' rows belong to. Each one's
    `times` increase.
    """
    n, n_times = times.shape
    size = nodes.shape[1]
    causes = atoms.n_causes
    competing = causes if causes > 1 else 0
    found = AtNodes(
        np.zeros((n, causes, size)),
        np.empty((n, n_times, size)),
        np.empty((n, competing, n_times, size)),
    )
    hazard = np.empty(size)
    argument = np.empty(size)
    waiting = np.zeros((causes, size))
    for i in range(n):
        subject = subjects[i]
        atom_times = atoms.times[row_of(atoms.times, subject)]
        order = atoms.order[row_of(atoms.order, subject)]
        masses = atoms.masses[row_of(atoms.masses, subject)]
        tied = atoms.tied[row_of(atoms.tied, subject)]
        loading = atoms.loading[row_of(atoms.loading, subject)]
        transforms = atoms.transforms[row_of(atoms.transforms, subject)]
        survival = np.ones(size)
        incidence = np.zeros((causes, size))
        place = 0
        for t in range(-1, n_times):
            until = landmark[i] if t < 0 else times[i, t]
            while place < len(order) and atom_times[order[place]] <= until:
                a = order[place]
                place += 1
                if masses[a] > 0.0:
                    _linear_at_nodes(loading, a, any_int(0), centre, spread, i, nodes, hazard)
                    for k in range(transforms.shape[1]):
                        own = transforms[a]
                        _linear_at_nodes(
                            own, k, any_int(SLOPES), centre, spread, i, nodes, argument
                        )
                        add_transform(own[k], argument, hazard)
                    for q in range(size):
                        hazard[q] = masses[a] * exp(min(hazard[q], _LARGEST_LOG))
                    _add(hazard, 0.0 if t < 0 else tied[a], waiting, atoms.cause[a])
                is_last = place == len(order) or atom_times[order[place]] > atom_times[a]
                if competing and t >= 0 and is_last:
                    _pass_through(waiting, survival, incidence, hazard)
            if t < 0:
                for c in range(causes):
                    for q in range(size):
                        found.past[i, c, q] = waiting[c, q]
                        waiting[c, q] = 0.0
            else:
                _pass_through(waiting, survival, incidence, hazard)
                for q in range(size):
                    found.survival[i, t, q] = survival[q]
                for c in range(competing):
                    for q in range(size):
                        found.incidence[i, c, t, q] = incidence[c, q]
    return found


@leaf
def _linear_at_nodes(
    loading: Floats,
    a: int,
    first: int,
    centre: Floats,
    spread: Floats,
    i: int,
    nodes: Floats,
    values: Floats,
) -> None:
    """loading' b of (D50) for subject i, where the loading is row a from its `first` column on.

    A view of that row would count references.
    """
    level = 0.0
    for j in range(centre.shape[1]):
        level += loading[a, first + j] * centre[i, j]
    for q in range(len(values)):
        values[q] = level
    for k in range(len(nodes)):
        slope = 0.0
        for j in range(centre.shape[1]):
            slope += loading[a, first + j] * spread[i, j, k]
        for q in range(len(values)):
            values[q] += slope * nodes[k, q]


@leaf
def add_transform(transform: Floats, of_effects: Floats, log_hazard: Floats) -> None:
    """One term of (D66) at each node, given its slopes' b there."""
    kind, multiplier, level = transform[KIND], transform[MULTIPLIER], transform[LEVEL]
    for q in range(len(log_hazard)):
        log_hazard[q] += multiplier * transformed(kind, level + of_effects[q])


@leaf
def _add(hazard: Floats, tied: float, total: Floats, cause: int) -> None:
    """In (D51), the tied share of a jump counts as a probability."""
    if tied == 0.0:
        for q in range(len(hazard)):
            total[cause, q] += hazard[q]
    else:
        for q in range(len(hazard)):
            total[cause, q] += (1.0 - tied) * hazard[q] - log(max(1.0 - tied * hazard[q], 1e-15))


@leaf
def _pass_through(waiting: Floats, survival: Floats, incidence: Floats, scratch: Floats) -> None:
    """One step of (D51). The causes share those who fail in proportion to their hazards."""
    for q in range(len(survival)):
        scratch[q] = 0.0
    for c in range(len(waiting)):
        for q in range(len(survival)):
            scratch[q] += waiting[c, q]
    for q in range(len(survival)):
        left = survival[q] * exp(-scratch[q])
        scratch[q] = (survival[q] - left) / max(scratch[q], 1e-300)
        survival[q] = left
    for c in range(len(waiting)):
        for q in range(len(survival)):
            incidence[c, q] += waiting[c, q] * scratch[q]
            waiting[c, q] = 0.0
