"""The rule for the unseen time of an interval-censored event, as in (D62) of the derivations."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.components.baselines.smooth import WeibullBaseline
from jmsim.data.model_data import ModelData, rows_of
from jmsim.data.process import cut_rows
from jmsim.fitting.hazard.baseline_part import PlacedBaseline
from jmsim.fitting.hazard.curves import covariate_changes
from jmsim.structure.population import Structure
from jmsim.structure.time_functions import TimeFunction

FINEST_LEVEL = 4

_NODES_IN_THE_FOLLOW_UP = 7  # Each piece has its share of these, and two more.
_GROWTH = 1.6  # Of both numbers, from one level to the next.
_ROOT = 4  # A Weibull hazard is a power of the time, and is smooth enough in this root of it.


class OnsetPaths(NamedTuple):
    data: ModelData
    """With each path as a subject, whose times are all exact."""
    subject: Ints
    """Whose each path is. A subject's come together."""
    log_weights: Floats


def paths_of(
    data: ModelData, structure: Structure, baselines: list[PlacedBaseline], level: int
) -> OnsetPaths:
    survival = data.events
    assert survival.intervals is not None
    _, left, right, *_ = survival.intervals
    subject, onset, weights = _nodes(data, structure, baselines, level)
    # A subject has one more path if its time is exact, or if it may not have had the event.
    others = np.flatnonzero((left == right) | np.isinf(right))
    subject = np.append(subject, others)
    onset = np.append(onset, right[others])
    weights = np.append(weights, np.ones(len(others)))

    order = np.lexsort((onset, subject, survival.time[subject]))
    paths = data.take(subject[order])
    paths = replace(paths, survival=paths.events.with_onsets(onset[order]))
    return OnsetPaths(paths, subject[order], np.log(weights[order]))


def _nodes(
    data: ModelData, structure: Structure, baselines: list[PlacedBaseline], level: int
) -> tuple[Ints, Floats, Floats]:
    """Subjects, times and weights: Gauss-Legendre's, between the times at which a hazard breaks."""
    survival = data.events
    assert survival.intervals is not None
    latest = np.minimum(survival.intervals.right, survival.time)
    chosen = np.flatnonzero(survival.intervals.left < latest)
    if not len(chosen):
        return chosen, np.empty(0), np.empty(0)
    cuts = _breaks(data, structure, baselines)
    pieces = cut_rows(chosen, survival.intervals.left[chosen], latest[chosen], *cuts)
    subject = chosen[pieces.row]

    # Each piece is integrated in a root of its distance from where a hazard is singular.
    weibull = [own.cause for own in baselines if isinstance(own.kind, WeibullBaseline)]
    exit = survival.time[subject]
    from_exit = any(_starts_at_onset(structure, cause) for cause in weibull) & (
        pieces.start >= exit / 2
    )
    is_steep = any(function.grades for function in _time_functions(structure))
    root = _ROOT if weibull or is_steep else 1
    ends = np.array([pieces.start, pieces.stop])
    low, high = np.sort(np.where(from_exit, exit - ends, ends), axis=0) ** (1 / root)
    shares = (high - low) / survival.time.max() ** (1 / root)
    counts = np.ceil(_GROWTH**level * (2 + _NODES_IN_THE_FOLLOW_UP * shares) - 0.5).astype(np.int64)

    table = _legendre_rules(int(counts.max()))
    rows, piece = rows_of(counts * (counts - 1) // 2, counts)
    half = (high - low)[piece] / 2
    at = low[piece] + half * (1 + table[0, rows])
    weights = half * table[1, rows] * root * at ** (root - 1)
    distance = np.maximum(at**root, 1e-9 * exit[piece] * from_exit[piece])
    onset = np.where(from_exit[piece], exit[piece] - distance, distance)
    return subject[piece], onset, weights


def _time_functions(structure: Structure) -> list[TimeFunction]:
    return [own for hazard in structure.hazards.values() for own in hazard.time_functions.values()]


def _starts_at_onset(structure: Structure, cause: str) -> bool:
    """Whether the unseen event starts this cause's clock."""
    process = structure.process
    if not (process and structure.resets(cause)):
        return False
    entered = process.transitions[structure.interval_cause or ""].target
    return process.transitions[cause].source == entered


def _breaks(
    data: ModelData, structure: Structure, baselines: list[PlacedBaseline]
) -> tuple[Ints, Floats]:
    """Subjects, and times at which their likelihood is not smooth in the onset."""
    survival = data.events
    exit = survival.time[:, None]
    shared = [time for function in _time_functions(structure) for time in function.knots]
    shared += [delay for marker in structure.markers for delay in structure.delays(marker)]
    by_subject = [0 * exit + np.array(shared)]
    for cause, _, kind in baselines:
        if not _starts_at_onset(structure, cause):
            by_subject.append(0 * exit + kind.knots)
        else:
            by_subject.append(exit / 2 if isinstance(kind, WeibullBaseline) else exit - kind.knots)
    times = np.hstack(by_subject)
    cuts = [(np.arange(len(times)).repeat(times.shape[1]), times.ravel())]
    cuts += [(survival.subject, survival.start), *covariate_changes(data, structure)]
    subject, time = map(np.concatenate, zip(*cuts, strict=True))
    return subject, time


@cache
def _legendre_rules(most: int) -> Floats:
    """Their nodes and weights, as two rows: the rule of one node, then that of two, and so on."""
    return np.hstack([np.polynomial.legendre.leggauss(count) for count in range(1, most + 1)])
