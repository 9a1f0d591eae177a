"""The integrated Brier score, the concordance index and the calibration slope."""

import subprocess

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import jmsim
from jmsim.prediction.accuracy.score import MEASURES
from jmsim.study.definition.score_names import SCORED_MEASURES
from tests import support
from tests.twins import scores as twin

NAMES = ["integrated_brier", "concordance", "calibration_slope"]
ERRORS = [f"{name}_se" for name in NAMES]
TIMES = np.array([0.5, 2, 2.5, 4, 5])


def numbers(score, names=NAMES):
    return np.array([getattr(score, name) for name in names])


def tied_sample(seed, causes, n=50):
    """Events tie with each other, with censorings and with the times, and so do risks."""
    rng = np.random.default_rng(seed)
    risks = np.sort(rng.integers(1, 20, (n, len(TIMES))) / 20, axis=1)
    return rng.integers(1, 9, n) * 1.0, rng.integers(0, causes + 1, n), risks


def exponential_sample(rng, n, times):
    """With a competing cause and censoring, and the true risks."""
    rate = 0.25 * np.exp(rng.standard_normal(n))
    latent = rng.standard_exponential((3, n)) / [np.full(n, 0.3), rate, np.full(n, 0.1)]
    risks = (rate / (rate + 0.1))[:, None] * -np.expm1(-np.outer(rate + 0.1, times))
    return latent.min(axis=0), latent.argmin(axis=0), risks


@pytest.mark.parametrize("causes", [1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_scores_and_errors_are_the_twins_in_any_order_and_unit(seed, causes):
    time, status, risks = tied_sample(seed, causes)

    def of_twins(frequency):
        return [
            twin.integrated_brier(time, status, risks, TIMES, frequency),
            twin.concordance(time, status, risks[:, -1], 5, frequency),
            twin.calibration_slope(time, status, risks[:, -1], 5, frequency),
        ]

    order = np.random.default_rng(seed).permutation(len(time))
    ours = jmsim.score(0.1 * time[order], status[order], risks[order], 0.5, times=TIMES / 10)
    ones = np.ones(len(time))
    values = np.array(of_twins(ones))
    assert_allclose(numbers(ours), values, atol=1e-7)
    moved = [of_twins(ones + 1e-6 * own) for own in np.eye(len(time))]
    errors = np.std((moved - values) / 1e-6, axis=0, ddof=1) * np.sqrt(len(time))
    assert_allclose(numbers(ours, ERRORS), errors, rtol=1e-4)


R_SCRIPT = """
library(survival)
d <- read.csv("risks.csv")
found <- concordance(Surv(time, status) ~ risk, d, reverse = TRUE, timewt = "n/G2", ymax = 3)
cat(sprintf("%.15g", c(found$concordance, sqrt(found$var))))
"""


@pytest.mark.parametrize("is_tied", [False, True])
def test_the_concordance_is_that_of_rs_survival(is_tied, tmp_path):
    support.needs_program("Rscript")
    time, status, risks = exponential_sample(np.random.default_rng(1), 500, [3])
    rows = pd.DataFrame({"time": time, "status": 1 * (status == 1), "risk": risks[:, 0]})
    if is_tied:
        rows = rows.assign(time=np.ceil(2 * time) / 2, risk=rows["risk"].round(1))
    rows.to_csv(tmp_path / "risks.csv", index=False)
    run = subprocess.run(["Rscript", "-e", R_SCRIPT], cwd=tmp_path, check=True, capture_output=True)
    value, error = map(float, run.stdout.split())
    ours = jmsim.score(rows["time"], rows["status"], rows["risk"], 3)
    assert ours.concordance == pytest.approx(value, abs=1e-12)
    assert ours.concordance_se == pytest.approx(error, rel=0.03)  # R takes the weights as known.


def test_the_errors_match_the_spread_and_true_risks_have_a_slope_of_one():
    rng = np.random.default_rng(0)
    times = np.linspace(0, 3, 7)
    scores = [jmsim.score(*exponential_sample(rng, 800, times), 3, times=times) for _ in range(600)]
    values = np.array([numbers(score) for score in scores])
    errors = np.array([numbers(score, ERRORS) for score in scores])
    # Three Monte Carlo SEs. A logistic slope has a bias of order 1/n too.
    assert_allclose(errors.mean(axis=0), values.std(axis=0), rtol=3 / np.sqrt(2 * len(scores)))
    assert values[:, 2].mean() == pytest.approx(1, abs=0.03)


def test_risks_that_are_twice_too_extreme_have_half_the_slope_and_the_same_concordance():
    time, status, risks = exponential_sample(np.random.default_rng(2), 400, [3])
    right = jmsim.score(time, status, risks[:, 0], 3)
    extreme = jmsim.score(time, status, expit(2 * logit(risks[:, 0])), 3)
    paired = right.compare(extreme)[["difference", "std_error"]]
    halves = [right.calibration_slope / 2, right.calibration_slope_se / 2]
    assert_allclose(paired.loc["calibration_slope"], halves, rtol=1e-6)
    assert_allclose(paired.loc["concordance"], 0, atol=1e-12)


def test_risks_at_the_horizon_alone_give_all_but_the_integrated_score(caplog):
    time, status, risks = tied_sample(0, causes=2)
    alone = jmsim.score(time, status, risks[:, -1], 5)
    through = jmsim.score(time, status, pd.DataFrame(risks), 5, times=TIMES)
    assert np.isnan(alone.integrated_brier) and "needs risks at several times" in repr(alone)
    assert not alone.note and not caplog.text
    differences = through.compare(alone)["difference"].to_dict()
    assert differences == dict.fromkeys(MEASURES.keys() - {"integrated_brier"}, 0)
    with pytest.raises(jmsim.InputError, match=r"same window, but these start at 0\.5 and at 0"):
        through.compare(jmsim.score(time, status, risks, 5, times=[0, *TIMES[1:]]))


@pytest.mark.parametrize(
    ("risk", "note", "concordance"),
    [
        ([0.3, 0.3, 0.1 + 0.2, 0.3], "the same risk", 0.3),
        ([0.9, 0.8, 0.2, 0.1], "separate", 1),
        ([0.9, 0.5, 0.5, 0.1], "separate", 0.9),
        ([0.1, 0.2, 0.8, 0.9], "separate", 0),
    ],
)
def test_a_missing_slope_says_why_and_leaves_the_rest(risk, note, concordance):
    ours = jmsim.score([1, 2, 4, 4], [1, 1, 0, 0], risk, 3)
    assert np.isnan(ours.calibration_slope) and note in ours.note
    assert ours.concordance == pytest.approx(concordance)
    assert ours.roc()["sensitivity"].iloc[-1] == 1


def test_without_controls_the_cases_are_still_compared_if_their_times_differ():
    assert jmsim.score([1, 2, 3], [1, 1, 1], [0.9, 0.2, 0.5], 3).concordance == pytest.approx(2 / 3)
    together = jmsim.score([2, 2], [1, 1], [0.9, 0.2], 3)
    assert np.isnan(together.concordance) and "no controls" in together.note


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": None}, "several times, give times"),
        ({"times": [0, 1, 2]}, r"at each of the 3 times, not of shape \(2, 2\)"),
        ({"risk": [0.1, 0.2]}, r"at each of the 2 times, not of shape \(2,\)"),
        ({"times": [0, 1]}, "to the horizon, 2, but are 0, 1"),
        ({"times": [2, 2]}, "should rise"),
        ({"times": [2]}, "should rise"),
        ({"times": [1.5, 2]}, r"from the landmark, 1\.5, on, but has 1"),
        ({"risk": [[0, 0.1], [None, None]]}, "missing or infinite for 1 subject"),
        ({"risk": [[-1, 0.1], [0, 0.2]]}, "a probability, but has -1"),
        ({"time": pd.Series([1, 3]), "risk": pd.DataFrame(np.eye(2), [1, 0])}, "different orders"),
    ],
)
def test_bad_risks_through_a_window_are_refused(changes, message):
    given = {"time": [1, 3], "status": [1, 0], "risk": [[0, 0.1], [0, 0.2]], "times": [0, 2]}
    with pytest.raises(jmsim.InputError, match=message):
        jmsim.score(horizon=2, **given | changes)


def test_a_fit_with_causes_and_late_entry_scores_its_own_predictions(everything, late):
    data, rows = late
    table = everything.accuracy(1, [2, 3], data=data, survival_data=rows)
    outcomes = rows.groupby("id").agg({"start": "first", "time": "last", "event": "last"})
    at_risk = outcomes.query("start <= 1 < time")
    assert len(at_risk) < (outcomes["time"] > 1).sum()
    asked = {"data": data, "survival_data": rows, "subject": at_risk.index, "draws": 0}
    for _, row in table.iterrows():
        times = np.linspace(1, row["horizon"], 21)
        predicted = everything.predict_incidence(times, landmark=1, **asked)
        of_cause = predicted[predicted["cause"] == row["cause"]]
        risks = of_cause.pivot(index="id", columns="time", values="incidence")
        code = {"a": 1, "b": 2}[row["cause"]]
        ours = jmsim.score(at_risk["time"], at_risk["event"], risks, times[-1], code, times=times)
        columns = NAMES + ERRORS
        assert_allclose(row[columns].astype(float), numbers(ours, columns), rtol=2e-3)


def test_cross_validation_compares_them_in_pairs_and_explains_a_missing_difference():
    model = {"longitudinal": "log(bili) ~ year", "survival": "Surv(years, status == 2) ~ 1"}
    fit = jmsim.JointModel(jmsim.load_dataset("pbc"), time="year", **model).fit("none")
    asked = {"landmarks": 2, "horizons": 6, "folds": 3, "repeats": 2, "progress": False}
    useless = fit.refit(association=[])
    paired = fit.accuracy(**asked, against=useless).iloc[0]
    theirs = useless.accuracy(**asked).iloc[0]
    for name in NAMES:
        assert paired[f"{name}_difference"] == pytest.approx(paired[name] - theirs[name])
    assert paired["integrated_brier_p_value"] < 0.01 and paired["concordance_p_value"] < 0.01
    own = fit.accuracy(2, 6, against=useless).iloc[0]
    assert np.isnan(own["calibration_slope_difference"]) and "the same risk" in own["note"]


def test_a_study_scores_every_method_and_tabulates_the_scores(tmp_path):
    from jmsim.report.tables.files import write_tables

    assert tuple(MEASURES) == SCORED_MEASURES
    example = yaml.safe_load((support.ROOT / "workflow/examples/prediction.yaml").read_text())
    del example["scenarios"]
    file = support.write_yaml(tmp_path / "scored.yaml", example)
    study, folder = support.run_stages(file, tmp_path, replicates=6)
    summary = pd.read_csv(folder / "summary.csv").set_index(["measure", "parameter", "method"])
    means = summary.sort_index().loc["mean", "value"].unstack()
    assert means.loc[[f"{name} 1 to 3" for name in NAMES]].notna().sum().tolist() == [3] * 4
    assert means.loc["calibration_slope 1 to 3", "truth"] == pytest.approx(1, abs=0.1)
    assert means.loc["concordance 1 to 3"].idxmin() == "landmarking"
    assert means.loc["integrated_brier 1 to 3"].idxmax() == "landmarking"
    assert ("difference", "concordance 3 to 5", "joint") in summary.index
    write_tables(study, folder, folder / "tables")
    assert "calibration_slope 3 to 5" in (folder / "tables/scores.csv").read_text()
