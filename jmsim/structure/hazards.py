"""The hazards of a model: each one's covariates, associations and baselines."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.components.associations import Association, Part, SharedAssociation
from jmsim.components.baselines.base import Baseline
from jmsim.data.codings import Strata
from jmsim.structure.effects import FRAILTY, FRAILTY_NAME, Effects
from jmsim.structure.markers import LinearPredictor, MarkerModel, Regression, Regressors, regression
from jmsim.structure.parameters import Parameter
from jmsim.structure.time_functions import TimeFunction


class Modifier(NamedTuple):
    """One column of the covariate that multiplies an association or a function of time."""

    formula: str
    regressors: Regressors
    column: int

    @property
    def name(self) -> str:
        return self.regressors.names[self.column]


class VaryingTerm(NamedTuple):
    """A coefficient, times a covariate, times a function of time."""

    parameter: Parameter
    modifier: Modifier
    in_time: TimeFunction


def varying_term(cause: str, modifier: Modifier, in_time: TimeFunction) -> VaryingTerm:
    parameter = Parameter("survival", cause, modifier.name)
    return VaryingTerm(with_time(parameter, in_time), modifier, in_time)


def with_time(parameter: Parameter, in_time: TimeFunction | None) -> Parameter:
    return parameter._replace(term=f"{parameter.term}:{in_time.name}") if in_time else parameter


class AssociationTerm(NamedTuple):
    """A coefficient, times any modifier and tt(), times what it reads of a marker or of b."""

    parameter: Parameter
    association: Association
    marker: MarkerModel | None
    effect: int | None = None
    """For a shared random effect, its place in b."""
    modifier: Modifier | None = None
    in_time: TimeFunction | None = None

    @property
    def trajectory_of(self) -> MarkerModel:
        assert self.marker is not None, "This term reads no marker."
        return self.marker

    @property
    def predictor(self) -> LinearPredictor:
        """The one that it reads."""
        return self.trajectory_of.predictors[self.association.predictor]

    @property
    def effects(self) -> slice:
        """The entries of b that it reads."""
        if self.effect is None:
            return self.predictor.effects
        return slice(self.effect, self.effect + 1)


def association_parameter(cause: str, marker: str, term: str, covariate: str = "") -> Parameter:
    """association:y:value, or where causes have names, association:death:y.value."""
    term = f"{term}:{covariate}" if covariate else term
    if cause:
        return Parameter("association", cause, f"{marker}.{term}")
    return Parameter("association", marker, term)


def association_term(
    cause: str,
    marker: MarkerModel,
    association: Association,
    *,
    column: int | None = None,
    modifier: Modifier | None = None,
    in_time: TimeFunction | None = None,
) -> AssociationTerm:
    """A shared effect is given by its column in the marker's z."""
    name = association.name
    effect = None
    if column is not None:
        name = f"{name}.{marker.mean.z.names[column]}"
        effect = marker.mean.effects.start + column
    parameter = association_parameter(cause, marker.name, name, modifier.name if modifier else "")
    return AssociationTerm(
        with_time(parameter, in_time), association, marker, effect, modifier, in_time
    )


class FrailtyTerm(NamedTuple):
    """A loading, times the frailty."""

    parameter: Parameter
    effect: int
    """The frailty's place in b."""
    is_fixed: bool
    """One hazard's loading is 1 and is no parameter, which gives the frailty its scale."""


def frailty_term(cause: str, effects: Effects, *, is_fixed: bool) -> FrailtyTerm:
    parameter = Parameter("association", cause, FRAILTY_NAME)
    return FrailtyTerm(parameter, effects.names.index(FRAILTY_NAME), is_fixed)


class CauseOdds(NamedTuple):
    """In a mixture of competing risks, the log odds of a cause against the last."""

    covariates: Regression
    loadings: list[Parameter]
    """One for each random effect; or none for a frailty, whose coefficient is 1."""

    @property
    def parameters(self) -> list[Parameter]:
        return self.covariates.parameters + self.loadings


class Hazard(NamedTuple):
    """The log hazard is the log baseline of a stratum, plus the covariates and associations."""

    cause: str
    """Empty for a model with a single formula."""
    status: int
    """The code that marks its events in the survival rows."""
    baseline: str
    """The name of its kind."""
    strata: Strata
    covariates: Regression
    associations: list[AssociationTerm]
    trajectory: Part = "random"
    odds: CauseOdds | None = None
    varying: Sequence[VaryingTerm] = ()
    frailty: FrailtyTerm | None = None

    @property
    def parameters(self) -> list[Parameter]:
        """All but the baseline's and the odds'."""
        terms: list[VaryingTerm | AssociationTerm] = [*self.varying, *self.associations]
        loading = [self.frailty.parameter] if self.frailty and not self.frailty.is_fixed else []
        return self.covariates.parameters + [term.parameter for term in terms] + loading

    @property
    def time_functions(self) -> dict[Parameter, TimeFunction]:
        """By its coefficient, that of each term that has one."""
        terms: list[VaryingTerm | AssociationTerm] = [*self.varying, *self.associations]
        return {term.parameter: term.in_time for term in terms if term.in_time}

    @property
    def time_breaks(self) -> list[float]:
        """Between these times, every effect is smooth."""
        return sorted({t for function in self.time_functions.values() for t in function.breaks})

    @property
    def regressors(self) -> list[Regressors]:
        """All that it reads from the survival rows, but for its strata."""
        modifiers = [term.modifier for term in self.varying]
        modifiers += [term.modifier for term in self.associations if term.modifier]
        parts = [self.covariates.regressors, *(modifier.regressors for modifier in modifiers)]
        return parts + ([self.odds.covariates.regressors] if self.odds else [])

    @property
    def variables(self) -> list[str]:
        """The covariates that it reads itself, and not through a marker."""
        names = [name for regressors in self.regressors for name in regressors.variables]
        return list(dict.fromkeys(names + self.strata.variables))

    @property
    def transformed(self) -> list[AssociationTerm]:
        """The terms that are not linear in the random effects."""
        return [term for term in self.associations if term.association.transform]

    def reads_fixed_part(self, term: AssociationTerm) -> bool:
        return self.trajectory == "whole" and term.association.follows_trajectory

    def reading_in_words(self, term: AssociationTerm) -> str:
        """Without its modifier."""
        if term.marker is None:
            return term.parameter.term
        part: Part = "whole" if self.reads_fixed_part(term) else "random"
        return term.association.describe(term.trajectory_of.name, part)

    def in_words(
        self, of_term: Callable[[AssociationTerm], str] | None = None, clock: str = ""
    ) -> dict[str, str]:
        """Its line of a summary, by its label."""
        baseline = f"{self.baseline} baseline {clock}".strip()
        if self.strata.parts:
            baseline += f" by {' and '.join(part.name for part in self.strata.parts)}"
        covariates = [parameter.term for parameter in self.covariates.parameters]
        covariates += [term.parameter.term for term in self.varying]
        of_markers = dict.fromkeys(map(of_term or self._term_in_words, self.associations))
        label = f"Log hazard of {self.cause}" if self.cause else "Log hazard"
        frailty = [FRAILTY_NAME] if self.frailty else []
        return {label: " + ".join([baseline, *covariates, *of_markers, *frailty])}

    def _term_in_words(self, term: AssociationTerm) -> str:
        words = self.reading_in_words(term)
        factors = list(filter(None, [term.association.covariate, term.association.in_time]))
        return " x ".join([*factors, f"({words})"]) if factors else words


def mixture_hazard(
    status: int,
    effects: Sequence[str],
    *,
    baseline: str,
    covariates: Regressors,
    first_covariate: int,
    of_odds: Regressors | None,
) -> Hazard:
    """The hazard given the cause. It and the odds have a coefficient for each random effect."""
    cause = str(status)
    odds = None
    if of_odds:
        is_frailty = effects == FRAILTY.names
        loadings = [] if is_frailty else [Parameter("cause", cause, name) for name in effects]
        odds = CauseOdds(regression("cause", cause, of_odds), loadings)
    shared = [
        AssociationTerm(Parameter("association", cause, name), SharedAssociation(), None, place)
        for place, name in enumerate(effects)
    ]
    of_covariates = regression("survival", cause, covariates, first_covariate)
    return Hazard(cause, status, baseline, Strata(()), of_covariates, shared, odds=odds)


class Centre(NamedTuple):
    """The log relative hazard of a typical subject, as a function of the parameters' values.

    That subject has the covariates' `means`. Where the hazard sees a marker's fixed part, it also
    has the `column_means` of the events, which each multiply an association and a fixed effect.
    """

    places: Ints = np.empty(0, np.int64)
    means: Floats = np.empty(0)
    associations: Ints = np.empty(0, np.int64)
    fixed_effects: Ints = np.empty(0, np.int64)
    column_means: Floats = np.empty(0)

    def at(self, values: Floats) -> float:
        products = values[self.associations] * values[self.fixed_effects]
        return float(self.means @ values[self.places] + self.column_means @ products)

    def gradient(self, values: Floats) -> Floats:
        gradient = np.zeros(len(values))
        gradient[self.places] = self.means
        np.add.at(gradient, self.associations, self.column_means * values[self.fixed_effects])
        np.add.at(gradient, self.fixed_effects, self.column_means * values[self.associations])
        return gradient


class BaselineHazard(NamedTuple):
    """The baseline hazard of one cause in one stratum, with its values at the `centre`."""

    kind: Baseline
    values: Floats
    centre: Centre = Centre()
    cause: str = ""
    stratum: str = ""
    places: Sequence[int] = ()
    """Where its values at zero stand among the parameters, if they do."""

    def at(self, estimates: Floats, *, centred: bool) -> Floats:
        """Its values, were these the estimates. Jumps are not among those, and stay as they are."""
        shift = self.centre.at(estimates) * self.kind.level_direction(self.values)
        if len(self.places):
            return estimates[self.places] + shift if centred else estimates[self.places]
        return self.values if centred else self.values - shift


def baseline_parameters(kind: Baseline, cause: str, stratum: str) -> list[Parameter]:
    suffix = f"[{stratum}]" if stratum else ""
    return [Parameter("baseline", cause, term + suffix) for term in kind.terms]
