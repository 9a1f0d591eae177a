"""A design's true curves, against the averages of its own simulated subjects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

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
        "random_effects": {"sd": [1.5, 0.3], "shape": {"distribution": "skewed", "skewness": 2}}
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


@pytest.mark.parametrize(
    "entry",
    [{"distribution": "uniform", "low": 0, "high": 3}, {"distribution": "covariate", "name": "u"}],
)
def test_a_switch_keeps_its_value_at_entry_as_it_does_in_a_fit(entry):
    covariates = {
        "on": {"distribution": "switch", "rate": 0.4},
        "u": {"distribution": "uniform", "low": 0, "high": 3},
    }
    design = one_effect(covariates, subjects=20_000, entry=entry, hazard=exponential({"on": -1}))
    first_rows = design.simulate(1)[1].groupby("id").first()
    share_on = first_rows["on"].mean()
    off, on = design.marginal("survival", 4, by="on")["estimate"]
    assert share_on > 0.3 and on - off > 0.1
    true = design.marginal("survival", 4)["estimate"].item()
    assert true == pytest.approx(off + share_on * (on - off), abs=0.003)


def test_a_switch_in_a_marker_alone_keeps_its_value_at_entry_too():
    """The visits have a row at time 0 for those who switched before they entered."""
    marker = {"coefficients": {"Intercept": 0, "on": 1}, "random": ["Intercept"], "sd": 0.5}
    design = one_effect(
        {"on": {"distribution": "switch", "rate": 0.5}},
        subjects=2000,
        visits=[0, 1, 2, 3],
        entry={"distribution": "uniform", "low": 0, "high": 2},
        markers={"y": marker},
    )
    fit = jmsim.JointModel(
        *design.simulate(1),
        longitudinal="y ~ on",
        random="~ 1",
        survival="Surv(start, time, event) ~ 1",
        baseline="exponential",
    ).fit()
    found = fit.marginal("marker", 1).iloc[0]
    true = design.marginal("marker", 1)["estimate"].item()
    assert true > 0.3
    assert found["estimate"] == pytest.approx(true, abs=3 * found["std_error"])


NORMAL = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)


def one_effect(covariates=None, sd=1, **changes):
    """Its hazards read a random intercept."""
    settings = {
        "subjects": 100,
        "covariates": {"arm": {"distribution": "bernoulli"}} | (covariates or {}),
        "visits": [0, 50],
        "markers": {"y": {"coefficients": {"Intercept": 0}, "random": ["Intercept"], "sd": 0.5}},
        "random_effects": {"sd": [sd]},
    }
    if "hazards" not in changes:
        settings["hazard"] = exponential({})
    return jmsim.JointDesign(**settings | changes)


def exponential(coefficients):
    reads = {"associations": {"y": {"value": 1}}}
    return {"baseline": "exponential", "log_rate": -2, "coefficients": coefficients} | reads


def test_a_covariate_with_a_formula_follows_those_that_are_set():
    covariates = {"old": {"distribution": "bernoulli"}, "both": {"formula": "arm * old"}}
    covariates["twice"] = {"formula": "2 * both"}
    gains = [
        one_effect(covariates, hazard=exponential(terms)).contrast("rmst", 4, "arm")["estimate"]
        for terms in ({"arm:old": -1}, {"both": -1}, {"twice": -0.5})
    ]
    assert gains[0].item() > 0.2
    assert_allclose(gains[1:], [gains[0]] * 2, atol=1e-5)


@pytest.mark.parametrize("horizon", [4, 50])
def test_when_the_events_come_long_before_the_horizon(horizon):
    weibull = exponential({}) | {"baseline": "weibull", "log_rate": -1}
    design = one_effect(hazards={"a": weibull | {"shape": 0.5}, "b": weibull | {"shape": 2}})
    rates = np.exp(NORMAL[5::10] - 1)

    def integral(weight):  # In u = sqrt(t).
        def integrand(u):
            return np.mean(weight(u) * np.exp(-rates * (u + u**4)))

        return integrate.quad(integrand, 0, np.sqrt(horizon))[0]

    incidence = design.marginal("incidence", horizon, cause="a")["estimate"].item()
    assert incidence == pytest.approx(integral(lambda u: rates), abs=0.001)
    rmst = design.marginal("rmst", horizon)["estimate"].item()
    assert rmst == pytest.approx(integral(lambda u: 2 * u), rel=0.01)


@pytest.mark.parametrize(
    ("function", "cumulative"),
    [("time < 1 / 365", 4 + np.expm1(4) / 365), ("exp(-200 * time)", 4 + 17.667 / 200)],
)
def test_an_effect_that_is_over_almost_at_once(function, cumulative):
    """17.667 is the integral of exp(4 exp(-u)) - 1."""
    design = one_effect(hazard=exponential({f"arm:tt({function})": 4}))
    exact = np.exp(-np.outer([4, cumulative], np.exp(NORMAL - 2))).mean()
    assert design.marginal("survival", 4)["estimate"].item() == pytest.approx(exact, abs=2e-4)


def test_the_sample_of_subjects_is_calibrated_at_each_level():
    covariates = {name: {"distribution": "normal"} for name in "abc"}
    design = one_effect(covariates, hazard=exponential({"a": 0.7, "arm:b": 1, "arm:c": 0.7}))
    exact = [np.exp(-2 * np.exp(NORMAL * np.sqrt(own) - 2)).mean() for own in (1.49, 2.98)]
    assert_allclose(design.marginal("survival", 2, "arm")["estimate"], exact, atol=1e-4)


def counts(sd, shape):
    marker = {"family": "poisson", "coefficients": {"Intercept": 0}, "random": ["Intercept"]}
    return one_effect(markers={"y": marker}, random_effects={"sd": [sd], "shape": shape})


@pytest.mark.parametrize(
    "shape",
    [
        {"distribution": "skewed", "skewness": -2},
        {"distribution": "skew-normal", "slant": 4},
        {"distribution": "mixture", "shares": [3, 1], "means": [0, 3], "sds": [1, 0.5]},
    ],
    ids=lambda shape: shape["distribution"],
)
def test_a_counts_mean_under_effects_that_are_not_normal(shape):
    design = counts(0.8, shape)
    rates = np.exp(design.draw_effects(np.random.default_rng(1), 1_000_000))
    assert_are_means(design.marginal("marker", 1), [rates], label="count")


def test_a_counts_mean_under_a_long_tail_is_exact_or_refused():
    skewed = {"distribution": "skewed", "skewness": 2}
    mean = counts(0.8, skewed).marginal("marker", 1)["estimate"].item()
    assert mean == pytest.approx(np.exp(-0.8) / (1 - 0.8))
    for design in (counts(1.2, skewed), counts(0.1, {"distribution": "t", "df": 5})):
        with pytest.raises(jmsim.InputError, match="too long a tail"):
            design.marginal("marker", 1)


RECODED = {
    "factor": ("factor(arm)", "arm", None),
    "relevel": ("relevel(factor(group), ref = 'placebo')", "group", ["placebo", "active"]),
    "space": ("`the arm`", "the arm", None),
    "yes or no": ("treated", "treated", None),
    "scale": ("arm + scale(x)", "x", [-1, 0.5]),
    "strata": ("x + strata(arm)", "arm", None),
}


@pytest.mark.filterwarnings("ignore::jmsim.FitWarning")
@pytest.mark.parametrize("case", RECODED)
def test_a_fits_design_moves_every_copy_of_a_covariate(case):
    terms, name, levels = RECODED[case]
    visits, subjects = curve_cases.design().simulate(1)
    subjects["group"] = np.where(subjects["arm"], "active", "placebo")
    subjects["the arm"] = subjects["arm"]
    subjects["treated"] = np.where(subjects["arm"], "yes", "no")
    fit = jmsim.JointModel(
        visits,
        subjects,
        longitudinal=f"y ~ time + time:`{name}`",
        survival=f"Surv(time, event > 0) ~ {terms}",
        trajectory="whole",
        baseline="weibull",
    ).fit()
    by = {name: levels} if levels else name
    design = fit.design()
    true = design.contrast("rmst", 3, by)["estimate"].item()
    assert true == pytest.approx(fit.contrast("rmst", 3, by)["estimate"].item(), abs=0.002)
    if case == "scale":
        with pytest.raises(jmsim.InputError, match="'scale_x' follows from 'x'"):
            design.marginal("rmst", 3, set={"scale_x": 0})
        with pytest.raises(jmsim.InputError, match="No resampled row has x at 9"):
            design.marginal("rmst", 3, set={"x": 9})
