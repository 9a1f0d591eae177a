"""Where the joint model's maximisation starts: its first values, and its first rule."""

import math
from collections.abc import Mapping

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.baselines.steps import UnspecifiedBaseline
from jmsim.engine.numerics.optimise import Limits, maximise
from jmsim.engine.numerics.refine import WIDTHS, Refined, Resolution, Start
from jmsim.engine.numerics.threads import Threads
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.joint.fitter import JointFitter, Top
from jmsim.specs.fit_options import JointOptions
from jmsim.structure.parameters import with_given_values

_PATH_PER_PANEL = dict(zip(WIDTHS, [0.8, 1.5, 1.5], strict=True))
"""By its width, the change in log hazard that a panel's polynomial follows closely."""
_MOST_FIRST_PANELS = 4
_ROUGH_STEPS = 25


def afresh(fitter: JointFitter, options: JointOptions, threads: Threads) -> Start:
    """The markers' own fit and the crude baselines, and then one step, which is Cox's."""
    integrator = fitter.integrator()
    roughest = _roughest_rule(fitter)
    markers = integrator.start_markers(fitter.likelihood(roughest), threads)
    gamma = np.zeros(len(fitter.terms.parameters))
    gamma[: fitter.part.has_frailty] = 1.0
    x = np.concatenate([markers, gamma, crude_baselines(fitter, roughest)])
    x = maximise(integrator.objective(roughest, threads), x, Limits(steps=1)).x
    if options.start:
        x = _with_given(fitter, x, options.start)
    return Start.at(x, _first_rule(fitter, x))


def near_estimate(fitter: JointFitter, near: Estimate) -> Start:
    x = _vector_of(fitter, near)
    return Start.at(x, _first_rule(fitter, x))


def at_maximum(fitter: JointFitter, top: Top) -> Start:
    """Another fitter's maximum for the same subjects, with its rule and its curvature.

    The curvature holds only for the same root of D, and the same scale of any frailty.
    """
    reached = top.reached.x
    part = fitter.part
    other = top.fitter.part
    x = _vector_of(fitter, top.estimate)
    root = other.effect_scale @ other.unpack(reached).root
    x[part.root_part] = np.linalg.solve(part.effect_scale, root).ravel()
    x[part.loadings] = reached[part.loadings]
    return top.reached._replace(x=x)


def rough_fit(fitter: JointFitter, options: JointOptions, threads: Threads) -> Estimate:
    """To within about an SE. It has no check and no standard errors."""
    x = afresh(fitter, options, threads).x
    roughest = _roughest_rule(fitter)
    objective = fitter.integrator().objective(roughest, threads)
    top = maximise(objective, x, Limits(_ROUGH_STEPS, tolerance=1.0, noise=1.0))
    fitter.forget_grids()
    top = top._replace(x=fitter.part.with_unit_loading(top.x))
    return fitter.estimate_at(Refined(top, roughest, relative_error=0.0))


def crude_baselines(fitter: JointFitter, resolution: Resolution) -> Floats:
    """Events over exposure, which for an unspecified baseline is Nelson-Aalen's hazard."""
    likelihood = fitter.likelihood(resolution)
    grid = likelihood.problem.grid
    joining = np.zeros(len(grid.atoms) + 1)
    for sign, problem in likelihood.signed:
        joining += sign * np.bincount(problem.segments.enter, minlength=len(joining))
        joining -= sign * np.bincount(problem.segments.exit, minlength=len(joining))
    return fitter.baselines.start(grid, np.cumsum(joining)[:-1])


def _with_given(fitter: JointFitter, x: Floats, given: Mapping[str, float]) -> Floats:
    x = fitter.part.with_unit_loading(x)
    values = with_given_values(fitter.reported.parameters, fitter.natural(x), given)
    return fitter.vector(values, x[fitter.gamma.stop :])


def _vector_of(fitter: JointFitter, estimate: Estimate) -> Floats:
    coefficients = []
    for kind, whole in zip(fitter.baselines.kinds, estimate.baselines, strict=True):
        if isinstance(kind, UnspecifiedBaseline):
            coefficients.append(kind.values_near(whole.kind, whole.values))
        else:
            coefficients.append(np.zeros(kind.size))  # Its values are among the estimate's.
    return fitter.vector(estimate.values, np.concatenate(coefficients))


def _first_rule(fitter: JointFitter, x: Floats) -> Resolution:
    """With as few pseudo-times as should follow a typical subject's hazard."""
    if fitter.terms.is_constant:
        return Resolution(level=1, panels=0)  # There is nothing to refine in time.
    markers = fitter.part.unpack(x)
    known = fitter.known_effects(markers.beta)
    path = fitter.terms.path_length(x[fitter.gamma], markers.covariance, known)
    roughest = _roughest_rule(fitter)
    if not path > _PATH_PER_PANEL[roughest.width]:
        return roughest._replace(level=1)
    panels = math.ceil(min(path / _PATH_PER_PANEL[WIDTHS[-1]], _MOST_FIRST_PANELS))
    return Resolution(level=1, panels=panels)


def _roughest_rule(fitter: JointFitter) -> Resolution:
    """The narrowest panels save little unless the curves' breaks make many of them."""
    has_many = len(fitter.terms.curves.breaks()) > 1
    return Resolution(level=0, panels=1, width=WIDTHS[0 if has_many else 1])
