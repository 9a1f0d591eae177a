"""The joint fitter's two ways of integrating over the random effects."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice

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
from jmsim.engine.numerics.optimise import Limits, Point
from jmsim.engine.numerics.quadrature import loglik_tolerance
from jmsim.engine.numerics.refine import Refined, Resolution, maximise_and_refine
from jmsim.engine.numerics.threads import Threads
from jmsim.engine.sites import likelihood as sites
from jmsim.engine.sites.fitted import FittedSites, SitePosteriors
from jmsim.engine.sites.propagation import Integration
from jmsim.fitting.estimate import IntegrationCheck
from jmsim.fitting.markers.curvature import Curvature, Jumps
from jmsim.fitting.markers.generalised import GeneralisedPart
from jmsim.fitting.markers.in_blocks import curvatures, maximise_in_blocks
from jmsim.fitting.markers.normal import MarkerPart
from jmsim.specs.fit_options import JointOptions

_LEVEL_OF_ERRORS = 3  # Beyond it, the rule before the fit's own mostly does for the SEs.
_LEVEL_WITH_FRAILTY = 2  # The same, where each level has many more nodes.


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

    def rough_objective(self, roughest: Likelihood, threads: Threads) -> Callable[[Floats], Point]:
        return partial(entry.evaluate, roughest, threads=threads)

    def maximise(self, x: Floats, panels: int, options: JointOptions, threads: Threads) -> Refined:
        hazards_at = cache(self.hazards_at)

        def evaluate(resolution: Resolution, x: Floats) -> Point:
            return entry.evaluate(hazards_at(resolution), x, threads)

        first = Resolution(level=1, panels=panels)
        limits = Limits(options.max_iterations, noise=tolerance_of(hazards_at(first)))
        # A frailty's posterior is skewed, so the first rule seldom does for it.
        refined = maximise_and_refine(
            evaluate, x, first, limits, checks_early=self.part.has_frailty
        )
        return self.settle(refined)

    def settle(self, refined: Refined) -> Refined:
        """At a maximum, however it was found."""
        resolution = refined.resolution
        if resolution.level > (_LEVEL_WITH_FRAILTY if self.part.has_frailty else _LEVEL_OF_ERRORS):
            resolution = resolution._replace(level=resolution.level - 1)
        refined = self._identified(refined)
        self.resolution = resolution
        self.fitted = FittedProblem(self.hazards_at(resolution), self.x, self.is_parametric)
        return refined

    def _identified(self, refined: Refined) -> Refined:
        self.x = self.part.with_unit_loading(refined.maximum.x)
        return refined._replace(maximum=refined.maximum._replace(x=self.x))

    def outside_scores(self) -> tuple[Floats, Floats | None]:
        """By subject, the markers' terms without b; and the scores of the families' own values."""
        return self.part.residual_scores(self.x), None

    def observed(self, held: Flags | None, threads: Threads) -> ObservedInformation:
        if len(self.fitted.problem.paths.subject):  # Louis's formula is for one path each.
            return self._curvature(self.resolution, held, threads).information()
        information = observed_information(self.fitted, threads)
        return ObservedInformation(*map(self._of_reported, information))

    def _of_reported(self, matrix: Floats) -> Floats:
        places = self.part.reported_places(len(matrix))
        return matrix[np.ix_(places, places)]

    def _curvature(self, resolution: Resolution, held: Flags | None, threads: Threads) -> Curvature:
        evaluate = partial(entry.evaluate, self.hazards_at(resolution), threads=threads)
        return Curvature(self.part, evaluate, self.x, held, Jumps.of(self.fitted), threads)

    def finer(self, held: Flags | None, threads: Threads) -> Iterator[Curvature]:
        """What `observed` is checked against."""
        for resolution in self.resolution.with_more_nodes():
            yield self._curvature(resolution, held, threads)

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

    def rough_objective(self, roughest: Likelihood, threads: Threads) -> Callable[[Floats], Point]:
        problem = self.part.problem(Integration(level=0, method="rough"), roughest)
        return partial(sites.evaluate, problem, threads=threads)

    def maximise(self, x: Floats, panels: int, options: JointOptions, threads: Threads) -> Refined:
        steps = options.max_iterations
        is_laplace = options.algorithm == "laplace"
        refined, problem, self.check = maximise_in_blocks(
            self.part, self.hazards_at, x, panels, steps, threads, by_laplace=is_laplace
        )
        refined = self._identified(refined)
        self.sites = SitePosteriors(problem, self.x)
        self.fitted = FittedSites(self.sites, self.is_parametric)
        return refined

    def outside_scores(self) -> tuple[Floats, Floats | None]:
        return self.part.outside_scores(self.x, self.sites)

    def observed(self, held: Flags | None, threads: Threads) -> ObservedInformation:
        return next(self._curvatures(held, threads)).information()

    def finer(self, held: Flags | None, threads: Threads) -> Iterator[Curvature]:
        return islice(self._curvatures(held, threads), 1, None)

    def with_directions(self, held: Flags | None, threads: Threads) -> tuple[Directions, Floats]:
        directions = Directions(self.fitted, risk_set_sums(self.fitted, threads))
        curvature = next(self._curvatures(held, threads))
        return directions, curvature.with_directions(self.fitted, directions)

    def _curvatures(self, held: Flags | None, threads: Threads) -> Iterator[Curvature]:
        jumps = Jumps.of(self.fitted)
        return curvatures(self.part, self.sites.problem, self.x, held, jumps, threads)

    def forget(self) -> None:
        self.sites.forget()


def tolerance_of(likelihood: Likelihood) -> float:
    """The error that its quadrature may leave in the log-likelihood."""
    problem = likelihood.problem
    return loglik_tolerance(problem.measurements.n_subjects, len(problem.effect_map.selection))
