"""What a model's formulas learnt from its data, so that new rows are coded in the same way."""

from typing import NamedTuple

from jmsim.data.columns import ColumnKind
from jmsim.data.formula.design_matrix import Coding
from jmsim.data.formula.expressions import Learnt
from jmsim.data.formula.formulas import Formulas
from jmsim.data.strata import Strata


class MarkerCodings(NamedTuple):
    response: Learnt
    labels: list[str]
    fixed: Coding
    random: Coding | None

    @property
    def kinds(self) -> dict[str, ColumnKind]:
        return self.fixed.kinds | (self.random.kinds if self.random else {})


class HazardCodings(NamedTuple):
    covariates: Coding
    strata: Strata


class Codings(NamedTuple):
    formulas: Formulas
    markers: list[MarkerCodings]
    hazards: dict[str, HazardCodings]
    modifiers: dict[str, Coding]
    cause: Coding | None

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

    @property
    def label_columns(self) -> list[str]:
        """The columns in which the fit found labels. A file must not read them as numbers."""
        columns = [name for name, kind in self.kinds.items() if kind.labels]
        for written, marker in zip(self.formulas.markers, self.markers, strict=True):
            if marker.labels and written.response.is_column:
                columns.append(written.response.name)
        return columns
