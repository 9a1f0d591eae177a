"""The subjects over whose covariates a curve is standardised."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.columns import ColumnKind, is_missing, is_text, label, numbers_or_codes
from jmsim.data.formula.factors import labels_in_use
from jmsim.data.new_rows import with_constant_covariates
from jmsim.data.table import Table
from jmsim.errors import InputError, examples, quietly, suggestion
from jmsim.structure.histories import Histories
from jmsim.structure.population import Population, Structure

Columns = dict[str, Any]

_MOST_SUBJECTS = 2000
_MOST_LEVELS = 10  # Of a number, unless they are stated.
_POWERS = np.arange(1, 5)


@dataclass(frozen=True, kw_only=True)
class StandardPopulation:
    kinds: Mapping[str, ColumnKind]
    """Of every covariate that may be set."""
    columns: Columns
    """By subject, those that are known."""
    weights: Floats
    sample_size: int | None = None
    """None where the subjects stand for a known distribution."""
    seen: Mapping[str, Any] = field(default_factory=dict)
    """The values that the model was fitted to, or that the design draws."""
    has_seen_all: bool = True
    """Otherwise `seen` are only some of the values that a covariate may take."""
    effects: Floats | None = None
    """Equally likely values of random effects that are not normal."""

    def levels_of(self, name: str) -> list[Any]:
        values = self.seen.get(name)
        if self.kinds[name].labels and (values is None or not self.has_seen_all):
            return list(self.kinds[name].labels)
        if values is not None and is_text(values):
            return labels_in_use(values)
        numbers = np.empty(0) if values is None else np.unique(np.asarray(values, float))
        if not 1 < len(numbers) <= _MOST_LEVELS:
            fault = (
                f"has {len(numbers):,} distinct values" if len(numbers) else "has no known levels"
            )
            raise InputError(
                f"'{name}' {fault}. State those that are wanted, as in by={{\"{name}\": [0, 1]}}."
            )
        if self.kinds[name].name == "logical":
            return numbers.astype(bool).tolist()
        return (numbers if (numbers % 1).any() else numbers.astype(np.int64)).tolist()

    def set_to(self, values: Mapping[str, Any]) -> Columns:
        """The columns, with some of them the same for everyone."""
        everyone = np.zeros(len(self.weights), np.int64)
        return self.columns | {k: self.as_column(k, value)[everyone] for k, value in values.items()}

    def as_column(self, name: str, value: Any) -> Any:
        """Of one row."""
        kind = self.kinds[name]
        if np.ndim(value):
            raise InputError(f"Set '{name}' to one value, and not to {value!r}.")
        with quietly():
            cells = np.array([value], object if isinstance(value, str | None) else None)
            column = Table({name: cells}, "set").column_like(name, kind)
        if is_missing(column).any() or not (kind.labels or np.isfinite(column).all()):
            raise InputError(f"'{name}' cannot be set to {value!r}.")
        seen = self.seen.get(name) if self.has_seen_all else None
        if kind.labels:
            known = list(kind.labels) if seen is None else labels_in_use(seen)
            if label(column[0]) not in known:
                hint = suggestion(label(value), known)
                raise InputError(f"'{name}' has no level {value!r}. {hint}")
        elif seen is not None and column[0] not in seen and len(both := np.unique(seen)) == 2:
            raise InputError(
                f"'{name}' has no level {value!r}, but only {examples(both.tolist())}."
            )
        return column


def histories_of(
    structure: Structure, in_hazards: Columns, in_markers: Columns, n: int
) -> Histories:
    """Of subjects at time 0, of whom only the covariates are known."""
    rows = with_constant_covariates(n, in_hazards, in_markers, len(structure.markers))
    return Histories.of(rows, structure.time, rows.kept, np.zeros(n))


def representatives(population: Population, columns: Columns, n: int) -> tuple[Columns, Floats]:
    """All the subjects; or of many, a systematic sample with calibrated weights.

    The weights reproduce each covariate's mean, and four moments of each linear predictor, so the
    sample's curves are within about 0.0001 of everyone's.
    """
    if n <= _MOST_SUBJECTS:
        return columns, np.full(n, 1 / n)
    coded = [numbers_or_codes(values) for values in columns.values()]
    predictors = [_standardised(values) for values in _linear_predictors(population, columns, n)]
    order = np.lexsort([np.zeros(n), *coded, *predictors[::-1]])
    chosen: Ints = order[((np.arange(_MOST_SUBJECTS) + 0.5) * n / _MOST_SUBJECTS).astype(np.int64)]
    totals = [np.ones(n)]
    for values, numbers in zip(columns.values(), coded, strict=True):
        is_factor = is_text(values)
        totals += [numbers == code for code in np.unique(numbers)] if is_factor else [numbers]
    totals = [totals[0], *map(_standardised, totals[1:])]
    for values in predictors:  # Bounded, so that no outlier takes a large weight.
        totals += [values, *(np.tanh(values / 3) ** power for power in _POWERS)]
    in_sample = np.array([values[chosen] for values in totals])
    gaps = np.array([values.mean() for values in totals]) - in_sample.mean(axis=1)
    weights = 1 / _MOST_SUBJECTS + np.linalg.lstsq(in_sample, gaps, rcond=1e-6)[0]
    return {name: values[chosen] for name, values in columns.items()}, weights


def _standardised(values: Any) -> Floats:
    return (values - values.mean()) / (values.std() or 1.0)


def _linear_predictors(population: Population, columns: Columns, n: int) -> list[Floats]:
    """Of the hazards and then of the markers, halfway through the follow-up."""
    structure = population.structure
    known = columns | {structure.time: np.full(n, structure.follow_up.end / 2)}
    parts = [hazard.covariates for hazard in structure.hazards.values()]
    parts += [marker.mean.fixed for marker in structure.markers if marker.predictors]
    predictors = []
    for regressors, used, parameters in parts:
        try:
            with np.errstate(all="ignore"):
                matrix = regressors.matrix(known, n)[:, used]
        except (InputError, KeyError):  # They only guide the sample, so it can do without one.
            continue
        predictors.append(np.nan_to_num(matrix @ population.values_of(parameters), posinf=0))
    return predictors
