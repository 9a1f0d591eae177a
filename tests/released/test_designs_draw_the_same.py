"""A released design draws the same datasets from the same seed, in every later release."""

import json
from pathlib import Path

import numpy as np
import pytest

from jmsim.study.load import load_study
from jmsim.study.running.simulating import simulate

HERE = Path(__file__).parent
PINNED = json.loads((HERE / "designs.json").read_text())
STUDIES = sorted(str(file.relative_to(HERE)) for file in HERE.glob("studies-*/*.yaml"))


@pytest.fixture(scope="module")
def study():
    return load_study(HERE / "designs.yaml")


def assert_as_pinned(tables, pinned):
    """Each column's length, type and a weighted sum. CPUs differ in the last digits of exp."""
    for table, columns in zip(tables, pinned, strict=True):
        assert list(table) == list(columns)
        for name, (length, dtype, total) in columns.items():
            values = np.asarray(table[name])
            assert (len(values), str(values.dtype)) == (length, dtype)
            assert values @ np.sin(np.arange(1, length + 1)) == pytest.approx(total, abs=1e-9)


@pytest.mark.parametrize("name", PINNED)
def test_datasets_and_true_values(study, name):
    scenario = study.scenarios[name]
    (in_a_study,) = simulate(study, scenario, range(3, 4))
    assert_as_pinned(in_a_study, PINNED[name]["replicate 3"])
    assert_as_pinned(scenario.design.simulate(5), PINNED[name]["seed 5"])
    truth = PINNED[name]["truth"]
    assert {parameter: scenario.truth[parameter] for parameter in truth} == pytest.approx(truth)


def weighted_sums(study):
    """By scenario, of each column of its third dataset. Labels count by their sorted order."""
    sums = {}
    for name, scenario in study.scenarios.items():
        ((visits, subjects),) = simulate(study, scenario, range(3, 4))
        sums[name] = {}
        for table, columns in {"visits": visits, "subjects": subjects}.items():
            for column, values in columns.items():
                if values.dtype.kind not in "iufb":
                    values = np.unique(values.astype(str), return_inverse=True)[1]
                total = np.nansum(values * np.sin(np.arange(1, len(values) + 1)))
                sums[name][f"{table} {column}"] = float(total)
    return sums


@pytest.mark.parametrize("name", STUDIES)
def test_a_released_study_file(name):
    file = HERE / name
    pinned = json.loads(file.with_suffix(".json").read_text())
    drawn = weighted_sums(load_study(file))
    assert list(drawn) == list(pinned)
    for scenario, sums in pinned.items():
        assert drawn[scenario] == pytest.approx(sums, abs=1e-5)
