import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jmsim.report.tables.files import write_tables
from jmsim.study.load import load_study
from jmsim.study.running.seeds import method_seed
from tests.support import ROOT, needs, run_stages, small_study, write_yaml

CODE = """
import os, sys, time

def fit(seed, faults):
    fault = faults.get(str(seed))
    if fault == "raise":
        raise ValueError("no luck")
    if fault == "crash":
        os.kill(os.getpid(), 9)
    if fault == "hang":
        time.sleep(600)
    return "nonsense" if fault == "malformed" else {"slope": (1.0, 0.1)}

def method(data, survival_data, seed, faults):
    return fit(seed, faults)

if __name__ == "__main__":
    result = fit(sys.argv[1], dict(pair.split("=") for pair in sys.argv[3:]))
    with open(sys.argv[2], "w") as output:
        print(result if result == "nonsense" else "parameter,estimate\\nslope,1.0", file=output)
"""
REASONS = {
    "raise": "no luck",
    "crash": "signal",
    "hang": "timeout of 3 s",
    "malformed": "malformed",
}


def stored(file, folder):
    return pd.read_parquet(run_stages(file, folder)[1] / "estimates.parquet")


@pytest.mark.parametrize("kind", ["function", "command"])
def test_a_fault_fails_its_own_replicate_and_no_other(tmp_path, kind):
    (tmp_path / "my code.py").write_text(CODE)
    base = load_study(write_yaml(tmp_path / "s.yaml", small_study())).scenarios["base"]
    faults = {str(method_seed(base, 2 + k)): fault for k, fault in enumerate(REASONS)}
    method = {
        "function": {"function": "my code.py:method", "options": {"faults": faults}},
        "command": {
            "command": [
                sys.executable,
                "my code.py",
                "{seed}",
                "{output}",
                *map("=".join, faults.items()),
            ]
        },
    }[kind]
    study = small_study(replicates=6, methods={"own": method | {"timeout": 3}})
    rows = stored(write_yaml(tmp_path / "s.yaml", study), tmp_path).set_index("replicate")
    assert rows["estimate"].dropna().to_dict() == {1: 1.0, 6: 1.0}
    for reason, said in zip(REASONS.values(), rows["failure"].dropna(), strict=True):
        assert reason in said


def test_a_process_that_cannot_start_fails_the_job_with_its_cause(tmp_path, monkeypatch):
    def refuse(process):
        raise BlockingIOError("too many processes")

    monkeypatch.setattr("multiprocessing.context.SpawnProcess.start", refuse)
    (tmp_path / "own.py").write_text(CODE)
    study = small_study(replicates=1, methods={"own": {"function": "own.py:method"}})
    with pytest.raises(OSError, match="too many processes"):
        stored(write_yaml(tmp_path / "s.yaml", study), tmp_path)


def test_own_code_sees_the_same_datasets_and_may_return_our_results(tmp_path):
    (tmp_path / "own.py").write_text(
        "import jmsim\n"
        "def fit(data, survival_data, **model):\n"
        "    return jmsim.JointModel(data, survival_data, **model).fit()\n"
    )
    model = {"longitudinal": "y ~ time", "survival": "Surv(time, event) ~ x"}
    methods = {"ours": model, "own": {"function": "own.py:fit", "options": model}}
    rows = stored(
        write_yaml(tmp_path / "s.yaml", small_study(replicates=3, methods=methods)), tmp_path
    )
    ours, own = (rows[rows["method"] == name][["estimate", "std_error"]] for name in methods)
    np.testing.assert_allclose(own, ours)


def test_brooms_names_are_understood_and_no_column_is_dropped_in_silence(tmp_path):
    (tmp_path / "own.py").write_text(
        "import pandas as pd\n"
        "def fit(data, survival_data, error):\n"
        "    row = {'term': 'longitudinal:y:(Intercept)', 'estimate': 1.0, error: 0.1}\n"
        "    return pd.DataFrame([row])\n"
    )
    methods = {e: {"function": "own.py:fit", "options": {"error": e}} for e in ("std.error", "sd")}
    study = small_study(replicates=2, methods=methods, tests={"t": "longitudinal:y:Intercept"})
    rows = stored(write_yaml(tmp_path / "s.yaml", study), tmp_path)
    assert set(rows["notes"].dropna()) == {"These columns of the output were ignored: sd."}
    power = pd.read_csv(tmp_path / "s" / "summary.csv").query("parameter == 't'")
    assert dict(zip(power["method"], power["value"], strict=True)) == {"std.error": 1}


def test_editing_code_or_what_it_imports_reruns_only_that_method(tmp_path):
    (tmp_path / "own.py").write_text("from helper import fit\n")
    study = small_study()
    study["methods"]["own"] = {"function": "own.py:fit"}
    folders = []
    for body in ("1", "2"):
        (tmp_path / "helper.py").write_text(f"def fit(data, survival_data): return {body}\n")
        scenario = load_study(write_yaml(tmp_path / "s.yaml", study)).scenarios["base"]
        folders.append([scenario.folder, *(method.folder for method in scenario.methods.values())])
    assert [old == new for old, new in zip(*folders, strict=True)] == [True, True, False]


def test_a_design_that_fails_fails_that_replicate(tmp_path):
    (tmp_path / "own.py").write_text(
        "import pandas as pd\n"
        "def design(rng):\n"
        "    assert rng.random() < 0.6, 'unlucky'\n"
        "    visits = {'id': list(range(20)) * 2, 'time': [0] * 20 + [1] * 20}\n"
        "    return pd.DataFrame(visits | {'y': rng.random(40)})\n"
    )
    study = {"replicates": 8, "design": {"function": "own.py:design"}}
    study["methods"] = {"gls": {"model": "gls", "longitudinal": "y ~ time"}}
    failures = (
        stored(write_yaml(tmp_path / "s.yaml", study), tmp_path)
        .groupby("replicate")["failure"]
        .first()
    )
    assert len(failures) == 8 and 0 < failures.count() < 8
    assert failures.dropna().str.fullmatch("The design failed.*unlucky").all()


def test_the_r_example_agrees_with_the_built_in_mixed_model(tmp_path):
    has_nlme = (
        shutil.which("Rscript")
        and subprocess.run(["Rscript", "-e", "library(nlme)"], capture_output=True).returncode == 0
    )
    needs(has_nlme, "R with nlme")
    file = (
        shutil.copytree(ROOT / "workflow/example/config/studies", tmp_path / "my studies")
        / "own-code.yaml"
    )
    file.write_text(file.read_text().replace("replicates: 30", "replicates: 4"))
    study, folder = run_stages(file, tmp_path)
    rows = (
        pd.read_parquet(folder / "estimates.parquet")
        .set_index(["method", "replicate", "parameter"])
        .sort_index()
    )
    theirs = rows.loc["nlme", "estimate"]
    assert len(theirs) == 12
    np.testing.assert_allclose(rows.loc["mixed", "estimate"][theirs.index], theirs, atol=1e-4)
    write_tables(study, folder, folder / "tables")
    table = (folder / "tables" / "base.md").read_text()
    assert all(f"**{method}**" in table for method in ("mixed", "nlme", "mean of slopes"))


def test_a_methods_own_degrees_of_freedom_and_limits_are_used_and_checked(tmp_path):
    (tmp_path / "own.py").write_text(
        "import pandas as pd\n"
        "def fit(data, survival_data, **more):\n"
        "    return pd.DataFrame([{'parameter': 'b', 'estimate': 0.0, 'se': 1.0, **more}])\n"
    )
    columns = {"t": {"df": 3}, "swapped": {"lower": 1, "upper": -1}}
    methods = {name: {"function": "own.py:fit", "options": more} for name, more in columns.items()}
    file = write_yaml(tmp_path / "s.yaml", small_study(replicates=1, methods=methods))
    rows = stored(file, tmp_path).set_index("method")
    assert rows.loc["t", "ci_high"] == pytest.approx(3.182446)
    assert "ci_low is above ci_high" in rows.loc["swapped", "failure"]
