"""The markers' part of a model in which some are not normal."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.components.families import NORMAL, Family
from jmsim.components.families.regressed import RegressedFamily
from jmsim.data.model_data import Marker, ModelData, row_starts, rows_of
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.numerics.optimise import Limits, maximise
from jmsim.engine.numerics.threads import Threads
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.e_step import SiteProblem
from jmsim.engine.sites.fitted import SitePosteriors
from jmsim.engine.sites.marker_site import MarkerRows, PredictorRows, SiteMarker
from jmsim.engine.sites.propagation import ROUGH, Integration
from jmsim.errors import FitError, InputError
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.markers.normal import MarkerPart, standardise
from jmsim.structure.population import Structure

_MEASUREMENTS_IN_A_BLOCK = 2400  # Of one marker, so that their values at the nodes stay in cache.
_EPISODES_IN_A_BLOCK = 512  # With each subject counted as the longest is, since so are its slots.
_SMALLEST_BLOCK = 16
_BLOCK_WITHOUT_NODES = 512  # Subjects, where no marker has values at nodes.
_SD_OF_DISPERSION = 0.5  # Between subjects and on the log scale, as a unit for the optimiser.


def is_generalised(structure: Structure) -> bool:
    return not all(marker.family.has_closed_form for marker in structure.markers)


def _is_normal_given_sd(family: Family) -> bool:
    return (family.constant if isinstance(family, RegressedFamily) else family) is NORMAL


class GeneralisedPart(MarkerPart):
    """Such a marker has no measurements in `measurements`, and is one of the `sites` instead."""

    def __init__(
        self,
        data: ModelData,
        structure: Structure,
        order: Ints | None = None,
        episodes: Ints | None = None,
    ) -> None:
        self.sites: dict[int, SiteMarker] = {}
        """By the place of its first predictor."""
        visits = max((len(marker.y) for marker in data.markers), default=1) / data.n_subjects
        size = 32 * int(np.clip(_MEASUREMENTS_IN_A_BLOCK / visits / 32, 1, 8))
        if all(_is_normal_given_sd(marker.family) for marker in structure.markers):
            size = _BLOCK_WITHOUT_NODES
        subject = np.arange(data.n_subjects)
        if order is not None:
            subject = np.cumsum(np.diff(order, prepend=-1) != 0)
        self.blocks = _blocks(
            subject, np.ones_like(subject) if episodes is None else episodes, size
        )
        for marker in data.markers:
            _check_values_occur(marker)
        super().__init__(data, structure, order)
        every = np.arange(len(self.effects.names))
        of_sds = [every[site.random[1]] for site in self.sites.values() if site.is_normal]
        self.outer = np.concatenate([every[:0], *of_sds])

    def _add_predictor(self, k: int, marker: Marker, z: Floats) -> None:
        model, family, _, is_first, _ = self.predictors[k]
        if family.has_closed_form:
            super()._add_predictor(k, marker, z)
            return
        if is_first:
            self.sites[k] = self._site_of(k)
        x = marker.fixed.whitened()
        start, self.sds[k] = self._start_and_unit(k, x)
        self.units.add(model.fixed.parameters, self.sds[k] * marker.fixed.whitener, start)
        known = marker.fixed.values @ start + is_first * marker.observed.offset
        site = self.sites[k if is_first else k - 1]
        site.fixed.append(slice(*self.measurements.fixed_start[k : k + 2]))
        site.random.append(model.effects)
        for block, (rows, _) in zip(site.blocks, self._rows_by_block(marker), strict=True):
            columns = (np.ascontiguousarray(self.sds[k] * own[rows].T) for own in (x, z))
            block.predictors.append(PredictorRows(known[rows], *columns))

    def _start_and_unit(self, k: int, whitened: Floats) -> tuple[Floats, float]:
        """The first values of its fixed effects, and what the engine's 1 is in the user's units."""
        _, family, marker, is_first, _ = self.predictors[k]
        if not is_first:
            assert isinstance(family, RegressedFamily)
            level = family.start_of_dispersion(marker.y)
            return marker.fixed.whitener @ (level * whitened.mean(axis=0)), _SD_OF_DISPERSION
        if family.link == "identity":
            _, _, start, sd = standardise(marker)
            return start, sd
        linked = family.linked(marker.y) - marker.observed.offset
        return marker.fixed.whitener @ (linked @ whitened / len(whitened)), 1.0

    def _site_of(self, k: int) -> SiteMarker:
        """As yet without its predictors."""
        _, family, marker, _, dispersion = self.predictors[k]
        blocks = [
            MarkerRows(marker.observed.take(rows), [], subject, row_starts(subject, last - first))
            for (rows, subject), (first, last) in zip(
                self._rows_by_block(marker), self.blocks, strict=True
            )
        ]
        first_value = self.n_family_values
        self.n_family_values += len(dispersion)
        return SiteMarker(
            family=family,
            fixed=[],
            random=[],
            family_values=slice(first_value, self.n_family_values),
            blocks=blocks,
            is_normal=_is_normal_given_sd(family),
        )

    def _rows_by_block(self, marker: Marker) -> Iterator[tuple[Ints, Ints]]:
        """With each row's subject within the block."""
        starts = marker.starts(self.data.n_subjects)
        for first, last in self.blocks:
            own = self.order[first:last]
            yield rows_of(starts[own], starts[own + 1] - starts[own])

    def _add_dispersion(self, k: int) -> slice:
        if self.measurements.counts[k]:
            return super()._add_dispersion(k)
        parameters = self.predictors[k].dispersion
        return self.units.add(parameters, np.ones(len(parameters)))

    @property
    def _second_predictors(self) -> list[int]:
        return [k for k, own in enumerate(self.predictors) if not own.is_first]

    def problem(self, integration: Integration, hazards: Likelihood | None = None) -> SiteProblem:
        markers = list(self.sites.values())
        return SiteProblem(
            self.measurements, markers, hazards, integration, self.blocks, self.outer
        )

    def start(self, threads: Threads) -> Floats:
        """The markers' own fit, roughly."""
        if not self.sites:  # Laplace's approximation takes normal markers too.
            return super().start(threads)
        layout = self.measurements
        of_families = [
            site.family.free_of(site.family.start(self.predictors[k].marker.y))
            for k, site in self.sites.items()
        ]
        root = np.diag(np.sqrt(0.6 / np.diff(layout.random_start)[layout.marker]))
        log_variances = np.where(layout.counts > 0, -1.0, 0.0)
        x = np.concatenate(
            [*of_families, np.zeros(layout.fixed_start[-1]), log_variances, root.ravel()]
        )
        evaluate = partial(sites.evaluate, self.problem(ROUGH), threads=threads)
        return maximise(evaluate, x, Limits(30, tolerance=1.0, noise=1.0)).x

    def _dispersions(self, x: Floats, sigma2: Floats) -> list[Floats]:
        found = super()._dispersions(x, sigma2)
        for k, site in self.sites.items():
            found[k] = site.family.values_of(x[site.family_values])
        for k in self._second_predictors:
            found[k] = np.empty(0)
        return found

    def vector(self, standard: Floats, least_variance: float = 1e-4) -> Floats:
        parts = self.dispersion_parts
        free = [site.family.free_of(standard[parts[k]]) for k, site in self.sites.items()]
        if least_variance and not all(np.isfinite(values).all() for values in free):
            raise InputError("start: a family's parameter is outside its range.")
        return np.concatenate([*free, super().vector(standard, least_variance)])

    def _dispersion_slopes(self, x: Floats, sigma2: Floats) -> list[tuple[slice, Floats]]:
        found = super()._dispersion_slopes(x, sigma2)
        for k, site in self.sites.items():
            found[k] = site.family_values, site.family.jacobian(x[site.family_values])
        for k in self._second_predictors:
            found[k] = slice(0), np.empty((0, 0))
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
            for k, own in enumerate(self.predictors)
            if own.is_first
        ]
        rest = super().reported_places(size)[p + len(self.predictors) :]
        return np.concatenate([np.arange(p), *dispersions, rest]).astype(np.int64)

    def check_boundaries(self, estimate: Estimate, x: Floats, se: str) -> Flags | None:
        """The same for a family's value at the end of its range."""
        held = super().check_boundaries(estimate, x, se)
        for k, site in self.sites.items():
            place = self.dispersion_parts[k]
            if not site.family.is_positive:
                estimate.scales |= dict.fromkeys(estimate.names[place], "plain")
            if caution := site.family.caution(estimate.values[place]):
                estimate.notes.append(f"The marker {self.predictors[k].marker.name} {caution}.")
                held = np.zeros(len(estimate.values), bool) if held is None else held
                held[place.stop - 1] = True
        return held


def _blocks(subject: Ints, episodes: Ints, most: int) -> list[tuple[int, int]]:
    """Each has all the paths of its subjects, and is smaller where they have many episodes."""
    blocks = []
    first = 0
    while first < len(subject):
        size = most if len(subject) - first > 1.5 * most else len(subject) - first
        while size >= 2 * _SMALLEST_BLOCK:
            own = episodes[first : first + size]
            if len(own) * own.max() <= _EPISODES_IN_A_BLOCK:
                break
            size //= 2
        last = int(np.searchsorted(subject, subject[first : first + size][-1], "right"))
        blocks.append((first, last))
        first = last
    return blocks


def _check_values_occur(marker: Marker) -> None:
    """A resample of the subjects may lack one."""
    lacks_zeros = marker.is_hurdle and marker.y.all()
    if lacks_zeros or len(np.unique(marker.y)) < max(len(marker.labels), 2):
        raise FitError(f"A value of {marker.name} does not occur in this sample.")
