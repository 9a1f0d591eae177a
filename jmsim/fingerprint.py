"""Hashes of settings and source code. They name compile caches and stored results."""

import ast
import hashlib
import json
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from jmsim.garbage import without_garbage_collection

_PACKAGE = Path(__file__).parent

# A text literal, which is kept, or a comment.
_TEXT_OR_COMMENT = re.compile(r"""("{3}[\s\S]*?"{3}|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')|#.*""")

ONLY_FOR_SHOW = ("jmsim.plots", "jmsim.postfit.printing", "jmsim.postfit.paper_table")
"""Modules and packages that draw or print a fit. They return no number, so no hash covers them."""


class _Source(NamedTuple):
    code: str
    """Without docstrings, comments and blank lines."""
    imports: frozenset[str]


def fingerprint(*parts: Any) -> str:
    """Ten hexadecimal digits that change whenever one of the JSON-like parts does."""
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:10]


def file_fingerprint(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:10]


@cache
def source_fingerprint(*names: str) -> str:
    """Covers the code of jmsim's modules or packages of these names, and all that they import."""
    return fingerprint([(module, _read(module).code) for module in covered_modules(*names)])


def covered_modules(*names: str) -> list[str]:
    """Found by reading the source, so that nothing is imported. An unknown name raises."""
    waiting = [module for name in names for module in _modules_in(name)]
    found = set()
    while waiting:
        module = waiting.pop()
        # The top package only lists the public names and the version, which changes no result.
        if module in found or module.startswith(ONLY_FOR_SHOW) or module == "jmsim":
            continue
        found.add(module)
        waiting.append(module.rpartition(".")[0])  # Python runs its package's __init__ first.
        waiting.extend(_read(module).imports)
    return sorted(found)


def _file_of(module: str) -> Path | None:
    top, *parts = module.split(".")
    place = _PACKAGE.joinpath(*parts)
    candidates = [place / "__init__.py", place.with_suffix(".py")] if top == "jmsim" else []
    return next((file for file in candidates if file.is_file()), None)


def _existing_file(module: str) -> Path:
    file = _file_of(module)
    if file is None:
        raise ModuleNotFoundError(f"There is no module {module} in jmsim to hash.")
    return file


def _modules_in(name: str) -> list[str]:
    file = _existing_file(name)
    if file.name != "__init__.py":
        return [name]
    paths = [inner.relative_to(_PACKAGE).with_suffix("") for inner in file.parent.rglob("*.py")]
    return [".".join(["jmsim", *path.parts]).removesuffix(".__init__") for path in paths]


@cache
def _read(module: str) -> _Source:
    return _parse(_existing_file(module).read_text(encoding="utf-8"))


@cache
@without_garbage_collection()  # Syntax trees have no cycles, and the search would double the time.
def _parse(text: str) -> _Source:
    lines = text.split("\n")
    imports: set[str] = set()
    for statement in _statements(ast.parse(text)):
        if isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant):
            span = range(statement.lineno - 1, statement.end_lineno or 0)  # A docstring.
            lines[span.start : span.stop] = [""] * len(span)
        imports.update(_imported_by(statement))
    bare = _TEXT_OR_COMMENT.sub(lambda match: match[1] or "", "\n".join(lines))
    code = "\n".join(line.rstrip() for line in bare.split("\n") if line.strip())
    return _Source(code, frozenset(imports))


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """All that can run, inside functions too: so not those under `if TYPE_CHECKING`."""
    if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
        return
    for field in ("body", "orelse", "finalbody", "handlers", "cases"):
        for statement in getattr(node, field, ()):
            yield statement
            yield from _statements(statement)


def _imported_by(statement: ast.AST) -> list[str]:
    if isinstance(statement, ast.Import):
        return [alias.name for alias in statement.names if alias.name.startswith("jmsim.")]
    if isinstance(statement, ast.ImportFrom) and str(statement.module).split(".")[0] == "jmsim":
        inner = [f"{statement.module}.{alias.name}" for alias in statement.names]
        return [str(statement.module), *filter(_file_of, inner)]
    return []
