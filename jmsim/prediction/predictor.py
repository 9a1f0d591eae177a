"""What every model's prediction gives, and the part that its markers share."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.associations import transformed
from jmsim.components.predictors import LOG_SD, MEAN, ZERO
from jmsim.prediction.baseline_atoms import StratumAtoms, in_strata
from jmsim.prediction.draws import Draw
from jmsim.prediction.posterior import How, MarkerEvidence, Nodes, PredictorEvidence
from jmsim.structure.hazards import Hazard
from jmsim.structure.histories import Histories, MarkerHistory, shared
from jmsim.structure.markers import MarkerModel, Regressors
from jmsim.structure.population import Population, Structure

Quantity = Literal["events", "counts", "states", "response", "link", "sd", "zero"]
PREDICTOR_OF = {"link": MEAN, "sd": LOG_SD, "zero": ZERO}
"""The one that a quantity of the markers needs, if one is all that it needs."""


_TRANSFORM_OF = {"link": "", "sd": "exp", "zero": "expit"}


class PredictionGrid(NamedTuple):
    quantity: Quantity
    """`events` gives a row for survival and one for each cause's incidence, `counts` one for each
    cause, `states` one for each state, and the others one for each marker."""
    times: Floats
    """(subjects, times), increasing."""
    with_draws: bool = False

    @property
    def is_of_markers(self) -> bool:
        return self.quantity in ("response", *PREDICTOR_OF)

    @property
    def event_times(self) -> Floats:
        return self.times[:, :0] if self.is_of_markers else self.times

    def n_rows(self, structure: Structure) -> int:
        if self.is_of_markers:
            return len(structure.markers)
        if self.quantity == "states" and structure.process:
            return len(structure.process.states)
        return len(structure.hazards) + (self.quantity == "events")


class Predictor:
    """A block of subjects' predictions, ready for any population of the same structure."""

    def __init__(self, population: Population, histories: Histories, grid: PredictionGrid) -> None:
        self.structure = population.structure
        self.grid = grid
        self.landmark = histories.landmark
        self.strata: set[tuple[str, str]] = set()
        """The causes and strata whose baselines it carries past the landmark."""
        self.readings: dict[str, float] = {}
        """By cause, the latest time that its clock can show, where there are several clocks."""

    def _atoms(
        self, population: Population, histories: Histories, cuts: Floats
    ) -> Iterator[tuple[Hazard, StratumAtoms]]:
        """Of each baseline that any of the subjects has."""
        for hazard, baseline, is_member in in_strata(population, histories):
            if is_member[:, -1].any():
                self.strata.add((baseline.cause, baseline.stratum))
            yield (
                hazard,
                StratumAtoms(
                    self.structure,
                    histories,
                    baseline,
                    cuts,
                    is_member,
                    with_draws=self.grid.with_draws,
                ),
            )

    def at(self, draw: Draw, how: How) -> Floats:
        """(subjects, rows, times, the draw's values)."""
        raise NotImplementedError


_Matrices = dict[str, tuple[Floats, Floats]]
"""X and Z, by predictor."""


class _MeasuredMarker(NamedTuple):
    model: MarkerModel
    history: MarkerHistory
    matrices: _Matrices


def _matrices(marker: MarkerModel, matrix_of: Callable[[Regressors], Floats]) -> _Matrices:
    found = {}
    for name, predictor in marker.predictors.items():
        x = matrix_of(predictor.fixed.regressors)
        found[name] = x, matrix_of(predictor.random) if predictor.random else x[..., :0]
    return found


def _family_values(marker: MarkerModel, population: Population) -> Floats:
    """A draw may have left their range."""
    values = population.values_of(marker.dispersion)
    values = np.abs(values) if marker.family.is_positive else values
    return np.sort(values) if marker.family.range.labels == "grades" else values


class MixedMarkers:
    """The markers' measurements so far, and their design matrices at the wanted times."""

    def __init__(self, structure: Structure, histories: Histories, grid: PredictionGrid) -> None:
        self.quantity = grid.quantity
        self.n_times = grid.times.shape[1]
        self.markers: list[_MeasuredMarker] = []
        self.future: list[_Matrices] = []
        for marker in structure.markers if histories.rows.visits else ():
            history = histories.measurements(marker.place)
            measured = partial(histories.measured_matrix, k=marker.place, history=history)
            self.markers.append(_MeasuredMarker(marker, history, _matrices(marker, measured)))
            if grid.is_of_markers:
                wanted = partial(histories.matrix, k=marker.place, times=shared(grid.times))
                self.future.append(_matrices(marker, wanted))

    def evidence(self, population: Population) -> list[MarkerEvidence]:
        found = []
        for marker, history, matrices in self.markers:
            for family, names, rows, observed in marker.family.parts(history.observed):
                predictors = []
                for name in names:
                    x, z = matrices[name]
                    own = marker.predictors[name]
                    known = x[rows] @ population.values_of(own.fixed.parameters)
                    known += observed.offset * (name == MEAN)
                    predictors.append(PredictorEvidence(known, z[rows], own.effects))
                values = _family_values(marker, population) if MEAN in names else np.empty(0)
                found.append(
                    MarkerEvidence(family, values, history.owner[rows], observed, predictors)
                )
        return found

    def predictions(self, draw: Draw, nodes: Nodes) -> Floats:
        """(these subjects, markers, times, the draw's values)."""
        pairs = zip(self.markers, self.future, strict=True)
        return np.stack([self._of(own.model, future, draw, nodes) for own, future in pairs], axis=1)

    def _of(self, marker: MarkerModel, future: _Matrices, draw: Draw, nodes: Nodes) -> Floats:
        """NaN for a marker that has no such quantity."""
        population = draw.population
        family = marker.family
        wanted = PREDICTOR_OF.get(self.quantity, MEAN)
        if wanted not in marker.predictors or (draw.noise_seed and family.range.has_trials):
            return np.full((len(nodes.subjects), self.n_times, draw.n_values), np.nan)

        def predictor(name: str, *, on_average: bool = False) -> Floats:
            x, z = (own[nodes.subjects] if len(own) > 1 else own for own in future[name])
            own = marker.predictors[name]
            fixed = (x @ population.values_of(own.fixed.parameters))[..., None]
            if on_average:
                return fixed + z @ nodes.mean[:, own.effects, None]
            return fixed + nodes.linear(z, own.effects)

        is_linear = self.quantity == "link" or (wanted == MEAN and family.link == "identity")
        if is_linear and not draw.candidates:
            return predictor(MEAN, on_average=True)
        if self.quantity in PREDICTOR_OF:
            values = transformed(_TRANSFORM_OF[self.quantity], predictor(wanted))
            return nodes.averaged_or_picked(values, draw.candidates)
        own_values = _family_values(marker, population)
        at_nodes = list(map(predictor, marker.predictors))
        if not draw.noise_seed:
            values = family.mean(at_nodes[0], [*own_values, *at_nodes[1:]])
            return nodes.averaged_or_picked(values, draw.candidates)
        picked = [nodes.averaged_or_picked(values, draw.candidates) for values in at_nodes]
        # Each subject starts the stream afresh, so that none depends on who else is in the call.
        measurements = [
            family.draw(np.random.default_rng(draw.noise_seed), mean, [*own_values, *others])
            for mean, *others in zip(*picked, strict=True)
        ]
        return np.array(measurements, float)


def with_incidence(survival: Floats, incidence: Floats) -> Floats:
    """The rows of `events`. A single cause has no incidence of its own to give."""
    rows = incidence if incidence.shape[1] else 1 - survival[:, None]
    return np.concatenate([survival[:, None], rows], axis=1)
