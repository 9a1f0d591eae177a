"""A design's covariates together: some are correlated, share a row, or follow from others."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from jmsim.arrays import Floats
from jmsim.data.columns import as_number
from jmsim.data.documents import problem
from jmsim.data.formula.expressions import parse_expression
from jmsim.designs import covariates as simple
from jmsim.designs.covariates import Distribution, Normal, Switch
from jmsim.designs.resampled import Resampled
from jmsim.designs.terms import Columns, unchecked
from jmsim.errors import InputError, examples, suggestion


class Defined(Distribution):
    distribution: Literal["formula"]
    formula: Annotated[str, AfterValidator(lambda text: parse_expression(text) and text)]
    """In the covariates before it, such as `age > 65` or `x1 * x2`. True and false are 1 and 0."""

    @property
    def follows(self) -> list[str]:
        return list(parse_expression(self.formula).variables)

    def given(self, earlier: Columns, n: int) -> Floats:
        values = as_number(
            parse_expression(self.formula).evaluate(earlier, unchecked()), self.formula
        )
        if not np.isfinite(values).all():
            raise InputError(f"The covariate {self.formula} is not finite for some subjects.")
        return np.array(np.broadcast_to(values, n), float)

    def describe(self) -> str:
        return self.formula


Covariate = Annotated[
    Normal
    | simple.Bernoulli
    | simple.Binomial
    | simple.Categorical
    | simple.Uniform
    | simple.Exponential
    | simple.Gamma
    | simple.Weibull
    | simple.Lognormal
    | simple.Poisson
    | simple.Groups
    | Switch
    | Resampled
    | Defined,
    Field(discriminator="distribution"),
]


def _completed(given: Any) -> Any:
    """A formula, a file or values show the distribution. A column has the covariate's name."""
    if not isinstance(given, dict):
        return given
    completed = {}
    for name, keys in given.items():
        implied = {}
        if isinstance(keys, dict) and "formula" in keys:
            implied = {"distribution": "formula"}
        if isinstance(keys, dict) and "file" in keys:
            implied = {"distribution": "resampled", "column": name}
        elif isinstance(keys, dict) and "values" in keys:
            implied = {"distribution": "resampled"}
        completed[name] = implied | keys if implied else keys
    return completed


def _checked(covariates: dict[str, Any]) -> dict[str, Any]:
    earlier: list[str] = []
    normals = [name for name, keys in covariates.items() if isinstance(keys, Normal)]
    for name, keys in covariates.items():
        for other in getattr(keys, "correlation", ()):
            if other == name or other not in normals:
                hint = suggestion(other, [known for known in normals if known != name])
                raise problem(
                    f"there is no other normal covariate '{other}'. {hint}", name, "correlation"
                )
            if (
                covariates[other].correlation.get(name, keys.correlation[other])
                != keys.correlation[other]
            ):
                raise problem(f"{other} gives another value for it.", name, "correlation", other)
        for other in keys.follows if isinstance(keys, Resampled) else ():
            if not isinstance(covariates.get(other), Resampled) or covariates[other].follows:
                message = f"'{other}' should be a resampled covariate that follows no other."
                raise problem(message, name, "follows")
        for other in keys.follows if isinstance(keys, Defined) else ():
            if other not in earlier:
                message = f"no fixed covariate '{other}' comes before this one."
                raise problem(f"{message} {suggestion(other, earlier)}", name, "formula")
        if not isinstance(keys, Switch):
            earlier.append(name)
    if np.linalg.eigvalsh(_correlations(covariates)[1]).min(initial=1) <= 0:
        raise problem("these correlations are not positive definite.")
    lengths = {len(keys.rows) for keys in covariates.values() if isinstance(keys, Resampled)}
    if len(lengths) > 1:
        raise problem(
            "resampled covariates are drawn as whole rows, so they need the same number of values."
        )
    return covariates


Covariates = Annotated[dict[str, Covariate], BeforeValidator(_completed), AfterValidator(_checked)]


def _correlations(covariates: Mapping[str, Any]) -> tuple[list[str], Floats]:
    """Of those that have any."""
    pairs = {
        (name, other): value
        for name, keys in covariates.items()
        for other, value in getattr(keys, "correlation", {}).items()
    }
    names = [name for name in covariates if any(name in pair for pair in pairs)]
    matrix = np.eye(len(names))
    for pair, value in pairs.items():
        a, b = map(names.index, pair)
        matrix[a, b] = matrix[b, a] = value
    return names, matrix


def draw_covariates(
    covariates: Mapping[str, Any], rng: np.random.Generator, n: int, fixed: Columns | None = None
) -> Columns:
    """Those that are `fixed` are not drawn again."""
    together: Columns = {}
    names, matrix = _correlations(covariates)
    if names:
        standard = np.linalg.cholesky(matrix) @ rng.standard_normal((len(names), n))
        for name, z in zip(names, standard, strict=True):
            together[name] = covariates[name].mean + covariates[name].spread * z
    resampled = {
        name: keys.rows for name, keys in covariates.items() if isinstance(keys, Resampled)
    }
    if resampled:
        rows = rng.integers(len(next(iter(resampled.values()))), size=n)
        together |= {name: values[rows] for name, values in resampled.items()}
    together |= fixed or {}
    drawn: Columns = {}
    for name, keys in covariates.items():
        if name in together:
            drawn[name] = together[name]
        else:
            drawn[name] = keys.given(drawn, n) if isinstance(keys, Defined) else keys.draw(rng, n)
    return drawn


def followers_of(covariates: Mapping[str, Any], names: Collection[str]) -> list[str]:
    """Those that follow from any of these, at once or through others, in their order."""
    moved = set(names)
    for name, keys in covariates.items():
        if not moved.isdisjoint(getattr(keys, "follows", ())):
            moved.add(name)
    return [name for name in covariates if name in moved and name not in names]


def with_followers(covariates: Mapping[str, Any], columns: Columns, fixed: list[str]) -> Columns:
    """The columns, once those that follow from the `fixed` ones have done so."""
    for name in fixed:
        if isinstance(keys := covariates[name], Resampled) and keys.follows:
            sources = examples(map(repr, keys.follows))
            raise InputError(f"'{name}' follows from {sources}, so use that in its place.")
    columns = dict(columns)
    for name in followers_of(covariates, fixed):
        keys = covariates[name]
        if isinstance(keys, Defined):
            columns[name] = keys.given(columns, len(columns[name]))
        else:
            columns[name] = keys.given({own: covariates[own] for own in keys.follows}, columns)
    return columns
