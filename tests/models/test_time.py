"""Times: a subject's own as a covariate, equal but for rounding, negative, and far away."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import support

MODEL = {
    "time": "t",
    "longitudinal": "y ~ t",
    "survival": "Surv(end, died) ~ x",
    "trajectory": "whole",
}


@pytest.fixture(scope="module")
def trial():
    """Visits and events are in tenths, many of them tied."""
    design = support.small_study()["design"] | {
        "subjects": 150,
        "visits": [0, 0.3, 0.6, 1.2, 2.4, 3],
    }
    data, subjects = jmsim.JointDesign(**design).simulate(1)
    end = np.ceil(subjects["time"] / 0.3).mul(0.3).round(1)
    subjects = subjects.assign(end=end, died=subjects["event"])[["id", "end", "died", "x"]]
    return data.rename(columns={"time": "t"}), subjects


def blurred(times, seed):
    """As a difference of two ages gives them."""
    age = np.random.default_rng(seed).integers(200, 900, len(times)) / 10
    found = (age + times).round(1) - age
    assert (found != times).any()
    return found


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"survival": "Surv(end, died) ~ x + x:end"}, "'end' is each subject's own event"),
        ({"survival": "Surv(end, died) ~ strata(end > 1)"}, "'end'"),
        ({"survival": "Surv(end, died == 1) ~ x:died"}, "'died' is each subject's own status"),
        ({"association": ["value", "value:end"]}, "'end'"),
        ({"longitudinal": "y ~ I(end - t)"}, "the formulas of y cannot use it"),
        ({"random": "~ died"}, "'died'"),
    ],
)
def test_a_models_own_outcome_is_no_covariate(trial, keys, named):
    with pytest.raises(jmsim.InputError, match=named):
        jmsim.JointModel(*trial, **MODEL | keys)


def test_what_only_looks_like_an_outcome_is_one(trial, caplog):
    data, subjects = trial
    aged = subjects.assign(age=np.arange(150.0), exit=np.arange(150.0) + subjects["end"])
    jmsim.JointModel(data, aged, **MODEL | {"survival": "Surv(exit - age, died) ~ age"})
    own_column = data.assign(died=np.arange(len(data)) % 2)
    jmsim.JointModel(own_column, subjects, **MODEL | {"longitudinal": "y ~ t + died"})
    assert not caplog.text


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (
            {"survival": "Surv(end, died) ~ months"},
            "months is almost a copy of the subject's own event",
        ),
        (
            {"survival": "Surv(end, died) ~ x:months"},
            "months is almost a copy of the subject's own event",
        ),
        ({"longitudinal": "y ~ t * months"}, "months is almost a copy of the subject's own event"),
        ({"longitudinal": "y ~ t * fate"}, "fate is almost a copy of the subject's own status"),
    ],
)
def test_a_copy_of_an_outcome_is_named(trial, caplog, keys, said):
    data, subjects = trial
    fate = np.where(subjects["died"], "dead", "alive")
    jmsim.JointModel(data, subjects.assign(months=12 * subjects["end"], fate=fate), **MODEL | keys)
    assert said in caplog.text


def test_the_event_time_is_not_taken_for_that_of_the_visits(trial):
    data, subjects = trial
    keys = MODEL | {"time": "end", "longitudinal": "y ~ 1"}
    for rows in (subjects, subjects.assign(end=blurred(subjects["end"], 2))):
        with pytest.raises(jmsim.InputError, match="The time of the visits, 'end', is each"):
            jmsim.JointModel(pd.merge(data, rows), **keys)


def test_the_times_of_a_baseline_may_be_a_column_of_objects(trial):
    fit = jmsim.JointModel(*trial, **MODEL).fit()
    found = fit.baseline_hazard(times=pd.Series([1, 2.5], dtype=object))
    assert found.equals(fit.baseline_hazard(times=[1, 2.5]))


@pytest.mark.parametrize("keys", [{}, {"baseline": "piecewise", "knots": [0.9, 1.8]}])
def test_rounding_changes_no_fit_prediction_or_score(trial, keys):
    data, subjects = trial
    exact = jmsim.JointModel(data, subjects, **MODEL | keys).fit()
    tables = data.assign(t=blurred(data["t"], 1)), subjects.assign(end=blurred(subjects["end"], 2))
    fit = jmsim.JointModel(*tables, **MODEL | keys).fit()
    support.assert_same_fit(fit, exact, tolerance=1e-6)
    asked = {"subject": subjects.query("end == 3")["id"].tolist(), "draws": 0}
    wanted = exact.predict_survival([1.8], landmark=0.6, **asked)["survival"]
    for nudge in (1 - 1e-15, 1 + 1e-15):
        found = fit.predict_survival([1.8 * nudge], landmark=0.6 * nudge, **asked)["survival"]
        assert_allclose(found, wanted, rtol=1e-7)
        assert fit.score(0.6 * nudge, 1.8 * nudge).auc == pytest.approx(exact.score(0.6, 1.8).auc)
        assert_allclose(fit.marginal_survival([1.8 * nudge]), exact.marginal_survival([1.8]), 1e-5)
        assert_allclose(
            fit.baseline_hazard(times=[1.8 * nudge]), exact.baseline_hazard(times=[1.8]), 1e-4
        )


@pytest.mark.parametrize("term", ["I(t >= 0.6)", "I(t > 0.6)", "factor(t)"])
def test_nor_a_step_in_a_formula(trial, term):
    data, subjects = trial
    keys = MODEL | {"longitudinal": f"y ~ {term}", "trajectory": "random"}
    rows = data.assign(t=blurred(data["t"], 1))
    exact, fit = (jmsim.JointModel(own, subjects, **keys).fit() for own in (data, rows))
    support.assert_same_fit(fit, exact, tolerance=1e-6)
    asked = {"times": [3], "draws": 0, "survival_data": subjects}
    wanted = exact.predict_markers(data=data, **asked)["prediction"]
    assert_allclose(fit.predict_markers(data=rows, **asked)["prediction"], wanted, atol=1e-5)


def test_knots_that_differ_only_by_rounding_are_one(trial):
    fit = jmsim.JointModel(*trial, **MODEL, baseline="piecewise", knots=[0.3, 0.1 + 0.2, 1]).fit()
    assert len(fit.params.filter(like="baseline")) == 3


@pytest.mark.parametrize("model", ["cox-locf", "landmark-cox"])
def test_nor_a_comparator(trial, model):
    data, subjects = trial
    keys = {key: MODEL[key] for key in ("time", "longitudinal", "survival")}
    keys |= {"landmark": 0.6, "horizon": 2.4} if model == "landmark-cox" else {}
    tables = data.assign(t=blurred(data["t"], 1)), subjects.assign(end=blurred(subjects["end"], 2))
    support.assert_same_fit(
        support.comparator(model, *tables, **keys), support.comparator(model, *trial, **keys), 1e-8
    )


def test_default_knots_leave_no_piece_empty(trial):
    data, subjects = trial
    for count in range(1, 12):
        assert jmsim.JointModel(data, subjects, **MODEL, baseline="piecewise", knots=count)


@pytest.mark.parametrize("jitter", [0, 0.01])
@pytest.mark.parametrize("trajectory", ["whole", "random"])
def test_a_column_that_time_determines_is_named_where_it_is_carried_forward(
    trial, caplog, tmp_path, trajectory, jitter
):
    data, subjects = trial
    rng = np.random.default_rng(0)
    t = data["t"] * (1 - jitter * rng.random(len(data)))
    data = data.assign(t=t, bend=(t - 1) ** 2, dose=rng.random(len(data)))
    keys = MODEL | {"longitudinal": "y ~ t + bend + dose", "trajectory": trajectory}
    fit = jmsim.JointModel(data, subjects, **keys).fit()
    assert ("'bend' is determined by 't'" in caplog.text) == (trajectory == "whole")
    fit.save(tmp_path / "fit.json")
    loaded = jmsim.load_fit(tmp_path / "fit.json")
    caplog.clear()
    loaded.predict_markers([3], data=data[data["id"] == 1], draws=0)
    assert "'bend' is determined by" in caplog.text and "dose" not in caplog.text


def test_a_mean_for_each_visit_is_refused_only_between_visits(trial):
    keys = MODEL | {"longitudinal": "y ~ factor(t)"}
    with pytest.raises(jmsim.InputError, match=r"factor\(t\) gives y a value only at the times"):
        jmsim.JointModel(*trial, **keys)
    fit = jmsim.JointModel(*trial, **keys | {"trajectory": "random"}).fit()
    assert len(fit.predict_markers([1.2], subject=1, draws=0)) == 1
    with pytest.raises(jmsim.InputError, match=r"Give some of those as times: 0, 0\.3"):
        fit.predict_markers(subject=1)
    steps = MODEL | {"longitudinal": "y ~ cut(t, c(-Inf, 1, 2, Inf))"}
    assert jmsim.JointModel(*trial, **steps).fit().converged


def test_a_mixed_model_takes_negative_times(trial):
    data, _ = trial
    fits = [
        jmsim.MixedModel(rows, time="t", longitudinal="y ~ t").fit()
        for rows in (data, data.assign(t=data["t"] - 2))
    ]
    assert fits[1].llf == pytest.approx(fits[0].llf)


def test_survival_never_rises_with_the_horizon():
    keys = support.PBC | {"longitudinal": "log(bili) ~ year", "baseline": "weibull"}
    fit = jmsim.JointModel(jmsim.load_dataset("pbc"), **keys).fit()
    asked = {"subject": [2, 7, 19], "landmark": 1, "draws": 0}
    horizons = [10, 14, 20, 40, 90, 365, 1825, 3650]
    apart = pd.concat([fit.predict_survival([t], **asked)["survival"] for t in horizons], axis=1)
    assert np.diff(apart, axis=1).max() <= 1e-4
    together = fit.predict_survival(horizons, **asked)["survival"]
    assert_allclose(apart.to_numpy().ravel(), together, atol=0.002)
