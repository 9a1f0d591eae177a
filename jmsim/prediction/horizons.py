"""The pairs of a landmark and a horizon at which predictions are scored."""

from collections.abc import Iterable

from jmsim.data.times import just_after
from jmsim.errors import InputError

Horizons = dict[float, list[float]]
"""By landmark."""


def horizons_by_landmark(
    landmarks: Iterable[float], horizons: Iterable[float] | None, window: Iterable[float] | None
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
        if not found[landmark]:
            raise InputError(
                f"No horizon comes after the landmark {landmark:g}. A horizon is a time; for a "
                "length of time after each landmark, give a window."
            )
    return found
