"""The linear mixed model alone, as users call it."""

from collections.abc import Mapping, Sequence

from jmsim.components.covariances import Covariance
from jmsim.components.families import FamilyName
from jmsim.fitting.model import Model, Source, Sources, checked_spec, keywords_of
from jmsim.postfit.results import Results, with_warnings
from jmsim.specs.base import ErrorOrDrop
from jmsim.specs.fit_options import Intervals, StandardErrors
from jmsim.specs.markers import PredictorFormula
from jmsim.specs.models import MixedSpec


class MixedModel(Model):
    """Mixed models for any number of markers, with no model for the event.

    For marker k of a subject with random effects b ~ N(0, D)::

        y_k(t) = x_k(t)'beta_k + z_k(t)'b_k + normal error

    A marker of another `family` has x(t)'beta + z(t)'b as its linear predictor.

    Parameters
    ----------
    data : DataFrame, path, or a list or dict of them
        A row for each visit, or one such table for each marker.
    survival_data : DataFrame or path, optional
        A row for each subject, for covariates that `data` lacks.
    longitudinal : str, or a list or dict of str
        An R formula for each marker's mean, such as ``"log(bili) ~ year + trt"``.
    random : str, or a list or dict of str, default "~ 1"
        The terms that have random effects, for all markers or for each.
    covariance : {"unstructured", "diagonal", "by-marker"} or list of list of str
        Which random effects are correlated, as for `JointModel`. By default all are.
    family : str, or a list or dict of str, default "normal"
        For all markers or for each: "normal", "binary", "poisson", "negative-binomial",
        "generalised-poisson", "gamma", "beta", "ordinal", "t", "binomial", "hurdle-lognormal",
        "hurdle-poisson" or "hurdle-negative-binomial". A count's formula may have an ``offset()``.
        A binomial marker is written ``cbind(successes, failures)``.
    detection_limits : dict, optional
        The "lower" and "upper" detection limits of normal markers, by marker, such as
        ``{"rna": {"lower": "log(50)"}}``.
    log_sd, log_scale, log_size, log_shape, log_precision, log_dispersion, zero : optional
        Formulas for a marker's dispersion and for a hurdle's zeros, as for `JointModel`.
    id : str, default "id"
        The column of subject ids.
    time : str, default "time"
        The column of visit times.
    missing_covariates : {"error", "drop"}, default "error"
        With "drop", a subject with a missing covariate is left out.

    Examples
    --------
    >>> model = jmsim.MixedModel(
    ...     jmsim.load_dataset("pbc"), time="year", longitudinal="log(bili) ~ year", random="~ year"
    ... )
    >>> model.fit().params.round(3).head(2)
    longitudinal:bili:Intercept    0.496
    longitudinal:bili:year         0.177
    Name: estimate, dtype: float64
    """

    def __init__(
        self,
        data: Sources,
        survival_data: Source | None = None,
        *,
        longitudinal: str | Mapping[str, str] | Sequence[str],
        random: str | Mapping[str, str] | Sequence[str] = "~ 1",
        covariance: Covariance = "unstructured",
        family: FamilyName | Sequence[FamilyName] | Mapping[str, FamilyName] = "normal",
        detection_limits: Mapping[str, Mapping[str, float | str] | float | str] | None = None,
        log_sd: PredictorFormula = None,
        log_scale: PredictorFormula = None,
        log_size: PredictorFormula = None,
        log_shape: PredictorFormula = None,
        log_precision: PredictorFormula = None,
        log_dispersion: PredictorFormula = None,
        zero: PredictorFormula = None,
        id: str = "id",
        time: str = "time",
        missing_covariates: ErrorOrDrop = "error",
    ) -> None:
        arguments = keywords_of(locals()) | {"detection_limits": detection_limits or {}}
        super().__init__(checked_spec(MixedSpec, "MixedModel", arguments), data, survival_data)

    def fit(
        self,
        se: StandardErrors = "observed",
        *,
        reml: bool = False,
        intervals: Intervals = "transformed",
        bootstrap: int = 0,
        seed: int | None = None,
        max_iterations: int = 1000,
        threads: int | None = None,
        progress: bool = True,
    ) -> Results:
        """Estimate the model by maximum likelihood, or by REML.

        Parameters
        ----------
        se : {"observed", "robust", "empirical", "none"}, default "observed"
            The standard errors come from the observed information, the sandwich estimator clustered
            by subject, or the empirical information. REML takes only "observed" and "none".
        reml : bool, default False
            Restricted maximum likelihood, which nlme and lme4 use by default. Its log-likelihood
            and AIC are comparable only between models with the same fixed effects.
        intervals : {"transformed", "plain"}, default "transformed"
            Whether intervals of variances are formed on the log scale.
        bootstrap, seed, max_iterations, threads, progress
            As for `JointModel.fit`.

        Returns
        -------
        Results

        Examples
        --------
        >>> round(model.fit(reml=True).llf, 1)
        -1531.4
        """
        arguments = keywords_of(locals())
        return with_warnings(Results.from_model(self, self.checked_options(arguments)))
