"""What a model's hazards hold, in words."""

from collections.abc import Callable

from jmsim.errors import examples, notices
from jmsim.specs.base import ModelSpec
from jmsim.structure.hazards import AssociationTerm, Hazard
from jmsim.structure.population import Structure


def hazards_in_words(
    structure: Structure, in_words: Callable[[Hazard, AssociationTerm], str]
) -> dict[str, str]:
    """Lines for a summary."""
    lines = {}
    for cause, hazard in structure.hazards.items():
        baseline = f"{hazard.baseline} baseline"
        if hazard.strata.parts:
            baseline += f" by {' and '.join(part.name for part in hazard.strata.parts)}"
        covariates = [parameter.term for parameter in hazard.covariates.parameters]
        of_markers = dict.fromkeys(in_words(hazard, term) for term in hazard.associations)
        label = f"Log hazard of {cause}" if cause else "Log hazard"
        lines[label] = " + ".join([baseline, *covariates, *of_markers])
    return lines


def association_in_words(hazard: Hazard, term: AssociationTerm) -> str:
    words = hazard.reading_in_words(term)
    return f"{term.association.covariate} x ({words})" if term.modifier else words


def notice_shared_covariates(structure: Structure, spec: ModelSpec) -> None:
    """Users of JM and JMbayes2 expect the whole marker in the hazard, and so a direct effect."""
    if "trajectory" in spec.model_fields_set:
        return
    shared: dict[str, str] = {}
    for hazard in structure.hazards.values():
        in_hazard = hazard.covariates.regressors.variables
        for term in hazard.associations:
            marker = term.trajectory_of
            if term.association.follows_trajectory:
                names = set(marker.mean.fixed.regressors.variables) - {structure.time}
                shared |= {name: marker.name for name in in_hazard if name in names}
    if shared:
        notices.warning(
            "The hazard sees only the random part of a marker, not its fixed part. So the hazard "
            "ratio of %s includes its effect through %s, and is not a direct effect. Set "
            "trajectory: whole for the direct effect, or trajectory: random to keep this model.",
            examples(shared),
            examples(shared.values()),
        )
