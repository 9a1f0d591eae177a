"""Markers with several predictors, and transformed associations, against a plain twin."""

import os
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import marker_cases, support
from tests.twins.histories import HistoryTwin, covariance_along_axes, scores_along_axes

pytestmark = [
    pytest.mark.filterwarnings("ignore:Event times are heavily tied"),
    pytest.mark.filterwarnings("ignore:The baseline is barely determined"),
]

SEEDS = range(int(os.environ.get("JMSIM_TWIN_SEEDS", len(marker_cases.MARKERS))))
INEXACT_RULE = re.compile("finest rule overflowed|two finest|rule over the censoring intervals")
QUICK_FIRST = sorted(SEEDS, key=lambda seed: seed not in (3, 5, 7, 8))


def fitted(seed, nodes):
    data, rows, settings = marker_cases.random_case(seed)
    model = jmsim.JointModel(data, rows, **settings)
    fit = model.fit()
    assert fit.converged
    return model, fit, HistoryTwin(data, rows, fit, settings, nodes)


@pytest.mark.parametrize("seed", support.slow_after(QUICK_FIRST, quick=4))
def test_the_log_likelihood_and_the_posteriors_are_the_twins(seed):
    family, _, _ = marker_cases.MARKERS[seed % len(marker_cases.MARKERS)]
    has_heavy_tails = family in ("t", "hurdle-lognormal")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _, fit, twin = fitted(seed, nodes=25 if has_heavy_tails else 15)
    warns_of_its_rule = any(INEXACT_RULE.search(str(warning.message)) for warning in caught)
    assert fit.llf == pytest.approx(twin.loglik(twin.x), abs=0.05 if warns_of_its_rule else 0.02)
    assert fit.bse.notna().all()
    table = fit.random_effects().pivot(index="id", columns="term")
    mean, variance = twin.posterior
    sd = np.sqrt(np.diagonal(variance, 0, 1, 2))
    assert_allclose((table["estimate"][twin.effects] - mean) / sd, 0, atol=0.1)
    assert_allclose(table["std_error"][twin.effects], sd, rtol=0.15)


@pytest.mark.parametrize("seed", support.slow_after([3, 0, 2, 5, 6, 8], quick=1))
def test_the_fit_is_the_twins_maximum_with_its_standard_errors(seed):
    model, fit, twin = fitted(seed, nodes=9)
    axes, scores = scores_along_axes(fit, twin)
    assert np.abs(scores.sum(axis=0)).max() < 0.04
    if len(axes) == len(fit.params):
        empirical = axes @ np.linalg.inv(scores.T @ scores) @ axes.T
        assert_allclose(model.fit("empirical").bse, np.sqrt(np.diag(empirical)), rtol=0.02)
    assert_allclose(covariance_along_axes(fit, twin, seed), np.eye(3), atol=0.03)
