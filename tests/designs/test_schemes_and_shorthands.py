"""Schemes of visits, designs without an event, and the short ways to state a design."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmsim
from jmsim.designs.settings import changed
from jmsim.study.load import load_study
from jmsim.study.truth.conversion import truth_of
from tests.designs.test_what_designs_draw import N, assert_drawn_from, design, subjects_of
from tests.support import run_stages, small_study, write_outputs, write_yaml

ARM = {"arm": {"distribution": "bernoulli"}}
SPLINE = "ns(time, knots = c(1, 2), Boundary.knots = c(0, 4))"


def gaps_of(data):
    """Each subject's first two, since the last that fits into a follow-up tends to be short."""
    visits = data.assign(gap=data.groupby("id")["time"].diff(), k=data.groupby("id").cumcount())
    return visits[visits["k"].isin([1, 2])]


@pytest.mark.parametrize("model", ["joint", "mixture"])
def test_uniform_visits_are_cut_at_the_exit_and_say_nothing_of_it(model):
    keys = {"hazard": {"log_rate": -1.5}} if model == "joint" else {}
    data, subjects = design(model, visits={"uniform": 8}, censoring={"end": 5}, **keys).simulate(1)
    assert (data.groupby("id")["time"].first() == 0).all()
    later = data[data["time"] > 0].merge(subjects, on="id", suffixes=("", "_exit"))
    assert_drawn_from(later["time"] / later["time_exit"], stats.uniform.cdf)
    counts = data.groupby("id").size().to_numpy() - 1
    share = subjects["time"].to_numpy() / 5
    assert (counts[share == 1] == 7).all() and 0.2 < np.mean(share < 1) < 0.9
    z = (counts - 7 * share)[share < 1] / np.sqrt(7 * share * (1 - share))[share < 1]
    assert abs(z.mean()) < 0.04 and z.std() == pytest.approx(1, abs=0.06)


def test_uniform_visits_run_from_a_late_entry_to_the_end():
    late = {"entry": {"distribution": "uniform", "high": 3}, "censoring": {"end": 5}}
    data, subjects = design(visits={"uniform": 3}, **late).simulate(1)
    rows = data.merge(subjects[["id", "start"]]).query("time > start")
    assert len(rows) == 2 * N
    assert_drawn_from((rows["time"] - rows["start"]) / (5 - rows["start"]), stats.uniform.cdf)


@pytest.mark.parametrize(
    ("gaps", "law"),
    [
        ({"distribution": "uniform", "low": 0.5, "high": 1.5}, stats.uniform(0.5, 1)),
        ({"distribution": "exponential", "mean": 0.5}, stats.expon(scale=0.5)),
        ({"distribution": "gamma", "shape": 2, "rate": 4}, stats.gamma(2, scale=0.25)),
        (
            {"distribution": "weibull", "shape": 1.5, "scale": 0.8},
            stats.weibull_min(1.5, scale=0.8),
        ),
    ],
)
def test_gaps_have_their_distribution_and_a_doubled_rate_halves_them(gaps, law):
    visits = {"gaps": gaps, "coefficients": {"arm": "log(2)"}}
    data, _ = design(subjects=5000, covariates=ARM, visits=visits, censoring={"end": 12}).simulate(
        1
    )
    first = gaps_of(data)
    assert_drawn_from(first["gap"] * (1 + first["arm"]), law.cdf)
    assert abs(first.query("arm == 0").pivot(index="id", columns="k")["gap"].corr()[1][2]) < 0.06
    assert data["time"].max() < 12 < data["time"].max() + 0.01


def test_gaps_follow_a_rate_that_changes_with_time_and_stop_at_the_event():
    gaps = {"distribution": "gamma", "shape": 3, "mean": 0.5, "coefficients": {"time": 0.3}}
    settings = {"subjects": 5000, "visits": {"gaps": gaps}, "censoring": {"end": 5}}
    data, _ = design(**settings).simulate(1)
    on_own_clock = data.assign(time=np.expm1(0.3 * data["time"]) / 0.3)
    assert_drawn_from(gaps_of(on_own_clock)["gap"], stats.gamma(3, scale=0.5 / 3).cdf)
    data, subjects = design(**settings, hazard={"log_rate": 0}).simulate(1)
    assert (data.groupby("id")["time"].max().to_numpy() <= subjects["time"]).all()


def test_a_scenario_changes_the_coefficients_of_gaps_and_keeps_them():
    gaps = {"visits": {"gaps": {"distribution": "gamma", "shape": 2}}}
    assert "gaps" in changed(gaps, {"visits": {"coefficients": {"y": 1}}})["visits"]
    assert changed(gaps, {"visits": {"uniform": 3}}) == {"visits": {"uniform": 3}}


def test_a_model_of_the_visits_has_true_values_only_if_the_gaps_are_exponential(tmp_path):
    method = {
        "longitudinal": "y ~ time + x",
        "survival": {"seen": "visits() ~ x", "death": "Surv(time, event) ~ x"},
        "recurrent": {"seen": "gap"},
        "frailty": False,
    }
    found = {}
    for name, keys in {"exponential": {"mean": 0.5}, "gamma": {"shape": 2}}.items():
        study = small_study(methods={"joint": method})
        visits = {"gaps": {"distribution": name, **keys}, "coefficients": {"x": 0.7}}
        study["design"] |= {"visits": visits, "censoring": {"end": 4}}
        scenario = load_study(write_yaml(tmp_path / "s.yaml", study)).scenarios["base"]
        found[name] = truth_of(scenario, scenario.methods["joint"])
    assert found["exponential"].values["survival:seen:x"] == 0.7
    assert "survival:seen:x" not in found["gamma"].values
    assert "renewal process" in " ".join(found["gamma"].notes)


@pytest.mark.parametrize("keys", [{"rate": 0.5}, {"scale": 2}, {"mean": 6}])
def test_a_gamma_covariate(keys):
    covariates = {"x": {"distribution": "gamma", "shape": 3, **keys}}
    assert_drawn_from(subjects_of(covariates=covariates)["x"], stats.gamma(3, scale=2).cdf)
    with_effect = design(marker={"coefficients": {"x": 1}}, covariates=covariates)
    assert with_effect.marginal("marker", [1])["estimate"].item() == pytest.approx(6, abs=1e-3)


def test_without_a_hazard_nobody_has_an_event_and_dropout_meets_its_target():
    drawn = design(hazard=None, censoring={"lost": "30%"})
    _, subjects = drawn.simulate(1)
    assert not subjects["event"].any()
    assert np.mean(subjects["time"] < 4) == pytest.approx(0.3, abs=0.01)
    assert {name.split(":")[0] for name in drawn.truth} == {
        "longitudinal",
        "residual",
        "covariance",
    }


def test_a_study_of_mixed_models_alone_runs_to_its_report(tmp_path):
    study = small_study(replicates=30)
    del study["design"]["hazard"], study["design"]["markers"]["y"]["association"]
    write_outputs(*run_stages(write_yaml(tmp_path / "s.yaml", study), tmp_path))
    bias = pd.read_csv(tmp_path / "s" / "summary.csv").query("measure == 'bias'")
    assert len(bias) == 5 and (bias["value"].abs() < 3.5 * bias["mcse"]).all()
    assert "There is no event." in (tmp_path / "report.html").read_text()
    study["methods"]["cox"] = {"model": "cox", "survival": "Surv(time, event) ~ x"}
    with pytest.raises(jmsim.InputError, match="cox > survival: the scenario 'base' has no hazard"):
        load_study(write_yaml(tmp_path / "s.yaml", study))


def test_a_spline_named_once_draws_what_its_columns_draw():
    def with_terms(fixed, random, in_hazard, association):
        marker = {"coefficients": {"Intercept": 1} | fixed, "random": ["Intercept", *random]}
        hazard = {"log_rate": -2, "coefficients": in_hazard, "associations": association}
        keys = {"covariates": ARM, "random_effects": {"sd": [1, 2, 3, 4]}, "hazard": hazard}
        return design(subjects=50, marker=marker, **keys)

    values = [0.1, 0.2, "3/10"]
    keys = [f"{SPLINE}", f"{SPLINE}:arm", f"arm:tt({SPLINE})", f"value:tt({SPLINE})"]
    short = [{key: values} for key in keys]
    patterns = [SPLINE + "[{}]", SPLINE + "[{}]:arm", keys[2] + "[{}]", keys[3] + "[{}]"]
    long = [{own.format(k + 1): value for k, value in enumerate(values)} for own in patterns]
    once = with_terms(short[0] | short[1], [SPLINE], short[2], short[3])
    by_column = with_terms(long[0] | long[1], list(long[0]), long[2], long[3])
    assert once.truth == by_column.truth
    for ours, theirs in zip(once.simulate(1), by_column.simulate(1), strict=True):
        pd.testing.assert_frame_equal(ours, theirs)


def test_a_column_of_its_own_overrides_the_list():
    coefficients = {SPLINE: [1, 2, 3], f"{SPLINE}[2]": 0}
    truth = design(marker={"coefficients": coefficients}).truth
    assert [value for name, value in truth.items() if "ns(" in name] == [1, 0, 3]


def test_a_group_inherits_what_it_needs_and_a_whole_distribution_stands():
    by_level = {"1": {"high": 4}, "2": {"distribution": "uniform", "high": 4}, "3": {}}
    censoring = {
        "distribution": "uniform",
        "low": 1,
        "high": 3,
        "end": 9,
        "groups": {"g": by_level},
    }
    groups = {"g": {"distribution": "groups", "shares": [1, 1, 1, 1]}}
    times = dict(list(subjects_of(covariates=groups, censoring=censoring).groupby("g")["time"]))
    assert_drawn_from(times[0], stats.uniform(1, 2).cdf)
    assert_drawn_from(times[1], stats.uniform(1, 3).cdf)
    assert_drawn_from(times[2], stats.uniform(0, 4).cdf)
    assert (times[3] == 9).all()


def with_matrix(**keys):
    return design(marker={"random": ["Intercept", "time"]}, random_effects=keys)


def test_a_matrix_may_be_asymmetric_in_its_last_digit():
    name = "covariance:y.Intercept,y.time"
    assert_allclose(with_matrix(covariance=[[2, 0.123], [0.124, 1]]).truth[name], 0.1235)
    assert_allclose(with_matrix(sd=[1, 2], correlation=[[1, 0.33], [0.34, 1]]).truth[name], 0.67)
    assert_allclose(with_matrix(covariance=[[1, 0.1 + 0.2], [0.3, 1]]).truth[name], 0.3)


@pytest.mark.parametrize("pair", [(0.1, 0.2), (0.1234, 0.1254), (0.001, -0.3)])
def test_any_other_asymmetry_is_refused(pair):
    with pytest.raises(jmsim.InputError, match="not symmetric: see row 1, column 2"):
        with_matrix(covariance=[[1, pair[0]], [pair[1], 1]])


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"marker": {"coefficients": {SPLINE: [1, 2]}}}, "has 3 columns"),
        ({"marker": {"coefficients": {"time": [1, 2]}}}, "a list is for the columns of a spline"),
        ({"marker": {"coefficients": {SPLINE: 1}}}, "give a list"),
        ({"marker": {"coefficients": {"ns(time, 2)": [1, 2]}}, "hazard": None}, "on the data"),
        ({"visits": {"uniform": 8}}, "give the end of follow-up"),
        ({"visits": {"gaps": {"distribution": "uniform", "low": -1}}}, "cannot be negative"),
        ({"visits": {"gaps": {"distribution": "normal"}}}, "'normal' is not known"),
        (
            {"covariates": {"x": {"distribution": "gamma", "shape": 1, "rate": 1, "scale": 1}}},
            "one",
        ),
        ({"hazard": None, "marker": {"association": 1}}, "this needs a hazard"),
        ({"hazard": None, "frailty": {"sd": 1}}, "the design has no hazard"),
        ({"hazard": None, "censoring": {"share": 0.5}}, "nobody has an event"),
    ],
)
def test_a_slip_is_named(changes, said):
    with pytest.raises(jmsim.InputError, match=said):
        design(**changes)


def truth_for(folder, method, **changes):
    study = small_study(methods={"m": method})
    study["design"] = changed(study["design"], changes)
    scenario = load_study(write_yaml(folder / "s.yaml", study)).scenarios["base"]
    return truth_of(scenario, scenario.methods["m"])


def test_uniform_visits_may_end_before_the_study_does():
    data, _ = design(visits={"uniform": 4, "until": 2}, censoring={"end": 5}).simulate(1)
    assert_drawn_from(data.query("time > 0")["time"], stats.uniform(0, 2).cdf)


def test_follow_up_may_have_one_length_from_each_entry():
    rows = subjects_of(
        covariates={"age": {"values": [0.5, 1, 2]}},
        entry={"distribution": "covariate", "name": "age"},
        censoring={"distribution": "uniform", "low": 1.5, "high": 1.5, "end": 9},
    )
    assert_allclose(rows["time"] - rows["start"], 1.5)


def test_visits_are_modelled_without_any_other_event(tmp_path):
    keys = {
        "hazard": None,
        "markers": {"y": {"association": None}},
        "visits": {"rate": 1, "coefficients": {"y": 0.5}},
        "censoring": {"distribution": "uniform", "low": 2, "high": 5, "end": 5},
    }
    method = {
        "longitudinal": "y ~ time + x",
        "survival": "visits(time) ~ x",
        "recurrent": "calendar",
        "frailty": False,
        "trajectory": "whole",
    }
    truth = truth_for(tmp_path, method, **keys)
    assert truth.values["association:y:value"] == 0.5 and not truth.notes
    large = jmsim.JointDesign(**changed(small_study()["design"], keys | {"subjects": 1000}))
    fit = jmsim.JointModel(*large.simulate(1), **method).fit()
    assert (abs(fit.params - pd.Series(truth.values)[fit.params.index]) < 3.5 * fit.bse).all()
    with pytest.raises(jmsim.InputError, match="with no arguments"):
        survival = {"a": "visits(time) ~ x", "b": "Surv(time, event) ~ 1"}
        truth_for(tmp_path, method | {"survival": survival, "recurrent": {"a": "gap"}})


def test_a_beta_marker_near_0_keeps_its_distribution_or_a_note_says_that_it_cannot(tmp_path):
    marker = {"family": "beta", "precision": 1e4, "coefficients": {"Intercept": -13}, "sd": None}
    data, _ = design(marker=marker, random_effects={"sd": [1e-9]}).simulate(1)
    law = stats.beta(1e4 / (1 + np.exp(13)), 1e4)
    assert_drawn_from(data["y"][:5000], law.cdf)
    assert law.cdf(1e-12) > 0.5

    method = {"model": "mixed", "longitudinal": "y ~ time + x", "family": "beta"}
    marker |= {"coefficients": {"Intercept": -17}, "variance": None, "association": None}
    assert "too near the end" in truth_for(tmp_path, method, markers={"y": marker}).notes[0]


def test_a_note_names_dependence_through_a_correlated_frailty(tmp_path):
    mixed = small_study()["methods"]["mixed"]
    keys = {"markers": {"y": {"association": None}}, "frailty": {"sd": 1}}
    assert not truth_for(tmp_path, mixed, **keys).notes
    keys["frailty"]["correlation"] = {"y.Intercept": 0.5}
    assert "the dependence of the event" in truth_for(tmp_path, mixed, **keys).notes[0]


def test_an_illness_dated_at_its_midpoint_is_judged_against_the_design(tmp_path):
    states = {"illness": "well -> ill", "death": "well -> dead", "later": "ill -> dead"}
    keys = {
        "hazard": None,
        "markers": {"y": {"association": None}},
        "hazards": {k: {"log_rate": -2, "associations": {"value": 0.4}} for k in states},
        "transitions": states,
        "examinations": {"illness": [1, 2, 3]},
    }

    def dated(at):
        illness = f'Surv(ifelse(is.na(right), time, {at}), {at}, type = "interval2") ~ 1'
        survival = dict.fromkeys(states, "Surv(time, event == 2) ~ 1") | {"illness": illness}
        method = {"longitudinal": "y ~ time + x", "survival": survival, "baseline": "gompertz"}
        return truth_for(tmp_path, method | {"transitions": states}, **keys)

    midpoint = dated("(left + right) / 2")
    assert midpoint.lacking == ["the interval censoring"]
    assert [midpoint.values[f"association:{k}:y.value"] for k in states] == [0.4] * 3
    too_early = dated("right / 3")
    assert not too_early.lacking and "Its intervals are not the design's" in too_early.notes[0]
