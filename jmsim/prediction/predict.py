"""Predictions for any number of subjects, a block at a time, with their intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.times import aligned
from jmsim.engine.numerics.threads import Threads, cut
from jmsim.errors import InputError, notices
from jmsim.prediction.copula import CopulaPredictor
from jmsim.prediction.draws import Draw, DrawnIntervals, draws_for, percentile_limits
from jmsim.prediction.joint import JointPredictor, LandmarkPredictor
from jmsim.prediction.mixture import MixturePredictor
from jmsim.prediction.posterior import How
from jmsim.prediction.predictor import PredictionGrid, Predictor, Quantity
from jmsim.structure.histories import Histories
from jmsim.structure.population import Population, Structure

PREDICTORS: dict[str, type[Predictor]] = {
    "joint": JointPredictor,
    "mixture": MixturePredictor,
    "copula": CopulaPredictor,
    "landmark-cox": LandmarkPredictor,
}
BLOCK = 1024
_MOST_DRAWN = 24_000_000  # Subjects x rows x times x drawn values, in one block.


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
    rows: slice = slice(None),
    intervals: DrawnIntervals | None = None,
    threads: int | None = 1,
) -> Predicted:
    """`times` are (subjects, any), and `rows` are those of the quantity that are wanted."""
    intervals = intervals or DrawnIntervals()
    for baseline in population.baselines:
        if not baseline.kind.is_parametric:
            jump_times = baseline.kind.times_shown(np.empty(0))
            times = aligned(times, jump_times)
            histories = replace(histories, landmark=aligned(histories.landmark, jump_times))
    order = np.argsort(times, axis=1, kind="stable")
    in_order = np.take_along_axis(times, order, axis=1)
    draws = draws_for(population, intervals)
    n_drawn = sum(draw.n_values for draw in draws)
    strata: set[tuple[str, str]] = set()

    def one_block(first: int, last: int) -> Floats:
        grid = PredictionGrid(quantity, in_order[first:last], with_draws=bool(draws))
        with np.errstate(all="ignore"):
            predictor = PREDICTORS[population.structure.model](
                population, histories.take(slice(first, last)), grid
            )
            strata.update(predictor.strata)
            value = predictor.at(Draw(population), how)[:, rows, :, 0]
            if not draws:
                return value[None]
            drawn = np.empty((*value.shape, len(draws), draws[0].n_values))
            for k, draw in enumerate(draws):
                drawn[..., k, :] = predictor.at(draw, how)[:, rows]
            low, high = percentile_limits(drawn.reshape(*value.shape, n_drawn), intervals.level)
        return np.array([value, np.minimum(low, value), np.maximum(high, value)])

    structure = population.structure
    n_rows = 1 + len(structure.hazards) if quantity == "events" else len(structure.markers)
    per_subject = len(range(n_rows)[rows]) * times.shape[1] * (n_drawn + 1)
    size = int(np.clip(_MOST_DRAWN // per_subject, 1, BLOCK))
    with Threads(threads) as pool:
        found = np.concatenate(list(pool.map(one_block, cut(len(histories), size))), axis=1)
    if (np.diff(order) < 0).any():
        found = np.take_along_axis(found, np.argsort(order)[None, :, None], axis=3)
    if quantity == "events" and structure.model == "joint":
        _notice_short_strata(structure, strata, times.max())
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
