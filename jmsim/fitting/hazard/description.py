"""What a model's hazards hold, in words."""

from collections.abc import Mapping, Sequence

from jmsim.components.associations import Association
from jmsim.data.model_data import ModelData
from jmsim.errors import examples, notices
from jmsim.specs.hazards import WithAssociations


def hazards_in_words(
    data: ModelData, baselines: Mapping[str, str], of_markers: Mapping[str, Sequence[str]]
) -> dict[str, str]:
    """Lines for a summary. The arguments are by cause."""
    lines = {}
    for cause, hazard in data.events.hazards.items():
        baseline = f"{baselines[cause]} baseline"
        if hazard.strata.parts:
            baseline += f" by {' and '.join(part.name for part in hazard.strata.parts)}"
        terms = " + ".join([baseline, *hazard.covariates.names[1:], *of_markers.get(cause, ())])
        lines[f"Log hazard of {cause}" if cause else "Log hazard"] = terms
    return lines


def associations_in_words(spec: WithAssociations) -> dict[str, list[str]]:
    return {
        cause: [
            _in_words(association, marker, whole=spec.trajectory == "whole")
            for marker, listed in by_marker.items()
            for association in listed
        ]
        for cause, by_marker in spec.associations.items()
    }


def _in_words(association: Association, marker: str, *, whole: bool) -> str:
    part = "whole trajectory" if whole and association.follows_trajectory else "random part"
    words = association.describe(f"{part} of {marker}")
    return f"{association.covariate} x ({words})" if association.covariate else words


def notice_shared_covariates(data: ModelData, spec: WithAssociations) -> None:
    """Users of JM and JMbayes2 expect the whole marker in the hazard, and so a direct effect."""
    if "trajectory" in spec.model_fields_set:
        return
    shared: dict[str, str] = {}
    for cause, by_marker in spec.associations.items():
        in_hazard = data.events.hazards[cause].covariates.coding.terms.variables
        for marker in data.markers:
            if any(association.follows_trajectory for association in by_marker[marker.name]):
                names = set(marker.fixed.coding.terms.variables) - {data.time_name}
                shared |= {name: marker.name for name in in_hazard if name in names}
    if shared:
        notices.warning(
            "The hazard sees only the random part of a marker, not its fixed part. So the hazard "
            "ratio of %s includes its effect through %s, and is not a direct effect. Set "
            "trajectory: whole for the direct effect, or trajectory: random to keep this model.",
            examples(shared),
            examples(shared.values()),
        )
