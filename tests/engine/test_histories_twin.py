"""Random combinations of event histories with the other features, against a plain twin."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import history_cases, support
from tests.twins.histories import HistoryTwin, covariance_along_axes, scores_along_axes

pytestmark = [
    pytest.mark.filterwarnings("ignore:Event times are heavily tied"),
    pytest.mark.filterwarnings("ignore:The baseline is barely determined"),
]
SEEDS = range(int(os.environ.get("JMSIM_TWIN_SEEDS", "10")))


def fitted(seed):
    data, rows, settings = history_cases.random_case(seed)
    model = jmsim.JointModel(data, rows, **settings)
    fit = model.fit()
    assert fit.converged
    return model, fit, HistoryTwin(data, rows, fit, settings, nodes=11)


def assert_same_loglik(fit, twin):
    """The rule for an unseen onset is allowed ten times the error of the others."""
    is_coarser = fit.model.structure.interval_cause or fit.integration_error is not None
    assert fit.llf == pytest.approx(twin.loglik(twin.x), abs=0.01 if is_coarser else 0.001)


@pytest.mark.parametrize(
    "seed", support.slow_after(dict.fromkeys([7, 12, 15, 20, *SEEDS]), quick=4)
)
def test_the_log_likelihood_is_the_twins(seed):
    _, fit, twin = fitted(seed)
    assert_same_loglik(fit, twin)


@pytest.mark.parametrize("seed", support.slow_after([12, 21, 2, 3, 7, 8, 18, 20, 22], quick=2))
def test_the_fit_is_the_twins_maximum_with_its_standard_errors(seed):
    model, fit, twin = fitted(seed)
    axes, scores = scores_along_axes(fit, twin)
    assert np.abs(scores.sum(axis=0)).max() < 0.01
    if len(axes) == len(fit.params):
        products = scores.T @ scores
        for se, middle in (("empirical", np.linalg.inv(products)), ("robust", products)):
            assert_allclose(model.fit(se).bse, np.sqrt(np.diag(axes @ middle @ axes.T)), rtol=0.005)
    assert_allclose(covariance_along_axes(fit, twin, seed), np.eye(3), atol=0.004)


@pytest.mark.parametrize("seed", support.slow_after([3, 14, 18], quick=1))
def test_the_random_effects_are_the_twins_posteriors(seed):
    _, fit, twin = fitted(seed)
    table = fit.random_effects().pivot(index="id", columns="term")
    mean, variance = twin.posterior
    assert_allclose(table["estimate"][twin.effects], mean, atol=0.02)
    assert_allclose(table["std_error"][twin.effects], np.sqrt(np.diagonal(variance, 0, 1, 2)), 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [46])
def test_clocks_that_an_unseen_illness_does_not_start(seed):
    """The transitions out of the first state have reset clocks, and so knots that do not move."""
    _, fit, twin = fitted(seed)
    assert fit.model.spec.clock["illness"] == "reset"
    assert_same_loglik(fit, twin)
