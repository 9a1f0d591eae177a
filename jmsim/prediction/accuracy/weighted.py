"""Scores under inverse-probability-of-censoring weights, with their influence values.

The definitions are those of Gerds and Schumacher (2006) and of Blanche, Dartigues and Jacqmin-Gadda
(2013). An influence value is n times the derivative of a score in that subject's frequency.
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints


class Influenced(NamedTuple):
    value: float
    influence: Floats

    @property
    def error(self) -> float:
        n = len(self.influence)
        return float(self.influence.std(ddof=1) / np.sqrt(n)) if n > 1 else np.nan


def missing(n: int) -> Influenced:
    return Influenced(np.nan, np.full(n, np.nan))


class CensoringWeights:
    """By G, the Kaplan-Meier estimate of staying uncensored. At a tied time, events come first.

    Those censored at the horizon have no weight, unless nobody is followed for longer. Then they
    stand for all who are event-free there, so that the last time is a valid horizon.
    """

    def __init__(self, time: Floats, status: Ints, horizon: float) -> None:
        is_last = horizon == time.max()
        self.is_lost = (status == 0) & ((time < horizon) if is_last else (time <= horizon))
        times, self.lost = np.unique(time[self.is_lost], return_counts=True)
        # For each subject, how many of those times it has come through, or was censored at.
        self.reached = np.where(
            status == 0, np.searchsorted(times, time, "right"), np.searchsorted(times, time)
        )
        beyond = np.cumsum(np.bincount(self.reached, minlength=len(times) + 1)[::-1])[::-1]
        self.at_risk = beyond[1:]
        staying = np.append(1.0, np.cumprod(1 - self.lost / self.at_risk))
        self.weights = ~self.is_lost / np.where(self.is_lost, 1.0, staying[self.reached])
        self.covers_horizon = bool(staying[-1] > 0)
        """Otherwise everyone left was censored before it."""

    def with_estimation(self, direct: Floats) -> Floats:
        """Add what comes through G to each one's direct part, which has its weight as a factor."""
        sums = np.bincount(self.reached, direct, minlength=len(self.lost) + 1)
        later = np.cumsum(sums[::-1])[::-1][1:] / np.maximum(self.at_risk - self.lost, 1)
        of_lost = self.is_lost * np.append(0.0, later)[self.reached]
        expected = np.append(0.0, np.cumsum(later * self.lost / self.at_risk))[self.reached]
        return direct + of_lost - expected

    def mean(self, values: Floats | Flags) -> Influenced:
        weighted = self.weights * values
        return Influenced(float(weighted.mean()), self.with_estimation(weighted) - weighted.mean())

    def auc(self, is_case: Flags, risk: Floats) -> Influenced:
        """The weighted share of case-control pairs in the right order. A tie counts a half."""
        cases, controls, level = self.by_level(is_case, risk)
        controls_below = np.cumsum(controls) - controls / 2
        cases_above = 1 - np.cumsum(cases) + cases / 2
        auc = float(cases @ controls_below)
        centred = np.where(is_case, controls_below[level], cases_above[level]) - auc
        group = np.where(is_case, self.weights @ is_case, self.weights @ ~is_case)
        return Influenced(auc, self.with_estimation(len(risk) * self.weights * centred / group))

    def by_level(self, is_case: Flags, risk: Floats) -> tuple[Floats, Floats, Ints]:
        """The cases' and the controls' shares at each distinct risk, and each subject's place."""
        _, level = np.unique(risk, return_inverse=True)
        cases = np.bincount(level, self.weights * is_case)
        controls = np.bincount(level, self.weights * ~is_case)
        return cases / cases.sum(), controls / controls.sum(), level
