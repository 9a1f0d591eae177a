"""The keys of a study file. docs/studies.md shows them in use."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, NonNegativeInt, Tag, model_validator

from jmsim.data.data_files import DataFiles
from jmsim.data.documents import Spec, problem
from jmsim.data.formula.expressions import parse_expression
from jmsim.designs.numbers import NonNegative, Number, Positive
from jmsim.prediction.horizons import Horizons, horizons_by_landmark
from jmsim.prediction.levels import DEFAULT_LEVEL
from jmsim.study.definition.curves import CurveSpec
from jmsim.study.names import Name, Names, Selection

MOST_REPLICATES = 1_000_000
_MOST_FOR_PRECISION = 10_000

Replicates = Annotated[int, Field(ge=1, le=MOST_REPLICATES)]
DEFAULT_DIGITS = 3
_Digits = Annotated[int, Field(ge=0, le=10)]
RowFilter = Annotated[str, AfterValidator(lambda text: parse_expression(text) and text)]


class ScenarioSpec(DataFiles):
    design: dict[str, Any] = Field(default_factory=dict)
    """Overrides any part of the study's design. A null removes a key."""
    grid: dict[str, list[Any] | dict[str, dict[str, Any] | None]] = Field(default_factory=dict)
    """Every combination becomes a scenario. An axis is a design key with a list of values, or
    named levels that each override the design."""
    methods: list[str] | dict[str, dict[str, Any] | None] | None = None
    """The methods to run, perhaps with changes. The default is all."""
    replicates: Replicates | None = None
    tests: dict[str, Names] = Field(default_factory=dict)
    truth: dict[str, Number] = Field(default_factory=dict)
    """True values that add to the design's, or replace them."""
    dataset: Literal["pbc", "aids"] | None = None
    """Fit a bundled data set, once, in place of simulating. `data` does the same for a file."""
    where: RowFilter | None = None
    """Keeps the rows of real data for which it is true."""
    note: str | None = None
    """Printed under every table that shows this scenario."""


class OfAnyMethod(Spec):
    """The keys that a study's method has besides those of its model or its code."""

    note: str | None = None
    """Printed under every table that shows this method."""
    optional: bool = False
    """It is run only if the configuration has `optional: true`. This is for slow methods."""
    truth: Literal["limit"] | dict[str, Number] = Field(default_factory=dict)
    """True values for this method alone, in place of the scenario's. With `limit`, they are its
    estimates on one very large dataset."""


class ParameterSpec(Spec):
    of: Names
    """The names that fits give it, or an expression in such names."""
    symbol: str | None = None
    """How tables print it: Greek letters, with _ and ^ as in TeX."""


def _kind_of_parameter(given: Any) -> str:
    """So that a fault is reported against the keys that were meant."""
    if isinstance(given, dict):
        return "a curve" if given.keys() & {"marginal", "contrast", "time"} else "a list"
    if isinstance(given, CurveSpec):
        return "a curve"
    return "a list" if isinstance(given, ParameterSpec) else "a name"


_Parameter = Annotated[
    Annotated[str, Tag("a name")]
    | Annotated[ParameterSpec, Tag("a list")]
    | Annotated[CurveSpec, Tag("a curve")],
    Discriminator(_kind_of_parameter),
]


class Claim(Spec):
    text: str
    cells: Selection
    check: str
    """Must hold for each of the cells."""


class TableSpec(Spec):
    title: str | None = None
    published: str | None = None
    """The `table` of the published cells to set it against."""
    scenario: str | None = None
    method: str | None = None
    parameter: str | None = None
    measure: str | None = None
    """Wherever a measure is named, `mean (empirical_se)` puts two in one cell."""
    rows: Selection | list[Selection]
    """Blocks, each with an optional `heading`. The lists in a block are crossed. With
    `show: printed`, a block has the published values in place of ours."""
    columns: Selection | list[Selection]
    count: Literal["subjects"] | None = None
    """Count a real dataset's subjects; rows and columns then map labels to conditions."""
    digits: _Digits | dict[Name, _Digits] = DEFAULT_DIGITS
    """The number of decimals, for all measures or by measure."""
    scale: Positive | dict[Name, Positive] = 1.0
    """What the values are multiplied by, such as 100, for all measures or by measure."""
    mcse: bool | None = None
    """Write Monte Carlo SEs into the table's files. The default is the study's `mcse`."""
    labels: dict[str, str] = Field(default_factory=dict)
    note: str | None = None
    claims: list[Claim] = Field(default_factory=list)

    def digits_of(self, measure: str) -> int:
        digits = self.digits
        return digits.get(measure, DEFAULT_DIGITS) if isinstance(digits, dict) else digits

    def scale_of(self, measure: str) -> float:
        return self.scale.get(measure, 1.0) if isinstance(self.scale, dict) else self.scale


class FigureSpec(Spec):
    kind: Literal[
        "agreement",
        "bias",
        "box",
        "scatter",
        "zip",
        "power",
        "sample-size",
        "nested-loop",
        "profiles",
        "kaplan-meier",
        "predictions",
    ]
    caption: str | None = None
    scenario: Names | None = None
    """Names, or the name of a grid. The default is all that the figure can show."""
    method: Names | None = None
    """In a scatter plot, the others are drawn against the first."""
    parameter: Names | None = None
    measure: Names | None = None
    """For a nested-loop plot."""
    x: str | None = None
    """The grid's axis along which power is drawn."""
    subjects: Names | None = None
    """The ids for whom predictions are drawn."""


class SampleSizeSpec(Spec):
    test: str
    """The name of one of the study's `tests`, or a parameter."""
    power: Annotated[Number, Field(gt=0.2, lt=1)] = 0.8
    level: Annotated[Number, Field(gt=0, lt=0.2)] = 0.05
    """Of the two-sided test. The default is 1 less the study's level."""
    replicates: Replicates = 2000
    """At the answer. The search takes about five times as many in all."""
    smallest: Annotated[int, Field(ge=2)] = 10
    largest: Annotated[int, Field(ge=2, le=1_000_000)] = 20_000
    """The search stays between these numbers of subjects."""
    under_null: dict[str, Any] | None = None
    """Changes to the design under which the test's hypothesis holds. The default sets its
    parameters to zero."""


class ScoresSpec(Spec):
    landmarks: Annotated[list[NonNegative], Field(min_length=1)]
    horizons: list[Positive] | None = None
    """Times. Each landmark is scored at those that come after it."""
    window: Positive | list[Positive] | None = None
    """In their place, how long after each landmark they are."""
    subjects: Annotated[int, Field(ge=2, le=1_000_000)] = 1000
    """Of each replicate's own test set."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.by_landmark()
        return self

    def by_landmark(self) -> Horizons:
        window = [self.window] if isinstance(self.window, float) else self.window
        return horizons_by_landmark(self.landmarks, self.horizons, window)


def _checked_level(level: float) -> float:
    if not 0.5 <= level < 1:
        raise problem(f"should be the confidence level, such as 0.9 or 90%, not {level:g}.")
    return level


class StudySpec(Spec):
    title: str | None = None
    description: str | None = None
    seed: NonNegativeInt = 1
    replicates: Replicates = 100
    level: Annotated[Number, AfterValidator(_checked_level)] = DEFAULT_LEVEL
    """Of the intervals, and 1 less the size of the tests."""
    design: dict[str, Any] = Field(default_factory=dict)
    methods: dict[str, dict[str, Any]] = Field(default_factory=dict)
    scenarios: dict[str, ScenarioSpec | None] = Field(default={"base": None}, min_length=1)
    reference: str | None = None
    """The method that paired measures compare with. The default is a scenario's first."""
    tests: dict[str, Names] = Field(default_factory=dict)
    """Wald tests that the listed parameters are all zero."""
    sample_size: SampleSizeSpec | None = None
    """Search for the number of subjects that gives a test its power."""
    scores: ScoresSpec | None = None
    """Score each method that predicts, on an independent test set from the same design."""
    precision: dict[str, Positive | dict[str, Positive]] = Field(default_factory=dict)
    """By measure, and perhaps by parameter, the Monte Carlo SE to reach. Replicates are added in
    rounds, up to `replicates`, whose default is then 10,000."""
    parameters: dict[str, _Parameter] = Field(default_factory=dict)
    """Your own names for parameters, for expressions in them, and for a population's curves."""
    labels: dict[str, str] = Field(default_factory=dict)
    """How tables and figures print a scenario, method, level or measure."""
    published: str | None = None
    """Printed values to judge against: a CSV file, or a YAML file that names one."""
    mcse: bool = False
    """Write Monte Carlo SEs into the files of the tables. The report always shows them."""
    tables: dict[str, TableSpec] | None = None
    figures: dict[str, FigureSpec] | None = None

    @property
    def default_replicates(self) -> int:
        is_open = self.precision and "replicates" not in self.model_fields_set
        return _MOST_FOR_PRECISION if is_open else self.replicates
