"""The joint fitter's two ways of integrating over the random effects."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.engine.joint import entry
from jmsim.engine.joint.directions import Directions
from jmsim.engine.joint.entry import Likelihood
from jmsim.engine.joint.first_fit import compile_on_two_cores, compiling_the_step
from jmsim.engine.joint.fitted import FittedProblem
from jmsim.engine.joint.information import observed_information, with_directions
from jmsim.engine.joint.risk_means import risk_set_sums
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.engine.numerics.optimise import Point
from jmsim.engine.numerics.refine import (
    Evaluate,
    Refined,
    Resolution,
    Start,
    maximise_and_refine,
)
from jmsim.engine.numerics.threads import Threads
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.fitted import FittedSites, SitePosteriors
from jmsim.fitting.estimate import IntegrationCheck
from jmsim.fitting.markers.curvature import Check, Curvature, Jumps, checks_of
from jmsim.fitting.markers.generalised import GeneralisedPart
from jmsim.fitting.markers.in_blocks import SiteErrors, maximise_in_blocks, problem_on
from jmsim.fitting.markers.normal import MarkerPart
from jmsim.specs.fit_options import JointOptions


class NormalIntegrator:
    """Normal markers in closed form, and quadrature for the hazards. It serves one fit.

    The sources of standard errors are there after `maximise`, or after `settle`.
    """

    part_class = MarkerPart
    check: IntegrationCheck | None = None

    def __init__(
        self,
        part: MarkerPart,
        hazards_at: Callable[[Resolution], Likelihood],
        is_parametric: Flags,
    ) -> None:
        self.part = part
        self.hazards_at = hazards_at
        self.is_parametric = is_parametric

    def start_markers(self, roughest: Likelihood, threads: Threads) -> Floats:
        compile_on_two_cores(roughest.problem, threads)
        return self.part.start(threads)

    def objective(self, resolution: Resolution, threads: Threads) -> Callable[[Floats], Point]:
        return partial(entry.evaluate, self.hazards_at(resolution), threads=threads)

    def on_any_rule(self, threads: Threads) -> Evaluate:
        objective = cache(partial(self.objective, threads=threads))
        return lambda resolution, x: objective(resolution)(x)

    def maximise(self, start: Start, options: JointOptions, threads: Threads) -> Refined:
        limits = self.part.limits(options.max_iterations)
        return self.settle(maximise_and_refine(self.on_any_rule(threads), start, limits))

    def settle(self, refined: Refined) -> Refined:
        """At a maximum, however it was found."""
        refined = self._identified(refined)
        self._is_all_but_exact = refined.is_all_but_exact
        self.resolution = refined.resolution.for_errors()
        self.fitted = self._fitted_on(self.resolution)
        return refined

    def _fitted_on(self, resolution: Resolution) -> FittedProblem:
        return FittedProblem(self.hazards_at(resolution), self.x, self.is_parametric)

    def _identified(self, refined: Refined) -> Refined:
        self.reached = refined.maximum.x
        """As the optimiser left it."""
        self.x = self.part.with_unit_loading(refined.maximum.x)
        return refined._replace(maximum=refined.maximum._replace(x=self.x))

    def outside_scores(self) -> tuple[Floats, Floats | None]:
        """By subject, the markers' terms without b; and the scores of the families' own values."""
        return self.part.residual_scores(self.x), None

    def observed(self, held: Flags | None, threads: Threads) -> ObservedInformation:
        return self._by_louis(self.fitted, threads)

    def _by_louis(self, fitted: FittedProblem, threads: Threads) -> ObservedInformation:
        return ObservedInformation(*map(self._of_reported, observed_information(fitted, threads)))

    def _of_reported(self, matrix: Floats) -> Floats:
        places = self.part.reported_places(len(matrix) - self.part.n_family_values)
        return matrix[np.ix_(places, places)]

    def _by_differences(
        self, held: Flags | None, threads: Threads, evaluate: Callable[[Floats], Point]
    ) -> Curvature:
        return Curvature(self.part, evaluate, self.x, held, Jumps.of(self.fitted), threads)

    def finer(self, held: Flags | None, threads: Threads) -> Iterator[Check]:
        """What `observed` is checked against."""

        def curvature_on(resolution: Resolution) -> Curvature:
            return self._by_differences(held, threads, self.objective(resolution, threads))

        def by_louis(resolution: Resolution) -> ObservedInformation:
            return self._by_louis(self._fitted_on(resolution), threads)

        if not self._is_all_but_exact:
            yield from checks_of(self.resolution, curvature_on, by_louis)

    def with_directions(self, held: Flags | None, threads: Threads) -> tuple[Directions, Floats]:
        """For the bands of unspecified baselines, and for the sandwich."""
        directions, information = with_directions(self.fitted, threads)
        return directions, self._of_reported(information)

    def forget(self) -> None:
        """Let go of whatever only the standard errors needed."""


class SiteIntegrator(NormalIntegrator):
    """For markers that are not normal, and for Laplace's approximation."""

    part_class = GeneralisedPart
    part: GeneralisedPart

    def start_markers(self, roughest: Likelihood, threads: Threads) -> Floats:
        with compiling_the_step(roughest.problem, threads):
            return self.part.start(threads)

    def objective(self, resolution: Resolution, threads: Threads) -> Callable[[Floats], Point]:
        problem = problem_on(self.part, self.hazards_at(resolution), resolution)
        return partial(sites.evaluate, problem, threads=threads)

    def maximise(self, start: Start, options: JointOptions, threads: Threads) -> Refined:
        steps = options.max_iterations
        is_laplace = options.algorithm == "laplace"
        self.top = maximise_in_blocks(
            self.part, self.hazards_at, start, steps, threads, by_laplace=is_laplace
        )
        refined, problem, _, self.check = self.top
        refined = self._identified(refined)
        self.sites = SitePosteriors(problem, self.x)
        self.fitted = FittedSites(self.sites, self.is_parametric)
        return refined

    def outside_scores(self) -> tuple[Floats, Floats | None]:
        return self.part.outside_scores(self.x, self.sites)

    def observed(self, held: Flags | None, threads: Threads) -> ObservedInformation:
        return self._errors(held, threads).observed()

    def finer(self, held: Flags | None, threads: Threads) -> Iterator[Check]:
        return self._errors(held, threads).checks()

    def with_directions(self, held: Flags | None, threads: Threads) -> tuple[Directions, Floats]:
        if not (curvature := self._errors(held, threads).of_laplace):
            return super().with_directions(held, threads)
        directions = Directions(self.fitted, risk_set_sums(self.fitted, threads))
        return directions, curvature.with_directions(self.fitted, directions)

    def _errors(self, held: Flags | None, threads: Threads) -> SiteErrors:
        def of_posteriors(posteriors: SitePosteriors) -> ObservedInformation:
            return self._by_louis(FittedSites(posteriors, self.is_parametric), threads)

        by_differences = partial(self._by_differences, held, threads)
        return SiteErrors(self.top, self.sites, of_posteriors, by_differences, threads)

    def forget(self) -> None:
        self.sites.forget()
