"""Plots of how well predictions discriminate, and how well they are calibrated."""

from typing import Any

import pandas as pd
from scipy.special import ndtri

from jmsim.plots.layout import panels


def roc(curve: pd.DataFrame, auc: float, ax: Any) -> Any:
    ax = ax or panels(1, 4.2, 4)[0]
    ax.plot(1 - curve["specificity"], curve["sensitivity"], label=f"AUC {auc:.3f}")
    ax.axline((0, 0), (1, 1), color="0.7", linewidth=0.8)
    ax.set(xlabel="1 - specificity", ylabel="sensitivity", xlim=(-0.02, 1), ylim=(0, 1.02))
    ax.legend(loc="lower right")
    return ax


def calibration(groups: pd.DataFrame, ax: Any) -> Any:
    ax = ax or panels(1, 4.2, 4)[0]
    reach = ndtri(0.975) * groups["std_error"]
    ax.errorbar(groups["predicted"], groups["observed"], reach, marker="o", linestyle="")
    ax.axline((0, 0), (1, 1), color="0.7", linewidth=0.8)
    top = min(1.02, max(ax.get_xlim()[1], ax.get_ylim()[1]))
    ax.set(xlabel="predicted risk", ylabel="observed risk", xlim=(0, top), ylim=(0, top))
    return ax
