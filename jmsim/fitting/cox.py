"""The Cox models that joint models are argued against: plain, LOCF, landmark and two-stage."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from jmsim.arrays import Floats
from jmsim.components.baselines.steps import UnspecifiedBaseline
from jmsim.data.model_data import ModelData, within_subjects
from jmsim.data.times import just_after
from jmsim.engine.hazard.cox import CoxProblem, partial_likelihood
from jmsim.engine.hazard.timegrid import PANEL_WIDTH
from jmsim.engine.numerics import dense
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.engine.numerics.optimise import Limits, Point, maximise
from jmsim.engine.numerics.refine import Resolution, maximise_and_refine
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError, counted, examples, notices
from jmsim.fitting.estimate import Estimate, Estimator, Units, new_estimate, note_coarse_ties
from jmsim.fitting.hazard.baseline_part import BaselinePart, PlacedBaseline, place_baselines
from jmsim.fitting.hazard.curves import covariate_changes
from jmsim.fitting.hazard.episodes import Episodes, episodes_of
from jmsim.fitting.hazard.hazard_terms import HazardTerms
from jmsim.fitting.hazard.term_table import hazard_terms
from jmsim.fitting.mixed import fit_markers, mixed_integrator
from jmsim.fitting.standard_errors import Information, add_standard_errors
from jmsim.specs.base import ModelSpec
from jmsim.specs.fit_options import FitOptions
from jmsim.specs.models import LandmarkCoxSpec
from jmsim.specs.structures import shared_covariate_cautions
from jmsim.structure.hazards import AssociationTerm, BaselineHazard, Centre
from jmsim.structure.population import Structure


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
        self, data: ModelData, options: FitOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        episodes = _with_events(episodes_of(data.events, cuts=[]))
        if not any(hazard.parameters for hazard in self.structure.hazards.values()):
            raise InputError("A Cox model needs at least one covariate.")
        terms = hazard_terms(self.structure, data, episodes)
        return fit_cox(self.structure, self.baselines, terms, options)


def fit_cox(
    structure: Structure,
    placed: list[PlacedBaseline],
    terms: HazardTerms,
    options: FitOptions,
    effects: Floats | None = None,
) -> Estimate:
    """By the partial likelihood. `effects` has each subject's value of any besides 1."""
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
    matrix = partial_likelihood(problem(resolution.panels), maximum.x)[2]
    information = Information(
        observed=lambda: ObservedInformation.without_jumps(matrix),
        empirical=lambda: matrix,
        jacobian=units.jacobian,
        standard=maximum.x,
    )
    add_standard_errors(estimate, "observed", information)
    return estimate


def separation_by_covariates(
    structure: Structure, placed: list[PlacedBaseline], data: ModelData
) -> str | None:
    """Why a covariate has no finite estimate under unspecified baselines, whatever the markers do.

    A joint model's own information cannot tell: it loses its digits as the jumps run off too.
    """
    hazards = {cause: own._replace(associations=[]) for cause, own in structure.hazards.items()}
    structure = replace(structure, hazards=hazards)
    terms = hazard_terms(structure, data, _with_events(episodes_of(data.events, cuts=[])))
    estimate = fit_cox(structure, placed, terms, FitOptions())
    return None if estimate.converged else estimate.failure


class CoxLocfEstimator(CoxEstimator):
    """A value holds from just after its visit. A subject enters once every marker has one.

    The hazard sees the whole marker, so only the left side of each formula is used.
    """

    title = "Cox model with the last observation carried forward"

    def measured_in_words(self, term: AssociationTerm) -> str:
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
        terms = hazard_terms(self.structure, data, episodes, measured=measured)
        return fit_cox(self.structure, self.baselines, terms, options)


class TwoStageEstimator(CoxEstimator):
    """Its SEs are each stage's own, and so ignore that the trajectories were estimated."""

    title = "Two-stage model"

    def __init__(self, spec: ModelSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        self.cautions += shared_covariate_cautions(self.structure, spec)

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
        effects = np.hstack([b, np.tile(known, (len(b), 1))])
        estimate = fit_cox(structure, self.baselines, terms, options, effects)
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


class LandmarkEstimator(CoxEstimator):
    """Van Houwelingen (2007): of those at risk at the landmark who have every marker by then."""

    title = "Cox model at a landmark"

    def __init__(self, spec: LandmarkCoxSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        self.spec = spec

    def measured_in_words(self, term: AssociationTerm) -> str:
        return f"last {term.trajectory_of.name} by {self.spec.landmark:g}"

    def _at_landmark(self, data: ModelData) -> tuple[Episodes, Floats]:
        """One episode for each of them, and their markers' last values."""
        landmark = self.spec.landmark
        horizon = np.inf if self.spec.horizon is None else self.spec.horizon
        survival = data.events
        latest = np.full((data.n_subjects, len(data.markers)), np.nan)
        for k, marker in enumerate(data.markers):
            is_seen = marker.time <= just_after(landmark)
            latest[marker.subject[is_seen], k] = marker.y[is_seen]  # The last is written last.
        rows = episodes_of(survival, cuts=[])
        is_measured = ~np.isnan(latest[rows.subject]).any(axis=1)
        is_at_risk = (rows.start <= just_after(landmark)) & (just_after(landmark) < rows.stop)
        rows = rows.take(is_at_risk & is_measured)
        time = survival.time[rows.subject]
        episodes = replace(
            rows,
            start=np.full(len(time), landmark),
            stop=np.minimum(time, just_after(horizon)),
            status=survival.status[rows.subject] * (time <= just_after(horizon)),
        )
        return episodes, latest[rows.subject]

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        episodes, _ = self._at_landmark(data)
        events = np.count_nonzero(episodes.status)
        counts = f"{len(episodes.row):,} measured subjects at risk, with {events:,} events"
        return super().hazard_in_words(data) | {"At the landmark": counts}

    def estimate(
        self, data: ModelData, options: FitOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        episodes, latest = self._at_landmark(data)
        hazards = data.events.hazards
        for code, (cause, hazard) in enumerate(hazards.items(), start=1):
            strata = np.unique(hazard.stratum[episodes.row[episodes.status == code]])
            if len(strata) < len(hazard.strata.names):
                which = f" of {cause}" if cause else ""
                where = " in some stratum" if len(hazard.strata.names) > 1 else ""
                raise FitError(f"There are no events{which}{where} after the landmark.")
        measured = [values - values.mean() for values in latest.T]
        terms = hazard_terms(self.structure, data, episodes, measured=measured)
        estimate = fit_cox(self.structure, self.baselines, terms, options)
        for code, (cause, hazard) in enumerate(hazards.items(), start=1):
            covariates = np.column_stack([hazard.covariates.values[episodes.row, 1:], latest])
            places = estimate.population.places_of(self.structure.hazards[cause].parameters)
            centre = Centre(places, covariates.mean(axis=0))
            risks = np.exp((covariates - centre.means) @ estimate.values[places])
            for stratum, name in enumerate(hazard.strata.names):
                members = hazard.stratum[episodes.row] == stratum
                kind, jumps = _breslow(
                    episodes.stop[members], episodes.status[members] == code, risks[members]
                )
                estimate.baselines.append(BaselineHazard(kind, np.log(jumps), centre, cause, name))
        return estimate


def _breslow(time: Floats, has_event: Floats, risks: Floats) -> tuple[UnspecifiedBaseline, Floats]:
    kind = UnspecifiedBaseline(time[has_event])
    order = np.argsort(time)
    from_then_on = np.cumsum(risks[order][::-1])[::-1]
    return kind, kind.events / from_then_on[np.searchsorted(time[order], kind.times)]
