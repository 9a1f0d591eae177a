"""The scores of predicted risks over one window, from a landmark to a horizon."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.cautions import nobody_censored
from jmsim.data.times import aligned, checked_times, merged
from jmsim.errors import InputError, counted, examples, notices
from jmsim.plots import of_scores
from jmsim.prediction.accuracy.calibration_slope import calibration_slope, why_no_slope
from jmsim.prediction.accuracy.concordance import concordance
from jmsim.prediction.accuracy.weighted import CensoringWeights, Influenced, missing
from jmsim.prediction.levels import chosen_alpha

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MEASURES = {
    "auc": "AUC",
    "brier": "Brier score",
    "scaled_brier": "Scaled Brier",
    "integrated_brier": "Integrated Brier",
    "concordance": "Concordance",
    "calibration_slope": "Calibration slope",
}
"""With their labels."""


class Score:
    """What `score` returns.

    A case has the cause's event at or before the horizon. A control is event-free at the horizon,
    or has had a competing event. SEs allow for the censoring weights being estimated.

    Attributes
    ----------
    auc : float
        The probability that a case has a higher predicted risk than a control. A tie counts one
        half.
    auc_se : float
    brier : float
        The mean squared difference between the predicted risk and the outcome.
    brier_se : float
    null_brier : float
        The Brier score if everyone is given the overall risk.
    scaled_brier : float
        1 - brier / null_brier, which is also called the index of prediction accuracy.
    scaled_brier_se : float
    integrated_brier : float
        The mean of the Brier score over the window from the landmark to the horizon. It is missing
        if risks were given for the horizon alone.
    integrated_brier_se : float
    concordance : float
        The probability that a case has a higher predicted risk than a subject who is event-free for
        longer or has had a competing event. This is Uno's index truncated at the horizon, or with
        competing risks Wolbers's index.
    concordance_se : float
    calibration_slope : float
        The slope of the logistic regression of the outcome on the logit of the risk. It is 1 for
        calibrated risks, and below 1 for risks that are too extreme.
    calibration_slope_se : float
    n_subjects : int
    n_cases : int
    n_controls : int
        Those who are censored before the horizon are neither cases nor controls.
    note : str
        Why a score could not be estimated, if one could not.

    Examples
    --------
    The examples of the methods go on from this one.

    >>> patients = jmsim.load_dataset("pbc").groupby("id").first()
    >>> outcome = patients["years"], patients["status"]
    >>> by_bilirubin = jmsim.score(*outcome, patients["bili"] / (patients["bili"] + 5), 5, cause=2)
    >>> by_bilirubin.n_cases, round(by_bilirubin.auc, 2)
    (88, 0.86)
    """

    def __init__(
        self, time: Floats, status: Ints, risks: Floats, times: Floats, cause: int
    ) -> None:
        """`risks` are (repeats, subjects, times), and the last of the `times` is the horizon.

        The scores of a cross-validation's repeats are averaged.
        """
        n = len(time)
        time = merged(time)
        times = aligned(times, np.sort(time))
        horizon = times[-1].item()
        self.outcomes: tuple[Any, ...] = (time, status, horizon, cause)
        self.landmark = times[0].item() if len(times) > 1 else None
        self.names = [name for name in MEASURES if name != "integrated_brier" or len(times) > 1]
        self.risks = risks[..., -1].copy()
        self.measured = dict.fromkeys([*MEASURES, "null_brier"], missing(n))
        self._is_case = (status == cause) & (time <= horizon)
        self.n_subjects = n
        self.n_cases = int(self._is_case.sum())
        self.n_controls = 0
        self.note = "Nobody is at risk."
        if n:
            self._weights = CensoringWeights(time, status, horizon)
            self.n_controls = n - self.n_cases - int(self._weights.is_lost.sum())
            self.note = self._measure(risks, times)
        self.auc, self.auc_se = self._numbers("auc")
        self.brier, self.brier_se = self._numbers("brier")
        self.null_brier = self.measured["null_brier"].value
        self.scaled_brier, self.scaled_brier_se = self._numbers("scaled_brier")
        self.integrated_brier, self.integrated_brier_se = self._numbers("integrated_brier")
        self.concordance, self.concordance_se = self._numbers("concordance")
        self.calibration_slope, self.calibration_slope_se = self._numbers("calibration_slope")

    def _numbers(self, name: str) -> tuple[float, float]:
        return self.measured[name].value, self.measured[name].error

    def _measure(self, in_window: Floats, times: Floats) -> str:
        """Returns why any is missing."""
        time, status, _, cause = self.outcomes
        weights = self._weights
        is_case = self._is_case
        if not weights.covers_horizon:
            return (
                f"Follow-up ends at {time.max():g}, before the horizon, so there are no controls."
            )
        brier = _brier(is_case, self.risks, weights)
        overall, of_overall = weights.mean(is_case)
        null = Influenced(overall * (1 - overall), (1 - 2 * overall) * of_overall)
        self.measured |= {"brier": brier, "null_brier": null}
        if "integrated_brier" in self.names:
            integrated = _integrated_brier(time, status, in_window, times, cause)
            self.measured["integrated_brier"] = integrated
        if not self.n_cases:
            return "There are no cases: nobody has this event by the horizon."
        self.measured["concordance"] = _average(
            concordance(time, status, is_case, risk, weights) for risk in self.risks
        )
        if not self.n_controls:
            return "There are no controls: everyone who is followed has this event by the horizon."
        ratio = brier.value / null.value
        scaled = Influenced(1 - ratio, (ratio * null.influence - brier.influence) / null.value)
        auc = _average(weights.auc(is_case, risk) for risk in self.risks)
        self.measured |= {"auc": auc, "scaled_brier": scaled}
        for risk in self.risks:
            if reason := why_no_slope(is_case, risk, weights):
                return reason
        self.measured["calibration_slope"] = _average(
            calibration_slope(is_case, risk, weights) for risk in self.risks
        )
        return ""

    def __repr__(self) -> str:
        counts = f"{counted(self.n_cases, 'case')} and {counted(self.n_controls, 'control')}"
        lines = [f"{counted(self.n_subjects, 'subject')}, with {counts}"]
        for name, label in MEASURES.items():
            value, error = self._numbers(name)
            is_asked = name in self.names
            shown = f"{value:.3f} (SE {error:.3f})" if is_asked else "needs risks at several times"
            lines.append(f"  {label + ':':19}{shown}")
        return "\n".join([*lines, self.note]).rstrip()

    def compare(
        self, other: "Score", alpha: float | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """These scores minus those of another `Score`, paired on the same subjects.

        Parameters
        ----------
        other : Score
            Scores of the same subjects in the same order, at the same horizon.
        alpha, level : float, optional
            Give `alpha` or `level`, but not both. The intervals have the level 1 - alpha, which by
            default is 0.95.

        Returns
        -------
        DataFrame
            With a row for each score, and the columns difference, std_error, ci_low, ci_high and
            p_value. The integrated score has a row if both have risks through the window.

        Examples
        --------
        >>> by_age = jmsim.score(*outcome, patients["age"] / 200, 5, cause=2)
        >>> by_bilirubin.compare(by_age).loc["auc"].round(2).tolist()
        [0.19, 0.04, 0.11, 0.28, 0.0]
        """
        if not all(map(np.array_equal, self.outcomes, other.outcomes)):
            raise InputError(
                "A paired comparison needs the same subjects in the same order, and the same "
                "horizon and cause."
            )
        names = [name for name in self.names if name in other.names]
        if "integrated_brier" in names and self.landmark != other.landmark:
            raise InputError(
                "A paired comparison needs the same window, but these start at "
                f"{self.landmark:g} and at {other.landmark:g}."
            )
        rows = {}
        for name in names:
            ours = self.measured[name]
            theirs = other.measured[name]
            difference = Influenced(ours.value - theirs.value, ours.influence - theirs.influence)
            rows[name] = {"difference": difference.value, "std_error": difference.error}
        table = pd.DataFrame.from_dict(rows, orient="index")
        reach = ndtri(1 - chosen_alpha(alpha, level) / 2) * table["std_error"]
        return table.assign(
            ci_low=table["difference"] - reach,
            ci_high=table["difference"] + reach,
            p_value=2 * ndtr(-(table["difference"] / table["std_error"]).abs()),
        )

    def roc(self) -> pd.DataFrame:
        """The ROC curve. A subject tests positive if its risk is at least the threshold.

        Returns
        -------
        DataFrame
            With the columns threshold, sensitivity and specificity.

        Examples
        --------
        >>> by_bilirubin.roc().query("threshold >= 0.3").tail(1).round(2).to_numpy().tolist()
        [[0.31, 0.78, 0.79]]
        """
        if np.isnan(self.auc):
            raise InputError(self.note)
        risk = self.risks.mean(axis=0)
        cases, controls, _ = self._weights.by_level(self._is_case, risk)
        return pd.DataFrame(
            {
                "threshold": np.append(np.inf, np.unique(risk)[::-1]),
                "sensitivity": np.append(0, np.cumsum(cases[::-1])),
                "specificity": 1 - np.append(0, np.cumsum(controls[::-1])),
            }
        )

    def calibration(self, groups: int = 10) -> pd.DataFrame:
        """The mean predicted risk against the observed one, in groups by predicted risk.

        Parameters
        ----------
        groups : int, default 10
            The number of groups. They are of equal size, except that tied risks stay together.

        Returns
        -------
        DataFrame
            With the columns subjects, predicted, observed and std_error. The observed risk is the
            group's own Aalen-Johansen estimate, and is missing if its follow-up is too short.

        Examples
        --------
        >>> by_bilirubin.calibration(3)[["predicted", "observed"]].round(2)
           predicted  observed
        0       0.11      0.06
        1       0.23      0.18
        2       0.54      0.61
        """
        if groups < 1 or not self.n_subjects:
            raise InputError(self.note or "groups should be at least 1.")
        time, status, horizon, _ = self.outcomes
        risk = self.risks.mean(axis=0)
        group = np.searchsorted(np.quantile(risk, np.arange(1, groups) / groups), risk)
        rows = []
        for chosen in (group == k for k in np.unique(group)):
            weights = CensoringWeights(time[chosen], status[chosen], horizon)
            observed = weights.mean(self._is_case[chosen]) if weights.covers_horizon else missing(0)
            rows.append((chosen.sum(), risk[chosen].mean(), observed.value, observed.error))
        return pd.DataFrame(rows, columns=["subjects", "predicted", "observed", "std_error"])

    def plot_roc(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the ROC curve.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> by_bilirubin.plot_roc().get_ylabel()
        'sensitivity'
        """
        return of_scores.roc(self.roc(), self.auc, ax)

    def plot_calibration(self, ax: "Axes | None" = None, groups: int = 10) -> "Axes":
        """Draw observed against predicted risks, with 95% intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.
        groups : int, default 10
            As in `calibration`.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> by_bilirubin.plot_calibration(groups=5).get_ylabel()
        'observed risk'
        """
        return of_scores.calibration(self.calibration(groups), ax)


def _average(scores: Iterable[Influenced], shares: Floats | None = None) -> Influenced:
    values, influences = zip(*scores, strict=True)
    value = float(np.average(values, weights=shares))
    return Influenced(value, np.average(influences, axis=0, weights=shares))


def _brier(is_case: Flags, risks: Floats, weights: CensoringWeights) -> Influenced:
    """`risks` are (repeats, subjects)."""
    return _average(weights.mean((is_case - risk) ** 2) for risk in risks)


def _integrated_brier(
    time: Floats, status: Ints, risks: Floats, times: Floats, cause: int
) -> Influenced:
    """By the trapezoidal rule, and over the window's length."""
    at_times = []
    for k, until in enumerate(times):
        is_case = (status == cause) & (time <= until)
        at_times.append(_brier(is_case, risks[..., k], CensoringWeights(time, status, until)))
    steps = np.diff(times)
    return _average(at_times, shares=np.append(steps, 0) + np.append(0, steps))


def score(
    time: ArrayLike,
    status: ArrayLike,
    risk: ArrayLike,
    horizon: float,
    cause: int = 1,
    *,
    times: ArrayLike | None = None,
) -> Score:
    """The AUC, Brier scores, concordance index and calibration slope of any predicted risks.

    Subjects have inverse probability of censoring weights, from the Kaplan-Meier estimate. That
    assumes that censoring is independent of the event time and of the predicted risk. Where an
    event and a censoring tie, the event comes first.

    Parameters
    ----------
    time : list of float
        Each subject's time of event or censoring. For a landmark, give only those still at risk.
    status : list of int
        0 for censored, and otherwise the cause.
    risk : list of float, or a table of them
        The predicted probability of the cause's event by the horizon. With `times`, it has a row
        for each subject and a column for each time.
    horizon : float
        It may be the last time of follow-up.
    cause : int, default 1
        The status that makes a case.
    times : list of float, optional
        The times of the columns of `risk`, which rise from the landmark to the horizon. Only the
        integrated Brier score needs them, and it is missing without them.

    Returns
    -------
    Score

    Examples
    --------
    >>> jmsim.score([1, 2, 3, 4, 5, 5], [1, 0, 1, 1, 0, 0], [0.9, 0.5, 0.3, 0.6, 0.4, 0.1], 5)
    6 subjects, with 3 cases and 2 controls
      AUC:               0.821 (SE 0.207)
      Brier score:       0.172 (SE 0.086)
      Scaled Brier:      0.290 (SE 0.424)
      Integrated Brier:  needs risks at several times
      Concordance:       0.756 (SE 0.203)
      Calibration slope: 1.715 (SE 0.793)
    >>> risk = [[0, 0.6, 0.9], [0, 0.1, 0.3], [0, 0.2, 0.4], [0, 0.1, 0.2]]
    >>> scored = jmsim.score([1, 3, 5, 5], [1, 1, 0, 0], risk, 4, times=[0, 2, 4])
    >>> round(scored.integrated_brier, 3)
    0.071
    """
    given = [time, status, risk]
    indexes = [column.index for column in given if isinstance(column, pd.Series | pd.DataFrame)]
    if any(not index.equals(indexes[0]) and set(index) == set(indexes[0]) for index in indexes):
        raise InputError("time, status and risk list their subjects in different orders.")
    if not (isinstance(horizon, int | float | np.number) and 0 <= horizon < np.inf):
        raise InputError(f"horizon should be one time from 0 on, not {horizon!r}.")
    window = np.array([horizon], float) if times is None else _window(times, horizon)
    exits = _numbers(time, "time")
    codes = _numbers(status, "status")
    risks = _numbers(risk, "risk", columns=None if times is None else len(window))
    if not len(exits) == len(codes) == len(risks):
        lengths = f"{len(exits)}, {len(codes)}, {len(risks)}"
        raise InputError(f"time, status and risk need the same length, and have {lengths}.")
    _refuse(exits < 0, exits, "time should be from 0 on")
    if times is not None:
        _refuse(exits < window[0], exits, f"time should be from the landmark, {window[0]:g}, on")
    _refuse((codes < 0) | (codes % 1 != 0), codes, "status should be 0, or a cause from 1 on")
    _refuse((risks < 0) | (risks > 1 + 1e-9), risks, "risk should be a probability")
    if not (isinstance(cause, int | np.integer) and cause > 0):
        raise InputError(f"cause should be a status from 1 on, not {cause!r}.")
    for caution in nobody_censored("status", codes):
        notices.warning("%s", caution)
    one_repeat = risks.reshape(1, len(exits), len(window))
    scored = Score(exits, codes.astype(np.int64), one_repeat, window, int(cause))
    if scored.note:
        notices.warning("A score is missing. %s", scored.note)
    return scored


def _window(times: Any, horizon: float) -> Floats:
    window = aligned(checked_times(times, "times").astype(float), np.array([horizon], float))
    if len(window) < 2 or (np.diff(window) <= 0).any() or window[-1] != horizon:
        raise InputError(
            f"times should rise from the landmark to the horizon, {horizon:g}, but are "
            f"{examples(window.tolist(), 30)}."
        )
    return window


def _numbers(values: Any, name: str, columns: int | None = None) -> Floats:
    rule = f"{name} should be a number for each subject"
    if columns:
        rule += f" at each of the {columns} times"
    try:
        numbers = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{rule}.") from None
    if not numbers.ndim or numbers.shape[1:] != ((columns,) if columns else ()):
        lacks_times = name == "risk" and numbers.ndim == 2 and not columns
        advice = " For a column at each of several times, give times." if lacks_times else ""
        raise InputError(f"{rule}, not of shape {numbers.shape}.{advice}")
    is_absent = ~np.isfinite(numbers)
    if absent := int((is_absent.any(axis=1) if columns else is_absent).sum()):
        raise InputError(f"{name} is missing or infinite for {counted(absent, 'subject')}.")
    return numbers


def _refuse(is_wrong: Floats, values: Floats, rule: str) -> None:
    if is_wrong.any():
        raise InputError(f"{rule}, but has {examples(values[is_wrong].tolist())}.")
