"""The methods of `Results` that predict."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jmsim.data.new_rows import unmeasured_subjects
from jmsim.data.ranges import notice_far_outside
from jmsim.data.table import Table
from jmsim.errors import InputError
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model, Source, Sources, keywords_of
from jmsim.plots import of_one_subject, of_predictions
from jmsim.prediction.levels import DEFAULT_LEVEL
from jmsim.prediction.one_subject import subject_course
from jmsim.prediction.predict import predict
from jmsim.prediction.table import PredictionRequest, prediction_table
from jmsim.structure.histories import Histories

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PredictionMethods:
    model: Model
    raw_estimate: Estimate

    def predict_survival(
        self,
        times: ArrayLike | None = None,
        *,
        subject: Any = None,
        data: Sources | None = None,
        survival_data: Source | None = None,
        landmark: ArrayLike | None = None,
        random_effects: Literal["mean", "mode"] = "mean",
        draws: int = 200,
        level: float = 0.95,
        seed: int = 0,
        interval: Literal["subject", "mean"] = "subject",
    ) -> pd.DataFrame:
        """P(T > time), given survival to the landmark and the measurements up to and at it.

        With competing risks, this is the probability of being free of every cause. With recurrent
        events or states, it is the probability of no terminal event, given also the events so far.

        Parameters
        ----------
        times : list of float, optional
            The default is 50 times up to the end of the fit's follow-up.
        subject : id or list of ids, optional
            The subjects to predict for: ids in the fit's data, or in `data` if that is given.
        data, survival_data : DataFrame or path, optional
            New subjects' rows, laid out as for the fit. The event time and status are needed only
            to describe earlier events or examinations.
        landmark : float or list of float, optional
            The time up to which a subject is known to have survived, and up to which its
            measurements are used. The default is its last visit, or the end of its event history.
            With several landmarks, there is a row for each landmark and each time at or after it.
        random_effects : {"mean", "mode"}, default "mean"
            Average over the random effects, or plug in their mode.
        draws : int, default 200
            The number of parameter draws for the intervals. With 0 there are no intervals.
        level : float, default 0.95
            The level of the intervals.
        seed : int, default 0
            The seed of the draws.
        interval : {"subject", "mean"}, default "subject"
            "subject" gives an interval for this subject's true probability, which depends on the
            unknown random effects. "mean" gives a confidence interval for the mean over all
            subjects with this history. The point estimate is the same.

        Returns
        -------
        DataFrame
            With the columns id, landmark, time, survival, ci_low, ci_high and interval. The last
            column gives the kind of interval: "subject", "mean" or "none". A model without random
            effects has only intervals for the mean.

        Examples
        --------
        >>> fit.predict_survival([5, 8], subject=2, landmark=3, draws=0).round(2)
           id  landmark  time  survival  ci_low  ci_high interval
        0   2         3   5.0      0.91     NaN      NaN     none
        1   2         3   8.0      0.65     NaN      NaN     none
        """
        request = PredictionRequest("survival", data, survival_data, **keywords_of(locals()))
        return prediction_table(self.model, self.raw_estimate, request)

    def predict_incidence(
        self,
        times: ArrayLike | None = None,
        *,
        subject: Any = None,
        data: Sources | None = None,
        survival_data: Source | None = None,
        landmark: ArrayLike | None = None,
        random_effects: Literal["mean", "mode"] = "mean",
        draws: int = 200,
        level: float = 0.95,
        seed: int = 0,
        interval: Literal["subject", "mean"] = "subject",
    ) -> pd.DataFrame:
        """Each cause's cumulative incidence, given the subject's history up to the landmark.

        For a recurrent cause, this is the probability of at least one event after the landmark.

        Parameters
        ----------
        times, subject, data, survival_data, landmark, random_effects, draws, level, seed, interval
            As for `predict_survival`.

        Returns
        -------
        DataFrame
            With the columns id, landmark, cause, time, incidence, ci_low, ci_high and interval.
            The terminal causes' incidences and the survival add up to 1.

        Examples
        --------
        >>> causes = {
        ...     "death": "Surv(years, status == 2) ~ age",
        ...     "transplant": "Surv(years, status == 1) ~ age",
        ... }
        >>> risks = fit.refit(survival=causes).predict_incidence([8], subject=2, landmark=3)
        >>> risks[["cause", "time", "incidence"]].round(2)
                cause  time  incidence
        0       death   8.0       0.35
        1  transplant   8.0       0.03
        """
        request = PredictionRequest("incidence", data, survival_data, **keywords_of(locals()))
        return prediction_table(self.model, self.raw_estimate, request)

    def predict_events(
        self,
        times: ArrayLike | None = None,
        *,
        subject: Any = None,
        data: Sources | None = None,
        survival_data: Source | None = None,
        landmark: ArrayLike | None = None,
        random_effects: Literal["mean", "mode"] = "mean",
        draws: int = 200,
        level: float = 0.95,
        seed: int = 0,
        interval: Literal["subject", "mean"] = "subject",
    ) -> pd.DataFrame:
        """The expected number of each cause's events after the landmark, and before any death.

        Parameters
        ----------
        times, subject, data, survival_data, landmark, random_effects, draws, level, seed, interval
            As for `predict_survival`.

        Returns
        -------
        DataFrame
            With the columns id, landmark, cause, time, events, ci_low, ci_high and interval. The
            interval is for the expected number, and not for the number that will be observed.

        Examples
        --------
        >>> design = jmsim.JointDesign(
        ...     subjects=200,
        ...     censoring={"end": 4},
        ...     hazard={"log_rate": 0},
        ...     recurrent="calendar",
        ...     frailty={"sd": 0.7},
        ... )
        >>> rows = design.simulate(seed=1)[1]
        >>> shared = jmsim.JointModel(
        ...     rows, survival="Surv(start, time, event) ~ 1", recurrent="calendar"
        ... ).fit()
        >>> shared.predict_events(3, subject=1, landmark=2)["events"].round(2).tolist()
        [0.83]
        """
        request = PredictionRequest("events", data, survival_data, **keywords_of(locals()))
        return prediction_table(self.model, self.raw_estimate, request)

    def predict_states(
        self,
        times: ArrayLike | None = None,
        *,
        subject: Any = None,
        data: Sources | None = None,
        survival_data: Source | None = None,
        landmark: ArrayLike | None = None,
        random_effects: Literal["mean", "mode"] = "mean",
        draws: int = 200,
        level: float = 0.95,
        seed: int = 0,
        interval: Literal["subject", "mean"] = "subject",
    ) -> pd.DataFrame:
        """The probability of being in each state, given the history up to the landmark.

        Parameters
        ----------
        times, subject, data, survival_data, landmark, random_effects, draws, level, seed, interval
            As for `predict_survival`.

        Returns
        -------
        DataFrame
            With the columns id, landmark, state, time, probability, ci_low, ci_high and interval.

        Examples
        --------
        >>> states = {"illness": "healthy -> ill", "death": "ill -> dead"}
        >>> design = jmsim.JointDesign(
        ...     subjects=200,
        ...     censoring={"end": 4},
        ...     hazards={"illness": {"log_rate": -1}, "death": {"log_rate": -1}},
        ...     transitions=states,
        ... )
        >>> survival = {
        ...     "illness": "Surv(start, time, event == 1) ~ 1",
        ...     "death": "Surv(start, time, event == 2) ~ 1",
        ... }
        >>> rows = design.simulate(seed=1)[1]
        >>> stages = jmsim.JointModel(
        ...     rows, survival=survival, transitions=states, baseline="exponential"
        ... ).fit()
        >>> stages.predict_states(3, subject=1, landmark=0)[["state", "probability"]].round(2)
             state  probability
        0  healthy         0.34
        1      ill         0.33
        2     dead         0.33
        """
        request = PredictionRequest("probability", data, survival_data, **keywords_of(locals()))
        return prediction_table(self.model, self.raw_estimate, request)

    def predict_markers(
        self,
        times: ArrayLike | None = None,
        *,
        subject: Any = None,
        data: Sources | None = None,
        survival_data: Source | None = None,
        landmark: ArrayLike | None = None,
        random_effects: Literal["mean", "mode"] = "mean",
        draws: int = 200,
        level: float = 0.95,
        seed: int = 0,
        interval: Literal["subject", "mean", "measurement"] = "subject",
        scale: Literal["response", "link", "sd", "zero"] = "response",
    ) -> pd.DataFrame:
        """Each marker's trajectory without measurement error, given the history so far.

        Parameters
        ----------
        times, subject, data, survival_data, landmark, random_effects, draws, level, seed
            As for `predict_survival`.
        interval : {"subject", "mean", "measurement"}, default "subject"
            An interval for the subject's true trajectory, for the mean over subjects with this
            history, or for a new measurement. A binomial marker has no interval for a new
            measurement, since its number of trials is unknown.
        scale : {"response", "link", "sd", "zero"}, default "response"
            The marker's mean, such as a probability, or its linear predictor. A count is per unit
            of exposure: its offset is taken as 0. A hurdle's mean includes its zeros. "sd" is the
            SD of each marker that has `log_sd`, and "zero" each hurdle marker's probability of a
            zero.

        Returns
        -------
        DataFrame
            With the columns id, landmark, marker, time, prediction, ci_low, ci_high and interval.

        Examples
        --------
        >>> fit.predict_markers([5, 8], subject=2, landmark=3)["prediction"].round(2).tolist()
        [0.95, 1.54]
        """
        request = PredictionRequest("prediction", data, survival_data, **keywords_of(locals()))
        return prediction_table(self.model, self.raw_estimate, request)

    def plot_prediction(self, ax: "Axes | None" = None, **arguments: Any) -> "Axes":
        """Draw predicted survival curves with their bands.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.
        **arguments
            The arguments of `predict_survival`.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> fit.plot_prediction(subject=2, landmark=3, draws=50).get_ylabel()
        'probability of survival'
        """
        prediction = self.predict_survival(**arguments)
        return of_predictions.survival_curves(prediction, arguments.get("level", DEFAULT_LEVEL), ax)

    def plot_subject(
        self,
        subject: Any = None,
        *,
        data: Sources | None = None,
        survival_data: Source | None = None,
        landmark: ArrayLike | None = None,
        horizon: float | None = None,
        draws: int = 200,
        level: float = 0.95,
        seed: int = 0,
        interval: Literal["subject", "mean", "measurement"] = "subject",
        labels: Mapping[str, str] | None = None,
    ) -> NDArray[Any]:
        """Draw one subject's measurements and predictions, as they stand at each landmark.

        Each marker has a row of panels, with its predicted trajectory. The last row has the
        predicted survival, or with competing risks each cause's cumulative incidence.

        Parameters
        ----------
        subject : id, optional
            A subject of the fit, or of `data` if that has several.
        data, survival_data, draws, level, seed
            As for `predict_survival`.
        interval : {"subject", "mean", "measurement"}, default "subject"
            As for `predict_markers`. With "measurement", the survival and incidence curves have
            "subject" intervals.
        landmark : float or list of float, optional
            Each landmark has a column of panels. The default is the first, middle and last visits.
        horizon : float, optional
            The last time that is drawn. The default is the end of the fit's follow-up.
        labels : dict, optional
            Labels to print in place of the name of a marker, a cause or the time column.

        Returns
        -------
        array of matplotlib Axes
            With a row for each marker and then one for the events, and a column for each landmark.

        Examples
        --------
        >>> axes = fit.plot_subject(2, landmark=[1, 3, 6], labels={"year": "Years since entry"})
        >>> axes.shape, axes[0, 0].get_ylabel(), axes[1, 2].get_xlabel()
        ((2, 3), 'log(bili)', 'Years since entry')
        """
        request = PredictionRequest(
            column="incidence",
            data=data,
            survival_data=survival_data,
            times=None,
            subject=subject,
            landmark=landmark,
            random_effects="mean",
            draws=draws,
            level=level,
            seed=seed,
            interval=interval,
        )
        course = subject_course(self.model, self.raw_estimate, request, horizon)
        return of_one_subject.landmark_panels(course, labels)

    def cumulative_incidence(
        self, covariates: Mapping[str, Any] | pd.DataFrame, times: ArrayLike | None = None
    ) -> pd.DataFrame:
        """The mixture model's P(T <= time, cause), averaged over the random effects.

        Parameters
        ----------
        covariates : dict or DataFrame
            One set of covariates, or a row for each set. They are held constant in time.
        times : list of float, optional
            The default is 0 and every event time.

        Returns
        -------
        DataFrame
            With the covariates, and the columns cause, time and incidence.

        Examples
        --------
        >>> risks = jmsim.MixtureModel(
        ...     pbc, time="year", longitudinal="albumin ~ 1", survival="Surv(years, status) ~ age"
        ... ).fit()
        >>> risks.cumulative_incidence({"age": 50}, times=[5]).round(2)
           age  cause  time  incidence
        0   50      1     5       0.03
        1   50      2     5       0.28
        """
        structure = self.model.structure
        if structure.model != "mixture":
            raise InputError(
                "Cumulative incidence curves need a MixtureModel. For a subject of another model, "
                "call predict_incidence()."
            )
        is_one_row = isinstance(covariates, Mapping) and all(map(np.isscalar, covariates.values()))
        frame = pd.DataFrame([covariates] if is_one_row else covariates).reset_index(drop=True)
        if times is None:
            of_causes = [b.kind.times_shown(np.empty(0)) for b in self.raw_estimate.baselines]
            times = np.union1d(0, np.concatenate(of_causes))
        grid = np.atleast_1d(times)
        rows = unmeasured_subjects(self.model.codings, Table(frame, "covariates"))
        notice_far_outside(self.model.ranges, rows.survival.covariates)
        before_all = np.full(len(frame), -1.0)  # An event may come at time 0.
        histories = Histories.of(rows, structure.time, rows.kept, before_all)
        for_each = np.tile(np.maximum(grid, -1.0), (len(frame), 1))
        curves = predict(self.raw_estimate.population, histories, "events", for_each).value[:, 1:]
        row, cause, time = np.indices(curves.shape).reshape(3, -1)
        repeated = frame.iloc[row].reset_index(drop=True)
        return repeated.assign(cause=cause + 1, time=grid[time], incidence=curves.ravel())
