"""Which random effects may be correlated: D is block diagonal, and unstructured in each block."""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal

from jmsim.errors import InputError, examples, suggestion

CovarianceName = Literal["unstructured", "diagonal", "by-marker"]
Covariance = CovarianceName | Sequence[Sequence[str]]
"""A name, or blocks that list markers and single random effects."""


def blocks_of(
    covariance: Covariance,
    effects: Mapping[str, Sequence[str]],
    uncorrelated: Collection[Sequence[str]],
) -> list[list[str]]:
    """The random effects of each block, from their names by marker.

    Each group in `uncorrelated` has the effects of a formula with ||, or the frailty. Each of those
    is a block, unless a listed block takes it.
    """
    groups = effects.values() if covariance == "diagonal" else uncorrelated
    alone = {name for group in groups for name in group}
    if covariance == "unstructured":
        listed = [[name for names in effects.values() for name in names if name not in alone]]
    elif isinstance(covariance, str):
        listed = []
    else:
        listed = [_listed_block(block, effects, uncorrelated) for block in covariance]
    taken = {name for block in listed for name in block}
    blocks = list(listed)
    for names in effects.values():
        others = [name for name in names if name not in taken]
        blocks.append([name for name in others if name not in alone])
        blocks += [[name] for name in others if name in alone]
    return [block for block in blocks if block]


def _listed_block(
    block: Sequence[str],
    effects: Mapping[str, Sequence[str]],
    uncorrelated: Collection[Sequence[str]],
) -> list[str]:
    every = [name for names in effects.values() for name in names]
    members: list[str] = []
    for name in block:
        if name not in effects and name not in every:
            hint = suggestion(name, [*effects, *every])
            raise InputError(f"covariance: there is no marker or random effect '{name}'. {hint}")
        members += effects.get(name, [name])
    for group in uncorrelated:
        if len(together := [name for name in group if name in members]) > 1:
            raise InputError(
                f"covariance: {examples(together)} are in one block, but || in `random` makes "
                "them independent. Write | there, or put them in different blocks."
            )
    return members
