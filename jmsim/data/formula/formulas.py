"""A model's formulas, parsed once."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from jmsim.data.formula.arguments import match_arguments
from jmsim.data.formula.expressions import MISPLACED_TT, Expression, parse_expression
from jmsim.data.formula.syntax import Node, parse, split, tokenise
from jmsim.data.formula.terms import Terms, parse_terms
from jmsim.data.formula.time_varying import VaryingFormula, split_varying
from jmsim.data.outcomes import Range
from jmsim.data.process import EventProcess
from jmsim.errors import InputError

Observed = Literal["exact", "left", "interval", "interval2", "visits"]
"""How a cause's events are given: by one of R's types of Surv(), or as the visits themselves."""

_INTERVAL_TYPES = ("left", "interval", "interval2")


@dataclass(frozen=True)
class SurvivalFormula:
    start: Expression | None
    time: Expression
    status: Expression
    """For the type interval2, the right end, which also tells whether there was an event."""
    terms: Terms
    strata: tuple[Expression, ...] = ()
    """Each combination of their values has its own baseline."""
    varying: tuple[VaryingFormula, ...] = ()
    """The terms with tt(), which `terms` leaves out."""
    observed: Observed = "exact"
    time2: Expression | None = None
    """The right end, for the type interval."""

    @property
    def is_interval(self) -> bool:
        return self.observed in _INTERVAL_TYPES

    @property
    def outcomes(self) -> list[Expression]:
        return [part for part in (self.start, self.time, self.time2, self.status) if part]

    def given_columns(self, names: Collection[str]) -> "SurvivalFormula":
        return replace(
            self,
            time2=self.time2 and self.time2.given_columns(names),
            start=self.start and self.start.given_columns(names),
            time=self.time.given_columns(names),
            status=self.status.given_columns(names),
            terms=self.terms.given_columns(names),
            strata=tuple(part.given_columns(names) for part in self.strata),
        )


class OneSidedFormula(NamedTuple):
    terms: Terms
    group: str | None
    has_two_bars: bool
    """lme4's || for uncorrelated random effects."""


class LimitFormulas(NamedTuple):
    """The limits of detection, on the scale of the marker's formula."""

    lower: Expression | None = None
    upper: Expression | None = None


class MarkerSides(NamedTuple):
    response: Expression
    terms: Terms
    offset: Expression | None
    """The sum of any."""
    counts: tuple[Expression, ...] = ()
    """The successes and failures in cbind(). The response is then the share of successes."""


class PredictorFormulas(NamedTuple):
    """Of a marker's predictor other than its mean's."""

    fixed: Terms
    random: Terms | None = None
    group: str | None = None
    has_two_bars: bool = False

    @property
    def both(self) -> list[Terms]:
        return [self.fixed, self.random] if self.random else [self.fixed]

    @property
    def variables(self) -> list[str]:
        return [name for terms in self.both for name in terms.variables]

    def given_columns(self, names: Collection[str]) -> "PredictorFormulas":
        return self._replace(
            fixed=self.fixed.given_columns(names),
            random=self.random and self.random.given_columns(names),
        )


@dataclass(frozen=True)
class MarkerFormulas:
    name: str
    response: Expression
    fixed: Terms
    random: Terms | None
    offset: Expression | None = None
    range: Range = field(default_factory=Range)
    limits: LimitFormulas = field(default_factory=LimitFormulas)
    counts: tuple[Expression, ...] = ()
    others: dict[str, PredictorFormulas] = field(default_factory=dict)
    """By name, its predictors besides the mean's."""
    terms_in_hazard: tuple[Terms, ...] = ()
    """Those of its terms that a hazard follows, between visits too."""

    @property
    def title(self) -> str:
        """For a table or a figure, where the name bili could pass for log(bili)."""
        return self.name if self.response.is_column else self.response.text

    @property
    def variables_in_hazard(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for own in self.terms_in_hazard for name in own.variables))

    @property
    def possibly_constant(self) -> tuple[str, ...]:
        """The variables that are also kept by subject, if they do not change between visits."""
        random = self.random.variables if self.random else ()
        return tuple(dict.fromkeys(random + self.variables_in_hazard))

    @property
    def factors(self) -> tuple[Expression, ...]:
        """The columns and calls of all its formulas' terms, and of any offset and limits."""
        every = [self.fixed, self.random, *(own for p in self.others.values() for own in p.both)]
        of_terms = [factor for terms in every if terms for factor in terms.factors]
        return (*of_terms, *filter(None, [self.offset, *self.limits]))

    def given_columns(self, names: Collection[str]) -> "MarkerFormulas":
        return replace(
            self,
            response=self.response.given_columns(names),
            fixed=self.fixed.given_columns(names),
            random=self.random and self.random.given_columns(names),
            offset=self.offset and self.offset.given_columns(names),
            counts=tuple(part.given_columns(names) for part in self.counts),
            others={name: own.given_columns(names) for name, own in self.others.items()},
            terms_in_hazard=tuple(own.given_columns(names) for own in self.terms_in_hazard),
        )


@dataclass(frozen=True)
class Formulas:
    """What a model asks of the data."""

    id: str
    time: str
    markers: list[MarkerFormulas]
    hazards: dict[str, SurvivalFormula]
    """By the name of their cause. A model with a single formula has it under the empty name."""
    cause: Terms | None = None
    """The formula of the cause probabilities, in a mixture of competing risks."""
    modifiers: dict[str, Terms] = field(default_factory=dict)
    """By their text, the covariates that multiply an association or a function of time."""
    time_bases: dict[str, Terms] = field(default_factory=dict)
    """By their text, the functions of time in tt()."""
    process: EventProcess | None = None
    """For a model with recurrent events or states."""
    several_causes: bool = False
    """Whether one status numbers two or more causes, rather than being 0 or 1."""
    start_stop_rows: bool = False
    """Whether the model can take Surv(start, stop, status), with several rows for a subject."""
    late_entry: bool = False
    """Whether those rows may begin after 0, and leave gaps."""
    keeps_unmeasured: bool = True
    """Whether a subject with no measurements still has its survival part."""
    needs_events: bool = True
    """A fit does. Subjects on whom a prediction is scored may lack any."""
    allows_own_outcomes: bool = False
    """As covariates. Only a fit that an earlier release saved may have them."""
    drop_after_event: bool = False
    drop_incomplete: bool = False

    @property
    def survival(self) -> SurvivalFormula | None:
        """The one that gives the follow-up: the first with exact times, which all those share."""
        exact = [formula for formula in self.hazards.values() if formula.observed == "exact"]
        return next(iter(exact or self.hazards.values()), None)

    @property
    def interval_cause(self) -> str | None:
        """The one whose events are interval-censored, if any is."""
        return next((cause for cause, own in self.hazards.items() if own.is_interval), None)

    @property
    def visit_cause(self) -> str | None:
        """The one whose events are the visits, if any is."""
        return next((k for k, own in self.hazards.items() if own.observed == "visits"), None)

    @property
    def count_names(self) -> dict[str, str]:
        """By recurrent cause, the covariate that counts its earlier events, if a formula has it."""
        used = {name for factor in self.survival_factors for name in factor.variables}
        every = self.process.count_names if self.process else {}
        return {cause: name for cause, name in every.items() if name in used}

    @property
    def survival_outcomes(self) -> list[Expression]:
        return [part for formula in self.hazards.values() for part in formula.outcomes]

    @property
    def survival_factors(self) -> tuple[Expression, ...]:
        """The columns and calls of all terms that are read from the survival rows."""
        hazards = self.hazards.values()
        parts = [*(formula.terms for formula in hazards), self.cause, *self.modifiers.values()]
        factors = [factor for terms in parts if terms for factor in terms.factors]
        return (*factors, *(part for formula in hazards for part in formula.strata))

    def given_columns(self, names: Collection[str]) -> "Formulas":
        """As in R, a column called T, F or pi takes the place of that constant."""
        return replace(
            self,
            markers=[marker.given_columns(names) for marker in self.markers],
            hazards={cause: part.given_columns(names) for cause, part in self.hazards.items()},
            cause=self.cause and self.cause.given_columns(names),
            modifiers={text: terms.given_columns(names) for text, terms in self.modifiers.items()},
        )


@lru_cache(maxsize=1024)
def parse_marker(formula: str) -> MarkerSides:
    sides = split(formula, "~")
    if len(sides) != 2 or not sides[0]:
        raise InputError(f"'{formula}' should have the form 'marker ~ terms'.")
    response, counts = _left_side(sides[0])
    if not response.variables:
        raise InputError(f"The left side of '{formula}' names no column.")
    covariates, offsets = _without_calls(sides[1], "offset")
    terms = parse_terms(covariates)
    if any(part.tree == response.tree for part in terms.factors):
        raise InputError(f"'{formula}' has the marker {response.text} on both sides.")
    offset = next(iter(offsets), None)
    if len(offsets) > 1:
        offset = parse_expression(" + ".join(f"({part.text})" for part in offsets))
    return MarkerSides(response, terms, offset, counts)


def _left_side(source: str) -> tuple[Expression, tuple[Expression, ...]]:
    call = parse(source)
    if (call.kind, call.value) != ("call", "cbind"):
        return parse_expression(source), ()
    if len(call.arguments) != 2:
        raise InputError(f"'{source}' should have the form cbind(successes, failures).")
    successes, failures = (parse_expression(node.text) for node in call.arguments)
    share = parse_expression(f"({successes.text}) / (({successes.text}) + ({failures.text}))")
    return replace(share, text=source.strip()), (successes, failures)


@lru_cache(maxsize=1024)
def parse_predictor(formula: str) -> PredictorFormulas:
    """`~ terms`, with any random effects as lme4 writes them: `~ trt + (1 | id)`."""
    sides = split(formula, "~")
    if len(sides) > 2 or (len(sides) == 2 and sides[0]):
        raise InputError(f"'{formula}' should have the form '~ terms + (1 | id)'.")
    parts = split(sides[-1], "+")
    groups = list(filter(_is_bracketed_group, parts))
    fixed = " + ".join(part for part in parts if part not in groups) if groups else sides[-1]
    if len(split(fixed, "|")) > 1 or len(split(fixed, "||")) > 1:
        raise InputError(f"'{formula}': put random effects in brackets, as in ~ trt + (1 | id).")
    terms = parse_terms(fixed or "1")
    if not groups:
        return PredictorFormulas(terms)
    return PredictorFormulas(terms, *parse_one_sided(f"~ {' + '.join(groups)}"))


@lru_cache(maxsize=1024)
def parse_one_sided(formula: str) -> OneSidedFormula:
    """`~ terms`, `~ terms | group` as nlme writes it, or `~ terms || group`."""
    sides = split(formula, "~")
    if len(sides) > 2 or (len(sides) == 2 and sides[0]):
        raise InputError(f"'{formula}' should have the form '~ terms'.")
    right = sides[-1]
    bars = [part for part in split(right, "+") if _is_bracketed_group(part)]
    if _is_bracketed_group(right):  # lme4's (time | id)
        right = right[1:-1]
    elif len({re.split(r"\|+", part)[-1].strip(" )") for part in bars}) > 1:
        raise InputError(_ONE_LEVEL.format(formula))
    if len(bars) > 1:
        raise InputError(
            f"'{formula}': list the terms once. For uncorrelated random effects write "
            "~ time || id, or give their blocks in `covariance`."
        )
    sides_of_two_bars = split(right, "||")
    terms, *groups = (part for side in sides_of_two_bars for part in split(side, "|"))
    nests = any(t.is_symbol("/", ":", "+", "*", "%in%") for g in groups for t in tokenise(g))
    if nests or len(groups) > 1:
        raise InputError(_ONE_LEVEL.format(formula))
    group = groups[0].strip("`") if groups else None
    return OneSidedFormula(parse_terms(terms), group, has_two_bars=len(sides_of_two_bars) > 1)


_ONE_LEVEL = (
    "'{}': nested or crossed random effects are not supported. Group them by subject alone, and "
    "put a centre among the fixed terms, as factor(centre)."
)


def _is_bracketed_group(text: str) -> bool:
    tokens = tokenise(text)
    depth = 0
    has_bar = False
    for token in tokens[:-1]:
        depth += token.is_symbol("(") - token.is_symbol(")")
        if depth == 0:
            return False
        has_bar |= depth == 1 and token.is_symbol("|", "||")
    return has_bar


@lru_cache(maxsize=1024)
def parse_survival(formula: str) -> SurvivalFormula:
    sides = split(formula, "~")
    call = parse(sides[0]) if len(sides) == 2 and sides[0] else None
    name = call.value.lower() if call and call.kind == "call" else ""
    if not call or name not in ("surv", "survival::surv", "visits"):
        raise InputError(f"'{formula}' should have the form 'Surv(time, status) ~ terms'.")
    try:
        observed, outcomes = _visits(call) if name == "visits" else _outcomes_of_surv(call)
    except InputError as error:
        raise InputError(f"'{formula}': {error}") from None
    *times, status = map(parse_expression, outcomes)
    start = times.pop(0) if observed in ("exact", "visits") and len(times) == 2 else None

    covariates, strata = _without_calls(sides[1], "strata")
    constant, varying = split_varying(parse_terms(covariates, allows_tt=True))
    return SurvivalFormula(
        observed=observed,
        start=start,
        time=times[0],
        time2=times[1] if len(times) == 2 else None,
        status=status,
        terms=constant.with_intercept(),
        strata=strata,
        varying=varying,
    )


def _without_calls(source: str, function: str) -> tuple[str, tuple[Expression, ...]]:
    """The right side of a formula without its strata() or offset(), and the arguments of those."""
    if function not in source:
        return source, ()
    terms = []
    arguments: dict[Expression, None] = {}
    for part in split(source, "+"):
        call = parse(part) if part else None
        if not call or call.kind != "call" or call.value.split("::")[-1] != function:
            terms.append(part)
        elif not call.arguments or any(call.keywords):
            raise InputError(f"'{part}' should list columns or expressions only.")
        else:
            arguments |= dict.fromkeys(parse_expression(node.text) for node in call.arguments)
    if any(argument.is_tt for argument in arguments):
        raise InputError(f"'{source}': {MISPLACED_TT}")
    return " + ".join(terms) or "1", tuple(arguments)


def _visits(call: Node) -> tuple[Observed, list[str]]:
    """Its status is a constant. So is its time, unless it is the one to give the follow-up."""
    if len(call.arguments) > 2 or any(call.keywords):
        raise InputError("write visits(), visits(time) or visits(start, time).")
    return "visits", [*([own.text for own in call.arguments] or ["0"]), "0"]


def _outcomes_of_surv(call: Node) -> tuple[Observed, list[str]]:
    parameters = match_arguments("Surv", _surv, call.keywords)
    return _surv(**dict(zip(map(str, parameters), call.arguments, strict=True)))


_FORMS = {
    "right": ("time", "status"),
    "counting": ("start", "stop", "status"),
    "left": ("time", "status"),
    "interval": ("time", "time2", "status"),
    "interval2": ("left", "right"),
}


def _surv(
    time: Node,
    time2: Node | None = None,
    event: Node | None = None,
    type: Node | None = None,
    origin: Node | None = None,
) -> tuple[Observed, list[str]]:
    """With R's arguments. As there, the start of a type's name will do."""
    outcomes = [part.text for part in (time, time2, event) if part]
    kind: Any = "counting" if len(outcomes) == 3 else "right"
    if type:
        is_text = type.kind == "text" and type.value
        kind = next((own for own in _FORMS if is_text and own.startswith(type.value)), None)
        if kind is None:
            raise InputError(
                f"type = {type.text} is not supported. The types are {', '.join(_FORMS)}. For "
                "several states, give `survival` a formula for each transition."
            )
        if len(outcomes) != len(_FORMS[kind]):
            form = ", ".join(_FORMS[kind])
            raise InputError(f"it should have the form 'Surv({form}, type = {type.text})'.")
    if origin and origin.text != "0":
        raise InputError(f"origin is not supported. Write {time.text} - {origin.text} as the time.")
    if len(outcomes) < 2:
        raise InputError("it should have the form 'Surv(time, status) ~ terms'.")
    return kind if kind in _INTERVAL_TYPES else "exact", outcomes


@lru_cache(maxsize=4096)
def in_any_order(parameter: str) -> tuple[str, ...]:
    """What the names of one parameter share, since a:b and b:a are the same term."""
    parts = parameter.split(":")
    fixed = 2 if parts[0] in ("longitudinal", "zero") or parts[0].startswith("log_") else 1
    return (*parts[:fixed], *sorted(parts[fixed:]))
