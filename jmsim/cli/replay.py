"""`jmsim replay`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from jmsim.cli import status
from jmsim.errors import FitError, InputError, suggestion
from jmsim.fitting.model import Model
from jmsim.jobs.settings import configured
from jmsim.postfit.results import Results
from jmsim.specs.base import ModelSpec
from jmsim.study.definition.other_specs import TrueModelSpec
from jmsim.study.definition.study import Scenario, Study
from jmsim.study.load import find_study, load_study
from jmsim.study.running import fitting
from jmsim.study.running.datasets import Dataset, NoDataset
from jmsim.study.running.estimate_rows import NUMBERS, VALUES, EstimateRows
from jmsim.study.running.simulating import simulate


def run(arguments: Namespace) -> int:
    seed = configured().seed if arguments.seed is None else arguments.seed
    study = load_study(find_study(arguments.study), seed)
    scenario = _pick("scenario", arguments.scenario, study.scenarios)
    methods = list(scenario.methods.values())
    if arguments.method:
        methods = [_pick("method", arguments.method, scenario.methods)]
    replicate = arguments.replicate
    if replicate < 1:
        raise InputError("Replicates are numbered from 1.")
    dataset = _dataset(study, scenario, replicate) if scenario.design else None
    if dataset and arguments.save:
        _save(dataset, arguments.save)
    outcome = status.SUCCESS
    for method in methods:
        print(f"== {scenario.name}, replicate {replicate}, {method.name}", flush=True)
        if dataset:
            given = fitting.simulated_input(dataset)
        else:
            given = fitting.real_input(study, scenario, method)
        if isinstance(method.spec, ModelSpec) and not isinstance(method.spec, TrueModelSpec):
            options = fitting.fit_options(method.spec, scenario, replicate)
            failure = _show_our_fit(method.spec, options, given, study.spec.level)
        else:
            with fitting.MethodRunner(study, scenario, method) as runner:
                failure = _show_users_rows(runner.fit(replicate, given))
        if failure:
            print(f"Failed: {failure}")
            outcome = status.FIT_FAILED
        print()
    return outcome


def _pick(what: str, name: str, known: dict[str, Any]) -> Any:
    if name not in known:
        raise InputError(f"There is no {what} '{name}'. {suggestion(name, known)}")
    return known[name]


def _dataset(study: Study, scenario: Scenario, replicate: int) -> Dataset:
    (dataset,) = simulate(study, scenario, range(replicate, replicate + 1))
    if isinstance(dataset, NoDataset):
        raise FitError(dataset.reason)
    return dataset


def _save(dataset: Dataset, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, columns in {"data": dataset.visits, "survival_data": dataset.subjects}.items():
        if columns:
            file = folder / f"{name}.csv"
            pd.DataFrame(columns).to_csv(file, index=False, mode="x")
            print(f"Wrote {file}", file=sys.stderr)


def _show_our_fit(
    spec: ModelSpec, options: Any, given: fitting.MethodInput, level: float
) -> str | None:
    """Print what can be shown even of a fit that failed, and return why it did."""
    try:
        model = Model.from_spec(spec, given.data, given.survival_data)
        results = Results.from_model(model, options)
    except (InputError, FitError) as error:
        return str(error)
    print(results.summary(level=level))
    return results.raw_estimate.failure


def _show_users_rows(rows: EstimateRows) -> str | None:
    if not rows.failure:
        table = pd.DataFrame(rows.numbers, index=rows.names, columns=NUMBERS)
        print(table[VALUES].to_string(na_rep=""))
    return rows.failure
