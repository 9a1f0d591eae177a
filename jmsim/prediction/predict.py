"""Predictions for any number of subjects, a block at a time, with their intervals."""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics.threads import Threads, cut
from jmsim.errors import InputError, notices
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.prediction.copula import CopulaPredictor
from jmsim.prediction.histories import Histories
from jmsim.prediction.joint import JointPredictor
from jmsim.prediction.landmark import LandmarkPredictor
from jmsim.prediction.mixture import MixturePredictor
from jmsim.prediction.posterior import How, covariance_root
from jmsim.prediction.predictor import PredictionGrid, Predictor, Quantity

PREDICTORS: dict[str, type[Predictor]] = {
    "joint": JointPredictor,
    "mixture": MixturePredictor,
    "copula": CopulaPredictor,
    "landmark-cox": LandmarkPredictor,
}
BLOCK = 1024
_MOST_DRAWN = 4_000_000  # Draws x subjects x times, in one block.


class Intervals(NamedTuple):
    draws: int = 0
    level: float = 0.95
    seed: int = 0


class Predicted(NamedTuple):
    """Each is (subjects, rows, times)."""

    value: Floats
    low: Floats
    high: Floats


def check_predicts(model: Model) -> None:
    if not model.spec.predicts:
        raise InputError(f"The {model.spec.model} model has no dynamic prediction.")


def cause_names(model: Model, estimate: Estimate) -> list[str | int]:
    """In the order of their status codes."""
    if model.spec.model == "mixture":
        return [int(baseline.cause) for baseline in estimate.baselines]
    return [cause or "event" for cause in model.data.events.hazards]


def predict(
    model: Model,
    estimate: Estimate,
    histories: Histories,
    quantity: Quantity,
    times: Floats,
    *,
    how: How = "mean",
    intervals: Intervals | None = None,
    threads: int | None = 1,
) -> Predicted:
    """`times` are (subjects, any). Intervals are percentiles over draws of all that is unknown.

    Every subject gets the same random numbers, so that none depends on who else is in the call.
    """
    draws, level, seed = intervals or Intervals()
    draws = 0 if estimate.covariance is None else draws
    order = np.argsort(times, axis=1, kind="stable")
    in_order = np.take_along_axis(times, order, axis=1)
    parameters = _parameter_draws(estimate, draws, np.random.default_rng(seed)) if draws else []
    strata: set[tuple[str, str]] = set()

    def one_block(first: int, last: int) -> Floats:
        grid = PredictionGrid(quantity, in_order[first:last], with_draws=draws > 0)
        with np.errstate(all="ignore"):
            predictor = PREDICTORS[model.spec.model](
                model, estimate, histories.take(slice(first, last)), grid
            )
            strata.update(predictor.strata)
            value = predictor.at(estimate.values, how, rng=None)
            drawn = [
                predictor.at(values, "draw", np.random.default_rng([seed, k]))
                for k, values in enumerate(parameters)
            ]
        if not drawn:
            return value[None]
        quantile = np.nanquantile if np.isnan(np.sum(drawn)) else np.quantile
        low, high = quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.array([value, np.minimum(low, value), np.maximum(high, value)])

    size = int(np.clip(_MOST_DRAWN // ((draws + 1) * times.shape[1]), 1, BLOCK))
    with Threads(threads) as threads:
        found = np.concatenate(list(threads.map(one_block, cut(len(histories), size))), axis=1)
    if (np.diff(order) < 0).any():
        found = np.take_along_axis(found, np.argsort(order)[None, :, None], axis=3)
    if quantity == "events":
        _notice_short_strata(model, strata, times.max())
    missing = np.broadcast_to(np.nan, found[0].shape)
    return Predicted(*found) if draws else Predicted(found[0], missing, missing)


def _notice_short_strata(model: Model, strata: set[tuple[str, str]], last: float) -> None:
    ends: dict[str, float] = {}
    by_cause = zip(model.data.events.hazards.items(), model.follow_up.stratum_ends, strict=True)
    for (cause, hazard), own in by_cause:
        pairs = zip(hazard.strata.names, own, strict=True)
        ends |= {name: end for name, end in pairs if (cause, name) in strata}
    for name, end in ends.items():
        if end < min(last, model.follow_up.end):
            notices.warning(
                "In the stratum %s, follow-up ends at %g. Predictions after that rest on no data.",
                name,
                end,
            )


def _parameter_draws(estimate: Estimate, draws: int, rng: np.random.Generator) -> list[Floats]:
    covariance = np.nan_to_num(np.asarray(estimate.covariance))
    noise = rng.standard_normal((draws, len(covariance))) @ covariance_root(covariance).T
    drawn = estimate.values + noise
    for baseline in estimate.baselines:  # A shape must stay above zero.
        for place, term in zip(baseline.places, baseline.kind.terms, strict=False):
            if term in baseline.kind.positive_terms:
                value = estimate.values[place]
                drawn[:, place] = value * np.exp(noise[:, place] / value)
    return list(drawn)
