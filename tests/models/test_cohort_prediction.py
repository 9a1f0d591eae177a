"""Prediction for many subjects at once, its validation, and the checks of a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmsim
from jmsim.prediction import posterior, predict
from jmsim.prediction.accuracy import validation
from jmsim.structure.effects import covariance_root
from jmsim.study.running.datasets import Dataset
from jmsim.study.scoring.true_risks import true_risks
from tests import family_cases, support

CAUSES = {"a": "Surv(start, time, event == 1) ~ x", "b": "Surv(start, time, event == 2) ~ x"}
PBC = {
    "time": "year",
    "longitudinal": "log(bili) ~ ns(year, 2)",
    "random": "~ year",
    "survival": "Surv(years, status == 2) ~ scale(age)",
}

pytestmark = pytest.mark.filterwarnings("ignore::jmsim.FitWarning")


@pytest.fixture(scope="module")
def fits():
    """By name, a fit and the tables that it was fitted to."""
    found = {}
    for family, (case, settings) in support.FAMILIES.items():
        data, rows, _ = support.reference(case)
        found[family] = (getattr(jmsim, family)(data, rows, **settings).fit(), data, rows)
    data, rows, model = family_cases.with_features("gamma")
    found["general"] = (jmsim.JointModel(data, rows, **model).fit(), data, rows)
    return found


@pytest.fixture(scope="module")
def pbc_fit():
    return jmsim.JointModel(jmsim.load_dataset("pbc"), **PBC).fit()


@pytest.mark.parametrize("name", [*support.FAMILIES, "general"])
@pytest.mark.parametrize("landmark", [None, [0.5, 1]])
def test_no_subjects_result_depends_on_the_others(fits, name, landmark, monkeypatch):
    fit, data, rows = fits[name]
    end = fit.model.structure.follow_up.end
    ids = list(rows["id"].unique()[:12])
    asked = {"times": [1.01 * end, end], "landmark": landmark, "draws": 10}
    for method in (fit.predict_incidence, fit.predict_markers):
        together = method(subject=ids, **asked)
        alone = pd.concat([method(subject=own, **asked) for own in ids], ignore_index=True)
        pd.testing.assert_frame_equal(together, alone, rtol=1e-7)
    everyone = {"data": data.sample(frac=1, random_state=1), "survival_data": rows}
    asked |= everyone | {"draws": 0}
    incidence = (
        fit.predict_incidence(**asked).groupby(["id", "landmark", "time"])["incidence"].sum()
    )
    monkeypatch.setattr(predict, "BLOCK", 37)
    survival = fit.predict_survival(**asked).set_index(["id", "landmark", "time"])["survival"]
    assert_allclose(incidence + survival, 1, atol=1e-9)


def test_the_nodes_that_each_subject_gets_are_enough(pbc_fit, monkeypatch):
    asked = {"times": [5, 9, 14], "data": jmsim.load_dataset("pbc"), "landmark": [0, 4], "draws": 0}
    usual = pbc_fit.predict_survival(**asked)["survival"]
    monkeypatch.setattr(posterior, "_NODES", np.full(8, 54))
    assert_allclose(usual, pbc_fit.predict_survival(**asked)["survival"], atol=1e-3)


def assert_calibrated(fit, landmark, horizon, causes):
    data, rows = fit.design(subjects=20_000).simulate(2)
    for cause in causes:
        table = fit.score(landmark, horizon, cause, data=data, survival_data=rows).calibration()
        expected = table["predicted"] * (1 - table["predicted"]) / table["subjects"]
        z = (table["observed"] - table["predicted"]) / np.maximum(table["std_error"], expected**0.5)
        assert z.abs().max() < 3.3 and stats.chi2.sf((z**2).sum(), 10) > 0.005, table


@pytest.mark.slow
def test_two_causes_and_a_binary_marker_are_calibrated_in_every_decile():
    data, rows = family_cases.design("binary", 800).simulate(1)
    causes = {cause: formula.replace("start, ", "") for cause, formula in CAUSES.items()}
    rows = rows.groupby("id", as_index=False).last()
    model = family_cases.model("binary", survival=causes, baseline="weibull")
    assert_calibrated(jmsim.JointModel(data, rows, **model).fit(), 1, 3.5, causes)


def test_the_mixture_model_predicts_as_simulated_subjects_fare():
    design = support.bundled_design("elashoff2007", "n200", subjects=10_000)
    settings = support.FAMILIES["MixtureModel"][1]
    fit = jmsim.MixtureModel(*design.simulate(1), **settings).fit("none", starts=1)
    data, rows = design.simulate(2)
    for cause in (1, 2):
        table = fit.score(1, 3, cause, data=data, survival_data=rows).calibration(5)
        assert (
            (table["observed"] - table["predicted"]).abs() < 4.5 * table["std_error"] + 0.002
        ).all()
    unmeasured = data.head(1).assign(y=np.nan)
    ours = fit.predict_incidence([2], data=unmeasured, landmark=0, draws=0)["incidence"]
    assert_allclose(ours, fit.cumulative_incidence(unmeasured, [2])["incidence"], atol=1e-5)


@pytest.mark.parametrize("name", ["poisson", "limited", "ordinal"])
def test_the_true_model_predicts_as_a_fit_at_the_true_values(name):
    design = family_cases.design(name)
    visits, rows = design.draw(np.random.default_rng(1))
    associations = {"a": {"y": "value", "w": []}, "b": {"y": [], "w": "value"}}
    model = family_cases.model(name, survival=CAUSES, baseline="weibull", association=associations)
    tables = {"data": pd.DataFrame(visits), "survival_data": pd.DataFrame(rows)}
    fit = jmsim.JointModel(**tables, **model).fit("none")
    estimate = fit.raw_estimate
    estimate.values = np.array([design.truth.get(own, 0.0) for own in estimate.names])
    ours = fit.predict_incidence([2, 3], **tables, landmark=1, draws=0)["incidence"]
    true = true_risks(design, Dataset(visits, rows), 1.0, [2, 3])
    assert_allclose(ours, true[..., -1].ravel(), atol=1e-4)


def test_only_measurements_up_to_the_landmark_reach_a_score(pbc_fit):
    pbc = jmsim.load_dataset("pbc")
    changed = pbc.assign(bili=pbc["bili"].mask(pbc["year"] > 2, 40))
    ours, theirs = (pbc_fit.accuracy([2, 4], 8, data=own) for own in (pbc, changed))
    assert ours.iloc[0].equals(theirs.iloc[0]) and ours["auc"][1] != theirs["auc"][1]
    risks = pbc_fit.predict_incidence([8], data=pbc.query("years > 2"), landmark=2, draws=0)
    outcome = pbc.groupby("id").first().loc[risks["id"]]
    by_hand = jmsim.score(
        outcome["years"], outcome["status"] == 2, risks["incidence"].to_numpy(), 8
    )
    assert_allclose([by_hand.auc, by_hand.brier_se], ours.loc[0, ["auc", "brier_se"]].astype(float))


def test_nothing_of_a_held_out_subject_reaches_its_fit(pbc_fit):
    pbc = jmsim.load_dataset("pbc")
    folds = validation.Folds(3, repeats=1, seed=4, threads=2, progress=False)
    found = validation.cross_validated(pbc_fit.model, pbc_fit.options, {2.0: [6.0]}, folds)
    is_held = validation._fold_of(found.outcomes.status, folds, repeat=0) == 1
    held = pbc["id"].isin(pbc_fit.model.data.ids[is_held])
    alone = jmsim.JointModel(pbc[~held], **PBC).fit("none")
    risks = alone.predict_incidence([6], data=pbc[held].query("years > 2"), landmark=2, draws=0)
    ours = found.repeats[0][2.0][is_held][..., -1].ravel()
    assert_allclose(ours[~np.isnan(ours)], risks["incidence"], atol=1e-9)


def test_cross_validation_depends_on_its_seed_alone_and_compares_in_pairs(pbc_fit):
    asked = {"landmarks": [2, 20], "window": 4, "folds": 3, "repeats": 2, "progress": False}
    table = pbc_fit.accuracy(**asked, threads=1, against=pbc_fit.refit(association=[]))
    again = pbc_fit.accuracy(**asked, threads=2)
    assert table[again.columns].equals(again) and not again.equals(
        pbc_fit.accuracy(**asked, seed=1)
    )
    assert table["auc_difference"][0] > 0.15 and table["auc_p_value"][0] < 0.001
    assert np.isnan(table["auc"][1]) and table["note"][1] == "Nobody is at risk."


def test_landmarking_is_cox_on_the_last_values():
    pbc = jmsim.load_dataset("pbc")
    keys = {"time": "year", "longitudinal": "bili ~ 1", "landmark": 2, "horizon": 7}
    ours = support.comparator(
        "landmark-cox", pbc, None, **keys, survival="Surv(years, status == 2) ~ age"
    )
    last = pbc.query("year <= 2 and years > 2").groupby("id", as_index=False).last()
    formula = "Surv(pmin(years, 7), status == 2 & years <= 7) ~ age + bili"
    assert_allclose(
        ours.params, support.comparator("cox", last, None, survival=formula).params, 1e-5
    )
    risk = ours.predict_incidence([6], data=last, landmark=2, draws=0)["incidence"]
    overall = jmsim.score(last["years"], last["status"] == 2, risk, 6).calibration(1).iloc[0]
    assert overall["predicted"] == pytest.approx(overall["observed"], abs=0.02)


@pytest.mark.parametrize("name", [*support.FAMILIES, "general"])
def test_a_right_model_passes_its_checks(fits, name):
    fit, *_ = fits[name]
    table = fit.residuals()
    by_cause = table.groupby("cause")[["martingale", "event"]].sum()
    # At the maximum, the score of a baseline's level is the sum of the martingale residuals.
    # Late entry adds a term to that score, and the other families' residuals are marginal.
    allowed = {"JointModel": 0.001, "general": 0.02}.get(name, 0.12)
    assert (by_cause["martingale"].abs() < allowed * by_cause["event"]).all()
    own = table.drop_duplicates("id")["marginal_cox_snell"]
    assert own.sum() == pytest.approx(table["event"].sum(), rel=0.12)
    curves = fit.marginal_survival().query("0.2 < kaplan_meier < 0.9")
    assert curves["model"].between(curves["ci_low"], curves["ci_high"]).mean() > 0.8
    assert all(ax.has_data() for ax in fit.plot_diagnostics())


def test_a_wrong_baseline_fails_them():
    hazard = {"baseline": "weibull", "log_rate": -3.5, "shape": 3}
    design = family_cases.design("binary", 600, hazards={"a": hazard})
    model = family_cases.model("binary", baseline="exponential", association=[])
    curves = jmsim.JointModel(*design.simulate(1), **model).fit("none").marginal_survival()
    assert curves["model"].between(curves["ci_low"], curves["ci_high"]).mean() < 0.4


def test_the_likelihood_ratio_test_and_what_it_refuses(pbc_fit, caplog):
    larger = pbc_fit.refit(survival="Surv(years, status == 2) ~ scale(age) + sex + trt")
    test = pbc_fit.lr_test(larger)
    assert test == larger.lr_test(pbc_fit) and test.df == 2
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (larger.llf - pbc_fit.llf), 2))
    refused = {
        "different kinds": {"baseline": "weibull"},
        "different data or scales .bili": {"longitudinal": "bili ~ year"},
        "Neither fit is nested": {"association": "slope"},
    }
    for message, changes in refused.items():
        with pytest.raises(jmsim.InputError, match=message):
            pbc_fit.lr_test(pbc_fit.refit(**changes))
    table = jmsim.compare(pbc_fit, larger, weibull=pbc_fit.refit(baseline="weibull"))
    assert table.loc["aic", (2, "estimate")] == larger.aic and "are not comparable" in caplog.text


def test_an_interval_widens_from_nothing_at_the_landmark_even_where_no_event_follows(pbc_fit):
    times = [13.000001, 13.2, 13.5]
    table = pbc_fit.predict_survival(times, subject=2, landmark=13)
    assert table["survival"].tolist() == [1, 1, 1]
    assert table["ci_low"][0] > 0.999 and (np.diff(table["ci_low"]) < -0.01).all()


def test_a_transformed_marker_and_a_landmark_in_other_units_are_noticed(pbc_fit, caplog):
    assert "bili is log(bili)" in str(pbc_fit.summary())
    pbc_fit.predict_markers([1], subject=2, draws=0)
    assert "The predictions of bili are of log(bili)." in caplog.text
    pbc_fit.predict_survival(subject=2, landmark=24, draws=0)
    assert "before the landmark 24" in caplog.text


def test_the_last_digits_of_a_covariance_do_not_change_its_draws(pbc_fit):
    covariance = pbc_fit.cov_params().to_numpy()
    root = covariance_root(covariance)
    assert_allclose(root @ root.T, covariance, atol=1e-12)
    rng = np.random.default_rng(0)
    for _ in range(20):
        noise = 1e-9 * rng.normal(size=covariance.shape)
        assert_allclose(covariance_root(covariance * (1 + noise)), root, atol=1e-7)
