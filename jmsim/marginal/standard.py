"""The subjects over whose covariates a curve is standardised."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.columns import ColumnKind, is_missing, is_text, label
from jmsim.data.formula.factors import labels_in_use
from jmsim.data.new_rows import with_constant_covariates
from jmsim.data.table import Table
from jmsim.errors import InputError, examples, quietly, suggestion
from jmsim.marginal.question import CurveQuestion
from jmsim.structure.histories import Histories
from jmsim.structure.population import Structure

Columns = dict[str, Any]

_MOST_LEVELS = 10  # Of a number, unless they are stated.


class OtherEffects(NamedTuple):
    """A design's random effects, where those are not normal."""

    points: Floats
    """Equally likely values of them all."""
    log_mean_exp: Callable[[Floats], Floats]
    """The log of the mean of exp(z'b), for z along the last axis. No points can give that."""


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
    effects: OtherEffects | None = None
    with_followers: Callable[[Columns, list[str]], Columns] | None = None
    """Given the columns and those that were set, it works out any that follow from them."""

    def levels_in(self, question: CurveQuestion) -> list[Any]:
        """Of its `by`. Without one, there is a single level."""
        question.check_covariates(self.kinds)
        if question.by_name is None:
            return [None]
        return question.levels or self.levels_of(question.by_name)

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
        fixed = {name: self.as_column(name, value)[everyone] for name, value in values.items()}
        columns = self.columns | fixed
        return self.with_followers(columns, list(fixed)) if self.with_followers else columns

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
    no_events = dict.fromkeys(structure.count_names.values(), np.zeros(n))
    rows = with_constant_covariates(n, in_hazards | no_events, in_markers, len(structure.markers))
    return Histories.of(rows, structure.time, rows.kept, np.zeros(n))
