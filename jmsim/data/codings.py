"""What a model's formulas learnt from its data, so that new rows are coded in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jmsim.arrays import Ints
from jmsim.data.columns import ColumnKind, kind_of
from jmsim.data.formula.design_matrix import Coding
from jmsim.data.formula.expressions import Expression, Learnt
from jmsim.data.formula.factors import UnseenLevels, codes_among, labels_in_use
from jmsim.data.formula.formulas import Formulas
from jmsim.errors import InputError, examples


@dataclass
class Strata:
    """The arguments of strata(), and what they learnt from the data that they first met."""

    parts: tuple[Expression, ...]
    names: list[str] = field(default_factory=lambda: [""])
    """Such as "centre=2, sex=f". A hazard without strata has one, whose name is empty."""
    kinds: dict[str, ColumnKind] = field(default_factory=dict)
    levels: dict[int, list[str]] = field(default_factory=dict)
    learnt: dict[int, Learnt] = field(default_factory=dict)

    @property
    def variables(self) -> list[str]:
        return [name for part in self.parts for name in part.variables]

    def codes(self, columns: Mapping[str, Any], n: int) -> Ints:
        """Each row's place among the names."""
        if not self.parts:
            return np.zeros(n, np.int64)
        is_first_use = not self.levels
        by_part = np.column_stack([self._codes(k, columns, n) for k in range(len(self.parts))])
        combinations, place = np.unique(by_part, axis=0, return_inverse=True)
        names = [self._name(combination) for combination in combinations]
        if is_first_use:
            self.names = names
            self.kinds = {name: kind_of(columns[name]) for name in self.variables}
        known = {name: k for k, name in enumerate(self.names)}
        if unseen := [name for name in names if name not in known]:
            raise InputError(f"The fit has no stratum {unseen[0]}. It has {examples(self.names)}.")
        return np.array([known[name] for name in names])[place.ravel()]

    def _codes(self, k: int, columns: Mapping[str, Any], n: int) -> Ints:
        part = self.parts[k]
        values = part.evaluate(columns, self.learnt.setdefault(k, {}))
        if np.shape(values) != (n,):
            raise InputError(f"In strata(), {part.name} does not give one value for each row.")
        if k not in self.levels:
            self.levels[k] = labels_in_use(values)
        try:
            codes = codes_among(values, self.levels[k])
        except UnseenLevels as error:
            raise InputError(f"'{part.name}' {error}") from None
        if (codes < 0).any():
            raise InputError(f"In strata(), {part.name} is missing in some rows.")
        return codes

    def _name(self, combination: Ints) -> str:
        labels = (self.levels[k][code] for k, code in enumerate(combination))
        pairs = zip(self.parts, labels, strict=True)
        return ", ".join(f"{part.name}={label}" for part, label in pairs)


class PredictorCodings(NamedTuple):
    fixed: Coding
    random: Coding | None


class MarkerCodings(NamedTuple):
    response: Learnt
    labels: list[str]
    fixed: Coding
    random: Coding | None
    others: dict[str, PredictorCodings]
    """By name, of its predictors besides the mean's."""

    @property
    def predictors(self) -> list[PredictorCodings]:
        """The mean's, and then the others."""
        return [PredictorCodings(self.fixed, self.random), *self.others.values()]

    @property
    def kinds(self) -> dict[str, ColumnKind]:
        every = [coding for predictor in self.predictors for coding in predictor if coding]
        return {name: kind for coding in every for name, kind in coding.kinds.items()}


class HazardCodings(NamedTuple):
    covariates: Coding
    strata: Strata


class Codings(NamedTuple):
    formulas: Formulas
    markers: list[MarkerCodings]
    hazards: dict[str, HazardCodings]
    modifiers: dict[str, Coding]
    time_bases: dict[str, Coding]
    cause: Coding | None

    def __repr__(self) -> str:
        return f"<Codings of {examples(self.kinds, 10) or 'no covariates'}>"

    @property
    def survival_kinds(self) -> dict[str, ColumnKind]:
        """Whether each covariate of the survival rows held numbers or labels."""
        of_hazards = [part for hazard in self.hazards.values() for part in hazard]
        parts = filter(None, [*of_hazards, *self.modifiers.values(), self.cause])
        return {name: kind for part in parts for name, kind in part.kinds.items()}

    @property
    def kinds(self) -> dict[str, ColumnKind]:
        """The same for every covariate."""
        of_markers = {name: kind for marker in self.markers for name, kind in marker.kinds.items()}
        return of_markers | self.survival_kinds

    def orders_of(self, covariate: str) -> list[list[str]]:
        """The levels of each factor that is made of it alone, from the reference on."""
        codings = [hazard.covariates for hazard in self.hazards.values()]
        codings += [own.fixed for marker in self.markers for own in marker.predictors]
        return [
            levels.names
            for coding in codings
            for k, levels in coding.levels.items()
            if levels and coding.terms.factors[k].variables == (covariate,)
        ]

    @property
    def label_columns(self) -> list[str]:
        """The columns in which the fit found labels. A file must not read them as numbers."""
        columns = [name for name, kind in self.kinds.items() if kind.labels]
        for written, marker in zip(self.formulas.markers, self.markers, strict=True):
            if marker.labels and written.response.is_column:
                columns.append(written.response.name)
        return columns
