"""The joint model, as users call it."""

from collections.abc import Mapping, Sequence
from typing import Any

from jmsim.components.associations import AssociationName, Part
from jmsim.components.baselines import BaselineName
from jmsim.components.covariances import Covariance
from jmsim.components.families import FamilyName
from jmsim.fitting.model import Model, Source, Sources, checked_spec, keywords_of
from jmsim.postfit.results import Results, with_warnings
from jmsim.specs.base import ErrorOrDrop
from jmsim.specs.fit_options import Algorithm, Intervals, JointStandardErrors
from jmsim.specs.markers import PredictorFormula
from jmsim.specs.models import JointSpec
from jmsim.specs.processes import ClockName, TimeScale
from jmsim.structure.population import Entry

_OfMarker = AssociationName | str | Sequence[AssociationName | str]
_OfCause = _OfMarker | Mapping[str, _OfMarker]
_Knots = int | Sequence[float] | None


class JointModel(Model):
    """Mixed models for any number of markers, joined to proportional hazards.

    For marker k of a subject with random effects b ~ N(0, D), and for its event::

        y_k(t) = m_k(t) + normal error,  m_k(t) = x_k(t)'beta_k + z_k(t)'b_k
        h(t)   = h0(t) exp(w(t)'gamma + the sum over k of alpha_k m_k(t))

    A marker of another `family` has m_k(t) as its linear predictor, such as the log of its mean.
    The hazard above is that of ``trajectory="whole"``, as in R's JM and JMbayes2. By default only
    the random part z(t)'b of a marker enters the hazard, as in joineRML. The events may be
    recurrent, transitions between states, or interval-censored, and their hazards may share a
    frailty. Creating the model checks the data, and `fit` estimates the parameters.

    Parameters
    ----------
    data : DataFrame, path, or a list or dict of them
        A row for each visit, or one such table for each marker. A path may be of a CSV, Excel,
        Parquet, Stata, SAS, SPSS or R file.
    survival_data : DataFrame or path, optional
        A row for each subject, or start-stop rows. It is not needed when `data` has those columns.
    longitudinal : str, or a list or dict of str, optional
        An R formula for each marker's mean, such as ``"log(bili) ~ year + trt"``. A dict names the
        markers; otherwise each is called after its column. Without a marker, the model is a
        survival or frailty model, and `data` holds the survival rows.
    survival : str, or a dict of str
        ``"Surv(time, status) ~ covariates"``. The status is 0/1, or a condition such as
        ``status == 2``. ``Surv(start, stop, status)`` gives delayed entry and time-dependent
        covariates, and ``+ strata(centre)`` a baseline for each centre. For competing risks, a dict
        maps each cause's name to its formula. ``arm:tt(log(time))`` is an effect that changes with
        time. ``Surv(left, right, type = "interval2")`` is an interval-censored time, which needs a
        parametric or spline baseline. R's types "interval" and "left" also work.
        ``visits() ~ covariates`` takes the visits themselves as recurrent events.
    random : str, or a list or dict of str, default "~ 1"
        The terms that have random effects, for all markers or for each: ``"~ year"`` gives an
        intercept and a slope. With ``"~ year || id"`` each is independent of all other effects.
    covariance : {"unstructured", "diagonal", "by-marker"} or list of list of str
        The structure of D. The default, "unstructured", correlates all random effects. "diagonal"
        makes them independent, and "by-marker" correlates only effects of the same marker. A list
        gives the blocks of a block-diagonal matrix. A block lists markers and single effects, as in
        ``[["bili", "albumin"]]``. The effects of a marker that are in no listed block form a
        further block. A frailty is independent of the markers unless a block has both, as in
        ``[["bili", "frailty"]]``.
    family : str, or a list or dict of str, default "normal"
        For all markers or for each: "normal", "binary", "poisson", "negative-binomial",
        "generalised-poisson", "gamma", "beta", "ordinal", "t", "binomial", "hurdle-lognormal",
        "hurdle-poisson" or "hurdle-negative-binomial". A count's formula may have an ``offset()``.
        A binomial marker is written ``cbind(successes, failures)``.
    detection_limits : dict, optional
        The "lower" and "upper" detection limits of normal markers, by marker, such as
        ``{"rna": {"lower": "log(50)"}}``. A model's only marker need not be named.
    log_sd : str or dict of str, optional
        A formula for the log residual SD of a normal or hurdle-lognormal marker. With
        ``"~ trt + (1 | id)"`` each subject has its own SD. A dict gives a formula by marker, and a
        single formula serves every marker that can take it.
    log_scale : str or dict of str, optional
        A formula for the log scale of a t marker.
    log_size : str or dict of str, optional
        A formula for the log size of a negative binomial marker.
    log_shape : str or dict of str, optional
        A formula for the log shape of a gamma marker.
    log_precision : str or dict of str, optional
        A formula for the log precision of a beta marker.
    log_dispersion : str or dict of str, optional
        A formula for log(1 + dispersion) of a generalised Poisson marker.
    zero : str or dict of str, optional
        A formula for a hurdle marker's log odds of a zero. The default is ``"~ 1"``.
    trajectory : {"random", "whole"}, default "random"
        Whether the hazard depends on a marker's random part z(t)'b, or on all of m(t). Most
        analyses should use "whole".
    association : {"value", "slope", "area", "average", "shared"}, a list of them, or a dict
        The feature of a trajectory that enters the hazard: its current "value" (the default), its
        "slope", the "area" under it from time 0, or its "average" since time 0. With "shared", each
        random effect enters with a separate coefficient. Write ``"value(lag=1)"`` for a lag,
        ``"area(window=2)"`` for a window, and ``"value:drug"`` for an interaction. A dict is by
        marker, by cause, or by cause and then marker. ``[]`` means no association. ``"log_sd"``,
        ``"zero"`` and the like put that linear predictor in the hazard, and ``"sd"`` is the
        within-subject SD. ``"expit(value)"`` and ``"exp(value)"`` are transformed, and so give a
        binary marker's probability or a count's mean. ``"sd"`` and the transformed associations
        need ``trajectory="whole"``.
    baseline : {"unspecified", "weibull", "gompertz", "exponential", "piecewise", "spline"}
        The default has a jump at each event time, as in Cox's model. A dict gives one by cause.
    knots : int or list of float, optional
        The knots of a piecewise or spline baseline, or the number to put at quantiles of the event
        times (by default up to 5). A dict gives them by cause.
    entry : {"truncated", "conditional"}, default "truncated"
        The likelihood under delayed entry (left truncation). With "truncated" the random effects
        are normal in the population at time 0, and with "conditional" they are normal among those
        who entered. "conditional" suits age as the time scale.
    recurrent : {"calendar", "gap"}, or a dict of them by cause, optional
        The causes that can recur. The baseline hazard is a function of the time since 0
        ("calendar") or since the last such event ("gap"). The other causes are terminal. Give a
        start-stop row up to each event, in the time since 0. The covariate ``previous``, or
        ``previous_flare`` for a named cause, counts earlier events.
    frailty : bool, str or list of str, optional
        The causes whose log hazards have a normal frailty. The frailty's coefficient (its loading)
        is 1 in the first cause, and is estimated in the others. By default, all causes share a
        frailty if any cause is recurrent.
    transitions : dict, optional
        By cause, its two states, as in ``{"illness": "healthy -> ill"}``. Subjects start in the
        first state that is named, or in that of a column ``istate``.
    clock : {"forward", "reset"}, or a dict of them by cause, default "forward"
        Whether a transition's baseline hazard is a function of the time since 0, or of the time
        since entering the state.
    id : str, default "id"
        The column of subject ids.
    time : str, default "time"
        The column of visit times, in the unit of the event times.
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
    >>> model = jmsim.JointModel(
    ...     jmsim.load_dataset("pbc"),
    ...     time="year",
    ...     longitudinal="log(bili) ~ year",
    ...     random="~ year",
    ...     survival="Surv(years, status == 2) ~ age",
    ... )
    >>> model.fit().hazard_ratios().round(2)
                            hazard_ratio  ci_low  ci_high  p_value
    survival:age                    1.06    1.05     1.08      0.0
    association:bili:value          3.82    3.13     4.66      0.0
    """

    def __init__(
        self,
        data: Sources,
        survival_data: Source | None = None,
        *,
        longitudinal: str | Mapping[str, str] | Sequence[str] = (),
        survival: str | Mapping[str, str],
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
        trajectory: Part | None = None,
        association: _OfCause | Mapping[str, _OfCause] = "value",
        baseline: BaselineName | Mapping[str, BaselineName] = "unspecified",
        knots: _Knots | Mapping[str, _Knots] = None,
        entry: Entry = "truncated",
        recurrent: TimeScale | Mapping[str, TimeScale] | None = None,
        frailty: bool | str | Sequence[str] | None = None,
        transitions: Mapping[str, str] | None = None,
        clock: ClockName | Mapping[str, ClockName] = "forward",
        id: str = "id",
        time: str = "time",
        after_event: ErrorOrDrop = "error",
        missing_covariates: ErrorOrDrop = "error",
    ) -> None:
        arguments = keywords_of(locals()) | {
            "detection_limits": detection_limits or {},
            "transitions": transitions or {},
        }
        if trajectory is None:  # Stating either silences a notice.
            del arguments["trajectory"]
        super().__init__(checked_spec(JointSpec, "JointModel", arguments), data, survival_data)

    def fit(
        self,
        se: JointStandardErrors = "observed",
        *,
        algorithm: Algorithm = "quadrature",
        mcem: Mapping[str, Any] | None = None,
        start: Mapping[str, float] | None = None,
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
        se : {"observed", "robust", "empirical", "empirical-centred", "none"}, default "observed"
            "observed" uses the observed information, and "robust" the sandwich estimator clustered
            by subject. "empirical" uses joineRML's empirical information, and "empirical-centred"
            that of Elashoff, Li and Li (2007). For a model that joineRML cannot fit, "empirical"
            means "empirical-centred".
        algorithm : {"quadrature", "mcem", "laplace"}, default "quadrature"
            Quadrature is deterministic, and finds the maximum that Monte Carlo EM approaches. Monte
            Carlo EM ("mcem") fits only the models of joineRML. "laplace" is gmvjoint's
            approximation, which is biased and has only empirical SEs.
        mcem : dict, optional
            Settings of Monte Carlo EM: update, draws, max_draws, growth, burn_in, stopping,
            relative_tolerance, relative_offset, absolute_tolerance and small.
        start : dict, optional
            Starting values for any of the parameters, by name.
        intervals : {"transformed", "plain"}, default "transformed"
            Wald intervals of variances, SDs and shapes are formed on the log scale, and those of
            correlations on Fisher's z. A "plain" interval is the estimate plus or minus 1.96 SEs.
        bootstrap : int, default 0
            The number of bootstrap resamples. If it is above 0, the fit has bootstrap SEs and
            percentile intervals.
        seed : int, optional
            The seed of the bootstrap and of Monte Carlo EM. The default is 0.
        max_iterations : int, default 1000
            A fit that needs more iterations stops, and warns that it has not converged.
        threads : int, optional
            The default is all cores. The result does not depend on their number.
        progress : bool, default True
            Whether to show progress once a fit has taken three seconds.

        Returns
        -------
        Results
            A fit that does not converge is also returned, with a `FitWarning` that says what to
            try.

        Examples
        --------
        >>> model.fit(se="empirical").bse[["survival:age", "association:bili:value"]].round(3)
        survival:age              0.006
        association:bili:value    0.080
        Name: std_error, dtype: float64
        """
        arguments = keywords_of(locals()) | {"start": None if start is None else dict(start)}
        return with_warnings(Results.from_model(self, self.checked_options(arguments)))
