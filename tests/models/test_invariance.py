"""What must not change a fit: the order of rows, units, the spelling of ids, and threads."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jmsim
from tests import support

each_family = pytest.mark.parametrize("family", support.FAMILIES)


def fit(family, data, subjects=None, **changes):
    return getattr(jmsim, family)(data, subjects, **support.FAMILIES[family][1] | changes).fit()


@cache
def tidy_form(family):
    data, subjects, _ = support.reference(support.FAMILIES[family][0])
    return data, subjects, fit(family, data, subjects)


@each_family
@given(seed=st.integers(0, 999))
def test_rows_and_columns_in_any_order(family, seed):
    *frames, expected = tidy_form(family)
    shuffled = [
        f.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
        for f in frames
    ]
    assert fit(family, *shuffled).tidy().equals(expected.tidy())


@each_family
@given(
    unit=st.sampled_from([1 / 12, 12, 365.25, 86400]),
    shift=st.floats(-1e6, 1e6),
    scale=st.floats(1e-3, 1e9),
)
def test_units_of_time_and_of_covariates(family, unit, shift, scale):
    *frames, expected = tidy_form(family)
    moved = fit(
        family, *(f.assign(time=f["time"] * unit, x2=(f["x2"] + shift) * scale) for f in frames)
    )
    assert not moved.warnings
    terms = expected.tidy().query("term != 'Intercept' and term != 'rho_y'").dropna().index
    assert_allclose(
        moved.tidy().loc[terms, "statistic"],
        expected.tidy().loc[terms, "statistic"],
        rtol=2e-3,
        atol=2e-3,
    )
    jacobian = expected.n_events * np.log(unit) * (family == "CopulaModel")
    assert moved.llf + jacobian == pytest.approx(expected.llf, abs=1e-3)


def test_units_of_a_marker():
    data, subjects, expected = tidy_form("JointModel")
    moved = fit("JointModel", data.assign(y1=1e9 + 1e5 * data["y1"]), subjects)
    assert moved.params["association:y1:value"] * 1e5 == pytest.approx(
        expected.params["association:y1:value"], rel=1e-4
    )


@each_family
def test_text_ids_with_leading_zeros_and_gaps(family):
    *frames, expected = tidy_form(family)
    renamed = fit(family, *(f.assign(id=(f["id"] * 7).map("{:05}".format)) for f in frames))
    support.assert_same_fit(renamed, expected, 1e-9)
    assert renamed.fitted()["id"].tolist() == (frames[0]["id"] * 7).map(
        "{:05}".format
    ).tolist() * len(expected.sigma)


@each_family
def test_one_table_that_repeats_the_event_columns(family):
    data, subjects, expected = tidy_form(family)
    survival = support.FAMILIES[family][1]["survival"].replace("time", "exit")
    merged = data.merge(subjects.rename(columns={"time": "exit"}))
    support.assert_same_fit(fit(family, merged, survival=survival), expected, 1e-9)


def test_missing_marker_values_and_a_table_for_each_marker(caplog):
    data, subjects, _ = tidy_form("JointModel")
    gaps = data.assign(
        y1=data["y1"].mask(data.index % 3 == 0), y2=data["y2"].mask(data.index % 4 == 0)
    )
    gaps = gaps[gaps["id"] > 3]
    tables = {name: gaps[["id", "time", name]].dropna() for name in ("y2", "y1")}
    apart = fit("JointModel", tables, subjects)
    assert "only the survival part is used" in caplog.text
    assert "ids 1, 2, 3" in caplog.text
    assert apart.n_subjects == 200
    support.assert_same_fit(fit("JointModel", gaps, subjects), apart, 1e-9)


def test_a_measurement_exactly_at_the_event_time_is_used():
    data, subjects, _ = tidy_form("JointModel")
    extra = data.iloc[[0]].assign(time=subjects["time"][0] * (1 + 1e-12))
    assert len(fit("JointModel", pd.concat([data, extra]), subjects).fitted()) == 2 * (
        len(data) + 1
    )


@pytest.mark.parametrize(
    ("family", "study", "scenario"),
    [
        ("JointModel", "hickey2018", "normal-n200"),
        ("MixtureModel", "elashoff2007", "n200"),
        ("CopulaModel", "zhang2022", "ar1-n200"),
    ],
)
def test_threads_and_tasks_change_nothing(monkeypatch, family, study, scenario):
    frames = support.bundled_design(study, scenario, subjects=9000).simulate(1)
    model = getattr(jmsim, family)(*frames, **support.FAMILIES[family][1])
    alone = model.fit(threads=1)
    assert model.fit(threads=3).tidy().equals(alone.tidy())
    monkeypatch.setattr("jmsim.engine.numerics.threads._BLOCKS_IN_A_TASK", 1000)
    monkeypatch.setattr("jmsim.engine.copula.likelihood._SUBJECTS_IN_A_TASK", 10**6)
    support.assert_same_fit(model.fit(), alone, 1e-4)


@each_family
def test_the_bootstrap_depends_on_its_seed_alone(family):
    expected = tidy_form(family)[2]
    one, two, other = (
        expected.bootstrap(40, seed=s, threads=t, progress=False)
        for s, t in [(1, 1), (1, 2), (2, 2)]
    )
    assert one.tidy().equals(two.tidy())
    assert not one.bse.equals(other.bse)
    assert one.params.equals(expected.params)
    assert 0.85 < (one.bse / expected.bse).median() < 1.2
    assert_allclose(one.conf_int(0.1), one.bootstrap_estimates.quantile([0.05, 0.95]).T)
