"""Random combinations of the general model's features, against a twin that projects nothing."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import family_cases, general_cases, support
from tests.twins import calculus
from tests.twins.general import GeneralTwin

SEEDS = range(int(os.environ.get("JMSIM_TWIN_SEEDS", "8")))
DIRECTIONS = int(os.environ.get("JMSIM_TWIN_DIRECTIONS", "6"))


@pytest.mark.filterwarnings("ignore:Event times are heavily tied")
@pytest.mark.filterwarnings("ignore:The baseline is barely determined")
@pytest.mark.parametrize("seed", support.slow_after(SEEDS[::-1], quick=1))
def test_the_fit_is_the_twins_maximum_with_its_curvature(seed):
    assert_agrees_with_twin(*general_cases.random_case(seed), seed=seed)


@pytest.mark.filterwarnings("ignore:Event times are heavily tied")
@pytest.mark.parametrize("family", support.slow_after(family_cases.MARKERS, quick=2))
def test_so_is_a_fit_of_each_family(family):
    assert_agrees_with_twin(*family_cases.with_features(family), seed=0, slack=5)


@pytest.mark.parametrize(
    "covariance", support.slow_after([[["y.time", "w"]], "by-marker", "diagonal"], quick=1)
)
def test_so_is_a_fit_with_blocks_in_the_covariance(covariance):
    """The data are drawn with correlations, so the scores of the zeros do not vanish."""
    data, rows = general_cases.design(
        120, entry={"distribution": "exponential", "rate": 2}
    ).simulate(3)
    settings = general_cases.EVERYTHING | {
        "longitudinal": {"y": "y ~ time + x", "w": "w ~ x"},
        "baseline": {"a": "weibull", "b": "exponential"},
        "covariance": covariance,
    }
    assert_agrees_with_twin(data, rows, settings, seed=0)


@pytest.mark.filterwarnings("ignore:Event times are heavily tied")
@pytest.mark.parametrize("family", support.slow_after(family_cases.MARKERS, quick=1))
def test_so_is_a_fit_of_each_family_with_independent_effects(family):
    """Integrating in blocks leaves the binary case's information 2.3% from the twin's."""
    data, rows, settings = family_cases.with_features(family)
    slack = 7 if family == "binary" else 5
    assert_agrees_with_twin(data, rows, settings | {"covariance": "diagonal"}, seed=0, slack=slack)


@pytest.mark.filterwarnings("ignore:Event times are heavily tied")
@pytest.mark.parametrize("seed", support.slow_after([0, 1, 2, 3], quick=1))
def test_so_is_a_fit_with_effects_that_change_with_time(seed):
    data, rows, settings = general_cases.random_case(seed)
    is_graded = settings["baseline"]["a"] in ("weibull", "unspecified")  # In the twin's own rule.
    settings["survival"]["a"] += " + x:tt(log(time))" if is_graded else " + x:tt(time > 1.75)"
    (first, *_) = listed = settings["association"]["a"]["y"]
    settings["association"]["a"]["y"] = [*listed, f"{first}:tt(time)"]
    assert_agrees_with_twin(data, rows, settings, seed=seed)


def assert_agrees_with_twin(data, rows, settings, seed, slack=1):
    """`slack` is for sites, whose scores and information are not those of their merged check."""
    model = jmsim.JointModel(data, rows, **settings)
    fit = model.fit()
    assert fit.converged
    finer = GeneralTwin(data, rows, fit, settings, nodes=11)
    assert fit.llf == pytest.approx(finer.loglik(finer.x), abs=0.001 * slack)
    twin = GeneralTwin(data, rows, fit, settings, nodes=9 if len(fit.cov_re) == 2 else 6)

    # Along these axes our information is the identity, once any jumps are profiled out.
    p = len(fit.params)
    axes = np.eye(len(twin.x)) / 5
    axes[:p, :p] = np.linalg.cholesky(fit.cov_params())
    steps = np.full(len(axes), 0.002)
    scores = calculus.jacobian(lambda u: twin.by_subject(twin.x + axes @ u), 0 * steps, steps)
    assert np.abs(scores.sum(axis=0)).max() < 0.01 * slack
    if len(axes) == p:
        empirical = axes @ np.linalg.inv(scores.T @ scores) @ axes.T
        assert_allclose(model.fit("empirical").bse, np.sqrt(np.diag(empirical)), rtol=0.005 * slack)

    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(p, p))).Q[:, :DIRECTIONS]
    k = rotation.shape[1]
    some = np.hstack([axes[:, :p] @ rotation, axes[:, p:]])
    steps = np.full(some.shape[1], 0.002)
    curvature = -calculus.hessian(lambda u: twin.loglik(twin.x + some @ u), 0 * steps, steps)
    assert_allclose(np.linalg.inv(curvature)[:k, :k], np.eye(k), atol=0.004 * slack)
