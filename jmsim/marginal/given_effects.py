"""Survival, incidence and restricted mean survival given the random effects, and their means.

Equations are those of docs/derivations.md. The subjects here have the same log hazards but for a
constant shift. Arrays run over shifts (m), nodes (q), steps (s), times (t) and atoms (a).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jmsim.arrays import Floats, Ints
from jmsim.engine.numerics.transforms import MULTIPLIER
from jmsim.marginal.question import CurveName
from jmsim.marginal.rules import WeightedPoints
from jmsim.structure.transforms import functions_at

_LARGEST_LOG = 30.0
_MOST_NUMBERS = 100_000  # In one array, so that it stays in the CPU's cache.


class CauseHazard(NamedTuple):
    """Masses exp(log_masses + shift + loading' x + any transforms), for a standard normal x."""

    times: Floats  # increasing
    log_masses: Floats
    loading: Floats  # (atoms, dimensions)
    tied: Floats
    transforms: Floats  # (atoms, any, their columns)


class Wanted(NamedTuple):
    quantity: CurveName
    cause: int | None
    times: Floats


class MeanCurves(NamedTuple):
    """Means over the nodes. The last two are also summed over the shifts, by their weights."""

    values: Floats  # (m, t)
    on_shifts: Floats  # (m, shifts' columns, t)
    on_atoms: list[Floats]  # by cause, (any, 1 + dimensions, t, a); see `_at_atoms`
    on_odds: Floats  # (causes - 1, dimensions, t) in a mixture's loadings of the log odds


def mean_curves(
    wanted: Wanted,
    hazards: Sequence[CauseHazard],
    odds_loading: Floats,
    shifts: WeightedPoints,
    rule: WeightedPoints,
) -> MeanCurves:
    """A shift has a column for each hazard, and in a mixture then one for each log odds."""
    m, columns = shifts.points.shape
    t = len(wanted.times)
    d = rule.points.shape[1]
    total = MeanCurves(
        values=np.zeros((m, t)),
        on_shifts=np.zeros((m, columns, t)),
        on_atoms=[
            np.zeros((1 + 2 * own.transforms.shape[1], 1 + d, t, len(own.times))) for own in hazards
        ],
        on_odds=np.zeros((len(odds_loading), d, t)),
    )
    size = max(_MOST_NUMBERS // (m * count_steps(wanted, hazards)), 8)
    for first in range(0, len(rule.weights), size):
        nodes = WeightedPoints(*(part[first : first + size] for part in rule))
        if len(odds_loading):
            _add_mixture(total, wanted, hazards, odds_loading, shifts, nodes)
        else:
            weights = np.broadcast_to(nodes.weights, (m, len(nodes.weights)))
            _add(total, wanted, dict(enumerate(hazards)), shifts, nodes.points, weights)
    return total


def count_steps(wanted: Wanted, hazards: Sequence[CauseHazard]) -> int:
    if needs_only_survival(wanted, len(hazards)):
        return len(wanted.times)
    return 1 + len(np.unique(np.concatenate([hazard.times for hazard in hazards])))


def needs_only_survival(wanted: Wanted, causes: int) -> bool:
    return wanted.quantity == "survival" or (wanted.quantity == "incidence" and causes == 1)


def _add_mixture(
    total: MeanCurves,
    wanted: Wanted,
    hazards: Sequence[CauseHazard],
    odds_loading: Floats,
    shifts: WeightedPoints,
    nodes: WeightedPoints,
) -> None:
    """Each cause's own curve, weighted by its probability."""
    causes = len(hazards)
    log_odds = shifts.points[:, causes:, None] + odds_loading @ nodes.points.T
    chances = softmax(np.pad(log_odds, ((0, 0), (0, 1), (0, 0))), axis=1)
    curves = np.zeros((*chances.shape, len(wanted.times)))
    for k in range(causes) if wanted.cause is None else [wanted.cause]:
        weights = chances[:, k] * nodes.weights
        curves[:, k] = _add(total, wanted, {k: hazards[k]}, shifts, nodes.points, weights)
    mean = np.einsum("mkq,mkqt->mqt", chances, curves)
    slopes = (chances * nodes.weights)[:, :-1, :, None] * (curves[:, :-1] - mean[:, None])
    total.on_shifts[:, causes:] += slopes.sum(axis=2)
    total.on_odds[:] += nodes.points.T @ np.tensordot(shifts.weights, slopes, 1)


def _add(
    total: MeanCurves,
    wanted: Wanted,
    hazards: dict[int, CauseHazard],
    shifts: WeightedPoints,
    nodes: Floats,
    weights: Floats,
) -> Floats:
    """(D57) and (D58) for these causes, with `weights` as (m, q). Returns the curves, (m, q, t)."""
    if needs_only_survival(wanted, len(hazards)):
        steps = np.unique(wanted.times)
    else:  # The first step comes before any event.
        steps = np.unique(np.concatenate([[-1.0], *(own.times for own in hazards.values())]))
    reached = np.searchsorted(steps, wanted.times, "right") - 1
    scales = {k: np.exp(np.minimum(shifts.points[:, k], _LARGEST_LOG)) for k in hazards}
    at_atoms = {}
    with_slopes = {}
    at_steps = {}
    cumulative = {}
    for k, hazard in hazards.items():
        with_slopes[k] = _at_atoms(hazard, nodes)
        at_atoms[k] = with_slopes[k][0]
        at_steps[k] = _running(at_atoms[k], hazard.times, steps)
        cumulative[k] = scales[k][:, None, None] * at_steps[k]
        if len(tied := np.flatnonzero(hazard.tied)):
            chance = hazard.tied[tied] * scales[k][:, None, None] * at_atoms[k][:, tied]
            excess = -np.log(np.maximum(1 - chance, 1e-15)) - chance
            cumulative[k] += excess @ (hazard.times[tied, None] <= steps)
    curves, levels = _curves(wanted, cumulative, steps, reached)
    weighted = weights[..., None] * curves
    total.values[:] += weighted.sum(axis=1)
    z = np.column_stack([np.ones(len(nodes)), nodes]).T
    for k, hazard in hazards.items():
        shares = shifts.weights * scales[k]
        on_shift = -np.einsum("mqt,qt->mt", weighted, at_steps[k][:, reached])
        on_atoms = -(z[:, None] * np.tensordot(shares, weighted, 1).T) @ with_slopes[k][:, None]
        if k in levels:
            level = weights[..., None] * levels[k]
            rises = np.diff(at_steps[k], axis=1, prepend=0)
            on_shift += np.cumsum(np.einsum("mqs,qs->ms", level, rises), axis=1)[:, reached]
            step = np.minimum(np.searchsorted(steps, hazard.times), len(steps) - 1)
            on_atoms += (z @ (np.tensordot(shares, level, 1)[:, step] * with_slopes[k]))[:, :, None]
        total.on_shifts[:, k] += scales[k][:, None] * on_shift
        total.on_atoms[k] += on_atoms * (hazard.times <= wanted.times[:, None])
    return curves


def _at_atoms(hazard: CauseHazard, nodes: Floats) -> Floats:
    """(any, q, a): the masses, and their slopes in each transform's multiplier and then argument.

    The masses are their own slopes in the log mass. Times x, they are those in the loading.
    """
    log_masses = hazard.log_masses + nodes @ hazard.loading.T
    if not hazard.transforms.size:
        return np.exp(np.minimum(log_masses, _LARGEST_LOG))[None]
    g, slope = (own.transpose(1, 2, 0) for own in functions_at(hazard.transforms, nodes.T))
    multiplier = hazard.transforms[..., MULTIPLIER].T[:, None]
    masses = np.exp(np.minimum(log_masses + (multiplier * g).sum(axis=0), _LARGEST_LOG))
    return np.concatenate([masses[None], masses * g, masses * multiplier * slope])


def _running(masses: Floats, times: Floats, steps: Floats) -> Floats:
    """Their sum up to each step."""
    sums = np.zeros((len(masses), 1 + len(times)))
    np.cumsum(masses, axis=1, out=sums[:, 1:])
    return sums[:, np.searchsorted(times, steps, "right")]


def _curves(
    wanted: Wanted, cumulative: dict[int, Floats], steps: Floats, reached: Ints
) -> tuple[Floats, dict[int, Floats]]:
    """Y(t) of (D57), and by cause the u of (D58) at each step, unless that is zero."""
    first, *others = cumulative.values()
    of_all = sum(others, first)
    survival = np.exp(-of_all)
    if wanted.quantity == "survival":
        return survival[..., reached], {}
    if wanted.quantity == "rmst":
        since = np.maximum(steps, 0)
        area = np.zeros(survival.shape)
        np.cumsum(survival[..., :-1] * np.diff(since), axis=-1, out=area[..., 1:])
        curves = area[..., reached] + survival[..., reached] * (wanted.times - since[reached])
        return curves, dict.fromkeys(cumulative, area)
    if not others:
        return 1 - survival[..., reached], dict.fromkeys(cumulative, np.ones(survival.shape))
    assert wanted.cause is not None
    hazard = np.maximum(np.diff(of_all, axis=-1, prepend=0), 1e-300)
    share = np.clip(np.diff(cumulative[wanted.cause], axis=-1, prepend=0) / hazard, 0, 1)
    before = np.concatenate([survival[..., :1], survival[..., :-1]], axis=-1)
    per_hazard = before * -np.expm1(-hazard) / hazard
    incidence = np.cumsum(per_hazard * hazard * share, axis=-1)
    of_others = incidence + (survival - per_hazard) * share
    levels = dict.fromkeys(cumulative, of_others) | {wanted.cause: of_others + per_hazard}
    return incidence[..., reached], levels
