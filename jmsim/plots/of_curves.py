"""Plots of a population's curves, and of effects that change with time."""

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmsim.arrays import Floats, Ints
from jmsim.plots.layout import panels

_DASHES = ("-", "--", ":", "-.")
_ROW = 13  # The height of a row of numbers at risk, in points.
_BELOW_THE_LABEL = 46


class CurveLine(NamedTuple):
    group: str
    cause: str
    table: pd.DataFrame
    has_jumps: bool
    steps: tuple[Floats, Floats] | None = None
    means: tuple[Floats, Floats] | None = None
    at_risk: Callable[[Floats], Ints] | None = None


class AxisLabels(NamedTuple):
    time: str
    quantity: str
    observed: str
    limits: tuple[float | None, float | None] = (None, None)


def population_curves(lines: Sequence[CurveLine], labels: AxisLabels, ax: Any) -> Any:
    """Colours tell the groups apart, and dashes the causes; or without groups, colours do."""
    from matplotlib.lines import Line2D

    has_counts = any(line.at_risk for line in lines)
    ax = ax or panels(1, 6.4, 4.8 if has_counts else 4.2)[0]
    keys = dict.fromkeys(line.group or line.cause for line in lines)
    colours = {key: f"C{place}" for place, key in enumerate(keys)}
    dashes = dict(zip(dict.fromkeys(line.cause for line in lines), cycle(_DASHES), strict=False))
    entries = []
    for line in lines:
        rows = line.table.sort_values("time")
        colour = colours[line.group or line.cause]
        drawstyle, step = ("steps-post", "post") if line.has_jumps else ("default", None)
        label = ", ".join(filter(None, [line.group, line.cause])) or "model"
        of_line = {"color": colour, "lw": 2, "drawstyle": drawstyle, "label": label}
        entries += ax.plot(rows["time"], rows["estimate"], dashes[line.cause], **of_line)
        of_band = {"color": colour, "alpha": 0.15, "lw": 0, "step": step}
        ax.fill_between(rows["time"], rows["ci_low"], rows["ci_high"], **of_band)
        if line.steps:
            shown = 1 + np.searchsorted(line.steps[0], rows["time"].max(), "right")
            ax.step(*(part[:shown] for part in line.steps), where="post", color=colour, lw=0.7)
        if line.means:
            ax.plot(*line.means, "o", color=colour, markersize=4, fillstyle="none")
    if any(line.steps for line in lines):
        entries.append(Line2D([], [], color="0.3", lw=0.7, label=labels.observed))
    if any(line.means for line in lines):
        style: dict[str, Any] = {"marker": "o", "markersize": 4, "fillstyle": "none", "ls": ""}
        entries.append(Line2D([], [], color="0.3", label=labels.observed, **style))
    times = lines[0].table["time"]
    if times.max() > times.min():
        ax.set_xlim(times.min(), times.max())
    ax.set_ylim(*labels.limits)
    ax.set_xlabel(labels.time, parse_math=False)
    ax.set_ylabel(labels.quantity, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if len(entries) > 1:
        legend = ax.legend(entries, [entry.get_label() for entry in entries], frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    counts = {line.group: line.at_risk for line in lines if line.at_risk}
    if counts:
        _numbers_at_risk(ax, counts, colours)
    return ax


def _numbers_at_risk(
    ax: Any, counts: dict[str, Callable[[Floats], Ints]], colours: dict[str, str]
) -> None:
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)

    def write(text: str, time: float, row: int, shift: float = 0, **style: Any) -> None:
        offset = (shift, -_BELOW_THE_LABEL - _ROW * row)
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        ax.annotate(text, (time, 0), offset, fontsize="small", parse_math=False, **place, **style)

    write("at risk", low, 0, shift=-20, ha="right", style="italic")
    for row, (group, at_risk) in enumerate(counts.items(), start=int(any(counts))):
        colour = colours.get(group, "black")
        write(group, low, row, shift=-20, ha="right", color=colour)
        for tick, count in zip(ticks, at_risk(ticks), strict=True):
            write(f"{count:,}", tick, row, ha="center", color=colour)


def effects_in_time(table: pd.DataFrame, time_label: str) -> list[Any]:
    """A panel for each term's hazard ratio."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    terms = table.groupby("term", sort=False)
    axes = panels(terms.ngroups, 4.6, 3.6)
    for ax, (term, rows) in zip(axes, terms, strict=True):
        ax.plot(rows["time"], rows["hazard_ratio"], lw=2)
        ax.fill_between(rows["time"], rows["ci_low"], rows["ci_high"], alpha=0.15, lw=0)
        ax.axhline(1, color="black", linewidth=0.8)
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        if high / low > 4:
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1e3 else (1,)))
            ax.yaxis.set_minor_formatter(NullFormatter())
        else:
            ax.yaxis.set_minor_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.set_title(term, fontsize="medium", parse_math=False)
        ax.set_xlabel(time_label, parse_math=False)
        ax.set_ylabel("hazard ratio")
        ax.spines[["top", "right"]].set_visible(False)
    return axes
