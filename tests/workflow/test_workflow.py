"""Snakemake, run as a user runs it."""

import os
import shutil
import signal
import subprocess
import time

import pandas as pd
import pytest

from jmsim.study.store import read_stored
from tests.support import ROOT, needs_program, small_study, snakemake, snakemake_command, write_yaml

MIXED = {"model": "mixed", "longitudinal": "y ~ time + x"}
METHODS = {"mixed": MIXED, "joint": MIXED | {"model": "joint", "survival": "Surv(time, event) ~ x"}}


def summary(folder):
    return (folder / "results/example/summary.csv").read_bytes()


def batches(folder):
    """Every stored batch, and when it was written."""
    return {
        path: path.stat().st_mtime_ns for path in folder.glob("results/example/*/**/[0-9]*.parquet")
    }


@pytest.fixture(scope="module")
def unbroken(study_folder):
    folder = study_folder(replicates=100, methods=METHODS)
    snakemake(folder, "--config", "batch_size=20")
    return folder, summary(folder)


def kill_once_written(folder, pattern, *arguments):
    command = snakemake_command(*arguments, cores=2)
    with subprocess.Popen(
        command, cwd=folder, stderr=subprocess.DEVNULL, start_new_session=True
    ) as run:
        while run.poll() is None and not any((folder / "results").glob(pattern)):
            time.sleep(0.005)
        os.killpg(run.pid, signal.SIGKILL)
    assert run.returncode == -signal.SIGKILL


def test_a_run_killed_three_times_resumes_to_the_same_summary(study_folder, unbroken):
    """Its other number of cores and size of batches change no byte either."""
    folder = study_folder(replicates=100, methods=METHODS)
    for moment in ("datasets/*/*.parquet", "estimates/*/joint*/*.parquet", "logs/summarise.log"):
        kill_once_written(folder, f"example/{moment}", "--config", "batch_size=7")
        assert not (folder / "results/report.html").exists()
    snakemake(folder, "--config", "batch_size=7", cores=2)
    assert summary(folder) == unbroken[1]
    assert not list(folder.rglob("*.partial"))


def test_more_replicates_scenarios_and_methods_run_only_the_new_work(study_folder):
    folder = study_folder(replicates=100)
    snakemake(folder)
    first = summary(folder)

    def new_work(**changes):
        before = batches(folder)
        write_yaml(folder / "config/studies/example.yaml", small_study(figures={}, **changes))
        snakemake(folder)
        assert before.items() <= batches(folder).items()
        stamps = [read_stored(path)[1] for path in batches(folder).keys() - before.keys()]
        return {(s["scenario"], s.get("method", "data"), *s["replicates"]) for s in stamps}

    assert new_work(replicates=200) == {("base", "data", 101, 200), ("base", "mixed", 101, 200)}
    assert set(pd.read_csv(folder / "results/example/summary.csv")["n_used"]) == {200}
    more = {"base": None, "other": {"methods": ["mixed"]}}
    assert new_work(replicates=100, methods=METHODS, scenarios=more) == {
        ("base", "joint", 1, 100),
        ("other", "data", 1, 100),
        ("other", "mixed", 1, 100),
    }
    assert new_work(replicates=100) == set() and summary(folder) == first


@pytest.mark.check
def test_a_finished_run_has_nothing_to_do_and_snakemake_can_report_on_it(unbroken):
    folder, _ = unbroken
    assert "Nothing to be done" in snakemake(folder).stderr
    snakemake(folder, "--report", "snakemake.html")
    assert "base.csv" in (folder / "snakemake.html").read_text(encoding="utf-8")


def test_a_wrong_study_stops_before_any_job(study_folder):
    folder = study_folder(replicats=5)
    said = snakemake(folder, succeeds=False).stderr
    assert "Did you mean 'replicates'" in said and "Traceback" not in said
    assert not (folder / "results").exists()


def test_a_paper_in_miniature_with_the_five_overrides(tmp_path):
    overrides = ["studies=[zhang2022]", "replicates=4", "batch_size=4", "seed=7", "results_dir=out"]
    said = snakemake(tmp_path, "--snakefile", ROOT / "Snakefile", "--config", *overrides).stdout
    assert "Optional, and not run: simplex." in said
    assert "of 1,014 printed cells agree" in said and "out/zhang2022/tables" in said
    cells = pd.read_csv(tmp_path / "out/reproduction.csv")
    assert len(cells) == 1014 and cells["value"].notna().all()
    assert set(cells.query("table == 6 and measure == 'loglik'")["verdict"]) == {"agrees"}
    assert read_stored(tmp_path / "out/zhang2022/summary.parquet")[1]["seed"] == 7
    assert (tmp_path / "out/zhang2022/figures/figure1.pdf").exists()


def test_init_never_overwrites(tmp_path, cli):
    (tmp_path / "Snakefile").write_text("mine")
    status, _, said = cli("init", tmp_path)
    assert status == 0 and "Kept" in said
    assert (tmp_path / "Snakefile").read_text() == "mine"
    assert (tmp_path / "profiles/slurm/config.yaml").exists()


def test_a_limit_is_a_job_that_is_kept_and_a_folder_may_have_a_colon(study_folder):
    methods = {"mixed": small_study()["methods"]["mixed"] | {"truth": "limit"}}
    folder = study_folder(methods=methods)
    snakemake(folder, "--config", "results_dir=run-18:30")
    (limit,) = folder.glob("run-18:30/example/limits/*/*/*.parquet")
    written = limit.stat().st_mtime_ns
    snakemake(folder, "--config", "results_dir=run-18:30", "replicates=25")
    assert limit.stat().st_mtime_ns == written
    report = (folder / "run-18:30/report.html").read_text(encoding="utf-8")
    assert "its own estimates from one dataset of 100,000 subjects" in report


COUNTING = """
def mean(data, survival_data):
    with open("calls", "a") as calls:
        calls.write("fitted\\n")
    return {"mean": data["y"].mean()}
"""


def test_with_a_storage_plugin_each_replicate_is_fitted_once(study_folder, tmp_path):
    """A workstation would divide these replicates otherwise than a cluster does."""
    needs_program("rsync")
    made = study_folder(replicates=60, methods={"own": {"function": "own.py:mean", "timeout": 100}})
    folder = shutil.copytree(made, tmp_path / "study")  # The executor takes no space in a path.
    (folder / "config/studies/own.py").write_text(COUNTING)
    (folder / "submit").write_text('bash "$1" >> jobs.log 2>&1; echo $$')
    executor = ["--executor", "cluster-generic", "--cluster-generic-submit-cmd", "bash submit"]
    storage = ["--default-storage-provider", "fs", "--default-storage-prefix", tmp_path / "store"]
    shared = ["--shared-fs-usage", "persistence", "software-deployment", "sources", "source-cache"]
    quickly = ["--jobs", "1", "--seconds-between-status-checks", "1", "--until", "summarise"]
    snakemake(
        folder,
        *executor,
        *storage,
        "--local-storage-prefix",
        tmp_path / "scratch",
        *shared,
        *quickly,
    )
    assert (folder / "config/studies/calls").read_text().count("fitted") == 60


def test_a_study_in_r_resumes_after_kills_to_the_summary_of_any_batch_size(study_folder):
    needs_program("Rscript")
    settings = ["--config", "studies=[in-r]", "replicates=12"]
    whole, killed = study_folder(), study_folder()
    snakemake(whole, *settings, "batch_size=12")
    for moment in ("datasets/*/*.parquet", "estimates/*/first*/*.parquet"):
        kill_once_written(killed, f"in-r/{moment}", *settings, "batch_size=5")
        assert not (killed / "results/in-r/summary.csv").exists()
    snakemake(killed, *settings, "batch_size=1", cores=2)
    first, second = (folder / "results/in-r/summary.csv" for folder in (whole, killed))
    assert first.read_bytes() == second.read_bytes()
    rows = pd.read_csv(first).query("measure == 'bias' and parameter == 'survival:arm'")
    assert len(rows) == 4 and (rows["n_used"] == 12).all()
    assert (rows["value"].abs() < 4 * rows["mcse"]).all()
