"""How the jumps of the joint model's unspecified baselines follow its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jmsim.arrays import Flags, Floats
from jmsim.engine.joint.directions import Directions
from jmsim.engine.numerics.hats import MOST_HATS, hats
from jmsim.engine.numerics.threads import Threads
from jmsim.fitting.joint.integrators import NormalIntegrator
from jmsim.structure.jumps import JumpCovariance


class Profile(NamedTuple):
    """Along the directions of (D39) in docs/derivations.md. Its rows are those of the jumps."""

    directions: Directions
    slopes: Floats
    """(those directions, the standardised parameters), of the best baselines."""
    information: Floats
    """Among those directions."""


def profile_of(integrator: NormalIntegrator, held: Flags | None, n_parameters: int) -> Profile:
    with Threads(1) as threads, np.errstate(all="ignore"):
        directions, information = integrator.with_directions(held, threads)
    of_jumps = information[n_parameters:, n_parameters:]
    slopes = -np.linalg.solve(of_jumps, information[n_parameters:, :n_parameters])
    return Profile(directions, slopes, of_jumps)


def jump_covariance_of(profile: Callable[[], Profile], jacobian: Floats) -> JumpCovariance:
    """`jacobian` is that of the user's parameters."""
    directions, on_parameters, information = profile()
    grid = directions.grid
    in_users_units = np.linalg.solve(jacobian.T, on_parameters.T).T
    first = directions.size - len(on_parameters)
    slopes = []
    events = []
    of_hats = []
    for baseline, matrix in enumerate(directions.matrices):
        if directions.is_parametric[baseline]:
            slopes.append(np.empty((0, len(jacobian))))
            events.append(np.empty(0))
            continue
        own = np.arange(directions.size)[directions.places(baseline)] - first
        slopes.append(matrix @ in_users_units[own])
        events.append(grid.events[slice(*grid.coefficient_start[baseline : baseline + 2])])
        of_hats += own[: hats(len(matrix), MOST_HATS).shape[1]].tolist()
    on_hats = information[np.ix_(of_hats, of_hats)]
    return JumpCovariance.from_information(slopes, events, on_hats)
