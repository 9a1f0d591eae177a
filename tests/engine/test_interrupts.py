"""A signal's exception must not be raised while numba is making a kernel's results."""

import subprocess
import sys

import pytest

from tests.support import ROOT

SESSION = """
import signal, numba, numpy as np
{change}
from jmsim.engine.numerics import dense
from jmsim.engine.numerics.threads import Threads

def interrupted(*_):
    raise KeyboardInterrupt

def work():
    while True:
        dense.inverse(np.eye(2), 1e-9)

dense.inverse(np.eye(2), 1e-9)
signal.signal(signal.SIGALRM, interrupted)
for press in range(1500):
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-4 + 1e-7 * press)
        if press % 2:
            work()
        with Threads():
            work()
    except KeyboardInterrupt:
        pass
print("survived")
"""


@pytest.mark.parametrize("change", ["", "numba.__version__ = '0.99.0'"])
def test_an_interrupt_in_a_kernel_is_always_raised_and_never_a_crash(change):
    command = [sys.executable, "-c", SESSION.format(change=change)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.stdout.endswith("survived\n"), done.stderr[-2000:]
