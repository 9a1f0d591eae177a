"""What must hold of the general joint model, whatever the data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim.engine.joint import jumps
from tests import support
from tests.general_cases import EVERYTHING, ONE


def test_the_two_trajectories_are_one_model_when_the_hazard_has_the_markers_covariates(plain):
    data, subjects = plain
    data = data.assign(y=data["y"] + data["x"])
    whole = jmsim.JointModel(data, subjects, **ONE, survival="Surv(time, event) ~ x").fit()
    random = whole.refit(trajectory="random")
    assert whole.llf == pytest.approx(random.llf, abs=1e-5)
    moved = whole.params.copy()
    moved["survival:x"] += moved["association:y:value"] * moved["longitudinal:y:x"]
    assert np.abs((moved - random.params) / random.bse).max() < 1e-3
    assert abs(whole.params["survival:x"] - random.params["survival:x"]) > 0.1
    assert_allclose(whole.bse.drop("survival:x"), random.bse.drop("survival:x"), rtol=1e-3)


@pytest.mark.parametrize("se", ["observed", "empirical"])
@pytest.mark.parametrize("noise", [0, 1e-10], ids=["rows that are joined", "rows that stay apart"])
def test_cutting_follow_up_into_more_rows_changes_nothing(late, everything, se, noise):
    data, rows = late
    cut = rows["start"] + (rows["time"] - rows["start"]) * np.random.default_rng(1).random(
        len(rows)
    )
    pieces = pd.concat(
        [rows.assign(time=cut, event=0, x=rows["x"] + noise), rows.assign(start=cut)]
    )
    fit = jmsim.JointModel(data, pieces.sample(frac=1, random_state=1), **EVERYTHING).fit(se)
    assert fit.llf == pytest.approx(everything.llf, abs=1e-5)
    support.assert_same_fit(fit, everything.refit(se=se))


def test_start_stop_rows_from_zero_are_the_released_model(plain):
    model = ONE | {"trajectory": "random"}
    usual = jmsim.JointModel(*plain, **model, survival="Surv(time, event) ~ x").fit("empirical")
    support.assert_same_fit(usual.refit(survival="Surv(start, time, event) ~ x"), usual, 1e-9)


@pytest.mark.parametrize("entry", ["truncated", "conditional"])
def test_without_an_association_the_fit_is_the_separate_models(late, entry):
    settings = EVERYTHING | {"association": [], "baseline": "unspecified", "entry": entry}
    joint = jmsim.JointModel(*late, **settings).fit()
    markers = jmsim.MixedModel(
        late[0], longitudinal=settings["longitudinal"], random=settings["random"]
    ).fit()
    cox = support.comparator("cox", *late, survival=settings["survival"])
    separate = pd.concat([markers.tidy(), cox.tidy()]).set_axis(
        [*markers.params.index, *cox.params.index]
    )
    assert sorted(separate.index) == sorted(joint.params.index)
    assert np.abs((joint.params - separate["estimate"]) / joint.bse).max() < 1e-3
    assert np.abs(joint.bse / separate["std_error"] - 1).max() < 2e-3
    assert joint.llf == pytest.approx(markers.llf + cox.llf - joint.n_events, abs=1e-5)


def test_without_an_association_a_weibull_fit_is_weibull_regression(plain):
    survival = "Surv(time, event) ~ x"
    joint = jmsim.JointModel(
        *plain, **ONE, survival=survival, association=[], baseline="weibull"
    ).fit()
    alone = support.comparator("weibull", *plain, survival=survival)
    ours = ["baseline:log_rate", "survival:x", "baseline:shape"]
    assert_allclose(joint.params[ours], alone.params, atol=1e-4)
    assert_allclose(joint.bse[ours], alone.bse, rtol=1e-4)


def test_hat_functions_profile_out_the_jumps_as_the_exact_recursion_does(plain, monkeypatch):
    model = jmsim.JointModel(*plain, **ONE, survival="Surv(time, event) ~ x")
    exact = model.fit()
    monkeypatch.setattr(jumps, "nested_exits", lambda fitted: None)
    gaps = np.abs(model.fit().bse / exact.bse - 1)
    assert 1e-9 < gaps.max() < 1e-3


@pytest.mark.parametrize("baseline", ["weibull", "gompertz", "spline"])
def test_the_unit_of_time_changes_nothing(late, baseline):
    def fit_in(unit):
        data, rows = late
        model = ONE | {"association": [f"average(window={unit})", "slope"], "baseline": baseline}
        return jmsim.JointModel(
            data.assign(time=data["time"] * unit),
            rows.assign(start=rows["start"] * unit, time=rows["time"] * unit),
            **model,
            survival="Surv(start, time, event > 0) ~ x + on",
        ).fit()

    years = fit_in(1)
    days = fit_in(365)
    assert days.llf == pytest.approx(years.llf - years.n_events * np.log(365), abs=1e-4)
    tested = years.tidy()["statistic"].notna().to_numpy()
    assert_allclose(days.tidy()["statistic"][tested], years.tidy()["statistic"][tested], atol=2e-3)


def test_a_term_that_mixes_time_and_a_covariate(plain):
    """x + time is split into two parts, and spans the same model as the two columns do."""
    model = {"random": "~ time", "trajectory": "whole", "survival": "Surv(time, event) ~ 1"}
    apart = jmsim.JointModel(*plain, longitudinal="y ~ time + x", **model, baseline="weibull").fit()
    assert apart.refit(longitudinal="y ~ time + I(x + time)").llf == pytest.approx(
        apart.llf, abs=1e-5
    )


def test_a_factor_times_an_association_is_coded_as_in_r(plain):
    data, rows = plain
    rows = rows.assign(site=rows["centre"].map({0: "north", 1: "south"}))
    model = jmsim.JointModel(
        data, rows, **ONE, survival="Surv(time, event) ~ x", association=["value", "value:site"]
    )
    contrast = model.fit()
    each = contrast.refit(association="site:value")
    assert each.params["association:y:value:site[south]"] == pytest.approx(
        contrast.params[["association:y:value", "association:y:value:site[south]"]].sum(), abs=1e-4
    )


def test_one_table_may_repeat_the_entry_and_exit_at_each_visit(late):
    data, rows = late
    subjects = rows.groupby("id").agg(
        entry=("start", "min"), exit=("time", "max"), died=("event", "max")
    )
    subjects = subjects.reset_index()
    model = ONE | {"survival": "Surv(entry, exit, died > 0) ~ x"}
    apart = jmsim.JointModel(data, subjects, **model).fit()
    support.assert_same_fit(jmsim.JointModel(data.merge(subjects), **model).fit(), apart, 1e-9)


def test_the_bootstrap_and_a_pickle(everything):
    """An SD of 120 resamples has a relative error of 6.5%, and 200 subjects add about as much."""
    conditional = pickle.loads(pickle.dumps(everything)).refit(entry="conditional")
    resampled = conditional.bootstrap(120, seed=1, threads=1, progress=False)
    assert np.isfinite(resampled.bootstrap_estimates).all(axis=None)
    ratios = resampled.bse / conditional.bse
    assert_allclose(ratios, 1, atol=0.3)
    assert ratios.median() == pytest.approx(1, abs=0.08)


def test_a_start_by_name_reaches_the_same_maximum(everything):
    start = {"baseline:a:shape[centre=1]": 1.5, "association:b:w.value": 0.2}
    support.assert_same_fit(everything.refit(start=start), everything)


def test_the_summary_says_what_was_fitted(everything):
    text = " ".join(str(everything.summary()).split())
    assert "weibull baseline by centre + x + whole trajectory of y, lagged by 0.5" in text
    assert "Log hazard of b: unspecified baseline + on + whole trajectory of w" in text
    assert "200 subjects, by the truncated likelihood" in text
    assert "by the conditional likelihood" in str(everything.refit(entry="conditional", se="none"))
    assert everything.conf_int().loc["baseline:a:shape[centre=0]"].prod() == pytest.approx(
        everything.params["baseline:a:shape[centre=0]"] ** 2
    )


def test_a_covariate_that_steps_for_everyone_at_once_has_coxs_errors(plain):
    """Its mean over the risk set is a step in time, which no smooth function follows."""
    data, subjects = plain
    switch = np.random.default_rng(1).uniform(1.3, 1.7, len(subjects))
    before = subjects.assign(time=np.minimum(subjects["time"], switch), after=0)
    before["event"] &= subjects["time"] <= switch
    rows = pd.concat([before, subjects.assign(start=switch, after=1).query("start < time")])
    survival = "Surv(start, time, event) ~ after"
    fit = jmsim.JointModel(data, rows, **ONE, survival=survival, association=[]).fit()
    cox = support.comparator("cox", data, rows, survival=survival)
    assert fit.bse["survival:after"] == pytest.approx(cox.bse.iloc[0], rel=1e-4)
