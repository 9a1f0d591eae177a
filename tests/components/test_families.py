"""Each family against its plain twin, and its draws against its distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jmsim.components.families import families, family_named
from jmsim.data.outcomes import Measured
from tests.twins import calculus
from tests.twins.families import log_density

CASES = [
    ("normal", [0.7]),
    ("limited", [0.7]),
    ("binary", []),
    ("poisson", []),
    ("negative-binomial", [2.5]),
    ("generalised-poisson", [0.4]),
    ("generalised-poisson", [-0.2]),
    ("gamma", [3.0]),
    ("beta", [8.0]),
    ("ordinal", [0.8, 2.0]),
]
LIMITS = (-0.3, 1.4)
HAVE_A_STAND_IN_CURVATURE = {"beta", "generalised-poisson"}


class Sample:
    def __init__(self, name, values, size, predictor=None):
        rng = np.random.default_rng(1)
        self.limits = LIMITS if name == "limited" else None
        self.name = "normal" if self.limits else name
        self.family = family_named(self.name, has_limits=bool(self.limits))
        self.values = np.array(values)
        self.eta = rng.normal(0.8, 0.4, size) if predictor is None else np.full(size, predictor)
        y = self.family.draw(rng, self.eta, self.values).astype(float)
        side = np.zeros(size)
        if self.limits:
            y = np.clip(y, *LIMITS)
            side = 1.0 * (y == LIMITS[1]) - (y == LIMITS[0])
        self.observed = Measured(y, side, offset=np.zeros(size))

    def twin(self, shift=0.0, values=None):
        values = self.values if values is None else values
        return log_density(self.name, self.observed.y, self.eta + shift, values, self.limits)


def test_every_family_is_among_the_cases():
    assert set(families()) <= {name for name, _ in CASES}


@pytest.mark.parametrize(("name", "values"), CASES)
def test_the_density_and_its_derivatives_are_the_twins(name, values):
    sample = Sample(name, values, 200)
    family = sample.family
    rows = family.densities(sample.observed, sample.eta[None], sample.values)[:, 0]
    constant = family.log_constant(sample.observed, sample.values)
    assert_allclose(rows[0] + constant, sample.twin(), atol=1e-8)
    h = 1e-4
    assert_allclose(rows[1], (sample.twin(h) - sample.twin(-h)) / (2 * h), rtol=1e-5, atol=1e-6)
    assert (rows[2] >= 0).all()
    if name not in HAVE_A_STAND_IN_CURVATURE:
        curvature = (2 * sample.twin() - sample.twin(h) - sample.twin(-h)) / h**2
        assert_allclose(rows[2], curvature, rtol=1e-4, atol=1e-4)
    if values:
        steps = np.full(len(values), 1e-5)
        expected = calculus.jacobian(lambda own: sample.twin(values=own), sample.values, steps)
        scores = family.parameter_scores(sample.observed, sample.values, rows[3:])
        assert_allclose(scores.T, expected, rtol=1e-5, atol=1e-6)
        free = family.free_of(sample.values)
        assert_allclose(family.values_of(free), values)
        assert_allclose(family.jacobian(free), calculus.jacobian(family.values_of, free, steps))


@pytest.mark.parametrize(("name", "values"), CASES)
def test_draws_have_the_distribution(name, values):
    sample = Sample(name, values, 20_000, predictor=0.9)
    y = sample.observed.y
    below, up_to = sample.family.probabilities(sample.observed, sample.eta, sample.values)
    is_atom = up_to > below
    assert_allclose((up_to - below)[is_atom], np.exp(sample.twin())[is_atom], atol=1e-5)
    uniform = below + np.random.default_rng(2).random(len(y)) * (up_to - below)
    assert stats.kstest(uniform, "uniform").pvalue > 0.001
    if not sample.limits:
        mean = sample.family.mean(sample.eta[:1], sample.values)[0]
        assert abs(y.mean() - mean) < 4 * stats.sem(y)
