"""How kernels are compiled and cached, decided in one place."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.registry import CPUDispatcher

from jmsim.engine.numerics import cache_folders
from jmsim.engine.numerics.interrupts import WaitsForInterrupts
from jmsim.fingerprint import source_fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])
Record = TypeVar("Record", bound=type)

# Enough for sums over subjects to vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "nopython": True,
    "nogil": True,
    "no_cfunc_wrapper": True,
}

_HAS_KNOWN_INTERNALS = numba.__version__.startswith("0.68.")
"""The one gate to numba's internals. Any other version compiles in the usual way, more slowly."""

announces_compiling = True
"""Whether to tell the user of the wait for a kernel that the cache lacks."""

reads_portable_code = True
"""Set it before the first kernel runs."""

# Numba compiles a kernel again for each constant that another kernel passes to it. These hide one.
any_int = cast(Callable[[int], int], np.int64)
any_bool = cast(Callable[[bool], bool], np.bool_)


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code for later processes."""
    return _cached(function)


def leaf(function: Function) -> Function:
    """A kernel that makes no arrays, and so need not count references in a loop over subjects."""
    return _cached(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A kernel of scalars that must become part of its caller's loop, or that cannot vectorise."""
    return _cached(function, forceinline=True)


def borrowed(record: Record) -> Record:
    """For a named tuple that Python makes, and that kernels only read. They cannot return it."""
    if _HAS_KNOWN_INTERNALS:
        from jmsim.engine.numerics.borrowed import pass_by_address

        pass_by_address(record)
    return record


def is_compiled(kernel: Any) -> bool:
    """For any types, in this process or in a cache."""
    files = f"{_name_of(kernel.py_func)}.*.nbc"
    folders = _folders_of(kernel.__module__)
    return bool(kernel.overloads) or any(any(folder.glob(files)) for folder in folders)


def _name_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__.rpartition('.')[2]}.{function.__name__}"


@cache
def _folders_of(module: str) -> list[Path]:
    """Numba does not notice an edit to a function that a cached kernel calls. So a folder is named
    after the source of the kernel's module and of everything that module imports."""
    return [root / source_fingerprint(module) for root in _roots()]


@cache
def _roots() -> list[Path]:
    """Nothing can be read or made under the null device, so that stands for no cache."""
    portable = cache_folders.portable_folders() if reads_portable_code else []
    return [cache_folders.own_folder() or Path(os.devnull), *portable]


class _PlainKernel(WaitsForInterrupts, CPUDispatcher):
    pass


def _cached(function: Function, **options: Any) -> Function:
    options = _OPTIONS | options
    about = (_name_of(function), partial(_folders_of, function.__module__), _say_that_it_compiles)
    if _HAS_KNOWN_INTERNALS:
        from jmsim.engine.numerics.dispatch import EntryCache, Kernel

        return cast(Function, Kernel(function, options, EntryCache(*about)))
    compiled: Any = numba.jit(**options)(function)
    if isinstance(compiled, CPUDispatcher):  # It is not, under NUMBA_DISABLE_JIT.
        compiled.__class__ = _PlainKernel
    with suppress(ImportError):  # Every process then compiles for itself.
        from jmsim.engine.numerics.kernel_cache import KernelCache

        vars(compiled)["_cache"] = KernelCache(*about)
    return cast(Function, compiled)


@cache
def _say_that_it_compiles() -> None:
    if not (announces_compiling and sys.stderr):
        return
    if cache_folders.writable_cache():
        outcome = "It keeps the result, so later runs start at once."
    else:
        outcome = "It cannot keep the result: set JMSIM_CACHE_DIR to a folder that it can write."
    wait = "jmsim is compiling for this machine, which can take half a minute."
    print(wait, outcome, file=sys.stderr, flush=True)
