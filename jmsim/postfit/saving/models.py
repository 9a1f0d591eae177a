"""What a model learnt from its data, or else those data, as plain values; and back."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jmsim.arrays import Floats
from jmsim.data.codings import Codings, HazardCodings, MarkerCodings
from jmsim.data.columns import ColumnKind
from jmsim.data.formula.design_matrix import Coding, Levels
from jmsim.data.formula.formulas import Formulas
from jmsim.data.formula.functions import UNLESS_A_COLUMN
from jmsim.data.formula.terms import Terms
from jmsim.data.join_tables import variables_of
from jmsim.data.model_data import ModelData
from jmsim.data.strata import Strata
from jmsim.data.table import Table
from jmsim.errors import quietly
from jmsim.fitting.model import Model
from jmsim.postfit.saving.estimates import lacks_data
from jmsim.postfit.saving.plain import column_from_saved, column_to_saved
from jmsim.specs.base import ModelSpec
from jmsim.specs.structures import structure_of
from jmsim.structure.hazards import Hazard
from jmsim.structure.population import Copula, FollowUp


def _columns_used(formulas: Formulas) -> list[str]:
    parts = [*formulas.survival_outcomes, *formulas.survival_factors]
    for marker in formulas.markers:
        parts += [marker.response, *marker.factors]
    return list(dict.fromkeys([formulas.id, formulas.time, *variables_of(parts)]))


def tables_to_saved(model: Model) -> dict[str, Any]:
    """Only the columns that the model uses."""
    model.require_data()
    tables = list(dict.fromkeys(filter(None, [*model.visit_tables, model.subject_table])))
    used = _columns_used(model.codings.formulas)
    return {
        "tables": [
            {name: column_to_saved(table.raw(name)) for name in used if table.find(name)}
            for table in tables
        ],
        "visits": list(map(tables.index, model.visit_tables)),
        "subjects": model.subject_table and tables.index(model.subject_table),
    }


def model_from_tables(spec: ModelSpec, saved: dict[str, Any]) -> Model:
    tables = [
        Table(
            pd.DataFrame({name: column_from_saved(cells) for name, cells in table.items()}), "data"
        )
        for table in saved["tables"]
    ]
    visits = [tables[place] for place in saved["visits"]]
    subjects = None if saved["subjects"] is None else tables[saved["subjects"]]
    with quietly():
        return Model.from_spec(spec, visits if len(set(visits)) > 1 else visits[0], subjects)


def learnt_to_saved(model: Model) -> dict[str, Any]:
    """With the model's keys, this gives its structure again."""
    codings = model.codings
    saved: dict[str, Any] = {
        "title": model.title,
        "outcomes_digest": model.outcomes_digest,
        "columns": _columns_used(codings.formulas),
        "markers": [
            marker._asdict() | {"fixed": _fields(marker.fixed), "random": _fields(marker.random)}
            for marker in codings.markers
        ],
    }
    if codings.hazards:
        saved["follow_up"] = model.structure.follow_up._asdict()
        saved["cause"] = _fields(codings.cause)
        saved["modifiers"] = {text: _fields(coding) for text, coding in codings.modifiers.items()}
        saved["hazards"] = [
            {"covariates": _fields(covariates), "strata": _fields(strata)}
            for covariates, strata in codings.hazards.values()
        ]
    if copula := model.structure.copula:
        saved["schedule"] = copula._asdict()
    return saved


def _fields(coding: Coding | Strata | None) -> dict[str, Any] | None:
    """But for the formula's own terms, which the model's keys give."""
    if coding is None:
        return None
    return {name: value for name, value in vars(coding).items() if name not in ("terms", "parts")}


def _kinds(saved: dict[str, Any]) -> dict[str, ColumnKind]:
    return {
        name: ColumnKind(kind, tuple(labels), ordered)
        for name, (kind, labels, ordered) in saved.items()
    }


def _coding(terms: Terms, saved: dict[str, Any]) -> Coding:
    return Coding(
        terms=terms,
        names=saved["names"],
        sources=list(map(tuple, saved["sources"])),
        kinds=_kinds(saved["kinds"]),
        learnt=saved["learnt"],
        levels={k: levels and Levels(*levels) for k, levels in saved["levels"].items()},
    )


def _codings(formulas: Formulas, saved: dict[str, Any]) -> Codings:
    markers = []
    for written, marker in zip(formulas.markers, saved["markers"], strict=True):
        fixed = _coding(written.fixed, marker["fixed"])
        random = _coding(written.random, marker["random"]) if written.random else None
        markers.append(MarkerCodings(marker["response"], marker["labels"], fixed, random))
    hazards = {}
    for (cause, formula), hazard in zip(
        formulas.hazards.items(), saved.get("hazards", []), strict=True
    ):
        fields = hazard["strata"] | {"kinds": _kinds(hazard["strata"]["kinds"])}
        covariates = _coding(formula.terms, hazard["covariates"])
        hazards[cause] = HazardCodings(covariates, Strata(formula.strata, **fields))
    modifiers = {
        k: _coding(terms, saved["modifiers"][k]) for k, terms in formulas.modifiers.items()
    }
    of_cause = _coding(formulas.cause, saved["cause"]) if formulas.cause else None
    return Codings(formulas, markers, hazards, modifiers, of_cause)


class ModelWithoutData(Model):
    """It has the fit's structure, and codes new rows as the fit did. It has no rows of its own."""

    def __init__(self, spec: ModelSpec, content: dict[str, Any]) -> None:
        learnt = content["learnt"]
        formulas = spec.formulas().given_columns(UNLESS_A_COLUMN.keys() & learnt["columns"])
        # The format keeps a mixture's causes only with their baselines. A frailty mixture has two.
        causes = {baseline["cause"] for baseline in content["estimate"]["baselines"]}
        self.spec = spec
        self.codings = _codings(formulas, learnt)
        self.structure = structure_of(
            spec,
            self.codings,
            FollowUp(**learnt.get("follow_up", {})),
            n_causes=max(len(causes), 2),
            copula=Copula(**learnt["schedule"]) if "schedule" in learnt else None,
        )
        self.visit_tables = []
        self.subject_table = None
        self.saved_facts = content["facts"]
        self.n_subjects = content["n_subjects"]
        self.n_events = content["n_events"]
        self.title = learnt["title"]
        self.outcomes_digest = learnt["outcomes_digest"]

    @cached_property
    def data(self) -> ModelData:  # type: ignore[override]
        lacks_data()

    def require_data(self) -> None:
        lacks_data()

    def event_times(self, hazard: Hazard) -> Floats:
        """Equal steps stand in for them."""
        return np.linspace(self.structure.follow_up.start, self.structure.follow_up.end, 101)[1:]

    @classmethod
    def from_spec(cls, *arguments: Any, **keywords: Any) -> Any:
        """With new data, it is an ordinary model again."""
        return Model.from_spec(*arguments, **keywords)

    def __repr__(self) -> str:
        return f"<{self.title}, saved without its data>"
