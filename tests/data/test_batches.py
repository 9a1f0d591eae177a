"""Datasets that are prepared together come out exactly as they would alone."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmsim import InputError
from jmsim.data.batches import prepare_each
from jmsim.data.formula.expressions import parse_expression
from jmsim.data.formula.functions import FUNCTIONS, OPERATORS, PREFIXES, ROW_BY_ROW
from jmsim.data.prepare import prepare
from jmsim.data.table import Table
from jmsim.errors import quietly
from jmsim.specs.models import MODELS

SURVIVAL = "Surv(exit, cause > 0) ~ x + arm"
JOINT = {"model": "joint", "longitudinal": "y ~ time + x", "survival": SURVIVAL}
POOLED = {
    "two markers": JOINT | {"longitudinal": ["y ~ time * arm", "exp(z) ~ time * arm"]},
    "whole, with gaps": JOINT | {"trajectory": "whole", "missing_covariates": "drop"},
    "binary": JOINT | {"longitudinal": "I(z > 1) ~ I(x > 0)", "family": "binary"},
    "limits": JOINT | {"detection_limits": {"y": {"lower": 0.7}}},
    "the id as a number": JOINT | {"longitudinal": "y ~ I(id %% 2)"},
    "late entry": JOINT | {"survival": "Surv(exit / 2, exit, cause > 0) ~ x"},
    "two hazards": JOINT
    | {"survival": {"a": "Surv(exit, cause == 1) ~ x", "b": "Surv(exit, cause == 2) ~ arm"}},
    "mixture": JOINT | {"model": "mixture", "survival": "Surv(exit, cause) ~ arm"},
    "mixed": {"model": "mixed", "longitudinal": "y ~ time + arm"},
    "cox": {"model": "cox", "survival": SURVIVAL},
}
NOT_POOLED = {
    "a mean": JOINT | {"longitudinal": "y ~ I(x - mean(x))"},
    "a spline": JOINT | {"longitudinal": "y ~ ns(time, 2)"},
    "a scaled marker": JOINT | {"longitudinal": "scale(y) ~ time"},
    "a factor": JOINT | {"longitudinal": "y ~ factor(arm)"},
    "labels": JOINT | {"longitudinal": "y ~ ifelse(x > 0, 'high', 'low')"},
    "another row": JOINT | {"longitudinal": "y ~ I(time %in% z)"},
    "a quantile of time": JOINT | {"survival": "Surv(pmax(exit, median(exit)), cause > 0) ~ x"},
    "strata": JOINT | {"survival": f"{SURVIVAL} + strata(x > 0)"},
    "grades": JOINT | {"longitudinal": "floor(z) ~ time", "family": "ordinal"},
    "a changing covariate": JOINT | {"longitudinal": "y ~ z", "trajectory": "whole"},
}


def dataset(rng, n, *, has_gaps=False):
    ids = rng.permutation(n) * 3
    exits = rng.uniform(2, 4, n)
    subjects = {
        "id": ids,
        "exit": exits,
        "cause": rng.integers(3, size=n),
        "x": np.where(has_gaps & (rng.random(n) < 0.2), np.nan, rng.normal(size=n)),
        "arm": rng.integers(2, size=n),
    }
    owner = rng.permutation(np.repeat(ids, rng.integers(1, 4, n)))
    visits = {
        "id": owner,
        "time": rng.uniform(0, 2, len(owner)),
        "y": np.where(rng.random(len(owner)) < 0.2, np.nan, rng.normal(size=len(owner))),
        "z": rng.normal(size=len(owner)),
    }
    return visits, subjects


def formulas_of(model):
    return MODELS[model["model"]].model_validate(model).formulas()


def alone(formulas, visits, subjects):
    tables = [Table(visits, "visits")] * max(len(formulas.markers), 1)
    with quietly():
        return prepare(formulas, tables, Table(subjects, "subjects"))


ONLY_FOR_NOTICES = {"cautions", "follow_time"}


def plain(value):
    """Every field, down to each array's bytes and their layout, on which rounding depends."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.flags.f_contiguous, value.tobytes()
    if dataclasses.is_dataclass(value):
        names = {field.name for field in dataclasses.fields(value)}
        return {name: plain(getattr(value, name)) for name in names - ONLY_FOR_NOTICES}
    if isinstance(value, dict):
        return {key: plain(own) for key, own in value.items()}
    return [plain(own) for own in value] if isinstance(value, list | tuple) else value


@pytest.mark.parametrize("name", POOLED)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_a_dataset_is_as_it_would_be_alone_or_is_left_to_the_usual_path(name, seed):
    """The smallest often lack a cause, an arm or a second value of the marker."""
    formulas = formulas_of(POOLED[name])
    rng = np.random.default_rng(seed)
    sizes = [1, 2, 3, 40, 3, 4, 4, 5, 6, 8]
    datasets = [dataset(rng, n, has_gaps=formulas.drop_incomplete) for n in sizes]
    together = prepare_each(formulas, *zip(*datasets, strict=True))
    assert together[sizes.index(40)] is not None
    for data, tables in zip(together, datasets, strict=True):
        if data is not None:
            assert plain(data) == plain(alone(formulas, *tables))


@pytest.mark.parametrize("name", NOT_POOLED)
def test_nothing_is_learnt_from_another_dataset(name):
    formulas = formulas_of(NOT_POOLED[name])
    rng = np.random.default_rng(1)
    datasets = [dataset(rng, 40), dataset(rng, 40)]
    assert prepare_each(formulas, *zip(*datasets, strict=True)) == [None, None]


@pytest.mark.parametrize("fault", ["a visit after the event", "no visits", "a stranger"])
def test_a_faulty_dataset_is_left_to_be_refused_in_its_own_words(fault):
    formulas = formulas_of(JOINT)
    rng = np.random.default_rng(2)
    visits, subjects = dataset(rng, 30)
    if fault == "a visit after the event":
        visits["time"] += 5
    elif fault == "no visits":
        visits = {name: values[:0] for name, values in visits.items()}
    else:
        visits["id"][0] = 99  # The other dataset has such a subject.
    datasets = [dataset(rng, 40), (visits, subjects)]
    assert prepare_each(formulas, *zip(*datasets, strict=True))[1] is None
    with pytest.raises(InputError):
        alone(formulas, visits, subjects)


def test_what_only_the_pool_would_pass_is_left_out():
    rng = np.random.default_rng(3)
    usual = dataset(rng, 40)
    visits, subjects = dataset(rng, 40)
    empty = {name: values[:0] for name, values in visits.items()}
    at_limits = visits | {"y": np.where(visits["z"] > 0, 9.0, -9.0)}
    limits = JOINT | {"detection_limits": {"y": {"lower": -1, "upper": 1}}}
    for model, faulty in ((JOINT, empty), (limits, at_limits)):
        formulas = formulas_of(model)
        assert prepare_each(formulas, [usual[0], faulty], [usual[1], subjects])[1] is None
        with pytest.raises(InputError):
            alone(formulas, faulty, subjects)


@pytest.mark.parametrize("name", sorted(ROW_BY_ROW))
def test_what_is_listed_as_going_row_by_row_does(name):
    if name in OPERATORS:
        text = f"a {name} b"
    elif name in PREFIXES:
        text = "(a)" if name == "(" else f"{name}a"
    else:
        assert name in FUNCTIONS
        text = name + {"ifelse": "(a, b, 2)", "pmin": "(a, b)", "pmax": "(a, b)"}.get(name, "(a)")
    expression = parse_expression(text)
    columns = {"a": np.array([0, 1.5, np.nan, 3]), "b": np.array([3, 1.5, 2, 0])}
    rows = [{key: values[[row]] for key, values in columns.items()} for row in range(4)]
    one_at_a_time = np.concatenate([expression.evaluate(row) for row in rows])
    assert expression.goes_row_by_row
    np.testing.assert_array_equal(np.asarray(expression.evaluate(columns)), one_at_a_time)
