"""The hazards' covariates and associations, as the terms of (D7) in docs/derivations.md.

A term is a coefficient x a multiplier (by episode) x a curve (in time) x an effect. The effects are
numbered as in `EffectMap`: the engine's random effects, the user's fixed effects, and the number 1.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.associations import Association
from jmsim.components.predictors import MEAN
from jmsim.data.model_data import ModelData
from jmsim.errors import InputError
from jmsim.fitting.hazard.columns_in_time import ColumnsInTime, CovariateStates
from jmsim.fitting.hazard.curves import Curves, Piece
from jmsim.fitting.hazard.episodes import Episodes
from jmsim.fitting.hazard.hazard_terms import (
    ARGUMENT,
    FACTOR,
    LINEAR,
    HazardTerms,
    check_associations,
)
from jmsim.fitting.markers.normal import MarkerPart
from jmsim.structure.hazards import AssociationTerm, Hazard, Modifier
from jmsim.structure.parameters import Parameter
from jmsim.structure.population import Structure
from jmsim.structure.time_functions import TimeFunction


class _Key(NamedTuple):
    coefficient: int
    effect: int
    multiplier: int
    role: int = LINEAR


def hazard_terms(
    structure: Structure,
    data: ModelData,
    episodes: Episodes,
    part: MarkerPart | None = None,
    measured: Mapping[Parameter, Floats] | None = None,
) -> HazardTerms:
    """Associations read the trajectories of `part`, or else each has its `measured` values."""
    table = _TermTable(data, episodes, part, _earliest_reading(structure, episodes))
    for hazard in structure.hazards.values():
        if hazard.frailty and hazard.frailty.is_fixed:
            table.add_frailty(hazard)
    for hazard in structure.hazards.values():
        table.add_covariates(hazard)
        for term in hazard.associations:
            if measured:
                table.add_column(term.parameter, measured[term.parameter], term.in_time)
                continue
            if term.association.transform:
                table.add_transformed(term)
                continue
            table.add_reading(term, is_random=True)
            if hazard.reads_fixed_part(term):
                table.add_reading(term, is_random=False)
        if hazard.frailty and not hazard.frailty.is_fixed:
            table.add_frailty(hazard)
    terms = table.finish()
    check_associations(terms)
    return terms


def _earliest_reading(structure: Structure, episodes: Episodes) -> float:
    hazards = structure.hazards.values()
    every = [term.association for hazard in hazards for term in hazard.associations]
    end = episodes.stop.max()
    if too_long := [association.name for association in every if association.lag >= end > 0]:
        raise InputError(f"The lag of {too_long[0]} is longer than the follow-up, {end:g}.")
    readings = [reading for association in every for reading in association.readings]
    if any(reading.quantity == "integral" for reading in readings):
        return 0.0
    return max(episodes.start.min() - max((reading.delay for reading in readings), default=0), 0.0)


class _TermTable:
    """Add to it cause by cause, and then `finish` it."""

    def __init__(
        self, data: ModelData, episodes: Episodes, part: MarkerPart | None, earliest: float
    ) -> None:
        self.data = data
        self.episodes = episodes
        self.part = part
        self.n_random = len(part.effects.names) if part else 0
        self.constant_effect = self.n_random + (part.measurements.fixed_start[-1] if part else 0)
        self.parameters: list[Parameter] = []
        self.covariate_places: list[slice] = []
        """For each cause, where its covariates stand among the parameters."""
        self._earliest = earliest
        self._cause_of: list[int] = []
        self._curves = Curves()
        self._multipliers = [np.ones(len(episodes.subject))]
        self._terms: dict[_Key, dict[int, float]] = {}
        """Each term's curve, as a sum of those in `_curves`."""
        self._transforms: dict[int, str] = {}
        self._products: dict[tuple[int, str, int], int] = {}
        self._columns: dict[Hashable, ColumnsInTime] = {}
        self._pieces: dict[tuple[Hashable, Association], list[tuple[Piece, int]]] = {}

    def add_covariates(self, hazard: Hazard) -> None:
        """This begins a cause. Those with constant effects enter whitened."""
        parameters = hazard.covariates.parameters
        start = len(self.parameters)
        self.covariate_places.append(slice(start, start + len(parameters)))
        whitened = self.data.events.hazards[hazard.cause].covariates.whitened()[self.episodes.row]
        for parameter, values in zip(parameters, whitened.T[1:], strict=True):
            self.add_column(parameter, values)
        for term in hazard.varying:
            self.add_column(term.parameter, self._values_of(term.modifier), term.in_time)

    def add_column(
        self, parameter: Parameter, values: Floats, in_time: TimeFunction | None = None
    ) -> None:
        key = _Key(self._coefficient(parameter), self.constant_effect, self._multiplier(values))
        self._terms[key] = {self._curves.multiplied(0, in_time): 1.0}

    def add_frailty(self, hazard: Hazard) -> None:
        assert hazard.frailty is not None
        coefficient = self._coefficient(hazard.frailty.parameter)
        self._cause_of[coefficient] = hazard.status - 1
        self._terms[_Key(coefficient, hazard.frailty.effect, multiplier=0)] = {0: 1.0}

    def add_transformed(self, term: AssociationTerm) -> None:
        """Its modifier and tt() are the factor. A linear term of 1 serves to centre it."""
        coefficient = self._coefficient(term.parameter)
        self._transforms[coefficient] = term.association.transform
        multiplier = self._modified(0, term.modifier) if term.modifier else 0
        factor = _Key(coefficient, self.constant_effect, multiplier, FACTOR)
        self._terms[factor] = {self._curves.multiplied(0, term.in_time): 1.0}
        self._terms[_Key(coefficient, self.constant_effect, multiplier=0)] = {0: 1.0}
        for is_random in (True, False):
            self.add_reading(term._replace(modifier=None, in_time=None), is_random=is_random)

    def add_reading(self, term: AssociationTerm, *, is_random: bool) -> None:
        """What an association reads of the random part of a trajectory, or of the fixed part."""
        assert self.part is not None
        coefficient = self._coefficient(term.parameter)
        role = ARGUMENT if term.association.transform else LINEAR
        first_random = term.predictor.effects.start
        first_fixed = self.n_random + self.part.measurements.fixed_start[term.predictor.place]
        if term.effect is None:
            pieces = self._pieces_of(term, is_random=is_random)
        else:
            pieces = [(Piece(term.effect - first_random, curve=0, multipliers=None), 0)]
        for piece, multiplier in pieces:
            if term.modifier:
                multiplier = self._modified(multiplier, term.modifier)
            if is_random:  # A user's effect is a combination of the engine's.
                combination = self.part.effect_scale[first_random + piece.column]
                weights = {int(c): combination[c] for c in np.flatnonzero(combination)}
            else:
                weights = {first_fixed + piece.column: 1.0}
            place = self._curves.multiplied(piece.curve, term.in_time)
            for effect, weight in weights.items():
                curve = self._terms.setdefault(_Key(coefficient, effect, multiplier, role), {})
                curve[place] = curve.get(place, 0.0) + weight

    def _modified(self, multiplier: int, modifier: Modifier) -> int:
        """The place of their product."""
        key = (multiplier, modifier.formula, modifier.column)
        if key not in self._products:
            product = self._multipliers[multiplier] * self._values_of(modifier)
            self._products[key] = self._multiplier(product)
        return self._products[key]

    def _values_of(self, modifier: Modifier) -> Floats:
        """By episode."""
        matrix = self.data.events.modifiers[modifier.formula]
        return matrix.values[self.episodes.row, modifier.column]

    def _pieces_of(self, term: AssociationTerm, *, is_random: bool) -> list[tuple[Piece, int]]:
        """With the place of each one's multipliers. All causes and products share them."""
        association = term.association
        marker = self.data.markers[term.trajectory_of.place]
        fixed, random = marker.matrices_of(association.predictor)
        matrix = random if is_random else fixed
        assert matrix is not None
        coding = matrix.coding
        owner: Hashable = (term.predictor.place, is_random)
        if set(coding.kinds) <= {self.data.time_name} and not any(coding.learnt.values()):
            owner = coding.terms  # The same functions of time, for any marker that has these terms.
        if owner not in self._columns:
            states = CovariateStates(marker, self.data.n_subjects)
            self._columns[owner] = ColumnsInTime(self.data, marker, matrix, states, self._earliest)
        key = (owner, replace(association, covariate="", in_time="", predictor=MEAN, transform=""))
        if key not in self._pieces:
            pieces = self._curves.read(association, self._columns[owner], self.episodes)
            self._pieces[key] = [(piece, self._multiplier(piece.multipliers)) for piece in pieces]
        return self._pieces[key]

    def _coefficient(self, parameter: Parameter) -> int:
        if parameter not in self.parameters:
            self.parameters.append(parameter)
            self._cause_of.append(len(self.covariate_places) - 1)
        return self.parameters.index(parameter)

    def _multiplier(self, values: Floats | None) -> int:
        if values is None:
            return 0
        self._multipliers.append(values)
        return len(self._multipliers) - 1

    def finish(self) -> HazardTerms:
        mixing = np.zeros((self._curves.count, len(self._terms)))
        for e, curve in enumerate(self._terms.values()):
            mixing[list(curve), e] = list(curve.values())
        keys = np.array(list(self._terms), np.int64).reshape(-1, len(_Key._fields))
        coefficient, effect, multiplier, role = keys.T
        return HazardTerms(
            data=self.data,
            episodes=self.episodes,
            parameters=self.parameters,
            covariate_places=self.covariate_places,
            coefficient=coefficient,
            cause=np.array(self._cause_of, np.int64)[coefficient],
            effect=effect,
            multiplier=multiplier,
            role=role,
            transforms=self._transforms,
            multipliers=np.column_stack(self._multipliers),
            curves=self._curves,
            mixing=mixing,
            n_random=self.n_random,
            known=self.part.fixed_effects() if self.part else (np.empty(0), np.empty((0, 0))),
        )
