"""What a family is: the distribution of a measurement, given its marker's linear predictors.

The first predictor is the mean's, on the scale of the link. Beside it come the `values`: the
family's own parameters in the order of its `terms`, and then any other predictors.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.components.predictors import MEAN
from jmsim.data.outcomes import Measured, Range

LOG_DENSITY, SCORE, CURVATURE, OWN = range(4)
"""The rows of what `Family.densities` gives."""

Values = Sequence[Any] | Floats

_MEDIAN_GAP = 0.954  # Between two independent standard normal draws.
_LONGEST_PREDICTOR = 100.0


class DispersionLink(NamedTuple):
    """A family's first value as exp(power x a predictor) + shift, held within its range."""

    predictor: str
    power: float = 1.0
    shift: float = 0.0
    lowest: float = 0.0
    highest: float = np.inf

    def value(self, linked: Floats) -> Floats:
        grown = np.exp(self.power * np.clip(linked, -_LONGEST_PREDICTOR, _LONGEST_PREDICTOR))
        return np.clip(grown + self.shift, self.lowest, self.highest)

    def slope(self, value: Floats) -> Floats:
        """Of the value, in the predictor."""
        return self.power * (value - self.shift) * ((value > self.lowest) & (value < self.highest))

    def linked(self, value: float) -> float:
        return np.log(value - self.shift) / self.power


class FamilyPart(NamedTuple):
    """One factor of a marker's likelihood, for some of its `rows`. Only a hurdle has two."""

    family: "Family"
    predictors: tuple[str, ...]
    """The marker's names for that family's predictors."""
    rows: Ints | slice
    observed: Measured


class Family:
    name: str
    link: str
    range: Range = Range()
    """What its measurements may be."""
    predictors: tuple[str, ...] = (MEAN,)
    parameters: tuple[str, ...] = ()
    """What a fit calls its own, after `residual:<marker>:`; and a design's keys for them."""
    dispersion_link: DispersionLink | None = None
    """How the first of those depends on a predictor, if it is given one."""
    ceiling = np.inf
    """The last of them is as good as infinite here, and goes no further."""
    is_positive: ClassVar[bool] = True
    """Whether they are, so that their intervals are formed on the log scale."""
    measure: Literal["density", "probability", "both"] = "density"
    """Of its likelihood. Only likelihoods of one kind compare."""
    drawn_within: tuple[float, float] = (-np.inf, np.inf)
    """A drawn value is kept between these, since one nearer to an end would round to it."""
    takes_offset = False
    is_lognormal: ClassVar[bool] = False
    special_cases: Mapping[str, tuple[float, ...]] = MappingProxyType({})
    """The other families that it includes, each with the last of its own values there."""
    has_laplace_score_at_mode: ClassVar[bool] = False
    """For `algorithm: laplace`. A normal for the posterior overstates the mean of exp(b)."""
    has_closed_form: ClassVar[bool] = False
    """Whether the random effects stay normal given the marker."""

    def terms(self, labels: list[str]) -> list[str]:
        """The names of its values, for a marker with these labels."""
        return list(self.parameters)

    def parts(self, observed: Measured) -> list[FamilyPart]:
        """Their likelihoods multiply. The first has all the family's own parameters."""
        return [FamilyPart(self, self.predictors, slice(None), observed)]

    def log_jacobian(self, y: Floats) -> float:
        """What the log-likelihood has besides that of the `parts`."""
        return 0.0

    def densities(self, observed: Measured, predictor: Floats, values: Values) -> Floats:
        """(rows, nodes, measurements), for a predictor that is (nodes, measurements).

        The rows are the part of the log density that has the predictor in it; its derivative; minus
        its second derivative, or a positive stand-in; those two for any second predictor; and any
        derivatives for `parameter_scores`.
        """
        raise NotImplementedError

    def log_constant(self, observed: Measured, values: Values) -> Floats:
        """The rest of each log density."""
        return np.zeros(len(observed.y))

    def parameter_scores(self, observed: Measured, values: Values, expected: Floats) -> Floats:
        """(values, measurements), given the expectations of the `densities`' own rows."""
        return expected

    def dispersion_information(self, predictor: Floats, values: Values) -> Floats | float:
        """Roughly, one measurement's on the predictor of its dispersion. It only guides steps."""
        return 0.5

    def values_of(self, free: Floats) -> Floats:
        """From the optimiser's parameters, which have no bounds."""
        return 1 / (np.exp(-free) + self._least_reciprocals(len(free)))

    def free_of(self, values: Floats) -> Floats:
        least = self._least_reciprocals(len(values))
        return -np.log(np.maximum(1 / values - least, np.where(least > 0, 1e-7 * least, -np.inf)))

    def jacobian(self, free: Floats) -> Floats:
        """Of the values."""
        return np.diag(self.values_of(free) ** 2 * np.exp(-free))

    def _least_reciprocals(self, count: int) -> Floats:
        return (np.arange(count) == count - 1) / self.ceiling

    def caution(self, values: Floats) -> str | None:
        """What to say if the last value has run to the end of its range."""
        return None

    def linked(self, y: Floats) -> Floats:
        """Each measurement, roughly, on the scale of the predictor. A fit starts from these."""
        raise NotImplementedError

    def best_predictor(self, y: Floats) -> Floats | None:
        """About where each measurement alone is likeliest, or None if that is at infinity."""
        return None

    def start(self, y: Floats) -> Floats:
        return np.ones(len(self.parameters))

    def mean(self, predictor: Floats, values: Values) -> Floats:
        raise NotImplementedError

    def probabilities(self, observed: Measured, predictor: Floats, values: Values) -> "Cumulative":
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, predictor: Floats, values: Values) -> Floats:
        raise NotImplementedError


class Cumulative(NamedTuple):
    """The chances of less than each measurement, and of no more than it."""

    below: Any
    up_to: Any


def empty_rows(predictor: Floats, extra: int = 0) -> Floats:
    """For a kernel to fill in."""
    return np.empty((OWN + extra, *predictor.shape))


def sd_between_neighbours(y: Floats) -> float:
    """A first guess at the SD within subjects, since most neighbours share a subject."""
    return float(np.median(np.abs(np.diff(y)))) / _MEDIAN_GAP
