"""The methods of `Results` that give the curves of a population, and their contrasts."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jmsim.data.times import checked_times
from jmsim.errors import notices
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model, Source
from jmsim.marginal.question import By, ContrastScale, CurveName, CurveQuestion, Through
from jmsim.plots import of_curves
from jmsim.postfit import observed_curves
from jmsim.postfit.population_curves import FittedCurves
from jmsim.prediction.levels import checked_level
from jmsim.specs.fit_options import FitOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MarginalMethods:
    model: Model
    options: FitOptions
    raw_estimate: Estimate

    def marginal(
        self,
        quantity: CurveName,
        times: ArrayLike,
        by: By | None = None,
        *,
        marker: str | None = None,
        cause: str | int | None = None,
        state: str | None = None,
        set: Mapping[str, Any] | None = None,
        data: Source | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A curve of the whole population, standardised over its covariates and random effects.

        Parameters
        ----------
        quantity : {"survival", "incidence", "rmst", "marker", "events", "state"}
            Survival from all causes, a cause's cumulative incidence, the restricted mean survival
            time, or a marker's mean. That mean is on the scale of the formula's left side, and as
            if nobody had died. With recurrent events or transitions, survival is from the terminal
            causes, "events" is a cause's expected number, and "state" is a state's probability.
        times : float or list of float
        by : str or dict, optional
            A covariate, which is set to each of its levels for everyone. To choose the levels, or
            their order, write ``{"age": [50, 70]}``.
        marker : str, optional
            The marker, if the model has several.
        cause : str or int, optional
            The cause, if the model has several. With "survival" or "rmst", naming a cause gives its
            net survival, with the other causes removed. That suits a model whose other cause is
            dropout.
        state : str, optional
            The state, for the quantity "state".
        set : dict, optional
            Covariates to fix for everyone, such as ``{"age": 60}``.
        data : DataFrame or path, optional
            The subjects over whom the other covariates are averaged. The default is the fit's.
        level : float, default 0.95
            The confidence level of the pointwise intervals.

        Returns
        -------
        DataFrame
            With a column named after `by`, and the columns time, estimate, std_error, ci_low and
            ci_high. The SE allows for the parameters, an unspecified baseline, and the sampling of
            the subjects.

        Examples
        --------
        >>> fit.marginal("survival", 5, by="trt").round(2)
           trt  time  estimate  std_error  ci_low  ci_high
        0    0   5.0      0.68       0.03    0.61     0.74
        1    1   5.0      0.71       0.03    0.64     0.76
        """
        question = CurveQuestion(
            quantity=quantity,
            times=checked_times(times, "times").astype(float),
            by=by,
            fixed=set or {},
            marker=marker,
            cause=cause,
            state=state,
        )
        return self._curve_table(question, data, level)

    def contrast(
        self,
        quantity: CurveName,
        times: ArrayLike,
        by: By,
        scale: ContrastScale = "difference",
        *,
        through: Through | None = None,
        marker: str | None = None,
        cause: str | int | None = None,
        state: str | None = None,
        set: Mapping[str, Any] | None = None,
        data: Source | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the curve of `marginal` at each level of a covariate with its first level.

        Parameters
        ----------
        quantity, times, by, marker, cause, state, set, data, level
            As for `marginal`.
        scale : {"difference", "ratio"}, default "difference"
        through : {"direct", "markers", "share"}, optional
            "direct" gives the natural direct effect, which changes `by` in the hazards while the
            markers follow its first level. "markers" gives the indirect effect, and "share" the
            proportion mediated. These need ``trajectory="whole"``.

        Returns
        -------
        DataFrame
            With the columns of `marginal`, and p_value.

        Examples
        --------
        >>> fit.contrast("rmst", 10, by="trt").round(2)
           trt  time  estimate  std_error  ci_low  ci_high  p_value
        0    1  10.0      0.22       0.29   -0.35     0.79     0.45
        """
        question = CurveQuestion(
            quantity=quantity,
            times=checked_times(times, "times").astype(float),
            by=by,
            fixed=set or {},
            marker=marker,
            cause=cause,
            state=state,
            scale=scale or "difference",
            through=through,
        )
        return self._curve_table(question, data, level)

    def _curve_table(
        self, question: CurveQuestion, data: Source | None, level: float
    ) -> pd.DataFrame:
        level = checked_level(level)
        if failure := self.raw_estimate.failure:
            notices.warning("These curves are from a fit that failed. %s", failure)
        curves = FittedCurves(
            self.model, self.raw_estimate, [question], data, intervals=self.options.intervals
        )
        return curves.table(question, level)

    def plot_marginal(
        self,
        quantity: CurveName,
        by: By | None = None,
        *,
        times: ArrayLike | None = None,
        marker: str | None = None,
        cause: str | int | None = None,
        state: str | None = None,
        set: Mapping[str, Any] | None = None,
        data: Source | None = None,
        level: float = 0.95,
        observed: bool = True,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the curves of `marginal` with their bands, over what was observed.

        Parameters
        ----------
        quantity, by, marker, set, data, level
            As for `marginal`.
        times : list of float, optional
            The default runs through the follow-up.
        cause : str or int, optional
            For the incidence, the default is every cause.
        state : str, optional
            The default is every state.
        observed : bool, default True
            Also draw each group's Kaplan-Meier or Aalen-Johansen curve, or a marker's observed
            means, with the numbers at risk. These describe the fit's own subjects, so they are left
            out with `set` or `data`.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> fit.plot_marginal("survival", by="trt").get_ylabel()
        'survival'
        """
        model = self.model
        if times is None:
            times = observed_curves.times_to_draw(model, self.raw_estimate, quantity)
        structure = model.structure
        key = "state" if quantity == "state" else "cause"
        chosen: dict[str, Any] = {"cause": cause, "state": state}
        each: list[Any] = [chosen[key]]
        if quantity == "incidence" and cause is None and structure.hazards:
            each = structure.cause_labels
        if quantity == "state" and state is None and structure.process:
            each = list(structure.process.states)
        asked: dict[str, Any] = {"marker": marker, "set": set, "data": data, "level": level}
        lines = []
        for own in each:
            chosen[key] = own
            lines += observed_curves.lines_of(
                model,
                CurveQuestion(quantity=quantity, times=np.empty(0), by=by, marker=marker, **chosen),
                self.marginal(quantity, times, by, **chosen, **asked),
                with_observed=observed and model.has_data and not set and data is None,
                names_cause=len(each) > 1,
            )
        labels = observed_curves.axis_labels(model, quantity, marker, each)
        return of_curves.population_curves(lines, labels, ax)
