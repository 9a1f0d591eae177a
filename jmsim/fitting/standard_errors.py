"""The choice of standard errors, and what it means when an information matrix has no inverse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from jmsim.arrays import Flags, Floats, Ints
from jmsim.fitting.estimate import Estimate
from jmsim.structure.parameters import RUNAWAY_RANDOM_EFFECT, Parameter

# Standardised coefficients have SEs near 1 / sqrt(n). One this large is on its way to infinity.
_UNBOUNDED_SE = 100.0
_RUNAWAY = 8.0  # One SD of a covariate multiplies the hazard, or the odds, by 3,000.
_WIDE_SPREAD = 5.0  # A ratio of 150 between two subjects' hazards, or odds.


@dataclass
class Information:
    """How a fitter would compute each kind of information on its standardised parameters."""

    observed: Callable[[], Floats]
    empirical: Callable[[], Floats]
    jacobian: Floats
    """Of the user's parameters."""
    held: Flags | None = None
    """Parameters that are treated as known."""
    predictors: Sequence[Floats] = ()
    """The subjects' fitted log odds and log hazards."""
    standard: Floats | None = None
    """The standardised parameters themselves."""


def add_standard_errors(estimate: Estimate, se: str, information: Information) -> Floats | None:
    """Give the estimate its covariance, or the reason for none. Returns the standardised SEs."""
    if _has_run_away(estimate, information.standard):
        return None
    if se == "observed":
        return add_covariance(
            estimate, information.observed(), information.jacobian, information.held
        )
    # Only the observed information shows a coefficient on its way to infinity. Empirical scores
    # hold the baseline fixed, so they stay large while the two run off together.
    is_suspect = any(map(_spreads_widely, information.predictors))
    is_suspect |= _sizes(estimate, information.standard).max() > _WIDE_SPREAD
    if is_suspect and _is_unbounded(estimate, information.observed(), information.held):
        return None
    if se == "none":
        return None
    return add_covariance(estimate, information.empirical(), information.jacobian, information.held)


def add_covariance(
    estimate: Estimate, information: Floats, jacobian: Floats, held: Flags | None = None
) -> Floats | None:
    """Invert the standardised information, or else record which block is at fault.

    `held` parameters are treated as known. Returns the standardised SEs.
    """
    free, of_free, parameters = _without_held(estimate, information, held)
    covariance, worst = _invert(of_free)
    is_suspect = covariance is None or covariance.diagonal().max() > _UNBOUNDED_SE**2
    if is_suspect and _is_unbounded(estimate, information, held):
        return None
    if covariance is None:
        _fail_as_singular(estimate, parameters, worst)
        return None
    estimate.covariance = jacobian[:, free] @ covariance @ jacobian[:, free].T
    if held is not None:
        estimate.covariance[held] = estimate.covariance[:, held] = np.nan
    errors = np.zeros(len(jacobian))
    errors[free] = np.sqrt(np.diag(covariance))
    return errors


def _without_held(
    estimate: Estimate, information: Floats, held: Flags | None
) -> tuple[Ints, Floats, list[Parameter]]:
    if held is None:
        return np.arange(len(information)), information, estimate.parameters
    free = np.flatnonzero(~held)
    return free, information[np.ix_(free, free)], [estimate.parameters[j] for j in free]


def _spreads_widely(predictors: Floats) -> bool:
    return bool(predictors.size and np.ptp(predictors, axis=0).max() > _WIDE_SPREAD)


def _can_run_off(parameters: list[Parameter]) -> Flags:
    return np.array([parameter.kind.when_unbounded is not None for parameter in parameters])


def _sizes(estimate: Estimate, standard: Floats | None) -> Floats:
    """Of the standardised coefficients that can run off, and zero for other parameters."""
    if standard is None:
        return np.zeros(len(estimate.parameters))
    return np.where(_can_run_off(estimate.parameters), np.abs(standard), 0.0)


def _has_run_away(estimate: Estimate, standard: Floats | None) -> bool:
    """Whether a fit that did not converge was following a coefficient to infinity."""
    sizes = _sizes(estimate, standard)
    if estimate.converged or not sizes.max() > _RUNAWAY:
        return False
    _fail_as_unbounded(estimate, estimate.parameters, sizes)
    return True


def _is_unbounded(estimate: Estimate, information: Floats, held: Flags | None = None) -> bool:
    """Whether the likelihood has flattened in a coefficient, which so has no finite estimate."""
    _, information, parameters = _without_held(estimate, information, held)
    if not np.isfinite(information).all() or estimate.n_units <= len(parameters):
        return False
    ridge = 1e-2 / _UNBOUNDED_SE**2
    ridged, _ = _invert(information + np.eye(len(parameters)) * ridge)
    if ridged is None:  # Where it is flat, its curvature can come out on either side of zero.
        curvatures, axes = np.linalg.eigh(information)
        ridged = axes / (np.abs(curvatures) + ridge) @ axes.T
    errors = np.where(_can_run_off(parameters), np.sqrt(np.diag(ridged)), 0.0)
    if errors.max() <= _UNBOUNDED_SE:
        return False
    _fail_as_unbounded(estimate, parameters, errors)
    return True


def _fail_as_unbounded(estimate: Estimate, parameters: list[Parameter], sizes: Floats) -> None:
    # The last of those involved, since whitening leaves each column its own part only.
    culprit = parameters[np.flatnonzero(sizes > 0.3 * sizes.max())[-1]]
    message = str(culprit.kind.when_unbounded)
    effect_sizes = _random_effect_sizes(estimate, culprit.block)
    if culprit in effect_sizes:  # The optimiser's random effects are mixtures of the user's.
        culprit = max(effect_sizes, key=effect_sizes.__getitem__)
        message = RUNAWAY_RANDOM_EFFECT
    estimate.failure = None
    estimate.fail(message.format(block=culprit.block, term=culprit.term), converged=False)


def _random_effect_sizes(estimate: Estimate, block: str) -> dict[Parameter, float]:
    """In a mixture, for each coefficient of a random effect in the block, the effect of one SD."""
    structure = estimate.structure
    if not structure.is_mixture:
        return {}
    population = estimate.population
    sds = np.sqrt(np.diag(population.covariance))
    sizes: dict[Parameter, float] = {}
    for hazard in structure.hazards.values():
        of_hazard = [term.parameter for term in hazard.associations]
        for loadings in (of_hazard, hazard.odds.loadings if hazard.odds else []):
            if loadings and loadings[0].block == block:
                sizes |= dict(zip(loadings, abs(population.values_of(loadings)) * sds, strict=True))
    return sizes


def covariance_of(
    estimate: Estimate, information: Floats, parameters: list[Parameter]
) -> Floats | None:
    """The inverse, or None after recording which block is singular."""
    covariance, worst = _invert(information)
    if covariance is None:
        _fail_as_singular(estimate, parameters, worst)
    return covariance


def _fail_as_singular(estimate: Estimate, parameters: list[Parameter], worst: int) -> None:
    too_few = estimate.n_units <= len(parameters)
    few = " There are more parameters than subjects." if too_few else ""
    estimate.fail(
        f"The information matrix is singular in {parameters[worst].block}, so there are no "
        f"standard errors.{few} The data do not identify '{parameters[worst].term}'; try a "
        "simpler model."
    )


def _invert(information: Floats) -> tuple[Floats | None, int]:
    """The inverse if there is one, and the parameter that is least determined."""
    diagonal = np.diag(information)
    if not (np.isfinite(information).all() and (diagonal > 0).all()):
        return None, int(np.argmin(np.nan_to_num(diagonal, nan=-np.inf)))
    scale = np.outer(diagonal**-0.5, diagonal**-0.5)
    root, status = lapack.dpotrf(information * scale, lower=True)
    if status == 0:
        triangle, _ = lapack.dpotri(root, lower=True)
        if triangle.diagonal().max() < 1e13:
            return (triangle + np.tril(triangle, -1).T) * scale, 0
    return None, int(np.argmax(np.abs(np.linalg.eigh(information * scale).eigenvectors[:, 0])))
