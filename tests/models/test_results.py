"""What can be done after a fit."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmsim
from tests import support


def test_every_accessor_agrees_with_the_tidy_table(bivariate):
    fit = bivariate[2]
    tidy = fit.tidy()
    assert_allclose(
        np.column_stack([fit.params, fit.bse, fit.conf_int()]),
        tidy[["estimate", "std_error", "ci_low", "ci_high"]],
    )
    assert_allclose(np.diag(fit.cov_params()), fit.bse**2)
    assert_allclose(fit.sigma**2, fit.params.filter(like="sigma2"))
    assert (
        fit.cov_re.loc["y2.Intercept", "y1.time"] == fit.params["covariance:y1.time,y2.Intercept"]
    )
    assert fit.hazard_ratios().loc["survival:x2", "ci_low"] == pytest.approx(
        np.exp(fit.conf_int().loc["survival:x2", 0])
    )
    assert fit.aic == pytest.approx(-2 * fit.llf + 48)
    assert fit.hqic - fit.hq == pytest.approx(46 * np.log(np.log(200)))
    assert f"{fit.params['survival:x2']:.4f}" in str(fit.summary())


def test_wald_tests(bivariate):
    fit = bivariate[2]
    assert fit.wald_test("survival:x1").pvalue == pytest.approx(fit.pvalues["survival:x1"])
    test = fit.wald_test("x2")
    values, covariance = fit.params[test.terms], fit.cov_params().loc[test.terms, test.terms]
    assert test.df == 3
    assert test.pvalue == pytest.approx(
        stats.chi2.sf(values @ np.linalg.solve(covariance, values), 3)
    )


def test_fitted_values(bivariate):
    data, _, fit = bivariate
    fitted = fit.fitted().query("marker == 'y2'").reset_index()
    x = np.column_stack([np.ones(len(data)), data[["time", "x1", "x2"]]])
    b = fit.random_effects().pivot(index="id", columns="term", values="estimate").loc[data["id"]]
    assert_allclose(fitted["population_fitted"], x @ fit.params.filter(like="longitudinal:y2"))
    own = b["y2.Intercept"].to_numpy() + b["y2.time"].to_numpy() * data["time"]
    assert_allclose(fitted["residual"], data["y2"] - fitted["population_fitted"] - own, atol=1e-12)


def test_refitting_and_resampling(bivariate):
    data, subjects, fit = bivariate
    smaller = fit.refit(survival="Surv(time, event) ~ x2", se="empirical")
    support.assert_same_fit(
        smaller,
        jmsim.JointModel(
            data, subjects, **support.BIVARIATE | {"survival": "Surv(time, event) ~ x2"}
        ).fit("empirical"),
        1e-12,
    )
    visits, sample = fit.model.resample(300, seed=1)
    assert sample["id"].tolist() == list(range(1, 301))
    assert (visits.groupby("id")["x1"].first().to_numpy() == sample["x1"]).all()
    assert fit.refit(data=visits, survival_data=sample).n_subjects == 300
    assert fit.model.resample(50, replace=False)[1]["x1"].is_unique


def test_failed_bootstrap_fits_are_counted(bivariate):
    data, subjects, _ = bivariate
    rare = subjects.assign(
        rare=subjects["id"].isin(subjects.query("event == 1")["id"].iloc[[3, 9]])
    )
    fit = jmsim.JointModel(
        data, rare, longitudinal="y1 ~ time", survival="Surv(time, event) ~ rare"
    ).fit()
    with pytest.warns(jmsim.FitWarning, match=r"\d+ of 40 bootstrap fits failed"):
        failed = fit.bootstrap(40, progress=False).bootstrap_estimates.isna().all(axis=1)
    assert 0 < failed.sum() < 20


@pytest.mark.parametrize("family", ["JointModel", "CopulaModel"])
def test_prediction_for_a_new_subject_uses_only_the_past(family):
    case, settings = support.FAMILIES[family]
    data, subjects, _ = support.reference(case)
    fit = pickle.loads(pickle.dumps(getattr(jmsim, family)(data, subjects, **settings).fit()))
    own = fit.predict_survival([2, 3, 5], subject=3, landmark=2)
    past = data.query("id == 3 and time <= 2").drop(columns="id").iloc[::-1]
    assert_allclose(fit.predict_survival([2, 3, 5], data=past).iloc[:, 1:6], own.iloc[:, 1:6])
    assert own["survival"][0] == pytest.approx(1)
    assert own["survival"].is_monotonic_decreasing
    assert ((own["ci_low"] < own["survival"]) & (own["survival"] < own["ci_high"]))[1:].all()
    markers = fit.predict_markers([1, 4], data=past)
    assert (
        (markers["ci_low"] < markers["prediction"]) & (markers["prediction"] < markers["ci_high"])
    ).all()
    with pytest.raises(jmsim.InputError, match="from 2 on, the landmark"):
        fit.predict_survival([1], data=past)


def test_a_censored_subjects_predicted_marker_is_its_fitted_one(bivariate):
    _, subjects, fit = bivariate
    subject = subjects.query("event == 0").iloc[0]
    fitted = fit.fitted().query("id == @subject.id")
    predicted = fit.predict_markers(
        fitted["time"].unique(), subject=subject["id"], landmark=subject["time"], draws=0
    )
    assert_allclose(predicted["prediction"], fitted["fitted"], atol=1e-3)


def test_prediction_reuses_the_fits_codings(bivariate):
    data, subjects = (
        frame.assign(arm=np.where(frame["x2"], "new", "old")) for frame in bivariate[:2]
    )
    fit = jmsim.JointModel(
        data,
        subjects,
        longitudinal="y1 ~ ns(time, 3) + scale(x1) + arm",
        survival="Surv(time, event) ~ arm",
    ).fit()
    rows = data.query("id == 3").head(2)
    expected = fit.fitted().query("id == 3")["population_fitted"]
    assert_allclose(
        np.diff(fit.predict_markers([0, 1, 2], data=rows, draws=0)["prediction"]),
        np.diff(expected[:3]),
    )
    with pytest.raises(
        jmsim.InputError, match="'arm' has the level 'other', which the fit did not see"
    ):
        fit.predict_survival(data=rows.assign(arm="other"))


def test_cumulative_incidence_is_the_share_who_fail():
    design = support.bundled_design("elashoff2007", "n200", subjects=30_000, censoring={"end": 5})
    data, subjects = design.simulate(1)
    fit = jmsim.MixtureModel(data, subjects, **support.MIXTURE).fit("none")
    curves = fit.cumulative_incidence(subjects[["x1", "x2"]].head(3000), times=[1, 4])
    for (cause, time), rows in curves.groupby(["cause", "time"]):
        assert rows["incidence"].mean() == pytest.approx(
            np.mean((subjects["cause"] == cause) & (subjects["time"] <= time)), abs=0.01
        )
    one = fit.cumulative_incidence({"x1": 2, "x2": 0}).pivot(index="time", columns="cause")
    assert one.index.tolist() == [0, *sorted(subjects.query("cause > 0")["time"])]
    assert (one["incidence"].diff().sum(axis=1)[1:] > 0).all()


def test_plots_return_their_axes_and_html_is_escaped(bivariate):
    fit = bivariate[2]
    assert [ax.get_xlabel() for ax in fit.plot_random_effects()] == list(fit.cov_re.index)
    assert len(fit.plot_prediction(subject=[3, 4], draws=20).lines) == 2
    page = fit.refit(longitudinal={"<script>": "y1 ~ time"})._repr_html_()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page


def test_the_output_says_that_the_hazard_sees_only_the_random_part(bivariate, caplog):
    fit = bivariate[2].refit(association={"y1": "value", "y2": "slope"})
    words = "unspecified baseline + x1 + x2 + random part of y1 + slope of the random part of y2"
    assert words in " ".join(str(fit.summary()).split())
    assert "hazard ratio of x1, x2 includes its effect through" in caplog.text
    caplog.clear()
    fit.refit(longitudinal="y1 ~ time", association="value")
    assert not caplog.text


def test_each_landmark_has_a_curve_of_its_own(bivariate):
    ax = bivariate[2].plot_prediction(subject=1, landmark=[0, 1, 2], draws=0)
    assert [line.get_xdata()[0] for line in ax.lines] == [0, 1, 2]
