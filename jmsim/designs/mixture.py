"""The design of Elashoff, Li and Li (2007): first the cause, then the time from its hazard."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from jmsim.arrays import Floats, Ints
from jmsim.components.baselines.steps import ExponentialBaseline
from jmsim.data.documents import Checks, Spec, problem
from jmsim.designs.base import about_target
from jmsim.designs.mixed import MixedDesign
from jmsim.designs.numbers import Positive, Share
from jmsim.designs.targets import PILOT_SUBJECTS, Pilot, Target
from jmsim.designs.terms import (
    Coefficients,
    Columns,
    WrittenTerms,
    coefficients_of,
    in_words,
    linear_predictor,
    paired,
)
from jmsim.structure.effects import FRAILTY
from jmsim.structure.hazards import BaselineHazard, mixture_hazard
from jmsim.structure.markers import Regression, effects_of
from jmsim.structure.parameters import Parameter
from jmsim.structure.population import Population


class MixtureCause(Spec):
    """Among the terms, a random effect is named by its marker and its term, as in `y.time`."""

    log_odds: Coefficients = Field(default_factory=dict)
    """Against the last cause, which has none."""
    rate: Positive | None = None
    """The constant baseline hazard, given this cause."""
    event_rate: Share | None = None
    """In its place, a target for the share who are seen to have this event."""
    log_hazard: Coefficients = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.rate is None) == (self.event_rate is None):
            raise problem("give this, or event_rate in its place.", "rate")
        return self


class MixtureDesign(MixedDesign):
    """Simulates competing risks whose probabilities and hazards share the markers' random effects.

    A term is written as a fit names it: "Intercept", "time", "x", "time:x". A random effect is
    named by its marker and its term, as in "y.Intercept".

    Parameters
    ----------
    subjects, covariates, visits, jitter, missed, censoring, assumed
        As for `JointDesign`. This design has no "switch" covariates.
    markers : dict
        By name, each with "coefficients" by term, the error "variance", and the terms that are
        "random".
    random_effects : dict
        Their "covariance", in the order of the markers. With "df" they are multivariate t, and that
        matrix is the scale.
    causes : dict
        By code, "1", "2", ...: the "log_odds" against the last cause by term, a constant baseline
        "rate" or a target "event_rate", and the "log_hazard" by term.

    Examples
    --------
    >>> design = jmsim.MixtureDesign(
    ...     subjects=200,
    ...     covariates={"x": {"distribution": "bernoulli", "p": 0.5}},
    ...     visits=[0, 1, 2, 3, 4],
    ...     markers={"y": {"coefficients": {"time": 1}, "variance": 0.25}},
    ...     random_effects={"covariance": [[1]]},
    ...     causes={"1": {"log_odds": {"y.Intercept": 1}, "rate": 0.3}, "2": {"rate": 0.5}},
    ... )
    >>> design.simulate(seed=1)[1].head(3).round(2)
       id  time  cause  x
    0   1  2.97      1  0
    1   2  4.00      0  0
    2   3  1.90      2  1
    """

    status_name = "cause"

    model: Literal["mixture"] = "mixture"
    causes: Annotated[dict[str, MixtureCause], Field(min_length=2)]
    """By status code: 1, 2, ..."""

    def _check(self, checks: Checks) -> None:
        super()._check(checks)
        if list(self.causes) != [str(k + 1) for k in range(len(self.causes))]:
            checks.add(problem("number the causes 1, 2, ... in order.", "causes"))
        for code, cause in self.causes.items():
            for key in ("log_odds", "log_hazard"):
                terms = self._fixed(getattr(cause, key))
                checks.run(self._check_terms, terms, ("causes", code, key))
        if cause.log_odds:
            message = "the last cause is the reference, and has none."
            checks.add(problem(message, "causes", code, "log_odds"))

    def _fixed(self, terms: Coefficients) -> Coefficients:
        return {term: value for term, value in terms.items() if term not in self._effects}

    def _population(self) -> Population:
        markers, values = self._marker_models()
        hazards = []
        baselines = []
        for status, (code, cause) in enumerate(self.causes.items(), start=1):
            is_reference = status == len(self.causes)
            hazard = mixture_hazard(
                status,
                effects_of(markers),
                baseline=ExponentialBaseline.name,
                covariates=WrittenTerms(tuple(self._fixed(cause.log_hazard))),
                first_covariate=0,
                of_odds=None if is_reference else WrittenTerms(tuple(self._fixed(cause.log_odds))),
            )
            hazards.append(hazard)
            if hazard.odds:
                values |= paired(hazard.odds.parameters, self._effects_last(cause.log_odds))
            values |= paired(hazard.parameters, self._effects_last(cause.log_hazard))
            log_rate = np.log([cause.rate or 1.0])
            baselines.append(BaselineHazard(ExponentialBaseline(), log_rate, cause=code))
        return Population.of(self._structure(markers, hazards), values, baselines)

    def _effects_last(self, terms: Coefficients) -> list[float]:
        """Their coefficients, with one for every random effect."""
        return [*self._fixed(terms).values(), *(terms.get(name, 0.0) for name in self._effects)]

    def _true_values(self) -> dict[str, float]:
        population = self.population
        hazards = population.structure.hazards.values()
        truth = super()._true_values()
        for hazard in hazards:
            of_odds = hazard.odds.parameters if hazard.odds else []
            truth |= population.by_name(of_odds + hazard.parameters)
        first, *_ = hazards
        assert first.odds is not None
        theta, *others = population.values_of(first.odds.loadings).tolist()
        if not others and len(hazards) == 2 and theta:
            # The frailty mixture's frailty is theta U, as the paper explains under equation (23).
            (variance,) = population.structure.effects.variances
            truth[FRAILTY.variances[0].name] = theta**2 * truth[variance.name]
            for hazard in hazards:
                nu = hazard.associations[0].parameter
                truth[nu._replace(term=FRAILTY.names[0]).name] = truth[nu.name] / theta
        return truth

    def _rates(
        self, rng: np.random.Generator, covariates: Columns, b: Floats
    ) -> tuple[Floats, Ints]:
        """Draw each subject's cause. Returns its hazard, and its place."""

        population = self.population

        def predictor(fixed: Regression, loadings: list[Parameter]) -> Floats:
            of_effects = b @ population.values_of(loadings)
            return linear_predictor(coefficients_of(population, fixed), covariates) + of_effects

        log_odds = np.zeros((len(self.causes), len(b)))
        rates = np.empty(log_odds.shape)
        for k, (code, hazard) in enumerate(population.structure.hazards.items()):
            if hazard.odds:
                log_odds[k] = predictor(*hazard.odds)
            log_ratio = predictor(hazard.covariates, [t.parameter for t in hazard.associations])
            # Not by way of its logarithm, or released datasets would change in their last bit.
            rates[k] = (self.causes[code].rate or 1.0) * np.exp(log_ratio)
        chosen = np.argmax(log_odds + rng.gumbel(size=log_odds.shape), axis=0)  # Multinomial logit.
        return rates[chosen, np.arange(len(b))], chosen

    def _events(
        self, rng: np.random.Generator, covariates: Columns, b: Floats
    ) -> tuple[Floats, Ints]:
        rates, chosen = self._rates(rng, covariates, b)
        return rng.standard_exponential(len(b)) / rates, chosen + 1

    @property
    def _n_causes(self) -> int:
        return len(self.causes)

    def _event_targets(self) -> list[Target]:
        return [
            Target(("causes", code, "event_rate"), cause.event_rate, place)
            for place, (code, cause) in enumerate(self.causes.items())
            if cause.event_rate
        ]

    def _pilot(self, rng: np.random.Generator, covariates: Columns, cuts: Floats) -> Pilot:
        rates, chosen = self._rates(rng, covariates, self.draw_effects(rng, PILOT_SUBJECTS))
        is_own = chosen == np.arange(len(self.causes))[:, None, None]
        return Pilot(covariates, is_own * np.diff(cuts)[:, None] * rates)

    def _shifted(self, shifts: list[float]) -> dict[str, Any]:
        causes = dict(self.causes)
        for (code, cause), shift in zip(self.causes.items(), shifts, strict=True):
            if cause.event_rate:
                causes[code] = cause.model_copy(update={"rate": float(f"{np.exp(shift):.5g}")})
        return {"causes": causes}

    def _sentences(self) -> list[str]:
        sentences = super()._sentences()
        for code, cause in self.causes.items():
            odds = (
                f"has log odds {in_words(cause.log_odds)}"
                if int(code) < len(self.causes)
                else "is the reference"
            )
            sentences.append(
                f"Cause {code} {odds}; given it, the hazard is {cause.rate:g} "
                f"exp({in_words(cause.log_hazard)}).{about_target(cause.event_rate)}"
            )
        return sentences
