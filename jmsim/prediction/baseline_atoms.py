"""Baselines as atoms for a block of subjects, times what their covariates do to the hazard."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.components.baselines.base import Baseline
from jmsim.engine.prediction import HazardAtoms
from jmsim.errors import InputError
from jmsim.prediction.draws import JumpDraw
from jmsim.structure.hazards import BaselineHazard, Hazard
from jmsim.structure.histories import Histories, by_spell, shared
from jmsim.structure.log_hazard import HazardPredictor
from jmsim.structure.past_events import strata_of
from jmsim.structure.population import Population, Structure

_CELLS_BEFORE = 4
_CELLS_AFTER = 6
_CELLS_WITH_CAUSES = 16  # Causes that share an atom divide its events by their hazards there.
_WIDENING = 1.15
_NEGLIGIBLE = 1e-6  # Of a baseline's cumulative hazard. Before that, it needs no cuts.


class CauseAtoms(NamedTuple):
    """One baseline's part of `HazardAtoms`."""

    cause: int
    times: Floats
    masses: Floats
    tied: Floats
    loading: Floats
    transforms: Floats


def cuts_for(
    landmark: Floats,
    times: Floats,
    baselines: Iterable[tuple[Baseline, Floats]],
    breaks: Sequence[Floats],
    *,
    n_causes: int,
) -> Floats:
    """(subjects, any), from 0 to the last time. Between these, each subject's hazard is smooth.

    They depend on the fit and on that subject alone, so its result does not depend on the others.
    """
    end = np.maximum(times.max(axis=1, initial=0), landmark)
    after = _CELLS_WITH_CAUSES if n_causes > 1 else _CELLS_AFTER
    parts = [times, *breaks]
    evenly_until = end
    for kind, values in baselines:
        if kind.is_parametric:
            graded = kind.cuts(kind.end)[::3]  # A rule of four nodes needs fewer than the fit's.
            cumulative = kind.cumulative_hazard(values, np.append(graded, kind.end))
            parts += [
                graded[None, cumulative[:-1] > _NEGLIGIBLE * cumulative[-1]],
                kind.knots[None],
            ]
            # Past the follow-up, cells widen by a fixed ratio, however far the horizon is.
            evenly_until = np.minimum(evenly_until, np.maximum(kind.end, landmark))
            steps = np.log(max(end.max() / kind.end, 1.0)) / np.log(_WIDENING)
            parts.append(kind.end * _WIDENING ** np.arange(np.ceil(steps))[None])
    parts.append(np.linspace(0, landmark, _CELLS_BEFORE + 1, axis=1))
    parts.append(np.linspace(landmark, evenly_until, after + 1, axis=1))
    cuts = np.hstack([np.broadcast_to(part, (len(end), part.shape[1])) for part in parts])
    cuts = shared(np.sort(np.minimum(np.nan_to_num(cuts), end[:, None])))
    is_needed = np.append(True, np.diff(cuts).any(axis=0))
    return cuts[:, is_needed]


def spell_breaks(structure: Structure, histories: Histories) -> list[Floats]:
    """Where a subject's survival covariates change, or its time at risk begins or ends."""
    spells = histories.spells
    breaks = [spells.start[:, 1:], spells.stop[:, :-1]]
    return [*breaks, spells.start[:, :1]] if structure.follow_up.has_late_entry else breaks


class StratumAtoms:
    """One baseline's atoms. `is_member` marks the spells in its stratum."""

    def __init__(
        self,
        structure: Structure,
        histories: Histories,
        baseline: BaselineHazard,
        cuts: Floats,
        is_member: Flags,
        *,
        with_draws: bool,
    ) -> None:
        self.baseline = baseline
        self.cuts = cuts
        self.landmark = shared(histories.landmark[:, None])
        atoms = baseline.kind.atoms_between(baseline.values, cuts)
        self.times = atoms.times
        self.tied = np.broadcast_to(atoms.tied, atoms.times.shape)
        # A stretch in which no event was seen may still have a hazard. So, as with Jeffreys's
        # prior, draws spread half an event over the time from the landmark to the next jump.
        self.has_unseen = with_draws and not baseline.kind.is_parametric
        self.unseen_shares = np.zeros((1, 0))
        if self.has_unseen:
            times, self.unseen_shares = self._until_next_jump(structure.follow_up.end)
            self.times = _side_by_side([self.times, times])
            self.tied = np.pad(self.tied, ((0, 0), (0, times.shape[1])))
        self.place = histories.spells.place_at(self.times)
        self.is_at_risk = by_spell(is_member, self.place) & _counts(structure, histories, self)

    def _until_next_jump(self, end: float) -> tuple[Floats, Floats]:
        """The middle of each cell's part of that stretch, and its share of the stretch."""
        stops = np.append(self.baseline.kind.times_shown(np.empty(0)), end)
        next_stop = stops[np.searchsorted(stops[:-1], self.landmark, "right")]
        length = np.maximum(next_stop - self.landmark, 1e-9 * end)
        passed = np.clip((self.cuts - self.landmark) / length, 0, 1)
        middles = self.landmark + length * (passed[:, 1:] + passed[:, :-1]) / 2
        shares = np.diff(passed, axis=1)
        is_needed = shares.any(axis=0)
        return middles[:, is_needed], shares[:, is_needed]

    def masses(self, population: Population, offset: Floats, jumps: JumpDraw | None) -> Floats:
        """With this `offset` on the log hazard. With `jumps`, those are drawn too."""
        baseline = self.baseline
        kind = baseline.kind
        values = baseline.at(population.values, centred=True)
        unseen = np.zeros(self.unseen_shares.shape)
        if jumps and self.has_unseen:
            values, of_unseen = drawn_jumps(baseline, values, jumps)
            jump_times = kind.times_shown(np.empty(0))
            nearest = np.searchsorted(jump_times[:-1], self.landmark, "right")
            unseen = of_unseen[nearest] * self.unseen_shares
        masses = _side_by_side([kind.atoms_between(values, self.cuts).masses, unseen])
        ratio = np.exp(np.minimum(offset - baseline.centre.at(population.values), 300))
        return masses * (ratio * self.is_at_risk)

    def part(
        self, cause: int, population: Population, relative: HazardPredictor, jumps: JumpDraw | None
    ) -> CauseAtoms:
        return CauseAtoms(
            cause=cause,
            times=self.times,
            masses=self.masses(population, relative.offset(population), jumps),
            tied=self.tied,
            loading=relative.loading(population),
            transforms=relative.transforms(population),
        )


def drawn_jumps(baseline: BaselineHazard, values: Floats, jumps: JumpDraw) -> tuple[Floats, Floats]:
    """Its log jumps, each known as well as its count of events; and half an event at each."""
    events = getattr(baseline.kind, "events", 1)
    shapes = np.append(0.5, np.broadcast_to(events, len(values)))
    gammas = jumps.gammas(f"{baseline.cause}:{baseline.stratum}", shapes)
    per_event = np.exp(values) / events
    return np.log(per_event * gammas[1:]), per_event * gammas[0]


def _counts(structure: Structure, histories: Histories, atoms: StratumAtoms) -> Flags:
    """Whether the subject is at risk at each atom, or else surviving it tells of its effects."""
    spells = histories.spells
    counts = np.ones((1, 1), bool)
    if spells.row.shape[1] > 1:
        counts = atoms.times <= by_spell(spells.stop, atoms.place)
    if structure.entry != "conditional":
        return counts
    return counts & (atoms.times > np.minimum(entry_times(structure, histories), atoms.landmark))


def entry_times(structure: Structure, histories: Histories) -> Floats:
    """(subjects, 1). They are before any time where the fit had no late entry."""
    entry = histories.spells.start[:, :1]
    if not structure.follow_up.has_late_entry:
        return (
            np.where(entry > 0, entry, -np.inf) if structure.process else np.full((1, 1), -np.inf)
        )
    lacking = histories.ids[np.isnan(entry[:, 0])]
    if len(lacking) and structure.entry == "conditional":
        raise InputError(
            f"With entry: conditional, a prediction needs the time at which subject {lacking[0]} "
            f"entered, in '{structure.entry_column}'."
        )
    # With no rows of its history, nothing is known of a subject's recurrent events.
    return np.where(np.isnan(entry), histories.landmark[:, None], entry)


def in_strata(
    population: Population, histories: Histories
) -> Iterator[tuple[Hazard, BaselineHazard, Flags]]:
    """Each baseline that any of the subjects has, with the spells that have it."""
    for hazard in population.structure.hazards.values():
        strata = hazard.strata
        codes = strata_of(hazard, histories)
        for baseline in population.baselines_of(hazard.cause):
            if (is_member := codes == strata.names.index(baseline.stratum)).any():
                yield hazard, baseline, is_member


def joined(parts: Sequence[CauseAtoms], n_causes: int) -> HazardAtoms:
    times = _side_by_side([part.times for part in parts])
    widths = [part.times.shape[1] for part in parts]

    def gathered(arrays: Iterable[Floats]) -> Floats:
        pairs = zip(arrays, widths, strict=True)
        wide = [np.broadcast_to(a, (len(a), width, *a.shape[2:])) for a, width in pairs]
        return _side_by_side(wide)

    return HazardAtoms(
        times=times,
        order=np.argsort(times, axis=1, kind="stable"),
        cause=np.repeat([part.cause for part in parts], widths),
        masses=gathered(part.masses for part in parts),
        tied=gathered(part.tied for part in parts),
        loading=gathered(part.loading for part in parts),
        transforms=gathered(part.transforms for part in parts),
        n_causes=n_causes,
    )


def _side_by_side(arrays: Sequence[Floats | Ints]) -> Floats:
    """Along the atoms, in a new array that the kernels can take."""
    n = (
        max(len(array) for array in arrays if array.shape[1])
        if any(a.shape[1] for a in arrays)
        else 1
    )
    whole = [np.broadcast_to(array, (n, *array.shape[1:])) for array in arrays if array.shape[1]]
    joined = np.empty((n, sum(array.shape[1] for array in whole), *arrays[0].shape[2:]))
    return np.concatenate(whole, axis=1, out=joined) if whole else joined
