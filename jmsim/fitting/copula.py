"""Fitting the copula model, and each of its two margins alone."""

from functools import partial
from typing import Any

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.components.baselines.smooth import WeibullBaseline
from jmsim.data.model_data import Marker, ModelData, Survival
from jmsim.data.row_checks import Faults
from jmsim.engine.copula import correlation
from jmsim.engine.copula import likelihood as copula
from jmsim.engine.copula.likelihood import CopulaProblem
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.engine.numerics.optimise import CONVERGED, Limits, Maximum
from jmsim.engine.numerics.simplex import simplex_search
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError, counted, examples, notices
from jmsim.fitting.estimate import (
    Estimate,
    Estimator,
    LocalMaximum,
    Units,
    default_starts,
    highest_mode,
    new_estimate,
)
from jmsim.fitting.markers.normal import standardise
from jmsim.fitting.standard_errors import Information, add_standard_errors
from jmsim.specs.base import ModelSpec
from jmsim.specs.fit_options import CopulaOptions, FitOptions
from jmsim.specs.models import CopulaSpec, GlsSpec
from jmsim.structure.hazards import BaselineHazard, Centre
from jmsim.structure.parameters import Parameter, with_given_values
from jmsim.structure.population import WEIBULL_SHAPE, Copula, Structure

_WITHIN = {
    "exchangeable": correlation.EXCHANGEABLE,
    "ar1": correlation.AR1,
    "ar1-index": correlation.AR1_INDEX,
    "unstructured": correlation.UNSTRUCTURED,
}
_CROSS = {
    "constant": copula.CONSTANT,
    "arma": copula.ARMA,
    "unstructured": copula.BY_VISIT,
    "none": copula.INDEPENDENT,
}
_ON_THE_BOUNDARY = 1e-4  # Var(z | y), which is 1 where the marker says nothing about the event.
_NEAR_THE_MAXIMUM = 0.1  # In SEs.


class CopulaEstimator(Estimator):
    title = "Gaussian copula joint model"

    def __init__(self, spec: ModelSpec, data: ModelData) -> None:
        if data.survival:
            _refuse_events_reported(data)
        schedule = None
        if isinstance(spec, CopulaSpec):
            schedule = copula_for(data, spec.within, spec.cross, spec.horizon)
        elif isinstance(spec, GlsSpec):
            schedule = copula_for(data, spec.within, cross="none", horizon=None)
        super().__init__(spec, data, copula=schedule)

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        if not data.survival:
            return {}
        hazard = " + ".join(["weibull baseline", *data.survival.covariates.names[1:]])
        if data.markers:
            hazard += f", averaged over {data.markers[0].name}"
        return {"Log hazard": hazard}

    def estimate(
        self, data: ModelData, options: FitOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        fitter = CopulaFitter(data, self.structure, threads)
        first = fitter.vector(near.values) if near else None
        if isinstance(options, CopulaOptions):
            first = fitter.given_start(options) if first is None else first
            if options.algorithm == "nelder-mead":
                return self._by_simplex(fitter, data, first, options)
        is_arma = fitter.problem.cross == copula.ARMA
        count = getattr(options, "starts", 1) or (default_starts(data.n_subjects) if is_arma else 1)
        tops = [fitter.maximise(first, options.max_iterations)]
        if count > 1:
            rng = np.random.default_rng(options.seed or 0)
            starts = [fitter.perturbed(tops[0][0].x, rng) for _ in range(count - 1)]
            tops += [fitter.maximise(start, options.max_iterations) for start in starts]
        maxima = []
        for maximum, on_boundary in tops:
            finish = partial(
                self._finish, fitter, data, maximum, options.se, on_boundary=on_boundary
            )
            maxima.append(LocalMaximum(maximum.loglik, maximum.status == CONVERGED, finish))
        return highest_mode(maxima)

    def _by_simplex(
        self, fitter: "CopulaFitter", data: ModelData, first: Floats | None, options: FitOptions
    ) -> Estimate:
        """Wherever it stops is the estimate, as it is for those who use that method."""
        start = np.array(fitter.start) if first is None else first
        stop = fitter.simplex_search(start, options.max_iterations)
        as_if_top = stop._replace(status=CONVERGED)
        estimate = self._finish(fitter, data, as_if_top, options.se, on_boundary=False)
        if not fitter.distance_from_maximum(stop.x) <= _NEAR_THE_MAXIMUM:
            estimate.converged = False
            estimate.is_stopped = True
            estimate.notes.append(
                "The simplex search stopped short of the maximum. The result is not a "
                "maximum-likelihood estimate, and depends on the starting values."
            )
        return estimate

    def _finish(
        self,
        fitter: "CopulaFitter",
        data: ModelData,
        maximum: Maximum,
        se: str,
        *,
        on_boundary: bool,
    ) -> Estimate:
        threads = fitter.threads
        problem = fitter.problem
        theta = maximum.x
        values, jacobian = fitter.natural(theta)
        estimate = new_estimate(
            self.structure,
            fitter.units.parameters,
            values,
            maximum,
            shift=fitter.loglik_shift,
            n_units=data.n_subjects,
        )
        estimate.scales = {estimate.names[j]: "log" for j in fitter.logged}
        if data.survival:
            means = data.survival.covariates.root[0]
            parameters = [*self.structure.hazards[""].parameters, WEIBULL_SHAPE]
            places = estimate.population.places_of(parameters)
            weibull = np.array([means @ values[places[:-1]], values[places[-1]]])
            centre = Centre(places[1:-1], means[1:])
            reported = places[[0, -1]].tolist()
            baseline = BaselineHazard(WeibullBaseline(), weibull, centre, places=reported)
            estimate.baselines = [baseline]
        if on_boundary:
            estimate.converged = True
            estimate.fail_with_root_cause(
                "The maximum lies on the boundary of positive definiteness, so there are no "
                "standard errors. Try a simpler `cross` structure."
            )
            return estimate

        def observed() -> ObservedInformation:
            matrix = copula.observed_information(problem, theta, threads)
            as_reported = matrix if se == "robust" else self.adjusted(matrix, data)
            return ObservedInformation.without_jumps(as_reported)

        information = Information(
            observed=observed,
            empirical=lambda: copula.full_pass(problem, theta, threads, outer=True).outer,
            jacobian=jacobian,
            predictors=[theta[slice(*problem.blocks[3:5])] @ problem.w],
            standard=theta,
        )
        add_standard_errors(estimate, se, information)
        return estimate

    def adjusted(self, information: Floats, data: ModelData) -> Floats:
        """The observed information as this model reports it."""
        return information


def _refuse_events_reported(data: ModelData) -> None:
    at_once = (data.events.time == 0) & (data.events.status > 0)
    if at_once.any():
        raise InputError(
            f"A Weibull event time cannot be zero: {counted(at_once.sum(), 'subject')} (ids "
            f"{examples(data.ids[at_once])}). Use a small positive time, such as half a day."
        )


class CopulaFitter:
    """Time is rescaled, so that a correlation's decay has the same size in days as in years."""

    def __init__(self, data: ModelData, structure: Structure, threads: Threads) -> None:
        self.structure = structure
        self.threads = threads
        self.units = Units()
        self.loglik_shift = 0.0
        n = data.n_subjects
        self.start: list[float] = []
        self.logged: list[int] = []
        """Parameters whose user's value is the exponential of what `units` gives."""
        self.per_time: dict[int, float] = {}
        """AR(1)'s correlation is the optimiser's to this power."""
        no_numbers = np.empty(0)
        no_indices = np.empty(0, np.int64)
        self.problem = CopulaProblem(  # With neither a marker nor an event, until they are added.
            x=np.empty((0, 0)),
            y=no_numbers,
            start=np.zeros(n + 1, np.int64),
            lag=no_numbers,
            visit=no_indices,
            distance=no_numbers,
            w=np.empty((0, n)),
            log_time=np.zeros(n),
            event=np.zeros(n),
            within=correlation.EXCHANGEABLE,
            cross=copula.INDEPENDENT,
            blocks=no_indices,
            most_visits=1,
            barrier=0.0,
        )
        schedule = structure.copula
        blocks = self._add_marker(data.markers[0], schedule, n) if schedule else [0, 0, 0, 0]
        if data.survival:
            self._add_event(data.survival)
        size = len(self.start)
        self.problem = self.problem._replace(
            blocks=np.array([*blocks, size - 1 if data.survival else size, size])
        )

    def _add(
        self, parameters: list[Parameter], start: Any, scale: Any = 1.0, offset: Any = 0.0
    ) -> slice:
        self.start += np.broadcast_to(start, len(parameters)).tolist()
        jacobian = scale if np.ndim(scale) == 2 else np.ones(len(parameters)) * scale
        return self.units.add(parameters, jacobian, offset)

    def _add_marker(self, marker: Marker, schedule: Copula, n: int) -> list[int]:
        x, y, coefficients, sd = standardise(marker)
        self.loglik_shift -= len(y) * np.log(sd)
        starts = marker.starts(n)
        visit = schedule.visits(marker.time)
        follows = np.flatnonzero(np.diff(marker.subject) == 0) + 1
        if not len(follows):
            raise FitError(
                "No subject has two measurements, so their correlation cannot be estimated."
            )
        lag = np.diff(visit if schedule.within == "ar1-index" else marker.time, prepend=0).astype(
            float
        )
        alike = float(np.clip(np.mean(y[follows] * y[follows - 1]), 0.1, 0.9))
        (model,) = self.structure.markers
        self._add(model.mean.fixed.parameters, 0.0, sd * marker.fixed.whitener, coefficients)
        sds = self._add(model.dispersion, 0.0, offset=np.log(sd))
        self.logged += range(sds.start, sds.stop)
        if schedule.within == "ar1":
            # Over half a short lag, so that no correlation at all is an ordinary point.
            unit = np.partition(lag[follows], len(follows) // 10)[len(follows) // 10] / 2
            lag = lag / unit
            self.per_time[sds.stop] = 1 / unit
            alike **= 1 / np.mean(lag[follows])
        within = self._add(schedule.within_parameters, alike)
        distance = np.abs(schedule.horizon - marker.time)
        if schedule.cross == "arma":
            reach = max(distance.max(), 1e-300)
            cross = self._add(schedule.cross_parameters, [0.05, -1.0], [1, 1 / reach])
            distance = distance / reach
            self.logged.append(cross.stop - 1)
        else:
            cross = self._add(schedule.cross_parameters, 0.0)
        self.problem = self.problem._replace(
            x=np.ascontiguousarray(x.T),
            y=y,
            start=starts,
            lag=lag,
            visit=visit,
            distance=distance,
            within=_WITHIN[schedule.within],
            cross=_CROSS[schedule.cross],
            most_visits=max(int(np.diff(starts).max()), len(schedule.times)),
        )
        return [sds.start, within.start, cross.start, cross.stop]

    def _add_event(self, survival: Survival) -> None:
        event = survival.status.astype(float)
        log_time = np.log(survival.time)
        covariates = survival.covariates
        at_events = log_time[event > 0]
        if not len(at_events):
            raise FitError("There are no events.")
        self.centre = float(at_events.mean())
        self.loglik_shift -= at_events.sum()
        shape = float(np.clip(1 / max(at_events.std(), 1e-3), 0.2, 3))
        level = np.log(len(at_events) / np.exp(shape * (log_time - self.centre)).sum())
        start = np.eye(len(covariates.names))[0] * level
        self.intercept = self._add(
            self.structure.hazards[""].parameters, start, covariates.whitener
        ).start
        self.logged.append(self._add([WEIBULL_SHAPE], np.log(shape)).start)
        self.problem = self.problem._replace(
            w=np.ascontiguousarray(covariates.whitened().T),
            log_time=log_time - self.centre,
            event=event,
        )

    def natural(self, theta: Floats) -> tuple[Floats, Floats]:
        """The user's values, and their derivatives with respect to theta."""
        values = self.units.natural(theta)
        jacobian = self.units.jacobian.copy()
        values[self.logged] = np.exp(values[self.logged])
        jacobian[self.logged] *= values[self.logged, None]
        for j, power in self.per_time.items():
            values[j] = abs(theta[j]) ** power
            jacobian[j, j] = power * values[j] / theta[j]
        if self.problem.w.size:  # The engine's time is t / exp(centre).
            values[self.intercept] -= values[-1] * self.centre
            jacobian[self.intercept] -= jacobian[-1] * self.centre
        return values, jacobian

    def vector(self, natural: Floats) -> Floats:
        values = natural.copy()
        if self.problem.w.size:
            values[self.intercept] += values[-1] * self.centre
        for j, power in self.per_time.items():
            values[j] **= 1 / power
        values[self.logged] = np.log(values[self.logged])
        return self.units.standard(values)

    def given_start(self, options: CopulaOptions) -> Floats | None:
        parameters = self.units.parameters
        given = options.given_start([parameter.name for parameter in parameters])
        if not given:
            return None
        defaults, _ = self.natural(np.array(self.start))
        theta = self.vector(with_given_values(parameters, defaults, given))
        if not np.isfinite(copula.full_pass(self.problem, theta, self.threads).loglik):
            raise InputError(
                "start: the likelihood is undefined at these values. SDs and the shape must be "
                "above 0, and the correlation matrix must be positive definite."
            )
        return theta

    def simplex_search(self, start: Floats, evaluations: int) -> Maximum:
        """It moves the parameters as they are reported, and knows of no constraint on them."""

        def loglik(values: Floats) -> float:
            if any(values[j] <= 0 for j in self.per_time):
                return np.nan
            sums = copula.full_pass(self.problem, self.vector(values), self.threads)
            return sums.loglik + self.loglik_shift

        stop = simplex_search(loglik, self.natural(start)[0], evaluations)
        return stop._replace(x=self.vector(stop.x), loglik=stop.loglik - self.loglik_shift)

    def distance_from_maximum(self, theta: Floats) -> float:
        """In SEs: the root of the score statistic."""
        sums = copula.full_pass(self.problem, theta, self.threads, outer=True)
        return float(np.sqrt(sums.gradient @ np.linalg.lstsq(sums.outer, sums.gradient)[0]))

    def perturbed(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Modes differ in the correlations with the event: their sign, and how fast they decay."""
        moved = theta.copy()
        first, last = self.problem.blocks[2:4]
        sizes = slice(first, last)
        if self.problem.cross == copula.ARMA:
            moved[first + 1] = 1 - rng.exponential(4)
            sizes = slice(first, first + 1)
        moved[sizes] = rng.uniform(-0.6, 0.6, len(moved[sizes]))
        for _ in range(20):  # Until they are possible correlations.
            if np.isfinite(copula.full_pass(self.problem, moved, self.threads).loglik):
                break
            moved[sizes] /= 2
        return moved

    def maximise(self, start: Floats | None, max_steps: int) -> tuple[Maximum, bool]:
        """The maximum, and whether it is on the boundary of positive definiteness."""
        problem = self.problem
        threads = self.threads
        limits = Limits(max_steps, noise=1e-10 * len(problem.event))
        if start is not None:
            theta = start
            steps = 0
        else:  # Roughly first, so that the scores' outer product is close to the information.
            rough = copula.maximum_of(problem, np.array(self.start), Limits(4), threads)
            theta = rough.x
            steps = rough.steps
        maximum = copula.maximum_of(
            problem, theta, limits._replace(steps=min(max_steps, 100)), threads
        )
        steps += maximum.steps
        if maximum.status != CONVERGED:
            # The path met the boundary, which the maximum need not. A barrier tells them apart.
            for barrier in (1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 0.0):
                maximum = copula.maximum_of(
                    problem._replace(barrier=barrier),
                    theta,
                    limits._replace(steps=min(max_steps, 300)),
                    threads,
                )
                theta = maximum.x
                steps = steps + maximum.steps
                sums = copula.full_pass(problem, theta, threads)
                if copula.smallest_variance(sums) < copula.AT_THE_EDGE:
                    break
            maximum = maximum._replace(loglik=float(sums.loglik))
        else:
            sums = copula.full_pass(problem, maximum.x, threads)
        on_boundary = copula.smallest_variance(sums) < _ON_THE_BOUNDARY
        return maximum._replace(steps=steps), on_boundary


class GlsEstimator(CopulaEstimator):
    """As nlme's gls reports a maximum-likelihood fit: BIC counts measurements, not subjects."""

    title = "Generalised least squares"

    def estimate(
        self, data: ModelData, options: FitOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        estimate = super().estimate(data, options, threads, near)
        estimate.n_units = len(data.markers[0].y)
        return estimate

    def adjusted(self, information: Floats, data: ModelData) -> Floats:
        """Var(beta) is (X' V^-1 X)^-1 N / (N - p), with V taken as known."""
        rows, p = data.markers[0].fixed.values.shape
        information[:p, p:] = information[p:, :p] = 0.0
        information[:p, :p] *= (rows - p) / rows
        return information


class WeibullEstimator(CopulaEstimator):
    title = "Weibull regression"


MOST_VISITS = 20
_FEWEST_AT_A_VISIT = 3


def copula_for(data: ModelData, within: str, cross: str, horizon: float | None) -> Copula:
    """Refuses visits that these correlations cannot take."""
    marker = data.markers[0]
    faults = Faults()
    schedule = np.empty(0)

    def refuse(rows: Flags, what: str, advice: str) -> None:
        if rows.any():
            subjects = data.ids[np.unique(marker.subject[rows])]
            count = counted(len(subjects), "subject")
            faults.add(f"{what}: {count} (ids {examples(subjects)}). {advice}")

    unstructured = "unstructured" in (within, cross)
    if within != "exchangeable" or unstructured:
        twice = (np.diff(marker.time, prepend=-1) == 0) & (np.diff(marker.subject, prepend=-1) == 0)
        advice = "This structure would make them identical; average them, or use exchangeable."
        refuse(twice, "Two measurements at one time", advice)
    if unstructured or within == "ar1-index":
        times, visit, counts = np.unique(marker.time, return_inverse=True, return_counts=True)
        if unstructured:
            usual = np.argsort(-counts, kind="stable")[:MOST_VISITS]
            odd = ~np.isin(visit, usual[counts[usual] >= _FEWEST_AT_A_VISIT])
            advice = (
                f"An unstructured matrix needs a common schedule of at most {MOST_VISITS} "
                "visits. Round the times to it, or choose another structure."
            )
            refuse(odd, f"Irregular visits (at {examples(marker.time[odd])})", advice)
        if unstructured or len(times) <= 2 * np.bincount(marker.subject).max():
            schedule = times
        else:
            notices.warning(
                "Visits follow no common schedule, so ar1-index numbers each subject's visits in "
                "order."
            )
    faults.stop_if_any()
    return Copula(within, cross, float(marker.time.max()) if horizon is None else horizon, schedule)
