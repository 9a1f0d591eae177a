"""The joint model as an estimator: what it learns from the whole sample, and says of itself."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

from jmsim.components.predictors import LOG_SD
from jmsim.data.model_data import ModelData
from jmsim.engine.numerics.optimise import Point
from jmsim.engine.numerics.refine import RuleTolerance, Start, loglik_tolerance
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError, examples
from jmsim.fitting.estimate import Estimate, Estimator
from jmsim.fitting.hazard.baseline_part import place_baselines
from jmsim.fitting.joint import onsets, starts
from jmsim.fitting.joint.fitter import JointFitter, Top
from jmsim.fitting.joint.integrators import NormalIntegrator, SiteIntegrator
from jmsim.fitting.joint.subsample import climb_from_subsample
from jmsim.fitting.markers.generalised import is_generalised
from jmsim.fitting.markers.predictor_checks import check_transformed_levels
from jmsim.specs.fit_options import JointOptions
from jmsim.specs.models import JointSpec
from jmsim.specs.structures import shared_covariate_cautions
from jmsim.structure.population import Structure

_STEPS_TO_FIRST_LOOK = 50  # Most fits take a quarter of these.
_WORST_ONSET_ERROR = 25  # Times its tolerance. Beyond it, the maximum may be the rule's own.

_ENTRY_IN_WORDS = {
    "truncated": "truncated likelihood; the random effects are normal at time 0",
    "conditional": "conditional likelihood; the random effects are normal among those who entered",
}


class JointEstimator(Estimator):
    def __init__(self, spec: JointSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        self.title = _title(self.structure)
        hazards = self.structure.hazards.values()
        has_terms = self.structure.effects.names or any(own.parameters for own in hazards)
        if not has_terms and set(spec.baselines.values()) == {"unspecified"}:
            raise InputError(
                "This model has no parameters. Give it a marker, a covariate, a frailty or a "
                "parametric baseline."
            )
        self.baselines = place_baselines(data, self.structure, spec.knots_by_cause)
        self._whole_sample: JointFitter | None = None
        # This refuses associations that the data cannot identify. A FitError waits for `fit`.
        with suppress(FitError):
            self._whole_sample = self._fitter(_exact(data), spec.fit)
        self.cautions += shared_covariate_cautions(self.structure, spec)
        self.cautions += _frailty_cautions(self.structure)
        self.cautions += _keys_without_markers(spec)

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        lines = super().hazard_in_words(data)
        if changing := [name for marker in data.markers for name in marker.changes]:
            lines["Carried forward"] = ", ".join(dict.fromkeys(changing))
        if late := int((data.events.entry > 0).sum()):
            likelihood = _ENTRY_IN_WORDS[self.structure.entry]
            lines["Late entry"] = f"{late:,} subjects, by the {likelihood}"
        return lines

    def estimate(
        self, data: ModelData, options: JointOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        beyond = self._beyond_hickey(data)
        if options.algorithm == "mcem" and (beyond or is_generalised(self.structure)):
            lacking = beyond or "markers that are not normal"
            raise InputError(
                f"algorithm: mcem fits only Hickey et al.'s model, and does not take {lacking}. "
                "Use the default algorithm, which finds the maximum that Monte Carlo EM "
                "approaches."
            )
        has_own_variance = any(LOG_SD in marker.predictors for marker in self.structure.markers)
        if options.algorithm == "laplace" and (has_own_variance or self.structure.most_transformed):
            raise InputError(
                "algorithm: laplace follows gmvjoint, and takes neither log_sd nor a transformed "
                "association. Use the default algorithm."
            )
        check_transformed_levels(self.structure, data)
        if options.kind_of_errors == "empirical" and beyond:
            options = options.model_copy(update={"se": "empirical-centred"})
        if data.events.intervals:
            return self._over_onsets(data, options, threads, near)
        fitter = self._fitter(data, options)

        def climb(options: JointOptions) -> Top:
            if near:
                return fitter.climb(starts.near_estimate(fitter, near), options, threads)
            return climb_from_subsample(fitter, options, threads)

        if self.structure.terms_of_other_predictors:
            return fitter.finish(_unless_running_away(climb, options, threads), options, threads)
        return fitter.finish(climb(options), options, threads)

    def _over_onsets(
        self, data: ModelData, options: JointOptions, threads: Threads, near: Estimate | None
    ) -> Estimate:
        """From the fit to the intervals' midpoints, on the first rule that the next confirms."""
        if near is None:
            near = starts.rough_fit(self._fitter(_exact(data), options), options, threads)

        @cache
        def fitter_at(level: int) -> JointFitter:
            paths = onsets.paths_of(data, self.structure, self.baselines, level)
            return self._fitter(data, options, paths)

        def climb(level: int, start: Start) -> Top:
            of_level = partial(fitter_at(level).climb, start, threads=threads)
            return _unless_running_away(of_level, options, threads)

        top = climb(0, starts.near_estimate(fitter_at(0), near))

        @cache
        def point_at(level: int) -> Point:
            x, resolution, *_ = starts.at_maximum(fitter_at(level), top)
            return fitter_at(level).integrator().objective(resolution, threads)(x)

        tolerance = RuleTolerance(loglik_tolerance(data.n_subjects))
        level = 0
        error = 0.0
        for level in range(onsets.FINEST_LEVEL if top.estimate.converged else 0):
            difference = point_at(level + 1).plus(point_at(level), -1.0)
            if (error := tolerance.relative_error(difference, top.reached.memory)) <= 1:
                break
        if level:
            top = climb(level, starts.at_maximum(fitter_at(level), top))
        estimate = top.fitter.finish(top, options, threads)
        if estimate.converged and not error <= 1:
            _note_inexact_onsets(estimate, error)
        if not estimate.converged and top.fitter.has_run_away(estimate):
            _add_unseen_event(estimate)
        return estimate

    def _fitter(
        self, data: ModelData, options: JointOptions, paths: onsets.OnsetPaths | None = None
    ) -> JointFitter:
        has_sites = is_generalised(self.structure) or self.structure.most_transformed > 0
        has_sites |= options.algorithm == "laplace"
        integrator_class = SiteIntegrator if has_sites else NormalIntegrator
        kept = self._whole_sample
        is_same = kept and kept.data is data and kept.structure is self.structure
        if kept and is_same and kept.integrator_class is integrator_class:
            return kept
        return JointFitter(data, self.structure, self.baselines, integrator_class, paths)

    def _beyond_hickey(self, data: ModelData) -> str | None:
        """A feature that their algorithm, and their SEs with the jumps held fixed, were not for."""
        survival = data.events
        hazard, *others = self.structure.hazards.values()
        features = {
            "recurrent events or states": self.structure.process,
            "interval-censored times": survival.intervals,
            "a frailty": any(own.frailty for own in self.structure.hazards.values()),
            "a model with no marker": not data.markers,
            "trajectory: whole": hazard.trajectory == "whole",
            "competing risks": others,
            "strata": len(self.baselines) > 1,
            "delayed entry": survival.entry.any(),
            "time-dependent covariates": len(survival.subject) > data.n_subjects
            or any(marker.changes for marker in data.markers),
            f"a {hazard.baseline} baseline": self.baselines[0].kind.is_smooth,
            "a predictor other than the mean's": any(marker.others for marker in data.markers),
            "effects that change with time": hazard.time_functions,
            "associations other than value, slope and shared": any(
                term.modifier or term.association.name not in ("value", "slope", "shared")
                for term in hazard.associations
            ),
        }
        return next((feature for feature, is_there in features.items() if is_there), None)


def _unless_running_away(
    climb: Callable[[JointOptions], Top], options: JointOptions, threads: Threads
) -> Top:
    """It stops early then, since the optimiser would follow a vanishing term for ever."""
    steps = min(options.max_iterations, _STEPS_TO_FIRST_LOOK)
    top = climb(options.model_copy(update={"max_iterations": steps}))
    estimate = top.estimate
    can_go_on = not estimate.converged and steps <= estimate.iterations < options.max_iterations
    if not can_go_on or top.fitter.has_run_away(estimate):
        return top
    return top.fitter.climb(top.reached, options, threads)


def _add_unseen_event(estimate: Estimate) -> None:
    if process := estimate.structure.process:
        estimate.failure = (
            f"{estimate.failure} Also, a subject who seems to leave {process.states[0]} directly "
            "may have had the interval-censored event unobserved, so the hazard of the direct "
            "transition can tend to zero. Give that transition fewer terms, or an exponential "
            "baseline."
        )


def _note_inexact_onsets(estimate: Estimate, relative_error: float) -> None:
    message = (
        f"The finest quadrature rule over the censoring intervals is still {relative_error:.2g} "
        "times less accurate than intended. That happens where a hazard is very high, as when all "
        "the times of some group are left-censored."
    )
    if relative_error <= _WORST_ONSET_ERROR:
        estimate.notes.append(message)
    else:
        estimate.fail_with_root_cause(message, converged=False)


def _title(structure: Structure) -> str:
    if structure.markers:
        return "Joint model"
    if structure.process and structure.process.names_states:
        return "Multi-state model"
    frail = [hazard for hazard in structure.hazards.values() if hazard.frailty]
    if not frail:
        return "Proportional hazards model"
    return "Joint frailty model" if len(frail) > 1 else "Shared frailty model"


def _exact(data: ModelData) -> ModelData:
    return replace(data, survival=data.events.exact) if data.events.intervals else data


def _keys_without_markers(spec: JointSpec) -> Iterator[str]:
    """They suggest that `longitudinal` was left out by mistake."""
    keys = ("random", "family", "association")
    given = [
        f"`{key}`" for key in keys if getattr(spec, key) != JointSpec.model_fields[key].default
    ]
    if given and not spec.marker_formulas:
        yield f"Without `longitudinal`, the model has no marker and ignores {examples(given)}."


def _frailty_cautions(structure: Structure) -> Iterator[str]:
    frail = [hazard for hazard in structure.hazards.values() if hazard.frailty]
    if not frail:
        return
    process = structure.process
    is_correlated = structure.effects.is_free[-1, :-1].any()
    can_follow = process and not process.is_terminal[[hazard.status for hazard in frail]].all()
    if not (can_follow or is_correlated):
        yield (
            "No subject can have two events that share the frailty, so only the form of the model "
            "identifies the frailty, and weakly. The frailty may absorb a misspecified baseline, "
            "or an effect that fades with time."
        )
    if is_correlated and any(hazard.associations for hazard in frail):
        yield (
            "The frailty is correlated with random effects that also enter its hazards through an "
            "association. Both link the markers to the events, so the data may barely tell the "
            "two apart."
        )
