"""The draws behind a prediction's limits, and the limits that they give.

Every subject gets the same draws, so that none depends on who else is in the call.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from jmsim.arrays import Floats, Ints
from jmsim.prediction.posterior import Candidates
from jmsim.structure.effects import covariance_root
from jmsim.structure.population import Population, Structure

Interval = Literal["subject", "mean", "measurement"]

_CANDIDATES = 32  # For b, with each draw of the parameters. Sobol points come in powers of 2.
_MOST_PICKED = 2**17  # Over all the draws.


class DrawnIntervals(NamedTuple):
    draws: int = 0
    level: float = 0.95
    seed: int = 0
    covariance: Floats | None = None
    """Of the estimates. Without it there are no intervals."""
    interval: Interval = "subject"
    """Of the subject's own value given its random effects, of the mean over those, or of a marker's
    next measurement."""

    def limits_are_of(self, structure: Structure) -> Interval | Literal["none"]:
        """Unless the hazard has random effects, a subject has no value of its own."""
        if self.covariance is None or not self.draws:
            return "none"
        return self.interval if structure.effects.names and structure.landmark is None else "mean"


class JumpDraw(NamedTuple):
    """One row of a Latin hypercube: over all the rows, each jump takes each of its quantiles."""

    seed: int
    row: int
    n_rows: int
    strides: Ints
    """The numbers that have no factor in common with `n_rows`, so their multiples permute rows."""

    def gammas(self, baseline: str, shapes: Floats) -> Floats:
        """Each baseline has a stream of its own, whichever others the subjects need."""
        rng = np.random.default_rng([self.seed, *baseline.encode()])
        start = rng.random(len(shapes))
        share = (start + rng.choice(self.strides, len(shapes)) * self.row / self.n_rows) % 1
        gammas = -np.log1p(-share)  # For a shape of 1, which most have.
        is_other = shapes != 1
        gammas[is_other] = gammaincinv(shapes[is_other], share[is_other])
        return gammas


class Draw(NamedTuple):
    population: Population
    jumps: JumpDraw | None = None
    """For unspecified baselines. Without it they stay as they were estimated."""
    candidates: Candidates | None = None
    """For the random effects. Without them, those are averaged over."""
    noise_seed: tuple[int, int] | None = None
    """For the markers' errors, if those are wanted."""

    @property
    def n_values(self) -> int:
        return len(self.candidates.shares) if self.candidates else 1


def draws_for(population: Population, intervals: DrawnIntervals) -> list[Draw]:
    kind = intervals.limits_are_of(population.structure)
    if kind == "none":
        return []
    assert intervals.covariance is not None
    count = intervals.draws
    rng = np.random.default_rng(intervals.seed)
    populations = _drawn_populations(population, intervals.covariance, count, rng)
    strides = np.flatnonzero(np.gcd(np.arange(count), count) == 1)
    jumps = [JumpDraw(intervals.seed, row, count, strides) for row in rng.permutation(count)]
    if kind == "mean":
        return list(map(Draw, populations, jumps))
    candidates = _candidates(len(population.structure.effects.names), count, rng)
    seeds = [(intervals.seed, row) if kind == "measurement" else None for row in range(count)]
    return list(map(Draw, populations, jumps, candidates, seeds))


def _drawn_populations(
    population: Population, covariance: Floats, count: int, rng: np.random.Generator
) -> list[Population]:
    """With values from the estimates' sampling distribution."""
    root = covariance_root(np.nan_to_num(covariance))
    noise = _sobol_normals(len(root), count, rng) @ root.T
    drawn = population.values + noise
    for baseline in population.baselines:  # A shape must stay above zero.
        for place, term in zip(baseline.places, baseline.kind.terms, strict=False):
            if term in baseline.kind.positive_terms:
                value = population.values[place]
                drawn[:, place] = value * np.exp(noise[:, place] / value)
    return [replace(population, values=values) for values in drawn]


def _candidates(dimensions: int, count: int, rng: np.random.Generator) -> list[Candidates]:
    """Successive runs of one Sobol sequence, so that each is evenly spread, and so are all."""
    runs = min(count, _MOST_PICKED // _CANDIDATES)
    points = _sobol_normals(dimensions, runs * _CANDIDATES, rng).reshape(runs, _CANDIDATES, -1)
    picks = int(np.clip(_MOST_PICKED // count, 1, _CANDIDATES))
    shares = (np.arange(picks) + rng.random((count, 1))) / picks  # Systematic resampling.
    return [Candidates(points[k % runs], shares[k]) for k in range(count)]


def _sobol_normals(dimensions: int, count: int, rng: np.random.Generator) -> Floats:
    from scipy.stats import qmc  # Slow to import.

    points = qmc.Sobol(dimensions, rng=rng).random_base2((count - 1).bit_length())
    return ndtri(points[:count] + 2.0**-31)  # A point may be at 0.


def percentile_limits(drawn: Floats, level: float) -> Floats:
    """Over the last axis, which this sorts in place, and without any NaN.

    A sort is vectorised, and so is several times quicker than `np.quantile`'s selection.
    """
    drawn.sort(axis=-1)
    last = np.full((*drawn.shape[:-1], 1), drawn.shape[-1] - 1)
    if np.isnan(drawn[..., -1]).any():
        last = np.maximum(last - np.isnan(drawn).sum(axis=-1, keepdims=True), 0)
    place = last * np.array([(1 - level) / 2, (1 + level) / 2])
    below = np.take_along_axis(drawn, np.floor(place).astype(int), axis=-1)
    above = np.take_along_axis(drawn, np.ceil(place).astype(int), axis=-1)
    return np.moveaxis(below + place % 1 * (above - below), -1, 0)
