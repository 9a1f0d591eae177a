"""Data and a fit of the general joint model."""

import pytest

import jmsim
from tests import general_cases
from tests.general_cases import EVERYTHING


@pytest.fixture(scope="session")
def plain():
    """One row for each subject, and one cause."""
    data, rows = general_cases.design().simulate(1)
    last = rows.groupby("id").tail(1)
    return data, last.assign(start=0.0, event=last["event"] > 0)


@pytest.fixture(scope="session")
def late():
    return general_cases.design(entry={"distribution": "exponential", "rate": 2}).simulate(2)


@pytest.fixture(scope="session")
def everything(late):
    return jmsim.JointModel(*late, **EVERYTHING).fit()


@pytest.fixture(scope="session")
def by_age():
    pbc = jmsim.load_dataset("pbc").query("id <= 150")
    return pbc.assign(now=pbc["age"] + pbc["year"], exit=pbc["age"] + pbc["years"])
