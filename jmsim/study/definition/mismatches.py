"""Slips in a study that leave it valid, but would make a table misleading or blank."""

import re
from collections.abc import Iterable, Iterator

from jmsim.designs.joint import JointDesign
from jmsim.errors import suggestion
from jmsim.specs.base import ModelSpec
from jmsim.study.definition.study import Method, Scenario, Study, fitted_hazards
from jmsim.study.names import CellKey, distinct


def unknown_parameters(
    study: Study, keys: Iterable[CellKey], estimated: Iterable[str]
) -> dict[str, str]:
    """Those of a table's cells, each with a suggestion. Only a fit knows all its parameters."""
    known = distinct([*study.declared_names, *estimated])
    named = distinct(key.parameter for key in keys)
    return {name: suggestion(name, known) for name in named if name not in known}


def mismatches(scenario: Scenario, method: Method) -> list[str]:
    """Each may be the point of the study, so it is said and not refused."""
    design = scenario.design
    spec = method.spec
    if not (isinstance(design, JointDesign) and isinstance(spec, ModelSpec)):
        return []
    return [*_of_links(design, spec), *_of_causes(design, spec), *_of_trajectory(design, spec)]


def _of_links(design: JointDesign, spec: ModelSpec) -> Iterator[str]:
    if "family" not in type(spec).model_fields:
        return
    for marker in spec.formulas().markers:
        drawn = design.markers.get(marker.name)
        fitted = spec.families[marker.name]
        if drawn and marker.response.is_column and drawn.kind.link != fitted.link:
            yield (
                f"{marker.name} is drawn as {drawn.family} but fitted as {fitted.name}, so its "
                f"estimates are not on the {drawn.kind.link} scale of its true values."
            )


def _of_causes(design: JointDesign, spec: ModelSpec) -> Iterator[str]:
    codes = {cause: code for code, cause in enumerate(design.by_cause, start=1) if cause}
    for cause, formula in spec.hazards.items():
        picked = re.fullmatch(r"event *== *(\d+)", formula.status.text)
        if picked and cause in codes and int(picked[1]) != codes[cause]:
            yield (
                f"It takes {formula.status.text} for {cause}, which the design codes as "
                f"{codes[cause]}."
            )


def _of_trajectory(design: JointDesign, spec: ModelSpec) -> Iterator[str]:
    fitted = fitted_hazards(spec)
    others = set(fitted.trajectories.values()) - {design.trajectory}
    hazards = design.population.structure.hazards.values()
    associations = {term.parameter.name for hazard in hazards for term in hazard.associations}
    associations.update(name for names in fitted.associations.values() for name in names)
    if others and associations.isdisjoint(design.truth_for(fitted)):
        yield (
            f"The design has trajectory: {design.trajectory}, and this is another model with "
            f"trajectory: {others.pop()}. So its hazard has no true values."
        )
