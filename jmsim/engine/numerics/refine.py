"""Maximising a likelihood that is known only through quadrature, to a checked accuracy."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jmsim.arrays import Floats
from jmsim.engine.numerics.optimise import (
    CONVERGED,
    OUT_OF_STEPS,
    STALLED,
    Limits,
    Maximum,
    Memory,
    Point,
    maximise,
)
from jmsim.engine.numerics.quadrature import FINEST_LEVEL

MOST_PANELS = 64
_STEPS_TO_FIRST_CHECK = 60
_DISAGREEMENTS_TO_FIRST_CHECK = 2
_MOST_PATIENCE_WHEN_MISLED = 4
_CLOSE = 0.02  # A rise in the log-likelihood, over a fifth of an SE, that leaves a check valid.
_NEAR_THE_TOP = 1e-3  # The square of a thirtieth of an SE.


class Resolution(NamedTuple):
    level: int  # of the rule for the random effects
    panels: int = 0  # of the time grid, if there is one

    def finer(self, *, nodes: bool = True, panels: bool = True) -> "Resolution":
        return Resolution(
            level=self.level + 1 if nodes else self.level,
            panels=2 * self.panels if panels else self.panels,
        )

    def with_more_nodes(self) -> list["Resolution"]:
        """The next two rules for the random effects, against which SEs are checked."""
        levels = range(self.level + 1, min(self.level + 2, FINEST_LEVEL) + 1)
        return [self._replace(level=level) for level in levels]

    @property
    def is_last(self) -> bool:
        return self.level + 1 >= FINEST_LEVEL or self.panels >= MOST_PANELS


class Refined(NamedTuple):
    maximum: Maximum
    """Its log-likelihood is by the finer rule of the last check."""
    resolution: Resolution
    relative_error: float
    """The gap to that finer rule, over the gap that is tolerated."""


def maximise_and_refine(
    evaluate: Callable[[Resolution, Floats], Point],
    x: Floats,
    resolution: Resolution,
    limits: Limits,
    memory: Memory | None = None,
    *,
    checks_early: bool = False,
) -> Refined:
    """Maximise, check the rule against a finer one, and go on until both have settled.

    A rule that is too coarse has a gradient that disagrees with its likelihood, on which the
    optimiser can creep for ever. So the rule is also checked wherever the two disagree, and on the
    way in a long maximisation. With `checks_early`, the first check comes just short of the top.
    """
    evaluate = _remembering(evaluate)
    steps = 0
    tolerance = limits.noise
    patience = 1  # It doubles with each check on the way that finds nothing wrong.
    memory = memory or Memory(len(x))
    gap: float | None = None  # To the finer rule, if that was checked close to the top.
    while True:
        allowed = limits._replace(steps=min(limits.steps - steps, patience * _STEPS_TO_FIRST_CHECK))
        if not resolution.is_last:
            allowed = allowed._replace(disagreements=patience * _DISAGREEMENTS_TO_FIRST_CHECK)
        if checks_early:
            allowed = allowed._replace(tolerance=_NEAR_THE_TOP)
        at_start = evaluate(resolution, x).loglik
        top = maximise(partial(evaluate, resolution), x, allowed, memory)
        steps += top.steps
        if top.misled_at is not None and steps < limits.steps:
            # A trial can lie far beyond the maximum, so it earns the rule only one refinement.
            at_trial = evaluate(resolution, top.misled_at).loglik
            needed = _refined_once(evaluate, top.misled_at, resolution, at_trial, tolerance)
            if needed == resolution and patience >= _MOST_PATIENCE_WHEN_MISLED:
                # A subject with hundreds of events can have a poor score and a good likelihood.
                needed = resolution.finer()
                patience = 1
                memory.forget()
            elif needed == resolution:
                patience *= 2
            x, resolution, gap = top.x, needed, None
            continue
        if gap is not None and top.status == CONVERGED and top.loglik - at_start < _CLOSE:
            return Refined(
                top._replace(loglik=top.loglik + gap, steps=steps), resolution, abs(gap) / tolerance
            )
        needed, loglik, gap = _adequate(evaluate, top.x, resolution, top.loglik, tolerance)
        error = abs(gap)
        has_stopped = top.status == CONVERGED or (top.status == STALLED and resolution.is_last)
        has_stopped &= not checks_early
        checks_early = False
        if (has_stopped and needed == resolution) or steps >= limits.steps:
            loglik = loglik if math.isfinite(loglik) else top.loglik
            status = top.status if has_stopped else OUT_OF_STEPS
            return Refined(Maximum(top.x, loglik, steps, status), resolution, error / tolerance)
        if top.status != CONVERGED or not error <= tolerance:
            memory.forget()
            gap = None
        if needed != resolution:
            resolution = needed
        elif top.status == STALLED:
            resolution = resolution.finer(panels=False)
        else:
            patience *= 2
        # A rule that was far out may have misled. If so, go back to where it set out.
        if loglik > top.loglik - 1 or loglik > evaluate(resolution, x).loglik:
            x = top.x
        else:
            memory.forget()
            gap = None


def _remembering(
    evaluate: Callable[[Resolution, Floats], Point],
) -> Callable[[Resolution, Floats], Point]:
    """A check and the maximisation after it ask for the same point."""
    points: dict[Resolution, Point] = {}
    latest = None

    def remembered(resolution: Resolution, x: Floats) -> Point:
        nonlocal latest
        if x is not latest:
            points.clear()
            latest = x
        if resolution not in points:
            points[resolution] = evaluate(resolution, x)
        return points[resolution]

    return remembered


def _adequate(
    evaluate: Callable[[Resolution, Floats], Point],
    x: Floats,
    resolution: Resolution,
    loglik: float,
    tolerance: float,
) -> tuple[Resolution, float, float]:
    """The first rule that agrees with the next at x, the next one's value, and their gap."""
    while (needed := _refined_once(evaluate, x, resolution, loglik, tolerance)) != resolution:
        resolution = needed
        loglik = evaluate(resolution, x).loglik
    finer = evaluate(resolution.finer(), x).loglik
    return resolution, finer, finer - loglik


def _refined_once(
    evaluate: Callable[[Resolution, Floats], Point],
    x: Floats,
    resolution: Resolution,
    loglik: float,
    tolerance: float,
) -> Resolution:
    """With more nodes, more panels or both, if the next rule disagrees with this one at x."""
    finer = evaluate(resolution.finer(), x).loglik
    if abs(finer - loglik) <= tolerance or resolution.is_last:
        return resolution
    if not resolution.panels:
        return resolution.finer()
    # Nodes are judged on the finer panels, since too few panels make any rule's nodes look poor.
    more_panels = evaluate(resolution.finer(nodes=False), x).loglik
    needs_panels = not abs(more_panels - loglik) <= tolerance / 2
    needs_nodes = not needs_panels or abs(finer - more_panels) > tolerance / 2
    return resolution.finer(nodes=needs_nodes, panels=needs_panels)
