"""The keys of a user's own design or method (docs/own-code.md), and of the true model."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from jmsim.data.documents import Spec, problem
from jmsim.specs.base import ModelSpec

_TABLES = ("data", "survival_data")
_TEST_TABLES = ("test_data", "test_subjects")
_OF_A_REPLICATE = ("seed", "output", "risks", *_TABLES, *_TEST_TABLES)


class UsersCode(Spec):
    timeout: PositiveFloat = 600
    """Seconds allowed for each replicate."""
    depends: list[str] = Field(default_factory=list)
    """Further files whose change should rerun it."""
    options: dict[str, Any] = Field(default_factory=dict)
    """A function's keyword arguments; or for a command, what each {name} in it stands for."""


class UsersDesign(UsersCode):
    truth: dict[str, float] = Field(default_factory=dict)
    """True values, by parameter."""


class UsersMethod(UsersCode):
    predicts: bool = False
    """It also takes test_data and test_subjects, and gives the risks for the study's `scores`."""


class UsersFunction(UsersCode):
    function: str
    """`file.py:name`. A design is called as name(rng, **options), and returns data and
    survival_data. A method is called as name(data, survival_data, **options)."""


class UsersCommand(UsersCode):
    command: Annotated[list[str], Field(min_length=1)]
    """A program and its arguments, among them {data}, {survival_data}, {seed} and a method's
    {output}; or in their place {batch}, a CSV file that lists those for many replicates."""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The arguments that are files for it to read."""
        raise NotImplementedError

    @property
    def outputs(self) -> tuple[str, ...]:
        """Those that it may write."""
        raise NotImplementedError

    @property
    def filled_in(self) -> tuple[str, ...]:
        """The names that jmsim gives a value to."""
        return (*_OF_A_REPLICATE, "batch")

    @property
    def unknown_names(self) -> list[str]:
        """Arguments that are a name in braces, which nothing fills in."""
        names = [word[1:-1] for word in self.command if re.fullmatch(r"\{\w+\}", word)]
        return [name for name in names if name not in (*self.filled_in, *self.options)]

    @property
    def takes_batches(self) -> bool:
        return self._mentions("batch")

    def _mentions(self, *names: str) -> bool:
        return any(f"{{{name}}}" in word for name in names for word in self.command)

    @field_validator("command", mode="before")
    @classmethod
    def _check_quotes(cls, words: Any) -> Any:
        for word in words if isinstance(words, list) else ():
            if isinstance(word, dict) and len(word) == 1:
                raise problem(f'put "{{{next(iter(word))}}}" in quotes, or YAML reads a mapping.')
        return words

    @model_validator(mode="after")
    def _check_arguments(self) -> Self:
        for name in self.options:
            if name in self.filled_in:
                raise problem("jmsim fills this in itself, so rename it.", "options", name)
            if not self._mentions(name):
                raise problem(f'no argument of the command has "{{{name}}}".', "options", name)
        for name in filter(self._mentions, _OF_A_REPLICATE):
            if self.takes_batches:
                message = f"with {{batch}}, read each replicate's {name} from that file."
                raise problem(message, "command")
            if name not in ("seed", *self.inputs, *self.outputs):
                raise problem(f"{{{name}}} is only for a method{_needing(name)}.", "command")
        return self


def _needing(argument: str) -> str:
    return "" if argument == "output" else " with predicts: true"


class FunctionMethod(UsersMethod, UsersFunction):
    pass


class FunctionDesign(UsersDesign, UsersFunction):
    pass


class CommandMethod(UsersMethod, UsersCommand):
    @property
    def inputs(self) -> tuple[str, ...]:
        return _TABLES + _TEST_TABLES * self.predicts

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("output", "risks") if self.predicts else ("output",)

    @property
    def filled_in(self) -> tuple[str, ...]:
        return (*super().filled_in, "level")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self._mentions("batch", self.outputs[-1]):
            message = f'one argument must be "{{{self.outputs[-1]}}}", the file to write.'
            raise problem(message, "command")
        return self


class CommandDesign(UsersDesign, UsersCommand):
    @property
    def inputs(self) -> tuple[str, ...]:
        return ()

    @property
    def outputs(self) -> tuple[str, ...]:
        return _TABLES

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self._mentions("batch", *_TABLES):
            raise problem('one argument must be "{data}", the file to write.', "command")
        if not self._mentions("batch", "seed"):
            message = 'one argument must be "{seed}", or no dataset could be drawn again.'
            raise problem(message, "command")
        return self


class TrueModelSpec(ModelSpec):
    """It fits nothing, and predicts as well as any method can."""

    home = "jmsim.study.scoring.true_risks:true_risks"
    predicts = True

    model: Literal["truth"] = "truth"
