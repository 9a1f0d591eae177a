"""The hazards' covariates and associations, as the terms of (D7) in docs/derivations.md.

A term is a coefficient x a multiplier (by episode) x a curve (in time) x an effect. The effects are
numbered as in `EffectMap`: the engine's random effects, the user's fixed effects, and the number 1.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.associations import Association
from jmsim.data.model_data import ModelData
from jmsim.errors import InputError
from jmsim.fitting.hazard.columns_in_time import ColumnsInTime, CovariateStates
from jmsim.fitting.hazard.curves import Associations, Curves, Piece
from jmsim.fitting.hazard.episodes import Episodes
from jmsim.fitting.hazard.hazard_terms import HazardTerms
from jmsim.fitting.hazard.identification import check_associations
from jmsim.fitting.markers.normal import MarkerPart, random_matrix
from jmsim.specs.hazards import modifier_formula
from jmsim.structure.parameters import Parameter, association_parameter


class _Key(NamedTuple):
    coefficient: int
    effect: int
    multiplier: int


def _earliest_reading(associations: Associations, episodes: Episodes) -> float:
    every = [a for by_marker in associations.values() for own in by_marker.values() for a in own]
    end = episodes.stop.max()
    if too_long := [association.name for association in every if association.lag >= end > 0]:
        raise InputError(f"The lag of {too_long[0]} is longer than the follow-up, {end:g}.")
    readings = [reading for association in every for reading in association.readings]
    if any(reading.quantity == "integral" for reading in readings):
        return 0.0
    return max(episodes.start.min() - max((reading.delay for reading in readings), default=0), 0.0)


class TermTable:
    """Add to it cause by cause, and then `finish` it."""

    def __init__(self, data: ModelData, episodes: Episodes, part: MarkerPart | None = None) -> None:
        self.data = data
        self.episodes = episodes
        self.part = part
        self.n_random = len(part.effects) if part else 0
        self.constant_effect = self.n_random + (part.measurements.fixed_start[-1] if part else 0)
        self.parameters: list[Parameter] = []
        self.covariate_places: list[slice] = []
        """For each cause, where its covariates stand among the parameters."""
        self._earliest = 0.0
        self._cause_of: list[int] = []
        self._curves = Curves()
        self._multipliers = [np.ones(len(episodes.subject))]
        self._terms: dict[_Key, dict[int, float]] = {}
        """Each term's curve, as a sum of those in `_curves`."""
        self._columns: dict[Hashable, ColumnsInTime] = {}
        self._pieces: dict[tuple[Hashable, Association], list[tuple[Piece, int]]] = {}

    def add_covariates(self, cause: str) -> None:
        """They enter whitened. This begins a cause."""
        matrix = self.data.events.hazards[cause].covariates
        start = len(self.parameters)
        self.covariate_places.append(slice(start, start + len(matrix.names) - 1))
        whitened = matrix.whitened()[self.episodes.row]
        for name, values in zip(matrix.names[1:], whitened.T[1:], strict=True):
            self.add_column(Parameter("survival", cause, name), values)

    def add_column(self, parameter: Parameter, values: Floats) -> None:
        key = _Key(self._coefficient(parameter), self.constant_effect, self._multiplier(values))
        self._terms[key] = {0: 1.0}

    def add_associations(self, cause: str, associations: Associations, *, whole: bool) -> None:
        self._earliest = _earliest_reading(associations, self.episodes)
        for k, marker in enumerate(self.data.markers):
            listed = associations[cause][marker.name]
            for association in listed:
                for name, modifier in self._modifiers(association, listed).items():
                    self._add_part(cause, k, association, name, modifier, is_random=True)
                    if whole and association.follows_trajectory:
                        self._add_part(cause, k, association, name, modifier, is_random=False)

    def _modifiers(
        self, association: Association, beside: list[Association]
    ) -> dict[str, Floats | None]:
        if not association.covariate:
            return {"": None}
        matrix = self.data.events.modifiers[modifier_formula(association, beside)]
        columns = dict(zip(matrix.names, matrix.values[self.episodes.row].T, strict=True))
        return {name: values for name, values in columns.items() if name != "Intercept"}

    def _add_part(
        self,
        cause: str,
        k: int,
        association: Association,
        modifier_name: str,
        modifier: Floats | None,
        *,
        is_random: bool,
    ) -> None:
        assert self.part is not None
        marker = self.data.markers[k]
        layout = self.part.measurements
        terms = association.terms((random_matrix(marker) if is_random else marker.fixed).names)
        products: dict[int, int] = {}
        for piece, multiplier in self._pieces_of(k, association, is_random=is_random):
            parameter = association_parameter(
                cause, marker.name, terms[piece.column], modifier_name
            )
            coefficient = self._coefficient(parameter)
            if modifier is not None:
                if multiplier not in products:
                    products[multiplier] = self._multiplier(
                        self._multipliers[multiplier] * modifier
                    )
                multiplier = products[multiplier]
            if is_random:  # A user's effect is a combination of the engine's.
                combination = self.part.effect_scale[layout.random_start[k] + piece.column]
                weights = {int(c): combination[c] for c in np.flatnonzero(combination)}
            else:
                weights = {self.n_random + layout.fixed_start[k] + piece.column: 1.0}
            for effect, weight in weights.items():
                curve = self._terms.setdefault(_Key(coefficient, effect, multiplier), {})
                curve[piece.curve] = curve.get(piece.curve, 0.0) + weight

    def _pieces_of(
        self, k: int, association: Association, *, is_random: bool
    ) -> list[tuple[Piece, int]]:
        """With the place of each one's multipliers. All causes and products share them."""
        marker = self.data.markers[k]
        matrix = random_matrix(marker) if is_random else marker.fixed
        if not association.follows_trajectory:
            return [(Piece(column, 0, None), 0) for column in range(len(matrix.names))]
        coding = matrix.coding
        owner: Hashable = (k, is_random)
        if set(coding.kinds) <= {self.data.time_name} and not any(coding.learnt.values()):
            owner = coding.terms  # The same functions of time, for any marker that has these terms.
        if owner not in self._columns:
            states = CovariateStates(marker, self.data.n_subjects)
            self._columns[owner] = ColumnsInTime(self.data, marker, matrix, states, self._earliest)
        key = (owner, replace(association, covariate=""))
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
        coefficient, effect, multiplier = np.array(list(self._terms), np.int64).reshape(-1, 3).T
        terms = HazardTerms(
            data=self.data,
            episodes=self.episodes,
            parameters=self.parameters,
            covariate_places=self.covariate_places,
            coefficient=coefficient,
            cause=np.array(self._cause_of, np.int64)[coefficient],
            effect=effect,
            multiplier=multiplier,
            multipliers=np.column_stack(self._multipliers),
            curves=self._curves,
            mixing=mixing,
            n_random=self.n_random,
            known=self.part.fixed_effects() if self.part else (np.empty(0), np.empty((0, 0))),
        )
        check_associations(terms)
        return terms
