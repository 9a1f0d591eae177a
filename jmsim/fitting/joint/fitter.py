"""Fitting the joint model: from checked data to the engine's arrays, and back to an estimate."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.data.model_data import ModelData, Survival
from jmsim.engine.hazard.segments import EpisodesAtRisk, segments_of
from jmsim.engine.joint import entry
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.likelihood import JointProblem
from jmsim.engine.joint.mcem import McemSettings, run_mcem
from jmsim.engine.joint.paths import NO_PATHS, Paths
from jmsim.engine.joint.scores import OutsideScores, empirical_information, products_of_scores
from jmsim.engine.numerics.optimise import CONVERGED, OUT_OF_STEPS, Maximum
from jmsim.engine.numerics.quadrature import leaning_rule
from jmsim.engine.numerics.refine import (
    WIDTHS,
    Refined,
    Resolution,
    Start,
    loglik_tolerance,
    refined_at,
)
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError
from jmsim.fitting.cox import separation_by_covariates
from jmsim.fitting.estimate import (
    Estimate,
    Lazy,
    note_coarse_ties,
    note_integration,
    note_quadrature_error,
)
from jmsim.fitting.hazard.baseline_part import BaselinePart, PlacedBaseline
from jmsim.fitting.hazard.curves import covariate_changes
from jmsim.fitting.hazard.effect_map import effect_map_of
from jmsim.fitting.hazard.episodes import episodes_of, in_engine_order
from jmsim.fitting.hazard.term_table import hazard_terms
from jmsim.fitting.joint.integrators import NormalIntegrator
from jmsim.fitting.joint.onsets import OnsetPaths
from jmsim.fitting.joint.profile import jump_covariance_of, profile_of
from jmsim.fitting.joint.reporting import (
    ReportedParameters,
    fail_without_finite_baseline,
    note_hazard_before_entry,
    note_infinite_hazard,
    note_loose_beside_intervals,
    note_loose_coefficients,
)
from jmsim.fitting.markers.curvature import Check
from jmsim.fitting.markers.identification import blame_an_unbounded_frailty
from jmsim.fitting.markers.predictor_checks import note_idle_predictors, note_outlying_dispersions
from jmsim.fitting.standard_errors import RUNAWAY, Information, add_standard_errors
from jmsim.specs.fit_options import JointOptions
from jmsim.structure.population import Structure

_MOST_NODES_IN_A_LARGE_BLOCK = 128  # A block's nodes must stay in the cache too.
_SUSPECT_SPREAD = 10.0  # Of the log hazards. One subject is then at 20,000 times another's risk.


class JointFitter:
    """One dataset, ready to be fitted. The optimiser's vector x is as the engine has it."""

    def __init__(
        self,
        data: ModelData,
        structure: Structure,
        baselines: list[PlacedBaseline],
        integrator_class: type[NormalIntegrator] = NormalIntegrator,
        paths: OnsetPaths | None = None,
    ) -> None:
        """Interval-censored data need their `paths`."""
        self.data = data
        self.structure = structure
        self.integrator_class = integrator_class
        self.paths = paths
        self._placed = baselines
        exact = paths.data if paths else data
        survival = exact.events
        if not survival.row_status.any():
            raise FitError("There are no events.")
        self.is_truncated = is_truncated(structure, survival)
        cuts = covariate_changes(exact, structure)
        self.episodes = episodes_of(survival, cuts, from_zero=self.is_truncated)
        if paths:
            order = paths.subject
        else:
            order, self.episodes = in_engine_order(self.episodes, survival)
        self.owner = np.cumsum(self.episodes.is_first) - 1
        """The engine's subject of each episode."""
        self.part = integrator_class.part_class(data, structure, order, np.bincount(self.owner))
        self.terms = hazard_terms(structure, exact, self.episodes, self.part)
        self.effect_map = effect_map_of(self.terms, self.part.outer)
        self.baselines = BaselinePart(survival, self.episodes, baselines)
        centres = self.terms.centres(first=self.terms.add_to(self.part.units).start)
        self.reported = ReportedParameters(self.part.units, self.baselines, centres)
        first = self.part.root_part.stop
        self.gamma = slice(first, first + len(self.terms.parameters))
        self._engine_terms = self.terms.for_engine(self.owner)
        self._transformed = self.terms.transformed(self.owner, self.part.outer)
        self._by_times: dict[tuple[int, int], Likelihood] = {}
        self._at_risk: dict[frozenset[float], list[EpisodesAtRisk]] = {}

    def for_sample(self, sample: ModelData) -> "JointFitter":
        return JointFitter(sample, self.structure, self._placed, self.integrator_class)

    def integrator(self) -> NormalIntegrator:
        return self.integrator_class(self.part, self.likelihood, self.baselines.is_parametric)

    def climb(self, start: Start, options: JointOptions, threads: Threads) -> "Top":
        integrator = self.integrator()
        trace = None
        if options.algorithm == "mcem":
            refined, trace = self._by_monte_carlo(start, options, threads)
            integrator.settle(refined)
        else:
            refined = integrator.maximise(start, options, threads)
        used = self._times_of(refined.resolution)
        self._by_times = {used: self._by_times[used]}
        estimate = self.estimate_at(refined)
        estimate.trace = trace
        note_integration(estimate, integrator.check)
        reached = Start(integrator.reached, refined.resolution, start.memory)
        return Top(self, estimate, integrator, reached)

    def finish(self, top: "Top", options: JointOptions, threads: Threads) -> Estimate:
        """With its standard errors, or the reason that it has none."""
        estimate = top.estimate
        self._add_errors(top, options, threads)
        blame_an_unbounded_frailty(estimate)
        note_idle_predictors(estimate, self.data)
        note_outlying_dispersions(estimate, self.data)
        top.integrator.forget()
        self.forget_grids()
        return estimate

    def forget_grids(self) -> None:
        """They are large, and the model outlives a fit."""
        self._by_times.clear()
        self._at_risk.clear()

    def has_run_away(self, estimate: Estimate) -> bool:
        """Whether one SD of some term in a hazard has an effect beyond belief."""
        if not np.isfinite(estimate.values).all():
            return False
        x = self.vector(estimate.values, np.zeros(self.baselines.starts[-1]))
        sizes = np.abs(x)
        sizes[self.part.loadings] = 0.0
        return bool(sizes[self.gamma].max(initial=0) > RUNAWAY)

    def is_interior(self, top: "Top") -> bool:
        """Whether it is a maximum at which no parameter is at or near the end of its range."""
        estimate = top.estimate
        if not estimate.converged or self.has_run_away(estimate):
            return False
        held = self.part.check_boundaries(estimate, top.integrator.x, "observed")
        return held is None and not estimate.failure

    def likelihood(self, resolution: Resolution) -> Likelihood:
        times = self._times_of(resolution)
        if times not in self._by_times:
            self._by_times[times] = self._on_panels(*times)
        several = len(self.data.events.hazards) > 1
        rule = leaning_rule(len(self.effect_map.selection), resolution.level, skewed_across=several)
        problems = []
        for _, problem in self._by_times[times].signed:
            measurements = problem.measurements
            if len(rule.points) > _MOST_NODES_IN_A_LARGE_BLOCK:
                measurements = measurements._replace(block=min(measurements.block, 64))
            problems.append(problem._replace(rule=rule, measurements=measurements))
        whole, *of_entry = problems
        return Likelihood(whole, next(iter(of_entry), None), self._transformed, several)

    def _times_of(self, resolution: Resolution) -> tuple[int, int]:
        return (1, 1) if self.terms.is_constant else (resolution.panels, resolution.width)

    def _on_panels(self, panels: int, width: int) -> Likelihood:
        breaks = self.terms.curves.breaks(panels, width)
        if breaks not in self._at_risk:
            self._at_risk[breaks] = self._episodes_at_risk(breaks)
        at_risk = self._at_risk[breaks]
        grid = self.baselines.grid(panels, breaks, width, at_risk)
        rows = len(self.part.order)
        segments, *before_entry = (segments_of(grid, own, rows) for own in at_risk)
        origins = self.baselines.origins(segments)
        curves, segments = self.terms.on_grid(grid, segments, origins, breaks)
        measurements = self.part.measurements
        if np.diff(segments.start).max() > 2:  # A block has as many slots as its longest subject.
            measurements = measurements._replace(block=min(measurements.block, 64))
        problem = JointProblem(
            measurements=measurements,
            terms=self._engine_terms._replace(curves=curves),
            effect_map=self.effect_map,
            grid=grid._replace(events=0 * grid.events) if self.paths else grid,
            segments=segments,
            rule=leaning_rule(1, 0),  # `likelihood` puts the right one here.
            paths=self._engine_paths,
        )
        of_entry = entry.entry_problem(problem, before_entry[0]) if before_entry else None
        return Likelihood(problem, of_entry)

    def _episodes_at_risk(self, breaks: frozenset[float]) -> list[EpisodesAtRisk]:
        """In the follow-up; and under truncation, also before entry alone."""
        at_risk = partial(self.baselines.at_risk, self.owner)
        found = [at_risk(is_unchanged=self.terms.is_unchanged, breaks=breaks)]
        if self.is_truncated:
            is_first_path = np.diff(self.part.order, prepend=-1) != 0
            found.append(at_risk(chosen=self.episodes.before_entry & is_first_path[self.owner]))
        return found

    @cached_property
    def _engine_paths(self) -> Paths:
        if not self.paths:
            return NO_PATHS
        episode, (first, values) = self.baselines.at_events()
        size = self.baselines.starts[-1]
        places = np.minimum(first[:, None] + np.arange(values.shape[1]), size - 1)
        at_events = np.zeros((len(self.paths.subject), size))
        np.add.at(at_events, (self.owner[episode, None], places), values)
        subject = np.cumsum(np.diff(self.paths.subject, prepend=-1) != 0)
        return Paths(subject, self.paths.log_weights, at_events)

    def _standard(self, x: Floats) -> Floats:
        return np.concatenate([self.part.standard(x), x[self.part.size : self.gamma.stop]])

    def natural(self, x: Floats) -> Floats:
        """The reported parameters, in the user's units."""
        return self.reported.natural(self._standard(x), x[self.gamma.stop :])

    def vector(self, values: Floats, coefficients: Floats) -> Floats:
        standard, coefficients = self.reported.standard(values, coefficients)
        gamma = standard[self.part.covariance_part.stop :]
        return np.concatenate([self.part.vector(standard), gamma, coefficients])

    def known_effects(self, beta: Floats) -> Floats:
        """The user's fixed effects from the engine's, and then a 1."""
        return self.effect_map.known_offset + self.effect_map.known_slope @ beta

    def _by_monte_carlo(
        self, start: Start, options: JointOptions, threads: Threads
    ) -> tuple[Refined, tuple[Floats, Floats]]:
        """With its trace. The log-likelihood and SEs are by quadrature, and so free of noise."""
        usual = 100 * len(self.part.sds)
        given: dict[str, Any] = {"draws": usual, "burn_in": usual}
        given |= options.mcem.model_dump(exclude_none=True)
        settings = McemSettings(**given, max_iterations=options.max_iterations)
        resolution = start.resolution._replace(level=3, width=WIDTHS[-1])
        rng = np.random.default_rng(options.seed or 0)
        problem = self.likelihood(resolution).problem
        chain = run_mcem(problem, start.x, settings, self.natural, rng, threads)
        status = CONVERGED if chain.converged else OUT_OF_STEPS
        found = Maximum(chain.x, loglik=np.nan, steps=len(chain.draws) - 1, status=status)
        evaluate = self.integrator().on_any_rule(threads)
        refined = refined_at(evaluate, found, resolution, loglik_tolerance(self.data.n_subjects))
        return refined, (chain.trace, chain.draws)

    def estimate_at(self, refined: Refined) -> Estimate:
        x = refined.maximum.x
        estimate = self.part.estimate(self.reported.parameters, self.natural(x), refined.maximum)
        estimate.scales = dict(self.reported.scales)
        estimate.baselines = self.reported.baselines(x[self.gamma.stop :])
        note_quadrature_error(estimate, refined.relative_error)
        if not self.baselines.is_parametric.all():
            note_coarse_ties(estimate, self.data.events)
        if self.is_truncated:
            note_hazard_before_entry(estimate, self.data.events)
        if self.terms.curves.has_tt:
            markers = self.part.unpack(x)
            known = self.known_effects(markers.beta)
            changes = partial(self.terms.changes_between, gamma=x[self.gamma], known=known)
            note_infinite_hazard(estimate, self.baselines, changes, markers.root)
        return estimate

    def _add_errors(self, top: "Top", options: JointOptions, threads: Threads) -> None:
        _, estimate, integrator, *_ = top
        x = integrator.x
        fitted = integrator.fitted
        se = options.kind_of_errors
        held = self.part.check_boundaries(estimate, x, se)
        if self.structure.effects.names:
            estimate.random_effects = partial(self.part.in_users_units, fitted.random_effects)
        if fail_without_finite_baseline(estimate):
            return

        def outside_scores() -> OutsideScores:
            outside, of_families = integrator.outside_scores()
            episode, basis = self.baselines.at_events()
            return OutsideScores(outside, self.owner[episode], *basis, of_families)

        def empirical() -> Floats:
            is_centred = se == "empirical-centred"
            places = self.part.reported_places(fitted.size)
            matrix = empirical_information(fitted, outside_scores(), threads, centred=is_centred)
            return matrix[np.ix_(places, places)]

        profile = Lazy(profile_of, integrator, held, len(estimate.values))

        def of_profile() -> Floats:
            directions, slopes, _ = profile()
            places = self.part.reported_places(fitted.gamma.stop + directions.size)
            matrix = products_of_scores(fitted, outside_scores(), directions, threads)
            to_profile = np.vstack([np.eye(slopes.shape[1]), slopes])
            return to_profile.T @ matrix[np.ix_(places, places)] @ to_profile

        coefficients = x[self.gamma.stop :]
        gamma = x[self.gamma]
        hazards = zip(
            self.terms.data.events.hazards.values(), self.terms.covariate_places, strict=True
        )
        jacobian = self.reported.jacobian(estimate.values, coefficients)
        information = Information(
            observed=partial(integrator.observed, held, threads),
            finer=top.checks(held, threads),
            empirical=empirical,
            of_profile=None if self.baselines.is_parametric.all() else of_profile,
            jacobian=jacobian,
            held=held,
            predictors=[h.covariates.whitened()[:, 1:] @ gamma[place] for h, place in hazards],
            standard=np.append(self._standard(x), coefficients[fitted.is_reported]),
        )
        if self._is_separated(estimate, information.predictors):
            return
        errors = add_standard_errors(estimate, se, information)
        if errors is not None:
            note_loose_coefficients(estimate, errors)
        if errors is not None and (intervals := self.data.events.intervals):
            note_loose_beside_intervals(estimate, errors, intervals)
        if options.algorithm != "laplace" and not self.baselines.is_parametric.all():
            estimate.jump_covariance = Lazy(jump_covariance_of, profile, jacobian)

    def _is_separated(self, estimate: Estimate, predictors: Sequence[Floats]) -> bool:
        """If so, the estimate fails with the cause."""
        if self.baselines.is_parametric.any() or max(map(np.ptp, predictors)) < _SUSPECT_SPREAD:
            return False
        reason = separation_by_covariates(self.structure, self.baselines.baselines, self.data)
        if reason:
            estimate.fail_with_root_cause(reason, converged=False)
        return reason is not None


class Top(NamedTuple):
    """A maximum, as yet without its standard errors."""

    fitter: JointFitter
    estimate: Estimate
    integrator: NormalIntegrator
    reached: Start
    pilot: "Top | None" = None
    """A subsample's, from which it started."""

    def checks(self, held: Flags | None, threads: Threads) -> Iterator[Check]:
        """Of the observed information. A rule's error in that is the same share at any size."""
        pilot = self.pilot
        while pilot and pilot.pilot and pilot.pilot.reached.resolution == pilot.reached.resolution:
            pilot = pilot.pilot
        if pilot and held is None:
            check = next(pilot.integrator.finer(None, threads), None)
            if (
                not check
                or check.error_of(pilot.integrator.observed(None, threads)) <= check.tolerance
            ):
                return
        yield from self.integrator.finer(held, threads)


def is_truncated(structure: Structure, survival: Survival) -> bool:
    """Whether the likelihood is divided by the chance of entering. Refuses if that is unknown."""
    is_late = survival.entry > 0
    if structure.entry != "truncated" or not is_late.any():
        return False
    if not (process := survival.process):
        return True
    if not structure.effects.names or len(process.recurrent) == len(process.transitions):
        return False  # Then entering tells nothing of the random effects.
    first_state = survival.state[np.diff(survival.subject, prepend=-1) > 0]
    if process.can_return or first_state[is_late].any():
        raise InputError(
            f"Some subjects enter late, and need not have been {process.states[0]} until then. "
            "The truncated likelihood would need their unobserved transitions, so set entry: "
            "conditional."
        )
    return True
