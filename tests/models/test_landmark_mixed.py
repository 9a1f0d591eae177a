"""Landmarking on a mixed model, against its two steps taken one at a time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests.support import comparator

LANDMARK, HORIZON = 2.0, 4.5
FORMULA = "y ~ time + time:arm + rescue"


@pytest.fixture(scope="module")
def tables():
    design = jmsim.JointDesign(
        subjects=500,
        covariates={"arm": {"distribution": "bernoulli"}, "at": {"distribution": "exponential"}},
        visits={"uniform": 9},
        markers={
            "y": {
                "coefficients": {"Intercept": 1, "time": 0.3, "time:arm": -0.3},
                "random": ["Intercept", "time"],
                "sd": 0.6,
            }
        },
        random_effects={"sd": [1, 0.4]},
        hazards={
            "death": {"log_rate": -2.5, "associations": {"value": 0.5}},
            "other": {"log_rate": -2.5, "associations": {"slope": 1}},
        },
        censoring={"end": 5},
    )
    data, subjects = design.simulate(3)
    data["rescue"] = 1.0 * (data["time"] > data["at"])
    data["count"] = np.random.default_rng(1).poisson(np.exp(data["y"] / 3))
    return data, subjects


def landmarked(tables, **changes):
    keys = {
        "longitudinal": FORMULA,
        "random": "~ time",
        "survival": "Surv(time, event == 1) ~ arm",
        "landmark": LANDMARK,
        "horizon": HORIZON,
    }
    return comparator("landmark-mixed", *tables, **keys | changes)


def first_step(tables):
    """The mixed model, and for those at risk what each association reads of it."""
    data, subjects = tables
    rows = subjects[subjects["time"] > LANDMARK].set_index("id")
    seen = data[data["id"].isin(rows.index) & (data["time"] <= LANDMARK)]
    mixed = jmsim.MixedModel(seen, longitudinal=FORMULA, random="~ time").fit()
    beta = mixed.params.filter(like="longitudinal").rename(lambda name: name.split(":", 2)[2])
    b = mixed.random_effects().pivot(index="id", columns="term", values="estimate")
    level = beta["Intercept"] + b["y.Intercept"]
    rows["slope"] = beta["time"] + beta["time:arm"] * rows["arm"] + b["y.time"]
    since = LANDMARK - seen[seen["rescue"] == 1].groupby("id")["time"].min()
    since = since.reindex(rows.index, fill_value=0)
    rows["value"] = level + rows["slope"] * LANDMARK + beta["rescue"] * (since > 0)
    rows["area"] = level * LANDMARK + rows["slope"] * LANDMARK**2 / 2 + beta["rescue"] * since
    return mixed, rows.reset_index()


def second_step(rows, terms, status=1):
    outcome = f"Surv(pmin(time, {HORIZON}), event == {status} & time <= {HORIZON})"
    return comparator("cox", rows, None, survival=f"{outcome} ~ arm + {terms}")


@pytest.mark.parametrize("association", [["value"], ["value", "slope"], ["area"], ["value:arm"]])
def test_it_is_the_mixed_model_so_far_and_then_cox_on_its_fitted_values(tables, association):
    fit = landmarked(tables, association=association)
    mixed, rows = first_step(tables)
    cox = second_step(rows, " + ".join(association))
    for own in ("params", "bse"):
        both = pd.concat([getattr(mixed, own), getattr(cox, own)])
        assert_allclose(np.sort(getattr(fit, own)), np.sort(both), rtol=2e-4, atol=1e-5)

    # Breslow's estimate, at each subject's own relative hazard.
    columns = [rows.eval(term.replace(":", "*")) for term in ["arm", *association]]
    relative = np.exp(np.column_stack(columns) @ cox.params.to_numpy())
    deaths = rows["time"][(rows["event"] == 1) & (rows["time"] <= 4)]
    cumulative = sum(1 / relative[rows["time"] >= time].sum() for time in deaths)
    data, _ = tables
    at_risk = data[data["id"].isin(rows["id"])]
    predicted = fit.predict_survival([4], data=at_risk, landmark=LANDMARK, draws=0)
    assert_allclose(predicted["survival"], np.exp(-cumulative * relative), atol=2e-4)


def test_each_cause_has_its_own_associations(tables):
    survival = {"a": "Surv(time, event == 1) ~ arm", "b": "Surv(time, event == 2) ~ arm"}
    fit = landmarked(tables, survival=survival, association={"a": "value", "b": "slope"})
    _, rows = first_step(tables)
    theirs = [
        second_step(rows, "value").params.iloc[1],
        second_step(rows, "slope", 2).params.iloc[1],
    ]
    assert_allclose(fit.params.filter(like="association"), theirs, rtol=2e-4)


def test_no_later_measurement_matters_and_a_saved_fit_predicts_the_same(tables, tmp_path):
    data, subjects = tables
    fit = landmarked(tables)
    spoilt = data.assign(y=data["y"].where(data["time"] <= LANDMARK, 99.0))
    assert_allclose(landmarked((spoilt, subjects)).params, fit.params, rtol=1e-6)
    fit.save(tmp_path / "fit.json")
    asked = {"landmark": LANDMARK, "draws": 20}
    before = fit.predict_survival([3, 4], data=data[data["id"] <= 9], **asked)
    after = jmsim.load_fit(tmp_path / "fit.json").predict_survival(
        [3, 4], data=spoilt[spoilt["id"] <= 9], **asked
    )
    pd.testing.assert_frame_equal(before, after)
    assert (before["ci_low"] < before["survival"]).all()


def test_a_count_is_predicted_from_the_values_that_were_fitted(tables):
    """In a Cox model, the expected and the observed events of those at risk are equal."""
    data, subjects = tables
    fit = landmarked(tables, longitudinal="count ~ time", family="poisson", random="~ 1")
    rows = subjects[subjects["time"] > LANDMARK].head(1000)
    at_risk = data[data["id"].isin(rows["id"])]
    ends = np.minimum(rows["time"], HORIZON)
    curves = fit.predict_survival(np.unique(ends), data=at_risk, landmark=LANDMARK, draws=0)
    at_own_end = curves.set_index(["id", "time"]).loc[list(zip(rows["id"], ends, strict=True))]
    observed = ((rows["event"] == 1) & (rows["time"] <= HORIZON)).sum()
    assert -np.log(at_own_end["survival"]).sum() == pytest.approx(observed, rel=1e-3)


def test_too_early_a_landmark_names_the_term(tables):
    with pytest.raises(jmsim.FitError, match=r"landmark 0.*see time"):
        landmarked(tables, landmark=0)
