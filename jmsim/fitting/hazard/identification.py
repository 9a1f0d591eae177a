"""Associations that the data cannot identify, found before a fit."""

from itertools import pairwise

import numpy as np

from jmsim.arrays import Ints
from jmsim.errors import InputError
from jmsim.fitting.hazard.hazard_terms import HazardTerms
from jmsim.structure.parameters import Parameter

_MOST_EPISODES = 400


def check_associations(terms: HazardTerms) -> None:
    """Each must add something to the covariates and to the associations before it."""
    is_association = np.array([p.component == "association" for p in terms.parameters], bool)
    has_random_part = np.bincount(terms.coefficient, terms.is_random, len(is_association)) > 0
    lacks_random_part = is_association & ~has_random_part
    if not terms.n_random or not (lacks_random_part.any() or _share_effects(terms)):
        return
    episodes = terms.episodes
    chosen = np.arange(len(episodes.stop))
    chosen = chosen[:: len(chosen) // _MOST_EPISODES + 1]
    starts = [place.start for place in terms.covariate_places]
    for start, end in pairwise([*starts, len(terms.parameters)]):
        own = list(range(start, end))
        if _first_redundant(terms, own, chosen) is None:
            continue
        # A rare level may be missing from that sample.
        redundant = _first_redundant(terms, own, np.arange(len(episodes.stop)))
        if redundant is not None and is_association[redundant]:
            parameter = terms.parameters[redundant]
            raise (
                _repeated(parameter) if has_random_part[redundant] else _constant(terms, parameter)
            )


def _share_effects(terms: HazardTerms) -> bool:
    """Whether two of a cause's associations read the same random effect."""
    random = terms.is_random
    readers = set(
        zip(
            *(own[random].tolist() for own in (terms.cause, terms.effect, terms.coefficient)),
            strict=True,
        )
    )
    return len(readers) > len({reader[:2] for reader in readers})


def _first_redundant(terms: HazardTerms, coefficients: list[int], chosen: Ints) -> int | None:
    """Each coefficient's covariate is a vector over episodes and effects.

    Of the part that is not random, only what differs between subjects at one time counts.
    """
    episodes = terms.episodes
    times = episodes.start[chosen] + (episodes.stop - episodes.start)[chosen] * 0.618
    values = terms.values(chosen, times)
    mean_multipliers = terms.multipliers[chosen].mean(axis=0)[terms.multiplier]
    values -= ~terms.is_random * mean_multipliers * terms.at(times)
    known = np.concatenate([np.ones(terms.n_random), terms.known[0], [1.0]])
    values *= known[terms.effect]
    dimension = np.minimum(terms.effect, terms.n_random)
    to_coefficient = terms.coefficient[:, None] == np.array(coefficients)
    products = values.T @ values * (dimension[:, None] == dimension) / len(chosen)
    gram = to_coefficient.T @ products @ to_coefficient
    sizes = np.diag(gram).copy()
    for j, coefficient in enumerate(coefficients):
        if gram[j, j] <= 1e-12 * sizes[j] + 1e-20:
            return coefficient
        gram -= np.outer(gram[j], gram[j]) / gram[j, j]
    return None


def _repeated(parameter: Parameter) -> InputError:
    return InputError(
        f"{parameter.name} is a combination of the associations before it, so the data cannot "
        "tell them apart. Drop one, or give the marker more random effects."
    )


def _constant(terms: HazardTerms, parameter: Parameter) -> InputError:
    what = f"The {parameter.term} of {parameter.outcome}"
    if parameter.outcome in terms.data.events.hazards:
        what = parameter.name
    return InputError(
        f"{what} does not differ between subjects, except as the hazard's covariates do. "
        f"Give the marker's random formula a term in '{terms.data.time_name}'."
    )
