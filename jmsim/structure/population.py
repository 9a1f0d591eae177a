"""A model's `Structure`, and that structure with values: a `Population`.

A fit and a design each give one. Simulation, prediction, true risks, residuals and saving read
it, and a fit builds the engine's terms from it. It holds what the formulas learnt, but no data.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.components.predictors import MEAN
from jmsim.data.process import EventProcess
from jmsim.data.times import aligned
from jmsim.errors import InputError, examples
from jmsim.structure.effects import Effects
from jmsim.structure.hazards import AssociationTerm, BaselineHazard, FrailtyTerm, Hazard
from jmsim.structure.markers import MarkerModel
from jmsim.structure.parameters import Parameter

Entry = Literal["truncated", "conditional"]
WEIBULL_SHAPE = Parameter("baseline", "", "shape")
"""Of the copula model's hazard, whose level is the intercept of its covariates."""


class FollowUp(NamedTuple):
    """The times at which subjects are at risk."""

    start: float = 0.0
    end: float = 0.0
    has_late_entry: bool = False
    stratum_ends: Sequence[Sequence[float]] = ()
    """For each hazard's formula, the last time at risk in each stratum, on its own clock."""
    most_earlier_events: Sequence[int] = ()
    """For each count of earlier events among the covariates, the largest that is seen."""


class Copula(NamedTuple):
    """The correlations `within` a marker, and those `cross`ing to the event."""

    within: str
    cross: str
    horizon: float
    times: Floats
    """The schedule of visits. Empty where the correlations need none."""

    @property
    def _visit_labels(self) -> list[str]:
        return [f"{time:.6g}" for time in self.times]

    @property
    def sd_visits(self) -> list[str]:
        """For each SD, its visit in brackets; or nothing, if one SD serves them all."""
        return [f"[{at}]" for at in self._visit_labels] if self.within == "unstructured" else [""]

    @property
    def sd_terms(self) -> list[str]:
        return [f"sigma{visit}" for visit in self.sd_visits]

    @property
    def within_parameters(self) -> list[Parameter]:
        labels = self._visit_labels
        by_pair = [f"rho_y[{a},{b}]" for j, b in enumerate(labels) for a in labels[:j]]
        terms = by_pair if self.within == "unstructured" else ["rho_y"]
        return [Parameter("copula", "", term) for term in terms]

    @property
    def cross_parameters(self) -> list[Parameter]:
        by_visit = [f"rho_ty[{at}]" for at in self._visit_labels]
        terms = {"constant": ["rho_ty"], "arma": ["gamma", "rho_ty"], "unstructured": by_visit}
        return [Parameter("copula", "", term) for term in terms.get(self.cross, [])]

    def visits(self, time: Floats) -> Ints:
        """Each measurement's place in the schedule, or failing one, its place in turn."""
        if not len(self.times):
            return np.arange(len(time))
        time = aligned(time, self.times)
        visit = np.minimum(np.searchsorted(self.times, time), len(self.times) - 1)
        if (off := self.times[visit] != time).any():
            raise InputError(
                f"The time {examples(time[off])} is not on the fit's schedule: "
                f"{examples(self.times, 20)}."
            )
        return visit


@dataclass(frozen=True, kw_only=True, repr=False)
class Structure:
    model: str
    """Its kind, as the key `model` names it."""
    markers: list[MarkerModel]
    effects: Effects
    hazards: dict[str, Hazard]
    """By cause, in the order of their status codes."""
    follow_up: FollowUp
    time: str = "time"
    """The variable that stands for the time in the markers' regressors."""
    entry: Entry = "truncated"
    entry_column: str = "start"
    landmark: float | None = None
    """Of a model that holds only from that time."""
    copula: Copula | None = None
    process: EventProcess | None = None
    """Where there are recurrent events or states."""
    interval_cause: str | None = None
    """The one whose events are interval-censored, if any is."""

    @property
    def count_names(self) -> dict[str, str]:
        """By recurrent cause, the covariate that counts its earlier events, if a hazard has it."""
        used = {name for hazard in self.hazards.values() for name in hazard.variables}
        every = self.process.count_names if self.process else {}
        return {cause: name for cause, name in every.items() if name in used}

    @property
    def has_terminal_event(self) -> bool:
        return bool(self.terminal_causes)

    @property
    def terminal_causes(self) -> dict[int, str | int]:
        """By status code, the labels of those that end the follow-up."""
        labels = enumerate(self.cause_labels, start=1)
        return {k: own for k, own in labels if not self.process or self.process.is_terminal[k]}

    @property
    def most_transformed(self) -> int:
        """How many transformed associations a hazard has, at the most."""
        return max((len(hazard.transformed) for hazard in self.hazards.values()), default=0)

    @property
    def terms_of_other_predictors(self) -> list[AssociationTerm]:
        """Those of any hazard that read a predictor other than a mean's."""
        every = [term for hazard in self.hazards.values() for term in hazard.associations]
        return [term for term in every if term.association.predictor != MEAN]

    def resets(self, cause: str) -> bool:
        """Whether its baseline reads the time since an event."""
        return bool(self.process and self.process.transitions[cause].resets)

    @property
    def is_mixture(self) -> bool:
        """Then a hazard is conditional on its cause, and causes have numbers for names."""
        return any(hazard.odds for hazard in self.hazards.values())

    @property
    def cause_labels(self) -> list[str | int]:
        """As tables give them."""
        if self.is_mixture:
            return [hazard.status for hazard in self.hazards.values()]
        return [cause or "event" for cause in self.hazards]

    def trajectory_terms(self, marker: MarkerModel) -> list[AssociationTerm]:
        """Those of any hazard that follow this marker through time."""
        every = [term for hazard in self.hazards.values() for term in hazard.associations]
        return [t for t in every if t.marker is marker and t.association.follows_trajectory]

    def delays(self, marker: MarkerModel) -> set[float]:
        """How long ago each of those reads it."""
        terms = self.trajectory_terms(marker)
        return {reading.delay for term in terms for reading in term.association.readings}


@dataclass(frozen=True, repr=False)
class Population:
    structure: Structure
    places: Mapping[Parameter, int]
    values: Floats
    baselines: Sequence[BaselineHazard]
    """By cause, and then by stratum."""

    @classmethod
    def of(
        cls,
        structure: Structure,
        values: Mapping[Parameter, float],
        baselines: Sequence[BaselineHazard],
    ) -> Self:
        places = {parameter: place for place, parameter in enumerate(values)}
        return cls(structure, places, np.array(list(values.values()), float), baselines)

    def places_of(self, parameters: Iterable[Parameter]) -> Ints:
        return np.array([self.places[parameter] for parameter in parameters], np.int64)

    def values_of(self, parameters: Iterable[Parameter]) -> Floats:
        return self.values[self.places_of(parameters)]

    def value_of(self, parameter: Parameter) -> float:
        return float(self.values[self.places[parameter]])

    def loading_of(self, frailty: FrailtyTerm) -> float:
        return 1.0 if frailty.is_fixed else self.value_of(frailty.parameter)

    def by_name(self, parameters: Iterable[Parameter]) -> dict[str, float]:
        return {parameter.name: self.value_of(parameter) for parameter in parameters}

    @property
    def covariance(self) -> Floats:
        """D."""
        effects = self.structure.effects
        return effects.covariance(self.values_of(effects.parameters))

    def baselines_of(self, cause: str) -> list[BaselineHazard]:
        return [baseline for baseline in self.baselines if baseline.cause == cause]

    def without_null_terms(self) -> Self:
        """The same population, without the associations whose coefficient is zero."""
        hazards = {}
        for cause, hazard in self.structure.hazards.items():
            acting = [term for term in hazard.associations if self.value_of(term.parameter)]
            hazards[cause] = hazard._replace(associations=acting)
        return replace(self, structure=replace(self.structure, hazards=hazards))
