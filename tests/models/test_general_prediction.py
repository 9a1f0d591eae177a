"""The general joint model's predictions and baselines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import general_cases
from tests.general_cases import EVERYTHING, ONE
from tests.twins import calculus
from tests.twins.general import GeneralTwin


@pytest.mark.filterwarnings("ignore:Event times are heavily tied")
def test_the_bands_of_baselines_are_the_twins_by_the_delta_method(late):
    data, rows = late
    is_last = ~rows["id"].duplicated(keep="last")
    rows = rows.assign(time=rows["time"].mask(is_last, np.ceil(rows["time"])))
    model = EVERYTHING | {
        "longitudinal": {"y": "y ~ time"},
        "random": "~ 1",
        "association": "value",
    }
    fit = jmsim.JointModel(data, rows, **model).fit()
    twin = GeneralTwin(data, rows, fit, model, nodes=9)
    steps = np.append(fit.bse, np.ones(len(twin.x) - len(fit.bse))) / 500
    covariance = np.linalg.inv(-calculus.hessian(twin.loglik, twin.x, steps))
    rate = twin.names.index("baseline:a:log_rate[centre=1]")

    def log_cumulative(x):
        return np.array([x[rate] + x[rate + 1] * np.log(3), np.log(np.exp(x[-4:-1]).sum())])

    gradient = calculus.jacobian(log_cumulative, twin.x, steps)
    reach = 1.959964 * np.sqrt(np.diag(gradient @ covariance @ gradient.T))
    table = fit.baseline_hazard(times=[3]).iloc[1:]
    assert list(table["cause"] + table["stratum"]) == ["acentre=1", "b"]
    assert_allclose(np.log(table["cumulative_high"]), log_cumulative(twin.x) + reach, atol=2e-3)
    assert_allclose(np.log(table["cumulative_low"]), log_cumulative(twin.x) - reach, atol=2e-3)


@pytest.mark.filterwarnings("ignore:The baseline is barely determined")
@pytest.mark.parametrize("baseline", general_cases.BASELINES)
def test_each_baseline_has_a_table_and_a_plot(plain, baseline):
    fit = jmsim.JointModel(*plain, **ONE, survival="Surv(time, event) ~ x", baseline=baseline).fit()
    table = fit.baseline_hazard(centred=True, times=[1, 2, 3])
    assert (table["cumulative_low"] < table["cumulative_hazard"]).all()
    assert (table["cumulative_hazard"] < table["cumulative_high"]).all()
    assert_allclose(table["cumulative_hazard"], [0.33, 0.6, 0.85], rtol=0.35)
    assert fit.plot_baseline_hazard().has_data()


@pytest.mark.parametrize("entry", ["truncated", "conditional"])
def test_a_prediction_is_a_ratio_of_the_twins_likelihoods(late, entry):
    data, rows = late
    associations = {
        "a": {"y": ["average(window=1.5)", "slope"], "w": []},
        "b": ["value", "value:on"],
    }
    model = EVERYTHING | {
        "baseline": {"a": "weibull", "b": "gompertz"},
        "association": associations,
    }
    model["entry"] = entry
    rows = general_cases.with_gaps(rows, np.random.default_rng(1))
    fit = jmsim.JointModel(data, rows, **model).fit("none")
    landmark = 2.0
    at_risk = rows.query("start < @landmark < time")["id"].to_numpy()[:12]
    renumbered = dict(zip(at_risk, range(1, 13), strict=True))
    visits = data.query("id in @at_risk and time <= @landmark").replace({"id": renumbered})
    begun = rows.query("id in @at_risk and start < @landmark").replace({"id": renumbered})
    is_last = ~begun["id"].duplicated(keep="last")

    def likelihood(time, event=0):
        own = begun.assign(time=begun["time"].mask(is_last, time), event=event * is_last)
        twin = GeneralTwin(visits, own, fit, model, nodes=9)
        return np.exp(twin.by_subject(twin.x))

    asked = {"subject": at_risk, "landmark": landmark, "draws": 0}
    survival = fit.predict_survival([3.5], **asked)
    assert_allclose(survival["survival"], likelihood(3.5) / likelihood(landmark), atol=1e-4)
    incidence = fit.predict_incidence([2.4, 3.5], **asked).query("cause == 'b' and time == 2.4")
    density = likelihood(2.2 - 0.2 / 3**0.5, 2) + likelihood(2.2 + 0.2 / 3**0.5, 2)
    assert_allclose(incidence["incidence"], 0.2 * density / likelihood(landmark), atol=3e-4)

    new = fit.predict_survival(
        [3.5],
        data=visits,
        survival_data=begun.drop(columns=["time", "event"]),
        landmark=landmark,
        draws=0,
    )
    has_no_gap = begun.groupby("id").apply(
        lambda own: own["start"].iloc[1:].isin(own["time"]).all()
    )
    assert_allclose(
        new["survival"][has_no_gap.to_numpy()], survival["survival"][has_no_gap.to_numpy()]
    )


def test_incidences_and_survival_add_up_to_one(everything):
    asked = {"times": [1.5, 3, 4], "subject": [1, 2, 3], "landmark": 1.2, "draws": 20}
    incidence = everything.predict_incidence(**asked)
    assert (incidence["ci_low"] < incidence["ci_high"]).all()
    total = incidence.groupby(["id", "time"])["incidence"].sum().to_numpy()
    assert_allclose(total + everything.predict_survival(**asked)["survival"], 1)


def test_a_rare_causes_shape_stays_positive_in_a_predictions_draws(by_age):
    causes = {"d": "Surv(years, status == 2) ~ age", "t": "Surv(years, status == 1) ~ age"}
    model = {"time": "year", "longitudinal": "log(bili) ~ year", "survival": causes}
    fit = jmsim.JointModel(by_age, **model, baseline="spline", knots={"d": [5]}).fit("none")
    incidence = fit.refit(baseline="weibull", se="observed").predict_incidence(
        [9], subject=2, landmark=3
    )
    assert (incidence["ci_low"] < incidence["ci_high"]).all()


def test_a_subjects_own_rows_give_its_own_prediction(late, everything):
    asked = {"times": [4], "subject": 5, "landmark": 1.5, "draws": 0}
    given = everything.predict_survival(**asked, survival_data=late[1])
    assert given.equals(everything.predict_survival(**asked))
