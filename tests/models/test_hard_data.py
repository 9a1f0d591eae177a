"""Data that are far from the model still give a fit that finishes, or that says why not."""

import numpy as np
import pytest

import jmsim
from jmsim.engine.joint import entry
from jmsim.engine.numerics.refine import Resolution
from jmsim.engine.numerics.threads import Threads
from jmsim.fitting.joint import starts
from jmsim.fitting.joint.fitter import JointFitter
from tests import support
from tests.support import BIVARIATE

pytestmark = pytest.mark.filterwarnings("ignore::jmsim.FitWarning")


def heavy_tailed(seed):
    design = support.bundled_design("hickey2018", "normal-n200")
    effects = {"covariance": design.random_effects.covariance, "df": 3}
    return support.bundled_design("hickey2018", "normal-n200", random_effects=effects).simulate(
        seed
    )


def log_normal(seed):
    data, subjects = support.bundled_design("hickey2018", "normal-n200").simulate(seed)
    return data.assign(y1=np.exp(data["y1"]), y2=np.exp(data["y2"])), subjects


@pytest.mark.parametrize(("draw", "seed"), [(heavy_tailed, 39), (log_normal, 9), (log_normal, 25)])
def test_outlying_subjects_do_not_stop_the_fit(draw, seed):
    model = jmsim.JointModel(*draw(seed), **BIVARIATE)
    fit = model.fit(max_iterations=200)
    assert fit.converged
    on_the_way = [model.fit("none", max_iterations=steps).llf for steps in (5, 10, 20, 40, 70)]
    assert (np.diff([*on_the_way, fit.llf]) > -1e-3).all()


def test_the_likelihood_keeps_its_digits_where_the_covariance_is_singular():
    model = jmsim.JointModel(*log_normal(24), **BIVARIATE)
    fitter = JointFitter(model.data, model.structure, model.estimator.baselines)

    def evaluate(resolution, x):
        return entry.evaluate(fitter.likelihood(resolution), x, Threads())

    x = starts.afresh(fitter, model.spec.fit, Threads()).x
    root = x[fitter.part.size - 16 : fitter.part.size].reshape(4, 4)
    root[:, 2:] = 0
    nudges = np.random.default_rng(1).normal(0, 1e-12, (10, len(x)))
    assert np.ptp([evaluate(Resolution(1, 2), x + nudge).loglik for nudge in nudges]) < 1e-5


def test_separation_is_named_when_the_covariance_is_singular_too():
    data, subjects = support.bundled_design("hickey2018", "normal-n200", subjects=45).simulate(4)
    subjects["rare"] = subjects["id"].isin(subjects.query("event == 0")["id"].head(3))
    fit = jmsim.JointModel(
        data, subjects, **BIVARIATE | {"survival": "Surv(time, event) ~ rare"}
    ).fit()
    assert "covariance is singular" in fit.warnings[1]
    assert "no finite estimate. That is 'rare'" in fit.warnings[0]
    assert not fit.converged
    assert fit.refit(survival="Surv(time, event) ~ 1").converged


@pytest.mark.slow
@pytest.mark.parametrize("se", ["observed", "empirical", "none"])
def test_a_random_effects_runaway_coefficient_gets_advice_that_works(se):
    """The causes are told apart exactly by the subjects' slopes."""
    data, subjects = support.bundled_design("elashoff2007", "n200", subjects=80).simulate(1)
    steep = subjects["cause"].to_numpy()[data["id"] - 1] == 1
    centred_time = data["time"] - data.groupby("id")["time"].transform("mean")
    data["y"] += 8 * centred_time * steep + np.random.default_rng(1).normal(size=81)[data["id"]]
    model = jmsim.MixtureModel(data, subjects, **support.MIXTURE | {"random": "~ time"})
    fit = model.fit(se, starts=2)  # Each runs to the limit of iterations, which takes seconds.
    assert not fit.converged
    assert "'y.time' has no finite estimate" in fit.warnings[0]
    assert "fewer random effects" in fit.warnings[0]
    assert fit.refit(random="~ 1").converged


def test_the_arma_copula_looks_for_a_higher_mode():
    design = support.bundled_design(
        "zhang2022",
        "arma-general",
        subjects=100,
        cross={"structure": "arma", "rho": 0.9, "gamma": 0.2},
    )
    model = jmsim.CopulaModel(*design.simulate(5), **support.COPULA, cross="arma")
    fit = model.fit()
    assert fit.llf > model.fit(starts=1).llf + 0.1
    assert "more than one mode" in fit.warnings[0]


def test_a_singular_information_names_what_the_data_cannot_tell_apart(bivariate):
    first_visits = bivariate[0].query("time == 0")
    with pytest.warns(jmsim.FitWarning) as said:
        jmsim.MixedModel(first_visits, longitudinal="y1 ~ x1").fit()
    message = str(said[0].message)
    assert "residual:y1:sigma2" in message and "covariance:y1" in message
    assert "longitudinal" not in message


@pytest.mark.parametrize("model", ["cox", "cox-locf", "two-stage", "joint", "weibull"])
def test_separation_is_named_in_every_model(bivariate, model):
    """The only events are of the two subjects with the highest x1."""
    data, subjects, _ = bivariate
    highest = subjects["x1"].nlargest(2).index
    subjects = subjects.assign(time=5.0, event=0)
    subjects.loc[highest, ["time", "event"]] = [[4.5, 1], [4.6, 1]]
    keys = {"survival": "Surv(time, event) ~ x1 + x2"}
    keys |= {} if model in ("cox", "weibull") else {"longitudinal": "y1 ~ time"}
    fit = support.comparator(model, data.query("time < 4.5"), subjects, **keys)
    assert not fit.converged and "finite estimate" in fit.warnings[0]


@pytest.fixture(scope="module")
def pbc():
    data = jmsim.load_dataset("pbc")
    subjects = data.groupby("id").first().sort_values("years")
    is_spared = data["id"].isin(subjects.query("status == 0").index[::4])
    return data.assign(
        first_deaths=data["id"].isin(subjects.query("status == 2").index[:10]) * 1,
        alive_at_2=(data["years"] > 2) * 1,
        spared=is_spared * 1,
        site=np.where(is_spared, "A", np.where(data["id"] % 2, "B", "C")),
        visit=data.groupby("id").cumcount(),
    )


@pytest.mark.parametrize(
    ("term", "named"),
    [
        ("first_deaths", "'first_deaths'"),
        ("alive_at_2", "'alive_at_2'"),
        ("site", "'site[B]', 'site[C]'"),
        ("spared * trt", "'spared', 'spared:trt'"),
    ],
)
def test_separation_names_just_the_terms_that_run_off(pbc, term, named):
    keys = {"time": "year", "survival": f"Surv(years, status == 2) ~ age + {term}"}
    joint = jmsim.JointModel(pbc, longitudinal="log(bili) ~ year", random="~ year", **keys).fit()
    for fit in (joint, support.comparator("cox", pbc, None, **keys)):
        assert not fit.converged and fit.bse.isna().all()
        assert f"That is {named}, as when" in fit.warnings[0]


@pytest.mark.parametrize(
    ("rows", "keys", "involved"),
    [
        ("visit >= 0", {"random": "~ trt"}, 2),
        ("visit >= 0", {"random": "~ trt", "covariance": "diagonal"}, 0),
        ("visit >= 0", {"random": "~ age"}, 0),
        ("visit < 2", {"random": "~ visit"}, 4),
        ("visit < 2", {"random": "~ year"}, 0),
        ("visit < 1", {"random": "~ 1"}, 2),
    ],
)
def test_variances_that_the_visits_cannot_tell_apart_are_named(pbc, rows, keys, involved):
    fit = jmsim.MixedModel(pbc.query(rows), time="year", longitudinal="log(bili) ~ 1", **keys).fit()
    said = " ".join(warning for warning in fit.warnings if "do not identify" in warning)
    assert said.count("'covariance:") + said.count("'residual:") == involved


def test_generalised_poisson_counts_in_the_thousands():
    marker = {"family": "negative-binomial", "size": 5, "random": ["Intercept", "time"]}
    changes = {
        "markers": {"y": marker | {"coefficients": {"Intercept": 8.5, "time": 0.2}}},
        "random_effects": {"sd": [1, 0.3]},
        "subjects": 200,
    }
    data, _ = jmsim.JointDesign(**support.small_study()["design"] | changes).simulate(1)
    keys = {"longitudinal": "y ~ time", "random": "~ time", "family": "generalised-poisson"}
    fit = jmsim.MixedModel(data, **keys).fit()
    assert fit.params["longitudinal:y:time"] == pytest.approx(0.2, abs=0.1)


def test_subjects_with_hundreds_of_events_do_not_make_the_fit_creep():
    """Their scores need a finer rule than their likelihoods do."""
    design = jmsim.JointDesign(
        subjects=200,
        covariates={"arm": {"distribution": "bernoulli"}},
        visits={"at": "event"},
        markers={"y": {"coefficients": {"arm": 1, "time": 0.2}, "variance": 1}},
        random_effects={"covariance": [2.75]},
        hazard={"baseline": "weibull", "log_rate": 0, "shape": 1.05, "coefficients": {"arm": 1}},
        recurrent="gap",
        frailty={"variance": 1, "correlation": {"y.Intercept": 0.9}},
        censoring={"distribution": "uniform", "low": 5, "high": 10, "end": 10},
    )
    keys = {
        "longitudinal": "y ~ arm + time",
        "survival": "Surv(start, time, event) ~ arm",
        "recurrent": "gap",
        "baseline": "weibull",
        "association": [],
        "covariance": [["y", "frailty"]],
    }
    for seed in range(12):
        assert jmsim.JointModel(*design.simulate(seed), **keys).fit().converged
