"""The general model against JM, FastJM, and a prototype that integrates by brute force."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import peer_cases, support

pytestmark = pytest.mark.filterwarnings("ignore:The baseline is barely determined")
BY_INDEPENDENT_CHECK = ("pbc-area", "aids-spline", "two-markers")  # As their READMEs advise.


def assert_agrees(ours, theirs, loglik, their_loglik):
    gap = np.abs(ours["estimate"].to_numpy() - theirs["estimate"]) / theirs["std_error"]
    ratio = np.abs(ours["std_error"].to_numpy() / theirs["std_error"] - 1)
    print(f"{gap.max():.4f} SE, SEs {ratio.max():.2%}, log-likelihood {loglik - their_loglik:.5f}")
    assert gap.max() < 0.05
    assert ratio.max() < 0.02
    assert loglik == pytest.approx(their_loglik, abs=0.05)


@pytest.mark.parametrize("case", peer_cases.TRAJECTORY + peer_cases.CAUSE_SPECIFIC)
def test_jm_and_fastjm(case):
    data, subjects, model, expected = peer_cases.load(case)
    se = "empirical" if case in peer_cases.CAUSE_SPECIFIC else "observed"
    fit = jmsim.JointModel(data, subjects, **model).fit(se)
    assert fit.converged
    theirs = pd.DataFrame(expected["parameters"])
    loglik = expected["loglik"]
    if case.endswith(BY_INDEPENDENT_CHECK):
        check = expected["independent_check"]
        theirs = theirs.assign(estimate=check["estimate"], std_error=check["std_error"])
        loglik = check["loglik_at_maximum"]
    theirs = theirs.sort_values("component", kind="stable")
    ours = fit.tidy().sort_values("component", kind="stable")
    assert list(ours["component"]) == list(theirs["component"])
    is_shape = ours["term"] == "shape"  # JM reports its log.
    ours.loc[is_shape, "std_error"] /= ours["estimate"]
    ours.loc[is_shape, "estimate"] = np.log(ours.loc[is_shape, "estimate"])
    is_outer = ours["term"].str.match(rf"spline(1|{len(model.get('knots', [])) + 4})\(").to_numpy()
    assert_agrees(ours[~is_outer], theirs[~is_outer], fit.llf, loglik)


@pytest.mark.parametrize(
    "case",
    [
        "general/delayed-entry",
        "general/start-stop-strata",
        "general/two-causes",
        "events/diagonal-covariance",
        "events/time-varying-association",
        "events/recurrent-calendar",
        "events/recurrent-gap",
        "events/illness-death",
        "events/interval-censored",
        "events/interval-illness-death",
        "events/location-scale",
        "events/student-t",
        "events/two-part",
        "events/transformed-association",
    ],
)
def test_the_prototype(case):
    data, subjects, expected = support.reference(case)
    fits = expected["fits"]
    for theirs in fits.values() if isinstance(fits, dict) else fits:
        model = {key: value for key, value in theirs["model"].items() if key != "model"}
        fit = jmsim.JointModel(data, subjects, **model).fit()
        assert not fit.warnings
        table = pd.DataFrame(theirs["parameters"])
        names = [":".join(filter(None, row)) for row in table.iloc[:, :3].to_numpy()]
        assert sorted(names) == sorted(fit.params.index)
        ours = pd.DataFrame({"estimate": fit.params, "std_error": fit.bse}).loc[names]
        assert_agrees(ours, table, fit.llf, theirs["loglik"])


@pytest.mark.slow
def test_jms_predictions():
    case = "trajectory/aids-weibull"
    data, subjects, model, _ = peer_cases.load(case)
    fit = jmsim.JointModel(data, subjects, **model).fit()
    predictions = json.loads((support.reference_folder(case) / "predictions.json").read_text())
    for theirs in predictions["survival"]:
        asked = {"times": theirs["time"], "subject": theirs["id"], "landmark": theirs["landmark"]}
        at_mode = fit.predict_survival(**asked, random_effects="mode", draws=0)
        assert_allclose(at_mode["survival"], theirs["survival_at_mode"], atol=5e-4)
        drawn = fit.predict_survival(**asked, draws=4000)
        # JM's mean also averages over the parameters.
        assert_allclose(drawn["survival"], theirs["monte_carlo"]["mean"], atol=0.01)
        assert_allclose(drawn["ci_low"], theirs["monte_carlo"]["lower"], atol=0.04)
        assert_allclose(drawn["ci_high"], theirs["monte_carlo"]["upper"], atol=0.02)
