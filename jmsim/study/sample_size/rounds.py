"""One job of a round of the search: simulate, fit, and keep only each p-value."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jmsim.data.formula.formulas import in_any_order
from jmsim.designs.base import Design
from jmsim.designs.covariate_set import followers_of
from jmsim.designs.terms import variables_of, written_terms
from jmsim.errors import InputError
from jmsim.structure.hazards import AssociationTerm, VaryingTerm
from jmsim.study import store
from jmsim.study.definition.curves import CurveSpec
from jmsim.study.definition.study import Method, Scenario, Study
from jmsim.study.names import listed
from jmsim.study.performance.parameters import true_values
from jmsim.study.running import seeds
from jmsim.study.running.datasets import Dataset
from jmsim.study.running.estimate_rows import NUMBERS
from jmsim.study.running.fitting import MethodRunner
from jmsim.study.sample_size import search
from jmsim.study.truth.conversion import truth_of

_TYPES = dict(zip(search.COLUMNS, [int, int, bool, int, float, int], strict=True))


def read_fits(files: Iterable[Path]) -> pd.DataFrame:
    empty = pd.DataFrame(columns=search.COLUMNS).astype(_TYPES)
    fits = pd.concat([empty, *map(store.read_frame, files)])
    return fits.sort_values(search.COLUMNS[:4], ignore_index=True)


def run_part(
    study: Study,
    scenario: Scenario,
    method: Method,
    *,
    number: int,
    part: int,
    earlier: Iterable[Path],
    output: Path,
) -> None:
    """The parts of a round, from 1, take its replicates in turn."""
    spec = study.sample_size
    assert spec is not None and isinstance(scenario.design, Design)
    test = f"test:{spec.test}"
    rows = []
    with MethodRunner(study, scenario, method) as runner:
        for run in search.runs_of(number, spec, scenario.design.subjects, read_fits(earlier)):
            design: Design | None = scenario.design
            if run.under_null:
                design = null_design(study, scenario, method, spec.test)
            if design is None:
                continue
            design = design.model_copy(update={"subjects": run.subjects})
            about = (number, run.subjects, run.under_null)
            replicates = range(part, run.replicates + 1, search.JOBS[number])
            datasets = _datasets(scenario, design, about, replicates)
            for replicate, dataset, fit in runner.fit_each(datasets):
                p_values = dict(
                    zip(fit.names, fit.numbers[:, NUMBERS.index("p_value")], strict=True)
                )
                events = np.count_nonzero(dataset.subjects[design.status_name])
                rows.append((*about, replicate, p_values.get(test, np.nan), events))
    store.write_table(
        output,
        pd.DataFrame(rows, columns=search.COLUMNS).astype(_TYPES),
        "sample-size-fits",
        study=study.name,
        scenario=scenario.name,
        method=method.name,
        seed=study.seed,
    )


def _datasets(
    scenario: Scenario, design: Design, about: tuple[int, ...], replicates: range
) -> Iterator[tuple[int, Dataset]]:
    for replicate in replicates:
        rng = seeds.other_stream(scenario, "size", *about, replicate)
        yield replicate, Dataset(*design.draw(rng))


_KEYS_OF_EFFECTS = {
    *("coefficients", "log_odds", "log_hazard", "rho", "gamma"),
    *("associations", "association", "slope_association"),
}


def null_design(study: Study, scenario: Scenario, method: Method, test: str) -> Design | None:
    """As stated, or with the tested parameters at zero. None if that does not give the null."""
    if scenario.null_design:
        return scenario.null_design
    design = scenario.design
    assert isinstance(design, Design)
    tested = listed((study.spec.tests | scenario.spec.tests).get(test, test))
    null_values = dict.fromkeys(tested, 0.0)
    for parameter in tested:
        for name in study.names_of(parameter):
            function = study.functions.get(name)
            effects = [name]
            if curve := study.curves.get(name):
                null_values[parameter] = float(curve.is_ratio)
                effects = _effects_behind(design, curve)
            if function:
                null_values[parameter] = float(function.derived.is_ratio)
                # In a total effect, the association stays: it is the treatment that does nothing.
                terms = [term for candidates in function.candidates for term in candidates]
                effects = [term for term in terms if not term.startswith("association:")] or terms
            for effect in effects:
                design = _with_zero(design, effect)
    of_method = truth_of(replace(scenario, design=design), method)
    # A parameter with no true value for this method still has its null where the design's is zero.
    of_method.values = design.truth | of_method.values
    truth = true_values(study, of_method, tested)
    return design if all(abs(truth[name] - null_values[name]) < 1e-9 for name in tested) else None


def _effects_behind(design: Design, curve: CurveSpec) -> list[str]:
    """The coefficients of the terms in `by`, through which a contrast or its part comes about."""
    structure = design.population.structure
    hazards = structure.hazards.values()
    regressions = []
    modified: list[AssociationTerm | VaryingTerm] = []
    if curve.through != "direct":
        regressions += [
            own.fixed for marker in structure.markers for own in marker.predictors.values()
        ]
    if curve.contrast != "marker" and curve.through in (None, "direct"):
        regressions += [hazard.covariates for hazard in hazards]
        regressions += [hazard.odds.covariates for hazard in hazards if hazard.odds]
        modified += [term for hazard in hazards for term in hazard.varying]
        modified += [term for hazard in hazards for term in hazard.associations]
    terms = {term.parameter: term.modifier.formula for term in modified if term.modifier}
    for regression in regressions:
        terms |= zip(regression.parameters, written_terms(regression.regressors), strict=True)
    by = str(curve.question().by_name)
    moved = {by, *followers_of(design.covariates, [by])}
    return [own.name for own, term in terms.items() if moved.intersection(variables_of(term))]


def _with_zero(design: Design, parameter: str) -> Design:
    """Find the key that is this parameter, by trying each that has its value."""
    value = _true_value(design, parameter)
    settings = design.settings()
    for *way, key in _places_of(value, settings) if value else ():
        trial = part = deepcopy(settings)
        for step in way:
            part = part[step]
        part[key] = 0.0
        try:
            changed = type(design)(**trial)
        except InputError:
            continue
        if not _true_value(changed, parameter):
            return changed
    return design


def _true_value(design: Design, parameter: str) -> float | None:
    truth = {in_any_order(name): value for name, value in design.truth.items()}
    return truth.get(in_any_order(parameter))


def _places_of(value: float, settings: Any, way: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    if isinstance(settings, dict):
        for key, part in settings.items():
            yield from _places_of(value, part, (*way, key))
    elif settings == value and _KEYS_OF_EFFECTS.intersection(way):
        yield way
