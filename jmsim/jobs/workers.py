"""Snakemake's side of the worker processes.

Importing numba and pandas takes longer than many jobs do. So jobs run in workers that stay alive
between them, one for each core in use. A worker ends when Snakemake does, however that ends.
"""

import atexit
import json
import os
import subprocess
import sys
from collections import defaultdict
from typing import Any

from jmsim.errors import InputError

_THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
_idle_by_threads: defaultdict[int, list[subprocess.Popen]] = defaultdict(list)


def run_job(
    stage: str, config: dict, *, wildcards: Any, inputs: Any, outputs: Any, log: Any, threads: int
) -> None:
    """Have a worker do one job of a stage of `jmsim.jobs.stages`."""
    request = {
        "stage": stage,
        "config": config,
        "wildcards": dict(wildcards.items()),
        "inputs": _by_name(inputs),
        "outputs": _by_name(outputs),
        "log": str(log),
    }
    try:
        worker = _idle_by_threads[threads].pop()
    except IndexError:
        worker = _start(threads)
    answer = _ask(worker, json.dumps(request))
    if not answer:
        status = worker.wait()
        message = f"The job's process ended with status {status}. It may have run out of memory."
        raise InputError(message)
    _idle_by_threads[threads].append(worker)
    if error := json.loads(answer):
        raise InputError(error)


def _by_name(files: Any) -> dict[str, list[str]]:
    """A rule's named inputs or outputs. Those without a name only make it wait."""
    return {
        name: [str(path) for path in (paths if isinstance(paths, list) else [paths])]
        for name, paths in files.items()
    }


def _start(threads: int) -> subprocess.Popen:
    limits = dict.fromkeys(_THREAD_VARIABLES, str(threads))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "jmsim.jobs"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | limits | {"MPLBACKEND": "agg"},
        text=True,
    )


def _ask(worker: subprocess.Popen, request: str) -> str:
    """The worker's answer, or nothing if it has died."""
    assert worker.stdin and worker.stdout
    try:
        print(request, file=worker.stdin, flush=True)
    except BrokenPipeError:
        return ""
    return worker.stdout.readline()


@atexit.register
def _stop_idle_workers() -> None:
    for workers in _idle_by_threads.values():
        for worker in workers:
            worker.communicate()
