"""The markers of a model: each one's family, and its linear predictors by name."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from jmsim.arrays import Floats
from jmsim.components.families import Family
from jmsim.structure.parameters import Parameter


class Regressors(Protocol):
    """The columns of a design matrix: a fit's `Coding` of a formula, or a design's terms."""

    @property
    def names(self) -> list[str]: ...

    @property
    def variables(self) -> tuple[str, ...]: ...

    def matrix(self, columns: Mapping[str, Any], n: int) -> Floats: ...


class Regression(NamedTuple):
    """Regressors, with a coefficient for each of the `columns`."""

    regressors: Regressors
    columns: slice
    parameters: list[Parameter]


def regression(component: str, outcome: str, regressors: Regressors, first: int = 0) -> Regression:
    """`first` is 1 where a baseline hazard absorbs the intercept."""
    parameters = [Parameter(component, outcome, term) for term in regressors.names[first:]]
    return Regression(regressors, slice(first, None), parameters)


class LinearPredictor(NamedTuple):
    """x(t)'beta + z(t)'b."""

    fixed: Regression
    random: Regressors | None
    effects: slice
    """The place of its random effects in b."""

    @property
    def z(self) -> Regressors:
        assert self.random is not None, "This model has no random effects."
        return self.random


class MarkerModel(NamedTuple):
    name: str
    place: int
    family: Family
    predictors: dict[str, LinearPredictor]
    """Empty for a model that only reads the marker's measured values."""
    dispersion: list[Parameter]
    """The family's own parameters, such as the error's variance."""

    @property
    def mean(self) -> LinearPredictor:
        """On the scale of the family's link."""
        return self.predictors["mean"]

    @property
    def effect_names(self) -> list[str]:
        """Of its random effects, such as y.Intercept."""
        random = [predictor.random for predictor in self.predictors.values() if predictor.random]
        return [f"{self.name}.{term}" for regressors in random for term in regressors.names]


def next_marker(
    earlier: Sequence[MarkerModel],
    name: str,
    family: Family,
    *,
    fixed: Regressors,
    random: Regressors | None,
    dispersion: Sequence[str],
) -> MarkerModel:
    """Its random effects follow those of the `earlier` markers."""
    first = len(effects_of(earlier))
    effects = slice(first, first + len(random.names) if random else first)
    mean = LinearPredictor(regression("longitudinal", name, fixed), random, effects)
    parameters = [Parameter("residual", name, term) for term in dispersion]
    return MarkerModel(name, len(earlier), family, {"mean": mean}, parameters)


def effects_of(markers: Sequence[MarkerModel]) -> list[str]:
    return [name for marker in markers for name in marker.effect_names]
