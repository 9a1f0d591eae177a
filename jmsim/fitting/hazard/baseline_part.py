"""The baselines of all causes and strata: placed, turned into atoms, and reported."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.components.baselines import baseline_named
from jmsim.components.baselines.base import Baseline, Basis, Knots, TimesAtRisk
from jmsim.data.model_data import ModelData, Survival
from jmsim.engine.hazard import timegrid
from jmsim.engine.hazard.segments import EpisodesAtRisk, Segments, segments_of
from jmsim.engine.hazard.timegrid import BaselineAtoms, TimeGrid
from jmsim.errors import NoEvents, counted, examples, notices
from jmsim.fitting.hazard.episodes import Episodes
from jmsim.structure.population import Structure

_CUTS_IN_A_PANEL = 32


class PlacedBaseline(NamedTuple):
    cause: str
    stratum: str
    kind: Baseline

    @property
    def in_words(self) -> str:
        cause = f" of {self.cause}" if self.cause else ""
        stratum = f" in the stratum {self.stratum}" if self.stratum else ""
        return f"The baseline{cause}{stratum}"


def place_baselines(
    data: ModelData, structure: Structure, knots: Mapping[str, Knots]
) -> list[PlacedBaseline]:
    """By cause and then by stratum. Refuses any that has a part without events."""
    survival = data.events
    status = np.zeros(len(survival.subject), np.int64)
    status[np.append(np.diff(survival.subject) > 0, True)] = survival.status
    placed = []
    for code, (cause, hazard) in enumerate(survival.hazards.items(), start=1):
        kind = baseline_named(structure.hazards[cause].baseline)
        if kind.takes_knots:
            _notice_idle_knots(knots.get(cause), survival.time.max())
        names = hazard.strata.names
        for stratum, rows in zip(names, _groups(hazard.stratum, len(names)), strict=True):
            event_times = survival.stop[rows[status[rows] == code]]
            if not len(event_times):
                subjects = np.unique(survival.subject[rows])
                of_cause = f" of {cause}" if cause else ""
                raise NoEvents(
                    f"The stratum {stratum} has no events{of_cause}: "
                    f"{counted(len(subjects), 'subject')} (ids {examples(data.ids[subjects])}). "
                    "Merge it with another."
                )
            follow_up = TimesAtRisk(
                event_times, survival.start[rows].min(), survival.stop[rows].max()
            )
            baseline = PlacedBaseline(cause, stratum, kind.for_data(follow_up, knots.get(cause)))
            if kind.is_parametric:
                _event_sums(baseline, baseline.kind.basis(event_times))
            placed.append(baseline)
    return placed


def _notice_idle_knots(knots: Knots, end: float) -> None:
    if isinstance(knots, list) and (idle := [f"{knot:g}" for knot in knots if knot > end]):
        notices.warning(
            "Follow-up ends at %g, so the knots %s are left out. Are both in one unit of time?",
            end,
            examples(idle),
        )


def _groups(codes: Ints, count: int) -> list[Ints]:
    """The positions that have each code."""
    if count == 1:
        return [np.arange(len(codes))]
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(1, count)))


def _event_sums(baseline: PlacedBaseline, at_events: Basis) -> Floats:
    kind = baseline.kind
    places = at_events.first[:, None] + np.arange(at_events.values.shape[1])
    sums = np.bincount(places.ravel(), at_events.values.ravel(), kind.size)
    if kind.is_parametric and not len(places):
        raise NoEvents(f"{baseline.in_words} has no events.")
    if kind.takes_knots and not sums.all():
        empty = kind.support(int(np.argmin(sums)))
        raise NoEvents(f"{baseline.in_words} has no events {empty}. Use fewer knots.")
    return sums


class BaselinePart:
    """For one fit, whose episodes may be those of a resample."""

    def __init__(
        self, survival: Survival, episodes: Episodes, placed: list[PlacedBaseline]
    ) -> None:
        self.episodes = episodes
        self.baselines: list[PlacedBaseline] = []
        self.cause: list[int] = []
        """Each baseline's, from 0."""
        self.of_episode = np.empty((len(episodes.row), len(survival.hazards)), np.int64)
        self._members: list[Ints] = []
        self._events: list[Ints] = []
        for cause, hazard in enumerate(survival.hazards.values()):
            stratum = hazard.stratum[episodes.row]
            self.of_episode[:, cause] = len(self.baselines) + stratum
            for members in _groups(stratum, len(hazard.strata.names)):
                events = members[episodes.status[members] == 1 + cause]
                whole = placed[len(self.baselines)]
                kind = whole.kind.for_resample(episodes.stop[events])
                self.baselines.append(whole._replace(kind=kind))
                self.cause.append(cause)
                self._members.append(members)
                self._events.append(events)
        self.kinds = [baseline.kind for baseline in self.baselines]
        self._at_events = [
            kind.basis(episodes.stop[events])
            for kind, events in zip(self.kinds, self._events, strict=True)
        ]
        self._event_sums = list(map(_event_sums, self.baselines, self._at_events))
        self.is_parametric = np.array([kind.is_parametric for kind in self.kinds])
        self.starts = np.cumsum([0, *(kind.size for kind in self.kinds)])

    def split(self, coefficients: Floats) -> list[Floats]:
        return [coefficients[start:end] for start, end in pairwise(self.starts)]

    def grid(self, panels: int, breaks: Iterable[float], width: int) -> TimeGrid:
        """Equal panels, cut again at the `breaks`."""
        episodes = self.episodes
        if self.is_parametric.any():
            low = episodes.start.min()
            high = episodes.stop.max()
        else:
            event_times = episodes.stop[episodes.status > 0]
            low = event_times.min()
            high = event_times.max()
        regular = np.linspace(low, high, _CUTS_IN_A_PANEL * panels + 1)
        edges = np.array(sorted([*regular[_CUTS_IN_A_PANEL:-1:_CUTS_IN_A_PANEL], *breaks]))
        regular = np.concatenate([regular, edges])
        atoms = [self._atoms(b, regular) for b in range(len(self.kinds))]
        return timegrid.time_grid(atoms, edges, width)

    def _atoms(self, b: int, regular: Floats) -> BaselineAtoms:
        kind = self.kinds[b]
        if kind.is_parametric:
            start = self.episodes.start[self._members[b]]
            stop = self.episodes.stop[self._members[b]]
            cuts = np.unique(np.concatenate([start, stop, regular, kind.cuts(stop.max())]))
            cuts = cuts[(cuts >= start.min()) & (cuts <= stop.max())]
            times, exposure = timegrid.gauss_atoms(cuts)
        else:
            times = kind.times_shown(self.episodes.stop[self._events[b]])
            exposure = np.ones(len(times))
        first, basis = kind.basis(times)
        return BaselineAtoms(
            times=times,
            exposure=exposure,
            first=first,
            basis=basis,
            events=self._event_sums[b],
            is_smooth=kind.is_smooth,
        )

    def segments(
        self, grid: TimeGrid, owner: Ints, chosen: Ints | None = None, until: Ints | None = None
    ) -> Segments:
        """Of the `chosen` episodes, or else of all. `owner` is the engine's subject of each.

        With `until`, each of those goes on to the end of a later one.
        """
        episode = np.arange(len(owner)) if chosen is None else chosen
        at_risk = EpisodesAtRisk(
            subject=owner[episode],
            episode=episode,
            start=self.episodes.start[episode],
            stop=self.episodes.stop[episode if until is None else until],
            baseline=self.of_episode[episode],
        )
        return segments_of(grid, at_risk, owner[-1] + 1)

    def start(self, grid: TimeGrid, at_risk: Floats) -> Floats:
        """Events over exposure, given how many are at risk at each atom."""
        exposure = np.bincount(grid.first, at_risk * grid.spread.sum(axis=1), len(grid.events))
        coefficients = []
        for b, time_at_risk in enumerate(self.split(exposure)):
            kind = self.kinds[b]
            if kind.is_smooth:
                level = np.log(len(self._events[b]) / time_at_risk.sum())
                coefficients.append(level * kind.level_direction(time_at_risk))
            else:
                coefficients.append(np.log(self._event_sums[b] / time_at_risk))
        return np.concatenate(coefficients)

    def at_own_event(self, owner: Ints) -> Basis:
        """By the engine's subject, among all baselines' coefficients. Zero for the censored."""
        band = max(basis.values.shape[1] for basis in self._at_events)
        found = Basis(np.zeros(owner[-1] + 1, np.int64), np.zeros((owner[-1] + 1, band)))
        for start, events, basis in zip(self.starts, self._events, self._at_events, strict=False):
            found.first[owner[events]] = start + basis.first
            found.values[owner[events], : basis.values.shape[1]] = basis.values
        return found
