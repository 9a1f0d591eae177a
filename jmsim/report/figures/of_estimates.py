"""Figures of the replicates' own estimates: box plots, and one method's against another's."""

from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from jmsim.arrays import Floats
from jmsim.report.figures import canvas
from jmsim.report.figures.canvas import MOST_PANELS, Drawing, left_out, named
from jmsim.report.findings import Findings
from jmsim.study.definition.spec import FigureSpec
from jmsim.study.names import CellKey, distinct, listed

_MOST_SCENARIOS = 12
_MOST_POINTS = 2000
_FARTHEST = 6  # Interquartile ranges beyond a quartile. A wilder estimate would flatten the rest.
_WIDTH = 0.8  # Of a scenario's boxes together.


def box_plots(findings: Findings, spec: FigureSpec) -> Drawing | None:
    """A panel for each parameter, in which each scenario has a box for each method."""
    rows = canvas.chosen_rows(findings, spec, ["mean"]).dropna(subset="value")
    if rows.empty:
        return None
    parameters = listed(spec.parameter) or distinct(rows["parameter"])
    parameters = [name for name in parameters if name in set(rows["parameter"])]
    every_scenario = distinct(rows["scenario"])
    scenarios = every_scenario[:_MOST_SCENARIOS]
    shown = parameters[:MOST_PANELS]
    colours = canvas.method_colours(rows["method"])
    stored = cache(partial(canvas.stored_estimates, findings))
    width = max(2.6, 0.8 + 0.28 * len(scenarios) * (len(colours) + 1))
    figure, axes = canvas.wrapped_panels(
        len(shown), per_row=max(int(11 // width), 1), width=width, height=2.7
    )
    beyond = 0
    for ax, parameter in zip(axes, shown, strict=True):
        of_panel = rows[(rows["parameter"] == parameter) & rows["scenario"].isin(scenarios)]
        boxes = []
        for scenario, method in zip(of_panel["scenario"], of_panel["method"], strict=True):
            estimates = stored(scenario, method)[parameter]["estimate"]
            boxes.append(estimates[np.isfinite(estimates)])
            offset = (list(colours).index(method) + 0.5) / len(colours) - 0.5
            _draw_box(
                ax,
                boxes[-1],
                true=findings.value(CellKey(scenario, method, parameter, "true")),
                centre=scenarios.index(scenario) + _WIDTH * offset,
                width=_WIDTH / len(colours),
                colour=colours[method],
            )
        beyond += _leave_out_the_wild(ax, boxes)
        names = [named(findings, "scenario", name) for name in scenarios]
        is_crowded = max(map(len, names)) * len(names) > 10 * width
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
        ax.set_xticks(range(len(names)), names, **slant)
        ax.set(title=named(findings, "parameter", parameter), xlim=(-0.5, len(names) - 0.5))
    figure.supylabel("estimate", fontsize="medium")
    canvas.add_method_legend(figure, findings, colours)
    caption = (
        "The estimates of all replicates. A box spans the quartiles, and its whiskers extend by "
        "up to 1.5 interquartile ranges. A dashed line marks the true value."
    )
    if beyond:
        caption += f" Estimates that lie beyond the axes: {beyond:,}."
    caption += left_out(len(shown), len(parameters), "parameters")
    return Drawing(figure, caption + left_out(len(scenarios), len(every_scenario), "scenarios"))


def _draw_box(
    ax: Any, estimates: Floats, *, true: float, centre: float, width: float, colour: Any
) -> None:
    ax.boxplot(
        estimates,
        positions=[centre],
        widths=0.8 * width,
        patch_artist=True,
        manage_ticks=False,
        boxprops={"facecolor": colour, "linewidth": 0.7},
        medianprops={"color": "black"},
        whiskerprops={"linewidth": 0.7},
        capprops={"linewidth": 0.7},
        flierprops={"markersize": 2, "markeredgecolor": colour},
    )
    if np.isfinite(true):
        ends = [centre - width / 2, centre + width / 2]
        ax.plot(ends, [true, true], color="#c0392b", linestyle="--", linewidth=1, zorder=4)


def _leave_out_the_wild(ax: Any, boxes: list[Floats]) -> int:
    """Narrow the axis if it needs that, and count the estimates that are then beyond it."""
    if not boxes:
        return 0
    low, high = np.transpose([np.quantile(box, [0.25, 0.75]) for box in boxes])
    reach = _FARTHEST * (high - low).max()
    every = np.concatenate(boxes)
    is_shown = (every >= low.min() - reach) & (every <= high.max() + reach)
    if is_shown.all() or not reach:
        return 0
    truths = [line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == "--"]
    visible = np.append(every[is_shown], truths)
    margin = 0.05 * np.ptp(visible)
    bottom, top = ax.set_ylim(visible.min() - margin, visible.max() + margin)
    return int(np.count_nonzero((every < bottom) | (every > top)))


def scatter_plots(findings: Findings, spec: FigureSpec) -> Drawing | None:
    """Each method against the first that is named, or else against the study's reference."""
    rows = canvas.chosen_rows(findings, spec.model_copy(update={"method": None}), ["mean"])
    methods = listed(spec.method)
    pairs = []
    for (scenario, parameter), own in rows.groupby(["scenario", "parameter"], sort=False):
        first = methods[0] if len(methods) > 1 else findings.study.reference_in(scenario)
        having = list(own.dropna(subset="value")["method"])
        others = [name for name in methods or having if name != first and name in having]
        pairs += [(scenario, parameter, first, other) for other in others if first in having]
    if not pairs:
        return None
    shown = pairs[:MOST_PANELS]
    stored = cache(partial(canvas.stored_estimates, findings))
    figure, axes = canvas.wrapped_panels(len(shown), per_row=4, width=2.7, height=2.8)
    is_thinned = False
    for ax, (scenario, parameter, first, other) in zip(axes, shown, strict=True):
        x, y = (stored(scenario, name)[parameter]["estimate"] for name in (first, other))
        is_thinned |= len(x) > _MOST_POINTS
        true_values = [
            findings.value(CellKey(scenario, k, parameter, "true")) for k in (first, other)
        ]
        _draw_pairs(ax, x[:_MOST_POINTS], y[:_MOST_POINTS], true_values)
        title = (
            f"{named(findings, 'scenario', scenario)}\n{named(findings, 'parameter', parameter)}"
        )
        ax.set_title(title, fontsize="small")
        ax.set(xlabel=named(findings, "method", first), ylabel=named(findings, "method", other))
    caption = (
        "Two methods' estimates from the same datasets. They are equal on the diagonal, and dashed "
        "lines are the true values."
    )
    if is_thinned:
        caption += f" The first {_MOST_POINTS:,} replicates are shown."
    return Drawing(figure, caption + left_out(len(shown), len(pairs), "panels"))


def _draw_pairs(ax: Any, x: Floats, y: Floats, true_values: list[float]) -> None:
    ax.plot(x, y, "o", markersize=2.5, alpha=0.6, markeredgewidth=0)
    for draw_line, true in zip((ax.axvline, ax.axhline), true_values, strict=True):
        if np.isfinite(true):
            draw_line(true, color="#c0392b", linestyle="--", linewidth=0.8)
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    span = min(ends), max(ends)
    ax.plot(span, span, color="0.5", linewidth=0.8, zorder=0)
    ax.set(xlim=span, ylim=span)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4))
