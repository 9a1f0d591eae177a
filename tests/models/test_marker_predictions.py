"""Predictions and population curves with several predictors and transforms, by brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax

import jmsim
from tests import history_cases
from tests.marker_designs import CASES, design_of
from tests.models.test_marker_features import fitted
from tests.twins import families
from tests.twins.general import gauss
from tests.twins.histories import HistoryTwin, parts_of
from tests.twins.markers import columns, terms_of, values_of


class OnAGrid:
    """The model of `marker_designs` in one arm, at equal steps of its random intercepts."""

    def __init__(self, theta, family, arm):
        self.theta, self.family, self.arm = theta, family, arm
        entries = values_of(theta, "covariance:")
        covariance = entries[[[0, 1], [1, 2]]] if len(entries) == 3 else entries[None]
        steps = np.linspace(-6, 6, 121 if len(entries) == 3 else 601)
        z = np.stack(np.meshgrid(*[steps] * len(covariance))).reshape(len(covariance), -1)
        self.b = np.linalg.cholesky(covariance) @ z
        self.log_prior = -(z**2).sum(axis=0) / 2

    def predictor(self, name, times):
        """(times, points)."""
        x = columns(terms_of(self.theta, f"{name}:y:"), {"time": times, "arm": self.arm})
        is_random = f"covariance:y.Intercept,y.{name}.Intercept" in self.theta
        effect = self.b[0] if name == "longitudinal" else self.b[-1] * is_random
        return (x @ values_of(self.theta, f"{name}:y:"))[:, None] + effect

    def arguments(self, times):
        has = {name.partition(":")[0] for name in self.theta}
        links = families.DISPERSIONS
        own = [links[name](self.predictor(name, times)) for name in has & links.keys()]
        own += list(values_of(self.theta, "residual:y:"))
        own += [self.predictor("zero", times)] if "zero" in has else []
        return self.predictor("longitudinal", times), own or [5]

    def survival(self, until):
        times, weights = gauss(until * np.linspace(0, 1, 9) ** 3)
        log_rate, shape = values_of(self.theta, "baseline:")
        log_hazard = log_rate + np.log(shape * times[:, None] ** (shape - 1))
        log_hazard = log_hazard + self.theta["survival:arm"] * self.arm
        for name in terms_of(self.theta, "association:y:"):
            transform, predictor, _ = parts_of(name)
            read = (transform or np.array)(self.predictor(predictor, times))
            log_hazard = log_hazard + self.theta[f"association:y:{name}"] * read
        return np.exp(-weights @ np.exp(np.minimum(log_hazard, 50)))

    def posterior(self, visits, landmark):
        arguments = self.arguments(visits["time"].to_numpy())
        densities = families.log_density(self.family, visits[["y"]].to_numpy(), *arguments)
        weights = softmax(self.log_prior + densities.sum(axis=0)) * self.survival(landmark)
        return weights / weights.sum()

    def mean(self, time):
        eta, own = self.arguments(np.array([time]))
        match self.family:
            case "hurdle-lognormal":
                return (expit(-own[1]) * np.exp(eta + own[0] / 2))[0]
            case "hurdle-negative-binomial":
                law = families.distribution("negative-binomial", eta, own)
                return (expit(-own[1]) * law.mean() / law.sf(0))[0]
        return (expit(eta) if self.family == "binomial" else eta)[0]


def on_a_grid(name, theta, arm):
    return OnAGrid(dict(theta), CASES[name][0].get("family", "normal"), arm)


@pytest.mark.parametrize("name", CASES)
def test_a_subjects_predictions(name):
    fit, data, subjects = fitted(name)
    for subject in subjects[subjects["time"] > 2].head(8).itertuples():
        for landmark in (0.5, 2):
            grid = on_a_grid(name, fit.params, subject.arm)
            weights = grid.posterior(
                data.query(f"id == {subject.id} & time <= {landmark}"), landmark
            )
            asked = {"subject": subject.id, "landmark": landmark, "draws": 0}
            survival = weights @ (grid.survival(4) / np.maximum(grid.survival(landmark), 1e-300))
            assert_allclose(fit.predict_survival([4], **asked)["survival"], survival, atol=1e-3)
            expected = {"response": grid.mean(3)}
            if name == "own variance":
                expected["sd"] = np.exp(grid.predictor("log_sd", np.array([3])))[0]
            if "hurdle" in grid.family:
                expected["zero"] = expit(grid.predictor("zero", np.array([3])))[0]
            for scale, values in expected.items():
                found = fit.predict_markers([3], scale=scale, **asked)["prediction"]
                assert_allclose(found, weights @ values, rtol=2e-3, atol=2e-3)


def test_a_new_measurements_interval_has_the_subjects_own_width():
    fit, _, _ = fitted("own variance")
    errors = np.array([-1, 1, 1, -1, -1, 1])
    visits = pd.DataFrame({"time": [0, 0, 1, 1, 2, 2], "arm": 0})
    rows = pd.concat(
        visits.assign(id=k, y=0.5 + 0.2 * visits["time"] + size * errors)
        for k, size in enumerate([0.15, 1.2])
    )
    asked = {"interval": "measurement", "draws": 1000}
    table = fit.predict_markers([3], data=rows, **asked)
    grid = on_a_grid("own variance", fit.params, arm=0)
    (eta,), ((variance,),) = grid.arguments(np.array([3]))
    for subject, low, high in table[["id", "ci_low", "ci_high"]].to_numpy():
        weights = grid.posterior(rows[rows["id"] == subject], 2)
        below = [weights @ stats.norm.cdf(limit, eta, np.sqrt(variance)) for limit in (low, high)]
        assert_allclose(below, [0.025, 0.975], atol=0.006)
    narrow, wide = table["ci_high"] - table["ci_low"]
    assert wide > 2.5 * narrow
    alone = fit.predict_markers([3], data=rows[rows["id"] == 1], **asked)
    assert_allclose(alone[["ci_low", "ci_high"]], table[["ci_low", "ci_high"]][1:])


def population_values(name, theta):
    grid = on_a_grid(name, theta, arm=1)
    return np.array([grid.survival(3), grid.mean(3)]) @ softmax(grid.log_prior)


@pytest.mark.parametrize("name", CASES)
def test_a_populations_curves_and_their_standard_errors(name):
    fit, _, _ = fitted(name)
    design = design_of(name)
    ours, true = (
        pd.concat(
            own.marginal(quantity, [3], set={"arm": 1}) for quantity in ("survival", "marker")
        )
        for own in (fit, design)
    )
    assert_allclose(true["estimate"], population_values(name, design.truth), rtol=5e-4)
    assert_allclose(ours["estimate"], population_values(name, fit.params), rtol=5e-4)
    steps = 1e-3 * np.linalg.cholesky(fit.cov_params()).T
    moved = [population_values(name, fit.params + step) for step in steps]
    slopes = (np.array(moved) - population_values(name, fit.params)) / 1e-3
    assert_allclose(ours["std_error"], np.linalg.norm(slopes, axis=0), rtol=0.01)


FLARES = {
    "hazard": None,
    "hazards": {
        "flare": {"log_rate": -2, "associations": {"y": {"sd": 1.5, "expit(value)": 1}}},
        "death": {"log_rate": -3, "associations": {"y": {"exp(value)": 0.2}}},
    },
    "recurrent": {"flare": "calendar"},
}


def test_the_true_curves_of_an_event_history_are_those_of_its_data():
    design = design_of("own variance", subjects=40_000, **FLARES)
    _, rows = design.simulate(seed=1)
    for quantity, cause, code in (("events", "flare", 1), ("incidence", "death", 2)):
        counts = ((rows["event"] == code) & (rows["time"] <= 3)).groupby(rows["id"]).sum()
        true = design.marginal(quantity, [3], cause=cause)["estimate"].item()
        assert abs(true - counts.mean()) < 3 * stats.sem(counts)


@pytest.mark.filterwarnings("ignore")
def test_earlier_events_inform_a_subjects_own_sd():
    data, rows = design_of("own variance", **FLARES).simulate(seed=1)
    rows = rows.assign(stop=rows["time"], event=np.array(["none", "flare", "death"])[rows["event"]])
    model = {
        "longitudinal": {"y": "y ~ time"},
        "family": {"y": "normal"},
        "log_sd": "~ (1 | id)",
        "survival": {cause: history_cases.surv(cause, "arm") for cause in ("flare", "death")},
        "association": {"flare": ["sd", "expit(value)"], "death": "exp(value)"},
        "baseline": dict.fromkeys(["flare", "death"], "exponential"),
        "recurrent": {"flare": "calendar"},
        "trajectory": "whole",
        "frailty": [],
        "entry": "truncated",
    }
    rows = rows.drop(columns="time")
    fit = jmsim.JointModel(data, rows, **model).fit("none")
    # For those who are alive at the end, that posterior is the fit's own.
    mean, _ = HistoryTwin(data.assign(on=0), rows, fit, model, nodes=15).posterior
    alive = np.flatnonzero(rows.groupby("id")["stop"].max() == 4)[:40]
    table = fit.predict_markers([0], subject=1 + alive, landmark=4, draws=0)
    expected = fit.params["longitudinal:y:Intercept"] + mean[alive, 0]
    assert_allclose(table["prediction"], expected, atol=1e-3)
