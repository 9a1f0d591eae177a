"""What the data themselves show of a population's curves, for a plot to set beside the model's."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.columns import is_text
from jmsim.data.first_values import first_values
from jmsim.data.model_data import Marker, Survival
from jmsim.engine.hazard.kaplan_meier import StateRows, aalen_johansen
from jmsim.errors import InputError, quietly
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.marginal.question import CurveName, CurveQuestion
from jmsim.marginal.standard import StandardPopulation
from jmsim.plots.of_curves import AxisLabels, CurveLine
from jmsim.structure.population import Structure

_MOST_TIMES = 201
_TIMES_OF_HISTORIES = 41
_MOST_MEANS = 12
_MOST_GROUPS = 10


def _has_jumps(model: Model, quantity: CurveName) -> bool:
    is_unspecified = [own.baseline == "unspecified" for own in model.structure.hazards.values()]
    return (
        quantity in ("survival", "incidence")
        and all(is_unspecified)
        and not model.structure.process
    )


def times_to_draw(model: Model, estimate: Estimate, quantity: CurveName) -> Floats:
    """Equal steps; or of a curve that only jumps, the times of those, unless they are many."""
    last = _last_time(model, quantity)
    if _has_jumps(model, quantity) and estimate.baselines:
        jumps = np.concatenate([own.kind.times_shown(np.empty(0)) for own in estimate.baselines])
        if len(times := np.unique([0, *jumps[jumps < last], last])) <= _MOST_TIMES:
            return times
    return np.linspace(0, last, _TIMES_OF_HISTORIES if model.structure.process else _MOST_TIMES)


def _last_time(model: Model, quantity: CurveName) -> float:
    """To which every curve can be drawn."""
    follow_up = model.structure.follow_up
    if quantity != "marker" and model.structure.process:
        return follow_up.end
    if quantity != "marker" and model.structure.hazards:
        return min(end for ends in follow_up.stratum_ends for end in ends)
    if model.has_data and model.data.markers:
        return max(float(marker.time.max()) for marker in model.data.markers)
    if not follow_up.end:
        raise InputError("This fit does not record the span of follow-up. Give the times.")
    return follow_up.end


def axis_labels(
    model: Model, quantity: CurveName, marker: str | None, causes: Sequence[Any]
) -> AxisLabels:
    formulas = model.codings.formulas
    if quantity == "marker":
        written = next(own for own in formulas.markers if marker in (None, own.name))
        observed = "observed mean, of those still followed"
        return AxisLabels(formulas.time, f"mean of {written.response.text}", observed)
    assert formulas.survival is not None
    time = "time" if formulas.survival.is_interval else formulas.survival.time.text
    competes = len(model.structure.hazards) > 1
    is_of_one = competes and len(causes) == 1 and causes[0] is not None
    alone = f" from {_in_words(causes[0])} alone" if is_of_one else ""
    if quantity == "rmst":
        return AxisLabels(time, f"restricted mean survival{alone}", observed="")
    if quantity == "survival":
        return AxisLabels(time, f"survival{alone}", "Kaplan-Meier", limits=(0, 1.02))
    of_cause = f" of {_in_words(causes[0])}" if is_of_one else ""
    if quantity == "state":
        of_state = f"being {causes[0]}" if len(causes) == 1 else "each state"
        return AxisLabels(time, f"probability of {of_state}", "Aalen-Johansen", limits=(0, 1.02))
    if quantity == "events":
        return AxisLabels(
            time, f"mean number of events{of_cause}", "observed mean", limits=(0, None)
        )
    observed = "Aalen-Johansen" if competes else "Kaplan-Meier"
    return AxisLabels(time, f"cumulative incidence{of_cause}", observed, limits=(0, None))


def _in_words(cause: Any) -> str:
    return f"cause {cause}" if str(cause).isdecimal() else str(cause)


def lines_of(
    model: Model,
    question: CurveQuestion,
    table: pd.DataFrame,
    *,
    with_observed: bool,
    names_cause: bool,
) -> list[CurveLine]:
    """One for each level in a table of `marginal`."""
    by = question.by_name
    levels = [(None, table)] if by is None else table.groupby(table.iloc[:, 0], sort=False)
    lines = []
    for level, rows in levels:
        group = "" if by is None else level if isinstance(level, str) else f"{by} = {level}"
        cause = _in_words(question.state or question.cause) if names_cause else ""
        line = CurveLine(group, cause, rows, has_jumps=_has_jumps(model, question.quantity))
        members = _members(model, by, level) if with_observed else None
        if members is not None:
            line = _with_observed(line, model, question, members)
        lines.append(line)
    return lines


def _members(model: Model, by: str | None, level: Any) -> Flags | None:
    """None unless the covariate divides the subjects into a few lasting groups."""
    if by is None:
        return np.ones(model.n_subjects, bool)
    with quietly():
        tables = (model.visit_tables, model.subject_table)
        own = first_values(model.codings, [by], *tables, model.data.ids)
    values = own.columns[by]
    if own.changing or (not is_text(values) and len(np.unique(values)) > _MOST_GROUPS):
        return None
    anyone = StandardPopulation(kinds=model.codings.kinds, columns={}, weights=np.ones(1))
    members = np.asarray(values == anyone.as_column(by, level)[0])
    return members if members.any() else None


def _with_observed(
    line: CurveLine, model: Model, question: CurveQuestion, members: Flags
) -> CurveLine:
    data = model.data
    if question.quantity == "marker":
        marker = data.markers[question.marker_in(model.structure).place]
        return line._replace(means=_means(marker, members))
    survival = data.events.take(np.flatnonzero(members))
    line = line._replace(at_risk=partial(_at_risk, survival))
    if question.quantity == "rmst" or (survival.intervals and _is_unseen(model, question)):
        return line
    times, values = _observed(model.structure, survival.exact, question)
    times = np.concatenate([[0.0], times, [survival.time.max()]])
    return line._replace(steps=(times, np.append(values, values[-1])))


def _is_unseen(model: Model, question: CurveQuestion) -> bool:
    """Beside an interval-censored event, only survival from exactly timed deaths is seen."""
    return not (model.structure.process and question.quantity == "survival")


def _observed(
    structure: Structure, survival: Survival, question: CurveQuestion
) -> tuple[Floats, Floats]:
    """The times of Aalen and Johansen's steps, and its values at 0 and after each."""
    acting = [hazard.status for hazard in question.hazards_in(structure)]
    status = survival.row_status * np.isin(survival.row_status, acting)
    process = structure.process
    targets = process.targets if process else np.append(-1, np.ones(len(structure.hazards), int))
    is_absorbing = process.is_absorbing if process else np.array([False, True])
    rows = StateRows(survival.start, survival.stop, survival.state, status)
    code = 1 + (question.cause_in(structure) or 0)
    cause = list(structure.hazards)[code - 1]
    if question.quantity == "incidence" and process and process.can_repeat(cause):
        # Its first event then leads to a state of its own.
        is_first = process.earlier_events(cause, survival.subject, status) == 0
        rows = StateRows(*(column[is_first] for column in rows))
        targets = np.where(np.arange(len(targets)) == code, len(is_absorbing), targets)
        is_absorbing = np.append(is_absorbing, True)
    found = aalen_johansen(rows, targets, len(is_absorbing))
    if question.quantity == "survival":
        return found.times, found.states[:, ~is_absorbing].sum(axis=1)
    if question.quantity == "state":
        return found.times, found.states[:, question.state_in(structure)]
    return found.times, found.events[:, code - 1]


def _at_risk(survival: Survival, times: Floats) -> Ints:
    has_entered = (survival.start < times[:, None]) | (survival.start == 0)
    return (has_entered & (survival.stop >= times[:, None])).sum(axis=1)


def _means(marker: Marker, members: Flags) -> tuple[Floats, Floats]:
    """At each time of a schedule, or else in equal intervals. A count is per unit of exposure."""
    rows = pd.DataFrame({"time": marker.time, "y": marker.y, "of": np.exp(marker.observed.offset)})
    rows["interval"] = marker.time
    if rows["time"].nunique() > 2 * _MOST_MEANS:
        rows["interval"] = np.ceil(marker.time / marker.time.max() * _MOST_MEANS)
    means = rows[members[marker.subject]].groupby("interval").mean()
    return means["time"].to_numpy(), (means["y"] / means["of"]).to_numpy()
