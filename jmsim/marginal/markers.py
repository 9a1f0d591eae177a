"""A population's mean of a marker, as if nobody left it."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.errors import InputError
from jmsim.marginal import rules
from jmsim.marginal.curve import Curve, Moves, Uncertainty
from jmsim.marginal.question import CurveQuestion
from jmsim.marginal.standard import StandardPopulation
from jmsim.structure.effects import covariance_root
from jmsim.structure.histories import Histories
from jmsim.structure.markers import LinearPredictor, Regressors
from jmsim.structure.population import Population


class MarkerCurves:
    """For one question, at any covariates. A count is per unit of exposure."""

    def __init__(
        self,
        population: Population,
        standard: StandardPopulation,
        question: CurveQuestion,
        known: Uncertainty | None,
    ) -> None:
        self.population = population
        self.standard = standard
        self.times = question.times
        self.marker = marker = question.marker_in(population.structure)
        self.is_linear = marker.family.link == "identity"
        if marker.why_no_mean:
            raise InputError(marker.why_no_mean)
        parameters = [own for part in marker.predictors_of_mean for own in part.fixed.parameters]
        if not self.is_linear:
            parameters += marker.dispersion + population.structure.effects.parameters
        self.moves = Moves(population, population.places_of(parameters), known)

    def __call__(self, histories: Histories) -> Curve:
        def matrix(regressors: Regressors | None) -> Floats:
            if regressors is None:
                return np.empty((1, len(self.times), 0))
            return histories.matrix(regressors, self.marker.place, self.times[None])

        predictors = self.marker.predictors_of_mean
        x = [matrix(own.fixed.regressors) for own in predictors]
        z = [] if self.is_linear else [matrix(own.random) for own in predictors]
        means_in = self._means if len(predictors) == 1 else self._means_of_hurdle
        means = np.array([means_in(own, x, z) for own in self.moves.populations])
        if not np.isfinite(means).all():
            reason = ": its random effects have too long a tail" if self.standard.effects else ""
            raise InputError(
                f"The mean of {self.marker.name} is not finite at some of these times{reason}."
            )
        weights = self.standard.weights
        means = np.broadcast_to(means, (len(means), len(weights), len(self.times)))
        values = weights @ means
        sizes = [
            0 if own.kind.is_parametric else own.kind.size for own in self.population.baselines
        ]
        return Curve(
            values=values[0],
            by_subject=(means[0] - values[0]).T,
            on_parameters=self.moves.among_all(self.moves.derivatives(values).T),
            on_jumps=[np.zeros((len(self.times), size)) for size in sizes],
        )

    def _means_of_hurdle(self, population: Population, x: list[Floats], z: list[Floats]) -> Floats:
        """As `_means`, by a rule for the random effects of all its predictors."""
        marker = self.marker
        predictors = marker.predictors_of_mean
        b, weights = self._points(population, z)
        fixed = [
            own @ population.values_of(p.fixed.parameters)
            for own, p in zip(x, predictors, strict=True)
        ]
        values = population.values_of(marker.dispersion)
        means = []
        for j in range(len(self.times)):
            of_mean, *others = (
                level[:, j, None] + columns[:, j] @ b[own.effects]
                for level, columns, own in zip(fixed, z, predictors, strict=True)
            )
            means.append(marker.family.mean(of_mean, [*values, *others]) @ weights)
        if other := self.standard.effects:  # A sample of b hides a mean that is infinite.
            return np.column_stack(means) + 0 * other.log_mean_exp(self._on_all(z[0], marker.mean))
        return np.column_stack(means)

    def _points(self, population: Population, z: list[Floats]) -> tuple[Floats, Floats]:
        """Values of b as columns, and their weights. The rule is that of the estimate."""
        if other := self.standard.effects:
            return other.points.T, rules.equally_likely(other.points).weights
        every = map(self._on_all, z, self.marker.predictors_of_mean)
        root = covariance_root(self.population.covariance)
        loadings = np.vstack([own.reshape(-1, len(root)) for own in every]) @ root
        axes, reaches = rules.principal_axes(loadings)
        points, weights = rules.normal_points(2 * reaches, is_unbounded=True)
        return covariance_root(population.covariance) @ axes @ points.T, weights

    def _on_all(self, z: Floats, predictor: LinearPredictor) -> Floats:
        """With a column for every random effect."""
        on_all = np.zeros((*z.shape[:2], len(self.population.structure.effects.names)))
        on_all[..., predictor.effects] = z
        return on_all

    def _means(self, population: Population, fixed: list[Floats], random: list[Floats]) -> Floats:
        """(subjects, times), over the random effects."""
        marker = self.marker
        predictor = fixed[0] @ population.values_of(marker.mean.fixed.parameters)
        if not random:
            return predictor
        (z,) = random
        # The mean is the same whatever a predictor of the dispersion is.
        values = [*population.values_of(marker.dispersion), *[0.0] * (len(marker.predictors) - 1)]
        effects = marker.mean.effects
        if other := self.standard.effects:
            if marker.family.link == "log":
                on_all = self._on_all(z, marker.mean)
                return marker.family.mean(predictor + other.log_mean_exp(on_all), values)
            points, weights = rules.equally_likely(other.points[:, effects])
        else:
            variances = np.maximum((z @ population.covariance[effects, effects] * z).sum(axis=2), 0)
            if marker.family.link == "log":
                return marker.family.mean(predictor + variances / 2, values)
            # The rule is the same for all the populations, since their differences are taken.
            at_estimate = z @ self.population.covariance[effects, effects] * z
            points, weights = rules.normal_points(np.sqrt([abs(at_estimate.sum(axis=2)).max()]))
            z = np.sqrt(variances)[..., None]
        means = [
            marker.family.mean(predictor[:, j, None] + z[:, j] @ points.T, values) @ weights
            for j in range(len(self.times))
        ]
        return np.column_stack(means)
