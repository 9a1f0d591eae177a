"""How follow-up ends without an event: by dropout, or when the study closes."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from jmsim.arrays import Floats
from jmsim.data.columns import distinct_labels
from jmsim.data.documents import Spec, problem
from jmsim.designs.numbers import NonNegative, Positive, Share
from jmsim.designs.terms import Coefficients, Columns, in_words, linear_predictor

_KEYS = {"exponential": ("rate", "mean"), "uniform": ("low", "high"), "weibull": ("shape", "scale")}
_TUNED = {"exponential": "rate", "uniform": "high", "weibull": "scale"}


class DropoutTimes(Spec):
    distribution: Literal["exponential", "uniform", "weibull"] = "exponential"
    rate: NonNegative | None = None
    """Of exponential censoring times. Give this or their mean."""
    mean: Positive | None = None
    low: NonNegative = 0.0
    high: Positive | None = None
    """Uniform censoring times lie between these two."""
    shape: Positive | None = None
    scale: Positive | None = None
    """Weibull censoring times exceed t with probability exp(-(t / scale)^shape)."""

    @property
    def has_target(self) -> bool:
        return False

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.rate is not None and self.mean is not None:
            raise problem("give rate or mean, not both.")
        for distribution, keys in _KEYS.items():
            if distribution != self.distribution and any(getattr(self, key) for key in keys):
                raise problem(f"{' and '.join(keys)} need distribution: {distribution}.")
        if self.distribution == "weibull" and not (self.shape and (self.scale or self.has_target)):
            raise problem("Weibull censoring takes a shape and a scale.")
        if self.distribution == "uniform" and self.low > (self.high or -1) and not self.has_target:
            raise problem("uniform censoring takes a low and a high that is no lower.")
        return self

    @property
    def hazard(self) -> float:
        return self.rate or 1 / (self.mean or np.inf)

    def times(self, rng: np.random.Generator, n: int, ratio: Floats | float) -> Floats:
        """`ratio` multiplies the hazard."""
        if self.high:
            times = rng.uniform(self.low, self.high, n)
            width = self.high - self.low
            is_plain = np.all(ratio == 1) or not width
            return (
                times
                if is_plain
                else self.high - width * ((self.high - times) / width) ** (1 / ratio)
            )
        if self.shape and self.scale:
            return self.scale * (rng.standard_exponential(n) / ratio) ** (1 / self.shape)
        if self.hazard:
            return rng.exponential(1 / self.hazard, n) / ratio
        return np.full(n, np.inf)

    def cumulative_hazard(self, times: Floats) -> Floats:
        if self.high:
            return _of_uniform(times, self.low, self.high)
        if self.shape and self.scale:
            return (times / self.scale) ** self.shape
        return self.hazard * times

    def in_words(self) -> str:
        if self.high == self.low:
            return f"censoring after {self.low:g}"
        if self.high:
            return f"censoring that is uniform from {self.low:g} to {self.high:g}"
        if self.shape:
            return f"Weibull censoring of shape {self.shape:g} and scale {self.scale:g}"
        return f"exponential censoring at rate {self.hazard:.3g}" if self.hazard else ""


class Censoring(DropoutTimes):
    end: Positive | None = None
    """The end of follow-up. The default is the last visit."""
    accrual: NonNegative = 0.0
    """Subjects join uniformly over this long, and the study closes `end` after the first joined."""
    coefficients: Coefficients = Field(default_factory=dict)
    """Of the log hazard of dropout."""
    groups: Annotated[dict[str, dict[str, DropoutTimes]], Field(max_length=1)] = Field(
        default_factory=dict
    )
    """A covariate, and for some of its values a distribution of their own. That takes the keys
    that it needs and does not state from here."""
    share: Share | None = None
    """A target for the share who have no event. It takes the place of rate, high or scale."""
    lost: Share | None = None
    """The same for the share who drop out before their event and before the study closes."""

    @property
    def has_target(self) -> bool:
        return bool(self.share or self.lost)

    @model_validator(mode="before")
    @classmethod
    def _complete_groups(cls, settings: Any) -> Any:
        groups = settings.get("groups") if isinstance(settings, dict) else None
        if not (isinstance(groups, dict) and all(isinstance(v, dict) for v in groups.values())):
            return settings
        completed = {
            name: {level: _inheriting(own, settings) for level, own in by_level.items()}
            for name, by_level in groups.items()
        }
        return settings | {"groups": completed}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.share and self.lost:
            raise problem("give share or lost, not both.")
        for key in ("mean", _TUNED[self.distribution]):
            if self.has_target and getattr(self, key) is not None:
                raise problem(
                    "a target (`share` or `lost`) replaces this key; give one or the other.", key
                )
        if self.coefficients and not (self.in_words() or self.has_target or self.groups):
            raise problem("these need a distribution of dropout times.", "coefficients")
        return self

    def hastened(self, log_factor: float, end: float) -> Self:
        """With the time scale of dropout at `end`, over this factor. A target is met with it."""
        span = end * np.exp(-log_factor)
        value = {"exponential": 1 / span, "uniform": self.low + span, "weibull": span}
        return self.model_copy(update={_TUNED[self.distribution]: float(value[self.distribution])})

    def rounded(self) -> Self:
        key = _TUNED[self.distribution]
        return self.model_copy(update={key: float(f"{getattr(self, key):.5g}")})

    def draw(
        self,
        rng: np.random.Generator,
        n: int,
        end: float,
        covariates: Columns,
        origin: Floats | float = 0.0,
    ) -> Floats:
        """Times of dropout count from `origin`."""
        ratio = self._ratio(covariates)
        times = self.times(rng, n, ratio)
        for members, dropout in self._by_group(covariates):
            times = np.where(members, dropout.times(rng, n, ratio), times)
        closing = end - rng.uniform(0, self.accrual, n) if self.accrual else end
        return np.minimum(origin + times, closing)

    def of_dropout(self, times: Floats, covariates: Columns) -> Floats:
        """Its cumulative hazard, for a column of times, with a column for each subject."""
        cumulative = self.cumulative_hazard(times)
        for members, dropout in self._by_group(covariates):
            cumulative = np.where(members, dropout.cumulative_hazard(times), cumulative)
        return cumulative * self._ratio(covariates)

    def of_closing(self, times: Floats, end: float) -> Floats:
        """The cumulative hazard of being censored by the closing date, before the very end."""
        return _of_uniform(times, end - self.accrual, end) if self.accrual else 0 * times

    def _ratio(self, covariates: Columns) -> Floats | float:
        return np.exp(linear_predictor(self.coefficients, covariates))

    def _by_group(self, covariates: Columns) -> list[tuple[Floats, DropoutTimes]]:
        found = []
        for name, by_level in self.groups.items():
            codes, levels = distinct_labels(covariates[name])
            for level, dropout in by_level.items():
                found.append((codes == (levels.index(level) if level in levels else -1), dropout))
        return found

    def describe(self, end: float) -> str:
        words = f"Follow-up ends at {end:g}"
        if self.accrual:
            words = (
                f"Subjects join uniformly over {self.accrual:g}, and the study closes at {end:g}"
            )
        if self.in_words():
            words += f", with {self.in_words()}"
        for name, by_level in self.groups.items():
            for level, dropout in by_level.items():
                words += f"; where {name} = {level}, {dropout.in_words() or 'nobody drops out'}"
        if self.coefficients:
            words += f". The hazard of dropout is multiplied by exp({in_words(self.coefficients)})"
        if self.has_target:
            outcome = "have no event" if self.share else "drop out"
            target = 100 * (self.share or self.lost or 0)
            words += (
                f". The {_TUNED[self.distribution]} was solved for, so that {target:g}% {outcome}"
            )
        return f"{words}."


def _inheriting(group: Any, censoring: dict[str, Any]) -> Any:
    """A group that is a whole distribution stays as it is. So does {}, in which nobody leaves."""
    try:
        DropoutTimes.model_validate(group)
    except ValidationError:
        distribution = str(censoring.get("distribution"))
        if isinstance(group, dict) and group.get("distribution", distribution) == distribution:
            inherited = ("distribution", *_KEYS.get(distribution, ()))
            return {key: censoring[key] for key in inherited if key in censoring} | group
    return group


def _of_uniform(times: Floats, low: float, high: float) -> Floats:
    return -np.log(np.clip((high - times) / max(high - low, 1e-12 * high), 1e-9, 1))
