"""Running a user's Python function in a process of its own."""

import faulthandler
import importlib.util
import inspect
import multiprocessing
import os
import random
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jmsim.prediction.levels import DEFAULT_LEVEL
from jmsim.study.definition.other_specs import UsersFunction
from jmsim.study.definition.users_files import split_function
from jmsim.study.running.users_code import (
    UsersAnswer,
    UsersCall,
    cpu_seconds,
    end_process_group,
    how_it_ended,
)

_SECONDS_TO_IMPORT = 120


class IsolatedFunction:
    """A process that imports the user's file once, and is replaced if it dies."""

    def __init__(self, spec: UsersFunction, folder: Path, level: float | None = None) -> None:
        """Only a method has a `level`."""
        self.spec = spec
        self.folder = folder.resolve()
        self.level = level
        self._process: Any = None

    def answers(self, calls: Iterable[UsersCall]) -> Iterator[UsersAnswer]:
        return map(self._answer, calls)

    def _answer(self, call: UsersCall) -> UsersAnswer:
        try:
            if self._process is None and (start := self._start()).failure:
                return start
            self._pipe.send(call)
            return self._receive(self.spec.timeout)
        except (EOFError, OSError):
            if self._process is None:
                raise  # The machine could not start a process, which is no fault of the function.
            self._process.join(timeout=5)
            status = self._process.exitcode
            self.close()
            return UsersAnswer(failure=f"The function's process {how_it_ended(status)}.")

    def _start(self) -> UsersAnswer:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, self.spec, self.folder, self.level))
        process.start()
        self._process = process
        theirs.close()
        return self._receive(max(self.spec.timeout, _SECONDS_TO_IMPORT))

    def _receive(self, timeout: float) -> UsersAnswer:
        if not self._pipe.poll(timeout):
            self.close()
            return UsersAnswer(
                failure=f"The function took longer than its timeout of {timeout:g} s."
            )
        return self._pipe.recv()

    def close(self) -> None:
        if self._process is not None:
            end_process_group(self._process.pid)
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None


def _serve(pipe: Any, spec: UsersFunction, folder: Path, level: float | None) -> None:
    """The other process. It answers once when it is ready, and then once for each call."""
    os.setsid()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.chdir(folder)
    import_error = None
    try:
        function = _import_function(spec.function, folder)
    except BaseException as error:
        import_error = _reason(error)
    pipe.send(UsersAnswer())
    while True:
        try:
            call = pipe.recv()
        except EOFError:
            return
        if import_error:
            pipe.send(UsersAnswer(failure=import_error))
            continue
        # Should the workflow be killed, a call that hangs in compiled code would outlive it.
        faulthandler.dump_traceback_later(spec.timeout + 10, exit=True)
        try:
            pipe.send(_call(function, call, spec.options, level))
        except BaseException as error:
            pipe.send(UsersAnswer(failure=_reason(error)))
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


def _call(
    function: Callable[..., Any], call: UsersCall, options: dict, level: float | None
) -> UsersAnswer:
    random.seed(call.seed)
    np.random.seed(call.seed)  # noqa: NPY002  Code that uses the global streams is reproducible too.
    takes = inspect.signature(function).parameters
    if "seed" in takes:
        options = {"seed": call.seed} | options
    required = {name for name, argument in takes.items() if argument.default is argument.empty}
    # In a study that leaves its level alone, an argument with a default may mean something else.
    if level and "level" in (required if level == DEFAULT_LEVEL else takes):
        options = {"level": level} | options
    if "test_subjects" in required.difference(call.arguments, options):
        return UsersAnswer(failure="The function takes test subjects: give it predicts: true.")
    started = cpu_seconds()
    result = function(*call.arguments.values(), **options)
    seconds = cpu_seconds() - started
    is_pair = isinstance(result, tuple) and len(result) == 2
    return UsersAnswer(
        tuple(map(_portable, result)) if is_pair else _portable(result), seconds=seconds
    )


def _portable(result: Any) -> Any:
    """One of our own fits is sent without its data."""
    if not hasattr(result, "raw_estimate"):
        return result
    # By name, since a design's hash covers this file's imports, and must not cover fitting.
    return importlib.import_module("jmsim.postfit.comparison").portable(result)


def _reason(error: BaseException) -> str:
    traceback.print_exception(error)
    return f"The function raised {type(error).__name__}: {error}"
