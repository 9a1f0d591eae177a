"""This code beside the last release's, in alternating runs: ratios of CPU time, with defaults."""

import json
import os
import pickle
import shutil
import statistics
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from contextlib import contextmanager
from importlib.metadata import distributions
from pathlib import Path

import pandas as pd
import yaml
from packaging.requirements import Requirement

import jmsim
from tests import peer_cases, support
from tests.benchmarks.timing import in_new_process, run_command, show

RELEASE = "64597c7"
SHARED = ["slow/renal", "generalised/pbc-joint", "trajectory/pbc-value-slope"]
"""Those that need JMSIM_REFERENCE_DIR."""
BARS = {
    "slow/renal": 20,
    "slow/three-causes": 10,
    "slow/precise-beta": 5,
    "slow/cohort": 3,
    "generalised/pbc-joint": 2.5,
    "trajectory/pbc-value-slope": 2,
    "a million subjects": 1.6,
    "joint/bivariate-n200": 1.2,
}
STUDIES = {
    "the three papers": ("hickey2018,elashoff2007,zhang2022", 1.2),
    "murray2024": ("murray2024", 1.6),
}


@contextmanager
def _both_sources():
    """A folder for scratch files, and the folders that hold the two versions."""
    with tempfile.TemporaryDirectory() as folder:
        released = Path(folder, "release")
        archive = Path(folder, "release.tar")  # A zip file would lose the link to the profiles.
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=support.ROOT, check=True)
        shutil.unpack_archive(archive, released, filter="data")
        _add_lacking_packages(released)
        yield Path(folder), {"release": released, "now": support.ROOT}


def _add_lacking_packages(source):
    """Beside it, those that it needs and this code no longer does."""
    project = tomllib.loads((source / "pyproject.toml").read_text("utf-8"))["project"]
    installed = {own.name.lower() for own in distributions()}
    names = {Requirement(text).name.lower() for text in project["dependencies"]}
    if lacking := sorted(names - installed):
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", source, *lacking]
        subprocess.run([sys.executable, *install], check=True)


def _python(source, *arguments, cache=None):
    environment = {"PYTHONPATH": str(source)} | ({"JMSIM_CACHE_DIR": str(cache)} if cache else {})
    return run_command([sys.executable, *arguments], cwd=source, environment=environment)


def _case(name, subjects=None):
    """The visits, the subjects and the model's keys. A design may be given fewer `subjects`."""
    if name == "slow/renal":
        folder = support.reference_folder(name)
        keys = yaml.safe_load((folder / "model.yaml").read_text())
        visits = [pd.read_parquet(folder / file) for file in keys.pop("data")]
        return visits, pd.read_csv(folder / keys.pop("survival_data")), keys
    if name.startswith("slow/"):
        study = yaml.safe_load(support.reference_folder(f"{name}.yaml").read_text())
        design = jmsim.JointDesign(**study["design"] | ({"subjects": subjects} if subjects else {}))
        return *design.simulate(1), study["methods"]["joint"]
    if name == "a million subjects":
        design = support.bundled_design("hickey2018", "normal-n200", subjects=subjects or 10**6)
        return *design.simulate(1), support.BIVARIATE
    if name.startswith("joint/"):
        return *support.reference(name)[:2], support.BIVARIATE
    return peer_cases.load(name)[:3]


def _write_case(name, file, subjects=None):
    file.write_bytes(pickle.dumps(_case(name, subjects)))


def fits(rounds=3):
    names = [name for name in BARS if name not in SHARED or os.environ.get("JMSIM_REFERENCE_DIR")]
    script = Path(__file__).with_name("timed_fit.py")
    rows = []
    with _both_sources() as (folder, sources):
        for source in sources.values():  # So that no run is timed while it compiles.
            _python(source, "-m", "jmsim", "compile", "joint", "binary", "beta")
        for name in names:
            small = "joint/bivariate-n200" if name == "slow/renal" else name
            in_new_process(_write_case, name, folder / "case")
            in_new_process(_write_case, small, folder / "small", 200)
            runs = {side: [] for side in sources}
            for _ in range(rounds):
                for side, source in sources.items():
                    run = _python(source, script, folder / "case", "2", folder / "small")
                    runs[side].append(json.loads(run.printed) | {"MB": run.megabytes})
                if runs["release"][0]["s"] > 10:
                    break
            rows.append({"work": name} | _compared(**runs) | {"bar": BARS[name]})
    show(f"One fit from data frames, beside the release {RELEASE}", rows)


def _compared(release, now):
    then, ours = (statistics.median(run["s"] for run in runs) for runs in (release, now))
    old, new = (
        pd.DataFrame({key: own[0][key] for key in ("params", "bse")}) for own in (release, now)
    )
    return {
        "release s": then,
        "now s": ours,
        "release MB": release[0]["MB"],
        "now MB": now[0]["MB"],
        "move in SEs": ((new["params"] - old["params"]) / old["bse"]).abs().max(),
        "% in an SE": 100 * (new["bse"] / old["bse"] - 1).abs().max(),
        "ratio": then / ours,
    }


def studies(names=STUDIES):
    rows = []
    with _both_sources() as (folder, sources):
        for source in sources.values():
            _python(source, "-m", "jmsim", "compile")
        for name in names:
            listed, bar = STUDIES[name]
            row = {"work": name}
            for side, source in sources.items():
                settings = [f"studies=[{listed}]", f"results_dir={folder / f'{side}-results'}"]
                command = support.snakemake_command("--config", *settings, cores="all")
                row[f"{side} CPU s"] = _python(source, *command[1:]).cpu
            rows.append(row | {"ratio": row["release CPU s"] / row["now CPU s"], "bar": bar})
    show(f"Whole studies with cached kernels, beside the release {RELEASE}", rows)


def first_fits():
    case = support.reference_folder("joint/bivariate-n200")
    files = {"data": str(case / "long.csv"), "survival_data": str(case / "surv.csv")}
    rows = []
    with _both_sources() as (folder, sources):
        command = [
            "-m",
            "jmsim",
            "fit",
            support.write_yaml(folder / "model.yaml", files | support.BIVARIATE),
        ]
        subprocess.run(
            ["make", "wheel", f"DIST={folder}", "ARGS="],  # Or it inherits those of `make bench`.
            cwd=support.ROOT,
            check=True,
            capture_output=True,
        )
        zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "wheel")
        for side, source in (sources | {"its wheel": folder / "wheel"}).items():
            _python(source, "-m", "compileall", "-q", "jmsim")  # As pip does.
            first, *later = (
                _python(source, *command, cache=folder / f"{side}-cache") for _ in range(8)
            )
            row = {"from": side, "first CPU s": first.cpu, "first wall s": first.wall}
            row["later CPU s"] = statistics.median(run.cpu for run in later)
            rows.append(row | {"first / later": first.cpu / row["later CPU s"]})
    show("A whole `jmsim fit` process, first with an empty cache", rows)
