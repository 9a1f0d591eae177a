"""Fitting a joint model in which some markers are not normal, or by Laplace's approximation."""

from functools import partial

import numpy as np

from jmsim.arrays import Floats, Ints
from jmsim.engine.joint.directions import Directions
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.first_fit import compiling_the_step
from jmsim.engine.joint.risk_means import risk_set_sums
from jmsim.engine.joint.scores import OwnScores, empirical_information
from jmsim.engine.numerics.optimise import Limits, maximise
from jmsim.engine.numerics.threads import Threads
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.fitted import FittedSites, SitePosteriors
from jmsim.engine.sites.propagation import Integration
from jmsim.fitting.estimate import Estimate, note_integration
from jmsim.fitting.joint.fitter import InformationSources, JointFitter
from jmsim.fitting.markers.curvature import Curvature
from jmsim.fitting.markers.generalised import GeneralisedPart
from jmsim.fitting.markers.in_blocks import by_laplace, maximise_in_blocks
from jmsim.specs.fit_options import JointOptions
from jmsim.specs.models import JointSpec


class SiteFitter(JointFitter):
    part: GeneralisedPart

    def _marker_part(self, spec: JointSpec, order: Ints) -> GeneralisedPart:
        return GeneralisedPart(self.data, spec.families, order)

    def _first_step(self, roughest: Likelihood, of_hazards: Floats, threads: Threads) -> Floats:
        with compiling_the_step(roughest.problem, threads):
            x = np.concatenate([self.part.start(threads), of_hazards])
        problem = self.part.problem(Integration(level=0, method="rough"), roughest)
        return maximise(partial(sites.evaluate, problem, threads=threads), x, Limits(steps=1)).x

    def by_quadrature(self, x: Floats, options: JointOptions, threads: Threads) -> Estimate:
        part = self.part
        is_laplace = options.algorithm == "laplace"
        find = by_laplace if is_laplace else maximise_in_blocks
        refined, problem, check = find(
            part, self.likelihood, x, self._panels(x), options.max_iterations, threads
        )
        x = refined.maximum.x
        se = options.kind_of_errors
        estimate = self._estimate(refined)
        note_integration(estimate, check)
        posteriors = SitePosteriors(problem, x)
        fitted = FittedSites(posteriors, self.baselines.is_parametric)
        held = part.check_families(estimate, part.check_covariance(estimate, x, se))
        curvature = Curvature(part, problem, x, held)

        def empirical() -> Floats:
            on_beta, on_values = posteriors.marker_scores()
            residuals = part.residual_scores(x)
            residuals[:, : on_beta.shape[1]] += on_beta
            own = OwnScores(residuals, *self.baselines.at_own_event(self.owner), others=on_values)
            information = empirical_information(
                fitted, own, threads, centred=se == "empirical-centred"
            )
            places = part.reported_places(fitted.size)
            return information[np.ix_(places, places)]

        sources = InformationSources(
            fitted=fitted,
            observed=partial(curvature.profiled, fitted, threads),
            empirical=empirical,
            with_directions=None if is_laplace else partial(_with_directions, curvature, fitted),
            held=held,
        )
        self._add_errors(estimate, x, se, sources)
        posteriors.forget()
        return estimate


def _with_directions(
    curvature: Curvature, fitted: FittedSites, threads: Threads
) -> tuple[Directions, Floats]:
    directions = Directions(fitted, risk_set_sums(fitted, threads))
    return directions, curvature.with_directions(fitted, directions, threads)
