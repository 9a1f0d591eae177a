import os
import subprocess
import sys

import matplotlib as mpl
import pytest
from hypothesis import settings

from jmsim.engine.numerics import jit
from tests import support

jit.announces_compiling = False  # Or what a command says would depend on the tests before it.
mpl.use("agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_xdist_setupnodes():
    """Otherwise every worker would compile every kernel."""
    subprocess.run([sys.executable, "-m", "jmsim", "compile"], stdout=subprocess.DEVNULL)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The workflow's tests are the longest, so they start first and the cores end together."""
    items.sort(key=lambda item: item.path.parent.name != "workflow")
    for item in items:
        if item.path.parent.name == "workflow":
            item.add_marker("slow")
        if item.path.stem.endswith("_twin"):
            item.add_marker("check")


@pytest.fixture(scope="session")
def bivariate():
    """The reference dataset of the joint model, and its fit."""
    import jmsim

    data, subjects, _ = support.reference("joint/bivariate-n200")
    return data, subjects, jmsim.JointModel(data, subjects, **support.BIVARIATE).fit()


@pytest.fixture
def cli(capsys, caplog):
    """Runs `jmsim`, and gives its status, its output, and its notices and errors."""
    from jmsim.cli import main

    def run(*arguments):
        caplog.clear()
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out, caplog.text + printed.err

    return run
