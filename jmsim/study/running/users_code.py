"""What a user's functions and programs share. They run apart, so a crash costs one replicate."""

import os
import signal
import time
from contextlib import suppress
from typing import Any, NamedTuple


class UsersCall(NamedTuple):
    """For one replicate."""

    seed: int
    arguments: dict[str, Any]
    """A function takes them in order, and a program takes the tables among them as files."""


class UsersAnswer(NamedTuple):
    result: Any = None
    """What a function returned; or by argument, the tables that a program wrote."""
    failure: str | None = None
    seconds: float = float("nan")
    """Of CPU."""


def cpu_seconds() -> float:
    """Of this process, and of the processes that it has started and seen end."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def how_it_ended(status: int | None) -> str:
    if status is not None and status < 0:
        return f"was ended by a signal ({signal.strsignal(-status)})"
    return f"exited with status {status}"


def end_process_group(leader: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)
