"""Each component agrees with itself, and an unknown kind is refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jmsim
from jmsim.components import associations, baselines, correlations, families
from jmsim.components.baselines.base import RelativeHazard
from jmsim.components.trajectory import Trajectory
from tests import support

PARAMETRIC = {
    "piecewise": (baselines.PiecewiseBaseline(np.array([1.0, 2.5]), 4), [-2, 0, -1]),
    "exponential": (baselines.ExponentialBaseline(), [-1]),
    "gompertz": (baselines.GompertzBaseline(), [-1, 0.3]),
    "weibull": (baselines.WeibullBaseline(), [-1, 1.7]),
    "spline": (baselines.SplineBaseline(np.array([1.0]), 2.5), [-1, 0, -2, 0.5, -1]),
}
TIMES = np.array([0.3, 1.0, 2.2, 5.0])
EARLIER = np.maximum(TIMES - 1, 0)


def test_every_parametric_baseline_is_tested():
    assert set(PARAMETRIC) == {k for k, kind in baselines.BASELINES.items() if kind.is_parametric}


@pytest.mark.parametrize("name", PARAMETRIC)
def test_a_baselines_hazard_integral_atoms_and_inverse_agree(name):
    baseline, values = PARAMETRIC[name]
    values = np.array(values, float)

    def hazard(t):
        return np.exp(baseline.log_hazard(values, np.array([t]))[0])

    cumulative = baseline.cumulative_hazard(values, TIMES)
    assert_allclose(cumulative, [integrate.quad(hazard, 0, t, points=[1, 2.5])[0] for t in TIMES])
    cuts = np.unique([*np.linspace(0, TIMES.max(), 9), *baseline.cuts(TIMES.max()), *TIMES])
    (times,), (masses,), _ = baseline.atoms_between(values, cuts[None])
    assert_allclose((times <= TIMES[:, None]) @ masses, cumulative, rtol=2e-3)
    if name != "spline":  # It has no closed form.
        doubled = RelativeHazard(covariates=np.log(2))
        assert_allclose(baseline.event_times(values, doubled, 2 * cumulative), TIMES)
    assert_allclose(baseline.values_of(baseline.coefficients_of(values)), values, atol=1e-12)
    raised = values + baseline.level_direction(values)
    assert_allclose(baseline.cumulative_hazard(raised, TIMES), np.e * cumulative)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("value", [TIMES, TIMES**3]),
        ("slope", [TIMES**0, 3 * TIMES**2]),
        ("area", [TIMES**2 / 2, TIMES**4 / 4]),
        ("average", [TIMES / 2, TIMES**3 / 4]),
        ("value(lag=1)", [EARLIER, EARLIER**3]),
        ("area(window=1)", [(TIMES**2 - EARLIER**2) / 2, (TIMES**4 - EARLIER**4) / 4]),
    ],
)
def test_an_association_acts_on_the_columns(name, expected):
    columns = Trajectory(lambda t, _: np.hstack([t, t**3]), span=1.0)
    applied = associations.association_named(name).apply(columns, TIMES[:, None])
    assert_allclose(applied.T, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "use",
    [
        baselines.baseline_named,
        associations.association_named,
        families.family_named,
        lambda name: correlations.within_matrix(name, np.ones(1), TIMES, np.arange(4)),
        lambda name: correlations.cross_vector(name, np.ones(1), TIMES, np.arange(4), 5.0),
    ],
)
def test_an_unknown_kind_raises(use):
    with pytest.raises(jmsim.InputError, match=r"no .* 'other'"):
        use("other")


@pytest.mark.parametrize(
    ("hazard", "keys"),
    [
        ({"log_rate": [-2, -1]}, {"baseline": "piecewise", "knots": [1.5]}),
        ({"log_rate": -1.5}, {"baseline": "exponential"}),
    ],
)
def test_a_baseline_is_simulated_fitted_and_predicted_from(hazard, keys):
    hazard = hazard | keys | {"coefficients": {"x": 0.5}}
    design = jmsim.JointDesign(
        **support.small_study()["design"] | {"subjects": 4000, "hazard": hazard}
    )
    data, subjects = design.simulate(1)
    model = {"longitudinal": "y ~ time + x", "survival": "Surv(time, event) ~ x"}
    fit = jmsim.JointModel(data, subjects, **model, **keys).fit()
    assert (
        np.abs(fit.params - [design.truth[name] for name in fit.params.index]) < 3 * fit.bse
    ).all()

    # A subject with no measurements yet is any subject of its arm.
    new = data.head(1).assign(x=1, y=np.nan)
    predicted = fit.predict_survival([1, 2.9], data=new, landmark=0, draws=0)["survival"]
    treated = subjects.query("x == 1")["time"]
    assert_allclose(predicted, [(treated > 1).mean(), (treated > 2.9).mean()], atol=0.02)
