"""Splines, polynomials and scaling, with R's arguments.

`learnt` is empty in a fit, and afterwards holds the knots or centres for new data.
"""

from typing import Any

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.columns import Logical, numbers
from jmsim.data.formula.arguments import flag, one_number

MOST_COLUMNS = 500


def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    learnt: dict,
) -> Floats:
    """B-splines. Beyond the boundary knots the outer polynomials go on."""
    from scipy.interpolate import BSpline

    x = numbers(x)
    order = _count(degree, "degree")
    dropped = 0 if flag(intercept, "intercept") else 1
    if not learnt:
        inner = 0 if df is None else _count(df, "df") - order - 1 + dropped
        learnt["knots"] = _knots(x, inner, knots, boundary_knots, order)
    size = len(learnt["knots"]) - order - 1
    return BSpline(learnt["knots"], np.eye(size), order)(x)[:, dropped:]


def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    learnt: dict,
) -> Floats:
    """Cubic splines with no curvature at the boundary knots, and straight beyond them."""
    from scipy.interpolate import BSpline

    x = numbers(x)
    dropped = 0 if flag(intercept, "intercept") else 1
    if not learnt:
        inner = 0 if df is None else _count(df, "df") - 2 + dropped
        learnt["knots"] = _knots(x, inner, knots, boundary_knots, degree=3)
    all_knots = learnt["knots"]
    spline = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, dropped:], 3)
    ends = all_knots[[0, -1]]
    inside = np.clip(x, *ends)
    without_curvature = np.linalg.qr(spline(ends, 2).T, mode="complete").Q[:, 2:]
    return (spline(inside) + (x - inside)[:, None] * spline(inside, 1)) @ without_curvature


def _knots(x: Floats, inner: int, knots: Any, boundary: Any, degree: int) -> Floats:
    """Inner knots at quantiles, and the boundary knots repeated as B-splines need."""
    ends = [np.nanmin(x), np.nanmax(x)] if boundary is None else np.sort(numbers(boundary).ravel())
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError("a spline needs two different boundary knots")
    low, high = ends
    if knots is None:
        shares = np.linspace(0, 1, max(inner, 0) + 2)[1:-1]
        knots = np.nanquantile(x[(x >= low) & (x <= high)], shares)
    knots = np.sort(numbers(knots).ravel())
    if len(knots) > MOST_COLUMNS:
        raise ValueError(f"it has {len(knots)} knots; the limit is {MOST_COLUMNS}")
    if not ((knots >= low) & (knots <= high)).all():
        raise ValueError(f"the knots should lie between {low:g} and {high:g}")
    return np.r_[[low] * (degree + 1), knots, [high] * (degree + 1)]


def poly(x: Any, degree: Any = 1, raw: Any = False, *, learnt: dict) -> Floats:
    """Orthonormal polynomials, by the three-term recurrence, as R's."""
    x = numbers(x).astype(float)
    order = _count(degree, "degree")
    if flag(raw, "raw"):
        return np.column_stack([x**power for power in range(1, order + 1)])
    is_known = ~np.isnan(x)
    if not learnt and order >= len(np.unique(x[is_known])):
        raise ValueError("the degree must be less than the number of distinct values")
    alpha = learnt.setdefault("alpha", {})
    norms2 = learnt.setdefault("norms2", {0: float(is_known.sum())})
    monic = [np.ones(len(x))]
    for k in range(order):
        if k not in alpha:
            alpha[k] = np.sum((x * monic[k] ** 2)[is_known]) / norms2[k]
        earlier = norms2[k] / norms2[k - 1] * monic[k - 1] if k else 0.0
        monic.append((x - alpha[k]) * monic[k] - earlier)
        if k + 1 not in norms2:
            norms2[k + 1] = np.sum(monic[k + 1][is_known] ** 2)
    return np.column_stack([monic[k] / np.sqrt(norms2[k]) for k in range(1, order + 1)])


def scale(x: Any, center: Any = True, scale: Any = True, *, learnt: dict) -> Floats:
    x = numbers(x)
    if not learnt:
        learnt["centre"] = _chosen(center, "center", if_true=np.nanmean(x, axis=0), if_false=0.0)
        squares = np.nansum((x - learnt["centre"]) ** 2, axis=0)
        spread = np.sqrt(squares / np.maximum((~np.isnan(x)).sum(axis=0) - 1, 1))
        learnt["scale"] = _chosen(scale, "scale", if_true=spread, if_false=1.0)
    return (x - learnt["centre"]) / learnt["scale"]


def _chosen(argument: Any, name: str, *, if_true: Any, if_false: float) -> Any:
    if isinstance(argument, bool | Logical):
        return if_true if flag(argument, name) else if_false
    return one_number(argument, name)


def _count(value: Any, name: str) -> int:
    count = int(one_number(value, name))
    if not 1 <= count <= MOST_COLUMNS:
        raise ValueError(f"{name} should be at least 1, and the limit is {MOST_COLUMNS}")
    return count
