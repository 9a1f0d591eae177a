"""Hashes of settings and source code. They name compile caches and stored results."""

import hashlib
import json
import re
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from (jmsim[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def fingerprint(*parts: Any) -> str:
    """Ten hexadecimal digits that change whenever one of the JSON-like parts does."""
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:10]


def file_fingerprint(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:10]


@cache
def source_fingerprint(module: str) -> str:
    """Covers a jmsim module and all that it imports at its top, without importing any of it."""
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        path = _PACKAGE.joinpath(*name.split(".")[1:]).with_suffix(".py")
        if name in sources or name == "jmsim" or not path.is_file():
            continue
        sources[name] = path.read_text(encoding="utf-8")
        for origin, names in _IMPORT.findall(sources[name]):
            waiting += [origin, *(f"{origin}.{word}" for word in re.findall(r"\w+", names))]
    return fingerprint(sorted(sources.items()))
