"""Maximising a likelihood that is known only through quadrature, to a checked accuracy.

A rule is judged by how far the next one moves the maximum. See docs/derivations.md.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics.optimise import (
    CONVERGED,
    LAST_MOVE,
    LAST_MOVE_IF_SLOW,
    OUT_OF_STEPS,
    RAN_AWAY,
    STALLED,
    Limits,
    Maximum,
    Memory,
    Point,
    maximise,
)
from jmsim.engine.numerics.quadrature import FINEST_LEVEL

MOST_PANELS = 64
WIDTHS = (4, 6, 8)
"""Of a panel, in pseudo-times. Beyond the last, the panels are halved instead."""

TOLERATED_MOVE = 0.05
"""From one rule's maximum to the next one's, in SEs and over all the parameters at once."""

_STEPS_TO_FIRST_CHECK = 60
_DISAGREEMENTS_TO_FIRST_CHECK = 2
_MOST_PATIENCE_WHEN_MISLED = 4
_NEAR_THE_TOP = 1e-3  # The square of a thirtieth of an SE.
_CLOSE = 0.01  # A rise in the log-likelihood, over a seventh of an SE, that leaves a check valid.
_UNFORESEEN = 0.002  # Any more shows that the check had the wrong curvature.
_ALL_BUT_EXACT = 0.015  # Of the tolerated gap.
# SEs of a standardised parameter, where the likelihood is flat and where it runs off.
_FLAT = 5.0
_BOUNDLESS = 40.0


class Resolution(NamedTuple):
    level: int  # of the rule for the random effects
    panels: int = 0  # of the time grid, if there is one
    width: int = WIDTHS[-1]
    other_levels: tuple[int, ...] = ()  # of any further rules for the random effects

    @property
    def levels(self) -> tuple[int, ...]:
        return *self.other_levels, self.level

    def with_levels(self, levels: Iterable[int]) -> "Resolution":
        *others, level = levels
        return self._replace(level=level, other_levels=tuple(others))

    def with_more_nodes(self, steps: int = 1) -> "Resolution":
        return self.with_levels(min(level + steps, FINEST_LEVEL) for level in self.levels)

    def with_more_nodes_in(self, rule: int) -> "Resolution":
        return self.with_levels(level + (k == rule) for k, level in enumerate(self.levels))

    def with_more_times(self) -> "Resolution":
        if self.panels and self.width < WIDTHS[-1]:
            return self._replace(width=WIDTHS[WIDTHS.index(self.width) + 1])
        return self._replace(panels=2 * self.panels)

    def finer(self) -> "Resolution":
        return self.with_more_nodes().with_more_times()

    def for_errors(self) -> "Resolution":
        """The SEs need only be right to a percent, so the level before a fine one mostly does."""
        return self.with_levels(level - (level > 2) for level in self.levels)

    def for_checking_errors(self) -> list["Resolution"]:
        """Those found on this rule. Narrow panels can serve the estimates and not the SEs."""
        first = self.finer() if self.width < WIDTHS[-1] else self.with_more_nodes()
        return [first, first.finer()] if self.can_add_nodes else [first]

    @property
    def can_add_nodes(self) -> bool:
        return _can_be_raised(max(self.levels))

    @property
    def can_add_times(self) -> bool:
        return 0 < self.panels < MOST_PANELS

    @property
    def is_last(self) -> bool:
        return not self.can_add_nodes or self.panels >= MOST_PANELS


def _can_be_raised(level: int) -> bool:
    """The finest level only ever checks another."""
    return level + 1 < FINEST_LEVEL


class Refined(NamedTuple):
    maximum: Maximum
    """It is that of the finer rule of the last check."""
    resolution: Resolution
    relative_error: float
    """The gap to that finer rule, over the gap that is tolerated."""

    @property
    def is_all_but_exact(self) -> bool:
        """On the first rule. The posteriors are then so near normal that the SEs need no check."""
        return max(self.resolution.levels) <= 1 and self.relative_error < _ALL_BUT_EXACT


class Start(NamedTuple):
    x: Floats
    resolution: Resolution
    memory: Memory
    share: float = 1.0
    """Of the subjects that the rule is for. Its error in SEs grows as the root of their number."""

    @classmethod
    def at(cls, x: Floats, resolution: Resolution) -> "Start":
        """With nothing known of the curvature."""
        return cls(x, resolution, Memory(len(x)))


Evaluate = Callable[[Resolution, Floats], Point]


def loglik_tolerance(n_subjects: int) -> float:
    """How far a rule's log-likelihood may lie from a finer rule's. Errors add up over subjects.

    The finer one is reported, and its own error is about a fifth of that.
    """
    return 0.005 * max(1.0, n_subjects / 500)


class RuleTolerance(NamedTuple):
    """Of the gap between two rules."""

    loglik: float
    move: float = TOLERATED_MOVE

    def relative_error(self, difference: Point, memory: Memory | None) -> float:
        """Without a `memory` of the curvature, it is only of the log-likelihood."""
        if not np.isfinite(difference.step).all():
            return math.nan
        errors = [abs(difference.loglik) / self.loglik]
        if memory:
            squared_move = memory.move_from(difference) @ difference.gradient
            errors.append(math.sqrt(abs(squared_move)) / self.move)
        return float(np.max(errors))


class _Gap(NamedTuple):
    """How a finer rule differs from a coarser one at x."""

    x: Floats
    difference: Point
    relative_error: float

    @property
    def is_wide(self) -> bool:
        return not self.relative_error <= 1

    def added_to(
        self, coarse: Callable[[Floats], Point], memory: Memory
    ) -> Callable[[Floats], Point]:
        """(D49): near x, the finer rule's likelihood at the cost of the coarser one's."""
        gap, gradient, step = self.difference
        if not math.isfinite(gap + gradient @ step):  # The finer rule overflowed.
            return coarse
        here = coarse(self.x)
        move = memory.move_from(here)
        is_flat = not np.abs(move).max() <= _FLAT * math.sqrt(abs(move @ here.gradient))
        if is_flat or self.is_wide:  # Any slope could then carry the fit off.
            gradient = step = 0 * self.x
        return lambda x: coarse(x).plus(Point(gap + gradient @ (x - self.x), gradient, step))


class _Rules:
    """Compares the rules at one point."""

    def __init__(
        self, evaluate: Evaluate, x: Floats, tolerance: RuleTolerance, memory: Memory | None
    ) -> None:
        self.evaluate = evaluate
        self.x = x
        self.tolerance = tolerance
        self.memory = memory

    def gap(self, coarse: Resolution, fine: Resolution) -> _Gap:
        difference = self.evaluate(fine, self.x).plus(self.evaluate(coarse, self.x), -1.0)
        return _Gap(self.x, difference, self.tolerance.relative_error(difference, self.memory))

    def adequate(self, rule: Resolution) -> tuple[Resolution, _Gap]:
        """The first from this one on that the next confirms, and its gap to that."""
        gap = self.gap(rule, rule.finer())
        if not gap.is_wide:
            return rule, gap
        # Too few pseudo-times make any rule's nodes look poor, so they are settled first.
        while (in_times := self.gap(rule, rule.with_more_times())).is_wide and rule.can_add_times:
            rule = rule.with_more_times()
        gaps = [in_times]
        ahead = rule.with_more_times()
        for k in range(len(rule.levels)):
            while (in_nodes := self.gap(ahead, ahead.with_more_nodes_in(k))).is_wide:
                if not _can_be_raised(rule.levels[k]):
                    break
                rule = rule.with_more_nodes_in(k)
                ahead = ahead.with_more_nodes_in(k)
            gaps.append(in_nodes)
            ahead = ahead.with_more_nodes_in(k)
        difference = reduce(Point.plus, (gap.difference for gap in gaps))
        return rule, _Gap(self.x, difference, float(np.max([gap.relative_error for gap in gaps])))

    def less_misleading(self, rule: Resolution) -> Resolution:
        """A trial can lie far beyond the maximum, so it earns the rule only a refinement or two."""
        first = rule
        for _ in range(2):
            if rule.can_add_times and self.gap(rule, rule.with_more_times()).is_wide:
                rule = rule.with_more_times()
        if rule == first and self.gap(rule, rule.with_more_nodes()).relative_error > 1:
            return rule.with_more_nodes()
        return rule


def limits_for(steps: int, n_subjects: int, *, is_slow: bool) -> Limits:
    """Of a likelihood that integrates over random effects. EM `is_slow` if much else is unseen."""
    last_move = LAST_MOVE_IF_SLOW if is_slow else LAST_MOVE
    return Limits(steps, noise=loglik_tolerance(n_subjects), last_move=last_move)


def nearly_to_top(evaluate: Evaluate, start: Start, limits: Limits) -> Maximum:
    """The first stretch of `maximise_and_refine`, with no check of the rule."""
    steps = min(limits.steps, _STEPS_TO_FIRST_CHECK)
    allowed = Limits(steps, _NEAR_THE_TOP, limits.noise, _DISAGREEMENTS_TO_FIRST_CHECK)
    return maximise(partial(evaluate, start.resolution), start.x, allowed, start.memory)


def maximise_and_refine(evaluate: Evaluate, start: Start, limits: Limits) -> Refined:
    """Climb nearly to the top, find a rule that the next one confirms, and finish on that.

    A rule that is too coarse has a gradient that disagrees with its likelihood, on which the
    optimiser can creep for ever. So the rule is also checked wherever the two disagree, and on the
    way in a long maximisation. The noise of the `limits` is the log-likelihood's tolerance. A climb
    that goes far and gains next to nothing is given up.
    """
    evaluate = _remembering(evaluate)
    steps = 0
    patience = 1  # It doubles with each check on the way that finds nothing wrong.
    x, resolution, memory, share = start
    tolerance = RuleTolerance(limits.noise, TOLERATED_MOVE * math.sqrt(share))
    gap: _Gap | None = None  # To the finer rule, once that has been checked close to the top.
    while True:
        allowed = limits._replace(steps=min(limits.steps - steps, patience * _STEPS_TO_FIRST_CHECK))
        if not resolution.is_last:
            allowed = allowed._replace(disagreements=patience * _DISAGREEMENTS_TO_FIRST_CHECK)
        if gap is None:
            allowed = allowed._replace(tolerance=_NEAR_THE_TOP, last_move=0.0)
        objective: Callable[[Floats], Point] = partial(evaluate, resolution)
        if gap:
            objective = gap.added_to(objective, memory)
        at_start = objective(x)
        foreseen = memory.move_from(at_start) @ at_start.gradient / 2 if gap else 0.0
        top = maximise(objective, x, allowed, memory)
        steps += top.steps
        has_converged = top.status == CONVERGED
        rise = top.loglik - at_start.loglik
        if gap and has_converged and rise < min(2 * foreseen + _UNFORESEEN, _CLOSE):
            return Refined(top._replace(steps=steps), resolution, gap.relative_error)

        in_standard_errors = math.sqrt(max(2 * rise, 0.25))  # Half of one at least.
        if not has_converged and np.abs(top.x - x).max() > _BOUNDLESS * in_standard_errors:
            return Refined(Maximum(top.x, top.loglik, steps, RAN_AWAY), resolution, math.nan)

        if top.misled_at is not None and steps < limits.steps:
            needed = _Rules(evaluate, top.misled_at, tolerance, None).less_misleading(resolution)
            if needed == resolution and patience >= _MOST_PATIENCE_WHEN_MISLED:
                # A subject with hundreds of events can have a poor score and a good likelihood.
                needed = resolution.finer()
                patience = 1
                memory.forget()
            elif needed == resolution:
                patience *= 2
            x, resolution, gap = top.x, needed, None
            continue

        rules = _Rules(evaluate, top.x, tolerance, memory if has_converged else None)
        needed, gap = rules.adequate(resolution)
        loglik = evaluate(needed.finer(), top.x).loglik
        has_stalled = top.status == STALLED and resolution.is_last and needed == resolution
        if has_stalled or steps >= limits.steps:
            loglik = loglik if math.isfinite(loglik) else top.loglik
            status = STALLED if has_stalled else OUT_OF_STEPS
            return Refined(Maximum(top.x, loglik, steps, status), resolution, gap.relative_error)
        if needed != resolution:
            resolution = needed
        elif top.status == STALLED:
            resolution = resolution.with_more_nodes()
        elif not has_converged:
            patience *= 2
        # A rule that was far out may have misled. If so, go back to where it set out.
        is_kept = (
            loglik > top.loglik - max(limits.noise, 1) or loglik > evaluate(resolution, x).loglik
        )
        if is_kept:
            x = top.x
        if not (is_kept and has_converged):
            memory.forget()
            gap = None


def refined_at(
    evaluate: Evaluate, found: Maximum, resolution: Resolution, tolerance: float
) -> Refined:
    """An estimate that was found otherwise, with its log-likelihood to within that tolerance."""
    evaluate = _remembering(evaluate)
    rules = _Rules(evaluate, found.x, RuleTolerance(tolerance), memory=None)
    needed, gap = rules.adequate(resolution)
    loglik = evaluate(needed.finer(), found.x).loglik
    return Refined(found._replace(loglik=loglik), needed, gap.relative_error)


def _remembering(evaluate: Evaluate) -> Evaluate:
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
