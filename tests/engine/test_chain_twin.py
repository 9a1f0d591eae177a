"""Predictions and curves of event histories, against the plain forward equations."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jmsim
from jmsim.prediction.predict import predict
from jmsim.prediction.table import rows_to_predict
from jmsim.structure.histories import Histories
from tests import history_designs
from tests.twins import forward as twin

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
FLARES = {"flare": ("alive", "alive", True), "death": ("alive", "death", False)}
MODELS = {
    "joint frailty": FLARES,
    "counts": FLARES,
    "reversible": {
        "relapse": ("well", "ill", False),
        "recovery": ("ill", "well", True),
        "death": ("ill", "dead", False),
    },
}
fitted = cache(history_designs.fit)


def causes_of(values, transitions, arm):
    frailty = np.sqrt(values["covariance:frailty,frailty"]) * NODES

    def cause(place, name, source, target, resets):
        rate, shape = np.exp(values[f"baseline:{name}:log_rate"]), values[f"baseline:{name}:shape"]
        loading = values.get(f"association:{name}:frailty", 1.0 * (place == 0))
        of_count = values.get(f"survival:{name}:pmin(previous_flare, 3)", 0.0)
        level = values[f"survival:{name}:arm"] * arm + loading * frailty
        return twin.Cause(
            source,
            target,
            resets,
            lambda t: rate * t**shape,
            lambda count: level + of_count * count,
        )

    return [cause(place, name, *own) for place, (name, own) in enumerate(transitions.items())]


@pytest.mark.parametrize("name", MODELS)
def test_a_prediction_is_the_mean_of_the_forward_equations_given_the_history(name):
    fit = fitted(name)
    causes = causes_of(fit.params, MODELS[name], arm=1)
    most = 3 * (name == "counts")
    second = 2 if name == "reversible" else 1
    rows = [(0, 0.3, 1), (0.3, 0.7, second), (0.7, 1.1, 1), (1.1, 1.5, 0)]
    history = pd.DataFrame(rows, columns=["start", "time", "event"]).assign(id=1, arm=1)
    given, position = twin.likelihood(causes, rows, first=causes[0].source, most=most)
    weights = WEIGHTS * given / (WEIGHTS @ given)
    chances, events = twin.forward(causes, {position: 1.0}, 1.5, 2.5, most=most)
    _, first = twin.forward(causes, {position: 1.0}, 1.5, 2.5, most=most, stop_at=0)

    asked = {"data": history, "draws": 0}
    assert fit.predict_events(2.5, **asked)["events"].to_numpy() == pytest.approx(
        events @ weights, rel=3e-3
    )
    assert fit.predict_incidence(2.5, **asked)["incidence"][0] == pytest.approx(
        first[0] @ weights, abs=1e-3
    )
    states = fit.predict_states(2.5, **asked)
    expected = [twin.in_state(chances, state) @ weights for state in states["state"]]
    assert states["probability"].to_numpy() == pytest.approx(expected, abs=1e-3)
    assert fit.predict_survival(2.5, **asked)["survival"].item() == pytest.approx(
        1 - expected[-1], abs=1e-3
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_true_curve_is_their_mean_from_time_zero(name):
    design = history_designs.design(name)
    causes = causes_of(design.truth, MODELS[name], arm=1)
    start = {(causes[0].source, 0, (0.0,) * len(causes)): 1.0}
    chances, events = twin.forward(causes, start, 0, 1.5, most=3 * (name == "counts"))
    first, last = next(iter(MODELS[name])), causes[-1].target
    found = design.marginal("events", 1.5, cause=first, set={"arm": 1})["estimate"].item()
    assert found == pytest.approx(events[0] @ WEIGHTS, rel=3e-3)
    found = design.marginal("state", 1.5, state=last, set={"arm": 1})["estimate"].item()
    assert found == pytest.approx(twin.in_state(chances, last) @ WEIGHTS, abs=5e-4)


@pytest.mark.parametrize("right", [np.nan, 1.6])
def test_after_an_examination_the_subject_may_have_fallen_ill_at_any_time(right):
    hazards = history_designs.illness_death()
    design = jmsim.JointDesign(
        subjects=200,
        covariates=history_designs.ARM,
        frailty={"sd": 0.8, "loadings": {"illness": 1, "death": 0.5, "later": -0.7}},
        clock="reset",
        examinations={"illness": [1, 2, 3, 4]},
        **hazards,
    )
    states = {"illness": ("healthy", "ill", False), "death": ("healthy", "dead", False)}
    causes = causes_of(design.truth, states | {"later": ("ill", "dead", True)}, arm=0)

    healthy, position = twin.likelihood(causes, [(0, 1, 0)], first="healthy")
    chances, _ = twin.forward(causes, {position: healthy}, 1, 1.6)
    if right == 1.6:
        chances = {position: own for position, own in chances.items() if position[0] == "ill"}
    chances, _ = twin.forward(causes, chances, 1.6, 2, steps=20)
    alive = {position: own for position, own in chances.items() if position[0] != "dead"}
    later, _ = twin.forward(causes, alive, 2, 3, steps=30)
    total = sum(alive.values()) @ WEIGHTS

    # These data would hardly identify the frailty, so the prediction is from the true values.
    keys = history_designs.keys("unseen illness", longitudinal=None, random=None)
    model = jmsim.JointModel(design.simulate(1)[1], **keys)
    subject = pd.DataFrame({"id": [1], "arm": [0], "left": [1.0], "right": [right]})
    rows = rows_to_predict(model, wanted=None, data=subject, survival_data=None)
    histories = Histories.of(rows, "time", rows.kept, landmark=np.array([2.0]))
    found = predict(design.population, histories, "states", np.array([[2.0, 3.0]])).value[0, 1]
    expected = [twin.in_state(own, "ill") @ WEIGHTS / total for own in (alive, later)]
    assert found == pytest.approx(expected, abs=2e-3)
    assert expected[0] > 0.05
