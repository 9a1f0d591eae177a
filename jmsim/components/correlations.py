"""The copula's correlation structures: their matrices, written out plainly.

Designs and predictions use these. The likelihood has its own fast forms in `engine.copula`.
"""

from typing import Literal

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.errors import InputError

Within = Literal["exchangeable", "ar1", "ar1-index", "unstructured"]
Cross = Literal["constant", "arma", "unstructured", "none"]


def within_matrix(within: str, rho: Floats, time: Floats, visit: Ints) -> Floats:
    """corr(y_j, y_k). The last axis of `time` and `visit` runs over a subject's measurements."""
    row = visit[..., :, None]
    column = visit[..., None, :]
    if within == "ar1":
        return rho[0] ** np.abs(time[..., :, None] - time[..., None, :])
    if within == "ar1-index":
        return rho[0] ** np.abs(row - column)
    if within == "exchangeable":
        pair = np.zeros_like(row - column)
    elif within == "unstructured":
        later = np.maximum(row, column)
        pair = np.where(row == column, 0, later * (later - 1) // 2 + np.minimum(row, column))
    else:
        raise InputError(f"There is no correlation '{within}' within a marker.")
    return np.where(np.eye(visit.shape[-1], dtype=bool), 1.0, np.append(rho, 0)[pair])


def cross_vector(cross: str, rho: Floats, time: Floats, visit: Ints, horizon: float) -> Floats:
    """corr(z_t, y_j)."""
    if cross == "arma":
        return rho[0] * rho[1] ** np.abs(horizon - time)
    if cross == "unstructured":
        return rho[visit]
    if cross == "constant":
        return np.full(time.shape, rho[0])
    if cross == "none":
        return np.zeros(time.shape)
    raise InputError(f"There is no correlation '{cross}' between a marker and the event.")
