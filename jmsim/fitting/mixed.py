"""The linear mixed model alone: a comparator, and the two-stage model's first stage."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jmsim.arrays import Floats
from jmsim.data.model_data import ModelData
from jmsim.engine.mixed import likelihood as mixed
from jmsim.engine.mixed import restricted
from jmsim.engine.mixed.information import MixedScores, Slopes
from jmsim.engine.mixed.likelihood import GivenMarkers
from jmsim.engine.numerics import batched
from jmsim.engine.numerics.optimise import Limits, maximise
from jmsim.engine.numerics.threads import Threads, cut
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate, Estimator, new_estimate
from jmsim.fitting.markers.generalised import GeneralisedPart, is_generalised
from jmsim.fitting.markers.normal import MarkerPart
from jmsim.fitting.markers_alone import fit_generalised
from jmsim.fitting.standard_errors import (
    Information,
    add_standard_errors,
)
from jmsim.specs.base import WithFamilies
from jmsim.specs.fit_options import FitOptions, MixedOptions
from jmsim.specs.models import MixedSpec


class MixedEstimator(Estimator):
    title = "Linear mixed model"

    def __init__(self, spec: MixedSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        if is_generalised(spec.families):
            self.title = "Generalised linear mixed model"

    def estimate(
        self, data: ModelData, options: MixedOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        part = marker_part(data, self.spec)
        if options.reml and isinstance(part, GeneralisedPart):
            raise InputError("REML is for normal markers without detection limits.")
        return fit_markers(part, options, threads, reml=options.reml)[0]


def marker_part(data: ModelData, spec: WithFamilies) -> MarkerPart:
    return (
        GeneralisedPart(data, spec.families) if is_generalised(spec.families) else MarkerPart(data)
    )


def fit_markers(
    part: MarkerPart, options: FitOptions, threads: Threads, *, reml: bool = False
) -> tuple[Estimate, Floats]:
    """The estimate, and each subject's mean of the engine's random effects."""
    if isinstance(part, GeneralisedPart):
        return fit_generalised(part, options, threads)
    n = part.data.n_subjects
    data = part.measurements
    limits = Limits(options.max_iterations, noise=1e-9 * n)
    shift = part.loglik_shift
    if reml:
        evaluate = partial(restricted.evaluate, data, threads=threads)
        maximum = maximise(evaluate, part.start(threads), limits)
        shift += np.linalg.slogdet(part.fixed_effects()[1]).logabsdet
    else:
        maximum = mixed.fit_mixed(data, limits, threads)
    x = maximum.x
    standard = part.standard(x)
    values = part.units.natural(standard)
    estimate = new_estimate(part.units.parameters, values, maximum, shift=shift, n_units=n)
    estimate.random_effects = partial(part.in_users_units, partial(_moments, part, x))
    information = Information(
        observed=partial(_observed, part, x),
        empirical=partial(_empirical, part, x),
        jacobian=part.units.jacobian,
        held=part.check_covariance(estimate, x, options.se),
    )
    if reml:
        to_vector = partial(part.vector, least_variance=0.0)
        information.observed = partial(restricted.information, data, standard, to_vector, threads)
    add_standard_errors(estimate, options.se, information)
    return estimate, np.hstack([block.mean[:, 0] for block in posteriors(part, x)]).T


def posteriors(part: MarkerPart, x: Floats) -> Iterator[GivenMarkers]:
    data = part.measurements
    parameters = mixed.unpack(data, x)
    return (
        mixed.given_markers(data, parameters, *block) for block in cut(len(data.zy), data.block)
    )


def _moments(part: MarkerPart, x: Floats) -> Iterator[tuple[Floats, Floats]]:
    return ((block.mean, block.variance) for block in posteriors(part, x))


def _empirical(part: MarkerPart, x: Floats) -> Floats:
    source = MixedScores(part.measurements, mixed.unpack(part.measurements, x))
    residuals = part.residual_scores(x)
    information = np.zeros((source.size, source.size))
    for block, rows in zip(
        posteriors(part, x), cut(len(residuals), part.measurements.block), strict=True
    ):
        scores = source.expected(block, block.mean, block.variance)
        scores[:, : residuals.shape[1]] += residuals[slice(*rows)]
        information += scores.T @ scores
    return information


def _observed(part: MarkerPart, x: Floats) -> Floats:
    """Louis's formula with a single node: given the markers, b is normal."""
    source = MixedScores(part.measurements, mixed.unpack(part.measurements, x))
    information = source.complete_information()
    products = np.zeros((len(source.row),) * 2)
    for block in posteriors(part, x):
        b = batched.transposed(block.mean)
        none = Slopes(b[:, :0], np.empty(0, int), np.empty(0, int))
        certain = np.ones((1, b.shape[2]))
        variance, covariance_products = source.remainder_variance(
            source.products(block), b, certain, block.variance, none, source.size
        )
        information -= variance
        products -= covariance_products
    source.add_covariance_block(information, products)
    return information
