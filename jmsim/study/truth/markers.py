"""The true values of a method's markers and random effects."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.families import NORMAL
from jmsim.data.columns import as_number
from jmsim.data.formula.expressions import Learnt
from jmsim.data.formula.formulas import MarkerFormulas
from jmsim.designs.terms import Columns, coefficients_of, product_of, written_terms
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

    def fixed_terms(self, columns: Columns) -> list[Term]:
        """What the method's fixed part should be: the design's, on its scale, less its offset."""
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
        return f"The design's hazard reads {drawn.name} on the {drawn.family.link} scale"
    rows = _measured_rows(pilot, drawn)
    y = rows[drawn.name]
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
    """A marker that is not normal may be reversed, and a gamma marker may be in another unit."""
    seen = same.pilot.model.data.markers[same.fitted.place].y
    family = same.drawn.family.name
    if len(seen) != len(y):
        return None
    if family == "ordinal":  # Only the order of the grades counts.
        y, seen = (np.unique(grades, return_inverse=True)[1] for grades in (y, seen))
    if np.array_equal(seen, y):
        return same
    if family in ("binary", "beta") and np.array_equal(seen, 1 - y):
        return same._replace(scale=-1.0)
    if family == "ordinal" and np.array_equal(seen, y.max() - y):
        thresholds = same.pilot.population.values_of(same.drawn.dispersion)
        return same._replace(scale=-1.0, shift=thresholds.max(initial=0.0))
    if family == "gamma" and np.allclose(seen / y, seen[0] / y[0], rtol=EXACT, atol=0):
        return same._replace(shift=np.log(seen[0] / y[0]))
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
        mean = match.fitted.mean
        fixed = expressed(match.fixed_terms(columns), matrix_of(mean.fixed.regressors, columns))
        truth.add(mean.fixed.parameters, fixed.true_values)
        truth.lacking += fixed.lacking
        if mean.random and match.drawn.mean.random:
            to_fitted[mean.effects] = _random_effects(match, columns, truth)
        elif mean.random:
            truth.lacking.append(f"the correlation within {match.drawn.name}")
        if not _allows_for_detection_limits(match):
            truth.lacking.append(f"the detection limits of {match.drawn.name}")
        if not pilot.structure.copula and not pilot.population.structure.copula:
            _add_dispersion(match, truth)
    return to_fitted


def _random_effects(match: Match, columns: Columns, truth: Truth) -> Floats:
    """The marker's rows of T. Each effect's column of Z is written in the method's columns."""
    drawn = match.drawn.mean
    z = matrix_of(match.fitted.mean.z, columns)
    span = Span(z)
    rows = np.zeros((z.shape[1], len(match.pilot.population.structure.effects.names)))
    kept = []
    places = range(drawn.effects.start, drawn.effects.stop)
    for place, term, column in zip(
        places, written_terms(drawn.z), matrix_of(drawn.z, columns).T, strict=True
    ):
        if span.contains(column):
            rows[:, place] = match.scale * span.coefficients(column)
            kept.append(column)
        else:
            truth.lacking.append(f"the random {term} of {match.drawn.name}")
    if len(kept) < len(places):
        of_design = Span(np.column_stack([*kept, z[:, :0]]))
        rows[[not of_design.contains(column) for column in z.T]] = np.nan
    return rows


def _add_dispersion(match: Match, truth: Truth) -> None:
    fitted, drawn = match.fitted, match.drawn
    values = match.pilot.population.values_of(drawn.dispersion)
    if drawn.family.name in fitted.family.special_cases:
        truth.add(fitted.dispersion, [fitted.family.special_cases[drawn.family.name]])
    elif fitted.family.name != drawn.family.name:
        truth.lacking.append(f"the {drawn.family.name} distribution of {drawn.name}")
    elif fitted.family.name == NORMAL.name:
        truth.add(fitted.dispersion, match.scale**2 * values)
    elif len(values) == len(fitted.dispersion):
        if drawn.family.name == "ordinal" and match.scale < 0:
            values = match.shift - np.append(0, values)[::-1][1:]
        truth.add(fitted.dispersion, values)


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
