"""Predictions for any number of subjects, a block at a time, with their intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmsim.arrays import Floats
from jmsim.data.times import aligned
from jmsim.engine.numerics.threads import Threads, cut
from jmsim.errors import InputError, examples, notices
from jmsim.prediction.copula import CopulaPredictor
from jmsim.prediction.draws import Draw, DrawnIntervals, draws_for, percentile_limits
from jmsim.prediction.from_history import HistoryPredictor
from jmsim.prediction.joint import FittedValuePredictor, JointPredictor, LastValuePredictor
from jmsim.prediction.mixture import MixturePredictor
from jmsim.prediction.posterior import How
from jmsim.prediction.predictor import PredictionGrid, Predictor, Quantity
from jmsim.structure.histories import Histories
from jmsim.structure.past_events import unseen_stretch
from jmsim.structure.population import Population, Structure

PREDICTORS: dict[str, type[Predictor]] = {
    "joint": JointPredictor,
    "mixture": MixturePredictor,
    "copula": CopulaPredictor,
    "landmark-cox": LastValuePredictor,
    "landmark-mixed": FittedValuePredictor,
}
BLOCK = 1024
_BLOCK_OF_HISTORIES = 128
_MOST_OF_THE_TIME = 0.8
_MOST_DRAWN = 24_000_000  # Subjects x rows x times x drawn values, in one block.


class Predicted(NamedTuple):
    """Each is (subjects, rows, times)."""

    value: Floats
    low: Floats
    high: Floats


def check_predicts(structure: Structure) -> None:
    if structure.model not in PREDICTORS:
        raise InputError(f"The {structure.model} model has no dynamic prediction.")


def predictor_for(population: Population, histories: Histories, grid: PredictionGrid) -> Predictor:
    structure = population.structure
    if structure.process:
        return HistoryPredictor(population, histories, grid)
    # Before an examination has found the event, survival is known only to the last that did not.
    known_until, found_by = unseen_stretch(structure, histories)
    landmark = np.where(np.isinf(found_by), known_until, histories.landmark)
    return PREDICTORS[structure.model](population, replace(histories, landmark=landmark), grid)


def block_size(structure: Structure) -> int:
    return _BLOCK_OF_HISTORIES if structure.process else BLOCK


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
    if not population.structure.process:
        _notice_found(population.structure, histories)
    order = np.argsort(times, axis=1, kind="stable")
    in_order = np.take_along_axis(times, order, axis=1)
    draws = draws_for(population, intervals)
    n_drawn = sum(draw.n_values for draw in draws)
    strata: set[tuple[str, str]] = set()
    readings: list[dict[str, float]] = []

    def one_block(first: int, last: int) -> Floats:
        grid = PredictionGrid(quantity, in_order[first:last], with_draws=bool(draws))
        with np.errstate(all="ignore"):
            predictor = predictor_for(population, histories.take(slice(first, last)), grid)
            strata.update(predictor.strata)
            readings.append(predictor.readings)
            value = predictor.at(Draw(population), how)[:, rows, :, 0]
            if not draws:
                return value[None]
            drawn = np.empty((*value.shape, len(draws), draws[0].n_values))
            for k, draw in enumerate(draws):
                drawn[..., k, :] = predictor.at(draw, how)[:, rows]
            low, high = percentile_limits(drawn.reshape(*value.shape, n_drawn), intervals.level)
        return np.array([value, np.minimum(low, value), np.maximum(high, value)])

    structure = population.structure
    whole = PredictionGrid(quantity, in_order)
    n_rows = whole.n_rows(structure)
    per_subject = len(range(n_rows)[rows]) * times.shape[1] * (n_drawn + 1)
    size = int(np.clip(_MOST_DRAWN // per_subject, 1, block_size(structure)))
    with Threads(threads) as pool:
        found = np.concatenate(list(pool.map(one_block, cut(len(histories), size))), axis=1)
    if (np.diff(order) < 0).any():
        found = np.take_along_axis(found, np.argsort(order)[None, :, None], axis=3)
    if not whole.is_of_markers and structure.model == "joint":
        latest = {k: max(own.get(k, times.max()) for own in readings) for k in structure.hazards}
        notice_short_follow_up(structure, strata, latest)
    missing = np.broadcast_to(np.nan, found[0].shape)
    return Predicted(*found) if draws else Predicted(found[0], missing, missing)


def _notice_found(structure: Structure, histories: Histories) -> None:
    if structure.interval_cause is None:
        return
    _, found_by = unseen_stretch(structure, histories)
    if len(ids := pd.unique(histories.ids[np.isfinite(found_by)])):
        notices.warning(
            "The event had been detected by the landmark (ids %s). The predictions for those "
            "subjects are made as if it had not occurred.",
            examples(ids),
        )


def notice_short_follow_up(
    structure: Structure, strata: set[tuple[str, str]], latest: dict[str, float]
) -> None:
    """`latest` are by cause, on its own clock."""
    sentences = {}
    # A state's or a clock's last time at risk is nearly always a little short of the follow-up's.
    share = _MOST_OF_THE_TIME if structure.process else 1.0
    by_cause = zip(structure.hazards.items(), structure.follow_up.stratum_ends, strict=True)
    for (cause, hazard), stratum_ends in by_cause:
        for name, end in zip(hazard.strata.names, stratum_ends, strict=True):
            if (cause, name) in strata and end < share * min(
                latest[cause], structure.follow_up.end
            ):
                whose = f"In the stratum {name}, follow-up" if name else "Follow-up"
                if structure.process:
                    clock = structure.process.clock_in_words(cause)
                    whose = f"{whose} for {cause or 'the event'} {clock}".strip()
                sentences[whose] = f"{whose} ends at {end:g}."
    for sentence in sentences.values():
        notices.warning("%s Predictions after that time are extrapolations.", sentence)
