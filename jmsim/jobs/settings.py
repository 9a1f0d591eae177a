"""The workflow's configuration: config/config.yaml, and Snakemake's --config."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import yaml
from pydantic import Field, NonNegativeInt

from jmsim.data.documents import Document, Spec
from jmsim.errors import InputError, notices
from jmsim.study.definition.spec import Replicates
from jmsim.study.load import known_studies
from jmsim.study.paths import PROJECT

_NEAR_MISS = 0.65  # The likeness of `study` to `studies` is just above this.


class Settings(Spec):
    studies: Annotated[list[str], Field(min_length=1)] | str
    replicates: Replicates | None = None
    batch_size: Annotated[int, Field(ge=1)] | None = None
    seed: NonNegativeInt | None = None
    results_dir: str = "results"
    optional: bool = False


def config_file() -> Path:
    """This folder's own, or else jmsim's."""
    of_user = Path("config", "config.yaml")
    return of_user if of_user.exists() else PROJECT / of_user


def configured() -> Settings:
    """The settings of a run in this folder, as far as its configuration file gives them."""
    file = config_file()
    try:
        content = yaml.safe_load(file.read_bytes())  # As Snakemake reads it.
    except yaml.YAMLError as error:
        raise InputError(f"{file}: this is not valid YAML: {error}") from None
    given = our_keys(content) if isinstance(content, dict) else {}
    settings = {"studies": list(known_studies())} | given  # A run may name them with --config.
    return Document(settings, str(file)).parse(Settings.model_validate, settings)


def our_keys(config: Mapping[Any, Any]) -> dict[str, Any]:
    """Any other key may be for a user's own rules, so a likely slip gets only a warning."""
    known = list(Settings.model_fields)
    for key in config:
        nearest = difflib.get_close_matches(str(key).lower(), known, n=1, cutoff=_NEAR_MISS)
        if nearest and key not in known:
            notices.warning(
                "Warning: jmsim does not use the configuration key '%s'. Did you mean '%s'?",
                key,
                nearest[0],
            )
    return {key: value for key, value in config.items() if key in known}
