"""The fit stage: applying a method to a scenario's datasets."""

import pkgutil
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import starmap
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jmsim.data.batches import prepare_each
from jmsim.data.model_data import ModelData
from jmsim.data.table import Table
from jmsim.errors import FitError, InputError, in_one_line, quietly
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.postfit.comparison import BareFit, likelihood_scale
from jmsim.specs.base import ModelSpec
from jmsim.specs.models import AtLandmark
from jmsim.study import store
from jmsim.study.definition.other_specs import TrueModelSpec, UsersCommand, UsersFunction
from jmsim.study.definition.real_data import read_real_data
from jmsim.study.names import SCORING
from jmsim.study.running import estimate_rows, seeds
from jmsim.study.running.datasets import BatchFiles, Dataset, NoDataset, n_rows, read_batch
from jmsim.study.running.estimate_rows import EstimateRows
from jmsim.study.running.fit_clock import FitClock
from jmsim.study.running.rows_of_fit import rows_of_fit, rows_of_users_result
from jmsim.study.running.users_code import UsersAnswer, UsersCall
from jmsim.study.running.users_commands import Command
from jmsim.study.running.users_functions import IsolatedFunction

if TYPE_CHECKING:
    from jmsim.study.definition.study import Method, Scenario, Study

_ROWS_PREPARED_AT_ONCE = 50_000
_ROWS_FOR_USERS_CODE = 5_000_000  # A program may take them all in one process.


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


def _groups(
    datasets: Iterable[tuple[int, Dataset]], most_rows: int
) -> Iterator[list[tuple[int, Dataset]]]:
    """A large dataset is in a group of its own."""
    group: list[tuple[int, Dataset]] = []
    rows = 0
    for replicate, dataset in datasets:
        rows += _size(dataset)
        if group and rows > most_rows:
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
        self.scores = method.estimands.scores
        self._scoring = import_module(SCORING) if self.scores else None
        self._code: Command | IsolatedFunction | None = None
        where = (study.path.parent, method.estimands.level)
        if isinstance(method.spec, UsersCommand):
            self._code = Command(method.spec, *where)
        elif isinstance(method.spec, UsersFunction):
            self._code = IsolatedFunction(method.spec, *where)
        else:
            pkgutil.resolve_name(method.spec.home)  # So that no fit's time has this import.

    def __enter__(self) -> "MethodRunner":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._code:
            self._code.close()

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
        """As `fit` on each replicate's dataset, but with what they can share done once."""
        most_rows = _ROWS_FOR_USERS_CODE if self._code else _ROWS_PREPARED_AT_ONCE
        for group in _groups(datasets, most_rows):
            if self._code:
                fits = self._run_users_code({k: simulated_input(own) for k, own in group})
            else:
                fits = self._fit_together(dict(group))
            for (replicate, dataset), rows in zip(group, fits, strict=True):
                yield replicate, dataset, rows

    def fit(self, replicate: int, given: MethodInput) -> EstimateRows:
        """A fit that fails gives a row with its reason."""
        if self._code:
            (rows,) = self._run_users_code({replicate: given})
            return rows
        clock = FitClock()
        rows = _or_its_failure(partial(self._fit_built_in, replicate, given, clock))
        return replace(rows, seconds=clock.seconds or np.nan)

    def _fit_together(self, datasets: dict[int, Dataset]) -> Iterator[EstimateRows]:
        """Their checks and their coding are done at once, and each has its share of that time."""
        spec = self.method.spec
        assert isinstance(spec, ModelSpec)
        prepared: list[ModelData | None] = [None] * len(datasets)
        with FitClock() as clock:
            if not isinstance(spec, TrueModelSpec):
                visits = [dataset.visits for dataset in datasets.values()]
                subjects = [dataset.subjects for dataset in datasets.values()]
                prepared = prepare_each(spec.formulas(), visits, subjects)
        for (replicate, dataset), data in zip(datasets.items(), prepared, strict=True):
            rows = self.fit(replicate, simulated_input(dataset, data))
            yield replace(rows, seconds=rows.seconds + clock.seconds / len(datasets))

    def _fit_built_in(self, replicate: int, given: MethodInput, clock: FitClock) -> EstimateRows:
        spec = self.method.spec
        assert isinstance(spec, ModelSpec)
        scoring = self._scoring
        about = (self.scenario, self.scores, replicate)
        if scoring and isinstance(spec, TrueModelSpec):
            return estimate_rows.empty().extended(scoring.of_true_model(*about))
        options = fit_options(spec, self.scenario, replicate)
        with clock:
            model = Model.from_spec(spec, given.data, given.survival_data, given.prepared)
        if scoring and isinstance(spec, AtLandmark):
            rows = _or_its_failure(lambda: self._estimate(model, options, clock)[1])
            found, notes = scoring.at_each_landmark(*about, model, options)
            if rows.failure and found:  # Its scores come from other fits, so they stand.
                lost = f"It has no coefficients at the landmark {spec.landmark:g}. {rows.failure}"
                rows = replace(estimate_rows.empty(), notes=[lost])
            return replace(rows.extended(found), notes=[*rows.notes, *notes])
        estimate, rows = self._estimate(model, options, clock)
        if not scoring or rows.failure:
            return rows
        return rows.extended(scoring.of_fit(*about, model, estimate))

    def _estimate(
        self, model: Model, options: Any, clock: FitClock
    ) -> tuple[Estimate, EstimateRows]:
        with clock:
            estimate = model.estimate(options)
        likelihood = likelihood_scale(BareFit(model, estimate, options))
        return estimate, rows_of_fit(estimate, self.method.estimands, likelihood, model)

    def _run_users_code(self, inputs: dict[int, MethodInput]) -> Iterator[EstimateRows]:
        assert self._code is not None
        if not all(isinstance(given.data, Table) for given in inputs.values()):
            yield estimate_rows.failed("Your own code takes a single table of visits.")
            return
        calls = starmap(self._call, inputs.items())
        for replicate, answer in zip(inputs, self._code.answers(calls), strict=True):
            rows = _or_its_failure(partial(self._rows_of_answer, replicate, answer))
            yield replace(rows, seconds=answer.seconds)

    def _call(self, replicate: int, given: MethodInput) -> UsersCall:
        subjects = given.survival_data.frame() if given.survival_data else pd.DataFrame()
        tables = {"data": given.data.frame(), "survival_data": subjects}
        if self._scoring:
            tables |= self._scoring.for_users_method(self.scenario, self.scores, replicate)
        elif self.method.spec.predicts:  # As on real data, or for a limit: no risk is wanted.
            tables |= {"test_data": tables["data"][:0], "test_subjects": _no_questions(subjects)}
        return UsersCall(seeds.method_seed(self.scenario, replicate), tables)

    def _rows_of_answer(self, replicate: int, answer: UsersAnswer) -> EstimateRows:
        if answer.failure:
            return estimate_rows.failed(" ".join(answer.failure.split()))
        estimates, risks = answer.result, None
        if isinstance(self._code, Command):
            estimates, risks = answer.result.get("output"), answer.result.get("risks")
        elif self.method.spec.predicts:
            is_pair = isinstance(answer.result, tuple) and len(answer.result) == 2
            estimates, risks = answer.result if is_pair else (None, answer.result)
        if estimates is None and self._scoring:
            rows = estimate_rows.empty()
        else:
            rows = rows_of_users_result(estimates, self.method.estimands)
        if not self._scoring or rows.failure:
            return rows
        about = (self.scenario, self.scores, replicate)
        return rows.extended(self._scoring.of_users_risks(*about, risks))


def _no_questions(subjects: pd.DataFrame) -> pd.DataFrame:
    return subjects[:0].assign(landmark=0.0, horizon=0.0, cause=1)


def _or_its_failure(fit: Callable[[], EstimateRows]) -> EstimateRows:
    try:
        with quietly():
            return fit()
    except (InputError, FitError) as error:
        return estimate_rows.failed(in_one_line(error))
    except (OSError, MemoryError):
        raise  # The machine's fault, not the dataset's: the job must fail, and be run again.
    except Exception as error:
        traceback.print_exc()
        return estimate_rows.failed(f"jmsim itself failed, with {type(error).__name__}: {error}")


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
        seconds=[None if np.isnan(own.seconds) else round(own.seconds, 6) for own in fits.values()],
        likelihoods=[rows.likelihood for rows in fits.values()],
    )
