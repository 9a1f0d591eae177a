"""What a model learnt from its data, or else those data, as plain values; and back."""

from typing import Any

import numpy as np
import pandas as pd

from jmsim.data.columns import ColumnKind
from jmsim.data.formula.design_matrix import Coding, Levels
from jmsim.data.formula.formulas import Formulas
from jmsim.data.formula.functions import UNLESS_A_COLUMN
from jmsim.data.formula.terms import Terms
from jmsim.data.join_tables import variables_of
from jmsim.data.model_data import HazardRows, Marker, Matrix, ModelData, Survival
from jmsim.data.outcomes import Measured
from jmsim.data.strata import Strata
from jmsim.data.table import Table
from jmsim.errors import quietly
from jmsim.fitting.estimate import Estimator
from jmsim.fitting.model import FollowUp, Model, Source, Sources
from jmsim.fitting.visit_schedule import VisitSchedule
from jmsim.postfit.saving.estimates import lacks_data
from jmsim.postfit.saving.plain import column_from_saved, column_to_saved
from jmsim.specs.base import ModelSpec

_OF_A_SCHEDULE = ("within", "cross", "horizon", "times")


def _columns_used(formulas: Formulas) -> list[str]:
    parts = [*formulas.survival_outcomes, *formulas.survival_factors]
    for marker in formulas.markers:
        parts += [marker.response, *marker.factors]
    return list(dict.fromkeys([formulas.id, formulas.time, *variables_of(parts)]))


def tables_to_saved(model: Model) -> dict[str, Any]:
    """Only the columns that the model uses."""
    model.require_data()
    tables = list(dict.fromkeys(filter(None, [*model.visit_tables, model.subject_table])))
    used = _columns_used(model.data.formulas)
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
        Table(pd.DataFrame({name: column_from_saved(own) for name, own in table.items()}), "data")
        for table in saved["tables"]
    ]
    visits = [tables[place] for place in saved["visits"]]
    subjects = None if saved["subjects"] is None else tables[saved["subjects"]]
    with quietly():
        return Model.from_spec(spec, visits if len(set(visits)) > 1 else visits[0], subjects)


def learnt_to_saved(model: Model) -> dict[str, Any]:
    data = model.data
    saved: dict[str, Any] = {
        "title": model.estimator.title,
        "outcomes_digest": model.outcomes_digest,
        "columns": _columns_used(data.formulas),
        "markers": [
            {
                "response": marker.response_learnt,
                "labels": marker.labels,
                "fixed": _coding(marker.fixed),
                "random": _coding(marker.random),
            }
            for marker in data.markers
        ],
    }
    if survival := data.survival:
        saved["follow_up"] = model.follow_up._asdict()
        saved["cause"] = _coding(survival.cause)
        saved["modifiers"] = {text: _coding(matrix) for text, matrix in survival.modifiers.items()}
        saved["hazards"] = [
            {"covariates": _coding(own.covariates), "strata": _fields(own.strata, but="parts")}
            for own in survival.hazards.values()
        ]
    if schedule := getattr(model.estimator, "schedule", None):
        saved["schedule"] = {key: getattr(schedule, key) for key in _OF_A_SCHEDULE}
    return saved


def _fields(coding: Coding | Strata, but: str) -> dict[str, Any]:
    return {name: value for name, value in vars(coding).items() if name != but}


def _coding(matrix: Matrix | None) -> dict[str, Any] | None:
    return _fields(matrix.coding, but="terms") if matrix else None


def _kinds(saved: dict[str, Any]) -> dict[str, ColumnKind]:
    return {
        name: ColumnKind(kind, tuple(labels), ordered)
        for name, (kind, labels, ordered) in saved.items()
    }


def _matrix(terms: Terms, saved: dict[str, Any]) -> Matrix:
    coding = Coding(
        terms=terms,
        names=saved["names"],
        sources=list(map(tuple, saved["sources"])),
        kinds=_kinds(saved["kinds"]),
        learnt=saved["learnt"],
        levels={k: levels and Levels(*levels) for k, levels in saved["levels"].items()},
    )
    return Matrix(np.empty((0, len(coding.names))), coding)


def _without_rows(formulas: Formulas, saved: dict[str, Any]) -> ModelData:
    numbers = np.empty(0)
    places = np.empty(0, np.int64)
    markers = [
        Marker(
            name=written.name,
            response=written.response,
            response_learnt=own["response"],
            subject=places,
            time=numbers,
            observed=Measured(numbers, numbers, numbers),
            labels=own["labels"],
            fixed=_matrix(written.fixed, own["fixed"]),
            random=_matrix(written.random, own["random"]) if written.random else None,
            rows=places,
            constant_covariates={},
            changes={},
        )
        for written, own in zip(formulas.markers, saved["markers"], strict=True)
    ]
    if not formulas.hazards:
        return ModelData(places, formulas, markers, survival=None)
    hazards = {}
    for (cause, formula), own in zip(formulas.hazards.items(), saved["hazards"], strict=True):
        strata = Strata(formula.strata, **own["strata"] | {"kinds": _kinds(own["strata"]["kinds"])})
        hazards[cause] = HazardRows(_matrix(formula.terms, own["covariates"]), strata, places)
    survival = Survival(
        time=numbers,
        status=places,
        subject=places,
        start=numbers,
        stop=numbers,
        hazards=hazards,
        modifiers={
            k: _matrix(terms, saved["modifiers"][k]) for k, terms in formulas.modifiers.items()
        },
        cause=_matrix(formulas.cause, saved["cause"]) if formulas.cause else None,
    )
    return ModelData(places, formulas, markers, survival)


class ModelWithoutData(Model):
    """It codes new rows as the fit did, and has none of its own."""

    def __init__(self, spec: ModelSpec, saved: dict[str, Any], facts: dict[str, str]) -> None:
        self.spec = spec
        self.formulas = spec.formulas()
        formulas = self.formulas.given_columns(UNLESS_A_COLUMN.keys() & saved["columns"])
        self.data = _without_rows(formulas, saved)
        self.visit_tables = []
        self.subject_table = None
        self.saved_facts = facts
        self.estimator = Estimator(spec, self.data)
        self.estimator.title = saved["title"]
        self.outcomes_digest = saved["outcomes_digest"]
        if "follow_up" in saved:
            self.follow_up = FollowUp(**saved["follow_up"])
        if "schedule" in saved:
            schedule = vars(self.estimator)["schedule"] = object.__new__(VisitSchedule)
            vars(schedule).update({key: saved["schedule"][key] for key in _OF_A_SCHEDULE})

    def require_data(self) -> None:
        lacks_data()

    @classmethod
    def from_spec(
        cls, spec: ModelSpec, data: Sources, survival_data: Source | None, prepared: Any = None
    ) -> Any:
        return Model.from_spec(spec, data, survival_data)

    def __repr__(self) -> str:
        return f"<{self.estimator.title}, saved without its data>"
