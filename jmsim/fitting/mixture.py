"""Fitting the mixture model, and the frailty mixture that Elashoff et al. (2007) set beside it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from jmsim.arrays import Flags, Floats
from jmsim.components.baselines.steps import UnspecifiedBaseline
from jmsim.data.model_data import ModelData, Survival, row_starts
from jmsim.engine.mixture import e_step as causes
from jmsim.engine.mixture import likelihood as mixture
from jmsim.engine.mixture.e_step import CauseCoefficients, CausePosterior, Risks
from jmsim.engine.mixture.frailty import EcmResult, stopped_ecm
from jmsim.engine.mixture.information import MixtureInformation, cause_scores
from jmsim.engine.mixture.likelihood import MixtureProblem
from jmsim.engine.numerics.hats import MOST_HATS, hats
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.engine.numerics.optimise import CONVERGED, Maximum, Point
from jmsim.engine.numerics.quadrature import hermite_rule, normal_rule
from jmsim.engine.numerics.refine import (
    Refined,
    Resolution,
    Start,
    limits_for,
    maximise_and_refine,
    nearly_to_top,
)
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError
from jmsim.fitting.estimate import (
    Estimate,
    Estimator,
    Lazy,
    LocalMaximum,
    default_starts,
    highest_mode,
    note_coarse_ties,
    note_quadrature_error,
)
from jmsim.fitting.markers.curvature import Check, Curvature, Jumps, checks_of
from jmsim.fitting.markers.normal import MarkerPart
from jmsim.fitting.standard_errors import Information, add_standard_errors, covariance_of
from jmsim.specs.base import ModelSpec
from jmsim.specs.fit_options import FrailtyOptions, MultistartOptions
from jmsim.specs.models import FrailtySpec
from jmsim.structure.hazards import BaselineHazard, Centre
from jmsim.structure.jumps import JumpCovariance
from jmsim.structure.parameters import with_given_values
from jmsim.structure.population import Structure

# A block is weakly identified when one SD of a covariate has an effect on the log odds or log
# hazard with a larger SE than this: its 95% interval then spans a factor of five or more.
_WEAK_SE = 0.41
_FIRST_RULE = Resolution(level=1)
_ALIKE_LOGLIK = 0.005
_ALIKE_COEFFICIENT = 0.1  # Standardised.


class MixtureEstimator(Estimator):
    title = "Competing-risks mixture model"

    def __init__(self, spec: ModelSpec, data: ModelData) -> None:
        super().__init__(spec, data, n_causes=int(data.events.status.max()))

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        assert data.events.cause is not None
        effects = "each random effect"
        hazard = ["unspecified baseline", *data.events.covariates.names[1:], effects]
        odds = " + ".join([*data.events.cause.names, effects])
        return {
            "Log odds": f"{odds}, for each cause against cause {len(self.structure.hazards)}",
            "Log hazard": f"{' + '.join(hazard)}, given the cause",
        }

    def estimate(
        self,
        data: ModelData,
        options: MultistartOptions,
        threads: Threads,
        near: Estimate | None = None,
    ) -> Estimate:
        fitter = MixtureFitter(data, self.structure, threads)
        starts = [fitter.start_near(near) if near else fitter.start()]
        count = options.starts or default_starts(data.n_subjects)
        if count > 1:
            rng = np.random.default_rng(options.seed or 0)
            starts += [fitter.perturbed(starts[0], rng) for _ in range(count - 1)]
        maxima = []
        for top in fitter.maxima(starts, options.max_iterations):
            converged = top.maximum.status == CONVERGED
            maxima.append(
                LocalMaximum(top.maximum.loglik, converged, partial(fitter.finish, top, options.se))
            )
        return highest_mode(maxima)


class MixtureFitter:
    """One fit."""

    def __init__(self, data: ModelData, structure: Structure, threads: Threads) -> None:
        self.survival = data.events
        self.threads = threads
        self.structure = structure
        self.part = MarkerPart(data, structure)
        self.units = self.part.units
        cause = self.survival.cause
        covariates = self.survival.covariates
        assert cause is not None
        self.risks, self.baselines = pack_risks(
            self.survival, len(structure.hazards), cause.whitened(), covariates.whitened()
        )
        per_effect = np.linalg.inv(self.part.effect_scale).T
        for hazard in structure.hazards.values():
            if hazard.odds:
                self.units.add(hazard.odds.covariates.parameters, cause.whitener)
                self.units.add(hazard.odds.loadings, per_effect)
        for hazard in structure.hazards.values():
            self.units.add(hazard.covariates.parameters, covariates.whitener[1:, 1:])
            self.units.add([term.parameter for term in hazard.associations], per_effect)
        count = len(self.units.parameters) - self.part.covariance_part.stop
        self.coefficients = slice(self.part.size, self.part.size + count)

    def problem(self, resolution: Resolution) -> MixtureProblem:
        return MixtureProblem(
            self.part.measurements,
            self.risks,
            normal_rule(len(self.structure.effects.names), resolution.level),
        )

    def start(self) -> Floats:
        zeros = np.zeros(self.coefficients.stop - self.coefficients.start)
        mixture.compile_on_two_cores(self.problem(Resolution(level=0)), self.threads)
        return np.concatenate(
            [self.part.start(self.threads), zeros, np.log(starting_jumps(self.risks))]
        )

    def start_near(self, near: Estimate) -> Floats:
        standard = self.units.standard(near.values)
        pairs = zip(self.baselines, near.baselines, strict=True)
        log_jumps = [kind.values_near(whole.kind, whole.values) for kind, whole in pairs]
        coefficients = standard[self.part.covariance_part.stop :]
        return np.concatenate([self.part.vector(standard), coefficients, *log_jumps])

    def perturbed(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Modes differ in which cause the censored are given to, so whole baselines move too."""
        moved = x.copy()
        moved[self.coefficients] += rng.normal(0, 0.7, len(moved[self.coefficients]))
        shifts = rng.normal(0, 1, len(self.baselines))
        moved[self.coefficients.stop :] += np.repeat(shifts, np.diff(self.risks.jump_start))
        return moved

    def maxima(self, starts: list[Floats], max_steps: int) -> Iterator[Refined]:
        """From each start. One that comes close to an earlier one's maximum is not followed on."""
        limits = limits_for(max_steps, len(self.risks.status), is_slow=True)

        def evaluate(resolution: Resolution, x: Floats) -> Point:
            return mixture.evaluate(self.problem(resolution), x, self.threads)

        if len(starts) == 1:
            yield maximise_and_refine(evaluate, Start.at(starts[0], _FIRST_RULE), limits)
            return
        found: list[tuple[Maximum, Refined]] = []
        for x in starts:
            start = Start.at(x, _FIRST_RULE)
            near = nearly_to_top(evaluate, start, limits)
            top = next((top for other, top in found if self._are_alike(near, other)), None)
            if top is None:
                left = limits._replace(steps=max_steps - near.steps)
                top = maximise_and_refine(evaluate, start._replace(x=near.x), left)
                top = top._replace(
                    maximum=top.maximum._replace(steps=near.steps + top.maximum.steps)
                )
                found.append((near, top))
            yield top

    def _are_alike(self, one: Maximum, other: Maximum) -> bool:
        apart = np.abs(one.x - other.x)[self.coefficients].max()
        is_near = abs(one.loglik - other.loglik) < _ALIKE_LOGLIK and apart < _ALIKE_COEFFICIENT
        return is_near and one.status == other.status == CONVERGED

    def finish(self, refined: Refined, se: str) -> Estimate:
        x = refined.maximum.x
        part = self.part
        risks = self.risks
        standard = np.concatenate([part.standard(x), x[self.coefficients]])
        values = self.units.natural(standard)
        estimate = part.estimate(self.units.parameters, values, refined.maximum)
        note_quadrature_error(estimate, refined.relative_error)
        note_coarse_ties(estimate, self.survival)
        log_jumps = np.split(x[self.coefficients.stop :], risks.jump_start[1:-1])
        means = self.survival.covariates.root[0, 1:]
        hazards = self.structure.hazards.values()
        for hazard, kind, jumps in zip(hazards, self.baselines, log_jumps, strict=True):
            centre = Centre(estimate.population.places_of(hazard.covariates.parameters), means)
            estimate.baselines.append(BaselineHazard(kind, jumps, centre, hazard.cause))
        source = MixtureInformation(self.problem(refined.resolution), x)
        estimate.random_effects = partial(part.in_users_units, source.random_effects)
        r = len(self.structure.effects.names)
        logits = risks.cause_covariates[:, 0, 1:] @ source.logit[:, :-r].T
        log_hazards = risks.covariates[:, 0, 1:] @ source.hazard[:, :-r].T
        held = part.check_boundaries(estimate, x, se)
        information = Information(
            observed=partial(source.observed, self.threads),
            finer=self._finer(refined, held),
            empirical=lambda: source.empirical(part.residual_scores(x), self.threads),
            of_profile=lambda: source.empirical(
                part.residual_scores(x), self.threads, source.with_jumps(self.threads).slopes
            ),
            jacobian=self.units.jacobian,
            held=held,
            predictors=[logits, log_hazards],
            standard=standard,
        )
        errors = add_standard_errors(estimate, se, information)
        estimate.jump_covariance = Lazy(self._jump_covariance, source)
        if errors is not None:
            _note_weak_blocks(estimate, errors)
        return estimate

    def _jump_covariance(self, source: MixtureInformation) -> JumpCovariance:
        with Threads(1) as threads, np.errstate(all="ignore"):
            information = source.with_jumps(threads)
        starts = self.risks.jump_start[1:-1]
        events = np.split(self.risks.events, starts)
        smooth = block_diag(*(hats(len(counts), MOST_HATS) for counts in events))
        slopes = np.linalg.solve(self.units.jacobian.T, information.slopes.T).T
        on_hats = smooth.T @ information.among_jumps(smooth)
        return JumpCovariance.from_information(np.split(slopes, starts), events, on_hats)

    def _finer(self, refined: Refined, held: Flags | None) -> Iterator[Check]:
        events = self.risks.events
        jumps = Jumps(np.ones(len(events), bool), np.diff(self.risks.jump_start), events)
        x = refined.maximum.x

        def curvature_on(resolution: Resolution) -> Curvature:
            evaluate = partial(mixture.evaluate, self.problem(resolution), threads=self.threads)
            return Curvature(self.part, evaluate, x, held, jumps, self.threads)

        def by_louis(resolution: Resolution) -> ObservedInformation:
            return MixtureInformation(self.problem(resolution), x).observed(self.threads)

        return checks_of(refined.resolution, curvature_on, by_louis)


def _note_weak_blocks(estimate: Estimate, errors: Floats) -> None:
    weak = {
        parameter.block: None
        for parameter, error in zip(estimate.parameters, errors, strict=True)
        if parameter.component in ("cause", "survival") and error > _WEAK_SE
    }
    if weak:
        estimate.notes.append(
            f"Part of the model is weakly identified. That part is {' and '.join(weak)}. With few "
            "events or heavy censoring, the cause from which a censored subject would fail is "
            "poorly determined. Try fewer terms in that part."
        )


def pack_risks(
    survival: Survival, n_causes: int, cause_covariates: Floats, covariates: Floats
) -> tuple[Risks, list[UnspecifiedBaseline]]:
    """The engine's arrays, and each cause's baseline. `covariates` lead with the intercept."""
    baselines = [
        UnspecifiedBaseline(survival.time[survival.status == k + 1]) for k in range(n_causes)
    ]
    times = [baseline.times for baseline in baselines]
    if not all(map(len, times)):
        raise FitError("A cause has no events.")
    n = len(survival.time)
    # An event at time zero is within the first interval.
    enter = [
        np.where(survival.start > 0, np.searchsorted(time, survival.start, "right"), 0)
        for time in times
    ]
    risks = Risks(
        status=survival.status,
        cause_covariates=np.ascontiguousarray(np.column_stack([np.ones(n), cause_covariates]))[
            :, None
        ],
        row_start=row_starts(survival.subject, n),
        row_subject=survival.subject,
        covariates=np.ascontiguousarray(covariates)[:, None],
        enter=np.array(enter),
        leave=np.array([np.searchsorted(time, survival.stop, "right") for time in times]),
        events=np.concatenate([baseline.events for baseline in baselines]).astype(float),
        jump_start=np.cumsum([0, *map(len, times)]),
    )
    return risks, baselines


def starting_jumps(risks: Risks) -> Floats:
    """Nelson-Aalen's, with the censored shared equally between the causes."""
    g = len(risks.enter)
    status = risks.status[risks.row_subject]
    shares = [((status == k + 1) + (status == 0) / g)[None] for k in range(g)]
    at_risk = [causes.risk_set_sums(risks, k, share)[0] for k, share in enumerate(shares)]
    return risks.events / np.concatenate(at_risk)


_NODES = 10
_PLACE_OF_STATUS = np.array([1, 0, 2])  # The ECM wants the censored between the two causes.


class FrailtyEstimator(Estimator):
    """Covariates are not centred: where the iteration stops depends on its path."""

    title = "Frailty mixture by stopped ECM (not a maximum-likelihood estimate)"

    def __init__(self, spec: FrailtySpec, data: ModelData) -> None:
        super().__init__(spec, data, n_causes=2)
        if (found := data.events.status.max()) != 2:
            raise InputError(f"The frailty mixture takes two causes, and the data have {found}.")

    def estimate(
        self,
        data: ModelData,
        options: FrailtyOptions,
        threads: Threads,
        near: Estimate | None = None,
    ) -> Estimate:
        survival = data.events.take(np.argsort(_PLACE_OF_STATUS[data.events.status], kind="stable"))
        assert survival.cause is not None
        first, second = self.structure.hazards.values()
        assert first.odds is not None
        variance = self.structure.effects.parameters
        parameters = [*first.odds.parameters, *first.parameters, *second.parameters, *variance]
        given = options.given_start([parameter.name for parameter in parameters])
        defaults = np.append(np.zeros(len(parameters) - 1), 1.0)
        start = near.values if near else with_given_values(parameters, defaults, given)
        s = len(survival.cause.names)
        risks, kinds = pack_risks(survival, 2, survival.cause.values, survival.covariates.values)
        fit = stopped_ecm(
            risks,
            hermite_rule(_NODES),
            logit=np.append(start[:s], 1.0)[None],
            hazard=start[s:-1].reshape(2, -1).copy(),
            variance=start[-1],
            jumps=starting_jumps(risks) / np.e,
            tolerance=options.tolerance,
            max_iterations=options.max_iterations,
        )
        values = np.concatenate([fit.logit[0, :-1], fit.hazard.ravel(), [fit.variance]])
        posterior = _posterior(risks, fit)
        cause = survival.status - 1
        last_row = risks.row_start[1:] - 1
        at_event = posterior.relative[cause, last_row][cause >= 0]
        loglik = posterior.loglik.sum() + np.log(at_event).sum() + risks.events @ np.log(fit.jumps)
        estimate = Estimate(
            self.structure,
            parameters,
            values,
            loglik=loglik,
            iterations=fit.iterations,
            converged=True,
            n_units=data.n_subjects,
        )
        if not (np.isfinite(values).all() and np.isfinite(loglik)):
            estimate.fail(
                "The stopped ECM diverged. A coefficient may have no finite estimate.",
                converged=False,
            )
            return estimate
        log_jumps = np.split(np.log(fit.jumps), risks.jump_start[1:-1])
        for cause_name, kind, jumps in zip(self.structure.hazards, kinds, log_jumps, strict=True):
            estimate.baselines.append(BaselineHazard(kind, jumps, cause=cause_name))
        if not fit.settled:
            estimate.is_stopped = True
            estimate.notes.append(f"{options.cap_in_words}.")
        if options.se != "none":
            moments = posterior.moments
            scores = np.delete(cause_scores(risks, fit.jumps, moments, posterior.relative), s, 1)
            variance_score = (moments.plain[1, 1] - fit.variance) / (2 * fit.variance**2)
            scores = np.column_stack([scores, variance_score])
            # Huge SEs are this model's nature, so only a matrix with no inverse is a failure.
            estimate.covariance = covariance_of(estimate, scores.T @ scores)
        return estimate


def _posterior(risks: Risks, fit: EcmResult) -> CausePosterior:
    """The mixture's whole E-step where the ECM stopped, for the likelihood and the scores."""
    cumulative = causes.cumulative_hazards(risks, fit.jumps)
    coefficients = CauseCoefficients(fit.logit, fit.hazard, cumulative)
    sd = np.full((1, 1, len(risks.status)), np.sqrt(fit.variance))
    return causes.e_step(risks, coefficients, hermite_rule(_NODES), np.zeros(sd.shape), sd, 0)
