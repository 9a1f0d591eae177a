"""Choosing among the maxima from several starts, where a likelihood can have several modes."""

from collections.abc import Callable
from typing import NamedTuple

from jmsim.fitting.estimate import Estimate

_SAME_MODE = 0.01  # Log-likelihoods that are closer than this.
_RIVAL = 3.0  # A mode that is lower by more than this is no rival to the one that is kept.


class LocalMaximum(NamedTuple):
    loglik: float
    converged: bool
    finish: Callable[[], Estimate]
    """Works out the standard errors, which also shows whether the top is at infinity."""


def default_starts(n_subjects: int) -> int:
    """Each start costs a fit, and it is small samples whose modes lie close in height."""
    return 10 if n_subjects <= 2000 else 3


def highest_mode(maxima: list[LocalMaximum]) -> Estimate:
    """The highest proper maximum, with a note of the others; or else the first start's result."""
    modes: list[LocalMaximum] = []
    for maximum in maxima:  # Of starts that reach the same mode, the earliest stands for all.
        is_new = all(abs(maximum.loglik - mode.loglik) > _SAME_MODE for mode in modes)
        if maximum.converged and is_new:
            modes.append(maximum)
    modes.sort(key=lambda mode: -mode.loglik)
    failed: dict[LocalMaximum, Estimate] = {}
    for mode in modes:
        if mode.loglik < maxima[0].loglik - _SAME_MODE:
            break  # A search must never give less than a single start does.
        estimate = mode.finish()
        if not estimate.failure:
            _note_others(estimate, mode, maxima, modes)
            return estimate
        failed[mode] = estimate
    return failed.get(maxima[0]) or maxima[0].finish()


def _note_others(
    estimate: Estimate, kept: LocalMaximum, maxima: list[LocalMaximum], modes: list[LocalMaximum]
) -> None:
    higher = [maximum.loglik for maximum in maxima if maximum.loglik > kept.loglik + _SAME_MODE]
    lower = [mode.loglik for mode in modes if mode.loglik < kept.loglik]
    if higher:
        estimate.notes.append(
            "This is only a local maximum. From another start the log-likelihood rose "
            f"{max(higher) - kept.loglik:.2g} higher, but towards a coefficient with no finite "
            "estimate or the edge of the model. Try a simpler model."
        )
    elif lower and (kept is not maxima[0] or kept.loglik - max(lower) < _RIVAL):
        estimate.notes.append(
            f"The likelihood has more than one mode. The highest that {len(maxima)} starts found "
            f"was kept, and the next is {kept.loglik - max(lower):.2g} lower."
        )
