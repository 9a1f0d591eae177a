"""The competing-risks mixture model of Elashoff, Li and Li (2007), as users call it."""

from collections.abc import Mapping, Sequence

from jmsim.components.covariances import Covariance
from jmsim.fitting.model import Model, Source, Sources, checked_spec, keywords_of
from jmsim.postfit.results import Results, with_warnings
from jmsim.specs.base import ErrorOrDrop
from jmsim.specs.fit_options import Intervals, StandardErrors
from jmsim.specs.models import MixtureSpec


class MixtureModel(Model):
    """Linear mixed models joined to competing risks: first the cause, then that cause's hazard.

    For a subject whose markers have the random effects U, and causes k = 1, ..., g::

        log(P(cause k) / P(cause g)) = w'alpha_k + theta_k'U
        h(t | cause k)               = h0_k(t) exp(x(t)'gamma_k + nu_k'U)

    These hazards are conditional on the cause, and so are not cause-specific hazards.

    Parameters
    ----------
    data, survival_data, id, time
        As for `JointModel`.
    longitudinal : str, or a list or dict of str
        An R formula for each marker's mean, such as ``"log(bili) ~ year + trt"``. A dict names the
        markers; otherwise each is called after its column.
    survival : str
        ``"Surv(time, status) ~ covariates"``, where the status is 0 for censored, or the cause 1,
        2, ... For covariates that change in time, give `survival_data` a row for each interval and
        write ``Surv(start, stop, status)``.
    random : str, or a list or dict of str, default "~ 1"
        The terms that have random effects, for all markers or for each: ``"~ year"`` gives an
        intercept and a slope.
    covariance : {"unstructured", "diagonal", "by-marker"} or list of list of str
        Which random effects are correlated, as for `JointModel`. By default all are.
    cause : str, optional
        The formula of the cause probabilities, such as ``"~ age"``. The default has the covariates
        of `survival`.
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
    >>> model = jmsim.MixtureModel(
    ...     jmsim.load_dataset("pbc"),
    ...     time="year",
    ...     longitudinal="log(bili) ~ year",
    ...     survival="Surv(years, status) ~ age",
    ... )
    >>> model
    <MixtureModel: 312 subjects; bili>
    """

    def __init__(
        self,
        data: Sources,
        survival_data: Source | None = None,
        *,
        longitudinal: str | Mapping[str, str] | Sequence[str],
        survival: str,
        random: str | Mapping[str, str] | Sequence[str] = "~ 1",
        covariance: Covariance = "unstructured",
        cause: str | None = None,
        id: str = "id",
        time: str = "time",
        after_event: ErrorOrDrop = "error",
        missing_covariates: ErrorOrDrop = "error",
    ) -> None:
        arguments = keywords_of(locals())
        super().__init__(checked_spec(MixtureSpec, "MixtureModel", arguments), data, survival_data)

    def fit(
        self,
        se: StandardErrors = "observed",
        *,
        starts: int | None = None,
        intervals: Intervals = "transformed",
        bootstrap: int = 0,
        seed: int | None = None,
        max_iterations: int = 1000,
        threads: int | None = None,
        progress: bool = True,
    ) -> Results:
        """Estimate the model by maximum likelihood.

        Parameters
        ----------
        se : {"observed", "robust", "empirical", "none"}, default "observed"
            The standard errors come from the observed information, the sandwich estimator clustered
            by subject, or the empirical information of Elashoff, Li and Li (2007).
        starts : int, optional
            The likelihood can have several modes. The highest from this many starts is kept.
            The default is 10, or 3 for more than 2,000 subjects.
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
        >>> model.fit().params.filter(like="survival").round(3)
        survival:1:age    0.059
        survival:2:age    0.042
        Name: estimate, dtype: float64
        """
        arguments = keywords_of(locals())
        return with_warnings(Results.from_model(self, self.checked_options(arguments)))
