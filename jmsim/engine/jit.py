"""How kernels are compiled and cached, decided in one place."""

import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba

from jmsim.fingerprint import fingerprint, source_fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough for sums over subjects to vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code for later processes.

    Numba does not notice an edit to a function that a cached kernel calls, so the cache's folder
    is named after the source of the kernel's module and of everything that module imports.
    """
    folder = _cache_root() / source_fingerprint(function.__module__)
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return cast(Function, numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def inlined(function: Function) -> Function:
    """Paste a function into the kernels that call it, to save a call for each subject."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


@cache
def _cache_root() -> Path:
    """A folder for this kind of CPU, since numba's index is unsafe when two kinds share one."""
    cpu = llvm.get_host_cpu_name()
    machine = f"{cpu}-{fingerprint(llvm.get_host_cpu_features().flatten(), numba.__version__)}"
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    root = Path(os.environ.get("JMSIM_CACHE_DIR") or user_cache / "jmsim") / machine
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:  # A read-only home, as on some compute nodes: compile for this process only.
        return Path(tempfile.mkdtemp(prefix="jmsim-kernels-"))
    return root
