"""Every table and figure of the three papers, from an empty results folder."""

import json
import tempfile
from functools import partial
from pathlib import Path

import pyarrow.parquet as pq

from jmsim.study.load import find_study, load_study
from jmsim.study.running.datasets import BatchFiles
from jmsim.study.running.fitting import fit_batch
from jmsim.study.running.simulating import simulate_batch
from tests import support
from tests.benchmarks.timing import in_new_process, peak_megabytes, run_command, seconds, show

LARGEST_JOBS = [
    ("hickey2018", "normal-n200", "joint-observed"),
    ("elashoff2007", "n500", "joint-observed"),
    ("zhang2022", "exchangeable-n500", "copula"),
]


def _run(results, cache):
    command = support.snakemake_command("--config", f"results_dir={results}", cores="all")
    return run_command(command, cwd=support.ROOT, environment={"JMSIM_CACHE_DIR": str(cache)})


def _simulating_and_fitting(study):
    files = [*study.glob("datasets/*/*.visits.parquet"), *study.glob("estimates/*/*/*.parquet")]
    return sum(json.loads(pq.read_schema(file).metadata[b"jmsim"])["cpu_seconds"] for file in files)


def _one_job(name, scenario, method, folder):
    study = load_study(find_study(name))
    scenario = study.scenarios[scenario]
    datasets = BatchFiles(Path(folder, "visits"), Path(folder, "subjects"))
    output = Path(folder, "estimates")
    replicates = range(1, scenario.replicates + 1)
    simulate_batch(study, scenario, replicates, datasets)
    fit_batch(
        study, scenario, scenario.methods[method], replicates, datasets=datasets, output=output
    )
    return peak_megabytes()


def fit_jobs():
    """Workers go on to draw the figures, so a whole run's peak is not a fit job's."""
    rows = []
    for job in LARGEST_JOBS:
        with tempfile.TemporaryDirectory() as folder:
            in_new_process(_one_job, *job, folder)  # In case it compiles.
            rows.append({"job": ", ".join(job), "peak MB": in_new_process(_one_job, *job, folder)})
    show("A fit job of 500 replicates", rows)


def three_papers(peers):
    one_fit, rows = peers.seconds("joineRML", "bivariate"), []
    with tempfile.TemporaryDirectory() as folder:
        for kernels in ("compiled first", "cached"):
            results = Path(folder, kernels.split()[0])
            _, wall, cpu, memory = _run(results, Path(folder, "cache"))
            studies = {
                path.parent.name: _simulating_and_fitting(path.parent)
                for path in sorted(results.glob("*/summary.csv"))
            }
            rows.append(
                {
                    "kernels": kernels,
                    "wall s": wall,
                    "CPU s": cpu,
                    "in joineRML fits": cpu / one_fit,
                    "% outside simulating and fitting": 100 * (1 - sum(studies.values()) / cpu),
                    "largest process, MB": memory,
                }
            )
    show("The three papers, on all cores", rows)
    show("Simulating and fitting", [{"study": name, "CPU s": s} for name, s in studies.items()])


def replicate_in_a_study(peers):
    study = load_study(find_study("hickey2018"))
    scenario = study.scenarios["normal-n200"]
    with tempfile.TemporaryDirectory() as folder:
        datasets = BatchFiles(Path(folder, "visits"), Path(folder, "subjects"))

        def run(count):
            replicates = range(1, count + 1)
            simulate_batch(study, scenario, replicates, datasets)
            method = scenario.methods["joint"]
            output = Path(folder, "estimates")
            fit_batch(study, scenario, method, replicates, datasets=datasets, output=output)

        run(2)
        ours = seconds(partial(run, 500)) / 500
    row = {"ms": 1000 * ours, "joineRML / ours": peers.seconds("joineRML", "bivariate") / ours}
    show("A replicate of Hickey's Table 3 in a study: simulated, fitted and stored", [row])
