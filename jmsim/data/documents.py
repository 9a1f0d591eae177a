"""Model and study files: YAML, checked against a schema, with errors that say where and why."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, model_validator
from pydantic_core import PydanticCustomError

from jmsim.data.reading.encoding import check_readable, decode
from jmsim.errors import InputError, nearest, suggestion

Place = Sequence[str | int]

_LARGEST_DOCUMENT = 10 * 2**20
_MOST_REPEATED = 2_000_000  # Characters that aliases may add to a file.
_DEEPEST = 40
_LONGEST_SHOWN = 5  # Of a list, in a message.


class Spec(BaseModel):
    """Settings in which an unknown key is an error that offers the nearest right name."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
        hide_input_in_errors=True,  # It may hold subjects' values.
    )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in type(self).model_fields:  # Pydantic's own refusal would print the value.
            raise InputError(
                f"{name} cannot be changed in place. Make a new {type(self).__name__}."
            )
        super().__setattr__(name, value)

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        """Only the keys that differ from their defaults."""
        fields = type(self).model_fields
        for name, value in super().__repr_args__():
            if name not in fields or value != fields[name].get_default(call_default_factory=True):
                yield name, value

    @classmethod
    def _keys_of_fit(cls) -> Collection[str]:
        """A model's options, such as `se`, are easily put beside `fit` and not under it."""
        field = cls.model_fields.get("fit")
        return getattr(field and field.annotation, "model_fields", ())

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, settings: Any, info: ValidationInfo) -> Any:
        """The rest is checked as if each slip were mended, so that one run shows all faults."""
        if not isinstance(settings, dict) or settings.keys() <= cls.model_fields.keys():
            return settings
        faults = []
        mended = {}
        for key, value in settings.items():
            if key in cls.model_fields:
                mended[key] = value
                continue
            if key in cls._keys_of_fit():
                faults.append(problem("unknown key. It belongs under 'fit'.", key))
                continue
            faults.append(problem(f"unknown key. {suggestion(str(key), cls.model_fields)}", key))
            if (meant := nearest(str(key), cls.model_fields)) and meant not in settings:
                mended[meant] = value
        try:
            cls.model_validate(mended, context=info.context)
        except ValidationError as error:
            for place, message in problems(error, mended).items():
                if place and (place[0] in settings or place[0] not in mended):
                    faults.append(problem(message, *place))
        raise several(faults)


def problem(message: str, *place: str | int) -> PydanticCustomError:
    """For a validator to raise about a key below the object that it checks."""
    return PydanticCustomError("problem", "{message}", {"message": message, "place": place})


def several(faults: Sequence[PydanticCustomError]) -> PydanticCustomError:
    """Problems as one, since a validator can raise only once."""
    contexts = [fault.context or {} for fault in faults]
    every = [fault for context in contexts for fault in context.get("several", [context])]
    return PydanticCustomError("problem", "{message}", every[0] | {"several": every})


class Checks:
    """Gathers the problems of a validator's several checks."""

    def __init__(self) -> None:
        self.faults: list[PydanticCustomError] = []

    def add(self, fault: PydanticCustomError) -> None:
        self.faults.append(fault)

    def run(self, check: Callable[..., None], *arguments: Any) -> None:
        try:
            check(*arguments)
        except PydanticCustomError as fault:
            self.add(fault)

    def stop_if_any(self) -> None:
        if self.faults:
            raise several(self.faults)


@dataclass(frozen=True)
class Document:
    """Settings and where they came from: a file, or the arguments of a call."""

    content: Any
    label: str
    tree: yaml.Node | None = None

    def error(self, place: Place, message: str) -> InputError:
        line = self._line(place)
        where = f"{self.label}, line {line}" if line else self.label
        return InputError(": ".join(filter(None, [where, " > ".join(map(str, place)), message])))

    @contextmanager
    def at(self, *place: str | int) -> Iterator[None]:
        """Put the file and key in front of any InputError from inside."""
        try:
            yield
        except InputError as error:
            raise self.error(place, str(error)) from None

    def parse(self, validate: Callable[[Any], Any], settings: Any, place: Place = ()) -> Any:
        try:
            return validate(settings)
        except ValidationError as error:
            raise self.explain(error, settings, place) from None

    def explain(self, error: ValidationError, settings: Any, place: Place = ()) -> InputError:
        found = problems(error, settings).items()
        return InputError("\n".join(str(self.error([*place, *key], why)) for key, why in found))

    def _line(self, place: Place) -> int | None:
        node = self.tree
        line = None
        for part in place:
            if isinstance(node, yaml.MappingNode):
                found = [(key, value) for key, value in node.value if key.value == part]
            elif isinstance(node, yaml.SequenceNode) and isinstance(part, int):
                found = [(item, item) for item in node.value[part : part + 1]]
            else:
                found = []
            if not found:
                break
            key, node = found[-1]
            line = key.start_mark.line + 1
        return line


def checked(spec: type[Spec], caller: str, arguments: dict[str, Any]) -> Any:
    """Check a call's keyword arguments as a file's keys are checked."""
    return Document(arguments, caller).parse(spec.model_validate, arguments)


def problems(error: ValidationError, settings: Any) -> dict[tuple, str]:
    """One message for each place. A union's branches fail together; the deepest says most."""
    found: dict[tuple, str] = {}
    wrong_branch = set()
    for detail in _one_by_one(error):
        kind = detail["type"]
        key = _place_of(detail, settings)
        message = _in_plain_words(detail)
        if key not in found or (key in wrong_branch and not kind.endswith("_type")):
            found[key] = message
            if kind.endswith("_type"):
                wrong_branch.add(key)
    return {
        key: message
        for key, message in found.items()
        if not any(other != key and other[: len(key)] == key for other in found)
    }


def _one_by_one(error: ValidationError) -> Iterator[Any]:
    for detail in error.errors():
        contexts = detail.get("ctx", {}).get("several")
        if contexts:
            yield from ({**detail, "msg": fault["message"], "ctx": fault} for fault in contexts)
        else:
            yield detail


def _place_of(detail: Any, settings: Any) -> tuple:
    place = []
    value = settings
    for part in detail["loc"]:  # The names of a union's branches are not in the settings.
        is_item = isinstance(value, list) and isinstance(part, int) and part < len(value)
        if is_item or (isinstance(value, dict) and part in value):
            place.append(part)
            value = value[part]
    if detail["type"] == "missing":
        place.append(detail["loc"][-1])
    return (*place, *detail.get("ctx", {}).get("place", ()))


def _in_plain_words(detail: Any) -> str:
    kind = detail["type"]
    context = detail.get("ctx", {})
    message = detail["msg"].removeprefix("Value error, ")
    if kind == "missing":
        return "this key is required."
    if kind == "union_tag_not_found":
        return f"the key {context['discriminator']} is required."
    if kind in ("literal_error", "union_tag_invalid"):
        known = re.findall(r"'([^']*)'", context.get("expected") or context["expected_tags"])
        given = context.get("tag", detail["input"])
        if _may_hold_data(given):
            return f"should be one of {', '.join(known)}, not {_in_brief(given)}."
        return f"'{given}' is not known. {suggestion(str(given), known)}"
    if kind.endswith("_type") and detail["input"] is None:
        return "this key needs a value."
    if kind in ("model_type", "model_attributes_type", "dict_type"):
        return f"should be keys with their values, not {_in_brief(detail['input'])}."
    if message.startswith("Input should"):
        return f"{message.removeprefix('Input ')}, not {_in_brief(detail['input'])}."
    return message


def _may_hold_data(value: Any) -> bool:
    """A table, an array or a long list may be subjects' values, which no message should show."""
    if isinstance(value, dict):
        return any(map(_may_hold_data, value.values()))
    if isinstance(value, list | tuple):
        return len(value) > _LONGEST_SHOWN or any(map(_may_hold_data, value))
    return bool(getattr(value, "shape", ()))


def _in_brief(value: Any) -> str:
    if not _may_hold_data(value):
        return f"{value!r:.60}"
    kind = type(value).__name__
    return "an array" if kind == "ndarray" else f"a {kind}"


class _PastLimit(Exception):
    """With the place in the file, and the limit in words."""


def _measure(node: Any) -> None:
    """Give a node of YAML its `size` and `height` as written out in full, from its children's."""
    if isinstance(node, yaml.ScalarNode):
        vars(node).update(size=len(node.value) + 1, height=1)
        return
    is_mapping = isinstance(node, yaml.MappingNode)
    children = [part for pair in node.value for part in pair] if is_mapping else node.value
    node.size = 1 + sum(child.size for child in children)
    node.height = 1 + max((child.height for child in children), default=0)


class _Loader(yaml.SafeLoader):
    """YAML in which keys, and words such as `no` and `on`, stay text, and no key comes twice."""

    depth = 0
    repeated = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        """The limits count what aliases expand to, which a small file can make vast."""
        mark = self.peek_event().start_mark
        is_alias = self.check_event(yaml.AliasEvent)
        self.depth += 1
        node: Any = super().compose_node(parent, index) if self.depth <= _DEEPEST else None
        self.depth -= 1
        if node and not is_alias:
            _measure(node)
        if self.depth + getattr(node, "height", _DEEPEST + 1) > _DEEPEST:  # Or it holds itself.
            raise _PastLimit(mark, f"values are nested more than {_DEEPEST} deep")
        self.repeated += node.size * is_alias
        if self.repeated > _MOST_REPEATED:
            raise _PastLimit(mark, f"its aliases repeat more than {_MOST_REPEATED:,} characters")
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> dict:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(problem="put { } in quotes", problem_mark=key.start_mark)
            if key.value in seen and not hasattr(node, "merged"):
                message = f"the key '{key.value}' appears twice"
                raise yaml.MarkedYAMLError(problem=message, problem_mark=key.start_mark)
            seen.add(key.value)
        self.flatten_mapping(node)
        return {key.value: self.construct_object(value, deep=deep) for key, value in node.value}

    def flatten_mapping(self, node: Any) -> None:
        node.merged = True
        super().flatten_mapping(node)

    def construct_flag(self, node: Any) -> bool | str:
        return {"true": True, "false": False}.get(node.value.lower(), node.value)

    def construct_date(self, node: Any) -> str:
        return node.value

    def construct_integer(self, node: Any) -> int | str:
        # YAML 1.1 would read 010 as eight and 1:30 as ninety.
        if re.match(r"[-+]?0\d|.*:", node.value):
            return node.value
        return self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:bool", _Loader.construct_flag)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_integer)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_date)


def read_document(path: Path) -> Document:
    check_readable(path, _LARGEST_DOCUMENT)
    text = decode(path.read_bytes(), str(path))
    text = text.replace("\xa0", " ").replace("\u200b", "").expandtabs(4)
    try:
        loader = _Loader(text)
        tree = loader.get_single_node()
        content = loader.construct_document(tree) if tree else None
    except _PastLimit as error:
        mark, limit = error.args
        raise InputError(f"{path}, line {mark.line + 1}: {limit}, which is the limit.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Put the whole value in quotes." if "cannot start" in str(error.problem) else ""
        raise InputError(f"{path}{line}: this is not valid YAML: {error.problem}.{hint}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: this is not valid YAML: {error}.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected lines of the form 'key: value'.")
    return Document(content, str(path), tree)
