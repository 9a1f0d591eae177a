"""What no model estimates, and a design must assume: visits, censoring and entry."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from jmsim.arrays import Floats, Ints
from jmsim.data.model_data import Marker, ModelData, row_starts, within_subjects
from jmsim.designs.visits import MOST_VISITS

_MOST_COMMON_TIMES = 60
_FEWEST_AT_A_VISIT = 5
_FEWEST_FOR_WEIBULL = 10
_MOST_MISSED = 0.6


class Assumed(NamedTuple):
    settings: dict[str, Any]
    sentence: str


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def censoring(data: ModelData, *, from_entry: bool) -> Assumed:
    """Dropout is fitted by maximum likelihood, with events as what censors it."""
    survival = data.events
    origin = survival.entry if from_entry else 0.0
    time = survival.time - origin
    end = float(survival.time.max())
    is_lost = (survival.status == 0) & (survival.time < end * (1 - 1e-9)) & (time > 0)
    lost = int(is_lost.sum())
    words = f"Follow-up ends at the last time in the data, {end:g}"
    if not lost:
        return Assumed({"censoring": {"end": end}}, f"{words}, and nobody drops out.")

    def exposure(shape: float) -> float:
        return float(((time / end) ** shape - ((survival.entry - origin) / end) ** shape).sum())

    def deviance(shape: float) -> float:
        of_times = (shape - 1) * np.log(time[is_lost] / end).sum()
        return -(lost * np.log(shape / exposure(shape)) + of_times)

    if lost < _FEWEST_FOR_WEIBULL:
        dropout: dict[str, Any] = {"rate": _rounded(lost / (end * exposure(1)))}
    else:
        shape = _rounded(minimize_scalar(deviance, bounds=(0.1, 50), method="bounded").x)
        scale = _rounded(end * (exposure(shape) / lost) ** (1 / shape))
        dropout = {"distribution": "weibull", "shape": shape, "scale": scale}
    kind = "Weibull" if "shape" in dropout else "exponential"
    sentence = (
        f"{words}. Censoring before that time is {kind}, as fitted to the data, and independent "
        "of the covariates."
    )
    return Assumed({"censoring": dropout | {"end": end}}, sentence)


def uniform_entry(data: ModelData) -> Assumed:
    """For a caller who changes the entry, and so describes a population and not its entrants."""
    times = data.events.entry
    if not times.any():
        return Assumed({}, "")
    low = _rounded(times.min())
    high = max(_rounded(2 * times.mean() - low), 1.001 * low)
    settings = {"entry": {"distribution": "uniform", "low": low, "high": high}}
    return Assumed(
        settings,
        "Entry times are uniform, starting at the earliest observed entry and with the observed "
        "mean.",
    )


def _visit_rows(data: ModelData) -> tuple[Ints, Floats]:
    """The subject of each visit at which any marker was measured, and the time since its entry."""
    keys = np.unique(np.concatenate([within_subjects(m.subject, m.time) for m in data.markers]))
    subject = keys.real.astype(np.int64)
    return subject, np.maximum(keys.imag - data.events.entry[subject], 0)


def examinations(data: ModelData) -> Assumed:
    """The data show only those on either side of an event, and each subject's last."""
    survival = data.events
    if not (intervals := survival.intervals):
        return Assumed({}, "")
    since_entry = np.array([intervals.left, intervals.right]) - survival.entry
    is_seen = np.isfinite(intervals.right) & (intervals.left < intervals.right)
    schedule = np.unique([_rounded(t) for t in since_entry[:, is_seen].ravel() if t > 0])
    sentence = "Everyone is examined at the end points of the observed intervals."
    if not 0 < len(schedule) <= min(_MOST_COMMON_TIMES, is_seen.sum() / _FEWEST_AT_A_VISIT):
        end = float((survival.time - survival.entry).max())
        widths = np.diff(since_entry[:, is_seen], axis=0) if is_seen.any() else 0.0
        gap = _rounded(max(float(np.median(widths)), 2 * end / MOST_VISITS))
        schedule = np.round(gap * np.arange(1, int(end / gap) + 1), 9)
        sentence = f"Everyone is examined every {gap:g}, the median width of the data's intervals."
    cause = data.formulas.interval_cause
    return Assumed(
        {"examinations": {cause: schedule.tolist()} if cause else schedule.tolist()}, sentence
    )


def visits(data: ModelData, *, may_be_a_process: bool) -> Assumed:
    if not data.markers:
        return Assumed({}, "")
    if cause := data.formulas.visit_cause:
        return Assumed({"visits": {"at": cause}}, "")
    subject, time = _visit_rows(data)
    follow_up = data.events.time - data.events.entry
    schedule, counts = np.unique(time, return_counts=True)
    sentence = "Visits follow the data's schedule"
    if len(schedule) > _MOST_COMMON_TIMES or np.median(counts) < _FEWEST_AT_A_VISIT:
        schedule = _typical_schedule(subject, time, float(follow_up.max()))
        sentence = "The k-th visit is at the median time of the k-th visits in the data"
    due = np.maximum(np.searchsorted(schedule, follow_up, "right") - 1, 0).sum()
    later = len(subject) - len(np.unique(subject))
    missed = 1 - later / due if due else 0.0
    if may_be_a_process and not -0.05 < missed < _MOST_MISSED:
        rate = _rounded(later / follow_up.sum())
        sentence = (
            "The observed visits follow no schedule, so visits are a Poisson process at the "
            "observed rate."
        )
        return Assumed({"visits": {"rate": rate}}, sentence)
    settings = {"visits": schedule.tolist(), "missed": float(np.clip(round(missed, 3), 0, 0.99))}
    return Assumed(
        settings, f"{sentence}. Visits are missed completely at random, at the observed rate."
    )


def _typical_schedule(subject: Ints, time: Floats, end: float) -> Floats:
    """Beyond the visits that enough subjects reach, the last gaps go on."""
    number = np.arange(len(subject)) - row_starts(subject, subject[-1] + 1)[subject]
    reached = max(int((np.bincount(number) >= _FEWEST_AT_A_VISIT).sum()), 1)
    medians = [_rounded(np.median(time[number == k])) for k in range(min(reached, MOST_VISITS))]
    schedule = np.unique(np.maximum.accumulate(medians))
    if len(schedule) > 1:
        gap = np.median(np.diff(schedule)[-5:])
        more = np.arange(schedule[-1] + gap, end, gap)
        schedule = np.unique([*schedule, *map(_rounded, more)])
    return schedule[:MOST_VISITS]


def readings(marker: Marker) -> int:
    """How many measurements most of its visits have."""
    return int(np.bincount(_readings_by_visit(marker)).argmax())


def _readings_by_visit(marker: Marker) -> Ints:
    return np.unique(within_subjects(marker.subject, marker.time), return_counts=True)[1]


def missing(data: ModelData) -> dict[str, float]:
    """By marker, the share of visits after the first that lack it, if any do."""
    if not data.markers:
        return {}
    subject, _ = _visit_rows(data)
    later = max(len(subject) - len(np.unique(subject)), 1)
    lacking = {own.name: len(subject) - len(_readings_by_visit(own)) for own in data.markers}
    shares = {name: round(count / later, 3) for name, count in lacking.items()}
    return {name: min(share, 0.99) for name, share in shares.items() if share > 0}
