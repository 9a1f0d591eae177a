"""A large cohort's fit takes its start, its curvature and its rule from a subsample's.

Both are standardised, so the subsample's parameters and curvature serve the cohort as they stand.
Only an unspecified baseline has other jumps, and those are interpolated in time.
"""

from functools import partial

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.components.baselines.steps import UnspecifiedBaseline
from jmsim.data.model_data import Survival
from jmsim.engine.numerics.refine import Start
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError
from jmsim.fitting.joint.fitter import JointFitter, Top
from jmsim.fitting.joint.starts import afresh, crude_baselines
from jmsim.specs.fit_options import JointOptions

FEWEST_SUBJECTS = 10_000
_FEWEST_IN_A_SUBSAMPLE = 1500
_ONE_IN = 20
_MOST_STEPS = 60  # A subsample that needs more is no good guide.


def climb_from_subsample(
    fitter: JointFitter, options: JointOptions, threads: Threads, share: float = 1.0
) -> Top:
    """Or else from the usual start. These data are a `share` of those that the rule is for."""
    pilot = _pilot(fitter, options, threads, share)
    start = _enlarged(pilot, fitter) if pilot else afresh(fitter, options, threads)
    top = fitter.climb(start._replace(share=share), options, threads)
    return top._replace(pilot=pilot)


def _pilot(
    fitter: JointFitter, options: JointOptions, threads: Threads, share: float
) -> Top | None:
    """The subsample's maximum, if it is an ordinary one. A fit could not leave a boundary."""
    data = fitter.data
    if data.n_subjects < FEWEST_SUBJECTS or options.start or options.algorithm == "mcem":
        return None
    sample = data.take(_chosen(data.events))
    if any(matrix.redundant for matrix in sample.matrices().values()):
        return None
    steps = min(options.max_iterations, _MOST_STEPS)
    try:
        top = climb_from_subsample(
            fitter.for_sample(sample),
            options.model_copy(update={"max_iterations": steps}),
            threads,
            share * sample.n_subjects / data.n_subjects,
        )
    except (FitError, InputError):  # It may lack a rare value, or the events of a small stratum.
        return None
    return top if top.fitter.is_interior(top) else None


def _chosen(survival: Survival) -> Ints:
    """Evenly through the subjects by cause and time. Ties are in the order of the ids."""
    n = len(survival.time)
    one_in = min(_ONE_IN, n // _FEWEST_IN_A_SUBSAMPLE)
    return np.sort(np.lexsort((survival.time, survival.status))[one_in // 2 :: one_in])


def _enlarged(pilot: Top, fitter: JointFitter) -> Start:
    x, resolution, memory, _ = pilot.reached
    small = pilot.fitter
    first = fitter.gamma.stop
    ratio = fitter.data.n_subjects / small.data.n_subjects

    def carried_over(vector: Floats, *, is_score: bool = False) -> Floats:
        """A score is a sum, over the subjects or over a jump's events."""
        times = ratio if is_score else 1.0
        parts = [vector[:first] * times]
        kinds = zip(small.baselines.kinds, fitter.baselines.kinds, strict=True)
        for (own, whole), values in zip(kinds, small.baselines.split(vector[first:]), strict=True):
            if not (
                isinstance(own, UnspecifiedBaseline) and isinstance(whole, UnspecifiedBaseline)
            ):
                parts.append(values * times)
            elif is_score:
                parts.append(np.interp(whole.times, own.times, values / own.events) * whole.events)
            else:
                parts.append(np.interp(whole.times, own.times, values))
        return np.concatenate(parts)

    def crude(own: JointFitter) -> Floats:
        """A jump is rough from one event to the next, but its ratio to Nelson-Aalen's is smooth."""
        is_jump = np.repeat(~own.baselines.is_parametric, np.diff(own.baselines.starts))
        return np.append(np.zeros(first), is_jump * crude_baselines(own, resolution))

    memory = memory.mapped(carried_over, partial(carried_over, is_score=True))
    return Start(crude(fitter) + carried_over(x - crude(small)), resolution, memory)
