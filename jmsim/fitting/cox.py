"""The Cox models that joint models are argued against: plain, LOCF and two-stage."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from jmsim.arrays import Floats, Ints
from jmsim.data.model_data import Marker, ModelData, means_by_visit, within_subjects
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError, counted, examples, notices
from jmsim.fitting.estimate import Estimate, Estimator, Lazy
from jmsim.fitting.hazard.baseline_part import PlacedBaseline, place_baselines
from jmsim.fitting.hazard.curves import covariate_changes
from jmsim.fitting.hazard.episodes import Episodes, episodes_of
from jmsim.fitting.hazard.term_table import hazard_terms
from jmsim.fitting.mixed import ClosedForm, fit_markers, mixed_integrator, scores_by_block
from jmsim.fitting.partial_likelihood import CoxFitter
from jmsim.specs.base import ModelSpec
from jmsim.specs.fit_options import CoxOptions
from jmsim.specs.structures import shared_covariate_cautions
from jmsim.structure.hazards import AssociationTerm, Centre
from jmsim.structure.jumps import JumpCovariance
from jmsim.structure.parameters import Parameter
from jmsim.structure.population import Structure

_STEP = 1e-3  # Of an SE, for a derivative.


class CoxEstimator(Estimator):
    title = "Cox model"

    def __init__(self, spec: ModelSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        self.baselines = place_baselines(data, self.structure, knots={})

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        lines = super().hazard_in_words(data)
        if late := int((data.events.entry > 0).sum()):
            lines["Late entry"] = f"{late:,} subjects, who join the risk sets when they enter"
        return lines

    def estimate(
        self, data: ModelData, options: CoxOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        episodes = _with_events(episodes_of(data.events, cuts=[]))
        if not any(hazard.parameters for hazard in self.structure.hazards.values()):
            raise InputError("A Cox model needs at least one covariate.")
        return self._fit(data, episodes, options)

    def _fit(
        self,
        data: ModelData,
        episodes: Episodes,
        options: CoxOptions,
        measured: Mapping[Parameter, Floats] | None = None,
    ) -> Estimate:
        """`measured` has what stands for each association, in each episode."""
        means = {parameter: values.mean() for parameter, values in (measured or {}).items()}
        centred = {k: values - means[k] for k, values in (measured or {}).items()}
        terms = hazard_terms(self.structure, data, episodes, measured=centred)
        fitter = CoxFitter(self.baselines, terms, options)
        estimate = fitter.fit(self.structure)
        centres = []
        for centre, hazard in zip(terms.centres(0), self.structure.hazards.values(), strict=True):
            associations = [term.parameter for term in hazard.associations]
            places = np.append(centre.places, estimate.population.places_of(associations))
            centres.append(
                Centre(places, np.append(centre.means, [means[k] for k in associations]))
            )
        fitter.add_baselines(estimate, centres)
        estimate.jump_covariance = fitter.jump_covariance()
        return estimate

    def _for_every_cause(self, measured: Sequence[Floats]) -> dict[Parameter, Floats]:
        """From values that are in the order of each hazard's associations."""
        return {
            term.parameter: values
            for hazard in self.structure.hazards.values()
            for term, values in zip(hazard.associations, measured, strict=True)
        }


def separation_by_covariates(
    structure: Structure, placed: list[PlacedBaseline], data: ModelData
) -> str | None:
    """Why a covariate has no finite estimate under unspecified baselines, whatever the markers do.

    A joint model's own information cannot tell: it loses its digits as the jumps run off too.
    """
    hazards = {cause: own._replace(associations=[]) for cause, own in structure.hazards.items()}
    structure = replace(structure, hazards=hazards)
    terms = hazard_terms(structure, data, _with_events(episodes_of(data.events, cuts=[])))
    estimate = CoxFitter(placed, terms, CoxOptions()).fit(structure)
    return None if estimate.converged else estimate.failure


class CoxLocfEstimator(CoxEstimator):
    """A value holds from just after its visit. A subject enters once every marker has one.

    The hazard sees the whole marker, so only the left side of each formula is used. Several
    readings at one visit count as their mean.
    """

    title = "Cox model with the last observation carried forward"
    fewest_measurements = 1

    def measured_in_words(self, term: AssociationTerm) -> str:
        return f"last measured {term.trajectory_of.name}"

    def __init__(self, spec: ModelSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        measured_from = np.zeros(data.n_subjects)
        for marker in data.markers:
            first = np.full(data.n_subjects, np.inf)
            is_enough = _counts_so_far(marker) >= self.fewest_measurements
            np.minimum.at(first, marker.subject[is_enough], marker.time[is_enough])
            measured_from = np.maximum(measured_from, first)
        is_unused = measured_from >= data.events.time
        self.left_out = ""
        if is_unused.any():
            events = counted((data.events.status[is_unused] > 0).sum(), "event")
            subjects = counted(is_unused.sum(), "subject")
            measured = "measured" if self.fewest_measurements == 1 else "measured twice"
            self.left_out = f"{subjects} with {events}, who leave before every marker is {measured}"
            notices.warning("Left out: %s (ids %s).", self.left_out, examples(data.ids[is_unused]))

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        return super().hazard_in_words(data) | (
            {"Left out": self.left_out} if self.left_out else {}
        )

    def estimate(
        self, data: ModelData, options: CoxOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        episodes = episodes_of(data.events, [(m.subject, m.time) for m in data.markers])
        starts = within_subjects(episodes.subject, episodes.start)
        is_known = episodes.stop > episodes.start
        latest = []
        for marker in data.markers:
            row = np.searchsorted(within_subjects(marker.subject, marker.time), starts, "right") - 1
            is_known &= (row >= 0) & (marker.subject[row] == episodes.subject)
            is_known &= _counts_so_far(marker)[row] >= self.fewest_measurements
            latest += [values[row] for values in self._summaries(marker)]
        episodes = _with_events(episodes.take(is_known))
        measured = self._for_every_cause([values[is_known] for values in latest])
        return self._fit(data, episodes, options, measured)

    def _summaries(self, marker: Marker) -> list[Floats]:
        """For each of its associations, what is known just after each measurement."""
        return [means_by_visit(marker.subject, marker.time, marker.y)]


class CoxMeanSdEstimator(CoxLocfEstimator):
    """The usual way to relate variability to risk. A subject enters at its second measurement."""

    title = "Cox model on the sample mean and SD so far"
    fewest_measurements = 2

    def measured_in_words(self, term: AssociationTerm) -> str:
        statistic = "SD" if term.association.is_sd else "mean"
        return f"sample {statistic} of {term.trajectory_of.name} so far"

    def _summaries(self, marker: Marker) -> list[Floats]:
        counts = _counts_so_far(marker)
        first = np.arange(len(counts)) + 1 - counts
        deviations = marker.y - marker.y[first]  # So that a high level costs no digits.
        powers = np.array([deviations, deviations**2])
        running = np.cumsum(powers, axis=1)
        sums, squares = running - running[:, first]
        variances = np.maximum(squares - sums**2 / counts, 0) / np.maximum(counts - 1, 1)
        return [marker.y[first] + sums / counts, np.sqrt(variances)]


def _counts_so_far(marker: Marker) -> Ints:
    """Of its subject's measurements, up to each one."""
    return 1 + np.arange(len(marker.y)) - np.searchsorted(marker.subject, marker.subject)


class TwoStageEstimator(CoxEstimator):
    """Its usual SEs are each stage's own, and so ignore that the trajectories were estimated."""

    title = "Two-stage model"

    def __init__(self, spec: ModelSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        self.cautions += shared_covariate_cautions(self.structure, spec)

    def estimate(
        self, data: ModelData, options: CoxOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        structure = self.structure
        integrator = mixed_integrator(data, structure)
        episodes = _with_events(episodes_of(data.events, covariate_changes(data, structure)))
        terms = hazard_terms(structure, data, episodes, integrator.part)

        own_errors = options.model_copy(update={"se": options.se.replace("robust", "observed")})
        markers = fit_markers(integrator, own_errors, threads)
        fitter = CoxFitter(self.baselines, terms, own_errors, _effects(integrator))
        estimate = fitter.fit(structure)
        after_first_stage(estimate, markers)
        estimate.random_effects = markers.random_effects
        fitter.add_baselines(estimate, terms.centres(first=len(markers.values)))
        if markers.covariance is None or estimate.covariance is None:
            return estimate
        stages = _TwoStages(integrator, markers.covariance, fitter)
        estimate.jump_covariance = Lazy(stages.jump_covariance)
        if options.se == "robust":
            estimate.covariance = stages.sandwich()
        return estimate


def after_first_stage(estimate: Estimate, markers: Estimate) -> None:
    """Put the mixed model's parameters before the hazards'. Each stage keeps its own SEs."""
    estimate.parameters = markers.parameters + estimate.parameters
    estimate.values = np.append(markers.values, estimate.values)
    estimate.notes = markers.notes + estimate.notes
    estimate.loglik = np.nan
    estimate.scales = markers.scales
    if markers.failure:
        estimate.fail(markers.failure, converged=markers.converged)
    if markers.covariance is None or estimate.covariance is None:
        estimate.covariance = None
    else:
        estimate.covariance = block_diag(markers.covariance, estimate.covariance)


def _effects(integrator: ClosedForm) -> Floats:
    """For each subject: its predicted random effects, the fixed effects, and 1."""
    b = np.hstack([mean[:, 0] for mean, _ in integrator.moments()]).T
    offset, slope = integrator.part.fixed_effects()
    beta = offset + slope @ integrator.part.unpack(integrator.x).beta
    return np.hstack([b, np.tile(np.append(beta, 1.0), (len(b), 1))])


class _TwoStages:
    """How the second stage moves with the first's parameters, through the predicted effects."""

    def __init__(self, integrator: ClosedForm, of_markers: Floats, second: CoxFitter) -> None:
        self.integrator = integrator
        self.second = second
        self.is_held = np.isnan(np.diag(of_markers))
        self.to_standard = np.linalg.inv(integrator.part.units.jacobian)
        self.inverse = self.to_standard @ np.nan_to_num(of_markers) @ self.to_standard.T

    @cached_property
    def _slopes(self) -> list[Floats]:
        """Of its whole score, and of its log jumps, in the standardised parameters."""
        part = self.integrator.part
        standard = part.standard(self.integrator.x)

        def second_at(values: Floats) -> Floats:
            moved = self.integrator.moved_to(part.vector(values, 0.0))
            likelihood = self.second.with_effects(_effects(moved))
            return np.append(likelihood.score, np.log(likelihood.jumps))

        here = second_at(standard)
        slopes = np.zeros((len(here), len(standard)))
        for place in np.flatnonzero(~self.is_held):
            step = _STEP * np.sqrt(self.inverse[place, place])
            moved = standard + step * np.eye(len(standard))[place]
            slopes[:, place] = (second_at(moved) - here) / step
        return np.split(slopes, [len(self.second.information)])

    def jump_covariance(self) -> JumpCovariance:
        _, of_jumps = self._slopes
        return self.second.jump_covariance(earlier=of_jumps @ self.to_standard)()

    def sandwich(self) -> Floats:
        """(D56) of docs/derivations.md."""
        second = self.second
        of_score, _ = self._slopes
        first = np.vstack(list(scores_by_block(self.integrator))) @ self.inverse
        scores = second.scores() + first @ of_score.T
        of_second = second.units.jacobian @ np.linalg.solve(second.information, scores.T)
        influence = np.vstack([self.integrator.part.units.jacobian @ first.T, of_second])
        influence[np.flatnonzero(self.is_held)] = np.nan
        return influence @ influence.T


def _with_events(episodes: Episodes) -> Episodes:
    if not episodes.status.any():
        raise FitError("There are no events among the subjects at risk.")
    return episodes
