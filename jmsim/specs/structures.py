"""From a model's keys, and what its formulas learnt, to its `Structure`."""

from collections.abc import Iterator, Sequence
from itertools import product

from jmsim.components.associations import Association, association_named
from jmsim.components.covariances import blocks_of
from jmsim.components.predictors import MEAN
from jmsim.data.codings import Codings
from jmsim.data.formula.design_matrix import Coding
from jmsim.errors import examples
from jmsim.specs.base import ModelSpec
from jmsim.specs.hazards import WithAssociations, modifier_formula, time_formula
from jmsim.specs.markers import WithRandomEffects
from jmsim.specs.models import (
    AtLandmark,
    CopulaSpec,
    CoxLocfSpec,
    FrailtySpec,
    JointSpec,
    WeibullSpec,
)
from jmsim.structure.effects import FRAILTY, FRAILTY_NAME, Effects
from jmsim.structure.hazards import (
    AssociationTerm,
    Hazard,
    Modifier,
    association_term,
    frailty_term,
    mixture_hazard,
    varying_term,
)
from jmsim.structure.markers import MarkerModel, effects_of, next_marker, regression
from jmsim.structure.population import Copula, FollowUp, Structure
from jmsim.structure.time_functions import TimeFunction


def structure_of(
    spec: ModelSpec,
    codings: Codings,
    follow_up: FollowUp,
    *,
    n_causes: int = 0,
    copula: Copula | None = None,
) -> Structure:
    """A mixture takes its number of causes from the data, and a copula its schedule."""
    markers = _markers(spec, codings, copula)
    effects = _effects(spec, markers)
    if codings.cause:
        hazards = _mixture_hazards(codings, effects, n_causes)
    else:
        hazards = _hazards(spec, codings, markers, effects, follow_up.end)
    survival = codings.formulas.survival
    return Structure(
        model=spec.model,
        markers=markers,
        effects=effects,
        hazards={hazard.cause: hazard for hazard in hazards},
        follow_up=follow_up,
        time=spec.time,
        entry=spec.entry if isinstance(spec, JointSpec) else "truncated",
        entry_column=survival.outcomes[0].text if survival else "",
        landmark=spec.landmark if isinstance(spec, AtLandmark) else None,
        copula=copula,
        process=codings.formulas.process,
        interval_cause=codings.formulas.interval_cause,
    )


def _markers(spec: ModelSpec, codings: Codings, copula: Copula | None) -> list[MarkerModel]:
    markers: list[MarkerModel] = []
    for (name, family), coded in zip(spec.families.items(), codings.markers, strict=True):
        if isinstance(spec, CoxLocfSpec):
            marker = MarkerModel(name, len(markers), family, predictors={}, dispersion=[])
        else:
            dispersion = copula.sd_terms if copula else family.terms(coded.labels)
            marker = next_marker(
                markers, name, family, regressors=coded.predictors, dispersion=dispersion
            )
        markers.append(marker)
    return markers


def _effects(spec: ModelSpec, markers: list[MarkerModel]) -> Effects:
    if not isinstance(spec, WithRandomEffects):
        return FRAILTY if isinstance(spec, FrailtySpec) else Effects([])
    by_marker = {marker.name: marker.effect_names for marker in markers}
    uncorrelated = []
    of_means = spec.random_formulas
    for marker in markers:
        if of_means[marker.name].has_two_bars:
            uncorrelated.append(marker.effect_names_of(MEAN))
        for name, formulas in spec.other_predictors.get(marker.name, {}).items():
            if formulas.has_two_bars:
                uncorrelated.append(marker.effect_names_of(name))
    names = effects_of(markers)
    if _frail_causes(spec):
        names.append(FRAILTY_NAME)
        uncorrelated.append([FRAILTY_NAME])
        by_marker[FRAILTY_NAME] = [FRAILTY_NAME]
    return Effects(names, blocks_of(spec.covariance, by_marker, uncorrelated))


def _frail_causes(spec: ModelSpec) -> list[str]:
    return spec.frail_causes if isinstance(spec, JointSpec) else []


def _hazards(
    spec: ModelSpec, codings: Codings, markers: list[MarkerModel], effects: Effects, end: float
) -> Iterator[Hazard]:
    frail = _frail_causes(spec)
    has_intercept = isinstance(spec, CopulaSpec | WeibullSpec)
    for status, (cause, coded) in enumerate(codings.hazards.items(), start=1):
        terms: list[AssociationTerm] = []
        for marker in markers:
            if isinstance(spec, WithAssociations):
                listed = spec.associations[cause][marker.name]
                terms += _terms(cause, marker, listed, codings, end)
            elif isinstance(spec, CoxLocfSpec):
                terms += [
                    association_term(cause, marker, association_named(k)) for k in spec.measured
                ]
        varying = [
            varying_term(cause, modifier, in_time)
            for formula in codings.formulas.hazards[cause].varying
            for modifier in _modifiers(formula.covariates, codings)
            for in_time in _time_functions(formula.basis, codings, end)
        ]
        yield Hazard(
            cause=cause,
            status=status,
            baseline=spec.baselines[cause],
            strata=coded.strata,
            covariates=regression("survival", cause, coded.covariates, 0 if has_intercept else 1),
            associations=terms,
            trajectory=spec.trajectory if isinstance(spec, WithAssociations) else "random",
            varying=varying,
            frailty=frailty_term(cause, effects, is_fixed=cause == frail[0])
            if cause in frail
            else None,
        )


def _terms(
    cause: str, marker: MarkerModel, listed: list[Association], codings: Codings, end: float
) -> Iterator[AssociationTerm]:
    """A coefficient for each column of the covariate and of the tt(), and each shared effect."""
    for association in listed:
        modifiers: Sequence[Modifier | None] = [None]
        if association.covariate:
            modifiers = _modifiers(modifier_formula(association, listed), codings)
        functions: Sequence[TimeFunction | None] = [None]
        if association.in_time:
            functions = _time_functions(time_formula(association, listed), codings, end)
        effects: Sequence[int | None] = [None]
        if not association.follows_trajectory:
            effects = range(len(marker.mean.z.names))
        for modifier, column, in_time in product(modifiers, effects, functions):
            yield association_term(
                cause, marker, association, column=column, modifier=modifier, in_time=in_time
            )


def _modifiers(formula: str, codings: Codings) -> list[Modifier]:
    coding = codings.modifiers[formula]
    return [Modifier(formula, coding, column) for column in _without_intercept(coding)]


def _time_functions(formula: str, codings: Codings, end: float) -> list[TimeFunction]:
    coding = codings.time_bases[formula]
    return [TimeFunction(coding, column, end) for column in _without_intercept(coding)]


def _without_intercept(coding: Coding) -> list[int]:
    return [column for column, name in enumerate(coding.names) if name != "Intercept"]


def _mixture_hazards(codings: Codings, effects: Effects, n_causes: int) -> Iterator[Hazard]:
    for status in range(1, n_causes + 1):
        yield mixture_hazard(
            status,
            effects.names,
            baseline="unspecified",
            covariates=codings.hazards[""].covariates,
            first_covariate=1,
            of_odds=codings.cause if status < n_causes else None,
        )


def shared_covariate_cautions(structure: Structure, spec: ModelSpec) -> Iterator[str]:
    """Users of JM and JMbayes2 expect the whole marker in the hazard, and so a direct effect."""
    if "trajectory" in spec.model_fields_set:
        return
    shared: dict[str, str] = {}
    for hazard in structure.hazards.values():
        in_hazard = list(hazard.covariates.regressors.variables)
        in_hazard += [
            name for term in hazard.varying for name in term.modifier.regressors.variables
        ]
        for term in hazard.associations:
            marker = term.trajectory_of
            if term.association.follows_trajectory:
                names = set(term.predictor.fixed.regressors.variables) - {structure.time}
                shared |= {name: marker.name for name in in_hazard if name in names}
    if shared:
        yield (
            "The hazard depends only on the random part of a marker, not on its fixed part. So "
            f"the hazard ratio of {examples(shared)} includes its effect through "
            f"{examples(shared.values())}, and is not a direct effect. Set trajectory: whole for "
            "the direct effect, or trajectory: random to keep this model."
        )
