"""Rough costs of the work, to size batches and to ask a scheduler for time and memory."""

from jmsim.designs.base import Design
from jmsim.specs.base import ModelSpec
from jmsim.specs.models import JointSpec
from jmsim.study.definition.other_specs import CommandMethod
from jmsim.study.definition.study import Method, Scenario, Study

# On one core of about 2023, for a model with up to four random effects.
_MICROSECONDS_PER_SUBJECT = {
    "joint": 25,
    "mixture": 25,
    "frailty-mixture": 50,
    "copula": 15,
    "cox-locf": 30,
    "two-stage": 30,
}
_MICROSECONDS_OF_OTHER_MODELS = 5
_MICROSECONDS_OF_A_SITE = 300  # A marker that is not normal.
_MICROSECONDS_OF_A_PREDICTION = 50
_SECONDS_OF_ANY_FIT = 0.003
_FITS_PER_MCEM = 200
_STARTS_BY_DEFAULT = 10  # At most.
_MOST_VISITS_PER_BATCH = 1_000_000  # For a job of a minute. It stays well under 500 MB.
_ROUND_NUMBERS = [digit * 10**power for power in range(7) for digit in (1, 2, 5)]
_SAFETY_FACTOR = 5
_MINUTES_TO_COMPILE = 5  # On a kind of CPU that is new to the cache.


def _visits(scenario: Scenario) -> int:
    """In one dataset. A user's design is taken to be small; real data are judged by their bytes."""
    design = scenario.design
    if isinstance(design, Design):
        return design.subjects * design.most_visits * len(design.marker_names)
    if design:
        return 2000
    return sum(path.stat().st_size for path in scenario.files) // 20


def _subjects(scenario: Scenario) -> float:
    if isinstance(scenario.design, Design):
        return scenario.design.subjects
    return _visits(scenario) / 5


def _seconds_per_dataset(scenario: Scenario) -> float:
    return 1e-3 + 1e-6 * _visits(scenario)


def _seconds_per_fit(scenario: Scenario, method: Method) -> float:
    spec = method.spec
    subjects = _subjects(scenario)
    if not isinstance(spec, ModelSpec):
        seconds_for_500 = 0.5 if isinstance(spec, CommandMethod) else 0.05
        return seconds_for_500 * max(1, subjects / 500)
    effects = sum(len(marker.random.terms) for marker in spec.formulas().markers if marker.random)
    model = getattr(spec, "model", "")
    microseconds: float = _MICROSECONDS_PER_SUBJECT.get(model, _MICROSECONDS_OF_OTHER_MODELS)
    microseconds *= max(1, effects / 4) ** 2
    if isinstance(spec, JointSpec):
        microseconds *= len(spec.associations) ** 2  # Each cause adds to the integral's dimensions.
    sites = sum(not family.has_closed_form for family in spec.families.values())
    microseconds += sites * _MICROSECONDS_OF_A_SITE
    seconds = _SECONDS_OF_ANY_FIT + 1e-6 * subjects * microseconds
    fits = (getattr(spec.fit, "starts", 1) or _STARTS_BY_DEFAULT) + spec.fit.bootstrap
    if getattr(spec.fit, "algorithm", "") == "mcem":
        fits += _FITS_PER_MCEM
    scores = method.estimands.scores
    tested = scores.subjects * len(scores.landmarks) if scores else 0
    return seconds * fits + 1e-6 * _MICROSECONDS_OF_A_PREDICTION * tested


def batch_size(scenario: Scenario, seconds: float) -> int:
    """A round number of replicates that the slowest method fits in about this long."""
    slowest = max(_seconds_per_fit(scenario, method) for method in scenario.methods.values())
    within_time = seconds / slowest
    within_memory = _MOST_VISITS_PER_BATCH * max(1, seconds / 60) / _visits(scenario)
    most = min(within_time, within_memory)
    return max((size for size in _ROUND_NUMBERS if size <= most), default=1)


def batch_megabytes(scenario: Scenario, replicates: int) -> int:
    """The libraries, the batch's datasets, and the arrays of one fit."""
    bytes_per_visit = 250 * replicates + 600
    return round(700 + _visits(scenario) * bytes_per_visit / 2**20)


def summary_megabytes(study: Study) -> int:
    return round(1000 + 0.02 * study.n_fits)


def batch_minutes(scenario: Scenario, method: Method | None, replicates: int) -> int:
    """To fit a batch, or with no method to simulate it."""
    seconds = _seconds_per_fit(scenario, method) if method else _seconds_per_dataset(scenario)
    allowed = _SAFETY_FACTOR * seconds
    code = method.spec if method else scenario.design
    if code is not None and "timeout" in code.model_fields_set:  # The user knows their code best.
        allowed = max(allowed, getattr(code, "timeout", 0))
    return _MINUTES_TO_COMPILE + round(allowed * replicates / 60)
