"""What all designs share: subjects, covariates, visits, censoring, and the two tables they give."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ConfigDict, Field, ValidationError, model_validator

from jmsim.arrays import Flags, Floats
from jmsim.data.documents import Checks, Document, Place, Spec, problem
from jmsim.data.times import checked_times
from jmsim.designs import targets
from jmsim.designs.censoring import Censoring
from jmsim.designs.covariate_set import Covariates, draw_covariates
from jmsim.designs.covariates import Switch
from jmsim.designs.marker import OWN_VALUES, describe_missing, with_missing
from jmsim.designs.numbers import Chance, NonNegative
from jmsim.designs.settings import as_yaml
from jmsim.designs.targets import Pilot, Solution, Target
from jmsim.designs.terms import Columns, acting_variables, check_terms
from jmsim.designs.visits import Visits, VisitsAtEvents, times_in_words
from jmsim.errors import suggestion
from jmsim.marginal.question import By, ContrastScale, CurveName, CurveQuestion, Through
from jmsim.structure.effects import Effects
from jmsim.structure.hazards import Hazard
from jmsim.structure.markers import MarkerModel, effects_of
from jmsim.structure.population import Copula, FollowUp, Population, Structure

if TYPE_CHECKING:
    import pandas as pd

_TRUE_CURVES = "jmsim.designs.true_curves"
"""Imported by name, since it brings numba, and no hash of datasets should cover it."""

MOST_SUBJECTS = 10_000_000
_TARGET_KEYS = ("event_rate", "share", "lost")
_MOST_SOLUTIONS_KEPT = 2000
_solutions: dict[str, Solution] = {}
"""Scenarios that differ only in their number of subjects share one."""


class Latent(NamedTuple):
    """A dataset before censoring and dropout."""

    event_time: Floats
    cause: Any
    markers: dict[str, Floats]  # (subjects, visits)


def _first_line_only(schema: dict[str, Any]) -> None:
    """An editor shows a design's description, and has no use for its Python example."""
    schema["description"] = schema["description"].partition("\n")[0]


class Design(Spec):
    model_config = ConfigDict(json_schema_extra=_first_line_only)

    status_name: ClassVar[str] = "event"
    takes_switches: ClassVar[bool] = False

    model: str
    subjects: Annotated[int, Field(ge=1, le=MOST_SUBJECTS)]
    covariates: Covariates = Field(default_factory=dict)
    visits: Visits
    """Scheduled times, as a list or as {from, to, by}, of which those after a subject leaves are
    dropped. Or {uniform} times, random {gaps}, the {rate} of a Poisson process, a {number} to
    spread over each one's follow-up, or {at} for a visit at each event of a recurrent cause."""
    jitter: NonNegative = 0.0
    """The SD of normal noise on each visit but the first. Times stay within the schedule's span."""
    missed: Chance = 0.0
    """The probability that a visit after the first is missed."""
    censoring: Censoring = Censoring()
    assumed: list[str] = Field(default_factory=list)
    """Sentences on what the design takes for granted, which the report prints."""

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise Document(settings, type(self).__name__).explain(error, settings) from None

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]  # Files go round it.

    def __repr__(self) -> str:
        markers = ", ".join(self.marker_names) or "no markers"
        return f"<{type(self).__name__}: {self.subjects:,} subjects; {markers}>"

    @model_validator(mode="after")
    def _check_and_meet_targets(self) -> Self:
        self._check_schedule()
        checks = Checks()
        self._check(checks)
        checks.stop_if_any()
        self._meet_targets()
        return self

    def _check_schedule(self) -> None:
        of_markers = {("markers", k, "visits"): times for k, times in self._own_schedules.items()}
        for place, times in ({("visits",): self.visits} | of_markers).items():
            if isinstance(times, list) and times != sorted(set(times)):
                raise problem("the times must increase.", *place)
        if isinstance(self.visits, VisitsAtEvents) and not self.takes_switches:
            raise problem("only a joint design has recurrent events.", "visits", "at")
        if not isinstance(self.visits, list):
            if not self.censoring.end:
                raise problem("with such visits, give the end of follow-up.", "censoring", "end")
            if of_markers or self.jitter:
                message = "this needs a design whose visits are scheduled."
                raise problem(message, *next(iter(of_markers), ("jitter",)))
        if self.end == 0:
            raise problem("with a single visit at 0, give the end of follow-up.", "censoring")
        if self.censoring.accrual > self.end:
            raise problem(f"the study closes at {self.end:g}, before that.", "censoring", "accrual")
        if self.switches and not self.takes_switches:
            raise problem("only a joint design has switches.", "covariates", self.switches[0])
        names = self.column_names
        if repeated := [name for name in names if names.count(name) > 1]:
            raise problem(f"two columns would be called '{repeated[0]}'; rename one.")

    def _check(self, checks: Checks) -> None:
        """The checks that do not rest on each other, so that all their faults are reported."""
        fixed = {
            name: covariate
            for name, covariate in self.covariates.items()
            if name not in self.switches
        }
        checks.run(
            check_terms, self.censoring.coefficients, fixed, (), ("censoring", "coefficients")
        )
        for name, levels in self.censoring.groups.items():
            checks.run(self._check_levels, name, levels, ("censoring", "groups", name))
        for name, marker in self.marker_keys.items():
            if isinstance(marker.missing, dict):
                place = ("markers", name, "missing")
                checks.run(self._check_terms, marker.missing, place, "time", *OWN_VALUES)

    def _check_terms(self, terms: Iterable[str], place: Place, *others: str) -> None:
        check_terms(terms, self.covariates, others, place)

    def _check_levels(self, name: str, levels: Iterable[str], place: Place) -> None:
        known = self.covariates[name].levels if name in self.covariates else []
        if not known:
            message = "this needs a covariate with few values, such as groups or bernoulli."
            raise problem(message, *place)
        for level in levels:
            if level not in known:
                raise problem(f"it is never {level}. {suggestion(level, known)}", *place, level)

    def _meet_targets(self) -> None:
        """Fill in the rates. This is part of making the design, which never changes afterwards."""
        wanted = self._event_targets()
        censoring = self.censoring
        if censoring.share and len(wanted) == self._n_causes:
            fixed_by = "the event rates already determine this" if wanted else "nobody has an event"
            message = f"{fixed_by}. For the proportion who drop out, give `lost`."
            raise problem(message, "censoring", "share")
        if censoring.has_target:
            key = "share" if censoring.share else "lost"
            wanted.append(Target(("censoring", key), getattr(censoring, key)))
        if not wanted:
            return
        settings = self.model_dump_json(exclude={"subjects"})
        if settings not in _solutions:
            if len(_solutions) == _MOST_SOLUTIONS_KEPT:
                _solutions.clear()
            rng = np.random.default_rng(0)
            covariates = draw_covariates(self.covariates, rng, targets.PILOT_SUBJECTS)
            pilot = self._pilot(rng, covariates, self.end * targets.CUTS)
            vars(self).pop("population", None)  # The pilot's, whose rates are about to change.
            _solutions[settings] = targets.meet(wanted, pilot, censoring, self.end)
        shifts, censoring = _solutions[settings]
        vars(self).update(self._shifted(shifts), censoring=censoring)

    @property
    def _n_causes(self) -> int:
        return 1

    def _event_targets(self) -> list[Target]:
        raise NotImplementedError

    def _pilot(self, rng: np.random.Generator, covariates: Columns, cuts: Floats) -> Pilot:
        raise NotImplementedError

    def _shifted(self, shifts: list[float]) -> dict[str, Any]:
        """The keys that change if these are added to the causes' log hazards."""
        raise NotImplementedError

    @property
    def marker_keys(self) -> Mapping[str, Any]:
        """Internal: by name, each marker's keys."""
        return getattr(self, "markers", {})

    @property
    def _own_schedules(self) -> dict[str, list[float]]:
        return {
            k: marker.visits
            for k, marker in self.marker_keys.items()
            if getattr(marker, "visits", None)
        }

    @property
    def schedule(self) -> list[float]:
        """Internal: the times at which any marker is due. Empty if visits are not scheduled."""
        if not isinstance(self.visits, list):
            return []
        by_name = self._own_schedules
        return sorted(
            {time for name in self.marker_keys for time in by_name.get(name, self.visits)}
        )

    @property
    def most_visits(self) -> int:
        """Internal: about how many a subject has who stays to the end."""
        if isinstance(self.visits, list):
            return self._most_readings * len(self.schedule)
        return self._most_readings * round(self.visits.expected_count(self.end))

    @property
    def _most_readings(self) -> int:
        return max((getattr(own, "readings", 1) for own in self.marker_keys.values()), default=1)

    @property
    def end(self) -> float:
        """Internal: the end of follow-up."""
        return self.censoring.end or self.schedule[-1]

    @property
    def switches(self) -> list[str]:
        """Internal: the covariates that change in time."""
        return [name for name, keys in self.covariates.items() if isinstance(keys, Switch)]

    @property
    def marker_names(self) -> list[str]:
        """Internal: the markers' names."""
        return list(self.marker_keys)

    @property
    def column_names(self) -> list[str]:
        """Internal: the columns of a dataset."""
        return ["id", "time", self.status_name, *self.covariates, *self.marker_names]

    @property
    def truth(self) -> dict[str, float]:
        """The true values, by the names that a fit gives its parameters.

        Examples
        --------
        >>> design.truth["longitudinal:y:time"]
        1.0
        """
        return self._true_values()

    def marginal(
        self,
        quantity: CurveName,
        times: ArrayLike,
        by: By | None = None,
        *,
        marker: str | None = None,
        cause: str | int | None = None,
        state: str | None = None,
        set: Mapping[str, Any] | None = None,
    ) -> "pd.DataFrame":
        """The true curve, which a fit estimates with `Results.marginal`.

        Parameters
        ----------
        quantity, times, by, marker, cause, state, set
            As for `Results.marginal`.

        Returns
        -------
        DataFrame
            With a column named after `by`, and the columns time and estimate. The estimate is the
            true value.

        Examples
        --------
        >>> design.marginal("marker", [1, 2], set={"x": 0})["estimate"].round(3).tolist()
        [1.0, 2.0]
        """
        at = checked_times(times, "times").astype(float)
        return self._true_curves(
            CurveQuestion(
                quantity=quantity,
                times=at,
                by=by,
                fixed=set or {},
                marker=marker,
                cause=cause,
                state=state,
            )
        )

    def contrast(
        self,
        quantity: CurveName,
        times: ArrayLike,
        by: By,
        scale: ContrastScale = "difference",
        *,
        through: Through | None = None,
        marker: str | None = None,
        cause: str | int | None = None,
        state: str | None = None,
        set: Mapping[str, Any] | None = None,
    ) -> "pd.DataFrame":
        """The true contrast, which a fit estimates with `Results.contrast`.

        Parameters
        ----------
        quantity, times, by, scale, through, marker, cause, state, set
            As for `Results.contrast`.

        Returns
        -------
        DataFrame
            With a column named after `by`, and the columns time and estimate. The estimate is the
            true value.

        Examples
        --------
        >>> design.contrast("marker", 2, by="x")
           x  time  estimate
        0  1   2.0       0.0
        """
        question = CurveQuestion(
            quantity=quantity,
            times=checked_times(times, "times").astype(float),
            by=by,
            fixed=set or {},
            marker=marker,
            cause=cause,
            state=state,
            scale=scale or "difference",
            through=through,
        )
        return self._true_curves(question)

    def _true_curves(self, question: CurveQuestion) -> "pd.DataFrame":
        return import_module(_TRUE_CURVES).true_table(self, question)

    def beyond_the_model(self, markers: list[str]) -> list[str]:
        """Internal: in words, what it draws for these markers that no built-in model allows for."""
        found = []
        for name in markers:
            keys = self.marker_keys[name]
            if getattr(keys, "errors", None):
                found.append(f"the non-normal errors of {name}")
            if isinstance(keys.missing, dict) and "value" in acting_variables(keys.missing):
                found.append(f"the values of {name} that are missing not at random")
        return found

    def _true_values(self) -> dict[str, float]:
        return self.population.by_name(self.population.places)

    @cached_property
    def population(self) -> Population:
        """Internal: the model that it draws from, with its true values."""
        return self._population()

    def _population(self) -> Population:
        raise NotImplementedError

    def _structure(
        self, markers: list[MarkerModel], hazards: list[Hazard], copula: Copula | None = None
    ) -> Structure:
        stratum_ends = [[self.end] * len(hazard.strata.names) for hazard in hazards]
        return Structure(
            model=self.model,
            markers=markers,
            effects=self._effects_of(markers),
            hazards={hazard.cause: hazard for hazard in hazards},
            follow_up=FollowUp(
                end=self.end,
                has_late_entry=getattr(self, "entry", None) is not None,
                stratum_ends=stratum_ends,
            ),
            copula=copula,
        )

    def _effects_of(self, markers: list[MarkerModel]) -> Effects:
        return Effects(effects_of(markers))

    def _latent(self, rng: np.random.Generator, covariates: Columns, times: Floats) -> Latent:
        raise NotImplementedError

    def simulate(
        self, seed: int | np.random.Generator | None = None
    ) -> tuple["pd.DataFrame", "pd.DataFrame"]:
        """Draw one dataset.

        Parameters
        ----------
        seed : int or numpy Generator, optional
            Without a seed, each call gives a different dataset.

        Returns
        -------
        data : DataFrame
            A row for each visit, with id, time, the markers and the covariates.
        survival_data : DataFrame
            A row for each subject, with id, time, the status and the covariates. With delayed
            entry, time-dependent covariates or several events for a subject, it has start-stop
            rows.

        Examples
        --------
        >>> data, survival_data = design.simulate(seed=1)
        >>> list(data), len(survival_data)
        (['id', 'time', 'y', 'x'], 200)
        """
        import pandas as pd

        visits, subjects = self.draw(np.random.default_rng(seed))
        return pd.DataFrame(visits), pd.DataFrame(subjects)

    def draw(self, rng: np.random.Generator) -> tuple[Columns, Columns]:
        """Internal: one dataset as arrays."""
        n = self.subjects
        covariates = draw_covariates(self.covariates, rng, n)
        times = self._visit_times(rng, n)
        latent = self._latent(rng, covariates, times)
        censored = self.censoring.draw(rng, n, self.end, covariates)
        exit = np.minimum(latent.event_time, censored)
        kept = self._attended(rng, times, exit)
        measured = self._with_gaps(rng, latent.markers, kept, covariates, times)
        ids = np.arange(1, n + 1)
        subject = np.nonzero(kept)[0]
        visits = {"id": ids[subject], "time": np.broadcast_to(times, kept.shape)[kept]}
        visits |= {name: values[kept] for name, values in measured.items()}
        visits |= {name: values[subject] for name, values in covariates.items()}
        status = np.where(latent.event_time <= censored, latent.cause, 0)
        return visits, {"id": ids, "time": exit, self.status_name: status, **covariates}

    def _attended(self, rng: np.random.Generator, times: Floats, exit: Floats) -> Flags:
        """(subjects, visits)."""
        kept = times <= exit[:, None]
        if self.missed:
            kept[:, 1:] &= rng.random((len(exit), times.shape[1] - 1)) >= self.missed
        return kept

    def _with_gaps(
        self,
        rng: np.random.Generator,
        measured: Columns,
        kept: Flags,
        covariates: Columns,
        times: Floats,
    ) -> Columns:
        """NaN where a marker is not due, or is missing."""
        found = dict(measured)
        schedules = self._own_schedules
        for name, marker in self.marker_keys.items():
            is_taken = kept
            if schedules and isinstance(self.visits, list):
                is_taken = kept & np.isin(self.schedule, schedules.get(name, self.visits))
                found[name] = np.where(is_taken, found[name], np.nan)
            if marker.missing:
                drawn = found[name]
                found[name] = with_missing(rng, marker.missing, drawn, is_taken, covariates, times)
        return found

    def _visit_times(self, rng: np.random.Generator, n: int) -> Floats:
        """(subjects, visits), or one row for all."""
        times = np.array([self.schedule])
        if not self.jitter:
            return times
        noise = np.pad(rng.normal(0, self.jitter, (n, times.size - 1)), ((0, 0), (1, 0)))
        return np.sort(np.clip(times + noise, times[0, 0], times[0, -1]), axis=1)

    def settings(self) -> dict[str, Any]:
        """Internal: the keys that make this design again, with rates in place of any targets."""
        settings = self.model_dump(exclude_defaults=True)
        by_cause = [*settings.get("hazards", {}).values(), *settings.get("causes", {}).values()]
        for part in [settings.get("censoring", {}), settings.get("hazard", {}), *by_cause]:
            for key in _TARGET_KEYS:
                part.pop(key, None)
        for covariate in settings.get("covariates", {}).values():
            for key in ("file", "column", "id"):  # Its values have been read.
                covariate.pop(key, None)
        return {"model": self.model} | settings

    def to_yaml(self, path: str | Path | None = None) -> str:
        """The design as the key `design` of a study file.

        Each target, such as an event_rate, is replaced by the rate that was solved for. Resampled
        covariates are written with all their values, so the text then holds those subjects' data.

        Parameters
        ----------
        path : str or Path, optional
            A file to which the text is also written.

        Returns
        -------
        str

        Examples
        --------
        >>> design.to_yaml().splitlines()[2]
        '  subjects: 200'
        """
        text = as_yaml({"design": self.settings()})
        if path is not None:
            Path(path).write_text(text, encoding="utf-8")
        return text

    def describe(self) -> list[str]:
        """The design in words, as the report prints it.

        Returns
        -------
        list of str
            A sentence or two for each part.

        Examples
        --------
        >>> design.describe()[0]
        '200 subjects.'
        """
        if isinstance(self.visits, list):
            visits = f"Visits at {times_in_words(self.schedule)}"
        else:
            visits = self.visits.describe()
        if self.jitter:
            visits += f", each after the first moved by normal noise with SD {self.jitter:g}"
        if self.missed:
            visits += f"; each after the first is missed with probability {self.missed:g}"
        return [
            f"{self.subjects:,} subjects.",
            *(f"{name} is {covariate.describe()}." for name, covariate in self.covariates.items()),
            *([f"{visits}."] if self.marker_keys else []),
            *(
                f"{k} is due at {times_in_words(times)}."
                for k, times in self._own_schedules.items()
            ),
            *(
                describe_missing(k, marker.missing)
                for k, marker in self.marker_keys.items()
                if marker.missing
            ),
            self.censoring.describe(self.end),
            *self._sentences(),
            *self.assumed,
        ]

    def _sentences(self) -> list[str]:
        raise NotImplementedError


def about_target(event_rate: float | None) -> str:
    """To follow the sentence on a hazard."""
    if not event_rate:
        return ""
    return f" The baseline rate was solved for, so that {100 * event_rate:g}% have this event."
