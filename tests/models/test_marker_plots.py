"""The profiles of the data, and the residuals in time with their simulated band."""

from dataclasses import replace
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim.postfit.marker_residuals import residual_trends
from jmsim.prediction.given_outcomes import MarkerSimulator
from tests import family_cases, support

PBC = {
    "time": "year",
    "longitudinal": "log(bili) ~ year",
    "random": "~ year",
    "survival": "Surv(years, status == 2) ~ age",
}
LINE = {"longitudinal": "y ~ time", "survival": "Surv(time, event) ~ 1", "baseline": "exponential"}

pytestmark = pytest.mark.filterwarnings("ignore::jmsim.FitWarning")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def pbc():
    data = jmsim.load_dataset("pbc")
    arm = data["trt"].map({0: "$5^$", 1: "_drug"})
    return data.assign(arm=arm, partly=arm.mask(data["id"] <= 3))


@pytest.fixture(scope="module")
def fit(pbc):
    return jmsim.JointModel(pbc, **PBC).fit("none")


def with_dropout(subjects, **terms):
    """Those with high values leave early."""
    return jmsim.JointDesign(
        subjects=subjects,
        visits=[0, 1, 2, 3, 4, 5],
        markers={"y": {"coefficients": {"time": 0.3, **terms}, "sd": 1}},
        random_effects={"sd": [1]},
        hazard={"baseline": "exponential", "log_rate": -1.5, "associations": {"y": {"value": 1.5}}},
    )


def bins_of(fit, simulations, seed=0, bins=10, *, population=False):
    options = fit.options.model_copy(update={"seed": seed, "threads": 1, "progress": False})
    trends = residual_trends(
        fit.model,
        fit.raw_estimate,
        options,
        simulations=simulations,
        bins=bins,
        population=population,
    )
    table = pd.concat([trend.bins for trend in trends])
    return table.assign(is_inside=table["mean"].between(table["low"], table["high"]))


def test_profiles_are_each_subjects_measurements_counted_back_from_its_exit(fit, pbc):
    axes = fit.plot_profiles(from_event=True)
    assert [ax.get_xlabel() for ax in axes] == [
        "time from censoring (year)",
        "time from the event (year)",
    ]
    for ax, has_died in zip(axes, [False, True], strict=True):
        rows = pbc[(pbc["status"] == 2) == has_died]
        paths = ax.collections[0].get_segments()
        assert len(paths) == rows["id"].nunique()
        assert_allclose(np.vstack(paths).T, [rows["year"] - rows["years"], np.log(rows["bili"])])
    mean = axes[1].lines[0].get_ydata()
    assert mean[-1] > mean[0] + 1.5  # Bilirubin rises before death.


def test_groups_have_their_own_means_and_their_labels_stay_text(caplog):
    data, rows = with_dropout(700).simulate(1)
    data = data.query("time < 3").rename(columns={"time": "$t^$"})
    rows["arm"] = pd.Series(["$5^$", "_drug"]).repeat(350).to_numpy()
    rows.loc[:2, "arm"] = None
    model = LINE | {"longitudinal": "y ~ 1", "time": "$t^$"}
    (ax,) = (
        jmsim.JointModel(data, rows.sample(frac=1, random_state=0), **model)
        .fit()
        .plot_profiles("arm")
    )
    ax.figure.canvas.draw()  # As mathematics, the labels would not parse.
    labels = [text.get_text() for text in ax.figure.legends[0].get_texts()]
    assert labels == ["arm = $5^$", "arm = _drug"] and "3 subjects without 'arm'" in caplog.text
    means = data.merge(rows, on="id").groupby(["arm", "$t^$"])["y"].mean().unstack()
    assert_allclose([line.get_ydata() for line in ax.lines], means)
    colours = ax.collections[0].get_colors()
    assert len(colours) == 500 and np.unique(colours, axis=0, return_counts=True)[1].min() > 245


def test_each_marker_and_cause_has_a_panel(everything):
    axes = everything.plot_profiles(by_outcome=True)
    assert [ax.get_title().partition(" ")[0] for ax in axes] == ["Censored", "a", "b", "", "", ""]
    assert [ax.get_ylabel() for ax in axes[::3]] == ["y", "w"]


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("plot_profiles", {"by": "tr"}, "no column 'tr'. Did you mean 'trt'"),
        ("plot_profiles", {"by": "bili"}, "'bili' changes within the ids 1, 2"),
        ("plot_profiles", {"by": "age"}, "1 to 10 groups, but 'age' has 308"),
        ("plot_profiles", {"by": ["trt", "sex"]}, "one column, not a list"),
        ("plot_residuals", {"simulations": 1}, "simulations should be an integer from 2"),
        ("plot_residuals", {"bins": 2.5}, "bins should be an integer"),
        ("plot_residuals", {"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_refused(fit, method, arguments, message):
    with pytest.raises(jmsim.InputError, match=message):
        getattr(fit, method)(**arguments)


def test_a_fit_that_lacks_what_a_plot_needs_says_so(fit, pbc, tmp_path):
    cox = support.comparator("cox", pbc, None, survival=PBC["survival"])
    mixed = support.comparator("mixed", pbc, None, time="year", longitudinal="bili ~ year")
    fit.save(tmp_path / "fit.json")
    loaded = jmsim.load_fit(tmp_path / "fit.json")
    refused = [
        (cox.plot_profiles, "no markers"),
        (cox.plot_residuals, "no longitudinal part"),
        (lambda: mixed.plot_profiles(from_event=True), "a survival part"),
        (fit.refit(max_iterations=1).plot_residuals, "did not converge"),
        (loaded.plot_profiles, "saved without its data"),
        (loaded.plot_residuals, "saved without its data"),
    ]
    for plot, message in refused:
        with pytest.raises(jmsim.InputError, match=message):
            plot()


def test_the_plot_has_the_residuals_of_fitted_and_depends_on_its_seed_alone(fit, pbc):
    def drawn(fit, **arguments):
        (ax,) = fit.plot_residuals(4, bins=5, **arguments)
        return ax.lines[-1].get_xydata(), ax.collections[0].get_paths()[0].vertices

    means, band = drawn(fit, threads=1)
    table = fit.fitted()
    assert_allclose(means, table.groupby(pd.qcut(table["time"], 5))[["time", "residual"]].mean())
    shuffled = fit.refit(data=pbc.sample(frac=1, random_state=0))
    assert_allclose(drawn(shuffled, threads=2)[1], band, atol=1e-6)
    assert np.abs(drawn(fit, seed=1)[1] - band).max() > 0.005


@pytest.mark.parametrize("population", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_right_models_means_stay_in_the_band_as_often_as_they_should(population):
    design = with_dropout(150)
    fits = (jmsim.JointModel(*design.simulate(k), **LINE).fit("none") for k in range(80))
    table = pd.concat(
        bins_of(fit, simulations=12, seed=k, population=population) for k, fit in enumerate(fits)
    )
    # Three Monte Carlo SEs of 480 means, were they independent.
    assert table["is_inside"].mean() == pytest.approx(0.95, abs=0.03)


def test_the_band_follows_the_trend_that_dropout_gives_the_population_residuals():
    fit = jmsim.JointModel(*with_dropout(600).simulate(1), **LINE).fit("none")
    table = bins_of(fit, 30, population=True)
    assert (table["high"][1:] < -0.1).all() and table["is_inside"].sum() >= 5
    assert fit.plot_residuals(2, population=True)[0].get_ylabel() == "population residual"


def test_a_wrong_mean_curve_leaves_the_band():
    data, rows = with_dropout(600, **{"I(time^2)": 0.15}).simulate(1)
    wrong = jmsim.JointModel(data, rows, **LINE).fit("none")
    right = wrong.refit(longitudinal="y ~ time + I(time^2)")
    assert bins_of(wrong, 30)["is_inside"].sum() <= 2
    assert bins_of(right, 30)["is_inside"].sum() >= 5


def of_joint():
    return jmsim.JointModel(*with_dropout(3000).simulate(1), **LINE)


def with_late_entry_and_two_causes():
    hazard = {"baseline": "exponential", "log_rate": -1.5}
    hazards = {
        cause: hazard | {"associations": {"y": {"value": value}}}
        for cause, value in (("a", 1.2), ("b", -0.5))
    }
    changes = {"hazard": None, "hazards": hazards, "entry": {"distribution": "uniform", "high": 3}}
    design = jmsim.JointDesign(**with_dropout(3000).model_dump(exclude_unset=True) | changes)
    causes = {"a": "Surv(start, time, event == 1) ~ 1", "b": "Surv(start, time, event == 2) ~ 1"}
    return jmsim.JointModel(*design.simulate(1), **LINE | {"survival": causes}, entry="truncated")


def of_mixture():
    design = jmsim.MixtureDesign(
        subjects=2000,
        visits=[0, 1, 2, 3],
        markers={"y": {"coefficients": {"time": 0.3}, "sd": 0.7}},
        random_effects={"sd": [1]},
        causes={
            "1": {"rate": 0.3, "log_odds": {"y.Intercept": 1.5}, "log_hazard": {"y.Intercept": 1}},
            "2": {"rate": 0.6, "log_hazard": {"y.Intercept": -0.5}},
        },
        censoring={"rate": 0.2, "end": 12},
    )
    model = {"longitudinal": "y ~ time", "random": "~ 1", "survival": "Surv(time, cause) ~ 1"}
    return jmsim.MixtureModel(*design.simulate(1), **model)


def of_copula():
    design = jmsim.CopulaDesign(
        subjects=3000,
        visits=[0, 1, 2, 3],
        markers={"y": {"coefficients": {"time": 0.3}, "sd": 2}},
        hazard={"shape": 1.2, "coefficients": {"Intercept": -1.5}},
        within={"structure": "exchangeable", "rho": 0.6},
        cross={"structure": "constant", "rho": 0.6},
    )
    model = {"longitudinal": "y ~ time", "survival": "Surv(time, event) ~ 1", "cross": "constant"}
    return jmsim.CopulaModel(*design.simulate(1), **model, within="exchangeable")


@pytest.mark.parametrize("model", [of_joint, with_late_entry_and_two_causes, of_mixture, of_copula])
def test_simulated_markers_depend_on_the_outcomes_as_the_real_ones_do(model):
    fit = model().fit("none")
    survival = fit.model.data.events
    kind = 2 * survival.status + (survival.time > np.median(survival.time))

    def moments(data):
        (marker,) = data.markers
        return (
            pd.Series(marker.y - 0.3 * marker.time)
            .groupby(kind[marker.subject])
            .agg(["mean", "std"])
        )

    simulator = MarkerSimulator(fit.model, fit.raw_estimate, 40, seed=0)
    simulated = np.array(
        [moments(simulator.dataset(k, np.random.default_rng(k))) for k in range(40)]
    )
    real = moments(fit.model.data)
    assert np.ptp(real["mean"]) > 0.5  # The outcomes do tell of the marker.
    assert np.abs((real - simulated.mean(axis=0)) / simulated.std(axis=0)).max(axis=None) < 3.5


@pytest.mark.parametrize("name", support.slow_after(family_cases.MARKERS, quick=2))
def test_every_family_has_a_band_that_holds_its_right_model(name):
    data, rows, model = family_cases.with_features(name)
    fit = jmsim.JointModel(data, rows, **model).fit("none")
    assert bins_of(fit, simulations=8, bins=5)["is_inside"].mean() >= 0.7
    labels = [ax.get_ylabel() for ax in fit.plot_residuals(2)]
    assert labels == ["quantile residual", "residual"]


def test_simulated_values_are_censored_at_each_rows_own_detection_limit():
    data, rows = with_dropout(300).simulate(1)
    data = data.assign(limit=data["id"] % 3 - 1.0).sample(frac=1, random_state=0)
    fit = jmsim.JointModel(data, rows, **LINE, detection_limits={"lower": "limit"}).fit("none")
    simulator = MarkerSimulator(fit.model, fit.raw_estimate, 1, seed=0)
    (marker,) = simulator.dataset(0, np.random.default_rng(0)).markers
    limit = data["limit"].to_numpy()[marker.rows]
    is_censored = marker.observed.side == -1
    assert (marker.y >= limit).all() and (is_censored == (marker.y == limit)).all()
    assert is_censored.mean() == pytest.approx((data["y"] <= data["limit"]).mean(), abs=0.08)


@pytest.mark.parametrize("name", ["mixed", "gls", "two-stage", "mixture", "copula"])
def test_the_other_models_with_markers_have_a_band(name):
    family = {"mixture": "MixtureModel", "copula": "CopulaModel", "gls": "CopulaModel"}
    case, keys = support.FAMILIES[family.get(name, "JointModel")]
    data, rows, _ = support.reference(case)
    if name in ("mixed", "gls"):
        keys = {key: value for key, value in keys.items() if key != "survival"}
        rows = None
    table = bins_of(support.comparator(name, data, rows, **keys), simulations=10, bins=4)
    assert (table["low"] < table["high"]).all() and table["is_inside"].mean() >= 0.7


def test_simulations_that_fail_are_counted(fit, monkeypatch, caplog):
    estimate = fit.model.estimator.estimate
    fails = iter([True, False, False, False, True, True, True, False])

    def failing(*arguments, **keywords):
        found = estimate(*arguments, **keywords)
        return replace(found, converged=False, failure="It is stuck.") if next(fails) else found

    monkeypatch.setattr(fit.model.estimator, "estimate", failing)
    fit.plot_residuals(4, threads=1)
    assert "1 of 4 simulated datasets could not be fitted" in caplog.text
    with pytest.raises(jmsim.FitError, match=r"3 of 4 .* too few .* It is stuck"):
        fit.plot_residuals(4, threads=1)


def test_a_reports_profiles_are_the_fits(fit, tmp_path):
    from jmsim.report.figures.of_data import profiles
    from jmsim.study.load import load_study

    content = {
        "scenarios": {"real": {"dataset": "pbc", "methods": {"joint": PBC}}},
        "figures": {"a": {"kind": "profiles", "scenario": "real", "method": "joint"}},
    }
    study = load_study(support.write_yaml(tmp_path / "real.yaml", content))
    drawing = profiles(SimpleNamespace(study=study), study.spec.figures["a"])
    for theirs, ours in zip(drawing.figure.axes, fit.plot_profiles(by_outcome=True), strict=True):
        assert theirs.get_title() == ours.get_title()
        assert_allclose(theirs.lines[0].get_xydata(), ours.lines[0].get_xydata())
