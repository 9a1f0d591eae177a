"""A study once it is checked: scenarios, each with a design or real data, and its methods."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from jmsim.data.formula.formulas import in_any_order
from jmsim.designs.base import Design
from jmsim.fingerprint import file_fingerprint, fingerprint, source_fingerprint
from jmsim.specs.base import ModelSpec
from jmsim.study.definition.curves import CurveSpec
from jmsim.study.definition.estimands import Estimands, Function
from jmsim.study.definition.other_specs import CommandMethod, FunctionMethod, UsersDesign
from jmsim.study.definition.spec import ParameterSpec, SampleSizeSpec, ScenarioSpec, StudySpec
from jmsim.study.names import SCORING, distinct, listed
from jmsim.study.paths import file_name

_SIMULATING = "jmsim.study.running.simulating"
_FITTING = "jmsim.study.running.fitting"


@dataclass(kw_only=True)
class Method:
    name: str
    spec: ModelSpec | FunctionMethod | CommandMethod
    note: str | None
    estimands: Estimands
    files: list[Path]
    """The user's code."""
    truth: dict[str, float] = field(default_factory=dict)
    """True values for this method alone, where it estimates something else than the others."""
    has_limit: bool = False
    """Whether its true values are what it converges to."""
    is_optional: bool = False

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.spec, ModelSpec)

    @property
    def id_column(self) -> str:
        return self.spec.id if isinstance(self.spec, ModelSpec) else "id"

    @property
    def modules(self) -> list[str]:
        """The parts of jmsim that run it."""
        scoring = [SCORING] if self.estimands.scores else []
        if isinstance(self.spec, ModelSpec):
            return [_FITTING, fitter_module(self.spec), *scoring]
        return [_FITTING, *_called_by_users_code(self.files), *scoring]

    @cached_property
    def folder(self) -> str:
        """Changes with anything that could change this method's estimates."""
        settings = self.spec.model_dump(exclude={"fit": {"threads", "progress"}})
        asked = self.estimands.settings
        return _hashed_folder(self.name, [settings, asked], self.modules, self.files)


@dataclass(kw_only=True)
class Scenario:
    name: str
    spec: ScenarioSpec
    design: Design | UsersDesign | None
    """None for real data."""
    replicates: int
    stream: tuple[int, str]
    """The seed and the study's name."""
    files: list[Path]
    """The user's code, or the real data."""
    grid: str | None = None
    """The name of the grid that it belongs to."""
    levels: dict[str, str] = field(default_factory=dict)
    """Its level on each axis of that grid."""
    methods: dict[str, Method] = field(default_factory=dict)
    null_design: Design | None = None
    """As the study's `sample_size` states it."""
    tables_read: dict[str, Any] = field(default_factory=dict, repr=False)
    """Real data by the name of their id column, kept since all its methods ask for them."""

    @property
    def truth(self) -> dict[str, float]:
        of_design = self.design.truth if self.design else {}
        return of_design | self.spec.truth

    @cached_property
    def true_names(self) -> list[str]:
        """The parameters for which the design or the study file states a true value."""
        of_methods = [name for method in self.methods.values() for name in method.truth]
        return distinct([*self.truth, *of_methods])

    @property
    def modules(self) -> list[str]:
        """The parts of jmsim that read or draw its datasets."""
        if self.design is None:
            return ["jmsim.study.definition.real_data", "jmsim.data.data_files"]
        if isinstance(self.design, UsersDesign):
            return [_SIMULATING, *_called_by_users_code(self.files)]
        return [_SIMULATING, type(self.design).__module__]

    @cached_property
    def folder(self) -> str:
        """Changes with anything that could change this scenario's datasets."""
        if self.design is None:
            about_reading = {"where", "decimal", "encoding", "sheet", "survival_sheet"}
            settings = self.spec.model_dump(include=about_reading)
        else:
            settings = self.design.model_dump(exclude={"truth"})
        return _hashed_folder(self.name, [self.stream, settings], self.modules, self.files)


@dataclass(kw_only=True)
class Study:
    name: str
    path: Path
    spec: StudySpec
    seed: int
    scenarios: dict[str, Scenario] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    """The study file, and those of the printed values."""
    sample_size: SampleSizeSpec | None = None
    """The spec's, with any replicates that the configuration gives."""
    functions: dict[str, Function] = field(default_factory=dict)
    """The expressions among its `parameters`."""
    skipped: set[tuple[str, str]] = field(default_factory=set)
    """The scenario and the name of each optional method that is not run."""

    def skip_optional_methods(self) -> None:
        """A scenario that has no other method goes with them."""
        for name, scenario in list(self.scenarios.items()):
            optional = [own.name for own in scenario.methods.values() if own.is_optional]
            self.skipped |= {(name, method) for method in optional}
            scenario.methods = {k: own for k, own in scenario.methods.items() if k not in optional}
            if not scenario.methods:
                del self.scenarios[name]

    @property
    def title(self) -> str:
        return self.spec.title or self.name

    @property
    def folder(self) -> str:
        return file_name(self.name)

    @property
    def methods(self) -> list[Method]:
        """Those of every scenario, so a name may come several times."""
        return [method for s in self.scenarios.values() for method in s.methods.values()]

    @property
    def test_names(self) -> list[str]:
        return distinct(test for method in self.methods for test in method.estimands.tests)

    @property
    def declared_names(self) -> list[str]:
        """The parameters that the study file itself gives a table to name."""
        with_truth = [name for scenario in self.scenarios.values() for name in scenario.true_names]
        return distinct(["model", *self.parameters, *self.test_names, *with_truth])

    @property
    def n_fits(self) -> int:
        return sum(s.replicates * len(s.methods) for s in self.scenarios.values())

    @cached_property
    def fingerprint(self) -> str:
        """Changes with the study's files, and with which estimates it has."""
        estimates = [
            (scenario.folder, scenario.replicates, method.folder)
            for scenario in self.scenarios.values()
            for method in scenario.methods.values()
        ]
        return fingerprint(
            [file_fingerprint(file) for file in self.files], estimates, self.sample_size
        )

    @cached_property
    def parameters(self) -> dict[str, ParameterSpec]:
        """The study's own names for parameters."""
        found = {}
        for name, given in self.spec.parameters.items():
            if isinstance(given, CurveSpec):  # Fits store it under the study's name.
                found[name] = ParameterSpec(of=name, symbol=given.symbol)
            else:
                found[name] = ParameterSpec(of=given) if isinstance(given, str) else given
        return found

    @property
    def curves(self) -> dict[str, CurveSpec]:
        """Those of its `parameters` that are a population's curves or contrasts."""
        return {k: own for k, own in self.spec.parameters.items() if isinstance(own, CurveSpec)}

    def names_of(self, parameter: str) -> list[str]:
        """What fits may call a parameter of the study."""
        if parameter in self.parameters:
            return listed(self.parameters[parameter].of)
        return [parameter]

    @cached_property
    def _spellings(self) -> dict[tuple[str, ...], str]:
        true = [name for scenario in self.scenarios.values() for name in scenario.true_names]
        aliased = [name for alias in self.parameters for name in self.names_of(alias)]
        return {in_any_order(name): name for name in aliased + true}

    def spelt(self, parameter: str) -> str:
        """A parameter with its interaction in the study's order, which a formula need not keep."""
        if parameter in self.functions:
            return parameter
        return self._spellings.get(in_any_order(parameter), parameter)

    def reference_in(self, scenario: str) -> str:
        """The method that the others are paired with, whether or not the optional ones are run."""
        methods = self.scenarios[scenario].methods
        if self.spec.reference in methods:
            return self.spec.reference
        always_run = [name for name, method in methods.items() if not method.is_optional]
        return (always_run or list(methods))[0]

    def label(self, name: str) -> str:
        return self.spec.labels.get(name, name)

    def chosen(self, names: list[str]) -> list[Scenario]:
        """The scenarios that have one of these names, or belong to a grid that has."""
        return [s for name in names for s in self.scenarios.values() if name in (s.name, s.grid)]


def fitter_module(spec: ModelSpec) -> str:
    """A spec imports its fitter by name, which no hash would follow."""
    return spec.home.partition(":")[0]


def _called_by_users_code(files: list[Path]) -> list[str]:
    """Code that mentions jmsim may call any of its readers, designs and models."""
    mentions_jmsim = any(b"jmsim" in file.read_bytes() for file in files)
    return ["jmsim.data", "jmsim.designs", "jmsim.api", "jmsim.fitting"] if mentions_jmsim else []


def _hashed_folder(name: str, settings: Any, modules: list[str], files: list[Path]) -> str:
    contents = [file_fingerprint(file) for file in files]
    digits = fingerprint(name, settings, source_fingerprint(*modules), contents)
    return f"{file_name(name)}-{digits}"
