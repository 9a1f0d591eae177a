"""Distributions in place of the normal. Each has mean 0 and variance 1, so true values hold."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import log_ndtr, logsumexp

from jmsim.arrays import Floats
from jmsim.data.documents import Spec, problem
from jmsim.designs.numbers import NonNegative, Number, Positive
from jmsim.errors import examples


class StudentNoise(Spec):
    distribution: Literal["t"]
    df: Annotated[Number, Field(gt=2)]
    """It is scaled to have the stated SD or covariance."""

    def draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        return rng.standard_t(self.df, shape) * np.sqrt(1 - 2 / self.df)

    def describe(self) -> str:
        return f"t with {self.df:g} degrees of freedom"


class SkewedNoise(Spec):
    """A gamma distribution, shifted and perhaps mirrored."""

    distribution: Literal["skewed"]
    skewness: Annotated[Number, Field(ge=-20, le=20)] = 2.0
    """2 is the exponential distribution's."""

    def draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        if abs(self.skewness) < 1e-4:
            return rng.standard_normal(shape)
        size = 4 / self.skewness**2
        return (rng.standard_gamma(size, shape) - size) * self.skewness / 2

    def log_mean_exp(self, t: Floats) -> Floats:
        """The log of the moment generating function."""
        if abs(self.skewness) < 1e-4:
            return t**2 / 2
        scaled = t * self.skewness / 2
        with np.errstate(divide="ignore"):
            return -4 / self.skewness**2 * (scaled + np.log1p(-np.minimum(scaled, 1)))

    def describe(self) -> str:
        return f"shifted gamma with skewness {self.skewness:g}"


class SkewNormalNoise(Spec):
    distribution: Literal["skew-normal"]
    slant: Number
    """Azzalini's shape parameter."""

    def _delta_and_mean(self) -> tuple[float, float]:
        delta = self.slant / np.hypot(1, self.slant)
        return delta, delta * np.sqrt(2 / np.pi)

    def draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        delta, mean = self._delta_and_mean()
        folded, plain = rng.standard_normal((2, *shape))
        skewed = delta * np.abs(folded) + np.sqrt(1 - delta**2) * plain
        return (skewed - mean) / np.sqrt(1 - mean**2)

    def log_mean_exp(self, t: Floats) -> Floats:
        delta, mean = self._delta_and_mean()
        scaled = t / np.sqrt(1 - mean**2)
        return np.log(2) + scaled**2 / 2 + log_ndtr(delta * scaled) - mean * scaled

    def describe(self) -> str:
        return f"skew-normal with slant {self.slant:g}"


class MixtureNoise(Spec):
    """Of normals. Their means and SDs give its shape, and it is then standardised."""

    distribution: Literal["mixture"]
    shares: Annotated[list[Positive], Field(min_length=2)] = [0.5, 0.5]
    means: list[Number] | Number = 0.0
    sds: list[NonNegative] | NonNegative = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("means", "sds"):
            if isinstance(given := getattr(self, key), list) and len(given) != len(self.shares):
                raise problem(f"give one for each of the {len(self.shares)} shares.", key)
        if not (np.ptp(self.means) or np.ptp(self.sds)):
            raise problem("the parts should differ in their means or their sds.")
        return self

    def _parts(self) -> tuple[Floats, Floats, Floats, float]:
        """Their shares, centred means and SDs, and the SD of the whole."""
        shares, means, sds = np.broadcast_arrays(self.shares, self.means, self.sds)
        shares = shares / shares.sum()
        centred = means - shares @ means
        return shares, centred, sds, np.sqrt(shares @ (centred**2 + sds**2))

    def draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        shares, means, sds, spread = self._parts()
        part = rng.choice(len(shares), shape, p=shares)
        return rng.normal(means[part], sds[part]) / spread

    def log_mean_exp(self, t: Floats) -> Floats:
        shares, means, sds, spread = self._parts()
        scaled = t[..., None] / spread
        return logsumexp(means * scaled + (sds * scaled) ** 2 / 2, axis=-1, b=shares)

    def describe(self) -> str:
        parts = zip(*np.broadcast_arrays(self.shares, self.means, self.sds), strict=True)
        listed = examples((f"{share:g} N({mean:g}, {sd:g}²)" for share, mean, sd in parts), 10)
        return f"a standardised mixture of {listed}"


Noise = Annotated[
    StudentNoise | SkewedNoise | SkewNormalNoise | MixtureNoise, Field(discriminator="distribution")
]
