"""`se: robust` is the spread of the subjects' influences, which refits show one at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim.engine.numerics.threads import Threads
from tests import curve_cases, support

pytestmark = pytest.mark.filterwarnings("ignore::jmsim.FitWarning")
EITHER = "Surv(time, event > 0) ~ arm"
WRONG = {"longitudinal": "y ~ time", "random": "~ 1"}  # The data have random slopes.
MODELS = {
    "unspecified": ("joint", WRONG | {"survival": EITHER}),
    "two-stage": ("two-stage", WRONG | {"survival": EITHER, "trajectory": "whole"}),
    "mixture": ("mixture", WRONG | {"survival": "Surv(time, event) ~ 1"}),
    "two baselines": (
        "joint",
        WRONG
        | {
            "survival": curve_cases.CAUSES,
            "trajectory": "whole",
            "baseline": {"death": "unspecified", "relapse": "weibull"},
        },
    ),
    "weibull baseline": ("joint", WRONG | {"survival": EITHER, "baseline": "weibull"}),
    "count": (
        "joint",
        {"longitudinal": "round(abs(y)) ~ time", "family": "poisson", "survival": EITHER},
    ),
    "mixed": ("mixed", WRONG),
    "gls": ("gls", {"longitudinal": "y ~ time"}),
    "weibull": ("weibull", {"survival": "Surv(time + 1, event > 0) ~ arm"}),
    "copula": ("copula", {"longitudinal": "y ~ time", "survival": EITHER}),
    "cox-locf": ("cox-locf", {"longitudinal": "y ~ 1", "survival": EITHER}),
}


@pytest.mark.parametrize("name", support.slow_after(MODELS, quick=2))
def test_it_is_the_infinitesimal_jackknife(name):
    """Among three copies of the data, one more of a subject and one fewer give its influence."""
    kind, keys = MODELS[name]
    options = {"se": "robust"} | ({"starts": 1} if kind == "mixture" else {})
    data, subjects = curve_cases.design(100, log_rate=-2).simulate(1)
    fit = support.comparator(kind, data, subjects, **keys, fit=options)
    quick = fit.options.model_copy(update={"se": "none"})
    copies = np.repeat(np.arange(len(subjects)), 3)

    def refit(chosen):
        sample = fit.model.data.take(chosen)
        return fit.model.estimator.estimate(sample, quick, Threads(), fit.raw_estimate).values

    influences = [
        1.5 * (refit(np.insert(copies, 3 * i, i)) - refit(np.delete(copies, 3 * i)))
        for i in range(len(subjects))
    ]
    robust = np.sqrt(np.diag(fit.raw_estimate.covariance))
    assert_allclose(robust, np.sqrt(np.sum(np.square(influences), axis=0)), rtol=0.03)
    assert np.abs(fit.refit(se="observed").bse / fit.bse - 1).max() > 0.05
    assert "robust" in str(fit)


def test_what_has_no_sandwich():
    data, subjects = curve_cases.design(50).simulate(1)
    with pytest.raises(jmsim.InputError, match=r"REML.*no robust SEs"):
        jmsim.MixedModel(data, **WRONG).fit("robust", reml=True)
    with pytest.raises(jmsim.InputError, match="laplace maximises no likelihood"):
        jmsim.JointModel(data, subjects, **WRONG, survival=EITHER).fit(
            "robust", algorithm="laplace"
        )
