"""`jmsim try`."""

import textwrap
import time
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jmsim.cli import status
from jmsim.designs.base import Design
from jmsim.engine.numerics.threads import available_threads
from jmsim.errors import InputError, counted, examples
from jmsim.jobs.settings import configured
from jmsim.study.definition import table_layout
from jmsim.study.definition.mismatches import unknown_parameters
from jmsim.study.definition.score_names import SCORE
from jmsim.study.definition.study import Method, Scenario, Study
from jmsim.study.load import find_study, load_study
from jmsim.study.names import distinct
from jmsim.study.performance.parameters import true_values, with_equated
from jmsim.study.running import costs, fitting, sample
from jmsim.study.running.datasets import Dataset, NoDataset
from jmsim.study.running.estimate_rows import EstimateRows
from jmsim.study.running.simulating import simulate
from jmsim.study.sample_size import search
from jmsim.study.truth.conversion import truth_of
from jmsim.study.truth.pilot import Truth

_MOST_NAMES_PRINTED = 8


class _Trial(NamedTuple):
    seconds: float
    """What all the replicates would take."""
    worked: bool
    estimated: Sequence[str] = ()


def run(arguments: Namespace) -> int:
    if arguments.replicates < 1:
        raise InputError("--replicates should be at least 1.")
    seed = configured().seed if arguments.seed is None else arguments.seed
    study = load_study(find_study(arguments.study), seed)
    print(f"{study.title}: the file is valid, with {counted(len(study.scenarios), 'scenario')}.")
    trials = []
    said: set[str] = set()
    for scenario in study.scenarios.values():
        print(f"\n{scenario.name}", flush=True)
        if isinstance(scenario.design, Design):  # A later scenario says only what is new.
            _, *sentences = scenario.design.describe()
            for sentence in (line for line in sentences if line not in said):
                print(textwrap.fill(sentence, 100, initial_indent="  - ", subsequent_indent="    "))
            said = said or set(sentences)
        if scenario.design:
            trials += _try_simulated(study, scenario, arguments.replicates)
        else:
            for method in scenario.methods.values():
                given = fitting.real_input(study, scenario, method)
                trials.append(_try_method(study, scenario, method, {1: given}))
    _print_blank_parameters(study, [name for trial in trials for name in trial.estimated])
    seconds = sum(trial.seconds for trial in trials)
    cores = available_threads()
    print(
        f"\nThe whole study has {counted(study.n_fits, 'fit')}, and should take about "
        f"{_duration(seconds)} of CPU:\n{_duration(seconds / cores)} on {counted(cores, 'core')}, "
        "besides some seconds for the report."
    )
    if study.spec.precision:
        print("That is an upper limit, since the study stops at its target precision.")
    if study.sample_size:
        fits = counted(search.FITS_PER_REPLICATE * study.sample_size.replicates, "fit")
        print(f"The search for a sample size adds about {fits} for each scenario and method.")
    return status.SUCCESS if all(trial.worked for trial in trials) else status.FIT_FAILED


def _try_simulated(study: Study, scenario: Scenario, most: int) -> list[_Trial]:
    """A trial of the design, and then one of each method."""
    replicates = range(1, min(most, scenario.replicates) + 1)
    started = time.perf_counter()
    drawn = dict(zip(replicates, simulate(study, scenario, replicates), strict=True))
    seconds_each = (time.perf_counter() - started) / len(replicates)
    for reason in distinct(d.reason for d in drawn.values() if isinstance(d, NoDataset)):
        print(f"  {reason}")
    datasets = {replicate: d for replicate, d in drawn.items() if isinstance(d, Dataset)}
    trials = [_Trial(seconds_each * scenario.replicates, worked=bool(datasets))]
    if not datasets:
        print("  No dataset to fit.")
        return trials
    for line in sample.describe(list(datasets.values()), scenario.design):
        print(f"  {line}")
    for method in scenario.methods.values():
        trials.append(_try_method(study, scenario, method, datasets))
    return trials


def _try_method(
    study: Study,
    scenario: Scenario,
    method: Method,
    given: Mapping[int, Dataset | fitting.MethodInput],
) -> _Trial:
    first, *others = given
    with fitting.MethodRunner(study, scenario, method) as runner:
        fits_by_replicate: dict[int, EstimateRows] = {}
        for replicates in filter(None, [[first], others]):  # The first pays for any compiling.
            started = time.perf_counter()
            fits_by_replicate |= runner.fit_all({own: given[own] for own in replicates})
            seconds = (time.perf_counter() - started) / len(replicates)
    fits = list(fits_by_replicate.values())
    failures = {number: fit.failure for number, fit in fits_by_replicate.items() if fit.failure}
    fitted = len(fits) - len(failures)
    print(f"  {method.name}: {fitted} of {len(fits)} fitted, {1000 * seconds:,.0f} ms each")
    for reason in distinct(failures.values()):
        failed = [number for number in failures if failures[number] == reason]
        print(f"    Failed in replicate {examples(failed)}: {reason}")
    for note in distinct(note for fit in fits for note in fit.notes):
        print(f"    Caution: {note}")
    estimated = distinct(study.spelt(name) for fit in fits for name in fit.names if name)
    fits_in_all = float(scenario.replicates)
    if method.has_limit and isinstance(scenario.design, Design):
        subjects = costs.subjects_of_limit(scenario.design)
        fits_in_all += subjects / scenario.design.subjects
        print(
            f"    Its true values will be its estimates from one dataset of {subjects:,} subjects."
        )
    elif estimated and scenario.design:
        truth = with_equated(study, scenario, truth_of(scenario, method), estimated)
        _print_about_truth(study, scenario, truth, estimated)
    absent = [test for test in method.estimands.tests if f"test:{test}" not in estimated]
    if estimated and absent:
        print(
            f"    The test {examples(absent)} is left out, since this method lacks an estimate or "
            "an SE for it."
        )
    return _Trial(seconds * fits_in_all, worked=fitted > 0, estimated=estimated)


def _print_about_truth(
    study: Study, scenario: Scenario, truth: Truth, estimated: list[str]
) -> None:
    for note in truth.notes:
        print(
            textwrap.fill(
                f"Caution: {note}", 100, initial_indent="    ", subsequent_indent="      "
            )
        )
    with_truth = set(map(study.spelt, truth.values))
    for alias, value in true_values(study, truth, study.parameters).items():
        if np.isfinite(value):
            with_truth.update(study.names_of(alias))
    parameters = [name for name in estimated if not name.startswith(("model:", "test:"))]
    without_truth = [
        name for name in parameters if name not in with_truth and not SCORE.fullmatch(name)
    ]
    if without_truth:
        names = examples(without_truth, _MOST_NAMES_PRINTED)
        print(f"    No true value, so no bias or coverage, for: {names}")
    stated = [name for name in scenario.spec.truth if name not in study.parameters]
    if unused := [name for name in stated if study.spelt(name) not in estimated]:
        names = examples(unused, _MOST_NAMES_PRINTED)
        print(
            f"    The scenario's `truth` has parameters that this method does not estimate: {names}"
        )


def _print_blank_parameters(study: Study, estimated: list[str]) -> None:
    for name, table in (study.spec.tables or {}).items():
        keys = table_layout.every_key(study, table)
        for parameter, hint in unknown_parameters(study, keys, estimated).items():
            print(f"\nThe table {name} has '{parameter}', which no fit estimated. {hint}")


def _duration(seconds: float) -> str:
    if seconds > 2 * 3600:
        return f"{seconds / 3600:,.0f} hours"
    if seconds > 2 * 60:
        return f"{seconds / 60:,.0f} minutes"
    return counted(max(round(seconds), 1), "second")
