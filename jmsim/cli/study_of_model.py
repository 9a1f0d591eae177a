"""The files of `jmsim init --from`: a study that simulates trials like a model's data."""

import re
import sys
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jmsim.cli.fit import load_model
from jmsim.components.predictors import OTHER_PREDICTORS
from jmsim.designs.base import Design
from jmsim.designs.event_sequences import codes_as_seen
from jmsim.designs.settings import as_yaml
from jmsim.designs.terms import variables_of, written_terms
from jmsim.errors import InputError, suggestion
from jmsim.fitting.model import Model
from jmsim.marginal.question import CurveQuestion
from jmsim.postfit.design_of_fit.terms import formula_of, formula_terms
from jmsim.postfit.results import Results

_DIGITS = 6
_PILOT_SUBJECTS = 5000
_LEFT_BY_THEN = 0.8


def study_of_model(path: Path, name: str, test: str | None) -> dict[str, bytes]:
    """By their names, the study file and the file of covariates that it resamples."""
    model = load_model(path, overrides={})
    fit = Results.from_model(model, model.spec.fit)
    for warning in fit.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    design = fit.design()
    overall = _overall_effects(design)
    known = [*design.truth, *overall]
    if test and test not in known:
        raise InputError(f"The design has no parameter '{test}'. {suggestion(test, known)}")
    settings = design.settings()
    settings["assumed"] = settings.pop("assumed")
    files = {}
    if covariates := settings.get("covariates"):
        file = f"{name}-covariates.csv"
        table = pd.DataFrame({column: keys["values"] for column, keys in covariates.items()})
        files[file] = table.to_csv(index=False, lineterminator="\n").encode()
        settings["covariates"] = {
            column: {"file": file} | ({"follows": keys["follows"]} if "follows" in keys else {})
            for column, keys in covariates.items()
        }
    effects = [p.name for h in design.population.structure.hazards.values() for p in h.parameters]
    sized_for = test or [*overall, *effects, "NAME"][0]
    search: dict[str, Any] = {"sample_size": {"test": sized_for, "power": 0.9}}
    method = method_for(model, design)
    if sized_for in overall:
        method = _in_terms_of(overall[sized_for]["by"], method, design)
        search = {"parameters": {sized_for: overall[sized_for]}} | search
    meaning = _in_words(design, sized_for, overall) if test else _offer(design, overall)
    parts = [
        "# yaml-language-server: $schema=../study.schema.json\n"
        + as_yaml({"title": f"Trials like the data of {path.name}", "replicates": 100}),
        "# The true values are a fit's estimates. Change them to the effects that matter.\n"
        + as_yaml({"design": _rounded(settings)}),
        as_yaml({"methods": {model.spec.model: method}}),
        _as_comment(meaning) + textwrap.indent(as_yaml(search), "" if test else "# "),
    ]
    for sentence in [*design.assumed, meaning]:
        print(textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  "))
    return files | {f"{name}.yaml": "\n".join(parts).encode()}


def _as_comment(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="# ", subsequent_indent="# ") + "\n"


def _overall_effects(design: Design) -> dict[str, dict[str, Any]]:
    """For each covariate with two levels, the gain in restricted mean survival."""
    if not design.population.structure.has_terminal_event:
        return {}
    question = CurveQuestion(quantity="rmst", times=np.empty(0))
    acting = question.variables_in(design.population.structure)
    covariates = design.covariates
    sources = [own for name in acting for own in getattr(covariates[name], "follows", []) or [name]]
    names = [name for name in dict.fromkeys(sources) if len(covariates[name].levels) == 2]
    if not names:
        return {}
    # By the end itself, a trial may have nobody left to follow.
    _, subjects = design.model_copy(update={"subjects": _PILOT_SUBJECTS}).simulate(seed=0)
    exits = subjects.groupby("id")["time"].max()
    time = float(f"{exits.quantile(_LEFT_BY_THEN) * 0.95:.2g}")
    return {f"overall_{name}": {"contrast": "rmst", "time": time, "by": name} for name in names}


def _in_terms_of(source: str, keys: Any, design: Design) -> Any:
    """A method's keys, with a covariate of two levels in place of those that only recode it."""
    if isinstance(keys, dict):
        return {key: _in_terms_of(source, value, design) for key, value in keys.items()}
    if isinstance(keys, list):
        return [_in_terms_of(source, value, design) for value in keys]
    written = source if source.isidentifier() else f"`{source}`"
    for name, covariate in design.covariates.items():
        if isinstance(keys, str) and getattr(covariate, "follows", []) == [source]:
            keys = re.sub(rf"(?<![\w.`]){re.escape(name)}(?![\w.(`])", lambda _: written, keys)
    return keys


def _in_words(design: Design, test: str, overall: dict[str, dict[str, Any]]) -> str:
    """Which effect the search is for."""
    if test in overall:
        keys = overall[test]
        level, _, gain = design.contrast("rmst", keys["time"], keys["by"]).iloc[0].tolist()
        shown = level if isinstance(level, str) else f"{level:g}"
        return (
            f"The search is for the overall effect of {keys['by']}: the difference in restricted "
            f"mean survival up to time {keys['time']:g} between its level {shown} and the "
            f"reference level, which is {gain:.3g}."
        )
    words = f"The search is for the coefficient {test}, which is {design.truth[test]:.3g}."
    for hazard in design.population.structure.hazards.values():
        terms = zip(
            hazard.covariates.parameters, written_terms(hazard.covariates.regressors), strict=True
        )
        variables = {name for own, term in terms if own.name == test for name in variables_of(term)}
        for term in filter(hazard.reads_fixed_part, hazard.associations):
            marker = term.trajectory_of
            for own in sorted(variables & set(term.predictor.fixed.regressors.variables)):
                name, *_ = getattr(design.covariates[own], "follows", []) or [own]
                offer = f" For the overall effect, use --test overall_{name}."
                return (
                    f"{words} That is only the direct effect of {name}, and leaves out what it "
                    f"does through {marker.name}.{offer if f'overall_{name}' in overall else ''}"
                )
    return f"{words} {_choices(overall)}".strip()


def _offer(design: Design, overall: dict[str, dict[str, Any]]) -> str:
    sentences = ["To search for a sample size, name an effect with --test."]
    if getattr(design, "trajectory", "") == "whole":
        sentences.append(
            "A coefficient in the hazard is only the direct effect, with the markers held fixed."
        )
    return " ".join([*sentences, _choices(overall)]).strip()


def _choices(overall: dict[str, dict[str, Any]]) -> str:
    if not overall:
        return ""
    return f"For the overall effect on restricted mean survival, test {' or '.join(overall)}."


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
    markers = settings.get("markers", {})
    method: dict[str, Any] = {"model": spec.model} | ({"longitudinal": {}} if markers else {})
    for name, marker in markers.items():
        offset = f" + offset({marker['offset']})" if "offset" in marker else ""
        column = name if name.isidentifier() else f"`{name}`"
        if "trials" in marker:
            column = f"cbind({column}, {marker['trials']} - {column})"
        for key in filter(marker.get, OTHER_PREDICTORS):
            terms = formula_of(marker[key]["coefficients"])
            if marker[key].get("random"):
                terms += f" + ({formula_of(marker[key]['random'])} | id)"
            method.setdefault(key, {})[name] = f"~ {terms}"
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
    return method | _joint_method(model, design)


def _joint_method(model: Model, design: Design) -> dict[str, Any]:
    settings = design.settings()
    structure = design.population.structure
    by_cause = settings.get("hazards") or {"": settings["hazard"]}
    times = "start, time" if "start" in design.column_names else "time"
    codes = np.arange(1 + len(by_cause))
    if structure.process and structure.interval_cause is not None:
        codes = codes_as_seen(structure.process)
    survival = {}
    association = {}
    for code, (cause, hazard) in zip(codes[1:], by_cause.items(), strict=True):
        terms = formula_of(hazard.get("coefficients", {}), has_intercept=True)
        terms += "".join(f" + strata({name})" for name in hazard.get("strata", {}))
        outcome = f"{times}, {f'event == {code}' if cause else 'event'}"
        if cause == structure.interval_cause:
            outcome = 'left, right, type = "interval2"'
        survival[cause] = f"Surv({outcome}) ~ {terms}"
        association[cause] = {
            name: formula_terms(listed) for name, listed in hazard.get("associations", {}).items()
        }
    keys = {"baseline", "knots", "entry", "recurrent", "transitions", "clock", "frailty"}
    method = model.spec.model_dump(include=keys, exclude_defaults=True)
    method["survival"] = survival.get("", survival)
    if not structure.markers:
        return method
    trajectory = model.spec.model_dump()["trajectory"]
    return method | {"trajectory": trajectory, "association": association.get("", association)}
