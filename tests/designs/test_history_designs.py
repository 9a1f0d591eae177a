"""What a design of whole event histories draws, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jmsim
from tests import history_designs, support
from tests.history_designs import CASES, design

WITH_EXACT_TIMES = [name for name in CASES if "examinations" not in CASES[name][0]]


def by_subject(rows, counted):
    return counted.groupby(rows["id"]).sum()


@pytest.mark.parametrize(
    "name", support.slow_after([n for n in WITH_EXACT_TIMES if n != "late entry"], quick=2)
)
def test_the_simulator_and_the_true_curves_agree(name):
    """They share no code but the hazards' values."""
    whole = design(name, 30_000, censoring={"end": 4})
    rows = whole.simulate(1)[1]
    for code, cause in enumerate(whole.population.structure.cause_labels, start=1):
        counts = by_subject(rows, (rows["event"] == code) & (rows["time"] <= 3))
        for quantity, seen in (("events", counts), ("incidence", counts > 0)):
            true = whole.marginal(quantity, 3, cause=cause)["estimate"].item()
            assert abs(seen.mean() - true) < 4 * seen.sem()


def test_gap_times_have_the_stated_distribution():
    hazard = {"baseline": "weibull", "log_rate": 0.5, "shape": 0.6}
    rows = jmsim.JointDesign(
        subjects=1500, hazard=hazard, recurrent="gap", censoring={"end": 25}
    ).simulate(1)[1]
    second = rows.groupby("id").nth(1)
    unit = np.exp(0.5) * (second["time"] - second["start"]) ** 0.6
    assert stats.kstest(unit, "expon").pvalue > 0.01


def test_a_frailty_has_its_variance_and_its_correlation():
    frailty = {"sd": 0.7, "correlation": {"y.time": -0.5}}
    correlated = design("marker and flares", frailty=frailty)
    b = correlated.draw_effects(np.random.default_rng(1), 200_000)
    assert b[:, 2].std() == pytest.approx(0.7, abs=0.005)
    assert np.corrcoef(b.T)[2, :2] == pytest.approx([0, -0.5], abs=0.01)
    assert correlated.truth["covariance:y.time,frailty"] == pytest.approx(-0.5 * 0.7 * 0.25)
    assert "covariance:y.time,frailty" not in design("marker and flares").truth


def test_a_marker_is_measured_at_entry_and_at_each_event():
    visits, rows = design("visits").simulate(1)
    flares = rows[rows["event"] == 1]
    later = visits[visits["time"] > 0]
    assert np.array_equal(later[["id", "time"]], flares[["id", "time"]])
    assert (visits.groupby("id")["time"].min() == 0).sum() == 300


def test_examinations_bracket_the_illness_and_hide_the_cause_of_death():
    seen = design("unseen illness", 2000).simulate(1)[1].set_index("id")
    exact = design("unseen illness", 2000, examinations=None).simulate(1)[1]
    onset = exact[exact["event"] == 1].set_index("id")["time"].reindex(seen.index)
    is_found = seen["right"].notna()
    assert (onset <= seen["right"])[is_found].all() and not (onset <= seen["left"]).any()
    assert (onset.notna() & ~is_found).sum() > 100
    assert (seen["right"] - seen["left"]).max() > 1  # Some were missed.
    assert np.array_equal(seen["event"], 2 * (exact.groupby("id")["event"].last() > 1))


def test_a_target_is_met_beside_recurrent_events():
    hazards = CASES["joint frailty"][0]["hazards"] | {"death": {"event_rate": 0.3}}
    rows = design("joint frailty", 20_000, hazards=hazards).simulate(1)[1]
    assert (rows["event"] == 2).sum() / 20_000 == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("name", CASES)
def test_its_settings_make_it_again(name):
    again = jmsim.JointDesign(**design(name).settings())
    for table, same in zip(design(name).simulate(1), again.simulate(1), strict=True):
        pd.testing.assert_frame_equal(table, same)
    assert again.describe() == design(name).describe()


LATE = {"entry": {"distribution": "uniform", "low": 0, "high": 1}}
FAULTS = [
    ("joint frailty", {"frailty": {"sd": 1, "loadings": {"flair": 1}}}, "no such cause.*flare"),
    ("joint frailty", {"frailty": {"sd": 1, "loadings": {"flare": 2}}}, "one must be 1"),
    ("joint frailty", {"frailty": {"sd": 1, "variance": 1}}, "not both"),
    ("joint frailty", LATE, "a delayed entry hides that"),
    ("joint frailty", {"visits": [0, 1]}, "this is for markers"),
    ("joint frailty", {"censoring": {}}, "give the end of follow-up"),
    ("joint frailty", {"examinations": {"flare": [1, 2]}}, "Give `transitions`"),
    ("joint frailty", {"covariates": {"previous_flare": history_designs.ARM["arm"]}}, "rename"),
    ("shared frailty", {"hazard": {"event_rate": 0.5}}, "State the rate itself"),
    ("forward clock", {"censoring": {"end": 4, "share": 0.4}}, "State the rate itself"),
    ("forward clock", {"examinations": [1, 2]}, "say which cause"),
    ("forward clock", {"examinations": {"later": [1, 2]}}, "from the first state"),
    ("intervals", LATE, "has no start"),
    ("visits", {"visits": {"at": "death"}}, "in `recurrent`"),
    ("visits", {"frailty": {"sd": 1, "correlation": {"y.slope": 0.5}}}, "no such random effect"),
    (
        "visits",
        {"frailty": {"sd": 1, "correlation": {"y.time": 0.9, "y.Intercept": -0.9}}},
        "not positive definite",
    ),
]


@pytest.mark.parametrize(("name", "changes", "message"), FAULTS)
def test_a_fault_is_named(name, changes, message):
    with pytest.raises(jmsim.InputError, match=message):
        design(name, **changes)


def weibull(scale, shape):
    return {"baseline": "weibull", "log_rate": -shape * np.log(scale), "shape": shape}


BOTH = "I(previous_a > 0):I(previous_b > 0)"
HARD = {
    "short stays": {
        "hazards": {
            "admitted": weibull(1.1, 0.8),
            "home": weibull(0.02, 1.5),
            "died": weibull(0.27, 0.7),
        },
        "transitions": {"admitted": "home -> in", "home": "in -> home", "died": "in -> dead"},
        "clock": "reset",
    },
    "bunched gaps": {"hazard": weibull(0.1, 0.5), "recurrent": "gap"},
    "regular gaps": {"hazard": weibull(0.25, 3), "recurrent": "gap"},
    "rapid gaps": {"hazard": weibull(0.1, 4), "recurrent": "gap", "frailty": {"sd": 1}},
    "two counts": {
        "hazards": {
            "a": weibull(2, 1.3),
            "b": weibull(2, 0.8),
            "died": weibull(9, 1) | {"coefficients": {BOTH: 1.2}},
        },
        "recurrent": {"a": "gap", "b": "calendar"},
    },
}


@pytest.mark.parametrize("name", support.slow_after(list(HARD), quick=1))
def test_so_they_do_where_a_stay_is_much_shorter_than_a_cell(name):
    hard = jmsim.JointDesign(subjects=5000, censoring={"end": 5}, **HARD[name])
    rows = hard.simulate(1)[1]
    for code, cause in enumerate(hard.population.structure.cause_labels, start=1):
        true = hard.marginal("events", [0.25, 5], cause=cause)["estimate"]
        for time, value in zip([0.25, 5], true, strict=True):
            counts = by_subject(rows, (rows["event"] == code) & (rows["time"] <= time))
            assert abs(counts.mean() - value) < 4 * counts.sem() + 0.005 * value


def test_events_that_come_ever_faster_are_stopped():
    hazard = {"log_rate": 0, "coefficients": {"previous": 0.5}}
    with pytest.raises(jmsim.InputError, match=r"pmin\(previous, 5\)"):
        design("shared frailty", 5, hazard=hazard).simulate(1)
    with pytest.raises(jmsim.InputError, match=r"pmin\(previous, 5\)"):
        design("shared frailty", hazard=hazard, frailty=None).marginal("events", 3)
