"""The fit stage: applying a method to a scenario's datasets."""

import time
import traceback
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from jmsim.data.batches import prepare_each
from jmsim.data.model_data import ModelData
from jmsim.data.table import Table
from jmsim.errors import FitError, InputError, in_one_line, quietly
from jmsim.fitting.model import Model
from jmsim.specs.base import ModelSpec
from jmsim.study import store
from jmsim.study.definition.other_specs import CommandMethod, FunctionMethod, TrueModelSpec
from jmsim.study.definition.real_data import read_real_data
from jmsim.study.names import SCORING
from jmsim.study.running import estimate_rows, seeds
from jmsim.study.running.datasets import BatchFiles, Dataset, NoDataset, n_rows, read_batch
from jmsim.study.running.estimate_rows import EstimateRows
from jmsim.study.running.rows_of_fit import rows_of_fit, rows_of_users_result
from jmsim.study.running.users_code import CodeFailed, IsolatedFunction, run_command

if TYPE_CHECKING:
    from jmsim.study.definition.study import Method, Scenario, Study

_ROWS_PREPARED_AT_ONCE = 50_000


class MethodInput(NamedTuple):
    """One dataset, as a model takes it."""

    data: Any
    survival_data: Table | None
    prepared: ModelData | None = None


def simulated_input(dataset: Dataset, prepared: ModelData | None = None) -> MethodInput:
    subjects = Table(dataset.subjects, "the subjects") if dataset.subjects else None
    return MethodInput(Table(dataset.visits, "the visits"), subjects, prepared)


def _size(dataset: Dataset) -> int:
    return max(n_rows(dataset.visits), n_rows(dataset.subjects))


def _groups(datasets: Iterable[tuple[int, Dataset]]) -> Iterator[list[tuple[int, Dataset]]]:
    """Small enough to be prepared at once. A large dataset is in a group of its own."""
    group: list[tuple[int, Dataset]] = []
    rows = 0
    for replicate, dataset in datasets:
        rows += _size(dataset)
        if group and rows > _ROWS_PREPARED_AT_ONCE:
            yield group
            group = []
            rows = _size(dataset)
        group.append((replicate, dataset))
    if group:
        yield group


def real_input(study: "Study", scenario: "Scenario", method: "Method") -> MethodInput:
    id_name = getattr(method.spec, "id", "id")
    return MethodInput(*read_real_data(scenario, study.path.parent, id_name))


def fit_options(spec: ModelSpec, scenario: "Scenario", replicate: int) -> Any:
    seed = spec.fit.seed
    if seed is None:
        seed = seeds.method_seed(scenario, replicate)
    return spec.fit.model_copy(update={"progress": False, "seed": seed})


class MethodRunner:
    """Applies a method to one replicate after another. Close it, to end a user's process."""

    def __init__(self, study: "Study", scenario: "Scenario", method: "Method") -> None:
        self.scenario = scenario
        self.method = method
        self.folder = study.path.parent
        self._function: IsolatedFunction | None = None
        if isinstance(method.spec, FunctionMethod):
            self._function = IsolatedFunction(method.spec, self.folder)

    def __enter__(self) -> "MethodRunner":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._function:
            self._function.close()

    def fit_all(
        self, batch: Mapping[int, Dataset | NoDataset | MethodInput]
    ) -> dict[int, EstimateRows]:
        """By replicate, in order."""
        fits = {}
        drawn = []
        for replicate, dataset in batch.items():
            if isinstance(dataset, NoDataset):
                fits[replicate] = estimate_rows.failed(dataset.reason)
            elif isinstance(dataset, MethodInput):  # Real data.
                fits[replicate] = self.fit(replicate, dataset)
            else:
                drawn.append((replicate, dataset))
        fits |= {replicate: rows for replicate, _, rows in self.fit_each(drawn)}
        return {replicate: fits[replicate] for replicate in batch}

    def fit_each(
        self, datasets: Iterable[tuple[int, Dataset]]
    ) -> Iterator[tuple[int, Dataset, EstimateRows]]:
        """As `fit` on each replicate's dataset, but with the checks made on many at once."""
        for group in _groups(datasets):
            prepared = self._prepared([dataset for _, dataset in group])
            for (replicate, dataset), data in zip(group, prepared, strict=True):
                yield replicate, dataset, self.fit(replicate, simulated_input(dataset, data))

    def _prepared(self, datasets: list[Dataset]) -> list[ModelData | None]:
        spec = self.method.spec
        if not isinstance(spec, ModelSpec) or isinstance(spec, TrueModelSpec):
            return [None] * len(datasets)
        visits = [dataset.visits for dataset in datasets]
        subjects = [dataset.subjects for dataset in datasets]
        return prepare_each(spec.formulas(), visits, subjects)

    def fit(self, replicate: int, given: MethodInput) -> EstimateRows:
        """A fit that fails gives a row with its reason."""
        spec = self.method.spec
        try:
            with quietly():
                if isinstance(spec, ModelSpec):
                    return self._fit_built_in(spec, replicate, given)
                return self._run_users_code(replicate, given)
        except (InputError, FitError, CodeFailed) as error:
            return estimate_rows.failed(in_one_line(error))
        except (OSError, MemoryError):
            raise  # The machine's fault, not the dataset's: the job must fail, and be run again.
        except Exception as error:
            traceback.print_exc()
            reason = f"jmsim itself failed, with {type(error).__name__}: {error}"
            return estimate_rows.failed(reason)

    def _fit_built_in(self, spec: ModelSpec, replicate: int, given: MethodInput) -> EstimateRows:
        scores = self.method.estimands.scores
        scoring = import_module(SCORING) if scores else None
        if scoring and isinstance(spec, TrueModelSpec):
            return estimate_rows.empty().extended(
                scoring.of_true_model(self.scenario, scores, replicate)
            )
        model = Model.from_spec(spec, given.data, given.survival_data, given.prepared)
        options = fit_options(spec, self.scenario, replicate)
        estimate = model.estimate(options)
        rows = rows_of_fit(estimate, self.method.estimands, model)
        if not scoring or rows.failure:
            return rows
        found, notes = scoring.of_fit(self.scenario, scores, replicate, model, estimate, options)
        return replace(rows.extended(found), notes=[*rows.notes, *notes])

    def _run_users_code(self, replicate: int, given: MethodInput) -> EstimateRows:
        if not isinstance(given.data, Table):
            raise InputError("Your own code takes a single table of visits.")
        seed = seeds.method_seed(self.scenario, replicate)
        visits = given.data.frame()
        subjects = given.survival_data.frame() if given.survival_data else pd.DataFrame()
        if isinstance(self.method.spec, CommandMethod):
            result = run_command(self.method.spec, self.folder, seed, visits, subjects)
        else:
            assert self._function is not None
            result = self._function(seed, visits, subjects)
        return rows_of_users_result(result, self.method.estimands)


def fit_batch(
    study: "Study",
    scenario: "Scenario",
    method: "Method",
    replicates: range,
    *,
    datasets: BatchFiles | None,
    output: Path,
) -> None:
    """Real data have no `datasets`. A fit that fails stays as a row, and the batch goes on."""
    batch: Mapping[int, Dataset | NoDataset | MethodInput]
    if datasets:
        batch = dict(zip(replicates, read_batch(datasets, replicates), strict=True))
    else:
        batch = {replicates[0]: real_input(study, scenario, method)}
    # A user's code runs in other processes, whose time only the wall clock sees.
    clock = time.process_time if isinstance(method.spec, ModelSpec) else time.perf_counter
    started = clock()
    with MethodRunner(study, scenario, method) as runner:
        fits = runner.fit_all(batch)
    for replicate, rows in fits.items():
        if rows.failure:
            print(f"Replicate {replicate} failed: {rows.failure}")
    seconds = clock() - started
    store.write_table(
        output,
        estimate_rows.as_stored_table(fits),
        "estimates",
        study=study.name,
        scenario=scenario.name,
        seed=study.seed,
        replicates=[replicates[0], replicates[-1]],
        method=method.name,
        settings=method.spec.model_dump(),
        cpu_seconds=seconds,
    )
