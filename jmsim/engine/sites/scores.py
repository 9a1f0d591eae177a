"""The sites' parts in Louis's formula. Equations are those of docs/derivations.md."""

from collections.abc import Iterator

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.joint.hazard_scores import BaselineMoves, HazardScores
from jmsim.engine.joint.places import ParameterPlaces
from jmsim.engine.mixed.louis import BlockInformation, Conditional, Frame, Moments, Part
from jmsim.engine.numerics import batched, frames
from jmsim.engine.numerics.quadrature import ProductRule, exact_rule
from jmsim.engine.numerics.transforms import EXPIT
from jmsim.engine.sites.e_step import BlockSites, SiteBlock
from jmsim.engine.sites.hazard_site import HazardSite
from jmsim.engine.sites.integrals import Site
from jmsim.engine.sites.marker_site import MarkerSite, add_weighted_products

_STEP = 1e-5  # Of a central difference, in a predictor's or a value's own unit.

HazardLayout = tuple[ParameterPlaces, BaselineMoves]


def conditionals(
    sites: BlockSites, whole: SiteBlock | None, first_value: int, of_hazards: HazardLayout | None
) -> Iterator[Conditional]:
    """With paths or an outer rule, the shares are of the block's `whole` E-step."""

    def part_of(site: Site, frame: Frame) -> Part:
        if isinstance(site, MarkerSite):
            return MarkerScores(site, first_value)
        assert of_hazards is not None
        return TransformedScores(site, frame, *of_hazards)

    of_the_rest = sum(site.without_effects() for site in sites.without_effects)
    for found in sites.conditionals():
        share = np.ones(len(found.loglik))
        if whole:
            share = np.exp(found.loglik + of_the_rest - whole.loglik)
            share *= whole.hazards.shares.share if whole.hazards else 1.0
        moments = Moments(found.mean, found.variance, share)
        parts = []
        for site in sites.markers:
            if not site.marker.dimensions:
                frame = _frame_of_normal(site, moments)
                parts.append((frame, [part_of(site, frame)]))
        for own in found.integrals:
            frame = Frame(own.rule, own.weights, own.spread, moments)
            parts.append((frame, [part_of(site, frame) for site in own.sites]))
        yield Conditional(moments, parts)


def _frame_of_normal(site: MarkerSite, moments: Moments) -> Frame:
    """For a marker that leaves b normal, so that its scores are quadratic in its mean's effects."""
    r, _, n = moments.mean.shape
    link = batched.repeat(np.eye(r)[site.marker.random[0]], n)
    spread, _ = frames.frame(link, moments.variance)
    site.use(moments.mean, spread)
    rule = exact_rule(len(link))
    return Frame(rule, np.exp(rule.log_weights)[:, None] * np.ones(n), spread, moments)


class MarkerScores:
    """A `louis.Part`, whose scores are those of (D46) before the expectation.

    A family gives only a stand-in for its curvature. So a measurement's second derivatives, in its
    predictors and the family's values, are central differences of the family's own scores.
    """

    read_effects = read_places = np.empty(0, np.int64)

    def __init__(self, site: MarkerSite, first_value: int) -> None:
        self.site = site
        marker = site.marker
        measurements = len(site.rows.subject)
        values = np.arange(marker.family_values.start, marker.family_values.stop) + first_value
        self._places: list[Ints] = [np.arange(own.start, own.stop) for own in marker.fixed]
        self._places += list(values[:, None])
        """For each argument of the density: a predictor, or a value."""
        self._columns = [own.x for own in site.rows.predictors]
        self._columns += [np.ones((1, measurements))] * len(values)
        self.places = np.concatenate(self._places)
        self.numbers_at_a_node = len(self.places) + measurements // site.n
        of_predictors = [
            np.sqrt(np.mean(own.x**2)) if own.x.size else 1.0 for own in site.rows.predictors
        ]
        family = marker.family
        of_values = np.maximum(
            np.diag(family.jacobian(family.free_of(site.values))), 1e-3 * np.abs(site.values)
        )
        self._steps = _STEP * np.append(np.where(of_predictors, of_predictors, 1.0), of_values)
        self._curvatures = np.zeros((len(self._steps), len(self._steps), measurements))

    def _of_measurements(self, predictors: list[Floats], change: Floats) -> Floats:
        """(arguments, nodes, measurements), after that change in the arguments."""
        site = self.site
        count = len(predictors)
        values = site.values + change[count:]
        moved = [own + step if step else own for own, step in zip(predictors, change, strict=False)]
        rows = site.densities(moved, values)
        of_predictors = rows[1 : 2 * count : 2]
        if not len(values):
            return of_predictors
        of_values = site.marker.family.parameter_scores(site.rows.observed, values, rows[3:])
        return np.concatenate([of_predictors, of_values])

    def scores(self, rule: ProductRule, weights: Floats) -> Floats:
        site = self.site
        rows = site.rows
        predictors = site.predictors_at(rule)
        along = weights.reshape(len(rule.along), len(rule.across), site.n).sum(axis=1)
        of_rows = along[:, rows.subject]
        for j, change in enumerate(np.diag(self._steps)):
            fall = self._of_measurements(predictors, -change) - self._of_measurements(
                predictors, change
            )
            self._curvatures[j] += np.einsum("aqm,qm->am", fall, of_rows) / (2 * change[j])
        at_nodes = self._of_measurements(predictors, 0 * self._steps)
        scores = np.empty((len(self.places), *along.shape))
        ones = np.ones(len(rows.subject))
        first = 0
        for columns, own in zip(self._columns, at_nodes, strict=True):
            add_weighted_products(
                columns, own, rows.start, ones, scores[first : first + len(columns)]
            )
            first += len(columns)
        return scores.repeat(len(rule.across), axis=1)

    def add_complete(self, information: BlockInformation) -> None:
        curvatures = (self._curvatures + self._curvatures.transpose(1, 0, 2)) / 2
        for a, (rows, left) in enumerate(zip(self._places, self._columns, strict=True)):
            for b, (columns, right) in enumerate(zip(self._places, self._columns, strict=True)):
                information.total[rows[:, None], columns] += (left * curvatures[a, b]) @ right.T


class TransformedScores(HazardScores):
    """The hazards', with any transformed terms (D66). Each adds g and g' to v's basis (1, x)."""

    def __init__(
        self, site: HazardSite, frame: Frame, layout: ParameterPlaces, moves: BaselineMoves
    ) -> None:
        super().__init__(layout, site.values, site.eta, frame, moves)
        self.site = site
        slots, n = site.weights.shape
        added = 2 * len(site.transformed)
        self._further = np.zeros((added, len(frame.moments) + added, slots, n))
        """The sums of each added function times the whole basis times exp(eta)."""
        self._slopes = [np.zeros((2, *own.factor.shape)) for own in site.transformed]
        """The sums of g' and of g'' at each time, times what they multiply in a score."""
        self._on_beta = [
            np.tensordot(layout.effect_slopes[own.term.terms[1:]], own.of_argument, (0, 0))
            for own in site.transformed
        ]
        """(beta, times, subjects): the derivatives of each one's argument."""
        self.numbers_at_a_node += 2 * added * slots

    def scores(self, rule: ProductRule, weights: Floats) -> Floats:
        site = self.site
        if not site.transformed:
            return super().scores(rule, weights)
        site.evaluate_at(rule)
        scores = self._scores(rule, weights, site.relative)
        along, across = site.relative
        slots = len(along)
        relative = (along[:, :, None] * across[:, None]).reshape(slots, *weights.shape)
        count = len(self.layout.in_beta)
        basis = []
        for own, sums, on_beta in zip(site.transformed, self._slopes, self._on_beta, strict=True):
            g = own.g_at(rule.points)
            bend = g * (own.term.kind == EXPIT)
            slope = g * (1 - bend)
            residuals = np.ones(g.shape)
            residuals[:slots] = -site.weights[:, None] * relative
            with_slope = residuals * slope
            scores[:count] += batched.multiply(on_beta * own.multiplier, with_slope)
            scores[count + own.coefficient] += (own.factor[:, None] * residuals * g).sum(axis=0)
            with_slope *= weights
            sums += [with_slope.sum(axis=1), (with_slope * (1 - 2 * bend)).sum(axis=1)]
            basis += [g[:slots], slope[:slots]]
        size = rule.points.shape[1]
        for sums, function in zip(self._further, basis, strict=True):
            weighted = function * relative * weights
            sums[:size] += (rule.points.T @ weighted).transpose(1, 0, 2)
            sums[size:] += [(weighted * other).sum(axis=1) for other in basis]
        return scores

    def _derivatives(self) -> tuple[Floats, Floats]:
        v, moments = super()._derivatives()
        if not self.site.transformed:
            return v, moments
        parameters, size, slots, n = v.shape
        count = len(self.layout.in_beta)
        further = np.zeros((parameters, len(self._further), slots, n))
        for k, (own, on_beta) in enumerate(zip(self.site.transformed, self._on_beta, strict=True)):
            further[count + own.coefficient, 2 * k] = own.factor[:slots]
            further[:count, 2 * k + 1] = (on_beta * own.multiplier)[:, :slots]
        beside = self._further[:, :size].transpose(1, 0, 2, 3)
        moments = np.concatenate([np.concatenate([moments, beside], axis=1), self._further])
        return np.concatenate([v, further], axis=1), moments

    def add_complete(self, information: BlockInformation) -> None:
        """The argument's terms count as in (D36), with g' in them; and g'' curves eta in beta."""
        beta = self.layout.in_beta
        for own, sums, on_beta in zip(
            self.site.transformed, self._slopes, self._on_beta, strict=True
        ):
            self._residuals[own.term.terms[1:]] = (own.of_argument * own.factor * sums[0]).sum(
                axis=(1, 2)
            )
            information.add(beta, on_beta * -(own.multiplier * sums[1]), beta, on_beta)
        super().add_complete(information)
