"""The choice of standard errors, and what it means when an information matrix has no inverse."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack

from jmsim.arrays import Flags, Floats, Ints
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.errors import examples
from jmsim.fitting.estimate import Estimate, is_loading
from jmsim.structure.parameters import RUNAWAY_RANDOM_EFFECT, Parameter

if TYPE_CHECKING:
    from jmsim.fitting.markers.curvature import Check

_ERROR_OF_NOTE = 0.045  # In any SE, as a share of itself. The rule that is kept is finer still.

# Standardised coefficients have SEs near 1 / sqrt(n). One this large is on its way to infinity.
_UNBOUNDED_SE = 100.0
RUNAWAY = 8.0  # One SD of a covariate multiplies the hazard, or the odds, by 3,000.
_FLAT = 1e-3  # A curvature, as a share of each parameter's own, that may be a zero with its error.
_WIDE_SPREAD = 5.0  # A ratio of 150 between two subjects' hazards, or odds.

_COMPLETE_SEPARATION = (
    "There is complete separation: no coefficient in the hazard has a finite estimate. The "
    "covariates predict exactly who has each event, as they can when events are very few. Try "
    "fewer terms."
)


@dataclass
class Information:
    """How a fitter would compute each kind of information on its standardised parameters."""

    observed: Callable[[], ObservedInformation]
    empirical: Callable[[], Floats]
    jacobian: Floats
    """Of the user's parameters."""
    of_profile: Callable[[], Floats] | None = None
    """The sum of the products of the profile likelihood's scores, if that is not `empirical`."""
    finer: Iterable["Check"] = ()
    """Ever finer rules, where the observed information rests on quadrature."""
    held: Flags | None = None
    """Parameters that are treated as known."""
    predictors: Sequence[Floats] = ()
    """The subjects' fitted log odds and log hazards."""
    standard: Floats | None = None
    """The standardised parameters themselves."""


def add_standard_errors(estimate: Estimate, se: str, information: Information) -> Floats | None:
    """Give the estimate its covariance, or the reason for none. Returns the standardised SEs."""
    if (estimate.failure and estimate.converged) or _has_run_away(estimate, information):
        return None
    if se in ("observed", "robust"):
        return _add_observed(estimate, information, is_robust=se == "robust")
    # Only the observed information shows a coefficient on its way to infinity. Empirical scores
    # hold the baseline fixed, so they stay large while the two run off together.
    is_suspect = any(map(_spreads_widely, information.predictors))
    is_suspect |= _sizes(estimate, information.standard).max() > _WIDE_SPREAD
    if is_suspect and _is_unbounded(estimate, information.observed().profiled, information):
        return None
    if se == "none":
        return None
    return _add_covariance(estimate, information.empirical(), information)


def _add_observed(
    estimate: Estimate, information: Information, *, is_robust: bool
) -> Floats | None:
    observed = information.observed()
    if _is_unbounded(estimate, observed.profiled, information):
        return None
    matrix, error = checked(observed, information.finer if estimate.converged else ())
    errors = _add_covariance(estimate, matrix, information, is_robust=is_robust)
    if errors is not None and np.isnan(error):
        estimate.notes.append(
            "The standard errors could not be checked, since a finer quadrature rule overflowed, "
            "so some may be inexact. The bootstrap needs no such check."
        )
    elif errors is not None and error > _ERROR_OF_NOTE:
        estimate.notes.append(
            "The standard errors changed by several percent between the two finest quadrature "
            "rules, so some may be inexact. Try fewer random effects, or the bootstrap."
        )
    return errors


def checked(information: ObservedInformation, finer: Iterable["Check"]) -> tuple[Floats, float]:
    """The first information that the next rule confirms, and its error.

    If none is confirmed, it is the finest rule's, with the error of the rule before. A rule that
    overflows is passed over, and leaves the error unknown.
    """
    error = 0.0
    for check in finer:
        error = check.error_of(information)
        if error <= check.tolerance:
            break
        was_singular = np.isinf(error)
        on_finer_rule = check.information()
        if (
            np.isfinite(information.profiled).all()
            and not np.isfinite(on_finer_rule.profiled).all()
        ):
            return information.profiled, np.nan
        information = on_finer_rule
        if was_singular and np.isinf(check.error_of(information)):
            break  # Two rules agree on that, so the fault is not the rule's.
    return information.profiled, error


def _add_covariance(
    estimate: Estimate, matrix: Floats, information: Information, *, is_robust: bool = False
) -> Floats | None:
    """Invert the standardised matrix, or else record which parameters are at fault."""
    jacobian = information.jacobian
    held = information.held
    free, of_free, _ = _without_held(estimate, matrix, held)
    covariance = _invert(of_free)
    is_suspect = covariance is None or covariance.diagonal().max() > _UNBOUNDED_SE**2
    if is_suspect and _is_unbounded(estimate, matrix, information):
        return None
    if covariance is None:
        _fail_as_singular(estimate, of_free, jacobian[:, free])
        return None
    if is_robust:  # The sandwich (D55).
        products = (information.of_profile or information.empirical)()
        covariance = covariance @ products[np.ix_(free, free)] @ covariance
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
    """A frailty's loading is a ratio, which is large wherever the first hazard's part is small."""
    return np.array([bool(own.kind.when_unbounded) and not is_loading(own) for own in parameters])


def _sizes(estimate: Estimate, standard: Floats | None) -> Floats:
    """Of the standardised coefficients that can run off, and zero for other parameters."""
    if standard is None:
        return np.zeros(len(estimate.parameters))
    return np.where(_can_run_off(estimate.parameters), np.abs(standard), 0.0)


def _has_run_away(estimate: Estimate, information: Information) -> bool:
    """Whether a fit that did not converge was following a coefficient to infinity."""
    sizes = _sizes(estimate, information.standard)
    if estimate.converged or not sizes.max() > RUNAWAY:
        return False
    if not _is_unbounded(estimate, information.observed().profiled, information):
        cause = _why_unbounded(estimate, estimate.parameters, sizes)
        estimate.failure = (
            "The fit did not converge, and a coefficient had grown very large. The cause is not "
            f"certain, but the usual one is as follows. {cause}"
        )
    return True


def _is_unbounded(estimate: Estimate, matrix: Floats, information: Information) -> bool:
    """Whether the likelihood has flattened in a coefficient, which so has no finite estimate."""
    free, matrix, parameters = _without_held(estimate, matrix, information.held)
    # With too few subjects any matrix is flat somewhere, so the coefficient must be large too.
    is_large = _sizes(estimate, information.standard).max() > _WIDE_SPREAD
    if not np.isfinite(matrix).all() or (estimate.n_units <= len(parameters) and not is_large):
        return False
    ridge = 1e-2 / _UNBOUNDED_SE**2
    ridged = _invert(matrix + np.eye(len(parameters)) * ridge)
    if ridged is None:  # Where it is flat, its curvature can come out on either side of zero.
        curvatures, axes = np.linalg.eigh(matrix)
        ridged = axes / (np.abs(curvatures) + ridge) @ axes.T
    errors = np.where(_can_run_off(parameters), np.sqrt(np.diag(ridged)), 0.0)
    if errors.max() <= _UNBOUNDED_SE:
        return False
    # A user's coefficient runs off if it has a part in any flat direction.
    rows = information.jacobian[np.ix_(free, free)]
    spreads = np.sqrt((rows @ ridged * rows).sum(axis=1) / (rows**2).sum(axis=1))
    running = [parameters[j] for j in np.flatnonzero(spreads > _UNBOUNDED_SE / 10)]
    reason = _why_unbounded(estimate, parameters, errors, running)
    estimate.fail_with_root_cause(reason, converged=False)
    return True


def _why_unbounded(
    estimate: Estimate,
    parameters: list[Parameter],
    sizes: Floats,
    running: Sequence[Parameter] = (),
) -> str:
    """`sizes` are of the standardised coefficients, and `running` are the user's, if known."""
    # The last of those involved, since whitening leaves each column its own part only.
    culprit = parameters[np.flatnonzero(sizes > 0.3 * sizes.max())[-1]]
    message = str(culprit.kind.when_unbounded)
    in_hazard = {own for own in parameters if own.component in ("survival", "association")}
    if len(in_hazard) > 1 and in_hazard <= set(running):
        message = _COMPLETE_SEPARATION
    effect_sizes = _random_effect_sizes(estimate, culprit.block)
    if culprit in effect_sizes:  # The optimiser's random effects are mixtures of the user's.
        culprit = max(effect_sizes, key=effect_sizes.__getitem__)
        return RUNAWAY_RANDOM_EFFECT.format(block=culprit.block, term=f"'{culprit.term}'")
    culprits = [own for own in running if own.block == culprit.block] or [culprit]
    return message.format(block=culprit.block, term=examples(f"'{own.term}'" for own in culprits))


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


def covariance_of(estimate: Estimate, information: Floats) -> Floats | None:
    """The inverse of an information in the user's units, or None after recording why not."""
    covariance = _invert(information)
    if covariance is None:
        _fail_as_singular(estimate, information, np.eye(len(information)))
    return covariance


def _fail_as_singular(estimate: Estimate, information: Floats, jacobian: Floats) -> None:
    """`jacobian` leads from the information's parameters to the estimate's."""
    no_errors = "so there are no standard errors"
    if estimate.n_units <= len(information):
        estimate.fail(
            f"The information matrix is singular, {no_errors}. There are more parameters than "
            "subjects or events to estimate them from; try a simpler model."
        )
        return
    if not np.isfinite(information).all():
        estimate.fail(
            f"The information matrix could not be computed, {no_errors}. The cause is not known; "
            "try a simpler model, or the bootstrap."
        )
        return
    diagonal = np.abs(np.diag(information))
    sds = np.maximum(diagonal, 1e-12 * diagonal.max() + 1e-300) ** -0.5
    curvatures, axes = np.linalg.eigh(information * np.outer(sds, sds))
    # How far each of the user's parameters moves along the flattest direction, on its own scale.
    moves = np.abs(jacobian @ (sds * axes[:, 0])) / (
        np.linalg.norm(jacobian * sds, axis=1) + 1e-300
    )
    moved = [j for j in np.argsort(-moves) if moves[j] > 0.3 * moves.max()]
    names = examples(f"'{estimate.names[j]}'" for j in moved)
    if curvatures[0] < -_FLAT:
        estimate.fail(
            f"The information matrix is not positive definite, {no_errors}. The likelihood curves "
            f"upwards in {names}, so the estimate is on the boundary of the parameter space or is "
            "not a maximum. Try a simpler model."
        )
    else:
        what = names if len(moved) == 1 else f"{names} separately"
        estimate.fail(
            f"The information matrix is singular, {no_errors}. The data do not identify {what}; "
            "try a simpler model."
        )


def _invert(information: Floats) -> Floats | None:
    diagonal = np.diag(information)
    if not (np.isfinite(information).all() and (diagonal > 0).all()):
        return None
    scale = np.outer(diagonal**-0.5, diagonal**-0.5)
    root, status = lapack.dpotrf(information * scale, lower=True)
    if status:
        return None
    triangle, _ = lapack.dpotri(root, lower=True)
    if not triangle.diagonal().max() < 1e13:
        return None
    return (triangle + np.tril(triangle, -1).T) * scale
