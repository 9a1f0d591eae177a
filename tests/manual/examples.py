"""Running the examples of a page of the manual, in order and from an empty folder."""

import io
import logging
import os
import re
import shlex
import subprocess
import sys
import warnings
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import jmsim
from jmsim.cli import main
from jmsim.engine.numerics import jit
from jmsim.errors import notices
from tests.manual.outputs import Output
from tests.manual.pages import blocks_of, calls_in_table, output_shown
from tests.manual.pictures import save_figure

# Whether one shows depends on the machine's speed. It is either left on its line, or rubbed out.
_PROGRESS_BAR = re.compile(r".*\r[^\r\n]*%\|[^\r\n]*\n|.*\r")


def outputs_of(page, figures):
    print(f"Running {page.name}", file=sys.stderr)
    plt.switch_backend("agg")
    with TemporaryDirectory() as folder:
        return run_examples(page, folder, figures)


def run_examples(page, folder, figures=None):
    """Gives each example's output. The page's figures are written to the folder `figures`."""
    text = page.read_text(encoding="utf-8")
    blocks = blocks_of(text)
    jit.announces_compiling = False  # Whether it must compile depends on the machine.
    names = {}
    outputs = []
    with chdir(folder):
        for block, following in zip_longest(blocks, blocks[1:]):
            if block.file:
                _save(block, blocks)
            if block.runs:
                printed = _run(block, names)
                outputs.append(Output(block, output_shown(block, following), printed))
            for name, source in block.figures if figures else []:
                save_figure(source, figures / name)
        for call in calls_in_table(text):
            assert _shows_numbers(eval(call, names)), call
    plt.close("all")
    return outputs


def _save(block, blocks):
    """A block with more of a file is saved with the first, so that a run tests it too."""
    file = Path(block.file)
    if block.code.startswith("# add to "):
        file.write_text(file.read_text(encoding="utf-8") + block.content, encoding="utf-8")
    elif not block.code.startswith("# more of "):
        more = [own.content for own in blocks if own.code.startswith(f"# more of {block.file}\n")]
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("".join([block.content, *more]), encoding="utf-8")


def _run(block, names):
    with _terminal() as terminal:
        if block.language == "python":
            exec(block.code, names)
        else:
            for line in block.code.splitlines():
                _run_command(line, terminal)
    return _PROGRESS_BAR.sub("", terminal.getvalue())


@contextmanager
def _terminal():
    """Gathers results and notices in the order in which a reader would see them."""
    terminal = io.StringIO()
    handler = logging.StreamHandler(terminal)
    notices.addHandler(handler)
    try:
        with redirect_stdout(terminal), redirect_stderr(terminal), warnings.catch_warnings():
            warnings.simplefilter("always", jmsim.FitWarning)
            warnings.showwarning = _show_warning
            yield terminal
    finally:
        notices.removeHandler(handler)


def _show_warning(message, category, *place):
    """A library's warnings vary with its version, so only jmsim's count as output."""
    file = sys.stderr if issubclass(category, jmsim.FitWarning) else sys.__stderr__
    print(f"{category.__name__}: {message}", file=file)


def _run_command(line, terminal):
    program, *arguments = shlex.split(line)
    if program == "cd":
        os.chdir(*arguments)
    elif program == "jmsim" and not {"|", "--help"} & set(arguments):
        assert main(arguments) == 0, terminal.getvalue()
    else:
        print(_run_in_a_shell(line), end="")


def _run_in_a_shell(line):
    """Gives standard output alone, so Snakemake's account of its jobs is left out."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    run = subprocess.run(
        ["bash", "-o", "pipefail", "-c", line],
        env=os.environ | {"PATH": path, "COLUMNS": "90"},
        capture_output=True,
        encoding="utf-8",
    )
    assert run.returncode == 0, f"{line}\n{run.stdout}{run.stderr[-6000:]}"
    if line.startswith("snakemake"):
        assert "report.html" in run.stdout
    return run.stdout


def _shows_numbers(result):
    """A number is finite, every row of a table has one, a plot is not blank, a fit converged."""
    if isinstance(result, float):
        return np.isfinite(result)
    if isinstance(result, pd.Series | pd.DataFrame):
        numbers = pd.DataFrame(result).select_dtypes("float")
        return len(numbers) > 0 and np.isfinite(numbers).any(axis=1).all()
    if isinstance(result, Axes):
        return result.has_data()
    if isinstance(result, jmsim.Results):
        return result.converged and _shows_numbers(result.bse)
    if isinstance(result, tuple | list | np.ndarray):
        parts = [part for part in result if part is not None]
        return len(parts) > 0 and all(map(_shows_numbers, parts))
    return re.search(r"Log-likelihood\W+\d+\.\d", str(result)) is not None  # A summary.
