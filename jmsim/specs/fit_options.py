"""The arguments of `.fit()`, which are also the key `fit` of a model file."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from jmsim.data.documents import Spec, problem
from jmsim.errors import InputError

StandardErrors = Literal["observed", "robust", "empirical", "none"]
JointStandardErrors = Literal["observed", "robust", "empirical", "empirical-centred", "none"]
Intervals = Literal["transformed", "plain"]
Algorithm = Literal["quadrature", "mcem", "laplace"]
CopulaAlgorithm = Literal["quasi-newton", "nelder-mead"]


class FitOptions(Spec):
    """The arguments of `.fit()`."""

    se: StandardErrors = "observed"
    """`robust` is the sandwich, by subject."""
    intervals: Intervals = "transformed"
    """Wald intervals on the log scale for variances, SDs and shapes, and on Fisher's z for
    correlations; or `plain` ones, which are the estimate plus or minus 1.96 SEs."""
    bootstrap: Annotated[int, Field(ge=0, le=100_000)] = 0
    """Take SEs and percentile intervals from this many resamples of the subjects."""
    seed: NonNegativeInt | None = None
    """For anything random. The default is 0, or in a study the replicate's own seed."""
    max_iterations: PositiveInt = 1000
    threads: PositiveInt | None = None
    progress: bool = True

    @property
    def kind_of_errors(self) -> str:
        return self.se


class Mcem(Spec):
    """Monte Carlo EM. The defaults are those of Hickey et al. (2018), for K markers."""

    update: Literal["newton", "gauss-newton"] = "newton"
    draws: Annotated[int, Field(ge=2)] | None = None
    """The first Monte Carlo size; 100 K."""
    max_draws: PositiveInt = 20_000
    growth: PositiveInt = 3
    """When the size N grows, it grows by N / growth."""
    burn_in: NonNegativeInt | None = None
    """Iterations before the size may grow or the run may stop; 100 K."""
    stopping: Literal["mixed", "relative", "absolute"] = "mixed"
    relative_tolerance: PositiveFloat = 0.005
    relative_offset: PositiveFloat = 0.001
    absolute_tolerance: PositiveFloat = 0.005
    small: PositiveFloat = 0.1
    """The mixed rule is absolute for parameters smaller than this, and relative for the rest."""


class JointOptions(FitOptions):
    se: JointStandardErrors = "observed"  # type: ignore[assignment]
    """`empirical` is Hickey et al.'s. `empirical-centred` is Elashoff et al.'s."""
    algorithm: Algorithm = "quadrature"
    """`laplace` replaces each posterior by a normal at its mode, as gmvjoint does. It is biased."""
    mcem: Mcem = Mcem()
    start: dict[str, float] = Field(default_factory=dict)
    """Starting values for any parameters, by name."""

    @model_validator(mode="after")
    def _check_laplace(self) -> Self:
        if (self.algorithm, self.se) == ("laplace", "robust"):
            raise problem(
                "algorithm: laplace maximises no likelihood, so it has no robust SEs.", "se"
            )
        return self

    @property
    def kind_of_errors(self) -> str:
        """The normal approximation maximises nothing, so it has no curvature."""
        return "empirical" if (self.algorithm, self.se) == ("laplace", "observed") else self.se


class MixedOptions(FitOptions):
    reml: bool = False
    """Restricted maximum likelihood, which nlme and lme4 use by default."""

    @model_validator(mode="after")
    def _check_reml(self) -> Self:
        if self.reml and self.se in ("empirical", "robust"):
            raise problem(
                f"the REML likelihood is not a sum over subjects, so it has no {self.se} SEs.", "se"
            )
        return self


class MultistartOptions(FitOptions):
    starts: Annotated[int, Field(ge=1, le=1000)] | None = None
    """Keep the highest maximum of this many starts. All but the first are random. Where the
    likelihood can have several modes, the default is 10, or 3 beyond 2,000 subjects."""


class TrueStart(dict[str, float]):
    """All the true values of a scenario, of which a fit takes those that it has."""


class WithStart(FitOptions):
    start: Literal["truth"] | dict[str, float] = Field(default_factory=dict)
    """Starting values for any parameters by name, or in a study the design's true values."""

    def given_start(self, names: list[str]) -> dict[str, float]:
        """For a model whose parameters have these names."""
        if self.start == "truth":
            raise InputError("start: truth needs a study's design. Give the values by name.")
        if isinstance(self.start, TrueStart):
            return {name: value for name, value in self.start.items() if name in names}
        return self.start


class CopulaOptions(WithStart, MultistartOptions):
    algorithm: CopulaAlgorithm = "quasi-newton"
    """`nelder-mead` is the default of R's optim, and stops after `max_iterations` evaluations. It
    is for reproducing what was fitted so, and seldom reaches the maximum."""


class FrailtyOptions(WithStart):
    """Parameters without a `start` begin at 0, and the variance at 1."""

    se: Literal["empirical", "none"] = "empirical"
    tolerance: PositiveFloat = 1e-4

    @property
    def cap_in_words(self) -> str:
        return f"The ECM hit its cap of {self.max_iterations} iterations"


class CoxOptions(FitOptions):
    se: Literal["observed", "robust", "none"] = "observed"
    ties: Literal["breslow", "efron"] = "breslow"
    """The rule for tied event times. R's coxph uses Efron's by default."""


class KaplanMeierOptions(FitOptions):
    se: Literal["observed", "robust", "none"] = "observed"
    """Both are Greenwood's, which rest on no model."""
