"""The manual names every key, public name and flag, as code within its sentences or tables."""

import argparse
import json
import re

import pytest
from pydantic import BaseModel

import jmsim
from jmsim.cli.arguments import command_line
from jmsim.jobs.settings import Settings
from jmsim.study.definition.schema import schema_text
from jmsim.study.verdicts import published
from tests.manual.pages import FENCED, PAGES
from tests.support import ROOT
from tests.test_docstrings import members

API = ROOT / "docs" / "api.md"


def words_in(pieces):
    return {word for piece in pieces for word in re.findall(r"[\w-]+", piece)}


def words_explained():
    """An example alone does not explain a word, so only code within sentences and tables counts."""
    prose = [FENCED.sub("", page.read_text(encoding="utf-8")) for page in PAGES if page != API]
    return words_in(re.findall(r"`([^`\n]+)`", "\n".join(prose)))


def keys_and_choices(schema):
    if isinstance(schema, list):
        return set().union(*map(keys_and_choices, schema))
    if not isinstance(schema, dict):
        return set()
    choices = [*schema.get("enum", []), schema.get("const")]
    own = {*schema.get("properties", {}), *(one for one in choices if isinstance(one, str))}
    return words_in(own) | keys_and_choices(list(schema.values()))


def schemas_in(module):
    classes = [own for own in vars(module).values() if isinstance(own, type)]
    specs = [own for own in classes if issubclass(own, BaseModel)]
    return [spec.model_json_schema() for spec in specs if spec.__module__ == module.__name__]


SCHEMAS = {
    "study": json.loads(schema_text("study")),
    "model": json.loads(schema_text("model")),
    "published": schemas_in(published),
    "configuration": Settings.model_json_schema(),
}


@pytest.mark.parametrize("kind", SCHEMAS)
def test_every_key_and_choice_of_a_file(kind):
    keys = keys_and_choices(SCHEMAS[kind])
    assert keys
    assert sorted(keys - words_explained()) == []


def test_every_public_name_and_method():
    methods = {method for name in jmsim.__all__ for method in members(getattr(jmsim, name))}
    assert sorted({*jmsim.__all__, *methods} - words_explained()) == []


def test_the_python_reference_lists_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: jmsim\.(\w+)", API.read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(jmsim.__all__)


def commands_and_flags(parser):
    found = set()
    for action in parser._actions:
        found.update(flag for flag in action.option_strings if flag.startswith("--"))
        if isinstance(action, argparse._SubParsersAction):
            found.update(action.choices, *map(commands_and_flags, action.choices.values()))
    return found


def test_every_command_and_flag():
    words = commands_and_flags(command_line())
    assert {"fit", "--json"} <= words
    assert sorted(words - words_explained()) == []
    reference = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    assert sorted(words - words_in([reference])) == []
