"""Data that must stop a fit, with one message that lists every fault."""

import numpy as np
import pandas as pd
import pytest

import jmsim
from tests import support
from tests.support import BIVARIATE


def put(frame, column, value, rows=(0,)):
    values = frame[column].astype(object if isinstance(value, str) else float)
    return frame.assign(**{column: values.mask(frame.index.isin(rows), value)})


FAULTS = {
    r"'time' is after .* or censoring: 1 row \(ids 1\).*after_event: drop": lambda d, s: (
        put(d, "time", 9),
        s,
        {},
    ),
    r"'id' has ids with no row in survival_data: 1 row \(ids 1\)": lambda d, s: (d, s[1:], {}),
    r"'id' is missing in 1 row": lambda d, s: (put(d, "id", np.nan), s, {}),
    r"'time' should have one value.*conflicting rows for 1 subject \(ids 1\)": lambda d, s: (
        d,
        pd.concat([s, put(s, "time", 2)[:1]]),
        {},
    ),
    r"data: the time 'time' is negative: 1 row": lambda d, s: (put(d, "time", -1), s, {}),
    r"survival_data: the time 'time' is missing: 2 rows \(ids 1, 2\)": lambda d, s: (
        d,
        put(s, "time", np.nan, [0, 1]),
        {},
    ),
    r"codes 1 \(119 rows\), 2 \(81 rows\).*Surv\(time, event == 2\)": lambda d, s: (
        d,
        s.assign(event=s["event"] + 1),
        {},
    ),
    r"There are no events": lambda d, s: (d, s.assign(event=0), {}),
    r"The status 'event' is missing": lambda d, s: (d, put(s, "event", np.nan), {}),
    r"'y1' should be numeric, but has text in 1 row: '<0.5'": lambda d, s: (
        put(d, "y1", "<0.5"),
        s,
        {},
    ),
    r"'x1' should be numeric, but has text.*factor\(x1\)": lambda d, s: (
        d,
        put(s, "x1", "high"),
        {},
    ),
    r"covariate 'x1' is missing: 1 row \(ids 1\).*missing_covariates: drop": lambda d, s: (
        d,
        put(s, "x1", np.nan),
        {},
    ),
    r"marker log\(y1\) is not finite: \d+ rows": lambda d, s: (
        d,
        s,
        {"longitudinal": "log(y1) ~ time"},
    ),
    r"term log\(time\) is not finite: 200 rows": lambda d, s: (
        d,
        s,
        {"longitudinal": "y1 ~ log(time)"},
    ),
    r"survival formula, 'x2' is constant": lambda d, s: (d, s.assign(x2=3), {}),
    r"formula of y1, 'x2' is constant or collinear": lambda d, s: (
        d.assign(x2=2 * d["x1"] + 1),
        s,
        {},
    ),
    r"no column 'x11'.*Did you mean 'x1'": lambda d, s: (
        d,
        s,
        {"survival": "Surv(time, event) ~ x11"},
    ),
    r"data has no column 'time'": lambda d, s: (d.drop(columns="time"), s, {}),
    r"holds dates": lambda d, s: (d.assign(time=pd.Timestamp("2020-01-01")), s, {}),
    r"y2 has no measurements": lambda d, s: (d.assign(y2=np.nan), s, {}),
    r"has 2 columns named 'x1'": lambda d, s: (pd.concat([d, d["x1"]], axis=1), s, {}),
    r"has no rows": lambda d, s: (d[:0], s, {}),
    r"the limit is 500": lambda d, s: (d, s, {"longitudinal": "y1 ~ factor(y2)"}),
    r"takes 1 to 50 markers": lambda d, s: (
        d,
        s,
        {"longitudinal": {f"m{k}": "y1 ~ 1" for k in range(51)}},
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_each_fault(bivariate, message):
    data, subjects, changes = FAULTS[message](*bivariate[:2])
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.JointModel(data, subjects, **BIVARIATE | changes)


def test_one_message_lists_them_all(bivariate):
    data = put(put(bivariate[0], "time", 9, [1]), "y2", "low")
    subjects = put(bivariate[1], "x1", np.nan, [5]).assign(event=lambda s: s["event"] + 1, x2=1)
    with pytest.raises(jmsim.InputError, match="6 faults") as caught:
        jmsim.JointModel(data, subjects[1:], **BIVARIATE)
    for part in (
        "no row in",
        "0/1",
        "'x1' is missing",
        "after the subject's",
        "has text",
        "'x2' is constant",
    ):
        assert part in str(caught.value)


def test_a_text_id_that_matches_nothing_is_named(bivariate):
    data, subjects = (frame.assign(id="UK-" + frame["id"].astype(str)) for frame in bivariate[:2])
    with pytest.raises(jmsim.InputError, match=r"ids with no row in.*UK-1\)"):
        jmsim.JointModel(data, subjects[1:], **BIVARIATE)
    with pytest.raises(jmsim.InputError, match="no subject UK-999"):
        jmsim.JointModel(data, subjects, **BIVARIATE).fit().predict_survival(subject="UK-999")


@pytest.mark.parametrize("levels", [[1, 2, 3], [0.5, 2.0, 7.0], ["-", "+", "++"]])
def test_a_factor_is_one_whatever_its_levels(bivariate, tmp_path, levels):
    data, subjects, _ = bivariate
    settings = BIVARIATE | {"survival": "Surv(time, event) ~ grade"}
    lettered = subjects.assign(grade=np.array(["a", "b", "c"])[subjects["id"] % 3])
    graded = subjects.assign(grade=pd.Categorical.from_codes(subjects["id"] % 3, levels))
    expected, fit = (jmsim.JointModel(data, s, **settings).fit() for s in (lettered, graded))
    support.assert_same_fit(fit, expected)
    assert fit.predict_survival([4], subject=2).equals(expected.predict_survival([4], subject=2))
    if isinstance(levels[0], str):
        graded.to_csv(tmp_path / "graded.csv", index=False)
        from_file = jmsim.JointModel(data, tmp_path / "graded.csv", **settings).fit()
        assert from_file.llf == pytest.approx(expected.llf)


def test_codes_that_may_be_a_factor_get_a_notice(bivariate, tmp_path, caplog):
    data, subjects, _ = bivariate
    jmsim.JointModel(data, subjects.astype({"x2": str}), **BIVARIATE)
    assert "the text in 'x2' was read as numbers" in caplog.text
    subjects.to_stata(tmp_path / "s.dta", value_labels={"x2": {0: "placebo", 1: "active"}})
    assert jmsim.read_table(tmp_path / "s.dta")["x2"].tolist() == subjects["x2"].tolist()
    assert "codes were read, not their labels" in caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"random": "(1 | id) + (0 + time | id)"}, "For uncorrelated random effects write"),
        ({"survival": "Surv(time, event) ~ cluster(x2)"}, r"cluster\(\) is not supported"),
        ({"survival": "Surv(time / 365, event) ~ x2"}, "in the same unit"),
        ({"survival": "Surv(time, outcome) ~ x2"}, 'as in outcome == "LABEL"'),
    ],
)
def test_r_habits_get_advice(bivariate, settings, message):
    data, subjects, _ = bivariate
    subjects = subjects.assign(outcome=np.where(subjects["event"], "Dead", "Alive"))
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.JointModel(data, subjects, **BIVARIATE | settings)


def test_the_options_to_drop(bivariate, caplog):
    data, subjects, _ = bivariate
    late = pd.concat([put(data, "x1", np.nan, [1]), data.tail(1).assign(time=99)])
    dropped = jmsim.JointModel(
        late,
        put(subjects, "x2", np.nan, [4]),
        **BIVARIATE,
        after_event="drop",
        missing_covariates="drop",
    )
    assert "after the event: 1 measurement" in caplog.text
    assert "missing covariates: 2 subjects (ids 2, 5)" in caplog.text
    clean = jmsim.JointModel(
        *(frame.query("id not in (2, 5)") for frame in (data, subjects)), **BIVARIATE
    )
    support.assert_same_fit(dropped.fit(), clean.fit(), 1e-12)


@pytest.mark.parametrize("spelling", [(False, True), ("No", "yes"), ("F", "T"), ("0", "1")])
@pytest.mark.parametrize("dtype", [None, "category"])
def test_spellings_of_a_status(bivariate, spelling, dtype):
    data, subjects, fit = bivariate
    status = pd.Series([spelling[code] for code in subjects["event"]], dtype=dtype)
    assert (
        jmsim.JointModel(data, subjects.assign(event=status), **BIVARIATE)
        .fit()
        .params.equals(fit.params)
    )


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ({2: 3}, r"Cause 2 has no events.*no gap"),
        ({2: 0}, r"Cause 2 has no events.*association: shared"),
        ({2: 1.5}, "a cause from 1 to"),
    ],
)
def test_cause_codes(codes, message):
    data, subjects, _ = support.reference("competing-risks/mixture-n200")
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.MixtureModel(
            data,
            subjects.assign(cause=subjects["cause"].astype(float).replace(codes)),
            **support.MIXTURE,
        )


def test_start_stop_rows_must_cover_the_follow_up():
    data, subjects, _ = support.reference("competing-risks/mixture-n200")
    rows = pd.concat([subjects.assign(start=0.0), subjects[:1].assign(start=7, time=8)])
    with pytest.raises(
        jmsim.InputError, match=r"(?s)Entry times.*ids 2.*leave a gap.*ids 1.*event before"
    ):
        jmsim.MixtureModel(
            data,
            put(rows, "start", 1e-4, [1]),
            **support.MIXTURE | {"survival": "Surv(start, time, cause) ~ x1"},
        )


@pytest.mark.parametrize(
    ("survival", "message"),
    [
        ("Surv(x2, time, event) ~ x1", "has entry times"),
        ("Surv(time, event) ~ strata(x2)", "strata"),
    ],
)
def test_a_model_without_entry_or_strata_refuses_them(bivariate, survival, message):
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.CopulaModel(*bivariate[:2], longitudinal="y1 ~ time", survival=survival)


def test_markers_with_the_same_terms_share_matrices_only_on_the_same_rows():
    data, subjects, _ = support.reference("joint/bivariate-n200")
    first, second = jmsim.JointModel(data, subjects, **support.BIVARIATE).data.markers
    assert first.fixed is second.fixed and not np.array_equal(first.y, second.y)
    gaps = data.assign(y1=data["y1"].mask(data.index == 1), y2=data["y2"].mask(data.index == 2))
    for marker in jmsim.JointModel(gaps, subjects, **support.BIVARIATE).data.markers:
        seen = gaps.dropna(subset=marker.name)
        assert marker.fixed.values[:, 1].tolist() == seen["time"].tolist()


def test_measurements_of_which_most_are_text_do_not_become_a_factor():
    data, subjects, _ = support.reference("joint/bivariate-n200")
    level = subjects["x1"].round(3).astype(str).mask(subjects["x1"] < 0.5, "<0.5")
    settings = BIVARIATE | {"survival": "Surv(time, event) ~ level"}
    with pytest.raises(jmsim.InputError, match=r"'level' should be numeric.*'<0\.5'"):
        jmsim.JointModel(data, subjects.assign(level=level), **settings)


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"survival": "Surv(event, time) ~ 1"}, "the status comes last"),
        ({"id": "id"}, "Set `id`"),
    ],
)
def test_a_slip_gets_the_advice_that_mends_it(changes, advice):
    data, subjects, _ = support.reference("joint/bivariate-n200")
    if "id" in changes:
        subjects = subjects.rename(columns={"id": "patient"})
    with pytest.raises(jmsim.InputError, match=advice):
        jmsim.JointModel(data, subjects, **BIVARIATE | changes)
