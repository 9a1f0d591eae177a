"""What one cause's hazard sees of the markers' design matrices, for a block of subjects."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.associations import Association
from jmsim.components.trajectory import Trajectory
from jmsim.data.formula.design_matrix import Coding
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.markers.normal import effect_names, random_matrix
from jmsim.fitting.model import Model
from jmsim.prediction.histories import Histories, by_spell
from jmsim.specs.hazards import modifier_formula
from jmsim.structure.parameters import association_parameter


class _Seen(NamedTuple):
    """One association with one marker, times one column of any covariate."""

    coefficients: list[int]
    """For each column of `values`, the place of the coefficient through which it acts."""
    effects: slice | list[int]
    """Those columns' places in b, or for fixed effects in the estimate."""
    values: Floats  # (subjects, times, columns)


class SeenByHazard:
    """L[z](t) and L[x](t), at times that are (subjects, any)."""

    def __init__(
        self, model: Model, estimate: Estimate, histories: Histories, cause: str, times: Floats
    ) -> None:
        self.n_effects = len(effect_names(model.data))
        self.n_times = times.shape[1]
        self.of_random: list[_Seen] = []
        self.of_fixed: list[_Seen] = []
        first = 0
        for k, marker in enumerate(model.data.markers):
            random = random_matrix(marker).coding
            own = slice(first, first + len(random.names))
            first = own.stop
            listed = model.spec.associations[cause][marker.name]
            for association in listed if self.n_times else ():
                parts: list[tuple[Coding, slice | list[int], list[_Seen]]]
                parts = [(random, own, self.of_random)]
                if model.spec.trajectory == "whole" and association.follows_trajectory:
                    fixed = estimate.positions("longitudinal", marker.name)
                    parts.append((marker.fixed.coding, fixed, self.of_fixed))
                modifiers = _modifiers(model, histories, association, listed, times)
                for coding, effects, into in parts:
                    applied = _applied(
                        association, histories, coding, k, times, model.follow_up.end
                    )
                    for name, modifier in modifiers.items():
                        places = [
                            estimate.parameters.index(
                                association_parameter(cause, marker.name, term, name)
                            )
                            for term in association.terms(coding.names)
                        ]
                        into.append(_Seen(places, effects, applied * modifier if name else applied))

    def loading(self, values: Floats) -> Floats:
        """(subjects, times, random effects): what multiplies b in the log hazard."""
        n = max((len(seen.values) for seen in self.of_random), default=1)
        loading = np.zeros((n, self.n_times, self.n_effects))
        for seen in self.of_random:
            loading[..., seen.effects] += seen.values * values[seen.coefficients]
        return loading

    def fixed_part(self, values: Floats) -> Floats | float:
        parts = (
            own.values @ (values[own.coefficients] * values[own.effects]) for own in self.of_fixed
        )
        return sum(parts, 0.0)


def trajectory_breaks(model: Model, histories: Histories) -> list[Floats]:
    """Where a hazard has a kink or a step, since a marker's covariate changed or a lag ran out."""
    breaks = []
    for k, marker in enumerate(model.data.formulas.markers):
        changes = np.pad(histories.change_times(k, marker.variables_in_hazard), ((0, 0), (1, 0)))
        listed = [
            own for by_marker in model.spec.associations.values() for own in by_marker[marker.name]
        ]
        delays = {reading.delay for association in listed for reading in association.readings}
        breaks += [changes + delay for delay in delays]
    return breaks


def _applied(
    association: Association,
    histories: Histories,
    coding: Coding,
    k: int,
    times: Floats,
    span: float,
) -> Floats:
    """A Trajectory has a column for each function, which here is each subject's each column."""
    width = len(coding.names)
    if not association.follows_trajectory:
        return np.ones((1, times.shape[1], width))

    def by_function(by_subject: Floats) -> Floats:
        return np.repeat(by_subject.T, width, axis=1) if len(by_subject) > 1 else by_subject.T

    changes = histories.change_times(k, coding.terms.variables)
    breaks = by_function(changes) if changes.any() else None
    trajectory = Trajectory(partial(_columns, histories, coding, k, len(times)), span, breaks)
    applied = association.apply(trajectory, by_function(times))
    return applied.reshape(len(applied), -1, width).transpose(1, 0, 2)


def _columns(
    histories: Histories, coding: Coding, k: int, n: int, times: Floats, held_at: Floats
) -> Floats:
    """A covariate's new value holds from just after its visit. It is for at least n subjects."""
    width = len(coding.names)
    just_before = np.nextafter(held_at[:, ::width].T, -np.inf)
    matrix = histories.matrix(coding, k, times[:, ::width].T, just_before)
    matrix = np.broadcast_to(matrix, (max(n, len(matrix)), len(times), width))
    return matrix.transpose(1, 0, 2).reshape(len(times), -1)


def _modifiers(
    model: Model,
    histories: Histories,
    association: Association,
    beside: list[Association],
    times: Floats,
) -> dict[str, Floats]:
    """The columns of its covariate, or else one with no name."""
    if not association.covariate:
        return {"": np.ones(1)}
    coding = model.data.events.modifiers[modifier_formula(association, beside)].coding
    matrix = histories.survival_matrix(coding)
    place = histories.spells.place_at(times)
    return {
        name: by_spell(matrix[..., j], place)[..., None]
        for j, name in enumerate(coding.names)
        if name != "Intercept"
    }
