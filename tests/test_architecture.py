import ast
import shutil
import subprocess
import sys

import pytest

from jmsim import fingerprint
from tests.support import ROOT

LAYERS = {
    "cli": 5,
    "jobs": 5,
    "report": 4,
    "study": 3,
    "designs": 2,
    "models": 2,
    "data": 1,
    "engine": 1,
}


def test_imports_run_one_way():
    for file in ROOT.glob("jmsim/*/*.py"):
        own = file.parent.name
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jmsim."):
                other = node.module.split(".")[1]
                assert other == own or LAYERS.get(other, 0) < LAYERS[own], (
                    f"{file} imports {node.module}"
                )


def test_no_module_or_rule_names_a_bundled_study():
    studies = [file.stem for file in ROOT.glob("config/studies/*.yaml")]
    for file in [ROOT / "Snakefile", *ROOT.glob("workflow/rules/*"), *ROOT.glob("jmsim/**/*.py")]:
        assert not [name for name in studies if name in file.read_text(encoding="utf-8")], file


@pytest.mark.parametrize(
    ("module", "heavy"), [("jmsim.cli", "numpy"), ("jmsim.study.plan", "numba")]
)
def test_help_and_planning_wait_for_no_heavy_import(module, heavy):
    code = f"import sys, {module}; sys.exit({heavy!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_editing_a_kernel_renames_the_caches_and_results_of_its_callers(tmp_path, monkeypatch):
    modules = [
        "jmsim.engine.joint",
        "jmsim.models.joint",
        "jmsim.engine.copula",
        "jmsim.designs.joint",
    ]
    before = [fingerprint.source_fingerprint(module) for module in modules]
    copy = shutil.copytree(ROOT / "jmsim", tmp_path / "jmsim")
    with (copy / "engine" / "hazard.py").open("a") as file:
        file.write("EDITED = True\n")
    monkeypatch.setattr(fingerprint, "_PACKAGE", copy)
    after = [fingerprint.source_fingerprint.__wrapped__(module) for module in modules]
    assert [old != new for old, new in zip(before, after, strict=True)] == [
        True,
        True,
        False,
        False,
    ]
