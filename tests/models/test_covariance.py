"""Diagonal and block-diagonal covariances of the random effects. The twins check them too."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jmsim
from jmsim.cli.study_of_model import method_for
from tests import family_cases, general_cases, support
from tests.twins import calculus
from tests.twins.general import GeneralTwin

MARKERS = {"longitudinal": {"y": "y ~ time + x", "w": "w ~ x"}, "random": ["~ time", "~ 1"]}
JOINT = MARKERS | {
    "survival": {"a": "Surv(start, time, event == 1) ~ x"},
    "trajectory": "whole",
    "baseline": {"a": "weibull"},
    "entry": "truncated",
}
CROSSING = [["y.time", "w"]]
BY_MARKER = {"covariance": [[1, 0.2, 0], [0.2, 0.25, 0], [0, 0, 0.64]]}


@pytest.fixture(scope="module")
def tables():
    return general_cases.design().simulate(4)


@pytest.fixture(scope="module")
def blocked(tables):
    return jmsim.JointModel(*tables, **JOINT, covariance=CROSSING).fit()


def correlated_pairs(fit):
    terms = fit.tidy().query("component == 'covariance'")["term"]
    return [term for term in terms if len(set(term.split(","))) == 2]


@pytest.mark.parametrize(
    ("changes", "pairs"),
    [
        ({}, ["y.Intercept,y.time", "y.Intercept,w.Intercept", "y.time,w.Intercept"]),
        ({"covariance": "diagonal"}, []),
        ({"covariance": "by-marker"}, ["y.Intercept,y.time"]),
        ({"covariance": [["w"]]}, ["y.Intercept,y.time"]),
        ({"covariance": [["w", "y.Intercept"]]}, ["y.Intercept,w.Intercept"]),
        ({"covariance": [["y.time"]]}, []),
        ({"random": ["~ time || id", "~ 1"]}, []),
        ({"random": ["(1 + time || id)", "~ 1"]}, []),
        ({"random": ["~ time", "~ 1 || id"]}, ["y.Intercept,y.time"]),
        ({"random": ["~ time || id", "~ 1"], "covariance": CROSSING}, ["y.time,w.Intercept"]),
    ],
)
def test_only_the_free_entries_are_parameters(tables, changes, pairs):
    fit = jmsim.MixedModel(tables[0], **MARKERS | changes).fit()
    assert correlated_pairs(fit) == pairs and not fit.warnings
    assert np.count_nonzero(fit.cov_re) == 3 + 2 * len(pairs)


@pytest.mark.parametrize("reml", [False, True])
def test_a_diagonal_fit_is_the_maximum_of_the_marginal_normal_density(tables, reml):
    """Time is far from centred, so an intercept and a slope must not be mixed in whitening."""
    data = tables[0].query("id <= 60 and y.notna()").assign(time=lambda rows: rows["time"] + 3)
    fit = jmsim.MixedModel(data, longitudinal="y ~ time", random="~ time || id").fit(reml=reml)
    z = np.column_stack([np.ones(len(data)), data["time"]])
    is_same_subject = data["id"].to_numpy()[:, None] == data["id"].to_numpy()

    def loglik(theta):
        variance = is_same_subject * (z * theta[3:] @ z.T) + theta[2] * np.eye(len(z))
        density = multivariate_normal.logpdf(data["y"], z @ theta[:2], variance)
        on_beta = np.linalg.slogdet(z.T @ np.linalg.solve(variance, z) / (2 * np.pi)).logabsdet
        return density - reml * on_beta / 2

    theta = fit.params.to_numpy()
    steps = fit.bse.to_numpy() / 300
    assert fit.llf == pytest.approx(loglik(theta), abs=1e-6)
    scores = calculus.jacobian(lambda values: np.array([loglik(values)]), theta, steps)
    assert np.abs(scores * fit.bse.to_numpy()).max() < 1e-3
    errors = np.sqrt(np.diag(np.linalg.inv(-calculus.hessian(loglik, theta, steps))))
    checked = slice(2 * reml, None)  # REML's beta has the errors of generalised least squares.
    assert_allclose(fit.bse[checked], errors[checked], rtol=1e-3)


@pytest.mark.parametrize("se", ["observed", "empirical"])
@pytest.mark.parametrize("family", support.slow_after(family_cases.MARKERS, quick=2))
def test_markers_in_blocks_of_their_own_are_separate_mixed_models(family, se):
    data, _ = family_cases.design(family, random_effects={"sd": [0.9, 0.8]}).simulate(1)
    keys = family_cases.model(family)
    settings = {key: keys[key] for key in keys.keys() & {"family", "detection_limits"}}
    formulas = keys["longitudinal"]
    both = jmsim.MixedModel(data, longitudinal=formulas, covariance="by-marker", **settings).fit(se)
    y = jmsim.MixedModel(data, longitudinal={"y": formulas["y"]}, **settings).fit(se)
    w = jmsim.MixedModel(data, longitudinal={"w": formulas["w"]}).fit(se)
    assert both.llf == pytest.approx(y.llf + w.llf, abs=0.01)
    assert np.abs((both.params - pd.concat([y.params, w.params])) / both.bse).max() < 0.01
    # The empirical information also has the chance products of the two markers' scores.
    tolerance = 0.005 if se == "observed" else 0.1
    assert_allclose(both.bse / pd.concat([y.bse, w.bse]), 1, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "error_of_ses"), [("poisson", 0.02), ("binary", 0.05)])
def test_a_familys_own_effects_may_be_independent(family, error_of_ses):
    """SEs come from integrating in blocks. That is as far off for these binary data with |."""
    marker = {"coefficients": {"Intercept": 0.5, "time": 0.1}, "random": ["Intercept", "time"]}
    markers = {"y": marker | {"family": family}, "w": {"coefficients": {"x": 0.5}, "sd": 0.5}}
    design = family_cases.design(family, markers=markers, random_effects={"sd": [1.2, 0.6, 1]})
    data, rows = design.simulate(1)
    model = JOINT | {"longitudinal": {"y": "y ~ time"}, "random": "~ time || id"}
    model |= {"family": {"y": family}}
    fit = jmsim.JointModel(data, rows, **model).fit()
    twin = GeneralTwin(data, rows, fit, model, nodes=13)
    assert fit.llf == pytest.approx(twin.loglik(twin.x), abs=0.01)
    steps = fit.bse.to_numpy() / 300
    scores = calculus.jacobian(twin.by_subject, twin.x, steps).sum(axis=0)
    assert np.abs(fit.cov_params() @ scores / fit.bse).max() < 0.03
    curvature = -calculus.hessian(twin.loglik, twin.x, steps)
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(curvature))), rtol=error_of_ses)


def test_the_unit_of_time_changes_nothing_but_its_origin_does(tables):
    def loglik(time):
        data = tables[0].assign(time=time)
        return jmsim.MixedModel(data, **MARKERS, covariance="diagonal").fit().llf

    time = tables[0]["time"]
    assert loglik(365 * time) == pytest.approx(loglik(time), abs=1e-6)
    assert abs(loglik(time + 3) - loglik(time)) > 1


def test_the_other_fitters_keep_the_zeros(tables):
    data, rows = tables
    last = rows.groupby("id").tail(1)
    settings = MARKERS | {"covariance": CROSSING, "survival": "Surv(time, event > 0) ~ x"}
    model = jmsim.JointModel(data, last, **settings, trajectory="random")
    exact = model.fit()
    drawn = model.fit(algorithm="mcem", mcem={"burn_in": 30, "stopping": "absolute"})
    assert np.abs((drawn.params - exact.params) / exact.bse).max() < 0.3
    mixture = jmsim.MixtureModel(data, last, **settings | {"survival": "Surv(time, event) ~ x"})
    two_stage = support.comparator("two-stage", data, last, **settings, trajectory="random")
    for fit in (drawn, model.fit(algorithm="laplace"), mixture.fit(starts=2), two_stage):
        assert correlated_pairs(fit) == ["y.time,w.Intercept"]
        free = exact.params.filter(like="covariance:")
        assert np.abs((fit.params - free) / exact.bse).max() < 1.5


def test_a_start_and_the_bootstrap_keep_the_zeros(blocked):
    support.assert_same_fit(blocked.refit(start={"covariance:y.time,w.Intercept": -0.1}), blocked)
    resampled = blocked.bootstrap(40, seed=1, threads=1, progress=False)
    assert (resampled.bse / blocked.bse).median() == pytest.approx(1, abs=0.15)
    with pytest.raises(jmsim.InputError, match="no parameter"):
        blocked.refit(start={"covariance:y.Intercept,y.time": 0.1})


def test_a_prediction_is_a_ratio_of_the_twins_likelihoods(tables, blocked):
    data, rows = tables
    landmark = 1.5
    first = rows.groupby("id").head(1).query("time > @landmark")["id"].iloc[0]
    visits = data.query("id == @first and time <= @landmark").assign(id=1)
    row = rows.query("id == @first").head(1).assign(id=1, event=0)

    def likelihood(time):
        twin = GeneralTwin(visits, row.assign(time=time), blocked, JOINT, nodes=9)
        return np.exp(twin.loglik(twin.x))

    predicted = blocked.predict_survival([3.5], subject=first, landmark=landmark).iloc[0]
    assert predicted["survival"] == pytest.approx(likelihood(3.5) / likelihood(landmark), abs=1e-4)
    assert predicted["ci_low"] < predicted["survival"] < predicted["ci_high"]


@pytest.mark.parametrize("with_data", [False, True])
def test_a_saved_fit_keeps_its_blocks(tables, blocked, tmp_path, with_data):
    blocked.save(tmp_path / "fit.json", data=with_data)
    opened = jmsim.load_fit(tmp_path / "fit.json")
    assert opened.cov_re.equals(blocked.cov_re)
    assert "independent blocks (y.time, w.Intercept), (y.Intercept)" in str(opened.summary())
    data, rows = (table.query("id == 3") for table in tables)
    asked = {"times": [4], "data": data.head(1), "survival_data": rows, "landmark": 0.1}
    assert opened.predict_survival(**asked).equals(blocked.predict_survival(**asked))


def test_a_fits_design_draws_with_its_zeros_and_its_study_fits_them(blocked):
    design = blocked.design(subjects=2000)
    assert_allclose(design.random_effects.matrix, blocked.cov_re)
    method = method_for(blocked.model, design)
    del method["model"]
    again = jmsim.JointModel(*design.simulate(1), **method).fit()
    assert list(again.params.index) == list(blocked.params.index)
    assert np.abs((again.params - blocked.params) / again.bse).max() < 3.5


def test_a_study_has_true_values_for_the_free_entries_alone(tmp_path):
    design = general_cases.design(random_effects=BY_MARKER).settings()
    method = MARKERS | {"model": "mixed", "covariance": "by-marker", "fit": {"se": "observed"}}
    file = support.write_yaml(
        tmp_path / "blocks.yaml", {"replicates": 40, "design": design, "methods": {"m": method}}
    )
    _, folder = support.run_stages(file, tmp_path)
    summary = pd.read_csv(folder / "summary.csv").query("parameter.str.startswith('covariance')")
    measures = summary.pivot(index="parameter", columns="measure", values="value")
    assert sorted(measures["true"]) == [0.2, 0.25, 0.64, 1]
    assert (measures["bias"].abs() < measures["mean_se"]).all()


def test_a_zero_correlation_is_not_on_the_boundary(blocked, caplog):
    assert blocked.lr_test(blocked.refit(covariance="unstructured")).df == 2
    assert not caplog.text


def test_a_zero_variance_is_named_and_the_other_variances_keep_their_errors():
    data, _ = jmsim.JointDesign(**support.small_study()["design"]).simulate(2)
    model = {"longitudinal": "y ~ time + x"}
    with pytest.warns(jmsim.FitWarning, match=r"singular\. The variance of y\.time is zero"):
        fit = jmsim.MixedModel(data, **model, random="~ time || id").fit()
    assert fit.bse.index[fit.bse.isna()].tolist() == ["covariance:y.time,y.time"]
    assert_allclose(fit.bse.dropna(), jmsim.MixedModel(data, **model).fit().bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariance": "diagnal"}, "diagonal"),
        ({"covariance": [["y", "w"], ["w"]]}, "overlap, since they hold w twice"),
        ({"covariance": [["y"], ["y.time", "w"]]}, "overlap, since they hold y.time twice"),
        ({"covariance": [["y", "v"]]}, "'v' is no marker"),
        ({"covariance": [["y.tmie"]]}, "Did you mean 'y.time'"),
        ({"covariance": ["y", "w"]}, r"covariance.*list"),
        ({"covariance": [[]]}, "covariance"),
        ({"covariance": [["y", "w"]], "random": "~ time || id"}, r"\|\| in `random` makes them"),
        ({"random": "~ time || centre"}, "grouped by 'centre'"),
        ({"random": "~ (1 | id) + (0 + time | id)"}, r"~ time \|\| id"),
    ],
)
def test_mistakes_are_explained(tables, changes, message):
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.MixedModel(tables[0], **MARKERS | changes)


def test_a_bar_among_the_terms_of_a_cause_is_not_dropped(tables):
    with pytest.raises(jmsim.InputError, match="takes no random effects"):
        jmsim.MixtureModel(*tables, **MARKERS, survival="Surv(time, event) ~ 1", cause="~ x || on")
