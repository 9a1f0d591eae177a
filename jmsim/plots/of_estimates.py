"""Plots of what a fit estimates: baselines and random effects, and Monte Carlo EM's path."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jmsim.errors import InputError, suggestion
from jmsim.plots.layout import panels


def trace(trace: pd.DataFrame, components: list[str], component: str | None) -> list[Any]:
    """`components` has that of each column."""
    if component is not None and component not in components:
        raise InputError(
            f"There is no component '{component}'. {suggestion(component, components)}"
        )
    names = [name for name, of in zip(trace, components, strict=True) if component in (None, of)]
    axes = panels(len(names), 3.2, 2)
    for ax, name in zip(axes, names, strict=True):
        ax.plot(trace[name], linewidth=0.8)
        ax.set_title(name, fontsize="small", parse_math=False)
        ax.set_xlabel("iteration")
    return axes


def caterpillars(effects: pd.DataFrame, level: float) -> list[Any]:
    terms = effects.groupby("term", sort=False)
    axes = panels(terms.ngroups, 3, 4.5)
    for ax, (term, rows) in zip(axes, terms, strict=True):
        ordered = rows.sort_values("estimate")
        rank = np.arange(1, len(rows) + 1)
        reach = ndtri((1 + level) / 2) * ordered["std_error"]
        ax.hlines(
            rank, ordered["estimate"] - reach, ordered["estimate"] + reach, "0.7", linewidth=0.6
        )
        ax.plot(ordered["estimate"], rank, ".", markersize=3)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.set_xlabel(term, parse_math=False)
    axes[0].set_ylabel("subjects, ranked")
    return axes


def baselines(table: pd.DataFrame, ax: Any, *, cumulative: bool) -> Any:
    ax = ax or panels(1, 6, 4)[0]
    column, band = ("cumulative_hazard", "cumulative") if cumulative else ("hazard", "hazard")
    keys = [key for key in ("cause", "stratum") if key in table]
    for labels, rows in table.groupby(keys, sort=False) if keys else [((), table)]:
        label = ", ".join(filter(None, map(str, labels))).replace("$", r"\$")
        (curve,) = ax.plot(rows["time"], rows[column], label=label)
        low = rows[f"{band}_low"]
        high = rows[f"{band}_high"]
        ax.fill_between(rows["time"], low, high, color=curve.get_color(), alpha=0.2)
    # A band can be vast where no events fall, and would then flatten the curves.
    top = min(ax.get_ylim()[1], 2.5 * table[column].max())
    name = "cumulative baseline hazard" if cumulative else "baseline hazard"
    ax.set(xlabel="time", ylabel=name, ylim=(0, top))
    if keys and len(ax.lines) <= 12:
        ax.legend()
    return ax
