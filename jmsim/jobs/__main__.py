"""A worker process. It reads a job from each line of its input, and answers with an error or null.

`jmsim.jobs.workers` starts it.
"""

import json
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from types import SimpleNamespace
from typing import Any, NoReturn

from jmsim.errors import InputError
from jmsim.jobs.plan import Plan
from jmsim.jobs.stages import STAGES, Job

_STDIN, _STDOUT, _STDERR = range(3)
_SECONDS_TO_TIDY_UP = 2


def _serve() -> NoReturn:
    # The pipes get new descriptors, so that no job can read from them or print into them.
    from_snakemake = os.fdopen(os.dup(_STDIN))
    answers = os.fdopen(os.dup(_STDOUT), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN)
    signal.signal(signal.SIGTERM, _abandon_job)
    requests: SimpleQueue[str] = SimpleQueue()
    threading.Thread(target=_listen, args=(from_snakemake, requests), daemon=True).start()
    try:
        while True:
            error = _error_of(json.loads(requests.get()))
            print(json.dumps(error), file=answers, flush=True)
    finally:
        os._exit(1)  # Everything is written, and unloading the libraries takes half a second.


def _listen(from_snakemake: Iterable[str], requests: SimpleQueue[str]) -> NoReturn:
    """Pass on each request. The pipe closes when Snakemake ends, even in the middle of a job."""
    for line in from_snakemake:
        requests.put(line)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    time.sleep(_SECONDS_TO_TIDY_UP)
    os._exit(1)


def _abandon_job(signal_number: int, frame: object) -> NoReturn:
    """Unwinding ends a user's function or program too, and removes a half-written file."""
    raise SystemExit


def _error_of(request: dict[str, Any]) -> str | None:
    try:
        _run(request)
    except (InputError, OSError) as error:
        return str(error)
    except Exception:
        return traceback.format_exc()
    return None


def _run(request: dict[str, Any]) -> None:
    with Path(request["log"]).open("w") as log:
        os.dup2(log.fileno(), _STDOUT)
        os.dup2(log.fileno(), _STDERR)
    job = Job(
        plan=_plan(json.dumps(request["config"])),
        wildcards=SimpleNamespace(**request["wildcards"]),
        inputs={name: list(map(Path, paths)) for name, paths in request["inputs"].items()},
        outputs={name: Path(path) for name, (path,) in request["outputs"].items()},
    )
    STAGES[request["stage"]].run(job)
    sys.stdout.flush()


@cache
def _plan(config_as_json: str) -> Plan:
    return Plan(json.loads(config_as_json))


if __name__ == "__main__":
    _serve()
