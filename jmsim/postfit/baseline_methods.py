"""The methods of `Results` that show the baseline hazard. Bands are formed on the log scale."""

from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jmsim.arrays import Floats
from jmsim.data.times import aligned, checked_times
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.plots import of_estimates
from jmsim.postfit.derived import central_differences
from jmsim.prediction.levels import checked_level
from jmsim.structure.hazards import BaselineHazard

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BaselineMethods:
    model: Model
    raw_estimate: Estimate

    def baseline_hazard(
        self, centred: bool = False, *, times: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The baseline hazard: its jumps if it is unspecified, and otherwise its rate.

        Parameters
        ----------
        centred : bool, default False
            Whether to give the hazard at the covariates' means, and not at zero. With the whole
            trajectory, each marker's fixed part is also at its mean over the events.
        times : list of float, optional
            The default is the event times, or the end of each piece of a piecewise baseline. For a
            cause on gap time or with a reset clock, times are on that time scale.
        level : float, default 0.95
            The confidence level of the pointwise bands.

        Returns
        -------
        DataFrame
            With the columns time, hazard and cumulative_hazard; their bands hazard_low,
            hazard_high, cumulative_low and cumulative_high; and cause and stratum, if there are
            any. Single jumps have no band.

        Examples
        --------
        >>> table = fit.baseline_hazard(centred=True, times=[5, 10])
        >>> table[["time", "cumulative_hazard", "cumulative_low", "cumulative_high"]].round(2)
           time  cumulative_hazard  cumulative_low  cumulative_high
        0   5.0               0.18            0.12             0.26
        1  10.0               1.12            0.71             1.78
        """
        if not self.raw_estimate.baselines:
            raise InputError("This model reports no baseline hazard.")
        return baseline_hazard(self.model, self.raw_estimate, times, centred=centred, level=level)

    def plot_baseline_hazard(
        self,
        ax: "Axes | None" = None,
        *,
        cumulative: bool | None = None,
        centred: bool = True,
        level: float = 0.95,
    ) -> "Axes":
        """Draw the baseline hazard of each cause and stratum, with its band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.
        cumulative : bool, optional
            Draw the cumulative hazard. That is the default for an unspecified baseline.
        centred : bool, default True
            For a typical subject, as in `baseline_hazard`.
        level : float, default 0.95
            The confidence level of the pointwise band.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> fit.plot_baseline_hazard().get_ylabel()
        'cumulative baseline hazard'
        """
        has_jumps = not all(baseline.kind.is_parametric for baseline in self.raw_estimate.baselines)
        if cumulative is False and has_jumps:
            raise InputError(
                "An unspecified baseline is estimated only as a cumulative hazard. Draw it with "
                "cumulative=True."
            )
        structure = self.model.structure
        follow_up = structure.follow_up
        start = 0.0 if any(map(structure.resets, structure.hazards)) else follow_up.start
        times = np.linspace(start, follow_up.end, 401)[1:]
        table = self.baseline_hazard(centred, times=times, level=level)
        table = table[table["time"] <= np.repeat(_ends(self.raw_estimate), len(times))]
        return of_estimates.baselines(table, ax, cumulative=cumulative or has_jumps)


_STEP = 1e-3  # Of an SE, for the delta method's derivatives.


def _ends(estimate: Estimate) -> list[float]:
    """For each baseline, the last time to draw. A reset clock stops short of the follow-up."""
    structure = estimate.structure
    follow_up = structure.follow_up
    longest = dict(zip(structure.hazards, map(max, follow_up.stratum_ends), strict=False))
    causes = [baseline.cause for baseline in estimate.baselines]
    return [longest[cause] if structure.resets(cause) else follow_up.end for cause in causes]


def baseline_hazard(
    model: Model, estimate: Estimate, times: Any, *, centred: bool, level: float
) -> pd.DataFrame:
    level = checked_level(level)
    if times is not None:
        with suppress(TypeError, ValueError):  # Whatever converts to numbers is taken.
            times = np.asarray(times, float).tolist()
        times = checked_times(times, "times")
    structure = estimate.structure
    jump_errors = estimate.jump_errors(centred=centred)
    frames = []
    for baseline, of_jumps in zip(estimate.baselines, jump_errors, strict=True):
        event_times = model.event_times(structure.hazards[baseline.cause])
        steps = baseline.kind.times_shown(event_times)
        shown = steps if times is None else times
        at = aligned(shown, steps)
        with np.errstate(all="ignore"):
            logs = _logs(baseline, estimate.values, at, centred=centred)
            if baseline.kind.is_parametric:
                errors = _delta_method(baseline, estimate, at, centred=centred)
            else:
                errors = _of_jumps(steps, of_jumps, at)
            reach = ndtri((1 + level) / 2) * errors
            hazard, cumulative = np.exp(logs)
            low = np.exp(logs - reach)
            high = np.exp(logs + reach)
        columns = _labels(baseline, estimate) | {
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


def _labels(baseline: BaselineHazard, estimate: Estimate) -> dict[str, Any]:
    labels: dict[str, Any] = {}
    structure = estimate.structure
    if baseline.cause:
        labels["cause"] = structure.cause_labels[structure.hazards[baseline.cause].status - 1]
    if any(other.stratum for other in estimate.baselines):
        labels["stratum"] = baseline.stratum
    return labels


def _logs(baseline: BaselineHazard, estimates: Floats, times: Floats, *, centred: bool) -> Floats:
    """(2, times): of the hazard, and of the cumulative hazard."""
    values = baseline.at(estimates, centred=centred)
    kind = baseline.kind
    return np.array([kind.log_hazard(values, times), np.log(kind.cumulative_hazard(values, times))])


def _delta_method(
    baseline: BaselineHazard, estimate: Estimate, times: Floats, *, centred: bool
) -> Floats:
    if estimate.covariance is None:
        return np.full((2, len(times)), np.nan)
    places = np.array(baseline.places)
    if centred:
        places = np.union1d(places, np.flatnonzero(baseline.centre.gradient(estimate.values)))
    covariance = estimate.covariance[np.ix_(places, places)]
    moves = _STEP * np.sqrt(np.diag(covariance))[:, None] * np.eye(len(estimate.values))[places]
    logs = partial(_logs, baseline, times=times, centred=centred)
    gradients = np.nan_to_num(central_differences(logs, estimate.values, moves))
    return np.sqrt(np.einsum("aqt,ab,bqt->qt", gradients, covariance, gradients))


def _of_jumps(jump_times: Floats, errors: Floats | None, times: Floats) -> Floats:
    """A single jump has no useful interval."""
    found = np.full((2, len(times)), np.nan)
    if errors is not None:
        found[1] = np.append(0.0, errors)[np.searchsorted(jump_times, times, "right")]
    return found
