"""The log relative hazard as a sum of terms, in the form (D7) of docs/derivations.md.

    eta(t) = the sum over terms e of  gamma[coefficient_e] x X_e(t) x effect_e,
    X_e(t) = multiplier_e(episode) x curve_e(t) - centre_e.

A covariate is a term whose curve and effect are 1. An association has a term for each random or
fixed effect that it reads. A term is zero in the hazards of all causes but its own.
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.hazard.segments import Segments, count_layers
from jmsim.engine.hazard.timegrid import TimeGrid
from jmsim.engine.numerics.jit import borrowed, kernel


@borrowed
class LogHazardTerms(NamedTuple):
    coefficient: Ints
    cause: Ints
    multiplier: Ints  # its column of `multipliers`
    centre: Floats
    multipliers: Floats  # (episodes, any)
    curves: (
        Floats  # (terms, pseudo-times), and then the own times of segments whose clock was reset
    )
    at_event: (
        Floats  # (subjects, terms, 1) the sum of X over the subject's events of the term's cause
    )
    n_coefficients: int


class TransformedTerm(NamedTuple):
    """gamma x a factor x g(an argument), as in (D66). Only the sites' E-step takes one.

    The factor and the argument are made of `LogHazardTerms`, which then do not count as they stand.
    """

    kind: int  # of g; see numerics.transforms
    terms: Ints  # the factor's, and then the argument's
    at_events: Floats  # (those terms, the most events of anyone, subjects) their X at each
    is_known: bool  # given the outer effects, as a subject's own SD is


@kernel
def at_slots(
    terms: LogHazardTerms, grid: TimeGrid, segments: Segments, first: int, last: int
) -> Floats:
    """X of (D7), as (terms, slots, subjects)."""
    n = last - first
    width = grid.spread.shape[1]
    layers = count_layers(segments, first, last)
    values = np.empty((len(terms.cause), layers * width, n))
    cause = np.empty(n, np.int64)
    episode = np.empty(n, np.int64)
    first_time = np.empty(n, np.uint64)  # Unsigned, so that numba tests for no negative index.
    multiplier = np.empty(n)
    centre = np.empty(n)
    for layer in range(layers):
        earliest = terms.curves.shape[1]
        latest = 0
        for i in range(n):
            s = segments.start[first + i] + layer
            is_filled = s < segments.start[first + i + 1]
            cause[i] = segments.cause[s] if is_filled else -1
            episode[i] = segments.episode[s] if is_filled else 0
            own_time = segments.first_time[s] if is_filled else 0
            first_time[i] = own_time
            earliest = min(earliest, own_time) if is_filled else earliest
            latest = max(latest, own_time)
        for e in range(len(values)):
            for i in range(n):
                is_own = cause[i] == terms.cause[e]
                multiplier[i] = is_own * terms.multipliers[episode[i], terms.multiplier[e]]
                centre[i] = is_own * terms.centre[e]
            for m in range(width):
                slot = layer * width + m
                if earliest >= latest:  # The usual case: all are in one panel, so this vectorises.
                    shared = terms.curves[e, latest + m]
                    for i in range(n):
                        values[e, slot, i] = multiplier[i] * shared - centre[i]
                else:
                    curve = terms.curves[e, m:]
                    for i in range(n):
                        values[e, slot, i] = multiplier[i] * curve[first_time[i]] - centre[i]
    return values
