"""`jmsim fit`, and its model files: a model's keys, and where its data are."""

import json
import math
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from jmsim.cli import status
from jmsim.data.data_files import DataFiles
from jmsim.data.documents import Document, read_document
from jmsim.errors import InputError, quietly, suggestion
from jmsim.fitting.model import Model
from jmsim.postfit.paper_table.formats import FILE_FORMATS, check_table_file
from jmsim.postfit.results import Results
from jmsim.postfit.saving.files import check_replaceable
from jmsim.prediction.levels import checked_level
from jmsim.specs.base import ModelSpec
from jmsim.specs.models import MODELS, parse_model


def run(arguments: Namespace) -> int:
    if arguments.with_data and not arguments.save:
        raise InputError("--with-data goes with --save.")
    if arguments.save:
        check_replaceable(arguments.save)
    for path in arguments.table or ():
        check_table_file(path)
    level = checked_level(arguments.level)
    model = load_model(arguments.model, _overrides(arguments))
    results = Results.from_model(model, model.spec.fit)
    if arguments.save:
        results.save(arguments.save, data=arguments.with_data)
    with quietly():  # Any doubt about the level has been raised.
        for path in arguments.table or ():
            FILE_FORMATS[path.suffix.lower()].write(results.table(level=level), path)
        if arguments.json:
            print(json.dumps(_as_json(results, level), indent=2, allow_nan=False))
        else:
            print(replace(results.summary(level=level), warnings=[]))
    for warning in results.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    return status.SUCCESS if results.converged else status.FIT_FAILED


def _overrides(arguments: Namespace) -> dict[str, str]:
    """The flags that replace keys of the model file."""
    overrides = {}
    for key in ("decimal", "encoding", "sheet"):
        if value := getattr(arguments, key):
            overrides[key] = value
    for key in ("data", "survival_data"):
        if path := getattr(arguments, key):
            overrides[key] = str(path.absolute())
    return overrides


def _as_json(results: Results, level: float) -> dict[str, Any]:
    fit = {
        "converged": results.converged,
        "loglik": results.llf,
        "aic": results.aic,
        "bic": results.bic,
        "n_subjects": results.n_subjects,
        "n_events": results.n_events,
        "integration_error": results.integration_error,
        "warnings": results.warnings,
        "cautions": results.model.cautions,
        "parameters": [_with_nulls(row) for row in results.tidy(level=level).to_dict("records")],
    }
    return _with_nulls(fit)


def _with_nulls(record: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN and no infinity."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in record.items()
    }


def load_model(path: Path, overrides: dict[str, str]) -> Model:
    """`overrides` replace keys about the data; their paths are absolute."""
    document = read_document(path)
    spec, files = _parse(document, overrides)
    if files.data is None and (spec.formulas().markers or files.survival_data is None):
        raise document.error(["data"], "this key is required, unless --data is given.")
    with document.at():
        return Model.from_spec(spec, *files.read(path.parent, spec.id))


def _parse(document: Document, overrides: dict[str, str]) -> tuple[ModelSpec, DataFiles]:
    settings = document.content | overrides
    known = {
        *DataFiles.model_fields,
        *(key for spec in MODELS.values() for key in spec.model_fields),
    }
    if unknown := [key for key in settings if key not in known]:
        raise document.error(unknown[:1], f"unknown key. {suggestion(unknown[0], sorted(known))}")
    about_data = {key: settings.pop(key) for key in DataFiles.model_fields if key in settings}
    return parse_model(document, settings), document.parse(DataFiles.model_validate, about_data)
