"""Data and helpers that several test files share."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from jmsim.fitting.model import Model
from jmsim.postfit.results import Results

ROOT = Path(__file__).parents[1]

BIVARIATE = {
    "longitudinal": {"y1": "y1 ~ time + x1 + x2", "y2": "y2 ~ time + x1 + x2"},
    "random": "~ time",
    "survival": "Surv(time, event) ~ x1 + x2",
}
MIXTURE = {
    "longitudinal": "y ~ time + x2",
    "random": "~ 0 + time",
    "survival": "Surv(time, cause) ~ x1 + x2",
}
COPULA = {
    "longitudinal": "y ~ time + time:x1 + x2 + x3 + x4",
    "survival": "Surv(time, event) ~ x1 + x2 + x3 + x4",
    "within": "ar1",
}
FAMILIES = {
    "JointModel": ("joint/bivariate-n200", BIVARIATE),
    "MixtureModel": ("competing-risks/mixture-n200", MIXTURE),
    "CopulaModel": ("copula/ar1-n200", COPULA),
}
PBC = {
    "time": "year",
    "longitudinal": {
        "bil": "log(bili) ~ year",
        "alb": "albumin ~ year",
        "pro": "(0.1 * protime)^-4 ~ year",
    },
    "random": "~ year | id",
    "survival": "Surv(years, status == 2) ~ age",
}
AIDS = {
    "time": "month",
    "longitudinal": "cd4 ~ month + month:drug + gender + prevOI + AZT",
    "survival": "Surv(months, death) ~ drug + gender + prevOI + AZT",
}


def reference_folder(case):
    for root in filter(None, [ROOT / "tests" / "reference", os.environ.get("JMSIM_REFERENCE_DIR")]):
        if Path(root, case).exists():
            return Path(root, case).resolve()
    if os.environ.get("JMSIM_REFERENCE_DIR"):
        pytest.fail(f"JMSIM_REFERENCE_DIR is set, but has no {case}")
    pytest.skip(f"{case} needs JMSIM_REFERENCE_DIR")


def reference(case):
    folder = reference_folder(case)
    expected = json.loads((folder / "expected.json").read_text())
    subjects = pd.read_csv(folder / "surv.csv") if (folder / "surv.csv").exists() else None
    if not (folder / "long.csv").exists():  # A model with no marker has one table.
        return subjects, None, expected
    return pd.read_csv(folder / "long.csv"), subjects, expected


def needs(available, what):
    """Skip without an outside tool, unless this run is meant to have them all."""
    if not available:
        (pytest.fail if os.environ.get("JMSIM_NO_SKIPS") else pytest.skip)(f"needs {what}")


def needs_program(*names):
    needs(all(map(shutil.which, names)), " and ".join(names))


def bundled_design(study, scenario, **changes):
    from jmsim.study.load import find_study, load_study

    design = load_study(find_study(study)).scenarios[scenario].design
    return type(design)(**design.model_dump() | changes)


def comparator(model, data, subjects, /, **settings):
    """Fit one of the models that only model files and studies name."""
    from jmsim.specs.models import MODELS

    spec = MODELS[model](**settings)
    return Results.from_model(Model.from_spec(spec, data, subjects), spec.fit)


def write_yaml(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(yaml.safe_dump(content, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return path


def small_study(**changes):
    return {
        "replicates": 20,
        "design": {
            "subjects": 60,
            "covariates": {"x": {"distribution": "bernoulli"}},
            "visits": [0, 1, 2, 3],
            "markers": {
                "y": {
                    "coefficients": {"Intercept": 0, "time": 1, "x": 1},
                    "variance": 0.5,
                    "association": 0.5,
                }
            },
            "random_effects": {"covariance": [[1]]},
            "hazard": {"log_rate": -1.5, "coefficients": {"x": 0.5}},
        },
        "methods": {"mixed": {"model": "mixed", "longitudinal": "y ~ time + x"}},
    } | changes


def snakemake_command(*arguments, cores=1):
    """A second core starts a second worker, so only the tests of that ask for it."""
    return [sys.executable, "-m", "snakemake", "--cores", str(cores), *map(str, arguments)]


def snakemake(folder, *arguments, cores=1, succeeds=True):
    run = subprocess.run(
        snakemake_command(*arguments, cores=cores), cwd=folder, capture_output=True, text=True
    )
    assert (run.returncode == 0) == succeeds, run.stdout + run.stderr[-6000:]
    return run


def assert_same_fit(fit, other, tolerance=2e-3):
    """Estimates to this fraction of an SE, and SEs to this fraction of themselves."""
    assert np.abs((fit.params.to_numpy() - other.params.to_numpy()) / other.bse).max() < tolerance
    np.testing.assert_allclose(fit.bse, other.bse, rtol=tolerance)


def run_stages(file, folder, batch=1000, replicates=None):
    """A study's stages up to the comparison, in this process and without Snakemake."""
    from jmsim.study.compare import write_comparison
    from jmsim.study.load import load_study
    from jmsim.study.performance.summary import summarise
    from jmsim.study.running.datasets import BatchFiles
    from jmsim.study.running.fitting import fit_batch
    from jmsim.study.running.simulating import simulate_batch
    from jmsim.study.truth.limit import write_limit

    study = load_study(file, replicates=replicates)
    folder = folder / study.folder
    estimates = {}
    limits = {}
    for scenario in study.scenarios.values():
        for first in range(1, scenario.replicates + 1, batch):
            own = range(first, min(first + batch, scenario.replicates + 1))
            place = folder / scenario.folder / str(first)
            datasets = None
            if scenario.design:
                datasets = BatchFiles(place / "visits.parquet", place / "subjects.parquet")
                simulate_batch(study, scenario, own, datasets)
            for method in scenario.methods.values():
                output = place / f"{method.folder}.parquet"
                fit_batch(study, scenario, method, own, datasets=datasets, output=output)
                estimates.setdefault((scenario.name, method.name), []).append(output)
        for method in scenario.methods.values():
            if method.has_limit:
                output = folder / scenario.folder / f"limit-{method.folder}.parquet"
                write_limit(study, scenario, method, output)
                limits[scenario.name, method.name] = [output]
    summarise(study, estimates, folder, limits=limits)
    if study.sample_size:
        search_for_sizes(study, folder)
    write_comparison(study, folder / "summary.parquet", folder / "comparison.parquet")
    return study, folder


def search_for_sizes(study, folder):
    from jmsim.study.sample_size.answers import write_sample_sizes
    from jmsim.study.sample_size.rounds import run_part
    from jmsim.study.sample_size.search import JOBS

    files = {}
    for scenario in study.scenarios.values():
        for method in scenario.methods.values():
            own = files[scenario.name, method.name] = []
            for number, parts in JOBS.items():
                earlier = list(own)
                for part in range(1, parts + 1):
                    own.append(folder / scenario.folder / method.folder / f"{number}-{part}")
                    about = {"number": number, "part": part, "earlier": earlier, "output": own[-1]}
                    run_part(study, scenario, method, **about)
    write_sample_sizes(study, files, folder)


def write_outputs(study, folder):
    """The stages after `run_stages`."""
    from jmsim.report.figures.files import write_figures
    from jmsim.report.page import write_report
    from jmsim.report.tables.files import write_tables

    write_tables(study, folder, folder / "tables")
    write_figures(study, folder, folder / "figures")
    write_report([study], folder.parent)


def slow_after(cases, quick):
    """`make test` runs so many of the first cases, and `make test-slow` the others."""
    cases = list(cases)
    return [*cases[:quick], *(pytest.param(case, marks=pytest.mark.slow) for case in cases[quick:])]
