"""Running a user's function or program apart, so that a crash or a hang costs one replicate."""

import faulthandler
import importlib.util
import inspect
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmsim.data.reading.files import read_table
from jmsim.errors import InputError, quietly
from jmsim.study.definition.other_specs import CommandMethod, FunctionDesign, FunctionMethod
from jmsim.study.definition.users_files import split_function
from jmsim.study.names import fill

_SECONDS_TO_IMPORT = 120


class CodeFailed(Exception):
    """The message is the reason that is stored with the replicate."""


class _Answer(NamedTuple):
    result: Any = None
    error: str | None = None


class IsolatedFunction:
    """A process that imports the user's file once, and is replaced if it dies."""

    def __init__(self, spec: FunctionDesign | FunctionMethod, folder: Path) -> None:
        self.spec = spec
        self.folder = folder.resolve()
        self._process: Any = None

    def __call__(self, seed: int, *arguments: Any) -> Any:
        try:
            if self._process is None:
                self._start()
            self._pipe.send((seed, arguments))
            return self._receive(self.spec.timeout)
        except (EOFError, OSError):
            if self._process is None:
                raise  # The machine could not start a process, which is no fault of the function.
            self._process.join(timeout=5)
            status = self._process.exitcode
            self.close()
            raise CodeFailed(f"The function's process {how_it_ended(status)}.") from None

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, self.spec, self.folder))
        process.start()
        self._process = process
        theirs.close()
        self._receive(max(self.spec.timeout, _SECONDS_TO_IMPORT))

    def _receive(self, timeout: float) -> Any:
        if not self._pipe.poll(timeout):
            self.close()
            raise CodeFailed(f"The function took longer than its timeout of {timeout:g} s.")
        answer: _Answer = self._pipe.recv()
        if answer.error:
            raise CodeFailed(answer.error)
        return answer.result

    def close(self) -> None:
        if self._process is not None:
            end_process_group(self._process.pid)
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None


def _serve(pipe: Any, spec: FunctionDesign | FunctionMethod, folder: Path) -> None:
    """The other process. It answers once when it is ready, and then once for each call."""
    os.setsid()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.chdir(folder)
    import_error = None
    try:
        function = _import_function(spec.function, folder)
    except BaseException as error:
        import_error = _reason(error)
    pipe.send(_Answer())
    while True:
        try:
            seed, arguments = pipe.recv()
        except EOFError:
            return
        if import_error:
            pipe.send(_Answer(error=import_error))
            continue
        # Should the workflow be killed, a call that hangs in compiled code would outlive it.
        faulthandler.dump_traceback_later(spec.timeout + 10, exit=True)
        try:
            pipe.send(_Answer(result=_call(function, seed, arguments, spec.options)))
        except BaseException as error:
            pipe.send(_Answer(error=_reason(error)))
        faulthandler.cancel_dump_traceback_later()


def _end_with_parent() -> None:
    """This process has a group of its own, so a signal to the workflow's group would miss it."""
    parent: Any = multiprocessing.parent_process()
    parent.join()
    end_process_group(os.getpid())


def _import_function(file_and_name: str, folder: Path) -> Callable[..., Any]:
    path, name = split_function(file_and_name, folder)
    sys.path.insert(0, str(path.parent))
    sys.dont_write_bytecode = True  # Python would miss an edit within a second of the last.
    source: Any = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(source)
    sys.modules.setdefault(path.stem, module)
    source.loader.exec_module(module)
    return getattr(module, name)


def _call(function: Callable[..., Any], seed: int, arguments: tuple, options: dict) -> Any:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002  Code that uses the global streams is reproducible too.
    if "seed" in inspect.signature(function).parameters:
        options = {"seed": seed} | options
    result = function(*arguments, **options)
    return result.raw_estimate.portable() if hasattr(result, "raw_estimate") else result


def _reason(error: BaseException) -> str:
    traceback.print_exception(error)
    return f"The function raised {type(error).__name__}: {error}"


def how_it_ended(status: int | None) -> str:
    if status is not None and status < 0:
        return f"was ended by a signal ({signal.strsignal(-status)})"
    return f"exited with status {status}"


def end_process_group(leader: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def run_command(
    spec: CommandMethod, folder: Path, seed: int, visits: pd.DataFrame, subjects: pd.DataFrame
) -> pd.DataFrame:
    """It runs in the study file's folder, with no shell, and writes a table of estimates."""
    with tempfile.TemporaryDirectory(prefix="jmsim-") as scratch:
        arguments = {
            "data": f"{scratch}/data.csv",
            "survival_data": f"{scratch}/survival_data.csv",
            "output": f"{scratch}/output.csv",
            "seed": str(seed),
        }
        visits.to_csv(arguments["data"], index=False, na_rep="NA")
        subjects.to_csv(arguments["survival_data"], index=False, na_rep="NA")
        words = [fill(word, arguments) for word in spec.command]
        log = Path(scratch, "log")
        if status := _run(words, folder, log, spec.timeout):
            said = log.read_bytes()[-4000:].decode(errors="replace")
            print(said, file=sys.stderr)
            last_words = " ".join(said.split())[-300:]
            raise CodeFailed(f"The command {how_it_ended(status)}. {last_words}".strip())
        return _read_output(arguments["output"])


def _run(words: list[str], folder: Path, log: Path, timeout: float) -> int:
    """Its exit status. Whatever it has started ends with it."""
    with log.open("wb") as output:
        process = subprocess.Popen(
            words,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            return process.wait(timeout)
        except subprocess.TimeoutExpired:
            message = f"The command took longer than its timeout of {timeout:g} s."
            raise CodeFailed(message) from None
        finally:
            end_process_group(process.pid)
            process.wait()


def _read_output(file: str) -> pd.DataFrame:
    if not Path(file).exists():
        raise CodeFailed("The command wrote no output.")
    try:
        with quietly():
            return read_table(file, text_columns=["parameter"], decimal=".")
    except InputError as error:
        cause = str(error).replace(file, "It")  # The scratch file's name differs every time.
        raise CodeFailed(f"The output is malformed. {cause}") from None
