"""A fit's terms as a design writes them, with the covariates that those need."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jmsim.data.columns import distinct_labels, is_missing, is_text
from jmsim.data.covariate_paths import CovariatePaths
from jmsim.data.formula.design_matrix import Coding
from jmsim.data.formula.expressions import Expression, parse_expression
from jmsim.data.formula.syntax import factors_in_name
from jmsim.data.formula.time_varying import RUNNING_TIME
from jmsim.data.new_rows import read_new_rows
from jmsim.designs.terms import unchecked
from jmsim.errors import InputError, quietly
from jmsim.fitting.model import Model
from jmsim.structure.markers import Regression, Regressors
from jmsim.structure.population import Population
from jmsim.structure.time_functions import TimeFunction

_PLAIN_NAME = re.compile(r"[A-Za-z][\w.]*")
_COLUMNS_OF_DATASETS = ("id", "time", "start", "event", "cause")


class DesignTerms:
    """A design keeps a column and its term where it can, as with age, log(age) and sex[m].

    What the fit learnt from its data, such as scale(age), becomes a numeric covariate of its own.
    """

    def __init__(self, model: Model) -> None:
        self.time_name = model.data.time_name
        self.n = model.data.n_subjects
        self.changing: list[str] = []
        structure = model.structure
        seen = structure.follow_up.most_earlier_events
        self._most_seen = dict(zip(structure.count_names.values(), seen, strict=True))
        self.counts = set(self._most_seen)
        self.held: dict[str, int] = {}
        """The counts that a term holds at the largest that the fit saw, as its predictions do."""
        self._first_values = self._read(model)
        self._covariates: dict[str, Any] = {}
        self._follows: dict[str, list[str]] = {}
        self._reserved = {*_COLUMNS_OF_DATASETS, *(marker.name for marker in model.data.markers)}
        if model.structure.interval_cause is not None:
            self._reserved |= {"left", "right"}

    def _read(self, model: Model) -> dict[str, Any]:
        data = model.data
        with quietly():
            rows = read_new_rows(model.codings, model.visit_tables, model.subject_table, data.ids)
        survival = rows.survival
        found = {}
        for visits in rows.visits:
            paths = CovariatePaths(visits, self.n)
            for name in visits.attended.covariates.keys() - {self.time_name}:
                found[name] = paths.first(name)
                if paths.changes(name).any():
                    self.changing.append(name)
        for name in {name for part in data.formulas.survival_factors for name in part.variables}:
            if name in self.counts:  # The design works them out.
                continue
            values = survival.covariates[name]
            found[name] = values[survival.is_first]
            if np.any((values != found[name][survival.subject]) & ~is_missing(values)):
                self.changing.append(name)
        self.changing = sorted(set(self.changing))
        return found

    @property
    def covariates(self) -> dict[str, dict[str, Any]]:
        """As a design's key, for the subjects who have them all."""
        is_complete = np.ones(self.n, bool)
        for values in self._covariates.values():
            is_complete &= ~is_missing(values)
        found = {}
        for name, values in self._covariates.items():
            listed = np.asarray(values[is_complete]).tolist()
            found[name] = {"distribution": "resampled", "values": listed}
            if name in self._follows:
                found[name]["follows"] = self._follows[name]
        return found

    def add(self, name: str, values: Any, sources: Iterable[str] = ()) -> str:
        """A numeric covariate of the design's own, made from `sources`. Returns its name."""
        plain = re.sub(r"\W+", "_", name).strip("_")
        plain = plain if _PLAIN_NAME.fullmatch(plain) else f"x_{plain}"
        taken = self._first_values | self._covariates
        while plain in self._reserved or not _are_same(taken.get(plain, values), values):
            plain += "_"
        self._covariates[plain] = np.asarray(values, float)
        follows = list(dict.fromkeys(sources))
        can_be_kept = self._reserved.isdisjoint(follows) and not any(
            (is_missing(self._first_values[name]) & ~is_missing(values)).any() for name in follows
        )
        if follows and can_be_kept and plain not in self._first_values:
            self._keep(follows)
            self._follows[plain] = follows
        return plain

    def coefficients(self, population: Population, regression: Regression) -> dict[str, float]:
        """By the design's terms."""
        terms = self.of_columns(regression.regressors)[regression.columns]
        return dict(zip(terms, population.values_of(regression.parameters).tolist(), strict=True))

    def of_columns(self, coding: Regressors, *, keeps_labels: bool = True) -> list[str]:
        """For each of them, the design's term."""
        assert isinstance(coding, Coding)
        pieces = {piece for name in coding.names for piece in factors_in_name(name)}
        renamed = {"Intercept": "Intercept"}
        for k, factor in enumerate(coding.terms.factors):
            named = [p for p in pieces if p == factor.name or p.startswith(f"{factor.name}[")]
            if self.time_name in factor.variables:
                text = self._in_time(factor, coding.learnt[k])
                renamed |= {piece: text + piece.removeprefix(factor.name) for piece in named}
            elif self.counts.intersection(factor.variables):
                terms = {piece: self._of_counts(factor, coding, k, piece) for piece in named}
                renamed |= {
                    piece: self._held(term, factor, coding.learnt[k])
                    for piece, term in terms.items()
                }
            elif self._is_kept(coding, k) and (keeps_labels or not coding.levels[k]):
                self._keep(factor.variables)
                renamed |= {piece: piece for piece in named}
            else:
                columns = coding.columns_of_factor(k, self._first_values, self.n)
                for piece in (own for own in columns if own in named):
                    renamed[piece] = self.add(piece, columns[piece], factor.variables)
        return [":".join(renamed[p] for p in factors_in_name(name)) for name in coding.names]

    def of_expression(self, expression: Expression) -> str:
        """Such as an offset."""
        if self.time_name in expression.variables:
            return self._in_time(expression, learnt={})
        values = expression.evaluate(self._first_values) * np.ones(self.n)
        return self.add("offset", values, expression.variables)

    def _of_counts(self, factor: Expression, coding: Coding, k: int, piece: str) -> str:
        """One column of a term that has a count of earlier events."""
        self._keep(name for name in factor.variables if name not in self.counts)
        column = piece.removeprefix(factor.name)
        if not (levels := coding.levels[k]):
            return _stated(factor, coding.learnt[k], min(self.counts)) + column
        if column in ("", "[TRUE]"):  # It is true or false.
            return factor.text
        if levels.contrasts != "treatment" or not factor.name.startswith(("factor(", "as.factor(")):
            raise InputError(f"A design cannot state {factor.text}. Write it with factor() or I().")
        return f"I({factor.tree.arguments[0].text} == {column[1:-1]})"

    def _held(self, term: str, factor: Expression, learnt: dict) -> str:
        """Otherwise each event might raise the hazard of the next without end."""
        for name in sorted(self.counts.intersection(factor.variables)):
            most = self._most_seen[name]
            if len(factor.variables) == 1:
                at_most, beyond = factor.evaluate(
                    {name: np.array([most, 1000.0])}, unchecked() | learnt
                )
                if np.array_equal(at_most, beyond):
                    continue
            self.held[name] = most
            term = re.sub(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", f"pmin({name}, {most})", term)
        return term

    def _is_kept(self, coding: Coding, k: int) -> bool:
        factor = coding.terms.factors[k]
        levels = coding.levels[k]
        if any(coding.learnt[k].values()) or not all(map(_PLAIN_NAME.fullmatch, factor.variables)):
            return False
        if not self._reserved.isdisjoint(factor.variables):
            return False
        if not levels:
            return not any(is_text(self._first_values[name]) for name in factor.variables)
        _, in_order = distinct_labels(np.array(levels.names, object))
        are_words = all(_PLAIN_NAME.match(level) and "]" not in level for level in levels.names)
        is_treatment = levels.contrasts == "treatment" and levels.names == in_order
        return factor.is_column and is_treatment and are_words

    def _keep(self, names: Iterable[str]) -> None:
        self._covariates |= {name: self._first_values[name] for name in names}

    def _in_time(self, factor: Expression, learnt: dict) -> str:
        """With `time` for the time, and a spline's knots stated."""
        self._keep(name for name in factor.variables if name != self.time_name)
        text = _stated(factor, learnt, self.time_name)
        name = re.escape(self.time_name)
        return re.sub(rf"`{name}`|(?<![\w.]){name}(?![\w.(])", "time", text)


def of_time_function(function: TimeFunction) -> str:
    """The design's term for one column of a tt()."""
    assert isinstance(function.basis, Coding)
    (call,) = function.basis.terms.factors
    inner = parse_expression(call.tree.arguments[0].text)
    column = function.name.removeprefix(call.name)
    learnt = function.basis.learnt[0]
    if list(learnt) == [inner.text] and re.match(r"cut\([^,]+,[^,]*\bc\(", inner.text):
        return function.name  # Its breaks are stated already.
    return f"tt({_stated(inner, learnt, RUNNING_TIME)}){column}"


def _stated(factor: Expression, learnt: dict, time_name: str) -> str:
    """A function of time, with any knots that it learnt."""
    text = factor.text
    tree = factor.tree
    by_call = {call: found for call, found in learnt.items() if found and "levels" not in found}
    if list(by_call) == [tree.text] and "knots" in by_call[tree.text]:
        knots = by_call[tree.text]["knots"]
        order = int(np.count_nonzero(knots == knots[0]))
        arguments = [tree.arguments[0].text]
        if len(inner := knots[order:-order]):
            arguments.append(f"knots = {_vector(inner)}")
        if order != 4:
            arguments.append(f"degree = {order - 1}")
        pairs = zip(tree.keywords, tree.arguments, strict=True)
        arguments += [f"intercept = {a.text}" for key, a in pairs if key and key[0] == "i"]
        text = f"{tree.value}({', '.join(arguments)}, Boundary.knots = {_vector(knots[[0, -1]])})"
    elif by_call:
        raise InputError(
            f"A design cannot state {factor.text}, which depends on the data. Fit the same "
            f"curve with plain terms, such as I({time_name}^2), or with ns()."
        )
    return text


def _vector(values: Any) -> str:
    return f"c({', '.join(f'{value:.6g}' for value in values)})"


def _are_same(first: Any, second: Any) -> bool:
    return not is_text(first) and np.array_equal(first, second, equal_nan=True)


def formula_terms(terms: Iterable[str]) -> list[str]:
    """A design's terms as a model writes them, with one for all the columns of a factor."""
    whole = [":".join(re.sub(r"\[.*\]$", "", p) for p in factors_in_name(t)) for t in terms]
    return list(dict.fromkeys(whole))


def formula_of(terms: Iterable[str], *, has_intercept: bool = False) -> str:
    """The right side that gives a design's terms. A hazard has an intercept without listing it."""
    listed = list(terms)
    others = [term for term in formula_terms(listed) if term != "Intercept"]
    if not (has_intercept or "Intercept" in listed):
        others.insert(0, "0")
    return " + ".join(others) or "1"
