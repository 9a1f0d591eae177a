"""The general joint design: its event times, its tables, and its true values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import kstest

import jmsim
from jmsim.designs.cohort import event_times
from tests import general_cases

EXACT = {
    "coefficients": {"Intercept": 1, "time": 0.5, "x": -1},
    "random": ["Intercept", "I(time^2)"],
    "sd": 1e-9,
}
SIMPLE = {
    "subjects": 3000,
    "trajectory": "whole",
    "covariates": {"x": {"distribution": "bernoulli"}},
    "visits": [0, 1e-3, 5],
    "markers": {"y": EXACT},
    "random_effects": {"sd": [0.7, 0.05]},
}


@pytest.mark.parametrize("shape", [0.4, 1, 3])
def test_the_inversion_reaches_the_cumulative_hazard(shape):
    hazard = {"baseline": "weibull", "log_rate": -1, "shape": shape}
    kind = jmsim.JointDesign(**SIMPLE, hazard=hazard).hazard.kind(5)
    slopes = np.array([-1.0, 0.0, 0.3, 2.0])
    reached = np.array([0.1, 1e-3, 1.0, 3.0])

    def log_hazard(times, subjects):
        return -1 + np.log(shape) + (shape - 1) * np.log(times) + slopes[subjects] * times

    cuts = np.unique([*np.linspace(0, 5, 17), *kind.cuts(5)[::2]])[:, None]
    times = event_times(log_hazard, cuts, reached)
    found = [
        quad(lambda v, slope=slope: np.exp(-1 + slope * v ** (1 / shape)), 0, time**shape)[0]
        for slope, time in zip(slopes, times, strict=True)
    ]
    assert_allclose(found, reached, atol=1e-5)
    assert event_times(log_hazard, cuts, np.full(4, 1e9)).tolist() == [np.inf] * 4


SEEN = {
    "value(lag=1)": lambda m, t: m(np.maximum(t - 1, 0)),
    "slope": lambda m, t: m(t + 0.5) - m(t - 0.5),
    "area(window=2)": lambda m, t: simpson(m, np.maximum(t - 2, 0), t),
    "average": lambda m, t: simpson(m, 0 * t, t) / t,
}


def simpson(m, low, high):
    return (high - low) * (m(low) + 4 * m((low + high) / 2) + m(high)) / 6


@pytest.mark.parametrize("association", SEEN)
def test_cumulative_hazards_at_the_events_are_exponential(association):
    """The marker has no error, so two visits give each subject's random effects."""
    hazard = {"baseline": "weibull", "log_rate": -2, "shape": 1.5, "coefficients": {"x": 0.5}}
    hazard["associations"] = {"y": {association: 0.8}}
    data, subjects = jmsim.JointDesign(**SIMPLE, hazard=hazard).simulate(1)
    y = data.pivot(index="id", columns="time", values="y").dropna(subset=1e-3)
    own = subjects.set_index("id").loc[y.index]
    start = y[[0]].to_numpy()
    curvature = (y[[1e-3]].to_numpy() - start - 0.5e-3) / 1e-6

    def cumulative(until):
        t = until[:, None] * (np.arange(400) + 0.5) / 400
        seen = SEEN[association](lambda s: start + 0.5 * s + curvature * s**2, t)
        return (1.5 * t**0.5 * np.exp(-2 + 0.5 * own[["x"]].to_numpy() + 0.8 * seen)).mean(
            axis=1
        ) * until

    # Given an event by the end of follow-up, this is uniform.
    at_event = -np.expm1(-cumulative(own["time"].to_numpy()))
    by_the_end = -np.expm1(-cumulative(np.full(len(own), 5.0)))
    assert kstest((at_event / by_the_end)[own["event"] == 1], "uniform").pvalue > 0.01
    assert own["event"].sum() == pytest.approx(
        by_the_end.sum(), abs=3 * np.sqrt(by_the_end @ (1 - by_the_end))
    )


def test_the_tables_of_late_entry_switches_and_causes():
    design = general_cases.design(301, entry={"distribution": "uniform", "low": 0.5, "high": 3})
    data, rows = design.simulate(1)
    assert list(rows) == ["id", "start", "time", "event", "x", "centre", "on"]
    first = rows.groupby("id").first()
    assert len(first) == 301 and first["centre"].sum() == 151
    assert first["start"].between(0.5, 3).all() and (rows["start"] < rows["time"]).all()
    assert set(rows["event"]) == {0, 1, 2}
    later = rows[rows["id"].duplicated()]
    assert (later["on"] == 1).all() and (later["start"] == rows["time"].shift()[later.index]).all()
    measured = data.dropna()
    assert (measured.groupby("id")["time"].min() == first["start"]).all()
    switched = data[data["y"].isna() & (data["on"] == 1)].set_index("id")["time"]
    assert (switched[later["id"]].to_numpy() == later["start"]).all()
    assert design.simulate(1)[1].equals(rows)
    assert "The log hazard of b is" in design.describe()[-1]


def test_true_values_have_the_fits_names():
    design = general_cases.design()
    fit = jmsim.JointModel(
        *design.simulate(1),
        longitudinal=["y ~ time + time:x + on", "w ~ 0 + x"],
        random=["~ time", "~ 1"],
        survival={
            "a": "Surv(start, time, event == 1) ~ x",
            "b": "Surv(start, time, event == 2) ~ on",
        },
        trajectory="whole",
        baseline="weibull",
    ).fit()
    assert (
        max(abs(fit.params[name] - design.truth[name]) / fit.bse[name] for name in fit.params.index)
        < 3.5
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hazards": {"a": {"log_rate": -1}}}, "give a hazard, or else hazards"),
        ({"hazard": {"log_rate": 0, "associations": {"z": {"value": 1}}}}, "no such marker"),
        ({"hazard": {"log_rate": 0, "associations": {"y": {"shared": 1}}}}, "a number for each of"),
        ({"hazard": {"log_rate": 0, "baseline": "weibull", "shape": 0}}, "above 0"),
        ({"hazard": {"log_rate": 0, "baseline": "spline"}}, "expected 4 values"),
        ({"hazard": {"log_rate": 0, "strata": {"x": {"0": {}}}}}, "an entry for each of 0, 1"),
        (
            {"markers": {"y": EXACT | {"coefficients": {"ns(time, 2)[1]": 1}}}},
            "depends on the data",
        ),
        ({"markers": {"y": EXACT | {"variance": 1}}}, "variance or its sd"),
        ({"random_effects": {"sd": [1, 1], "correlation": 1.2}}, "not positive definite"),
        ({"visits": {"from": 3, "to": 1}}, "1 to 1000 visits"),
        ({"censoring": {"distribution": "uniform", "low": 2}}, "a high that is no lower"),
        ({"entry": {"distribution": "uniform", "low": 6, "high": 7}}, "entry must begin"),
    ],
)
def test_a_wrong_design_is_refused(changes, message):
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.JointDesign(**SIMPLE | {"hazard": {"log_rate": -2}} | changes)


def test_entry_that_hardly_anyone_survives_to_is_refused():
    entry = {"distribution": "uniform", "low": 4, "high": 5}
    design = jmsim.JointDesign(**SIMPLE | {"subjects": 20}, hazard={"log_rate": 2}, entry=entry)
    with pytest.raises(jmsim.InputError, match="survive to their entry"):
        design.simulate(1)


ENTRANTS = {
    "subjects": 20_000,
    "covariates": {"age": {"distribution": "uniform", "low": 1, "high": 3}},
    "visits": [0],
    "markers": {"y": {"coefficients": {}, "sd": 1e-9}},
    "random_effects": {"sd": [1]},
    "censoring": {"distribution": "uniform", "low": 0.5, "high": 1, "end": 5},
}


@pytest.mark.parametrize("likelihood", ["truncated", "conditional"])
def test_entrants_keep_their_covariates_and_only_truncation_selects_their_effects(likelihood):
    entry = {"distribution": "covariate", "name": "age", "likelihood": likelihood}
    hazard = {"baseline": "exponential", "event_rate": 0.3, "associations": {"value": 1}}
    design = jmsim.JointDesign(**ENTRANTS, entry=entry, hazard=hazard)
    data, rows = design.simulate(1)
    assert kstest(rows["start"], "uniform", args=(1, 2)).pvalue > 0.001
    assert (rows["time"] - rows["start"]).max() < 1
    assert rows["event"].mean() == pytest.approx(0.3, abs=0.012)

    b, weights = np.polynomial.hermite_e.hermegauss(60)
    cumulative = np.outer(np.linspace(1, 3, 50), np.exp(design.hazard.log_rate + b))
    surviving = weights * np.exp(-cumulative * (likelihood == "truncated"))
    assert data["y"].mean() == pytest.approx(
        (surviving @ b / surviving.sum(axis=1)).mean(), abs=0.025
    )


def test_a_subjects_own_rate_of_decay_reaches_the_hazard():
    def drawn(term):
        markers = {"y": {"coefficients": {term: 2}, "sd": 0.5, "association": 0.5}}
        changes = {"subjects": 50, "markers": markers, "random_effects": {"sd": [1]}}
        return jmsim.JointDesign(**SIMPLE | changes, hazard={"log_rate": -2}).simulate(1)[1]

    assert_allclose(drawn("I(x * exp(-x * time))")["time"], drawn("x:I(exp(-time))")["time"])
