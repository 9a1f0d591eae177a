"""One fit by Cox's partial likelihood, with its baselines and its subjects' scores."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jmsim.arrays import Floats
from jmsim.engine.hazard.cox import CoxEvents, CoxProblem, PartialLikelihood
from jmsim.engine.hazard.segments import Segments, segments_of
from jmsim.engine.hazard.terms import LogHazardTerms
from jmsim.engine.hazard.timegrid import TimeGrid
from jmsim.engine.numerics import dense
from jmsim.engine.numerics.information import ObservedInformation
from jmsim.engine.numerics.optimise import Limits, Point, maximise
from jmsim.engine.numerics.refine import WIDTHS, Resolution, Start, maximise_and_refine
from jmsim.fitting.estimate import Estimate, Lazy, Units, new_estimate, note_coarse_ties
from jmsim.fitting.hazard.baseline_part import BaselinePart, PlacedBaseline
from jmsim.fitting.hazard.hazard_terms import HazardTerms
from jmsim.fitting.standard_errors import Information, add_standard_errors
from jmsim.specs.fit_options import CoxOptions
from jmsim.structure.hazards import BaselineHazard, Centre
from jmsim.structure.jumps import JumpCovariance
from jmsim.structure.population import Structure


class CoxFitter:
    """`effects` has each subject's value of any effect besides 1. Ask for the rest after `fit`."""

    def __init__(
        self,
        placed: list[PlacedBaseline],
        terms: HazardTerms,
        options: CoxOptions,
        effects: Floats | None = None,
    ) -> None:
        self.terms = terms
        self.options = options
        self.baselines = BaselinePart(terms.data.events, terms.episodes, placed)
        self.units = Units()
        terms.add_to(self.units)
        self._owner = np.arange(len(terms.episodes.row))
        self._engine_terms = self._given(effects)
        self._grids: dict[int, tuple[TimeGrid, Floats, Segments]] = {}

    def _given(self, effects: Floats | None) -> LogHazardTerms:
        terms = self.terms
        engine_terms = terms.for_engine(self._owner)
        if effects is None:
            return engine_terms
        of_terms = effects[terms.episodes.subject][:, terms.effect]
        return engine_terms._replace(
            multiplier=np.arange(len(terms.effect)),
            multipliers=np.ascontiguousarray(terms.multipliers[:, terms.multiplier] * of_terms),
            centre=terms.centre * of_terms[0],  # Only fixed effects have one, and all share those.
            at_event=engine_terms.at_event * of_terms[..., None],
        )

    def _problem(self, engine_terms: LogHazardTerms, panels: int) -> tuple[CoxProblem, CoxEvents]:
        if panels not in self._grids:
            width = 1 if self.terms.is_constant else WIDTHS[-1]
            breaks = self.terms.curves.breaks()
            at_risk = self.baselines.at_risk(self._owner, breaks=breaks)
            grid = self.baselines.grid(panels, breaks, width, [at_risk])
            segments = segments_of(grid, at_risk, len(self._owner))
            origins = self.baselines.origins(segments)
            self._grids[panels] = grid, *self.terms.on_grid(grid, segments, origins, breaks)
        grid, curves, segments = self._grids[panels]
        episode, (jump, _) = self.baselines.at_events()
        return (
            CoxProblem(engine_terms._replace(curves=curves), grid, segments),
            CoxEvents.of(engine_terms, episode, jump, by_efron=self.options.ties == "efron"),
        )

    def fit(self, structure: Structure) -> Estimate:
        problems: dict[int, tuple[CoxProblem, CoxEvents]] = {}

        def at(resolution: Resolution, gamma: Floats) -> PartialLikelihood:
            if resolution.panels not in problems:
                problems[resolution.panels] = self._problem(self._engine_terms, resolution.panels)
            return PartialLikelihood(*problems[resolution.panels], gamma)

        def newton(resolution: Resolution, gamma: Floats) -> Point:
            here = at(resolution, gamma)
            step = dense.inverse(here.information(), 1e-9)[0] @ here.score
            return Point(here.loglik, here.score, step)

        start = np.zeros(len(self.terms.parameters))
        limits = Limits(self.options.max_iterations, noise=max(1e-7, 2e-9 * len(self._owner)))
        resolution = Resolution(level=0, panels=1)
        if self.terms.is_constant:
            maximum = maximise(partial(newton, resolution), start, limits)
        else:
            maximum, resolution, _ = maximise_and_refine(
                newton, Start.at(start, resolution._replace(panels=2)), limits
            )
        self._panels = resolution.panels
        self._top = at(resolution, maximum.x)
        self.information = self._top.information()
        estimate = new_estimate(
            structure,
            self.units.parameters,
            self.units.natural(maximum.x),
            maximum,
            shift=0.0,
            n_units=int(np.count_nonzero(self.terms.episodes.status)),
        )
        if self.options.ties == "breslow":
            note_coarse_ties(estimate, self.terms.data.events, takes_efron=True)
        information = Information(
            observed=lambda: ObservedInformation.without_jumps(self.information),
            empirical=self._products_of_scores,
            jacobian=self.units.jacobian,
            standard=maximum.x,
        )
        # Even with no SEs wanted, only the information shows a coefficient that runs off.
        se = "robust" if self.options.se == "robust" else "observed"
        add_standard_errors(estimate, se, information)
        return estimate

    def scores(self) -> Floats:
        """(subjects, standardised coefficients)."""
        scores = np.zeros((self.terms.data.n_subjects, len(self.terms.parameters)))
        np.add.at(scores, self.terms.episodes.subject, self._top.score_residuals())
        return scores

    def _products_of_scores(self) -> Floats:
        scores = self.scores()
        return scores.T @ scores

    def with_effects(self, effects: Floats) -> PartialLikelihood:
        """At the maximum's coefficients, were these the subjects' effects."""
        problem = self._problem(self._given(effects), self._panels)
        return PartialLikelihood(*problem, self._top.gamma)

    def add_baselines(self, estimate: Estimate, centres: Sequence[Centre]) -> None:
        """Breslow's, or Efron's. The estimate ends with gamma, and `centres` are by cause."""
        part = self.baselines
        log_jumps = part.split(np.log(self._top.jumps))
        for placed, cause, values in zip(part.baselines, part.cause, log_jumps, strict=True):
            baseline = BaselineHazard(placed.kind, values, centres[cause], *placed[:2])
            estimate.baselines.append(baseline)

    def jump_covariance(self, earlier: Floats | None = None) -> Lazy[JumpCovariance]:
        """`earlier` has the log jumps' slopes in any parameters that come before gamma."""
        slopes = np.linalg.solve(self.units.jacobian.T, self._top.jump_slopes().T).T
        if earlier is not None:
            slopes = np.hstack([earlier, slopes])
        split = self.baselines.split
        return Lazy(JumpCovariance, split(slopes), split(self._top.jump_variances()))
