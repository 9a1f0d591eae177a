"""The design of Zhang, Charalambous and Foster (2022): a marker and an event in a copula."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from jmsim.arrays import Floats
from jmsim.components import correlations
from jmsim.components.baselines.base import RelativeHazard
from jmsim.components.baselines.smooth import WeibullBaseline
from jmsim.components.correlations import Cross, Within
from jmsim.components.families.normal import NORMAL
from jmsim.data.codings import Strata
from jmsim.data.documents import Checks, Spec, problem
from jmsim.designs.base import Design, Latent, about_target
from jmsim.designs.marker import Missing
from jmsim.designs.numbers import Number, Positive, Share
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
from jmsim.errors import InputError, examples
from jmsim.structure.hazards import BaselineHazard, Hazard
from jmsim.structure.markers import next_marker, regression
from jmsim.structure.population import WEIBULL_SHAPE, Copula, Population

_JITTERS_TRIED = 2000


class CopulaMarker(Spec):
    coefficients: Coefficients
    sd: Positive | list[Positive]
    """One, or with an unstructured correlation one for each visit."""
    missing: Missing | None = None
    """The chance that a value after the first is missing, or the coefficients of its log odds."""


class WeibullHazard(Spec):
    shape: Positive
    coefficients: Coefficients = Field(default_factory=dict)
    """The hazard is shape t^(shape - 1) exp(these terms), the Intercept among them."""
    event_rate: Share | None = None
    """In place of the Intercept, a target for the share who have the event."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.event_rate and "Intercept" in self.coefficients:
            raise problem("give an Intercept or event_rate, not both.", "event_rate")
        return self


class WithinCorrelation(Spec):
    structure: Within = "exchangeable"
    rho: Number | list[Number]
    """If unstructured, a value for each pair of visits: 1-2, 1-3, 2-3, 1-4, ..."""


class CrossCorrelation(Spec):
    structure: Cross = "constant"
    rho: Number | list[Number] | None = None
    """If unstructured, a value for each visit."""
    gamma: Number | None = None
    """ARMA's correlation is gamma rho^|horizon - t|."""
    horizon: Number | None = None
    """The default is the last visit."""


class CopulaDesign(Design):
    """Simulates a normal marker and a Weibull event time that are joined by a Gaussian copula.

    A term is written as a fit names it: "Intercept", "time", "x", "time:x".

    Parameters
    ----------
    subjects, covariates, visits, jitter, missed, censoring, assumed
        As for `JointDesign`. This design has only scheduled visits, and no "switch" covariates.
    markers : dict
        One marker, by name, with "coefficients" by term and the "sd" of its errors.
    hazard : dict
        The Weibull "shape", and "coefficients" by term, the "Intercept" among them.
    within : dict
        The "structure" of the correlation among measurements ("exchangeable", "ar1", "ar1-index" or
        "unstructured"), and its "rho".
    cross : dict
        The "structure" of their correlation with the event ("constant", "arma", "unstructured" or
        "none"), and its "rho". "arma" also has "gamma" and "horizon".

    Examples
    --------
    >>> design = jmsim.CopulaDesign(
    ...     subjects=200,
    ...     covariates={"x": {"distribution": "bernoulli", "p": 0.5}},
    ...     visits=[0, 1, 2, 3, 4],
    ...     markers={"y": {"coefficients": {"time": 1}, "sd": 2}},
    ...     hazard={"shape": 1.5, "coefficients": {"Intercept": -2, "x": 0.5}},
    ...     within={"structure": "ar1", "rho": 0.6},
    ...     cross={"rho": 0.3},
    ... )
    >>> design.simulate(seed=1)[1].head(3).round(2)
       id  time  event  x
    0   1  4.00      0  0
    1   2  4.00      0  0
    2   3  0.94      1  1
    """

    model: Literal["copula"] = "copula"
    markers: Annotated[dict[str, CopulaMarker], Field(min_length=1, max_length=1)]
    hazard: WeibullHazard
    within: WithinCorrelation
    cross: CrossCorrelation

    def _check(self, checks: Checks) -> None:
        super()._check(checks)
        ((name, marker),) = self.markers.items()
        place = ("markers", name, "coefficients")
        checks.run(self._check_terms, marker.coefficients, place, "time")
        checks.run(self._check_terms, self.hazard.coefficients, ("hazard", "coefficients"))
        checks.run(self._check_correlations, name)

    def _check_correlations(self, name: str) -> None:
        if not self.schedule:
            raise problem("the copula's correlations need scheduled visits.", "visits")
        copula = self._copula
        within = copula.within
        cross = copula.cross
        if (self.cross.gamma is None) == (cross == "arma"):
            raise problem("arma needs gamma, and no other structure takes it.", "cross", "gamma")
        for values, names, place in (
            (self._sds, copula.sd_terms, ("markers", name, "sd")),
            (self._within, [p.term for p in copula.within_parameters], ("within", "rho")),
            (self._cross, [p.term for p in copula.cross_parameters], ("cross", "rho")),
        ):
            if len(values) != len(names):
                raise problem(
                    f"expected {len(names)} values ({examples(names)}), not {len(values)}.", *place
                )
        if (within == "ar1" and self._within[0] < 0) or (cross == "arma" and self._cross[1] <= 0):
            raise problem(
                "a power of rho needs it positive.", "cross" if cross == "arma" else "within", "rho"
            )
        if self.jitter and "unstructured" in (within, cross):
            raise problem("an unstructured correlation needs fixed visits.", "jitter")
        self._root(np.array([self.schedule]))
        self._root(self._visit_times(np.random.default_rng(0), _JITTERS_TRIED))

    @property
    def _copula(self) -> Copula:
        horizon = self.schedule[-1] if self.cross.horizon is None else self.cross.horizon
        return Copula(self.within.structure, self.cross.structure, horizon, np.array(self.schedule))

    @property
    def _sds(self) -> Floats:
        sd = np.atleast_1d(next(iter(self.markers.values())).sd)
        return (
            np.repeat(sd, len(self.schedule))
            if len(sd) == 1 and self.within.structure == "unstructured"
            else sd
        )

    @property
    def _within(self) -> Floats:
        return np.atleast_1d(self.within.rho)

    @property
    def _cross(self) -> Floats:
        if self.cross.structure == "none":
            return np.empty(0)
        return np.hstack([[], *(v for v in (self.cross.gamma, self.cross.rho) if v is not None)])

    def _root(self, times: Floats) -> Floats:
        """For each row of times, the Cholesky factor of corr(y at each visit, the event)."""
        m = times.shape[1]
        visit = np.arange(times.shape[1])
        matrix = np.ones((len(times), m + 1, m + 1))
        matrix[:, :m, :m] = correlations.within_matrix(
            self.within.structure, self._within, times, visit
        )
        matrix[:, m, :m] = matrix[:, :m, m] = correlations.cross_vector(
            self.cross.structure, self._cross, times, visit, self._copula.horizon
        )
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            row = int(np.argmin(np.linalg.eigvalsh(matrix)[:, 0]))
            raise InputError(self._blame(matrix[row], times[row])) from None

    def _blame(self, matrix: Floats, times: Floats) -> str:
        """Name the first visits that cannot be correlated as asked."""
        m = len(times)
        parts = [list(range(j + 1)) for j in range(m)] + [[*range(j + 1), m] for j in range(m)]
        part = next(
            (p for p in parts if np.linalg.eigvalsh(matrix[np.ix_(p, p)])[0] <= 1e-12), parts[-1]
        )
        visits = [j for j in part if j < m]
        message = (
            "the correlation matrix is not positive definite for the visits at "
            f"{examples(times[visits].round(3), 12)}, "
            f"with within.rho = {examples(self._within, 12)} ({self.within.structure})"
        )
        if m in part:
            with_event = ", ".join(f"{value:.3g}" for value in matrix[m, visits])
            message += f" and correlations {with_event} with the event (cross)"
        return f"{message}."

    def _population(self) -> Population:
        ((name, keys),) = self.markers.items()
        copula = self._copula
        fixed = WrittenTerms(tuple(keys.coefficients))
        regressors = [(fixed, None)]
        marker = next_marker([], name, NORMAL, regressors=regressors, dispersion=copula.sd_terms)
        covariates = regression("survival", "", WrittenTerms(tuple(self.hazard.coefficients)))
        hazard = Hazard("", 1, WeibullBaseline.name, Strata(()), covariates, associations=[])
        values = {
            **paired(marker.mean.fixed.parameters, keys.coefficients.values()),
            **paired(marker.dispersion, self._sds),
            **paired(covariates.parameters, self.hazard.coefficients.values()),
            **paired(copula.within_parameters, self._within),
            **paired(copula.cross_parameters, self._cross),
            WEIBULL_SHAPE: self.hazard.shape,
        }
        weibull = np.array([0.0, self.hazard.shape])  # The intercept is among the coefficients.
        baseline = BaselineHazard(WeibullBaseline(end=self.end), weibull)
        return Population.of(self._structure([marker], [hazard], copula), values, [baseline])

    def _latent(self, rng: np.random.Generator, covariates: Columns, times: Floats) -> Latent:
        from scipy.special import log_ndtr

        population = self.population
        (marker,) = population.structure.markers
        (baseline,) = population.baselines
        z = np.einsum(
            "...ab,...b->...a",
            self._root(times),
            rng.standard_normal((self.subjects, times.shape[1] + 1)),
        )
        gamma = coefficients_of(population, population.structure.hazards[""].covariates)
        relative = RelativeHazard(linear_predictor(gamma, covariates))
        event_time = baseline.kind.event_times(baseline.values, relative, -log_ndtr(-z[:, -1]))
        mean = linear_predictor(coefficients_of(population, marker.mean.fixed), covariates, times)
        y = mean + population.values_of(marker.dispersion) * z[:, :-1]
        return Latent(event_time, cause=1, markers={marker.name: y})

    def _event_targets(self) -> list[Target]:
        wanted = self.hazard.event_rate
        return [Target(("hazard", "event_rate"), wanted, cause=0)] if wanted else []

    def _pilot(self, rng: np.random.Generator, covariates: Columns, cuts: Floats) -> Pilot:
        predictor = np.zeros(PILOT_SUBJECTS) + linear_predictor(
            self.hazard.coefficients, covariates
        )
        return Pilot(
            covariates, np.outer(np.diff(cuts**self.hazard.shape), np.exp(predictor))[None]
        )

    def _shifted(self, shifts: list[float]) -> dict[str, Any]:
        if not self.hazard.event_rate:
            return {}
        coefficients = {"Intercept": shifts[0]} | self.hazard.coefficients
        return {"hazard": self.hazard.model_copy(update={"coefficients": coefficients})}

    def _sentences(self) -> list[str]:
        ((name, marker),) = self.markers.items()
        parameters = self._copula.within_parameters + self._copula.cross_parameters
        values = ", ".join(f"{p.term} = {self.population.value_of(p):g}" for p in parameters)
        return [
            f"{name} has mean {in_words(marker.coefficients)} and SD {examples(self._sds, 20)}.",
            f"The hazard is Weibull with shape {self.hazard.shape:g} and log scale "
            f"{in_words(self.hazard.coefficients)}.{about_target(self.hazard.event_rate)}",
            f"The correlation is {self.within.structure} within the marker, and "
            f"{self.cross.structure} with the event: {values}.",
        ]
