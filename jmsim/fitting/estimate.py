"""The `Estimator` that each kind of model supplies, and the `Estimate` that it hands back.

With them come the way to the user's units, and the choice among the maxima from several starts.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.data.model_data import Clock, ModelData, Survival
from jmsim.engine.numerics.optimise import CONVERGED, OUT_OF_STEPS, RAN_AWAY, Maximum
from jmsim.engine.numerics.refine import TOLERATED_MOVE
from jmsim.engine.numerics.threads import Threads
from jmsim.specs.base import ModelSpec
from jmsim.specs.structures import structure_of
from jmsim.structure.effects import FRAILTY_NAME
from jmsim.structure.hazards import AssociationTerm, BaselineHazard
from jmsim.structure.jumps import JumpCovariance
from jmsim.structure.parameters import Parameter, Scale
from jmsim.structure.population import FollowUp, Population, Structure

Value = TypeVar("Value")


class Lazy(Generic[Value]):
    """Call it for a value that is computed once. Unlike a cached function, it can be pickled."""

    def __init__(self, function: Callable[..., Value], *arguments: Any) -> None:
        self._compute = partial(function, *arguments)

    @cached_property
    def _value(self) -> Value:
        return self._compute()

    def __call__(self) -> Value:
        return self._value


class Units:
    """Parameters in the user's units, as offset + jacobian x the optimiser's standardised ones."""

    def __init__(self) -> None:
        self.parameters: list[Parameter] = []
        self.jacobian = np.empty((0, 0))
        self.offset = np.empty(0)

    def add(self, parameters: list[Parameter], jacobian: Floats, offset: Any = 0.0) -> slice:
        place = slice(len(self.parameters), len(self.parameters) + len(parameters))
        self.parameters += parameters
        grown = np.zeros((place.stop, place.stop))
        grown[: place.start, : place.start] = self.jacobian
        grown[place, place] = np.diag(jacobian) if jacobian.ndim == 1 else jacobian
        self.jacobian = grown
        self.offset = np.concatenate([self.offset, np.zeros(len(parameters)) + offset])
        return place

    def natural(self, standard: Floats) -> Floats:
        return self.offset + self.jacobian @ standard

    def standard(self, natural: Floats) -> Floats:
        return np.linalg.solve(self.jacobian, natural - self.offset)


_COARSE_TIES = 0.15


class IntegrationCheck(NamedTuple):
    """How the integrals were checked, where some markers are not normal."""

    method: str
    error: float
    """How far that method put the maximum from the blocks' own, in SEs and over all parameters."""
    is_corrected: bool = False

    def describe(self) -> str:
        if self.method == "laplace":
            return "Laplace approximation, which biases the estimates"
        if self.method == "quadrature":
            return "quadrature"
        if np.isnan(self.error):
            return f"approximated in blocks; the check by {self.method} failed"
        if self.error < 0.005:
            return f"approximated in blocks; a check by {self.method} agreed to within 0.01 SE"
        outcome = "corrected" if self.is_corrected else ("not corrected")
        return (
            f"approximated in blocks; a check by {self.method} found an error of {self.error:.2f} "
            f"SE, which was {outcome}"
        )


@dataclass
class Estimate:
    structure: Structure
    parameters: list[Parameter]
    values: Floats
    loglik: float
    iterations: int
    converged: bool
    n_units: int
    """The n of BIC: subjects, except for generalised least squares."""
    covariance: Floats | None = None
    failure: str | None = None
    """Why this is not a maximum with valid standard errors."""
    notes: list[str] = field(default_factory=list)
    """Cautions that leave the fit usable."""
    baselines: list[BaselineHazard] = field(default_factory=list)
    random_effects: Callable[[], tuple[Floats, Floats]] | None = None
    """Computes each subject's posterior means and SDs."""
    jump_covariance: Callable[[], JumpCovariance] | None = None
    """Computes how well the jumps of any unspecified baselines are known."""
    saved_jump_errors: dict[str, list[Floats | None]] | None = None
    """What `jump_errors` gave before the fit was saved, `centred` and `at_zero`."""
    integration: IntegrationCheck | None = None
    trace: tuple[Floats, Floats] | None = None
    resamples: Floats | None = None
    """The bootstrap's estimates, with a row of NaN for each fit that failed."""
    scales: dict[str, Scale] = field(default_factory=dict)
    """By name, the parameters whose intervals are not on their usual scale."""
    is_stopped: bool = False
    """Whether it is kept although its algorithm was stopped short of a maximum."""

    def __repr__(self) -> str:
        return f"<Estimate of {len(self.values)} parameters, log-likelihood {self.loglik:.3f}>"

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def population(self) -> Population:
        places = {parameter: place for place, parameter in enumerate(self.parameters)}
        return Population(self.structure, places, self.values, self.baselines)

    @property
    def interval_scales(self) -> list[Scale]:
        """The scale on which each parameter's interval is formed."""
        variances = self.structure.effects.variances
        return [
            self.scales.get(p.name) or ("log" if p in variances else p.kind.scale)
            for p in self.parameters
        ]

    @property
    def positive_places(self) -> list[int]:
        return [place for place, scale in enumerate(self.interval_scales) if scale == "log"]

    @property
    def known_covariance(self) -> Floats:
        """With zeros for the parameters that the SEs treat as known."""
        assert self.covariance is not None
        return np.nan_to_num(self.covariance)

    def jump_errors(self, *, centred: bool) -> list[Floats | None]:
        """For each unspecified baseline, the SE of its log cumulative hazard at each jump."""
        if self.saved_jump_errors:
            return self.saved_jump_errors["centred" if centred else "at_zero"]
        errors: list[Floats | None] = [None] * len(self.baselines)
        if self.jump_covariance is None or self.covariance is None:
            return errors
        for place, baseline in enumerate(self.baselines):
            if not baseline.kind.is_parametric:
                shift = (centred - 1) * baseline.centre.gradient(self.values)
                errors[place] = self.jump_covariance().of_log_cumulative(
                    place, np.exp(baseline.values), self.known_covariance, shift
                )
        return errors

    def portable(self) -> "Estimate":
        """Without the hold on the fit's data, so that it is cheap to send to another process."""
        return replace(self, random_effects=None, jump_covariance=None)

    def fail(self, reason: str, *, converged: bool = True) -> None:
        self.failure = self.failure or reason
        self.converged &= converged

    def fail_with_root_cause(self, reason: str, *, converged: bool = True) -> None:
        """It replaces any earlier reason, which was only a symptom."""
        self.failure = None
        self.fail(reason, converged=converged)


def is_loading(parameter: Parameter) -> bool:
    """Of a frailty that hazards share. A mixture, whose causes are numbers, has none."""
    component, cause, term = parameter
    return (component, term) == ("association", FRAILTY_NAME) and not cause.isdecimal()


def new_estimate(
    structure: Structure,
    parameters: list[Parameter],
    values: Floats,
    maximum: Maximum,
    *,
    shift: float,
    n_units: int,
) -> Estimate:
    """`shift` takes the log-likelihood from the standardised data's to the user's."""
    converged = maximum.status == CONVERGED
    estimate = Estimate(
        structure=structure,
        parameters=parameters,
        values=values,
        loglik=maximum.loglik + shift,
        iterations=maximum.steps,
        converged=converged,
        n_units=n_units,
    )
    if maximum.status == OUT_OF_STEPS:
        estimate.fail(
            "The fit did not converge within the limit on iterations. Raise max_iterations, or "
            "try a simpler model."
        )
    elif maximum.status == RAN_AWAY:
        estimate.fail(
            "The fit did not converge: a parameter kept growing while the likelihood hardly rose. "
            "The data may not identify it; try a simpler model."
        )
    elif not converged:
        estimate.fail(
            "The fit did not converge: no step raises the likelihood. The data may not identify "
            "every parameter; try a simpler model."
        )
    return estimate


def note_quadrature_error(estimate: Estimate, relative_error: float) -> None:
    """`relative_error` is the gap to a finer rule, over the gap that is tolerated."""
    if not estimate.converged:
        return
    if np.isnan(relative_error):
        estimate.notes.append(
            "The quadrature could not be checked, since the finest rule overflowed. The cause is "
            "not certain, but look for a coefficient that has grown very large."
        )
    elif relative_error > 1:
        estimate.notes.append(
            f"The finest quadrature rule is still {relative_error:.2g} times less accurate than "
            f"intended. The estimates may be off by up to {relative_error * TOLERATED_MOVE:.2g} "
            "SEs. The integral is easier with fewer random effects or weaker associations."
        )


def note_coarse_ties(estimate: Estimate, survival: Survival, *, takes_efron: bool = False) -> None:
    """Breslow's rule shrinks log hazard ratios by about half the share that fail together."""
    together = 0.0
    if not survival.process:
        together = _share_failing_together(survival.clock(""), survival.row_status > 0)
    for code, cause in enumerate(survival.hazards if survival.process else (), start=1):
        of_cause = _share_failing_together(survival.clock(cause), survival.row_status == code)
        together = max(together, of_cause)
    if together > _COARSE_TIES:
        estimate.notes.append(
            f"Event times are heavily tied. Typically {together:.0%} of those at risk fail "
            "together, and Breslow's rule for ties then pulls hazard ratios towards 1, and "
            "makes a population's curves and their SEs inexact. Use more "
            f"exact times if you have them{', or ties: efron' if takes_efron else ''}."
        )


def _share_failing_together(clock: Clock, is_event: Flags) -> float:
    """Of those at risk, at a typical event."""
    in_order = np.sort(clock.stop[is_event])
    if (in_order[1:] > in_order[:-1]).all():
        return 0.0
    times, events = np.unique(in_order, return_counts=True)
    entered = np.searchsorted(np.sort(clock.start[clock.is_at_risk]), np.maximum(times, 1e-300))
    at_risk = entered - np.searchsorted(np.sort(clock.stop[clock.is_at_risk]), times)
    return float(np.average((events - 1) / at_risk, weights=events))


def note_integration(estimate: Estimate, check: IntegrationCheck | None) -> None:
    estimate.integration = check
    if check and estimate.converged and check.method != "laplace" and np.isnan(check.error):
        estimate.notes.append(
            f"The integrals over the random effects could not be checked by {check.method}, so "
            "the estimates may be a fraction of an SE off. The integral is easier with fewer "
            "random effects."
        )


class Estimator:
    """A model's structure, with what it learnt from the whole sample, such as knots."""

    title: str
    measured_in_words: Callable[[AssociationTerm], str] | None = None
    """For a hazard that reads the markers' measured values."""

    def __init__(self, spec: ModelSpec, data: ModelData, **learnt: Any) -> None:
        """Refuses data that only this model cannot take. `learnt` is for `structure_of`."""
        self.structure = structure_of(spec, data.codings, follow_up_of(data), **learnt)
        self.cautions: list[str] = []
        """About the model as it was stated. Like those of the data, they stay with the fit."""

    def with_structure(self, structure: Structure) -> Self:
        """For the same data, with other terms in the hazards."""
        changed = copy(self)
        changed.structure = structure
        return changed

    def hazard_in_words(self, data: ModelData) -> dict[str, str]:
        """Lines for a summary, by their labels, that say what was fitted."""
        lines: dict[str, str] = {}
        for hazard in self.structure.hazards.values():
            process = self.structure.process
            clock = process.clock_in_words(hazard.cause) if process else ""
            lines |= hazard.in_words(self.measured_in_words, clock)
        return lines

    def estimate(
        self, data: ModelData, options: Any, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        """Fit to `data`, which is the whole sample or a resample. `near` is a place to start."""
        raise NotImplementedError


def follow_up_of(data: ModelData) -> FollowUp:
    if not (survival := data.survival):
        return FollowUp()
    return FollowUp(
        start=float(survival.start.min()),
        end=float(survival.time.max()),
        has_late_entry=bool(survival.entry.any()),
        stratum_ends=[survival.spans_at_risk(cause)[:, 1].tolist() for cause in survival.hazards],
        most_earlier_events=survival.most_earlier_events,
    )


_SAME_MODE = 0.01  # Log-likelihoods that are closer than this.
_RIVAL = 3.0  # A mode that is lower by more than this is no rival to the one that is kept.


class LocalMaximum(NamedTuple):
    loglik: float
    converged: bool
    finish: Callable[[], Estimate]
    """Works out the standard errors, which also shows whether the top is at infinity."""


def default_starts(n_subjects: int) -> int:
    """Each start costs a fit, and it is small samples whose modes lie close in height."""
    return 10 if n_subjects <= 2000 else 3


def highest_mode(maxima: list[LocalMaximum]) -> Estimate:
    """The highest proper maximum, with a note of the others; or else the first start's result."""
    modes: list[LocalMaximum] = []
    for maximum in maxima:  # Of starts that reach the same mode, the earliest stands for all.
        is_new = all(abs(maximum.loglik - mode.loglik) > _SAME_MODE for mode in modes)
        if maximum.converged and is_new:
            modes.append(maximum)
    modes.sort(key=lambda mode: -mode.loglik)
    failed: dict[LocalMaximum, Estimate] = {}
    for mode in modes:
        if mode.loglik < maxima[0].loglik - _SAME_MODE:
            break  # A search must never give less than a single start does.
        estimate = mode.finish()
        if not estimate.failure:
            _note_others(estimate, mode, maxima, modes)
            return estimate
        failed[mode] = estimate
    return failed.get(maxima[0]) or maxima[0].finish()


def _note_others(
    estimate: Estimate, kept: LocalMaximum, maxima: list[LocalMaximum], modes: list[LocalMaximum]
) -> None:
    higher = [maximum.loglik for maximum in maxima if maximum.loglik > kept.loglik + _SAME_MODE]
    lower = [mode.loglik for mode in modes if mode.loglik < kept.loglik]
    if higher:
        estimate.notes.append(
            "This is only a local maximum. From other starting values the log-likelihood rose "
            f"{max(higher) - kept.loglik:.2g} higher, but towards an infinite coefficient or the "
            "boundary of the parameter space. Try a simpler model."
        )
    elif lower and (kept is not maxima[0] or kept.loglik - max(lower) < _RIVAL):
        estimate.notes.append(
            f"The likelihood has more than one mode. The highest mode from {len(maxima)} starts "
            f"was kept, and the next has a log-likelihood {kept.loglik - max(lower):.2g} lower."
        )
