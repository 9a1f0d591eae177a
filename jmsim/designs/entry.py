"""Who enters a joint design's cohort: its subjects, and the pilot sample for its targets."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.designs.censoring import Censoring
from jmsim.designs.cohort import Cohort
from jmsim.designs.covariate_set import draw_covariates
from jmsim.designs.covariates import EntrantsTimes, EntryTime, Groups
from jmsim.designs.event_sequences import with_events
from jmsim.designs.joint_tables import Subjects
from jmsim.designs.targets import PILOT_SUBJECTS, Pilot
from jmsim.designs.terms import Columns
from jmsim.errors import InputError
from jmsim.structure.hazards import Hazard
from jmsim.structure.population import Population

_MOST_DRAWS_PER_ENTRANT = 200
_MOST_AT_A_TIME = 200_000
_ALIKE_IN_A_PILOT = 60  # Entrants who share their covariates, and differ in their random effects.


class _Design(Protocol):
    """What this needs of a joint design."""

    subjects: int
    covariates: dict[str, Any]
    censoring: Censoring
    entry: EntryTime | None

    @property
    def end(self) -> float: ...

    @property
    def switches(self) -> list[str]: ...

    @property
    def population(self) -> Population: ...

    def draw_effects(self, rng: np.random.Generator, n: int) -> Floats: ...


def subjects_of(design: _Design, rng: np.random.Generator) -> Subjects:
    entrants = entrants_of(design, rng)
    if process := design.population.structure.process:
        cohort = Cohort(design.population, entrants.drawn, design.switches, entrants.b)
        return with_events(entrants._replace(exit=entrants.censored), cohort, process, rng)
    return entrants


def entrants_of(design: _Design, rng: np.random.Generator) -> Subjects:
    """Survival to entry selects all but what the design states of those who enter."""
    n = design.subjects
    stated = {name: groups.draw(rng, n) for name, groups in _groups(design).items()}
    if isinstance(design.entry, EntrantsTimes):
        drawn = draw_covariates(design.covariates, rng, n, fixed=stated)
        stated = {name: drawn[name] for name in drawn if name not in design.switches}

    def candidates(places: Ints) -> Subjects:
        fixed = {name: values[places] for name, values in stated.items()}
        return _candidates(design, rng, fixed, len(places))

    return _entrants(candidates, n)


def _groups(design: _Design) -> dict[str, Groups]:
    return {name: keys for name, keys in design.covariates.items() if isinstance(keys, Groups)}


def _candidates(design: _Design, rng: np.random.Generator, fixed: Columns, n: int) -> Subjects:
    """Some may leave before they enter. Where there are states, that is to leave the first."""
    drawn = draw_covariates(design.covariates, rng, n, fixed=fixed)
    b = design.draw_effects(rng, n)
    cohort = _before_any_event(design, drawn, b)
    stated = _stated_times(design, drawn)
    structure = design.population.structure
    start = stated if structure.entry == "conditional" else None
    # The first of independent times, one for each cause, has those cause-specific hazards.
    leaving = _leaving(design, cohort) if design.entry or not structure.process else []
    latent = [cohort.event_times(h, rng.standard_exponential(n), start) for h in leaving]
    entry = np.zeros(n) if stated is None else stated
    censored = design.censoring.draw(rng, n, design.end, drawn, origin=entry)
    ends = np.array([censored, *latent])
    if design.entry and not isinstance(design.entry, EntrantsTimes):
        entry = design.entry.draw(rng, n)
    return Subjects(drawn, b, entry, ends.min(axis=0), ends.argmin(axis=0), censored)


def _before_any_event(design: _Design, drawn: Columns, b: Floats) -> Cohort:
    counts = dict.fromkeys(design.population.structure.count_names.values(), np.zeros(len(b)))
    return Cohort(design.population, drawn | counts, design.switches, b)


def _leaving(design: _Design, cohort: Cohort) -> list[Hazard]:
    """The hazards of leaving the first state."""
    process = design.population.structure.process
    return [
        hazard for hazard in cohort.hazards if not process or process.leaves_first(hazard.cause)
    ]


def _stated_times(design: _Design, covariates: Columns) -> Floats | None:
    if not isinstance(design.entry, EntrantsTimes):
        return None
    times = np.array(covariates[design.entry.name], float)
    if times.min() < 0 or times.max() >= design.end:
        raise InputError(
            f"{design.entry.name} gives times of entry from {times.min():g} to {times.max():g}. "
            f"They must be from 0 on, and before the end of follow-up, {design.end:g}."
        )
    return times


def _entrants(draw: Callable[[Ints], Subjects], n: int) -> Subjects:
    """Fill n places, each with the first subject drawn for it who is still there at its entry.

    `draw` takes the places, since a place fixes a subject's group.
    """
    subjects = draw(np.arange(n))
    vacant = np.flatnonzero(subjects.exit <= subjects.entry)
    draws = n
    while len(vacant):
        if draws > _MOST_DRAWS_PER_ENTRANT * max(n, 100):
            raise InputError(
                f"Only {n - len(vacant)} of {draws:,} subjects survive to their entry. Let them "
                "enter earlier, lower the hazard, or end the follow-up later."
            )
        per_entrant = draws / (n - len(vacant) + 1)
        copies = max(min(int(per_entrant) + 1, _MOST_AT_A_TIME // len(vacant)), 1)
        places = np.tile(vacant, copies)
        more = draw(places)
        draws += len(places)
        entering = np.flatnonzero(more.exit > more.entry)
        filled, first = np.unique(places[entering], return_index=True)
        for column, new in zip(_by_subject(subjects), _by_subject(more), strict=True):
            column[filled] = new[entering[first]]
        vacant = np.setdiff1d(vacant, filled)
    return subjects


def _by_subject(own: Subjects) -> list[Any]:
    return [*own.drawn.values(), own.b, own.entry, own.exit, own.status, own.censored]


def pilot_of(design: _Design, rng: np.random.Generator, covariates: Columns, cuts: Floats) -> Pilot:
    b = design.draw_effects(rng, PILOT_SUBJECTS)
    if isinstance(design.entry, EntrantsTimes):
        return _pilot_of_entrants(design, rng, covariates, b, cuts / design.end)
    cohort = _before_any_event(design, covariates, b)
    by_cause = [cohort.hazard_in_cells(h, cuts[:, None]) for h in _leaving(design, cohort)]
    hazards = np.reshape(by_cause, (-1, len(cuts) - 1, PILOT_SUBJECTS))
    if not design.entry:
        return Pilot(covariates, hazards)
    group = np.zeros(PILOT_SUBJECTS, np.int64)
    for name, covariate in _groups(design).items():
        group = group * len(covariate.shares) + np.unique(covariates[name], return_inverse=True)[1]
    return Pilot(covariates, hazards, design.entry.draw(rng, PILOT_SUBJECTS), group)


def _pilot_of_entrants(
    design: _Design, rng: np.random.Generator, covariates: Columns, b: Floats, shares: Floats
) -> Pilot:
    """Each subject has its own cells: one up to its entry, and then those of its follow-up."""
    is_truncated = design.population.structure.entry == "truncated"
    group = np.arange(PILOT_SUBJECTS) // (_ALIKE_IN_A_PILOT if is_truncated else 1)
    covariates = {name: values[group] for name, values in covariates.items()}
    entry = _stated_times(design, covariates)
    assert entry is not None
    span = design.end - entry
    if not design.censoring.has_target:
        span = np.minimum(span, design.censoring.draw(rng, len(b), design.end, covariates).max())
    cuts = entry + shares[:, None] * span
    cohort = _before_any_event(design, covariates, b)
    hazards = []
    for hazard in _leaving(design, cohort):
        before = cohort.hazard_in_cells(hazard, shares[:, None] * entry).sum(axis=0)
        hazards.append(np.vstack([before * is_truncated, cohort.hazard_in_cells(hazard, cuts)]))
    by_cause = np.reshape(hazards, (-1, *cuts.shape))
    return Pilot(covariates, by_cause, entry, group, np.vstack([entry - 1, cuts]))


def in_words(entry: EntryTime) -> str:
    if not isinstance(entry, EntrantsTimes):
        return (
            f"Entry times are {entry.describe()}, and visit times count from entry. Subjects who "
            "leave before entry are replaced."
        )
    where = "at time 0" if entry.likelihood == "truncated" else "among those who enter"
    return (
        f"Subjects enter at {entry.name}, and visit and dropout times count from entry. The "
        "covariates describe the entrants, and the random effects have their stated distribution "
        f"{where}."
    )
