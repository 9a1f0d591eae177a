"""The joint design: markers whose trajectories drive one hazard, or several."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from jmsim.arrays import Floats
from jmsim.components.associations import Part, association_named
from jmsim.data.documents import Checks, Place, problem
from jmsim.data.formula.time_varying import check_running_time
from jmsim.designs import entry
from jmsim.designs.base import about_target
from jmsim.designs.cohort import closed_form_times
from jmsim.designs.covariates import EntrantsTimes, EntryTime, Uniform
from jmsim.designs.hazard import JointHazard, StatedAssociation, with_marker_named
from jmsim.designs.joint_tables import Subjects
from jmsim.designs.marker import MixedMarker
from jmsim.designs.numbers import Number
from jmsim.designs.random_effects import RandomEffects
from jmsim.designs.targets import Pilot, Target
from jmsim.designs.terms import (
    Columns,
    WrittenTerms,
    factors_of,
    in_words,
    paired,
    product_of,
    split_term,
    sum_in_words,
    variables_of,
    written_terms,
)
from jmsim.designs.visits import Visits
from jmsim.designs.with_histories import HistoryDesign
from jmsim.errors import InputError, examples, suggestion
from jmsim.specs.hazards import cannot_be_read
from jmsim.structure.effects import FRAILTY_NAME
from jmsim.structure.hazards import (
    AssociationTerm,
    Hazard,
    Modifier,
    VaryingTerm,
    association_term,
    baseline_parameters,
    varying_term,
)
from jmsim.structure.markers import MarkerModel, regression
from jmsim.structure.population import Population
from jmsim.structure.time_functions import TimeFunction

_CLOSED_FORMS = ("gompertz", "piecewise", "exponential")
_KEYS_OF_EVENTS = ("recurrent", "transitions", "frailty", "examinations")


class JointMarker(MixedMarker):
    association: Number = 0.0
    """Short for the `value` in the hazard's `associations`."""
    slope_association: Number = 0.0
    """Short for the `slope` there."""


class JointDesign(HistoryDesign):
    """Simulates the joint model. Its keys and the names of its true values mirror `JointModel`.

    A term is written as a fit names it: "Intercept", "time", "x", "time:x", "I(time^2)". A spline
    takes a list, with a coefficient for each of its columns.

    Parameters
    ----------
    subjects : int
        The number of subjects. With `entry`, it counts only those who enter.
    covariates : dict, optional
        By name, each with a "distribution" and its keys: "normal" (mean, sd or variance,
        correlation), "bernoulli" (p), "binomial" (n, p), "categorical" or "groups" (shares),
        "uniform" (low, high), "exponential" (rate or mean), "gamma" (shape, and rate, scale or
        mean), "weibull" (shape, scale), "lognormal" (meanlog, sdlog), "poisson" (mean) or
        "resampled" (file); or with a "formula" in the others. A "switch" (rate) is a time-dependent
        covariate that changes from 0 to 1 at an exponential time.
    visits : list of float, or dict
        Scheduled times, or their "from", "to" and "by". A visit is kept if it is no later than the
        event or censoring. For random visits, give one of these keys: "uniform" (a number of
        uniform times up to the end of the study), "gaps" (their distribution), "rate" (of a Poisson
        process), "number" (of visits within each subject's follow-up), or "at" (a recurrent cause,
        at whose events the markers are measured).
    jitter, missed : float, default 0
        For visits after the first, `jitter` is the SD of noise on the time, and `missed` is the
        probability that the visit is missed.
    censoring : dict, optional
        The "end" of follow-up, which by default is the last visit, and any "accrual" before it.
        Dropout has a "distribution": "exponential" (rate or mean), "uniform" (low, high) or
        "weibull" (shape, scale); or a target, "share" or "lost"; and "coefficients" or "groups".
    assumed : list of str, optional
        Sentences that state the design's assumptions, which `describe` repeats.
    markers : dict, optional
        By name, each with "coefficients" by term, the error's "variance" or "sd", and the terms
        that are "random". "association" and "slope_association" are short for the hazard's value
        and slope associations. A marker of another "family" has that family's parameters in place
        of the variance, and a binomial one its "trials". Another predictor, such as "log_sd" or a
        hurdle's "zero", has its own "coefficients" and "random". "readings" are the measurements at
        each visit. Without markers, there are no `visits` or `random_effects` either.
    random_effects : dict
        Their "covariance", or "sd" and "correlation", in the order of the markers. With "df" they
        are multivariate t, and that matrix is the scale.
    trajectory : {"random", "whole"}, default "random"
        Whether the hazard depends on a marker's random part, or on its whole trajectory.
    hazard : dict, optional
        The "baseline" (by default "gompertz") with its "log_rate" or "event_rate", "shape", "knots"
        and "strata"; the "coefficients" of the covariates; and the "associations" by marker, such
        as ``{"y": {"value": 0.5, "area(window=2)": 0.1}}``. An effect that changes with time is a
        term such as "arm:tt(log(time))" or "value:tt(time)". Without a hazard, nobody has an event.
    hazards : dict
        In place of `hazard`, one for each cause by its name. The causes have the status codes 1, 2,
        ... in order.
    entry : dict, optional
        The "distribution" of delayed entry times: "uniform", "exponential" or "lognormal". Subjects
        are drawn until enough have survived to their entry. With "covariate", the covariates
        describe those who enter, and the one with this "name" is the time of entry.
    frailty : dict, optional
        Its "sd" or "variance", its "loadings" by cause, and any "correlation" with the markers'
        random effects.
    recurrent, transitions, clock : optional
        As for `JointModel`. The survival data then have a start-stop row for each event.
    examinations : list of float, or dict, optional
        The times of the examinations that detect an interval-censored event. With several causes,
        give a dict from that cause's name to the times. The survival data then have the columns
        "left" and "right".

    Examples
    --------
    >>> design = jmsim.JointDesign(
    ...     subjects=200,
    ...     covariates={"x": {"distribution": "bernoulli", "p": 0.5}},
    ...     visits=[0, 1, 2, 3, 4],
    ...     markers={"y": {"coefficients": {"time": 1}, "variance": 0.25, "association": 0.5}},
    ...     random_effects={"covariance": [[1]]},
    ...     hazard={"log_rate": -2, "coefficients": {"x": 0.5}},
    ... )
    >>> design.simulate(seed=1)[1].head(3).round(2)
       id  time  event  x
    0   1  4.00      0  0
    1   2  0.40      1  0
    2   3  1.72      1  1
    """

    takes_switches = True

    model: Literal["joint"] = "joint"
    visits: Visits = Field(default_factory=list)
    """Scheduled times, as a list or as {from, to, by}, of which those after a subject leaves are
    dropped. Or {uniform} times, random {gaps}, the {rate} of a Poisson process, a {number} to
    spread over each one's follow-up, or {at} for a visit at each event of a recurrent cause."""
    markers: Mapping[str, JointMarker] = Field(default_factory=dict)
    random_effects: RandomEffects = Field(default_factory=RandomEffects.model_construct)
    trajectory: Part = "random"
    hazard: JointHazard | None = None
    hazards: Annotated[dict[str, JointHazard], Field(min_length=1)] | None = None
    entry: EntryTime | None = None

    @field_validator("hazard", "hazards", mode="before")
    @classmethod
    def _of_the_only_marker(cls, given: Any, info: ValidationInfo) -> Any:
        """Its associations need not name it."""
        markers = list(info.data.get("markers", ()))
        if len(markers) != 1 or not isinstance(given, dict):
            return given
        if info.field_name == "hazard":
            return with_marker_named(given, markers[0])
        return {cause: with_marker_named(keys, markers[0]) for cause, keys in given.items()}

    def _check_schedule(self) -> None:
        checks = Checks()
        for key in ("visits", "random_effects"):
            if self.markers and key not in self.model_fields_set:
                checks.add(problem("this key is required.", key))
            if key in self.model_fields_set and not self.markers:
                checks.add(problem("this is for markers, and the design has none.", key))
        if self.hazard and self.hazards:
            checks.add(problem("give a hazard, or else hazards by cause.", "hazard"))
        if not (self.by_cause or self.markers):
            checks.add(problem("give a hazard, or markers, or both.", "hazard"))
        for key in () if self.by_cause else _KEYS_OF_EVENTS:
            if getattr(self, key):
                checks.add(problem("this is for events, and the design has no hazard.", key))
        if not (self.markers or self.censoring.end or self.examinations):
            checks.add(problem("without markers, give the end of follow-up.", "censoring", "end"))
        checks.stop_if_any()
        super()._check_schedule()

    @property
    def end(self) -> float:
        """Internal: the end of follow-up."""
        examined_at = self.examined[1] if self.examined else []
        return self.censoring.end or max([*self.schedule, *examined_at])

    @property
    def cause_names(self) -> list[str]:
        """Internal: in the order of their status codes."""
        return list(self.by_cause)

    def _check(self, checks: Checks) -> None:
        super()._check(checks)
        self._check_histories(checks)
        if isinstance(self.entry, Uniform) and not 0 <= self.entry.low < self.end:
            message = f"entry must begin between 0 and the end, {self.end:g}."
            checks.add(problem(message, "entry", "low"))
        if isinstance(self.entry, EntrantsTimes):
            checks.run(self._check_entrants, self.entry.name)
        for name, marker in self.markers.items():
            checks.run(self._check_short_forms, name, marker)
        for cause, hazard in self.by_cause.items():
            place = _place_of(cause)
            checks.run(self._check_in_hazard, hazard.constant_terms, (*place, "coefficients"))
            for term in hazard.varying_terms:
                checks.run(self._check_varying, term, (*place, "coefficients"))
            if max(hazard.knots, default=0) >= self.end:
                message = f"follow-up ends at {self.end:g}, before the last."
                checks.add(problem(message, *place, "knots"))
            checks.run(self._check_strata, hazard, (*place, "strata"))
            for stated in hazard.stated_associations():
                checks.run(self._check_stated, stated, (*place, "associations", stated.marker))
        if not (checks.faults or self._draws_visits_first):
            checks.run(self._check_markers_bases)

    def _check_in_hazard(self, terms: Iterable[str], place: Place) -> None:
        self._check_terms(terms, place, *self.count_names)

    def _check_entrants(self, name: str) -> None:
        covariate = self.covariates.get(name)
        if covariate is None or covariate.has_labels or name in self.switches:
            hint = suggestion(name, self.covariates) if covariate is None else ""
            raise problem(f"this needs a covariate that is a fixed number. {hint}", "entry", "name")

    def _check_short_forms(self, name: str, marker: JointMarker) -> None:
        if not (marker.association or marker.slope_association):
            return
        key = "association" if marker.association else "slope_association"
        if not self.by_cause:
            raise problem("this needs a hazard, and the design has none.", "markers", name, key)
        if self.hazard is None or name in self.hazard.associations:
            raise problem("give this among the hazard's associations.", "markers", name, key)
        moves = any("time" in variables_of(term) for term in marker.random)
        if marker.slope_association and not moves:
            raise problem(
                "this needs a random effect on time.", "markers", name, "slope_association"
            )

    def _check_strata(self, hazard: JointHazard, place: Place) -> None:
        for name, levels in hazard.strata.items():
            self._check_levels(name, (), (*place, name))
            known = self.covariates[name].levels
            if sorted(levels) != sorted(known):
                raise problem(f"give an entry for each of {examples(known, 20)}.", *place, name)

    def _check_stated(self, stated: StatedAssociation, place: Place) -> None:
        if stated.marker not in self.markers:
            raise problem(
                f"there is no such marker. {suggestion(stated.marker, self.markers)}", *place
            )
        marker = self.markers[stated.marker]
        varying = [name for name, own in marker.predictors.items() if own.random]
        if fault := cannot_be_read(stated.association, stated.marker, varying, self.trajectory):
            raise problem(fault, *place)
        random = marker.random
        if stated.association.follows_trajectory and stated.effect is not None:
            raise problem(f"{stated.association.name} takes one number.", *place)
        if not stated.association.follows_trajectory and stated.effect not in random:
            raise problem(f"shared takes a number for each of {', '.join(random)}.", *place)
        if stated.association.covariate:
            self._check_in_hazard([stated.association.covariate], place)
        if stated.association.in_time:
            self._check_time_function(stated.association.in_time, place)

    def _check_varying(self, term: str, place: Place) -> None:
        covariates, in_time = split_term(term)
        if not covariates:
            raise problem("tt() alone is part of the baseline; multiply a covariate by it.", *place)
        self._check_in_hazard([covariates], place)
        self._check_time_function(in_time, (*place, term))

    def _check_time_function(self, text: str, place: Place) -> None:
        try:
            for factor in factors_of(text):
                check_running_time(factor.expression)
            self._check_fixed_basis(text, place)
            values = self._time_function(text).at(np.linspace(0, self.end, 1001))
        except InputError as error:
            raise problem(str(error), *place) from None
        if not (np.isfinite(values).all() and values.any()):
            raise problem(f"{text} should be finite, and not 0, through the follow-up.", *place)

    def _time_function(self, text: str) -> TimeFunction:
        return TimeFunction(WrittenTerms((text,)), column=0, span=self.end)

    def _check_markers_bases(self) -> None:
        for name, marker in self.markers.items():
            for term in marker.terms:
                self._check_fixed_basis(term, ("markers", name))

    def _check_fixed_basis(self, term: str, place: Place) -> None:
        """A term such as ns(time, 3) would be another function at each set of times."""
        probes = {
            name: np.linspace(0.1, 1, 12) ** 2 * self.end for name in ["time", *self.covariates]
        }
        for name, covariate in self.covariates.items():
            if covariate.has_labels:
                probes[name] = np.resize(np.array(covariate.levels, object), 12)
        fewer = {name: values[:8] for name, values in probes.items()}
        try:
            values = np.broadcast_to(product_of(term, probes), 12)
            is_fixed = np.allclose(values[:8], product_of(term, fewer), equal_nan=True)
        except InputError as error:
            raise problem(str(error), *place) from None
        except (ValueError, TypeError):
            raise problem(f"name one column, as in {term}[1].", *place) from None
        if not is_fixed:
            raise problem(f"{term} depends on the data. State its knots, centre or scale.", *place)

    @property
    def by_cause(self) -> dict[str, JointHazard]:
        """Internal: the hazards. A single one has the empty name."""
        return self.hazards or ({"": self.hazard} if self.hazard else {})

    def _population(self) -> Population:
        markers, values = self._marker_models()
        hazards = []
        baselines = []
        frailties = self._frailty_terms(markers)
        for status, (cause, keys) in enumerate(self.by_cause.items(), start=1):
            strata, by_stratum = keys.baselines(cause, self.end)
            baselines += by_stratum
            covariates = regression("survival", cause, WrittenTerms(tuple(keys.constant_terms)))
            values |= paired(covariates.parameters, keys.constant_terms.values())
            varying = [self._varying_term(cause, term) for term in keys.varying_terms]
            values |= paired([term.parameter for term in varying], keys.varying_terms.values())
            terms = {}
            for stated in self._stated_associations(keys):
                term = self._association_term(stated, cause, markers)
                terms[term.parameter] = term  # value and value(lag=0) are one term.
                values[term.parameter] = values.get(term.parameter, 0.0) + stated.value
            frailty, loading = frailties.get(cause, (None, 0.0))
            if frailty and not frailty.is_fixed:
                values[frailty.parameter] = loading
            hazard = Hazard(
                cause=cause,
                status=status,
                baseline=keys.baseline,
                strata=strata,
                covariates=covariates,
                associations=list(terms.values()),
                trajectory=self.trajectory,
                varying=varying,
                frailty=frailty,
            )
            hazards.append(hazard)
        structure = replace(
            self._structure(markers, hazards),
            process=self.process,
            interval_cause=self.examined[0] if self.examined else None,
        )
        if isinstance(self.entry, EntrantsTimes):
            structure = replace(structure, entry=self.entry.likelihood)
        return Population.of(structure, values, baselines)

    def _varying_term(self, cause: str, term: str) -> VaryingTerm:
        covariates, in_time = split_term(term)
        return varying_term(cause, _modifier(covariates), self._time_function(in_time))

    def _association_term(
        self, stated: StatedAssociation, cause: str, markers: list[MarkerModel]
    ) -> AssociationTerm:
        marker = next(marker for marker in markers if marker.name == stated.marker)
        association = stated.association
        return association_term(
            cause,
            marker,
            association,
            column=written_terms(marker.mean.z).index(stated.effect) if stated.effect else None,
            modifier=_modifier(association.covariate) if association.covariate else None,
            in_time=self._time_function(association.in_time) if association.in_time else None,
        )

    def _stated_associations(self, hazard: JointHazard) -> Iterator[StatedAssociation]:
        """With a value and a slope, perhaps of zero, for each marker that the hazard leaves out."""
        yield from hazard.stated_associations()
        for name, marker in self.markers.items():
            if name not in hazard.associations:
                yield StatedAssociation(name, association_named("value"), marker.association)
                yield StatedAssociation(name, association_named("slope"), marker.slope_association)

    @property
    def _draws_visits_first(self) -> bool:
        """Whether every subject's log hazard is a line in time, or several, as Gompertz's is."""
        hazard = self.hazard
        if hazard is None or self.entry or self.switches or self.trajectory == "whole":
            return False
        if self.process or self.examinations or self._has_frailty or not self.markers:
            return False
        are_lines = all(set(m.random) <= {"Intercept", "time"} for m in self.markers.values())
        is_plain = not (hazard.associations or hazard.strata or hazard.varying_terms)
        is_scheduled = super()._draws_visits_first
        return are_lines and is_plain and is_scheduled and hazard.baseline in _CLOSED_FORMS

    @property
    def column_names(self) -> list[str]:
        """Internal: the columns of a dataset."""
        has_start = self.entry or self.switches or self.has_several_rows
        ends = ["left", "right"] if self.examinations else []
        return super().column_names + (["start"] if has_start else []) + ends

    def _true_values(self) -> dict[str, float]:
        population = self.population
        truth = super()._true_values()
        for cause, hazard in population.structure.hazards.items():
            truth |= population.by_name(hazard.parameters)
            for baseline in population.baselines_of(cause):
                parameters = baseline_parameters(baseline.kind, cause, baseline.stratum)
                names = [parameter.name for parameter in parameters]
                truth |= dict(zip(names, baseline.values.tolist(), strict=True))
        return truth

    def _events(
        self, rng: np.random.Generator, covariates: Columns, b: Floats
    ) -> tuple[Floats, int]:
        reached = rng.standard_exponential(self.subjects)
        return closed_form_times(self.population, covariates, b, reached), 1

    def _subjects(self, rng: np.random.Generator) -> Subjects:
        return self._as_seen(rng, entry.subjects_of(self, rng))

    @property
    def _terminal(self) -> dict[str, JointHazard]:
        recurrent = self.process.recurrent if self.process else []
        return {cause: keys for cause, keys in self.by_cause.items() if cause not in recurrent}

    @property
    def _n_causes(self) -> int:
        return len(self._terminal)

    def _event_targets(self) -> list[Target]:
        self._check_targets()
        return [
            Target((*_place_of(cause), "event_rate"), hazard.event_rate, place)
            for place, (cause, hazard) in enumerate(self._terminal.items())
            if hazard.event_rate
        ]

    def _check_targets(self) -> None:
        """They are shares of first events, so no terminal hazard may depend on earlier ones."""
        if not self.process:
            return
        hazards = self._population().structure.hazards
        has_counts = any(set(self.count_names) & {*hazards[k].variables} for k in self._terminal)
        reason = ""
        if self.transitions or has_counts or not self._terminal:
            reason = (
                "a target needs terminal events whose hazards do not depend on earlier events. "
                "State the rate itself."
            )
        for cause, hazard in self.by_cause.items():
            if hazard.event_rate and (reason or cause not in self._terminal):
                message = reason or ("a recurrent event takes no event_rate. Give log_rate.")
                raise problem(message, *_place_of(cause), "event_rate")
        if reason and self.censoring.has_target:
            raise problem(reason, "censoring", "share" if self.censoring.share else "lost")

    def _pilot(self, rng: np.random.Generator, covariates: Columns, cuts: Floats) -> Pilot:
        return entry.pilot_of(self, rng, covariates, cuts)

    def _shifted(self, shifts: list[float]) -> dict[str, Any]:
        pairs = zip(self._terminal.items(), shifts, strict=True)
        moved = self.by_cause | {
            cause: hazard.shifted(by) for (cause, hazard), by in pairs if hazard.event_rate
        }
        return {"hazards": moved} if self.hazards else {"hazard": moved.get("")}

    def _sentences(self) -> list[str]:
        sentences = super()._sentences() + self._history_sentences()
        if not self.by_cause:
            sentences.append("There is no event.")
        if self.entry:
            sentences.append(entry.in_words(self.entry))
        population = self.population.without_null_terms()
        for cause, hazard in population.structure.hazards.items():
            keys = self.by_cause[cause]
            kind = keys.kind(self.end)
            described = {level: kind.describe(values) for level, values in keys.values.items()}
            by_level = [f"{v} where {keys.stratified_by} = {k}" for k, v in described.items()]
            parts = [f"({'; '.join(by_level)})" if keys.strata else described[""]]
            terms = dict(keys.coefficients)
            for term in hazard.associations:
                terms[_in_words(hazard, term)] = population.value_of(term.parameter)
            if hazard.frailty:
                terms[FRAILTY_NAME] = population.loading_of(hazard.frailty)
            if terms:
                parts.append(in_words(terms))
            of_cause = f" of {cause}" if cause else ""
            target = about_target(keys.event_rate)
            sentences.append(f"The log hazard{of_cause} is {sum_in_words(*parts)}.{target}")
            if clock := self.process and self.process.clock_in_words(cause):
                sentences[-1] += f" Its baseline is {clock}."
        return sentences


def _modifier(covariate: str) -> Modifier:
    return Modifier(covariate, WrittenTerms((covariate,)), column=0)


def _in_words(hazard: Hazard, term: AssociationTerm) -> str:
    marker = term.trajectory_of
    words = hazard.reading_in_words(term)
    if term.effect is not None:
        effect = written_terms(marker.mean.z)[term.effect - marker.mean.effects.start]
        words = f"random {effect} of {marker.name}"
    factors = [term.association.covariate, term.association.in_time, f"({words})"]
    return " ".join(filter(None, factors))


def _place_of(cause: str) -> tuple[str, ...]:
    return ("hazards", cause) if cause else ("hazard",)
