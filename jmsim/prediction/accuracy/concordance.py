"""The concordance index up to a horizon, with its influence values, in O(n log n).

It is that of Uno, Cai, Pencina, D'Agostino and Wei (2011), and with competing risks that of
Wolbers, Blanche, Koller, Witteman and Gerds (2014).
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.prediction.accuracy.weighted import CensoringWeights, Influenced, missing


class _Side(NamedTuple):
    """The subjects on one side of some pairs. A pair's weight is the product of theirs."""

    subjects: Ints
    turn: Ints
    """Their order in time. No turn is on both sides."""
    level: Ints
    """The rank of their risk."""
    weight: Floats


def concordance(
    time: Floats, status: Ints, is_case: Flags, risk: Floats, weights: CensoringWeights
) -> Influenced:
    """The weighted share of comparable pairs in which the case has the higher risk.

    A case is compared with those who outlast it, and with those who have had a competing event.
    """
    n = len(time)
    level = np.unique(risk, return_inverse=True)[1]
    rank = np.unique(time, return_inverse=True)[1]
    # At a tied time, a case is not outlasted by another event, but it is by a censoring.
    exit_turn = 3 * rank + 2 * (status == 0)
    case_turn = 3 * rank + 1

    def side(is_member: Flags, turn: Ints, weight: Floats) -> _Side:
        members = np.flatnonzero(is_member)
        return _Side(members, turn[members], level[members], weight[members])

    # The case's weight counts twice, since the other must stay uncensored as long as it does.
    of_outlasted, of_outlasting = _pair_sums(
        earlier=side(is_case, case_turn, weights.weights**2),
        later=side(np.ones(n, bool), exit_turn, np.ones(n)),
        n=n,
    )
    # With time reversed, the case comes before the competing event.
    of_preceded, of_competing = _pair_sums(
        earlier=side(is_case, -case_turn, weights.weights),
        later=side((status > 0) & ~is_case, -exit_turn, weights.weights),
        n=n,
    )
    comparable, net_concordant = (of_outlasted + of_preceded).sum(axis=1)
    if not comparable:
        return missing(n)
    somers_d = net_concordant / comparable

    def direct(sums: Floats) -> Floats:
        return n * (sums[1] - somers_d * sums[0]) / (2 * comparable)

    # Each of a pair's two weights depends on G up to the time of the subject that it belongs to.
    through_weights = weights.with_estimation(direct(2 * of_outlasted + of_preceded + of_competing))
    influence = through_weights + direct(of_outlasting - of_outlasted)
    return Influenced(float(1 + somers_d) / 2, influence)


def _pair_sums(earlier: _Side, later: _Side, n: int) -> tuple[Floats, Floats]:
    """For each side, (2, n): by subject, the weight of its pairs whose turns are in that order.

    In the second row a pair has a sign, which is positive if the earlier has the higher risk.
    """
    of_earlier = np.zeros((2, n))
    of_later = np.zeros((2, n))
    if len(earlier.subjects) and len(later.subjects):
        backwards = [side._replace(turn=-side.turn) for side in (later, earlier)]
        of_earlier[:, earlier.subjects] = earlier.weight * _sums_before(*backwards)
        of_later[:, later.subjects] = later.weight * _sums_before(earlier, later) * [[1], [-1]]
    return of_earlier, of_later


def _sums_before(summed: _Side, asking: _Side) -> Floats:
    """(2, asking): the weight of the `summed` whose turn is before each one's own.

    The second row is the weight of those at a lower level, less that of those at a higher one.
    Two levels are told apart by the first bit in which they differ, so this is a radix sort with
    one pass for each bit.
    """
    order = np.argsort(np.append(asking.turn, summed.turn))
    level = np.append(asking.level, summed.level)[order]
    weight = np.append(np.zeros(len(asking.turn)), summed.weight)[order]
    sums = np.zeros((2, len(order)))
    sums[0, order] = np.cumsum(weight)
    net = np.zeros(len(order))
    for bit in reversed(range(int(level.max()).bit_length())):
        # Those who agree in all the higher bits stand together, and still in turn.
        starts = np.flatnonzero(np.diff(level >> (bit + 1), prepend=-1))
        sizes = np.diff(starts, append=len(level))
        is_high = (level >> bit) & 1 == 1
        running = np.zeros((2, len(level) + 1))
        np.cumsum([weight * ~is_high, weight * is_high], axis=1, out=running[:, 1:])
        lower, higher = running[:, :-1] - np.repeat(running[:, starts], sizes, axis=1)
        net += np.where(is_high, lower, -higher)
        parted = np.append(np.flatnonzero(~is_high), np.flatnonzero(is_high))
        order, level, weight, net = order[parted], level[parted], weight[parted], net[parted]
    sums[1, order] = net
    return sums[:, : len(asking.turn)]
