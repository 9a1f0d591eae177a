"""The mixed model alone: a comparator, and the two-stage model's first stage.

One fitter serves every family. It takes a way of integrating over the random effects.
"""

from collections.abc import Iterable, Iterator
from copy import copy
from functools import partial
from typing import Self

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.data.model_data import ModelData
from jmsim.engine.mixed import likelihood as mixed
from jmsim.engine.mixed import restricted
from jmsim.engine.mixed.information import MixedScores
from jmsim.engine.mixed.likelihood import GivenMarkers
from jmsim.engine.mixed.louis import (
    BlockInformation,
    Conditional,
    Mixture,
    Moments,
    add_information,
)
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.engine.numerics.optimise import Limits, Maximum, maximise
from jmsim.engine.numerics.refine import Refined, Resolution, Start
from jmsim.engine.numerics.threads import Threads, cut
from jmsim.engine.sites.fitted import SitePosteriors
from jmsim.errors import InputError
from jmsim.fitting.estimate import (
    Estimate,
    Estimator,
    IntegrationCheck,
    note_integration,
    note_quadrature_error,
)
from jmsim.fitting.markers.curvature import Check, Curvature, Jumps
from jmsim.fitting.markers.generalised import GeneralisedPart, is_generalised
from jmsim.fitting.markers.in_blocks import SiteErrors, maximise_in_blocks
from jmsim.fitting.markers.normal import MarkerPart
from jmsim.fitting.markers.predictor_checks import note_outlying_dispersions
from jmsim.fitting.standard_errors import Information, add_standard_errors
from jmsim.specs.base import ModelSpec
from jmsim.specs.fit_options import FitOptions, MixedOptions
from jmsim.structure.population import Structure


class MixedEstimator(Estimator):
    title = "Linear mixed model"

    def __init__(self, spec: ModelSpec, data: ModelData) -> None:
        super().__init__(spec, data)
        if is_generalised(self.structure):
            self.title = "Generalised linear mixed model"
        links = {marker.family.link for marker in self.structure.markers}
        if links == {"identity"} and any(marker.others for marker in data.markers):
            self.title = "Mixed location-scale model"

    def estimate(
        self, data: ModelData, options: MixedOptions, threads: Threads, near: Estimate | None = None
    ) -> Estimate:
        integrator = mixed_integrator(data, self.structure, reml=options.reml)
        return fit_markers(integrator, options, threads)


class ClosedForm:
    """For normal markers, given which b is normal. Ask for the rest after `maximise`."""

    check: IntegrationCheck | None = None

    def __init__(self, part: MarkerPart) -> None:
        self.part = part

    def maximise(self, steps: int, threads: Threads) -> Refined:
        limits = Limits(steps, noise=1e-9 * self.part.data.n_subjects)
        maximum = self._maximum(limits, threads)
        self.x = maximum.x
        return Refined(maximum, Resolution(level=0), relative_error=0.0)

    def _maximum(self, limits: Limits, threads: Threads) -> Maximum:
        return mixed.fit_mixed(self.part.measurements, limits, threads)

    def posteriors(self) -> Iterator[tuple[GivenMarkers, Floats, Floats]]:
        """By block: b given the normal markers, and then its mean and variance given them all."""
        data = self.part.measurements
        parameters = self.part.unpack(self.x)
        for first, last in cut(len(data.zy), data.block):
            block = mixed.given_markers(data, parameters, first, last)
            yield block, block.mean, block.variance

    def moments(self) -> Iterator[tuple[Floats, Floats]]:
        return ((mean, variance) for _, mean, variance in self.posteriors())

    def outside_scores(self) -> tuple[Floats, Floats]:
        """By subject, what `MixedScores` lacks; and the scores of the families' own values."""
        return self.part.residual_scores(self.x), np.empty((self.part.data.n_subjects, 0))

    def observed(self, held: Flags | None, threads: Threads) -> ObservedInformation:
        given = (
            (prior, [Conditional(Moments(mean, variance, np.ones(mean.shape[2])), parts=[])])
            for prior, mean, variance in self.posteriors()
        )
        return self._by_louis(given)

    def _by_louis(
        self,
        blocks: Iterable[tuple[GivenMarkers, Iterable[Conditional]]],
        *,
        is_mixture: bool = False,
    ) -> ObservedInformation:
        source = MixedScores(self.part.measurements, self.part.unpack(self.x))
        information = BlockInformation(source, source.size + self.part.n_family_values, subjects=0)
        total = information.total
        total[: source.size, : source.size] = source.complete_information()
        for prior, conditionals in blocks:
            mixture = Mixture() if is_mixture else None
            add_information(information, source, prior, conditionals, mixture)
        source.add_covariance_block(total, information.covariance_products)
        places = self.part.reported_places(source.size)
        return ObservedInformation.without_jumps(total[np.ix_(places, places)])

    def finer(self, held: Flags | None, threads: Threads) -> Iterator[Check]:
        """What `observed` is checked against, if it is not exact."""
        return iter(())

    def moved_to(self, x: Floats) -> Self:
        """At other values than the maximum's."""
        moved = copy(self)
        moved.x = x
        return moved

    def forget(self) -> None:
        """Let go of whatever only the standard errors needed."""


class Restricted(ClosedForm):
    """REML, which integrates over beta too."""

    def __init__(self, part: MarkerPart) -> None:
        super().__init__(part)
        part.loglik_shift += np.linalg.slogdet(part.fixed_effects()[1]).logabsdet

    def _maximum(self, limits: Limits, threads: Threads) -> Maximum:
        evaluate = partial(restricted.evaluate, self.part.measurements, threads=threads)
        return maximise(evaluate, self.part.start(threads), limits)

    def observed(self, held: Flags | None, threads: Threads) -> ObservedInformation:
        part = self.part
        to_vector = partial(part.vector, least_variance=0.0)
        standard = part.standard(self.x)
        information = restricted.information(part.measurements, standard, to_vector, threads)
        return ObservedInformation.without_jumps(information)


class InBlocks(ClosedForm):
    """Quadrature for each marker that is not normal, beside the closed form for any that are."""

    part: GeneralisedPart

    def maximise(self, steps: int, threads: Threads) -> Refined:
        start = Start.at(self.part.start(threads), Resolution(level=1))
        self.top = maximise_in_blocks(self.part, lambda _: None, start, steps, threads)
        refined, problem, _, self.check = self.top
        self.x = refined.maximum.x
        self.sites = SitePosteriors(problem, self.x)
        return refined

    def posteriors(self) -> Iterator[tuple[GivenMarkers, Floats, Floats]]:
        return ((block.prior, block.mean, block.variance) for block in self.sites)

    def outside_scores(self) -> tuple[Floats, Floats]:
        return self.part.outside_scores(self.x, self.sites)

    def observed(self, held: Flags | None, threads: Threads) -> ObservedInformation:
        return self._errors(held, threads).observed()

    def finer(self, held: Flags | None, threads: Threads) -> Iterator[Check]:
        return self._errors(held, threads).checks()

    def _errors(self, held: Flags | None, threads: Threads) -> SiteErrors:
        by_differences = partial(
            Curvature, self.part, x=self.x, held=held, jumps=Jumps(), threads=threads
        )
        return SiteErrors(self.top, self.sites, self._of_posteriors, by_differences, threads)

    def _of_posteriors(self, sites: SitePosteriors) -> ObservedInformation:
        problem = sites.problem
        first_value = MixedScores(problem.measurements, sites.parameters.mixed).size
        blocks = (sites.conditionals(place, first_value) for place in range(len(problem.blocks)))
        return self._by_louis(blocks, is_mixture=problem.has_outer_rule)

    def moved_to(self, x: Floats) -> Self:
        moved = super().moved_to(x)
        moved.sites = SitePosteriors(self.sites.problem, x)
        return moved

    def forget(self) -> None:
        self.sites.forget()


def mixed_integrator(data: ModelData, structure: Structure, *, reml: bool = False) -> ClosedForm:
    if not is_generalised(structure):
        return (Restricted if reml else ClosedForm)(MarkerPart(data, structure))
    if reml:
        raise InputError("REML is for normal markers without detection limits or log_sd.")
    return InBlocks(GeneralisedPart(data, structure))


def fit_markers(integrator: ClosedForm, options: FitOptions, threads: Threads) -> Estimate:
    part = integrator.part
    refined = integrator.maximise(options.max_iterations, threads)
    standard = part.standard(integrator.x)
    estimate = part.estimate(part.units.parameters, part.units.natural(standard), refined.maximum)
    note_integration(estimate, integrator.check)
    note_quadrature_error(estimate, refined.relative_error)
    estimate.random_effects = partial(part.in_users_units, integrator.moments)
    held = part.check_boundaries(estimate, integrator.x, options.se)
    information = Information(
        observed=partial(integrator.observed, held, threads),
        finer=integrator.finer(held, threads),
        empirical=partial(_empirical, integrator),
        jacobian=part.units.jacobian,
        held=held,
        standard=standard if integrator.check else None,  # A normal marker's cannot run off.
    )
    add_standard_errors(estimate, options.se, information)
    note_outlying_dispersions(estimate, part.data)
    integrator.forget()
    return estimate


def _empirical(integrator: ClosedForm) -> Floats:
    return sum((scores.T @ scores for scores in scores_by_block(integrator)), np.zeros(1))


def scores_by_block(integrator: ClosedForm) -> Iterator[Floats]:
    """(subjects, standardised parameters)."""
    part = integrator.part
    source = MixedScores(part.measurements, part.unpack(integrator.x))
    outside, of_families = integrator.outside_scores()
    places = part.reported_places(source.size)
    last = 0
    for posterior in integrator.posteriors():
        scores = source.expected(*posterior)
        first, last = last, last + len(scores)
        scores[:, : outside.shape[1]] += outside[first:last]
        yield np.hstack([scores, of_families[first:last]])[:, places]
