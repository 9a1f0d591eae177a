"""Threads over subjects, with a result that does not depend on their number.

Subjects are cut into *blocks* that fit the CPU's cache, and blocks are grouped into *tasks*.
The cuts depend only on the problem, and the tasks' sums are added in order.
"""

import operator
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache, partial, reduce
from typing import Any, Self, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from jmsim.engine.numerics.interrupts import watching_signals

Result = TypeVar("Result")

_BLOCKS_IN_A_TASK = 16
_PATIENCE = 3.0  # Seconds of silence before progress is shown.


def block_size(numbers_per_subject: int) -> int:
    return 32 * min(max(2048 // numbers_per_subject, 1), 8)


def cut(n: int, size: int) -> list[tuple[int, int]]:
    return [(first, min(first + size, n)) for first in range(0, n, size)]


def task_size(block: int) -> int:
    return block * _BLOCKS_IN_A_TASK


def task_ranges(n: int, block: int) -> list[tuple[int, int]]:
    return cut(n, task_size(block))


def add_up(parts: Sequence[Result]) -> Result:
    """The field-by-field sum of named tuples of arrays, which may be nested."""
    first: Any = parts[0]
    if len(parts) == 1:
        return first
    if isinstance(first, tuple):
        fields = zip(*parts, strict=True)
        return type(first)(*(add_up(field) for field in fields))  # type: ignore[return-value]
    return reduce(operator.add, parts)


def available_threads() -> int:
    """What a scheduler or the user allows through the usual variables, or else every core."""
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(variable, "").isdecimal():
            return max(int(os.environ[variable]), 1)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _keep_freed_memory() -> None:
    """Freeing a large array teaches glibc to keep that much. Otherwise it returns each block's
    work space to the system, and faulting it in again is a tenth of a small fit."""
    np.empty(2**21)


class Threads:
    """The threads of one fit and its progress line. Inside `with`, BLAS keeps to one thread."""

    def __init__(self, count: int | None = 1, *, progress: bool = False) -> None:
        self.count = count or available_threads()
        self._progress = progress
        self._pool: ThreadPoolExecutor | None = None
        self._bar: tqdm | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        _keep_freed_memory()
        self._cleanup.enter_context(watching_signals())
        if any(library.num_threads != 1 for library in _blas().lib_controllers):
            self._cleanup.enter_context(_blas().limit(limits=1))
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def map(
        self, function: Callable[..., Result], tasks: Sequence[tuple], doing: str = "Fitting"
    ) -> Iterator[Result]:
        """function(*task) for each task, in order."""
        if len(tasks) == 1:
            yield function(*tasks[0])
            return
        if self.count > 1 and self._pool is None:
            # A new thread would warn of the overflows that the fit expects, and checks for.
            as_the_caller = partial(np.seterr, **np.geterr())
            self._pool = ThreadPoolExecutor(self.count, initializer=as_the_caller)
            self._cleanup.callback(self._pool.shutdown, cancel_futures=True)
        run = self._pool.map if self._pool else map
        for result in run(lambda task: function(*task), tasks):
            self.tick(doing, 1 / len(tasks))
            yield result

    def each(self, function: Callable[[int], None], items: range, *, is_long: bool) -> None:
        """Work that is no pass over the data, and is worth sharing only if it `is_long`."""
        run = self._pool.map if self._pool and is_long else map
        list(run(function, items))

    def tick(self, doing: str, passes: float = 1.0) -> None:
        if not self._progress:
            return
        if self._bar is None:
            layout = "{desc}: {n:.1f} passes over the data [{elapsed}]"
            self._bar = tqdm(delay=_PATIENCE, mininterval=0.5, bar_format=layout, leave=False)
            self._cleanup.callback(self._bar.close)
        self._bar.set_description_str(doing, refresh=False)
        self._bar.update(passes)
