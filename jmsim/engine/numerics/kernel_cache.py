"""Numba's cache of machine code, made to survive a damaged file and a second process."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):
    """The cache only saves time, so nothing that goes wrong with it may stop a fit."""

    def __init__(self, function: Any, on_miss: Callable[[], None]) -> None:
        super().__init__(function)
        self._on_miss = on_miss

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            compiled = self._read(sig, target_context)
        except Exception:  # A power cut leaves files empty or cut short. Compile again.
            compiled = None
            with suppress(OSError), self._alone():
                self.flush()
        if compiled is None:
            self._on_miss()
        return compiled

    def _read(self, signature: Any, context: Any) -> Any:
        return super().load_overload(signature, context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError), self._alone():  # The disk may be full.
            super().save_overload(sig, data)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Two processes that compiled a kernel for different types would pick the same file."""
        with Path(self.cache_path, "lock").open("w") as lock:
            with suppress(ImportError, OSError):  # Windows, and some shared disks, have no locks.
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX)
            yield
