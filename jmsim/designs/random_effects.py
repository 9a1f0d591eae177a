"""The distribution of a design's random effects."""

from decimal import Decimal
from itertools import combinations
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from jmsim.arrays import Floats
from jmsim.data.documents import Spec, problem
from jmsim.designs.noise import Noise, StudentNoise
from jmsim.designs.numbers import Number, Positive

_MOST_ASYMMETRY = 0.0101  # As a correlation. Between 0.1 and 0.2, the last digit is no rounding.
_ARITHMETIC_ERROR = 1e-9


class RandomEffects(Spec):
    covariance: list[list[Number]] | list[Positive] | None = None
    """In the order of the markers, their predictors and their `random`. One list is a diagonal."""
    sd: Annotated[list[Positive], Field(min_length=1)] | None = None
    """In place of the covariance, with one `correlation` for all pairs or a matrix of them."""
    correlation: Number | list[list[Number]] = 0.0
    df: Positive | None = None
    """Makes them multivariate t, with that matrix as the scale and not the covariance. Their
    covariance is df / (df - 2) times it, and with 2 or fewer there is none. For a t distribution
    whose covariance is that matrix, use `shape`."""
    shape: Noise | None = None
    """In place of the normal, with the same covariance."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.covariance is None) == (self.sd is None) or (self.correlation and not self.sd):
            raise problem("give the covariance, or else sd and any correlation.", "covariance")
        key = "correlation" if self.sd else "covariance"
        if self.df and self.shape:
            raise problem("give df or shape, not both.", "df")
        rows = getattr(self, key)
        if isinstance(rows, list) and not self._is_diagonal:
            size = len(self.sd or rows)
            if not size or len(rows) != size or any(len(row) != size for row in rows):
                raise problem(f"the matrix needs {size} rows, each with {size} values.", key)
            if self.sd and (np.diag(rows) != 1).any():
                raise problem("the diagonal should be all 1.", key)
            _check_symmetry(rows, key)
        if (least := np.linalg.eigvalsh(self.matrix)[0]) <= 0:
            message = f"the matrix is not positive definite: its least eigenvalue is {least:.3g}."
            raise problem(message, key)
        return self

    @property
    def _is_diagonal(self) -> bool:
        return bool(self.covariance and not isinstance(self.covariance[0], list))

    @property
    def matrix(self) -> Floats:
        """Two entries that differ in their last digit are both replaced by their mean."""
        return (self._as_stated + self._as_stated.T) / 2

    @property
    def _as_stated(self) -> Floats:
        if self._is_diagonal:
            return np.diag(np.array(self.covariance))
        if not self.sd:
            return np.array(self.covariance or np.empty((0, 0)))
        return np.outer(self.sd, self.sd) * np.where(np.eye(len(self.sd)), 1.0, self.correlation)

    def draw(self, rng: np.random.Generator, n: int, matrix: Floats) -> Floats:
        root = np.linalg.cholesky(matrix)
        if self.shape and not isinstance(self.shape, StudentNoise):
            return self.shape.draw(rng, (n, len(root))) @ root.T
        b = rng.standard_normal((n, len(root))) @ root.T
        if isinstance(self.shape, StudentNoise):
            return b / np.sqrt(rng.chisquare(self.shape.df, (n, 1)) / (self.shape.df - 2))
        return b / np.sqrt(rng.chisquare(self.df, (n, 1)) / self.df) if self.df else b

    def log_mean_exp(self, z: Floats, matrix: Floats) -> Floats:
        """The log of the mean of exp(z'b), for effects that are not normal."""
        if self.shape and not isinstance(self.shape, StudentNoise):
            return self.shape.log_mean_exp(z @ np.linalg.cholesky(matrix)).sum(axis=-1)
        return np.where(z.any(axis=-1), np.inf, 0.0)

    def describe(self) -> str:
        rows = "; ".join(", ".join(f"{value:g}" for value in row) for row in self.matrix)
        if not self.df:
            law = self.shape.describe() if self.shape else "normal"
            return f"Random effects are {law} with covariance ({rows})."
        covariance = f"{self.df / (self.df - 2):.4g} times that" if self.df > 2 else "not defined"
        return (
            f"Random effects are multivariate t with {self.df:g} degrees of freedom and scale "
            f"({rows}). Their covariance is {covariance}."
        )


def _check_symmetry(rows: list[list[float]], key: str) -> None:
    """A printed matrix may be asymmetric in its last digit."""
    for a, b in combinations(range(len(rows)), 2):
        pair = rows[a][b], rows[b][a]
        gap = abs(pair[0] - pair[1])
        scale = abs(rows[a][a] * rows[b][b]) ** 0.5
        last_digit = 10.0 ** min(int(Decimal(repr(own)).as_tuple().exponent) for own in pair)
        is_rounding = gap < 9.5 * last_digit and gap <= _MOST_ASYMMETRY * scale
        if gap > _ARITHMETIC_ERROR * scale and not is_rounding:
            message = (
                f"the matrix is not symmetric: see row {a + 1}, column {b + 1}, which has "
                f"{pair[0]:.15g} against {pair[1]:.15g}."
            )
            raise problem(message, key)
