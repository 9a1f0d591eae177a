"""Model files: a model's keys, and where its data are."""

from pathlib import Path
from typing import Any

from jmsim.data.data_files import DataFiles
from jmsim.data.documents import Document, read_document
from jmsim.errors import suggestion
from jmsim.specs.base import ModelSpec
from jmsim.specs.models import MODELS, parse_model


def load_model(path: Path, overrides: dict[str, str]) -> Any:
    """`overrides` replace keys about the data; their paths are absolute."""
    from jmsim.fitting.model import Model  # It brings numba, which checking a study does not need.

    document = read_document(path)
    spec, files = _parse(document, overrides)
    if files.data is None and (spec.formulas().markers or files.survival_data is None):
        raise document.error(["data"], "this key is required, unless --data is given.")
    with document.at():
        return Model.from_spec(spec, *files.read(path.parent, spec.id))


def _parse(document: Document, overrides: dict[str, str]) -> tuple[ModelSpec, DataFiles]:
    settings = document.content | overrides
    known = {
        *DataFiles.model_fields,
        *(key for spec in MODELS.values() for key in spec.model_fields),
    }
    if unknown := [key for key in settings if key not in known]:
        raise document.error(unknown[:1], f"unknown key. {suggestion(unknown[0], sorted(known))}")
    about_data = {key: settings.pop(key) for key in DataFiles.model_fields if key in settings}
    return parse_model(document, settings), document.parse(DataFiles.model_validate, about_data)
