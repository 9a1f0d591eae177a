"""The methods of `Results` that check a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from jmsim import plots
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.postfit import comparison, residuals, tables
from jmsim.prediction.table import checked_times
from jmsim.specs.fit_options import FitOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CheckMethods:
    model: Model
    raw_estimate: Estimate
    options: FitOptions

    def residuals(self) -> pd.DataFrame:
        """The residuals of the survival part, with a row for each subject and cause.

        `cox_snell` is the cumulative hazard while the subject was at risk, averaged over its random
        effects given all its data. `martingale` is the event less that. `marginal_cox_snell` is
        minus the log of survival from all causes, given the covariates alone, and is unit
        exponential if the model is right. The mixture and copula models have only that, for all
        causes together.

        Returns
        -------
        DataFrame
            With the columns id, cause, time, event, martingale, cox_snell and marginal_cox_snell.

        Examples
        --------
        >>> fit.residuals()[["id", "event", "martingale", "cox_snell"]].head(2).round(1)
           id  event  martingale  cox_snell
        0   1      1        -0.0        1.0
        1   2      0        -1.8        1.8
        """
        return residuals.residuals(self.model, self.raw_estimate)

    def marginal_survival(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """The model's survival, averaged over the subjects' covariates, beside Kaplan-Meier's.

        Parameters
        ----------
        times : list of float, optional
            The default is 51 times through the follow-up.

        Returns
        -------
        DataFrame
            With the columns time, kaplan_meier, its band ci_low and ci_high, and model.

        Examples
        --------
        >>> fit.marginal_survival([5]).round(2)
           time  kaplan_meier  ci_low  ci_high  model
        0   5.0          0.71    0.66     0.76    0.7
        """
        wanted = None if times is None else checked_times(times, "times")
        return residuals.marginal_survival(self.model, self.raw_estimate, wanted)

    def plot_diagnostics(self) -> "Sequence[Axes]":
        """Draw the usual checks of a fit.

        Each marker has its residuals against its fitted values, and against normal quantiles. Then
        come the martingale residuals against the first marker's first value, the marginal Cox-Snell
        residuals against the unit exponential, and marginal survival against Kaplan-Meier's.

        Returns
        -------
        list of matplotlib Axes

        Examples
        --------
        >>> len(fit.plot_diagnostics())
        5
        """
        of_events = self.residuals()
        fitted = tables.fitted(self.model, self.raw_estimate, seed=0)
        cox_snell = residuals.cox_snell_curve(of_events)
        return plots.diagnostics(fitted, of_events, cox_snell, self.marginal_survival())

    def lr_test(self, other: "CheckMethods") -> comparison.LikelihoodRatio:
        """The likelihood-ratio test of the smaller of two nested fits against the larger.

        Parameters
        ----------
        other : Results
            A fit of the same outcomes. Where the two differ in their random effects, the hypothesis
            is on the boundary, and the p-value is conservative.

        Returns
        -------
        LikelihoodRatio
            With the chi-squared `statistic`, its `df` and its `pvalue`.

        Examples
        --------
        >>> test = fit.lr_test(fit.refit(survival="Surv(years, status == 2) ~ age"))
        >>> test.df, round(test.pvalue, 2)
        (1, 0.45)
        """
        return comparison.likelihood_ratio(self, other)
