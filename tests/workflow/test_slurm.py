import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import needs, needs_program, small_study, snakemake

# Each mishap befalls one batch, after its first replicate. A second attempt gets through.
WITH_MISHAPS = """
import os, pathlib, subprocess, time

fitted = 0

def slurm(*words):
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout.strip()

def cause(mishap, job):
    if mishap == "cancelled":
        slurm("scancel", job)
    elif mishap == "out-of-time":
        slurm("scontrol", "update", f"JobId={job}", "TimeLimit=1")
    elif mishap == "out-of-memory":
        return b"x" * 2_000_000_000
    else:
        node = slurm("squeue", "-h", "-j", job, "-o", "%N")
        slurm("scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=test")

def mean(data, survival_data):
    global fitted
    fitted += 1
    job = os.environ.get("SLURM_JOB_ID")
    for mishap in ("out-of-time", "node-down", "cancelled", "out-of-memory") if job else ():
        if fitted == 2 and not pathlib.Path(mishap).exists():
            try:
                pathlib.Path(mishap).touch(exist_ok=False)
            except FileExistsError:
                continue
            held = cause(mishap, job)
            time.sleep(240)
            pathlib.Path("survived").write_text(mishap)
    return {"mean": data["y"].mean(), "threads": int(os.environ["NUMBA_NUM_THREADS"])}
"""
MISHAPS = ("out-of-time", "node-down", "cancelled", "out-of-memory")


def on_slurm(folder, *config):
    needs_program("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare")
    needs(os.geteuid() == 0, "root, to start Slurm")
    # This Slurm has no accounting, and nobody else to be polite to.
    settings = ["--slurm-status-command", "squeue", "--seconds-between-status-checks", "2"]
    settings += ["--slurm-init-seconds-before-status-checks", "2"]
    command = [sys.executable, "-m", "snakemake", "--profile", "profiles/slurm", *settings]
    script = Path(__file__).with_name("with-slurm.sh")
    run = subprocess.run(
        ["bash", script, *command, "--config", *config],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert run.returncode == 0, run.stderr[-8000:]
    return run


@pytest.mark.slurm
def test_a_study_with_four_mishaps_ends_as_a_local_run_does(study_folder):
    methods = small_study()["methods"] | {"own": {"function": "own.py:mean"}}
    cluster = study_folder(replicates=40, methods=methods)
    studies = cluster / "config/studies"
    (studies / "own.py").write_text(WITH_MISHAPS)
    local = shutil.copytree(cluster, cluster.with_name("local"))

    run = on_slurm(cluster, "batch_size=10")
    assert all((studies / mishap).exists() for mishap in MISHAPS)
    assert not (studies / "survived").exists()
    states = set(re.findall(r"SLURM status is: '(\w+)'", run.stderr))
    assert states == {"CANCELLED", "TIMEOUT", "FAILED"}, run.stderr

    snakemake(local)
    summaries = [
        (folder / "results/example/summary.csv").read_text() for folder in (cluster, local)
    ]
    assert summaries[0] == summaries[1]
    assert "own,threads,mean,1,0,40,0" in summaries[0]
