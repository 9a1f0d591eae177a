"""What a hazard sees of a marker. To add a kind, write its class and name it at the end.

Every association is a linear operator L on a trajectory, so L[x'beta + z'b](t) = L[x](t)'beta +
L[z](t)'b. It is defined as a sum of *readings* of the trajectory, which the simulator takes of a
subject's marker, and a fit and a prediction of the columns of its design matrices. The trajectory
may be that of any of the marker's predictors, and the hazard may see a function g of L's result.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.predictors import LOG_SD, MEAN, OTHER_PREDICTORS
from jmsim.components.trajectory import Quantity, Trajectory
from jmsim.data.columns import label
from jmsim.data.formula.syntax import Node, factors_in_name, parse
from jmsim.data.formula.terms import parse_terms
from jmsim.data.formula.time_varying import is_in_time
from jmsim.errors import InputError, suggestion

Part = Literal["random", "whole"]
"""Of a marker's trajectory: z(t)'b, or x(t)'beta + z(t)'b."""


TRANSFORMS = ("exp", "expit")
SD = "sd"
"""Short for exp(log_sd)."""
_ADVICE = {"none": "For none, write [].", "plogis": "It is called expit here."}


def transformed(transform: str, values: Floats) -> Floats:
    """g(values), where g is named by one of the `TRANSFORMS`, or by nothing for the identity."""
    if not transform:
        return values
    grown = np.exp(np.minimum(values, 100.0))
    return grown / (1 + grown) if transform == "expit" else grown


class Reading(NamedTuple):
    """sign x a quantity of the trajectory at max(t - delay, 0)."""

    quantity: Quantity
    delay: float
    sign: float = 1.0


@dataclass(frozen=True)
class Association:
    kind: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]] = ("lag",)
    follows_trajectory: ClassVar[bool] = True
    """Otherwise it reads the random effects as they are, whatever their columns hold."""

    lag: float = 0.0
    window: float | None = None
    covariate: str = ""
    """A term of the survival rows that multiplies it, if any."""
    in_time: str = ""
    """The tt() that multiplies it, if any."""
    predictor: str = MEAN
    transform: str = ""

    @property
    def name(self) -> str:
        """Without its covariate and its tt(), whose columns each have a coefficient."""
        given = [
            f"{key}={label(getattr(self, key))}" for key in self.arguments if getattr(self, key)
        ]
        kind = self.kind if self.predictor == MEAN else self.predictor
        arguments = f"({', '.join(given)})" if given else ""
        if self.is_sd:
            return f"{SD}{arguments}"
        return f"{self.transform}({kind}{arguments})" if self.transform else f"{kind}{arguments}"

    @property
    def is_sd(self) -> bool:
        return (self.transform, self.predictor) == ("exp", LOG_SD)

    @property
    def readings(self) -> list[Reading]:
        raise NotImplementedError

    def divisor(self, times: Floats) -> Floats | float:
        """Of the sum of the readings."""
        return 1.0

    def apply(self, trajectory: Trajectory, times: Floats) -> Floats:
        """L[trajectory] at these times, but for the transform, the covariate and the tt()."""
        first, *others = (self.read(reading, trajectory, times) for reading in self.readings)
        return sum(others, first)

    def read(self, reading: Reading, trajectory: Trajectory, times: Floats) -> Floats:
        values = trajectory.read(reading.quantity, np.maximum(times - reading.delay, 0))
        return values * (reading.sign / self.divisor(times))

    def describe(self, marker: str, part: Part) -> str:
        trajectory = f"{'whole trajectory' if part == 'whole' else 'random part'} of {marker}"
        if self.predictor != MEAN:
            trajectory = f"{OTHER_PREDICTORS[self.predictor]} of {marker}"
            trajectory = trajectory if part == "whole" else f"random part of the {trajectory}"
        words = self._in_words(trajectory)
        if self.is_sd:
            words = f"within-subject SD of {marker}"
        elif self.transform:
            words = f"{self.transform} of the {words}"
        if self.window:
            words += f" over the last {self.window:g}"
        return f"{words}, lagged by {self.lag:g}" if self.lag else words

    def _in_words(self, trajectory: str) -> str:
        raise NotImplementedError


class ValueAssociation(Association):
    kind = "value"

    @property
    def readings(self) -> list[Reading]:
        return [Reading("value", self.lag)]

    def _in_words(self, trajectory: str) -> str:
        return trajectory


class SlopeAssociation(Association):
    kind = "slope"

    @property
    def readings(self) -> list[Reading]:
        return [Reading("slope", self.lag)]

    def _in_words(self, trajectory: str) -> str:
        return f"slope of the {trajectory}"


class AreaAssociation(Association):
    """The integral of the trajectory from time 0, or over the last `window` of it."""

    kind = "area"
    arguments = ("lag", "window")

    @property
    def readings(self) -> list[Reading]:
        readings = [Reading("integral", self.lag)]
        if self.window:
            readings.append(Reading("integral", self.lag + self.window, sign=-1.0))
        return readings

    def _in_words(self, trajectory: str) -> str:
        return f"area under the {trajectory}"


class AverageAssociation(AreaAssociation):
    """The area over the length of time that it covers. Over no time, that is the value at 0."""

    kind = "average"

    def divisor(self, times: Floats) -> Floats | float:
        return np.clip(times - self.lag, 1e-300, self.window)

    def read(self, reading: Reading, trajectory: Trajectory, times: Floats) -> Floats:
        return super().read(reading, trajectory, np.maximum(times, self.lag + trajectory.instant))

    def _in_words(self, trajectory: str) -> str:
        return f"average of the {trajectory}"


class SharedAssociation(Association):
    """Each random effect has its own coefficient, which is constant in time."""

    kind = "shared"
    arguments = ()
    follows_trajectory = False

    @property
    def readings(self) -> list[Reading]:
        return []

    def _in_words(self, trajectory: str) -> str:
        return f"each effect in the {trajectory}"


@lru_cache(maxsize=1024)
def association_named(text: str) -> Association:
    """From text such as value, area(window=2), value:drug or value:tt(time)."""
    parts = factors_in_name(text)
    calls = list(filter(is_in_time, parts))
    parts = [part for part in parts if part not in calls]
    if len(calls) > 1 or not parts:
        raise InputError(f"'{text}' should be one association with one tt(), as in value:tt(time).")
    nodes = [parse(part) for part in parts]
    # Beside one of the `ASSOCIATIONS`, a name such as sd is a covariate's.
    kinds = sorted(filter(_is_association, nodes), key=lambda node: node.value not in ASSOCIATIONS)
    if not kinds:
        if nodes[0].kind == "call" and nodes[0].value in TRANSFORMS:
            raise InputError(
                f"'{text}' should hold one association, as in {nodes[0].value}(value)."
            )
        name = nodes[0].value if nodes[0].kind in ("name", "call") else text
        advice = _ADVICE.get(name.lower()) or suggestion(name, FIRST_WORDS)
        raise InputError(f"There is no association '{name}'. {advice}")
    node = kinds[0]
    del parts[nodes.index(node)]
    covariate = ":".join(parts)
    if covariate and len(parse_terms(covariate).terms) != 2:
        raise InputError(f"'{text}' should be one association. Give several as a list.")
    return replace(_association_of(node), covariate=covariate, in_time="".join(calls))


def _is_association(node: Node) -> bool:
    if node.kind == "call" and node.value in TRANSFORMS:
        return len(node.arguments) == 1 and _is_association(node.arguments[0])
    return node.kind in ("name", "call") and node.value in {*FIRST_WORDS} - {*TRANSFORMS}


def _association_of(node: Node) -> Association:
    if node.value in TRANSFORMS:
        inner = _association_of(node.arguments[0])
        if inner.transform or not inner.follows_trajectory:
            raise InputError(f"In '{node.text}', {inner.name} cannot be transformed.")
        return replace(inner, transform=node.value)
    kind = ASSOCIATIONS.get(node.value, ValueAssociation)
    association = kind(**_arguments(kind, node))
    if node.value == SD:
        return replace(association, predictor=LOG_SD, transform="exp")
    return association if node.value in ASSOCIATIONS else replace(association, predictor=node.value)


def _arguments(kind: type[Association], call: Node) -> dict[str, Any]:
    given: dict[str, float] = {}
    for key, node in zip(call.keywords, call.arguments, strict=True):
        if key is None or key not in kind.arguments or key in given:
            taken = " and ".join(f"{name}=" for name in kind.arguments) or "no arguments"
            raise InputError(f"In '{call.text}', {call.value} takes {taken}.")
        number = float(node.value) if node.kind == "number" else -1.0
        if not (0 < number < np.inf or (key, number) == ("lag", 0)):
            raise InputError(f"In '{call.text}', the {key} should be a positive number.")
        given[key] = number
    return given


ASSOCIATIONS: dict[str, type[Association]] = {
    kind.kind: kind
    for kind in (
        ValueAssociation,
        SlopeAssociation,
        AreaAssociation,
        AverageAssociation,
        SharedAssociation,
    )
}
FIRST_WORDS = [*ASSOCIATIONS, SD, *OTHER_PREDICTORS, *TRANSFORMS]
"""With which an association can begin."""

AssociationName = Literal["value", "slope", "area", "average", "shared"]
