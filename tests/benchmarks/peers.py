"""The R packages' times: measured on our datasets where R has them, and otherwise as stated."""

import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import jmsim
from tests import support

# CPU seconds on one core of a 2.6 GHz AMD EPYC: joineRML 0.4.7, gmvjoint 0.4.5, JM 1.5-2 and
# FastJM 1.6.0 (1.7.0 for location-scale), under R 4.2.2.
STATED = {
    ("joineRML", "bivariate"): 60.0,
    ("gmvjoint", "bivariate"): 6.4,
    ("joineRML", "pbc"): 191.0,
    ("JM", "trajectory/aids-weibull"): 6.6,
    ("JM", "trajectory/aids-piecewise"): 8.8,
    ("JM", "trajectory/aids-spline"): 10.8,
    ("JM", "trajectory/pbc-value-slope"): 35.9,
    ("JM", "trajectory/pbc-competing"): 39.9,
    ("FastJM", "cause-specific/two-markers"): 58.6,
    ("FastJM", "events/location-scale"): 261.0,
    ("gmvjoint", "generalised/pbc-joint"): 13.0,
    ("JMbayes2", "generalised/pbc-joint"): 76.0,
}


class Peers:
    def __init__(self, timed):
        self.timed = timed and bool(shutil.which("Rscript"))
        self.seconds = cache(self._seconds)

    def _seconds(self, package, problem):
        if self.timed and not _r("-e", f"library({package})").returncode:
            with tempfile.TemporaryDirectory() as folder:
                file = Path(folder, "visits.csv")
                _visits(problem).to_csv(file, index=False)
                run = _r(Path(__file__).with_name("peers.R"), package, problem, file)
            assert not run.returncode, run.stderr
            version, seconds = run.stdout.split()[-2:]
            print(f"{package} {version} took {float(seconds):.1f} s on {problem}, in this run.")
            return float(seconds)
        return self.stated(package, problem)

    def stated(self, package, problem):
        stated = STATED[package, problem]
        print(f"{package} was not run. Its stated baseline for {problem} is used: {stated:g} s.")
        return stated


def _r(*arguments):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(["Rscript", *arguments], capture_output=True, text=True, env=environment)


def _visits(problem):
    """One table, with the column names that gmvjoint requires."""
    if problem != "pbc":
        data, subjects, _ = support.reference(problem if "/" in problem else "joint/bivariate-n200")
        subjects = subjects.rename(
            columns={"time": "survtime", "stop": "survtime", "event": "status"}
        )
        return data.merge(subjects[["id", *subjects.columns.difference(data.columns)]])
    pbc = jmsim.load_dataset("pbc").query("trt == 0")
    return pbc.assign(
        time=pbc["year"],
        survtime=pbc["years"],
        status=(pbc["status"] == 2).astype(int),
        y1=np.log(pbc["bili"]),
        y2=pbc["albumin"],
        y3=(0.1 * pbc["protime"]) ** -4,
    )
