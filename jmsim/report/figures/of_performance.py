"""Figures of each parameter's bias and coverage, and of our values against a paper's."""

from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.ticker import MaxNLocator

from jmsim.arrays import Floats
from jmsim.markup.text import figure_text
from jmsim.prediction.levels import as_percentage
from jmsim.report.figures import canvas
from jmsim.report.figures.canvas import MOST_PANELS, VERDICT_COLOURS, Drawing, left_out, named
from jmsim.report.findings import Findings
from jmsim.study.definition.spec import FigureSpec
from jmsim.study.names import CellKey, distinct
from jmsim.study.performance.measures import Z, at_level
from jmsim.study.verdicts.published import parse_printed

_MOST_PARAMETERS = 60
_MOST_INTERVALS = 1000


def bias(findings: Findings, spec: FigureSpec) -> Drawing | None:
    rows = canvas.chosen_rows(findings, spec, ["bias"])
    if rows.empty:
        return None
    scenarios = distinct(rows["scenario"])
    shown = scenarios[:MOST_PANELS]
    colours = canvas.method_colours(rows["method"])
    tallest = min(rows.groupby("scenario")["parameter"].nunique().max(), _MOST_PARAMETERS)
    figure, axes = canvas.wrapped_panels(
        len(shown),
        per_row=2 if len(shown) == 4 else 3,
        width=4.2,
        height=0.8 + tallest * (0.13 + 0.05 * len(colours)),
    )
    on_the_left = None
    for ax, scenario in zip(axes, shown, strict=True):
        of_scenario = rows[rows["scenario"] == scenario]
        _draw_biases(ax, findings, of_scenario, colours)
        ax.set_title(named(findings, "scenario", scenario))
        # Long names, repeated in every panel, would leave no room for the points.
        parameters = distinct(of_scenario["parameter"])
        ax.tick_params(labelleft=ax.get_subplotspec().is_first_col() or parameters != on_the_left)
        on_the_left = parameters
    canvas.add_method_legend(figure, findings, colours)
    caption = "Bias, with 95% Monte Carlo intervals."
    return Drawing(figure, caption + left_out(len(shown), len(scenarios), "scenarios"))


def _draw_biases(ax: Any, findings: Findings, rows: pd.DataFrame, colours: dict[str, Any]) -> None:
    parameters = distinct(rows["parameter"])[:_MOST_PARAMETERS]
    for k, (method, colour) in enumerate(colours.items()):
        points = rows[(rows["method"] == method) & rows["parameter"].isin(parameters)]
        offset = 0.6 * ((k + 0.5) / len(colours) - 0.5)  # Methods lie side by side.
        height = points["parameter"].map(parameters.index).astype(float) + offset
        reach = Z * points["mcse"].fillna(0)
        ax.errorbar(points["value"], height, xerr=reach, fmt="o", markersize=3, color=colour)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_yticks(range(len(parameters)), [named(findings, "parameter", p) for p in parameters])
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set(xlabel="bias", ylim=(len(parameters) - 0.4, -0.6))


def zip_plot(findings: Findings, spec: FigureSpec) -> Drawing | None:
    rows = canvas.chosen_rows(findings, spec, ["coverage"])
    if rows.empty:
        return None
    level = findings.study.spec.level
    worst = (rows["value"] - level).abs().nlargest(MOST_PANELS)
    shown = rows.loc[worst.index.sort_values()]
    by_run = shown.groupby(["scenario", "method"], sort=False)
    longest = by_run.size().max()
    figure, axes = canvas.wrapped_panels(
        len(shown), per_row=longest if 2 <= longest <= 4 else 4, width=3, height=2.4, sharey=True
    )
    unused = iter(axes)
    for (name, method), run in by_run:
        estimates = canvas.stored_estimates(findings, name, method)
        where = f"{named(findings, 'scenario', name)}, {named(findings, 'method', method)}"
        for parameter, coverage in zip(run["parameter"], run["value"], strict=True):
            ax = next(unused)
            true = findings.value(CellKey(name, method, parameter, "true"))
            _draw_zip(ax, estimates[parameter], true, level)
            title = f"{where}\n{named(findings, 'parameter', parameter)}: {coverage:.1%}"
            ax.set_title(title, fontsize="small")
    figure.supylabel("centile of |z|", fontsize="medium")
    caption = (
        "Zip plots of coverage. Each replicate's {level} interval is ranked by how many SEs its "
        "estimate lies from the true value. Red intervals miss the true value."
    )
    caption = at_level(caption, level)
    if len(shown) < len(rows):
        caption += (
            f" Of {len(rows)}, these are the {len(shown)} whose coverage is farthest from "
            f"{as_percentage(level)}."
        )
    return Drawing(figure, caption)


def _draw_zip(ax: Any, numbers: dict[str, Floats], true: float, level: float) -> None:
    has_interval = ~np.isnan(numbers["ci_low"]) & ~np.isnan(numbers["ci_high"])
    far = 1e6 * (1 + abs(true))  # Where the open end of an interval is drawn to.
    low = np.nan_to_num(numbers["ci_low"][has_interval], neginf=-far)
    high = np.nan_to_num(numbers["ci_high"][has_interval], posinf=far)
    with np.errstate(all="ignore"):
        distance = np.abs((low + high) / 2 - true) / (high - low)
    step = len(low) // _MOST_INTERVALS + 1
    order = np.argsort(distance)[::step]
    low = low[order]
    high = high[order]
    covers = (low <= true) & (true <= high)
    colours = np.where(covers, VERDICT_COLOURS["agrees"], VERDICT_COLOURS["differs"])
    centiles = 100 * np.arange(1, len(low) + 1) / len(low)
    ax.hlines(centiles, low, high, colors=colours, linewidth=0.5)
    ax.axvline(true, color="black", linewidth=0.8)
    ax.axhline(100 * level, color="0.3", linewidth=0.8, linestyle="--")
    farther_end = np.maximum(np.abs(low - true), np.abs(high - true))
    reach = 1.3 * max(np.quantile(farther_end, 0.9), 1e-12)
    ax.set_xlim(true - reach, true + reach)
    ax.xaxis.set_major_locator(MaxNLocator(4))


_LARGEST_GAP = 5
_POINTS = {
    "hue": "verdict",
    "palette": VERDICT_COLOURS,
    "s": 14,
    "linewidth": 0,
    "alpha": 0.75,
    "legend": False,
}


def agreement(findings: Findings, spec: FigureSpec) -> Drawing | None:
    cells = findings.comparison.dropna(subset="value")
    if cells.empty:
        return None
    printed = map(parse_printed, cells["published"], cells["measure"])
    cells = cells.assign(printed=list(map(float, printed)))
    figure, axes = canvas.panels(columns=2, width=4.6, height=3.8)
    _draw_ours_against_print(axes[0, 0], cells)
    _draw_gaps(axes[0, 1], cells)
    canvas.add_legend(figure, VERDICT_COLOURS)
    caption = (
        "Our values against the published values, for every cell. A cell agrees inside the grey "
        f"band; differences beyond {_LARGEST_GAP} tolerances are drawn at {_LARGEST_GAP}."
    )
    return Drawing(figure, caption)


def _draw_ours_against_print(ax: Any, cells: pd.DataFrame) -> None:
    # Log-likelihoods and criteria would leave the rest in a corner.
    small = cells[cells["parameter"] != "model"]
    sns.scatterplot(small, x="printed", y="value", ax=ax, **_POINTS)
    ax.axline((0, 0), (1, 1), color="0.6", linewidth=0.8, zorder=0)
    ax.set_xscale("symlog", linthresh=0.1)
    ax.set_yscale("symlog", linthresh=0.1)
    ax.set(xlabel="printed", ylabel="ours")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")


def _draw_gaps(ax: Any, cells: pd.DataFrame) -> None:
    tables = distinct(cells["table"])
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(cells))
    gap = (cells["value"] - cells["printed"]) / cells["tolerance"]
    points = cells.assign(
        place=cells["table"].map(tables.index) + jitter, gap=gap.clip(-_LARGEST_GAP, _LARGEST_GAP)
    )
    sns.scatterplot(points, x="place", y="gap", ax=ax, **_POINTS)
    ax.axhspan(-1, 1, color="0.92", zorder=0)
    ax.set_xticks(range(len(tables)), [figure_text(f"Table {table}") for table in tables])
    ax.set(xlabel="", ylabel="(ours - printed) / tolerance")
