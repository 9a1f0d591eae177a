"""`marginal`, `contrast` and their plots, of fits."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import curve_cases, support
from tests.curve_cases import CAUSES, JOINT

pytestmark = pytest.mark.filterwarnings("ignore::jmsim.FitWarning")
NUMBERS = ["estimate", "std_error", "ci_low", "ci_high"]
EITHER = "Surv(time, event > 0) ~ arm"


@pytest.fixture(scope="module")
def trial():
    return curve_cases.design().simulate(1)


@pytest.fixture(scope="module")
def fit(trial):
    return jmsim.JointModel(*trial, **JOINT).fit()


def test_the_tables(fit):
    curves = fit.marginal("survival", [3, 0, 1], by="arm")
    assert list(curves) == ["arm", "time", *NUMBERS]
    assert curves[["arm", "time"]].to_numpy().tolist() == [
        [a, t] for a in (0, 1) for t in (3, 0, 1)
    ]
    assert curves.query("time == 0")[NUMBERS].to_numpy().tolist() == [[1, 0, 1, 1]] * 2
    later = curves.query("time > 0")
    assert ((later["ci_low"] < later["estimate"]) & (later["estimate"] < later["ci_high"])).all()
    control, treated = curves["estimate"].to_numpy().reshape(2, 3)
    difference = fit.contrast("survival", [3, 0, 1], by="arm")
    assert list(difference) == ["arm", "time", *NUMBERS, "p_value"]
    assert_allclose(difference["estimate"], treated - control, atol=1e-12)
    reverse = fit.contrast("survival", [3, 0, 1], by={"arm": [1, 0]}, scale="ratio")
    assert_allclose(reverse["estimate"], control / treated)
    edge = fit.contrast("survival", 3, "arm", "ratio")["p_value"].item()
    at_edge = fit.contrast("survival", 3, "arm", "ratio", level=1 - edge)
    assert at_edge["ci_low"].item() == pytest.approx(1)


def test_survival_and_the_incidences_add_to_one_and_the_parts_to_the_whole(fit):
    times = [0.3, 2, 4]
    total = fit.marginal("survival", times)["estimate"]
    for cause in CAUSES:
        total += fit.marginal("incidence", times, cause=cause)["estimate"]
    assert_allclose(total, 1, atol=1e-5)
    whole, direct, rest, share = (
        fit.contrast("rmst", 4, "arm", through=part)["estimate"].item()
        for part in (None, "direct", "markers", "share")
    )
    assert (direct + rest, rest / whole) == pytest.approx((whole, share))


def test_a_normal_markers_mean_has_the_error_of_its_coefficients_and_of_the_mean_of_x(fit, trial):
    x = trial[1]["x"]
    text = "longitudinal:y:Intercept + 2 * longitudinal:y:time + {} * longitudinal:y:x"
    known = fit.derive(text.format(x.mean())).iloc[0]
    fixed = fit.marginal("marker", 2, set={"arm": 0, "x": x.mean()}).iloc[0]
    assert_allclose(fixed[NUMBERS], known[NUMBERS], rtol=1e-6)
    sampled = fit.marginal("marker", 2, set={"arm": 0})["std_error"].item()
    of_x = fit.params["longitudinal:y:x"] ** 2 * x.var(ddof=0) / len(x)
    assert sampled**2 == pytest.approx(known["std_error"] ** 2 + of_x)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["joint", "mixture", "cox"])
def test_standard_errors_are_those_of_a_bootstrap(model, trial):
    keys = {
        "joint": JOINT,
        "mixture": {"longitudinal": "y ~ time", "survival": "Surv(time, event) ~ arm + x"},
        "cox": {"survival": CAUSES},
    }[model] | ({"fit": {"starts": 1}} if model == "mixture" else {})

    def curves(data, subjects):
        fit = support.comparator(model, data, subjects, **keys)
        first = fit.model.structure.cause_labels[0]
        tables = [fit.marginal("incidence", 2, cause=first), fit.contrast("rmst", 3, "arm")]
        return fit, pd.concat(tables)

    fit, ours = curves(*trial)
    resampled = [curves(*fit.model.resample(seed=k))[1]["estimate"] for k in range(300)]
    assert_allclose(ours["std_error"], np.std(resampled, axis=0), rtol=0.12)


def test_units_labels_and_the_order_of_rows_do_not_matter(fit, trial):
    def recoded(table):
        arm = table["arm"].map({0: "control", 1: "new $drug$"})
        return table.assign(time=365 * table["time"], x=50 + 10 * table["x"], arm=arm)[::-1]

    other = jmsim.JointModel(*map(recoded, trial), **JOINT | {"longitudinal": "y ~ time * arm + x"})
    same = fit.refit(longitudinal="y ~ time * arm + x").contrast("rmst", 3, "arm")
    in_days = other.fit().contrast("rmst", 3 * 365, "arm")
    assert in_days["arm"].tolist() == ["new $drug$"]
    assert_allclose(in_days[NUMBERS] / 365, same[NUMBERS], rtol=2e-3)


def test_many_subjects_are_stood_for_by_a_sample():
    data, subjects = curve_cases.design(6000).simulate(2)
    fit = support.comparator("cox", data, subjects, survival=f"{EITHER} + x + I(x^2)")
    table = fit.baseline_hazard(times=[2])
    predictor = np.column_stack([subjects["arm"], subjects["x"], subjects["x"] ** 2]) @ fit.params
    everyone = np.exp(-table["cumulative_hazard"].item() * np.exp(predictor)).mean()
    assert fit.marginal("survival", 2)["estimate"].item() == pytest.approx(everyone, abs=2e-5)


def test_a_saved_fit_gives_the_same(fit, trial, tmp_path):
    expected = fit.contrast("incidence", [1, 4], "arm", cause="death")
    fit.save(tmp_path / "whole.json", data=True)
    whole = jmsim.load_fit(tmp_path / "whole.json")
    assert_allclose(whole.contrast("incidence", [1, 4], "arm", cause="death"), expected)
    fit.save(tmp_path / "bare.json")
    bare = jmsim.load_fit(tmp_path / "bare.json")
    for data in (trial[0], trial[1][["arm", "x"]]):  # Long with ids, or a row for each subject.
        found = bare.contrast("incidence", [1, 4], "arm", cause="death", data=data)
        assert_allclose(found["estimate"], expected["estimate"])
        assert_allclose(found["std_error"], expected["std_error"], rtol=0.01)
    with pytest.raises(jmsim.InputError, match=r"saved without its data.*'x'"):
        bare.marginal("survival", 1, set={"arm": 1})
    assert bare.plot_marginal("survival", {"arm": [0, 1]}, set={"x": 0}).get_ylabel() == "survival"


def test_a_file_without_data_does_not_hold_the_last_subjects_covariates(trial, tmp_path):
    """The last jump's slopes are minus the covariates of its risk set, less their means."""
    subjects = trial[1].query("event > 0")
    fit = support.comparator("cox", subjects, None, survival="Surv(time, event > 0) ~ x")
    last = subjects["x"].mean() - subjects.sort_values("time")["x"].iloc[-1]
    assert fit.raw_estimate.jump_covariance().slopes[0][-1, 0] == pytest.approx(last)
    fit.save(tmp_path / "fit.json")
    saved = jmsim.load_fit(tmp_path / "fit.json").raw_estimate.jump_covariance()
    assert np.abs(saved.slopes[0] - last).min() > 1e-3


@pytest.mark.parametrize(
    ("model", "keys", "quantities"),
    [
        ("mixed", {"longitudinal": "y ~ time * arm", "random": "~ time"}, ["marker"]),
        ("gls", {"longitudinal": "y ~ time * arm"}, ["marker"]),
        ("weibull", {"survival": EITHER}, ["survival"]),
        ("cox", {"survival": EITHER}, ["survival"]),
        ("kaplan-meier", {"survival": EITHER}, ["survival"]),
        ("two-stage", JOINT, ["marker", "survival"]),
        ("copula", {"longitudinal": "y ~ time * arm", "survival": EITHER}, ["marker", "survival"]),
        ("frailty-mixture", {"survival": "Surv(time, event) ~ arm"}, ["survival"]),
        ("cox-locf", {"longitudinal": "y ~ 1", "survival": EITHER}, []),
        ("landmark-cox", {"longitudinal": "y ~ 1", "survival": EITHER}, []),
    ],
)
def test_each_comparator_gives_what_it_implies_and_refuses_the_rest(model, keys, quantities, trial):
    fit = support.comparator(model, *trial, **keys)
    assert fit.model.title in str(fit)
    for quantity, tolerance in (("marker", 0.4), ("survival", 0.08)):
        if quantity not in quantities:
            with pytest.raises(jmsim.InputError, match=f"The {model} model implies no"):
                fit.marginal(quantity, 2)
            continue
        true = curve_cases.design().marginal(quantity, 2, "arm")["estimate"]
        table = fit.marginal(quantity, 2, "arm")
        assert_allclose(table["estimate"], true, atol=tolerance)
        assert (table["std_error"] > 0).all() == (model != "frailty-mixture")
        fit.plot_marginal(quantity, "arm")
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (("survivl", 1), {}, "no quantity 'survivl'. Did you mean 'survival'"),
        (("survival", -1), {}, "times should be one time from 0 on"),
        (("survival", 4.5), {}, "Follow-up ends at 4, and an unspecified baseline"),
        (("survival", 1, "trt"), {}, "no covariate 'trt'"),
        (("survival", 1, "time"), {}, "no covariate 'time'"),
        (("survival", 1, "x"), {}, "'x' has 300 distinct values"),
        (("survival", 1, ["arm", "x"]), {}, "by should be one covariate"),
        (("survival", 1, {"arm": 1}), {}, "by should be one covariate"),
        (("survival", 1, {"arm": [0, 2]}), {}, "'arm' has no level 2, but only 0, 1"),
        (("survival", 1), {"set": {"arm": "drug"}}, "drug"),
        (("survival", 1), {"set": {"x": np.nan}}, "'x' cannot be set to nan"),
        (("survival", 1), {"set": {"x": [1, 2]}}, "Set 'x' to one value"),
        (("survival", 1, "arm"), {"set": {"arm": 1}}, "both `by` and `set`"),
        (("survival", 1), {"marker": "y"}, "`marker` goes with the quantity marker"),
        (("survival", 1), {"data": pd.DataFrame({"arm": [0]})}, "data has no column 'x'"),
        (("incidence", 1), {}, "Say which `cause` is wanted: death, relapse"),
        (("incidence", 1), {"cause": "dead"}, "no cause 'dead'. Did you mean 'death'"),
        (("marker", 1), {"marker": "z"}, "no marker 'z'"),
        (("marker", 1), {"level": 95}, "level should be between 0 and 1"),
    ],
)
def test_bad_input(fit, arguments, keywords, message):
    with pytest.raises(jmsim.InputError, match=message):
        fit.marginal(*arguments, **keywords)


def test_what_a_model_cannot_say_of_a_treatment(fit, trial):
    as_joinerml = fit.refit(trajectory="random")
    with pytest.raises(jmsim.InputError, match="depends only on the random part of y"):
        as_joinerml.contrast("rmst", 3, "arm", through="direct")
    without_arm = as_joinerml.refit(survival="Surv(time, event > 0) ~ x")
    with pytest.raises(jmsim.InputError, match="the rmst does not depend on 'arm'"):
        without_arm.contrast("rmst", 3, "arm")
    cox = support.comparator("cox", *trial, survival=EITHER)
    with pytest.raises(jmsim.InputError, match="no part through the markers"):
        cox.contrast("rmst", 3, "arm", through="markers")
    labelled = trial[1].assign(arm=trial[1]["arm"].map({0: "control", 1: "drug"}))
    by_label = support.comparator("kaplan-meier", labelled, None, survival=EITHER)
    with pytest.raises(jmsim.InputError, match=r"no level 'drg'. Did you mean 'drug'"):
        by_label.marginal("survival", 1, set={"arm": "drg"})


def test_notices(fit, everything, caplog):
    fit.refit(baseline="weibull").marginal("survival", 6)
    assert "Follow-up ends at 4. Curves after that time are extrapolations" in caplog.text
    fit.marginal("survival", 1, set={"x": 50})
    assert "x is 50, far outside the fit's range" in caplog.text
    everything.marginal("survival", 1)
    assert "on changes with time. Here each subject keeps its value at entry" in caplog.text


def test_the_plot_has_kaplan_meiers_curves_and_the_numbers_at_risk(fit, trial):
    subjects = trial[1]
    ax = fit.plot_marginal("incidence", "arm")
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels[:2] + labels[-1:] == ["arm = 0, death", "arm = 1, death", "Aalen-Johansen"]
    treated = subjects.query("arm == 1")
    assert ax.lines[3].get_ydata()[-1] == pytest.approx((treated["event"] == 1).mean())
    at_risk = [str((treated["time"] >= tick).sum()) for tick in ax.get_xticks()]
    assert [text.get_text() for text in ax.texts][-len(at_risk) :] == at_risk
    assert len(fit.plot_marginal("incidence", "arm", observed=False).lines) == 4
    plt.close("all")


def test_a_contrast_is_from_the_models_reference_level(trial):
    subjects = trial[1].assign(group=np.where(trial[1]["arm"], "active", "placebo"))
    survival = "Surv(time, event > 0) ~ relevel(factor(group), ref = 'placebo')"
    fit = support.comparator("cox", subjects, None, survival=survival)
    gain = fit.contrast("rmst", 3, "group").iloc[0]
    assert gain["group"] == "active" and gain["estimate"] > 0 > fit.params.item()


@pytest.mark.parametrize("model", ["kaplan-meier", "cox"])
def test_intervals_are_plain_only_if_the_fits_are(trial, model):
    def limits(intervals):
        fit = support.comparator(model, *trial, survival=EITHER, fit={"intervals": intervals})
        row = fit.marginal("survival", 0.05, set={"arm": 0}).iloc[0]
        return row[["ci_low", "ci_high"]].to_numpy(float) - row["estimate"]

    assert limits("plain").sum() == pytest.approx(0, abs=1e-12)
    assert limits("transformed").sum() < -0.005


def test_kaplan_meier_without_the_other_cause_treats_it_as_censoring(trial):
    subjects = trial[1].assign(time=np.ceil(trial[1]["time"]))
    subjects["event"] = subjects["event"].replace(0, 2)  # So that all who are left fail at last.
    by_cause = {"death": "Surv(time, event == 1) ~ arm", "other": "Surv(time, event == 2) ~ arm"}
    both = support.comparator("kaplan-meier", subjects, None, survival=by_cause)
    alone = support.comparator("kaplan-meier", subjects, None, survival=by_cause["death"])
    for quantity in ("survival", "rmst"):
        net = both.marginal(quantity, [1, 2, 4], "arm", cause="death")
        assert_allclose(net, alone.marginal(quantity, [1, 2, 4], "arm"), rtol=1e-6)


def test_the_two_stage_jumps_move_with_the_first_stage():
    """Where visits tell a subject's marker well, the two models' curves are equally uncertain."""
    marker = {"coefficients": {"time": 0.3}, "random": ["Intercept", "time"], "sd": 0.3}
    changes = {"markers": {"y": marker}, "random_effects": {"sd": [1.5, 0.8]}}
    trial = curve_cases.design(visits=np.arange(0, 4.1, 0.25).tolist(), **changes).simulate(1)
    model = {"longitudinal": "y ~ time", "random": "~ time", "survival": CAUSES["death"]}
    for trajectory in ("whole", "random"):
        keys = model | {"trajectory": trajectory}
        joint = jmsim.JointModel(*trial, **keys).fit()
        in_stages = support.comparator("two-stage", *trial, **keys, fit={"se": "robust"})
        errors = [fit.marginal("survival", 3)["std_error"].item() for fit in (joint, in_stages)]
        assert errors[1] == pytest.approx(errors[0], rel=0.05)
