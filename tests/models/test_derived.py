"""Functions of a fit's parameters, alone and in a study."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim.postfit.derived import parse_derived
from jmsim.study.load import load_study
from tests.support import run_stages, small_study, write_yaml

TERMS = ["survival:x2", "association:y1:value", "longitudinal:y1:x2"]
TOTAL = "{} + {} * {}".format(*TERMS)


@pytest.mark.parametrize(
    "names",
    [
        ("survival:sex[non-binary]", "longitudinal:y:I(time^2)"),
        ("covariance:y.Intercept,y.time", "association:y:value(lag=0.5):drug"),
        ("baseline:shape[centre=2, sex=f]", "residual:y:threshold[1|2]"),
    ],
)
def test_names_keep_their_own_punctuation(names):
    derived = parse_derived("pmax({},1e-3)/{}-2".format(*names))
    assert derived.terms == names and derived.at([6, 2]) == 1


def test_the_delta_method_is_the_textbooks(bivariate):
    *_, fit = bivariate
    direct, alpha, beta = fit.params[TERMS]
    gradient = np.array([1, beta, alpha])
    error = np.sqrt(gradient @ fit.cov_params().loc[TERMS, TERMS] @ gradient)
    total = direct + alpha * beta
    table = fit.derive({"total": TOTAL, "ratio": "exp(total)", "sd": "sqrt(residual:y1:sigma2)"})
    limits = total + 1.959964 * error * np.array([-1, 1])
    assert_allclose(table.loc["total"].iloc[[0, 1, 4, 5]], [total, error, *limits], rtol=1e-6)
    assert_allclose(table.loc["ratio"].iloc[3:], [table["p_value"]["total"], *np.exp(limits)], 1e-6)
    assert_allclose(table.loc["sd"].iloc[4:] ** 2, fit.conf_int().loc["residual:y1:sigma2"])


def test_after_a_bootstrap_the_interval_is_a_percentile_one(bivariate):
    fit = bivariate[2].bootstrap(20, progress=False)
    direct, alpha, beta = fit.bootstrap_estimates[TERMS].to_numpy().T
    expected = np.quantile(direct + alpha * beta, [0.025, 0.975])
    assert_allclose(fit.derive(TOTAL).iloc[0, 4:], expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("2 * survival:x3", "no parameter 'survival:x3'"),
        ({"a": "b + 1", "b": "2 * a"}, "in terms of itself"),
        ("expit(survival:x2)", "expit.survival:x2.*no function"),
    ],
)
def test_a_wrong_expression_is_refused(bivariate, given, message):
    with pytest.raises(jmsim.InputError, match=message):
        bivariate[2].derive(given)


def test_in_a_study_it_has_a_true_value_an_interval_and_a_test(tmp_path):
    parameters = {"slope": "longitudinal:y:time", "sum": "slope + 2 * longitudinal:y:x"}
    content = small_study(replicates=60, parameters=parameters, tests={"any": ["sum"]})
    _, folder = run_stages(write_yaml(tmp_path / "s.yaml", content), tmp_path)
    values = pd.read_csv(folder / "summary.csv").set_index(["parameter", "measure"])["value"]
    assert values["sum", "true"] == 3
    assert values["sum", "mean"] == pytest.approx(
        values["slope", "mean"] + 2 * values["longitudinal:y:x", "mean"]
    )
    assert values["sum", "mean_se"] == pytest.approx(values["sum", "empirical_se"], rel=0.3)
    assert values["any", "rejection_rate"] == values["sum", "rejection_rate"] > 0.9


@pytest.mark.parametrize("text", ["2 * longitudinal:y:tiem", "longitudinal:y:time + "])
def test_in_a_study_a_slip_is_not_ignored(tmp_path, text):
    with pytest.raises(jmsim.InputError, match="parameters > sum"):
        load_study(write_yaml(tmp_path / "s.yaml", small_study(parameters={"sum": text})))


@pytest.mark.parametrize(
    "form",
    ["2^{}", "1 / exp({})", "exp({})^10", "sqrt(exp({}))", "100 * (exp({}) - 1)", "1 - exp({})"],
)
def test_a_ratio_has_one_p_value_however_it_is_written(bivariate, form):
    fit = bivariate[2]
    found = fit.derive(form.format("survival:x1"))["p_value"].item()
    assert found == pytest.approx(fit.pvalues["survival:x1"], rel=1e-6)


def test_a_product_of_ratios_is_a_ratio_and_a_multiple_of_one_is_not_tested(bivariate):
    texts = ["exp(survival:x1) / exp(survival:x2)", "exp(survival:x1 - survival:x2)"]
    table = bivariate[2].derive([*texts, "100 * exp(survival:x1)"])
    assert_allclose(*table[["ci_low", "ci_high", "p_value"]].to_numpy()[:2], rtol=1e-6)
    assert np.isnan(table["p_value"].iloc[2])


def test_a_p_value_is_five_percent_where_the_interval_ends_at_zero(bivariate):
    for fit in (bivariate[2], bivariate[2].bootstrap(60)):
        for text in ("sqrt(residual:y1:sigma2)", "-exp(survival:x1)", TOTAL):
            for end in fit.derive(text)[["ci_low", "ci_high"]].iloc[0]:
                p_value = fit.derive(f"{text} - {end}")["p_value"].item()
                assert p_value == pytest.approx(0.05, abs=1e-4)


def test_a_ratio_of_variances_is_tested_against_one_and_an_sd_not_at_all(bivariate):
    first, second = "residual:y1:sigma2", "residual:y2:sigma2"
    texts = [f"{first} / {second}", f"exp(log({first}) - log({second}))", f"sqrt({first})"]
    table = bivariate[2].derive(texts)
    assert_allclose(*table.to_numpy()[:2], rtol=1e-5)
    assert table["p_value"].iloc[0] > 1e-3 and np.isnan(table["p_value"].iloc[2])
