"""Numba's cache of machine code, made to survive a damaged file and a second process.

A kernel's files are named by a hash of its source alone, so they serve any path that jmsim has.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from numba.core.caching import IndexDataCacheFile
from numba.core.compiler import CompileResult


class KernelCache:
    """It only saves time, so nothing that goes wrong with it may stop a fit."""

    def __init__(
        self, name: str, folders: Callable[[], Sequence[Path]], on_miss: Callable[[], None]
    ) -> None:
        """Code is read from any of the `folders`, and written to the first."""
        self._name = name
        self._find_folders = folders
        self._on_miss = on_miss

    @cached_property
    def folders(self) -> Sequence[Path]:
        """Found on first use, since that means hashing source."""
        return self._find_folders()

    @property
    def cache_path(self) -> str:
        return str(self.folders[0])

    def _files(self, folder: Path) -> Any:
        return IndexDataCacheFile(str(folder), self._name, source_stamp=None)

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._prepare(context)
        for folder in self.folders:
            try:
                if stored := self._files(folder).load(signature):
                    return CompileResult._rebuild(context, *stored)
            except Exception:  # A power cut leaves files empty or cut short. Compile again.
                if folder == self.folders[0]:
                    self.flush()
        self._on_miss()
        return None

    def _prepare(self, context: Any) -> None:
        context.refresh()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception), self._alone():  # The disk may be full, or numba may be newer.
            if not compiled.library.has_dynamic_globals:  # Those are addresses in this process.
                self._files(self.folders[0]).save(signature, compiled._reduce())

    def flush(self) -> None:
        with suppress(Exception), self._alone():
            self._files(self.folders[0]).flush()

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Two processes that compiled a kernel for different types would pick the same file."""
        self.folders[0].mkdir(parents=True, exist_ok=True)
        with (self.folders[0] / "lock").open("w") as lock:
            with suppress(ImportError, OSError):  # Windows, and some shared disks, have no locks.
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX)
            yield
