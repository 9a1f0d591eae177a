"""What is asked of a population: a quantity at some times, at some values of its covariates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np

from jmsim.arrays import Floats
from jmsim.errors import InputError, examples, suggestion
from jmsim.structure.hazards import Hazard
from jmsim.structure.markers import LinearPredictor, MarkerModel
from jmsim.structure.population import Structure

CurveName = Literal["survival", "incidence", "rmst", "marker", "events", "state"]
ContrastScale = Literal["difference", "ratio"]
Through = Literal["direct", "markers", "share"]
By = str | Mapping[str, Sequence[Any]]
"""A covariate, perhaps with the levels that are wanted."""

_WITHOUT_EVENT_CURVES = {
    "cox-locf": "its hazard depends on markers for which it has no model",
    "cox-mean-sd": "its hazard depends on markers for which it has no model",
    "landmark-cox": "it holds only for those who are measured and at risk at its landmark",
    "landmark-mixed": "it holds only for those who are at risk at its landmark",
}


@dataclass(frozen=True, kw_only=True)
class CurveQuestion:
    quantity: CurveName
    times: Floats
    by: By | None = None
    fixed: Mapping[str, Any] = field(default_factory=dict)
    marker: str | None = None
    cause: str | int | None = None
    state: str | None = None
    scale: ContrastScale | None = None
    """None for the curves themselves."""
    through: Through | None = None

    def __post_init__(self) -> None:
        _expect("quantity", self.quantity, get_args(CurveName))
        _expect("scale", self.scale or "difference", get_args(ContrastScale))
        _expect("through", self.through or "direct", get_args(Through))
        if not isinstance(self.fixed, Mapping):
            raise InputError('set should map covariates to values, as in {"age": 60}.')
        if self.by is not None and not isinstance(self.by, str):
            is_one = isinstance(self.by, Mapping) and len(self.by) == 1
            if not (is_one and self.levels):
                raise InputError(
                    'by should be one covariate, as "arm", or one with its levels, as '
                    '{"age": [50, 70]}.'
                )
        if self.scale and self.by is None:
            raise InputError("A contrast needs `by`, the covariate whose levels it compares.")
        if self.by_name in self.fixed:
            raise InputError(f"'{self.by_name}' is in both `by` and `set`.")
        if self.marker is not None and self.quantity != "marker":
            raise InputError(f"`marker` goes with the quantity marker, and not {self.quantity}.")
        if self.cause is not None and self.quantity == "marker":
            raise InputError("A marker's mean does not depend on a cause, so leave `cause` out.")
        if self.state is not None and self.quantity != "state":
            raise InputError(f"`state` goes with the quantity state, and not {self.quantity}.")
        if self.cause is not None and self.quantity == "state":
            raise InputError(
                "A state's probability does not depend on a cause. Name the state as `state`."
            )
        if self.through and self.quantity == "marker":
            raise InputError("`through` splits an effect on the events, and not one on a marker.")

    @property
    def is_of_a_cause(self) -> bool:
        """With the other causes acting too."""
        return self.quantity in ("incidence", "events")

    @property
    def by_name(self) -> str | None:
        return next(iter(self.by)) if isinstance(self.by, Mapping) else self.by

    @property
    def levels(self) -> list[Any] | None:
        if not isinstance(self.by, Mapping):
            return None
        (given,) = self.by.values()
        return list(given) if np.ndim(given) == 1 else []

    def values_at(self, level: Any) -> dict[str, Any]:
        """The covariates that are the same for everyone, at a level of `by`."""
        return {**self.fixed, **({} if self.by_name is None else {self.by_name: level})}

    def check_covariates(self, known: Collection[str]) -> None:
        for name in [*self.fixed, *([] if self.by is None else [self.by_name])]:
            if name not in known:
                hint = suggestion(str(name), known)
                raise InputError(f"The model has no covariate '{name}'. {hint}")

    def marker_in(self, structure: Structure) -> MarkerModel:
        markers = {marker.name: marker for marker in structure.markers if marker.predictors}
        if not markers or structure.landmark is not None:
            raise InputError(f"The {structure.model} model implies no mean of a marker.")
        return markers[_chosen("marker", self.marker, list(markers))]

    def cause_in(self, structure: Structure) -> int | None:
        """The place of the cause that is wanted. Survival from all causes has none."""
        if not structure.hazards or structure.model in _WITHOUT_EVENT_CURVES:
            reason = _WITHOUT_EVENT_CURVES.get(structure.model, "it has no model for the events")
            raise InputError(
                f"The {structure.model} model implies no {self.quantity} of a population: {reason}."
            )
        if self.quantity == "state":
            self.state_in(structure)
        if self.quantity in ("survival", "rmst") and not structure.has_terminal_event:
            raise InputError(
                f"This model has no terminal event, so it implies no {self.quantity}. Ask for the "
                "events or their incidence."
            )
        if not self.is_of_a_cause and self.cause is None:
            return None
        if not self.is_of_a_cause and (structure.is_mixture or structure.process):
            model = "A mixture model" if structure.is_mixture else "A model of several events"
            raise InputError(
                f"{model} implies no {self.quantity} with the other causes removed. Leave "
                "`cause` out, or ask for the incidence."
            )
        causes = list(map(str, structure.cause_labels))
        recurrent = structure.process.recurrent if structure.process else []
        if self.quantity == "events" and self.cause is None and len(recurrent) == 1:
            return list(structure.hazards).index(recurrent[0])
        return causes.index(_chosen("cause", self.cause, causes))

    def state_in(self, structure: Structure) -> int:
        if not structure.process:
            raise InputError(
                "This model has no states. Its curves are the survival and each cause's incidence."
            )
        states = list(structure.process.states)
        return states.index(_chosen("state", self.state, states))

    def hazards_in(self, structure: Structure) -> list[Hazard]:
        """Those that act. Survival from one cause is as if the others had been removed."""
        cause = self.cause_in(structure)
        hazards = list(structure.hazards.values())
        return hazards if cause is None or self.is_of_a_cause else [hazards[cause]]

    def variables_in(self, structure: Structure) -> list[str]:
        """The covariates on which the quantity depends."""
        if self.quantity == "marker":
            predictors = self.marker_in(structure).predictors_of_mean
            return _variables(structure, predictors, with_fixed_part=True)
        hazards = self.hazards_in(structure)
        names = [name for hazard in hazards for name in hazard.variables]
        names += [name for hazard in hazards for name in _through_markers(structure, hazard)]
        counts = structure.count_names.values()  # They are outcomes, which start at 0.
        return [name for name in dict.fromkeys(names) if name not in counts]

    def check_split(self, structure: Structure) -> None:
        """Where a hazard does not see what `by` does to a marker, its coefficient is both parts."""
        hazards = self.hazards_in(structure)
        terms = [(hazard, term) for hazard in hazards for term in hazard.associations]
        if structure.is_mixture or not terms:
            raise InputError(
                f"No hazard of this {structure.model} model depends on a marker's trajectory, so "
                "a contrast has no part through the markers."
            )
        for hazard, term in terms:
            marker = term.trajectory_of
            if self.by_name in term.predictor.fixed.regressors.variables and not (
                hazard.reads_fixed_part(term)
            ):
                raise InputError(
                    f"The hazard depends only on the random part of {marker.name}, so the "
                    f"coefficient of {self.by_name} already includes its effect through "
                    f"{marker.name}. To split a contrast, set trajectory: whole, with an "
                    "association other than shared."
                )


def _variables(
    structure: Structure, predictors: Sequence[LinearPredictor], *, with_fixed_part: bool
) -> list[str]:
    names = [
        k for own in predictors for k in (own.variables if with_fixed_part else own.z.variables)
    ]
    return [name for name in dict.fromkeys(names) if name != structure.time]


def _through_markers(structure: Structure, hazard: Hazard) -> list[str]:
    return [
        name
        for term in hazard.associations
        if term.association.follows_trajectory
        for name in _variables(
            structure, [term.predictor], with_fixed_part=hazard.reads_fixed_part(term)
        )
    ]


def _expect(what: str, given: Any, known: Sequence[str]) -> None:
    if not isinstance(given, str) or given not in known:
        raise InputError(f"There is no {what} {given!r}. {suggestion(str(given), known)}")


def _chosen(what: str, given: str | int | None, known: list[str]) -> str:
    if given is None and len(known) > 1:
        raise InputError(f"Say which `{what}` is wanted: {examples(known, 20)}.")
    name = known[0] if given is None else str(given)
    _expect(what, name, known)
    return name
