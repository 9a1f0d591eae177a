"""The small picture of a scenario's first dataset, which the report's description shows."""

import base64
import io
import warnings
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jmsim.data.new_rows import Outcomes
from jmsim.data.process import EventProcess
from jmsim.designs.terms import Columns
from jmsim.engine.hazard.kaplan_meier import StateRows, aalen_johansen
from jmsim.markup.text import figure_text
from jmsim.study.running import sample
from jmsim.study.running.datasets import Dataset

_MOST_MARKERS = 3
_PROFILES = 40
_HISTORIES = 15
_SYMBOLS = "oxs^vD"
_LEGEND: dict[str, Any] = {"fontsize": 6, "framealpha": 0.85, "edgecolor": "none", "borderpad": 0.2}
_LOOK: Any = {"font.size": 8, "axes.spines.top": False, "axes.spines.right": False}
_COLOURS = ("#9aa5b1", "#c0392b", "#2b7bba", "#c98a00")


def sample_picture(dataset: Dataset, design: object) -> str | None:
    """A PNG file in base 64, or None if the columns lack their usual names."""
    outcomes = sample.outcomes([dataset])
    if outcomes is None or not {"id", "time"} <= dataset.visits.keys() & dataset.subjects.keys():
        return None
    shown = getattr(design, "marker_names", [])[:_MOST_MARKERS]
    process = getattr(design, "process", None)
    examined = getattr(design, "examined", None)
    has_histories = bool(process or examined)
    has_curve = bool(process or not examined)  # Intervals alone give no Kaplan-Meier curve.
    has_curve &= bool(getattr(design, "cause_names", True))
    panels = len(shown) + has_histories + has_curve
    file = io.BytesIO()
    with mpl.rc_context(_LOOK), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(2.6 * panels, 2))
        spaces = {"left": 0.16 / panels, "right": 0.98, "bottom": 0.2, "top": 0.88}
        axes = figure.subplots(1, panels, squeeze=False, gridspec_kw=spaces)[0]
        ids = dataset.subjects["id"][sample.last_rows(dataset.subjects)]
        for ax, name in zip(axes, shown, strict=False):
            _draw_profiles(
                ax, dataset, name, dict(zip(ids[:_PROFILES], outcomes.status, strict=False))
            )
        if has_histories:
            _draw_histories(axes[len(shown)], dataset.subjects, process, examined and examined[0])
        if process and not examined:
            _draw_mean_histories(axes[-1], dataset.subjects, process)
        elif has_curve:
            _draw_survival(axes[-1], outcomes, "survival" if process else "free of any event")
        for ax in figure.axes:
            ax.set_xlabel("time")
            ax.locator_params(nbins=4)
        figure.savefig(file, format="png", dpi=100)
    return base64.b64encode(file.getvalue()).decode()


def _draw_profiles(ax: Any, dataset: Dataset, name: str, status_by_id: dict[Any, int]) -> None:
    visits = dataset.visits
    points = np.column_stack([visits["time"], visits[name]])
    is_seen = ~np.isnan(points[:, 1])
    paths = [points[is_seen & (visits["id"] == subject)] for subject in status_by_id]
    colours = [_COLOURS[min(int(code), len(_COLOURS) - 1)] for code in status_by_id.values()]
    ax.add_collection(LineCollection(paths, colors=colours, linewidth=0.7))
    ax.autoscale_view()
    ax.set_title(figure_text(name))


def _draw_survival(ax: Any, outcomes: Outcomes, title: str) -> None:
    curve = sample.survival_curve(outcomes)
    times = np.concatenate([[0], curve.times, [outcomes.time.max()]])
    ax.step(times, curve.at(times), where="post")
    ax.set(ylim=(0, 1.02), title=f"Kaplan-Meier, {title}")


def _draw_histories(
    ax: Any, table: Columns, process: EventProcess | None, examined: str | None
) -> None:
    """A line through each subject's follow-up, with its events, and a bar over any interval."""
    rows = {name: values[table["id"] <= _HISTORIES] for name, values in table.items()}
    ax.hlines(rows["id"], rows.get("start", 0), rows["time"], color=_COLOURS[0], linewidth=0.7)
    keys = {}
    if examined is not None:
        bar = {"color": _COLOURS[1], "linewidth": 3, "alpha": 0.5}
        keys[examined or "event"] = ax.hlines(rows["id"], rows["left"], rows["right"], **bar)
    for code, cause in enumerate(process.transitions if process else (), start=1):
        if (is_own := rows["event"] == code).any():
            style = {"color": _COLOURS[1 + (code - 1) % 3], "markersize": 3}
            symbol = _SYMBOLS[(code - 1) % len(_SYMBOLS)]
            (keys[cause or "event"],) = ax.plot(
                rows["time"][is_own], rows["id"][is_own], symbol, **style
            )
    ax.set(title=f"The first {rows['id'].max()} subjects", yticks=[], ylim=(_HISTORIES + 1, -2.5))
    _add_legend(ax, keys, loc="upper center", ncols=3, columnspacing=0.8)


def _draw_mean_histories(ax: Any, rows: Columns, process: EventProcess) -> None:
    state = process.states_of(rows["id"], rows["event"], first_state=0 * rows["event"])
    by_row = StateRows(rows["start"], rows["time"], state, rows["event"])
    found = aalen_johansen(by_row, process.targets, len(process.states))
    curves = dict(zip(process.states, found.states.T, strict=True))
    if not process.names_states:
        curves = {
            k or "event": own for k, own in zip(process.transitions, found.events.T, strict=True)
        }
    times = np.append(0, found.times)
    keys = {name: ax.step(times, values, where="post")[0] for name, values in curves.items()}
    ax.set_title("Proportion in each state" if process.names_states else "Mean number of events")
    _add_legend(ax, keys, loc="best")


def _add_legend(ax: Any, keys: dict[str, Any], **where: Any) -> None:
    """The texts are set afterwards, since one that starts with an underscore would be left out."""
    legend = ax.legend(list(keys.values()), [""] * len(keys), **_LEGEND, **where)
    for text, name in zip(legend.get_texts(), keys, strict=True):
        text.set_text(figure_text(name))
