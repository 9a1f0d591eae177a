"""The Cox models with late entry, strata and causes, and REML, against R where it is installed."""

import io
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import general_cases, support
from tests.twins import calculus
from tests.twins.general import Path

SURVIVAL = {
    "a": "Surv(start, time, event == 1) ~ x + strata(centre)",
    "b": "Surv(start, time, event == 2) ~ on",
}
MARKER = {"longitudinal": "y ~ time + time:x + on"}
TWO_STAGE = MARKER | {"random": "~ time", "trajectory": "whole", "association": "average(lag=0.5)"}


@pytest.fixture(scope="module")
def dataset():
    data, rows = general_cases.design(
        80, entry={"distribution": "exponential", "rate": 2}
    ).simulate(3)
    return data, general_cases.with_gaps(rows, np.random.default_rng(3))


def marker_in_hazard(model, fit, visits):
    """One subject's, as a function of time."""
    if model == "cox":
        return lambda times: np.empty((len(times), 0))
    if model == "cox-locf":
        measured = visits.dropna(subset="y")
        values = np.append(np.nan, measured["y"])
        return lambda times: values[np.searchsorted(measured["time"], times), None]
    beta = fit.params.filter(like="longitudinal")
    b = fit.random_effects().set_index("id").loc[visits["id"].iloc[0], "estimate"]
    terms = [name.removeprefix("longitudinal:y:") for name in beta.index] + ["Intercept", "time"]
    path = Path(terms, {name: visits[name].to_numpy() for name in visits})
    return lambda times: path.read("average(lag=0.5)", times) @ np.append(beta, b)[:, None]


@pytest.mark.parametrize(
    ("model", "settings"), [("cox", {}), ("cox-locf", MARKER), ("two-stage", TWO_STAGE)]
)
def test_each_cause_maximises_its_partial_likelihood(dataset, model, settings):
    data, rows = dataset
    fit = support.comparator(model, data, rows, survival=SURVIVAL, **settings)
    markers = {i: marker_in_hazard(model, fit, visits) for i, visits in data.groupby("id")}
    for code, cause, covariate in [(1, "a", "x"), (2, "b", "on")]:
        events = np.flatnonzero(rows["event"] == code)
        times = rows["time"].to_numpy()[events]
        stratum = rows["centre"].to_numpy() * (cause == "a")
        v = np.array(
            [
                np.column_stack([np.full(len(times), row[covariate]), markers[row["id"]](times)])
                for row in rows.to_dict("records")
            ]
        )
        at_risk = (rows[["start"]].to_numpy() < times) & (times <= rows[["time"]].to_numpy())
        at_risk &= stratum[:, None] == stratum[events]

        def partial_loglik(gamma, v=v, at_risk=at_risk, events=events):
            eta = v @ gamma
            return (eta[events].diagonal() - np.log(np.nansum(np.exp(eta) * at_risk, axis=0))).sum()

        names = [f"survival:{cause}:{covariate}", f"association:{cause}:y."]
        names = [name for name in fit.params.index if name.startswith(tuple(names))]
        gamma = fit.params[names].to_numpy()
        steps = np.full(len(names), 1e-4)
        assert np.abs(calculus.jacobian(partial_loglik, gamma, steps)).max() < 2e-3
        curvature = -calculus.hessian(partial_loglik, gamma, steps)
        assert_allclose(fit.bse[names], calculus.standard_errors(curvature), rtol=1e-3)


def test_reml_is_nlmes(dataset, tmp_path):
    support.needs_program("Rscript")
    data = dataset[0].dropna()
    data.to_csv(tmp_path / "visits.csv", index=False)
    script = """
        fit <- nlme::lme(y ~ time + on, read.csv("visits.csv"), ~ time | id)
        D <- nlme::getVarCov(fit)
        cat(logLik(fit), nlme::fixef(fit), fit$sigma^2, D[c(1, 2, 4)], sqrt(diag(vcov(fit))),
            2 * fit$sigma^2 * sqrt(fit$apVar["lSigma", "lSigma"]))
    """
    run = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, text=True)
    theirs = np.loadtxt(io.StringIO(run.stdout))
    model = jmsim.MixedModel(data, longitudinal="y ~ time + on", random="~ time")
    fit = model.fit(reml=True)
    assert fit.llf == pytest.approx(theirs[0], abs=1e-3)
    assert_allclose(fit.params, theirs[1:8], rtol=2e-3)
    assert_allclose(fit.bse[:4], theirs[8:], rtol=5e-3)
    assert model.fit().params.iloc[-1] < 0.995 * fit.params.iloc[-1]


def test_reml_of_a_balanced_design_is_the_analysis_of_variance():
    rng = np.random.default_rng(1)
    y = rng.normal(size=(12, 1)) + rng.normal(size=(12, 4))
    data = pd.DataFrame(
        {"id": np.repeat(np.arange(12), 4), "time": np.tile(range(4), 12), "y": y.ravel()}
    )
    fit = jmsim.MixedModel(data, longitudinal="y ~ 1").fit(reml=True)
    within = y.var(axis=1, ddof=1).mean()
    between = y.mean(axis=1).var(ddof=1)
    assert_allclose(fit.params, [y.mean(), within, between - within / 4], rtol=1e-4)
    errors = [between / 12, 2 * within**2 / 36, 2 * between**2 / 11 + 2 * within**2 / 36 / 16]
    assert_allclose(fit.bse, np.sqrt(errors), rtol=1e-3)
    assert "by REML" in str(fit)


def test_locf_says_whom_it_leaves_out_and_ignores_the_right_side(caplog):
    pbc = jmsim.load_dataset("pbc")
    data = pbc.assign(bili=pbc["bili"].where(pbc["year"] > 1.5))
    model = {
        "time": "year",
        "longitudinal": "bili ~ ascites",
        "survival": "Surv(years, status == 2) ~ 1",
    }
    fit = support.comparator("cox-locf", data, None, **model)
    assert "78 subjects with 40 events" in str(fit) and "78 subjects" in caplog.text
    assert "survival part is used" not in caplog.text


def test_the_frailty_mixture_has_a_summary():
    _, subjects = support.bundled_design("elashoff2007", "n200").simulate(1)
    keys = {"survival": "Surv(time, cause) ~ x1", "fit": {"se": "none"}}
    fit = support.comparator("frailty-mixture", subjects, None, **keys)
    assert "unspecified baseline + x1 + frailty" in str(fit.summary())
