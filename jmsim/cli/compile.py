"""`jmsim compile`."""

from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from jmsim.cli import status
from jmsim.engine.numerics import jit
from jmsim.engine.numerics.jit import writable_cache
from jmsim.engine.numerics.threads import available_threads
from jmsim.errors import InputError, suggestion
from jmsim.study.running.warm_up import COMPILABLE, compile_everything_of

_MOST_PROCESSES = 4  # More would only compile the same shared kernels side by side.


def run(arguments: Namespace) -> int:
    for name in arguments.models:
        if name not in COMPILABLE:
            raise InputError(f"'{name}' is no model or family. {suggestion(name, COMPILABLE)}")
    folder = writable_cache()
    if folder is None:
        raise InputError("The cache cannot be written. Set JMSIM_CACHE_DIR to a folder that can.")
    names = [name for name in COMPILABLE if name in (arguments.models or COMPILABLE)]
    processes = min(available_threads(), len(names), _MOST_PROCESSES)
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        for name in pool.map(_compile, names):
            print(f"Compiled {name}.", flush=True)
    print(f"The machine code is in {folder}")
    return status.SUCCESS


def _compile(name: str) -> str:
    jit.announces_compiling = False
    compile_everything_of(name)
    return name
