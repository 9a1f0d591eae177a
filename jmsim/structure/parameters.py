"""A parameter's name, component:outcome:term, and the one list of its components."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.predictors import OTHER_PREDICTORS, ZERO
from jmsim.errors import InputError, suggestion

Scale = Literal["plain", "log", "fisher"]
"""Where an estimate is closest to normal, and an interval cannot leave the parameter's range."""


class ParameterKind(NamedTuple):
    """What follows from the first part of a parameter's name."""

    title: str
    """For messages. The outcome, if there is one, follows it."""
    is_tested: bool = True
    """Zero is no null hypothesis for a variance or a scale."""
    when_unbounded: str | None = None
    """What to say if it has no finite estimate. None for one that always has."""
    scale: Scale = "plain"


RUNAWAY_RANDOM_EFFECT = (
    "The data do not identify {block}. The coefficient of {term} has no finite estimate, as when "
    "a random effect hardly varies or there are few events. Try fewer random effects."
)

_UNBOUNDED_DISPERSION = (
    "A coefficient in {block} has no finite estimate. That is {term}, as when some group's "
    "measurements vary no more than the least that the family allows. Drop or merge that term."
)

OF_MARKERS = ("longitudinal", *OTHER_PREDICTORS, "residual")
"""The components whose outcome is a marker."""

COMPONENTS = {
    "longitudinal": ParameterKind(
        "the fixed effects of",
        when_unbounded="There is separation in {block}. The coefficient of {term} has no finite "
        "estimate, as when the marker has one value only in some group. Drop or merge that term.",
    ),
    **{
        name: ParameterKind(f"the {words} of", when_unbounded=_UNBOUNDED_DISPERSION)
        for name, words in OTHER_PREDICTORS.items()
    },
    ZERO: ParameterKind(
        f"the {OTHER_PREDICTORS[ZERO]} of",
        when_unbounded="There is separation in {block}. The coefficient of {term} has no finite "
        "estimate, as when some group has no zeros, or only zeros. Drop or merge that term.",
    ),
    "residual": ParameterKind("the dispersion of", is_tested=False, scale="log"),
    "cause": ParameterKind(
        "the probability of",
        when_unbounded="There is separation in {block}. The coefficient of {term} has no finite "
        "estimate, as when one group has events of one cause only. Drop or merge that term in "
        "`cause`.",
    ),
    "survival": ParameterKind(
        "the hazard of",
        when_unbounded="A coefficient in {block} has no finite estimate. That is {term}, as "
        "when one group has no events. Drop that term, or merge its levels.",
    ),
    "association": ParameterKind("the association of", when_unbounded=RUNAWAY_RANDOM_EFFECT),
    "copula": ParameterKind("the copula's correlations", scale="fisher"),
    "baseline": ParameterKind("the baseline hazard of", is_tested=False),
    "covariance": ParameterKind("the random-effects covariance", is_tested=False),
}
"""In the order in which results list them."""


class Parameter(NamedTuple):
    component: str
    outcome: str
    term: str

    @property
    def name(self) -> str:
        return ":".join(filter(None, self))

    @property
    def kind(self) -> ParameterKind:
        return COMPONENTS[self.component]

    @property
    def outcome_in_words(self) -> str:
        is_marker = self.component in OF_MARKERS or not self.outcome.isdecimal()
        return self.outcome if is_marker else f"cause {self.outcome}"

    @property
    def block(self) -> str:
        """The part of the model that it belongs to, in words."""
        if not self.outcome:
            return self.kind.title.removesuffix(" of")
        return f"{self.kind.title} {self.outcome_in_words}"


def with_given_values(
    parameters: list[Parameter], defaults: Floats, given: Mapping[str, float]
) -> Floats:
    """Starting values, of which the user has given some by name."""
    names = [parameter.name for parameter in parameters]
    if unknown := [name for name in given if name not in names]:
        hint = suggestion(unknown[0], names)
        raise InputError(f"start: there is no parameter '{unknown[0]}'. {hint}")
    return np.array([given.get(name, value) for name, value in zip(names, defaults, strict=True)])
