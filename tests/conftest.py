import os

import matplotlib as mpl
import pytest
from hypothesis import settings

from tests import support

mpl.use("agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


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
