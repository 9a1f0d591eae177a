"""How kernels are compiled and cached, decided in one place."""

import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.caching import UserProvidedCacheLocator
from numba.core.registry import CPUDispatcher

from jmsim.engine.numerics.interrupts import WaitsForInterrupts
from jmsim.fingerprint import fingerprint, source_fingerprint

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

config: Any = numba.config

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
    """For any types, in this process or in the cache."""
    files = f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}-*.nbc"
    return bool(kernel.overloads) or any(Path(kernel.stats.cache_path).glob(files))


def _cached(function: Function, **options: Any) -> Function:
    """Numba does not notice an edit to a function that a cached kernel calls. So the cache's folder
    is named after the source of the kernel's module and of everything that module imports."""
    users_settings = config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES
    config.CACHE_DIR = str(_cache_root() / source_fingerprint(function.__module__))
    config.CACHE_LOCATOR_CLASSES = f"{__name__}.{OnlyThisFolder.__name__}"
    try:
        return cast(Function, _dispatcher(function, _OPTIONS | options))
    finally:
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = users_settings


class OnlyThisFolder(UserProvidedCacheLocator):
    """Numba would pass over a read-only folder, for one of its own in which code can go stale."""

    def ensure_cache_path(self) -> None:
        with suppress(OSError):
            Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)


class _PlainKernel(WaitsForInterrupts, CPUDispatcher):
    pass


def _dispatcher(function: Function, options: dict[str, Any]) -> Any:
    if _HAS_KNOWN_INTERNALS:
        from jmsim.engine.numerics.dispatch import Kernel

        return Kernel(function, options, on_miss=_say_once_that_it_is_compiling)
    compiled = numba.jit(cache=True, **options)(function)
    if isinstance(compiled, CPUDispatcher):  # It is not, under NUMBA_DISABLE_JIT.
        compiled.__class__ = _PlainKernel
    with suppress(ImportError, AttributeError, TypeError):  # Numba's own cache then serves.
        from jmsim.engine.numerics.kernel_cache import KernelCache

        vars(compiled)["_cache"] = KernelCache(function, on_miss=_say_once_that_it_is_compiling)
    return compiled


@cache
def _say_once_that_it_is_compiling() -> None:
    if not (announces_compiling and sys.stderr):
        return
    if writable_cache():
        outcome = "It keeps the result, so later runs start at once."
    else:
        outcome = "It cannot keep the result: set JMSIM_CACHE_DIR to a folder that it can write."
    wait = "jmsim is compiling for this machine, which can take half a minute."
    print(wait, outcome, file=sys.stderr, flush=True)


@cache
def _cache_root() -> Path:
    """Nothing can be read or made under the null device, so that stands for no cache."""
    return _cache_folder() or Path(os.devnull)


def _cache_folder() -> Path | None:
    """One for this kind of CPU, since numba's index is unsafe when two kinds share a folder."""
    cpu = llvm.get_host_cpu_name()
    machine = f"{cpu}-{fingerprint(llvm.get_host_cpu_features().flatten(), numba.__version__)}"
    users_caches = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    try:
        folder = Path(os.environ.get("JMSIM_CACHE_DIR") or users_caches / "jmsim").expanduser()
    except RuntimeError:  # A container's user may have no home.
        return None
    return folder / machine


def writable_cache() -> Path | None:
    folder = _cache_folder()
    if folder is None:
        return None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder
