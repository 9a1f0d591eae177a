"""The search for a sample size."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jmsim.study.definition.spec import SampleSizeSpec
from jmsim.study.load import load_study
from jmsim.study.sample_size import search
from jmsim.study.sample_size.rounds import null_design
from tests.support import run_stages, small_study, write_yaml

COX = {"cox": {"model": "cox", "survival": "Surv(time, event) ~ x"}}


def two_arms(log_ratio, **sample_size):
    content = small_study(replicates=2, methods=COX)
    content["design"] |= {
        "covariates": {"x": {"distribution": "groups"}},
        "visits": [0],
        "markers": {"y": {"coefficients": {}, "sd": 1}},
        "hazard": {"log_rate": -1, "coefficients": {"x": log_ratio}},
        "censoring": {"end": 3},
    }
    return content | {"sample_size": {"test": "survival:x", **sample_size}}


def answer(content, tmp_path):
    _, folder = run_stages(write_yaml(tmp_path / "s.yaml", content), tmp_path)
    return pd.read_csv(folder / "sample_size.csv").iloc[0]


@pytest.mark.slow
def test_the_events_of_a_cox_comparison_are_schoenfelds(tmp_path):
    found = answer(two_arms("log(0.7)", power=0.9), tmp_path)
    schoenfeld = 4 * (stats.norm.ppf(0.975) + stats.norm.ppf(0.9)) ** 2 / np.log(0.7) ** 2
    assert found["events"] == pytest.approx(schoenfeld, rel=0.05)
    assert abs(found["power"] - 0.9) < 4 * found["mcse"]
    assert abs(found["type_1_error"] - 0.05) < 3 * found["type_1_error_mcse"]


def test_with_no_effect_it_gives_up_and_says_why(tmp_path):
    found = answer(two_arms(0, replicates=200, largest=500), tmp_path)
    assert np.isnan(found["subjects"]) and "more than the largest size, 500" in found["note"]


@pytest.mark.parametrize("first", [20, 400, 15_000])
def test_from_any_start_the_interval_covers_a_known_size(first):
    """The test is a z-test, which needs 500 subjects."""
    spec = SampleSizeSpec(test="z", power=0.8, replicates=1000)
    effect = (stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) / np.sqrt(500)
    rng = np.random.default_rng(first)
    answers = []
    for _ in range(40):
        rounds = []
        for number in range(1, search.LAST_ROUND):
            for run in search.runs_of(number, spec, first, pd.concat(rounds) if rounds else None):
                z = rng.normal(effect * np.sqrt(run.subjects), 1, run.replicates)
                fits = {
                    "round": number,
                    "subjects": run.subjects,
                    "p_value": 2 * stats.norm.sf(abs(z)),
                }
                rounds.append(pd.DataFrame(fits))
        answers.append(search.power_curve(pd.concat(rounds), spec).subjects(0.8))
    size, low, high = np.transpose(answers)
    assert size.mean() == pytest.approx(500, rel=0.015)
    assert np.mean((low < 500) & (high > 500)) >= 0.85 and np.median(high - low) < 50


def test_the_null_of_a_total_effect_keeps_the_association_and_the_rates(tmp_path):
    total = "survival:x + association:y:value * longitudinal:y:x"
    content = small_study(parameters={"total": total}, sample_size={"test": "total"})
    content["design"]["hazard"] = {"event_rate": 0.3, "coefficients": {"x": 0.5}}
    study = load_study(write_yaml(tmp_path / "s.yaml", content))
    scenario = study.scenarios["base"]
    null = null_design(study, scenario, scenario.methods["mixed"], "total")
    assert null.truth == scenario.truth | {"survival:x": 0, "longitudinal:y:x": 0}
