"""How benchmarks are timed and printed."""

import logging
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import pandas as pd

ONE_THREAD = {"threads": 1, "progress": False}


def seconds(work, repeats=1, clock=time.process_time):
    """The median."""
    times = []
    for _ in range(repeats):
        started = clock()
        work()
        times.append(clock() - started)
    return statistics.median(times)


def without_notices():
    """The same one would come with each of 501 fits."""
    logging.getLogger("jmsim").setLevel(logging.ERROR)


def in_new_process(function, *arguments):
    """So that the peak memory is this work's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), without_notices) as pool:
        return pool.submit(function, *arguments).result()


class Run(NamedTuple):
    """CPU time and memory are those of all that it starts; memory is the largest process's."""

    printed: str
    wall: float
    cpu: float
    megabytes: float


def run_command(command, cwd=None, environment=None):
    """From a new process, since a child's peak memory starts at its parent's."""
    return in_new_process(_run, list(map(str, command)), cwd, environment or {})


def _run(command, cwd, environment):
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as printed, tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            command, cwd=cwd, env=os.environ | environment, stdout=printed, stderr=log
        )
        _, status, used = os.wait4(process.pid, 0)
        log.seek(0)
        printed.seek(0)
        assert status == 0, log.read()[-4000:]
        wall = time.perf_counter() - started
        return Run(printed.read(), wall, used.ru_utime + used.ru_stime, megabytes(used.ru_maxrss))


def megabytes(max_rss):
    return max_rss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the peak of the parent too.
        return megabytes(int(status.read_text().split("VmHWM:")[1].split()[0]))
    return megabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def show(title, rows):
    def digits(value):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    table = pd.DataFrame(rows).to_string(index=False, float_format=digits, na_rep="")
    print(f"\n{title}\n{table}", flush=True)
