"""Sums over event times at a cost that does not grow with their number.

A baseline hazard is a set of *atoms*: masses at times t_j. A subject's cumulative hazard is the
sum of mass_j exp(eta(t_j)) over the atoms at which it is at risk. On each of a few *panels* of
time, exp(eta(t)) is replaced by its polynomial through Chebyshev *pseudo-times*. The sum then runs
over pseudo-times, with weights that are running sums over atoms and so are shared by all subjects.
A panel with few atoms uses those atoms as its pseudo-times, and is exact. This is equation (D9) of
docs/derivations.md.

Each cause has a baseline for each of its strata. All baselines share the panels, and one baseline's
atoms in one panel are a *stretch*.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.engine.numerics.jit import borrowed, kernel

_GAUSS = np.array([1 - 3**-0.5, 1 + 3**-0.5]) / 2  # Two nodes on (0, 1), of equal weight.
_TINY_CELL = 2e-4  # The midpoint rule's relative error is about its square.


class BaselineAtoms(NamedTuple):
    """An atom's mass is its exposure x exp(basis' the coefficients from `first` on)."""

    times: Floats  # in order
    exposure: Floats
    first: Ints
    basis: Floats  # (atoms, band)
    events: Floats  # (coefficients,) the sum of the basis over the events
    is_smooth: bool  # otherwise the basis is a single 1


@borrowed
class TimeGrid(NamedTuple):
    """The atoms of all baselines, one baseline after another."""

    times: Floats  # (panels * width,) the pseudo-times
    atoms: Floats  # their times
    spread: Floats  # (atoms, width) what a unit of hazard at an atom gives each pseudo-time
    stretch_start: Ints  # (baselines * panels + 1,) in atoms
    first: Ints  # (atoms,) among the coefficients of all baselines
    basis: Floats  # (atoms, band)
    events: Floats  # (coefficients,)
    coefficient_start: Ints  # (baselines + 1,)
    is_smooth: Flags  # (baselines,)
    panels: int


def gauss_atoms(cuts: Floats) -> tuple[Floats, Floats]:
    """Times and exposures for a hazard with a formula.

    Cuts lie close, so two nodes do for a cell. One does where it is a tiny part of its own time.
    """
    lengths = np.diff(cuts)
    is_single = lengths < _TINY_CELL * cuts[:-1]
    times = cuts[:-1, None] + lengths[:, None] * np.where(is_single[:, None], 0.5, _GAUSS)
    is_kept = np.column_stack([np.ones(len(lengths), bool), ~is_single])
    return times[is_kept], np.repeat(lengths / (2 - is_single), 2 - is_single)


def time_grid(baselines: Sequence[BaselineAtoms], edges: Floats, width: int) -> TimeGrid:
    """Panels end at `edges`, and at the last atom. Those without atoms are left out."""
    coefficient_start = np.cumsum([0, *(len(part.events) for part in baselines)])
    atom_start = np.cumsum([0, *(len(part.times) for part in baselines)])
    atoms = np.concatenate([part.times for part in baselines])
    distinct = np.unique(atoms) if len(baselines) > 1 else atoms
    ends = np.searchsorted(distinct, edges, side="right").tolist()
    panel_start = np.array(sorted({0, *ends, len(distinct)}))
    first_times = distinct[panel_start[:-1]]
    stretch_start = []
    first = np.empty(len(atoms), np.int64)
    basis = np.zeros((len(atoms), max(part.basis.shape[1] for part in baselines)))
    for k, part in enumerate(baselines):
        place = slice(atom_start[k], atom_start[k + 1])
        stretch_start.append(atom_start[k] + np.searchsorted(part.times, first_times))
        first[place] = coefficient_start[k] + part.first
        basis[place, : part.basis.shape[1]] = part.basis
    starts = np.concatenate([*stretch_start, atom_start[-1:]])
    exposure = np.concatenate([part.exposure for part in baselines])
    times = _pseudo_times(distinct, panel_start, width)
    return TimeGrid(
        times=times.ravel(),
        atoms=atoms,
        spread=_lagrange_weights(atoms, exposure, starts, times, np.diff(panel_start) <= width),
        stretch_start=starts,
        first=first,
        basis=basis,
        events=np.concatenate([part.events for part in baselines]),
        coefficient_start=coefficient_start,
        is_smooth=np.array([part.is_smooth for part in baselines]),
        panels=len(times),
    )


@kernel
def _pseudo_times(distinct: Floats, panel_start: Ints, width: int) -> Floats:
    """(panels, width): the points tau of (D9)."""
    times = np.empty((len(panel_start) - 1, width))
    for p in range(len(times)):
        start = panel_start[p]
        end = panel_start[p + 1]
        for m in range(width):
            if end - start <= width:
                times[p, m] = distinct[min(start + m, end - 1)]
            else:
                position = 0.5 - 0.5 * math.cos(math.pi * (m + 0.5) / width)
                times[p, m] = distinct[start] + (distinct[end - 1] - distinct[start]) * position
    return times


@kernel
def _lagrange_weights(
    atoms: Floats, exposure: Floats, stretch_start: Ints, times: Floats, is_exact: Flags
) -> Floats:
    """l_m(t_j) of (D9), times each atom's exposure."""
    panels, width = times.shape
    spread = np.zeros((len(atoms), width))
    for stretch in range(len(stretch_start) - 1):
        nodes = times[stretch % panels]
        for j in range(stretch_start[stretch], stretch_start[stretch + 1]):
            for m in range(width):
                if not is_exact[stretch % panels]:
                    above = exposure[j]
                    below = 1.0
                    for other in range(width):
                        if other != m:
                            above *= atoms[j] - nodes[other]
                            below *= nodes[m] - nodes[other]
                    spread[j, m] = above / below
                elif nodes[m] == atoms[j]:
                    spread[j, m] = exposure[j]
                    break
    return spread


@kernel
def hazard_rates(grid: TimeGrid, coefficients: Floats) -> Floats:
    """Each atom's lambda_j of (D8), per unit of its exposure."""
    rates = np.empty(len(grid.first))
    for j in range(len(rates)):
        log_rate = 0.0
        for k in range(min(grid.basis.shape[1], len(coefficients) - grid.first[j])):
            log_rate += grid.basis[j, k] * coefficients[grid.first[j] + k]
        rates[j] = math.exp(log_rate)
    return rates


@kernel
def running_weights(grid: TimeGrid, rates: Floats) -> Floats:
    """The sums in (D9), from the start of a stretch up to each of its atoms."""
    running = np.empty_like(grid.spread)
    for stretch in range(len(grid.stretch_start) - 1):
        start = grid.stretch_start[stretch]
        for j in range(start, grid.stretch_start[stretch + 1]):
            for m in range(running.shape[1]):
                before = running[j - 1, m] if j > start else 0.0
                running[j, m] = rates[j] * grid.spread[j, m] + before
    return running
