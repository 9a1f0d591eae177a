"""The true values of curves and contrasts, which are the same for every method that has them."""

from typing import TYPE_CHECKING

import numpy as np

from jmsim.data.process import EventProcess
from jmsim.designs.base import Design
from jmsim.designs.covariate_set import followers_of
from jmsim.designs.true_curves import true_table
from jmsim.errors import InputError, examples, in_one_line
from jmsim.marginal.question import CurveQuestion
from jmsim.postfit.population_curves import why_event_curves_lack_errors
from jmsim.study.running.curve_rows import question_for
from jmsim.study.truth.causes import causes_of
from jmsim.study.truth.pilot import PilotSample, Truth

if TYPE_CHECKING:
    from jmsim.study.definition.estimands import Estimands

_DECIMALS = 9
_COMPETING = "the competing causes, which it treats as censoring"


def add_curves(
    design: Design, estimands: "Estimands", truth: Truth, pilot: PilotSample | None = None
) -> None:
    """The `pilot` of a built-in method shows whether its outcomes are the design's."""
    without: dict[str, list[str]] = {}
    why_no_se = pilot and why_event_curves_lack_errors(pilot.structure)
    for name, spec in estimands.curves.items():
        try:
            as_fitted = pilot and question_for(pilot.model, estimands, name)
        except InputError as error:
            without.setdefault(f"It has no estimate of {{}}. {in_one_line(error)}", []).append(name)
            continue
        if why_no_se and spec.question().quantity != "marker":
            without.setdefault(f"It has no SE for {{}}, since {why_no_se}", []).append(name)
        try:
            if pilot and as_fitted:
                _check_outcome(pilot, as_fitted, spec.question(), truth)
                _note_followers(pilot, as_fitted, truth)
            value = true_table(design, spec.question())["estimate"].item()
        except InputError as error:
            without.setdefault(f"It has no true value of {{}}. {in_one_line(error)}", []).append(
                name
            )
            continue
        if np.isfinite(value):
            truth.values[name] = round(value, _DECIMALS) + 0.0
    truth.reasons += [text.replace("{}", examples(names), 1) for text, names in without.items()]


def _note_followers(pilot: PilotSample, question: CurveQuestion, truth: Truth) -> None:
    """To a fit they are columns like any other, which `by` and `set` leave as they are."""
    fixed = list(question.values_at(level=None))
    followers = followers_of(pilot.design.covariates, fixed)
    if unmoved := [name for name in question.variables_in(pilot.structure) if name in followers]:
        text = (
            f"the dependence of {examples(unmoved)} on {examples(fixed)}, which a true curve "
            "includes"
        )
        truth.lacking += [] if text in truth.lacking else [text]


def _check_outcome(
    pilot: PilotSample, as_fitted: CurveQuestion, as_drawn: CurveQuestion, truth: Truth
) -> None:
    data = pilot.model.data
    drawn = pilot.population.structure
    if as_drawn.quantity == "marker":
        name = as_drawn.marker_in(drawn).name
        marker = data.markers[as_fitted.marker_in(pilot.structure).place]
        drawn_values = pilot.visits[name][marker.rows]
        if not np.allclose(marker.y * marker.observed.trials, drawn_values):
            raise InputError(f"Its marker {marker.name} is not the design's {name}, on that scale.")
        return
    has_histories = drawn.process or drawn.interval_cause is not None
    if has_histories and (as_drawn.quantity not in ("survival", "rmst") or data.events.intervals):
        _check_causes(pilot, as_fitted, as_drawn, truth)
        return
    rows = pilot.last_rows[pilot.subject_places]
    stays = np.isclose(data.events.time, pilot.rows["time"][rows])  # It may end follow-up early.
    status = pilot.rows[pilot.design.status_name][rows] * stays
    has_event = data.events.status > 0
    if (has_event & (status == 0)).any():
        raise InputError("Its events, or their times, differ from those of the design.")
    if (of_design := as_drawn.cause_in(drawn)) is not None:
        cause = as_fitted.cause_in(pilot.structure) or 0
        if not np.array_equal(data.events.status == 1 + cause, status == 1 + of_design):
            raise InputError("Its events are not those of that cause in the design.")
    lacking = []
    acting = [hazard.status for hazard in as_drawn.hazards_in(drawn)]
    if np.isin(status[~has_event], acting).any():
        lacking.append(_COMPETING)
    if pilot.design.switches and pilot.structure.model == "kaplan-meier":
        lacking.append(
            f"the definition of the true curves, which hold {examples(pilot.design.switches)} "
            "constant"
        )
    truth.lacking += [text for text in lacking if text not in truth.lacking]


def _check_causes(
    pilot: PilotSample, as_fitted: CurveQuestion, as_drawn: CurveQuestion, truth: Truth
) -> None:
    drawn = pilot.population.structure
    recurrent = drawn.process.recurrent if drawn.process else []
    matched = {k: cause.drawn.cause for k, cause in causes_of(pilot, Truth()).items()}
    if (of_design := as_drawn.cause_in(drawn)) is not None:
        cause = list(pilot.structure.hazards)[as_fitted.cause_in(pilot.structure) or 0]
        if matched.get(cause) != list(drawn.hazards)[of_design]:
            raise InputError("Its events are not those of that cause in the design.")
    elif any(cause not in (*matched.values(), *recurrent) for cause in drawn.hazards):
        raise InputError("Its transitions are not the design's.")
    as_named = pilot.structure.process
    if as_drawn.quantity == "state" and drawn.process and as_named:
        for cause, own in matched.items():
            if own in drawn.hazards and _is_at(drawn.process, own, as_drawn) != _is_at(
                as_named, cause, as_fitted
            ):
                raise InputError(f"Its state {as_drawn.state} is not the design's of that name.")
    terminal = {list(drawn.hazards)[code - 1] for code in drawn.terminal_causes}
    if not terminal <= set(matched.values()) and _COMPETING not in truth.lacking:
        truth.lacking.append(_COMPETING)


def _is_at(process: EventProcess, cause: str, question: CurveQuestion) -> list[bool]:
    """Whether the cause leaves the state that is asked for, and whether it enters it."""
    ends = process.transitions[cause][:2]
    return [end is not None and process.states[end] == question.state for end in ends]
