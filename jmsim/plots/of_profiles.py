"""Plots of each subject's measurements in time, for a fit and for a study's report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.data.formula.bases import ns
from jmsim.data.model_data import Marker, ModelData
from jmsim.errors import counted

Subsets = dict[str, Flags]
"""Of the subjects, by their labels."""

_MOST_PROFILES = 500  # In a panel. A mean is of all its subjects.
_FEWEST_TIMES_FOR_A_SPLINE = 5


def outcome_subsets(data: ModelData, causes: Sequence[str] = ()) -> Subsets:
    """`causes` are their names, if they have any."""
    status = data.events.status
    numbered = [f"Cause {code}" for code in range(1, status.max() + 1)]
    names = ["Censored", *(causes or (numbered if len(numbered) > 1 else ["Event"]))]
    return {
        f"{names[code]} ({counted(count, 'subject')})": status == code
        for code, count in zip(*np.unique(status, return_counts=True), strict=True)
    }


def profiles(
    data: ModelData,
    columns: Subsets | None = None,
    colours: Subsets | None = None,
    *,
    grid: Any = None,
    from_exit: bool = False,
) -> list[Any]:
    """A row of axes for each marker. `grid` is where to draw, and by default a new figure."""
    everyone = {"": np.ones(data.n_subjects, bool)}
    columns = columns or everyone
    groups = list((colours or everyone).values())
    if grid is None:
        grid = _new_grid(len(data.markers), len(columns))
    for row, marker, written in zip(grid, data.markers, data.formulas.markers, strict=True):
        time = marker.time - data.events.time[marker.subject] if from_exit else marker.time
        for ax, is_in_column in zip(row, columns.values(), strict=True):
            _draw_panel(ax, marker, time, [is_in_column & group for group in groups])
        row[0].set_ylabel(marker.response.text, parse_math=False)
        if marker.labels:
            codes = np.arange(len(marker.labels)) + (written.range.labels == "grades")
            row[0].set_yticks(codes, marker.labels, parse_math=False)
    for top, bottom, (title, members) in zip(grid[0], grid[-1], columns.items(), strict=True):
        top.set_title(title, parse_math=False)
        label = data.time_name
        if from_exit:
            origin = "the event" if data.events.status[members].any() else "censoring"
            label = f"time from {origin}" if label == "time" else f"time from {origin} ({label})"
        bottom.set_xlabel(label, parse_math=False)
    if colours:
        _add_legend(grid[0, 0].figure, list(colours))
    return list(grid.flat)


def _new_grid(rows: int, columns: int) -> Any:
    import matplotlib.pyplot as plt

    size = (1.6 + 3.2 * columns, 0.8 + 2.6 * rows)
    shared: dict[str, Any] = {"sharex": True, "sharey": "row", "squeeze": False}
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **shared)[1]


def _draw_panel(ax: Any, marker: Marker, time: Floats, groups: list[Flags]) -> None:
    from matplotlib.collections import LineCollection

    starts = marker.starts(len(groups[0]))
    points = np.column_stack([time, marker.y])
    subjects = np.flatnonzero(np.any(groups, axis=0) & (np.diff(starts) > 0))
    if not len(subjects):
        return
    # Evenly through the data, which may be sorted by group.
    shown = subjects[
        np.linspace(0, len(subjects) - 1, min(len(subjects), _MOST_PROFILES), dtype=int)
    ]
    paths = [points[starts[i] : starts[i + 1]] for i in shown]
    palette = [f"C{k}" for k in range(len(groups))] if len(groups) > 1 else ["0.35"]
    colours = np.array(palette)[np.argmax(groups, axis=0)[shown]]
    ax.add_collection(LineCollection(paths, colors=colours, linewidth=0.5, alpha=0.3))
    is_single = np.diff(starts)[shown] == 1  # One measurement makes no line.
    if is_single.any():
        lone = points[starts[shown[is_single]]]
        ax.scatter(*lone.T, s=4, c=colours[is_single], alpha=0.5, linewidths=0)
    for k, group in enumerate(groups):
        if (rows := group[marker.subject]).any():
            curve = _mean_curve(time[rows], marker.y[rows])
            ax.plot(*curve, color=f"C{k}", linewidth=2.2)
    ax.autoscale_view()


def _mean_curve(time: Floats, y: Floats) -> tuple[Floats, Floats]:
    """A natural spline by least squares; or with few distinct times, the mean at each."""
    distinct, place = np.unique(time, return_inverse=True)
    if len(distinct) < _FEWEST_TIMES_FOR_A_SPLINE:
        return distinct, np.bincount(place, y) / np.bincount(place)
    # Measurements are densest near the time from which they are counted.
    near, far = sorted(distinct[[0, -1]], key=abs)
    knot = near + (far - near) / 4
    learnt: dict = {}  # The boundary knots, from the first call.

    def basis(times: Floats) -> Floats:
        return np.column_stack([np.ones(len(times)), ns(times, knots=knot, learnt=learnt)])

    coefficients = np.linalg.lstsq(basis(time), y)[0]
    grid = np.linspace(distinct[0], distinct[-1], 60)
    return grid, np.clip(basis(grid) @ coefficients, y.min(), y.max())


def _add_legend(figure: Any, labels: list[str]) -> None:
    from matplotlib.lines import Line2D

    lines = [Line2D([], [], color=f"C{k}", linewidth=2.2) for k in range(len(labels))]
    columns = min(len(labels), 3)
    legend = figure.legend(lines, labels, loc="outside upper center", ncols=columns, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
