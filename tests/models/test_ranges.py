"""A prediction far outside the fit's data gets a notice."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jmsim
from jmsim.data.ranges import notice_far_outside

PATIENT = pd.DataFrame({"id": 1, "year": [0, 1], "bili": [1.2, 2.5], "age": 55.0, "albumin": 3.5})
MODEL = {
    "time": "year",
    "longitudinal": "log(bili) ~ year + albumin",
    "survival": "Surv(years, status == 2) ~ age",
}


@pytest.fixture(scope="module")
def fit():
    return jmsim.JointModel(jmsim.load_dataset("pbc"), **MODEL).fit()


@pytest.fixture
def far(caplog):
    """What was said to be far outside a range, in a prediction."""

    def noticed(fit, **arguments):
        caplog.clear()
        fit.predict_survival(draws=0, **arguments)
        return [text.partition(". Is")[0] for text in caplog.messages if "far outside" in text]

    return noticed


@pytest.mark.parametrize(
    ("change", "notice"),
    [
        ({"age": 500}, "age is 500, far outside the fit's range of about 20 to 80"),
        ({"age": 5}, "age is 5, far outside the fit's range of about 20 to 80"),
        ({"bili": [20, 171]}, "bili is 171, far outside the fit's range of about 0 to 50"),
        ({"albumin": 35}, "albumin is 35, far outside the fit's range of about 1 to 9"),
    ],
)
def test_the_notice_is_the_same_from_a_fit_without_its_data(fit, far, tmp_path, change, notice):
    fit.save(tmp_path / "fit.json")
    jmsim.load_fit(tmp_path / "fit.json").save(tmp_path / "again.json")
    for each in (fit, jmsim.load_fit(tmp_path / "again.json")):
        assert far(each, data=PATIENT.assign(**change)) == [notice]


def test_there_is_none_for_values_that_are_near_or_not_used(fit, far):
    pbc = jmsim.load_dataset("pbc")
    assert far(fit, data=pbc) == []
    assert far(fit, data=PATIENT.assign(age=90)) == []
    assert far(fit, data=PATIENT.assign(bili=[1, 900], albumin=[3, 35]), landmark=0.5) == []
    assert far(fit, data=pd.concat([PATIENT, PATIENT.assign(id=2, age=500)]), subject=1) == []
    assert far(fit, subject=2, survival_data=pd.DataFrame({"id": [2], "age": [500]}))


def test_years_are_noticed_where_the_fit_had_days(fit, far):
    in_days = jmsim.load_dataset("pbc").eval("age = age * 365.25")
    assert far(fit.refit(data=in_days), data=PATIENT)[0].startswith("age is 55, far outside")


def test_a_saved_range_is_no_subjects_value(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    saved = json.loads((tmp_path / "fit.json").read_text())["content"]["learnt"]["ranges"]
    assert saved == {"albumin": [1, 9], "age": [20, 80], "bili": [0, 50]}


def test_a_file_without_ranges_predicts_without_a_notice(far):
    released = jmsim.load_fit(Path(__file__).parents[1] / "released/saved-fits-1/joint.json")
    assert far(released, data=jmsim.load_dataset("pbc").query("id == 2").assign(age=500)) == []


def test_columns_may_be_single_values_lists_or_labels(fit, caplog):
    notice_far_outside(fit.model.ranges, {"age": 500, "bili": [1, np.nan], "albumin": "low"})
    assert [text[:10] for text in caplog.messages] == ["age is 500"]
