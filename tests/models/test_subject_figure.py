"""One subject's figure shows its measurements, and the numbers that the predictions give."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim import InputError

PBC = jmsim.load_dataset("pbc")
DEATH = "Surv(years, status == 2) ~ age"
MODEL = {"time": "year", "longitudinal": "log(bili) ~ year", "survival": DEATH}


@pytest.fixture(scope="module")
def fit():
    return jmsim.JointModel(PBC, random="~ year", **MODEL).fit()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def points(ax, *, used, symbol="o"):
    colour = "black" if used else "white"
    lines = [line for line in ax.lines if line.get_marker() == symbol]
    (line,) = [line for line in lines if line.get_markerfacecolor() == colour]
    return line.get_xydata()


def legend_of(axes):
    return [text.get_text() for text in axes[0, 0].figure.legends[0].get_texts()]


@pytest.mark.parametrize("interval", ["subject", "mean"])
def test_each_panel_has_its_landmarks_prediction(fit, interval):
    asked = {"subject": 2, "draws": 20, "level": 0.8, "interval": interval}
    axes = fit.plot_subject(landmark=[1, 6], horizon=12, **asked)
    visits = PBC.query("id == 2").assign(bili=lambda rows: np.log(rows["bili"]))[["year", "bili"]]
    for (above, below), landmark in zip(axes.T, [1, 6], strict=True):
        assert_allclose(points(above, used=True), visits[visits["year"] <= landmark])
        assert_allclose(points(above, used=False), visits[visits["year"] > landmark])
        for ax, predict in ((above, fit.predict_markers), (below, fit.predict_survival)):
            times, curve = ax.lines[0].get_data()
            expected = predict(times, landmark=landmark, **asked)
            assert_allclose(curve, expected.iloc[:, -4], atol=1e-6)
            band = ax.collections[0].get_paths()[0].vertices[:, 1]
            assert_allclose(band.min(), expected["ci_low"].min(), atol=1e-6)
        assert (times[0], times[-1]) == (landmark, 12)
    assert legend_of(axes)[-1].startswith(f"80% interval for the {interval}")


def test_new_rows_and_a_fit_without_its_data(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    rows = PBC.query("id == 2")[["year", "bili", "age"]]
    axes = jmsim.load_fit(tmp_path / "fit.json").plot_subject(data=rows, draws=0)
    assert [ax.get_title()[9:] for ax in axes[0]] == ["0", "4.901", "8.833"]
    own = fit.plot_subject(2, draws=0)
    assert_allclose(axes[1, 1].lines[0].get_xydata(), own[1, 1].lines[0].get_xydata())
    assert not any("interval" in text for text in legend_of(axes))


def test_several_families_and_causes_with_users_text():
    data = PBC.assign(liver=PBC["hepato"].map({0: "$normal^$", 1: "large"}), weeks=2.0)
    fit = jmsim.JointModel(
        data.query("id <= 120"),
        time="year",
        longitudinal=["bili ~ year", "liver ~ year", "stage ~ year + offset(log(weeks))"],
        family={"bili": "normal", "liver": "binary", "stage": "poisson"},
        detection_limits={"bili": {"lower": 1}},
        covariance="diagonal",
        survival={"_$death^$": DEATH, "transplant": "Surv(years, status == 1) ~ 1"},
        association={"bili": "value", "liver": [], "stage": []},
    ).fit(se="none")
    axes = fit.plot_subject(2, landmark=3, labels={"bili": "$_$", "year": "$^$"})
    axes[0, 0].figure.savefig(io.BytesIO())  # As mathematics, that text could not be drawn.
    assert axes.shape == (4, 1)
    assert len(points(axes[0, 0], used=True, symbol="v")) == 2
    assert "large" in [tick.get_text() for tick in axes[1, 0].get_yticklabels()]
    assert_allclose(points(axes[2, 0], used=True)[:, 1], 1.5)
    assert {r"_\$death^\$", "transplant", "Below the detection limit"} < set(legend_of(axes))
    expected = fit.predict_incidence([fit.model.structure.follow_up.end], subject=2, landmark=3)
    ends = [line.get_ydata()[-1] for line in axes[3, 0].lines[:2]]
    assert_allclose(ends, expected["incidence"], atol=1e-4)


def test_a_marker_with_a_mean_for_each_visit_is_drawn_at_those():
    fit = jmsim.CopulaModel(
        jmsim.load_dataset("aids"),
        time="month",
        longitudinal="cd4 ~ factor(month)",
        survival="Surv(months, death) ~ drug",
    ).fit()
    axes = fit.plot_subject(13, landmark=6, draws=5)
    assert list(axes[0, 0].lines[0].get_xdata()) == [0, 2, 6, 12, 18]
    assert "Population mean" in legend_of(axes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Name a subject"),
        ({"subject": [1, 2]}, "one subject, not of 2 subjects"),
        ({"subject": 2, "landmark": 5, "horizon": 4}, "horizon, 4, should be after the landmark 5"),
        ({"subject": 2, "horizon": [4, 5]}, "horizon should be one time"),
        ({"subject": 2, "landmark": range(13)}, "13 landmarks; the limit is 12"),
        ({"subject": 2, "labels": {"billi": "B"}}, "no 'billi' to label. Did you mean 'bili'"),
    ],
)
def test_what_is_refused(fit, arguments, message):
    with pytest.raises(InputError, match=message):
        fit.plot_subject(draws=0, **arguments)
    assert not plt.get_fignums()
