"""The Cox models that joint models are argued against: plain, by LOCF, and in two stages."""

from functools import cache

import numpy as np
from scipy.linalg import block_diag

from jmsim.arrays import Floats
from jmsim.data.model_data import ModelData, within_subjects
from jmsim.engine.hazard.cox import CoxProblem, partial_likelihood
from jmsim.engine.hazard.timegrid import PANEL_WIDTH
from jmsim.engine.numerics import dense
from jmsim.engine.numerics.optimise import Limits, Point, maximise
from jmsim.engine.numerics.refine import Resolution, maximise_and_refine
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError, counted, examples, notices
from jmsim.fitting.estimate import Estimate, Estimator, new_estimate, note_coarse_ties
from jmsim.fitting.hazard import description
from jmsim.fitting.hazard.baseline_part import BaselinePart, PlacedBaseline, place_baselines
from jmsim.fitting.hazard.curves import covariate_changes
from jmsim.fitting.hazard.episodes import Episodes, episodes_of
from jmsim.fitting.hazard.hazard_terms import HazardTerms
from jmsim.fitting.hazard.term_table import hazard_terms
from jmsim.fitting.mixed import fit_markers, mixed_integrator
from jmsim.fitting.standard_errors import add_covariance
from jmsim.fitting.units import Units
from jmsim.specs.base import ModelSpec
from jmsim.specs.fit_options import FitOptions
from jmsim.structure.hazards import AssociationTerm, Hazard
from jmsim.structure.population import Structure


class CoxEstimator(Estimator):
    title = "Cox model"

    def __init__(self, spec: ModelSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        self.baselines = place_baselines(data, self.structure, knots={})

    def _in_words(self, hazard: Hazard, term: AssociationTerm) -> str:
        return description.association_in_words(hazard, term)

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        lines = description.hazards_in_words(self.structure, self._in_words)
        if late := int((data.events.entry > 0).sum()):
            lines["Late entry"] = f"{late:,} subjects, who join the risk sets when they enter"
        return lines

    def estimate(
        self, data: ModelData, options: FitOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        episodes = _with_events(episodes_of(data.events, cuts=[]))
        if not any(hazard.parameters for hazard in self.structure.hazards.values()):
            raise InputError("A Cox model needs at least one covariate.")
        return self._fit(hazard_terms(self.structure, data, episodes), options)

    def _fit(
        self, terms: HazardTerms, options: FitOptions, effects: Floats | None = None
    ) -> Estimate:
        return fit_cox(self.structure, terms, self.baselines, options, effects)


class CoxLocfEstimator(CoxEstimator):
    """A value holds from just after its visit. A subject enters once every marker has one.

    The hazard sees the whole marker, so only the left side of each formula is used.
    """

    title = "Cox model with the last observation carried forward"

    def _in_words(self, hazard: Hazard, term: AssociationTerm) -> str:
        return f"last measured {term.trajectory_of.name}"

    def __init__(self, spec: ModelSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        measured_from = np.zeros(data.n_subjects)
        for marker in data.markers:
            first = np.full(data.n_subjects, np.inf)
            np.minimum.at(first, marker.subject, marker.time)
            measured_from = np.maximum(measured_from, first)
        is_unused = measured_from >= data.events.time
        self.left_out = ""
        if is_unused.any():
            events = counted((data.events.status[is_unused] > 0).sum(), "event")
            subjects = counted(is_unused.sum(), "subject")
            self.left_out = f"{subjects} with {events}, who leave before every marker is measured"
            notices.warning("Left out: %s (ids %s).", self.left_out, examples(data.ids[is_unused]))

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        return super().hazard_in_words(data) | (
            {"Left out": self.left_out} if self.left_out else {}
        )

    def estimate(
        self, data: ModelData, options: FitOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        episodes = episodes_of(data.events, [(m.subject, m.time) for m in data.markers])
        starts = within_subjects(episodes.subject, episodes.start)
        is_known = episodes.stop > episodes.start
        latest = []
        for marker in data.markers:
            row = np.searchsorted(within_subjects(marker.subject, marker.time), starts, "right") - 1
            is_known &= (row >= 0) & (marker.subject[row] == episodes.subject)
            latest.append(marker.y[row] - marker.y.mean())
        episodes = _with_events(episodes.take(is_known))
        measured = [values[is_known] for values in latest]
        return self._fit(hazard_terms(self.structure, data, episodes, measured=measured), options)


class TwoStageEstimator(CoxEstimator):
    """Its SEs are each stage's own, and so ignore that the trajectories were estimated."""

    title = "Two-stage model"

    def __init__(self, spec: ModelSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        description.notice_shared_covariates(self.structure, spec)

    def estimate(
        self, data: ModelData, options: FitOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        structure = self.structure
        integrator = mixed_integrator(data, structure)
        episodes = _with_events(episodes_of(data.events, covariate_changes(data, structure)))
        terms = hazard_terms(structure, data, episodes, integrator.part)

        markers = fit_markers(integrator, options, threads)
        b = np.hstack([mean[:, 0] for mean, _ in integrator.moments()]).T
        beta = [p for marker in structure.markers for p in marker.mean.fixed.parameters]
        known = np.append(markers.population.values_of(beta), 1.0)
        estimate = self._fit(terms, options, effects=np.hstack([b, np.tile(known, (len(b), 1))]))
        estimate.parameters = markers.parameters + estimate.parameters
        estimate.values = np.append(markers.values, estimate.values)
        estimate.notes = markers.notes + estimate.notes
        estimate.loglik = np.nan
        estimate.scales = markers.scales
        estimate.random_effects = markers.random_effects
        if markers.failure:
            estimate.fail(markers.failure, converged=markers.converged)
        if markers.covariance is None or estimate.covariance is None:
            estimate.covariance = None
        else:
            estimate.covariance = block_diag(markers.covariance, estimate.covariance)
        return estimate


def _with_events(episodes: Episodes) -> Episodes:
    if not episodes.status.any():
        raise FitError("There are no events among the subjects at risk.")
    return episodes


def fit_cox(
    structure: Structure,
    terms: HazardTerms,
    placed: list[PlacedBaseline],
    options: FitOptions,
    effects: Floats | None = None,
) -> Estimate:
    """`effects` has each subject's value of every effect, if there are any but the number 1."""
    episodes = terms.episodes
    survival = terms.data.events
    baselines = BaselinePart(survival, episodes, placed)
    owner = np.arange(len(episodes.row))
    engine_terms = terms.for_engine(owner)
    if effects is not None:
        of_terms = effects[episodes.subject][:, terms.effect]
        engine_terms = engine_terms._replace(
            multiplier=np.arange(len(terms.effect)),
            multipliers=np.ascontiguousarray(terms.multipliers[:, terms.multiplier] * of_terms),
            centre=terms.centre * of_terms[0],  # Only fixed effects have one, and all share those.
            at_event=engine_terms.at_event * of_terms[..., None],
        )

    @cache
    def problem(panels: int) -> CoxProblem:
        width = 1 if terms.is_constant else PANEL_WIDTH
        grid = baselines.grid(panels, terms.curves.breaks, width)
        return CoxProblem(
            terms.on_grid(engine_terms, grid.times), grid, baselines.segments(grid, owner)
        )

    def newton(resolution: Resolution, gamma: Floats) -> Point:
        loglik, score, information = partial_likelihood(problem(resolution.panels), gamma)
        return Point(loglik, score, dense.inverse(information, 1e-9)[0] @ score)

    start = np.zeros(len(terms.parameters))
    limits = Limits(options.max_iterations, noise=max(1e-7, 2e-9 * len(owner)))
    resolution = Resolution(level=0, panels=1)
    if terms.is_constant:
        maximum = maximise(lambda gamma: newton(resolution, gamma), start, limits)
    else:
        maximum, resolution, _ = maximise_and_refine(
            newton, start, resolution._replace(panels=2), limits
        )
    units = Units()
    terms.add_to(units)
    estimate = new_estimate(
        structure,
        units.parameters,
        units.natural(maximum.x),
        maximum,
        shift=0.0,
        n_units=int(np.count_nonzero(episodes.status)),
    )
    note_coarse_ties(estimate, survival)
    information = partial_likelihood(problem(resolution.panels), maximum.x)[2]
    add_covariance(estimate, information, units.jacobian)
    return estimate
