"""Residuals of the survival part, and the curves that they are checked against."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jmsim.arrays import Flags, Floats
from jmsim.engine.hazard.kaplan_meier import kaplan_meier
from jmsim.engine.numerics.threads import cut
from jmsim.errors import InputError, quietly
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.prediction.hazard import HazardPredictor
from jmsim.prediction.histories import Histories
from jmsim.prediction.joint import JointPredictor
from jmsim.prediction.predict import BLOCK, predict
from jmsim.prediction.predictor import PredictionGrid
from jmsim.prediction.rows import rows_to_predict

_MOST_AVERAGED = 5000  # Subjects, evenly through the data, behind a marginal curve.


def _whole_histories(model: Model) -> Histories:
    """Of the fit's subjects, each with its exit as the landmark."""
    if model.structure.model not in ("joint", "mixture", "copula"):
        raise InputError(f"The {model.structure.model} model has no such residuals.")
    rows = rows_to_predict(model, model.data.ids, data=None, survival_data=None)
    return Histories.of(rows, model.structure.time, rows.kept, model.data.events.time)


def _marginal(estimate: Estimate, histories: Histories, start: Floats, times: Floats) -> Floats:
    """Survival from `start`, given the covariates and no measurement."""
    unmeasured = replace(histories, landmark=start, measured_until=np.full(len(start), -1.0))
    with quietly():
        return predict(estimate.population, unmeasured, "events", times, threads=None).value[:, 0]


def residuals(model: Model, estimate: Estimate) -> pd.DataFrame:
    histories = _whole_histories(model)
    survival = model.data.events
    surviving = _marginal(estimate, histories, survival.entry, survival.time[:, None])
    marginal = -np.log(np.maximum(surviving, 1e-300))
    if model.structure.model == "joint":
        causes = model.structure.cause_labels
        blocks = [slice(*ends) for ends in cut(len(histories), BLOCK)]
        hazards = np.vstack([_given_all(model, estimate, histories, own) for own in blocks])
        has_event = survival.status[:, None] == 1 + np.arange(len(causes))
    else:
        causes = ["event"]
        hazards = marginal
        has_event = survival.status[:, None] > 0
    return pd.DataFrame(
        {
            "id": np.repeat(model.data.ids, len(causes)),
            "cause": np.tile(causes, len(histories)),
            "time": np.repeat(survival.time, len(causes)),
            "event": has_event.ravel().astype(int),
            "martingale": (has_event - hazards).ravel(),
            "cox_snell": hazards.ravel(),
            "marginal_cox_snell": np.repeat(marginal, len(causes)),
        }
    )


def _given_all(model: Model, estimate: Estimate, everyone: Histories, block: slice) -> Floats:
    """(subjects, causes): the mean cumulative hazard while at risk, given all the data."""
    histories = everyone.take(block)
    entry = model.data.events.entry[block]
    status = model.data.events.status[block]
    no_times = np.empty((len(histories), 0))
    population = estimate.population
    hazards = population.structure.hazards.values()
    predictor = JointPredictor(population, histories, PredictionGrid("events", no_times))
    posterior = predictor.posterior(population, rng=None)
    # An event multiplies the posterior by its hazard, of which only exp(loading' b) depends on b.
    of_event = np.zeros((len(histories), 1, len(posterior.root)))
    for hazard in hazards:
        at_exit = HazardPredictor(model.structure, hazard, histories, histories.landmark[:, None])
        of_event += (status == hazard.status)[:, None, None] * at_exit.loading(population)
    found = np.empty((len(histories), len(hazards)))
    for nodes, curves in posterior.nodes(no_times, "mean", rng=None, is_dense=True):
        nodes = nodes.reweighted(nodes.linear(of_event[nodes.subjects])[:, 0])
        before_entry = nodes.curves(posterior.atoms, np.where(entry > 0, entry, -1), no_times).past
        found[nodes.subjects] = nodes.average(curves.past - before_entry)
    return found


def marginal_survival(model: Model, estimate: Estimate, times: Floats | None) -> pd.DataFrame:
    histories = _whole_histories(model)
    survival = model.data.events
    start = model.structure.follow_up.start
    times = (
        np.linspace(start, model.structure.follow_up.end, 51)
        if times is None
        else times.astype(float)
    )
    sample = histories.take(slice(None, None, -(-len(histories) // _MOST_AVERAGED)))
    grid = np.tile(np.maximum(times, start), (len(sample), 1))
    curves = _marginal(estimate, sample, np.full(len(sample), start), grid)
    observed = _kaplan_meier(survival.time, survival.status > 0, survival.entry, times)
    return observed.assign(model=curves.mean(axis=0))


def cox_snell_curve(table: pd.DataFrame) -> pd.DataFrame:
    """The marginal residuals' own survival curve, which should be the unit exponential's."""
    own = table.groupby("id").agg({"marginal_cox_snell": "first", "event": "max"})
    values = own["marginal_cox_snell"].to_numpy()
    grid = np.linspace(0, np.quantile(values, 0.99), 101)
    return _kaplan_meier(values, own["event"].to_numpy() > 0, None, grid).assign(
        model=np.exp(-grid)
    )


def _kaplan_meier(time: Floats, has_event: Flags, entry: Floats | None, at: Floats) -> pd.DataFrame:
    curve = kaplan_meier(time, has_event, entry)
    low, high = (curve._replace(survival=limit).at(at) for limit in curve.band())
    return pd.DataFrame({"time": at, "kaplan_meier": curve.at(at), "ci_low": low, "ci_high": high})
