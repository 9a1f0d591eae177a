"""Plots that check a fit against its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jmsim.plots.layout import panels


def diagnostics(
    fitted: pd.DataFrame | None, residuals: pd.DataFrame, curves: dict[str, pd.DataFrame]
) -> list[Any]:
    """Two panels for each marker, one for the martingale residuals, and one for each curve."""
    markers = [] if fitted is None else list(fitted.groupby("marker", sort=False))
    axes = panels(2 * len(markers) + 1 + len(curves), 3.2, 2.7)
    unused = iter(axes)
    for name, rows in markers:
        if "quantile_residual" in rows:
            standard = rows["quantile_residual"]
        else:
            standard = rows["residual"] / rows["residual"].std()
        ax = next(unused)
        _cloud(ax, rows["fitted"], standard)
        ax.set(xlabel="fitted value", ylabel="standardised residual")
        ax.set_title(name, parse_math=False)
        ax = next(unused)
        ax.plot(
            ndtri((np.arange(len(rows)) + 0.5) / len(rows)), np.sort(standard), ".", markersize=2
        )
        ax.axline((0, 0), (1, 1), color="black", linewidth=0.8)
        ax.set(xlabel="normal quantile", ylabel="standardised residual")
        ax.set_title(name, parse_math=False)
    ax = next(unused)
    by_subject = residuals.groupby("id")[["martingale", "cox_snell"]].sum()
    against, words = by_subject["cox_snell"], "expected number of events"
    if markers:
        name, rows = markers[0]
        against = rows.sort_values("time").groupby("id")["observed"].first()
        words = f"first value of {name}"
    _cloud(ax, against, by_subject["martingale"][against.index])
    ax.set_xlabel(words, parse_math=False)
    ax.set_ylabel("martingale residual")
    for label, table in curves.items():
        ax = next(unused)
        ax.step(table["time"], table["kaplan_meier"], where="post", label="Kaplan-Meier")
        ax.fill_between(table["time"], table["ci_low"], table["ci_high"], step="post", alpha=0.2)
        ax.plot(table["time"], table["model"], color="black", linewidth=1, label="model")
        ax.set(xlabel=label, ylabel="survival", ylim=(0, 1.02))
    if curves:
        ax.legend()
    return axes


def residuals_in_time(trends: Sequence[Any], time_name: str) -> list[Any]:
    """A panel for each marker's `ResidualTrend`."""
    axes = panels(len(trends), 5.4 if len(trends) == 1 else 4, 3.8)
    for ax, (marker, kind, time, residuals, bins) in zip(axes, trends, strict=True):
        ax.plot(time, residuals, ".", color="0.75", markersize=2, rasterized=True, zorder=0)
        ax.axhline(0, color="black", linewidth=0.6, zorder=1)
        limits = (bins["time"], bins["low"], bins["high"])
        band = ax.fill_between(*limits, color="C0", alpha=0.35, linewidth=0)
        if len(bins) == 1:  # It has no area to fill.
            ax.vlines(*limits, color="C0", alpha=0.35, linewidth=12)
        (mean,) = ax.plot(bins["time"], bins["mean"], "o-", color="C3", markersize=3.5, linewidth=1)
        of_curves = bins[["low", "high", "mean"]].abs().max(axis=None)
        reach = max(np.quantile(np.abs(residuals), 0.95), 1.1 * of_curves)
        ax.set(ylabel=kind.replace("_", " "), ylim=(-reach, reach))
        ax.set_xlabel(time_name, parse_math=False)
        ax.set_title(marker, parse_math=False)
    labels = ["mean residual", "95% band under the model"]
    ax.figure.legend([mean, band], labels, loc="outside lower center", ncols=2, frameon=False)
    return axes


def _cloud(ax: Any, x: pd.Series, y: pd.Series) -> None:
    """With the means in ten groups along x."""
    ax.plot(x, y, ".", color="0.65", markersize=2, rasterized=True)
    groups = (10 * x.rank(method="first", pct=True) - 1e-9) // 1
    ax.plot(x.groupby(groups).mean(), y.groupby(groups).mean(), marker="o", markersize=3)
    ax.axhline(0, color="black", linewidth=0.8)
