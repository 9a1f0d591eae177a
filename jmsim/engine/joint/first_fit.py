"""Which of the joint model's kernels a first fit compiles on each of two cores."""

from contextlib import AbstractContextManager

import numpy as np

from jmsim.engine.hazard.breslow import HazardSums
from jmsim.engine.hazard.segments import risk_set_sums
from jmsim.engine.joint import likelihood as joint
from jmsim.engine.joint.jumps import profile_out
from jmsim.engine.joint.likelihood import JointProblem
from jmsim.engine.joint.nodes import LogHazard, relative_factor
from jmsim.engine.mixed import likelihood as mixed
from jmsim.engine.mixed.information import sum_with_remainder
from jmsim.engine.numerics import second_process
from jmsim.engine.numerics.batched import multiply
from jmsim.engine.numerics.second_process import Call
from jmsim.engine.numerics.threads import Threads

_PLACES = np.empty(0, np.int64)
_VECTOR = np.empty(0)
_MATRIX = np.empty((0, 0))
_STACK = np.empty((0, 0, 0))


def compile_on_two_cores(problem: JointProblem, threads: Threads) -> None:
    """The pass over the data takes as long as all the rest."""
    if not second_process.is_worth_starting(joint.m_step, threads):
        return
    data = problem.measurements
    log_hazard = LogHazard(_MATRIX, _STACK, _STACK, _STACK, _STACK)
    the_rest = [
        *mixed.fit_to_compile(data),
        *_step(problem, of_markers=mixed.pass_to_compile(data)),
        Call(relative_factor, log_hazard, _MATRIX, 0),
        Call(multiply, _STACK, _STACK),
        Call(sum_with_remainder, _STACK, _STACK, _STACK, _PLACES),
        Call(profile_out, problem.grid, _PLACES, _VECTOR, 0, _STACK, _MATRIX),
    ]
    with second_process.compiling(the_rest):
        joint.pass_to_compile(problem).compile()


def compiling_the_step(problem: JointProblem, threads: Threads) -> AbstractContextManager[None]:
    """For a model with sites, which has its own pass over the data."""
    calls = []
    if second_process.is_worth_starting(joint.m_step, threads):
        calls = _step(problem, of_markers=Call(mixed.empty_sums, problem.measurements))
    return second_process.compiling(calls)


def _step(problem: JointProblem, of_markers: Call) -> list[Call]:
    parameters = Call(joint.unpack, problem, _VECTOR)
    of_hazards = HazardSums(_VECTOR, _MATRIX, _VECTOR, _MATRIX)
    classical = profiled = True  # Only their type matters.
    given = (problem.measurements, problem.grid, parameters, of_markers, of_hazards)
    return [
        Call(risk_set_sums, problem.grid, problem.segments, _STACK, _STACK),
        Call(joint.m_step, *given, classical, profiled),
    ]
