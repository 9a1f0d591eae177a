"""The pairs of a landmark and a horizon at which predictions are scored."""

from collections.abc import Iterable

from jmsim.data.times import just_after
from jmsim.errors import InputError, examples, notices

Horizons = dict[float, list[float]]
"""By landmark."""

WINDOW_TIMES = 21
"""How many equally spaced times a score is integrated over, with the landmark and the horizon."""


def horizons_by_landmark(
    landmarks: Iterable[float],
    horizons: Iterable[float] | None,
    window: Iterable[float] | None,
    *,
    may_leave_out: bool = False,
) -> Horizons:
    """Each landmark has the horizons that come after it, or else those that its windows give."""
    if (horizons is None) == (window is None):
        raise InputError("Give horizons, which are times, or else a window after each landmark.")
    found = {}
    for landmark in map(float, landmarks):
        times = horizons if window is None else [float(f"{landmark + w:.12g}") for w in window]
        found[landmark] = sorted(
            {float(time) for time in times or () if time > just_after(landmark)}
        )
    if idle := [f"{landmark:g}" for landmark, times in found.items() if not times]:
        fault = f"No horizon comes after the landmark {examples(idle)}"
        advice = "A horizon is a time; for a length of time after each landmark, give a window."
        if not may_leave_out or len(idle) == len(found):
            raise InputError(f"{fault}. {advice}")
        notices.warning("%s, so it is left out. %s", fault, advice)
    return {landmark: times for landmark, times in found.items() if times}
