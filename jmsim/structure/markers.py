"""The markers of a model: each one's family, and its linear predictors by name."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from jmsim.arrays import Floats
from jmsim.components.families import Family
from jmsim.components.predictors import LOG_SD, MEAN, ZERO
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
    place: int
    """Among the predictors of all the markers."""

    @property
    def z(self) -> Regressors:
        assert self.random is not None, "This model has no random effects."
        return self.random

    @property
    def variables(self) -> tuple[str, ...]:
        return self.fixed.regressors.variables + (self.random.variables if self.random else ())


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
        return self.predictors[MEAN]

    @property
    def dispersion_predictor(self) -> LinearPredictor | None:
        """None if its dispersion is constant, or if its family has none."""
        link = self.family.dispersion_link
        return self.predictors.get(link.predictor) if link else None

    @property
    def predictors_of_mean(self) -> list[LinearPredictor]:
        """Those on which a measurement's expectation depends."""
        return list(self.predictors.values()) if ZERO in self.predictors else [self.mean]

    @property
    def fixed_effects(self) -> list[Parameter]:
        """Of all its predictors."""
        return [own for predictor in self.predictors.values() for own in predictor.fixed.parameters]

    @property
    def effects(self) -> slice:
        """The place in b of the random effects of all its predictors."""
        *_, last = self.predictors.values()
        return slice(self.mean.effects.start, last.effects.stop)

    @property
    def why_no_mean(self) -> str:
        """Nothing if it has one. exp(variance / 2) has no finite mean over a lognormal SD."""
        of_sd = self.predictors.get(LOG_SD)
        if not (of_sd and of_sd.random and self.family.is_lognormal):
            return ""
        return (
            f"{self.name} is lognormal with a random effect in its log SD, so its mean is "
            "infinite. It can be predicted with scale='link', 'sd' or 'zero'."
        )

    @property
    def effect_names(self) -> list[str]:
        return [name for predictor in self.predictors for name in self.effect_names_of(predictor)]

    def effect_names_of(self, predictor: str) -> list[str]:
        random = self.predictors[predictor].random
        return effect_names(self.name, predictor, random.names if random else [])


def effect_names(marker: str, predictor: str, terms: Sequence[str]) -> list[str]:
    """Such as y.Intercept, or y.log_sd.Intercept."""
    prefix = marker if predictor == MEAN else f"{marker}.{predictor}"
    return [f"{prefix}.{term}" for term in terms]


def next_marker(
    earlier: Sequence[MarkerModel],
    name: str,
    family: Family,
    *,
    regressors: Sequence[tuple[Regressors, Regressors | None]],
    dispersion: Sequence[str],
) -> MarkerModel:
    """With the fixed and random `regressors` of each of the family's predictors.

    Its random effects follow those of the `earlier` markers.
    """
    first = len(effects_of(earlier))
    place = sum(len(marker.predictors) for marker in earlier)
    predictors = {}
    for key, (fixed, random) in zip(family.predictors, regressors, strict=True):
        effects = slice(first, first + len(random.names) if random else first)
        of_fixed = regression("longitudinal" if key == MEAN else key, name, fixed)
        predictors[key] = LinearPredictor(of_fixed, random, effects, place)
        first = effects.stop
        place += 1
    parameters = [Parameter("residual", name, term) for term in dispersion]
    return MarkerModel(name, len(earlier), family, predictors, parameters)


def effects_of(markers: Sequence[MarkerModel]) -> list[str]:
    return [name for marker in markers for name in marker.effect_names]
