"""Plots of a fit. Each returns its matplotlib axes, and leaves showing or saving to the caller."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jmsim.errors import InputError, suggestion


def _panels(count: int, width: float, height: float) -> list[Any]:
    import matplotlib.pyplot as plt

    rows = -(-count // 4)  # As few rows as hold four each, filled evenly.
    columns = -(-count // rows)
    size = (width * columns, height * rows)
    _, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def trace(trace: pd.DataFrame, components: list[str], component: str | None) -> list[Any]:
    """`components` has that of each column."""
    if component is not None and component not in components:
        raise InputError(
            f"There is no component '{component}'. {suggestion(component, components)}"
        )
    names = [name for name, of in zip(trace, components, strict=True) if component in (None, of)]
    axes = _panels(len(names), 3.2, 2)
    for ax, name in zip(axes, names, strict=True):
        ax.plot(trace[name], linewidth=0.8)
        ax.set_title(name, fontsize="small", parse_math=False)
        ax.set_xlabel("iteration")
    return axes


def caterpillars(effects: pd.DataFrame, level: float) -> list[Any]:
    terms = effects.groupby("term", sort=False)
    axes = _panels(terms.ngroups, 3, 4.5)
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


def survival_curves(prediction: pd.DataFrame, ax: Any) -> Any:
    ax = ax or _panels(1, 6, 4)[0]
    is_updated = prediction.groupby("id")["landmark"].nunique().max() > 1
    for (subject, landmark), curve_rows in prediction.groupby(["id", "landmark"], sort=False):
        rows = curve_rows.sort_values("time")
        label = f"subject {subject}" + (f", from {landmark:g}" if is_updated else "")
        (curve,) = ax.plot(rows["time"], rows["survival"], label=label.replace("$", r"\$"))
        ax.fill_between(
            rows["time"], rows["ci_low"], rows["ci_high"], color=curve.get_color(), alpha=0.2
        )
    ax.set(xlabel="time", ylabel="probability of survival", ylim=(0, 1.02))
    ax.legend()
    return ax


def baselines(table: pd.DataFrame, ax: Any, *, cumulative: bool) -> Any:
    ax = ax or _panels(1, 6, 4)[0]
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


def roc(curve: pd.DataFrame, auc: float, ax: Any) -> Any:
    ax = ax or _panels(1, 4.2, 4)[0]
    ax.plot(1 - curve["specificity"], curve["sensitivity"], label=f"AUC {auc:.3f}")
    ax.axline((0, 0), (1, 1), color="0.7", linewidth=0.8)
    ax.set(xlabel="1 - specificity", ylabel="sensitivity", xlim=(-0.02, 1), ylim=(0, 1.02))
    ax.legend(loc="lower right")
    return ax


def calibration(groups: pd.DataFrame, ax: Any) -> Any:
    ax = ax or _panels(1, 4.2, 4)[0]
    reach = ndtri(0.975) * groups["std_error"]
    ax.errorbar(groups["predicted"], groups["observed"], reach, marker="o", linestyle="")
    ax.axline((0, 0), (1, 1), color="0.7", linewidth=0.8)
    top = min(1.02, max(ax.get_xlim()[1], ax.get_ylim()[1]))
    ax.set(xlabel="predicted risk", ylabel="observed risk", xlim=(0, top), ylim=(0, top))
    return ax


def diagnostics(
    fitted: pd.DataFrame, residuals: pd.DataFrame, cox_snell: pd.DataFrame, marginal: pd.DataFrame
) -> list[Any]:
    """Two panels for each marker, and then three for the events."""
    markers = fitted.groupby("marker", sort=False)
    axes = _panels(2 * markers.ngroups + 3, 3.2, 2.7)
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
    first = fitted[fitted["marker"] == fitted["marker"].iloc[0]].sort_values("time")
    at_first = first.groupby("id")["observed"].first()
    _cloud(ax, at_first, residuals.groupby("id")["martingale"].sum()[at_first.index])
    ax.set_xlabel(f"first value of {first['marker'].iloc[0]}", parse_math=False)
    ax.set_ylabel("martingale residual")
    for table, label in ((cox_snell, "Cox-Snell residual"), (marginal, "time")):
        ax = next(unused)
        ax.step(table["time"], table["kaplan_meier"], where="post", label="Kaplan-Meier")
        ax.fill_between(table["time"], table["ci_low"], table["ci_high"], step="post", alpha=0.2)
        ax.plot(table["time"], table["model"], color="black", linewidth=1, label="model")
        ax.set(xlabel=label, ylabel="survival", ylim=(0, 1.02))
    ax.legend()
    return axes


def _cloud(ax: Any, x: pd.Series, y: pd.Series) -> None:
    """With the means in ten groups along x."""
    ax.plot(x, y, ".", color="0.65", markersize=2, rasterized=True)
    groups = (10 * x.rank(method="first", pct=True) - 1e-9) // 1
    ax.plot(x.groupby(groups).mean(), y.groupby(groups).mean(), marker="o", markersize=3)
    ax.axhline(0, color="black", linewidth=0.8)
