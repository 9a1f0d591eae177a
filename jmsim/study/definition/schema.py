"""JSON schemas of study and model files, with which an editor completes and checks keys."""

import ast
import inspect
import json
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from jmsim.data.data_files import DataFiles
from jmsim.designs.kinds import DESIGNS
from jmsim.specs.models import MODELS
from jmsim.study.definition.other_specs import (
    CommandDesign,
    CommandMethod,
    FunctionDesign,
    FunctionMethod,
)
from jmsim.study.definition.scenarios import METHODS
from jmsim.study.definition.spec import OfAnyMethod, StudySpec


def schema_text(kind: str) -> str:
    schema = _study_schema() if kind == "study" else _model_schema()
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(dialect | schema, indent=1) + "\n"


class _WithDescriptions(GenerateJsonSchema):
    """Pydantic can read the keys' docstrings itself, but then does so at every import of jmsim."""

    def model_schema(self, schema: Any) -> dict[str, Any]:
        generated = super().model_schema(schema)
        spec = schema["cls"]
        for name, field in spec.model_fields.items():
            owner = next(base for base in spec.__mro__ if name in inspect.get_annotations(base))
            if text := _docstrings_of_keys(owner).get(name):
                generated["properties"][field.alias or name]["description"] = text
        return generated


@cache
def _docstrings_of_keys(spec: type) -> dict[str, str]:
    try:
        (definition,) = ast.parse(inspect.getsource(spec)).body
    except OSError:  # A function made this class, so it has no source.
        return {}
    found = {}
    assert isinstance(definition, ast.ClassDef)
    for pair in pairwise(definition.body):
        match pair:
            case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                found[name] = inspect.cleandoc(text)
    return found


def _definitions(*specs: Any) -> dict[str, Any]:
    wanted: Any = [(spec, "validation") for spec in specs]
    _, schema = models_json_schema(wanted, schema_generator=_WithDescriptions)
    return schema["$defs"]


def _any_of(*specs: Any) -> dict[str, Any]:
    return {"anyOf": [{"$ref": f"#/$defs/{spec.__name__}"} for spec in specs]}


def _model_schema() -> dict[str, Any]:
    definitions = _definitions(DataFiles, *MODELS.values())
    about_data = definitions.pop("DataFiles")["properties"]
    for spec in MODELS.values():
        definitions[spec.__name__]["properties"] |= about_data
    return _any_of(*MODELS.values()) | {"$defs": definitions}


def _study_schema() -> dict[str, Any]:
    designs: list[type] = [*DESIGNS.values(), FunctionDesign, CommandDesign]
    methods: list[type] = [*METHODS.values(), FunctionMethod, CommandMethod]
    definitions = _definitions(StudySpec)
    for name, definition in _definitions(*designs, *methods).items():
        definitions[name] = _partial(definition)
    of_any_method = _definitions(OfAnyMethod)["OfAnyMethod"]["properties"]
    for spec in methods:
        definitions[spec.__name__]["properties"] |= of_any_method

    list_of_names = {"type": "array", "items": {"type": "string"}}
    methods_by_name = {"type": "object", "additionalProperties": _or_null(_any_of(*methods))}
    study = definitions.pop("StudySpec")
    study["properties"]["design"] = _any_of(*designs)
    study["properties"]["methods"] = methods_by_name
    scenario = definitions["ScenarioSpec"]
    scenario["properties"]["design"] = _any_of(*designs)
    scenario["properties"]["methods"] = {"anyOf": [list_of_names, methods_by_name]}
    return _numbers_as_text(study | {"$defs": definitions})


def _or_null(schema: dict[str, Any]) -> dict[str, Any]:
    nullable = {"anyOf": [schema, {"type": "null"}]}
    if "description" in schema:
        nullable["description"] = schema["description"]
    return nullable


def _partial(schema: Any) -> Any:
    """A scenario may give any part of a design or method, or a null to remove it."""
    if isinstance(schema, list):
        return [_partial(part) for part in schema]
    if not isinstance(schema, dict):
        return schema
    kept = {}
    for key, part in schema.items():
        if key == "oneOf":  # Without its required keys, a part may match several branches.
            kept["anyOf"] = _partial(part)
        elif key not in ("required", "discriminator"):
            kept[key] = _partial(part)
    if isinstance(kept.get("additionalProperties"), dict):
        kept["additionalProperties"] = _or_null(kept["additionalProperties"])
    if "properties" in kept:
        kept["properties"] = {name: _or_null(part) for name, part in kept["properties"].items()}
    return kept


def _numbers_as_text(schema: Any) -> Any:
    """Wherever text is wanted, jmsim takes a number such as 200, and the measure `true`."""
    if isinstance(schema, list):
        return [_numbers_as_text(part) for part in schema]
    if not isinstance(schema, dict):
        return schema
    loosened = {key: _numbers_as_text(part) for key, part in schema.items()}
    if schema.get("type") == "string":
        loosened["type"] = ["string", "number", "boolean"]
    return loosened
