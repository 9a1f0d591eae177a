"""Marker families. To add one, write its class and name it in the two lists here."""

from collections.abc import Collection
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from jmsim.components.families.base import Family
from jmsim.components.families.normal import NORMAL, NormalFamily
from jmsim.components.families.regressed import RegressedFamily
from jmsim.components.predictors import OTHER_PREDICTORS, ZERO
from jmsim.data.documents import problem
from jmsim.errors import InputError, suggestion

__all__ = ["NORMAL", "Family", "FamilyName", "families", "family_named", "lacks_predictor"]

_NAMES_IN_R = {
    "gaussian": "normal",
    "student": "t",
    "student-t": "t",
    "hurdle_lognormal": "hurdle-lognormal",
    "hurdle_poisson": "hurdle-poisson",
    "hurdle_negbinomial": "hurdle-negative-binomial",
    "bernoulli": "binary",
    "negbin": "negative-binomial",
    "nbinom2": "negative-binomial",
    "genpois": "generalised-poisson",
    "cumulative": "ordinal",
}


_INSTEAD = {
    "lognormal": "Write log(y) ~ ... for a normal marker, or with zeros use hurdle-lognormal.",
    "zero-inflated-poisson": "The nearest is hurdle-poisson.",
    "zero-inflated-negative-binomial": "The nearest is hurdle-negative-binomial.",
}


def _not_as_in_r(name: Any) -> Any:
    if isinstance(name, str) and (advice := _INSTEAD.get(name.lower().replace("_", "-"))):
        raise problem(f"there is no family '{name}'. {advice}")
    if isinstance(name, str) and name.lower() in _NAMES_IN_R:
        raise problem(f"the family '{name}' is called '{_NAMES_IN_R[name.lower()]}' here.")
    return name


FamilyName = Annotated[
    Literal[
        "normal",
        "binary",
        "poisson",
        "negative-binomial",
        "generalised-poisson",
        "gamma",
        "beta",
        "ordinal",
        "binomial",
        "t",
        "hurdle-lognormal",
        "hurdle-poisson",
        "hurdle-negative-binomial",
    ],
    BeforeValidator(_not_as_in_r),
]


def families() -> dict[str, type[Family]]:
    """These have kernels, so they are imported only when one is wanted."""
    from jmsim.components.families import categories, continuous, counts, hurdles

    kinds = (
        NormalFamily,
        categories.BinaryFamily,
        counts.PoissonFamily,
        counts.NegativeBinomialFamily,
        counts.GeneralisedPoissonFamily,
        continuous.GammaFamily,
        continuous.BetaFamily,
        categories.OrdinalFamily,
        categories.BinomialFamily,
        continuous.StudentFamily,
        hurdles.HurdleLognormalFamily,
        hurdles.HurdlePoissonFamily,
        hurdles.HurdleNegativeBinomialFamily,
    )
    return {kind.name: kind for kind in kinds}


def family_named(
    name: str, *, has_limits: bool = False, predictors: Collection[str] = ()
) -> Family:
    """If the `predictors` include that of its dispersion, the family has it."""
    family = _with_constant_dispersion(name, has_limits=has_limits)
    if not (family.dispersion_link and family.dispersion_link.predictor in predictors):
        return family
    from jmsim.components.families.hurdles import HurdleFamily

    if isinstance(family, HurdleFamily):
        return type(family)(RegressedFamily(family.positive))
    return RegressedFamily(family)


def lacks_predictor(family: Family, predictor: str) -> str:
    """Why the family cannot have it, in words. Nothing if it can."""
    link = family.dispersion_link
    others = dict.fromkeys([*([link.predictor] if link else []), *family.predictors[1:]])
    if predictor in others:
        return ""
    instead = f" It takes {' and '.join(others)}." if others else ""
    if predictor == ZERO:
        instead = " Choose a hurdle family."
    return f"a {family.name} marker has no {OTHER_PREDICTORS[predictor]}.{instead}"


def _with_constant_dispersion(name: str, *, has_limits: bool) -> Family:
    if has_limits:
        from jmsim.components.families.continuous import LimitedNormalFamily

        return LimitedNormalFamily()
    if name == NORMAL.name:
        return NORMAL
    if name not in families():
        raise InputError(f"There is no family '{name}'. {suggestion(name, families())}")
    return families()[name]()
