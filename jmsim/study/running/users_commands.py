"""Running a user's program, once for each replicate or once for a batch of them."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmsim.data.reading.files import read_table
from jmsim.errors import InputError, quietly
from jmsim.study.definition.other_specs import UsersCommand
from jmsim.study.names import fill
from jmsim.study.running.users_code import (
    UsersAnswer,
    UsersCall,
    cpu_seconds,
    end_process_group,
    how_it_ended,
)


class _Replicate(NamedTuple):
    arguments: dict[str, str]
    """Its seed, and the paths of the files to read and to write."""
    outputs: dict[str, Path]

    @property
    def written_at(self) -> float:
        """0 if nothing has been written."""
        files = [file for file in self.outputs.values() if file.exists()]
        return max((file.stat().st_mtime for file in files), default=0.0)


class _Process(NamedTuple):
    failure: str | None
    seconds: list[float]
    """Of CPU, for each replicate."""


class Command:
    """It runs in the study file's folder, with no shell."""

    def __init__(self, spec: UsersCommand, folder: Path, level: float | None = None) -> None:
        """Only a method has a `level`."""
        self.spec = spec
        self.folder = folder
        self.settings = {name: _as_word(value) for name, value in spec.options.items()}
        if level:
            self.settings["level"] = _as_word(level)

    def close(self) -> None:
        """No process outlives a call."""

    def answers(self, calls: Iterable[UsersCall]) -> Iterator[UsersAnswer]:
        batches = [calls] if self.spec.takes_batches else ([call] for call in calls)
        for batch in batches:
            with tempfile.TemporaryDirectory(prefix="jmsim-") as scratch:
                replicates = [
                    self._laid_out(call, Path(scratch, str(place)))
                    for place, call in enumerate(batch)
                ]
                yield from self._answers(replicates, Path(scratch))

    def _laid_out(self, call: UsersCall, folder: Path) -> _Replicate:
        folder.mkdir()
        files = {name: folder / f"{name}.csv" for name in (*self.spec.inputs, *self.spec.outputs)}
        for name in self.spec.inputs:
            call.arguments[name].to_csv(files[name], index=False, na_rep="NA")
        arguments = {"seed": str(call.seed)} | {name: str(file) for name, file in files.items()}
        return _Replicate(arguments, {name: files[name] for name in self.spec.outputs})

    def _answers(self, waiting: list[_Replicate], scratch: Path) -> Iterator[UsersAnswer]:
        """A failure is only ever that of a replicate run alone, so batches change no result."""
        while waiting:
            run = self._run(waiting, scratch)
            if run.failure and len(waiting) == 1:
                yield UsersAnswer(failure=run.failure, seconds=run.seconds[0])
                return
            if not run.failure and (waiting[-1].written_at or len(waiting) == 1):
                yield from map(self._read, waiting, run.seconds)
                return
            # It stopped in the last replicate that has a file, or else in the next.
            last = max((k for k, own in enumerate(waiting) if own.written_at), default=0)
            yield from map(self._read, waiting[:last], run.seconds)
            for suspect in waiting[last : last + 2]:
                yield from self._answers([suspect], scratch)
            waiting = waiting[last + 2 :]

    def _run(self, replicates: list[_Replicate], scratch: Path) -> _Process:
        for replicate in replicates:
            for file in replicate.outputs.values():
                file.unlink(missing_ok=True)
        arguments = replicates[0].arguments
        if self.spec.takes_batches:
            arguments = {"batch": str(scratch / "batch.csv")}
            rows = pd.DataFrame([replicate.arguments for replicate in replicates])
            rows.to_csv(arguments["batch"], index=False)
        words = [fill(word, self.settings | arguments) for word in self.spec.command]

        log = scratch / "log"
        log.write_bytes(b"")
        started = log.stat().st_mtime  # On the disk's clock, as the outputs' times are.
        cpu_before = cpu_seconds()
        status = self._status(words, log, replicates)
        seconds = _apportioned(cpu_seconds() - cpu_before, started, replicates)

        if status != 0 or not all(replicate.written_at for replicate in replicates):
            print(_end_of(log), file=sys.stderr)
        if status is None:
            failure = f"The command took longer than its timeout of {self.spec.timeout:g} s."
            return _Process(failure, seconds)
        if status:
            said = _without_paths(_end_of(log), scratch)
            last_words = " ".join(said.split())[-300:]
            return _Process(f"The command {how_it_ended(status)}. {last_words}".strip(), seconds)
        return _Process(None, seconds)

    def _status(self, words: list[str], log: Path, replicates: list[_Replicate]) -> int | None:
        """None if a timeout went by without a new output. Whatever it has started ends with it."""
        with log.open("ab") as output:
            process = subprocess.Popen(
                words,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            allowed = self.spec.timeout
            while allowed > 0:
                try:
                    return process.wait(allowed)
                except subprocess.TimeoutExpired:
                    # The last replicate's own output earns it no more time.
                    latest = max((own.written_at for own in replicates[:-1]), default=0.0)
                    allowed = min(latest - time.time(), 0) + self.spec.timeout
            return None
        finally:
            end_process_group(process.pid)
            process.wait()

    def _read(self, replicate: _Replicate, seconds: float) -> UsersAnswer:
        tables = {}
        for name, file in replicate.outputs.items():
            try:
                with quietly():
                    if file.exists():
                        table = read_table(file, text_columns=["parameter", "id"], decimal=".")
                        tables[name] = table.apply(_with_logicals)
            except InputError as error:
                cause = str(error).replace(str(file), "It")
                return UsersAnswer(failure=f"The {name} is malformed. {cause}", seconds=seconds)
        if not tables:
            return UsersAnswer(failure="The command wrote no output.", seconds=seconds)
        return UsersAnswer(tables, seconds=seconds)


def _with_logicals(column: pd.Series) -> pd.Series:
    """R's TRUE and FALSE. As text, both would count as true in a user's Python."""
    words = column.dropna()
    if words.empty or not words.isin(["TRUE", "FALSE"]).all():
        return column
    return column.map({"TRUE": True, "FALSE": False})


def _as_word(value: Any) -> str:
    """As R reads it."""
    if isinstance(value, list):
        return ",".join(map(_as_word, value))
    return str(value).upper() if isinstance(value, bool) else str(value)


def _apportioned(seconds: float, started: float, replicates: list[_Replicate]) -> list[float]:
    """In proportion to the time from one output to the next. The first pays for starting up."""
    ends = np.maximum.accumulate([started, *(own.written_at for own in replicates)])
    spans = np.diff(ends) + 1e-9
    return (seconds * spans / spans.sum()).tolist()


def _end_of(log: Path) -> str:
    return log.read_bytes()[-4000:].decode(errors="replace")


def _without_paths(said: str, scratch: Path) -> str:
    """The scratch folder's name differs every time, and a stored reason must not."""
    return re.sub(rf"{re.escape(str(scratch))}/(\d+/)?", "", said)
