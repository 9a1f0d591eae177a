"""A design's true curves, against the averages of its own simulated subjects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import curve_cases, support

TIMES = [1, 2, 4]
SIZES = [60_000, pytest.param(1_000_000, marks=pytest.mark.slow)]


def assert_are_means(true, samples, *, label):
    """`samples` has each arm's values at each time."""
    means = np.array([values.mean() for values in samples])
    errors = np.array([values.std() / np.sqrt(len(values)) for values in samples])
    gaps = np.abs(true["estimate"] - means)
    print(f"{label}: at most {gaps.max():.5f} apart, which is {(gaps / errors).max():.1f} SEs")
    assert (gaps < 4 * errors).all(), label


def assert_events_agree(design, by, status="event"):
    _, subjects = design.simulate(1)
    arms = [rows for _, rows in subjects.groupby(by)]

    def check(quantity, value, **asked):
        samples = [value(rows, time).to_numpy(float) for rows in arms for time in TIMES]
        true = design.marginal(quantity, TIMES, by, **asked)
        assert_are_means(true, samples, label=f"{quantity} {asked}")

    check("survival", lambda rows, t: (rows["time"] > t) | (rows[status] == 0))
    check("rmst", lambda rows, t: rows["time"].clip(upper=t))
    for code, cause in enumerate(design.population.structure.cause_labels, start=1):
        check("incidence", lambda r, t, k=code: (r["time"] <= t) & (r[status] == k), cause=cause)


@pytest.mark.parametrize("subjects", SIZES)
@pytest.mark.parametrize("changes", [{}, curve_cases.BINARY], ids=["normal", "binary"])
def test_with_two_causes(changes, subjects):
    design = curve_cases.design(subjects, **changes)
    assert_events_agree(design, "arm")
    visits, _ = curve_cases.design(subjects, log_rate=-40, **changes).simulate(2)  # Nobody dies.
    samples = [rows["y"] for _, rows in visits[visits["time"].isin(TIMES)].groupby(["arm", "time"])]
    assert_are_means(design.marginal("marker", TIMES, "arm"), samples, label="marker")


HARDER = {
    "t effects": {"random_effects": {"sd": [1, 0.3], "df": 3}},
    "skewed effects": {
        "random_effects": {"sd": [1.5, 0.3], "shape": {"distribution": "gamma", "skewness": 2}}
    },
    "tt and strata": {
        "covariates": {
            "arm": {"distribution": "groups", "shares": {"control": 1, "drug": 2}},
            "x": {"distribution": "lognormal", "sdlog": 0.5},
            "centre": {"distribution": "categorical", "shares": [1, 2]},
        },
        "markers": {
            "y": {"coefficients": {"time:x": 0.2}, "sd": 1, "random": ["Intercept", "time"]}
        },
        "hazards": None,
        "hazard": {
            "baseline": "piecewise",
            "knots": [1.5],
            "log_rate": [-2, -2.5],
            "strata": {"centre": {"0": {}, "1": {"log_rate": [-1.5, -3]}}},
            "coefficients": {"arm[drug]:tt(log(time))": -0.4, "x:tt(time > 2.2)": 0.5},
            "associations": {"y": {"value:tt(sqrt(time))": 0.4}},
        },
    },
}


@pytest.mark.parametrize("case", support.slow_after(HARDER, quick=1))
def test_with_what_no_fit_assumes(case):
    assert_events_agree(curve_cases.design(200_000, **HARDER[case]), "arm")


def test_of_the_mixture_and_the_copula():
    common = {
        "subjects": 200_000,
        "covariates": {"arm": {"distribution": "bernoulli"}, "x": {"distribution": "uniform"}},
        "visits": [0, 4],
    }
    mixture = jmsim.MixtureDesign(
        **common,
        markers={"y": {"coefficients": {"time": 1}, "variance": 0.25}},
        random_effects={"covariance": [[1]]},
        causes={
            "1": {"log_odds": {"y.Intercept": 1, "x": 1}, "rate": 0.3, "log_hazard": {"arm": -1}},
            "2": {"rate": 0.5, "log_hazard": {"y.Intercept": -0.7}},
        },
    )
    assert_events_agree(mixture, "arm", status="cause")
    copula = jmsim.CopulaDesign(
        **common,
        markers={"y": {"coefficients": {"time": 1}, "sd": 1}},
        hazard={"shape": 0.7, "coefficients": {"Intercept": -1, "arm": -0.5, "x": 1}},
        within={"structure": "exchangeable", "rho": 0.4},
        cross={"structure": "constant", "rho": 0.3},
    )
    assert_events_agree(copula, "arm")


def test_a_normal_markers_mean_is_exact():
    """Over the covariates too, whose mean a random sample would miss."""
    true = curve_cases.design().marginal("marker", 2, "arm")
    assert_allclose(true["estimate"], [1.1, 0.5], atol=1e-5)


def test_survival_from_one_cause_is_that_of_a_design_without_the_other():
    design = curve_cases.design()
    alone = curve_cases.design(hazards={"death": design.hazards["death"]})
    net = design.marginal("rmst", TIMES, "arm", cause="death")["estimate"]
    assert_allclose(net, alone.marginal("rmst", TIMES, "arm")["estimate"], atol=5e-5)
    assert (net > design.marginal("rmst", TIMES, "arm")["estimate"] + 0.01).all()


def test_under_late_entry_the_covariates_are_those_of_the_entrants():
    """A high x raises the marker, and makes it less likely that a subject lives to enter."""
    design = curve_cases.design(100_000, entry={"distribution": "uniform", "low": 1, "high": 3})
    mean_of_x = design.simulate(3)[1]["x"].mean()
    true = design.marginal("marker", 0)["estimate"].item()
    assert mean_of_x < -0.05
    assert true == pytest.approx(0.5 + 0.3 * mean_of_x, abs=0.004)
