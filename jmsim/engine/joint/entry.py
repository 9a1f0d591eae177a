"""The whole likelihood, which under truncation is divided by each subject's chance of entering.

That chance, (D37) of docs/derivations.md, is the likelihood of a subject who has no measurements
and is censored at its entry. So it is a second problem for the same kernels, and every sum is the
first problem's less the second's.
"""

from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard.breslow import HazardSums
from jmsim.engine.hazard.segments import Segments
from jmsim.engine.hazard.terms import TransformedTerm
from jmsim.engine.hazard.timegrid import TimeGrid
from jmsim.engine.joint import likelihood as joint
from jmsim.engine.joint.likelihood import JointParameters, JointProblem
from jmsim.engine.joint.paths import NO_PATHS
from jmsim.engine.mixed.likelihood import MixedSums
from jmsim.engine.numerics.jit import kernel
from jmsim.engine.numerics.optimise import Point
from jmsim.engine.numerics.threads import Threads


class Likelihood(NamedTuple):
    problem: JointProblem
    entry: JointProblem | None = None
    transformed: tuple[TransformedTerm, ...] = ()
    has_several_hazards: bool = False

    @property
    def signed(self) -> list[tuple[float, JointProblem]]:
        return [(1.0, self.problem), *([(-1.0, self.entry)] if self.entry else [])]

    @property
    def of_entry(self) -> "Likelihood":
        """The chance of entering, as a likelihood of its own."""
        assert self.entry is not None
        censored = (own._replace(at_events=own.at_events[:, :0]) for own in self.transformed)
        return self._replace(problem=self.entry, entry=None, transformed=tuple(censored))


def entry_problem(problem: JointProblem, before_entry: Segments) -> JointProblem:
    """Of a subject's paths, only one may have segments. The others then count for nothing."""
    data = problem.measurements
    unmeasured = data._replace(
        zz=np.zeros(data.zz.shape),
        zx=np.zeros(data.zx.shape),
        zy=np.zeros(data.zy.shape),
        counts=np.zeros(data.counts.shape),
        n_subjects=len(data.zy),
    )
    censored = problem.terms._replace(at_event=np.zeros(problem.terms.at_event.shape))
    return problem._replace(
        measurements=unmeasured, terms=censored, segments=before_entry, paths=NO_PATHS
    )


def evaluate(likelihood: Likelihood, x: Floats, threads: Threads) -> Point:
    parameters = joint.unpack(likelihood.problem, x)
    sums = [joint.full_pass(problem, parameters, threads) for _, problem in likelihood.signed]
    return step_from(likelihood, parameters, sums)


def step_from(
    likelihood: Likelihood, parameters: JointParameters, sums: list[tuple[MixedSums, HazardSums]]
) -> Point:
    """Given the sums of each of its problems."""
    problem = likelihood.problem
    of_markers, of_hazards = sums[0]
    if likelihood.entry:
        at_entry, before_entry = sums[1]
        expected = likelihood.entry.measurements.n_subjects * parameters.mixed.covariance
        of_markers = _net_marker_sums(of_markers, at_entry, expected)
        of_hazards = _net_hazard_sums(problem.grid, parameters.rates, of_hazards, before_entry)
    data = problem.measurements
    return joint.m_step(
        data, problem.grid, parameters, of_markers, of_hazards, classical=False, profiled=True
    )


def _net_marker_sums(sums: MixedSums, at_entry: MixedSums, expected: Floats) -> MixedSums:
    """Survival to entry narrows the random effects, which (D38) gives back to D."""
    return sums._replace(
        loglik=sums.loglik - at_entry.loglik,
        second_moment=sums.second_moment - (at_entry.second_moment - expected),
        outside_score=sums.outside_score - at_entry.outside_score,
    )


@kernel
def _net_hazard_sums(
    grid: TimeGrid, rates: Floats, sums: HazardSums, before_entry: HazardSums
) -> HazardSums:
    """Sums with the scores of (D38), and with a step that points uphill.

    Where few have entered, a risk set's net sum can be negative. So the step takes the first
    problem's sums, shrunk to the net size but kept above a floor. The difference goes to the side
    of the events, which leaves every score as it is.
    """
    p = len(sums.at_event)
    events = sums.events.copy()
    at_event = sums.at_event.copy()
    at_risk = np.empty(sums.at_risk.shape)
    means = np.empty(p)
    between_gross = np.zeros((p, p))  # The risk sets' means' part of the information.
    between_net = np.zeros((p, p))
    all_gross = all_net = 0.0
    atom_start = grid.stretch_start[:: grid.panels]
    for baseline in range(len(grid.is_smooth)):
        coefficients = grid.coefficient_start[baseline + 1] - grid.coefficient_start[baseline]
        has_jumps = atom_start[baseline + 1] - atom_start[baseline] == coefficients
        for j in range(atom_start[baseline], atom_start[baseline + 1]):
            rate = rates[j]
            first = grid.first[j]
            gross = sums.at_risk[j, 0] * rate
            net = gross - before_entry.at_risk[j, 0] * rate
            expected = max(net, 0.3 * sums.events[first] if has_jumps else 1e-3 * gross)
            all_gross += gross
            all_net += expected
            at_risk[j, 0] = expected / max(rate, 1e-300)
            for k in range(min(grid.basis.shape[1], len(events) - first)):
                events[first + k] += (expected - net) * grid.basis[j, k]
            for a in range(p):
                own = sums.at_risk[j, 1 + a]
                means[a] = own / sums.at_risk[j, 0] if gross > 1e-14 else 0.0
                at_risk[j, 1 + a] = means[a] * at_risk[j, 0]
                at_event[a] += means[a] * expected - (own - before_entry.at_risk[j, 1 + a]) * rate
                for b in range(a + 1):
                    between_gross[a, b] += gross * means[a] * means[b]
                    between_net[a, b] += expected * means[a] * means[b]
    information = np.empty((p, p))
    for a in range(p):
        for b in range(a + 1):
            within_risk_sets = sums.information[a, b] - between_gross[a, b]
            information[a, b] = within_risk_sets * all_net / all_gross + between_net[a, b]
            information[b, a] = information[a, b]
    return HazardSums(events, at_risk, at_event, information)
