"""The files of `jmsim init --from`: a study that simulates trials like a model's data."""

import sys
import textwrap
from pathlib import Path
from typing import Any

import pandas as pd

from jmsim.cli.fit import load_model
from jmsim.designs.base import Design
from jmsim.designs.settings import as_yaml
from jmsim.designs.terms import written_terms
from jmsim.errors import InputError, suggestion
from jmsim.fitting.model import Model
from jmsim.postfit.design_of_fit.terms import formula_of, formula_terms
from jmsim.postfit.results import Results

_DIGITS = 6


def study_of_model(path: Path, name: str, test: str | None) -> dict[str, bytes]:
    """By their names, the study file and the file of covariates that it resamples."""
    model = load_model(path, overrides={})
    fit = Results.from_model(model, model.spec.fit)
    for warning in fit.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    design = fit.design()
    if test and test not in design.truth:
        raise InputError(f"The design has no parameter '{test}'. {suggestion(test, design.truth)}")
    settings = design.settings()
    settings["assumed"] = settings.pop("assumed")
    files = {}
    if covariates := settings.get("covariates"):
        file = f"{name}-covariates.csv"
        table = pd.DataFrame({column: keys["values"] for column, keys in covariates.items()})
        files[file] = table.to_csv(index=False, lineterminator="\n").encode()
        settings["covariates"] = {column: {"file": file} for column in covariates}
    effects = [p.name for h in design.population.structure.hazards.values() for p in h.parameters]
    search = as_yaml({"sample_size": {"test": test or [*effects, "NAME"][0], "power": 0.9}})
    parts = [
        "# yaml-language-server: $schema=../study.schema.json\n"
        + as_yaml({"title": f"Trials like the data of {path.name}", "replicates": 100}),
        "# The true values are a fit's estimates. Change them to the effects that matter.\n"
        + as_yaml({"design": _rounded(settings)}),
        as_yaml({"methods": {model.spec.model: method_for(model, design)}}),
        search if test else f"# To search for a sample size:\n# {search}",
    ]
    for sentence in design.assumed:
        print(textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  "))
    return files | {f"{name}.yaml": "\n".join(parts).encode()}


def _rounded(settings: Any) -> Any:
    if isinstance(settings, dict):
        return {key: _rounded(value) for key, value in settings.items()}
    if isinstance(settings, list):
        return list(map(_rounded, settings))
    return float(f"{settings:.{_DIGITS}g}") if isinstance(settings, float) else settings


def method_for(model: Model, design: Design) -> dict[str, Any]:
    """The keys of the same model, in the names of the design's datasets."""
    settings = design.settings()
    spec = model.spec
    markers = settings["markers"]
    method: dict[str, Any] = {"model": spec.model, "longitudinal": {}}
    for name, marker in markers.items():
        offset = f" + offset({marker['offset']})" if "offset" in marker else ""
        column = name if name.isidentifier() else f"`{name}`"
        method["longitudinal"][name] = f"{column} ~ {formula_of(marker['coefficients'])}{offset}"
        if spec.model != "copula":
            random = formula_of(marker.get("random", ["Intercept"]))
            method.setdefault("random", {})[name] = f"~ {random}"
        for key in marker.keys() & {"family", "detection_limits"}:
            method.setdefault(key, {})[name] = marker[key]
    if len(blocks := model.structure.effects.block_places) > 1:
        names = design.population.structure.effects.names
        listed = [[names[place] for place in block] for block in blocks]
        method["covariance"] = "diagonal" if len(blocks) == len(names) else listed
    if spec.model == "copula":
        method["survival"] = f"Surv(time, event) ~ {formula_of(settings['hazard']['coefficients'])}"
        return method | spec.model_dump(include={"within", "cross", "horizon"}, exclude_none=True)
    if spec.model == "mixture":
        first, *_ = design.population.structure.hazards.values()
        assert first.odds is not None
        of_hazard, of_odds = (
            formula_of(written_terms(part.regressors), has_intercept=True)
            for part in (first.covariates, first.odds.covariates)
        )
        return method | {"survival": f"Surv(time, cause) ~ {of_hazard}", "cause": f"~ {of_odds}"}
    return method | _joint_method(model, settings)


def _joint_method(model: Model, settings: dict[str, Any]) -> dict[str, Any]:
    by_cause = settings.get("hazards") or {"": settings["hazard"]}
    times = "start, time" if "entry" in settings else "time"
    survival = {}
    association = {}
    for place, (cause, hazard) in enumerate(by_cause.items(), start=1):
        terms = formula_of(hazard.get("coefficients", {}), has_intercept=True)
        terms += "".join(f" + strata({name})" for name in hazard.get("strata", {}))
        survival[cause] = f"Surv({times}, {f'event == {place}' if cause else 'event'}) ~ {terms}"
        association[cause] = {
            name: formula_terms(listed) for name, listed in hazard["associations"].items()
        }
    kept = model.spec.model_dump(include={"baseline", "knots", "entry"}, exclude_defaults=True)
    return kept | {
        "survival": survival.get("", survival),
        "trajectory": model.spec.model_dump()["trajectory"],
        "association": association.get("", association),
    }
