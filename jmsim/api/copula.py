"""The copula joint model of Zhang, Charalambous and Foster (2022), as users call it."""

from collections.abc import Mapping

from jmsim.components.correlations import Cross, Within
from jmsim.fitting.model import Model, Source, Sources, checked_spec, keywords_of
from jmsim.postfit.results import Results, with_warnings
from jmsim.specs.base import ErrorOrDrop
from jmsim.specs.fit_options import CopulaAlgorithm, Intervals, StandardErrors
from jmsim.specs.models import CopulaSpec


class CopulaModel(Model):
    """A normal marker and a Weibull event time, joined by a Gaussian copula.

    The marker is x(t)'beta_1 plus errors, and the cumulative hazard is t^shape exp(w'beta_2). The
    errors and the event time's normal score are jointly normal. There are no random effects.

    Parameters
    ----------
    data, survival_data, id, time
        As for `JointModel`.
    longitudinal : str, or a dict with one str
        An R formula for the marker's mean, such as ``"cd4 ~ month + month:drug"``.
    survival : str
        ``"Surv(time, status) ~ covariates"``. The status is 0/1, or a condition such as
        ``status == 2``.
    within : {"exchangeable", "ar1", "ar1-index", "unstructured"}, default "exchangeable"
        The correlation among a subject's measurements. "ar1" decays with the gap in time, and
        "ar1-index" with the gap in visit number.
    cross : {"constant", "arma", "unstructured", "none"}, default "constant"
        The correlation of the measurements with the event time. "arma" is gamma rho^|horizon - t|.
    horizon : float, optional
        For "arma". The default is the last measurement time.
    after_event : {"error", "drop"}, default "error"
        What to do with measurements made after a subject's event or censoring.
    missing_covariates : {"error", "drop"}, default "error"
        With "drop", a subject with a missing covariate is left out of every submodel.

    Raises
    ------
    InputError
        If a formula, a setting or the data are wrong. One message lists every fault in the data.

    Examples
    --------
    >>> model = jmsim.CopulaModel(
    ...     jmsim.load_dataset("aids"),
    ...     time="month",
    ...     longitudinal="cd4 ~ month + month:drug",
    ...     survival="Surv(months, death) ~ drug",
    ... )
    >>> model
    <CopulaModel: 467 subjects; cd4>
    """

    def __init__(
        self,
        data: Sources,
        survival_data: Source | None = None,
        *,
        longitudinal: str | Mapping[str, str],
        survival: str,
        within: Within = "exchangeable",
        cross: Cross = "constant",
        horizon: float | None = None,
        id: str = "id",
        time: str = "time",
        after_event: ErrorOrDrop = "error",
        missing_covariates: ErrorOrDrop = "error",
    ) -> None:
        arguments = keywords_of(locals())
        super().__init__(checked_spec(CopulaSpec, "CopulaModel", arguments), data, survival_data)

    def fit(
        self,
        se: StandardErrors = "observed",
        *,
        starts: int | None = None,
        start: Mapping[str, float] | None = None,
        algorithm: CopulaAlgorithm = "quasi-newton",
        intervals: Intervals = "transformed",
        bootstrap: int = 0,
        seed: int | None = None,
        max_iterations: int = 1000,
        threads: int | None = None,
        progress: bool = True,
    ) -> Results:
        """Estimate the model by maximum likelihood, which has no integral to approximate.

        Parameters
        ----------
        se : {"observed", "robust", "empirical", "none"}, default "observed"
            The standard errors come from the observed information, the sandwich estimator clustered
            by subject, or the empirical information (the outer products of the subjects' scores).
        starts : int, optional
            The highest maximum from this many starts is kept. The default is one, but "arma"
            can have several modes: then 10, or 3 for more than 2,000 subjects.
        start : dict, optional
            Starting values for any parameters, by name.
        algorithm : {"quasi-newton", "nelder-mead"}, default "quasi-newton"
            "nelder-mead" is the default of R's optim, and stops after `max_iterations` evaluations.
            It seldom reaches the maximum, and is only for reproducing published fits.
        intervals : {"transformed", "plain"}, default "transformed"
            Wald intervals of variances, SDs and shapes are formed on the log scale, and those of
            correlations on Fisher's z. A "plain" interval is the estimate plus or minus 1.96 SEs.
        bootstrap, seed, max_iterations, threads, progress
            As for `JointModel.fit`.

        Returns
        -------
        Results
            A fit that does not converge is also returned, with a `FitWarning` that says what to
            try.

        Examples
        --------
        >>> model.fit().params.filter(like="copula").round(3)
        copula:rho_y     0.843
        copula:rho_ty    0.546
        Name: estimate, dtype: float64
        """
        arguments = keywords_of(locals())
        return with_warnings(Results.from_model(self, self.checked_options(arguments)))
