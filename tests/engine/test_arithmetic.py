"""The small kernels, against numpy and scipy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import log_ndtr, ndtri_exp

from jmsim.engine.hazard import segments, timegrid
from jmsim.engine.mixed.information import by_subject
from jmsim.engine.numerics import batched, dense, quadrature, special
from jmsim.engine.numerics.optimise import CONVERGED, OUT_OF_STEPS, Limits, Point, maximise
from jmsim.engine.numerics.threads import Threads


def random_stack(seed, size, rank):
    root = np.random.default_rng(seed).normal(size=(37, size, rank))
    matrices = root @ root.transpose(0, 2, 1)
    return matrices, batched.gather(matrices, 0, 37)


@given(st.integers(0, 99), st.integers(1, 7))
def test_stacks_invert_and_multiply_as_numpy_does(seed, size):
    matrices, stack = random_stack(seed, size, size + 3)
    assert_allclose(
        by_subject(batched.multiply(stack, batched.transpose(stack))),
        matrices @ matrices,
        atol=1e-10,
    )
    solved = batched.solve_lower(batched.cholesky(stack), stack)
    assert_allclose(by_subject(solved), np.linalg.cholesky(matrices).transpose(0, 2, 1), atol=1e-9)
    assert_allclose(batched.invert(stack), np.linalg.slogdet(matrices)[1], atol=1e-10)
    assert_allclose(by_subject(stack), np.linalg.inv(matrices), atol=1e-9)
    assert_allclose(dense.inverse(matrices[0], 0.0)[0], np.linalg.inv(matrices[0]), atol=1e-9)


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_cholesky_of_a_singular_matrix_reproduces_it(rank):
    matrices, stack = random_stack(1, 3, rank)
    root = by_subject(batched.cholesky(stack))
    assert_allclose(root @ root.transpose(0, 2, 1), matrices, atol=1e-6)


def test_special_functions_hold_far_into_the_tails():
    x = np.linspace(-700, 700, 4001)
    assert_allclose([special.exp(value) for value in x], np.exp(x), rtol=1e-13)
    assert np.isnan(special.exp(np.nan))
    z = np.linspace(-200, 8, 2001)
    assert_allclose([special.log_normal_cdf(value) for value in z], log_ndtr(z), rtol=1e-11)
    hazards = np.logspace(-200, 4, 2001)
    assert_allclose([special.normal_score(h) for h in hazards], -ndtri_exp(-hazards), atol=1e-9)


@pytest.mark.parametrize("dimensions", range(1, 8))
@pytest.mark.parametrize(
    "make", [quadrature.normal_rule, lambda *given: quadrature.leaning_rule(*given).as_one()]
)
def test_rules_have_the_normal_moments(make, dimensions):
    nodes, log_weights = make(dimensions, 2)
    weights = np.exp(log_weights)
    assert_allclose([weights.sum(), *(weights @ nodes)], [1] + [0] * dimensions, atol=1e-12)
    assert_allclose((nodes.T * weights) @ nodes, np.eye(dimensions), atol=1e-12)


@pytest.mark.parametrize("panels", [2, 5, 60])
def test_sums_over_pseudo_times_are_the_plain_sums_over_atoms(panels):
    """In both directions, for intervals under two baselines."""
    rng = np.random.default_rng(panels)
    atoms = [np.sort(rng.uniform(0, 5, size)) for size in (150, 40)]
    baselines = [
        timegrid.BaselineAtoms(t, t**0, np.arange(len(t)), np.ones((len(t), 1)), t**0, False)
        for t in atoms
    ]
    grid = timegrid.time_grid(baselines, np.linspace(0, 5, panels + 1)[1:-1], 8)
    start, stop = np.sort(rng.uniform(0, 5, (2, 200)), axis=0)
    stratum = rng.integers(2, size=200)
    everyone = np.arange(200)
    spells = segments.EpisodesAtRisk(everyone, everyone, 0 * everyone, stratum, start, stop)
    cut = segments.segments_of(grid, spells, 200)
    at_risk = (start[:, None] < grid.atoms) & (grid.atoms <= stop[:, None])
    at_risk &= stratum[:, None] == np.repeat([0, 1], [150, 40])
    slopes = rng.normal(0, 0.2, 200)
    plain = at_risk * np.exp(np.outer(slopes, grid.atoms))

    jumps = rng.random(190)
    weights = segments.slot_weights(grid, cut, timegrid.running_weights(grid, jumps), 0, 200)
    relative = np.zeros_like(weights)
    for i in everyone:
        own = cut.stretch[cut.start[i] : cut.start[i + 1]] % grid.panels
        times = grid.times.reshape(-1, 8)[own].ravel()
        relative[: len(times), i] = np.exp(slopes[i] * times)
    assert_allclose((weights * relative).sum(axis=0), plain @ jumps, rtol=1e-7)
    records = segments.empty_records(grid, cut, 1)
    whole = segments.empty_stretch_sums(grid, 1)
    segments.add_to_risk_sets(cut, 0, relative[None], whole, records)
    sums = segments.risk_set_sums(grid, cut, whole, records)
    assert_allclose(sums[:, 0], plain.sum(axis=0), rtol=1e-7, atol=1e-10)


def test_the_optimiser_never_accepts_a_fall_and_finds_the_top():
    def evaluate(x):
        a, b = x
        gradient = np.array([2 * (1 - a) + 40 * a * (b - a * a), -20 * (b - a * a)])
        return Point(
            -((1 - a) ** 2) - 10 * (b - a * a) ** 2 if a < 1.5 else np.nan, gradient, gradient
        )

    maxima = [maximise(evaluate, np.array([-1.2, 1.0]), Limits(steps)) for steps in range(1, 60)]
    assert (np.diff([maximum.loglik for maximum in maxima]) >= 0).all()
    assert (maxima[0].status, maxima[-1].status) == (OUT_OF_STEPS, CONVERGED)
    assert_allclose(maxima[-1].x, 1, atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_an_overflow_that_the_caller_expects_is_silent_on_every_thread():
    with Threads(2) as threads, np.errstate(over="ignore"):
        assert list(threads.map(np.exp, [(0.0,), (1000.0,)])) == [1, np.inf]
