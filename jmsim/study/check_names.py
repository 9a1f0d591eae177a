"""Checks that the names a study's tests, tables and figures use are those of something."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property

from jmsim.data.documents import Document, Place
from jmsim.data.formula.formulas import in_any_order
from jmsim.designs.base import Design
from jmsim.errors import InputError, suggestion
from jmsim.structure.parameters import COMPONENTS
from jmsim.study.definition import table_layout
from jmsim.study.definition.faults import StudyFaults
from jmsim.study.definition.real_data import read_real_data, rows_where
from jmsim.study.definition.score_names import SCORED_MEASURES, score_name
from jmsim.study.definition.spec import FigureSpec, SampleSizeSpec, TableSpec
from jmsim.study.definition.study import Study
from jmsim.study.labels import loose_labels
from jmsim.study.names import MEASURES_OF_FITS, CellKey, Names, blocks, distinct, listed
from jmsim.study.paths import file_name
from jmsim.study.performance import measures
from jmsim.study.verdicts import conditions
from jmsim.study.verdicts.published import Published

_FIGURES_OF_REAL_DATA = ("profiles", "kaplan-meier", "predictions")
_MOST_SCENARIOS_SEARCHED = 100


def check_names(
    document: Document, study: Study, published: Published | None, faults: StudyFaults
) -> None:
    @contextmanager
    def at(*place: str | int) -> Iterator[None]:
        with faults.noting(), document.at(*place):
            yield

    spec = study.spec
    printed = published.cells if published else []
    not_run = published.not_run if published else []
    checker = _Checker(study, printed_tables={cell.table for cell in [*printed, *not_run]})
    if spec.reference:
        with at("reference"):
            _expect("method", spec.reference, checker.methods)
            if any(own.is_optional and own.name == spec.reference for own in study.methods):
                raise InputError(
                    f"'{spec.reference}' is the reference of the other methods, so it cannot be "
                    "optional."
                )
    for place, terms in _tests_by_place(study):
        with at(*place):
            for term in listed(terms):
                checker.tested_parameter(term)
    if spec.scores and not any(method.estimands.scores for method in study.methods):
        with at("scores"):
            raise InputError(
                "no method predicts. Use joint, mixture, copula, landmark-cox, landmark-mixed or "
                "truth, or give your own predicts: true."
            )
    if spec.sample_size:
        with at("sample_size"):
            checker.sample_size(spec.sample_size)
    for measure, wanted in spec.precision.items():
        with at("precision", measure):
            _expect("measure", measure, measures.MEASURES)
            if measure == "seconds":
                raise InputError(
                    "fitting times differ from run to run, so the number of replicates would "
                    "differ too."
                )
            for name in wanted if isinstance(wanted, dict) else ():
                checker.tested_parameter(name)
    for alias in study.parameters:
        with at("parameters", alias):
            for text in study.names_of(alias):
                checker.expression(text)
    for alias, curve in study.curves.items():
        # Like a parameter, it may be missing from some scenarios, but not from all.
        designs = [scenario.design for scenario in study.scenarios.values()]
        found = [curve.fault_in(own) if isinstance(own, Design) else None for own in designs]
        if found and all(found):
            with at("parameters", alias):
                raise InputError(found[0])
    with at("published"):
        for cell in printed:
            checker.cell(cell.key)
        for inferred in published.spec.inferred.values() if published else ():
            for name in [*inferred.as_stated, *inferred.as_stated.values()]:
                _expect("scenario", name, study.scenarios)
    for label in loose_labels(study):
        if not checker.may_be_parameter(label.name):  # Those are checked once the fits are in.
            with at(*label.place):
                raise InputError(label.complaint())
    for name, table in (spec.tables or {}).items():
        with at("tables", name):
            checker.table(table)
    for name, figure in (spec.figures or {}).items():
        with at("figures", name):
            checker.figure(figure)
    with at("tables"):
        _check_file_names(spec.tables or {})
    with at("figures"):
        _check_file_names(spec.figures or {})


def _tests_by_place(study: Study) -> list[tuple[Place, Names]]:
    found: list[tuple[Place, Names]] = [
        (["tests", test], terms) for test, terms in study.spec.tests.items()
    ]
    for entry, scenario in study.spec.scenarios.items():
        tests = scenario.tests if scenario else {}
        found += [(["scenarios", entry, "tests", test], terms) for test, terms in tests.items()]
    return found


def _score_names(study: Study) -> list[str]:
    names = []
    for scenario in study.scenarios.values():
        design = scenario.design
        causes = [*(getattr(design, "hazards", None) or getattr(design, "causes", None) or [None])]
        for method in scenario.methods.values():
            if scores := method.estimands.scores:
                names += [
                    score_name(measure, cause, landmark, horizon)
                    for landmark, horizons in scores.by_landmark().items()
                    for horizon in horizons
                    for cause in [*causes, *filter(None, getattr(method.spec, "hazards", ()))]
                    for measure in SCORED_MEASURES
                ]
    return names


def _check_file_names(names: Collection[str]) -> None:
    if len({file_name(name).lower() for name in names}) < len(names):
        raise InputError(
            "two names differ only in case, which some file systems cannot tell apart."
        )


def _expect(what: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise InputError(f"there is no {what} '{name}'. {suggestion(name, known)}")


class _Checker:
    """Each method raises if what it is given uses a name that the study lacks."""

    def __init__(self, study: Study, printed_tables: set[str]) -> None:
        self.study = study
        self.printed_tables = printed_tables
        scenarios = study.scenarios.values()
        self.methods = distinct(method.name for method in study.methods)
        self.measures = measures.labels()
        self.grids = distinct(scenario.grid for scenario in scenarios if scenario.grid)
        self.axes = distinct(axis for scenario in scenarios for axis in scenario.levels)
        self.parameters = distinct([*study.declared_names, *_score_names(study)])
        self.has_users_methods = not all(method.is_built_in for method in study.methods)
        self.has_only_our_designs = all(isinstance(s.design, Design) for s in scenarios)

    def parameter(self, name: str) -> None:
        spelt = self.study.spelt(name)
        if spelt != name:
            raise InputError(f"write '{name}' as the design does: '{spelt}'.")
        self._plausible_parameter(name)

    def tested_parameter(self, name: str) -> None:
        """A test with a misspelt term would vanish without a word, so be strict where we can."""
        self._plausible_parameter(name)
        if self.has_only_our_designs and not self.has_users_methods:
            self._known_parameter(name)

    def sample_size(self, wanted: SampleSizeSpec) -> None:
        study = self.study
        if wanted.smallest >= wanted.largest:
            raise InputError("smallest should be below largest.")
        if not any(scenario.design for scenario in study.scenarios.values()):
            raise InputError("this needs a scenario that is simulated.")
        named = [*study.spec.tests, *(t for s in study.scenarios.values() for t in s.spec.tests)]
        if wanted.test not in named and not self.has_users_methods:
            true_names = [name for s in study.scenarios.values() for name in s.true_names]
            known = distinct([*named, *study.parameters, *true_names])
            if study.spelt(wanted.test) not in known:
                _expect("test or parameter", wanted.test, [*known, *self.fitted_names])

    def expression(self, text: str) -> None:
        function = self.study.functions.get(text)
        if function and text not in self.parameters and self.has_only_our_designs:
            for term in function.derived.terms:
                self.tested_parameter(term)

    def _plausible_parameter(self, name: str) -> None:
        """Only a fit knows all its parameters, so a name of the right form passes."""
        if name.startswith("test:"):
            raise InputError(f"name a test without the prefix: '{name.removeprefix('test:')}'.")
        if not self.may_be_parameter(name):
            self._known_parameter(name)

    def may_be_parameter(self, name: str) -> bool:
        return self.has_users_methods or name.partition(":")[0] in COMPONENTS

    @cached_property
    def fitted_names(self) -> list[str]:
        """The methods' parameters that have true values. Few studies need this slow search."""
        from jmsim.study.truth.conversion import truth_of

        scenarios = list(self.study.scenarios.values())[:_MOST_SCENARIOS_SEARCHED]
        truths = [truth_of(s, method) for s in scenarios for method in s.methods.values()]
        return distinct(name for truth in truths for name in truth.values)

    def _known_parameter(self, name: str) -> None:
        if self.study.spelt(name) in self.parameters:
            return
        fitted = self.fitted_names
        if in_any_order(name) in map(in_any_order, fitted):
            return
        try:
            _expect("parameter", self.study.spelt(name), distinct([*self.parameters, *fitted]))
        except InputError as error:
            raise InputError(f"{error} Declare any other under `parameters`.") from None

    def cell(self, key: CellKey) -> None:
        _expect("scenario", key.scenario, self.study.scenarios)
        if key.method or key.measure != "true":
            _expect("method", key.method, self.methods)
        _expect("measure", key.measure, self.measures)
        self.parameter(key.parameter)
        if key.measure in MEASURES_OF_FITS and key.parameter != "model":
            raise InputError(
                f"{key.measure} describes a fit as a whole, so its parameter is `model`."
            )

    def table(self, table: TableSpec) -> None:
        if table.count:
            self._table_of_counts(table)
            return
        if table.published:
            _expect("published table", table.published, self.printed_tables)
        for key in table_layout.every_key(self.study, table):
            _check_complete(key)
            self.cell(key)
        for by_measure in (table.digits, table.scale):
            for name in by_measure if isinstance(by_measure, dict) else ():
                _expect("measure", name, self.measures)
        for claim in table.claims:
            conditions.check_expression(claim.check)
            for name in claim.cells:
                _expect("key", name, CellKey._fields)

    def _table_of_counts(self, table: TableSpec) -> None:
        real = {name: s for name, s in self.study.scenarios.items() if not s.design}
        name = table.scenario or ""
        _expect("scenario on real data", name, real)
        data, subjects = read_real_data(real[name], self.study.path.parent, "id")
        for block in blocks(table.rows) + blocks(table.columns):
            for condition in block.values():
                rows_where(str(condition), subjects or data)

    def figure(self, figure: FigureSpec) -> None:
        for name in listed(figure.scenario):
            _expect("scenario", name, [*self.study.scenarios, *self.grids])
        for name in listed(figure.method):
            _expect("method", name, self.methods)
        for name in listed(figure.parameter):
            self.parameter(name)
        for name in listed(figure.measure):
            _expect("measure", name, self.measures)
        if figure.x:
            _expect("axis", figure.x, self.axes)
        if figure.kind == "power" and not (self.study.test_names or figure.parameter):
            raise InputError("this kind needs `tests` in the study, or a `parameter`.")
        if figure.kind == "scatter" and len(self.methods) < 2:
            raise InputError("this kind needs two methods.")
        if figure.kind == "sample-size" and not self.study.sample_size:
            raise InputError("this kind needs `sample_size` in the study.")
        if figure.kind == "nested-loop" and not self.grids:
            raise InputError("this kind needs a scenario with a `grid`.")
        if figure.kind == "agreement" and not self.study.spec.published:
            raise InputError("this kind needs `published` values.")
        if figure.kind in _FIGURES_OF_REAL_DATA:
            self._figure_of_real_data(figure)

    def _figure_of_real_data(self, figure: FigureSpec) -> None:
        chosen = self.study.chosen(listed(figure.scenario))
        if len(chosen) != 1 or chosen[0].design or not figure.method:
            raise InputError(
                "this kind needs one scenario on real data, and a method for its formulas."
            )
        built_in = [name for name, method in chosen[0].methods.items() if method.is_built_in]
        for name in listed(figure.method):
            _expect("built-in method", name, built_in)
        if figure.kind == "predictions" and not figure.subjects:
            raise InputError("predictions need `subjects`.")


def _check_complete(key: CellKey) -> None:
    for part, name in key._asdict().items():
        is_needed = part != "method" or key.measure != "true"
        if is_needed and not name:
            raise InputError(f"neither the table, its rows nor its columns say which {part}.")
