"""Monte Carlo EM as Hickey et al. (2018) describe it.

It runs the quadrature engine's kernels on antithetic draws of all the random effects from equation
(6), in place of nodes, and takes the same M-step in its classical form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.joint import e_step as hazard
from jmsim.engine.joint import likelihood as joint
from jmsim.engine.joint.e_step import NodeSums
from jmsim.engine.joint.likelihood import Block, JointParameters, JointProblem
from jmsim.engine.joint.nodes import LogHazard
from jmsim.engine.joint.paths import Shares
from jmsim.engine.mixed import likelihood as mixed
from jmsim.engine.numerics import batched
from jmsim.engine.numerics.jit import kernel
from jmsim.engine.numerics.special import exp
from jmsim.engine.numerics.threads import Threads, cut

_PAIRS_AT_A_TIME = 32


class McemSettings(NamedTuple):
    update: str
    draws: int
    max_draws: int
    growth: int  # delta
    burn_in: int
    max_iterations: int
    stopping: str
    relative_tolerance: float  # epsilon_0
    relative_offset: float  # epsilon_1
    absolute_tolerance: float  # epsilon_2
    small: float


class Chain(NamedTuple):
    x: Floats
    converged: bool
    trace: Floats  # (iterations + 1, parameters)
    draws: Ints


def run_mcem(
    problem: JointProblem,
    x: Floats,
    settings: McemSettings,
    in_users_units: Callable[[Floats], Floats],
    rng: np.random.Generator,
    threads: Threads,
) -> Chain:
    trace = [in_users_units(x)]
    sizes = [0]
    draws = settings.draws
    changes = []
    held = 0
    while held < 3 and len(trace) <= settings.max_iterations:
        step = _step(problem, x, draws, settings.update, rng)
        if not np.isfinite(step).all():
            break
        x = x + step
        trace.append(in_users_units(x))
        sizes.append(draws)
        threads.tick("Monte Carlo EM")
        change, settled = stopping_rule(trace[-2], trace[-1], settings)
        changes.append(change)
        if len(changes) > settings.burn_in:
            held = held + 1 if settled else 0
            draws = next_size(draws, changes, settings)
    return Chain(x, held == 3, np.array(trace), np.array(sizes))


def stopping_rule(old: Floats, new: Floats, settings: McemSettings) -> tuple[float, bool]:
    """The largest relative change, and whether rule (7), rule (8) or their mixture is met."""
    absolute = np.abs(new - old)
    relative = absolute / (np.abs(old) + settings.relative_offset)
    by_absolute: dict[str, Any] = {
        "absolute": True,
        "relative": False,
        "mixed": np.abs(old) < settings.small,
    }
    met = np.where(
        by_absolute[settings.stopping],
        absolute < settings.absolute_tolerance,
        relative < settings.relative_tolerance,
    )
    return float(relative.max()), bool(met.all())


def next_size(draws: int, changes: list[float], settings: McemSettings) -> int:
    """Ripatti's rule: grow when the last three changes vary more than the three before them."""
    if len(changes) < 4:
        return draws
    before, now = (
        np.std(three, ddof=1) / np.mean(three) for three in (changes[-4:-1], changes[-3:])
    )
    grown = draws + draws // settings.growth if now > before else draws
    return min(grown, max(settings.max_draws, draws))


def _step(
    problem: JointProblem, x: Floats, draws: int, update: str, rng: np.random.Generator
) -> Floats:
    parameters = joint.unpack(problem, x)
    sums = joint.empty_sums(problem)
    records = joint.empty_records(problem)
    data = problem.measurements
    curvature = np.zeros_like(sums.information)
    for first, last in cut(len(data.zy), data.block)[::-1]:
        block = _e_step(problem, parameters, first, last, draws, rng)
        joint.add_block(sums, records, problem, parameters, block, first)
        if update == "newton":
            curvature += _spread_of_covariates(problem, block)
        else:
            expected = (block.posterior.risks[1:] * block.weights).sum(axis=1)
            scores = block.posterior.at_event - expected
            curvature += 2 * scores @ scores.T  # Twice the information halves the step.
    newton = update == "newton"
    sums = sums._replace(information=curvature + sums.information if newton else curvature)
    of_hazards = joint.hazard_sums(problem, sums, records)
    return joint.m_step(
        data, problem.grid, parameters, sums.mixed, of_hazards, classical=True, profiled=newton
    ).step


def _e_step(
    problem: JointProblem,
    parameters: JointParameters,
    first: int,
    last: int,
    draws: int,
    rng: np.random.Generator,
) -> Block:
    prior = mixed.given_markers(problem.measurements, parameters.mixed, first, last)
    r, _, n = prior.mean.shape
    factor = batched.cholesky(prior.variance)
    values, eta = joint.log_hazard(problem, parameters, prior.mean, factor, first)
    sums = hazard.empty_node_sums(len(eta.weights), r, hazard.posterior_mode(eta)[2])
    pairs = (draws + 1) // 2
    for start, end in cut(pairs, _PAIRS_AT_A_TIME):
        omega = rng.standard_normal((end - start, r, n))
        _add_draws(sums, eta, omega, -np.log(2 * pairs))
        _add_draws(sums, eta, -omega, -np.log(2 * pairs))
    effect = problem.effect_map.effect
    posterior = hazard.posterior(
        problem.terms, effect, parameters.known, values, prior.mean, prior.variance, factor, sums
    )
    return Block(prior, values, eta.weights, posterior, Shares(np.ones(n), posterior.loglik))


@kernel
def _add_draws(sums: NodeSums, eta: LogHazard, draws: Floats, log_weight: float) -> None:
    """The sums of (D12), where each subject has its own draws of z in place of nodes."""
    slots, dimensions, n = eta.slope.shape
    moments = sums.moments
    risks = sums.risks
    relative = np.empty((slots, n))
    log_density = np.empty(n)
    weighted = np.empty((1 + dimensions, n))
    for z in draws:
        hazard.log_density_at(eta, z, relative, log_density)
        for i in range(n):
            weighted[0, i] = exp(log_weight + log_density[i] - sums.peak[i])
        for a in range(dimensions):
            for i in range(n):
                weighted[1 + a, i] = weighted[0, i] * z[a, i]
        for a in range(1 + dimensions):
            for i in range(n):
                moments[a, 0, i] += weighted[a, i]
            for b in range(a):
                for i in range(n):
                    moments[a, 1 + b, i] += weighted[a, i] * z[b, i]
            for m in range(slots):
                for i in range(n):
                    risks[a, m, i] += weighted[a, i] * relative[m, i]


def _spread_of_covariates(problem: JointProblem, block: Block) -> Floats:
    """What Var[v(t)] adds to the information on gamma, which the M-step's sums leave out.

    The variance is the posterior's, where the exact Hessian weights it by exp(eta(t)). The two are
    equal for a normal posterior, and the choice does not move the maximum.
    """
    posterior = block.posterior
    random = np.flatnonzero(problem.effect_map.effect < len(posterior.mean))
    effect = problem.effect_map.effect[random]
    values = block.values.at_slots[random]
    hazards = block.weights * posterior.risks[0]
    exposures = np.einsum("esi,fsi->efi", values * hazards, values)
    by_term = (exposures * posterior.variance[np.ix_(effect, effect)]).sum(axis=2)
    to_gamma = np.eye(problem.terms.n_coefficients)[problem.terms.coefficient[random]]
    return to_gamma.T @ by_term @ to_gamma
