"""What formulas make of a model's own tables: missing values, labels, and columns called T."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jmsim import InputError
from jmsim.data.formula.expressions import parse_expression
from jmsim.data.prepare import prepare
from jmsim.data.table import Table
from jmsim.specs.models import JointSpec

DATA = pd.DataFrame(
    {
        "id": np.repeat([1, 2, 3, 4], 2),
        "time": [0, 1.0] * 4,
        "y": [1, 3, 2, 5, 4, 4, 9, 7.0],
        "old": [1, np.nan, 2, np.nan, 4, np.nan, np.nan, np.nan],
        "end": np.repeat([2, 3, 4, 5.0], 2),
        "state": np.repeat(["dead", "alive", "dead", "alive"], 2),
        "yn": np.repeat(["yes", "no", "no", "yes"], 2),
        "dose": np.repeat(["none", "10", "20", "10"], 2),
        "gene": np.repeat(["AA", "Aa", "aa", "AA"], 2),
        "w": np.repeat([1, np.nan, 5, 2], 2),
    }
)


def prepared(longitudinal="y ~ time", survival='Surv(end, state == "dead") ~ 1', data=DATA, **keys):
    """The table is small, so its outcomes serve as covariates too."""
    spec = JointSpec(longitudinal=longitudinal, survival=survival, **keys)
    return prepare(replace(spec.formulas(), allows_own_outcomes=True), [Table(data, "data")], None)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("time * yn", ["time", "yn", "time:yn"]),
        ("time + time:I(end > 3)", ["time", "time:I(end > 3)"]),
        ("time:yn", ["time:yn[no]", "time:yn[yes]"]),
        ("time:I(end > 3)", ["time:I(end > 3)[FALSE]", "time:I(end > 3)[TRUE]"]),
        ("time %in% state", ["time:state[alive]", "time:state[dead]"]),
        ("factor(dose)", ["factor(dose)[20]", "factor(dose)[none]"]),
        ("gene", ["gene[Aa]", "gene[AA]"]),
        ("I(end>3) + I(end > 3) + time + `time`", ["I(end>3)", "time"]),
    ],
)
def test_names(right, names):
    assert prepared(f"y ~ {right}").markers[0].fixed.names == ["Intercept", *names]


def test_a_marker_is_missing_only_where_its_value_is():
    assert prepared("ifelse(time == 0, old, y) ~ 1").markers[0].y.tolist() == [1, 3, 2, 5, 4, 4, 7]
    assert prepared("ifelse(y > 5, NA, y) ~ 1").markers[0].y.tolist() == [1, 3, 2, 5, 4, 4]
    assert prepared("pmax(old, 2) ~ 1").markers[0].y.tolist() == [2, 2, 4]
    assert prepared("scale(old) ~ 1").markers[0].y.std(ddof=1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("term", "ids"),
    [
        ("I(w > 1)", [1, 3, 4]),
        ("I(w != 5)", [1, 3, 4]),
        ("ifelse(w > 1, 1, 0)", [1, 3, 4]),
        ("cut(w, c(0, 1, 9))", [1, 3, 4]),
        ("I(w > 2 | end == 3)", [1, 2, 3, 4]),
        ("ifelse(is.na(w), 0, w)", [1, 2, 3, 4]),
        ("pmin(w, end, na.rm = TRUE)", [1, 2, 3, 4]),
    ],
)
def test_a_covariate_is_missing_only_where_its_term_is(term, ids):
    assert prepared(f"y ~ {term}", missing_covariates="drop").ids.tolist() == ids


def test_a_missing_value_in_no_list_is_told_of(caplog):
    assert prepared(survival="Surv(end, w %in% 1:2) ~ 1").events.status.tolist() == [1, 0, 0, 1]
    assert "'w' is missing in 1 row" in caplog.text


def test_no_function_writes_to_the_data():
    data = DATA.copy(deep=True)
    marker = prepared("pmax(y, time, end) ~ pmin(end, y, time)", data=data).markers[0]
    assert_allclose(marker.y, DATA[["y", "time", "end"]].max(axis=1))
    pd.testing.assert_frame_equal(data, DATA)
    with pytest.raises(InputError, match="too many arguments"):
        parse_expression("sqrt(y, time)")


def test_a_column_called_t_or_f_comes_before_the_constant():
    data = DATA.assign(F=DATA["end"], T=DATA["end"], t=7.0)
    model = prepared("y ~ I(time * F)", 'Surv(T, yn == "yes") ~ 1', data)
    assert_allclose(model.markers[0].fixed.values[:, 1], DATA["time"] * DATA["end"])
    assert model.events.time.tolist() == [2, 3, 4, 5]
    truth = prepared(survival="Surv(end, yn == T) ~ 1", data=data.drop(columns="T"))
    assert truth.events.status.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"survival": 'Surv(end, state != "censored") ~ 1'}, "no label 'censored'.*alive, dead"),
        ({"survival": 'Surv(end, !state %in% c("alve")) ~ 1'}, "Did you mean 'alive'"),
        ({"longitudinal": 'y ~ ifelse(end == "late", y, time)'}, "no label 'late'"),
        ({"longitudinal": 'y ~ I(state > "b")'}, "labels have no order"),
        ({"longitudinal": "y ~ I(end == c(2, 3))"}, "write %in%"),
        ({"longitudinal": "y ~ cut(end, c(2, 4, 6))"}, "2 is in no interval.*include.lowest"),
        ({"longitudinal": "y ~ log(state)"}, "'state' should be numeric"),
        ({"longitudinal": "y ~ poly(time, 2)"}, "less than the number of distinct"),
        ({"longitudinal": "y ~ poly(end, time)"}, "degree should be one number"),
        ({"longitudinal": "y ~ ns(end, knots = 9)"}, "between 2 and 5"),
        ({"longitudinal": "y ~ I(1:3)"}, "one value for each row"),
        ({"longitudinal": "y ~ mean(time):c(1, 2)"}, "one value for each row"),
    ],
)
def test_refusals_give_the_true_cause(keys, message):
    with pytest.raises(InputError, match=message):
        prepared(**keys)


def test_a_label_that_is_absent_beside_one_that_is_present_gets_a_notice(caplog):
    model = prepared(survival='Surv(end, state == "dead" | state == "transplant") ~ 1')
    assert model.events.status.tolist() == [1, 0, 1, 0]
    assert "no label 'transplant'" in caplog.text


def test_a_row_for_which_a_condition_is_missing_does_not_meet_it():
    kept = Table(DATA, "data").rows_where(parse_expression("w != 5"))
    assert DATA["id"][kept].unique().tolist() == [1, 4]


def test_columns_are_counted_before_they_are_built():
    n = 400_000
    data = pd.DataFrame({"id": np.arange(n), "time": 0.0, "y": np.arange(n), "end": 1.0})
    data = data.assign(a=data["id"] % 400, b=data["id"] % 397)
    with pytest.raises(InputError, match="158800 columns; the limit is 500"):
        prepared("y ~ factor(a) * factor(b)", "Surv(end, a > 9) ~ 1", data)
