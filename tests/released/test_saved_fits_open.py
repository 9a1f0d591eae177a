"""Fits that a release saved open whole, and predict what they did. Never regenerate them."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim

FOLDER = Path(__file__).with_name("saved-fits-1")
PINNED_BY_0_3 = json.loads((FOLDER / "0.3.0" / "results.json").read_text())


@pytest.mark.parametrize("name", ["joint", "with-data", "mixture", "copula"])
def test_a_saved_fit(name):
    fit = jmsim.load_fit(FOLDER / f"{name}.json")
    expected = pd.read_csv(FOLDER / "predictions.csv").query("fit == @name")
    rows = jmsim.load_dataset("pbc").query("id in [2, 4]")
    found = fit.predict_incidence([4, 8], data=rows, landmark=1, draws=0)
    assert_allclose(found["incidence"], expected["incidence"], atol=1e-3)
    assert f"{fit.llf:.3f}" in str(fit.summary()) and fit.bse.notna().all()
    if name == "with-data":
        assert_allclose(fit.refit().params, fit.params, atol=1e-3)


def results_of(fit):
    """Between them, these need the parameters, the baselines, and the covariance of both."""
    visits = pd.DataFrame({"id": 1, "time": [0, 0.5, 1], "y": [1, 2, 2], "arm": 1})
    predicted = fit.predict_incidence([2, 3], data=visits, landmark=1, draws=0)
    curve = fit.marginal("survival", 3, by={"arm": [0, 1]})
    return {
        "estimates": fit.params.tolist(),
        "standard errors": fit.bse.tolist(),
        "predictions": predicted["incidence"].tolist(),
        "curve": curve["estimate"].tolist(),
        "standard errors of the curve": curve["std_error"].tolist(),
    }


@pytest.mark.parametrize("name", PINNED_BY_0_3)
def test_a_fit_with_the_features_of_0_3(name):
    found = results_of(jmsim.load_fit(FOLDER / "0.3.0" / f"{name}.json"))
    for quantity, pinned in PINNED_BY_0_3[name].items():
        assert found[quantity] == pytest.approx(pinned, abs=1e-3), quantity
