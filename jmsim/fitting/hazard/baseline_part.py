"""The baselines of all causes and strata: placed, turned into atoms, and reported."""

from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.components.baselines import baseline_named
from jmsim.components.baselines.base import Baseline, Basis, Knots, TimesAtRisk
from jmsim.data.model_data import ModelData, Survival
from jmsim.data.process import cut_rows
from jmsim.data.times import just_after
from jmsim.engine.hazard import timegrid
from jmsim.engine.hazard.segments import EpisodesAtRisk, Segments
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
    survival = data.events.exact
    placed = []
    for code, (cause, hazard) in enumerate(survival.hazards.items(), start=1):
        kind = baseline_named(structure.hazards[cause].baseline)
        if kind.takes_knots:
            _notice_idle_knots(knots.get(cause), data.events.time.max())
        names = hazard.strata.names
        clock = survival.clock(cause)
        spans = data.events.spans_at_risk(cause).tolist()
        for stratum, rows, span in zip(
            names, _groups(hazard.stratum, len(names)), spans, strict=True
        ):
            event_times = clock.stop[rows[survival.row_status[rows] == code]]
            if not len(event_times):
                subjects = np.unique(survival.subject[rows])
                of_cause = f" of {cause}" if cause else ""
                raise NoEvents(
                    f"The stratum {stratum} has no events{of_cause}: "
                    f"{counted(len(subjects), 'subject')} (ids {examples(data.ids[subjects])}). "
                    "Merge it with another."
                )
            follow_up = TimesAtRisk(event_times, *span)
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
    order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")  # Short is quick.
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
        self.clocks = [episodes.clock(survival, cause) for cause in survival.hazards]
        self._events: list[Ints] = []
        self._event_times: list[Floats] = []
        for cause, hazard in enumerate(survival.hazards.values()):
            stratum = hazard.stratum[episodes.row]
            self.of_episode[:, cause] = len(self.baselines) + stratum
            clock = self.clocks[cause]
            for rows in _groups(stratum, len(hazard.strata.names)):
                events = rows[episodes.status[rows] == 1 + cause]
                whole = placed[len(self.baselines)]
                kind = whole.kind.for_resample(clock.stop[events])
                self.baselines.append(whole._replace(kind=kind))
                self.cause.append(cause)
                self._events.append(events)
                self._event_times.append(clock.stop[events])
        self.kinds = [baseline.kind for baseline in self.baselines]
        self._at_events = [
            kind.basis(times) for kind, times in zip(self.kinds, self._event_times, strict=True)
        ]
        self._event_sums = list(map(_event_sums, self.baselines, self._at_events))
        self.is_parametric = np.array([kind.is_parametric for kind in self.kinds])
        self.starts = np.cumsum([0, *(kind.size for kind in self.kinds)])

    def split(self, coefficients: Floats) -> list[Floats]:
        return [coefficients[start:end] for start, end in pairwise(self.starts)]

    def grid(
        self, panels: int, breaks: Collection[float], width: int, at_risk: Sequence[EpisodesAtRisk]
    ) -> TimeGrid:
        """Equal panels, cut again at the `breaks`. It serves the episodes that are `at_risk`."""
        if self.is_parametric.any():
            low = min(clock.start.min() for clock in self.clocks)
            high = max(clock.stop.max() for clock in self.clocks)
        else:
            low = min(times.min(initial=np.inf) for times in self._event_times)
            high = max(times.max(initial=0) for times in self._event_times)
        regular = np.linspace(low, high, _CUTS_IN_A_PANEL * panels + 1)
        edges = np.array(sorted([*regular[_CUTS_IN_A_PANEL:-1:_CUTS_IN_A_PANEL], *breaks]))
        regular = np.concatenate([regular, edges])
        ends = [np.empty(0)] * len(self.kinds)
        if self.is_parametric.any():
            baseline = np.concatenate([own.baseline for own in at_risk])
            pairs = np.hstack([np.array([own.start, own.stop]) for own in at_risk])
            ends = [pairs[:, own].ravel() for own in _groups(baseline, len(self.kinds))]
        atoms = [self._atoms(b, regular, own) for b, own in enumerate(ends)]
        return timegrid.time_grid(atoms, edges, width)

    def _atoms(self, b: int, regular: Floats, ends: Floats) -> BaselineAtoms:
        """`ends` are those of its episodes, across which no cell of a rule may lie."""
        kind = self.kinds[b]
        if kind.is_parametric:
            cuts = np.unique(np.concatenate([ends, regular, kind.cuts(ends.max())]))
            cuts = cuts[(cuts >= ends.min()) & (cuts <= ends.max())]
            times, exposure = timegrid.gauss_atoms(cuts)
        else:
            times = kind.times_shown(self._event_times[b])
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

    def at_risk(
        self,
        owner: Ints,
        *,
        chosen: Flags | None = None,
        is_unchanged: Flags | None = None,
        breaks: Collection[float] = (),
    ) -> EpisodesAtRisk:
        """Of the `chosen` episodes, or else of all. `owner` is the engine's subject of each.

        `is_unchanged` says by episode and cause whether the hazard's terms are those of the episode
        before. The two are then joined where they can be, which saves their slots.
        """
        is_at_risk, origin, start, stop = map(np.column_stack, zip(*self.clocks, strict=True))
        if chosen is not None:
            is_at_risk &= chosen[:, None]
        goes_on = np.zeros(is_at_risk.shape, bool)
        if is_unchanged is not None:
            goes_on[1:] = is_unchanged[1:] & is_at_risk[1:] & is_at_risk[:-1]
            goes_on[1:] &= (start[1:] == stop[:-1]) & (origin[1:] == origin[:-1])
            goes_on[1:] &= (np.diff(self.of_episode, axis=0) == 0) & (np.diff(owner) == 0)[:, None]
            for c in np.flatnonzero(goes_on.any(axis=0)):
                firsts = np.flatnonzero(~goes_on[:, c])
                stop[firsts, c] = stop[np.append(firsts[1:], len(owner)) - 1, c]
        episode, cause = place = np.nonzero(is_at_risk & ~goes_on)
        at_risk = EpisodesAtRisk(
            owner[episode],
            episode.copy(),
            cause.copy(),
            self.of_episode[place],
            start[place],
            stop[place],
        )
        cuts = _on_reset_clocks(origin[place], breaks)
        if len(cuts[0]):
            pieces = cut_rows(np.arange(len(episode)), at_risk.start, at_risk.stop, *cuts)
            of_pieces = EpisodesAtRisk(*(column[pieces.row] for column in at_risk))
            at_risk = of_pieces._replace(start=pieces.start, stop=pieces.stop)
        return at_risk

    def origins(self, segments: Segments) -> Floats:
        """Of each one's clock."""
        return np.array([clock.origin for clock in self.clocks])[segments.cause, segments.episode]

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

    def at_events(self) -> tuple[Ints, Basis]:
        """The episodes that end in an event, and the basis there among all coefficients."""
        episode = np.flatnonzero(self.episodes.status)
        band = max(basis.values.shape[1] for basis in self._at_events)
        found = Basis(np.zeros(len(episode), np.int64), np.zeros((len(episode), band)))
        for start, events, basis in zip(self.starts, self._events, self._at_events, strict=False):
            rows = np.searchsorted(episode, events)
            found.first[rows] = start + basis.first
            found.values[rows, : basis.values.shape[1]] = basis.values
        return episode, found


def _on_reset_clocks(origin: Floats, breaks: Collection[float]) -> tuple[Ints, Floats]:
    """Each break as it is read on each clock that has been reset, with that clock's place."""
    reset = np.flatnonzero(origin)
    times = just_after(np.array(list(breaks), float)) - origin[reset, None]
    return reset.repeat(len(breaks)), times.ravel()
