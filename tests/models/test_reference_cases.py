"""Agreement with joineRML, with independent prototypes, and with print."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim.engine.joint import entry
from jmsim.engine.numerics.refine import Resolution
from jmsim.engine.numerics.threads import Threads
from jmsim.fitting.joint import starts
from jmsim.fitting.joint.fitter import JointFitter
from jmsim.study.load import find_study, load_study
from tests import support

JOINT_CASES = [
    "bivariate-n200",
    "intercepts-only",
    "pbc-placebo",
    "heart-valve",
    "epileptic-qol",
    "liver",
]


def fit_by_command(cli, folder, case, model):
    files = support.reference_folder(case)
    model = {"data": str(files / "long.csv"), "survival_data": str(files / "surv.csv")} | model
    status, out, _ = cli("fit", support.write_yaml(folder / "model.yaml", model), "--json")
    assert status == 0
    return json.loads(out)


def joint_model_of(expected):
    outcomes = expected["model"]["outcomes"]
    return {
        "longitudinal": {name: outcome["fixed_formula"] for name, outcome in outcomes.items()},
        "random": {name: outcome["random_formula"] for name, outcome in outcomes.items()},
        "survival": expected["model"]["survival_formula"],
    }


@pytest.mark.parametrize("case", JOINT_CASES)
def test_joinerml(cli, tmp_path, case):
    expected = support.reference(f"joint/{case}")[2]
    fit = fit_by_command(
        cli, tmp_path, f"joint/{case}", joint_model_of(expected) | {"fit": {"se": "empirical"}}
    )
    ours, theirs = pd.DataFrame(fit["parameters"]), pd.DataFrame(expected["parameters"])
    pd.testing.assert_frame_equal(ours.iloc[:, :3], theirs.iloc[:, :3])
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.1 * theirs["std_error"]).all()
    assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.03)
    assert_allclose(
        [fit[k] for k in ("loglik", "aic", "bic")],
        [expected[k] for k in ("loglik", "aic", "bic")],
        atol=0.3,
    )
    assert (fit["converged"], fit["n_subjects"], fit["n_events"]) == (
        True,
        expected["n_subjects"],
        expected["n_events"],
    )


@pytest.mark.parametrize("case", JOINT_CASES)
def test_the_rule_is_within_a_thousandth_of_a_much_finer_one(case):
    data, subjects, expected = support.reference(f"joint/{case}")
    model = jmsim.JointModel(data, subjects, **joint_model_of(expected))
    fit = model.fit("none")
    fitter = JointFitter(model.data, model.structure, model.estimator.baselines)
    finest = entry.evaluate(
        fitter.likelihood(Resolution(6, 200)),
        starts.near_estimate(fitter, fit.raw_estimate).x,
        Threads(),
    ).loglik
    assert fit.llf == pytest.approx(finest + fitter.part.loglik_shift, abs=1e-3)


def test_joinermls_baseline_random_effects_and_dynamic_survival(bivariate):
    fit, expected = bivariate[2], support.reference("joint/bivariate-n200")[2]
    for centred, name in (
        (True, "increment_at_mean_covariates"),
        (False, "increment_at_zero_covariates"),
    ):
        assert_allclose(
            fit.baseline_hazard(centred)["hazard"], expected["baseline_hazard"][name], rtol=0.01
        )
    effects = pd.DataFrame(expected["random_effects"]["rows"]).merge(fit.random_effects())
    assert len(effects) == 12
    assert_allclose(effects["estimate"], effects["mean"], atol=0.006)
    # Three Monte Carlo SEs of an SD from joineRML's 2,500 antithetic pairs. The twin is exact.
    assert_allclose(effects["std_error"], effects["sd"], rtol=3 / 5000**0.5)
    theirs = pd.DataFrame(expected["dynamic_survival"]["rows"])
    ours = fit.predict_survival(
        theirs["time"], subject=3, landmark=2, random_effects="mode", draws=0
    )
    assert_allclose(ours["survival"], theirs["survival"], atol=0.002)


@pytest.mark.parametrize(
    ("study", "family", "se", "column"),
    [
        ("elashoff2007", "MixtureModel", "empirical", "std_error"),
        ("elashoff2007", "MixtureModel", "observed", "std_error_observed"),
        ("zhang2022", "CopulaModel", "observed", "std_error"),
    ],
)
def test_the_prototypes(cli, tmp_path, study, family, se, column):
    case, model = support.FAMILIES[family]
    expected, names = support.reference(case)[2], load_study(find_study(study))
    fit = fit_by_command(
        cli, tmp_path, case, model | {"model": family[:-5].lower(), "fit": {"se": se}}
    )
    ours = {":".join(filter(None, list(row.values())[:3])): row for row in fit["parameters"]}
    assert fit["loglik"] == pytest.approx(expected["loglik"], abs=1e-3)
    assert len(ours) == len(expected["parameters"])
    for alias, theirs in expected["parameters"].items():
        row = ours[names.names_of(alias)[0]]
        assert row["estimate"] == pytest.approx(theirs["estimate"], abs=0.01 * theirs["std_error"])
        assert row["std_error"] == pytest.approx(theirs[column], rel=0.01)


@pytest.mark.parametrize(
    ("method", "family", "settings", "loglik"),
    [
        ("copula-exchangeable", "CopulaModel", {}, -4282.462),
        ("independent-exchangeable", "CopulaModel", {"cross": "none"}, -4310.601),
        (
            "shared-random-effects",
            "JointModel",
            {"random": "~ month", "baseline": "piecewise", "knots": np.linspace(0, 21.4, 8)},
            -4255.663,
        ),
    ],
)
def test_predictions_for_the_aids_data(method, family, settings, loglik):
    fit = getattr(jmsim, family)(jmsim.load_dataset("aids"), **support.AIDS, **settings).fit()
    assert round(fit.llf, 3) == loglik
    expected = pd.read_csv(support.reference_folder("copula") / "aids-predictions.csv")
    for (subject, landmark), rows in expected[expected["method"] == method].groupby(
        ["id", "landmark"]
    ):
        ours = fit.predict_survival(rows["time"], subject=subject, landmark=landmark, draws=0)
        assert_allclose(ours["survival"], rows["survival"], atol=1e-4)


def test_the_pbc_example_from_the_bundled_data():
    fit = jmsim.JointModel(jmsim.load_dataset("pbc").query("trt == 0"), **support.PBC).fit()
    assert (fit.n_subjects, fit.n_events, round(fit.llf, 2)) == (154, 69, -1293.56)
    assert_allclose(fit.params.filter(like="association"), [0.8185, -1.699, -2.217], atol=0.002)
