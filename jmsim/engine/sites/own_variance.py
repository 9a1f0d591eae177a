"""Normal markers whose log SD has a predictor: the outer rule (D67) of docs/derivations.md.

Given the random effects of the log SDs, such a marker keeps b normal. So those *outer* effects get
a rule of their own, and at each of its nodes the rest of the E-step is as for any normal marker.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.numerics import batched, dense, frames
from jmsim.engine.numerics.jit import kernel, leaf
from jmsim.engine.numerics.newton import find_modes
from jmsim.engine.numerics.quadrature import Rule
from jmsim.engine.numerics.special import LOG_2PI, exp, logistic
from jmsim.engine.sites import factors
from jmsim.engine.sites.marker_site import MarkerSite, expansion_of, line_of, predictor_at

_SETTLED_GAIN = 0.2  # A step of under half an SD. It is still taken, and leaves much less.


class GivenOuter(NamedTuple):
    """b ~ N(mean, variance), given the outer effects and every normal marker."""

    mean: Floats
    variance: Floats
    loglik: Floats  # of the markers whose log SD has a predictor


class _NormalRows(NamedTuple):
    """One marker's measurements. Given b, an error is (1, b[first:])' columns."""

    columns: Floats  # (1 + its mean's random effects, measurements): X beta - y, and then Z
    first: int
    subject: Ints
    start: Ints
    log_sd: Floats  # (1 + outer effects, measurements): its coefficients on (1, x)


class OuterRule:
    """For a block whose b is N(mean, variance) before these `markers` are seen.

    It works in the frame in which the outer effects are a standard normal x.
    """

    def __init__(
        self, markers: Sequence[MarkerSite], outer: Ints, mean: Floats, variance: Floats
    ) -> None:
        r, _, self.n = mean.shape
        self.mean = mean
        self.spread, _ = frames.frame(batched.repeat(np.eye(r)[outer], self.n), variance)
        self.variance = variance - batched.multiply(self.spread, batched.transposed(self.spread))
        self.variance[outer] = self.variance[:, outer] = 0.0
        self.markers = [self._rows_of(site) for site in markers]
        self._weights: list[Floats] = []
        # x also moves the other effects' mean. Its score through that is this times their shift.
        _, whitener = frames.frame(batched.repeat(np.eye(r), self.n), self.variance)
        whitened = batched.transposed(batched.multiply(whitener, self.spread))
        self._through_mean = batched.multiply(whitened, whitener)

    def _rows_of(self, site: MarkerSite) -> _NormalRows:
        rows = site.rows
        of_mean, of_sd = site.marker.random
        z, of_log_sd = (own.z for own in rows.predictors)
        fixed_mean, fixed_log_sd = site.fixed_parts
        in_frame = self.mean[of_sd], self.spread[of_sd]
        return _NormalRows(
            columns=np.vstack([fixed_mean - rows.observed.y, z]),
            first=int(of_mean.start),
            subject=rows.subject,
            start=rows.start,
            log_sd=line_of(of_log_sd, rows.subject, fixed_log_sd, *in_frame),
        )

    def nodes(self, rule: Rule) -> Iterator[GivenOuter]:
        """About each subject's mode. A node's `loglik` includes the log of its weight."""
        origin = np.zeros((self.spread.shape[1], self.n))
        if not len(origin):
            yield self._given(origin)
            return
        mode, variance = origin, batched.repeat(np.eye(len(origin)), self.n)
        if self.markers:
            mode, variance, _ = find_modes(self._expansion, origin, _SETTLED_GAIN)
        root = batched.cholesky(variance)
        log_jacobian = np.log(np.diagonal(root)).sum(axis=1)
        points = mode + np.einsum("abi,qb->qai", root, rule.nodes, order="C")
        of_rule = rule.log_weights + (rule.nodes**2).sum(axis=1) / 2
        log_weights = of_rule[:, None] + log_jacobian - (points**2).sum(axis=1) / 2
        for x, log_weight in zip(points, log_weights, strict=True):
            given = self._given(x)
            yield given._replace(loglik=given.loglik + log_weight)

    def _given(self, x: Floats) -> GivenOuter:
        self._mean_at_x = self.mean + (self.spread * x).sum(axis=1, keepdims=True)
        given = GivenOuter(self._mean_at_x.copy(), self.variance.copy(), np.zeros(self.n))
        self._weights = [_take_in(*rows, x, *given) for rows in self.markers]
        return given

    def expected(self, mean: Floats, variance: Floats) -> list[Floats]:
        """Each marker's `MarkerSite.expected` at the latest node, where b has these moments."""
        return [
            _expected(rows.columns, rows.first, rows.subject, weights, mean, variance)
            for rows, weights in zip(self.markers, self._weights, strict=True)
        ]

    def _expansion(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Of these markers alone, since the rest of the data tell little of the outer effects."""
        mean, variance, loglik = self._given(x)
        pairs = zip(self.markers, self.expected(mean, variance), strict=True)
        _, score, curvature = expansion_of(
            [(own.log_sd, own.start, of[2:]) for own, of in pairs], x
        )
        through_mean = self._through_mean
        score += batched.multiply(through_mean, mean - self._mean_at_x)
        narrowing = batched.multiply(through_mean, self.variance - variance)
        curvature += batched.multiply(narrowing, batched.transposed(through_mean))
        return loglik, score, curvature


@kernel
def _take_in(
    columns: Floats,
    first: int,
    subject: Ints,
    start: Ints,
    line: Floats,
    x: Floats,
    mean: Floats,
    variance: Floats,
    loglik: Floats,
) -> Floats:
    """(D2) and (D3) for one marker, in place. Returns the weights W of (D67)."""
    q = len(columns) - 1
    r, _, n = mean.shape
    log_sd = predictor_at(line, subject, x)[0]
    weights = np.empty(len(subject))
    for m in range(len(subject)):
        weights[m] = exp(-2.0 * log_sd[m])
    products = np.empty((1 + q, 1 + q, n))
    for i in range(n):
        visits = range(np.uint64(start[i]), np.uint64(start[i + 1]))
        total = 0.0
        for m in visits:
            total += log_sd[m] + 0.5 * LOG_2PI
        loglik[i] -= total
        for a in range(1 + q):
            for b in range(a + 1):
                total = 0.0
                for m in visits:
                    total += columns[a, m] * weights[m] * columns[b, m]
                products[a, b, i] = products[b, a, i] = total
    # In the frame of the mean's effects, the weighted sum of squares is a quadratic.
    link = np.zeros((q, r, n))
    for a in range(q):
        for i in range(n):
            link[a, first + a, i] = 1.0
    spread, _ = frames.frame(link, variance)
    squares = factors.in_frame(link, np.zeros((q, 1, n)), products, mean, spread)
    identity = np.zeros((q, q, n))
    for a in range(q):
        for i in range(n):
            identity[a, a, i] = 1.0
    # So the marker is the inverse of a normal factor, and (D45) takes that out exactly.
    log_mass, shift, within = factors.from_expansion(
        np.zeros(n), np.zeros((q, 1, n)), identity, squares
    )
    dense.add_multiple(loglik, 1.0, log_mass)
    frames.move(mean, variance, spread, shift, within)
    return weights


@kernel
def _expected(
    columns: Floats, first: int, subject: Ints, weights: Floats, mean: Floats, variance: Floats
) -> Floats:
    """The scores of (D67) for the mean and the log SD, each followed by its curvature.

    The log SD's leaves out what the mean's effects can absorb.
    """
    z = columns[1:]
    errors = -columns[0]
    uncertainty = np.zeros(len(subject))
    for a in range(len(z)):
        of_subject = mean[first + a, 0]
        for m in range(len(subject)):
            errors[m] -= z[a, m] * of_subject[np.uint64(subject[m])]
        for b in range(a + 1):
            of_subject = variance[first + a, first + b]
            times = 1.0 if a == b else 2.0
            for m in range(len(subject)):
                uncertainty[m] += times * z[a, m] * z[b, m] * of_subject[np.uint64(subject[m])]
    rows = np.zeros((5, len(subject)))
    for m in range(len(subject)):
        square = weights[m] * errors[m] * errors[m]
        rows[1, m] = weights[m] * errors[m]
        rows[2, m] = weights[m]
        rows[3, m] = square + weights[m] * uncertainty[m] - 1.0
        rows[4, m] = 2.0 * square
    return rows


class NodeAverages:
    """Averages over the outer nodes by their posterior probabilities, as in (D67)."""

    def __init__(self, loglik: Floats, by_subject: list[Floats], by_row: list[Floats]) -> None:
        """From the first node's expectations, which it overwrites. The last axes differ."""
        self.loglik = loglik
        self.by_subject = by_subject
        self.by_row = by_row

    def add(self, other: "NodeAverages", subjects_of_rows: Sequence[Ints]) -> None:
        share = _add_probability(self.loglik, other.loglik)
        for average, value in zip(self.by_subject, other.by_subject, strict=True):
            _move_towards(average.reshape(-1, len(share)), value.reshape(-1, len(share)), share)
        for average, value, subject in zip(
            self.by_row, other.by_row, subjects_of_rows, strict=True
        ):
            _move_towards(average, value, share[subject])


@kernel
def _add_probability(loglik: Floats, of_node: Floats) -> Floats:
    """To the sum in (D67), in place and on the log scale. Returns the node's share so far."""
    share = np.empty(len(loglik))
    for i in range(len(loglik)):
        own, log_larger_share = logistic(abs(of_node[i] - loglik[i]))
        share[i] = own if of_node[i] > loglik[i] else 1.0 - own
        loglik[i] = max(of_node[i], loglik[i]) - log_larger_share
    return share


@leaf
def _move_towards(average: Floats, value: Floats, share: Floats) -> None:
    """One more term of a sum in (D67). A far node has no share, and its value may overflow."""
    for a in range(len(average)):
        for i in range(len(share)):
            before = average[a, i] if share[i] < 1.0 else 0.0
            added = value[a, i] if share[i] > 0.0 else 0.0
            average[a, i] = before + share[i] * (added - before)
