import json
import os
import shutil
import subprocess
import sys

import pytest

from jmsim.engine.numerics import cache_folders
from jmsim.engine.numerics.cache_folders import baseline_cpu
from tests import support
from tests.support import ROOT

CODE = """
from jmsim.engine.numerics.special import exp
print(round(exp(1.0), 6), sum(exp.stats.cache_hits.values()))
"""


def run(code, cache):
    environment = os.environ | {"JMSIM_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, text=True, capture_output=True, cwd=ROOT)


@pytest.mark.parametrize(("suffix", "bytes_left"), [("nbc", 0), ("nbi", 30)])
def test_a_damaged_cache_heals(tmp_path, suffix, bytes_left):
    def value_and_hits():
        done = run(CODE, tmp_path)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert value_and_hits() == "2.718282 0\n"
    (file,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(file, bytes_left)
    assert [value_and_hits(), value_and_hits()] == ["2.718282 0\n", "2.718282 1\n"]


@pytest.mark.parametrize("version", ["numba.__version__", "'0.99.0'"])
def test_a_filled_cache_is_read_without_being_written(tmp_path, version):
    """Root may write anywhere, so every attempt to is refused here."""
    code = f"import numba; numba.__version__ = {version}{CODE}"
    read_only = """
import os, pathlib, tempfile
def refuse(*_, **__):
    raise PermissionError
os.makedirs = pathlib.Path.mkdir = tempfile.TemporaryFile = tempfile.mkdtemp = refuse
"""
    assert "cannot keep" in run(read_only + code, tmp_path).stderr
    assert run(code, tmp_path).stdout == "2.718282 0\n"
    done = run(read_only + code, tmp_path)
    assert (done.stdout, done.stderr) == ("2.718282 1\n", "")


def test_no_home_is_needed():
    homeless = """
import os, pwd
for name in ("HOME", "XDG_CACHE_HOME"):
    os.environ.pop(name, None)
pwd.getpwuid = lambda uid: {}[uid]
"""
    for _ in range(2):  # The second would find any cache that the first fell back on.
        done = run(homeless + CODE, "")
        assert done.stdout == "2.718282 0\n" and "set JMSIM_CACHE_DIR" in done.stderr


def test_it_says_once_that_it_is_compiling_and_only_when_it_is(tmp_path):
    code = "from jmsim.engine.numerics.special import exp, log; exp(1.0); log(1.0)"
    assert run(code, tmp_path).stderr.count("jmsim is compiling") == 1
    assert run(code, tmp_path).stderr == ""


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--portable"]])
def test_jmsim_compile_leaves_nothing_for_a_fit_to_compile(cli, tmp_path, monkeypatch, flags):
    monkeypatch.setenv("JMSIM_CACHE_DIR", str(tmp_path))
    status, printed, _ = cli("compile", "cox", *flags)
    assert status == 0 and printed.startswith("Compiled cox.") and str(tmp_path) in printed
    assert (f"{baseline_cpu().name}-" in printed) == bool(flags)
    fit = """
import jmsim
from jmsim.specs.models import CoxSpec
from jmsim.fitting.model import Model
spec = CoxSpec(survival="Surv(years, status == 2) ~ age + sex")
print(Model.from_spec(spec, jmsim.load_dataset("pbc"), None).estimate(spec.fit).converged)
"""
    done = run(fit, tmp_path)
    assert (done.stdout, done.stderr) == ("True\n", "")


def test_jmsim_compile_refuses_what_it_cannot_do(cli, tmp_path, monkeypatch):
    status, _, said = cli("compile", "jiont")
    assert status == 1 and "'joint'" in said
    (tmp_path / "file").touch()
    monkeypatch.setenv("JMSIM_CACHE_DIR", str(tmp_path / "file"))
    status, _, said = cli("compile", "joint")
    assert status == 1 and "cannot be written" in said


def test_a_numba_whose_internals_are_unknown_still_compiles_and_caches(tmp_path):
    """`make test-install` fits a whole model on such a version."""
    code = f"""
import numba, sys
numba.__version__ = "0.99.0"
{CODE}
assert "jmsim.engine.numerics.dispatch" not in sys.modules
"""
    runs = [run(code, tmp_path) for _ in range(2)]
    assert [done.returncode for done in runs] == [0, 0], runs[0].stderr
    assert [done.stdout for done in runs] == ["2.718282 0\n", "2.718282 1\n"]


HELPED = """
import sys
from jmsim.engine.numerics import second_process
from jmsim.engine.numerics.special import exp, log
from jmsim.engine.numerics.threads import Threads
{change}
worth = [second_process.is_worth_starting(exp, Threads(threads)) for threads in (1, 2)]
with second_process.compiling([second_process.Call(exp, second_process.Call(log, 1.0))]):
    pass
worth.append(second_process.is_worth_starting(exp, Threads(2)))
print(worth, round(exp(1.0), 6), sum(exp.stats.cache_hits.values()))
"""


@pytest.mark.parametrize(
    ("change", "printed"),
    [
        ("", "[False, True, False] 2.718282 1"),
        ("sys.executable = 'no-such-python'", "[False, True, True] 2.718282 0"),
        ("sys.executable = 'false'", "[False, True, True] 2.718282 0"),
    ],
)
def test_a_second_process_compiles_and_may_fail(tmp_path, change, printed):
    done = run(HELPED.format(change=change), tmp_path)
    assert done.stdout.strip() == printed, done.stderr


@pytest.mark.slow
def test_a_first_fit_uses_all_that_the_second_core_compiled(tmp_path, bivariate):
    code = """
import gc, json
import jmsim
from jmsim.engine.numerics.dispatch import Kernel
from tests import support
data, subjects, _ = support.reference("joint/bivariate-n200")
fit = jmsim.JointModel(data, subjects, **support.BIVARIATE).fit(threads=2)
used = [own for own in gc.get_objects() if type(own) is Kernel and own.overloads]
print(json.dumps([fit.llf, [own.__name__ for own in used if own.stats.cache_hits], len(used)]))
"""
    done = run(code, tmp_path)
    assert done.returncode == 0, done.stderr
    loglik, from_the_cache, used = json.loads(done.stdout)
    assert loglik == pytest.approx(bivariate[2].llf, abs=1e-8)
    assert from_the_cache.count("m_step") == 2 and "profile_out" in from_the_cache
    assert len(list(tmp_path.rglob("*.nbc"))) == used  # None for types that no call has.


@pytest.fixture
def portable_cache(tmp_path):
    """With `exp` compiled for the baseline CPU."""
    baseline = baseline_cpu()
    support.needs(baseline, "a CPU that runs portable code")
    code = f"import os; os.environ.update({baseline.environment!r}){CODE}"
    assert run(code, tmp_path / "cache").stdout == "2.718282 0\n"
    return tmp_path / "cache"


@pytest.mark.parametrize(
    ("change", "hits"),
    [
        ("", 1),
        ("import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: 'haswell'", 1),
        ("import numba; numba.__version__ += '1'", 0),
        ("import sys; sys.implementation.cache_tag = 'cpython-399'", 0),
        ("import platform; platform.machine = lambda: 'riscv64'", 0),
    ],
)
def test_portable_code_serves_another_cpu_but_no_other_version_or_platform(
    portable_cache, change, hits
):
    done = run(change + CODE, portable_cache)
    assert done.stdout == f"2.718282 {hits}\n", done.stderr


def test_a_cpu_that_lacks_an_instruction_leaves_portable_code_alone(monkeypatch):
    monkeypatch.setattr(cache_folders.platform, "machine", lambda: "x86_64")
    has_all = dict.fromkeys(cache_folders._X86_64_V3.features, True)
    monkeypatch.setattr(cache_folders, "_host_features", lambda: has_all)
    assert baseline_cpu().name == "x86-64-v3"
    monkeypatch.setattr(cache_folders, "_host_features", lambda: has_all | {"avx2": False})
    assert baseline_cpu() is None and cache_folders.portable_folders() == []


def test_code_in_the_package_serves_a_copy_of_it_with_an_empty_cache(portable_cache, tmp_path):
    package = tmp_path / "elsewhere" / "jmsim"
    shutil.copytree(ROOT / "jmsim", package, ignore=shutil.ignore_patterns("__pycache__"))
    portable_cache.rename(package / "_machine_code")
    code = f"import sys; sys.path.insert(0, {str(package.parent)!r}){CODE}"
    assert (done := run(code, tmp_path / "empty")).stdout == "2.718282 1\n" and not done.stderr

    source = package / "engine/numerics/special.py"
    source.write_text(source.read_text().replace("return series *", "return 2 * series *"))
    assert run(code, tmp_path / "empty").stdout == "5.436564 0\n"


def test_a_process_hashes_only_the_source_of_the_kernels_that_it_runs(tmp_path):
    code = """
import jmsim.engine.joint.likelihood
from jmsim.fingerprint import source_fingerprint
print(source_fingerprint.cache_info().currsize)
"""
    assert run(code, tmp_path).stdout == "0\n"
