"""The true values of a method's hazards, and of a mixture's odds."""

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.components.associations import Association, Part, transformed
from jmsim.components.baselines.base import Baseline
from jmsim.components.baselines.smooth import WeibullBaseline
from jmsim.components.trajectory import Trajectory
from jmsim.designs.terms import Columns, coefficients_of, product_of, variables_of
from jmsim.designs.visits import as_poisson_process
from jmsim.structure.hazards import AssociationTerm, Hazard, VaryingTerm, baseline_parameters
from jmsim.structure.parameters import Parameter
from jmsim.structure.population import WEIBULL_SHAPE, Structure
from jmsim.study.truth.causes import VISITS, Cause
from jmsim.study.truth.linear import Span, Term, expressed
from jmsim.study.truth.markers import Match
from jmsim.study.truth.pilot import PilotSample, Truth, matrix_of

_BASELINE = "the baseline"
_FIXED_PARTS = "the fixed parts"


def frailty_row(pilot: PilotSample, causes: dict[str, Cause]) -> Floats:
    """Its row of T. A joint model's frailty is what the hazard whose loading is 1 sees of it."""
    row = np.zeros(len(pilot.population.structure.effects.names))
    hazards = pilot.structure.hazards
    first = next(k for k, hazard in hazards.items() if hazard.frailty and hazard.frailty.is_fixed)
    if first not in causes:
        return row + np.nan
    if drawn := causes[first].drawn.frailty:
        row[drawn.effect] = pilot.population.loading_of(drawn)
    return row


def frailty_of(pilot: PilotSample, causes: dict[str, Cause]) -> Floats:
    """T for the frailty mixture, whose frailty is the random part of the log odds.

    Elashoff, Li and Li (2007) explain that under their equation (23).
    """
    r = len(pilot.population.structure.effects.names)
    if len(causes) < 2:
        return np.full((1, r), np.nan)
    first, last = (
        pilot.population.values_of(odds.loadings) if (odds := cause.drawn.odds) else np.zeros(r)
        for cause in causes.values()
    )
    return (first - last)[None]


def add_odds(pilot: PilotSample, causes: dict[str, Cause], to_fitted: Floats, truth: Truth) -> None:
    """Against the method's last cause, which need not be the design's."""
    *others, last = pilot.structure.hazards.values()
    columns = pilot.columns_at(np.zeros((1, pilot.n)))
    effects = np.nan_to_num(pilot.cohort.b @ to_fitted.T)

    def terms_of(drawn: Hazard, sign: float) -> list[Term]:
        if not drawn.odds:
            return []
        names = [parameter.term for parameter in drawn.odds.parameters]
        values = sign * pilot.population.values_of(drawn.odds.parameters)
        matrix = np.hstack([matrix_of(drawn.odds.covariates.regressors, columns), pilot.cohort.b])
        where = f"in the odds of cause {drawn.cause}"
        by_term = zip(names, matrix.T, values, strict=True)
        return [Term(f"{name} {where}", column, value) for name, column, value in by_term]

    for fitted in others:
        if not (fitted.odds and fitted.cause in causes and last.cause in causes):
            continue
        terms = terms_of(causes[fitted.cause].drawn, 1) + terms_of(causes[last.cause].drawn, -1)
        matrix = np.hstack([matrix_of(fitted.odds.covariates.regressors, columns), effects])
        found = expressed(terms, matrix)
        truth.add(fitted.odds.parameters, found.true_values[: len(fitted.odds.parameters)])
        truth.lacking += found.lacking


class HazardTruth:
    """One of the method's log hazards beside the design's, at a few times for each subject."""

    def __init__(
        self,
        pilot: PilotSample,
        fitted: Hazard,
        cause: Cause,
        matches: dict[str, Match],
        to_fitted: Floats,
    ) -> None:
        self.pilot = pilot
        self.fitted = fitted
        self.drawn = cause.drawn
        self.time_unit = cause.time_unit
        self.matches = matches
        self.effects = pilot.cohort.b @ to_fitted.T
        self.baselines = self._parametric_baselines()
        drawn_baselines = pilot.population.baselines_of(self.drawn.cause)
        knots = [knot / self.time_unit for kind in self.baselines.values() for knot in kind.knots]
        knots += list(drawn_baselines[0].kind.knots) if self.baselines and drawn_baselines else []
        for hazard, unit in ((fitted, self.time_unit), (self.drawn, 1.0)):
            knots += [knot / unit for own in hazard.time_functions.values() for knot in own.knots]
        follow_up = pilot.structure.follow_up
        start = max(follow_up.start, pilot.structure.landmark or 0.0)
        self.times = pilot.times(start / self.time_unit, follow_up.end / self.time_unit, knots)
        self.since_event = self.times
        if _restarts(pilot.structure, fitted) or _restarts(pilot.population.structure, self.drawn):
            longest = max(follow_up.stratum_ends[fitted.status - 1])
            self.since_event = pilot.times(0.0, longest / self.time_unit, knots)
        self.columns: Columns = pilot.columns_at(self.times)
        self.strata = fitted.strata.codes(self.columns, self.times.size)
        self.of_cause = f" of {self.drawn.cause}" if self.drawn.cause else ""

    def _on_clock(self, structure: Structure, hazard: Hazard) -> Floats:
        """What its baseline reads, in the design's unit."""
        return (self.since_event if _restarts(structure, hazard) else self.times).ravel()

    def _parametric_baselines(self) -> dict[str, Baseline]:
        """By stratum."""
        if self._has_intercept:
            return {"": WeibullBaseline()}
        placed = getattr(self.pilot.model.estimator, "baselines", [])
        of_cause = [baseline for baseline in placed if baseline.cause == self.fitted.cause]
        return {own.stratum: own.kind for own in of_cause if own.kind.is_parametric}

    @property
    def _has_intercept(self) -> bool:
        """Then it is a Weibull regression, whose level is among the covariates."""
        return not self.fitted.covariates.columns.start

    @property
    def _has_two_clocks(self) -> bool:
        follows = any(term.association.follows_trajectory for term in self.fitted.associations)
        return follows and not np.isclose(self.time_unit, 1)

    @property
    def _has_same_origin(self) -> bool:
        """A baseline is the hazard where the markers are 0, which depends on their scale."""
        whole = filter(self.fitted.reads_fixed_part, self.fitted.associations)
        return all(term.trajectory_of.name in self.matches for term in whole)

    def add_to(self, truth: Truth) -> None:
        fitted = self.fitted
        covariates = matrix_of(fitted.covariates.regressors, self.columns)
        covariates = covariates[:, fitted.covariates.columns]
        covariates = np.column_stack([covariates, *map(self._fitted_multiplier, fitted.varying)])
        associations = [self._fitted_association(term) for term in fitted.associations]
        if fitted.frailty and not fitted.frailty.is_fixed:
            associations.append(self._by_subject(self.effects[:, fitted.frailty.effect]))
        of_baselines, groups = self._baseline_columns()
        columns = np.column_stack([covariates, *associations, of_baselines])
        terms, is_association = self._of_visits() if self.drawn is VISITS else self._drawn_terms()
        found = expressed(terms, columns, groups=groups, n_baseline=of_baselines.shape[1])
        if _FIXED_PARTS in found.lacking:
            truth.reasons.append(
                f"The design has trajectory: {self.drawn.trajectory}, and this method has "
                f"trajectory: {self._trajectory}, which is a different model. So its "
                f"hazard{self.of_cause} has no true values."
            )
            return
        if self._has_two_clocks and not is_association.isdisjoint(found.lacking):
            truth.reasons.append(
                f"Its event times are {self.time_unit:g} times the design's, but its visit times "
                f"are not. So its hazard{self.of_cause} depends on the markers at the wrong "
                "times, and has no true values."
            )
            return
        truth.lacking += [f"{name} in the hazard{self.of_cause}" for name in found.lacking]
        p = covariates.shape[1]
        is_shared = found.is_shared.copy()
        if is_association.isdisjoint(found.lacking):  # Then any other association is zero.
            is_shared[p : len(fitted.parameters)] = True
        has_baseline = _BASELINE not in found.lacking and self._has_same_origin
        is_shared[len(fitted.parameters) :] = has_baseline
        values = np.where(is_shared, found.coefficients, np.nan)
        of_baseline = values[len(fitted.parameters) :]
        if self._has_intercept:
            shape = 1 + of_baseline[0]
            constant = Span(covariates).coefficients(np.ones(len(covariates)))
            values[:p] -= np.where(constant == 0, 0.0, constant * np.log(shape))
            truth.add([WEIBULL_SHAPE], [shape])
        else:
            self._add_baselines(of_baseline, truth)
        truth.add(fitted.parameters, values[: len(fitted.parameters)])

    def _baseline_columns(self) -> tuple[Floats, Ints | None]:
        """Or for an unspecified baseline, groups that share a stratum and a time."""
        times = self.time_unit * self._on_clock(self.pilot.structure, self.fitted)
        if self._has_intercept:
            return np.log(times)[:, None], None
        if not self.baselines:
            distinct, place = np.unique(times, return_inverse=True)
            return np.empty((len(times), 0)), self.strata * len(distinct) + place
        columns = []
        for code, kind in enumerate(self.baselines.values()):
            basis = kind.basis(times)
            columns += [(self.strata == code) * basis.times(unit) for unit in np.eye(kind.size)]
        return np.column_stack(columns), None

    def _add_baselines(self, coefficients: Floats, truth: Truth) -> None:
        first = 0
        for stratum, kind in self.baselines.items():
            parameters: list[Parameter] = baseline_parameters(kind, self.fitted.cause, stratum)
            truth.add(parameters, kind.values_of(coefficients[first : first + kind.size]))
            first += kind.size

    @property
    def _trajectory(self) -> Part:
        """Measured values hold the whole marker, and shared effects only its random part."""
        terms = self.fitted.associations
        if not terms:
            return self.drawn.trajectory
        if any(term.marker and not term.marker.predictors for term in terms):
            return "whole"
        return "whole" if any(map(self.fitted.reads_fixed_part, terms)) else "random"

    def _drawn_terms(self) -> tuple[list[Term], set[str]]:
        """Of the design's log hazard, and the names of the associations among them.

        An association is given on the method's trajectory, and the difference is one more term.
        """
        pilot = self.pilot
        drawn = self.drawn
        zeros = np.zeros(self.times.size)
        codes = drawn.strata.codes(self.columns, len(zeros))
        log_baseline = zeros - np.log(self.time_unit)
        for code, baseline in enumerate(pilot.population.baselines_of(drawn.cause)):
            times = self._on_clock(pilot.population.structure, drawn)[codes == code]
            log_baseline[codes == code] += baseline.kind.log_hazard(baseline.values, times)
        terms = [Term(_BASELINE, log_baseline)]
        for term, value in coefficients_of(pilot.population, drawn.covariates).items():
            terms.append(Term(term, zeros + product_of(term, self.columns), value))
        for varying in drawn.varying:
            column = pilot.cohort.multiplier(varying, np.arange(pilot.n), self.times).ravel()
            value = pilot.population.value_of(varying.parameter)
            terms.append(Term(varying.parameter.term, column, value))
        terms += pilot.absent_covariates(drawn.covariates.regressors.variables, self.columns)

        read = {match.drawn.name for match in self.matches.values()}
        as_fitted = drawn._replace(trajectory=self._trajectory)
        moved = zeros.copy()
        associations = []
        for association in drawn.associations:
            alpha = pilot.population.value_of(association.parameter)
            column = self._drawn_association(drawn, association)
            is_read = association.marker and association.marker.name in read
            has_parts = not association.association.transform
            if is_read and has_parts and as_fitted.trajectory != drawn.trajectory:
                moved += alpha * column
                column = self._drawn_association(as_fitted, association)
                moved -= alpha * column
            associations.append(Term(_in_words(association), column, alpha))
        # The loading of 1 is no parameter, and the frailty is defined so that it holds.
        if drawn.frailty and not (self.fitted.frailty and self.fitted.frailty.is_fixed):
            column = self._by_subject(pilot.cohort.b[:, drawn.frailty.effect])
            loading = pilot.population.loading_of(drawn.frailty)
            associations.append(Term("the frailty", column, loading))
        terms += [*associations, Term(_FIXED_PARTS, moved)]
        return terms, {term.name for term in associations}

    def _of_visits(self) -> tuple[list[Term], set[str]]:
        """As `_drawn_terms`, for the log rate of a Poisson process of visits."""
        pilot = self.pilot
        process = as_poisson_process(pilot.design.visits)
        assert process is not None
        zeros = np.zeros(self.times.size)
        markers = {}
        for marker in pilot.population.structure.markers:
            whole = pilot.cohort.trajectory(marker.mean, np.arange(pilot.n), with_fixed_part=True)
            markers[marker.name] = whole.function(self.times, self.times).ravel()
        terms = [Term(_BASELINE, zeros + np.log(process.rate))]
        for term, value in process.coefficients.items():
            terms.append(Term(term, zeros + product_of(term, self.columns | markers), value))
        used = [name for term in process.coefficients for name in variables_of(term)]
        of_markers = {term for term in process.coefficients if markers.keys() & variables_of(term)}
        return terms + pilot.absent_covariates(used, self.columns), of_markers

    def _by_subject(self, values: Floats) -> Floats:
        return np.broadcast_to(np.nan_to_num(values), self.times.shape).ravel()

    def _drawn_association(self, hazard: Hazard, term: AssociationTerm) -> Floats:
        column = self.pilot.cohort.association(hazard, term, np.arange(self.pilot.n), self.times)
        return np.broadcast_to(column, self.times.shape).ravel()

    def _fitted_association(self, term: AssociationTerm) -> Floats:
        """Zeros, which identify nothing, if it reads what the design does not have."""
        if term.effect is not None:
            read = np.nan_to_num(self.effects[:, term.effect])
        elif match := self.matches.get(term.trajectory_of.name):
            read = self._reading(term.association, match)
        else:
            read = np.zeros(self.pilot.n)
        return np.broadcast_to(read, self.times.shape).ravel() * self._fitted_multiplier(term)

    def _fitted_multiplier(self, term: AssociationTerm | VaryingTerm) -> Floats:
        times = self.time_unit * self.times.ravel()
        column = term.in_time.at(times) if term.in_time else np.ones(len(times))
        if term.modifier:
            matrix = matrix_of(term.modifier.regressors, self.columns)
            return column * matrix[:, term.modifier.column]
        return column

    def _reading(self, association: Association, match: Match) -> Floats:
        """Of the marker's true trajectory on the method's scale, whatever its formula for that."""
        pilot = self.pilot
        name = association.predictor
        if match.fixed_terms(self.columns, name) is None:
            return np.zeros(pilot.n)
        drawn = match.drawn.predictors.get(name, match.drawn.mean)
        scale = match.scale_of(name) * (name in match.drawn.predictors)
        random = pilot.cohort.trajectory(drawn, np.arange(pilot.n), with_fixed_part=False)

        def values(times: Floats, held_at: Floats) -> Floats:
            total = scale * random.function(times, held_at)
            if self._trajectory == "whole":
                for term in match.fixed_terms(pilot.columns_at(times, held_at), name) or ():
                    total += term.coefficient * term.column.reshape(total.shape)
            return total

        trajectory = Trajectory(values, random.span, random.breaks)
        read = association.apply(trajectory, self.time_unit * self.times)
        return transformed(association.transform, read)


def _restarts(structure: Structure, hazard: Hazard) -> bool:
    return bool(
        structure.process and hazard is not VISITS and structure.process.restarts(hazard.cause)
    )


def _in_words(term: AssociationTerm) -> str:
    if term.marker is None:
        return f"the random effect {term.parameter.term}"
    name = term.parameter.term.removeprefix(f"{term.marker.name}.")
    return f"the {name} of {term.marker.name}"
