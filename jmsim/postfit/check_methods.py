"""The methods of `Results` that check a fit, with the residuals of its survival part."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jmsim.arrays import Flags, Floats
from jmsim.data.documents import checked
from jmsim.data.times import checked_times, just_after
from jmsim.engine.hazard.kaplan_meier import kaplan_meier
from jmsim.engine.numerics.threads import cut
from jmsim.errors import InputError, quietly
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.plots import of_checks
from jmsim.postfit import comparison
from jmsim.postfit.marker_residuals import check_has_markers, fitted_columns, residual_trends
from jmsim.postfit.profile_methods import ProfileMethods
from jmsim.prediction.from_history import HistoryPredictor
from jmsim.prediction.joint import JointPredictor
from jmsim.prediction.posterior import events_at_exit
from jmsim.prediction.predict import block_size, predict, predictor_for
from jmsim.prediction.predictor import PredictionGrid
from jmsim.prediction.table import rows_to_predict
from jmsim.specs.fit_options import FitOptions
from jmsim.structure.histories import Histories
from jmsim.structure.population import Population

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CheckMethods(ProfileMethods):
    model: Model
    raw_estimate: Estimate
    options: FitOptions

    def fitted(self, seed: int = 0) -> pd.DataFrame:
        """Each measurement with its fitted value and residual, with and without random effects.

        Parameters
        ----------
        seed : int, default 0
            For the quantile residuals of discrete or censored measurements, which are randomised.

        Returns
        -------
        DataFrame
            With the columns marker, row (its position in `data`), id, time, observed, fitted,
            residual, population_fitted and population_residual, on the marker's own scale. If a
            marker is not normal, also predictor and population_predictor, on the scale of the link,
            and quantile_residual, which is about standard normal if the family is right.

        Examples
        --------
        >>> fit.fitted()[["id", "time", "observed", "fitted"]].head(2).round(2)
           id  time  observed  fitted
        0   1  0.00      2.67    2.63
        1   1  0.53      3.06    2.84
        """
        check_has_markers(self.raw_estimate)
        tables = fitted_columns(self.model.data, self.raw_estimate, np.random.default_rng(seed))
        frames = [pd.DataFrame(columns).sort_values("row") for columns in tables]
        return pd.concat(frames, ignore_index=True)

    def residuals(self) -> pd.DataFrame:
        """The residuals of the survival part, with a row for each subject and cause.

        `cox_snell` is the cumulative hazard while the subject was at risk, averaged over its random
        effects given all its data. `martingale` is the event indicator minus `cox_snell`.
        `marginal_cox_snell` is minus the log of survival from all causes, given the covariates
        alone, and is a censored sample from the unit exponential distribution if the model is
        correct. The mixture and copula models have only `marginal_cox_snell`, for all causes
        together. With recurrent events or states, `event` counts the subject's events, and survival
        is from the terminal causes. Interval-censored times have no such residuals.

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
        histories = _whole_histories(self.model)
        survival = self.model.data.events
        surviving = _marginal(self.raw_estimate, histories, survival.entry, survival.time[:, None])
        marginal = np.abs(np.log(np.maximum(surviving, 1e-300)))
        if self.model.structure.model == "joint":
            causes = self.model.structure.cause_labels
            blocks = [
                slice(*ends) for ends in cut(len(histories), block_size(self.model.structure))
            ]
            hazards = np.vstack(
                [_given_all(self.model, self.raw_estimate, histories, block) for block in blocks]
            )
            by_status = np.zeros((len(histories), 1 + len(causes)))
            np.add.at(by_status, (survival.subject, survival.row_status), 1)
            events: Floats = by_status[:, 1:]
        else:
            causes = ["event"]
            hazards = marginal
            events = 1.0 * (survival.status[:, None] > 0)
        return pd.DataFrame(
            {
                "id": np.repeat(self.model.data.ids, len(causes)),
                "cause": np.tile(causes, len(histories)),
                "time": np.repeat(survival.time, len(causes)),
                "event": events.ravel().astype(int),
                "martingale": (events - hazards).ravel(),
                "cox_snell": hazards.ravel(),
                "marginal_cox_snell": np.repeat(marginal, len(causes)),
            }
        )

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
        histories = _whole_histories(self.model)
        survival = self.model.data.events
        if not self.model.structure.has_terminal_event:
            raise InputError('This model has no terminal event. Try plot_marginal("events").')
        start = self.model.structure.follow_up.start
        steps = np.linspace(start, self.model.structure.follow_up.end, 51)
        at = steps if times is None else checked_times(times, "times").astype(float)
        sample = histories.take(slice(None, None, -(-len(histories) // _MOST_AVERAGED)))
        grid = np.tile(np.maximum(at, start), (len(sample), 1))
        curves = _marginal(self.raw_estimate, sample, np.full(len(sample), start), grid)
        observed = _kaplan_meier(survival.time, survival.status > 0, survival.entry, at)
        return observed.assign(model=curves.mean(axis=0))

    def plot_diagnostics(self) -> "Sequence[Axes]":
        """Draw the usual checks of a fit.

        Each marker has its residuals against its fitted values, and against normal quantiles. Then
        come the martingale residuals against the first marker's first value, the marginal Cox-Snell
        residuals against the unit exponential, and marginal survival against Kaplan-Meier's.
        Without markers, the martingale residuals are drawn against the expected number of events.

        Returns
        -------
        list of matplotlib Axes

        Examples
        --------
        >>> len(fit.plot_diagnostics())
        5
        """
        of_events = self.residuals()
        structure = self.model.structure
        fitted = self.fitted() if structure.markers else None
        curves = {}
        if structure.has_terminal_event:
            terminal = of_events["cause"].isin(["event", *structure.terminal_causes.values()])
            curves["Cox-Snell residual"] = cox_snell_curve(of_events[terminal])
            curves["time"] = self.marginal_survival()
        return of_checks.diagnostics(fitted, of_events, curves)

    def plot_residuals(
        self,
        simulations: int = 100,
        *,
        bins: int = 10,
        population: bool = False,
        seed: int = 0,
        threads: int | None = None,
        progress: bool = True,
    ) -> "Sequence[Axes]":
        """Draw each marker's residuals against time, with their mean and a reference band for it.

        Dropout and shrinkage can give the residuals a trend even if the model is correct. So new
        measurements are drawn from the fit, given each subject's visits and outcome, and the model
        is fitted to them again. If the model is correct, each mean lies in the band with
        probability 0.95.

        The residuals are the `residual` of `fitted`, or its `quantile_residual` for a marker that
        is not normal. The vertical axis spans the middle 95% of them, so that the band shows.

        Parameters
        ----------
        simulations : int, default 100
            The number of simulated datasets, each of which is fitted. Fits that fail are counted in
            a notice, and left out.
        bins : int, default 10
            The number of time intervals in which the residuals are averaged. The intervals hold
            equal numbers of measurements.
        population : bool, default False
            Whether to draw the `population_residual` instead, which leaves out the random effects.
        seed : int, default 0
            The result does not depend on the threads.
        threads : int, optional
            The default is all cores.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        list of matplotlib Axes
            One for each marker.

        Examples
        --------
        >>> [ax.get_title() for ax in fit.plot_residuals(simulations=20)]
        ['log(bili)']
        """
        given = {"seed": seed, "threads": threads, "progress": progress}
        changes = checked(FitOptions, "plot_residuals()", given).model_dump(include=set(given))
        options = self.options.model_copy(update=changes)
        trends = residual_trends(
            self.model,
            self.raw_estimate,
            options,
            simulations=simulations,
            bins=bins,
            population=population,
        )
        return of_checks.residuals_in_time(trends, self.model.data.time_name)

    def lr_test(self, other: "CheckMethods") -> comparison.LikelihoodRatio:
        """The likelihood-ratio test of the smaller of two nested fits against the larger.

        Parameters
        ----------
        other : Results
            A fit of the same outcomes. Where one lacks a random effect of the other, the
            hypothesis is on the boundary, and the p-value is conservative.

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


_MOST_AVERAGED = 5000  # Subjects, evenly through the data, behind a marginal curve.


def _whole_histories(model: Model) -> Histories:
    """Of the fit's subjects, each with its exit as the landmark."""
    if model.structure.model not in ("joint", "mixture", "copula"):
        raise InputError(f"The {model.structure.model} model has no such residuals.")
    if model.structure.interval_cause is not None:
        raise InputError(
            "These checks need exact event times, and these times are interval-censored. Compare "
            "the fit with one that has a more flexible baseline."
        )
    rows = rows_to_predict(model, model.data.ids, data=None, survival_data=None)
    return Histories.of(rows, model.structure.time, rows.kept, model.data.events.time)


def _coarser(estimate: Estimate) -> Population:
    """Its cost for each subject then does not grow with the number of events."""
    baselines = [own._replace(kind=own.kind.coarser()) for own in estimate.baselines]
    return replace(estimate.population, baselines=baselines)


def _marginal(estimate: Estimate, histories: Histories, start: Floats, times: Floats) -> Floats:
    """Survival from `start`, given the covariates and no measurement."""
    unmeasured = replace(histories, landmark=start, measured_until=np.full(len(start), -1.0))
    with quietly():
        return predict(_coarser(estimate), unmeasured, "events", times, threads=None).value[:, 0]


def _given_all(model: Model, estimate: Estimate, everyone: Histories, block: slice) -> Floats:
    """(subjects, causes): the mean cumulative hazard while at risk, given all the data."""
    histories = everyone.take(block)
    entry = model.data.events.entry[block]
    status = model.data.events.status[block]
    no_times = np.empty((len(histories), 0))
    population = _coarser(estimate)
    hazards = population.structure.hazards.values()
    predictor = predictor_for(population, histories, PredictionGrid("events", no_times))
    assert isinstance(predictor, JointPredictor | HistoryPredictor)
    posterior = predictor.posterior(population)
    events = events_at_exit(population, histories, status)
    found = np.empty((len(histories), len(hazards)))
    for nodes, curves in posterior.nodes(no_times, "mean", is_dense=True):
        nodes = nodes.reweighted(nodes.at_events(events))
        before_entry = nodes.curves(posterior.atoms, np.where(entry > 0, entry, -1), no_times).past
        found[nodes.subjects] = nodes.average(curves.past - before_entry)
    return found


def cox_snell_curve(table: pd.DataFrame) -> pd.DataFrame:
    """The marginal residuals' own survival curve, which should be the unit exponential's."""
    by_subject = table.groupby("id").agg({"marginal_cox_snell": "first", "event": "max"})
    values = by_subject["marginal_cox_snell"].to_numpy()
    grid = np.linspace(0, np.quantile(values, 0.99), 101)
    return _kaplan_meier(values, by_subject["event"].to_numpy() > 0, None, grid).assign(
        model=np.exp(-grid)
    )


def _kaplan_meier(time: Floats, has_event: Flags, entry: Floats | None, at: Floats) -> pd.DataFrame:
    curve = kaplan_meier(time, has_event, entry)
    curves = (curve.survival, *curve.band())
    survival, low, high = (curve._replace(survival=own).at(just_after(at)) for own in curves)
    return pd.DataFrame({"time": at, "kaplan_meier": survival, "ci_low": low, "ci_high": high})
