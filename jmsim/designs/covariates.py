"""Covariates, drawn from named distributions."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from jmsim.arrays import Column, Floats
from jmsim.data.columns import parse_numbers, says_yes_or_no
from jmsim.data.documents import Spec, problem
from jmsim.designs.numbers import Number, Positive, Share


class Distribution(Spec):
    @property
    def levels(self) -> list[str]:
        """Its values, as a fit writes them, if they are few."""
        return []

    @property
    def has_labels(self) -> bool:
        return False


class Normal(Distribution):
    distribution: Literal["normal"]
    mean: Number = 0.0
    sd: Positive | None = None
    """Give this or the variance. The default is 1."""
    variance: Positive | None = None
    correlation: dict[str, Annotated[Number, Field(gt=-1, lt=1)]] = Field(default_factory=dict)
    """With other normal covariates, by name."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sd and self.variance:
            raise problem("give sd or variance, not both.")
        return self

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.normal(self.mean, self.spread, n)

    @property
    def spread(self) -> float:
        return self.sd or (self.variance or 1.0) ** 0.5

    def describe(self) -> str:
        spread = f"variance {self.variance:g}" if self.variance else f"SD {self.sd or 1:g}"
        others = "".join(f", and correlation {r:g} with {k}" for k, r in self.correlation.items())
        return f"normal with mean {self.mean:g} and {spread}{others}"


class Bernoulli(Distribution):
    distribution: Literal["bernoulli"]
    p: Share = 0.5

    @property
    def levels(self) -> list[str]:
        return ["0", "1"]

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return (rng.random(n) < self.p).astype(np.int64)

    def describe(self) -> str:
        return f"1 with probability {self.p:g}, and otherwise 0"


class Binomial(Distribution):
    """With n = 2 and an allele's frequency as p, a genotype in Hardy-Weinberg equilibrium."""

    distribution: Literal["binomial"]
    n: Annotated[int, Field(ge=1, le=10_000)]
    p: Share

    @property
    def levels(self) -> list[str]:
        return [str(count) for count in range(self.n + 1)]

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.binomial(self.n, self.p, n)

    def describe(self) -> str:
        return f"binomial with {self.n} trials and probability {self.p:g}"


class _InShares(Distribution):
    """The numbers 0, 1, ..., or labels by name."""

    shares: list[Positive] | dict[str, Positive]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.has_labels and says_yes_or_no(self.levels):
            raise problem("for yes and no, use 0 and 1, or distribution: bernoulli.", "shares")
        return self

    @property
    def _by_level(self) -> dict[str, float]:
        if isinstance(self.shares, dict):
            return self.shares
        return {str(number): share for number, share in enumerate(self.shares)}

    @property
    def levels(self) -> list[str]:
        return list(self._by_level)

    @property
    def has_labels(self) -> bool:
        return bool(np.isnan(parse_numbers(self.levels)).any())

    @property
    def _values(self) -> Column:
        return np.array(self.levels, object) if self.has_labels else parse_numbers(self.levels)


class Categorical(_InShares):
    distribution: Literal["categorical"]
    shares: Annotated[list[Positive] | dict[str, Positive], Field(min_length=2)]
    """The chances of 0, 1, ..., or those of labels by name. They need not add up to 1."""

    @model_validator(mode="before")
    @classmethod
    def _take_p(cls, settings: Any) -> Any:
        """`p` is what the other discrete distributions call it."""
        if isinstance(settings, dict) and "p" in settings and "shares" not in settings:
            return {("shares" if key == "p" else key): value for key, value in settings.items()}
        return settings

    def draw(self, rng: np.random.Generator, n: int) -> Column:
        shares = np.array(list(self._by_level.values()))
        return rng.choice(self._values, n, p=shares / shares.sum())

    def describe(self) -> str:
        total = sum(self._by_level.values())
        chances = [f"{level} ({share / total:.3g})" for level, share in self._by_level.items()]
        return f"one of {', '.join(chances)}"


class Uniform(Distribution):
    distribution: Literal["uniform"]
    low: Number = 0.0
    high: Number = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low >= self.high:
            raise problem("low must be below high.")
        return self

    @property
    def expectation(self) -> float:
        return (self.low + self.high) / 2

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.uniform(self.low, self.high, n)

    def describe(self) -> str:
        return f"uniform from {self.low:g} to {self.high:g}"


class Exponential(Distribution):
    distribution: Literal["exponential"]
    rate: Positive | None = None
    """Give this or the mean. The default is 1."""
    mean: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rate and self.mean:
            raise problem("give rate or mean, not both.")
        return self

    @property
    def expectation(self) -> float:
        return self.mean or 1 / (self.rate or 1.0)

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.exponential(self.expectation, n)

    def describe(self) -> str:
        stated = f"mean {self.mean:g}" if self.mean else f"rate {self.rate or 1:g}"
        return f"exponential with {stated}"


class Gamma(Distribution):
    distribution: Literal["gamma"]
    shape: Positive
    rate: Positive | None = None
    """Give this, the scale or the mean, which is shape / rate. The default is 1, as in R."""
    scale: Positive | None = None
    mean: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.rate, self.scale, self.mean].count(None) < 2:
            raise problem("give only one of rate, scale and mean.")
        return self

    @property
    def expectation(self) -> float:
        return self.mean or self.shape * (self.scale or 1 / (self.rate or 1.0))

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.standard_gamma(self.shape, n) * self.expectation / self.shape

    def describe(self) -> str:
        return f"gamma with shape {self.shape:g} and mean {self.expectation:g}"


class Weibull(Distribution):
    """It exceeds t with probability exp(-(t / scale)^shape)."""

    distribution: Literal["weibull"]
    shape: Positive
    scale: Positive = 1.0

    @property
    def expectation(self) -> float:
        return self.scale * math.exp(min(math.lgamma(1 + 1 / self.shape), 700))

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return self.scale * rng.exponential(1.0, n) ** (1 / self.shape)

    def describe(self) -> str:
        return f"Weibull with shape {self.shape:g} and scale {self.scale:g}"


class Lognormal(Distribution):
    distribution: Literal["lognormal"]
    meanlog: Number = 0.0
    sdlog: Positive = 1.0

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.lognormal(self.meanlog, self.sdlog, n)

    def describe(self) -> str:
        return f"lognormal, its log having mean {self.meanlog:g} and SD {self.sdlog:g}"


class Poisson(Distribution):
    distribution: Literal["poisson"]
    mean: Positive = 1.0

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.poisson(self.mean, n)

    def describe(self) -> str:
        return f"Poisson with mean {self.mean:g}"


class Groups(_InShares):
    """The numbers 0, 1, ..., or labels, in fixed shares, as in a trial with balanced arms."""

    distribution: Literal["groups"]
    shares: Annotated[list[Positive] | dict[str, Positive], Field(min_length=2)] = [0.5, 0.5]
    """A list, or by label. They need not add up to 1: [2, 1] gives two thirds and one third."""

    def draw(self, rng: np.random.Generator, n: int) -> Column:
        shares = list(self._by_level.values())
        ends = np.round(n * np.cumsum(shares) / sum(shares)).astype(np.int64)
        places = rng.permutation(np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0)))
        return self._values[places] if isinstance(self.shares, dict) else places

    def describe(self) -> str:
        ratio = " : ".join(f"{share:g}" for share in self._by_level.values())
        return f"assigned to the groups {', '.join(self.levels)} in the fixed ratio {ratio}"


class Switch(Distribution):
    """0 until an exponential time, and then 1. Only a joint design can have one."""

    distribution: Literal["switch"]
    rate: Positive = 1.0

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        """The times at which it switches on."""
        return rng.exponential(1 / self.rate, n)

    def describe(self) -> str:
        return f"0 until a time that is exponential with rate {self.rate:g}, and then 1"


class EntrantsTimes(Spec):
    """The covariates describe those who enter, and one of them is each subject's time of entry."""

    distribution: Literal["covariate"]
    name: str
    likelihood: Literal["truncated", "conditional"] = "truncated"
    """As a fit's `entry`: the random effects are normal at time 0, or among those who enter."""


EntryTime = Annotated[
    Uniform | Exponential | Lognormal | EntrantsTimes, Field(discriminator="distribution")
]
