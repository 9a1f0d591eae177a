"""Looking after the results folder: its lock, and what earlier runs left in it."""

import errno
import shutil
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from jmsim.errors import InputError


def refuse_windows() -> None:
    if sys.platform == "win32":
        raise InputError(
            "Studies need file locks and process groups that Windows lacks. Run them under WSL, "
            "the Windows Subsystem for Linux. Fitting models needs neither."
        )


def lock(results: Path) -> AbstractContextManager:
    """Take the lock that keeps a second run out, to be held in a `with`.

    Unlike Snakemake's lock, this one ends with its process.
    """
    refuse_windows()
    import fcntl

    try:
        results.mkdir(parents=True, exist_ok=True)
        file = (results / ".lock").open("a")
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EROFS):
            return nullcontext()  # This run cannot write there either, and may only need to read.
        raise InputError(f"The results cannot be written to {results}: {error.strerror}.") from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise InputError(f"Another run is writing to {results}.") from None
    except OSError:
        pass  # Some shared disks have no locks. Atomic writes still keep every file whole.
    return file


def remove_partial_files(folder: Path) -> None:
    """Clear what killed runs left half written."""
    for path in list(folder.rglob(".*.partial")):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def last_verdict(results: Path) -> str:
    file = results / "verdict.txt"
    return file.read_text(encoding="utf-8") if file.exists() else ""
