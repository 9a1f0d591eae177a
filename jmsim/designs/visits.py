"""When subjects are seen: on a schedule, by a Poisson process, at events, or throughout."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, create_model

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.documents import Spec, problem
from jmsim.designs.numbers import NonNegative, Positive
from jmsim.designs.terms import Coefficients, in_words

MOST_VISITS = 1000
DEPENDENT_VISITS = "the dependence of visits on"
_TYPICAL_EVENTS = 10  # Only for guessing the cost of a job.
_CELLS = 64  # Of a subject's follow-up. The rate of visits is constant within each.

# Made by a call, since `from` cannot be the name of an attribute.
_SEQUENCE_KEYS: dict[str, Any] = {
    "from": (NonNegative, 0.0),
    "to": (NonNegative, ...),
    "by": (Positive, 1.0),
}
VisitSequence = create_model("VisitSequence", __base__=Spec, **_SEQUENCE_KEYS)


def _listed(visits: Any) -> Any:
    if not isinstance(visits, dict):
        return visits
    first, last, step = VisitSequence.model_validate(visits).model_dump().values()
    if not 0 <= (last - first) / step < MOST_VISITS:
        raise problem(f"this should give 1 to {MOST_VISITS} visits.")
    return [float(f"{first + k * step:.12g}") for k in range(int((last - first) / step + 1e-9) + 1)]


Schedule = Annotated[
    list[NonNegative],
    Field(min_length=1, max_length=MOST_VISITS),
    BeforeValidator(_listed, json_schema_input_type=list[NonNegative] | VisitSequence),
]


class DrawnVisits(NamedTuple):
    """Both are (subjects, the most visits that anyone has)."""

    times: Floats
    kept: Flags


class VisitProcess(Spec):
    """A visit at entry, and then a Poisson process."""

    rate: Positive
    """Visits in a unit of time, where the terms of `coefficients` are all 0."""
    coefficients: Coefficients = Field(default_factory=dict)
    """Of the log rate. A term may have a marker, which stands for its trajectory without error."""

    def draw(
        self,
        rng: np.random.Generator,
        entry: Floats,
        exit: Floats,
        log_ratio: Callable[[Floats], Floats],
    ) -> DrawnVisits:
        """Given their number, the times are a sample from the density that the rate gives."""
        n = len(entry)
        width = (exit - entry)[:, None] / _CELLS
        middles = entry[:, None] + width * (np.arange(_CELLS) + 0.5)
        ratios = np.broadcast_to(np.exp(np.minimum(log_ratio(middles), 50)), middles.shape)
        cumulative = np.pad(np.cumsum(self.rate * width * ratios, axis=1), ((0, 0), (1, 0)))
        expected = cumulative[:, -1:]
        counts = np.minimum(rng.poisson(np.minimum(expected, 1e6)), MOST_VISITS - 1)
        is_drawn = np.arange(counts.max()) < counts
        shares = np.sort(np.where(is_drawn, rng.random(is_drawn.shape), 1.0), axis=1)
        # Each subject has a stretch of its own, so that one interpolation inverts them all.
        stretch = 2.0 * np.arange(n)[:, None]
        known = stretch + cumulative / np.maximum(expected, 1e-300)
        cells = np.interp(stretch + shares, known.ravel(), np.tile(np.arange(_CELLS + 1), n))
        times = np.minimum(entry[:, None] + width * cells, exit[:, None])
        kept = np.column_stack([np.ones(n, bool), is_drawn])
        return DrawnVisits(np.column_stack([entry, times]), kept)

    def expected_count(self, end: float) -> float:
        return min(1 + self.rate * end, MOST_VISITS)

    def describe(self) -> str:
        ratio = f" exp({in_words(self.coefficients)})" if self.coefficients else ""
        return (
            f"A visit at entry, and then a Poisson process of visits at rate {self.rate:g}{ratio}"
        )


class SpreadVisits(Spec):
    """The same number for everyone, however long their follow-up."""

    number: Annotated[int, Field(ge=1, le=MOST_VISITS)]
    """The first is at entry."""
    spacing: Literal["random", "even"] = "random"
    """The others are uniform over the follow-up, or divide it into equal parts."""

    def draw(
        self, rng: np.random.Generator, entry: Floats, exit: Floats, log_ratio: object
    ) -> DrawnVisits:
        shares = np.tile(np.arange(self.number) / self.number, (len(entry), 1))
        if self.spacing == "random":
            shares[:, 1:] = np.sort(rng.random((len(entry), self.number - 1)), axis=1)
        times = entry[:, None] + (exit - entry)[:, None] * shares
        return DrawnVisits(times, np.ones(times.shape, bool))

    def expected_count(self, end: float) -> float:
        return self.number

    def describe(self) -> str:
        how = "uniformly at random" if self.spacing == "random" else "evenly"
        return f"{self.number} visits each: one at entry, and the rest spread {how} over follow-up"


class VisitsAtEvents(Spec):
    """A visit at entry, and one at each event of a recurrent cause."""

    at: str
    """The cause. A single hazard is called event."""

    def expected_count(self, end: float) -> float:
        return _TYPICAL_EVENTS

    def describe(self) -> str:
        return f"A visit at entry, and one at each {self.at}"


def visits_at(entry: Floats, subject: Ints, time: Floats) -> DrawnVisits:
    """From the visits after entry, in order of subject and time."""
    place = 1 + np.arange(len(subject)) - np.searchsorted(subject, subject)
    times = np.repeat(entry[:, None], 1 + place.max(initial=0), axis=1)
    times[subject, place] = time
    counts = np.bincount(subject, minlength=len(entry))
    return DrawnVisits(times, np.arange(times.shape[1]) <= counts[:, None])


def kind_of_visits(given: Any) -> str:
    keys = given if isinstance(given, dict) else getattr(type(given), "model_fields", ())
    if "rate" in keys or "coefficients" in keys:
        return "a process"
    if "at" in keys:
        return "events"
    return "a number" if "number" in keys or "spacing" in keys else "a schedule"


Visits = Annotated[
    Annotated[Schedule, Tag("a schedule")]
    | Annotated[VisitProcess, Tag("a process")]
    | Annotated[SpreadVisits, Tag("a number")]
    | Annotated[VisitsAtEvents, Tag("events")],
    Discriminator(kind_of_visits),
]


def _kind_of_examinations(given: Any) -> str:
    is_by_cause = isinstance(given, dict) and given.keys().isdisjoint(_SEQUENCE_KEYS)
    return "by cause" if is_by_cause else "a schedule"


Examinations = Annotated[
    Annotated[Schedule, Tag("a schedule")]
    | Annotated[dict[str, Schedule], Field(min_length=1, max_length=1), Tag("by cause")],
    Discriminator(_kind_of_examinations),
]
