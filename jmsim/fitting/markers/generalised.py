"""The markers' part of a model in which some are not normal."""

from functools import partial

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.data.model_data import Marker, ModelData, row_starts, rows_of
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.paths import whole_subjects
from jmsim.engine.numerics.optimise import Limits, maximise
from jmsim.engine.numerics.threads import Threads
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.fitted import SitePosteriors
from jmsim.engine.sites.likelihood import SiteProblem
from jmsim.engine.sites.marker_site import MarkerRows, SiteMarker
from jmsim.engine.sites.propagation import Integration
from jmsim.errors import FitError, InputError
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.markers.normal import MarkerPart, standardise
from jmsim.structure.markers import MarkerModel
from jmsim.structure.population import Structure

_MEASUREMENTS_IN_A_BLOCK = 2400  # Of one marker, so that their values at the nodes stay in cache.


def is_generalised(structure: Structure) -> bool:
    return not all(marker.family.has_closed_form for marker in structure.markers)


class GeneralisedPart(MarkerPart):
    """Such a marker has no measurements in `measurements`, and is one of the `sites` instead."""

    def __init__(self, data: ModelData, structure: Structure, order: Ints | None = None) -> None:
        self.families = [marker.family for marker in structure.markers]
        self.sites: dict[int, SiteMarker] = {}
        """By the marker's place."""
        visits = max((len(marker.y) for marker in data.markers), default=1) / data.n_subjects
        self._block = 32 * int(np.clip(_MEASUREMENTS_IN_A_BLOCK / visits / 32, 1, 8))
        subject = np.arange(data.n_subjects)
        if order is not None:
            subject = np.cumsum(np.diff(order, prepend=-1) != 0)
        self.blocks = whole_subjects(subject, len(subject), self._block)
        super().__init__(data, structure, order)
        self.measurements = self.measurements._replace(block=self._block)

    def _add_marker(self, k: int, marker: Marker, z: Floats) -> None:
        family = self.families[k]
        if family.has_closed_form:
            super()._add_marker(k, marker, z)
            return
        if len(np.unique(marker.y)) < max(len(marker.labels), 2):
            raise FitError(f"A value of {marker.name} does not occur in this sample.")
        x = marker.fixed.whitened()
        if family.link == "identity":
            _, _, start, self.sds[k] = standardise(marker)
        else:
            start = marker.fixed.whitener @ (
                (family.linked(marker.y) - marker.observed.offset) @ x / len(x)
            )
            self.sds[k] = 1.0
        model = self.structure.markers[k]
        self.units.add(model.mean.fixed.parameters, self.sds[k] * marker.fixed.whitener, start)
        layout = self.measurements
        layout.counts[k] = 0.0
        count = len(model.dispersion)
        self.sites[k] = SiteMarker(
            family=family,
            fixed=slice(*layout.fixed_start[k : k + 2]),
            random=model.mean.effects,
            family_values=slice(self.n_family_values, self.n_family_values + count),
            blocks=self._in_blocks(marker, x, z, self.sds[k], marker.fixed.values @ start),
        )
        self.n_family_values += count

    def _in_blocks(
        self, marker: Marker, x: Floats, z: Floats, scale: float, at_start: Floats
    ) -> list[MarkerRows]:
        starts = marker.starts(self.data.n_subjects)
        blocks = []
        for first, last in self.blocks:
            own = self.order[first:last]
            rows, subject = rows_of(starts[own], starts[own + 1] - starts[own])
            block = MarkerRows(
                observed=marker.observed.take(rows),
                known=at_start[rows] + marker.observed.offset[rows],
                x=np.ascontiguousarray(scale * x[rows].T),
                z=np.ascontiguousarray(scale * z[rows].T),
                subject=subject,
                start=row_starts(subject, last - first),
            )
            blocks.append(block)
        return blocks

    def _add_dispersion(self, marker: MarkerModel) -> slice:
        if marker.place in self.sites:
            return self.units.add(marker.dispersion, np.ones(len(marker.dispersion)))
        return super()._add_dispersion(marker)

    def problem(self, integration: Integration, hazards: Likelihood | None = None) -> SiteProblem:
        return SiteProblem(
            self.measurements, list(self.sites.values()), hazards, integration, self.blocks
        )

    def start(self, threads: Threads) -> Floats:
        """The markers' own fit, roughly."""
        if not self.sites:  # Laplace's approximation takes normal markers too.
            return super().start(threads)
        layout = self.measurements
        of_families = [
            site.family.free_of(site.family.start(self.data.markers[k].y))
            for k, site in self.sites.items()
        ]
        root = np.diag(np.sqrt(0.6 / np.diff(layout.random_start)[layout.marker]))
        log_variances = np.where(layout.counts > 0, -1.0, 0.0)
        x = np.concatenate(
            [*of_families, np.zeros(layout.fixed_start[-1]), log_variances, root.ravel()]
        )
        evaluate = partial(
            sites.evaluate, self.problem(Integration(level=0, method="rough")), threads=threads
        )
        return maximise(evaluate, x, Limits(30, tolerance=1.0, noise=1.0)).x

    def _dispersions(self, x: Floats, sigma2: Floats) -> list[Floats]:
        found = super()._dispersions(x, sigma2)
        for k, site in self.sites.items():
            found[k] = site.family.values_of(x[site.family_values])
        return found

    def vector(self, standard: Floats, least_variance: float = 1e-4) -> Floats:
        free = [self.families[k].free_of(standard[self.dispersion_parts[k]]) for k in self.sites]
        if least_variance and not all(np.isfinite(values).all() for values in free):
            raise InputError("start: a family's parameter is outside its range.")
        return np.concatenate([*free, super().vector(standard, least_variance)])

    def _dispersion_slopes(self, x: Floats, sigma2: Floats) -> list[tuple[slice, Floats]]:
        found = super()._dispersion_slopes(x, sigma2)
        for k, site in self.sites.items():
            found[k] = site.family_values, site.family.jacobian(x[site.family_values])
        return found

    def outside_scores(self, x: Floats, posteriors: SitePosteriors) -> tuple[Floats, Floats]:
        """By subject: `residual_scores` with the sites' of beta, and those of the families."""
        on_beta, of_families = posteriors.marker_scores()
        scores = self.residual_scores(x)
        scores[:, : on_beta.shape[1]] += on_beta
        return scores, of_families

    def reported_places(self, size: int) -> Ints:
        p = self.measurements.fixed_start[-1]
        of_families = size + np.arange(self.n_family_values)
        dispersions = [
            of_families[self.sites[k].family_values] if k in self.sites else [p + k]
            for k in range(len(self.families))
        ]
        rest = super().reported_places(size)[p + len(self.families) :]
        return np.concatenate([np.arange(p), *dispersions, rest]).astype(np.int64)

    def check_boundaries(self, estimate: Estimate, x: Floats, se: str) -> Flags | None:
        """The same for a family's value at the end of its range."""
        held = super().check_boundaries(estimate, x, se)
        for k, site in self.sites.items():
            place = self.dispersion_parts[k]
            if not site.family.is_positive:
                estimate.scales |= dict.fromkeys(estimate.names[place], "plain")
            if caution := site.family.caution(estimate.values[place]):
                estimate.notes.append(f"The marker {self.data.markers[k].name} {caution}.")
                held = np.zeros(len(estimate.values), bool) if held is None else held
                held[place] = True
        return held
