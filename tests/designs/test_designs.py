"""The simulators draw from the distributions that they claim."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmsim
from jmsim.components.baselines.base import gompertz_time
from jmsim.fitting.model import Model
from jmsim.postfit.results import Results
from tests import support

HAZARDS = {
    "constant": ({"log_rate": -1}, lambda t: -1 + 0 * t),
    "gompertz": ({"log_rate": -1, "shape": 0.1}, lambda t: -1 + 0.1 * t),
    "piecewise": (
        {"baseline": "piecewise", "knots": [1, 2.5], "log_rate": [-2, 0, -1]},
        lambda t: np.select([t <= 1, t <= 2.5], [-2, 0], -1),
    ),
}


@pytest.mark.parametrize("baseline", HAZARDS)
@pytest.mark.parametrize(
    ("random", "slope_association"),
    [(["Intercept"], 0), (["Intercept", "time"], 0), (["time", "Intercept"], -1.5)],
)
def test_event_times_follow_their_hazard(baseline, random, slope_association):
    """A marker without error shows each subject's b, so its cumulative hazard is known."""
    hazard, log_baseline = HAZARDS[baseline]
    marker = {"coefficients": {}, "variance": 1e-24, "random": random, "association": 0.8}
    design = jmsim.JointDesign(
        subjects=10_000,
        covariates={"x": {"distribution": "uniform"}},
        visits=[0, 1e-7],
        markers={"y": marker | {"slope_association": slope_association}},
        random_effects={"covariance": (np.eye(len(random)) * 0.3).tolist()},
        hazard=hazard | {"coefficients": {"x": 0.5}},
        censoring={"rate": 0.1, "end": 6},
    )
    data, subjects = design.simulate(1)
    level, later = data.pivot(index="id", columns="time", values="y").to_numpy().T
    slope = (later - level) / 1e-7
    exit = subjects["time"].to_numpy()
    t = np.linspace(0.002, 0.998, 250)[:, None] * exit
    seen = 0.8 * (level + slope * t) + slope_association * slope
    log_hazard = log_baseline(t) + 0.5 * subjects["x"].to_numpy() + seen
    cumulative = np.exp(log_hazard).mean(axis=0) * exit
    # Censored cumulative hazards are censored Exp(1); complete them by the lack of memory.
    rest = (1 - subjects["event"]) * np.random.default_rng(2).exponential(size=len(exit))
    assert stats.kstest(cumulative + rest, "expon").pvalue > 0.001


def test_gompertz_inversion_at_its_edges():
    times = gompertz_time(np.full(4, 2.0), np.zeros(4), np.array([0, 1e-300, -0.5, -0.1]))
    assert_allclose(times, [2, 2, np.inf, np.log(0.8) / -0.1])


def test_t_random_effects_have_the_covariance_that_the_design_states():
    design = support.bundled_design("hickey2018", "t5-n100")
    b = design.random_effects.draw(np.random.default_rng(1), 100_000, design.population.covariance)
    assert stats.kstest(b[:, 0] / 0.5, stats.t(5).cdf).pvalue > 0.01
    assert design.truth["covariance:y1.Intercept,y2.Intercept"] == pytest.approx(-0.125 * 5 / 3)
    assert np.cov(b.T)[0, 2] == pytest.approx(-0.125 * 5 / 3, rel=0.05)


@pytest.mark.parametrize(
    ("study", "scenario", "shares"),
    [
        ("hickey2018", "normal-n200", [0.60, 0.40]),
        ("elashoff2007", "n200", [0.17, 0.33, 0.50]),
        ("zhang2022", "dropout19-n200", [0.807, 0.193]),
        ("zhang2022", "dropout55-n200", [0.45, 0.55]),
    ],
)
def test_event_shares_are_the_papers(study, scenario, shares):
    design = support.bundled_design(study, scenario, subjects=100_000)
    data, subjects = design.simulate(1)
    assert_allclose(np.bincount(subjects[design.status_name]) / len(subjects), shares, atol=0.008)
    assert (data["time"].to_numpy() <= subjects["time"].to_numpy()[data["id"] - 1]).all()


@pytest.mark.parametrize(
    ("study", "scenario", "method"),
    [
        ("hickey2018", "normal-n200", "joint"),
        ("elashoff2007", "n200", "joint"),
        *(
            ("zhang2022", s, "copula")
            for s in ("dropout55-n200", "ar1-n200", "exchangeable-n200", "arma-general")
        ),
    ],
)
def test_a_design_knows_the_true_value_of_every_parameter(study, scenario, method):
    from jmsim.study.load import find_study, load_study

    spec = load_study(find_study(study)).scenarios[scenario].methods[method].spec
    design = support.bundled_design(study, scenario, subjects=10_000)
    fit = Results.from_model(Model.from_spec(spec, *design.simulate(1)), spec.fit)
    assert (np.abs(fit.params - fit.params.index.map(design.truth)) < 3.7 * fit.bse).all()


def test_jittered_and_missed_visits():
    hazard = {"shape": 1, "coefficients": {"Intercept": -30}}
    data, _ = support.bundled_design(
        "zhang2022", "arma-ar1", subjects=5000, hazard=hazard
    ).simulate(1)
    assert (data["time"] == 0).sum() == 5000
    assert data["time"].max() == 18
    assert len(data) / 5000 == pytest.approx(1 + 4 * 0.7, abs=0.05)
    assert data["time"][data["time"].between(5, 7)].std() == pytest.approx(0.1, rel=0.05)


def test_impossible_correlations_name_the_visits_and_values():
    with pytest.raises(
        jmsim.InputError, match=r"not positive definite for the visits at 0, 2.*0\.8, 0\.8"
    ):
        support.bundled_design("zhang2022", "ar1-as-stated-n200", cross={"rho": 0.8})
