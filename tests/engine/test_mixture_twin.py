"""The mixture model in its full generality: three causes, two effects, a covariate that changes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jmsim
from tests import support
from tests.twins import calculus
from tests.twins.mixture import MixtureTwin, frailty_ecm

MODEL = {
    "longitudinal": "y ~ time",
    "random": "~ time",
    "survival": "Surv(start, stop, cause) ~ treated",
    "cause": "~ x",
}
LOGITS = np.array([[0.2, 0.5, 0.6, 0.0], [0.0, -0.5, 0.0, 0.8]])  # Intercept, x, b0, b1
HAZARDS = np.array([[-0.7, 0.4, 0.5], [0.5, -0.3, 0.0], [0.0, 0.3, -0.5]])  # treated, b0, b1
COVARIANCE = np.array([[1.0, 0.2], [0.2, 0.5]])


def simulate(n, seed, rounded):
    """Treatment starts at a random time, and changes each cause's hazard from then on."""
    rng, ids = np.random.default_rng(seed), np.arange(n)
    x, b, switch = (
        rng.normal(size=n),
        rng.multivariate_normal([0, 0], COVARIANCE, n),
        rng.uniform(0, 2, n),
    )
    pi = softmax(
        np.column_stack([np.column_stack([np.ones(n), x, b]) @ LOGITS.T, np.zeros(n)]), axis=1
    )
    cause = (rng.random(n)[:, None] > pi.cumsum(axis=1)).sum(axis=1)
    untreated = rng.exponential(size=n) / (0.7 * np.exp((b * HAZARDS[cause, 1:]).sum(axis=1)))
    time = np.where(
        untreated < switch, untreated, switch + (untreated - switch) / np.exp(HAZARDS[cause, 0])
    )
    censored = rng.exponential(8, n)
    exit = np.minimum(time, censored)
    exit = np.minimum(np.ceil(exit), 4) if rounded else exit
    subjects = pd.DataFrame(
        {"id": ids, "x": x, "stop": exit, "cause": (cause + 1) * (time < censored)}
    )
    before = subjects.assign(
        start=0.0,
        stop=np.minimum(exit, switch),
        treated=0,
        cause=subjects["cause"] * (exit <= switch),
    )
    rows = pd.concat([before, subjects.assign(start=switch, treated=1)[exit > switch]]).sort_values(
        ["id", "start"]
    )
    data = pd.DataFrame({"id": np.repeat(ids, 6), "time": np.tile([0, 0.1, 0.3, 0.6, 1, 2], n)})
    data["y"] = (
        1 + b[data["id"], 0] + (2 + b[data["id"], 1]) * data["time"] + rng.normal(0, 0.3, len(data))
    )
    return data[data["time"] <= exit[data["id"]]], rows


@pytest.mark.filterwarnings("ignore:Part of the model is weakly identified")
def test_the_fit_is_the_twins_maximum_with_its_curvature():
    data, rows = simulate(120, 1, rounded=True)
    fit = jmsim.MixtureModel(data, rows, **MODEL).fit()
    twin, p = MixtureTwin(data, rows, fit, nodes=6), len(fit.params)
    assert fit.converged
    assert fit.llf == pytest.approx(MixtureTwin(data, rows, fit, nodes=25).loglik(twin.x), abs=1e-4)
    steps = np.append(fit.bse, np.ones(len(twin.x) - p)) / 200
    assert np.abs(calculus.jacobian(twin.loglik, twin.x, steps) * steps * 200).max() < 0.01
    observed = calculus.standard_errors(-calculus.hessian(twin.loglik, twin.x, steps))
    assert_allclose(fit.bse, observed[:p], rtol=5e-3)


def test_a_large_sample_recovers_the_truth():
    fit = jmsim.MixtureModel(*simulate(20_000, 2, rounded=False), **MODEL).fit(progress=False)
    truth = [1, 2, 0.09, *LOGITS.ravel(), *HAZARDS[:, 0], *HAZARDS[:, 1:].ravel(), 1.0, 0.2, 0.5]
    assert (np.abs(fit.params - truth) < 3.5 * fit.bse).all()
    assert fit.bse.max() < 0.07


def test_cutting_rows_in_two_changes_nothing():
    data, subjects, _ = support.reference("competing-risks/mixture-n200")
    half = subjects["time"] / 2
    rows = pd.concat([subjects.assign(start=half), subjects.assign(start=0, time=half, cause=0)])
    cut = jmsim.MixtureModel(
        data, rows, **support.MIXTURE | {"survival": "Surv(start, time, cause) ~ x1 + x2"}
    )
    for se in ("observed", "empirical"):
        support.assert_same_fit(
            cut.fit(se), jmsim.MixtureModel(data, subjects, **support.MIXTURE).fit(se), 1e-6
        )


def test_the_stopped_ecm_takes_the_appendixs_steps():
    data, subjects, _ = support.reference("competing-risks/mixture-n200")
    options = {"max_iterations": 25, "start": {"association:1:frailty": 0.7, "survival:2:x1": 0.5}}
    fit = support.comparator(
        "frailty-mixture", data, subjects, survival=support.MIXTURE["survival"], fit=options
    )
    time, cause, x = (subjects[name].to_numpy() for name in ("time", "cause", ["x1", "x2"]))
    plain = frailty_ecm(
        time, cause, x, np.zeros(3), np.array([[0, 0], [0.5, 0]]), [0.7, 0.0], 1.0, 25
    )
    assert_allclose(fit.params, plain, atol=1e-7)
    assert fit.warnings == ["The ECM hit its cap of 25 iterations."]
