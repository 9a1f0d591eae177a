"""Compiling on two cores, for a first fit.

Numba compiles on one thread. So a second process is sent the types of some calls, and leaves their
machine code in the cache. Whatever it fails to leave there, the fit compiles when it needs it.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from numba import typeof, types

from jmsim.engine.numerics import jit
from jmsim.engine.numerics.cache_folders import writable_cache
from jmsim.engine.numerics.jit import is_compiled
from jmsim.engine.numerics.threads import Threads


class Call:
    """A kernel and examples of its arguments. An argument that is a Call stands for its result."""

    def __init__(self, kernel: Callable[..., Any], *arguments: Any) -> None:
        self.module = kernel.__module__
        self.name = kernel.__name__
        self.arguments = [arg if isinstance(arg, Call) else typeof(arg) for arg in arguments]

    def compile(self) -> types.Type:
        """Returns the type of its result."""
        kernel = getattr(import_module(self.module), self.name)
        signature = tuple(arg.compile() if isinstance(arg, Call) else arg for arg in self.arguments)
        kernel.compile(signature)
        return kernel.overloads[signature].signature.return_type


def is_worth_starting(kernel: Callable[..., Any], threads: Threads) -> bool:
    """Whether this kernel has yet to be compiled, and there is a core and a cache to spare."""
    if threads.count == 1 or is_compiled(kernel):
        return False
    is_python = bool(sys.executable) and not getattr(sys, "frozen", False)
    return is_python and writable_cache() is not None


@contextmanager
def compiling(calls: Sequence[Call]) -> Iterator[None]:
    """The `with` block ends when the second process does. An error or an interrupt ends both."""
    process = _start(calls) if calls else None
    if process is None:
        yield
        return
    try:
        yield
        process.wait()
    finally:
        process.kill()
        process.wait()


def _start(calls: Sequence[Call]) -> subprocess.Popen | None:
    process = None
    with suppress(OSError):  # There may be a limit on processes, or it may end at once.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
        assert process.stdin is not None
        with process.stdin as pipe:
            pickle.dump(calls, pipe)
    return process


if __name__ == "__main__":
    gc.disable()
    jit.announces_compiling = False
    for call in pickle.load(sys.stdin.buffer):
        call.compile()
    os._exit(0)  # The fit may be waiting, and there is nothing to tidy.
