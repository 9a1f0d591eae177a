"""The files of `jmsim init --from`: a study that simulates trials like a model's data."""

import sys
import textwrap
from pathlib import Path
from typing import Any

import pandas as pd

from jmsim.cli.model_file import load_model
from jmsim.designs.writing import as_yaml
from jmsim.errors import InputError, suggestion
from jmsim.postfit.design_of_fit.method import method_for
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
        table = pd.DataFrame({column: own["values"] for column, own in covariates.items()})
        files[file] = table.to_csv(index=False, lineterminator="\n").encode()
        settings["covariates"] = {column: {"file": file} for column in covariates}
    effects = [own for own in design.truth if own.startswith(("survival:", "association:"))]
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
