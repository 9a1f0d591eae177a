"""What the figures share: their look, their grids of panels, and the rows they may show."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd
import pyarrow.parquet as pq
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from seaborn import color_palette

from jmsim.report.findings import Findings
from jmsim.study.definition.spec import FigureSpec
from jmsim.study.names import distinct, listed
from jmsim.study.performance.parameters import ByParameter, by_parameter

MOST_PANELS = 12
VERDICT_COLOURS = {"agrees": "#2b7bba", "explained": "#c98a00", "differs": "#c0392b"}


class Drawing(NamedTuple):
    figure: Figure
    caption: str


def panels(
    *, rows: int = 1, columns: int = 1, width: float, height: float, **shared: Any
) -> tuple[Figure, Any]:
    """A figure and its grid of axes. `width` and `height` are one panel's, in inches."""
    size = (max(width * columns, 5) + 0.6, height * rows + 0.7)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def wrapped_panels(count: int, *, per_row: int, **sizes: Any) -> tuple[Figure, list[Any]]:
    columns = min(count, per_row)
    figure, grid = panels(rows=math.ceil(count / columns), columns=columns, **sizes)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def method_colours(methods: Iterable[str]) -> dict[str, Any]:
    names = distinct(methods)
    return dict(zip(names, color_palette("colorblind", len(names)), strict=True))


def add_legend(figure: Figure, colours: dict[str, Any]) -> None:
    handles = [Line2D([], [], color=colour, marker="o") for colour in colours.values()]
    columns = min(len(colours), 4)
    figure.legend(handles, list(colours), loc="outside upper center", ncols=columns, frameon=False)


def add_method_legend(figure: Figure, findings: Findings, colours: dict[str, Any]) -> None:
    labelled = {named(findings, "method", method): colour for method, colour in colours.items()}
    add_legend(figure, labelled)


def named(findings: Findings, kind: str, name: str) -> str:
    return findings.label(kind, name).mathtext()


def chosen_rows(findings: Findings, spec: FigureSpec, measures: list[str]) -> pd.DataFrame:
    """The summary's rows for these measures, within what the figure names."""
    rows = findings.summary[findings.summary["measure"].isin(measures)]
    if spec.scenario:
        scenarios = findings.study.chosen(listed(spec.scenario))
        rows = rows[rows["scenario"].isin([scenario.name for scenario in scenarios])]
    if spec.method:
        rows = rows[rows["method"].isin(listed(spec.method))]
    if spec.parameter:
        rows = rows[rows["parameter"].isin(listed(spec.parameter))]
    return rows


def stored_estimates(findings: Findings, scenario: str, method: str) -> ByParameter:
    wanted = [("scenario", "=", scenario), ("method", "=", method)]
    file = findings.folder.absolute() / "estimates.parquet"
    stored = pq.read_table(file, filters=wanted).to_pandas()
    return by_parameter(findings.study, stored, findings.study.scenarios[scenario].replicates)


def left_out(shown: int, total: int, what: str) -> str:
    """A sentence to end a caption with, if not everything is shown."""
    if shown == total:
        return ""
    return (
        f" The first {shown} of {total} {what} are shown. To choose others, list the figures in "
        "the study file."
    )
