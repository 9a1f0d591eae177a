"""When subjects are seen: on a schedule, at random, or at their events."""

from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, create_model, model_validator

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.documents import Spec, problem
from jmsim.designs.covariates import Exponential, Gamma, Uniform, Weibull
from jmsim.designs.numbers import NonNegative, Positive
from jmsim.designs.terms import Coefficients, in_words

MOST_VISITS = 1000
DEPENDENT_VISITS = "the dependence of visits on"
_MOST_LISTED = 12
_TYPICAL_EVENTS = 10  # Only for guessing the cost of a job.
_CELLS = 64  # Of a subject's follow-up. The rate of visits is constant within each.

# Made by a call, since `from` cannot be the name of an attribute.
_SEQUENCE_KEYS: dict[str, Any] = {
    "from": (NonNegative, 0.0),
    "to": (NonNegative, ...),
    "by": (Positive, 1.0),
}
VisitSequence = create_model("VisitSequence", __base__=Spec, **_SEQUENCE_KEYS)


def times_in_words(times: Iterable[float]) -> str:
    """A long schedule keeps its start and its end."""
    listed = [f"{time:.10g}" for time in times]
    return ", ".join(listed if len(listed) <= _MOST_LISTED else [*listed[:6], "...", *listed[-2:]])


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


class FollowedSubjects(NamedTuple):
    """What a scheme of visits may ask of them."""

    entry: Floats
    exit: Floats
    end: float
    """Of the study."""
    log_ratio: Callable[[Floats], Floats]
    """Of each one's rate of visits, at times that are (subjects, any)."""


def _after_entry(entry: Floats, times: Floats, is_drawn: Flags) -> DrawnVisits:
    kept = np.column_stack([np.ones(len(entry), bool), is_drawn])
    return DrawnVisits(np.column_stack([entry, times]), kept)


class _CumulativeRate:
    """The integral of each subject's rate of visits over its follow-up, and its inverse."""

    def __init__(self, subjects: FollowedSubjects, rate: float) -> None:
        self.subjects = subjects
        self._width = (subjects.exit - subjects.entry)[:, None] / _CELLS
        middles = subjects.entry[:, None] + self._width * (np.arange(_CELLS) + 0.5)
        ratios = np.broadcast_to(np.exp(np.minimum(subjects.log_ratio(middles), 50)), middles.shape)
        self._cumulative = np.pad(np.cumsum(rate * self._width * ratios, axis=1), ((0, 0), (1, 0)))
        self.total = self._cumulative[:, -1:]

    def visits_at(self, shares: Floats, is_drawn: Flags) -> DrawnVisits:
        """One at entry, and one where the integral reaches each share of its total."""
        entry, exit, *_ = self.subjects
        # Each subject has a stretch of its own, so that one interpolation inverts them all.
        stretch = 2.0 * np.arange(len(entry))[:, None]
        known = stretch + self._cumulative / np.maximum(self.total, 1e-300)
        edges = np.tile(np.arange(_CELLS + 1), len(entry))
        cells = np.interp(stretch + shares, known.ravel(), edges)
        times = np.minimum(entry[:, None] + self._width * cells, exit[:, None])
        return _after_entry(entry, times, is_drawn)


class VisitProcess(Spec):
    """A visit at entry, and then a Poisson process."""

    rate: Positive
    """Visits in a unit of time, where the terms of `coefficients` are all 0."""
    coefficients: Coefficients = Field(default_factory=dict)
    """Of the log rate. A term may have a marker, which stands for its trajectory without error."""

    def draw(self, rng: np.random.Generator, subjects: FollowedSubjects) -> DrawnVisits:
        """Given their number, the times are a sample from the density that the rate gives."""
        expected = _CumulativeRate(subjects, self.rate)
        counts = np.minimum(rng.poisson(np.minimum(expected.total, 1e6)), MOST_VISITS - 1)
        is_drawn = np.arange(counts.max()) < counts
        shares = np.sort(np.where(is_drawn, rng.random(is_drawn.shape), 1.0), axis=1)
        return expected.visits_at(shares, is_drawn)

    def expected_count(self, end: float) -> float:
        return min(1 + self.rate * end, MOST_VISITS)

    def describe(self) -> str:
        ratio = f" exp({in_words(self.coefficients)})" if self.coefficients else ""
        return (
            f"A visit at entry, and then a Poisson process of visits at rate {self.rate:g}{ratio}"
        )


class VisitGaps(Spec):
    """A visit at entry, and then a renewal process."""

    gaps: Annotated[Uniform | Exponential | Gamma | Weibull, Field(discriminator="distribution")]
    """From one visit to the next, where the terms of `coefficients` are all 0."""
    coefficients: Coefficients = Field(default_factory=dict)
    """Of the log rate, as for `rate`: a term that doubles the rate halves the gaps."""

    @model_validator(mode="before")
    @classmethod
    def _take_coefficients(cls, settings: Any) -> Any:
        """They may stand beside the distribution's keys, as those of `censoring` do."""
        gaps = settings.get("gaps") if isinstance(settings, dict) else None
        if not (isinstance(gaps, dict) and "coefficients" in gaps):
            return settings
        if "coefficients" in settings:
            raise problem("give them within gaps or beside it, not both.", "coefficients")
        of_distribution = {key: value for key, value in gaps.items() if key != "coefficients"}
        return settings | {"gaps": of_distribution, "coefficients": gaps["coefficients"]}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.gaps, Uniform) and self.gaps.low < 0:
            raise problem("a gap cannot be negative.", "gaps", "low")
        return self

    def draw(self, rng: np.random.Generator, subjects: FollowedSubjects) -> DrawnVisits:
        """The gaps are drawn on the scale of the rate's integral (Lindqvist et al. 2003)."""
        elapsed = _CumulativeRate(subjects, rate=1.0)
        total = elapsed.total[:, 0]
        reached = [np.zeros(len(total))]
        while len(reached) < MOST_VISITS and (reached[-1] < total).any():
            reached.append(reached[-1] + self.gaps.draw(rng, len(total)))
        shares = np.column_stack(reached)[:, 1:] / np.maximum(elapsed.total, 1e-300)
        return elapsed.visits_at(np.minimum(shares, 1.0), is_drawn=shares < 1)

    def expected_count(self, end: float) -> float:
        return min(1 + end / self.gaps.expectation, MOST_VISITS)

    def describe(self) -> str:
        words = f"A visit at entry, and then at gaps that are {self.gaps.describe()}"
        if self.coefficients:
            words += f", with the rate of visits multiplied by exp({in_words(self.coefficients)})"
        return words


def as_poisson_process(visits: object) -> VisitProcess | None:
    """If they are one, as exponential gaps are too."""
    if isinstance(visits, VisitGaps) and isinstance(visits.gaps, Exponential):
        return VisitProcess(rate=1 / visits.gaps.expectation, coefficients=visits.coefficients)
    return visits if isinstance(visits, VisitProcess) else None


class UniformVisits(Spec):
    """A visit at entry, and the rest at uniform times up to the end of the study."""

    uniform: Annotated[int, Field(ge=1, le=MOST_VISITS)]
    """How many a subject has who stays to the end."""
    until: Positive | None = None
    """How long after entry the visits go on, if not to the end of the study."""

    def draw(self, rng: np.random.Generator, subjects: FollowedSubjects) -> DrawnVisits:
        entry = subjects.entry[:, None]
        shares = np.sort(rng.random((len(entry), self.uniform - 1)), axis=1)
        times = entry + (self.until or subjects.end - entry) * shares
        return _after_entry(subjects.entry, times, is_drawn=times <= subjects.exit[:, None])

    def expected_count(self, end: float) -> float:
        return self.uniform

    def describe(self) -> str:
        until = f"{self.until:g} after that" if self.until else "the end of the study"
        return (
            f"A visit at entry, and {self.uniform - 1} more at uniform times up to {until}, as "
            "long as the subject stays"
        )


class SpreadVisits(Spec):
    """The same number for everyone, however long their follow-up."""

    number: Annotated[int, Field(ge=1, le=MOST_VISITS)]
    """The first is at entry."""
    spacing: Literal["random", "even"] = "random"
    """The others are uniform over the follow-up, or divide it into equal parts."""

    def draw(self, rng: np.random.Generator, subjects: FollowedSubjects) -> DrawnVisits:
        entry, exit, *_ = subjects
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
    if "gaps" in keys:
        return "some gaps"
    if "uniform" in keys or "until" in keys:
        return "uniform times"
    if "rate" in keys or "coefficients" in keys:
        return "a process"
    if "at" in keys:
        return "events"
    return "a number" if "number" in keys or "spacing" in keys else "a schedule"


Visits = Annotated[
    Annotated[Schedule, Tag("a schedule")]
    | Annotated[VisitProcess, Tag("a process")]
    | Annotated[VisitGaps, Tag("some gaps")]
    | Annotated[UniformVisits, Tag("uniform times")]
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
