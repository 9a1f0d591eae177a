"""A design's true curves, over its own distributions of covariates and random effects."""

from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import stats

from jmsim.arrays import Floats
from jmsim.data.columns import kind_of
from jmsim.designs import entry
from jmsim.designs.covariate_set import draw_covariates, with_followers
from jmsim.designs.covariates import EntrantsTimes
from jmsim.engine.numerics.threads import Threads
from jmsim.fingerprint import fingerprint
from jmsim.marginal.contrasts import answer
from jmsim.marginal.question import CurveQuestion
from jmsim.marginal.sample import representatives
from jmsim.marginal.standard import OtherEffects, StandardPopulation
from jmsim.marginal.table import as_table

_COVARIATES = 2**16
_EFFECTS = 2**12
_ENTRANTS = 200_000
_DIMENSIONS = 64
_MOST_KEPT = 4
_kept: dict[str, StandardPopulation] = {}


class EvenDraws:
    """Stands in for a random generator, and fills each distribution evenly, by Sobol's points.

    Means over n of its draws are exact to about 1 / n. Any draw that it lacks is a random one.
    """

    def __init__(self, n: int) -> None:
        self._n = n
        self._random = np.random.default_rng(0)
        self._columns = iter(stats.qmc.Sobol(_DIMENSIONS, rng=0).random(n).T + 2.0**-31)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._random, name)

    def random(self, size: int | tuple[int, ...]) -> Floats:
        """The subjects run along the axis of length n."""
        shape = [size] if isinstance(size, int) else list(size)
        axis = shape.index(self._n)
        del shape[axis]
        count = int(np.prod(shape))
        columns = [next(self._columns, self._random.random(self._n)) for _ in range(count)]
        return np.moveaxis(np.reshape(columns, (*shape, self._n)), -1, axis)

    def uniform(self, low: float, high: float, size: Any) -> Floats:
        return low + (high - low) * self.random(size)

    def standard_normal(self, size: Any) -> Floats:
        return stats.norm.ppf(self.random(size))

    def normal(self, mean: Any, sd: Any, size: Any = None) -> Floats:
        return mean + sd * self.standard_normal(size or np.shape(mean))

    def lognormal(self, meanlog: float, sdlog: float, size: Any) -> Floats:
        return np.exp(self.normal(meanlog, sdlog, size))

    def exponential(self, mean: float, size: Any) -> Floats:
        return -mean * np.log1p(-self.random(size))

    def standard_gamma(self, shape: float, size: Any) -> Floats:
        return stats.gamma.ppf(self.random(size), shape)

    def chisquare(self, df: float, size: Any) -> Floats:
        return stats.chi2.ppf(self.random(size), df)

    def binomial(self, trials: int, p: float, size: Any) -> Floats:
        return stats.binom.ppf(self.random(size), trials, p)

    def poisson(self, mean: float, size: Any) -> Floats:
        return stats.poisson.ppf(self.random(size), mean)

    def integers(self, count: int, size: Any) -> Any:
        return (count * self.random(size)).astype(np.int64)

    def choice(self, values: Any, size: Any, p: Floats) -> Any:
        values = np.arange(values) if isinstance(values, int) else values
        return values[np.searchsorted(np.cumsum(p)[:-1], self.random(size))]

    def permutation(self, values: Any) -> Any:
        return values[self.random(len(values)).argsort().argsort()]


def standard_population(design: Any) -> StandardPopulation:
    """The last few are kept, since each of a scenario's methods and estimands asks for it."""
    key = fingerprint(design.model_dump(exclude={"subjects"}))
    if key not in _kept:
        if len(_kept) == _MOST_KEPT:
            _kept.clear()
        _kept[key] = _drawn_population(design)
    return _kept[key]


def _drawn_population(design: Any) -> StandardPopulation:
    """Its subjects are those who enter, as a fit's are. A switch keeps its value at entry."""
    late = getattr(design, "entry", None)
    if late and (design.switches or not isinstance(late, EntrantsTimes)):
        n = _ENTRANTS
        large = design.model_copy(update={"subjects": n})
        entrants = entry.entrants_of(large, np.random.default_rng(0))
        drawn, entry_times = entrants.drawn, entrants.entry
    else:
        n = _COVARIATES
        drawn = draw_covariates(design.covariates, cast(np.random.Generator, EvenDraws(n)), n)
        entry_times = np.zeros(n)
    drawn |= {name: entry_times > drawn[name] for name in design.switches}
    drawn = {k: own if own.dtype.kind in "OU" else own.astype(float) for k, own in drawn.items()}
    n = n if drawn else 1
    effects = None
    if (law := getattr(design, "random_effects", None)) and (law.df or law.shape):
        effects = OtherEffects(
            points=design.draw_effects(EvenDraws(_EFFECTS), _EFFECTS),
            log_mean_exp=partial(law.log_mean_exp, matrix=design.population.covariance),
        )
    return StandardPopulation(
        kinds={name: kind_of(values) for name, values in drawn.items()},
        columns=drawn,
        weights=np.full(n, 1 / n),
        seen=drawn | dict.fromkeys(design.switches, np.arange(2.0)),
        effects=effects,
        with_followers=partial(with_followers, design.covariates),
    )


def true_table(design: Any, question: CurveQuestion) -> pd.DataFrame:
    population = design.population
    with Threads():
        standard = representatives(population, standard_population(design), [question])
        found = answer(population, standard, question)
    values = np.concatenate([curve.values for curve in found.curves])
    return as_table(question, found, {"estimate": values})
