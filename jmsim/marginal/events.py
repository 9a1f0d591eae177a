"""A population's survival, cumulative incidence and restricted mean survival.

Subjects are gathered into classes whose log hazards differ only by constants, as they do where
covariates act proportionally. A class's curves are then worked out at a few such shifts.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.times import aligned, just_after
from jmsim.engine.numerics.transforms import LEVEL, MULTIPLIER
from jmsim.errors import InputError
from jmsim.marginal import rules
from jmsim.marginal.curve import Curve, Moves, Uncertainty
from jmsim.marginal.given_effects import (
    CauseHazard,
    Wanted,
    count_steps,
    mean_curves,
    needs_only_survival,
)
from jmsim.marginal.question import CurveQuestion
from jmsim.marginal.rules import WeightedPoints
from jmsim.marginal.standard import StandardPopulation
from jmsim.structure.effects import covariance_root
from jmsim.structure.hazards import BaselineHazard, Hazard
from jmsim.structure.histories import Histories
from jmsim.structure.log_hazard import HazardPredictor, trajectory_breaks
from jmsim.structure.population import Population
from jmsim.structure.transforms import in_frame, steepness

_PROBES = (np.arange(16) + 0.5) / 16
_DECIMALS = 13  # So that survival begins at 1, although its weights miss that in the last digit.
_CELLS = 32
_CELLS_TO_ANY_TIME = 10
_PILOT_SUBJECTS = 8
_PILOT_TIMES = np.geomspace(1e-5, 1, 36)
_WIDEST_ANGLE = np.pi / 2 / 24  # Of a cell, in the arcsine of the root of the share who fail.
_NEGLIGIBLE = 1e-6  # Of a baseline's cumulative hazard. Before that, it needs no cuts.
_CLASSES_AT_A_TIME = 64
_BRESLOW_JUMPS = ("joint", "mixture")  # Their ties are treated as in a prediction, by (D51).


class _BaselineAtoms(NamedTuple):
    times: Floats
    log_masses: Floats
    """(populations, atoms), where the log relative hazard is zero."""
    tied: Floats


class _ClassHazard(NamedTuple):
    """Of a class's first subject, in each of the populations."""

    baseline: int
    log_masses: Floats  # (populations, atoms)
    loading: Floats  # (populations, atoms, effects), on effects that are standard normal
    transforms: Floats  # (populations, atoms, any, their columns), on those too


class EventCurves:
    """For one question, at any covariates."""

    def __init__(
        self,
        population: Population,
        standard: StandardPopulation,
        question: CurveQuestion,
        known: Uncertainty | None,
    ) -> None:
        self.population = population
        self.structure = structure = population.structure
        self.standard = standard
        self.hazards = question.hazards_in(structure)
        self.jump_times = [_jump_times(baseline) for baseline in population.baselines]
        times = aligned(question.times, np.sort(np.concatenate(self.jump_times)))
        # Of an event that can come only once, the expected number is the incidence.
        quantity = "incidence" if question.quantity == "events" else question.quantity
        cause = question.cause_in(structure) if quantity == "incidence" else None
        self.wanted = Wanted(quantity, cause, times)
        self.question = question
        self.cells = _cell_ends(times)
        self.moves = Moves(population, places_in_hazards(population), known)
        self.roots = np.array([covariance_root(own.covariance) for own in self.moves.populations])
        self._atoms: dict[int, _BaselineAtoms] = {}

    def __call__(self, histories: Histories) -> Curve:
        n = len(histories)
        t = len(self.wanted.times)
        baselines = np.column_stack([self._baselines_of(h, histories) for h in self.hazards])
        self._check_follow_up(np.unique(baselines))
        if not needs_only_survival(self.wanted, len(self.hazards)):
            self._place_cells(histories)
        shifts, shapes = self._shifts(histories)
        shift_slopes = self.moves.derivatives(shifts)
        odds_loading = self._odds_loading()
        by_subject = np.empty((t, n))
        on_parameters = np.zeros((t, len(self.moves.places)))
        on_atoms = {b: np.zeros(1) for b in np.unique(baselines).tolist()}
        for members, hazards in self._classes(histories, baselines, shapes):
            weights = self.standard.weights[members]
            axes, rule = self._rule(hazards, odds_loading[0])
            given = self._along(hazards, axes)
            first = members[0]
            own = shifts[0, members].copy()
            own[:, : len(hazards)] -= shifts[0, first, : len(hazards)]
            cost = len(rule.weights) * count_steps(self.wanted, given)
            points, basis = rules.interpolation(own, cost)
            standing_for = WeightedPoints(points, weights if basis is None else weights @ basis)
            means = mean_curves(self.wanted, given, odds_loading[0] @ axes, standing_for, rule)
            by_subject[:, members] = (means.values if basis is None else basis @ means.values).T
            own_slopes = shift_slopes[:, members].copy()
            own_slopes[..., : len(hazards)] -= shift_slopes[:, [first], : len(hazards)]
            own_slopes *= weights[:, None]
            at_points = own_slopes if basis is None else basis.T @ own_slopes
            on_parameters += np.tensordot(means.on_shifts, at_points, ([0, 1], [1, 2]))
            of_odds = self.moves.derivatives(odds_loading) @ axes
            on_parameters += np.tensordot(means.on_odds, of_odds, ([0, 1], [1, 2]))
            for hazard, slopes in zip(hazards, means.on_atoms, strict=True):
                on_parameters += self._through_atoms(hazard, axes, slopes)
                on_atoms[hazard.baseline] = on_atoms[hazard.baseline] + slopes[0, 0]
        values = np.round(by_subject @ self.standard.weights, _DECIMALS)
        return Curve(
            values=values,
            by_subject=by_subject - values[:, None],
            on_parameters=self.moves.among_all(on_parameters),
            on_jumps=[self._on_jumps(b, on_atoms.get(b)) for b in range(len(self.jump_times))],
        )

    def _through_atoms(self, hazard: _ClassHazard, axes: Floats, slopes: Floats) -> Floats:
        """(times, parameters): the chain rule, from the slopes of `MeanCurves.on_atoms`."""
        derivatives = self.moves.derivatives
        linear, *of_transforms = slopes
        found = linear[0] @ derivatives(hazard.log_masses).T
        found += np.tensordot(linear[1:], derivatives(hazard.loading) @ axes, ([0, 2], [2, 1]))
        count = len(of_transforms) // 2
        for j in range(count):
            moved = derivatives(in_frame(hazard.transforms[:, :, j], axes))
            found += of_transforms[j][0] @ moved[..., MULTIPLIER].T
            found += np.tensordot(of_transforms[count + j], moved[..., LEVEL:], ([0, 2], [2, 1]))
        return found

    def _baselines_of(self, hazard: Hazard, histories: Histories) -> Ints:
        """Each subject's, among all the population's."""
        codes = hazard.strata.codes(
            histories.survival_columns(hazard.strata.variables), len(histories)
        )
        first = [baseline.cause for baseline in self.population.baselines].index(hazard.cause)
        return first + codes

    def _check_follow_up(self, baselines: Ints) -> None:
        follow_up = self.structure.follow_up
        ends = [end for of_cause in follow_up.stratum_ends for end in of_cause]
        last = self.wanted.times.max()
        for b in baselines:
            baseline = self.population.baselines[b]
            end = follow_up.end if self.structure.is_mixture else ends[b]
            check_follow_up(baseline, end, last)

    def _place_cells(self, histories: Histories) -> None:
        """Split any that holds many of the events, as the first do if the horizon is long."""
        few = np.unique(np.linspace(0, len(histories) - 1, _PILOT_SUBJECTS).astype(np.int64))
        times = self.wanted.times.max() * _PILOT_TIMES
        cause = None if self.wanted.quantity == "incidence" else self.question.cause
        question = CurveQuestion(quantity="survival", times=times, cause=cause)
        standard = replace(self.standard, weights=np.full(len(few), 1 / len(few)))
        pilot = EventCurves(self.population, standard, question, known=None)
        pilot.cells = times
        survival = pilot(histories.take(few)).values
        angles = np.arccos(np.sqrt(np.clip(survival, 0, 1)))
        cells = _split(_cell_ends(self.wanted.times), np.append(0, times), np.append(0, angles))
        if not np.array_equal(cells, self.cells):
            self.cells = cells
            self._atoms = {}

    def _shifts(self, histories: Histories) -> tuple[Floats, Floats]:
        """(populations, subjects, columns): each log hazard at one time, and any log odds.

        Also for each subject a number, which those share whose hazards have the same shape.
        """
        n = len(histories)
        last = self.wanted.times.max()
        knots = [t for h in self.hazards for own in h.time_functions.values() for t in own.breaks]
        around = [side * knot for knot in knots if knot < last for side in (0.999, 1.001)]
        probes = np.append(last * _PROBES, np.minimum(around, last))[None]
        columns = []
        shapes = np.zeros(n)
        for hazard in self.hazards:
            predictor = HazardPredictor(self.structure, hazard, histories, probes)
            offsets = np.array([predictor.offset(own) for own in self.moves.populations])
            columns.append(offsets[..., 0])
            loading = predictor.loading(self.population) @ self.roots[0]
            transforms = in_frame(predictor.transforms(self.population), self.roots[0])
            for whole in (offsets[0] - offsets[0, :, :1], loading, transforms):
                part = whole.reshape(len(whole), -1)
                shapes += part @ np.cos(hazard.status + np.arange(part.shape[1]) ** 2)
        for odds in filter(None, (hazard.odds for hazard in self.hazards)):
            matrix = histories.survival_matrix(odds.covariates.regressors)[:, 0]
            values = [own.values_of(odds.covariates.parameters) for own in self.moves.populations]
            columns.append(np.array(values) @ matrix.T)
        return np.stack(columns, axis=-1), shapes

    def _odds_loading(self) -> Floats:
        """(populations, a mixture's causes but the last, effects). A frailty's loading is 1."""
        every = [hazard.odds for hazard in self.hazards if hazard.odds]
        loading = np.ones((len(self.roots), len(every), self.roots.shape[1]))
        for k, odds in enumerate(every):
            if odds.loadings:
                loading[:, k] = [own.values_of(odds.loadings) for own in self.moves.populations]
        return loading @ self.roots

    def _classes(
        self, histories: Histories, baselines: Ints, shapes: Floats
    ) -> Iterator[tuple[Ints, list[_ClassHazard]]]:
        """The members of each, and its hazards."""
        order = np.lexsort([shapes, *baselines.T])
        strata_differ = (np.diff(baselines[order], axis=0) != 0).any(axis=1)
        for stratum in np.split(order, 1 + np.flatnonzero(strata_differ)):
            classes = np.split(stratum, 1 + np.flatnonzero(np.diff(shapes[stratum]) > 1e-7))
            for first in range(0, len(classes), _CLASSES_AT_A_TIME):
                some = classes[first : first + _CLASSES_AT_A_TIME]
                firsts = histories.take(np.array([members[0] for members in some]))
                pairs = zip(self.hazards, baselines[stratum[0]].tolist(), strict=True)
                by_hazard = [self._hazards_of(firsts, hazard, b) for hazard, b in pairs]
                for members, *hazards in zip(some, *by_hazard, strict=True):
                    yield members, hazards

    def _hazards_of(self, histories: Histories, hazard: Hazard, b: int) -> list[_ClassHazard]:
        if b not in self._atoms:
            self._atoms[b] = self._atoms_of(self.population.baselines[b], hazard, histories)
        atoms = self._atoms[b]
        predictor = HazardPredictor(self.structure, hazard, histories, atoms.times[None])
        offsets = np.array([predictor.offset(own) for own in self.moves.populations])
        loading = np.array([predictor.loading(own) for own in self.moves.populations])
        loading = loading @ self.roots[:, None]
        pairs = zip(self.moves.populations, self.roots, strict=True)
        transforms = np.array([in_frame(predictor.transforms(own), root) for own, root in pairs])
        if not all(np.isfinite(own).all() for own in (offsets, loading, transforms)):
            raise InputError("The hazard is not finite at some of these times and covariates.")
        return [
            _ClassHazard(
                baseline=b,
                log_masses=atoms.log_masses + offsets[:, i],
                loading=loading[:, i % loading.shape[1]],
                transforms=transforms[:, i % transforms.shape[1]],
            )
            for i in range(len(histories))
        ]

    def _atoms_of(
        self, baseline: BaselineHazard, hazard: Hazard, histories: Histories
    ) -> _BaselineAtoms:
        kind = baseline.kind.coarser() if self.roots.size else baseline.kind
        last = self.wanted.times.max()
        parts = [np.zeros(1), self.cells, kind.knots]
        parts += [breaks[0] for breaks in trajectory_breaks(self.structure, histories)]
        if kind.is_parametric and last > 0:
            graded = kind.cuts(last)[::3]
            cumulative = kind.cumulative_hazard(baseline.values, np.append(graded, last))
            parts.append(graded[cumulative[:-1] > _NEGLIGIBLE * cumulative[-1]])
        cuts = np.unique(np.minimum(np.concatenate(parts), last))[None]
        (times,), (masses,), tied = kind.atoms_between(baseline.values, cuts)
        is_kept = masses > 0
        times = times[is_kept]
        log_masses = np.tile(np.log(masses[is_kept]), (len(self.roots), 1))
        # A Weibull regression's intercept is both its baseline's level and a covariate's.
        in_both = np.intersect1d(baseline.places, self.population.places_of(hazard.parameters))
        for row, own in zip(log_masses, self.moves.populations, strict=True):
            row -= baseline.centre.at(own.values) + own.values[in_both.astype(np.int64)].sum()
            if len(baseline.places):
                row += kind.log_hazard(baseline.at(own.values, centred=True), times)
                row -= kind.log_hazard(baseline.values, times)
        tied = np.broadcast_to(tied, (1, len(masses)))[0, is_kept]
        return _BaselineAtoms(times, log_masses, tied * (self.structure.model in _BRESLOW_JUMPS))

    def _rule(self, hazards: list[_ClassHazard], odds: Floats) -> tuple[Floats, WeightedPoints]:
        """The principal axes of the loadings, as columns, and nodes along those that matter."""
        of_transforms = [
            row for own in hazards for row in steepness(own.transforms[0].swapaxes(0, 1))
        ]
        loadings = np.vstack([odds, *(own.loading[0] for own in hazards), *of_transforms])
        axes, reaches = rules.principal_axes(loadings)
        if self.standard.effects is None or not axes.size:
            return axes, rules.normal_points(reaches)
        standardised = np.linalg.solve(self.roots[0], self.standard.effects.points.T).T
        return axes, rules.equally_likely(standardised @ axes)

    def _along(self, hazards: list[_ClassHazard], axes: Floats) -> list[CauseHazard]:
        """With random effects, a cell's atoms act together, which saves most of the work."""
        given = []
        for hazard in hazards:
            times, _, tied = self._atoms[hazard.baseline]
            loading = hazard.loading[0] @ axes
            transforms = in_frame(hazard.transforms[0], axes)
            given.append(CauseHazard(times, hazard.log_masses[0], loading, tied, transforms))
        if not axes.size:
            return given
        return [own._replace(times=self._gathered(own)) for own in given]

    def _gathered(self, hazard: CauseHazard) -> Floats:
        """Only the restricted mean sees when. For incidence, the causes must act at once."""
        cell = np.searchsorted(self.cells, hazard.times)
        if self.wanted.quantity != "rmst":
            return self.cells[cell]
        masses = np.exp(np.clip(hazard.log_masses, -300, 300))
        means = np.bincount(cell, masses * hazard.times)[cell] / np.bincount(cell, masses)[cell]
        return np.minimum(means, self.cells[cell])

    def _on_jumps(self, b: int, on_atoms: Floats | None) -> Floats:
        """An atom may be several jumps, which share its derivative by their sizes."""
        slopes = np.zeros((len(self.wanted.times), len(self.jump_times[b])))
        needed = int(np.searchsorted(self.jump_times[b], self.wanted.times.max(), "right"))
        if on_atoms is None or not needed:
            return slopes
        baseline = self.population.baselines[b]
        jumps = np.exp(baseline.values[:needed])
        masses = np.exp(self._atoms[b].log_masses[0] + baseline.centre.at(self.population.values))
        atom = np.arange(needed)
        if len(masses) < needed:
            middles = np.cumsum(jumps) - jumps / 2
            atom = np.minimum(np.searchsorted(np.cumsum(masses), middles), len(masses) - 1)
        slopes[:, :needed] = on_atoms[:, atom] * (jumps / masses[atom])
        return slopes


def check_follow_up(baseline: BaselineHazard, end: float, last: float) -> None:
    if not baseline.kind.is_parametric and last > just_after(end):
        where = f" where {baseline.stratum}" if baseline.stratum else ""
        raise InputError(
            f"Follow-up{where} ends at {end:g}, and an unspecified baseline says nothing "
            f"of the time {last:g}. Ask for earlier times, or fit a parametric baseline."
        )


def _cell_ends(times: Floats) -> Floats:
    """Those times, and enough others that no cell is longer than its share of the whole."""
    ends = np.unique(np.append(times, 0.0))
    longest = np.minimum(ends[-1] / _CELLS, ends[1:] / _CELLS_TO_ANY_TIME)
    counts = np.ceil(np.diff(ends) / longest - 1e-9).astype(np.int64)
    within = [np.linspace(ends[j], ends[j + 1], count + 1) for j, count in enumerate(counts)]
    return np.unique(np.concatenate([ends, *within]))


def _split(ends: Floats, times: Floats, angles: Floats) -> Floats:
    """Into equal steps of the `angles`, which are known at the `times`."""
    at_ends = np.interp(ends, times, angles)
    counts = np.ceil(np.maximum(np.diff(at_ends), 0) / _WIDEST_ANGLE).astype(np.int64)
    within = [np.linspace(at_ends[j], at_ends[j + 1], n + 1)[1:-1] for j, n in enumerate(counts)]
    return np.union1d(ends, np.interp(np.concatenate([[], *within]), angles, times))


def _jump_times(baseline: BaselineHazard) -> Floats:
    return np.empty(0) if baseline.kind.is_parametric else baseline.kind.times_shown(np.empty(0))


def places_in_hazards(population: Population) -> Ints:
    """Of the parameters on which the events depend."""
    structure = population.structure
    parameters = list(structure.effects.parameters)
    for hazard in structure.hazards.values():
        parameters += hazard.parameters + (hazard.odds.parameters if hazard.odds else [])
        for term in filter(hazard.reads_fixed_part, hazard.associations):
            parameters += term.predictor.fixed.parameters
    of_baselines = [place for baseline in population.baselines for place in baseline.places]
    return np.append(population.places_of(parameters), np.array(of_baselines, np.int64))
