"""A cohort that starts from a subsample ends where it would have without one."""

import numpy as np
import pytest

import jmsim
from jmsim.engine.joint import entry
from jmsim.fitting.joint import subsample
from tests import general_cases, support

SUBJECTS = 12_000
CAUSES = {"a": "Surv(start, time, event == 1) ~ x", "b": "Surv(start, time, event == 2) ~ on"}
KEYS = {
    "longitudinal": "y ~ time + time:x + on",
    "random": "~ time",
    "survival": CAUSES,
    "trajectory": "whole",
    "baseline": {"a": "weibull", "b": "unspecified"},
}


@pytest.fixture(scope="module")
def cohort():
    return general_cases.design(
        SUBJECTS, entry={"distribution": "exponential", "rate": 2}
    ).simulate(1)


def counted_fit(dataset, keys, monkeypatch, *, from_subsample):
    """With its number of passes over all the subjects."""
    sizes = []
    evaluate = entry.evaluate

    def counted(likelihood, *others, **keywords):
        sizes.append(likelihood.problem.measurements.n_subjects)
        return evaluate(likelihood, *others, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(entry, "evaluate", counted)
        patch.setattr(subsample, "FEWEST_SUBJECTS", SUBJECTS if from_subsample else np.inf)
        return jmsim.JointModel(*dataset, **keys).fit(), sizes.count(SUBJECTS)


def test_it_takes_fewer_passes_to_the_same_fit(cohort, monkeypatch):
    quick, few = counted_fit(cohort, KEYS, monkeypatch, from_subsample=True)
    plain, many = counted_fit(cohort, KEYS, monkeypatch, from_subsample=False)
    support.assert_same_fit(quick, plain, tolerance=0.01)
    assert quick.llf == pytest.approx(plain.llf, abs=0.01)
    assert few <= 0.7 * many


@pytest.mark.slow
def test_it_depends_neither_on_threads_nor_on_the_order_of_rows(cohort):
    one = jmsim.JointModel(*cohort, **KEYS).fit(threads=1)
    shuffled = [table.sample(frac=1, random_state=1) for table in cohort]
    other = jmsim.JointModel(*shuffled, **KEYS).fit(threads=2)
    assert one.params.equals(other.params) and one.bse.equals(other.bse)


@pytest.mark.slow
@pytest.mark.parametrize("rare", [6, 40])
def test_a_level_that_the_subsample_lacks_or_separates_does_no_harm(cohort, rare, monkeypatch):
    data, rows = cohort
    with_event = rows.loc[rows["event"] == 1, "id"].to_numpy()[:2]
    rows = rows.assign(rare=1 * ((rows["id"] <= rare) | rows["id"].isin(with_event)))
    keys = KEYS | {"survival": CAUSES | {"a": f"{CAUSES['a']} + rare"}}
    fits = [
        counted_fit((data, rows), keys, monkeypatch, from_subsample=way)[0] for way in (True, False)
    ]
    support.assert_same_fit(*fits, tolerance=0.01)
