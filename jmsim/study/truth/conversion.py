"""From a design's `Population` and a method's `Structure` to the method's true values.

Both are evaluated on a pilot sample. Where the method contains the design, in any coding, the
design's values convert exactly. Otherwise the terms that mean the same in both keep theirs.
"""

import numpy as np

from jmsim.arrays import Floats
from jmsim.designs.base import Design
from jmsim.designs.visits import DEPENDENT_VISITS
from jmsim.errors import FitError, InputError, examples, in_one_line, quietly
from jmsim.specs.base import ModelSpec
from jmsim.structure.effects import FRAILTY_NAME
from jmsim.structure.hazards import Hazard
from jmsim.structure.markers import MarkerModel
from jmsim.study.definition.estimands import Estimands
from jmsim.study.definition.other_specs import TrueModelSpec
from jmsim.study.definition.study import Method, Scenario
from jmsim.study.names import distinct
from jmsim.study.truth.causes import VISITS, Cause, causes_of
from jmsim.study.truth.correlations import add_correlations
from jmsim.study.truth.curves import add_curves
from jmsim.study.truth.hazards import HazardTruth, add_odds, frailty_of, frailty_row
from jmsim.study.truth.markers import Match, add_covariance, add_markers, matches_of
from jmsim.study.truth.pilot import PilotSample, Truth

_SAME = 1e-7
_AS_GOOD_AS_ZERO = 1e-13


def truth_of(scenario: Scenario, method: Method) -> Truth:
    """With any that the study file states. Of a user's own code, only the names are known."""
    spec = method.spec
    design = scenario.design
    is_true_model = isinstance(spec, TrueModelSpec)
    if isinstance(design, Design) and isinstance(spec, ModelSpec) and not is_true_model:
        truth = converted(design, spec, method.estimands)
    else:
        truth = Truth(scenario.truth)
        if isinstance(design, Design) and not is_true_model:
            add_curves(design, method.estimands, truth)
    truth.values |= scenario.spec.truth | method.truth
    return truth


def converted(design: Design, spec: ModelSpec, estimands: Estimands | None = None) -> Truth:
    """Two pilots show which values rest on what a formula learns from each dataset."""
    try:
        with quietly(), np.errstate(all="ignore"):
            pilots = [PilotSample(design, spec, seed) for seed in (1, 2)]
            truth, again = map(on_pilot, pilots)
    except (InputError, FitError) as error:
        cause = in_one_line(error)
        return Truth(
            reasons=[
                f"The method has no true values, since it cannot be applied to this design. {cause}"
            ]
        )
    # A baseline's pieces are named by their knots, and never share a name unless they share those.
    values = {name: value for name, value in truth.values.items() if name in again.values}
    varying = [
        name
        for name, value in values.items()
        if not np.isclose(again.values[name], value, rtol=10 * _SAME, atol=1e-12)
    ]
    if varying:
        truth.reasons.append(
            "A centre, a scale or knots are estimated from each dataset, so there is no single "
            f"true value for {examples(varying)}. To get one, state them as numbers."
        )
    stated = np.array(list(design.truth.values()))
    truth.values = {
        name: _without_rounding_error(value, stated)
        for name, value in values.items()
        if name not in varying
    }
    if estimands:
        add_curves(design, estimands, truth, pilots[0])
    return truth


def on_pilot(pilot: PilotSample) -> Truth:
    truth = Truth()
    structure = pilot.structure
    if structure.model == "kaplan-meier":  # It has no parameters, and assumes no hazard.
        return truth
    matches = matches_of(pilot, truth)
    causes = causes_of(pilot, truth)
    to_fitted = add_markers(pilot, matches, truth)
    if structure.model == "frailty-mixture":
        to_fitted = frailty_of(pilot, causes)
    elif FRAILTY_NAME in structure.effects.names:
        to_fitted[-1] = frailty_row(pilot, causes)
    pilot.name_counts({name: cause.drawn.cause for name, cause in causes.items()})
    add_covariance(pilot, to_fitted, truth)
    for match in matches.values() if structure.copula else ():
        add_correlations(pilot, match, truth)
    if structure.is_mixture:
        add_odds(pilot, causes, to_fitted, truth)
    for name, cause in causes.items():
        HazardTruth(pilot, structure.hazards[name], cause, matches, to_fitted).add_to(truth)
    truth.lacking = distinct([*truth.lacking, *_lacking_as_a_whole(pilot, matches, causes)])
    truth.reasons = distinct(truth.reasons)
    return truth


def _lacking_as_a_whole(
    pilot: PilotSample, matches: dict[str, Match], causes: dict[str, Cause]
) -> list[str]:
    """What is missing from the method that no one of its predictors shows."""
    fitted = pilot.structure
    drawn = pilot.population.without_null_terms().structure
    modelled = [match.drawn for match in matches.values() if match.fitted.predictors]
    lacking = pilot.design.beyond_the_model([marker.name for marker in modelled])
    if any(cause.drawn is VISITS for cause in causes.values()):
        lacking = [text for text in lacking if not text.startswith(DEPENDENT_VISITS)]
    imputes = fitted.interval_cause is None or any(own.is_imputed for own in causes.values())
    if causes and drawn.interval_cause is not None and imputes:
        lacking.append("the interval censoring")
    hazards_fitted = [cause.drawn.cause for cause in causes.values()]
    # A hazard that matches none of the design's has a reason of its own, and may have them all.
    is_unknown = any(own.associations for k, own in fitted.hazards.items() if k not in causes)
    for hazard in drawn.hazards.values() if modelled and not is_unknown else ():
        if _depends_on(hazard, modelled, pilot) and hazard.cause not in hazards_fitted:
            event = hazard.cause if hazard.cause and not drawn.is_mixture else "the event"
            lacking.append(f"the dependence of {event} on the markers")
    for hazard in drawn.hazards.values() if FRAILTY_NAME in fitted.effects.names else ():
        if hazard.frailty and hazard.cause not in hazards_fitted:
            lacking.append(f"the dependence of {hazard.cause or 'the event'} on the frailty")
    if drawn.copula and drawn.copula.cross != "none" and modelled:
        is_modelled = fitted.copula and fitted.hazards
        lacking += [] if is_modelled else [f"the correlation of {modelled[0].name} with the event"]
    for marker in modelled:
        if count := np.isin(pilot.visits[marker.name], marker.family.drawn_within).sum():
            share = count / len(pilot.visits[marker.name])
            lacking.append(
                f"the rounding of about {100 * share:.2g}% of the values of {marker.name}, which "
                "are too near the end of its range for floating-point numbers"
            )
    if len(modelled) < len(matches):
        lacking.append("the markers' measurement error and their change between visits")
    if modelled and fitted.landmark is not None:
        lacking.append(
            "the subjects who leave before the landmark, and the markers' change after it"
        )
    is_late = drawn.follow_up.has_late_entry
    if not all(_has_same_entry(pilot, cause) for cause in causes.values()):
        lacking.append("the delayed entry" if is_late else "the entry of all subjects at time 0")
    elif causes and is_late and fitted.model == "joint" and fitted.entry != drawn.entry:
        lacking.append(f"the design's likelihood for delayed entry (entry: {drawn.entry})")
    return lacking


def _depends_on(hazard: Hazard, markers: list[MarkerModel], pilot: PilotSample) -> bool:
    """By an association, or by a frailty that is correlated with their random effects."""
    if hazard.associations or not hazard.frailty:
        return bool(hazard.associations)
    with_frailty = pilot.population.covariance[hazard.frailty.effect]
    return any(with_frailty[marker.effects].any() for marker in markers)


def _has_same_entry(pilot: PilotSample, cause: Cause) -> bool:
    starts = pilot.rows.get("start", np.zeros(len(pilot.rows["id"])))
    entry = starts[pilot.first_rows[pilot.subject_places]]
    return np.allclose(pilot.model.data.events.entry, cause.time_unit * entry)


def _without_rounding_error(value: float, stated: Floats) -> float:
    """The design's own number if it is one, and otherwise nine digits."""
    nearest = stated[np.argmin(np.abs(stated - value))]
    is_same = abs(nearest - value) <= (_SAME * abs(value) if nearest else _AS_GOOD_AS_ZERO)
    return float(nearest if is_same else f"{value:.9g}")
