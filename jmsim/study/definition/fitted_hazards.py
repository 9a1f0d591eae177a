"""What a design must know of a method's model, to give its true values."""

from jmsim.designs.base import FittedHazards
from jmsim.specs.base import ModelSpec
from jmsim.specs.hazards import WithAssociations
from jmsim.structure.hazards import association_parameter


def fitted_hazards(spec: ModelSpec) -> FittedHazards:
    baselines = spec.baselines
    variables = {cause: formula.terms.variables for cause, formula in spec.hazards.items()}
    if not isinstance(spec, WithAssociations):
        return FittedHazards({}, baselines, variables, associations={})
    associations = {
        cause: [
            association_parameter(cause, marker, association.name, association.covariate).name
            for marker, listed in by_marker.items()
            for association in listed
            if association.follows_trajectory
        ]
        for cause, by_marker in spec.associations.items()
    }
    # Shared effects are random effects, whatever the trajectory is.
    trajectories = {
        cause: spec.trajectory if associations[cause] else "random"
        for cause, by_marker in spec.associations.items()
        if any(by_marker.values())
    }
    return FittedHazards(trajectories, baselines, variables, associations)
