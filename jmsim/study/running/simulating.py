"""The simulate stage: drawing a scenario's datasets.

A scenario's hash covers all that this imports, so it imports nothing that fits a model.
"""

import time
from collections.abc import Iterator
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmsim.designs.base import Design
from jmsim.study.definition.other_specs import UsersCommand
from jmsim.study.running import seeds
from jmsim.study.running.datasets import DESIGN_FAILED, BatchFiles, Dataset, NoDataset, write_batch
from jmsim.study.running.users_code import UsersCall
from jmsim.study.running.users_commands import Command
from jmsim.study.running.users_functions import IsolatedFunction

if TYPE_CHECKING:
    from jmsim.study.definition.study import Scenario, Study


def simulate_batch(
    study: "Study", scenario: "Scenario", replicates: range, files: BatchFiles
) -> None:
    assert scenario.design is not None, "Real data are read, not simulated."
    started = time.process_time()
    batch = dict(zip(replicates, simulate(study, scenario, replicates), strict=True))
    write_batch(
        files,
        batch,
        study=study.name,
        scenario=scenario.name,
        seed=study.seed,
        replicates=[replicates[0], replicates[-1]],
        design=scenario.design.model_dump(),
        cpu_seconds=time.process_time() - started,
    )


def simulate(
    study: "Study", scenario: "Scenario", replicates: range
) -> Iterator[Dataset | NoDataset]:
    design = scenario.design
    assert design is not None, "Real data are read, not simulated."
    streams = (seeds.dataset_stream(scenario, replicate) for replicate in replicates)
    if isinstance(design, Design):
        for rng in streams:
            yield Dataset(*design.draw(rng))
        return
    kind: Any = Command if isinstance(design, UsersCommand) else IsolatedFunction
    calls = (UsersCall(int(rng.integers(seeds.LARGEST_SEED)), {"rng": rng}) for rng in streams)
    with closing(kind(design, study.path.parent)) as code:
        for answer in code.answers(calls):
            if answer.failure:
                yield NoDataset(f"{DESIGN_FAILED} {answer.failure}")
            else:
                yield _as_dataset(answer.result)


def _as_dataset(returned: Any) -> Dataset | NoDataset:
    match returned:
        case [pd.DataFrame() as visits, pd.DataFrame() as subjects] | {
            "data": pd.DataFrame() as visits,
            "survival_data": pd.DataFrame() as subjects,
        }:
            return Dataset(_columns(visits), _columns(subjects))
        case (pd.DataFrame() as rows) | {"data": pd.DataFrame() as rows}:
            return Dataset(_columns(rows), subjects={})
        case {"survival_data": pd.DataFrame() as subjects}:
            return Dataset({"id": np.empty(0, np.int64), "time": np.empty(0)}, _columns(subjects))
    return NoDataset(
        f"{DESIGN_FAILED} It should return a DataFrame of visits, and perhaps one of subjects."
    )


def _columns(frame: pd.DataFrame) -> dict[str, Any]:
    return {str(name): np.asarray(frame[name]) for name in frame}
