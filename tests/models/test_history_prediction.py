"""Predictions from a history, and a population's curves, with recurrent events or states."""

import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jmsim
from jmsim.cli.study_of_model import method_for
from jmsim.study.truth.conversion import converted
from tests import history_designs, support
from tests.history_designs import CASES, design, keys

fitted = cache(history_designs.fit)
WHOLE = {"censoring": {"end": 4}}


def errors_by_tenth(predicted, seen):
    """In SEs, the mean error in each tenth of the predictions, and then overall."""
    error = pd.Series(np.asarray(seen, float) - np.asarray(predicted))
    tenths = error.groupby(
        pd.qcut(pd.Series(predicted).rank(method="first").to_numpy(), 10), observed=True
    )
    return np.append(tenths.mean() / np.maximum(tenths.sem(), 1e-3), error.mean() / error.sem())


def calibration(name, subjects):
    """From the landmark 1.5 to 3.5, for new subjects, by a fit to as many others."""
    fit = history_designs.fit(name, subjects, seed=2)
    visits, rows = design(name, subjects, missed=0, **WHOLE).simulate(3)
    exact = (
        design(name, subjects, examinations=None, **WHOLE).simulate(3)[1]
        if "left" in rows
        else rows
    )
    process = fit.model.structure.process
    alive = exact.loc[exact.groupby("id")["time"].transform("max") > 1.5, "id"].unique()
    if "left" in rows:  # As it was known at the landmark, after the examination at 1.
        rows["left"] = np.minimum(rows["left"], 1.0)
    asked = {"data": visits, "survival_data": rows, "subject": alive, "landmark": 1.5, "draws": 0}
    found = {}
    if "left" not in rows:
        later = exact[exact["time"].between(1.5, 3.5, "right") & (exact["event"] == 1)]
        counts = later.groupby("id").size().reindex(alive, fill_value=0)
        first = slice(None, None, len(process.transitions))
        found["events"] = fit.predict_events(3.5, **asked)["events"][first], counts
        found["incidence"] = fit.predict_incidence(3.5, **asked)["incidence"][first], counts > 0
    moves = exact[(exact["time"] <= 3.5) & (process.targets[exact["event"]] >= 0)]
    last = moves.groupby("id")["event"].last().reindex(alive, fill_value=0)
    states = fit.predict_states(3.5, **asked)
    for place, state in enumerate(process.states[1:], start=1):
        chances = states.loc[states["state"] == state, "probability"]
        found[state] = chances, process.targets[last] == place
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", ["counts", "forward clock", "unseen illness"])
def test_predictions_are_calibrated_on_20_000_subjects(name):
    for predicted, seen in calibration(name, 20_000).values():
        # The fit's own error is as large as that of the overall mean.
        errors = errors_by_tenth(predicted, seen) / np.append(np.full(10, 1.1), 1.5)
        assert np.abs(errors).max() < 3.5


def test_earlier_events_raise_the_prediction_and_later_ones_are_not_used():
    fit = fitted("joint frailty")
    rows = pd.DataFrame(
        [
            (1, 0, 2, 0),
            (2, 0, 0.5, 1),
            (2, 0.5, 1, 1),
            (2, 1, 2, 0),
            (3, 0, 0.5, 1),
            (3, 0.5, 1, 1),
            (3, 1, 2.5, 1),
            (3, 2.5, 3, 2),
        ],
        columns=["id", "start", "time", "event"],
    ).assign(arm=0)
    none, two, two_by_then = fit.predict_survival(3, data=rows, landmark=2, draws=0)["survival"]
    assert none > two + 0.03 and two == pytest.approx(two_by_then, abs=1e-12)
    assert fit.predict_survival(3.5, data=rows, draws=0)["landmark"].tolist() == [2, 2, 3]


def test_a_history_may_end_with_an_event():
    fit = fitted("counts")
    rows = pd.DataFrame({"id": 1, "start": [0, 1], "time": [1, np.nan], "event": [1, 0], "arm": 1})
    both = [fit.predict_events(2, data=own, landmark=1, draws=0) for own in (rows, rows[:1])]
    pd.testing.assert_frame_equal(*both)


def test_a_gap_begins_with_the_row_after_an_event():
    """So time in hospital, after which the subject is at risk again, only moves the future."""
    fit = fitted("shared frailty", baseline="weibull")
    rows = pd.DataFrame({"id": 1, "start": [0, 1], "time": [1, 1.2], "event": [1, 0], "arm": 1})
    later = rows.assign(start=[0, 1.5], time=[1, 1.7])
    first = fit.predict_events(2.2, data=rows, draws=0)["events"].item()
    assert fit.predict_events(2.7, data=later, draws=0)["events"].item() == pytest.approx(
        first, rel=1e-4
    )


def test_a_table_without_a_history_is_questioned(caplog):
    fit = fitted("joint frailty")
    subject = pd.DataFrame({"id": [1], "arm": [0]})
    found = fit.predict_events(2, data=subject, landmark=1, draws=0)
    assert "has no column 'start', 'time', 'event'" in caplog.text
    empty = subject.assign(start=0, time=1, event=0)
    pd.testing.assert_frame_equal(found, fit.predict_events(2, data=empty, landmark=1, draws=0))


@pytest.mark.parametrize(
    "name", support.slow_after(["counts", "unseen illness", "marker and flares"], quick=1)
)
def test_a_prediction_does_not_depend_on_the_other_subjects(name):
    fit = fitted(name)
    asked = {"landmark": [0.5, 2.2], "draws": 4}
    together = fit.predict_states([2.5, 3], subject=range(1, 40), **asked)
    alone = fit.predict_states([2.5, 3], subject=7, **asked)
    pd.testing.assert_frame_equal(
        together[together["id"] == 7].reset_index(drop=True), alone, atol=1e-6
    )
    assert together.groupby(["id", "landmark", "time"])[
        "probability"
    ].sum().to_numpy() == pytest.approx(1)


def test_at_time_zero_a_prediction_is_the_curve_of_the_population():
    fit = fitted("counts")
    subject = pd.DataFrame({"id": [1], "arm": [1], "start": [0.0]})
    predicted = fit.predict_events(3, data=subject, landmark=0, draws=0)["events"][0]
    assert fit.marginal("events", 3, set={"arm": 1})["estimate"].item() == pytest.approx(
        predicted, rel=2e-3
    )


def test_an_event_may_have_come_since_the_last_examination():
    fit = fitted("intervals")
    visits = pd.DataFrame({"id": 1, "time": [0, 1, 2], "y": [0.5, 1, 1.5], "arm": 0})
    examined = pd.DataFrame({"id": [1], "left": [1.0], "right": [np.nan]})
    now, later = fit.predict_survival([2, 3], data=visits, survival_data=examined, draws=0)[
        "survival"
    ]
    known = fit.predict_survival(3, data=visits, draws=0)["survival"].item()
    assert now < 0.9 and later / now == pytest.approx(known, abs=1e-4)


def test_a_cox_models_states_are_near_aalen_and_johansens():
    tables = design("forward clock", 1000).simulate(1)
    model = {"survival": keys("forward clock")["survival"], "transitions": history_designs.STATES}
    fit = support.comparator("cox", *tables, **model)
    ax = fit.plot_marginal("state", state="ill", times=[1, 2, 3])
    model, observed = sorted(ax.lines, key=lambda line: len(line.get_xdata()))[-2:]
    steps = observed.get_ydata()[np.searchsorted(observed.get_xdata(), [1, 2, 3], "right") - 1]
    assert model.get_ydata() == pytest.approx(steps, abs=0.005)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "asked"),
    [
        ("shared frailty", {"quantity": "events"}),
        ("reset clock", {"quantity": "state", "state": "ill"}),
    ],
)
def test_the_errors_of_a_curve_under_an_unspecified_baseline_match_its_spread(name, asked):
    rows = pd.concat(
        history_designs.fit(name, 200, seed).contrast(times=2, by="arm", **asked)
        for seed in range(200)
    )
    true = design(name).contrast(times=2, by="arm", **asked)["estimate"].item()
    assert rows["std_error"].mean() / rows["estimate"].std() == pytest.approx(1, abs=0.13)
    assert abs(rows["estimate"].mean() - true) < 3 * rows["estimate"].sem()


@pytest.mark.parametrize("name", support.slow_after(list(CASES), quick=2))
def test_a_fit_gives_a_design_of_which_its_model_is_true(name):
    fit = fitted(name)
    again = fit.design()
    method = method_for(fit.model, again)
    truth = converted(again, type(fit.model.spec).model_validate(method))
    names = fit.params.filter(regex="^(survival|association|covariance)").index
    assert not truth.lacking
    assert [truth.values[name] for name in names] == pytest.approx(
        fit.params[names].tolist(), rel=1e-4
    )


def test_a_design_states_a_factor_of_the_count():
    flare = "Surv(start, time, event == 1) ~ factor(pmin(previous_flare, 2))"
    fit = history_designs.fit("counts", survival=keys("counts")["survival"] | {"flare": flare})
    stated = fit.design().hazards["flare"].coefficients
    assert list(stated) == [f"I(pmin(previous_flare, 2) == {count})" for count in (1, 2)]


def test_a_design_holds_a_count_where_the_fits_predictions_do():
    flare = "Surv(start, time, event == 1) ~ previous_flare"
    fit = history_designs.fit(
        "counts", survival={"flare": flare}, baseline="exponential", frailty=False
    )
    (term,) = fit.design().hazards["flare"].coefficients
    assert term.startswith("pmin(previous_flare, ")
    curves = [own.marginal("events", 3)["estimate"].item() for own in (fit, fit.design())]
    assert curves[0] == pytest.approx(curves[1], rel=1e-3)


def test_tied_deaths_count_as_they_do_without_recurrent_events():
    rows = design("joint frailty", 600, frailty=None).simulate(1)[1]
    rows["time"] = rows["time"].where(rows["event"] == 1, np.ceil(rows["time"]))
    survival = keys("joint frailty")["survival"]
    with warnings.catch_warnings(action="ignore", category=jmsim.FitWarning):
        both = jmsim.JointModel(rows, survival=survival, recurrent={"flare": "gap"}, frailty=False)
        fits = [both.fit(), jmsim.JointModel(rows, survival=survival["death"]).fit()]
    with_flares, alone = (fit.marginal("survival", 3)["estimate"].item() for fit in fits)
    assert with_flares == pytest.approx(alone, abs=0.002)


def test_the_default_landmark_is_the_end_of_the_follow_up_that_is_given():
    visits = pd.DataFrame({"id": [1], "time": [0.0], "y": [0.5], "arm": [0]})
    row = pd.DataFrame({"id": [1], "time": [2.5], "event": [0], "left": [1], "right": [np.nan]})
    found = fitted("unseen illness").predict_survival(3, data=visits, survival_data=row, draws=0)
    assert found["landmark"].item() == 2.5


REFUSED = [
    ("shared frailty", lambda fit: fit.predict_survival(2, subject=1), "no terminal event"),
    ("shared frailty", lambda fit: fit.predict_markers(2, subject=1), "no markers"),
    ("shared frailty", lambda fit: fit.accuracy(1, 2), "this model has none"),
    ("joint frailty", lambda fit: fit.marginal("survival", 2, cause="death"), "causes removed"),
    ("joint frailty", lambda fit: fit.marginal("state", 2), "Say which `state`"),
    ("counts", lambda fit: fit.marginal("events", 2, by="previous_flare"), "no covariate"),
    ("intervals", lambda fit: fit.predict_states(2, subject=1), "at most one event"),
    ("intervals", lambda fit: fit.accuracy(1, 2), "which interval censoring can hide"),
    ("intervals", lambda fit: fit.residuals(), "need exact event times"),
]


@pytest.mark.parametrize(("name", "call", "message"), REFUSED)
def test_what_a_model_does_not_imply_is_refused(name, call, message):
    with pytest.raises(jmsim.InputError, match=message):
        call(fitted(name))
