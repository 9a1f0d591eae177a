"""What every model's prediction gives, and the part that its markers share."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.prediction.baseline_atoms import StratumAtoms, in_strata
from jmsim.prediction.draws import Draw
from jmsim.prediction.posterior import How, MarkerEvidence, Nodes
from jmsim.structure.hazards import Hazard
from jmsim.structure.histories import Histories, MarkerHistory, shared
from jmsim.structure.markers import MarkerModel
from jmsim.structure.population import Population, Structure

Quantity = Literal["events", "counts", "states", "response", "link"]


class PredictionGrid(NamedTuple):
    quantity: Quantity
    """`events` gives a row for survival and one for each cause's incidence, `counts` one for each
    cause, `states` one for each state, and the others one for each marker."""
    times: Floats
    """(subjects, times), increasing."""
    with_draws: bool = False

    @property
    def is_of_markers(self) -> bool:
        return self.quantity in ("response", "link")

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


class _MeasuredMarker(NamedTuple):
    model: MarkerModel
    history: MarkerHistory
    x: Floats
    z: Floats


def _family_values(marker: MarkerModel, population: Population) -> Floats:
    """A draw may have left their range."""
    values = population.values_of(marker.dispersion)
    return np.sort(np.abs(values)) if marker.family.is_positive else values


class MixedMarkers:
    """The markers' measurements so far, and their design matrices at the wanted times."""

    def __init__(self, structure: Structure, histories: Histories, grid: PredictionGrid) -> None:
        self.is_on_link = grid.quantity == "link"
        self.markers: list[_MeasuredMarker] = []
        self.future: list[tuple[Floats, Floats]] = []
        for marker in structure.markers if histories.rows.visits else ():
            both = (marker.mean.fixed.regressors, marker.mean.z)
            history = histories.measurements(marker.place)
            x, z = (histories.measured_matrix(part, marker.place, history) for part in both)
            self.markers.append(_MeasuredMarker(marker, history, x, z))
            if grid.is_of_markers:
                x, z = (histories.matrix(part, marker.place, shared(grid.times)) for part in both)
                self.future.append((x, z))

    def evidence(self, population: Population) -> list[MarkerEvidence]:
        return [
            MarkerEvidence(
                family=marker.family,
                values=_family_values(marker, population),
                owner=history.owner,
                observed=history.observed,
                known=x @ population.values_of(marker.mean.fixed.parameters)
                + history.observed.offset,
                z=z,
                random=marker.mean.effects,
            )
            for marker, history, x, z in self.markers
        ]

    def predictions(self, draw: Draw, nodes: Nodes) -> Floats:
        """(these subjects, markers, times, the draw's values)."""
        population = draw.population
        found = []
        for (marker, *_), matrices in zip(self.markers, self.future, strict=True):
            x, z = (matrix[nodes.subjects] if len(matrix) > 1 else matrix for matrix in matrices)
            effects = marker.mean.effects
            fixed = x @ population.values_of(marker.mean.fixed.parameters)
            is_linear = self.is_on_link or marker.family.link == "identity"
            if is_linear and not draw.candidates:
                found.append(fixed[..., None] + z @ nodes.mean[:, effects, None])
                continue
            values = fixed[..., None] + nodes.linear(z, effects)
            if not is_linear:
                values = marker.family.mean(values, _family_values(marker, population))
            found.append(nodes.averaged_or_picked(values, draw.candidates))
        return np.stack(found, axis=1)


def with_incidence(survival: Floats, incidence: Floats) -> Floats:
    """The rows of `events`. A single cause has no incidence of its own to give."""
    rows = incidence if incidence.shape[1] else 1 - survival[:, None]
    return np.concatenate([survival[:, None], rows], axis=1)
