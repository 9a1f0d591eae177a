"""One cause's log relative hazard, for a block of subjects whose random effects are unknown."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.associations import TRANSFORMS
from jmsim.components.trajectory import Trajectory
from jmsim.engine.numerics.transforms import KIND, LEVEL, MULTIPLIER, SLOPES
from jmsim.structure.hazards import AssociationTerm, Hazard, VaryingTerm
from jmsim.structure.histories import Histories, by_spell
from jmsim.structure.markers import Regressors
from jmsim.structure.population import Population, Structure


class _Reading(NamedTuple):
    """What one term reads of a marker's columns, times any modifier and tt()."""

    term: AssociationTerm
    columns: Floats  # (subjects, times, columns)


class _Transformed(NamedTuple):
    term: AssociationTerm
    multiplier: Floats  # (subjects, times): its modifier and its tt()
    x: Floats  # (subjects, times, columns)
    z: Floats


class HazardPredictor:
    """The log relative hazard, offset + loading' b + any transforms, at times (subjects, any).

    It holds L[z](t) and L[x](t) of (D7) in docs/derivations.md, and so serves any values.
    """

    def __init__(
        self, structure: Structure, hazard: Hazard, histories: Histories, times: Floats
    ) -> None:
        self.hazard = hazard
        self._shape = (times.shape[1], len(structure.effects.names))
        self._spell = histories.spells.place_at(times)
        regressors, columns, _ = hazard.covariates
        self._covariates = histories.survival_matrix(regressors)[..., columns]

        def multiplier(term: AssociationTerm | VaryingTerm) -> Floats:
            """(subjects, times): its modifier and its tt()."""
            product = term.in_time.at(times) if term.in_time else np.ones((1, times.shape[1]))
            if term.modifier:
                matrix = histories.survival_matrix(term.modifier.regressors)
                product = product * by_spell(matrix[..., term.modifier.column], self._spell)
            return product

        self._varying = {t.parameter: multiplier(t) for t in hazard.varying if times.shape[1]}
        self._of_random: list[_Reading] = []
        self._of_fixed: list[_Reading] = []
        self._transformed: list[_Transformed] = []
        self._most_transformed = structure.most_transformed
        for term in hazard.associations if times.shape[1] else ():
            modifier = multiplier(term)[..., None]
            if term.effect is not None:
                self._of_random.append(_Reading(term, modifier))
                continue
            fixed, z = term.predictor.fixed.regressors, term.predictor.z
            read = partial(_read, term, histories, times, structure.follow_up.end)
            if term.association.transform:
                self._transformed.append(_Transformed(term, modifier[..., 0], read(fixed), read(z)))
                continue
            self._of_random.append(_Reading(term, read(z) * modifier))
            if hazard.reads_fixed_part(term):
                self._of_fixed.append(_Reading(term, read(fixed) * modifier))

    def offset(self, population: Population) -> Floats:
        """(subjects, times): of the covariates, and of the markers' fixed parts."""
        gamma = population.values_of(self.hazard.covariates.parameters)
        offset = by_spell(self._covariates @ gamma, self._spell)
        for parameter, column in self._varying.items():
            offset = offset + population.value_of(parameter) * column
        for term, columns in self._of_fixed:
            beta = population.values_of(term.predictor.fixed.parameters)
            offset = offset + columns @ (population.value_of(term.parameter) * beta)
        return offset

    def loading(self, population: Population) -> Floats:
        """(subjects, times, random effects)."""
        n = max((len(columns) for _, columns in self._of_random), default=1)
        loading = np.zeros((n, *self._shape))
        for term, columns in self._of_random:
            loading[..., term.effects] += columns * population.value_of(term.parameter)
        if frailty := self.hazard.frailty:
            loading[..., frailty.effect] = population.loading_of(frailty)
        return loading

    def transforms(self, population: Population) -> Floats:
        """(subjects, times, the most that any hazard has, columns); see `structure.transforms`."""
        n = max((len(part) for _, *parts in self._transformed for part in parts), default=1)
        times, r = self._shape
        transforms = np.zeros((n, times, self._most_transformed, SLOPES + r))
        for j, (term, multiplier, x, z) in enumerate(self._transformed):
            own = transforms[:, :, j]
            own[..., KIND] = TRANSFORMS.index(term.association.transform)
            own[..., MULTIPLIER] = population.value_of(term.parameter) * multiplier
            own[..., LEVEL] = x @ population.values_of(term.predictor.fixed.parameters)
            own[..., SLOPES:][..., term.effects] = z
        return transforms


def trajectory_breaks(structure: Structure, histories: Histories) -> list[Floats]:
    """Where a hazard has a kink or a step: of a tt(), of a marker's covariate, or after a lag."""
    is_whole = any(hazard.trajectory == "whole" for hazard in structure.hazards.values())
    breaks = [np.array([hazard.time_breaks]) for hazard in structure.hazards.values()]
    for marker in structure.markers:
        if delays := structure.delays(marker):
            read = [term.predictor for term in structure.trajectory_terms(marker)]
            names = [k for own in read for k in (own.variables if is_whole else own.z.variables)]
            changes = histories.change_times(marker.place, names)
            breaks += [np.pad(changes, ((0, 0), (1, 0))) + delay for delay in delays]
    return breaks


def _read(
    term: AssociationTerm, histories: Histories, times: Floats, span: float, regressors: Regressors
) -> Floats:
    """A Trajectory has a column for each function, which here is each subject's each column."""
    width = len(regressors.names)
    k = term.trajectory_of.place

    def by_function(by_subject: Floats) -> Floats:
        return np.repeat(by_subject.T, width, axis=1) if len(by_subject) > 1 else by_subject.T

    changes = histories.change_times(k, regressors.variables)
    breaks = by_function(changes) if changes.any() else None
    trajectory = Trajectory(partial(_columns, histories, regressors, k, len(times)), span, breaks)
    applied = term.association.apply(trajectory, by_function(times))
    return applied.reshape(len(applied), -1, width).transpose(1, 0, 2)


def _columns(
    histories: Histories, regressors: Regressors, k: int, n: int, times: Floats, held_at: Floats
) -> Floats:
    """A covariate's new value holds from just after its visit. It is for at least n subjects."""
    width = len(regressors.names)
    just_before = np.nextafter(held_at[:, ::width].T, -np.inf)
    matrix = histories.matrix(regressors, k, times[:, ::width].T, just_before)
    matrix = np.broadcast_to(matrix, (max(n, len(matrix)), len(times), width))
    return matrix.transpose(1, 0, 2).reshape(len(times), -1)
