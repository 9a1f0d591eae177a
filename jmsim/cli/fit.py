"""`jmsim fit`."""

import json
import math
import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

from jmsim.cli import status
from jmsim.cli.model_file import load_model
from jmsim.errors import InputError
from jmsim.postfit.results import Results
from jmsim.postfit.saving.files import check_replaceable


def run(arguments: Namespace) -> int:
    if arguments.with_data and not arguments.save:
        raise InputError("--with-data goes with --save.")
    if arguments.save:
        check_replaceable(arguments.save)
    model = load_model(arguments.model, _overrides(arguments))
    results = Results.from_model(model, model.spec.fit)
    if arguments.save:
        results.save(arguments.save, data=arguments.with_data)
    if arguments.json:
        print(json.dumps(_as_json(results), indent=2, allow_nan=False))
    else:
        print(replace(results.summary(), warnings=[]))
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


def _as_json(results: Results) -> dict[str, Any]:
    fit = {
        "converged": results.converged,
        "loglik": results.llf,
        "aic": results.aic,
        "bic": results.bic,
        "n_subjects": results.n_subjects,
        "n_events": results.n_events,
        "integration_error": results.integration_error,
        "warnings": results.warnings,
        "parameters": [_with_nulls(row) for row in results.tidy().to_dict("records")],
    }
    return _with_nulls(fit)


def _with_nulls(record: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN and no infinity."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in record.items()
    }
