"""Faults of a marker's other predictors, such as its log SD, and of transformed associations."""

import numpy as np

from jmsim.arrays import Ints
from jmsim.components.predictors import MEAN, OTHER_PREDICTORS
from jmsim.data.model_data import Marker, ModelData
from jmsim.errors import FitError, examples
from jmsim.fitting.estimate import Estimate
from jmsim.structure.parameters import Parameter
from jmsim.structure.population import Structure

_IDLE_SD = 0.05  # Of a log SD or log odds, between subjects.
_LARGEST_LOG = 30.0
_OUTLYING = 5.0  # In SDs. A million normal draws reach that about once.


def check_transformed_levels(structure: Structure, data: ModelData) -> None:
    """exp() and expit() invert a link. Of a blood pressure, one overflows and the other is 1."""
    for term in (own for hazard in structure.hazards.values() for own in hazard.associations):
        association = term.association
        is_of_value = association.predictor == MEAN and association.kind == "value"
        if not (association.transform and is_of_value):
            continue
        marker = term.trajectory_of
        level = np.median(data.markers[marker.place].y)
        if marker.family.link == "identity" and abs(level) > _LARGEST_LOG:
            raise FitError(
                f"{association.name} is for a marker on a log or logit scale, but {marker.name} is "
                f"typically {level:.3g}. Use the association value, or model its logarithm."
            )


def note_idle_predictors(estimate: Estimate, data: ModelData) -> None:
    """A hazard that reads a predictor in which subjects hardly differ magnifies it to a frailty."""
    for term in estimate.structure.terms_of_other_predictors:
        name = term.association.predictor
        marker = term.trajectory_of
        _, z = data.markers[marker.place].matrices_of(name)
        assert z is not None
        covariance = estimate.population.covariance[term.effects, term.effects]
        sd = np.sqrt(np.trace(z.root @ covariance @ z.root.T))
        finding = (
            f"Subjects hardly differ in the {OTHER_PREDICTORS[name]} of {marker.name}: its random "
            f"part has the SD {sd:.2g}"
        )
        if sd < _IDLE_SD:
            message = (
                f"{finding}. So the data do not identify {term.parameter.name}, and a large "
                "estimate of it acts as a frailty. Drop that association."
            )
            if estimate.failure:
                estimate.fail_with_root_cause(message, converged=False)
            else:
                estimate.notes.append(message)
        elif _may_be_zero(estimate, estimate.structure.effects.variances[term.effects]):
            estimate.notes.append(
                f"{finding}, and its variance is within two SEs of zero. So the data barely "
                f"identify {term.parameter.name}, whose interval is only a rough guide."
            )


def _may_be_zero(estimate: Estimate, variances: list[Parameter]) -> bool:
    if estimate.covariance is None:
        return False
    places = list(map(estimate.parameters.index, variances))
    return bool((estimate.values[places] < 2 * np.sqrt(np.diag(estimate.covariance)[places])).all())


def note_outlying_dispersions(estimate: Estimate, data: ModelData) -> None:
    """One mistyped value gives a subject an SD so large that it alone decides an association."""
    predicted = None
    for model, marker in zip(estimate.structure.markers, data.markers, strict=True):
        link = model.family.dispersion_link
        own = model.dispersion_predictor
        if not (link and own and own.random):
            continue
        words = f"{OTHER_PREDICTORS[link.predictor]} of {model.name}"
        if estimate.failure and len(constant := _without_spread(marker)):
            estimate.failure += (
                f" A likely cause is the {words} in those whose measurements are all equal: "
                f"ids {examples(data.ids[constant])}."
            )
        if estimate.failure or not estimate.random_effects:
            continue
        if predicted is None:  # It takes a pass over the data.
            predicted, _ = estimate.random_effects()
        effects = predicted[:, own.effects]
        sds = np.sqrt(np.diag(estimate.population.covariance)[own.effects])
        if (is_outlying := (np.abs(effects) > _OUTLYING * sds).any(axis=1)).any():
            estimate.notes.append(
                f"The {words} is over {_OUTLYING:g} SDs from that of other subjects for the ids "
                f"{examples(data.ids[is_outlying])}. Check their measurements, since one wrong "
                "value can cause this and can dominate the estimates."
            )


def _without_spread(marker: Marker) -> Ints:
    """The subjects whose measurements, of which there are three or more, are all equal."""
    subjects, first, counts = np.unique(marker.subject, return_index=True, return_counts=True)
    spread = np.maximum.reduceat(marker.y, first) - np.minimum.reduceat(marker.y, first)
    is_zero = marker.is_hurdle & (marker.y[first] == 0)
    return subjects[(spread == 0) & (counts >= 3) & ~is_zero]
