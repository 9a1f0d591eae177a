"""Every pair of correlation structures, against scipy's multivariate normal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim.engine.copula import likelihood as copula
from jmsim.engine.numerics.threads import Threads
from jmsim.fitting.copula import CopulaFitter
from tests import support
from tests.twins import calculus
from tests.twins import copula as twin

MODEL = {"longitudinal": "y ~ time + x", "survival": "Surv(time, event) ~ x"}


@pytest.fixture(scope="module")
def dataset():
    """With missed visits, and subjects who leave before the first."""
    return jmsim.CopulaDesign(
        subjects=150,
        covariates={"x": {"distribution": "normal"}},
        visits=[0.5, 1, 2.5, 3],
        missed=0.2,
        markers={"y": {"coefficients": {"Intercept": 5, "time": 1, "x": 1}, "sd": 2}},
        hazard={"shape": 1.3, "coefficients": {"Intercept": -1.8, "x": 0.5}},
        within={"structure": "ar1", "rho": 0.6},
        cross={"rho": 0.3},
    ).simulate(1)


@pytest.mark.parametrize("within", ["exchangeable", "ar1", "ar1-index", "unstructured"])
@pytest.mark.parametrize("cross", ["constant", "arma", "unstructured", "none"])
def test_likelihood_and_gradient(dataset, within, cross):
    model = jmsim.CopulaModel(*dataset, **MODEL, within=within, cross=cross)
    fit = model.fit()
    assert fit.converged
    assert fit.llf == pytest.approx(
        twin.loglik(fit.params.to_dict(), *dataset, within, cross), abs=1e-7
    )

    fitter = CopulaFitter(model.data, model.structure, Threads())
    theta = fitter.vector(fit.raw_estimate.values)
    theta += np.random.default_rng(1).normal(0, 0.01, len(theta))
    differences = calculus.jacobian(
        lambda x: copula.full_pass(fitter.problem, x, Threads()).loglik,
        theta,
        np.full(len(theta), 1e-5),
    )
    assert_allclose(
        copula.full_pass(fitter.problem, theta, Threads()).gradient,
        differences,
        atol=1e-4,
        rtol=1e-5,
    )


def test_standard_errors_are_the_twins_curvature(dataset):
    data, subjects = (frame.query("id <= 40") for frame in dataset)
    fit = jmsim.CopulaModel(data, subjects, **MODEL, within="ar1").fit()

    def loglik(x):
        return twin.loglik(
            dict(zip(fit.params.index, x, strict=True)), data, subjects, "ar1", "constant"
        )

    curvature = calculus.hessian(loglik, fit.params.to_numpy(), fit.bse.to_numpy() / 200)
    assert_allclose(fit.bse, calculus.standard_errors(-curvature), rtol=1e-3)


@pytest.mark.parametrize("within", ["exchangeable", "ar1"])
def test_without_cross_correlation_it_is_the_two_separate_fits(dataset, within):
    together = jmsim.CopulaModel(*dataset, **MODEL, within=within, cross="none").fit()
    gls = support.comparator("gls", *dataset, longitudinal=MODEL["longitudinal"], within=within)
    weibull = support.comparator("weibull", *dataset, survival=MODEL["survival"])
    assert together.llf == pytest.approx(gls.llf + weibull.llf, abs=1e-6)
    for part in (gls, weibull):
        assert_allclose(together.params[part.params.index], part.params, atol=1e-4)
    assert_allclose(together.bse[weibull.bse.index], weibull.bse, rtol=1e-4)
