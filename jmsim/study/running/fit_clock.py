"""The CPU time of a fit, without the time that a process spends once on loading its kernels."""

import time
from typing import Any

from numba.core import event


class FitClock(event.Listener):
    """Numba holds its compiler's lock both to compile and to read from its cache."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._depth = 0

    def __enter__(self) -> "FitClock":
        event.register("numba:compiler_lock", self)
        self.seconds -= time.process_time()
        return self

    def __exit__(self, *exception: object) -> None:
        self.seconds += time.process_time()
        event.unregister("numba:compiler_lock", self)

    def on_start(self, _: Any) -> None:
        self._depth += 1
        self.seconds += time.process_time() * (self._depth == 1)

    def on_end(self, _: Any) -> None:
        self.seconds -= time.process_time() * (self._depth == 1)
        self._depth -= 1
