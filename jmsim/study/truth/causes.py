"""Which of the design's causes each of a method's hazards is for, as its events show."""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.codings import Strata
from jmsim.data.model_data import Intervals
from jmsim.designs.event_sequences import codes_as_seen
from jmsim.designs.terms import WrittenTerms
from jmsim.designs.visits import VisitGaps, as_poisson_process
from jmsim.errors import examples
from jmsim.structure.hazards import Hazard
from jmsim.structure.markers import regression
from jmsim.study.truth.pilot import PilotSample, Truth

VISITS = Hazard(
    cause="the visits",
    status=0,
    baseline="exponential",
    strata=Strata(()),
    covariates=regression("survival", "", WrittenTerms(())),
    associations=[],
    trajectory="whole",
)
"""Stands for a design's Poisson process of visits, whose terms are among the design's keys."""

_NO_ONE_CAUSE = "Its events are not those of one cause in the design"


class Cause(NamedTuple):
    """The design's hazard that one of a method's is for."""

    drawn: Hazard
    time_unit: float = 1.0
    """The method's times are this times the design's."""
    is_imputed: bool = False
    """Whether the method narrows the intervals in which the design's events were found."""


def causes_of(pilot: PilotSample, truth: Truth) -> dict[str, Cause]:
    """By the method's names, each hazard whose events are those of one of the design's."""
    causes = {}
    for name, fitted in pilot.structure.hazards.items():
        cause = _cause(pilot, fitted)
        if isinstance(cause, str):
            of_cause = f" of {name}" if name and not pilot.structure.is_mixture else ""
            truth.reasons.append(f"{cause}, so its hazard{of_cause} has no true values.")
            continue
        causes[name] = cause
        named = pilot.population.structure.hazards.get(name, cause.drawn)
        if named is not cause.drawn and not pilot.structure.is_mixture:
            truth.reasons.append(
                f"It takes the status {cause.drawn.status} for {name}, which the design codes as "
                f"{named.status}. So its true values are those of {cause.drawn.cause}."
            )
    return causes


def _cause(pilot: PilotSample, fitted: Hazard) -> Cause | str:
    """Or else why there is none. The method may end follow-up early, or change the unit of time."""
    of_design = pilot.population.structure
    if pilot.structure.is_mixture != of_design.is_mixture:
        whose = "The design's" if of_design.is_mixture else "A mixture model's"
        return f"{whose} hazards are conditional on the cause, and others are cause-specific"
    if outcomes := pilot.outcomes_among(fitted.variables):
        return f"It adjusts for the outcome {examples(outcomes)}"
    is_of_visits = fitted.cause == pilot.model.codings.formulas.visit_cause
    if is_of_visits and as_poisson_process(pilot.design.visits):
        misses = pilot.design.missed or all(
            own.missing for own in pilot.design.marker_keys.values()
        )
        return "Some of the design's visits are missed" if misses else Cause(VISITS)
    if is_of_visits and isinstance(pilot.design.visits, VisitGaps):
        return "The design's visits are a renewal process, which states no hazard"
    process = pilot.structure.process
    is_recurrent = process and fitted.cause in process.recurrent
    if (intervals := pilot.model.data.events.intervals) and not is_recurrent:
        return _beside_intervals(pilot, fitted, intervals)
    if of_design.interval_cause is not None and (imputed := _imputed(pilot, fitted)):
        return imputed
    return _with_exact_times(pilot, fitted)


def _design_rows(pilot: PilotSample) -> tuple[Ints, Floats, Ints]:
    """The method's number for each row's subject, or -1; and the row's time and status."""
    place = np.full(pilot.n, -1)
    place[pilot.subject_places] = np.arange(len(pilot.subject_places))
    rows = pilot.rows
    return place[rows["id"] - 1], rows["time"], rows[pilot.design.status_name]


def _with_exact_times(pilot: PilotSample, fitted: Hazard) -> Cause | str:
    survival = pilot.model.data.events
    subject, time, status = _design_rows(pilot)
    is_event = survival.row_status == fitted.status
    has_event = survival.status == fitted.status
    exit = time[pilot.last_rows[pilot.subject_places]]
    # The exits give the unit, unless the method ends the follow-up at an earlier event.
    units = survival.time / exit
    time_unit = float(np.nanmedian(units[has_event]) if has_event.any() else np.nanmax(units))
    of_design = pilot.population.structure
    if not (np.allclose(units[has_event], time_unit) or of_design.process):
        return "Its event times are not the design's"
    is_followed = (subject >= 0) & (time_unit * time <= (1 + 1e-5) * survival.time[subject])
    for drawn in of_design.hazards.values():
        is_own = is_followed & (status == drawn.status)
        if np.array_equal(survival.subject[is_event], subject[is_own]) and np.allclose(
            survival.stop[is_event], time_unit * time[is_own]
        ):
            cause = Cause(drawn, time_unit)
            return _fault_in_time_at_risk(pilot, fitted, cause) or cause
    return _NO_ONE_CAUSE


def _fault_in_time_at_risk(pilot: PilotSample, fitted: Hazard, cause: Cause) -> str:
    """A transition's hazard is the design's only among those in the state that it leaves."""
    of_design = pilot.population.structure
    process = of_design.process
    if not (process and process.names_states):
        return ""
    fault = f"Its risk set is not the design's risk set for {cause.drawn.cause}"
    if of_design.interval_cause is not None:
        return "" if cause.drawn.cause in process.recurrent else fault
    survival = pilot.model.data.events
    subject, time, status = _design_rows(pilot)
    state = process.states_of(pilot.rows["id"], status, first_state=0 * status)
    is_out = (subject >= 0) & ~process.at_risk(cause.drawn.cause, state)
    ends = np.minimum(
        cause.time_unit * np.array([pilot.rows["start"], time]), survival.time[subject]
    )
    is_at_risk = survival.clock(fitted.cause).is_at_risk
    as_fitted = (survival.stop - survival.start)[~is_at_risk].sum()
    return "" if np.isclose(np.diff(ends, axis=0)[0, is_out].sum(), as_fitted) else fault


def _imputed(pilot: PilotSample, fitted: Hazard) -> Cause | None:
    """A method may take an event that was found in an interval to have come at some time in it."""
    survival = pilot.model.data.events
    of_design = pilot.population.structure
    left, right = (
        pilot.rows[end][pilot.last_rows[pilot.subject_places]] for end in ("left", "right")
    )
    has_event = survival.status == fitted.status
    is_inside = (left <= survival.time) & (survival.time <= right)
    if np.array_equal(has_event, np.isfinite(right)) and is_inside[has_event].all():
        return Cause(of_design.hazards[of_design.interval_cause or ""])
    return None


def _beside_intervals(pilot: PilotSample, fitted: Hazard, intervals: Intervals) -> Cause | str:
    """The interval-censored cause itself, or a death before or after it."""
    of_design = pilot.population.structure
    if of_design.interval_cause is None:
        return "Its intervals are not the design's"
    rows = {k: own[pilot.last_rows[pilot.subject_places]] for k, own in pilot.rows.items()}
    is_seen = np.isfinite(rows["right"])
    time_unit = float(np.median(intervals.right[is_seen] / rows["right"][is_seen]))
    # A death that is possible in only one of the states moves an end of the interval to that death.
    exit = pilot.model.data.events.time
    is_imputed = False
    for own, drawn_end in ((intervals.left, rows["left"]), (intervals.right, rows["right"])):
        is_same = np.isclose(own, time_unit * np.where(np.isnan(drawn_end), np.inf, drawn_end))
        if not (is_same | (~is_seen & (own == exit) & bool(of_design.process))).all():
            is_imputed = True
    if is_imputed:
        time_unit = 1.0
        is_inside = (rows["left"] <= intervals.left) & (intervals.right <= rows["right"])
        is_unseen = np.isinf(intervals.right) | (intervals.right == exit)
        if not np.where(is_seen, is_inside, is_unseen).all():
            return "Its intervals are not the design's"
    if fitted.status == intervals.cause:
        return Cause(of_design.hazards[of_design.interval_cause], time_unit, is_imputed)
    process, as_fitted = of_design.process, pilot.structure.process
    if not (process and as_fitted):
        return _NO_ONE_CAUSE
    is_first = as_fitted.leaves_first(fitted.cause)
    has_event = (intervals.status_without if is_first else intervals.status_with) == fitted.status
    for cause, drawn in of_design.hazards.items():
        is_own = rows[pilot.design.status_name] == codes_as_seen(process)[drawn.status]
        if process.leaves_first(cause) == is_first and np.array_equal(has_event, is_own):
            return Cause(drawn, time_unit)
    return _NO_ONE_CAUSE
