"""What the general joint model refuses, or gives notice of."""

import pandas as pd
import pytest

import jmsim
from tests.general_cases import EVERYTHING


@pytest.mark.parametrize("trajectory", ["whole", "random"])
def test_stating_the_trajectory_silences_the_notice(plain, caplog, trajectory):
    model = {"longitudinal": "y ~ time + x", "survival": "Surv(time, event) ~ x"}
    jmsim.JointModel(*plain, **model, trajectory=trajectory).fit().refit(random="~ time")
    assert not caplog.text
    jmsim.JointModel(*plain, **model)
    assert "trajectory: whole" in caplog.text


def test_nobody_entering_early_is_said(late):
    data, rows = late
    rows = rows.assign(start=rows["start"] + 40, time=rows["time"] + 40)
    model = jmsim.JointModel(
        data.assign(time=data["time"] + 40),
        rows,
        longitudinal="y ~ time",
        survival="Surv(start, time, event > 0) ~ x",
        trajectory="whole",
    )
    with pytest.warns(jmsim.FitWarning, match="cannot identify the hazard before it"):
        assert model.fit().converged


def changed(rows, subject, **values):
    rows = rows.copy()
    first = rows.index[rows["id"] == subject][0]
    for name, value in values.items():
        rows.loc[first, name] = value
    return rows


REFUSALS = {
    r"rows overlap: 1 row \(ids 7\)": lambda rows: {
        "rows": pd.concat([rows, rows.query("id == 7").tail(1)]).assign(
            event=lambda r: r["event"].mask(r["id"] == 7, 0)
        )
    },
    r"do not stop after they start: 1 row \(ids 7\)": lambda rows: {
        "rows": changed(rows, 7, start=rows.query("id == 7")["time"].iloc[0])
    },
    r"event before the subject's last row: 1 row": lambda rows: {
        "rows": changed(rows, rows["id"][rows["id"].duplicated()].iloc[0], event=1)
    },
    r"belongs to two causes: \d+ rows \(ids": lambda _: {
        "survival": {
            "a": "Surv(start, time, event > 0) ~ x",
            "b": "Surv(start, time, event == 2) ~ x",
        }
    },
    "the status 'event == 3' is never 1": lambda _: {
        "survival": {
            "a": "Surv(start, time, event == 1) ~ x",
            "b": "Surv(start, time, event == 3) ~ x",
        }
    },
    r"stratum centre=1 has no events of a: 100 subjects \(ids": lambda rows: {
        "rows": rows.assign(
            event=rows["event"].mask((rows["centre"] == 1) & (rows["event"] == 1), 0)
        )
    },
    "of a in the stratum centre=0 has no events on the piece 3.999-4": lambda _: {
        "baseline": {"a": "piecewise", "b": "weibull"},
        "knots": [3.999],
    },
    "association:b:w.slope does not differ between subjects": lambda _: {
        "association": "slope",
        "survival": {"b": "Surv(start, time, event == 2) ~ on"},
        "baseline": "weibull",
    },
    "w.shared.Intercept is a combination": lambda _: {
        "association": ["value", "shared"],
        "trajectory": "random",
    },
    "'centre' does not vary within strata": lambda _: {
        "survival": {
            "a": "Surv(start, time, event == 1) ~ centre + strata(centre)",
            "b": "Surv(start, time, event == 2) ~ 1",
        }
    },
    "give each the same times": lambda _: {
        "survival": {"a": "Surv(start, time, event == 1) ~ x", "b": "Surv(time, event == 2) ~ x"}
    },
    "map each cause's name": lambda _: {
        "survival": "Surv(start, time, event) ~ x",
        "association": "value",
        "baseline": "weibull",
    },
    "a term of its own": lambda _: {"survival": "Surv(start, time, event > 0) ~ x:strata(centre)"},
    "no entry for the cause b": lambda _: {"baseline": {"a": "weibull"}},
    "Did you mean 'average'": lambda _: {"association": "avrage"},
    "longer than the follow-up": lambda _: {"association": "value(lag=20)"},
    "value takes lag=": lambda _: {"association": "value(window=2)"},
    "lag should be a positive number": lambda _: {"association": "value(lag=-1)"},
    "no column 'drug'": lambda _: {"association": "value:drug"},
    "cannot follow the term": lambda _: {"longitudinal": ["y ~ pmax(time - x, 0)", "w ~ x"]},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_stops_before_the_fit(late, message):
    changes = REFUSALS[message](late[1])
    rows = changes.pop("rows", late[1])
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.JointModel(late[0], rows, **EVERYTHING | changes)


def test_a_measurement_before_time_zero_is_refused(late):
    with pytest.raises(jmsim.InputError, match=r"'time' is negative: 1 row \(ids 7\)"):
        jmsim.JointModel(changed(late[0], 7, time=-1.0), late[1], **EVERYTHING)


def test_monte_carlo_em_refuses_the_rest_plainly(everything):
    with pytest.raises(jmsim.InputError, match="does not take trajectory: whole"):
        everything.refit(algorithm="mcem")


@pytest.mark.parametrize(
    ("changes", "notice"),
    [
        ({}, ""),
        ({"time": "year", "longitudinal": "albumin ~ year"}, "come before their subject's entry"),
        ({"longitudinal": "albumin ~ year"}, "'year' is determined by 'now'"),
        ({"baseline": "piecewise", "knots": [55, 20000]}, "the knots 20000 are left out"),
    ],
)
def test_slips_with_age_as_the_time_scale(by_age, caplog, changes, notice):
    model = {"time": "now", "longitudinal": "albumin ~ log(now)", "trajectory": "whole"}
    model |= {"survival": "Surv(age, exit, status == 2) ~ 1", "entry": "conditional"}
    assert jmsim.JointModel(by_age, **model | changes).fit().converged
    assert notice in caplog.text and bool(notice) == bool(caplog.text)
