"""New measurements of a fit's own subjects, drawn from the fit given their outcomes.

Each subject keeps its covariates, its visits, and the time and cause of its exit. So the new data
have the same dropout as the old, and it is as informative of the markers as the fit says.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtri_exp, softmax

from jmsim.arrays import Floats, Ints
from jmsim.components import correlations
from jmsim.data.columns import as_number
from jmsim.data.formula.expressions import Expression
from jmsim.data.join_tables import join_tables
from jmsim.data.model_data import Marker, ModelData
from jmsim.data.row_checks import Faults
from jmsim.engine.numerics.quadrature import sobol_rule
from jmsim.engine.numerics.threads import cut
from jmsim.errors import quietly
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.prediction import baseline_atoms
from jmsim.prediction.from_history import HistoryPredictor
from jmsim.prediction.joint import JointPredictor
from jmsim.prediction.mixture import MixturePredictor
from jmsim.prediction.posterior import Nodes, events_at_exit
from jmsim.prediction.predictor import PredictionGrid
from jmsim.prediction.table import rows_to_predict
from jmsim.structure.effects import covariance_root
from jmsim.structure.histories import Histories
from jmsim.structure.markers import MarkerModel
from jmsim.structure.past_events import unseen_stretch
from jmsim.structure.population import WEIBULL_SHAPE, Population

_CANDIDATES = 4096  # Points that stand for the random effects' normal distribution.
_BLOCK = 128
_INSTANT = 1e-6  # Of the follow-up.


class MarkerSimulator:
    """It draws the random effects of all its datasets at once, and the rest as each is wanted."""

    def __init__(self, model: Model, estimate: Estimate, datasets: int, seed: int) -> None:
        # The cost for each subject then does not grow with the number of events.
        baselines = [own._replace(kind=own.kind.coarser()) for own in estimate.baselines]
        population = replace(estimate.population, baselines=baselines)
        self._data = model.data
        self._population = population
        self._limits = list(_detection_limits(model))
        if not population.structure.copula:
            root = covariance_root(population.covariance)
            standard = sobol_rule(len(root), _CANDIDATES).nodes
            self._candidates = standard @ root.T
            rng = np.random.default_rng(seed).spawn(1)[0]
            chances = _chances(model, population, root, standard)
            self._chosen = np.array([rng.choice(_CANDIDATES, datasets, p=own) for own in chances])

    def dataset(self, k: int, rng: np.random.Generator) -> ModelData:
        data = self._data
        if self._population.structure.copula:
            values = [_of_copula(data, self._population, rng)]
        else:
            values = list(self._of_mixed_markers(self._candidates[self._chosen[:, k]], rng))
        markers = []
        for marker, y, (lower, upper) in zip(data.markers, values, self._limits, strict=True):
            side = 1.0 * (y >= upper) - (y <= lower)
            observed = marker.observed._replace(y=np.clip(y, lower, upper), side=side)
            markers.append(replace(marker, observed=observed))
        return replace(data, markers=markers)

    def _of_mixed_markers(self, b: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        population = self._population
        for marker, model in zip(self._data.markers, population.structure.markers, strict=True):
            predictor, values = family_arguments(marker, model, population, b)
            if model.family.range.has_trials:
                values = [marker.observed.trials]
            yield model.family.draw(rng, predictor, values).astype(float)


def family_arguments(
    marker: Marker, model: MarkerModel, population: Population, b: Floats | None
) -> tuple[Floats, list[Any]]:
    """Its family's predictor and values at each measurement. Without b, the effects are 0."""
    predictors = []
    for (fixed, random), own in zip(marker.predictors, model.predictors.values(), strict=True):
        predictors.append(fixed.values @ population.values_of(own.fixed.parameters))
        if random and b is not None:
            predictors[-1] += (random.values * b[marker.subject, own.effects]).sum(axis=1)
    of_mean, *others = predictors
    return of_mean + marker.observed.offset, [*population.values_of(model.dispersion), *others]


def _detection_limits(model: Model) -> Iterator[tuple[Floats | float, Floats | float]]:
    """Of each marker's measurements. The fit keeps only those that were reached."""
    formulas = model.data.formulas
    if not any(any(written.limits) for written in formulas.markers):
        yield from [(-np.inf, np.inf)] * len(formulas.markers)
        return
    with quietly():  # The fit has spoken of its own tables.
        joined = join_tables(formulas, model.visit_tables, model.subject_table, Faults())
    for marker, written, rows in zip(
        model.data.markers, formulas.markers, joined.visits, strict=True
    ):
        columns = {name: values[marker.rows] for name, values in rows.columns.items()}
        lower, upper = written.limits
        yield _limit(lower, columns, -np.inf), _limit(upper, columns, np.inf)


def _limit(written: Expression | None, columns: dict[str, Any], default: float) -> Floats | float:
    return as_number(np.atleast_1d(written.evaluate(columns)), written.name) if written else default


def _chances(
    model: Model, population: Population, root: Floats, standard: Floats
) -> Iterator[Floats | None]:
    """For each subject, of each candidate given its outcome. None stands for equal chances."""
    data = model.data
    structure = population.structure
    of_outcomes = {"joint": _joint_loglik, "mixture": _mixture_loglik}.get(structure.model)
    if of_outcomes is None:  # Its markers are modelled without regard to the outcomes.
        yield from [None] * data.n_subjects
        return
    rows = rows_to_predict(model, data.ids, data=None, survival_data=None)
    everyone = Histories.of(rows, structure.time, rows.kept, data.events.time)
    for first, last in cut(len(everyone), _BLOCK):
        histories = everyone.take(slice(first, last))
        status = data.events.status[first:last]
        n = len(histories)
        nodes = Nodes(
            subjects=np.arange(n),
            centre=np.zeros((n, len(root))),
            spread=np.tile(root, (n, 1, 1)),
            x=np.ascontiguousarray(standard.T),
            weights=np.ones((1, 1)),
        )
        if structure.interval_cause is not None:
            yield from softmax(_with_interval(population, histories, status, nodes), axis=1)
            continue
        loglik = of_outcomes(population, histories, status, nodes)
        loglik += nodes.at_events(events_at_exit(population, histories, status))
        yield from softmax(loglik, axis=1)


def _joint_loglik(
    population: Population, histories: Histories, status: Ints, nodes: Nodes
) -> Floats:
    """(subjects, nodes): of surviving until the exit, and of any events before it."""
    no_times = np.empty((len(histories), 0))
    grid = PredictionGrid("events", no_times)
    if population.structure.process:
        nobody = np.zeros(len(histories), bool)
        return HistoryPredictor(population, histories, grid).log_likelihood(
            population, nodes, nobody
        )
    predictor = JointPredictor(population, histories, grid)
    atoms = predictor.posterior(population).atoms
    return -nodes.curves(atoms, histories.landmark, no_times).past.sum(axis=1)


def _with_interval(
    population: Population, histories: Histories, status: Ints, nodes: Nodes
) -> Floats:
    """(subjects, nodes): of the whole outcome, in which one event is interval-censored."""
    exit = histories.landmark[:, None]
    if population.structure.process:
        grid = PredictionGrid("events", exit + _INSTANT * exit.max())
        predictor = HistoryPredictor(population, histories, grid, cells=1)
        return predictor.log_likelihood(population, nodes, has_died=status > 0)
    left, _ = unseen_stretch(population.structure, histories)
    from_left = JointPredictor(
        population, replace(histories, landmark=left), PredictionGrid("events", exit)
    )
    past, survival, _ = nodes.curves(from_left.posterior(population).atoms, left, exit)
    chance = np.where(status[:, None] > 0, 1 - survival[:, 0], 1.0)
    return np.log(np.maximum(chance, 1e-300)) - past[:, 0]


def _mixture_loglik(
    population: Population, histories: Histories, status: Ints, nodes: Nodes
) -> Floats:
    """(subjects, nodes): of surviving until the exit, and of the cause if that was seen."""
    no_times = np.empty((len(histories), 0))
    predictor = MixturePredictor(population, histories, PredictionGrid("events", no_times))
    by_cause = np.log(np.maximum(predictor.probabilities(population, nodes), 1e-300))
    for k, (atoms, relative) in enumerate(predictor.hazards):
        part = atoms.part(0, population, relative, jumps=None)
        given_cause = baseline_atoms.joined([part], n_causes=1)
        by_cause[:, k] -= nodes.curves(given_cause, histories.landmark, no_times).past[:, 0]
    of_own_cause = by_cause[nodes.subjects, status - 1]
    return np.where(status[:, None] > 0, of_own_cause, logsumexp(by_cause, axis=1))


def _of_copula(data: ModelData, population: Population, rng: np.random.Generator) -> Floats:
    """Given the event's normal score z, the errors have the mean c z and the variance R - c c'."""
    (marker,) = data.markers
    (model,) = population.structure.markers
    copula = population.structure.copula
    assert copula is not None
    z = _event_scores(data, population, rng) if data.survival else np.zeros(data.n_subjects)
    starts = marker.starts(data.n_subjects)
    counts = np.diff(starts)
    visit = np.arange(len(marker.y)) - starts[marker.subject]
    if len(copula.times):
        visit = copula.visits(marker.time)
    rho_y = population.values_of(copula.within_parameters)
    rho_ty = population.values_of(copula.cross_parameters)
    errors = np.empty(len(marker.y))
    for count in np.unique(counts[counts > 0]):
        members = np.flatnonzero(counts == count)
        rows = starts[members, None] + np.arange(count)
        at = (marker.time[rows], visit[rows])
        c = correlations.cross_vector(copula.cross, rho_ty, *at, copula.horizon)
        within = correlations.within_matrix(copula.within, rho_y, *at)
        root = np.linalg.cholesky(within - c[:, :, None] * c[:, None])
        errors[rows] = c * z[members, None] + np.matvec(root, rng.standard_normal(rows.shape))
    sigma = population.values_of(model.dispersion)
    mean = marker.fixed.values @ population.values_of(model.mean.fixed.parameters)
    return mean + errors * (sigma[visit] if copula.within == "unstructured" else sigma)


def _event_scores(data: ModelData, population: Population, rng: np.random.Generator) -> Floats:
    """After censoring, the rest of the cumulative hazard to the event is unit exponential."""
    survival = data.events
    beta = population.values_of(population.structure.hazards[""].parameters)
    ratio = np.exp(survival.covariates.values @ beta)
    cumulative = survival.time ** population.value_of(WEIBULL_SHAPE) * ratio
    rest = (survival.status == 0) * rng.standard_exponential(data.n_subjects)
    return -ndtri_exp(-(cumulative + rest))
