"""Fitting the joint model: from checked data to the engine's arrays, and back to an estimate."""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats, Ints
from jmsim.components.baselines.steps import UnspecifiedBaseline
from jmsim.data.model_data import ModelData
from jmsim.engine.hazard.timegrid import PANEL_WIDTH
from jmsim.engine.joint import entry
from jmsim.engine.joint.cumulative_errors import errors_of_log_cumulative
from jmsim.engine.joint.directions import Directions
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.first_fit import compile_on_two_cores
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.joint.information import observed_information, with_directions
from jmsim.engine.joint.likelihood import JointProblem
from jmsim.engine.joint.mcem import McemSettings, run_mcem
from jmsim.engine.joint.scores import OwnScores, empirical_information
from jmsim.engine.numerics.optimise import CONVERGED, OUT_OF_STEPS, Limits, Maximum, Point, maximise
from jmsim.engine.numerics.quadrature import leaning_rule, loglik_tolerance
from jmsim.engine.numerics.refine import MOST_PANELS, Refined, Resolution, maximise_and_refine
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError
from jmsim.fitting.estimate import Estimate, new_estimate, note_coarse_ties, note_quadrature_error
from jmsim.fitting.hazard.baseline_part import BaselinePart, PlacedBaseline
from jmsim.fitting.hazard.curves import covariate_changes
from jmsim.fitting.hazard.episodes import episodes_of, in_engine_order
from jmsim.fitting.hazard.term_table import TermTable
from jmsim.fitting.joint import notes
from jmsim.fitting.joint.effect_map import effect_map_of
from jmsim.fitting.joint.reporting import ReportedParameters
from jmsim.fitting.markers.normal import MarkerPart
from jmsim.fitting.standard_errors import Information, add_standard_errors
from jmsim.specs.fit_options import JointOptions
from jmsim.specs.models import JointSpec
from jmsim.structure.parameters import with_given_values

_PATH_PER_PANEL = 1.5  # The change in log hazard that a panel's polynomial follows closely.
_LEVEL_OF_ERRORS = 3  # Beyond it, the rule before the fit's own gives SEs to about 0.1%.


class JointFitter:
    """One dataset, ready to be fitted. The optimiser's vector x is as the engine has it."""

    def __init__(self, data: ModelData, spec: JointSpec, baselines: list[PlacedBaseline]) -> None:
        self.data = data
        survival = data.events
        if not survival.status.any():
            raise FitError("There are no events.")
        associations = spec.associations
        cuts = covariate_changes(data, associations)
        self.is_truncated = spec.entry == "truncated" and bool(survival.entry.any())
        episodes = episodes_of(survival, cuts, from_zero=self.is_truncated)
        order, self.episodes = in_engine_order(episodes, survival)
        self.owner = np.cumsum(self.episodes.is_first) - 1
        """The engine's subject of each episode."""
        self.part = self._marker_part(spec, order)
        table = TermTable(data, self.episodes, self.part)
        for cause in survival.hazards:
            table.add_covariates(cause)
            table.add_associations(cause, associations, whole=spec.trajectory == "whole")
        self.terms = table.finish()
        self.effect_map = effect_map_of(self.terms)
        self.baselines = BaselinePart(survival, self.episodes, baselines)
        centres = self.terms.centres(first=self.terms.add_to(self.part.units).start)
        self.reported = ReportedParameters(self.part.units, self.baselines, centres)
        self.gamma = slice(self.part.size, self.part.size + len(self.terms.parameters))
        self.dimensions = len(self.effect_map.selection)
        self.tolerance = loglik_tolerance(data.n_subjects, self.dimensions)
        self._engine_terms = self.terms.for_engine(self.owner)
        self._by_panels: dict[int, Likelihood] = {}

    def _marker_part(self, spec: JointSpec, order: Ints) -> MarkerPart:
        return MarkerPart(self.data, order)

    def likelihood(self, resolution: Resolution) -> Likelihood:
        panels = 1 if self.terms.is_constant else resolution.panels
        if panels not in self._by_panels:
            self._by_panels[panels] = self._on_panels(panels)
        several = len(self.data.events.hazards) > 1
        rule = leaning_rule(self.dimensions, resolution.level, skewed_across=several)
        problems = []
        for _, problem in self._by_panels[panels].signed:
            measurements = problem.measurements
            if rule.nodes.size > 2048:  # A block's nodes must stay in the cache too.
                measurements = measurements._replace(block=32)
            problems.append(problem._replace(rule=rule, measurements=measurements))
        return Likelihood(*problems)

    def _on_panels(self, panels: int) -> Likelihood:
        width = 1 if self.terms.is_constant else PANEL_WIDTH
        grid = self.baselines.grid(panels, self.terms.curves.breaks, width)
        segments = self.baselines.segments(grid, self.owner, *self.terms.unchanging_runs())
        measurements = self.part.measurements
        if np.diff(segments.start).max() > 2:  # A block has as many slots as its longest subject.
            measurements = measurements._replace(block=min(measurements.block, 64))
        problem = JointProblem(
            measurements=measurements,
            terms=self.terms.on_grid(self._engine_terms, grid.times),
            effect_map=self.effect_map,
            grid=grid,
            segments=segments,
            rule=leaning_rule(1, 0),  # `likelihood` puts the right one here.
        )
        if not self.is_truncated:
            return Likelihood(problem)
        before_entry = np.flatnonzero(self.episodes.before_entry)
        at_entry = entry.entry_problem(
            problem, self.baselines.segments(grid, self.owner, before_entry)
        )
        return Likelihood(problem, at_entry)

    def _standard(self, x: Floats) -> Floats:
        return np.concatenate([self.part.standard(x), x[self.gamma]])

    def natural(self, x: Floats) -> Floats:
        """The reported parameters, in the user's units."""
        return self.reported.natural(self._standard(x), x[self.gamma.stop :])

    def _vector(self, values: Floats, coefficients: Floats) -> Floats:
        standard, coefficients = self.reported.standard(values, coefficients)
        gamma = standard[self.part.covariance_part.stop :]
        return np.concatenate([self.part.vector(standard), gamma, coefficients])

    def start(self, given: Mapping[str, float], threads: Threads) -> Floats:
        """The markers' own fit and Nelson-Aalen's hazard, and then one step, which is Cox's."""
        roughest = self.likelihood(Resolution(level=0, panels=1))
        grid = roughest.problem.grid
        joining = np.zeros(len(grid.atoms) + 1)
        for sign, problem in roughest.signed:
            joining += sign * np.bincount(problem.segments.enter, minlength=len(joining))
            joining -= sign * np.bincount(problem.segments.exit, minlength=len(joining))
        baseline = self.baselines.start(grid, np.cumsum(joining)[:-1])
        gamma = np.zeros(len(self.terms.parameters))
        x = self._first_step(roughest, np.concatenate([gamma, baseline]), threads)
        if not given:
            return x
        values = with_given_values(self.reported.parameters, self.natural(x), given)
        return self._vector(values, x[self.gamma.stop :])

    def _first_step(self, roughest: Likelihood, of_hazards: Floats, threads: Threads) -> Floats:
        compile_on_two_cores(roughest.problem, threads)
        x = np.concatenate([self.part.start(threads), of_hazards])
        return maximise(partial(entry.evaluate, roughest, threads=threads), x, Limits(steps=1)).x

    def start_near(self, near: Estimate) -> Floats:
        coefficients = []
        for kind, whole in zip(self.baselines.kinds, near.baselines, strict=True):
            if isinstance(kind, UnspecifiedBaseline):
                coefficients.append(kind.values_near(whole.kind, whole.values))
            else:
                coefficients.append(np.zeros(kind.size))  # Its values are among the estimate's.
        return self._vector(near.values, np.concatenate(coefficients))

    def _panels(self, x: Floats) -> int:
        markers = self.part.unpack(x)
        known = self.effect_map.known_offset + self.effect_map.known_slope @ markers.beta
        path = self.terms.path_length(x[self.gamma], markers.covariance, known)
        return min(max(math.ceil(path / _PATH_PER_PANEL), 1), MOST_PANELS)

    def evaluator(self, threads: Threads) -> Callable[[Resolution, Floats], Point]:
        likelihood = cache(self.likelihood)
        return lambda resolution, x: entry.evaluate(likelihood(resolution), x, threads)

    def by_quadrature(self, x: Floats, options: JointOptions, threads: Threads) -> Estimate:
        evaluate = self.evaluator(threads)
        limits = Limits(options.max_iterations, noise=self.tolerance)
        resolution = Resolution(level=1, panels=self._panels(x))
        return self._finish(
            maximise_and_refine(evaluate, x, resolution, limits), options.se, threads
        )

    def by_monte_carlo(self, x: Floats, options: JointOptions, threads: Threads) -> Estimate:
        """The log-likelihood and SEs at its estimate are by quadrature, and so free of noise."""
        usual = 100 * len(self.part.sds)
        given: dict[str, Any] = {"draws": usual, "burn_in": usual}
        given |= options.mcem.model_dump(exclude_none=True)
        settings = McemSettings(**given, max_iterations=options.max_iterations)
        resolution = Resolution(level=3, panels=2 * self._panels(x))
        rng = np.random.default_rng(options.seed or 0)
        likelihood = self.likelihood(resolution)
        chain = run_mcem(likelihood.problem, x, settings, self.natural, rng, threads)
        coarse = entry.evaluate(likelihood, chain.x, threads).loglik
        loglik = entry.evaluate(self.likelihood(resolution.finer()), chain.x, threads).loglik
        status = CONVERGED if chain.converged else OUT_OF_STEPS
        maximum = Maximum(chain.x, loglik, steps=len(chain.draws) - 1, status=status)
        error = abs(loglik - coarse) / (20 * self.tolerance)  # Still far below Monte Carlo error.
        estimate = self._finish(Refined(maximum, resolution, error), options.se, threads)
        estimate.trace = chain.trace, chain.draws
        return estimate

    def _finish(self, refined: Refined, se: str, threads: Threads) -> Estimate:
        x = refined.maximum.x
        estimate = self._estimate(refined)
        resolution = refined.resolution
        if resolution.level > _LEVEL_OF_ERRORS:
            resolution = resolution._replace(level=resolution.level - 1)
        fitted = FittedProblem(self.likelihood(resolution), x, self.baselines.is_parametric)

        def empirical() -> Floats:
            own = OwnScores(self.part.residual_scores(x), *self.baselines.at_own_event(self.owner))
            return empirical_information(fitted, own, threads, centred=se == "empirical-centred")

        sources = InformationSources(
            fitted=fitted,
            observed=partial(observed_information, fitted, threads),
            empirical=empirical,
            with_directions=partial(with_directions, fitted),
            held=self.part.check_covariance(estimate, x, se),
        )
        self._add_errors(estimate, x, se, sources)
        return estimate

    def _estimate(self, refined: Refined) -> Estimate:
        x = refined.maximum.x
        estimate = new_estimate(
            self.reported.parameters,
            self.natural(x),
            refined.maximum,
            shift=self.part.loglik_shift,
            n_units=self.data.n_subjects,
        )
        estimate.scales = dict(self.reported.scales)
        estimate.baselines = self.reported.baselines(x[self.gamma.stop :])
        note_quadrature_error(estimate, refined.relative_error)
        if not self.baselines.is_parametric.all():
            note_coarse_ties(estimate, self.data.events)
        if self.is_truncated:
            notes.note_hazard_before_entry(estimate, self.data.events)
        return estimate

    def _add_errors(
        self, estimate: Estimate, x: Floats, se: str, sources: "InformationSources"
    ) -> None:
        self._by_panels.clear()  # They are large, and the model outlives this fit.
        estimate.random_effects = partial(self.part.in_users_units, sources.fitted.random_effects)
        if notes.fail_without_finite_baseline(estimate):
            return
        coefficients = x[self.gamma.stop :]
        gamma = x[self.gamma]
        hazards = zip(self.data.events.hazards.values(), self.terms.covariate_places, strict=True)
        information = Information(
            observed=sources.observed,
            empirical=sources.empirical,
            jacobian=self.reported.jacobian(estimate.values, coefficients),
            held=sources.held,
            predictors=[h.covariates.whitened()[:, 1:] @ gamma[place] for h, place in hazards],
            standard=np.append(self._standard(x), coefficients[sources.fitted.is_reported]),
        )
        errors = add_standard_errors(estimate, se, information)
        if errors is None:
            return
        notes.note_loose_coefficients(estimate, errors)
        if sources.with_directions and not self.baselines.is_parametric.all():
            estimate.jump_errors = partial(
                _jump_errors,
                sources.fitted,
                sources.with_directions,
                sources.held,
                self.reported,
                estimate.values,
            )


class InformationSources(NamedTuple):
    """Of a fit's standard errors."""

    fitted: FittedProblem
    observed: Callable[[], Floats]
    empirical: Callable[[], Floats]
    with_directions: Callable[[Threads], tuple[Directions, Floats]] | None
    """For the bands of unspecified baselines."""
    held: Flags | None


def _jump_errors(
    fitted: FittedProblem,
    information_of: Callable[[Threads], tuple[Directions, Floats]],
    held: Flags | None,
    reported: ReportedParameters,
    values: Floats,
    *,
    centred: bool,
) -> list[Floats | None]:
    gradients = [reported.centre_gradient(b, values) for b in range(len(reported.centres))]
    with Threads() as threads, np.errstate(all="ignore"):
        directions, information = information_of(threads)
    moves = np.zeros_like(gradients) if centred else np.array(gradients)
    return errors_of_log_cumulative(fitted, directions, information, held, moves)
