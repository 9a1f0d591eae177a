"""The mixed model's part in standard errors, for beta, sigma^2 and the free entries of D.

The observed information is Louis's (1982): the complete data's information, less the variance of
the complete-data score given what was observed. These run once for each fit, so they are numpy on
the stacks of `batched`, which keeps compiling short. Equations such as (D17) are those of
docs/derivations.md.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.mixed.likelihood import GivenMarkers, Measurements, MixedParameters
from jmsim.engine.numerics.batched import multiply, transposed
from jmsim.engine.numerics.jit import kernel


def by_subject(stack: Floats) -> Floats:
    return np.ascontiguousarray(stack.transpose(-1, *range(stack.ndim - 1)))


@cache
def upper_triangle(size: int) -> tuple[Ints, Ints]:
    """The rows and columns of its entries, row by row."""
    row, column = np.triu_indices(size)
    return row, column


@cache
def triangle_places(size: int) -> Ints:
    """For each entry of a symmetric matrix, its place in the upper triangle."""
    places = np.empty((size, size), np.int64)
    places[upper_triangle(size)] = places.T[upper_triangle(size)] = np.arange(
        size * (size + 1) // 2
    )
    return places


def free_entries(data: Measurements) -> tuple[Ints, Ints]:
    """Those of the upper triangle of D that are parameters."""
    row, column = upper_triangle(len(data.marker))
    is_free = data.is_free[row, column]
    return row[is_free], column[is_free]


@kernel
def sum_with_remainder(left: Floats, right: Floats, remainder: Floats, effect: Ints) -> Floats:
    """For J'RJ of (D19): the sum over subjects of (left right')[e, f] x R[effect_e, effect_f].

    left right' must be symmetric.
    """
    entries, rows, n = left.shape
    sums = np.empty((entries, entries))
    for e in range(entries):
        for f in range(e + 1):
            effect_e = effect[e]
            effect_f = effect[f]
            total = 0.0
            for k in range(rows):
                for i in range(n):
                    total += left[e, k, i] * right[f, k, i] * remainder[effect_e, effect_f, i]
            sums[e, f] = sums[f, e] = total
    return sums


class Products(NamedTuple):
    """A block's Z'Z, Z'X and Z'(y - X beta) over sigma^2, as stacks of whole matrices."""

    zz: Floats
    zx: Floats
    zr: Floats  # (1, r, subjects)


class MixedScores:
    """The complete-data scores (D5), and their part in Louis's formula (D17)."""

    def __init__(self, data: Measurements, parameters: MixedParameters) -> None:
        self.data = data
        self.parameters = parameters
        self.p = len(parameters.beta)
        markers = len(data.counts)
        self.row, self.column = free_entries(data)
        self._triangle = upper_triangle(len(data.marker))
        """The products of the scores of D involve its zeros' places too."""
        self.half = np.where(self.row == self.column, 0.5, 1.0)
        self.size = self.p + markers + len(self.row)
        self.covariance_part = slice(self.p + markers, self.size)
        self.sigma2 = parameters.sigma2[data.marker, None]
        """For each random effect, its marker's."""
        self._to_sigma2 = np.eye(markers)[:, data.marker] / (2 * self.sigma2.T)
        self.fixed_marker = np.repeat(np.arange(markers), np.diff(data.fixed_start))
        self._zz_at = np.nonzero(data.marker[:, None] == data.marker)
        self._zx_at = np.nonzero(data.marker[:, None] == self.fixed_marker)

    def products(self, prior: GivenMarkers) -> Products:
        data = self.data
        r, _, n = prior.zr.shape
        zz = np.zeros((r, r, n))
        zx = np.zeros((r, self.p, n))
        for full, banded, (row, column), start in (
            (zz, prior.zz, self._zz_at, data.random_start),
            (zx, prior.zx, self._zx_at, data.fixed_start),
        ):
            full[row, column] = banded[row, column - start[data.marker[row]]] / self.sigma2[row]
        return Products(zz, zx, prior.zr.reshape(1, r, n) / self.sigma2)

    def at_nodes(self, products: Products, b: Floats) -> Floats:
        """The scores at (nodes, r, subjects) values of b, less the terms that do not involve b."""
        scores = np.empty((len(b), self.size, b.shape[2]))
        scores[:, : self.p] = multiply(-b, products.zx)
        squares = b * (multiply(b, products.zz) - 2 * products.zr)
        scores[:, self.p : self.covariance_part.start] = self._to_sigma2 @ squares
        c = self.parameters.precision @ b
        on_covariance = scores[:, self.covariance_part]
        np.multiply(c[:, self.row], c[:, self.column], out=on_covariance)
        on_covariance *= self.half[:, None]
        return scores

    def expected(self, prior: GivenMarkers, mean: Floats, variance: Floats) -> Floats:
        """Each subject's expected score, from stacks of the posterior mean and variance of b.

        It lacks the terms without b: X'r / sigma^2, then r'r / 2 sigma^4 - n / 2 sigma^2.
        """
        products = self.products(prior)
        precision = self.parameters.precision
        scores = self.at_nodes(products, transposed(mean))[0]
        traces = (products.zz * variance).sum(axis=1)
        scores[self.p : self.covariance_part.start] += self._to_sigma2 @ traces
        surplus = self._between_precisions(variance) - precision[..., None]
        scores[self.covariance_part] += self.half[:, None] * surplus[self.row, self.column]
        return scores.T

    def _between_precisions(self, stack: Floats) -> Floats:
        """D^-1 V D^-1, for a stack of symmetric V."""
        precision = self.parameters.precision
        return precision @ (precision @ stack).transpose(1, 0, 2)

    def complete_information(self) -> Floats:
        """(D20). At the maximum, where every score sums to zero, it is block diagonal."""
        counts = self.data.counts
        sigma2 = self.parameters.sigma2
        precision = self.parameters.precision
        diagonal = [(counts / sigma2)[self.fixed_marker], counts / (2 * sigma2**2), 0 * self.half]
        information = np.diag(np.concatenate(diagonal))
        triangle = precision[self._triangle]
        kronecker = self._pair_up(np.outer(triangle, triangle * self.data.n_subjects / 2))
        information[self.covariance_part, self.covariance_part] = kronecker
        return information

    def derivatives(
        self, products: Products, weights: Floats, points: Floats, directions: Floats
    ) -> Floats:
        """(parameters, columns, subjects): the scores' slopes in b, along each column's direction.

        They are linear in (1, b), and are taken at (weight, point) in place of that.
        """
        precision = self.parameters.precision
        r, columns, n = points.shape
        points, directions = map(np.ascontiguousarray, (points, directions))
        slopes = np.empty((self.size, columns, n))
        slopes[: self.p] = multiply(transposed(products.zx), directions) * -weights
        errors = multiply(products.zz, points) - products.zr.reshape(r, 1, n) * weights
        of_sigma2 = 2 * self._to_sigma2 @ (errors * directions).reshape(r, columns * n)
        slopes[self.p : self.covariance_part.start] = of_sigma2.reshape(-1, columns, n)
        c, v = ((precision @ own.reshape(r, columns * n)) for own in (points, directions))
        of_covariance = self.half[:, None] * (
            c[self.row] * v[self.column] + c[self.column] * v[self.row]
        )
        slopes[self.covariance_part] = of_covariance.reshape(-1, columns, n)
        return slopes

    def normal_variance(
        self, products: Products, mean: Floats, variance: Floats, share: Floats
    ) -> tuple[Floats, Floats]:
        """(D19): the scores' variance if b is normal, summed over subjects by their shares.

        Every score is at most quadratic in b, so two scores with slopes J and Hessians K have the
        covariance J_1' R J_2 + trace(K_1 R K_2 R) / 2. The D block is returned apart, for
        `add_covariance_block` to finish after the last subject. It is net of what (D20) lacks.
        """
        r = len(variance)
        precision = self.parameters.precision
        of_sigma2 = (multiply(products.zz, mean)[:, 0] - products.zr[0]) / self.sigma2
        slopes = np.concatenate([of_sigma2, -products.zx[self._zx_at]])[:, None]
        effect = np.concatenate([np.arange(r), self._zx_at[0]])
        scatter = np.eye(self.size)[np.concatenate([self.p + self.data.marker, self._zx_at[1]])]

        weighted = slopes * share
        between = sum_with_remainder(weighted, slopes, variance, effect)
        curved = multiply(products.zz / self.sigma2, variance)
        between[:r, :r] += 0.5 * np.einsum("abi,bai->ab", curved * share, curved)
        of_scores = scatter.T @ between @ scatter

        # D's score is c c' with c = D^-1 b.
        c = precision @ mean[:, 0]
        with_c = weighted * c
        with_c[:r] += precision @ curved * (share / 2)
        crossed = with_c @ (precision @ variance)[effect].transpose(0, 2, 1)
        crossed = crossed[:, self.row, self.column] + crossed[:, self.column, self.row]
        with_covariance = scatter.T @ (self.half * crossed)
        of_scores[:, self.covariance_part] += with_covariance
        of_scores[self.covariance_part] += with_covariance.T
        row, column = self._triangle
        spread = self._between_precisions(variance)[row, column]
        squares = c[row] * c[column]
        surplus = (squares + spread) @ share - precision[row, column] * share.sum()
        away_from_maximum = np.outer(precision[row, column], surplus)
        return of_scores, (squares + spread / 2) * share @ spread.T - away_from_maximum

    def empty_products(self) -> Floats:
        """In which to add up the D blocks of `normal_variance`."""
        return np.zeros((len(self._triangle[0]),) * 2)

    def add_covariance_block(self, variance: Floats, products: Floats) -> None:
        variance[self.covariance_part, self.covariance_part] += self._pair_up(products)

    def _pair_up(self, products: Floats) -> Floats:
        """From U_ac V_bd to the sum over both orders of (a, b) and of (c, d), as in Isserlis."""
        at = triangle_places(len(self.sigma2))
        a = self.row[:, None]
        b = self.column[:, None]
        c = self.row
        d = self.column
        both = products + products.T
        paired = both[at[a, c], at[b, d]] + both[at[a, d], at[b, c]]
        return np.outer(self.half, self.half) * paired
