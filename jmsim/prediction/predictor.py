"""What every model's prediction gives, and the part that its markers share."""

from typing import Literal, NamedTuple

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.families import Family
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.markers.normal import random_matrix
from jmsim.fitting.model import Model
from jmsim.prediction.histories import Histories, MarkerHistory, shared
from jmsim.prediction.posterior import How, MarkerEvidence, Nodes, PosteriorAtLandmark

Quantity = Literal["events", "response", "link"]


class PredictionGrid(NamedTuple):
    quantity: Quantity
    """`events` gives a row for survival and one for each cause. The others give one a marker."""
    times: Floats
    """(subjects, times), increasing."""
    with_draws: bool = False

    @property
    def event_times(self) -> Floats:
        return self.times if self.quantity == "events" else self.times[:, :0]


class Predictor:
    """A block of subjects' predictions, ready for any values of the parameters."""

    def __init__(
        self, model: Model, estimate: Estimate, histories: Histories, grid: PredictionGrid
    ) -> None:
        self.estimate = estimate
        self.grid = grid
        self.landmark = histories.landmark
        self.strata: set[tuple[str, str]] = set()
        """The causes and strata whose baselines it carries past the landmark."""

    def at(self, values: Floats, how: How, rng: np.random.Generator | None) -> Floats:
        """(subjects, rows, times). `rng` is for a draw."""
        raise NotImplementedError


class _Marker(NamedTuple):
    family: Family
    fixed: list[int]
    own: list[int]
    """The places of its fixed effects and its family's values, in the estimate."""
    random: slice
    measurements: MarkerHistory
    x: Floats
    z: Floats

    def values(self, estimates: Floats) -> Floats:
        """A draw may have left their range."""
        values = estimates[self.own]
        return np.sort(np.abs(values)) if self.family.is_positive else values


class MixedMarkers:
    """The markers' measurements so far, and their design matrices at the wanted times."""

    def __init__(
        self, model: Model, estimate: Estimate, histories: Histories, grid: PredictionGrid
    ) -> None:
        self.is_on_link = grid.quantity == "link"
        self.markers: list[_Marker] = []
        self.future: list[tuple[Floats, Floats]] = []
        for k, marker in enumerate(model.data.markers):
            codings = (marker.fixed.coding, random_matrix(marker).coding)
            first = self.markers[-1].random.stop if k else 0
            measurements = histories.measurements(k)
            x, z = (histories.measured_matrix(coding, k, measurements) for coding in codings)
            own = _Marker(
                family=model.spec.families[marker.name],
                fixed=estimate.positions("longitudinal", marker.name),
                own=estimate.positions("residual", marker.name),
                random=slice(first, first + z.shape[1]),
                measurements=measurements,
                x=x,
                z=z,
            )
            self.markers.append(own)
            if grid.quantity != "events":
                x, z = (histories.matrix(coding, k, shared(grid.times)) for coding in codings)
                self.future.append((x, z))

    def evidence(self, values: Floats) -> list[MarkerEvidence]:
        return [
            MarkerEvidence(
                family=marker.family,
                values=marker.values(values),
                owner=marker.measurements.owner,
                observed=marker.measurements.observed,
                known=marker.x @ values[marker.fixed] + marker.measurements.observed.offset,
                z=marker.z,
                random=marker.random,
            )
            for marker in self.markers
        ]

    def predictions(self, values: Floats, nodes: Nodes) -> Floats:
        """(these subjects, markers, times)."""
        found = []
        for marker, matrices in zip(self.markers, self.future, strict=True):
            x, z = (own[nodes.subjects] if len(own) > 1 else own for own in matrices)
            fixed = x @ values[marker.fixed]
            if self.is_on_link or marker.family.link == "identity":
                found.append(fixed + (z @ nodes.mean[:, marker.random, None])[..., 0])
            else:
                predictor = fixed[..., None] + nodes.linear(z, marker.random)
                found.append(nodes.average(marker.family.mean(predictor, marker.values(values))))
        return np.stack(found, axis=1)


def with_incidence(survival: Floats, incidence: Floats) -> Floats:
    """The rows of `events`. A single cause has no incidence of its own to give."""
    rows = incidence if incidence.shape[1] else 1 - survival[:, None]
    return np.concatenate([survival[:, None], rows], axis=1)


def events_given(posterior: PosteriorAtLandmark, times: Floats) -> Floats:
    """Those rows, averaged over the posterior."""
    found = np.empty((len(times), 1 + posterior.atoms.n_causes, times.shape[1]))
    for nodes, curves in posterior.nodes(times, "mean", rng=None):
        survival = nodes.average(curves.survival)
        found[nodes.subjects] = with_incidence(survival, nodes.average(curves.incidence))
    return found
