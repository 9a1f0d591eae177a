"""Effects that change with time, and the test of proportional hazards."""

import os
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmsim
from jmsim.fitting.hazard import curves
from jmsim.specs.models import MODELS
from jmsim.study.truth.conversion import converted
from tests import combinations, curve_cases, support

pytestmark = pytest.mark.filterwarnings("ignore::jmsim.FitWarning")
MARKER = {"longitudinal": "y ~ time + time:arm + x", "random": "~ time", "trajectory": "whole"}
ON = "Surv(time, event) ~ "


def design(subjects=300, coefficients=None, associations=None):
    hazard = {
        "baseline": "weibull",
        "log_rate": -2.3,
        "shape": 1.1,
        "coefficients": {"arm": -0.4, "x": 0.3} | (coefficients or {}),
        "associations": {"y": {"value": 0.6} | (associations or {})},
    }
    return curve_cases.design(subjects, hazards=None, hazard=hazard)


@pytest.fixture(scope="module")
def trial():
    return design().simulate(1)


@pytest.mark.parametrize("baseline", ["unspecified", "weibull"])
@pytest.mark.parametrize("step", ["time > 2", "time >= 2", "time / 4 > 0.5"])
def test_a_step_is_the_fit_of_rows_that_are_split_there(trial, baseline, step):
    """Some events fall on the step itself."""
    data, subjects = trial
    subjects = subjects.assign(time=np.ceil(subjects["time"] * 20) / 20, start=0.0, late=0)
    assert (subjects.query("time == 2")["event"] == 1).any()
    cut = 2 - 1e-7 * (">=" in step)
    stays = subjects["time"] > cut
    early = subjects.assign(time=subjects["time"].clip(upper=cut), event=subjects["event"] * ~stays)
    rows = pd.concat([early, subjects[stays].assign(start=cut, late=1)])
    split = jmsim.JointModel(
        data,
        rows,
        **MARKER,
        baseline=baseline,
        survival="Surv(start, time, event) ~ x + x:late",
        association=["value", "value:late"],
    ).fit()
    fit = jmsim.JointModel(
        data,
        subjects,
        **MARKER,
        baseline=baseline,
        survival=f"{ON}x + x:tt({step})",
        association=["value", f"value:tt({step})"],
    ).fit()
    support.assert_same_fit(fit, split)
    asked = {"times": [3.5], "landmark": 1, "subject": 2, "draws": 0}
    assert fit.predict_survival(**asked)["survival"].item() < 0.999
    assert_allclose(fit.residuals()["cox_snell"], split.residuals()["cox_snell"], atol=2e-3)


def test_periods_have_a_reference_only_beside_the_constant_effect(trial):
    periods = "tt(cut(time, c(0, 1.5, Inf)))"
    each = support.comparator("cox", *trial, survival=f"{ON}arm:{periods}")
    assert list(each.params.index) == [
        f"survival:arm:{periods}[{p}]" for p in ("(0,1.5]", "(1.5,Inf]")
    ]
    change = support.comparator("cox", *trial, survival=f"{ON}arm + {periods}:arm")
    assert_allclose(change.params.cumsum(), each.params, atol=1e-6)
    for fit in (each, change):
        table = fit.time_varying_effects([1, 3])
        assert table["term"].tolist() == ["survival:arm"] * 2
        assert_allclose(table[["estimate", "std_error"]].T, [each.params, each.bse], atol=1e-6)
        assert_allclose(table[["ci_low", "ci_high"]], np.exp(each.conf_int()), atol=1e-6)


def test_the_simulator_draws_such_a_hazard():
    """With h = t^(arm / 2), the treated have a Weibull time."""
    hazard = {"log_rate": 0, "coefficients": {"arm:tt(log(time))": -0.5}}
    _, subjects = curve_cases.design(20_000, hazards=None, hazard=hazard).simulate(1)
    times = subjects.query("arm == 1 and event == 1")["time"]
    shares = -np.expm1(-2 * np.sqrt(times)) / -np.expm1(-4)
    assert stats.kstest(shares, "uniform").pvalue > 0.01


def test_true_values_convert_between_bases_and_a_constant_effect_lacks_them():
    drawn = design(300, {"arm:tt(time)": 0.2}, {"value:tt(time > 2)": -0.3})

    def truth(survival, association):
        spec = MODELS["joint"](**MARKER, survival=ON + survival, association=association)
        return converted(drawn, spec)

    recoded = truth("arm + x + arm:tt(time - 2)", "value:tt(cut(time, c(0, 2, Inf)))")
    assert not recoded.lacking
    assert recoded.values["survival:arm"] == pytest.approx(0)
    assert recoded.values["survival:arm:tt(time - 2)"] == pytest.approx(0.2)
    later = "association:y:value:tt(cut(time, c(0, 2, Inf)))[(2,Inf]]"
    assert recoded.values[later] == pytest.approx(0.3)
    lacking = truth("arm + x", "value").lacking
    assert lacking == ["arm:tt(time) in the hazard", "the value:tt(time > 2) of y in the hazard"]


def test_a_spline_is_saved_and_becomes_a_design(trial, tmp_path):
    keys = {"survival": f"{ON}arm + x + arm:tt(ns(time, 2))", "baseline": "weibull"}
    fit = jmsim.JointModel(*trial, **MARKER, **keys, association="value:tt(time > 2)").fit()
    fit.save(tmp_path / "fit.json")
    loaded = jmsim.load_fit(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(
        loaded.time_varying_effects([1, 3]), fit.time_varying_effects([1, 3])
    )
    ours = fit.marginal("survival", [1, 3], "arm")["estimate"]
    assert_allclose(fit.design().marginal("survival", [1, 3], "arm")["estimate"], ours, atol=5e-4)
    assert [ax.get_title() for ax in fit.plot_time_varying_effects()] == [
        "survival:arm",
        "association:y:value",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"survival": ON + "arm * tt(time)"}, r"tt\(time\) alone is part of the baseline"),
        ({"survival": ON + "tt(arm)"}, r"tt\(arm\) has 'arm' in it"),
        ({"survival": ON + "arm:tt(time):tt(log(time))"}, "has two tt"),
        ({"survival": ON + "I(arm * tt(time))"}, r"tt\(\) is not supported here"),
        ({"survival": ON + "arm + strata(tt(time))"}, r"tt\(\) is not supported here"),
        ({"survival": ON + "arm + arm:tt(time > 9)"}, "constant or collinear at the times of the"),
        ({"survival": ON + "arm:tt(log(time - 1))"}, "is not finite at time"),
        ({"survival": ON + "arm:tt(cut(time, 0:3))"}, "a value at every time of the follow-up"),
        ({"survival": ON + "arm + arm:time"}, r"use tt\(\)"),
        ({"association": "value:tt(x)"}, r"tt\(x\) has 'x' in it"),
        ({"association": "tt(time)"}, "should be one association with one tt"),
        ({"longitudinal": "y ~ tt(time)"}, r"tt\(\) is not supported here"),
    ],
)
def test_bad_input(trial, keys, message):
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.JointModel(*trial, **MARKER | {"survival": ON + "arm"} | keys)


def test_models_and_designs_that_take_no_such_term(trial):
    with pytest.raises(jmsim.InputError, match="The joint and Cox models take it"):
        jmsim.CopulaModel(*trial, longitudinal="y ~ time", survival=ON + "arm:tt(time)")
    for term, message in [
        ("arm:tt(scale(time))", "depends on the data"),
        ("tt(time)", "alone is part of the baseline"),
        ("arm:time", r"the running time is tt\(time\)"),
        ("arm:tt(x)", "has 'x' in it"),
    ]:
        with pytest.raises(jmsim.InputError, match=message):
            design(coefficients={term: 1})


def test_the_test_is_walds_of_the_wider_model_whatever_a_covariates_origin(trial):
    data, subjects = trial
    subjects = subjects.assign(site=np.resize(["a", "b", "c"], len(subjects)))
    fit = jmsim.JointModel(data, subjects, **MARKER, survival=ON + "x + site").fit()
    table = fit.proportional_hazards_test("log(time)")
    assert table["df"].to_dict() == {
        "survival:x": 1,
        "survival:site": 2,
        "association:y:value": 1,
        "all terms": 4,
    }
    wider = fit.refit(survival=ON + "x + site + site:tt(log(time))")
    expected = wider.wald_test("site:tt(log(time))").pvalue
    assert table["p_value"]["survival:site"] == pytest.approx(expected, rel=1e-3)
    assert "survival:site" not in wider.proportional_hazards_test().index
    tables = [
        fit.refit(survival=ON + term, baseline="weibull").proportional_hazards_test()
        for term in ("x", "I(x + 5)")
    ]
    assert_allclose(*tables, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["unspecified", "weibull", "cox"])
def test_the_test_holds_its_size_and_finds_an_effect_that_wanes(model):
    def p_values(drawn, replicates):
        found = []
        for seed in range(replicates):
            tables = drawn.simulate(seed)
            if model == "cox":
                fit = support.comparator("cox", *tables, survival=ON + "arm + x")
            else:
                keys = {"survival": ON + "arm + x", "baseline": model}
                fit = jmsim.JointModel(*tables, **MARKER, **keys).fit(threads=1)
            found.append(fit.proportional_hazards_test()["p_value"])
        return pd.DataFrame(found)

    associations = {"value": 0.0} if model == "cox" else {}
    replicates = int(os.environ.get("JMSIM_SIZE_REPLICATES", "200"))
    null = p_values(design(associations=associations), replicates)
    sizes = (null < 0.05).mean()
    print(model, sizes.round(3).to_dict())
    assert null.notna().all(axis=None)
    assert (abs(sizes - 0.05) < 3 * np.sqrt(0.05 * 0.95 / replicates)).all()
    waning = p_values(design(600, {"arm": -1.5, "arm:tt(time)": 0.6}, associations), 10)
    assert (waning["survival:arm"] < 0.05).mean() >= 0.8


def test_a_hazard_with_no_finite_integral_from_zero_is_noted():
    data, subjects = design(associations={"value:tt(log(time))": -0.4}).simulate(1)

    def fitted(function, baseline="weibull"):
        association = ["value", f"value:tt({function})"]
        keys = {"survival": ON + "arm", "association": association, "baseline": baseline}
        return jmsim.JointModel(data, subjects, **MARKER, **keys).fit()

    fit = fitted("log(time)")
    values = fit.params
    alpha = values["association:y:value:tt(log(time))"]
    level = values["longitudinal:y:Intercept"] + values["longitudinal:y:x"] * subjects["x"]
    sd = abs(alpha) * values["covariance:y.Intercept,y.Intercept"] ** 0.5
    share = stats.norm.cdf(-1, values["baseline:shape"] - 1 + alpha * level, sd).mean()
    (note,) = fit.warnings
    stated = re.search(r"about 1 subject in ([\d,]+)", note)[1].replace(",", "")
    assert float(stated) == float(f"{1 / share:.1g}")
    assert not fitted("log(1 + time)").warnings
    assert not fitted("log(time)", baseline="unspecified").warnings


def test_the_first_panels_near_zero_are_checked_by_much_deeper_ones(monkeypatch):
    drawn, keys = combinations.random_combination(47)  # value:tt(log(time)), on pieces
    dataset = drawn.simulate(47)
    fit = jmsim.JointModel(*dataset, **keys).fit()
    monkeypatch.setattr(curves, "_GRADES_KEPT", {})
    on_all = jmsim.JointModel(*dataset, **keys).fit()
    support.assert_same_fit(fit, on_all, tolerance=0.01)
    assert fit.llf == pytest.approx(on_all.llf, abs=0.005)


def test_an_effect_in_log_time_has_no_value_at_zero(trial):
    def at_zero(function):
        fit = support.comparator("cox", *trial, survival=f"{ON}arm + arm:tt({function}(time))")
        return fit.time_varying_effects(0)["estimate"].item(), fit.params.iloc[0]

    assert np.isnan(at_zero("log")[0])
    assert_allclose(*at_zero("sqrt"), atol=1e-3)


def test_an_option_beside_fit_is_sent_under_it(trial):
    with pytest.raises(ValueError, match="It belongs under 'fit'"):
        support.comparator("cox", *trial, survival=f"{ON}arm", ties="efron")
