"""Writing and reading the file of a fit: JSON, with a version and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from jmsim import __version__, whole_files
from jmsim.data.reading.encoding import check_readable
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.postfit.saving import models
from jmsim.postfit.saving.models import estimate_from_saved, estimate_to_saved, from_plain, to_plain
from jmsim.specs.fit_options import FitOptions
from jmsim.specs.models import MODELS

FORMAT = "jmsim fit"
FORMAT_VERSION = 1
_LARGEST_FILE = 8 * 2**30


class SavedFit(NamedTuple):
    model: Model
    estimate: Estimate
    options: FitOptions
    facts: dict[str, str]
    """The head of its summary."""


def write_fit(fit: SavedFit, path: Path, *, with_data: bool) -> None:
    model = fit.model
    content = {
        "model": {"model": model.spec.model} | model.spec.model_dump(exclude_unset=True),
        "fit": fit.options.model_dump(exclude_unset=True),
        "facts": fit.facts,
        "n_subjects": model.n_subjects,
        "n_events": model.n_events,
        "learnt": models.learnt_to_saved(model),
        "data": models.tables_to_saved(model) if with_data else None,
        "estimate": estimate_to_saved(fit.estimate, with_subjects=with_data),
    }
    plain = to_plain(content)
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "jmsim": __version__}
    check_replaceable(path)
    text = json.dumps(head | {"checksum": _checksum(plain), "content": plain}, allow_nan=False)
    whole_files.write_text(path, f"{text}\n")


def check_replaceable(path: Path) -> None:
    """A slip in the name must not cost someone their data or their model file."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'fit.json'}.")
    if path.exists() and path.stat().st_size and not _begins_as_ours(path):
        raise InputError(f"{path} is there already, and is not a saved fit. Name another file.")


def _begins_as_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return f'"{FORMAT}"'.encode() in file.read(100)


def _checksum(plain: Any) -> str:
    return hashlib.sha256(json.dumps(plain).encode()).hexdigest()


def read_fit(path: Path) -> SavedFit:
    check_readable(path, _LARGEST_FILE)
    damaged = f"{path} is damaged, or was changed after it was saved. Save the fit again."
    foreign = f"{path} is not a fit that jmsim saved, with fit.save() or jmsim fit --save."
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        raise InputError(damaged if _begins_as_ours(path) else foreign) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(foreign)
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this jmsim reads up to {FORMAT_VERSION}. "
            "Upgrade jmsim."
        )
    if version != FORMAT_VERSION or _checksum(document.get("content")) != document.get("checksum"):
        raise InputError(damaged)
    try:
        return _restored(from_plain(document["content"]))
    except ValidationError:
        raise InputError(
            f"{path} has a model that this jmsim lacks. It was saved by version "
            f"{document.get('jmsim')}; upgrade jmsim."
        ) from None
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(damaged) from None


def _restored(content: dict[str, Any]) -> SavedFit:
    spec = MODELS[content["model"]["model"]].model_validate(content["model"])
    if content["data"]:
        model = models.model_from_tables(spec, content["data"])
    else:
        model = models.ModelWithoutData(spec, content)
    return SavedFit(
        model=model,
        estimate=estimate_from_saved(model.structure, content["estimate"]),
        options=type(spec.fit).model_validate(content["fit"]),
        facts=content["facts"],
    )
