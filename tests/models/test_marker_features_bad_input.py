"""What a marker with several predictors, or a transformed association, is refused for."""

import numpy as np
import pandas as pd
import pytest

import jmsim
from tests import support
from tests.marker_designs import LOG_SD, ZEROS, design_of, model_of
from tests.models.test_marker_features import fitted


def refusal(name, change=None, **keys):
    data, subjects = design_of(name).simulate(seed=1)
    with pytest.raises(jmsim.InputError) as caught:
        jmsim.JointModel(change(data) if change else data, subjects, **model_of(name) | keys)
    return " ".join(str(caught.value).split())


def with_value(value):
    return lambda data: data.assign(y=np.where(data["id"] == 7, value, data["y"]))


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("own variance", lambda data: data[data["time"] == 0], "too few measurements of y to"),
        ("two parts", lambda data: data.assign(y=data["y"] + 1), "y has no zeros among its"),
        ("two parts", with_value(-2), "should be 0 or above, but is -2"),
        ("two parts", lambda data: data.assign(y=1 * (data["y"] > 0)), "Use family: binary"),
        ("two parts", lambda data: data.assign(y=data["y"] * data["arm"]), "where it is above 0"),
        ("count hurdle", with_value(-1), "should be a whole number from 0 on"),
        ("binomial", with_value(6), "more successes than trials"),
        ("binomial", with_value(-1), "the successes are negative"),
        ("binomial", with_value(0.5), "should be whole numbers"),
    ],
)
def test_data(name, change, words):
    assert words in refusal(name, change)


def test_a_fault_in_some_rows_names_their_subject():
    assert "7" in refusal("binomial", with_value(6)).partition("negative")[2]


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        (
            "own variance",
            {"trajectory": "random"},
            "sd is a function of the whole linear predictor",
        ),
        ("binomial", {"trajectory": "random"}, "needs trajectory: whole"),
        ("own variance", {"log_sd": "~ arm"}, "sd needs a subject-specific log SD of y"),
        ("own variance", {"log_sd": None}, "Give y a random effect in log_sd"),
        ("own variance", {"log_sd": "~ 1 | id"}, "put random effects in brackets"),
        ("own variance", {"log_sd": "~ (1 | centre)"}, "grouped by 'centre'"),
        ("own variance", {"log_sd": {"z": "~ 1"}}, "there is no such marker"),
        ("own variance", {"log_sd": "~ age + (1 | id)"}, "no column 'age'"),
        ("own variance", {"zero": "~ 1"}, "Choose a hurdle family"),
        ("own variance", {"log_sd": "~ I(y^2) + (1 | id)"}, "depend on its own measurement"),
        ("two parts", {"longitudinal": "log(y + 1) ~ time"}, "takes the logarithm itself"),
        ("two parts", {"family": "gamma", "zero": None, "association": "value"}, "true zeros"),
        ("two parts", {"family": "zero_inflated_poisson"}, "The nearest is hurdle-poisson"),
        ("t", {"log_scale": "~ (1 | id)", "association": "sd"}, "exp(log_scale)"),
        ("t", {"association": "plogis(value)"}, "It is called expit here"),
        ("t", {"log_sd": "~ arm"}, "a t marker has no log SD. It takes log_scale"),
        ("t", {"association": "expit(shared)"}, "shared cannot be transformed"),
        ("t", {"association": "exp(arm)"}, "should hold one association"),
        ("t", {"association": "logsd"}, "log_sd"),
        ("binomial", {"family": "poisson"}, "cbind(y, 5 - y) needs family: binomial"),
        ("binomial", {"longitudinal": "y ~ time"}, "is written cbind(successes, failures)"),
        ("binomial", {"longitudinal": "cbind(y) ~ time"}, "cbind(successes, failures)"),
    ],
)
def test_keys(name, keys, words):
    assert words in refusal(name, **keys)


@pytest.mark.parametrize(
    ("marker", "words"),
    [
        ({"sd": 1, "log_sd": LOG_SD}, "Or else give its log_sd"),
        ({"sd": 1, "zero": ZEROS}, "Choose a hurdle family"),
        ({"family": "hurdle-poisson"}, "zero: a hurdle-poisson marker needs this"),
        ({"family": "t", "scale": 1}, "df: a t marker needs this"),
        ({"family": "binomial"}, "trials: a binomial marker needs this"),
        ({"family": "gamma", "shape": 2, "log_shape": LOG_SD}, "give this or log_shape"),
        ({"log_sd": {"coefficients": {"age": 1}}}, "there is no covariate 'age'"),
        ({"log_sd": LOG_SD}, "2 random effects: y.Intercept, y.log_sd.Intercept"),
    ],
)
def test_a_designs_marker(marker, words):
    with pytest.raises(jmsim.InputError, match=words):
        design_of("t", markers={"y": {"coefficients": {"time": 1}} | marker})


def test_methods_that_do_not_take_them_say_so():
    fit, data, subjects = fitted("own variance")
    for algorithm in ("laplace", "mcem"):
        with pytest.raises(jmsim.InputError, match=f"algorithm: {algorithm} .* take"):
            fit.model.fit(algorithm=algorithm)
    keys = {key: value for key, value in model_of("own variance").items() if key != "baseline"}
    with pytest.raises(ValueError, match="no transformed association, such as sd"):
        support.comparator("two-stage", data, subjects, **keys)
    with pytest.raises(jmsim.InputError, match="scale='zero' needs a hurdle"):
        fit.predict_markers([1], subject=1, scale="zero")
    with pytest.raises(jmsim.InputError, match="is for a marker"):
        fit.predict_survival([4], subject=1, landmark=0, interval="measurement")


def test_a_mean_that_is_infinite_is_refused():
    marker = {"family": "hurdle-lognormal", "coefficients": {"time": 1}, "log_sd": LOG_SD}
    markers = {"y": marker | {"zero": ZEROS}}
    design = design_of("two parts", markers=markers, random_effects={"sd": [1, 0.4, 1]})
    with pytest.raises(jmsim.InputError, match="its mean is infinite"):
        design.marginal("marker", [1])


def test_a_covariate_may_still_be_called_sd():
    data, subjects = design_of("t").simulate(seed=1)
    keys = model_of("t") | {"association": ["value", "sd:value"]}
    model = jmsim.JointModel(data, subjects.assign(sd=subjects["arm"]), **keys)
    assert "association:y:value:sd" in model.fit("none").params


def refitted(change, **keys):
    _, data, subjects = fitted("own variance")
    return jmsim.JointModel(change(data), subjects, **model_of("own variance") | keys).fit()


def test_a_mistyped_value_is_traced_to_its_subject():
    with pytest.warns(
        jmsim.FitWarning, match="over 5 SDs from that of other subjects for the ids 1\\."
    ):
        refitted(lambda data: data.assign(y=data["y"] + 100 * (data.index == 0)))


def test_copied_rows_get_a_caution_and_readings_do_not(caplog):
    _, data, subjects = fitted("own variance")
    jmsim.JointModel(data, subjects, **model_of("own variance"))
    assert "repeat the id" not in caplog.text
    once = data.drop_duplicates(["id", "time"])
    jmsim.JointModel(pd.concat([once, once]), subjects, **model_of("own variance"))
    assert f"{len(once):,} rows of y repeat the id, time and value" in caplog.text


def test_a_variance_that_may_be_zero_is_reported():
    design = design_of("own variance", random_effects={"sd": [0.8, 0.1]})
    with pytest.warns(jmsim.FitWarning, match="within two SEs of zero"):
        jmsim.JointModel(*design.simulate(seed=1), **model_of("own variance")).fit()


def test_a_transform_of_raw_values_is_refused():
    with pytest.raises(jmsim.FitError, match="is for a marker on a log or logit scale"):
        refitted(lambda data: data.assign(y=data["y"] + 140), association="exp(value)")
