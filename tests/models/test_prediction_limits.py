"""What a prediction's limits are of, and how steady they are."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gamma, norm

import jmsim
from jmsim.prediction.draws import DrawnIntervals, draws_for, percentile_limits

LIMITS = ["ci_low", "ci_high"]
PBC = {
    "time": "year",
    "longitudinal": "log(bili) ~ year",
    "survival": "Surv(years, status == 2) ~ age",
}


@pytest.fixture(scope="module")
def fit():
    return jmsim.JointModel(jmsim.load_dataset("pbc"), random="~ year", **PBC).fit()


@pytest.fixture(scope="module")
def simple():
    """A random intercept and a constant baseline, so that the posterior is easily written out."""
    return jmsim.JointModel(jmsim.load_dataset("pbc"), baseline="exponential", **PBC).fit()


def written_out(values, rows, landmark, horizon):
    """For each row of values, the posterior weights on a grid of b, and the survival there."""
    b = np.linspace(-4, 4, 801)

    def of(name):
        return values[[name]].to_numpy()

    (log_rate,) = values.filter(like="baseline:")
    log_density = norm.logpdf(b, scale=of("covariance:bili.Intercept,bili.Intercept") ** 0.5)
    for year, bili in rows[["year", "bili"]].to_numpy():
        mean = of("longitudinal:bili:Intercept") + of("longitudinal:bili:year") * year + b
        log_density += norm.logpdf(np.log(bili), mean, of("residual:bili:sigma2") ** 0.5)
    of_age = of("survival:age") * rows["age"].iloc[0]
    hazard = np.exp(of(log_rate) + of_age + of("association:bili:value") * b)
    weights = np.exp(log_density - hazard * landmark)
    return weights / weights.sum(axis=1, keepdims=True), np.exp(-hazard * (horizon - landmark))


def test_each_kind_of_limit_is_the_percentile_that_it_claims_to_be(simple):
    rows = jmsim.load_dataset("pbc").query("id == 4 and year <= 1")
    drawn = np.random.default_rng(1).multivariate_normal(simple.params, simple.cov_params(), 3000)
    weights, survival = written_out(pd.DataFrame(drawn, columns=simple.params.index), rows, 1, 8)
    of_subject = np.quantile(survival, [0.05, 0.95], weights=weights, method="inverted_cdf")
    of_mean = np.quantile((weights * survival).sum(axis=1), [0.05, 0.95])
    asked = {"times": [8], "data": rows, "landmark": 1, "level": 0.9}
    own = simple.predict_survival(**asked).iloc[0]
    mean = simple.predict_survival(**asked, interval="mean").iloc[0]
    assert_allclose(own[LIMITS].tolist(), of_subject, atol=0.006)
    assert_allclose(mean[LIMITS].tolist(), of_mean, atol=0.006)
    assert np.ptp(of_subject) > 1.5 * np.ptp(of_mean)
    assert (own["interval"], mean["interval"]) == ("subject", "mean")
    assert own["survival"] == mean["survival"]


def test_a_markers_limits_before_any_measurement_are_the_populations(simple):
    """Those of the mean are the intercept's, and a subject's add the random effect's variance."""
    unmeasured = pd.DataFrame({"year": [0], "bili": [np.nan], "age": [50]})
    intercept = "longitudinal:bili:Intercept"
    variances = {"mean": simple.bse[intercept] ** 2}
    variances["subject"] = variances["mean"] + simple.cov_re.iloc[0, 0]
    for interval, variance in variances.items():
        table = simple.predict_markers([0], data=unmeasured, interval=interval, draws=1000)
        expected = norm.interval(0.95, simple.params[intercept], variance**0.5)
        assert_allclose(table[LIMITS].iloc[0], expected, atol=0.1 * variance**0.5)


def test_the_default_limits_are_steady_between_seeds(fit):
    asked = {"times": [8, 12], "subject": [2, 7, 21], "landmark": [1, 6]}
    limits = [fit.predict_survival(**asked, seed=seed)[LIMITS] for seed in range(6)]
    assert 0 < np.std(limits, axis=0, ddof=1).max() < 0.015
    assert np.ptp(limits, axis=0).mean() < 0.01


def test_each_jump_takes_each_of_its_quantiles_once(fit):
    estimate = fit.raw_estimate
    draws = draws_for(estimate.population, DrawnIntervals(50, covariance=estimate.covariance))
    shapes = np.array([0.5, 1, 1, 3])
    shares = gamma.cdf([draw.jumps.gammas("death", shapes) for draw in draws], shapes)
    assert (np.arange(50) == np.sort(np.floor(50 * shares), axis=0).T).all()


def test_percentiles_leave_out_the_draws_that_failed():
    drawn = np.random.default_rng(1).normal(size=(3, 101))
    drawn[1, ::3] = np.nan
    assert_allclose(percentile_limits(drawn.copy(), 0.87), np.nanquantile(drawn, [0.065, 0.935], 1))


def test_the_table_says_what_the_limits_are_when_they_are_not_as_asked(fit):
    copula = jmsim.CopulaModel(jmsim.load_dataset("pbc"), **PBC).fit()
    without_errors = jmsim.Results(
        fit.model, replace(fit.raw_estimate, covariance=None), fit.options
    )
    assert set(copula.predict_survival([9], subject=2, landmark=1)["interval"]) == {"mean"}
    assert set(without_errors.predict_survival(subject=2)["interval"]) == {"none"}
    assert set(fit.predict_incidence(subject=2, draws=0)["interval"]) == {"none"}
    with pytest.raises(jmsim.InputError, match="interval should be 'subject' or 'mean'"):
        fit.predict_survival(subject=2, interval="confidence")


def test_the_figure_and_the_command_say_it_too(fit, cli, tmp_path):
    ax = fit.plot_prediction(subject=2, draws=10, level=0.8, interval="mean")
    assert (
        ax.get_legend().get_title().get_text()
        == "80% interval for the mean over subjects with this history"
    )
    fit.save(tmp_path / "fit.json", data=True)
    asked = ["--subject", 2, "--times", 10, "--draws", 10, "--interval", "mean"]
    printed = pd.read_csv(io.StringIO(cli("predict", tmp_path / "fit.json", *asked)[1]))
    expected = fit.predict_survival([10], subject=2, draws=10, interval="mean")
    pd.testing.assert_frame_equal(printed, expected, check_dtype=False)
