"""The true SDs and correlations of the copula model, and of generalised least squares."""

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.correlations import cross_vector, within_matrix
from jmsim.components.families import NORMAL
from jmsim.study.truth.markers import Match
from jmsim.study.truth.pilot import PilotSample, Truth, matrix_of


def add_correlations(pilot: PilotSample, match: Match, truth: Truth) -> None:
    """A structure's values are read off the design's matrix, and must then give all of it."""
    fitted = pilot.structure.copula
    assert fitted is not None
    times = np.array(pilot.design.schedule)
    covariance = _covariance(match, times)
    if covariance is None or len(times) < 2 or len(fitted.times) not in (0, len(times)):
        truth.lacking.append(f"the correlation within {match.drawn.name}")
        return
    visit = np.arange(len(times))
    sds = np.sqrt(np.diag(covariance))
    if len(match.fitted.dispersion) > 1 or np.allclose(sds, sds[0]):
        truth.add(match.fitted.dispersion, abs(match.scale) * sds[: len(match.fitted.dispersion)])
    else:
        truth.lacking.append(f"the changing SD of {match.drawn.name}")

    within = covariance / np.outer(sds, sds)
    rho = within[np.tril_indices(len(times), -1)][: len(fitted.within_parameters)]
    if fitted.within == "ar1":
        rho = np.abs(rho) ** (1 / (times[1] - times[0]))
    if np.allclose(within_matrix(fitted.within, rho, times, visit), within):
        truth.add(fitted.within_parameters, rho)
    else:
        truth.lacking.append(f"the correlation within {match.drawn.name}")

    drawn = pilot.population.structure.copula
    if not (drawn and pilot.structure.hazards):
        return
    values = pilot.population.values_of(drawn.cross_parameters)
    cross = np.sign(match.scale) * cross_vector(drawn.cross, values, times, visit, drawn.horizon)
    rho = cross[: len(fitted.cross_parameters)]
    if fitted.cross == "arma":
        distance = np.abs(fitted.horizon - times)
        decay = (cross[1] / cross[0]) ** (1 / (distance[1] - distance[0]))
        rho = np.array([cross[0] / decay ** distance[0], decay])
    if np.allclose(cross_vector(fitted.cross, rho, times, visit, fitted.horizon), cross):
        truth.add(fitted.cross_parameters, rho)
    else:
        truth.lacking.append(f"the correlation of {match.drawn.name} with the event")


def _covariance(match: Match, times: Floats) -> Floats | None:
    """Of the design's marker at its visits. None unless all subjects have the same one."""
    population = match.pilot.population
    drawn = match.drawn
    dispersion = population.values_of(drawn.dispersion)
    if copula := population.structure.copula:
        rho = population.values_of(copula.within_parameters)
        within = within_matrix(copula.within, rho, times, np.arange(len(times)))
        return within * np.outer(dispersion, dispersion)
    is_plain = drawn.family.name == NORMAL.name and drawn.dispersion
    if not (len(times) and is_plain) or set(drawn.mean.z.variables) - {"time"}:
        return None
    effects = population.structure.effects
    of_design = match.pilot.design.truth
    entries = np.array([of_design.get(parameter.name, np.nan) for parameter in effects.parameters])
    z = matrix_of(drawn.mean.z, {"time": times})
    of_marker = effects.covariance(entries)[drawn.mean.effects, drawn.mean.effects]
    return z @ of_marker @ z.T + dispersion[0] * np.eye(len(times))
