import json
import os
import re
import subprocess
import sys
import tomllib
import zipfile

import pytest

from tests.support import BIVARIATE, ROOT, reference_folder


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    command = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target",
        "wheel",
        "--directory",
        folder,
    ]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    return next(folder.glob("*.whl"))


def test_the_wheel_carries_the_workflow_the_studies_and_the_data(wheel):
    assert set(zipfile.ZipFile(wheel).namelist()) >= {
        "jmsim/_project/Snakefile",
        "jmsim/_project/workflow/Snakefile",
        "jmsim/_project/workflow/rules/fit.smk",
        "jmsim/_project/workflow/profiles/slurm/config.yaml",
        "jmsim/_project/workflow/example/config/studies/lme.R",
        "jmsim/_project/config/studies/hickey2018.yaml",
        "jmsim/_project/config/published/hickey2018.csv",
        "jmsim/data/bundled/pbc.csv",
        "jmsim/report/report.html.jinja",
    }


def test_a_plain_wheel_has_no_machine_code(wheel):
    assert not [name for name in zipfile.ZipFile(wheel).namelist() if "_machine_code" in name]


class Environment:
    """A new virtual environment, with no compiled kernels."""

    def __init__(self, folder):
        self.folder = folder
        subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)

    def run(self, program, *arguments, cwd=""):
        done = subprocess.run(
            [self.folder / "venv" / "bin" / program, *arguments],
            cwd=self.folder / cwd,
            env=os.environ | {"JMSIM_CACHE_DIR": str(self.folder / "cache")},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr[-6000:]
        return done.stdout

    def install(self, *requirements):
        self.run("pip", "install", "--quiet", *requirements)

    def installed_files(self):
        (package,) = self.folder.glob("venv/lib/*/site-packages/jmsim")
        files = [file for file in package.rglob("*") if "__pycache__" not in file.parts]
        return {file.relative_to(package) for file in files if file.is_file()}


@pytest.fixture(scope="module")
def environment(tmp_path_factory, wheel):
    """With the newest dependencies that pyproject.toml allows. The tests change it, in turn."""
    environment = Environment(tmp_path_factory.mktemp("new"))
    environment.install(wheel)
    return environment


@pytest.mark.install
def test_from_a_wheel_to_a_report(environment):
    environment.run("jmsim", "init", "my study")
    environment.run("snakemake", "--cores", "all", cwd="my study")
    report = environment.folder / "my study/results/report.html"
    assert "800 fits" in report.read_text(encoding="utf-8")


@pytest.mark.install
def test_a_git_url_installs_the_same_files_and_the_papers(environment):
    of_the_wheel = environment.installed_files()
    environment.install("--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
    assert environment.installed_files() == of_the_wheel, "Is a file not committed?"
    environment.run("jmsim", "init", "paper")
    planned = environment.run("snakemake", "-n", "--config", "studies=[hickey2018]", cwd="paper")
    assert "hickey2018: fitting" in planned


FIT = """
import json, sys
import jmsim, numba
visits, subjects, model = sys.argv[1:]
fit = jmsim.JointModel(visits, subjects, **json.loads(model)).fit(threads=1)
assert "jmsim.engine.numerics.dispatch" not in sys.modules
print(json.dumps([numba.__version__, fit.llf, fit.bse.tolist()]))
"""


@pytest.mark.install
def test_the_lower_bounds_install_and_give_the_same_fit_and_a_report(environment, wheel, bivariate):
    """The oldest numba's internals are unknown to jmsim, as those of a future version will be."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    floors = [re.sub(r">=([\d.]+)(,<\d+)?", r"==\1", own) for own in project["dependencies"]]
    oldest = next(own for own in floors if own.startswith("numba")).partition("==")[2]
    environment.install("--force-reinstall", "--no-deps", wheel)  # In place of the last commit.
    # Asked for jmsim as well, pip would search without end if they were in conflict.
    environment.install(*floors)
    environment.run("pip", "check")
    case = reference_folder("joint/bivariate-n200")
    tables = [case / "long.csv", case / "surv.csv"]
    printed = environment.run("python", "-c", FIT, *tables, json.dumps(BIVARIATE))
    version, loglik, errors = json.loads(printed)
    assert version.startswith(oldest)
    assert loglik == pytest.approx(bivariate[2].llf, abs=1e-8)
    assert errors == pytest.approx(bivariate[2].bse.tolist(), rel=1e-6)
    environment.run("jmsim", "init", "oldest")
    environment.run("snakemake", "--cores", "all", "--config", "replicates=4", cwd="oldest")
    assert (environment.folder / "oldest/results/report.html").exists()
