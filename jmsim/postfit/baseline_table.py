"""A fit's baseline hazards as a table, with pointwise bands that are formed on the log scale."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jmsim.arrays import Floats
from jmsim.data.model_data import Survival
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate, FittedBaseline
from jmsim.fitting.model import Model

_STEP = 1e-3  # Of an SE, for the delta method's derivatives.


def baseline_hazard(
    model: Model, estimate: Estimate, times: Any, *, centred: bool, level: float
) -> pd.DataFrame:
    if not 0 < level < 1:
        raise InputError(f"level should be between 0 and 1, not {level}.")
    if times is not None:
        times = np.atleast_1d(np.asarray(times, float))
        if not (times.size and np.isfinite(times).all() and times.min() >= 0):
            raise InputError("The times of a baseline hazard must be finite, and from 0 on.")
    survival = model.data.events
    causes = list(dict.fromkeys(baseline.cause for baseline in estimate.baselines))
    jump_errors: list[Floats | None] = [None] * len(estimate.baselines)
    if estimate.jump_errors:
        jump_errors = estimate.jump_errors(centred=centred)
    frames = []
    for baseline, own_errors in zip(estimate.baselines, jump_errors, strict=True):
        event_times = survival.time[survival.status == 1 + causes.index(baseline.cause)]
        if not len(event_times):  # The fit was saved without its data.
            event_times = np.linspace(model.follow_up.start, model.follow_up.end, 101)[1:]
        shown = baseline.kind.times_shown(event_times) if times is None else times
        with np.errstate(all="ignore"):
            logs = _logs(baseline, estimate.values, shown, centred=centred)
            if baseline.kind.is_parametric:
                errors = _delta_method(baseline, estimate, shown, centred=centred)
            else:
                errors = _of_jumps(baseline.kind.times_shown(event_times), own_errors, shown)
            reach = ndtri((1 + level) / 2) * errors
            hazard, cumulative = np.exp(logs)
            low = np.exp(logs - reach)
            high = np.exp(logs + reach)
        columns = _labels(baseline, survival, estimate) | {
            "time": shown,
            "hazard": hazard,
            "cumulative_hazard": cumulative,
            "hazard_low": low[0],
            "hazard_high": high[0],
            "cumulative_low": low[1],
            "cumulative_high": high[1],
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def _labels(baseline: FittedBaseline, survival: Survival, estimate: Estimate) -> dict[str, Any]:
    labels: dict[str, Any] = {}
    if baseline.cause:  # The mixture model's causes are numbers.
        is_named = baseline.cause in survival.hazards
        labels["cause"] = baseline.cause if is_named else int(baseline.cause)
    if any(other.stratum for other in estimate.baselines):
        labels["stratum"] = baseline.stratum
    return labels


def _logs(baseline: FittedBaseline, estimates: Floats, times: Floats, *, centred: bool) -> Floats:
    """(2, times): of the hazard, and of the cumulative hazard."""
    values = baseline.at(estimates, centred=centred)
    kind = baseline.kind
    return np.array([kind.log_hazard(values, times), np.log(kind.cumulative_hazard(values, times))])


def _delta_method(
    baseline: FittedBaseline, estimate: Estimate, times: Floats, *, centred: bool
) -> Floats:
    if estimate.covariance is None:
        return np.full((2, len(times)), np.nan)
    places = np.array(baseline.places)
    if centred:
        places = np.union1d(places, np.flatnonzero(baseline.centre.gradient(estimate.values)))
    covariance = estimate.covariance[np.ix_(places, places)]
    steps = _STEP * np.sqrt(np.diag(covariance))
    gradients = []
    for place, step in zip(places, steps, strict=True):
        move = step * (np.arange(len(estimate.values)) == place)
        above = _logs(baseline, estimate.values + move, times, centred=centred)
        below = _logs(baseline, estimate.values - move, times, centred=centred)
        gradients.append(np.nan_to_num((above - below) / (2 * step)))
    return np.sqrt(np.einsum("aqt,ab,bqt->qt", gradients, covariance, gradients))


def _of_jumps(jump_times: Floats, errors: Floats | None, times: Floats) -> Floats:
    """A single jump has no useful interval."""
    found = np.full((2, len(times)), np.nan)
    if errors is not None:
        found[1] = np.append(0.0, errors)[np.searchsorted(jump_times, times, "right")]
    return found
