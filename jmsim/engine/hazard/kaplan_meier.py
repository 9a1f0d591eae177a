"""Kaplan and Meier's curve."""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints


class ProductLimit(NamedTuple):
    """At each distinct event time."""

    times: Floats
    events: Ints
    at_risk: Ints
    survival: Floats

    def at(self, times: Floats | float) -> Floats:
        return np.append(1.0, self.survival)[np.searchsorted(self.times, times, "right")]

    def band(self, z: float = 1.96) -> tuple[Floats, Floats]:
        """Greenwood's, on the log(-log) scale."""
        with np.errstate(all="ignore"):
            variance = np.cumsum(self.events / (self.at_risk * (self.at_risk - self.events)))
            factor = np.exp(z * np.sqrt(variance) / -np.log(self.survival))
        return self.survival**factor, self.survival ** (1 / factor)


def kaplan_meier(time: Floats, has_event: Flags, entry: Floats | None = None) -> ProductLimit:
    """Whoever is censored at an event's time is still at risk of it."""
    times, events = np.unique(time[has_event], return_counts=True)
    at_risk = len(time) - np.searchsorted(np.sort(time), times)
    if entry is not None:
        at_risk -= len(time) - np.searchsorted(np.sort(entry), np.maximum(times, 1e-300))
    return ProductLimit(times, events, at_risk, np.cumprod(1 - events / at_risk))
