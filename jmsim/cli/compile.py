"""`jmsim compile`."""

import os
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context

from jmsim.cli import status
from jmsim.engine.numerics import jit
from jmsim.engine.numerics.cache_folders import baseline_cpu, writable_cache
from jmsim.engine.numerics.threads import available_threads
from jmsim.errors import InputError, suggestion
from jmsim.study.running.warm_up import COMPILABLE, compile_everything_of

_MOST_PROCESSES = 4  # More would only compile the same shared kernels side by side.


def run(arguments: Namespace) -> int:
    for name in arguments.models:
        if name not in COMPILABLE:
            raise InputError(f"'{name}' is no model or family. {suggestion(name, COMPILABLE)}")
    if writable_cache() is None:
        raise InputError("The cache cannot be written. Set JMSIM_CACHE_DIR to a folder that can.")
    names = [name for name in COMPILABLE if name in (arguments.models or COMPILABLE)]
    processes = min(available_threads(), len(names), _MOST_PROCESSES)
    with (
        _in_environment(_for_baseline_cpu() if arguments.portable else {}),
        ProcessPoolExecutor(processes, get_context("spawn")) as pool,
    ):
        for name in pool.map(_compile, names):
            print(f"Compiled {name}.", flush=True)
        folder = pool.submit(writable_cache).result()
    print(f"The machine code is in {folder}")
    return status.SUCCESS


def _for_baseline_cpu() -> dict[str, str]:
    baseline = baseline_cpu()
    if baseline is None:
        raise InputError(
            "--portable needs an x86-64 CPU with AVX2, or a 64-bit Arm CPU, and this is neither. "
            "Leave it out, to compile for this CPU alone."
        )
    return baseline.environment


@contextmanager
def _in_environment(variables: dict[str, str]) -> Iterator[None]:
    """For the processes that start inside it. Numba reads these as it is imported."""
    before = os.environ.copy()
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def _compile(name: str) -> str:
    jit.announces_compiling = False
    jit.reads_portable_code = False
    compile_everything_of(name)
    return name
