"""No cell of a bundled study agrees, or is explained, whatever our value is."""

from pathlib import Path

import pandas as pd
import pytest

from jmsim.report.tally import tally
from jmsim.study.compare import cell_numbers, compare
from jmsim.study.load import known_studies, load_study
from jmsim.study.performance.measures import SHARES, SPREADS
from jmsim.study.verdicts import judge
from jmsim.study.verdicts.published import published_of

FULL_SIZE = Path(__file__).with_name("full-size")


def load(name):
    summary = pd.read_csv(FULL_SIZE / f"{name}.csv", dtype={"measure": str})
    return load_study(known_studies()[name]), summary


def absurd_values(cell, ours):
    """Chosen apart from those with which jmsim itself tries a check, and nearer."""
    smaller, larger = sorted([abs(cell.number), abs(ours)])
    reach = 3 * larger + 1
    values = [cell.number + reach, cell.number - reach, 1e9, -1e9]
    if cell.key.measure in SPREADS and cell.number > 2 * cell.unit:
        values += [5 * larger, smaller / 20, 0.0]
    if cell.key.measure in SHARES:
        values.append(0.0 if cell.number > 0.5 else 1.0)
    return values


def accepting_an_absurd_value(published, summary):
    numbers = cell_numbers(summary, published)
    own = judge.Judge(published, numbers)
    return [
        (cell.key, value)
        for cell in published.cells
        for value in absurd_values(cell, numbers.ours[cell.key])
        if own.judge(cell, value).verdict != "differs"
    ]


@pytest.fixture
def checks_are_trusted(monkeypatch):
    """Without the judge's own trial of each check, the declarations must stand by themselves."""
    monkeypatch.setattr(judge, "_bounds_our_value", lambda *arguments: True)


@pytest.mark.parametrize("name", [name for name in known_studies() if name != "recovery"])
def test_an_absurd_value_always_differs(name, checks_are_trusted):
    study, summary = load(name)
    assert accepting_an_absurd_value(published_of(study), summary) == []


def with_a_check_of_print_alone(study):
    published = published_of(study)
    declared = published.spec.discrepancies["rmse-below-sd"]
    check = 'printed() < printed(measure="empirical_se")'
    published.spec.discrepancies["rmse-below-sd"] = declared.model_copy(update={"check": check})
    return published


def test_that_test_notices_a_check_that_ignores_our_value(checks_are_trusted):
    study, summary = load("zhang2022")
    assert len(accepting_an_absurd_value(with_a_check_of_print_alone(study), summary)) > 500


def test_the_judge_sets_such_a_check_aside():
    study, summary = load("zhang2022")
    assert accepting_an_absurd_value(with_a_check_of_print_alone(study), summary) == []


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("hickey2018", {"agrees": 276, "explained": 0, "inferred": 124}),
        ("elashoff2007", {"agrees": 369, "explained": 5, "inferred": 97}),
        ("zhang2022", {"agrees": 890, "explained": 100, "inferred": 124, "agree_as_stated": 81}),
        ("zhang2022", {"differs": 24, "explained_by_inference": 22}),
        ("rooney2020", {"agrees": 454, "explained": 0}),
        ("murray2024", {"agrees": 6397, "explained": 346}),
    ],
)
def test_the_true_values_do_not_all_differ_and_no_declaration_is_set_aside(name, expected, caplog):
    counts = tally(compare(*load(name)).to_dict("records"))
    assert {key: getattr(counts, key) for key in expected} == expected
    assert not caplog.text


def test_the_simplex_explains_only_what_it_reproduces():
    study, summary = load("zhang2022")
    is_simplex = summary["method"] == "simplex"
    moved = summary.assign(
        value=summary["value"] + is_simplex * (0.01 + 20 * summary["mcse"].fillna(0))
    )
    for changed in (moved, summary[~is_simplex]):
        counts = tally(compare(study, changed).to_dict("records"))
        assert (counts.explained, counts.differs, counts.explained_by_inference) == (78, 46, 0)
