"""A log hazard's transformed associations, for subjects whose random effects are unknown.

Each is multiplier x g(level + slopes' b), as in (D66) of docs/derivations.md. It is kept as one row
of an array, whose columns `engine.numerics.transforms` names.
"""

import numpy as np

from jmsim.arrays import Floats
from jmsim.components.associations import transformed
from jmsim.engine.numerics.transforms import EXPIT, KIND, LEVEL, MULTIPLIER, SLOPES


def functions_at(transforms: Floats, b: Floats) -> tuple[Floats, Floats]:
    """g and g', with a last axis for the columns of b."""
    g = transformed("exp", transforms[..., LEVEL, None] + transforms[..., SLOPES:] @ b)
    is_expit = transforms[..., KIND, None] == EXPIT
    g = g / (1 + is_expit * g)
    return g, g * (1 - is_expit * g)


def total_at(transforms: Floats, b: Floats) -> Floats:
    """What all of them add to the log hazard."""
    return (transforms[..., MULTIPLIER, None] * functions_at(transforms, b)[0]).sum(axis=-2)


def in_frame(transforms: Floats, spread: Floats) -> Floats:
    """As functions of x, where b = spread x."""
    return np.concatenate([transforms[..., :SLOPES], transforms[..., SLOPES:] @ spread], axis=-1)


def steepness(transforms: Floats) -> Floats:
    """For each, the loading of a linear term that needs as many nodes. g bends on a scale of 1."""
    multiplier = np.abs(transforms[..., MULTIPLIER])
    of_exp = np.exp(np.minimum(transforms[..., LEVEL] + 1, 10))
    steepest = multiplier * np.where(transforms[..., KIND] == EXPIT, 0.25, of_exp)
    return (np.clip(steepest, 1.5, 5) * (multiplier > 0))[..., None] * transforms[..., SLOPES:]
