"""A population's mean of a marker, as if nobody left it."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.errors import InputError
from jmsim.marginal import rules
from jmsim.marginal.curve import Curve, Moves, Uncertainty
from jmsim.marginal.question import CurveQuestion
from jmsim.marginal.standard import StandardPopulation
from jmsim.structure.histories import Histories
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
        parameters = list(marker.mean.fixed.parameters)
        if not self.is_linear:
            parameters += marker.dispersion + population.structure.effects.parameters
        self.moves = Moves(population, population.places_of(parameters), known)

    def __call__(self, histories: Histories) -> Curve:
        mean = self.marker.mean
        x = histories.matrix(mean.fixed.regressors, self.marker.place, self.times[None])
        z = None
        if not self.is_linear:
            z = histories.matrix(mean.z, self.marker.place, self.times[None])
        means = np.array([self._means(own, x, z) for own in self.moves.populations])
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

    def _means(self, population: Population, x: Floats, z: Floats | None) -> Floats:
        """(subjects, times), over the random effects."""
        marker = self.marker
        predictor = x @ population.values_of(marker.mean.fixed.parameters)
        if z is None:
            return predictor
        values = population.values_of(marker.dispersion)
        effects = marker.mean.effects
        if other := self.standard.effects:
            if marker.family.link == "log":
                on_all = np.zeros((*z.shape[:2], other.points.shape[1]))
                on_all[..., effects] = z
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
