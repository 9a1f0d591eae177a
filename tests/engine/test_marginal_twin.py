"""A population's curves against a plain twin, and their derivatives against differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim.marginal.contrasts import answer
from jmsim.marginal.question import CurveQuestion
from jmsim.postfit.population_curves import FittedCurves
from tests import curve_cases, support
from tests.twins import marginal

pytestmark = pytest.mark.filterwarnings("ignore::jmsim.FitWarning")
TIMES = [0.5, 2, 4]


@pytest.fixture(scope="module")
def trial():
    return curve_cases.design().simulate(1)


@pytest.mark.parametrize("varying", [False, True])
def test_curves_and_the_direct_effect_are_the_twins(trial, varying):
    """With tt(), no two subjects' hazards are proportional."""
    changes = {"baseline": "gompertz"}
    if varying:
        death = curve_cases.CAUSES["death"] + " + x:tt(time)"
        changes |= {"survival": curve_cases.CAUSES | {"death": death}}
    fit = jmsim.JointModel(*trial, **curve_cases.JOINT | changes).fit()
    subjects = trial[1].head(40)

    def twin(in_hazard, in_marker):
        def log_hazards(x, t, b0, b1):
            beta = fit.params.filter(like="longitudinal").to_numpy()
            assert list(fit.params.index[1:4].str[15:]) == ["time", "x", "time:arm"]
            y = beta[0] + b0 + (beta[1] + beta[3] * in_marker + b1) * t + beta[2] * x
            return [
                fit.params[f"baseline:{cause}:log_rate"]
                + fit.params[f"baseline:{cause}:shape"] * t
                + fit.params.get(f"survival:{cause}:arm", 0) * in_hazard
                + fit.params[f"survival:{cause}:x"] * x
                + fit.params.get(f"survival:{cause}:x:tt(time)", 0) * x * t
                + fit.params[f"association:{cause}:y.value"] * y
                for cause in curve_cases.CAUSES
            ]

        return marginal.curves(log_hazards, subjects["x"], fit.cov_re, TIMES, steps=400)

    control, treated, direct = twin(0, 0), twin(1, 1), twin(1, 0)
    for quantity, cause in [("survival", None), ("rmst", None), ("incidence", "relapse")]:
        expected = [
            own[quantity][1] if cause else own[quantity] for own in (control, treated, direct)
        ]
        asked = {"by": {"arm": [0, 1]}, "cause": cause, "data": subjects}
        assert_allclose(
            fit.marginal(quantity, TIMES, **asked)["estimate"],
            np.ravel(expected[:2]),
            atol=2e-4 * (1 + 3 * (quantity == "rmst")),
        )
        part = fit.contrast(quantity, TIMES, through="direct", **asked)["estimate"]
        assert_allclose(part, expected[2] - expected[0], atol=2e-4)
        rest = fit.contrast(quantity, TIMES, scale="ratio", through="markers", **asked)["estimate"]
        assert_allclose(rest, expected[1] / expected[2], atol=2e-4)


def fitted(case, trial):
    data, subjects = trial
    either = "Surv(time, event > 0) ~ arm + x"
    if case == "mixture":
        keys = {"longitudinal": "y ~ time", "survival": "Surv(time, event) ~ arm + x"}
        return jmsim.MixtureModel(data, subjects, **keys).fit(starts=1)
    if case == "copula":
        return jmsim.CopulaModel(data, subjects, longitudinal="y ~ time", survival=either).fit()
    if case == "cox":
        return support.comparator("cox", data, subjects, survival=curve_cases.CAUSES)
    if case == "two-stage":
        return support.comparator("two-stage", data, subjects, **curve_cases.JOINT)
    changes = {
        "unspecified": {},
        "mixed baselines": {
            "baseline": {"death": "weibull", "relapse": "unspecified"},
            "association": ["value", "value:arm", "slope:tt(time)"],
        },
        "binary": {"longitudinal": "I(y > 1) ~ time * arm", "family": "binary", "survival": either},
    }
    return jmsim.JointModel(data, subjects, **curve_cases.JOINT | changes[case]).fit()


CASES = ["unspecified", "mixture", "cox", "mixed baselines", "copula", "two-stage", "binary"]


@pytest.mark.parametrize("case", support.slow_after(CASES, quick=3))
def test_derivatives_are_those_of_the_curves(case, trial):
    fit = fitted(case, trial)
    estimate = fit.raw_estimate
    population = estimate.population
    rng = np.random.default_rng(0)
    quantities = ["survival", "rmst", "incidence"] + ["marker"] * (case == "binary")
    for quantity in quantities:
        cause = estimate.structure.cause_labels[0] if quantity == "incidence" else None
        question = CurveQuestion(
            quantity=quantity, times=np.array(TIMES, float), fixed={"arm": 1}, cause=cause
        )
        curves = FittedCurves(fit.model, estimate, [question])
        (curve,) = curves.answer(question).curves
        of_values = (
            0.01 * np.linalg.cholesky(estimate.covariance) @ rng.normal(size=len(fit.params))
        )
        of_jumps = [0.01 * rng.random(own.shape[1]) for own in curve.on_jumps]

        def moved(by_values, by_jumps, question=question, standard=curves.standard):
            baselines = [
                own._replace(values=own.values + move) if len(move) else own
                for own, move in zip(population.baselines, by_jumps, strict=True)
            ]
            other = replace(population, values=population.values + by_values, baselines=baselines)
            return answer(other, standard, question).curves[0].values

        still = [0 * own for own in of_jumps]
        rise = (moved(of_values, still) - moved(-of_values, still)) / 2
        assert_allclose(curve.on_parameters @ of_values, rise, rtol=0.01, atol=2e-7)
        rise = (moved(0, of_jumps) - moved(0, [-own for own in of_jumps])) / 2
        expected = sum(slopes @ move for slopes, move in zip(curve.on_jumps, of_jumps, strict=True))
        assert_allclose(expected, rise, rtol=0.01, atol=2e-7)


@pytest.mark.parametrize("case", ["unspecified", "mixture", "copula"])
def test_survival_is_the_mean_of_the_predictions_from_covariates_alone(case, trial):
    """Those share no integral with it. Times are rounded, so that many are tied."""
    data, subjects = trial
    fit = fitted(case, (data, subjects.assign(time=np.ceil(subjects["time"] * 10) / 10)))
    ours = fit.marginal("survival", TIMES)["estimate"]
    assert_allclose(ours, fit.marginal_survival(TIMES)["model"], atol=2e-4)
    if case == "mixture":
        theirs = fit.cumulative_incidence(pd.DataFrame(subjects[["arm", "x"]]), TIMES)
        theirs = theirs.query("cause == 2").groupby("time")["incidence"].mean()
        assert_allclose(fit.marginal("incidence", TIMES, cause=2)["estimate"], theirs, atol=2e-4)
