"""Plots of subjects' dynamic predictions."""

from typing import Any

import pandas as pd

from jmsim.markup.text import figure_text
from jmsim.plots.layout import panels


def survival_curves(prediction: pd.DataFrame, level: float, ax: Any) -> Any:
    ax = ax or panels(1, 6, 4)[0]
    is_updated = prediction.groupby("id")["landmark"].nunique().max() > 1
    for (subject, landmark), curve_rows in prediction.groupby(["id", "landmark"], sort=False):
        rows = curve_rows.sort_values("time")
        label = f"subject {subject}" + (f", from {landmark:g}" if is_updated else "")
        (curve,) = ax.plot(rows["time"], rows["survival"], label=figure_text(label))
        ax.fill_between(
            rows["time"], rows["ci_low"], rows["ci_high"], color=curve.get_color(), alpha=0.2
        )
    ax.set(xlabel="time", ylabel="probability of survival", ylim=(0, 1.02))
    ax.legend(title=band_in_words(prediction, level))
    return ax


def band_in_words(prediction: pd.DataFrame, level: float) -> str | None:
    of = {"subject": "the subject's true value", "mean": "the mean over subjects with this history"}
    interval = prediction["interval"].iloc[0]
    return f"{100 * level:g}% interval for {of[interval]}" if interval in of else None
