"""The true values of methods for whole event histories, under the right model and wrong ones."""

import numpy as np
import pandas as pd
import pytest

import jmsim
from jmsim.specs.models import MODELS
from jmsim.study.definition.curves import CurveSpec
from jmsim.study.definition.estimands import Estimands
from jmsim.study.truth.conversion import converted
from tests import history_designs, support
from tests.history_designs import CASES, OF_MARKER, design, keys, rows


def truth_of(drawn, method):
    return converted(drawn, MODELS[method.get("model", "joint")].model_validate(method))


@pytest.mark.parametrize("name", support.slow_after(list(CASES), quick=4))
def test_the_right_model_has_the_designs_values(name):
    truth = truth_of(design(name), keys(name))
    assert not truth.notes
    stated = design(name).truth
    assert {
        name for name, value in stated.items() if value and "baseline" not in name
    } <= truth.values.keys()
    assert truth.values == {name: stated.get(name, 0.0) for name in truth.values}


def test_a_frailty_takes_its_scale_from_the_first_cause_that_is_listed():
    values = truth_of(
        design("joint frailty"), keys("joint frailty", frailty=["death", "flare"])
    ).values
    assert values["covariance:frailty,frailty"] == pytest.approx((0.8 * 0.7) ** 2)
    assert values["association:flare:frailty"] == pytest.approx(1 / 0.8)


def test_a_frailty_that_the_design_lacks_has_no_variance_and_no_loading():
    values = truth_of(design("joint frailty", frailty={"sd": 0}), keys("joint frailty")).values
    assert values["covariance:frailty,frailty"] == 0
    assert "association:death:frailty" not in values


def test_a_count_that_the_design_lacks_has_no_effect():
    values = truth_of(design("joint frailty"), keys("counts")).values
    assert values["survival:flare:pmin(previous_flare, 3)"] == 0


ONE_CAUSE = {"survival": "Surv(start, time, event == 1) ~ arm", "recurrent": "gap"}
WRONG = [
    ("joint frailty", keys("joint frailty", frailty=[]), "the frailty in the hazard of flare"),
    (
        "joint frailty",
        keys("joint frailty", recurrent={"flare": "calendar"}),
        "the baseline in the hazard of flare",
    ),
    ("joint frailty", ONE_CAUSE, "the dependence of death on the frailty"),
    ("joint frailty", ONE_CAUSE | {"model": "cox"}, "the frailty in the hazard of flare"),
    ("counts", keys("joint frailty"), "pmin(previous_flare, 3) in the hazard of flare"),
    ("reset clock", keys("reset clock", clock="forward"), "the baseline in the hazard of later"),
    ("intervals", OF_MARKER | {"survival": "Surv(time, event) ~ arm"}, "the interval censoring"),
    ("visits", OF_MARKER | {"model": "mixed"}, "the dependence of flare on the markers"),
]


@pytest.mark.parametrize(("name", "method", "lacking"), WRONG)
def test_what_a_method_leaves_out_is_named(name, method, lacking):
    assert lacking in truth_of(design(name), method).lacking


def test_a_transition_among_other_subjects_has_no_true_values():
    truth = truth_of(design("reset clock"), {"model": "cox", "survival": rows("a", "b")["b"]})
    assert not truth.values and "not the design's risk set" in truth.notes[0]


def test_a_state_that_a_method_names_otherwise_has_no_true_value():
    swapped = {"illness": "healthy -> dead", "death": "healthy -> ill", "later": "dead -> ill"}
    curves = {"ill": CurveSpec(marginal="state", state="ill", time=2)}
    estimands = Estimands({}, {}, curves, {})
    for transitions, is_true in ((history_designs.STATES, True), (swapped, False)):
        spec = MODELS["joint"].model_validate(keys("reset clock", transitions=transitions))
        assert ("ill" in converted(design("reset clock"), spec, estimands).values) == is_true


def test_a_poisson_process_of_visits_gives_the_true_values_of_its_model():
    visits = {"rate": 0.8, "coefficients": {"y": 0.4, "arm": -0.2}}
    hazard = {"log_rate": -2, "associations": {"y": {"value": 0.3}}}
    marked = history_designs.MARKER | {"visits": visits, "hazard": hazard, "trajectory": "whole"}
    drawn = jmsim.JointDesign(
        subjects=100, covariates=history_designs.ARM, censoring={"end": 4}, **marked
    )
    method = OF_MARKER | {
        "survival": {"visit": "visits() ~ arm", "death": "Surv(time, event) ~ 1"},
        "recurrent": {"visit": "calendar"},
        "baseline": "exponential",
        "trajectory": "whole",
        "frailty": [],
    }
    truth = truth_of(drawn, method)
    assert not truth.notes
    names = ["association:visit:y.value", "survival:visit:arm", "baseline:visit:log_rate"]
    assert [truth.values[name] for name in names] == pytest.approx([0.4, -0.2, np.log(0.8)])


@pytest.mark.slow
def test_the_true_model_predicts_death_from_earlier_events(tmp_path):
    drawn = design("counts").settings()
    study = {
        "replicates": 6,
        "design": drawn,
        "methods": {"truth": {"model": "truth"}, "joint": keys("counts")},
        "scores": {"landmarks": [1.5], "window": 2, "subjects": 600},
    }
    _, folder = support.run_stages(support.write_yaml(tmp_path / "scored.yaml", study), tmp_path)
    summary = pd.read_csv(folder / "summary.csv").query("measure == 'mean'")
    auc = summary.query("parameter == 'auc of death 1.5 to 3.5'").set_index("method")["value"]
    assert auc["truth"] > 0.57 and auc["joint"] == pytest.approx(auc["truth"], abs=0.02)
    assert not summary["parameter"].str.contains("of flare").any()


@pytest.mark.parametrize(("model", "has_note"), [("cox", True), ("joint", False)])
def test_a_note_says_when_a_curve_has_no_se(model, has_note):
    method = ONE_CAUSE | {"model": model}
    curves = {"flares": CurveSpec(marginal="events", cause="flare", time=2)}
    spec = MODELS[model].model_validate(method)
    truth = converted(design("joint frailty"), spec, Estimands({}, {}, curves, {}))
    assert any("It has no SE for flares" in note for note in truth.notes) == has_note
