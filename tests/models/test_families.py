"""Markers that are not normal: their data, their fits, and what follows from a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jmsim
from jmsim.fitting.markers import in_blocks
from tests import family_cases, support


def case(name, subjects=200):
    data, rows = family_cases.design(name, subjects).simulate(1)
    return data, rows, family_cases.model(name)


def fitted(data, rows, model, se="observed", **options):
    return jmsim.JointModel(data, rows, **model).fit(se, **options)


@pytest.fixture(scope="module")
def binary():
    data, rows, model = case("binary")
    return data, rows, model, fitted(data, rows, model)


@pytest.mark.parametrize("name", family_cases.MARKERS)
def test_a_fit_finds_the_designs_true_values_and_has_normal_residuals(name):
    fit = fitted(*case(name, 600))
    truth = pd.Series(family_cases.design(name).truth)
    own = fit.params.index
    assert fit.converged and not fit.warnings
    assert ((fit.params - truth.reindex(own).fillna(0)).abs() / fit.bse).max() < 3.5
    assert own[own.str.startswith("residual")].isin(truth.index).all()
    residuals = fit.fitted().query("marker == 'y'")["quantile_residual"]
    assert abs(residuals.mean()) < 0.1 and 0.8 < residuals.std() < 1.05
    predicted = fit.predict_markers([3.9], subject=1, landmark=0, draws=5)
    assert predicted.notna().all(axis=None)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("binary", 2, "0 or 1"),
        ("poisson", -1, "whole number"),
        ("negative-binomial", 1.5, "whole number"),
        ("gamma", 0, "above 0"),
        ("beta", 1, "strictly between"),
    ],
)
def test_a_value_outside_the_family_is_refused_with_its_id(name, value, message):
    data, rows, model = case(name)
    data["y"] = data["y"].astype(float).mask(data["id"] == 17, value)
    with pytest.raises(jmsim.InputError, match=f"(?s)(?=.*{message})(?=.*17)"):
        jmsim.JointModel(data, rows, **model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"family": "binomial"}, "binary"),
        ({"family": {"z": "binary"}}, "z"),
        ({"family": ["binary"]}, "1 families for 2 markers"),
        ({"detection_limits": {"y": {"lower": 0}}}, "only a normal marker"),
        ({"longitudinal": ["y ~ time + offset(x)", "w ~ x"]}, "only a count"),
    ],
)
def test_bad_keys_are_refused(binary, changes, message):
    data, rows, model, _ = binary
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.JointModel(data, rows, **model | changes)


@pytest.mark.parametrize("labels", [("no", "yes"), (False, True), ("absent", "present")])
def test_a_binary_markers_labels_and_row_order_change_nothing(binary, labels):
    data, rows, model, fit = binary
    relabelled = data.assign(y=data["y"].map(dict(enumerate(labels)))).sample(
        frac=1, random_state=1
    )
    other = fitted(relabelled, rows, model)
    assert_allclose(other.params, fit.params, atol=1e-4)
    own = relabelled[relabelled["id"] == 2]
    assert_allclose(
        other.predict_survival([3.9], data=own, landmark=1, draws=0)["survival"],
        fit.predict_survival([3.9], subject=2, landmark=1, draws=0)["survival"],
        atol=1e-4,
    )


def test_grades_are_in_their_own_order_or_refused():
    data, rows, model = case("ordinal")
    expected = fitted(data, rows, model, "none").params.to_numpy()
    named = data["y"].map(dict(enumerate(["none", "mild", "moderate", "severe"], 1)))
    fit = fitted(data.assign(y=named), rows, model, "none")
    assert_allclose(fit.params, expected, atol=1e-6)
    assert "residual:y:threshold[moderate|severe]" in fit.params
    colours = data.assign(y=data["y"].map(dict(enumerate(["white", "red", "blue", "green"], 1))))
    with pytest.raises(jmsim.InputError, match="order of the grades of y is not known"):
        jmsim.JointModel(colours, rows, **model)
    formula = 'ordered(y, c("white", "red", "blue", "green")) ~ time + x'
    stated = model | {"longitudinal": {"y": formula, "w": "w ~ x"}}
    assert_allclose(fitted(colours, rows, stated, "none").params, expected, atol=1e-6)


def test_the_unit_of_an_exposure_moves_only_the_intercept():
    data, rows, model = case("poisson")
    model["trajectory"] = "random"
    fit = fitted(data, rows, model)
    weeks = fitted(data.assign(days=data["days"] / 7), rows.drop(columns="days"), model)
    moved = np.log(7) * (fit.params.index == "longitudinal:y:Intercept")
    assert_allclose(weeks.params, fit.params + moved, atol=1e-4)
    assert_allclose(weeks.bse, fit.bse, rtol=1e-3)


def test_limits_that_no_value_reaches_give_the_normal_fit():
    data, rows, model = case("limited")
    plain = fitted(data, rows, model | {"detection_limits": {}})
    limited = fitted(data, rows, model | {"detection_limits": {"y": {"lower": -9}}})
    assert limited.llf == pytest.approx(plain.llf, abs=1e-3)
    assert_allclose((limited.params - plain.params) / plain.bse, 0, atol=0.005)
    assert_allclose(limited.bse, plain.bse, rtol=0.005)


def test_a_poisson_count_fitted_as_negative_binomial_is_named():
    data, rows, model = case("binary")
    with pytest.warns(jmsim.FitWarning, match="varies no more than a Poisson"):
        fit = fitted(data, rows, model | {"family": {"y": "negative-binomial"}})
    assert fit.converged and np.isfinite(fit.bse["association:a:y.value"])


def test_separation_in_a_binary_marker_is_named(binary):
    data, rows, model, _ = binary
    formulas = {"y": "y ~ time + same", "w": "w ~ x"}
    data = data.assign(same=data["y"] * (data["id"] % 5 == 0)).dropna(subset="y")
    with pytest.warns(jmsim.FitWarning, match="separation in the fixed effects of y"):
        fit = fitted(data, rows, model | {"longitudinal": formulas, "trajectory": "random"})
    assert not fit.converged


def test_threads_change_nothing_and_the_bootstrap_has_the_same_errors():
    data, rows, model = case("binary", 2500)
    one = fitted(data, rows, model, "empirical", threads=1)
    assert one.params.equals(fitted(data, rows, model, "none", threads=2).params)
    fit = fitted(*case("poisson"))
    assert_allclose(fit.bootstrap(40, seed=1).bse / fit.bse, 1, atol=0.4)


def test_fitted_values_and_predictions_are_on_both_scales(binary):
    *_, fit = binary
    table = fit.fitted().query("marker == 'y'")
    assert_allclose(table["fitted"], expit(table["predictor"]))
    asked = {"times": [3.0], "subject": 2, "landmark": 1, "draws": 0}
    mean, link = (fit.predict_markers(**asked, scale=scale) for scale in ("response", "link"))
    assert mean["prediction"][1] == link["prediction"][1]
    # Averaging over the posterior pulls a probability towards a half.
    assert 0 < (mean["prediction"][0] - 0.5) / (expit(link["prediction"][0]) - 0.5) < 1


def test_with_no_association_the_markers_part_is_the_mixed_model(binary):
    data, rows, model, _ = binary
    joint = fitted(data, rows, model | {"association": {"y": [], "w": "value"}})
    formulas = {key: model[key] for key in ("longitudinal", "family")}
    mixed = jmsim.MixedModel(data, **formulas).fit()
    assert_allclose((joint.params[mixed.params.index] - mixed.params) / mixed.bse, 0, atol=0.5)
    staged = support.comparator("two-stage", data, rows, **formulas, survival=model["survival"])
    assert_allclose(staged.params[mixed.params.index], mixed.params, atol=1e-6)
    assert (
        abs(staged.params["association:a:y.value"] - 0.5) < 3 * staged.bse["association:a:y.value"]
    )


def test_importance_sampling_finds_what_a_grid_does_and_the_blocks_miss(monkeypatch):
    markers = {
        name: {"family": "binary", "coefficients": {"time": -0.2}, "association": 0.5}
        for name in "yw"
    }
    design = jmsim.JointDesign(
        subjects=1500,
        visits=[0, 1, 2],
        markers=markers,
        random_effects={"sd": [2, 2], "correlation": 0.6},
        hazard={"log_rate": -1.5},
    )
    model = jmsim.JointModel(
        *design.simulate(1),
        longitudinal=["y ~ time", "w ~ time"],
        family="binary",
        survival="Surv(time, event) ~ 1",
        baseline="exponential",
    )
    exact = model.fit()
    monkeypatch.setattr(in_blocks, "_MOST_MERGED_DIMENSIONS", 0)
    sampled = model.fit("none")
    monkeypatch.setattr(in_blocks, "_NOISE", np.inf)
    blocks = model.fit("none")
    assert "importance sampling found" in str(sampled.summary())
    assert sampled.integration_error == pytest.approx(exact.integration_error, abs=0.1)
    assert ((sampled.params - exact.params) / exact.bse).abs().max() < 0.1
    assert ((blocks.params - exact.params) / exact.bse).abs().max() > 0.11


def test_laplaces_approximation_is_close_where_every_marker_is_normal(bivariate):
    exact = bivariate[2]
    approximate = exact.model.fit(algorithm="laplace")
    assert approximate.converged
    assert 0 < ((approximate.params - exact.params) / exact.bse).abs().max() < 0.2
