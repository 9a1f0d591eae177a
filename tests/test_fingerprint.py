"""A stored result's hash covers all the code that can change it, and nothing that cannot."""

import re
import shutil
import sys
from pathlib import Path

import pytest

from jmsim import fingerprint
from jmsim.jobs.stages import STAGES, stamp
from jmsim.report.figures.files import write_figures
from jmsim.report.page import write_report
from jmsim.report.tables.files import write_tables
from jmsim.study.compare import write_comparison
from jmsim.study.load import load_study
from jmsim.study.performance.summary import summarise
from jmsim.study.running.datasets import BatchFiles
from jmsim.study.running.fitting import fit_batch
from jmsim.study.running.simulating import simulate_batch
from jmsim.study.sample_size.answers import write_sample_sizes
from tests.support import ROOT, run_stages, small_study, write_yaml

MARKER = {"longitudinal": "y ~ time"}
SURVIVAL = {"survival": "Surv(time, event) ~ x"}
STUDY = small_study(
    methods={
        "joint": MARKER | SURVIVAL | {"fit": {"bootstrap": 2}},
        "copula": MARKER | SURVIVAL | {"model": "copula"},
        "own": {"function": "own.py:fit"},
    },
    scenarios={
        "simulated": None,
        "real": {
            "dataset": "pbc",
            "where": "trt == 0",
            "methods": {"mixed": {"model": "mixed", "time": "year", "longitudinal": "bili ~ 1"}},
        },
    },
)


def forget_sources():
    fingerprint.source_fingerprint.cache_clear()
    fingerprint._read.cache_clear()


@pytest.fixture
def study_file(tmp_path):
    (tmp_path / "own.py").write_text("import jmsim\ndef fit(data, survival_data): pass\n")
    return write_yaml(tmp_path / "s.yaml", STUDY)


@pytest.fixture
def rerun_after(study_file, tmp_path, monkeypatch):
    """Edits a copy of jmsim, and gives the scenarios and methods whose folders that renames."""
    copy = shutil.copytree(ROOT / "jmsim", tmp_path / "edited" / "jmsim")

    def folders():
        scenarios = load_study(study_file).scenarios
        methods = scenarios["simulated"].methods
        return {name: part.folder for name, part in (scenarios | methods).items()}

    def edit(file, pattern, replacement):
        before = folders()
        text, count = re.subn(pattern, replacement, (copy / file).read_text(encoding="utf-8"))
        assert count
        (copy / file).write_text(text, encoding="utf-8")
        monkeypatch.setattr(fingerprint, "_PACKAGE", copy)
        forget_sources()
        return {name for name, folder in folders().items() if folder != before[name]}

    yield edit
    forget_sources()


@pytest.mark.parametrize(
    ("file", "rerun"),
    [
        ("plots/of_estimates.py", set()),
        ("postfit/printing.py", set()),
        ("postfit/paper_table/build.py", set()),
        ("markup/writers.py", set()),
        ("report/figures/files.py", set()),
        ("engine/joint/e_step.py", {"joint", "own"}),
        ("engine/copula/likelihood.py", {"copula", "own"}),
        ("fitting/model.py", {"joint", "copula", "own"}),
        ("study/running/fitting.py", {"joint", "copula", "own"}),
        ("study/running/simulating.py", {"simulated"}),
        ("study/performance/measures.py", set()),
        ("designs/joint.py", {"simulated", "own"}),
    ],
)
def test_an_edit_reruns_what_it_can_change(rerun_after, file, rerun):
    assert rerun_after(file, r"\Z", "EDITED = True\n") == rerun


def test_editing_the_row_filter_reruns_real_data(rerun_after):
    assert "real" in rerun_after("study/definition/real_data.py", r" >= 0\n", " < 0\n")
    assert "real" in rerun_after("data/table.py", r"\)\) == 1\n", ")) != 1\n")


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [('"""The', '"""Reworded,\n\nat length. The'), ("  # ", "  # Reworded. "), ("\n\n", "\n\n\n")],
)
def test_editing_a_docstring_or_a_comment_reruns_nothing(rerun_after, pattern, replacement):
    assert rerun_after("engine/joint/e_step.py", pattern, replacement) == set()


def test_text_that_looks_like_a_comment_is_code(rerun_after):
    assert "real" in rerun_after("data/table.py", '"#n/a"', '"#n/b"')


def test_a_package_hashes_as_all_its_modules_and_an_unknown_name_raises():
    assert "jmsim.engine.hazard.cox" in fingerprint.covered_modules("jmsim.engine")
    with pytest.raises(ModuleNotFoundError, match=r"jmsim\.no\.such"):
        fingerprint.source_fingerprint("jmsim.no.such")


def modules_run_by(work):
    files = set()
    sys.setprofile(lambda frame, event, argument: files.add(frame.f_code.co_filename))
    try:
        work()
    finally:
        sys.setprofile(None)
    sources = [Path(file) for file in files if file.endswith(".py")]
    ours = [path for path in sources if path.is_relative_to(ROOT / "jmsim")]
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts) for path in ours}
    return {name.removesuffix(".__init__") for name in names}


@pytest.mark.parametrize(
    ("scenario", "method"), [("simulated", "joint"), ("simulated", "copula"), ("real", "mixed")]
)
def test_every_module_that_a_job_runs_is_in_its_hash(study_file, tmp_path, scenario, method):
    study = load_study(study_file)
    scenario = study.scenarios[scenario]
    method = scenario.methods[method]
    datasets = BatchFiles(tmp_path / "visits", tmp_path / "subjects") if scenario.design else None
    one = range(1, 2)

    def simulate():
        if scenario.design:
            simulate_batch(study, scenario, one, datasets)

    def fit():
        fit_batch(study, scenario, method, one, datasets=datasets, output=tmp_path / "estimates")

    simulate()
    fit()  # Imports are over now, so what follows is the jobs' own work.
    assert modules_run_by(simulate) <= set(fingerprint.covered_modules(*scenario.modules))
    fitting = modules_run_by(fit)
    assert len(fitting) > 15
    assert fitting <= set(fingerprint.covered_modules(*scenario.modules, *method.modules))


def test_a_scenarios_hash_covers_no_fitting_code(study_file):
    for scenario in load_study(study_file).scenarios.values():
        covered = fingerprint.covered_modules(*scenario.modules)
        # A family's definition holds its draw and its kernel, so it needs the means to compile.
        to_compile = ["", ".jit", ".borrowed", ".dispatch", ".kernel_cache", ".special"]
        to_compile += [".interrupts", ".cache_folders"]
        allowed = {"jmsim.engine", *(f"jmsim.engine.numerics{name}" for name in to_compile)}
        beyond = {name for name in covered if name.startswith(("jmsim.fitting", "jmsim.engine"))}
        assert beyond <= allowed


def test_every_module_that_a_later_stage_runs_is_in_its_stamp(tmp_path):
    (tmp_path / "cells.csv").write_text(
        "table,scenario,method,parameter,measure,value\n1,base,mixed,longitudinal:y:x,mean,1\n"
    )
    joint = {
        "time": "year",
        "longitudinal": "albumin ~ 1",
        "survival": "Surv(years, status == 2) ~ 1",
    }
    of_data = {"scenario": "real", "method": "joint"}
    content = small_study(
        replicates=3,
        published="cells.csv",
        scenarios={"base": None, "real": {"dataset": "pbc", "methods": {"joint": joint}}},
        figures={"a": of_data | {"kind": "predictions", "subjects": [1]}, "b": {"kind": "zip"}},
    )
    file = write_yaml(tmp_path / "s.yaml", content)
    study, folder = run_stages(file, tmp_path)
    batches = {
        (scenario.name, method.name): list(folder.rglob(f"{method.folder}.parquet"))
        for scenario in study.scenarios.values()
        for method in scenario.methods.values()
    }
    work = {
        "summarise": lambda: summarise(load_study(file), batches, folder),
        "compare": lambda: write_comparison(
            load_study(file), folder / "summary.parquet", folder / "comparison.parquet"
        ),
        "tables": lambda: write_tables(load_study(file), folder, folder / "tables"),
        "figures": lambda: write_figures(load_study(file), folder, folder / "figures"),
        "report": lambda: write_report([load_study(file)], tmp_path),
    }
    sized = small_study(replicates=2, sample_size={"test": "longitudinal:y:x", "replicates": 100})
    sized_file = write_yaml(tmp_path / "sized.yaml", sized)
    _, sized_folder = run_stages(sized_file, tmp_path)
    rounds = {("base", "mixed"): sorted(sized_folder.glob("*/mixed*/*-*"))}
    work["sample_size"] = lambda: write_sample_sizes(load_study(sized_file), rounds, sized_folder)
    assert set(work) == {name for name, stage in STAGES.items() if stage.modules}
    for name, job in work.items():
        job()  # Imports are over now.
        run = modules_run_by(job)
        assert run <= set(fingerprint.covered_modules(*STAGES[name].modules)), name
        assert ("jmsim.prediction.predict" in run) == (name == "figures")


@pytest.mark.parametrize(
    ("file", "rerun"),
    [
        ("fitting/cox.py", {"figures", "summarise"}),
        ("report/figures/of_grids.py", {"figures"}),
        ("report/tables/notes.py", {"tables", "report"}),
        ("markup/writers.py", {"tables"}),
        ("study/performance/summary.py", {"summarise"}),
    ],
)
def test_an_edit_changes_the_stamps_of_the_stages_that_run_it(rerun_after, file, rerun):
    before = {name: stamp(name, studies=[]) for name in STAGES}
    rerun_after(file, r"\Z", "EDITED = True\n")
    assert {name for name in STAGES if stamp(name, studies=[]) != before[name]} == rerun
