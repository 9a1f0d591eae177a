"""The mixed model alone, when some markers are not normal."""

from functools import partial

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.mixed.information import MixedScores
from jmsim.engine.numerics.threads import Threads
from jmsim.engine.sites.fitted import SitePosteriors
from jmsim.fitting.estimate import Estimate, new_estimate, note_integration, note_quadrature_error
from jmsim.fitting.markers.curvature import Curvature
from jmsim.fitting.markers.generalised import GeneralisedPart
from jmsim.fitting.markers.in_blocks import maximise_in_blocks
from jmsim.fitting.standard_errors import Information, add_standard_errors
from jmsim.specs.fit_options import FitOptions


def fit_generalised(
    part: GeneralisedPart, options: FitOptions, threads: Threads
) -> tuple[Estimate, Floats]:
    """The estimate, and each subject's mean of the engine's random effects."""
    refined, problem, check = maximise_in_blocks(
        part,
        lambda _: None,
        part.start(threads),
        panels=0,
        steps=options.max_iterations,
        threads=threads,
    )
    x = refined.maximum.x
    standard = part.standard(x)
    estimate = new_estimate(
        part.units.parameters,
        part.units.natural(standard),
        refined.maximum,
        shift=part.loglik_shift,
        n_units=part.data.n_subjects,
    )
    note_integration(estimate, check)
    note_quadrature_error(estimate, refined.relative_error)
    posteriors = SitePosteriors(problem, x)
    estimate.random_effects = partial(part.in_users_units, posteriors.random_effects)
    held = part.check_families(estimate, part.check_covariance(estimate, x, options.se))
    information = Information(
        observed=partial(Curvature(part, problem, x, held).of_markers, threads),
        empirical=partial(_empirical, part, posteriors, x),
        jacobian=part.units.jacobian,
        held=held,
        standard=standard,
    )
    add_standard_errors(estimate, options.se, information)
    means = np.hstack([block.mean[:, 0] for block in posteriors]).T
    posteriors.forget()
    return estimate, means


def _empirical(part: GeneralisedPart, posteriors: SitePosteriors, x: Floats) -> Floats:
    source = MixedScores(part.measurements, part.unpack(x))
    scores = np.vstack([source.expected(b.prior, b.mean, b.variance) for b in posteriors])
    residuals = part.residual_scores(x)
    on_beta, on_values = posteriors.marker_scores()
    scores[:, : residuals.shape[1]] += residuals
    scores[:, : source.p] += on_beta
    reported = np.hstack([scores, on_values])[:, part.reported_places(source.size)]
    return reported.T @ reported
