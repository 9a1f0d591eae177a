"""A subject's own variance, hurdles, t and binomial markers, and transformed associations, whole.

Each is simulated, fitted, predicted from, saved, and turned back into a design.
"""

import io
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim.cli.study_of_model import method_for
from jmsim.specs.models import JointSpec
from jmsim.study.truth.conversion import converted
from tests import support
from tests.marker_designs import CASES, LOG_SD, design_of, model_of


@cache
def fitted(name):
    data, subjects = design_of(name).simulate(seed=1)
    return jmsim.JointModel(data, subjects, **model_of(name)).fit(), data, subjects


@pytest.mark.parametrize("name", CASES)
def test_a_fit_is_near_the_true_values_that_a_study_gives_it(name):
    fit, _, _ = fitted(name)
    assert fit.converged and not fit.warnings
    truth = converted(design_of(name), JointSpec(**model_of(name)))
    assert not truth.notes
    assert truth.values == pytest.approx(design_of(name).truth)
    assert set(truth.values) == set(fit.params.index)
    assert ((fit.params - pd.Series(truth.values)) / fit.bse).abs().max() < 3.5


@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_predicts_the_same(name, tmp_path):
    fit, data, _ = fitted(name)
    fit.save(tmp_path / "fit.json")
    saved = jmsim.load_fit(tmp_path / "fit.json")
    assert str(saved.summary()) == str(fit.summary())
    rows = {"data": data[data["id"] == 2], "landmark": 1, "draws": 20}
    for method in ("predict_survival", "predict_markers"):
        pd.testing.assert_frame_equal(*(getattr(own, method)([3], **rows) for own in (saved, fit)))


@pytest.mark.parametrize("name", CASES)
def test_the_design_of_a_fit_has_its_estimates_and_its_model(name):
    fit, _, _ = fitted(name)
    design = fit.design()
    assert design.truth == pytest.approx(fit.params.to_dict())
    assert design.markers["y"].readings == design_of(name).markers["y"].readings
    truth = converted(design, JointSpec(**method_for(fit.model, design)))
    assert truth.values == pytest.approx(design.truth) and not truth.notes


@pytest.mark.parametrize("name", CASES)
def test_quantile_residuals_are_about_standard_normal(name):
    residuals = fitted(name)[0].fitted()["quantile_residual"]
    assert abs(residuals.mean()) < 0.06
    assert 0.8 < residuals.std() < 1.02


@pytest.mark.parametrize("name", CASES)
def test_martingale_residuals_add_up_to_the_score_of_the_baselines_level(name):
    assert fitted(name)[0].residuals()["martingale"].sum() == pytest.approx(0, abs=0.05)


def test_independent_markers_with_their_own_variances_are_separate_fits():
    own = {"coefficients": {"time": 0.2}, "log_sd": LOG_SD}
    markers = {"y": own, "z": own | {"readings": 2}, "w": {"coefficients": {}, "family": "binary"}}
    effects = {"sd": [1, 0.4, 1, 0.4, 1]}
    data, _ = design_of("t", subjects=100, markers=markers, random_effects=effects).simulate(seed=1)
    keys = {
        name: {"family": {name: "binary"}} if name == "w" else {"log_sd": {name: "~ (1 | id)"}}
        for name in markers
    }
    alone = [jmsim.MixedModel(data, longitudinal=f"{k} ~ time", **keys[k]).fit() for k in markers]
    together = jmsim.MixedModel(
        data,
        longitudinal=[f"{name} ~ time" for name in markers],
        family={"w": "binary"},
        log_sd="~ (1 | id)",
        covariance="by-marker",
    ).fit()
    assert together.llf == pytest.approx(sum(fit.llf for fit in alone), abs=0.02)
    for fit in alone:
        names = fit.params.index
        assert_allclose((together.params[names] - fit.params) / fit.bse, 0, atol=0.02)
        assert_allclose(together.bse[names], fit.bse, rtol=0.02)


def test_a_detection_limit_that_censors_nothing_leaves_the_fit_as_it_is():
    """With a limit the marker is a site, and without one it is exact inside the outer rule."""
    fit, _, _ = fitted("own variance")
    limited = fit.refit(detection_limits={"lower": -100})
    assert limited.llf == pytest.approx(fit.llf, abs=0.03)
    support.assert_same_fit(limited, fit, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_tables_and_figures(name):
    import matplotlib.pyplot as plt

    fit, _, _ = fitted(name)
    table = str(fit.table())
    assert "y.log_" not in table and "y.zero" not in table
    fit.plot_subject(subject=2, draws=20)
    fit.plot_residuals(simulations=3)
    fit.plot_diagnostics()
    fit.plot_marginal("marker", by="arm")
    assert len(plt.get_fignums()) >= 2
    plt.close("all")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("own variance", "whole trajectory of y + within-subject SD of y"),
        ("two parts", "whole trajectory of y + log odds of a zero of y"),
        ("binomial", "expit of the whole trajectory of y"),
    ],
)
def test_the_summary_says_what_the_hazard_sees(name, words):
    assert words in fitted(name)[0].summary().facts["Log hazard"]


@pytest.mark.parametrize("name", ["own variance", "two parts", "t"])
def test_the_order_of_rows_and_the_markers_unit_do_not_matter(name):
    fit, data, subjects = fitted(name)
    changed = data.assign(y=1000 * data["y"]).sample(frac=1, random_state=1)
    other = jmsim.JointModel(changed, subjects[::-1], **model_of(name)).fit()
    assert other.llf + np.log(1000) * (data["y"] != 0).sum() == pytest.approx(fit.llf, abs=0.01)
    tested = [own for own in fit.params.index if own.startswith(("association", "survival"))]
    assert_allclose((other.params / other.bse)[tested], (fit.params / fit.bse)[tested], atol=0.01)


def test_true_values_follow_a_change_of_unit():
    model = model_of("own variance") | {"longitudinal": "I(10 * y) ~ time + arm"}
    truth = converted(design_of("own variance"), JointSpec(**model))
    assert truth.values["log_sd:y:Intercept"] == pytest.approx(-0.7 + np.log(10))
    assert truth.values["association:y:sd"] == pytest.approx(0.12)
    assert truth.values["covariance:y.log_sd.Intercept,y.log_sd.Intercept"] == pytest.approx(0.16)
    assert not truth.notes


def test_a_model_with_one_variance_is_said_to_lack_the_subjects_own():
    model = model_of("own variance") | {"log_sd": None, "association": "value"}
    truth = converted(design_of("own variance"), JointSpec(**model))
    assert truth.lacking == ["the variation in the log SD of y", "the sd of y in the hazard"]
    assert "residual:y:sigma2" not in truth.values
    assert truth.values["association:y:value"] == 0.5


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"log_sd": "~ arm"}, {"log_sd:y:Intercept": np.log(0.5), "log_sd:y:arm": 0}),
        ({"family": "t"}, {"residual:y:scale": 0.5}),
    ],
)
def test_a_larger_family_has_the_true_values_of_the_normal_one(changes, expected):
    design = design_of("t", markers={"y": {"coefficients": {"time": 0.2}, "sd": 0.5}})
    truth = converted(design, JointSpec(**model_of("t") | {"family": "normal"} | changes))
    assert {name: truth.values[name] for name in expected} == pytest.approx(expected)
    assert "residual:y:df" not in truth.values and not truth.lacking


def test_a_t_marker_with_light_tails_is_reported_as_normal():
    marker = {"coefficients": {"time": 0.2}, "sd": 0.01}
    data, subjects = design_of("t", markers={"y": marker}).simulate(seed=1)
    data["y"] += np.random.default_rng(1).uniform(-1, 1, len(data))
    normal = jmsim.JointModel(data, subjects, **model_of("t") | {"family": "normal"}).fit()
    with pytest.warns(jmsim.FitWarning, match="The marker y is normal"):
        fit = jmsim.JointModel(data, subjects, **model_of("t")).fit()
    assert fit.converged and not fit.raw_estimate.failure
    assert fit.llf == pytest.approx(normal.llf, abs=0.1)
    assert list(fit.bse.index[fit.bse.isna()]) == ["residual:y:df"]
    name = "association:y:value"
    assert fit.bse[name] == pytest.approx(normal.bse[name], rel=0.01)


@pytest.mark.parametrize("seed", [0, 2])
def test_an_sd_in_which_subjects_do_not_differ_is_named_and_not_followed_for_long(seed):
    marker = {"coefficients": {"time": 0.2}, "sd": 0.5}
    data, subjects = design_of("t", markers={"y": marker}).simulate(seed=seed)
    with pytest.warns(jmsim.FitWarning) as caught:
        fit = jmsim.JointModel(data, subjects, **model_of("own variance")).fit()
    assert any("hardly differ in the log SD of y" in str(own.message) for own in caught)
    assert fit.raw_estimate.iterations <= 100


def test_a_constant_log_sd_is_the_usual_model():
    _, data, subjects = fitted("own variance")
    usual = model_of("own variance") | {"log_sd": None, "association": "value"}
    one, other = (
        jmsim.JointModel(data, subjects, **usual | own).fit() for own in ({}, {"log_sd": "~ 1"})
    )
    assert other.llf == pytest.approx(one.llf, abs=1e-3)
    variance = np.exp(2 * other.params["log_sd:y:Intercept"])
    assert variance == pytest.approx(one.params["residual:y:sigma2"], rel=1e-3)


def test_binomial_counts_are_their_trials_one_by_one():
    fit, data, subjects = fitted("binomial")
    trials = data.loc[data.index.repeat(5)]
    trials["y"] = 1 * (trials.groupby(level=0).cumcount() < trials["y"])
    model = model_of("binomial") | {"family": "binary", "longitudinal": "y ~ time + arm"}
    support.assert_same_fit(jmsim.JointModel(trials, subjects, **model).fit(), fit, 0.01)


def test_each_marker_has_its_own_number_of_readings():
    marker = {"coefficients": {"time": 1}, "sd": 1}
    markers = {"y": marker | {"readings": 3, "missing": 0.3}, "z": marker}
    data, _ = design_of("t", markers=markers, random_effects={"sd": [1, 1]}).simulate(seed=1)
    visits = data.groupby(["id", "time"])
    assert set(visits.size()) == {3}
    assert set(visits["y"].count()) == {0, 3}
    assert set(visits["z"].count()) == {1}
    assert visits["y"].var().mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("model", ["cox-mean-sd", "cox-locf"])
def test_a_naive_model_is_cox_regression_on_what_was_measured_so_far(model):
    _, data, subjects = fitted("own variance")
    rows = []
    for subject in subjects.itertuples():
        own = data[data["id"] == subject.id]
        times = [*own["time"].unique(), subject.time]
        for start, stop in pairwise(times):
            so_far = own["y"][own["time"] <= start]
            last = own["y"][own["time"] == start].mean()
            status = subject.event * (stop == subject.time)
            rows.append((subject.id, start, stop, status, so_far.mean(), so_far.std(), last))
    rows = pd.DataFrame(rows, columns=["id", "start", "stop", "event", "level", "spread", "last"])
    terms = "last" if model == "cox-locf" else "level + spread"
    formula = f"Surv(start, stop, event) ~ {terms}"
    by_hand = support.comparator("cox", rows.query("stop > start"), None, survival=formula)
    keys = {"longitudinal": "y ~ 1", "survival": "Surv(time, event) ~ 1"}
    fit = support.comparator(model, data.sample(frac=1, random_state=1), subjects, **keys)
    assert_allclose([fit.params, fit.bse], [by_hand.params, by_hand.bse], rtol=1e-6)


def test_the_sample_sd_needs_a_second_measurement():
    _, data, subjects = fitted("t")
    keys = {"longitudinal": "y ~ 1", "survival": "Surv(time, event) ~ 1"}
    facts = support.comparator("cox-mean-sd", data, subjects, **keys).summary().facts
    once = (data.groupby("id").size() == 1).sum()
    assert facts["Left out"].startswith(f"{once} subjects")
    assert "sample mean of y so far + sample SD of y so far" in facts["Log hazard"]


def test_a_constant_sd_is_nested_in_a_regression_and_on_the_boundary_of_a_t(caplog):
    heavy, data, subjects = fitted("t")
    keys = model_of("t") | {"family": "normal"}
    constant = jmsim.JointModel(data, subjects, **keys).fit()
    assert constant.lr_test(constant.refit(log_sd="~ arm")).df == 1
    assert not caplog.text
    constant.lr_test(heavy)
    assert "on the boundary" in caplog.text and "lacks" not in caplog.text


def test_observed_means_are_drawn_at_scheduled_visits():
    fit, data, _ = fitted("t")
    drawn = [line.get_ydata() for line in fit.plot_marginal("marker").lines]
    means = data.groupby("time")["y"].mean()
    assert any(len(own) == len(means) and np.allclose(own, means) for own in drawn)


def test_the_command_and_the_figure_have_the_new_predictions(cli, tmp_path):
    fit, _, _ = fitted("own variance")
    fit.save(tmp_path / "fit.json", data=True)
    asked = ["predict", tmp_path / "fit.json", "--subject", 1, "--times", 3, "--what", "markers"]
    for key, value in (("scale", "sd"), ("interval", "measurement")):
        printed = pd.read_csv(io.StringIO(cli(*asked, f"--{key}", value)[1]))
        expected = fit.predict_markers([3], subject=1, **{key: value})
        assert_allclose(printed.iloc[0, 4:7].astype(float), expected.iloc[0, 4:7].astype(float))
    heights = []
    for interval in ("subject", "measurement"):
        ax = fit.plot_subject(1, landmark=2, interval=interval)[0, 0]
        heights.append(np.ptp(ax.collections[0].get_paths()[0].vertices[:, 1]))
        assert ax.figure.legends[0].get_window_extent().width < ax.figure.bbox.width
    assert heights[1] > 1.3 * heights[0]
