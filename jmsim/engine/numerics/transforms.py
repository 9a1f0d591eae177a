"""The functions g by which a hazard may transform what it reads, as in (D66) of the derivations."""

from jmsim.engine.numerics.jit import inlined
from jmsim.engine.numerics.special import exp

EXP, EXPIT = range(2)
"""In the order of `components.associations.TRANSFORMS`."""

KIND, MULTIPLIER, LEVEL, SLOPES = range(4)
"""The columns of a prediction's multiplier x g(level + slopes' b). The slopes take the rest."""

_LARGEST_LOG = 100.0


@inlined
def transformed(kind: float, u: float) -> float:
    """g(u) of (D66)."""
    grown = exp(min(u, _LARGEST_LOG))
    return grown / (1.0 + grown) if kind == EXPIT else grown


@inlined
def slope_at(kind: float, g: float) -> float:
    """g'(u) of (D66), from g(u)."""
    return g * (1.0 - g) if kind == EXPIT else g
