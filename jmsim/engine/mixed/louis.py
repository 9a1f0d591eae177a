"""Louis's formula (D17) of docs/derivations.md for a block of subjects, whatever the model.

The scores of the normal markers and of D are quadratic in b. Their variance is first taken as if b
were normal. Each part of the likelihood that is not normal then has a frame, whose nodes give that
part's own scores and correct the rest, as in (D22).

Stacks here are (parameters, rows, subjects). A variance is a sum of products over the rows.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.mixed.information import (
    MixedScores,
    Products,
    sum_with_remainder,
    triangle_places,
    upper_triangle,
)
from jmsim.engine.mixed.likelihood import GivenMarkers
from jmsim.engine.numerics import batched, frames
from jmsim.engine.numerics.batched import multiply, multiply_large, transposed
from jmsim.engine.numerics.quadrature import ProductRule
from jmsim.engine.numerics.threads import cut

_NUMBERS_AT_A_TIME = 2**19  # Of the values at nodes, so that they stay in the CPU's cache.
_LEAST_SHARE = 1e-100


class BlockInformation:
    """Its last columns can be kept by subject, where each subject has parameters of its own."""

    def __init__(self, mixed: MixedScores, size: int, subjects: int, own: int = 0) -> None:
        self.places = np.arange(size)
        self.total = np.zeros((size, size))
        self.by_subject = np.zeros((size, own, subjects))
        self.covariance_products = mixed.empty_products()
        """For `MixedScores.add_covariance_block`."""

    def add(self, rows: Ints, left: Floats, columns: Ints, right: Floats) -> None:
        """left right', to those places. They are distinct, and any of a subject's own come last."""
        inner = left.shape[1] * left.shape[2]
        products = left.reshape(len(rows), inner) @ right.reshape(len(columns), inner).T
        self.total[rows[:, None], columns] += products
        own = self.by_subject.shape[1]
        if own and len(columns) and columns[-1] == self.places[-1]:
            self.by_subject[rows] += multiply_large(left, right[-own:].transpose(1, 0, 2))


class Frame:
    """A posterior at a rule's nodes: b = centre + spread x + a remainder that is normal."""

    def __init__(
        self, rule: ProductRule, weights: Floats, spread: Floats, given: "Moments"
    ) -> None:
        self.rule = rule
        self.probability = weights / weights.sum(axis=0)
        self.spread = spread
        size = 1 + rule.dimensions
        self.first, self.second = upper_triangle(size)
        """The two factors of each product of (1, x) with itself. The first product is 1."""
        self.products = rule.points[:, self.first] * rule.points[:, self.second]
        self.means = self.products.T @ self.probability
        self.moments = self.means[triangle_places(size)]
        shift = self.moments[1:, :1]
        self.within = self.moments[1:, 1:] - shift * self.moments[:1, 1:]
        self.on_x = np.concatenate([given.mean - multiply(spread, shift.copy()), spread], axis=1)
        """(r, 1 + dimensions, subjects): the mean of b at a node is this times (1, x)."""
        explained = multiply(multiply(spread, self.within), transposed(spread))
        self.remainder = given.variance - explained

    def normal_covariance(self) -> Floats:
        """Of the products but for the first, if x were normal. This is Isserlis's theorem."""
        a, b = self.first[1:], self.second[1:]
        moments = self.moments
        of_means = moments[0, a] * moments[0, b]
        paired = moments[a[:, None], a] * moments[b[:, None], b]
        paired += moments[a[:, None], b] * moments[b[:, None], a]
        return paired - 2 * of_means[:, None] * of_means

    def covariance(self) -> Floats:
        """The same at the nodes."""
        products = self.products[:, 1:]
        nodes, count = products.shape
        fourth = (products[:, :, None] * products[:, None]).reshape(nodes, count**2)
        means = self.means[1:]
        covariance = (fourth.T @ self.probability).reshape(count, count, means.shape[1])
        return covariance - means[:, None] * means

    def on_products(self, left: Floats, right: Floats) -> Floats:
        """The product of two linear functions of (1, x), by its coefficients on those products."""
        a, b = self.first[1:], self.second[1:]
        both = left[:, a] * right[:, b] + left[:, b] * right[:, a]
        return both * np.where(a == b, 0.5, 1.0)[:, None]


class Moments(NamedTuple):
    """Of b given all of a subject's data, and given any path and any node of the outer rule."""

    mean: Floats
    variance: Floats
    share: Floats
    """That path's and that node's, of the subject's likelihood."""


class Part(Protocol):
    """A part of the likelihood that is not normal in b."""

    places: Ints
    """Of the parameters that it has scores for."""
    read_effects: Ints
    """Its scores can also be linear in the remainder. Each such term has an effect..."""
    read_places: Ints
    """...and a parameter."""
    numbers_at_a_node: int

    def scores(self, rule: ProductRule, weights: Floats) -> Floats:
        """At a few of the nodes, and then those terms' slopes. It keeps sums for `add_complete`."""

    def add_complete(self, information: BlockInformation) -> None:
        """Its complete information."""


class Conditional(NamedTuple):
    moments: Moments
    parts: Sequence[tuple[Frame, Sequence[Part]]]


class _FrameScores:
    """The scores of a frame's parts, by their sums over its nodes."""

    def __init__(
        self, frame: Frame, parts: Sequence[Part], share: Floats, information: BlockInformation
    ) -> None:
        """It adds their complete information, less their own variance."""
        self.frame = frame
        places = np.concatenate([part.places for part in parts])
        self.places, self._place_of_row = np.unique(places, return_inverse=True)
        self.read_effects = parts[-1].read_effects
        self.read_places = parts[-1].read_places
        count = len(self.places)
        sums = np.zeros((count + len(self.read_effects), *frame.means.shape))
        among_slopes = np.zeros((len(self.read_effects),) * 2)
        rule = frame.rule
        numbers = len(rule.across) * len(share) * sum(part.numbers_at_a_node for part in parts)
        for first, last in cut(len(rule.along), max(_NUMBERS_AT_A_TIME // numbers, 1)):
            nodes = slice(first * len(rule.across), last * len(rule.across))
            weights = frame.probability[nodes] * share
            values = self._values(parts, rule.part(first, last), weights)
            weighted = values * weights
            sums += frame.products[nodes].T @ weighted
            information.add(self.places, -values[:count], self.places, weighted[:count])
            among_slopes += sum_with_remainder(
                values[count:], weighted[count:], frame.remainder, self.read_effects
            )
        sums /= share
        self.means = sums[:count, :1]
        self.covariances = sums[:count, 1:] - self.means * frame.means[1:]
        """With the products of (1, x)."""
        self.of_slopes = sums[count:, : len(frame.moments)].copy()
        """Their expectations times (1, x)."""
        information.add(self.places, self.means * share, self.places, self.means)
        np.subtract.at(
            information.total, (self.read_places[:, None], self.read_places), among_slopes
        )
        for part in parts:
            part.add_complete(information)

    def _values(self, parts: Sequence[Part], rule: ProductRule, weights: Floats) -> Floats:
        """Two parts can have scores for one parameter, as a marker and a hazard do for beta."""
        if len(parts) == 1 and np.array_equal(parts[0].places, self.places):
            return parts[0].scores(rule, weights)
        values = np.zeros((len(self.places) + len(self.read_effects), *weights.shape))
        first = 0
        for part in parts:
            scores = part.scores(rule, weights)
            count = len(part.places)
            values[self._place_of_row[first : first + count]] += scores[:count]
            first += count
        values[len(self.places) :] = scores[count:]
        return values

    def add_projection(self, other: Frame, whitener: Floats, own: Floats, read: Floats) -> None:
        """Their expectations given another frame's x, as coefficients on its products.

        Those of the terms that are linear in the remainder go to `read`, and the rest to `own`.
        """
        frame = self.frame
        across = multiply(
            transposed(multiply(whitener, frame.spread)), multiply(whitener, other.spread)
        )
        slopes = multiply(frame.within, across)
        to_own = np.zeros((len(frame.moments), *other.moments.shape[1:]))
        to_own[0, 0] = 1.0
        to_own[1:, :1] = frame.moments[1:, :1] - multiply(slopes, other.moments[1:, :1].copy())
        to_own[1:, 1:] = slopes
        of_products = other.on_products(to_own[frame.first[1:]], to_own[frame.second[1:]])
        regression = multiply(self.covariances, _inverse(frame.normal_covariance()))
        own[self.places] += multiply(regression, np.ascontiguousarray(of_products))
        if len(self.read_effects):
            of_slopes = multiply(multiply(self.of_slopes, _inverse(frame.moments)), to_own)
            remainder = other.on_x - multiply(frame.on_x, to_own)
            np.add.at(
                read, self.read_places, other.on_products(of_slopes, remainder[self.read_effects])
            )


def _inverse(stack: Floats) -> Floats:
    inverse = np.array(stack, order="C")
    batched.invert(inverse)
    return inverse


def add_information(
    information: BlockInformation,
    mixed: MixedScores,
    prior: GivenMarkers,
    conditionals: Iterable[Conditional],
    mixture: "Mixture | None" = None,
) -> None:
    """A block's (D17), but for what `MixedScores.complete_information` has of all subjects."""
    products = mixed.products(prior)
    for (mean, variance, share), parts in conditionals:
        share = np.maximum(share, _LEAST_SHARE)
        of_normal, covariance_products = mixed.normal_variance(products, mean, variance, share)
        information.total[: mixed.size, : mixed.size] -= of_normal
        information.covariance_products -= covariance_products
        every = [_FrameScores(frame, own, share, information) for frame, own in parts]
        whitener = np.empty(0)
        if len(every) > 1:
            identity = batched.repeat(np.eye(len(mean)), len(share))
            _, whitener = frames.frame(identity, variance)
        for scores in every:
            others = [other for other in every if other is not scores]
            _correct(information, mixed, products, scores, others, whitener, share)
            _add_with_remainder(information, mixed, products, scores, share)
        if mixture:
            expected = np.zeros((len(information.places), len(share)))
            expected[: mixed.size] = mixed.expected(prior, mean, variance).T
            for scores in every:
                expected[scores.places] += scores.means[:, 0]
            mixture.add(information, expected, share)
    if mixture:
        mixture.finish(information)


def _correct(
    information: BlockInformation,
    mixed: MixedScores,
    products: Products,
    scores: _FrameScores,
    others: Sequence[_FrameScores],
    whitener: Floats,
    share: Floats,
) -> None:
    """One frame's terms of (D22)."""
    frame = scores.frame
    a, b = frame.first[1:], frame.second[1:]
    if not len(a):
        return
    of_normal = mixed.derivatives(
        products, 1.0 * (a == 0)[:, None], frame.on_x[:, a], frame.on_x[:, b]
    )
    of_normal *= np.where(a == b, 0.5, 1.0)[:, None]
    quadratic = np.zeros((len(information.places), *of_normal.shape[1:]))
    quadratic[: mixed.size] = of_normal
    of_others = np.zeros(quadratic.shape)
    for other in others:
        other.add_projection(frame, whitener, of_others, quadratic)
    halfway = quadratic + of_others / 2
    quadratic += of_others
    places = information.places if others else information.places[: mixed.size]
    quadratic, halfway = quadratic[: len(places)], halfway[: len(places)]
    excess = (frame.normal_covariance() - frame.covariance()) * share
    information.add(places, multiply(quadratic, np.ascontiguousarray(excess)), places, quadratic)
    covariances = scores.covariances * -share
    information.add(places, halfway, scores.places, covariances)
    information.add(scores.places, covariances, places, halfway)


def _add_with_remainder(
    information: BlockInformation,
    mixed: MixedScores,
    products: Products,
    scores: _FrameScores,
    share: Floats,
) -> None:
    """(D19) between the quadratic scores and the terms that are linear in the remainder."""
    if not len(scores.read_effects):
        return
    frame = scores.frame
    weighted = scores.of_slopes * share
    points = multiply(frame.on_x, transposed(weighted))
    directions = frame.remainder[:, scores.read_effects]
    crossed = mixed.derivatives(products, weighted[:, 0], points, directions).sum(axis=2)
    by_parameter = crossed @ np.eye(len(information.places))[scores.read_places]
    information.total[: mixed.size] -= by_parameter
    information.total[:, : mixed.size] -= by_parameter.T


class Mixture:
    """The variance of the expected scores between a subject's paths and outer nodes: (D23)."""

    def __init__(self, first_paths: Ints | None = None, outside: Floats | float = 0.0) -> None:
        """With paths: where each subject's begin, and their scores `outside` the parts'."""
        self._first_paths = first_paths
        self._outside = outside
        self._mean: Floats | float = 0.0

    def add(self, information: BlockInformation, expected: Floats, share: Floats) -> None:
        scores = (expected + self._outside)[:, None]
        weighted = scores * share
        information.add(information.places, -scores, information.places, weighted)
        self._mean += weighted

    def finish(self, information: BlockInformation) -> None:
        mean = np.asarray(self._mean)
        if self._first_paths is not None:
            mean = np.add.reduceat(mean, self._first_paths, axis=2)
        information.add(information.places, mean, information.places, mean)
