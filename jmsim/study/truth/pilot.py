"""A pilot sample from a design, with a method's model set up on it but not fitted."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.data.table import Table
from jmsim.designs.base import Design
from jmsim.designs.cohort import Cohort
from jmsim.designs.terms import Columns
from jmsim.errors import FitError, InputError
from jmsim.fitting.model import Model
from jmsim.specs.base import ModelSpec
from jmsim.structure.markers import Regressors
from jmsim.structure.parameters import Parameter
from jmsim.study.truth.linear import Term

_SUBJECTS = (600, 6000, 60_000)  # More are drawn only where a level or a cause is rare.
_TIMES_FOR_EACH = 4
_IN_A_PIECE = np.array([0.03, 0.21, 0.47, 0.76, 0.98])


@dataclass
class Truth:
    """What a method's estimates are judged against."""

    values: dict[str, float] = field(default_factory=dict)
    """By the names that the method gives its parameters."""
    lacking: list[str] = field(default_factory=list)
    """The parts of the design that it leaves out or misstates."""
    reasons: list[str] = field(default_factory=list)
    """Sentences on why some parameters have no true value, and on slips."""

    @property
    def notes(self) -> list[str]:
        """For `jmsim try`, and under each table."""
        if not self.lacking:
            return self.reasons
        parts = dict.fromkeys(map(_without_column, self.lacking))
        lacking = f"The method omits or misspecifies {'; and '.join(parts)}."
        if not self.values:
            return self.reasons or [f"{lacking} None of its parameters has a true value."]
        consequence = (
            "Its bias is measured against the design's values, and so includes the effect of this "
            "misspecification."
        )
        return [f"{lacking} {consequence}", *self.reasons]

    def add(self, parameters: Iterable[Parameter], values: Iterable[float]) -> None:
        """NaN stands for none."""
        pairs = zip(parameters, values, strict=True)
        self.values |= {p.name: float(value) for p, value in pairs if np.isfinite(value)}


def _without_column(text: str) -> str:
    """So that a note names a spline once. A pair of columns keeps its numbers."""
    shortened, count = re.subn(r"(\b[bn]s\(.*?\))\[\d+\]", r"\1", text)
    return shortened if count == 1 else text


class PilotSample:
    def __init__(self, design: Design, spec: ModelSpec, seed: int) -> None:
        """Raises what the model would say of the largest sample, if it takes none."""
        self.design = design
        self.population = design.population
        self.rng = np.random.default_rng(seed)
        for size in _SUBJECTS:
            self.visits, self.rows = design.model_copy(update={"subjects": size}).draw(self.rng)
            tables = Table(self.visits, "the visits"), Table(self.rows, "the subjects")
            try:
                self.model = Model.from_spec(spec, *tables)
            except (InputError, FitError):
                if size == _SUBJECTS[-1]:
                    raise
                continue
            if _has_every_level(design, self.rows):
                break
        self.structure = self.model.structure
        ids = self.rows["id"]
        self.first_rows: Ints = np.flatnonzero(np.append(True, ids[1:] != ids[:-1]))
        self.last_rows: Ints = np.append(self.first_rows[1:], len(ids)) - 1
        self.n = len(self.first_rows)
        # Two predictors that agree at random values of b are the same function of it.
        b = self.rng.standard_normal((self.n, len(self.population.structure.effects.names)))
        self.cohort = Cohort(self.population, self._drawn(), design.switches, b)

    def _drawn(self) -> Columns:
        """By subject, each covariate; or for a switch, the time at which it is seen to turn on."""
        rows = self.rows
        drawn = {name: rows[name][self.first_rows] for name in rows if name != "time"}
        for name in self.design.switches:
            is_on = rows[name] == 1
            drawn[name] = np.full(self.n, np.inf)
            np.minimum.at(drawn[name], rows["id"][is_on] - 1, rows["start"][is_on])
        if process := self.population.structure.process:  # Each has its count at its last row.
            for cause, name in process.count_names.items():
                counts = process.earlier_events(cause, rows["id"], rows[self.design.status_name])
                drawn[name] = 1.0 * counts[self.last_rows]
        return drawn

    def name_counts(self, drawn_causes: Mapping[str, str]) -> None:
        """Give the cohort the method's counts of earlier events, from its causes' matches."""
        process = self.population.structure.process
        of_design = process.count_names if process else {}
        drawn = self.cohort.drawn
        for cause, name in self.structure.count_names.items():
            same = of_design.get(drawn_causes.get(cause, ":"))
            drawn[name] = drawn[same] if same else self.rng.integers(3, size=self.n) * 1.0

    def times(self, start: float, end: float, knots: Iterable[float] = ()) -> Floats:
        """(a few, subjects), from a small set that has several between any two knots."""
        inner = [knot for knot in (*knots, (start + end) / 2) if start < knot < end]
        bounds = np.unique([start, *inner, end])
        pool = bounds[:-1, None] + np.diff(bounds)[:, None] * _IN_A_PIECE
        return self.rng.choice(pool.ravel(), (_TIMES_FOR_EACH, self.n))

    def columns_at(self, times: Floats, held_at: Floats | None = None) -> Columns:
        """Flat: every subject at the first row of times, then at the second, and so on."""
        everyone = np.arange(self.n)
        covariates = self.cohort.covariates(everyone, times if held_at is None else held_at)
        shape = (len(times), self.n)
        columns = covariates | {"time": times}
        return {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}

    def absent_covariates(self, used: Iterable[str], columns: Columns) -> list[Term]:
        """The design's covariates that a predictor leaves out. Each has the coefficient 0 in it."""
        counts = (columns.keys() & self.structure.count_names.values()) - set(used)
        terms = [Term(name, columns[name], 0.0) for name in sorted(counts)]
        for name in sorted(self.design.covariates.keys() - set(used)):
            if self.design.covariates[name].has_labels:
                levels = np.unique(columns[name])
                terms += [Term(name, 1.0 * (columns[name] == level), 0.0) for level in levels[1:]]
            else:
                terms.append(Term(name, np.asarray(columns[name], float), 0.0))
        return terms

    @property
    def subject_places(self) -> Ints:
        """Where each of the method's subjects stands among the design's."""
        return self.model.data.ids.astype(np.int64) - 1

    def outcomes_among(self, variables: Iterable[str]) -> list[str]:
        outcomes = [*self.design.marker_names, self.design.status_name]
        if self.population.structure.interval_cause is not None:
            outcomes += ["left", "right"]
        return [name for name in variables if name in outcomes]


def matrix_of(regressors: Regressors, columns: Columns) -> Floats:
    return regressors.matrix(columns, len(columns["time"]))


def _has_every_level(design: Design, rows: Columns) -> bool:
    """Of the covariates with labels, each of whose levels has a column of its own."""
    labelled = {name: keys for name, keys in design.covariates.items() if keys.has_labels}
    return all(len(set(rows[name])) == len(keys.levels) for name, keys in labelled.items())
