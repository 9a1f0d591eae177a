"""Rough costs of the work, to size batches and to ask a scheduler for time and memory."""

from dataclasses import replace
from typing import Any

from jmsim.designs.base import MOST_SUBJECTS, Design
from jmsim.specs.base import ModelSpec
from jmsim.specs.models import JointSpec
from jmsim.study.definition.other_specs import UsersCode, UsersCommand
from jmsim.study.definition.study import Method, Scenario, Study

# On one core of about 2023, for a model with up to four random effects.
_MICROSECONDS_PER_SUBJECT = {
    "joint": 25,
    "mixture": 25,
    "frailty-mixture": 50,
    "copula": 15,
    "cox-locf": 30,
    "cox-mean-sd": 30,
    "two-stage": 30,
    "landmark-mixed": 30,
}
_MICROSECONDS_OF_OTHER_MODELS = 5
_MICROSECONDS_OF_A_SITE = 300  # A marker that is not normal.
_MICROSECONDS_OF_A_PREDICTION = 100
_FACTOR_OF_A_HISTORY = 4  # Recurrent events or transitions.
_FACTOR_OF_INTERVALS = 2
_VISITS_OF_A_HISTORY = 20
_SECONDS_OF_ANY_FIT = 0.003
_SECONDS_OF_A_CURVE = 0.005
_FITS_PER_MCEM = 200
_EVALUATIONS_PER_FIT = 50
_STARTS_BY_DEFAULT = 10  # At most.
_MOST_VISITS_PER_BATCH = 1_000_000  # For a job of a minute. It stays well under 500 MB.
_MOST_VISITS_OF_LIMIT = 5_000_000
_ROUND_NUMBERS = [digit * 10**power for power in range(7) for digit in (1, 2, 5)]
_SECONDS_OF_LOCAL_JOB = 8
_SECONDS_OF_CLUSTER_JOB = 600  # It first waits, and then starts Snakemake.
_SECONDS_OF_UNKNOWN_CODE = 30  # For a user's own, if it states no timeout.
_SAFETY_FACTOR = 5
# The libraries, and the two Snakemakes that a job on Slurm starts.
_MEGABYTES_TO_SIMULATE = 550
_MEGABYTES_TO_FIT = 750
_MINUTES_TO_COMPILE = 5  # On a kind of CPU that is new to the cache.


def _visits(scenario: Scenario) -> int:
    """In one dataset. A user's design is taken to be small; real data are judged by their bytes."""
    design = scenario.design
    if isinstance(design, Design):
        return design.subjects * _values_of_a_subject(design)
    if design:
        return 2000
    return sum(path.stat().st_size for path in scenario.files) // 20


def _values_of_a_subject(design: Design) -> int:
    """An event history counts as so many measurements."""
    structure = design.population.structure
    has_history = structure.process or structure.interval_cause is not None
    measured = design.most_visits * len(design.marker_names)
    return max(measured + _VISITS_OF_A_HISTORY * bool(has_history), 1)


def _subjects(scenario: Scenario) -> float:
    if isinstance(scenario.design, Design):
        return scenario.design.subjects
    return _visits(scenario) / 5


def subjects_of_limit(design: Design) -> int:
    """A thousand of the design's datasets, as far as a job of ordinary size holds them."""
    within_memory = _MOST_VISITS_OF_LIMIT // _values_of_a_subject(design)
    wanted = min(max(1000 * design.subjects, 100_000), 500_000, within_memory)
    return max(wanted, min(10 * design.subjects, MOST_SUBJECTS))


def with_subjects(scenario: Scenario, subjects: int) -> Scenario:
    assert isinstance(scenario.design, Design)
    return replace(scenario, design=scenario.design.model_copy(update={"subjects": subjects}))


def as_large_as_limit(scenario: Scenario) -> Scenario:
    assert isinstance(scenario.design, Design)
    return with_subjects(scenario, subjects_of_limit(scenario.design))


def _seconds_of_users_code(code: UsersCode) -> float:
    """For 500 subjects. Starting a program is most of its cost."""
    return 0.5 if isinstance(code, UsersCommand) and not code.takes_batches else 0.05


def _seconds_per_dataset(scenario: Scenario) -> float:
    if isinstance(scenario.design, UsersCommand):
        return _seconds_of_users_code(scenario.design)
    return 1e-3 + 1e-6 * _visits(scenario)


def _seconds_per_fit(scenario: Scenario, method: Method) -> float:
    spec = method.spec
    subjects = _subjects(scenario)
    if not isinstance(spec, ModelSpec):
        return _seconds_of_users_code(spec) * max(1, subjects / 500)
    effects = sum(len(marker.random.terms) for marker in spec.formulas().markers if marker.random)
    model = getattr(spec, "model", "")
    microseconds: float = _MICROSECONDS_PER_SUBJECT.get(model, _MICROSECONDS_OF_OTHER_MODELS)
    microseconds *= max(1, effects / 4) ** 2
    if isinstance(spec, JointSpec):
        microseconds *= len(spec.associations) ** 2  # Each cause adds to the integral's dimensions.
        microseconds *= _FACTOR_OF_A_HISTORY if spec.process else 1
        microseconds *= _FACTOR_OF_INTERVALS if spec.formulas().interval_cause is not None else 1
    families = spec.families.values()
    sites = sum(len(family.predictors) for family in families if not family.has_closed_form)
    microseconds += sites * _MICROSECONDS_OF_A_SITE
    seconds = _SECONDS_OF_ANY_FIT + 1e-6 * subjects * microseconds
    fits = (getattr(spec.fit, "starts", 1) or _STARTS_BY_DEFAULT) + spec.fit.bootstrap
    if getattr(spec.fit, "algorithm", "") == "mcem":
        fits += _FITS_PER_MCEM
    if getattr(spec.fit, "algorithm", "") == "nelder-mead":
        fits += spec.fit.max_iterations // _EVALUATIONS_PER_FIT
    scores = method.estimands.scores
    tested = scores.subjects * len(scores.landmarks) if scores else 0
    of_curves = _SECONDS_OF_A_CURVE * len(method.estimands.curves)
    return seconds * fits + of_curves + 1e-6 * _MICROSECONDS_OF_A_PREDICTION * tested


def batch_size(scenario: Scenario, *, on_cluster: bool) -> int:
    """A round number of replicates that the slowest method fits in a job of the usual length."""
    seconds = _SECONDS_OF_CLUSTER_JOB if on_cluster else _SECONDS_OF_LOCAL_JOB
    methods = scenario.methods.values()
    slowest = max(_seconds_per_fit(scenario, method) for method in methods)
    slowest = max(slowest, _seconds_per_dataset(scenario))
    within_memory = _MOST_VISITS_PER_BATCH * max(1, seconds / 60) / _visits(scenario)
    most = min(seconds / slowest, within_memory)
    parts = [scenario.design, *(method.spec for method in methods)]
    for code in parts if on_cluster else ():  # A scheduler kills a job that outlasts its request.
        if hasattr(code, "timeout"):
            most = min(most, _SAFETY_FACTOR * seconds / _seconds_allowed(code))
    return max((size for size in _ROUND_NUMBERS if size <= most), default=1)


def _seconds_allowed(users_code: Any) -> float:
    """For each replicate."""
    is_stated = "timeout" in users_code.model_fields_set
    return users_code.timeout if is_stated else _SECONDS_OF_UNKNOWN_CODE


def batch_megabytes(scenario: Scenario, method: Method | None, replicates: int) -> int:
    """To fit a batch, or with no method to simulate it. About half as much again as is used."""
    design = scenario.design
    values = 4.0 * _visits(scenario)
    if isinstance(design, Design):
        rows = design.most_visits + _VISITS_OF_A_HISTORY * bool(design.population.structure.process)
        values = design.subjects * max(rows, 1) * len(design.column_names)
    if method is None:
        return round(_MEGABYTES_TO_SIMULATE + values * (12 * replicates + 25) / 2**20)
    spec = method.spec
    is_general = getattr(spec, "trajectory", "") == "whole" or len(getattr(spec, "hazards", "")) > 1
    of_one_fit = _visits(scenario) * (750 if is_general or not method.is_built_in else 250)
    return round(_MEGABYTES_TO_FIT + (16 * values * replicates + of_one_fit) / 2**20)


def summary_megabytes(study: Study) -> int:
    return round(_MEGABYTES_TO_FIT + 0.012 * study.n_fits)


def batch_minutes(scenario: Scenario, method: Method | None, replicates: int) -> int:
    """To fit a batch, or with no method to simulate it."""
    seconds = _seconds_per_fit(scenario, method) if method else _seconds_per_dataset(scenario)
    allowed = _SAFETY_FACTOR * seconds
    code = method.spec if method else scenario.design
    if hasattr(code, "timeout"):
        allowed = max(allowed, _seconds_allowed(code))
    return _MINUTES_TO_COMPILE + round(allowed * replicates / 60)
