"""The true values of a method's markers and random effects."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.predictors import MEAN, OTHER_PREDICTORS
from jmsim.data.columns import as_number
from jmsim.data.formula.expressions import Learnt
from jmsim.data.formula.formulas import MarkerFormulas
from jmsim.designs.terms import (
    Columns,
    acting_variables,
    coefficients_of,
    product_of,
    written_terms,
)
from jmsim.errors import InputError, examples
from jmsim.structure.markers import MarkerModel
from jmsim.study.truth.linear import EXACT, Span, Term, expressed
from jmsim.study.truth.pilot import PilotSample, Truth, matrix_of


class Match(NamedTuple):
    """A method's marker is `scale` times the design's, plus any function of the covariates."""

    pilot: PilotSample
    fitted: MarkerModel
    drawn: MarkerModel
    scale: float
    shift: float = 0.0
    """What a recoding adds to the predictor of a marker that is not normal."""

    @property
    def formulas(self) -> MarkerFormulas:
        return self.pilot.model.codings.formulas.markers[self.fitted.place]

    def scale_of(self, predictor: str) -> float:
        """The method's predictor of that name is this times the design's, plus a shift."""
        return self.scale if predictor == MEAN else 1.0

    def fixed_terms(self, columns: Columns, predictor: str = MEAN) -> list[Term] | None:
        """What the method's fixed part should be. None if the design has nothing like it."""
        if predictor == MEAN:
            return self._terms_of_mean(columns)
        zeros = np.zeros(len(columns["time"]))
        whose = f"the {OTHER_PREDICTORS[predictor]} of {self.drawn.name}"
        link = self.drawn.family.dispersion_link
        if drawn := self.drawn.predictors.get(predictor):
            coefficients = coefficients_of(self.pilot.population, drawn.fixed)
        elif link and link.predictor == predictor:  # The design's dispersion is constant.
            constant = self.pilot.population.value_of(self.drawn.dispersion[0])
            coefficients = {"Intercept": link.linked(constant)}
        else:
            return None
        if self.drawn.family.link == "identity":
            coefficients["Intercept"] = coefficients.get("Intercept", 0) + np.log(abs(self.scale))
        terms = [
            Term(f"{term} in {whose}", zeros + product_of(term, columns), value)
            for term, value in coefficients.items()
        ]
        used = drawn.fixed.regressors.variables if drawn else ()
        return terms + self.pilot.absent_covariates(used, columns)

    def _terms_of_mean(self, columns: Columns) -> list[Term]:
        """The design's, on the method's scale, less the method's offset."""
        zeros = np.zeros(len(columns["time"]))
        name = self.drawn.name
        terms = [
            Term(f"{term} in the mean of {name}", zeros + product_of(term, columns), self.scale * b)
            for term, b in coefficients_of(self.pilot.population, self.drawn.mean.fixed).items()
        ]
        terms += self.pilot.absent_covariates(self.drawn.mean.fixed.regressors.variables, columns)
        shift = zeros + self.shift
        if offset := getattr(self.pilot.design.marker_keys[name], "offset", None):
            shift += product_of(offset, columns)
        if self.formulas.offset:
            shift -= self.formulas.offset.evaluate(columns)
        if self.drawn.family.link == "identity":
            shift += _response(self.pilot, self.fitted, columns | {name: zeros})
        return [*terms, Term(f"the offset of {name}", shift)] if shift.any() else terms


def matches_of(pilot: PilotSample, truth: Truth) -> dict[str, Match]:
    """By the method's names, those of its markers that are the design's."""
    matches = {}
    for fitted in pilot.structure.markers:
        match = _match(pilot, fitted)
        if isinstance(match, str):
            truth.reasons.append(
                f"{match}, so the parameters of {fitted.name} have no true values."
            )
        else:
            matches[fitted.name] = match
    return matches


def _match(pilot: PilotSample, fitted: MarkerModel) -> Match | str:
    """Or else why there is none."""
    formulas = pilot.model.codings.formulas.markers[fitted.place]
    response = formulas.response
    of_design = {marker.name: marker for marker in pilot.population.structure.markers}
    named = [name for name in response.variables if name in of_design]
    if len(named) != 1:
        return f"{response.text} is not a marker of the design"
    drawn = of_design[named[0]]
    on_the_right = [name for factor in formulas.factors for name in factor.variables]
    if fitted.predictors and (outcomes := pilot.outcomes_among(on_the_right)):
        return f"The formula of {fitted.name} adjusts for the outcome {examples(outcomes)}"
    if fitted.predictors and drawn.family.link != fitted.family.link:
        return f"{drawn.name} is drawn as {drawn.family.name} but fitted as {fitted.family.name}"
    if not fitted.predictors and drawn.family.link != "identity":
        return f"The design's hazard depends on {drawn.name} on the {drawn.family.link} scale"
    rows = _measured_rows(pilot, drawn)
    y = rows[drawn.name]
    if drawn.family.range.has_trials:
        y = y / pilot.design.marker_keys[drawn.name].trials_in(rows)
    if drawn.family.link == "identity":
        with suppress(InputError):
            at_zero, at_one = (
                _response(pilot, fitted, rows | {drawn.name: 0 * y + v}) for v in (0, 1)
            )
            scale = float(np.mean(at_one - at_zero))
            line = Span((at_zero + scale * y)[:, None])
            if np.isfinite(scale) and line.contains(_response(pilot, fitted, rows)):
                return Match(pilot, fitted, drawn, scale)
    elif match := _recoded(Match(pilot, fitted, drawn, scale=1.0), y):
        return match
    return f"{response.text} is not on the scale on which {drawn.name} is drawn"


def _recoded(same: Match, y: Floats) -> Match | None:
    """A marker that is not normal may be reversed, and a positive one may be in another unit."""
    marker = same.pilot.model.data.markers[same.fitted.place]
    seen = marker.y[np.argsort(marker.rows)]  # Readings at one visit are in order of their values.
    family = same.drawn.family.name
    if len(seen) != len(y):
        return None
    if family == "ordinal":  # Only the order of the grades counts.
        y, seen = (np.unique(grades, return_inverse=True)[1] for grades in (y, seen))
    if np.array_equal(seen, y):
        return same
    if family in ("binary", "binomial", "beta") and np.allclose(seen, 1 - y, rtol=0, atol=1e-15):
        return same._replace(scale=-1.0)
    if family == "ordinal" and np.array_equal(seen, y.max() - y):
        thresholds = same.pilot.population.values_of(same.drawn.dispersion)
        return same._replace(scale=-1.0, shift=thresholds.max(initial=0.0))
    unit = seen.max() / y.max()
    if family in ("gamma", "hurdle-lognormal") and np.allclose(seen, unit * y, rtol=EXACT, atol=0):
        return same._replace(shift=np.log(unit))
    return None


def _response(pilot: PilotSample, fitted: MarkerModel, columns: Columns) -> Floats:
    codings = pilot.model.codings
    response = codings.formulas.markers[fitted.place].response
    learnt: Learnt = codings.markers[fitted.place].response
    values = np.asarray(as_number(response.evaluate(columns, learnt), response.text), float)
    if not np.isfinite(values).all():
        raise InputError(f"{response.text} is not defined for every value.")
    return values


def _measured_rows(pilot: PilotSample, drawn: MarkerModel) -> Columns:
    is_measured = ~np.isnan(pilot.visits[drawn.name])
    return {name: values[is_measured] for name, values in pilot.visits.items()}


def _rows_that_matter(match: Match) -> Columns:
    """The visits; and the times between them, if a hazard follows the marker through those."""
    pilot = match.pilot
    rows = _measured_rows(pilot, match.drawn)
    if not pilot.structure.trajectory_terms(match.fitted):
        return rows
    follow_up = pilot.structure.follow_up
    between = pilot.columns_at(pilot.times(follow_up.start, follow_up.end))
    return {name: np.append(rows[name], between[name]) for name in rows if name in between}


def add_markers(pilot: PilotSample, matches: dict[str, Match], truth: Truth) -> Floats:
    """Returns T, where the method's random effects are T b. A row is NaN if b lacks its effect."""
    drawn_effects = pilot.population.structure.effects.names
    to_fitted = np.full((len(pilot.structure.effects.names), len(drawn_effects)), np.nan)
    for match in matches.values():
        if not match.fitted.predictors:
            continue
        columns = _rows_that_matter(match)
        for name, predictor in match.fitted.predictors.items():
            if (terms := match.fixed_terms(columns, name)) is None:
                truth.reasons.append(
                    f"The design has no {OTHER_PREDICTORS[name]} of {match.drawn.name}, so the "
                    f"parameters of {name} have no true values."
                )
            else:
                to_fitted[predictor.effects] = _add_predictor(match, name, terms, columns, truth)
        link = match.drawn.family.dispersion_link
        is_left_out = link and link.predictor not in match.fitted.predictors
        if link and is_left_out and np.isnan(_drawn_values(match)[0]):
            words = OTHER_PREDICTORS[link.predictor]
            truth.lacking.append(f"the variation in the {words} of {match.drawn.name}")
        if not _allows_for_detection_limits(match):
            truth.lacking.append(f"the detection limits of {match.drawn.name}")
        if not pilot.structure.copula and not pilot.population.structure.copula:
            _add_dispersion(match, truth)
    return to_fitted


def _add_predictor(
    match: Match, name: str, terms: list[Term], columns: Columns, truth: Truth
) -> Floats | float:
    """Returns its rows of T."""
    fitted = match.fitted.predictors[name]
    drawn = match.drawn.predictors.get(name)
    fixed = expressed(terms, matrix_of(fitted.fixed.regressors, columns))
    truth.add(fitted.fixed.parameters, fixed.true_values)
    truth.lacking += fixed.lacking
    if name == MEAN and not fitted.random:
        return np.nan  # It has no rows. `add_correlations` judges what it has in their place.
    if drawn and drawn.random:
        return _random_effects(match, name, columns, truth)
    if name == MEAN:
        truth.lacking.append(f"the correlation within {match.drawn.name}")
        return np.nan
    return 0.0


def _random_effects(match: Match, name: str, columns: Columns, truth: Truth) -> Floats:
    """The predictor's rows of T. Each effect's column of Z is written in the method's columns."""
    drawn = match.drawn.predictors[name]
    fitted = match.fitted.predictors[name]
    z = matrix_of(fitted.z, columns) if fitted.random else np.empty((len(columns["time"]), 0))
    whose = match.drawn.name
    whose = whose if name == MEAN else f"the {OTHER_PREDICTORS[name]} of {whose}"
    span = Span(z)
    rows = np.zeros((z.shape[1], len(match.pilot.population.structure.effects.names)))
    kept = []
    places = range(drawn.effects.start, drawn.effects.stop)
    for place, term, column in zip(
        places, written_terms(drawn.z), matrix_of(drawn.z, columns).T, strict=True
    ):
        if span.contains(column):
            rows[:, place] = match.scale_of(name) * span.coefficients(column)
            kept.append(column)
        else:
            truth.lacking.append(f"the random {term} term of {whose}")
    if len(kept) < len(places):
        of_design = Span(np.column_stack([*kept, z[:, :0]]))
        rows[[not of_design.contains(column) for column in z.T]] = np.nan
    return rows


def _add_dispersion(match: Match, truth: Truth) -> None:
    fitted, drawn = match.fitted, match.drawn
    values = _drawn_values(match)
    if drawn.family.name in fitted.family.special_cases:
        # Of those, only the normal has a value of its own. Its root is the scale of a t.
        values = np.append(np.sqrt(values), fitted.family.special_cases[drawn.family.name])
    elif fitted.family.name != drawn.family.name:
        truth.lacking.append(f"the {drawn.family.name} distribution of {drawn.name}")
        return
    elif drawn.family.name == "ordinal" and match.scale < 0:
        values = match.shift - np.append(0, values)[::-1][1:]
    if fitted.dispersion_predictor:
        values = values[1:]
    if len(values) == len(fitted.dispersion):
        truth.add(fitted.dispersion, values)


def _drawn_values(match: Match) -> Floats:
    """The family's own, on the method's scale, as if it had no predictor. NaN if one varies."""
    drawn = match.drawn
    values = match.pilot.population.values_of(drawn.dispersion)
    link = drawn.family.dispersion_link
    if link and (predictor := drawn.dispersion_predictor):
        coefficients = coefficients_of(match.pilot.population, predictor.fixed)
        varies = predictor.random or acting_variables(coefficients)
        level = np.array(np.nan if varies else coefficients.get("Intercept", 0.0))
        values = np.append(link.value(level), values)
    if link and drawn.family.link == "identity":
        values[0] *= abs(match.scale) ** link.power
    return values


def _allows_for_detection_limits(match: Match) -> bool:
    """Whether the method takes as censored every value that the design stores as a limit."""
    name = match.drawn.name
    drawn = getattr(match.pilot.design.marker_keys[name], "detection_limits", None)
    if drawn is None:
        return True
    rows = _measured_rows(match.pilot, match.drawn)
    seen = _response(match.pilot, match.fitted, rows)
    for side, limit in ((-1, drawn.lower), (1, drawn.upper)):
        is_censored = rows[name] == limit
        fitted_side = side * np.sign(match.scale)
        stated = match.formulas.limits.upper if fitted_side > 0 else match.formulas.limits.lower
        fitted_limit = stated.evaluate(rows) if stated else fitted_side * np.inf
        is_within = fitted_side * (fitted_limit - seen) > EXACT * np.abs(seen)
        if (is_censored & is_within).any():
            return False
    return True


def add_covariance(pilot: PilotSample, to_fitted: Floats, truth: Truth) -> None:
    """T D T'. Random effects that are t with few degrees of freedom have no D."""
    of_design = pilot.design.truth
    drawn = pilot.population.structure.effects
    fitted = pilot.structure.effects
    entries = [of_design.get(parameter.name, np.nan) for parameter in drawn.parameters]
    if not fitted.names or pilot.population.structure.copula:
        return
    covariance = to_fitted @ drawn.covariance(np.array(entries)) @ to_fitted.T
    sds = np.sqrt(np.diag(covariance))
    covariance[np.abs(covariance) <= EXACT * np.outer(sds, sds)] = 0.0
    truth.add(fitted.parameters, covariance[fitted.entries])
    row, column = np.nonzero(np.triu(~fitted.is_free & (np.abs(covariance) > 0)))
    truth.lacking += [
        f"the correlation of {fitted.names[a]} with {fitted.names[b]}"
        for a, b in zip(row, column, strict=True)
    ]
