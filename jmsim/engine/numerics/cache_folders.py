"""Where machine code is kept: for this CPU, and for a baseline CPU that stands for many."""

import os
import platform
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numba

from jmsim.fingerprint import fingerprint

IN_THE_PACKAGE = Path(__file__).parents[2] / "_machine_code"
"""Only the wheel of `make wheel` has it."""

_config: Any = numba.config


class BaselineCpu(NamedTuple):
    name: str
    """LLVM's."""
    features: tuple[str, ...] = ()
    """That a CPU must have, to run its code."""

    @property
    def environment(self) -> dict[str, str]:
        """In which numba compiles for it."""
        return {"NUMBA_CPU_NAME": self.name, "NUMBA_CPU_FEATURES": ""}


_X86_64_V3 = BaselineCpu(
    "x86-64-v3", ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")
)
_BASELINES = {
    "x86_64": _X86_64_V3,
    "amd64": _X86_64_V3,
    "aarch64": BaselineCpu("generic"),
    "arm64": BaselineCpu("generic"),
}


def baseline_cpu() -> BaselineCpu | None:
    """None if this CPU cannot run that one's code."""
    baseline = _BASELINES.get(platform.machine().lower())
    if baseline and all(_host_features().get(feature) for feature in baseline.features):
        return baseline
    return None


@cache
def _host_features() -> dict[str, bool]:
    return dict(llvm.get_host_cpu_features())


def _name_for(cpu: str, features: Any) -> str:
    """Machine code serves one platform, and one version of Python and of its compiler."""
    versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
    return f"{cpu}-{fingerprint(features, sys.platform, platform.machine(), versions)}"


def _users_cache() -> Path | None:
    caches = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    try:
        return Path(os.environ.get("JMSIM_CACHE_DIR") or caches / "jmsim").expanduser()
    except RuntimeError:  # A container's user may have no home.
        return None


def own_folder() -> Path | None:
    """For the code that this process compiles. Numba's index is unsafe if two CPUs share one."""
    features = _config.CPU_FEATURES
    cpu = _config.CPU_NAME or llvm.get_host_cpu_name()
    root = _users_cache()
    return root and root / _name_for(cpu, _host_features() if features is None else features)


def portable_folders() -> list[Path]:
    """Those with code for the baseline CPU that this process can run. They are only read."""
    baseline = baseline_cpu()
    if baseline is None or _config.CPU_NAME:
        return []
    roots = filter(None, [_users_cache(), IN_THE_PACKAGE])
    folders = (root / _name_for(baseline.name, "") for root in roots)
    return [folder for folder in folders if os.path.isdir(folder)]  # noqa: PTH112 (never raises)


def writable_cache() -> Path | None:
    folder = own_folder()
    if folder is None:
        return None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder
