import ast
import re
import subprocess
import sys
from collections import Counter, defaultdict
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

LAYERS = [
    *("cli", "jobs", "report", "study", "api", "postfit", "prediction", "plots", "fitting"),
    *("designs", "marginal", "specs", "structure", "components", "data", "engine"),
]
"""Each may import those after it, except that `data` and `engine` do not know of each other."""


SOURCES = {
    file.relative_to(ROOT): ast.parse(file.read_text(encoding="utf-8"))
    for file in ROOT.glob("jmsim/*/**/*.py")
}


def nodes_of(*kinds):
    return [
        (file, node)
        for file, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, kinds)
    ]


def imports():
    """Pairs of modules, each as the parts of its name after jmsim."""
    for file, node in nodes_of(ast.ImportFrom):
        if node.module.startswith("jmsim."):
            package = node.module.split(".")[1:]
            is_folder = ROOT.joinpath("jmsim", *package).is_dir()
            for name in node.names:
                yield (
                    file.with_suffix("").parts[1:],
                    [*package, name.name][: len(package) + is_folder],
                )


def test_imports_run_one_way_between_the_stages():
    for (importer, *_), (imported, *_) in imports():
        if imported in LAYERS:
            assert LAYERS.index(importer) <= LAYERS.index(imported), (importer, imported)
            assert (importer, imported) != ("data", "engine")


def test_imports_run_one_way_inside_every_folder():
    """Among its files and subfolders."""
    graphs = defaultdict(TopologicalSorter)
    for importer, imported in imports():
        for depth, (first, second) in enumerate(zip(importer, imported, strict=False)):
            if first != second:
                graphs[importer[:depth]].add(first, second)
                break
    assert {("fitting",), ("fitting", "joint"), ("study",)} < set(graphs)
    for graph in graphs.values():
        graph.prepare()  # Its error names the cycle.


def test_the_twins_share_no_code_with_what_they_check():
    for file in ROOT.glob("tests/twins/*.py"):
        assert not re.search(r"^\s*(from|import) jmsim", file.read_text("utf-8"), re.M), file


def test_no_two_classes_have_the_same_name():
    names = Counter(node.name for _, node in nodes_of(ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_gate_reaches_numbas_internals():
    behind = {"borrowed", "dispatch", "kernel_cache"}
    for file, node in nodes_of(ast.ImportFrom):
        is_internal = node.module.startswith(("numba.core", "numba.extending"))
        is_internal &= [alias.name for alias in node.names] != ["event"]  # Its manual has that.
        if is_internal or node.module.rpartition(".")[2] in behind:
            assert file.stem in {"jit", *behind}, file


def test_no_object_reads_anothers_private_members():
    of_named_tuples = ("_replace", "_asdict", "_fields")
    reads = [
        f"{file}: {ast.unparse(node)}"
        for file, node in nodes_of(ast.Attribute)
        if re.match("_[a-z]", node.attr)
        and node.attr not in of_named_tuples
        and ast.unparse(node) != "os._exit"
        and file.stem not in ("dispatch", "kernel_cache")  # They extend numba's internals.
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert reads == []


def test_each_statistical_kernel_cites_an_equation_that_exists():
    derived = re.findall(r"\\tag\{(D\d+)\}", (ROOT / "docs/derivations.md").read_text("utf-8"))
    assert derived == [f"D{number}" for number in range(1, len(derived) + 1)]
    kernels = [
        (file, node)
        for file, node in nodes_of(ast.FunctionDef)
        if {"kernel", "leaf"} & set(map(ast.unparse, node.decorator_list))
        and "numerics" not in file.parts
    ]
    assert len(kernels) > 50
    for file, node in kernels:
        cited = re.findall(r"\(([AD]\d+)\)", ast.get_docstring(node) or "")
        assert cited, f"{file}: {node.name}"
        assert {number for number in cited if number.startswith("D")} <= set(derived)


def test_no_module_or_rule_names_a_bundled_study():
    studies = [file.stem for file in ROOT.glob("config/studies/*.yaml")]
    workflow = [ROOT / "Snakefile", ROOT / "workflow/Snakefile", *ROOT.glob("workflow/rules/*")]
    for file in [*workflow, *ROOT.glob("jmsim/**/*.py")]:
        assert not [name for name in studies if name in file.read_text(encoding="utf-8")], file


@pytest.mark.parametrize(
    ("module", "heavy"), [("jmsim.cli", "numpy"), ("jmsim.jobs.stages", "numba")]
)
def test_help_and_planning_wait_for_no_heavy_import(module, heavy):
    code = f"import sys, {module}; sys.exit({heavy!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
