"""What a joint fit says about its baselines."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.model_data import Survival
from jmsim.errors import examples
from jmsim.fitting.estimate import Estimate

_LOOSE = 3.0  # An SE at which a 95% interval spans hazards that differ 100,000-fold.
_LATE_FIRST_ENTRY = 0.1  # As a share of the follow-up.


def note_loose_coefficients(estimate: Estimate, standardised_errors: Floats) -> None:
    loose = [
        estimate.names[place]
        for baseline in estimate.baselines
        for place in baseline.places
        if baseline.kind.takes_knots and standardised_errors[place] > _LOOSE
    ]
    if loose:
        estimate.notes.append(
            f"The baseline is barely determined where few events fall: see {examples(loose)}. "
            "The other estimates hardly depend on that, but predictions at those times do. "
            "Fewer knots would steady it."
        )


def note_hazard_before_entry(estimate: Estimate, survival: Survival) -> None:
    """The truncated likelihood needs the hazard from time 0, where nobody may have been seen."""
    first_entry = survival.entry.min()
    if first_entry <= _LATE_FIRST_ENTRY * survival.time.max():
        return
    assumption = "takes it to be zero"
    if all(baseline.kind.is_parametric for baseline in estimate.baselines):
        assumption = "extends the baseline back to 0"
    estimate.notes.append(
        f"Nobody enters before time {first_entry:g}, so the data cannot identify the hazard before "
        f"it. The truncated likelihood {assumption}. "
        "If time is age, consider entry: conditional."
    )


def fail_without_finite_baseline(estimate: Estimate) -> bool:
    """After late entry, a Weibull hazard can be fitted to fall faster than 1 / t."""
    if np.isfinite(estimate.values).all() or estimate.failure:
        return False
    estimate.fail(
        "The hazard falls faster than any Weibull hazard can. Try another baseline.",
        converged=False,
    )
    return True
