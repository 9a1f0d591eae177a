"""One optimiser for every model: EM, accelerated by quasi-Newton updates.

A model supplies its log-likelihood, the gradient, and the step that its M-step would take. That
step stands in for the first guess at the inverse information in limited-memory BFGS, which then
learns the information that EM leaves out (Jamshidian and Jennrich 1997, method QN2).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.numerics.dense import add_multiple, dot
from jmsim.engine.numerics.jit import borrowed, kernel

CONVERGED = 0
OUT_OF_STEPS = 1
STALLED = 2
MISLED = 3
RAN_AWAY = 4

TOLERANCE = 1e-8
"""The squared distance from the maximum, in standard errors, at which a fit has converged."""

LAST_MOVE = 1e-4
"""The same, for a fit that takes its last step on trust. That step leaves a fraction of it."""
LAST_MOVE_IF_SLOW = 1e-6
"""Where EM is slow, the optimiser can think itself a hundred times closer than it is."""

_SHORT_MOVE = 2e-3  # Where a coefficient runs off or a variance vanishes, longer ones gain little.
_AS_GOOD_AS_THERE = 1e-5  # The square of 0.003 standard errors.
_STILL_STEEP = 0.9  # Of the slope before a step, as in Wolfe's condition.
_MEMORY = 30
_LONGEST_MOVE = 2.0  # Parameters are standardised, so this is already a long way.


class Point(NamedTuple):
    loglik: float
    gradient: Floats
    step: Floats

    def plus(self, other: "Point", times: float = 1.0) -> "Point":
        return Point(
            loglik=self.loglik + times * other.loglik,
            gradient=self.gradient + times * other.gradient,
            step=self.step + times * other.step,
        )


class Maximum(NamedTuple):
    x: Floats
    loglik: float
    steps: int
    status: int
    misled_at: Floats | None = None
    """The last trial at which the likelihood fell although its gradient said that it rose."""


class Limits(NamedTuple):
    steps: int
    tolerance: float = TOLERANCE
    noise: float = 1e-7
    """Changes in the log-likelihood below this are within its numerical error."""
    disagreements: float = math.inf
    """So many trials at which the likelihood and its gradient disagree end the search."""
    last_move: float = 0.0
    """A short step of less than this squared distance ends the search, with no pass to check it."""


@borrowed
class _History(NamedTuple):
    """Recent moves, and the fall in the gradient and in the M-step along each."""

    moves: Floats
    gradient_falls: Floats
    step_falls: Floats
    curvatures: Floats


class Memory:
    """What one maximisation has learnt of the curvature, for a later one of a like function."""

    def __init__(self, size: int) -> None:
        shape = (_MEMORY, size)
        self.history = _History(
            np.empty(shape), np.empty(shape), np.empty(shape), np.empty(_MEMORY)
        )
        self.remembered = 0

    def forget(self) -> None:
        self.remembered = 0

    def learn(self, move: Floats, here: Point, there: Point) -> None:
        self.remembered = _remember(self.history, self.remembered, move, 1.0, here, there)

    def move_from(self, point: Point) -> Floats:
        """To where the maximum seems to be."""
        return _direction(self.history, self.remembered, point)

    def mapped(
        self, of_move: Callable[[Floats], Floats], of_gradient: Callable[[Floats], Floats]
    ) -> "Memory":
        """For a like function of other parameters."""
        moves, gradient_falls, step_falls, _ = self.history
        origin = of_move(np.zeros(moves.shape[1]))
        mapped = Memory(len(origin))
        for age in range(max(self.remembered - _MEMORY, 0), self.remembered):
            k = age % _MEMORY
            fall = Point(0.0, of_gradient(gradient_falls[k]), of_move(step_falls[k]))
            mapped.learn(of_move(moves[k]), fall, Point(0.0, origin, origin))
        return mapped


def maximise(
    evaluate: Callable[[Floats], Point], x: Floats, limits: Limits, memory: Memory | None = None
) -> Maximum:
    """Maximise from x. A step is shortened until it raises the likelihood.

    All arithmetic is in kernels, but this loop is not one. Numba would compile each model's kernels
    again inside it, which adds half a minute to a first run and saves a tenth of a small fit.
    """
    memory = memory or Memory(len(x))
    history = memory.history
    remembered = memory.remembered
    here = evaluate(x)
    steps = 0
    disagreements = 0
    status = OUT_OF_STEPS
    while steps < limits.steps:
        direction = _direction(history, remembered, here)
        gain = dot(direction, here.gradient)
        if 0.0 <= gain < limits.tolerance and dot(here.step, here.gradient) < limits.tolerance:
            status = CONVERGED
            break
        if 0.0 <= gain < limits.last_move and _is_short(direction, here, limits.last_move):
            memory.remembered = remembered
            return Maximum(x + direction, here.loglik + gain / 2, steps + 1, CONVERGED)
        trial = x
        there = here
        raised = False
        length = first_length = _first_length(direction)
        for _ in range(25 if gain > 0.0 else 0):
            trial = x + length * direction
            there = evaluate(trial)
            raised = _is_higher(here, there, direction, length, limits.noise)
            if raised:
                break
            disagreements += _disagree(here, there, direction, limits.noise)
            if disagreements >= limits.disagreements:
                memory.remembered = remembered
                return Maximum(x, here.loglik, steps + 1, MISLED, misled_at=trial)
            length *= 0.4
        steps += 1
        if raised:
            if length == first_length:
                length, trial, there = _lengthened(
                    evaluate, x, direction, gain, length, trial, there
                )
            remembered = _remember(history, remembered, direction, length, here, there)
            x = trial
            here = there
        elif remembered > 0:
            remembered = 0  # Fall back on the plain M-step.
        else:
            # No step helps, so rounding hides whatever is left. That may be next to nothing.
            status = CONVERGED if abs(gain) < _AS_GOOD_AS_THERE else STALLED
            break
    memory.remembered = remembered
    return Maximum(x, here.loglik, steps, status)


def _lengthened(
    evaluate: Callable[[Floats], Point],
    x: Floats,
    direction: Floats,
    first_slope: float,
    length: float,
    trial: Floats,
    there: Point,
) -> tuple[float, Floats, Point]:
    """A step that leaves the slope as it was teaches BFGS nothing, so the next is as short."""
    while dot(there.gradient, direction) > _STILL_STEEP * first_slope:
        if 4 * length > max(1.0, _LONGEST_MOVE / np.abs(direction).max()):
            break
        further = x + 4 * length * direction
        beyond = evaluate(further)
        if not _is_higher(there, beyond, direction, 3 * length, 0.0):
            break
        length, trial, there = 4 * length, further, beyond
    return length, trial, there


def _is_short(direction: Floats, here: Point, last_move: float) -> bool:
    return np.abs(direction).max() < _SHORT_MOVE and dot(here.step, here.gradient) < last_move


def _disagree(here: Point, there: Point, direction: Floats, noise: float) -> bool:
    """Whether the likelihood fell although the slopes at both ends add up to a rise, or failed."""
    if math.isnan(there.loglik + dot(there.step, there.gradient)):
        return True
    has_fallen = there.loglik < here.loglik - noise
    return has_fallen and dot(here.gradient, direction) + dot(there.gradient, direction) > 0.0


@kernel
def _direction(history: _History, remembered: int, here: Point) -> Floats:
    """The two-loop recursion of limited-memory BFGS, started from the M-step."""
    gradient = here.gradient.copy()
    direction = here.step.copy()
    weights = np.empty(_MEMORY)
    oldest = max(remembered - _MEMORY, 0)
    for age in range(remembered - 1, oldest - 1, -1):
        k = age % _MEMORY
        weights[k] = dot(history.moves[k], gradient) / history.curvatures[k]
        add_multiple(gradient, -weights[k], history.gradient_falls[k])
        add_multiple(direction, -weights[k], history.step_falls[k])
    for age in range(oldest, remembered):
        k = age % _MEMORY
        undone = dot(history.gradient_falls[k], direction) / history.curvatures[k]
        add_multiple(direction, weights[k] - undone, history.moves[k])
    return direction


@kernel
def _first_length(direction: Floats) -> float:
    longest = _LONGEST_MOVE
    for value in direction:
        longest = max(longest, abs(value))
    return _LONGEST_MOVE / longest


@kernel
def _is_higher(here: Point, there: Point, direction: Floats, length: float, noise: float) -> bool:
    rise = there.loglik - here.loglik
    if not (math.isfinite(rise) and math.isfinite(dot(there.step, there.gradient))):
        return False
    slope_here = dot(here.gradient, direction)
    slope_there = dot(there.gradient, direction)
    if length * slope_here < noise and abs(rise) < noise:
        # Too small a change to read from the two values, so integrate the slope between them.
        return slope_here + slope_there > 0.0
    return rise > 0.0


@kernel
def _remember(
    history: _History, remembered: int, direction: Floats, length: float, here: Point, there: Point
) -> int:
    curvature = length * (dot(here.gradient, direction) - dot(there.gradient, direction))
    if not curvature > 0.0:
        return remembered  # BFGS can only learn from a concave stretch.
    k = remembered % _MEMORY
    history.curvatures[k] = curvature
    for a in range(len(direction)):
        history.moves[k, a] = length * direction[a]
        history.gradient_falls[k, a] = here.gradient[a] - there.gradient[a]
        history.step_falls[k, a] = here.step[a] - there.step[a]
    return remembered + 1
