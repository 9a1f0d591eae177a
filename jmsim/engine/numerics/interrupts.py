"""Keeping Ctrl-C until a kernel has returned.

Numba calls Python to make a kernel's results, and Python runs a signal's handler there. Numba does
not expect an exception at that point, and crashes. So a signal that arrives during a kernel waits.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

# An interrupt, a scheduler's end of a job, and a caller's own time limit.
_SIGNALS = [own for own in signal.Signals if own.name in ("SIGINT", "SIGTERM", "SIGALRM")]

_handlers: dict[int, Callable[[int, FrameType | None], Any]] = {}
"""The program's own, while ours stands in for them."""
_waiting: list[int] = []


class WaitsForInterrupts:
    """A base class of numba's compiled functions."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        call = super().__call__  # type: ignore[misc]
        if not _handlers:
            with watching_signals():
                return _in_kernel(call, arguments, keywords)
        return _in_kernel(call, arguments, keywords)


@contextmanager
def watching_signals() -> Iterator[None]:
    """Each call of a kernel does this for itself. Around many calls, it is quicker done once."""
    if _handlers or not _is_main_thread():  # Only the main thread runs handlers.
        yield
        return
    try:
        for number in _SIGNALS:
            if callable(handler := signal.getsignal(number)):
                _handlers[number] = handler
                signal.signal(number, _handle)
        yield
    finally:
        _restore_handlers()


def _restore_handlers() -> None:
    try:
        for number, handler in _handlers.items():
            signal.signal(number, handler)
    except BaseException:  # A signal cut this short, and must not leave ours in place.
        _restore_handlers()
        raise
    _handlers.clear()


def _in_kernel(call: Callable[..., Any], arguments: tuple, keywords: dict[str, Any]) -> Any:
    try:
        return call(*arguments, **keywords)
    finally:
        if _waiting and _is_main_thread():
            _deliver()


def _deliver() -> None:
    while _waiting:
        number = _waiting.pop()
        _handlers[number](number, None)


def _handle(number: int, frame: FrameType | None) -> None:
    if not _is_called_by_kernel(frame):
        _handlers[number](number, frame)
    elif number not in _waiting:
        _waiting.append(number)


def _is_called_by_kernel(frame: FrameType | None) -> bool:
    """Compiling is long and may be interrupted, except where LLVM itself calls Python."""
    interrupted = frame
    is_called_by_llvm = False
    while frame is not None:
        if frame.f_code is _in_kernel.__code__:
            return frame is not interrupted
        is_called_by_llvm |= "object_cache" in frame.f_code.co_name
        if frame.f_code.co_name == "_compile_for_args" and not is_called_by_llvm:
            return False
        frame = frame.f_back
    return False


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
