"""What a hazard sees of a marker. To add a kind, write its class and name it at the end.

Every association is a linear operator L on a trajectory, so L[x'beta + z'b](t) = L[x](t)'beta +
L[z](t)'b. It is defined as a sum of *readings* of the trajectory, which the simulator takes of a
subject's marker, and a fit and a prediction of the columns of its design matrices.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.trajectory import Quantity, Trajectory
from jmsim.data.columns import label
from jmsim.data.formula.syntax import Node, factors_in_name, parse
from jmsim.data.formula.terms import parse_terms
from jmsim.data.formula.time_varying import is_in_time
from jmsim.errors import InputError, suggestion

Part = Literal["random", "whole"]
"""Of a marker's trajectory: z(t)'b, or x(t)'beta + z(t)'b."""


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

    @property
    def name(self) -> str:
        """Without its covariate and its tt(), whose columns each have a coefficient."""
        given = [
            f"{key}={label(getattr(self, key))}" for key in self.arguments if getattr(self, key)
        ]
        return f"{self.kind}({', '.join(given)})" if given else self.kind

    @property
    def readings(self) -> list[Reading]:
        raise NotImplementedError

    def divisor(self, times: Floats) -> Floats | float:
        """Of the sum of the readings."""
        return 1.0

    def apply(self, trajectory: Trajectory, times: Floats) -> Floats:
        """L[trajectory] at these times, but for the covariate and the tt()."""
        first, *others = (self.read(reading, trajectory, times) for reading in self.readings)
        return sum(others, first)

    def read(self, reading: Reading, trajectory: Trajectory, times: Floats) -> Floats:
        values = trajectory.read(reading.quantity, np.maximum(times - reading.delay, 0))
        return values * (reading.sign / self.divisor(times))

    def describe(self, trajectory: str) -> str:
        words = self._in_words(trajectory)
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
    kinds = [node for node in nodes if node.kind in ("name", "call") and node.value in ASSOCIATIONS]
    if not kinds:
        name = nodes[0].value if nodes[0].kind in ("name", "call") else text
        advice = "For none, write []." if name.lower() == "none" else suggestion(name, ASSOCIATIONS)
        raise InputError(f"There is no association '{name}'. {advice}")
    node = kinds[0]
    del parts[nodes.index(node)]
    covariate = ":".join(parts)
    if covariate and len(parse_terms(covariate).terms) != 2:
        raise InputError(f"'{text}' should be one association. Give several as a list.")
    kind = ASSOCIATIONS[node.value]
    return kind(covariate=covariate, in_time="".join(calls), **_arguments(kind, node))


def _arguments(kind: type[Association], call: Node) -> dict[str, float]:
    given: dict[str, float] = {}
    for key, node in zip(call.keywords, call.arguments, strict=True):
        if key is None or key not in kind.arguments or key in given:
            taken = " and ".join(f"{name}=" for name in kind.arguments) or "no arguments"
            raise InputError(f"In '{call.text}', {kind.kind} takes {taken}.")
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
AssociationName = Literal["value", "slope", "area", "average", "shared"]
