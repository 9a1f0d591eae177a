"""Each family against its plain twin, and its draws against its distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jmsim.components.families import families, family_named
from jmsim.data.outcomes import Measured
from tests.twins import calculus
from tests.twins.families import DISPERSIONS, log_density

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
    ("binomial", []),
    ("t", [0.6, 4.0]),
    ("hurdle-lognormal", [0.3]),
    ("hurdle-poisson", []),
    ("hurdle-negative-binomial", [1.5]),
]
REGRESSED = [
    (name, values, link.predictor)
    for name, values in CASES
    if (link := family_named(name.replace("limited", "normal")).dispersion_link)
]
EVERY = [(name, values, None) for name, values in CASES] + REGRESSED
LIMITS = (-0.3, 1.4)
HAVE_A_STAND_IN_CURVATURE = {"beta", "generalised-poisson", "t"}


class Sample:
    """With a `dispersion` predictor, the first of the values is only the middle of its range."""

    def __init__(self, name, values, dispersion, size, predictor=None):
        rng = np.random.default_rng(1)
        self.limits = LIMITS if name == "limited" else None
        self.name = "normal" if self.limits else name
        family = family_named(self.name, has_limits=bool(self.limits), predictors=[dispersion])
        self.family = family
        self.values = np.array(values[1:] if dispersion else values)
        eta = rng.normal(0.8, 0.4, size) if predictor is None else np.full(size, predictor)
        self.predictors = {"mean": eta}
        if dispersion:
            middle = family.dispersion_link.linked(values[0])
            self.predictors[dispersion] = middle + rng.uniform(-0.2, 0.2, size)
        if "zero" in family.predictors:
            self.predictors["zero"] = rng.normal(-0.5, 0.5, size)
        self.trials = rng.integers(1, 9, size) if name == "binomial" else np.ones(size)
        self.arguments = [*self.values, *list(self.predictors.values())[1:]]
        y = family.draw(rng, eta, self.arguments or [self.trials]).astype(float)
        side = np.zeros(size)
        if self.limits:
            y = np.clip(y, *LIMITS)
            side = 1.0 * (y == LIMITS[1]) - (y == LIMITS[0])
        self.observed = Measured(y, side, offset=np.zeros(size), trials=1.0 * self.trials)

    def twin(self, moved="mean", shift=0.0, values=None):
        at = self.predictors | {moved: self.predictors[moved] + shift}
        own = [link(at[name]) for name, link in DISPERSIONS.items() if name in at]
        own += list(self.values if values is None else values)
        own += [at["zero"]] if "zero" in at else [self.trials] * (self.name == "binomial")
        y = self.observed.y
        y = np.rint(y * self.trials) if self.name == "binomial" else y
        return log_density(self.name, y, at["mean"], own, self.limits)


def test_every_family_is_among_the_cases():
    assert set(families()) <= {name for name, _ in CASES}


@pytest.mark.parametrize(("name", "values", "dispersion"), EVERY)
def test_the_density_and_its_derivatives_are_the_twins(name, values, dispersion):
    sample = Sample(name, values, dispersion, 200)
    y = sample.observed.y
    total = np.zeros(len(y))
    h = 1e-4
    for family, predictors, rows, observed in sample.family.parts(sample.observed):
        first, *others = (sample.predictors[own][None, rows] for own in predictors)
        own = sample.values if "mean" in predictors else np.empty(0)
        found = family.densities(observed, first, [*own, *others])[:, 0]
        total[rows] += found[0] + family.log_constant(observed, own)
        for k, moved in enumerate(predictors):
            up, down = (sample.twin(moved, shift)[rows] for shift in (h, -h))
            assert_allclose(found[1 + 2 * k], (up - down) / (2 * h), rtol=1e-5, atol=1e-6)
            assert (found[2 + 2 * k] >= 0).all()
            if not k and name not in HAVE_A_STAND_IN_CURVATURE:
                curvature = (2 * sample.twin()[rows] - up - down) / h**2
                assert_allclose(found[2], np.maximum(curvature, 0), rtol=1e-4, atol=1e-4)
        if len(own):
            steps = np.full(len(own), 1e-5)
            expected = calculus.jacobian(lambda moved: sample.twin(values=moved), own, steps)
            scores = family.parameter_scores(observed, own, found[3:])
            assert_allclose(scores.T, expected[rows], rtol=1e-5, atol=1e-6)
            free = family.free_of(own)
            assert_allclose(family.values_of(free), own)
            assert_allclose(family.jacobian(free), calculus.jacobian(family.values_of, free, steps))
    total += [sample.family.log_jacobian(one[None]) for one in y]
    assert_allclose(total, sample.twin(), atol=1e-8)


@pytest.mark.parametrize(("name", "values", "dispersion"), EVERY)
def test_draws_have_the_distribution(name, values, dispersion):
    sample = Sample(name, values, dispersion, 20_000, predictor=0.9)
    y = sample.observed.y
    eta = sample.predictors["mean"]
    below, up_to = sample.family.probabilities(sample.observed, eta, sample.arguments)
    is_atom = up_to > below
    assert_allclose((up_to - below)[is_atom], np.exp(sample.twin())[is_atom], atol=1e-5)
    uniform = below + np.random.default_rng(2).random(len(y)) * (up_to - below)
    assert stats.kstest(uniform, "uniform").pvalue > 0.001
    if not sample.limits:
        mean = sample.family.mean(eta, sample.arguments).mean()
        assert abs(y.mean() - mean) < 4 * stats.sem(y)
