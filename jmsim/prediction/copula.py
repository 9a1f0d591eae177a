"""The copula model's predictions: equation (6) of Zhang, Charalambous and Foster (2022)."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from jmsim.arrays import Floats, Ints
from jmsim.components import correlations
from jmsim.errors import InputError
from jmsim.prediction.draws import Draw
from jmsim.prediction.posterior import How
from jmsim.prediction.predictor import PredictionGrid, Predictor
from jmsim.structure.histories import Histories, shared
from jmsim.structure.population import WEIBULL_SHAPE, Population


class CopulaPredictor(Predictor):
    """The model has no random effects, so a marker's prediction is its population mean."""

    def __init__(self, population: Population, histories: Histories, grid: PredictionGrid) -> None:
        super().__init__(population, histories, grid)
        structure = self.structure
        assert structure.copula is not None
        self.schedule = structure.copula
        (self.marker,) = structure.markers
        self.hazard = structure.hazards[""]
        regressors = self.marker.mean.fixed.regressors
        self.ids = histories.ids
        measured = histories.measurements(0)
        self.time = measured.time
        self.y = measured.observed.y
        self.x = histories.measured_matrix(regressors, 0, measured)
        self.w = histories.survival_matrix(self.hazard.covariates.regressors)[:, 0]
        if grid.quantity != "events":
            self.future_x = histories.matrix(regressors, 0, shared(grid.times))
        self.counts = np.bincount(measured.owner, minlength=len(histories))
        self.first = np.cumsum(self.counts) - self.counts
        self.visit = np.arange(len(self.y)) - self.first[measured.owner]
        if len(self.schedule.times):
            self.visit = self.schedule.visits(self.time)

    def at(self, draw: Draw, how: How) -> Floats:
        population = draw.population
        beta1 = population.values_of(self.marker.mean.fixed.parameters)
        sigma = population.values_of(self.marker.dispersion)
        beta2 = population.values_of(self.hazard.parameters)
        shape = population.value_of(WEIBULL_SHAPE)
        if self.grid.quantity != "events":
            return np.broadcast_to(self.future_x @ beta1, self.grid.times.shape)[:, None, :, None]
        is_by_visit = self.schedule.within == "unstructured"
        e = (self.y - self.x @ beta1) / (sigma[self.visit] if is_by_visit else sigma)
        mean = np.zeros(len(self.ids))
        variance = np.ones(len(self.ids))
        for count in np.unique(self.counts[self.counts > 0]):
            members = self.counts == count
            rows = self.first[members, None] + np.arange(count)
            mean[members], variance[members] = self._given_marker(rows, e[rows], population)
        is_estimate = draw.jumps is None
        if is_estimate and len(wrong := self.ids[~(variance > 0)]):
            raise InputError(
                "The fitted correlations are not positive definite at the visits of "
                f"subject {wrong[0]}."
            )
        times = np.column_stack([self.landmark, self.grid.times])
        z = ndtri_exp(-(times**shape) * np.exp(self.w @ beta2)[:, None])  # Phi^-1(S(t))
        log_survival = log_ndtr((z + mean[:, None]) / np.sqrt(variance[:, None]))
        survival = np.exp(log_survival[:, 1:] - log_survival[:, :1])
        return np.stack([survival, 1 - survival], axis=1)[..., None]

    def _given_marker(self, rows: Ints, e: Floats, population: Population) -> tuple[Floats, Floats]:
        """The mean and variance of the event's normal score. `rows` are (subjects, visits)."""
        schedule = self.schedule
        rho_y = population.values_of(schedule.within_parameters)
        rho_ty = population.values_of(schedule.cross_parameters)
        time = self.time[rows]
        visit = self.visit[rows]
        c = correlations.cross_vector(schedule.cross, rho_ty, time, visit, schedule.horizon)
        matrix = np.nan_to_num(correlations.within_matrix(schedule.within, rho_y, time, visit))
        is_usable = np.linalg.eigvalsh(matrix)[:, 0] > 1e-12
        k = np.full(c.shape, np.nan)
        k[is_usable] = np.linalg.solve(matrix[is_usable], c[is_usable, :, None])[..., 0]
        return (k * e).sum(axis=1), 1 - (k * c).sum(axis=1)
