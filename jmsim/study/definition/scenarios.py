"""From the entries under `scenarios` in a study file to Scenarios, with designs and methods."""

from pathlib import Path
from typing import Any

from jmsim.data.datasets import DATASETS
from jmsim.data.documents import Document
from jmsim.designs.base import Design
from jmsim.designs.joint import JointDesign
from jmsim.designs.kinds import DESIGNS
from jmsim.errors import InputError, notices, quietly, suggestion
from jmsim.specs.base import ModelSpec
from jmsim.specs.fit_options import FrailtyOptions, TrueStart, WithStart
from jmsim.specs.models import MODELS, LandmarkMixedSpec
from jmsim.structure.effects import FRAILTY
from jmsim.study.definition import users_files
from jmsim.study.definition.estimands import Estimands
from jmsim.study.definition.faults import StudyFaults
from jmsim.study.definition.other_specs import (
    CommandDesign,
    CommandMethod,
    FunctionDesign,
    FunctionMethod,
    TrueModelSpec,
    UsersCode,
    UsersCommand,
    UsersDesign,
    UsersFunction,
    UsersMethod,
)
from jmsim.study.definition.overrides import (
    MOST_SCENARIOS,
    Override,
    blame,
    expand_grid,
    merge,
    parse_merged,
)
from jmsim.study.definition.real_data import read_real_data
from jmsim.study.definition.spec import OfAnyMethod, ScenarioSpec, ScoresSpec
from jmsim.study.definition.study import Method, Scenario, Study
from jmsim.study.names import distinct, listed

METHODS: dict[str, type[ModelSpec]] = MODELS | {"truth": TrueModelSpec}
_KEYS_OF_CODE = {"function", "command"}


class ScenarioBuilder:
    """Adds scenarios to a study. `replicates` is in place of any that the file gives."""

    def __init__(
        self, document: Document, study: Study, replicates: int | None, faults: StudyFaults
    ) -> None:
        self.faults = faults
        self.document = document
        self.study = study
        self.replicates = replicates
        self.folder = study.path.parent

    def add(self, entry: str, spec: ScenarioSpec) -> None:
        """An entry with a grid gives several scenarios."""
        if spec.dataset or spec.data or spec.survival_data:
            self._add_real(entry, spec)
        else:
            self._add_simulated(entry, spec)

    def _add_real(self, entry: str, spec: ScenarioSpec) -> None:
        if misplaced := spec.model_fields_set & {"design", "grid", "replicates"}:
            message = "a scenario on real data is fitted once, as it is."
            raise self.document.error(["scenarios", entry, min(misplaced)], message)
        scenario = Scenario(
            name=entry,
            spec=spec,
            design=None,
            replicates=1,
            stream=(self.study.seed, self.study.name),
            files=[DATASETS[spec.dataset]] if spec.dataset else spec.paths(self.folder),
        )
        self._add_with_methods(entry, scenario)

    def _add_simulated(self, entry: str, spec: ScenarioSpec) -> None:
        if spec.where:
            raise self.document.error(["scenarios", entry, "where"], "this is for real data only.")
        shared = Override(["design"], self.study.spec.design)
        of_scenario = Override(["scenarios", entry, "design"], spec.design)
        # A scenario's own code owes nothing to the study's design.
        brings_code = (_KEYS_OF_CODE - shared.settings.keys()) & of_scenario.settings.keys()
        base = [of_scenario] if brings_code else [shared, of_scenario]
        for point in expand_grid(self.document, entry, spec.grid, base):
            design = None
            with self.faults.noting():
                design = self._design(point.overrides, point.name)
            if design is None:
                self._check_methods_alone(entry, spec)
                continue
            is_users = isinstance(design, UsersDesign)
            scenario = Scenario(
                name=point.name,
                spec=spec,
                design=design,
                replicates=self.replicates or spec.replicates or self.study.spec.default_replicates,
                stream=(self.study.seed, self.study.name),
                files=self._code_files(design, point.overrides) if is_users else [],
                grid=entry if point.levels else None,
                levels=point.levels,
            )
            with self.faults.noting():
                scenario.null_design = self._null_design(scenario)
            self._add_with_methods(entry, scenario)

    def _null_design(self, scenario: Scenario) -> Design | None:
        """Rates that were solved for stay as they are."""
        wanted = self.study.sample_size
        if wanted and not isinstance(scenario.design, Design):
            message = f"the scenario '{scenario.name}' has a design of your own, with no subjects."
            raise self.document.error(["sample_size"], message)
        if not (wanted and wanted.under_null and isinstance(scenario.design, Design)):
            return None
        overrides = [
            Override(["design"], scenario.design.settings()),
            Override(["sample_size", "under_null"], wanted.under_null),
        ]
        return self._design(overrides, scenario.name)

    def _design(self, overrides: list[Override], scenario_name: str) -> Any:
        settings = merge(overrides)
        kind: Any
        if "function" in settings:
            kind = FunctionDesign
        elif "command" in settings:
            kind = CommandDesign
        else:
            kind = self._kind_named(DESIGNS, settings, overrides)
        context = f" (in the scenario '{scenario_name}')"
        return parse_merged(self.document, kind, overrides, settings, context)

    def _kind_named(
        self, kinds: dict[str, Any], settings: dict[str, Any], overrides: list[Override]
    ) -> Any:
        """The class that the key `model` names. That key is left in its plain spelling."""
        name = str(settings.get("model", "joint")).lower()
        if name not in kinds:
            message = f"'{name}' is not known. {suggestion(name, kinds)}"
            raise blame(self.document, overrides, ["model"], message)
        settings["model"] = name
        return kinds[name]

    def _code_files(self, code: UsersCode, overrides: list[Override]) -> list[Path]:
        try:
            if isinstance(code, UsersCommand):
                key = "command"
                files = users_files.behind_command(code.command, self.folder)
                for name in code.unknown_names:
                    message = f"{{{name}}} is none of its options, so it is passed on as it is."
                    notices.warning("%s", blame(self.document, overrides, [key], message))
            else:
                assert isinstance(code, UsersFunction)
                key = "function"
                files = users_files.behind_function(code.function, self.folder)
            key = "depends"
            return files + [users_files.existing(name, self.folder) for name in code.depends]
        except InputError as error:
            raise blame(self.document, overrides, [key], str(error)) from None

    def _add_with_methods(self, entry: str, scenario: Scenario) -> None:
        study = self.study
        place = ["scenarios", entry]
        if scenario.name in study.scenarios:
            raise self.document.error(place, f"there are two scenarios called '{scenario.name}'.")
        if len(study.scenarios) == MOST_SCENARIOS:
            message = f"a study can have at most {MOST_SCENARIOS:,} scenarios."
            raise self.document.error(place, message)
        changes_by_method = self._changes_by_method(scenario.spec)
        if not changes_by_method:
            message = f"the scenario '{scenario.name}' has no methods."
            raise self.document.error(["methods"], message)
        tested = study.spec.tests | scenario.spec.tests
        if study.sample_size and study.sample_size.test not in tested:
            tested[study.sample_size.test] = study.sample_size.test
        tests = {test: list(map(study.names_of, listed(terms))) for test, terms in tested.items()}
        cause_codes = {}
        curves = study.curves
        if isinstance(scenario.design, Design) and curves:
            causes = scenario.design.population.structure.cause_labels
            cause_codes = {str(cause): code for code, cause in enumerate(causes, start=1)}
            curves = {k: own for k, own in curves.items() if not own.fault_in(scenario.design)}
        for name, changes in changes_by_method.items():
            with self.faults.noting():
                overrides = self._method_overrides(entry, name, changes)
                estimands = Estimands(
                    tests, study.functions, curves, cause_codes, level=study.spec.level
                )
                scenario.methods[name] = self._method(name, overrides, scenario, estimands)
        study.scenarios[scenario.name] = scenario

    def _method_overrides(self, entry: str, name: str, changes: dict | None) -> list[Override]:
        place = ["scenarios", entry, "methods"]
        shared = self.study.spec.methods
        if name not in shared and not changes:
            message = f"there is no method '{name}'. {suggestion(name, shared)}"
            raise self.document.error(place, message)
        return [
            Override(["methods", name], shared.get(name, {})),
            Override([*place, name], changes or {}),
        ]

    def _check_methods_alone(self, entry: str, spec: ScenarioSpec) -> None:
        """As far as that goes without a design."""
        for name, changes in self._changes_by_method(spec).items():
            with self.faults.noting():
                self._method_spec(self._method_overrides(entry, name, changes))

    def _changes_by_method(self, spec: ScenarioSpec) -> dict[str, dict[str, Any] | None]:
        if spec.methods is None:
            return dict.fromkeys(self.study.spec.methods)
        if isinstance(spec.methods, list):
            return dict.fromkeys(spec.methods)
        return spec.methods

    def _method_spec(self, overrides: list[Override]) -> Any:
        settings = {k: v for k, v in merge(overrides).items() if k not in OfAnyMethod.model_fields}
        kind: Any
        if "function" in settings:
            kind = FunctionMethod
        elif "command" in settings:
            kind = CommandMethod
        else:
            kind = self._kind_named(METHODS, settings, overrides)
        if kind is LandmarkMixedSpec and (scores := self.study.spec.scores):
            settings.setdefault("landmark", max(scores.by_landmark()))
        return parse_merged(self.document, kind, overrides, settings)

    def _method(
        self, name: str, overrides: list[Override], scenario: Scenario, estimands: Estimands
    ) -> Method:
        spec = self._method_spec(overrides)
        settings = {k: v for k, v in merge(overrides).items() if k in OfAnyMethod.model_fields}
        stated = parse_merged(self.document, OfAnyMethod, overrides, settings)
        if isinstance(spec, ModelSpec):
            spec = self._with_true_start(spec, overrides, scenario)
            if not isinstance(spec, TrueModelSpec):
                self._check_columns(spec, overrides, scenario)
            files = []
        else:
            if scenario.design is None:
                self._real_data(scenario, "id")  # Only to see that they can be read.
            files = self._code_files(spec, overrides)
        estimands = estimands._replace(scores=self._scores(spec, overrides, scenario))
        if stated.truth == "limit" and isinstance(scenario.design, UsersDesign):
            message = (
                f"the scenario '{scenario.name}' has a design of your own, which jmsim cannot make "
                "larger. State the true values."
            )
            raise blame(self.document, overrides, ["truth"], message)
        return Method(
            name=name,
            spec=spec,
            note=stated.note,
            is_optional=stated.optional,
            estimands=estimands,
            files=files,
            truth={} if stated.truth == "limit" else stated.truth,
            has_limit=stated.truth == "limit" and scenario.design is not None,
        )

    def _scores(
        self, spec: Any, overrides: list[Override], scenario: Scenario
    ) -> ScoresSpec | None:
        wanted = self.study.spec.scores
        if isinstance(spec, TrueModelSpec) and not (
            wanted and isinstance(scenario.design, JointDesign)
        ):
            message = "the true model needs a joint design, and `scores` in the study."
            raise blame(self.document, overrides, ["model"], message)
        if isinstance(spec, UsersMethod) and spec.predicts and not wanted:
            raise blame(self.document, overrides, ["predicts"], "this needs `scores` in the study.")
        if wanted and isinstance(scenario.design, UsersDesign):
            message = f"the scenario '{scenario.name}' has a design of your own, with no test sets."
            raise self.document.error(["scores"], message)
        if wanted and isinstance(scenario.design, Design):
            structure = scenario.design.population.structure
            if structure.interval_cause is not None or not structure.has_terminal_event:
                message = f"the scenario '{scenario.name}' has no exactly timed outcome to score."
                raise self.document.error(["scores"], message)
        return wanted if scenario.design and getattr(spec, "predicts", False) else None

    def _with_true_start(
        self, spec: ModelSpec, overrides: list[Override], scenario: Scenario
    ) -> ModelSpec:
        """Put the scenario's true values in place of `start: truth`."""
        if not isinstance(spec.fit, WithStart) or spec.fit.start != "truth":
            return spec
        if isinstance(spec.fit, FrailtyOptions):
            lacking = "" if FRAILTY.variances[0].name in scenario.truth else "frailty"
        else:
            lacking = "" if scenario.truth else "values"
        if lacking:
            message = f"the scenario '{scenario.name}' has no true {lacking}."
            raise blame(self.document, overrides, ["fit", "start"], message)
        options = spec.fit.model_copy(update={"start": TrueStart(scenario.truth)})
        return spec.model_copy(update={"fit": options})

    def _real_data(self, scenario: Scenario, id_name: str) -> tuple[Any, Any]:
        with self.document.at("scenarios", scenario.name):
            return read_real_data(scenario, self.folder, id_name)

    def _check_columns(
        self, spec: ModelSpec, overrides: list[Override], scenario: Scenario
    ) -> None:
        """A user's design is not checked: only running it, as `jmsim try` does, shows them."""
        if scenario.design is None:
            data, subjects = self._real_data(scenario, spec.id)
            with self.document.at(*overrides[-1].place), quietly():
                _check_real_data(spec, data, subjects)
        elif isinstance(scenario.design, Design):
            known = scenario.design.column_names
            faults = []
            has_events = any(own.observed != "visits" for own in spec.hazards.values())
            if has_events and not scenario.design.population.structure.hazards:
                message = f"the scenario '{scenario.name}' has no hazard, and so no events to fit."
                faults.append(str(blame(self.document, overrides, ["survival"], message)))
            for key, names in _columns_by_key(spec).items():
                for name in distinct(name for name in names if name not in known):
                    message = (
                        f"the scenario '{scenario.name}' has no column '{name}'. "
                        f"{suggestion(name, known)}"
                    )
                    faults.append(str(blame(self.document, overrides, [key], message)))
            if faults:
                raise InputError("\n".join(faults))


def _check_real_data(spec: ModelSpec, data: Any, subjects: Any) -> None:
    from jmsim.data.prepare import prepare
    from jmsim.data.table import for_each_marker

    formulas = spec.formulas()
    markers = [marker.name for marker in formulas.markers]
    prepare(formulas, for_each_marker(data, markers), subjects)


def _columns_by_key(spec: ModelSpec) -> dict[str, list[str]]:
    """The columns that each of a model's keys mentions."""
    formulas = spec.formulas()
    columns = {"id": [spec.id], "time": [spec.time], "longitudinal": [], "random": []}
    for marker in formulas.markers:
        columns["longitudinal"] += [*marker.response.variables, *marker.fixed.variables]
        columns["longitudinal"] += marker.offset.variables if marker.offset else ()
        if marker.random:
            columns["random"] += marker.random.variables
        for key, predictor in marker.others.items():
            columns.setdefault(key, []).extend(predictor.variables)
    columns["survival"] = [
        name
        for formula in formulas.hazards.values()
        for part in (*formula.outcomes, *formula.terms.factors, *formula.strata)
        for name in part.variables
    ]
    varying = [part.covariates for formula in formulas.hazards.values() for part in formula.varying]
    columns["association"] = []
    for text, terms in formulas.modifiers.items():
        columns["survival" if text in varying else "association"] += terms.variables
    if formulas.cause:
        columns["cause"] = list(formulas.cause.variables)
    counts = formulas.count_names.values()  # The fit works those out.
    return {key: [name for name in names if name not in counts] for key, names in columns.items()}
