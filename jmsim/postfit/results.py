"""The results of any model. Names follow statsmodels, and every number comes from `tidy()`."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmsim.data.documents import checked
from jmsim.errors import FitWarning, NotInThisFit, counted, notices
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.plots import of_estimates
from jmsim.postfit import inference, printing
from jmsim.postfit.accuracy_methods import AccuracyMethods
from jmsim.postfit.baseline_methods import BaselineMethods
from jmsim.postfit.check_methods import CheckMethods
from jmsim.postfit.marginal_methods import MarginalMethods
from jmsim.postfit.paper_table.build import TableChoices, paper_table
from jmsim.postfit.paper_table.formats import PaperTable
from jmsim.postfit.parameter_methods import ParameterMethods
from jmsim.postfit.prediction_methods import PredictionMethods
from jmsim.postfit.saving.files import SavedFit, read_fit, write_fit
from jmsim.postfit.time_varying_methods import TimeVaryingMethods
from jmsim.prediction.levels import alpha_of, checked_level, chosen_alpha
from jmsim.specs.fit_options import FitOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jmsim.designs.base import Design


class Results(
    ParameterMethods,
    BaselineMethods,
    PredictionMethods,
    AccuracyMethods,
    CheckMethods,
    MarginalMethods,
    TimeVaryingMethods,
):
    """What a model's `fit` returns.

    A parameter's name is component:outcome:term, without the outcome where there is none:
    ``longitudinal:bili:year``, ``survival:age``, ``association:bili:value``.

    Attributes
    ----------
    model
        The model that was fitted.
    converged : bool
        Whether the fit reached a maximum.
    warnings : list of str
        The messages of the fit's warnings.
    llf : float
        The log-likelihood.
    aic : float
        Akaike's information criterion.
    bic : float
        The Bayesian information criterion.
    hqic : float
        Hannan and Quinn's information criterion.
    hq : float
        Zhang et al.'s version of `hqic`, whose penalty does not count the parameters.
    n_subjects : int
    n_events : int
    n_iterations : int
    integration_error : float or None
        With non-normal markers, the error of the approximate integral. A check integrates over all
        the random effects, and this is the distance in SEs from the approximate maximum to the
        maximum under that check. The reported estimates are corrected for any error that matters.

    Examples
    --------
    The examples of the methods go on from this one.

    >>> pbc = jmsim.load_dataset("pbc")
    >>> fit = jmsim.JointModel(
    ...     pbc,
    ...     time="year",
    ...     longitudinal="log(bili) ~ year + trt",
    ...     random="~ year",
    ...     survival="Surv(years, status == 2) ~ age + trt",
    ... ).fit()
    >>> fit.converged, fit.n_subjects, fit.n_events, round(fit.llf, 1)
    (True, 312, 140, -2244.7)
    """

    def __init__(self, model: Model, estimate: Estimate, options: FitOptions) -> None:
        self.model = model
        self.raw_estimate = estimate
        self.options = options
        self.converged: bool = bool(estimate.converged)
        self.n_iterations: int = estimate.iterations
        self.n_subjects: int = model.n_subjects
        self.n_events: int = model.n_events
        self.warnings: list[str] = [*filter(None, [estimate.failure]), *estimate.notes]
        check = estimate.integration
        self.integration_error: float | None = check.error if check else None
        criteria = inference.criteria(estimate)
        self.llf = criteria["loglik"]
        self.aic = criteria["aic"]
        self.bic = criteria["bic"]
        self.hqic = criteria["hqic"]
        self.hq = criteria["hq"]

    @classmethod
    def from_model(cls, model: Model, options: FitOptions) -> "Results":
        """Internal: fit without issuing warnings. They are in `warnings` all the same."""
        return cls(model, model.estimate(options), options)

    def summary(
        self, alpha: float | None = None, *, level: float | None = None
    ) -> printing.Summary:
        """The fit in words and tables, to print or to show in a notebook.

        Parameters
        ----------
        alpha, level : float, optional
            Give `alpha` or `level`, but not both. The intervals have the level 1 - alpha, which by
            default is 0.95.

        Returns
        -------
        Summary

        Examples
        --------
        >>> print(fit.summary())  # doctest: +ELLIPSIS
        Joint model
          Subjects:        312
          Events:          140
        ...
        """
        alpha = chosen_alpha(alpha, level)
        return printing.Summary(
            title=self.model.title,
            facts=self.model.saved_facts
            or printing.facts(self.model, self.raw_estimate, self.options),
            table=self._tidy(alpha),
            level=1 - alpha,
            warnings=self.warnings,
        )

    def table(
        self,
        components: str | Sequence[str] | None = None,
        *,
        hazard_ratios: bool = True,
        digits: int | None = None,
        level: float = 0.95,
        labels: Mapping[str, str] | None = None,
        title: str | None = None,
    ) -> PaperTable:
        """The table for a paper: estimates, intervals and p-values, with the reference levels.

        Parameters
        ----------
        components : str or list of str, optional
            The components to show, such as "survival" and "association". The default is all but
            "residual", "baseline" and "covariance".
        hazard_ratios : bool, default True
            Whether to give a hazard's terms as hazard ratios, and not as their logarithms.
        digits : int, optional
            Decimals of the estimates and limits. The default is 2, and more in a row whose
            interval is too narrow for that. P-values have 3.
        level : float, default 0.95
            The confidence level. After a bootstrap they are percentile intervals.
        labels : dict, optional
            Labels to print in place of names. A key is the name of a variable, a factor's level
            such as "sex[f]", a marker, a cause, or a whole term or parameter.
        title : str, optional
            The default is the kind of model.

        Returns
        -------
        PaperTable
            It prints as text, and shows as a table in a notebook. Its `to_latex`, `to_html`,
            `to_markdown` and `to_csv` each return the text, and write it to a `path` if given one.

        Examples
        --------
        >>> table = fit.table("survival", labels={"age": "Age, per year"})
        >>> print(table.to_csv("table.csv"), end="")
        Submodel,Term,Hazard ratio,95% CI low,95% CI high,p-value
        Survival submodel,"Age, per year",1.065,1.046,1.083,<0.001
        Survival submodel,trt,0.83,0.52,1.33,0.446
        Note: 312 subjects and 140 events.,,,,,
        """
        level = checked_level(level)
        choices = TableChoices(components, hazard_ratios, digits, level, labels, title)
        tidy = self._tidy(alpha_of(level))
        return paper_table(self.model, self.raw_estimate, tidy, self.warnings, choices)

    def __repr__(self) -> str:
        counts = [counted(self.n_subjects, "subject")]
        if self.model.codings.hazards:
            counts.append(counted(self.n_events, "event"))
        counts.append(counted(len(self.raw_estimate.values), "parameter"))
        state = "converged" if self.converged else "NOT converged"
        if self.warnings:
            state += f", with {counted(len(self.warnings), 'warning')}"
        return f"<Results: {self.model.title}; {', '.join(counts)}; {state}>"

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html()

    def random_effects(self) -> pd.DataFrame:
        """Each subject's posterior mean and SD of each effect, given its markers and outcome.

        Returns
        -------
        DataFrame
            With the columns id, term, estimate and std_error.

        Examples
        --------
        >>> fit.random_effects().head(2).round(2)
           id            term  estimate  std_error
        0   1  bili.Intercept      2.21       0.23
        1   1       bili.year      0.21       0.16
        """
        names = self._effect_names
        assert self.raw_estimate.random_effects is not None
        means, sds = self.raw_estimate.random_effects()
        ids = self.model.data.ids
        labels = {"id": np.repeat(ids, len(names)), "term": np.tile(names, len(ids))}
        return pd.DataFrame(labels | {"estimate": means.ravel(), "std_error": sds.ravel()})

    def plot_random_effects(self, level: float = 0.95) -> "Sequence[Axes]":
        """Draw a caterpillar plot of each random effect.

        Parameters
        ----------
        level : float, default 0.95
            The level of each subject's interval.

        Returns
        -------
        list of matplotlib Axes

        Examples
        --------
        >>> [ax.get_xlabel() for ax in fit.plot_random_effects()]
        ['bili.Intercept', 'bili.year']
        """
        return of_estimates.caterpillars(self.random_effects(), checked_level(level))

    def bootstrap(
        self,
        samples: int = 200,
        *,
        seed: int = 0,
        threads: int | None = None,
        progress: bool = True,
    ) -> "Results":
        """The same estimates, with SEs and percentile intervals from resampled subjects.

        Parameters
        ----------
        samples : int, default 200
            Resamples whose fits fail are counted in `warnings`, and left out.
        seed : int, default 0
            The same seed gives the same result, with any number of threads.
        threads : int, optional
            The default is all cores.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        Results

        Examples
        --------
        >>> print(fit.bootstrap(20, seed=1).bse["survival:age"].round(2))
        0.01
        """
        given = {"bootstrap": samples, "seed": seed, "threads": threads, "progress": progress}
        changes = checked(FitOptions, "bootstrap()", given).model_dump(include=set(given))
        options = self.options.model_copy(update=changes)
        estimate = self.model.bootstrapped(self.raw_estimate, options)
        return with_warnings(Results(self.model, estimate, options))

    @property
    def bootstrap_estimates(self) -> pd.DataFrame:
        """A row for each resample of a bootstrap. A fit that failed is a row of NaN.

        Examples
        --------
        >>> fit.bootstrap(5).bootstrap_estimates.shape
        (5, 10)
        """
        resamples = self.raw_estimate.resamples
        if resamples is None:
            raise NotInThisFit("This fit has no bootstrap. Call .bootstrap() for one that has.")
        return pd.DataFrame(resamples[:, self._order], columns=self.params.index)

    def refit(self, **changes: Any) -> "Results":
        """Fit again with some arguments changed.

        Parameters
        ----------
        **changes
            Any of the model's arguments, or those of its `fit`.

        Returns
        -------
        Results

        Examples
        --------
        >>> simpler = fit.refit(random="~ 1", se="none")
        >>> round(simpler.aic - fit.aic)
        769
        """
        arguments = self.options.model_dump(exclude_unset=True) | changes.pop("fit", {})
        for name in type(self.options).model_fields.keys() & changes.keys():
            arguments[name] = changes.pop(name)
        model = self.model.changed(changes) if changes else self.model
        return with_warnings(Results.from_model(model, model.checked_options(arguments)))

    def save(self, path: str | Path, *, data: bool = False) -> None:
        """Write the fit to a file, which `jmsim.load_fit` opens in this release or any later one.

        The file is JSON. By default it has no subject's id, measurements or covariates. It does
        have the formulas' factor levels and knots, each numeric column's range in round numbers,
        and the event times at which an unspecified baseline jumps.

        Parameters
        ----------
        path : str or Path
            An earlier saved fit at this path is replaced. Any other file is never overwritten.
        data : bool, default False
            Also keep the columns that the model uses, so that every method works after loading.

        Examples
        --------
        >>> fit.save("fit.json")
        >>> jmsim.load_fit("fit.json").params.equals(fit.params)
        True
        """
        saved = SavedFit(self.model, self.raw_estimate, self.options, self.summary().facts)
        write_fit(saved, Path(path).expanduser(), with_data=data)

    def design(self, **changes: Any) -> "Design":
        """A design that simulates new trials like these data, with the estimates as true values.

        Covariates are resampled from the subjects. The time is called "time", and a marker is on
        the scale of its formula. The design's `assumed` lists its assumptions about the visits, the
        censoring and the baseline.

        Parameters
        ----------
        **changes
            Any of the design's keys, such as `subjects`. Mappings merge key by key, and None
            removes a key.

        Returns
        -------
        JointDesign, MixtureDesign or CopulaDesign

        Examples
        --------
        >>> trial = fit.design(subjects=500, hazard={"coefficients": {"trt": -0.4}})
        >>> trial.truth["survival:trt"], len(trial.simulate(seed=1)[1])
        (-0.4, 500)
        """
        from jmsim.postfit.design_of_fit.design import design_of

        return design_of(self.model, self.raw_estimate, changes)

    @property
    def trace(self) -> pd.DataFrame:
        """Monte Carlo EM's parameters and number of draws at each iteration.

        Examples
        --------
        >>> chain = fit.refit(algorithm="mcem", mcem={"burn_in": 5, "stopping": "absolute"})
        >>> chain.trace["draws"].head(3).tolist()
        [0, 100, 100]
        """
        if self.raw_estimate.trace is None:
            raise NotInThisFit("Only a fit with algorithm='mcem' has a trace.")
        values, draws = self.raw_estimate.trace
        trace = pd.DataFrame(values[:, self._order], columns=self.params.index)
        return trace.assign(draws=draws).rename_axis("iteration")

    def plot_trace(self, component: str | None = None) -> "Sequence[Axes]":
        """Draw Monte Carlo EM's path, with a panel for each parameter.

        Parameters
        ----------
        component : str, optional
            Only the parameters of this component, such as "association".

        Returns
        -------
        list of matplotlib Axes

        Examples
        --------
        >>> chain = fit.refit(algorithm="mcem", mcem={"burn_in": 5, "stopping": "absolute"})
        >>> [ax.get_title() for ax in chain.plot_trace("survival")]
        ['survival:age', 'survival:trt']
        """
        trace = self.trace
        components = [*self.tidy()["component"], "draws"]
        return of_estimates.trace(trace, components, component)


def with_warnings(results: Results) -> Results:
    """Issue a fit's warnings, from the line of the user's code that asked for the fit."""
    for message in results.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return results


def load_fit(path: str | Path) -> Results:
    """Open a fit that `Results.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Results
        If it was saved without its data, it has its parameters, tests and baselines, and it
        predicts and is scored for the rows that you give it.

    Examples
    --------
    >>> pbc = jmsim.load_dataset("pbc")
    >>> model = {"longitudinal": "log(bili) ~ year", "survival": "Surv(years, status == 2) ~ age"}
    >>> jmsim.JointModel(pbc, time="year", random="~ year", **model).fit().save("fit.json")
    >>> patient = {"year": [0, 1], "bili": [1.2, 2.5], "age": 55}
    >>> import pandas as pd
    >>> fit = jmsim.load_fit("fit.json")
    >>> print(fit.predict_survival([5], data=pd.DataFrame(patient))["survival"].round(1).item())
    0.7
    """
    saved = read_fit(Path(path).expanduser())
    fit = Results(saved.model, saved.estimate, saved.options)
    for caution in [*saved.model.cautions, *fit.warnings]:
        notices.warning("%s", caution)
    return fit
