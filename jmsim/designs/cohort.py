"""Simulated subjects of a joint design: their trajectories, their hazards and their events."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.components.associations import SlopeAssociation, transformed
from jmsim.components.baselines.base import RelativeHazard
from jmsim.components.trajectory import Trajectory
from jmsim.designs.terms import (
    Columns,
    coefficients_of,
    linear_predictor,
    product_of,
    written_terms,
)
from jmsim.errors import InputError
from jmsim.structure.hazards import AssociationTerm, BaselineHazard, Hazard, VaryingTerm
from jmsim.structure.markers import LinearPredictor
from jmsim.structure.population import Population

_CELLS = 16
_SUBJECTS_AT_A_TIME = 1000


class Cohort:
    """Arrays over time have a row for each time, and a column for each subject.

    `drawn` has each covariate; or for one of the `switches`, the time at which it switches on.
    """

    def __init__(
        self, population: Population, drawn: Columns, switches: Sequence[str], b: Floats
    ) -> None:
        self.population = population.without_null_terms()
        self.hazards = list(self.population.structure.hazards.values())
        self.end = population.structure.follow_up.end
        self.drawn = drawn
        self.switches = switches
        self.b = b

    def take(self, subjects: Ints, counts: Columns) -> "Cohort":
        """`counts` are everyone's numbers of earlier events, by the covariates' names."""
        some = copy(self)
        some.drawn = {name: values[subjects] for name, values in (self.drawn | counts).items()}
        some.b = self.b[subjects]
        return some

    def event_times(
        self,
        hazard: Hazard,
        reached: Floats,
        start: Floats | None = None,
        origin: Floats | None = None,
    ) -> Floats:
        """With a `start`, they are those of subjects known to survive to it.

        With an `origin` too, the baseline reads the time since then.
        """
        origin = origin if origin is not None and origin.any() else None
        times = np.empty(len(reached))
        for baseline, subjects in self._in_strata(hazard):
            own_origin = None if origin is None else origin[subjects]
            cuts = self._cuts(hazard, baseline, subjects, own_origin)
            if start is not None:
                cuts = np.maximum(cuts, (start if origin is None else start - origin)[subjects])
            log_hazard = partial(self._log_hazard, hazard, baseline, subjects, own_origin)
            with np.errstate(all="ignore"):
                times[subjects] = event_times(log_hazard, cuts, reached[subjects])
        return times if origin is None else origin + times

    def _cuts(
        self, hazard: Hazard, baseline: BaselineHazard, subjects: Ints, origin: Floats | None
    ) -> Floats:
        """On the baseline's clock, the times between which the hazard is smooth."""
        readings = [r for term in hazard.associations for r in term.association.readings]
        delays = {reading.delay for reading in readings} | {0.0}
        in_time = np.hstack([np.linspace(0, self.end, _CELLS + 1), *delays, hazard.time_breaks])
        # A rule of four nodes needs fewer cuts than the fit's rule of two.
        of_baseline = np.append(baseline.kind.knots, baseline.kind.cuts(self.end)[::2])
        own = [self.drawn[name][subjects] + delay for name in self.switches for delay in delays]
        shared = np.append(in_time, of_baseline)
        end: Floats | float = self.end
        if origin is not None:
            own = [time - origin for time in [*in_time, *own]]
            shared = of_baseline
            end = self.end - origin
        cuts = np.unique(np.minimum(shared, self.end))[:, None]
        if not own:
            return cuts
        cuts = np.vstack([np.repeat(cuts, len(subjects), axis=1), *own])
        return np.sort(np.minimum(cuts, end), axis=0)

    def hazard_in_cells(self, hazard: Hazard, cuts: Floats) -> Floats:
        """(cells, subjects): the baseline's integral, times the relative hazard at the middle."""
        cells = np.empty((len(cuts) - 1, len(self.b)))
        for baseline, subjects in self._in_strata(hazard):
            own = cuts[:, subjects] if cuts.shape[1] > 1 else cuts
            cumulative = baseline.kind.cumulative_hazard(baseline.values, own.ravel())
            masses = np.diff(cumulative.reshape(own.shape), axis=0)
            with np.errstate(all="ignore"):
                log_cells = self.added_to(
                    np.log(masses), hazard, subjects, (own[:-1] + own[1:]) / 2
                )
            cells[:, subjects] = np.exp(np.minimum(log_cells, 600))
        return cells

    def _in_strata(self, hazard: Hazard) -> Iterator[tuple[BaselineHazard, Ints]]:
        """Some subjects at a time, with their baseline."""
        codes = hazard.strata.codes(self.drawn, len(self.b))
        for code, baseline in enumerate(self.population.baselines_of(hazard.cause)):
            if len(members := np.flatnonzero(codes == code)):
                for subjects in np.array_split(members, len(members) // _SUBJECTS_AT_A_TIME + 1):
                    yield baseline, subjects

    def _log_hazard(
        self,
        hazard: Hazard,
        baseline: BaselineHazard,
        members: Ints,
        origin: Floats | None,
        on_clock: Floats,
        among_members: Ints,
    ) -> Floats:
        above_zero = np.maximum(on_clock, 1e-300).ravel()  # A cell at 0 may have no width.
        log_baseline = baseline.kind.log_hazard(baseline.values, above_zero).reshape(on_clock.shape)
        times = on_clock if origin is None else origin[among_members] + on_clock
        return self.added_to(log_baseline, hazard, members[among_members], times)

    def added_to(self, total: Floats, hazard: Hazard, subjects: Ints, times: Floats) -> Floats:
        """The log relative hazard, added to a log baseline.

        Prediction reads the same terms in `HazardPredictor`, for subjects whose b is unknown.
        """
        covariates = self.covariates(subjects, times)
        for name, value in coefficients_of(self.population, hazard.covariates).items():
            total = total + value * product_of(name, covariates)
        for varying in hazard.varying:
            column = self.multiplier(varying, subjects, times)
            total = total + self.population.value_of(varying.parameter) * column
        for term in hazard.associations:
            modifier, read = self._factors(hazard, term, subjects, times)
            total = total + self.population.value_of(term.parameter) * modifier * read
        if frailty := hazard.frailty:
            total = total + self.population.loading_of(frailty) * self.b[subjects, frailty.effect]
        if np.isnan(total).any():
            raise InputError("The design's hazard is not a number at some times. Check its terms.")
        return total

    def association(
        self, hazard: Hazard, term: AssociationTerm, subjects: Ints, times: Floats
    ) -> Floats:
        """What its coefficient multiplies."""
        return np.multiply(*self._factors(hazard, term, subjects, times))

    def _factors(
        self, hazard: Hazard, term: AssociationTerm, subjects: Ints, times: Floats
    ) -> tuple[Any, Floats]:
        """An association's multiplier, and what it reads."""
        modifier = self.multiplier(term, subjects, times)
        if term.effect is not None:
            return modifier, self.b[subjects, term.effect]
        is_whole = hazard.reads_fixed_part(term)
        trajectory = self.trajectory(term.predictor, subjects, with_fixed_part=is_whole)
        read = term.association.apply(trajectory, times)
        return modifier, transformed(term.association.transform, read)

    def multiplier(self, term: AssociationTerm | VaryingTerm, subjects: Ints, times: Floats) -> Any:
        """A term's modifier times its tt(), where it has them."""
        product = term.in_time.at(times) if term.in_time else 1.0
        if term.modifier:
            return product * product_of(term.modifier.formula, self.covariates(subjects, times))
        return product

    def covariates(self, subjects: Ints, times: Floats) -> Columns:
        columns = {name: values[subjects] for name, values in self.drawn.items()}
        return columns | {name: (times > columns[name]).astype(np.int64) for name in self.switches}

    def trajectory(
        self, predictor: LinearPredictor, subjects: Ints, *, with_fixed_part: bool
    ) -> Trajectory:
        weights: dict[str, Any] = {}
        if with_fixed_part:
            weights |= coefficients_of(self.population, predictor.fixed)
        terms = written_terms(predictor.z) if predictor.random else ()
        for name, effect in zip(terms, self.b[subjects, predictor.effects].T, strict=True):
            weights[name] = weights.get(name, 0.0) + effect

        def values(times: Floats, held_at: Floats) -> Floats:
            columns = self.covariates(subjects, held_at) | {"time": times}
            total = np.zeros((len(times), len(subjects)))
            for name, weight in weights.items():
                total += weight * product_of(name, columns)
            return total

        breaks = np.array([self.drawn[switch][subjects] for switch in self.switches])
        return Trajectory(values, self.end, breaks=breaks if self.switches else None)


def closed_form_times(
    population: Population, covariates: Columns, b: Floats, reached: Floats
) -> Floats:
    """Of a single hazard that reads the values and slopes of random intercepts and slopes."""
    (hazard,) = population.structure.hazards.values()
    (baseline,) = population.baselines
    at_zero, per_time = np.zeros((2, b.shape[1]))  # What multiplies b in the log hazard.
    for term in hazard.associations:
        alpha = population.value_of(term.parameter)
        is_time = np.array(term.trajectory_of.mean.z.names) == "time"
        if isinstance(term.association, SlopeAssociation):
            at_zero[term.effects] += alpha * is_time
        else:
            at_zero[term.effects] += alpha * ~is_time
            per_time[term.effects] += alpha * is_time
    gamma = coefficients_of(population, hazard.covariates)
    relative = RelativeHazard(linear_predictor(gamma, covariates), b @ at_zero, b @ per_time)
    return baseline.kind.event_times(baseline.values, relative, reached)


LogHazard = Callable[[Floats, Ints], Floats]
"""Takes times, as (any, subjects) or with one column for all, and those subjects' places."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_MOST_STEPS = 60
_SETTLED = 1e-10  # Relative to the cumulative hazard that is to be reached.


def event_times(log_hazard: LogHazard, cuts: Floats, reached: Floats) -> Floats:
    """When each subject's cumulative hazard has `reached` this much; infinity if after the cuts.

    The hazard is smooth between `cuts`, which run from 0 and are shaped as times are.
    """
    everyone = np.arange(len(reached))
    cells = _integral(log_hazard, cuts[:-1], cuts[1:], everyone)
    cumulative = np.cumsum(cells, axis=0)
    failing = np.flatnonzero(cumulative[-1] >= reached)
    times = np.full(len(reached), np.inf)
    if not len(failing):
        return times
    cell = (cumulative[:, failing] < reached[failing]).sum(axis=0)
    bounds = np.broadcast_to(cuts, (len(cuts), len(reached)))
    start = bounds[cell, failing]
    left = reached[failing] - np.where(cell > 0, cumulative[cell - 1, failing], 0.0)

    # Newton's method within that cell, with bisection where it would leave the bracket.
    low = start
    high = bounds[cell + 1, failing]
    time = low + (high - low) * left / cells[cell, failing]
    for _ in range(_MOST_STEPS):
        excess = _integral(log_hazard, start[None], time[None], failing)[0] - left
        is_settled = np.abs(excess) <= _SETTLED * reached[failing]
        if is_settled.all():
            break
        low = np.where(excess < 0, time, low)
        high = np.where(excess < 0, high, time)
        newton = time - excess / _hazard(log_hazard, time[None], failing)[0]
        moved = np.where((newton > low) & (newton < high), newton, (low + high) / 2)
        time = np.where(is_settled, time, moved)
    times[failing] = time
    return times


def _hazard(log_hazard: LogHazard, times: Floats, subjects: Ints) -> Floats:
    values = np.exp(np.clip(log_hazard(times, subjects), -600, 600))
    return np.broadcast_to(values, (len(times), len(subjects)))


def _integral(log_hazard: LogHazard, low: Floats, high: Floats, subjects: Ints) -> Floats:
    half = (high - low) / 2
    times = (low + half * (1 + _NODES[:, None, None])).reshape(-1, half.shape[1])
    by_node = _hazard(log_hazard, times, subjects).reshape(len(_NODES), len(half), len(subjects))
    return np.tensordot(_WEIGHTS, by_node, 1) * half
