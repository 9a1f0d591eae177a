"""One subject's figure: a row for each marker and one for events, and a column per landmark."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any, NamedTuple

import pandas as pd

from jmsim.arrays import Floats
from jmsim.markup.labels import UsersLabels
from jmsim.markup.text import figure_text
from jmsim.plots.of_predictions import band_in_words

# Okabe and Ito's colours. Lines differ in their dashes too, for print in grey.
_MARKER_COLOUR = "#0072B2"
_EVENT_COLOURS = ("#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_EVENT_DASHES = ("-", "--", "-.", ":")
_BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
_USED = {"color": "black", "markersize": 4}
_NOT_USED = {"color": "0.5", "markersize": 4, "markerfacecolor": "white"}
_EARLIER_EVENT: dict[str, Any] = {"marker": "x", "markersize": 5}
_SYMBOLS = {0: "o", -1: "v", 1: "^"}
_LANDMARK = {"color": "0.3", "linestyle": ":", "linewidth": 1}


class MarkerCourse(NamedTuple):
    name: str
    title: str
    """What is measured, such as log(bili)."""
    time: Floats
    value: Floats
    side: Floats
    """-1 at a lower detection limit, 1 at an upper one, and otherwise 0."""
    grades: dict[int, str]
    """The label of each value, if it is binary or ordinal."""


class SubjectCourse(NamedTuple):
    id: Any
    time_name: str
    landmarks: Floats
    used_until: Floats
    """Each landmark, with the margin within which a visit counts as at it."""
    horizon: float
    level: float
    markers: list[MarkerCourse]
    trajectories: pd.DataFrame
    """As `predict_markers` gives them."""
    events: pd.DataFrame
    """As `predict_survival` gives them, or with competing risks `predict_incidence`."""
    has_steps: bool
    """Whether those curves are step functions."""
    earlier_events: list[tuple[float, int]]
    """The time of each after which follow-up went on, and the place of its cause."""
    has_own_trajectory: bool
    """Without random effects, a marker's prediction is the population's mean."""


class _EventCurve(NamedTuple):
    words: str
    rows: pd.DataFrame
    style: dict[str, str]


def landmark_panels(course: SubjectCourse, labels: Mapping[str, str] | None) -> Any:
    import matplotlib.pyplot as plt

    words = UsersLabels(labels)
    titles = [words.of(marker.name, marker.title) for marker in course.markers]
    time_title = words.of(course.time_name)
    curves = _event_curves(course.events, words)
    words.refuse_unknown()

    rows = len(course.markers) + 1
    columns = len(course.landmarks)
    size = (max(2.3 * columns + 0.6, 5.5), 1.9 * rows + 1.3)
    figure, axes = plt.subplots(
        rows, columns, figsize=size, sharex=True, sharey="row", squeeze=False, layout="constrained"
    )
    for column, landmark, until in zip(axes.T, course.landmarks, course.used_until, strict=True):
        for ax, marker in zip(column, course.markers, strict=False):
            _draw_trajectory(ax, course.trajectories, marker, landmark)
            _draw_measurements(ax, marker, until, course.horizon)
        _draw_events(column[-1], curves, landmark, has_steps=course.has_steps)
        for time, cause in course.earlier_events:
            if time <= until:
                column[-1].plot(time, 0.06, color=curves[cause].style["color"], **_EARLIER_EVENT)
        column[0].set_title(f"Landmark {float(f'{landmark:.4g}'):g}", fontsize="medium")
        column[-1].set_xlabel(figure_text(time_title))
        for ax in column:
            ax.axvline(landmark, **_LANDMARK)
            ax.spines[["top", "right"]].set_visible(False)
            ax.margins(x=0.03)
    for ax, marker, title in zip(axes[:, 0], course.markers, titles, strict=False):
        ax.set_ylabel(figure_text(title))
        ticks: dict[float, str] = {
            grade: figure_text(word) for grade, word in marker.grades.items()
        }
        if 0 in ticks:  # A binary marker's curve is a probability.
            ticks |= {0.25: "0.25", 0.5: "0.5", 0.75: "0.75"}
        if ticks:
            ax.set_yticks(list(ticks), list(ticks.values()))
    if "cause" in course.events:
        axes[-1, 0].set(ylabel="Cumulative incidence", ylim=(0, 1.02))
    else:
        axes[-1, 0].set(ylabel="Survival probability", ylim=(0, 1.02))
    figure.suptitle(figure_text(f"Subject {course.id}"), fontsize="large")
    figure.align_ylabels()
    _add_legend(figure, course, curves)
    return axes


def _event_curves(events: pd.DataFrame, words: UsersLabels) -> list[_EventCurve]:
    parts = [("Predicted survival", events)]
    if "cause" in events:
        parts = [
            (words.of(cause, cause if isinstance(cause, str) else f"Cause {cause}"), rows)
            for cause, rows in events.groupby("cause", sort=False)
        ]
    styled = zip(parts, cycle(_EVENT_COLOURS), cycle(_EVENT_DASHES))
    return [
        _EventCurve(name, rows, {"color": colour, "linestyle": dashes})
        for (name, rows), colour, dashes in styled
    ]


def _draw_trajectory(ax: Any, table: pd.DataFrame, marker: MarkerCourse, landmark: float) -> None:
    rows = table[(table["marker"] == marker.name) & (table["landmark"] == landmark)]
    ax.plot(rows["time"], rows["prediction"], color=_MARKER_COLOUR)
    ax.fill_between(rows["time"], rows["ci_low"], rows["ci_high"], color=_MARKER_COLOUR, **_BAND)


def _draw_measurements(ax: Any, marker: MarkerCourse, used_until: float, horizon: float) -> None:
    is_used = marker.time <= used_until
    is_later = ~is_used & (marker.time <= horizon)
    for is_chosen, style in ((is_used, _USED), (is_later, _NOT_USED)):
        for side, symbol in _SYMBOLS.items():
            if (shown := is_chosen & (marker.side == side)).any():
                ax.plot(marker.time[shown], marker.value[shown], symbol, zorder=3, **style)


def _draw_events(ax: Any, curves: list[_EventCurve], landmark: float, *, has_steps: bool) -> None:
    for _, table, style in curves:
        rows = table[table["landmark"] == landmark]
        value = rows["incidence" if "cause" in rows else "survival"]
        ax.plot(rows["time"], value, drawstyle="steps-post" if has_steps else "default", **style)
        ax.fill_between(
            rows["time"],
            rows["ci_low"],
            rows["ci_high"],
            step="post" if has_steps else None,
            color=style["color"],
            **_BAND,
        )


def _add_legend(figure: Any, course: SubjectCourse, curves: list[_EventCurve]) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    def key(**style: Any) -> Any:
        return Line2D([], [], **style)

    entries = [("Measurement", key(marker="o", linestyle="", **_USED))] if course.markers else []
    if any((marker.time > course.used_until[0]).any() for marker in course.markers):
        entries.append(("Later measurement, not used", key(marker="o", linestyle="", **_NOT_USED)))
    for side, limit in ((-1, "Below"), (1, "Above")):
        if any((marker.side == side).any() for marker in course.markers):
            symbol = key(marker=_SYMBOLS[side], linestyle="", **_USED)
            entries.append((f"{limit} the detection limit", symbol))
    trajectory = "Predicted trajectory" if course.has_own_trajectory else "Population mean"
    entries += [(trajectory, key(color=_MARKER_COLOUR))] if course.markers else []
    if course.earlier_events:
        entries.append(("Earlier event", key(linestyle="", color="0.3", **_EARLIER_EVENT)))
    entries += [(figure_text(curve.words), key(**curve.style)) for curve in curves]
    if band := band_in_words(course.events, course.level):
        if "measurement" in set(course.trajectories.get("interval", ())):
            band += ",\nor for a marker's next measurement"
        entries.append((band, Patch(color="0.3", **_BAND)))
    texts, handles = zip(*entries, strict=True)
    legend = figure.legend(
        handles,
        [""] * len(texts),
        loc="outside lower center",
        ncols=3 if len(course.landmarks) > 2 else 2,
        frameon=False,
        fontsize="small",
    )
    # Set afterwards, since matplotlib may leave out a label that starts with an underscore.
    for label, text in zip(legend.get_texts(), texts, strict=True):
        label.set_text(text)
