"""The keys of a user's own design or method (docs/own-code.md), and of the true model."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from jmsim.data.documents import Spec, problem
from jmsim.specs.base import ModelSpec


class _UsersCode(Spec):
    timeout: PositiveFloat = 600
    """Seconds allowed for each replicate."""
    depends: list[str] = Field(default_factory=list)
    """Further files whose change should rerun it."""


class FunctionMethod(_UsersCode):
    function: str
    """`file.py:name`. It is called as name(data, survival_data, **options)."""
    options: dict[str, Any] = Field(default_factory=dict)


class CommandMethod(_UsersCode):
    command: Annotated[list[str], Field(min_length=1)]
    """A program and its arguments, among them {data}, {survival_data}, {output} and {seed}."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not any("{output}" in word for word in self.command):
            raise problem('one argument must be "{output}", the file to write.', "command")
        return self


class FunctionDesign(_UsersCode):
    function: str
    """`file.py:name`. It is called as name(rng, **options), and returns data and survival_data."""
    options: dict[str, Any] = Field(default_factory=dict)
    truth: dict[str, float] = Field(default_factory=dict)
    """True values, by parameter."""


class TrueModelSpec(ModelSpec):
    """It fits nothing, and predicts as well as any method can."""

    home = "jmsim.study.scoring.true_risks:true_risks"
    predicts = True

    model: Literal["truth"] = "truth"
