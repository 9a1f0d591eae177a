"""A model's structure, any data, and its estimate, as plain JSON; and back.

Reading makes only numbers, text, lists, dicts and arrays.
"""

import math
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jmsim.arrays import Floats
from jmsim.components.baselines import baseline_named
from jmsim.data.codings import Codings, HazardCodings, MarkerCodings, PredictorCodings, Strata
from jmsim.data.columns import ColumnKind
from jmsim.data.formula.design_matrix import Coding, Levels
from jmsim.data.formula.formulas import Formulas, MarkerFormulas, PredictorFormulas
from jmsim.data.formula.functions import UNLESS_A_COLUMN
from jmsim.data.formula.terms import Terms
from jmsim.data.join_tables import variables_of
from jmsim.data.prepare import prepare
from jmsim.data.process import STATE_COLUMN
from jmsim.data.table import Table
from jmsim.errors import InputError, quietly
from jmsim.fitting.estimate import Estimate, IntegrationCheck
from jmsim.fitting.model import Model
from jmsim.specs.base import ModelSpec
from jmsim.specs.structures import structure_of
from jmsim.structure.hazards import BaselineHazard, Centre, Hazard
from jmsim.structure.jumps import JumpCovariance
from jmsim.structure.parameters import COMPONENTS, Parameter
from jmsim.structure.population import Copula, FollowUp, Structure


def _columns_used(formulas: Formulas) -> list[str]:
    parts = [*formulas.survival_outcomes, *formulas.survival_factors]
    for marker in formulas.markers:
        parts += [marker.response, *marker.factors]
    names = [formulas.id, formulas.time, *variables_of(parts)]
    if formulas.process and formulas.process.names_states:
        names.append(STATE_COLUMN)
    return list(dict.fromkeys(names))


def tables_to_saved(model: Model) -> dict[str, Any]:
    """Only the columns that the model uses."""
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
        Table(pd.DataFrame({k: column_from_saved(cells) for k, cells in table.items()}), "data")
        for table in saved["tables"]
    ]
    visits = [tables[place] for place in saved["visits"]]
    subjects = None if saved["subjects"] is None else tables[saved["subjects"]]
    with quietly():
        prepared = prepare(replace(spec.formulas(), allows_own_outcomes=True), visits, subjects)
        data = visits if len(set(visits)) > 1 else visits[0]
        return Model.from_spec(spec, data, subjects, prepared)


def learnt_to_saved(model: Model) -> dict[str, Any]:
    """With the model's keys, this gives its structure again."""
    codings = model.codings
    saved: dict[str, Any] = {
        "title": model.title,
        "outcomes_digest": model.outcomes_digest,
        "cautions": model.cautions,
        "columns": _columns_used(codings.formulas),
        "ranges": model.ranges,
        "markers": [
            marker._asdict()
            | _of_predictor(marker.predictors[0])
            | {"others": {name: _of_predictor(own) for name, own in marker.others.items()}}
            for marker in codings.markers
        ],
    }
    if codings.hazards:
        saved["follow_up"] = model.structure.follow_up._asdict()
        saved["cause"] = _fields(codings.cause)
        saved["modifiers"] = {text: _fields(coding) for text, coding in codings.modifiers.items()}
        saved["time_bases"] = {text: _fields(basis) for text, basis in codings.time_bases.items()}
        saved["hazards"] = [
            {"covariates": _fields(covariates), "strata": _fields(strata)}
            for covariates, strata in codings.hazards.values()
        ]
    if copula := model.structure.copula:
        saved["schedule"] = copula._asdict()
    return saved


def _of_predictor(codings: PredictorCodings) -> dict[str, Any]:
    return {"fixed": _fields(codings.fixed), "random": _fields(codings.random)}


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
        follow_time=saved.get("follow_time", []),
    )


def _predictor(
    written: MarkerFormulas | PredictorFormulas, saved: dict[str, Any]
) -> PredictorCodings:
    random = _coding(written.random, saved["random"]) if written.random else None
    return PredictorCodings(_coding(written.fixed, saved["fixed"]), random)


def _codings(formulas: Formulas, saved: dict[str, Any]) -> Codings:
    markers = []
    for written, marker in zip(formulas.markers, saved["markers"], strict=True):
        fixed, random = _predictor(written, marker)
        others = {k: _predictor(own, marker["others"][k]) for k, own in written.others.items()}
        markers.append(MarkerCodings(marker["response"], marker["labels"], fixed, random, others))
    hazards = {}
    for (cause, formula), hazard in zip(
        formulas.hazards.items(), saved.get("hazards", []), strict=True
    ):
        fields = hazard["strata"] | {"kinds": _kinds(hazard["strata"]["kinds"])}
        covariates = _coding(formula.terms, hazard["covariates"])
        hazards[cause] = HazardCodings(covariates, Strata(formula.strata, **fields))
    modifiers = {k: _coding(v, saved["modifiers"][k]) for k, v in formulas.modifiers.items()}
    time_bases = {k: _coding(v, saved["time_bases"][k]) for k, v in formulas.time_bases.items()}
    of_cause = _coding(formulas.cause, saved["cause"]) if formulas.cause else None
    return Codings(formulas, markers, hazards, modifiers, time_bases, of_cause)


class ModelWithoutData(Model):
    """It has the fit's structure, and codes new rows as the fit did. It has no rows of its own."""

    has_data = False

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
        self.subject_table = None
        self.cautions = learnt.get("cautions", [])
        self.ranges = learnt.get("ranges", {})
        self.saved_facts = content["facts"]
        self.n_subjects = content["n_subjects"]
        self.n_events = content["n_events"]
        self.title = learnt["title"]
        self.outcomes_digest = learnt["outcomes_digest"]

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("data", "visit_tables", "estimator"):
            lacks_data()
        raise AttributeError(name)

    def event_times(self, hazard: Hazard) -> Floats:
        """Equal steps stand in for them."""
        follow_up = self.structure.follow_up
        if self.structure.resets(hazard.cause):
            return np.linspace(0, max(follow_up.stratum_ends[hazard.status - 1]), 101)[1:]
        return np.linspace(follow_up.start, follow_up.end, 101)[1:]

    @classmethod
    def from_spec(cls, *arguments: Any, **keywords: Any) -> Any:
        """With new data, it is an ordinary model again."""
        return Model.from_spec(*arguments, **keywords)

    def __repr__(self) -> str:
        return f"<{self.title}, saved without its data>"


_FIELDS = (
    *("values", "covariance", "loglik", "iterations", "converged", "n_units"),
    *("failure", "notes", "scales", "resamples", "trace"),
)


def lacks_data(*arguments: object) -> NoReturn:
    raise InputError(
        "This fit was saved without its data, so it predicts only for the rows that you give it. "
        "To keep them, save it with data=True, or on the command line with --with-data."
    )


def estimate_to_saved(estimate: Estimate, *, with_subjects: bool) -> dict[str, Any]:
    saved = {name: getattr(estimate, name) for name in _FIELDS}
    saved["parameters"] = estimate.parameters
    saved["integration"] = estimate.integration
    saved["baselines"] = [
        {
            "kind": baseline.kind.name,
            "placed": vars(baseline.kind),
            "values": baseline.values,
            "centre": baseline.centre._asdict(),
            "cause": baseline.cause,
            "stratum": baseline.stratum,
            "places": list(baseline.places),
        }
        for baseline in estimate.baselines
    ]
    errors = estimate.jump_errors
    saved["jump_errors"] = {"centred": errors(centred=True), "at_zero": errors(centred=False)}
    if estimate.jump_covariance and estimate.covariance is not None:
        jumps = estimate.jump_covariance()
        saved["jump_covariance"] = (jumps if with_subjects else jumps.smoothed())._asdict()
    if estimate.random_effects:
        saved["random_effects"] = estimate.random_effects() if with_subjects else None
    return saved


def estimate_from_saved(structure: Structure, saved: dict[str, Any]) -> Estimate:
    parameters = [Parameter(*names) for names in saved["parameters"]]
    estimate = Estimate(structure, parameters, **{name: saved[name] for name in _FIELDS})
    if len(estimate.values) != len(parameters) or {p.component for p in parameters} - {*COMPONENTS}:
        raise ValueError("its parameters do not match their values")
    estimate.integration = saved["integration"] and IntegrationCheck(*saved["integration"])
    estimate.baselines = list(map(_baseline, saved["baselines"]))
    estimate.saved_jump_errors = saved.get("jump_errors")
    if "jump_covariance" in saved:
        jumps = JumpCovariance(**saved["jump_covariance"])
        estimate.jump_covariance = lambda: jumps
    if "random_effects" in saved:
        effects = saved["random_effects"]
        estimate.random_effects = (lambda: (effects[0], effects[1])) if effects else lacks_data
    return estimate


def _baseline(saved: dict[str, Any]) -> BaselineHazard:
    kind = object.__new__(baseline_named(saved["kind"]))
    placed = saved["placed"]
    if any(callable(getattr(kind, key, None)) for key in placed):
        raise ValueError("a baseline has numbers in place of a method")
    vars(kind).update(placed)
    return BaselineHazard(
        kind=kind,
        values=saved["values"],
        centre=Centre(**saved["centre"]),
        cause=saved["cause"],
        stratum=saved["stratum"],
        places=saved["places"],
    )


_KINDS = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_, "O": object, "U": object}


def to_plain(value: Any) -> Any:
    """What JSON lacks becomes a mapping with a key that starts with $."""
    if isinstance(value, np.ndarray):
        items = to_plain(value.ravel().tolist())
        return {"$array": items, "kind": value.dtype.kind, "shape": list(value.shape)}
    if isinstance(value, np.generic):
        return to_plain(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"$number": str(value)}
    if isinstance(value, list | tuple):
        return list(map(to_plain, value))
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: to_plain(item) for key, item in value.items()}
        return {"$pairs": to_plain(list(value.items()))}
    assert isinstance(value, str | int | float | None), f"{type(value)} has no saved form."
    return value


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(from_plain, value))
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return np.array(from_plain(value["$array"]), _KINDS[value["kind"]]).reshape(value["shape"])
    if "$number" in value:
        return float(value["$number"])
    if "$pairs" in value:
        return dict(from_plain(value["$pairs"]))
    return {key: from_plain(item) for key, item in value.items()}


def column_to_saved(column: Any) -> dict[str, Any]:
    """A column of a user's table. A factor keeps its levels."""
    series = pd.Series(column)
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = column_to_saved(series.cat.categories)["values"]
        return {
            "codes": series.cat.codes.to_numpy(),
            "levels": levels,
            "ordered": series.cat.ordered,
        }
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
        return {"values": series.to_numpy()}
    cells = series.astype(object).where(series.notna(), None)
    kept = [c if isinstance(c, str | int | float | np.number | None) else str(c) for c in cells]
    return {"values": np.array(kept, object)}


def column_from_saved(saved: dict[str, Any]) -> Any:
    if "codes" in saved:
        return pd.Categorical.from_codes(saved["codes"], saved["levels"], bool(saved["ordered"]))
    return pd.Series(saved["values"]).infer_objects()
