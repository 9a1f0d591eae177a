"""A population's curve or contrast at one time, as an entry of a study's `parameters`."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, StrictBool, StrictFloat, StrictInt, model_validator

from jmsim.data.documents import Spec, problem
from jmsim.designs.base import Design
from jmsim.designs.numbers import NonNegative
from jmsim.errors import InputError, examples, suggestion
from jmsim.marginal.question import ContrastScale, CurveName, CurveQuestion, Through

_Value = StrictBool | StrictInt | StrictFloat | str


class CurveSpec(Spec):
    marginal: CurveName | None = None
    """The quantity whose value in the population is wanted."""
    contrast: CurveName | None = None
    """In its place, the quantity that is compared between two levels of `by`."""
    time: NonNegative
    by: str | dict[str, Annotated[list[_Value], Field(min_length=2, max_length=2)]] | None = None
    """A covariate with two levels; or any, with the reference level and the other."""
    set: dict[str, _Value] = Field(default_factory=dict)
    """Covariates that are fixed for everyone."""
    marker: str | None = None
    cause: str | None = None
    state: str | None = None
    scale: ContrastScale = "difference"
    through: Through | None = None
    symbol: str | None = None
    """How tables print it: Greek letters, with _ and ^ as in TeX."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.marginal is None) == (self.contrast is None):
            raise problem("give one of marginal and contrast.", "marginal")
        if self.marginal and (misplaced := self.model_fields_set & {"by", "scale", "through"}):
            message = "this is for a contrast. For one level of a covariate, use `set`."
            raise problem(message, min(misplaced))
        self.question()
        return self

    def question(self) -> CurveQuestion:
        quantity = self.marginal or self.contrast
        assert quantity is not None
        return CurveQuestion(
            quantity=quantity,
            times=np.array([self.time]),
            by=self.by,
            fixed=self.set,
            marker=self.marker,
            cause=self.cause,
            state=self.state,
            scale=self.scale if self.contrast else None,
            through=self.through,
        )

    @property
    def is_ratio(self) -> bool:
        return self.scale == "ratio" and self.through != "share"

    def fault_in(self, design: Design) -> str | None:
        """Why a design lacks it, as far as that shows without working out its true value."""
        try:
            self._check_against(design)
        except InputError as error:
            return str(error)
        return None

    def _check_against(self, design: Design) -> None:
        question = self.question()
        question.variables_in(design.population.structure)
        wanted = {name: [value] for name, value in self.set.items()}
        wanted |= {question.by_name: question.levels or []} if question.by_name else {}
        for name, values in wanted.items():
            if name not in design.covariates:
                hint = suggestion(name, design.covariates)
                raise InputError(f"the design has no covariate '{name}'. {hint}")
            covariate = design.covariates[name]
            levels = ["0", "1"] if name in design.switches else covariate.levels
            if not values and len(levels) != 2:
                raise InputError(
                    f"'{name}' does not have just two levels. State the reference level and the "
                    f"other, as in by: {{{name}: [{examples(levels[:2]) or '0, 1'}]}}."
                )
            for value in values:
                is_number = not (isinstance(value, str) or covariate.has_labels)
                text = f"{value:g}" if is_number else str(value)
                if text not in levels and (len(levels) == 2 or not is_number):
                    raise InputError(f"'{name}' has no level {value!r}. {suggestion(text, levels)}")
