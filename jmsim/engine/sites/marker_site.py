"""A marker that is not normal, as a site of a block's posteriors. See docs/derivations.md.

Arrays over measurements have the measurement last, so that loops over them vectorise.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.numerics import batched
from jmsim.engine.numerics.jit import kernel, leaf
from jmsim.engine.numerics.newton import find_modes
from jmsim.engine.numerics.quadrature import ProductRule, site_rule


class PredictorRows(NamedTuple):
    """A linear predictor is known + beta' x + b' z."""

    known: Floats
    x: Floats  # (fixed effects, measurements)
    z: Floats  # (random effects, measurements)


class MarkerRows(NamedTuple):
    """One marker's measurements for one block."""

    observed: Any  # as its family takes them
    predictors: list[PredictorRows]  # the mean's, and any of the dispersion
    subject: Ints  # within the block
    start: Ints  # (subjects + 1,) where each one's measurements begin


class SiteMarker(NamedTuple):
    """A marker, or one of a hurdle's two parts."""

    family: Any  # see components.families
    fixed: list[slice]  # of beta, for each predictor
    random: list[slice]  # of b, one straight after the other
    family_values: slice  # in the optimiser's vector
    blocks: list[MarkerRows]
    is_normal: bool  # given its log SD; the outer rule then takes it, and it needs no site

    @property
    def effects(self) -> slice:
        return slice(self.random[0].start, self.random[-1].stop)

    @property
    def dimensions(self) -> int:
        """Of its site's integral."""
        return 0 if self.is_normal else int(self.effects.stop - self.effects.start)


class MarkerSite:
    """`use` puts it in a frame. The other methods then work in that frame's x."""

    expected: Floats
    """The expectations of the rows of the family's `densities`, but for the first."""

    def __init__(
        self, marker: SiteMarker, block: int, beta: Floats, values: Floats, r: int
    ) -> None:
        self.marker = marker
        self.rows = rows = marker.blocks[block]
        self.values = values
        self.n = len(rows.start) - 1
        pairs = zip(marker.fixed, rows.predictors, strict=True)
        self.fixed_parts = [own.known + beta[place] @ own.x for place, own in pairs]
        self.link = batched.repeat(np.eye(r)[marker.effects], self.n)

    def use(self, mean: Floats, spread: Floats) -> None:
        predictors = zip(self.rows.predictors, self.fixed_parts, self.marker.random, strict=True)
        self.lines = [
            line_of(own.z, self.rows.subject, fixed_part, mean[effects], spread[effects])
            for own, fixed_part, effects in predictors
        ]

    def densities(self, predictors: list[Floats], own: Floats | None = None) -> Floats:
        """The family's, perhaps at other values of its `own`."""
        first, *others = predictors
        own = self.values if own is None else own
        values = [*own, *others] if others else own
        return self.marker.family.densities(self.rows.observed, first, values)

    def without_effects(self) -> Floats:
        """For one that has no random effects: each subject's log-likelihood."""
        self.expected = self.densities([part[None] for part in self.fixed_parts])[:, 0]
        return np.bincount(self.rows.subject, self.expected[0], self.n)

    def expansion(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Its log-likelihood at each subject's x, and the log posterior's score and curvature."""
        rows = self.densities([predictor_at(line, self.rows.subject, x) for line in self.lines])
        terms = [(line, self.rows.start, rows[2 * k :, 0]) for k, line in enumerate(self.lines)]
        return expansion_of(terms, x)

    def mode(self) -> tuple[Floats, Floats, Floats]:
        """As `e_step.posterior_mode`."""
        return find_modes(self.expansion, self._first_trial())

    def _first_trial(self) -> Floats:
        """Weighted least squares on the linked measurements, which is how a GLM's fit starts."""
        line, *others = self.lines
        origin = np.zeros((len(line) - 1, self.n))
        linked = self.marker.family.best_predictor(self.rows.observed.y)
        if linked is None:
            return origin
        densities = self.densities([linked[None], *(own[:1] for own in others)])[:, 0]
        densities[1] += densities[2] * (linked - line[0])
        _, score, curvature = expansion_of([(line, self.rows.start, densities)], origin)
        batched.invert(curvature)
        return batched.multiply(curvature, score).reshape(origin.shape)

    def rule_at(self, level: int) -> ProductRule:
        return site_rule(len(self.link), level)

    def predictors_at(self, rule: ProductRule) -> list[Floats]:
        """At the nodes along the rule, which are all that it sees: (nodes, measurements) each."""
        size = rule.along.shape[1]
        first, *others = self.lines
        pairs = zip(others, self.rows.predictors[1:], strict=True)
        rest = [rule.along @ line[:size] if len(own.z) else line[:1] for line, own in pairs]
        return [rule.along @ first[:size], *rest]

    def evaluate_at(self, rule: ProductRule) -> None:
        self._at_nodes = self.densities(self.predictors_at(rule))

    def add_log_density(self, rule: ProductRule, total: Floats) -> None:
        """`total` is (nodes, subjects)."""
        self.evaluate_at(rule)
        _add_by_subject(self._at_nodes[0], self.rows.start, total)

    def begin_sums(self) -> None:
        self.sums: Floats | None = None

    def add_sums(self, rule: ProductRule, weights: Floats) -> None:
        """Of the densities' derivatives, at the nodes at which it was last evaluated."""
        if self.sums is None:
            self.sums = np.zeros((len(self._at_nodes), len(self.rows.subject)))
        _add_weighted(self._at_nodes, self.rows.subject, weights, self.sums)

    def end_sums(self, total: Floats) -> None:
        assert self.sums is not None
        self.expected = self.sums / total[self.rows.subject]

    def take_score_at_mean(self) -> None:
        """In place of the expectations of the score and the curvature."""
        self.expected[1:3] = self.densities([line[:1] for line in self.lines])[1:3, 0]


def expansion_of(
    predictors: Sequence[tuple[Floats, Ints, Floats]], x: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each predictor has its line, its subjects' starts, and rows as those of `densities` are.

    The log density is read from the first's.
    """
    height, score, curvature = _expansion(*predictors[0], x, 1.0)
    for predictor in predictors[1:]:
        _, own_score, own_curvature = _expansion(*predictor, x, 0.0)
        score += own_score
        curvature += own_curvature
    return height, score, curvature


@kernel
def line_of(z: Floats, subject: Ints, fixed_part: Floats, mean: Floats, spread: Floats) -> Floats:
    """(1 + dimensions, measurements): the coefficients of the predictor in (D43) on (1, x)."""
    line = np.zeros((1 + spread.shape[1], len(subject)))
    for m in range(len(subject)):
        line[0, m] = fixed_part[m]
    for c in range(len(z)):
        for m in range(len(subject)):
            line[0, m] += z[c, m] * mean[c, 0, np.uint64(subject[m])]
        for k in range(spread.shape[1]):
            for m in range(len(subject)):
                line[1 + k, m] += z[c, m] * spread[c, k, np.uint64(subject[m])]
    return line


@kernel
def predictor_at(line: Floats, subject: Ints, x: Floats) -> Floats:
    """That of (D43) at one x for each subject, as a single node."""
    predictor = line[:1].copy()
    for k in range(len(x)):
        for m in range(len(subject)):
            predictor[0, m] += line[1 + k, m] * x[k, np.uint64(subject[m])]
    return predictor


@kernel
def _expansion(
    line: Floats, start: Ints, densities: Floats, x: Floats, prior_precision: float
) -> tuple[Floats, Floats, Floats]:
    """The sums of (D43) over each subject's measurements, as (D11) has them for the hazard."""
    d, n = x.shape
    height = np.zeros(n)
    score = np.empty((d, 1, n))
    curvature = np.zeros((d, d, n))
    for i in range(n):
        visits = range(np.uint64(start[i]), np.uint64(start[i + 1]))
        for m in visits:
            height[i] += densities[0, m]
        for a in range(d):
            total = -prior_precision * x[a, i]
            for m in visits:
                total += densities[1, m] * line[1 + a, m]
            score[a, 0, i] = total
            for b in range(a + 1):
                total = prior_precision if a == b else 0.0
                for m in visits:
                    total += densities[2, m] * line[1 + a, m] * line[1 + b, m]
                curvature[a, b, i] = total
    return height, score, curvature


@kernel
def _add_by_subject(log_density: Floats, start: Ints, total: Floats) -> None:
    """Each subject's log-likelihood in (D44). A node along the rule stands for all those across."""
    across = len(total) // len(log_density)
    own = np.empty(len(start) - 1)
    for k in range(len(log_density)):
        for i in range(len(own)):
            summed = 0.0
            for m in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                summed += log_density[k, m]
            own[i] = summed
        for q in range(k * across, (k + 1) * across):
            for i in range(len(own)):
                total[q, i] += own[i]


@kernel
def _add_weighted(densities: Floats, subject: Ints, weights: Floats, sums: Floats) -> None:
    """The numerators of the expected scores (D46)."""
    along = densities.shape[1]
    across = len(weights) // along
    by_subject = np.empty(weights.shape[1])
    by_visit = np.empty(len(subject))
    for k in range(along):
        for i in range(len(by_subject)):
            by_subject[i] = 0.0
        for q in range(k * across, (k + 1) * across):
            for i in range(len(by_subject)):
                by_subject[i] += weights[q, i]
        for m in range(len(subject)):
            by_visit[m] = by_subject[np.uint64(subject[m])]
        for row in range(1, len(densities)):
            for m in range(len(subject)):
                sums[row, m] += by_visit[m] * densities[row, k, m]


@leaf
def add_weighted_products(z: Floats, x: Floats, start: Ints, weights: Floats, zx: Floats) -> None:
    """Z'WX or Z'WZ for the step (D6), into a marker's own rows of the stack."""
    for c in range(len(z)):
        for j in range(len(x)):
            for i in range(len(start) - 1):
                total = 0.0
                for m in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                    total += z[c, m] * weights[m] * x[j, m]
                zx[c, j, i] = total
