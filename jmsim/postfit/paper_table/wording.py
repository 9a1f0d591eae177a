"""Each parameter's block and row in words, and what a reader must be told of its factors."""

from collections.abc import Iterator
from typing import NamedTuple

from jmsim.components.predictors import MEAN, OTHER_PREDICTORS
from jmsim.data.codings import Codings
from jmsim.data.formula.design_matrix import Coding, Levels, plan_blocks
from jmsim.fitting.estimate import is_loading
from jmsim.markup.labels import UsersLabels
from jmsim.structure.effects import FRAILTY_NAME
from jmsim.structure.parameters import Parameter
from jmsim.structure.population import Structure

_TIMES = " \N{MULTIPLICATION SIGN} "
_DEGREES = {".L": "linear", ".Q": "quadratic", ".C": "cubic"}


class FactorColumn(NamedTuple):
    factor: str
    levels: Levels
    level: str
    """Or the degree of a polynomial contrast."""
    is_contrast: bool


class _TermWords(NamedTuple):
    words: str
    contrasts: list[FactorColumn]


class RowWords(NamedTuple):
    block: str
    label: str
    reference: str
    """For a level of a factor on its own, the label of its reference's row."""
    notes: dict[str, str]
    """By the label of the reference's row that makes each needless, if there can be one."""


class Wording:
    def __init__(self, codings: Codings, structure: Structure, labels: UsersLabels) -> None:
        self.codings = codings
        self.structure = structure
        self.labels = labels
        self.markers = {marker.name: marker for marker in codings.formulas.markers}

    def of(self, parameter: Parameter) -> RowWords:
        component, _, term = parameter
        marker, rest = self._marker_read(parameter)
        coding = self._coding_of(parameter)
        is_one_level = term in _factor_columns(coding)
        words, contrasts = self._term(rest, coding)
        reference = ""
        if marker and self._reads_as_it_is(parameter):
            words = f"{self._linear_predictor(marker)}: {words}"
        elif marker:
            words = f"{self._marker(marker)}: {words}"
        elif is_loading(parameter):
            words = "Loading of the frailty"
        elif component == "baseline":
            words = f"Baseline hazard: {term}"
        elif component == "residual" and term == "sigma2":
            words = "Residual variance"
        elif component == "covariance":
            words, contrasts = self._covariance(term)
        elif is_one_level and contrasts and contrasts[0].levels.contrasts != "polynomial":
            reference = self._reference(contrasts[0])
        if not is_one_level:  # There, the label is of the level alone.
            words = self.labels.of(term, words)
        return RowWords(
            block=self._block(parameter),
            label=self.labels.of(parameter.name, words),
            reference=reference,
            notes={self._reference(column): self._note(column) for column in contrasts},
        )

    def notes_on_hazards(self) -> Iterator[str]:
        """What a reader must know of the frailty, the clocks and any inexact times."""
        structure = self.structure
        frail = {cause: own.frailty for cause, own in structure.hazards.items() if own.frailty}
        for cause in (cause for cause, term in frail.items() if term.is_fixed):
            loading = f", whose loading is 1 in the hazard{self._of(cause)}" if cause else ""
            yield f"Effects are conditional on a normal frailty{loading}."
        for cause in structure.hazards:
            if structure.process and (clock := structure.process.clock_in_words(cause)):
                yield f"The baseline hazard{self._of(cause)} is {clock}."
        if structure.interval_cause is not None:
            yield f"The times{self._of(structure.interval_cause)} are interval-censored."

    def _of(self, cause: str) -> str:
        return f" of {self._cause(Parameter('survival', cause, ''))}" if cause else ""

    def _term(self, term: str, coding: Coding | None) -> _TermWords:
        columns = _factor_columns(coding)
        pieces = list(_pieces(term, columns))
        return _TermWords(
            words=_TIMES.join(self._piece(piece, columns.get(piece)) for piece in pieces),
            contrasts=[columns[p] for p in pieces if p in columns and columns[p].is_contrast],
        )

    def _block(self, parameter: Parameter) -> str:
        component, outcome, _ = parameter
        if component in OTHER_PREDICTORS:
            return f"Submodel for the {OTHER_PREDICTORS[component]}: {self._marker(outcome)}"
        if component in ("longitudinal", "residual"):
            return f"Longitudinal submodel: {self._linear_predictor(outcome)}"
        if component == "covariance":
            return "Random effects"
        if component == "copula":
            return "Copula"
        process = self.structure.process
        if not outcome or (component == "association" and outcome in self.markers):
            return "Recurrent events" if process and process.recurrent else "Survival submodel"
        cause = self._cause(parameter)
        if process and outcome in process.recurrent:
            source = process.transitions[outcome].source
            where = "" if source is None else f", while {process.states[source]}"
            return f"Recurrent events: {cause}{where}"
        if process and process.names_states:
            return f"Transition: {cause} ({process.in_words(outcome).replace(' -> ', ' to ')})"
        if component == "cause":
            last = Parameter(component, list(self.structure.hazards)[-1], "")
            return f"Log odds of {cause} against {self._cause(last)}"
        return f"Survival submodel{', given' if self.structure.is_mixture else ':'} {cause}"

    def _cause(self, parameter: Parameter) -> str:
        return self.labels.of(parameter.outcome, parameter.outcome_in_words)

    def _marker(self, name: str) -> str:
        return self.labels.of(name, self.markers[name].title)

    def _linear_predictor(self, name: str) -> str:
        link = next(m.family.link for m in self.structure.markers if m.name == name)
        return self._marker(name) + ("" if link == "identity" else f" ({link} scale)")

    def _reads_as_it_is(self, parameter: Parameter) -> bool:
        """Whether what it multiplies is on the scale of the marker's own linear predictor."""
        terms = [own for hazard in self.structure.hazards.values() for own in hazard.associations]
        read = [own.association for own in terms if own.parameter == parameter]
        return all(own.predictor == MEAN and not own.transform for own in read)

    def _marker_read(self, parameter: Parameter) -> tuple[str, str]:
        """The marker that an association reads, if any, and the rest of the term."""
        component, outcome, term = parameter
        is_in_odds = component == "cause" and term in self.structure.effects.names
        if component != "association" and not is_in_odds:
            return "", term
        if outcome in self.markers:
            return outcome, term
        name = max((m for m in self.markers if term.startswith(f"{m}.")), key=len, default="")
        if not name:
            return "", term
        rest = term.removeprefix(f"{name}.")
        return name, f"random {rest}" if self.structure.is_mixture else rest

    def _coding_of(self, parameter: Parameter) -> Coding | None:
        """The one whose columns are in its term."""
        component, outcome, _ = parameter
        codings = self.codings
        if component == "longitudinal":
            return codings.markers[list(self.markers).index(outcome)].fixed
        if component in OTHER_PREDICTORS:
            return codings.markers[list(self.markers).index(outcome)].others[component].fixed
        if component == "survival":  # A mixture's causes share one formula.
            return codings.hazards.get(outcome, next(iter(codings.hazards.values()))).covariates
        if component == "cause":
            return codings.cause
        for hazard in self.structure.hazards.values():
            for term in hazard.associations:
                if term.parameter == parameter and term.modifier:
                    return codings.modifiers[term.modifier.formula]
        return None

    def _piece(self, piece: str, column: FactorColumn | None) -> str:
        if column is None:
            name, bracket, place = piece.rpartition("[")
            is_of_basis = bracket and place.removesuffix("]").isdecimal()
            words = f"{self.labels.of(name)} [{place}" if is_of_basis else piece
            return self.labels.of(piece, words)
        level = _DEGREES.get(column.level, column.level.replace("^", "degree "))
        is_polynomial = column.is_contrast and column.levels.contrasts == "polynomial"
        return self._level(column.factor, column.level, level if is_polynomial else None)

    def _level(self, factor: str, level: str, words: str | None = None) -> str:
        return f"{self.labels.of(factor)}: {self._level_alone(factor, level, words)}"

    def _level_alone(self, factor: str, level: str, words: str | None = None) -> str:
        return self.labels.of(f"{factor}[{level}]", words or level)

    def _reference(self, column: FactorColumn) -> str:
        return self._level(column.factor, column.levels.names[0])

    def _note(self, column: FactorColumn) -> str:
        factor = self.labels.of(column.factor)
        levels = [self._level_alone(column.factor, level) for level in column.levels.names]
        if column.levels.contrasts == "polynomial":
            return (
                f"{factor} has no reference level: its terms are orthogonal polynomial contrasts "
                f"over {' < '.join(levels)}."
            )
        return f"The reference level of {factor} is {levels[0]}."

    def _covariance(self, term: str) -> tuple[str, list[FactorColumn]]:
        """Its label, and the contrasts among its two effects."""
        effects: dict[str, tuple[str, str, Coding | None]] = {}
        for marker, codings in zip(self.structure.markers, self.codings.markers, strict=True):
            for name, (_, random) in zip(marker.predictors, codings.predictors, strict=False):
                whose = self._marker(marker.name)
                whose = whose if name == MEAN else f"{whose}, {OTHER_PREDICTORS[name]}"
                columns = zip(
                    marker.effect_names_of(name), random.names if random else [], strict=True
                )
                effects |= {effect: (whose, column, random) for effect, column in columns}
        if any(hazard.frailty for hazard in self.structure.hazards.values()):
            effects[FRAILTY_NAME] = ("", FRAILTY_NAME, None)
        firsts = [name for name in effects if term.removeprefix(f"{name},") in effects]
        if not firsts:  # A mixture's frailty.
            return term, []
        described = []
        contrasts = []
        for effect in dict.fromkeys([firsts[0], term.removeprefix(f"{firsts[0]},")]):
            whose, column, coding = effects[effect]
            of_effect = self._term(column, coding)
            described.append(f"{whose}: {of_effect.words}" if whose else "the frailty")
            contrasts += of_effect.contrasts
        kind = "Variance" if len(described) == 1 else "Covariance"
        return f"{kind} of {' and '.join(described)}", contrasts


def _factor_columns(coding: Coding | None) -> dict[str, FactorColumn]:
    """By name, the columns that its factors bring to its terms."""
    if coding is None:
        return {}
    with_levels = frozenset(k for k, levels in coding.levels.items() if levels)
    found = {}
    # Main effects come first, and have the last word on whether a level has a reference.
    for block in reversed(plan_blocks(coding.terms.terms, with_levels)):
        for k in block.term:
            if levels := coding.levels.get(k):
                factor = coding.terms.factors[k].name
                in_full = k in block.in_full
                for name in levels.columns(factor, in_full=in_full)[0]:
                    level = levels.names[1] if name == factor else name[len(factor) + 1 : -1]
                    found[name] = FactorColumn(factor, levels, level, is_contrast=not in_full)
    return found


def _pieces(term: str, columns: dict[str, FactorColumn]) -> Iterator[str]:
    """The names that an interaction multiplies. A level or a call may have a colon of its own."""
    parts = term.split(":")
    while parts:
        runs = [":".join(parts[:count]) for count in range(1, len(parts) + 1)]
        known = [run for run in runs if run in columns]
        closed = [run for run in runs if run.count("(") == run.count(")")]
        piece = known[-1] if known else next(iter(closed), runs[-1])
        yield piece
        parts = parts[runs.index(piece) + 1 :]
