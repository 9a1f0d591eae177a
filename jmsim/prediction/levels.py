"""The level of an interval, which a user may give as `level` or as `alpha`."""

from numbers import Real

from jmsim.errors import InputError, notices

DEFAULT_LEVEL = 0.95


def checked_level(level: float) -> float:
    """One below a half is questioned, since it is probably an `alpha`."""
    level = _checked_proportion(level, "level", usual=DEFAULT_LEVEL)
    if level < 0.5:
        notices.warning(
            "A level of %g gives %s intervals. For %s intervals, give a level of %g.",
            level,
            as_percentage(level),
            as_percentage(1 - level),
            1 - level,
        )
    return level


def chosen_alpha(alpha: float | None, level: float | None) -> float:
    """From whichever was given. An `alpha` above a half is questioned, as probably a level."""
    if alpha is not None and level is not None:
        raise InputError("Give level or alpha, not both: level is 1 - alpha.")
    if alpha is None:
        return alpha_of(checked_level(DEFAULT_LEVEL if level is None else level))
    alpha = _checked_proportion(alpha, "alpha", usual=0.05)
    if alpha > 0.5:
        notices.warning(
            "alpha=%g gives %s intervals. For %s intervals, give level=%g.",
            alpha,
            as_percentage(1 - alpha),
            as_percentage(alpha),
            alpha,
        )
    return alpha


def alpha_of(level: float) -> float:
    """Rounded, so that a level of 0.95 gives the limits of an alpha of 0.05 to the last bit."""
    return float(f"{1 - level:.12g}")


def as_percentage(level: float) -> str:
    return f"{100 * level:g}%"


def _checked_proportion(value: object, name: str, *, usual: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} should be a number such as {usual}, not {value!r}.")
    proportion = float(value)
    if not 0 < proportion < 1:
        raise InputError(f"{name} should be between 0 and 1, not {value}.")
    return proportion
