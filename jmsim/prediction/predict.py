"""Predictions for any number of subjects, a block at a time, with their intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.times import aligned
from jmsim.engine.numerics.threads import Threads, cut
from jmsim.errors import InputError, notices
from jmsim.prediction.copula import CopulaPredictor
from jmsim.prediction.histories import Histories
from jmsim.prediction.joint import JointPredictor, LandmarkPredictor
from jmsim.prediction.mixture import MixturePredictor
from jmsim.prediction.posterior import How, covariance_root
from jmsim.prediction.predictor import PredictionGrid, Predictor, Quantity
from jmsim.structure.population import Population, Structure

PREDICTORS: dict[str, type[Predictor]] = {
    "joint": JointPredictor,
    "mixture": MixturePredictor,
    "copula": CopulaPredictor,
    "landmark-cox": LandmarkPredictor,
}
BLOCK = 1024
_MOST_DRAWN = 4_000_000  # Draws x subjects x times, in one block.


class DrawnIntervals(NamedTuple):
    draws: int = 0
    level: float = 0.95
    seed: int = 0
    covariance: Floats | None = None
    """Of the estimates. Without it there are no intervals."""


class Predicted(NamedTuple):
    """Each is (subjects, rows, times)."""

    value: Floats
    low: Floats
    high: Floats


def check_predicts(structure: Structure) -> None:
    if structure.model not in PREDICTORS:
        raise InputError(f"The {structure.model} model has no dynamic prediction.")


def predict(
    population: Population,
    histories: Histories,
    quantity: Quantity,
    times: Floats,
    *,
    how: How = "mean",
    intervals: DrawnIntervals | None = None,
    threads: int | None = 1,
) -> Predicted:
    """`times` are (subjects, any). Intervals are percentiles over draws of all that is unknown.

    Every subject gets the same random numbers, so that none depends on who else is in the call.
    """
    draws, level, seed, covariance = intervals or DrawnIntervals()
    draws = 0 if covariance is None else draws
    for baseline in population.baselines:
        if not baseline.kind.is_parametric:
            jump_times = baseline.kind.times_shown(np.empty(0))
            times = aligned(times, jump_times)
            histories = replace(histories, landmark=aligned(histories.landmark, jump_times))
    order = np.argsort(times, axis=1, kind="stable")
    in_order = np.take_along_axis(times, order, axis=1)
    populations = _drawn_populations(population, covariance, draws, seed)
    strata: set[tuple[str, str]] = set()

    def one_block(first: int, last: int) -> Floats:
        grid = PredictionGrid(quantity, in_order[first:last], with_draws=draws > 0)
        with np.errstate(all="ignore"):
            predictor = PREDICTORS[population.structure.model](
                population, histories.take(slice(first, last)), grid
            )
            strata.update(predictor.strata)
            value = predictor.at(population, how, rng=None)
            drawn = [
                predictor.at(plausible, "draw", np.random.default_rng([seed, k]))
                for k, plausible in enumerate(populations)
            ]
        if not drawn:
            return value[None]
        quantile = np.nanquantile if np.isnan(np.sum(drawn)) else np.quantile
        low, high = quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.array([value, np.minimum(low, value), np.maximum(high, value)])

    size = int(np.clip(_MOST_DRAWN // ((draws + 1) * times.shape[1]), 1, BLOCK))
    with Threads(threads) as pool:
        found = np.concatenate(list(pool.map(one_block, cut(len(histories), size))), axis=1)
    if (np.diff(order) < 0).any():
        found = np.take_along_axis(found, np.argsort(order)[None, :, None], axis=3)
    if quantity == "events" and population.structure.model == "joint":
        _notice_short_strata(population.structure, strata, times.max())
    missing = np.broadcast_to(np.nan, found[0].shape)
    return Predicted(*found) if draws else Predicted(found[0], missing, missing)


def _notice_short_strata(structure: Structure, strata: set[tuple[str, str]], last: float) -> None:
    ends: dict[str, float] = {}
    by_cause = zip(structure.hazards.items(), structure.follow_up.stratum_ends, strict=True)
    for (cause, hazard), stratum_ends in by_cause:
        pairs = zip(hazard.strata.names, stratum_ends, strict=True)
        ends |= {name: end for name, end in pairs if (cause, name) in strata}
    for name, end in ends.items():
        if end < min(last, structure.follow_up.end):
            notices.warning(
                "In the stratum %s, follow-up ends at %g. Predictions after that rest on no data.",
                name,
                end,
            )


def _drawn_populations(
    population: Population, covariance: Floats | None, draws: int, seed: int
) -> list[Population]:
    """With values from the estimates' sampling distribution."""
    if covariance is None or not draws:
        return []
    root = covariance_root(np.nan_to_num(covariance))
    noise = np.random.default_rng(seed).standard_normal((draws, len(root))) @ root.T
    drawn = population.values + noise
    for baseline in population.baselines:  # A shape must stay above zero.
        for place, term in zip(baseline.places, baseline.kind.terms, strict=False):
            if term in baseline.kind.positive_terms:
                value = population.values[place]
                drawn[:, place] = value * np.exp(noise[:, place] / value)
    return [replace(population, values=values) for values in drawn]
