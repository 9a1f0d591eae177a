"""Solving for the rates that give a design its event rates and its censored share.

A large pilot sample of covariates and random effects is drawn once, from a seed of its own. Given
those, each outcome's chance is computed, and not drawn. So it is smooth in the rates, and its error
is about 0.001.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.documents import Place, problem
from jmsim.designs.censoring import Censoring
from jmsim.designs.terms import Columns

PILOT_SUBJECTS = 60_000
CUTS = np.linspace(0, 1, 33) ** 1.25
"""Through the follow-up. Within a cell, all hazards are taken as constant."""
_WIDEST = 20.0  # On the log scale, from a rate at which about half have the outcome.
_CLOSE_ENOUGH = 2e-4


class Pilot(NamedTuple):
    covariates: Columns
    hazards: Floats
    """(causes, cells, subjects): what each cell adds to each cumulative hazard."""
    entry: Floats | None = None
    group: Ints | None = None
    """Of those whose shares are fixed among the subjects who enter."""
    own_cuts: Floats | None = None
    """Where each subject has cells of its own. Dropout then counts from its entry."""


class Target(NamedTuple):
    place: Place
    wanted: float
    cause: int | None = None
    """None for the censoring's."""


class Solution(NamedTuple):
    shifts: list[float]
    """To add to each cause's log hazard."""
    censoring: Censoring


def meet(targets: Sequence[Target], pilot: Pilot, censoring: Censoring, end: float) -> Solution:
    from scipy.optimize import least_squares

    totals = pilot.hazards.sum(axis=1)
    typical = np.array([np.median(total[total > 0]) if total.any() else 1.0 for total in totals])
    has_target = [cause in {target.cause for target in targets} for cause in range(len(totals))]
    start = np.where(has_target, -np.log(typical), 0.0)
    hazards = np.minimum(pilot.hazards * np.exp(start)[:, None, None], 1e20).astype(np.float32)
    outcomes = _PilotOutcomes(pilot._replace(hazards=hazards), end)

    def solution(x: Floats) -> Solution:
        shifts = np.zeros(len(totals))
        tuned = censoring
        for target, value in zip(targets, x, strict=True):
            if target.cause is None:
                tuned = censoring.hastened(value, end)
            else:
                shifts[target.cause] = value
        return Solution(shifts.tolist(), tuned)

    def reached(x: Floats) -> Floats:
        *events, lost = outcomes.shares(solution(x))
        of_censoring = lost if censoring.lost else 1 - sum(events)
        return np.array([of_censoring if t.cause is None else events[t.cause] for t in targets])

    wanted = np.array([target.wanted for target in targets])
    # The solver works well above 0, since it takes its differences in proportion to the value.
    above = 2 * _WIDEST
    found = least_squares(
        lambda raised: _logit(reached(raised - above)) - _logit(wanted),
        np.full(len(targets), above - 1),
        bounds=(above - _WIDEST, above + _WIDEST),
        diff_step=1e-4,
        xtol=1e-6,
        gtol=1e-6,
        max_nfev=30,
    )
    x = found.x - above
    misses = np.abs(reached(x) - wanted)
    if misses.max() > _CLOSE_ENOUGH:
        worst = int(np.argmax(np.abs(x)))
        is_worst = np.arange(len(x)) == worst
        low, high = (reached(np.where(is_worst, edge, x))[worst] for edge in (-_WIDEST, _WIDEST))
        raise problem(
            f"{wanted[worst]:g} cannot be reached. With the rest of this design, it can lie "
            f"between {low:.3f} and {high:.3f}.",
            *targets[worst].place,
        )
    shifts, tuned = solution(x)
    return Solution(
        shifts=np.round(shifts + start, 4).tolist(),
        censoring=tuned.rounded() if censoring.has_target else censoring,
    )


def _logit(share: Floats) -> Floats:
    held = np.clip(share, 1e-12, 1 - 1e-7)
    return np.log(held / (1 - held))


class _PilotOutcomes:
    def __init__(self, pilot: Pilot, end: float) -> None:
        self.pilot = pilot
        self.end = end
        self.cuts = self.for_dropout = end * CUTS[:, None]
        if pilot.own_cuts is not None:
            self.cuts = pilot.own_cuts
            self.for_dropout = np.maximum(pilot.own_cuts - pilot.own_cuts[1], 0)
        self.after_entry: Floats | None = None
        if pilot.entry is not None:
            shares = (self.cuts[1:] - pilot.entry) / np.diff(self.cuts, axis=0)
            self.after_entry = np.clip(shares, 0, 1).astype(np.float32)

    def shares(self, given: Solution) -> list[float]:
        """Of those who enter: each cause's events, and then the dropouts."""
        pilot = self.pilot
        dropout = given.censoring.of_dropout(self.for_dropout, pilot.covariates)
        closing = given.censoring.of_closing(self.cuts, self.end)
        ratios = np.exp(given.shifts).tolist()
        hazards = [ratio * hazard for ratio, hazard in zip(ratios, pilot.hazards, strict=True)]
        hazards.append(np.minimum(np.diff(dropout, axis=0), 1e20).astype(np.float32))
        total = sum(hazards, np.diff(closing, axis=0).astype(np.float32) + 1e-30)
        cumulative = np.cumsum(total, axis=0)
        reaching = np.exp(-np.vstack([0 * total[:1], cumulative[:-1]]))
        weights: Floats | float = 1 / total.shape[1]
        after_entry = total
        if self.after_entry is not None:
            after_entry = total * self.after_entry
            reaching *= np.exp(after_entry - total)
            weights = self._per_entrant(np.exp(-(total - after_entry).sum(axis=0)))
        per_hazard = reaching * -np.expm1(-after_entry) / total
        return [
            float(np.sum((hazard * per_hazard).sum(axis=0, dtype=float) * weights))
            for hazard in hazards
        ]

    def _per_entrant(self, entering: Floats) -> Floats:
        """Each subject's weight, such that each group keeps its share among those who enter."""
        pilot = self.pilot
        assert pilot.entry is not None and pilot.group is not None
        entrants = np.bincount(pilot.group, entering * (pilot.entry < self.end))
        return (np.bincount(pilot.group) / len(entering) / np.maximum(entrants, 1e-300))[
            pilot.group
        ]
