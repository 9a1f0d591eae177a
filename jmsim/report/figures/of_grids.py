"""Figures of how a measure changes from scenario to scenario, or with the sample size."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmsim.markup.text import figure_text
from jmsim.report.figures import canvas
from jmsim.report.figures.canvas import MOST_PANELS, Drawing, left_out, named
from jmsim.report.findings import Findings
from jmsim.study.definition.spec import FigureSpec
from jmsim.study.definition.study import Scenario, Study
from jmsim.study.names import distinct, listed
from jmsim.study.performance.measures import Z, at_level
from jmsim.study.sample_size.search import PowerCurve

_MOST_LOOP_PANELS = 6


class _PowerPanel(NamedTuple):
    title: str
    axis: str
    grid: str | None


def power(findings: Findings, spec: FigureSpec) -> Drawing | None:
    rows = canvas.chosen_rows(findings, spec, ["rejection_rate"])
    if not spec.parameter:
        rows = rows[rows["parameter"].isin(findings.study.test_names)]
    if rows.empty:
        return None
    panel_of_row = []
    positions = []
    for name, test in zip(rows["scenario"], rows["parameter"], strict=True):
        scenario = findings.study.scenarios[name]
        panel = _power_panel(findings, scenario, test, spec.x)
        panel_of_row.append(panel)
        positions.append(scenario.levels.get(panel.axis, scenario.name))
    rows = rows.assign(x=positions)
    colours = canvas.method_colours(rows["method"])
    panels = distinct(panel_of_row)
    shown = panels[:MOST_PANELS]
    figure, axes = canvas.wrapped_panels(len(shown), per_row=4, width=2.8, height=2.6, sharey=True)
    for ax, panel in zip(axes, shown, strict=True):
        _draw_power(ax, rows[[name == panel for name in panel_of_row]], colours)
        ax.axhline(1 - findings.study.spec.level, color="0.5", linewidth=0.8, linestyle="--")
        ax.set(title=panel.title, xlabel=figure_text(panel.axis))
    figure.supylabel("rejection rate", fontsize="medium")
    canvas.add_method_legend(figure, findings, colours)
    caption = (
        "Rejection rates, with 95% Monte Carlo intervals: the power, or the type I error under "
        "the null hypothesis. The dashed line is the {alpha} level."
    )
    caption = at_level(caption, findings.study.spec.level)
    return Drawing(figure, caption + left_out(len(shown), len(panels), "panels"))


def _power_panel(findings: Findings, scenario: Scenario, test: str, x: str | None) -> _PowerPanel:
    """Power runs along the axis `x`, or else the last. The other axes' levels give the panel."""
    along = x if x and x in scenario.levels else next(reversed(scenario.levels), "scenario")
    title = [named(findings, "parameter", test)]
    for axis, level in scenario.levels.items():
        if axis == along:
            continue
        has_label = findings.study.label(level) != level
        title.append(
            named(findings, axis, level) if has_label else figure_text(f"{axis} = {level}")
        )
    return _PowerPanel(", ".join(title), along, scenario.grid)


def _draw_power(ax: Any, rows: pd.DataFrame, colours: dict[str, Any]) -> None:
    for method, points in rows.groupby("method", sort=False):
        numbers = pd.to_numeric(points["x"], errors="coerce")
        x = numbers if numbers.notna().all() else points["x"].map(figure_text)
        reach = Z * points["mcse"]
        ax.errorbar(x, points["value"], reach, marker="o", markersize=3, color=colours[method])
    ax.set_ylim(-0.02, 1.02)


def nested_loop(findings: Findings, spec: FigureSpec) -> Drawing | None:
    """Ruecker and Schwarzer (2014): all of a grid's scenarios in a row, its axes as steps below."""
    study = findings.study
    rows = canvas.chosen_rows(findings, spec, listed(spec.measure) or ["bias"])
    grids = [grid for name in rows["scenario"] if (grid := study.scenarios[name].grid)]
    if not grids:
        return None
    scenarios = study.chosen(grids[:1])
    names = [scenario.name for scenario in scenarios]
    rows = rows[rows["scenario"].isin(names)]
    colours = canvas.method_colours(rows["method"])
    groups = list(rows.groupby(["parameter", "measure"], sort=False))
    shown = groups[:_MOST_LOOP_PANELS]
    heights = [1.0 for _ in shown]
    heights.append(0.35 * len(scenarios[0].levels))
    figure, axes = canvas.panels(
        rows=len(heights), width=8.5, height=1.7, sharex=True, height_ratios=heights
    )
    edges = np.arange(len(scenarios) + 1)
    for ax, ((parameter, measure), selected) in zip(axes[:-1, 0], shown, strict=True):
        for method, points in selected.groupby("method", sort=False):
            values = points.set_index("scenario")["value"].reindex(names)
            ax.stairs(values, edges, baseline=None, color=colours[method], linewidth=1.5)
        ax.axhline(study.spec.level if "coverage" in measure else 0, color="0.5", linewidth=0.8)
        ax.set_title(named(findings, "parameter", parameter), loc="left")
        ax.set_ylabel(named(findings, "measure", measure))
    _draw_levels(axes[-1, 0], study, scenarios)
    canvas.add_method_legend(figure, findings, colours)
    caption = (
        "Nested-loop plot: the grid's scenarios side by side, with their levels as steps below."
    )
    return Drawing(figure, caption + left_out(len(shown), len(groups), "panels"))


def _draw_levels(ax: Any, study: Study, scenarios: list[Scenario]) -> None:
    """A line of steps for each axis of the grid, one under another."""
    axis_names = list(scenarios[0].levels)
    edges = np.arange(len(scenarios) + 1)
    for depth, axis in enumerate(axis_names):
        levels = distinct(scenario.levels[axis] for scenario in scenarios)
        ranks = np.array([levels.index(scenario.levels[axis]) for scenario in scenarios])
        heights = ranks / max(len(levels) - 1, 1) * 0.45 - depth
        ax.stairs(heights, edges, baseline=None, color="0.3")
        legend = f"{axis}: {', '.join(map(study.label, levels))}"
        ax.text(0, 0.55 - depth, figure_text(legend), fontsize="small")
    ax.set_ylim(0.9 - len(axis_names), 0.9)
    ax.set_xticks([])
    ax.axis("off")


def power_curves(findings: Findings, spec: FigureSpec) -> Drawing | None:
    stored = findings.sample_sizes
    wanted = findings.study.sample_size
    if not (stored and wanted):
        return None
    chosen = [scenario.name for scenario in findings.study.chosen(listed(spec.scenario))]
    searches = [
        curve | answer
        for curve, answer in zip(stored.provenance["curves"], stored.table.to_pylist(), strict=True)
        if curve["scenario"] in (chosen or [curve["scenario"]])
        and curve["method"] in (listed(spec.method) or [curve["method"]])
    ]
    if not searches:
        return None
    scenarios = distinct(search["scenario"] for search in searches)
    shown = scenarios[:MOST_PANELS]
    colours = canvas.method_colours(search["method"] for search in searches)
    figure, axes = canvas.wrapped_panels(len(shown), per_row=3, width=3.6, height=2.8, sharey=True)
    for ax, scenario in zip(axes, shown, strict=True):
        for search in searches:
            if search["scenario"] == scenario:
                _draw_search(ax, search, colours[search["method"]])
        ax.axhline(wanted.power, color="0.5", linewidth=0.8, linestyle="--")
        ax.set(title=named(findings, "scenario", scenario), xlabel="subjects", ylim=(0, 1.02))
    figure.supylabel("power", fontsize="medium")
    canvas.add_method_legend(figure, findings, colours)
    caption = (
        "Power at the sample sizes that were simulated, with 95% Monte Carlo intervals and the "
        "fitted curve. The band is the Monte Carlo interval of the required sample size."
    )
    return Drawing(figure, caption + left_out(len(shown), len(scenarios), "scenarios"))


def _draw_search(ax: Any, search: dict[str, Any], colour: Any) -> None:
    subjects, fits, rejections = map(np.array, search["points"].values())
    power = rejections / fits
    reach = Z * np.sqrt(power * (1 - power) / fits)
    ax.errorbar(subjects, power, reach, linestyle="", marker="o", markersize=3, color=colour)
    if search["subjects"] is not None:
        sizes = np.linspace(0.4, 1.8, 50) * search["subjects"]
        curve = PowerCurve(np.array(search["coefficients"]), covariance=np.empty(0))
        ax.plot(sizes, curve.power(sizes), color=colour)
        high = min(search["subjects_high"], sizes[-1])
        ax.axvspan(search["subjects_low"], high, color=colour, alpha=0.2, linewidth=0)
