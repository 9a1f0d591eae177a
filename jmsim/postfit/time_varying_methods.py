"""The methods of `Results` on effects that change with time."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jmsim.arrays import Floats
from jmsim.data.code_rows import time_basis
from jmsim.data.formula.formulas import in_any_order
from jmsim.data.formula.time_varying import parse_basis
from jmsim.data.times import checked_times
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError, in_one_line, notices
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.plots import of_curves
from jmsim.postfit.inference import chi_squared
from jmsim.prediction.levels import checked_level
from jmsim.specs.fit_options import FitOptions
from jmsim.structure.hazards import Hazard, Modifier, varying_term, with_time
from jmsim.structure.parameters import Parameter
from jmsim.structure.time_functions import TimeFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATIOS = ("hazard_ratio", "ci_low", "ci_high")
_FOLLOWED = 0.03  # What a baseline may miss of a function of time, as a share of its SD.
_OWN_COVARIATES = "the covariates of the hazard {}"


class TimeVaryingMethods:
    model: Model
    raw_estimate: Estimate
    options: FitOptions

    def time_varying_effects(self, times: ArrayLike, *, level: float = 0.95) -> pd.DataFrame:
        """The hazard ratios at given times, for each covariate and association with a tt().

        Parameters
        ----------
        times : float or list of float
        level : float, default 0.95
            The confidence level of the pointwise intervals.

        Returns
        -------
        DataFrame
            With the columns term and time; the log hazard ratio as estimate, with its std_error;
            and hazard_ratio, with its ci_low and ci_high. With log(time), the values at time 0 are
            missing.

        Examples
        --------
        >>> varying = fit.refit(association=["value", "value:tt(time)"])
        >>> varying.time_varying_effects([1, 8])[["term", "time", "hazard_ratio"]].round(1)
                             term  time  hazard_ratio
        0  association:bili:value   1.0           5.3
        1  association:bili:value   8.0           3.0
        """
        at = checked_times(times, "times").astype(float)
        reach = ndtri((1 + checked_level(level)) / 2)
        estimate = self.raw_estimate
        if at.max() > estimate.structure.follow_up.end > 0:
            end = estimate.structure.follow_up.end
            notices.warning(
                "Follow-up ends at %g. Effects after that time are extrapolations.", end
            )
        frames = []
        for term, rows in _effects_in_time(estimate, at).items():
            values = rows @ estimate.values
            errors = np.full(len(at), np.nan)
            if estimate.covariance is not None:
                errors = np.sqrt((rows @ estimate.known_covariance * rows).sum(axis=1))
            columns = {"term": term, "time": at, "estimate": values, "std_error": errors}
            with np.errstate(over="ignore"):
                ratios = np.exp([values, values - reach * errors, values + reach * errors])
            frames.append(pd.DataFrame(columns | dict(zip(_RATIOS, ratios, strict=True))))
        if not frames:
            raise InputError(
                "No effect of this model changes with time. Add a term such as "
                "arm:tt(log(time)), or the association value:tt(time)."
            )
        return pd.concat(frames, ignore_index=True)

    def plot_time_varying_effects(self, *, level: float = 0.95) -> "Sequence[Axes]":
        """Draw each hazard ratio of `time_varying_effects` through the follow-up, with its band.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the pointwise bands.

        Returns
        -------
        list of matplotlib Axes

        Examples
        --------
        >>> varying = fit.refit(association=["value", "value:tt(time)"])
        >>> [ax.get_title() for ax in varying.plot_time_varying_effects()]
        ['association:bili:value']
        """
        follow_up = self.model.structure.follow_up
        times = np.linspace(follow_up.start, follow_up.end, 401)[4:]
        table = self.time_varying_effects(times, level=level)
        survival = self.model.codings.formulas.survival
        assert survival is not None
        return of_curves.effects_in_time(table, survival.time.text)

    def proportional_hazards_test(self, transform: str = "time") -> pd.DataFrame:
        """For each term of the hazards, a test that its effect is constant in time.

        The model is fitted again with that term times ``tt(transform)``, and the new coefficients
        have a Wald test, with the fit's kind of SE. A term that has a tt() already is left out.

        Parameters
        ----------
        transform : str, default "time"
            Any function of `time`, such as "log(time)" or "ns(time, 2)".

        Returns
        -------
        DataFrame
            With the chi-squared statistic, its df and p_value, for each term and for all at once.

        Examples
        --------
        >>> fit.proportional_hazards_test().round(2)
                                statistic  df  p_value
        survival:age                 2.02   1     0.16
        survival:trt                 0.23   1     0.63
        association:bili:value       8.61   1     0.00
        all terms                    9.22   3     0.03
        """
        model = self.model
        if not model.spec.takes_tt:
            raise InputError(
                f"The {model.spec.model} model takes no tt(), so it has no such test. The joint "
                "and Cox models have one."
            )
        survival = model.data.events
        try:
            terms = parse_basis(f"tt({transform})")
            event_times = survival.event_times()
            basis = time_basis(terms, event_times, model.structure.follow_up[:2])
        except InputError as error:
            raise InputError(
                f'transform should be a function of time, such as "log(time)". {error}'
            ) from None
        end = model.structure.follow_up.end
        functions = [TimeFunction(basis, column, end) for column in range(1, len(basis.names))]
        tested = _constant_terms(self.raw_estimate)
        if not tested:
            raise InputError("Every term of this model's hazards changes with time already.")
        if len(tested) > 1:
            tested["all terms"] = [parameter for own in tested.values() for parameter in own]
        rows = {name: self._test(name, own, functions) for name, own in tested.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["statistic", "df", "p_value"])

    def _beyond_baseline(self, hazard: Hazard, functions: list[TimeFunction]) -> list[TimeFunction]:
        """Those that its baseline cannot follow. Each gets a coefficient that is not tested.

        Otherwise the test would depend on a covariate's origin, and find the baseline's faults.
        """
        kind = self.raw_estimate.population.baselines_of(hazard.cause)[0].kind
        process = self.model.structure.process
        if process and process.restarts(hazard.cause):  # Its baseline reads another clock.
            return functions
        if not kind.is_parametric:
            return []
        times = self.model.event_times(hazard)
        basis = kind.basis(times)
        columns = [basis.times(unit) for unit in np.eye(kind.size)]
        beyond = []
        for function in functions:
            values = function.at(times)
            known = np.column_stack(columns)
            residual = values - known @ np.linalg.lstsq(known, values)[0]
            if residual.std() > _FOLLOWED * values.std():
                beyond.append(function)
                columns.append(values)
        return beyond

    def _test(
        self, name: str, parameters: list[Parameter], functions: list[TimeFunction]
    ) -> tuple[float, int, float]:
        model = self.model
        hazards = model.structure.hazards
        widened = {
            cause: _varying(own, parameters, functions, self._beyond_baseline(own, functions))
            for cause, own in hazards.items()
        }
        survival = model.data.events
        of_hazards = {
            _OWN_COVARIATES.format(cause): rows.covariates
            for cause, rows in survival.hazards.items()
        }
        survival = replace(survival, modifiers=survival.modifiers | of_hazards)
        estimator = model.estimator.with_structure(replace(model.structure, hazards=widened))
        se = "robust" if self.options.se == "robust" else "observed"
        options = self.options.model_copy(update={"se": se, "algorithm": "quadrature", "start": {}})
        added = [with_time(parameter, own) for parameter in parameters for own in functions]
        try:
            with Threads(options.threads) as threads, np.errstate(all="ignore"):
                refit = estimator.estimate(replace(model.data, survival=survival), options, threads)
            if refit.failure or refit.covariance is None:
                raise FitError(refit.failure)
        except (FitError, InputError) as error:
            notices.warning("There is no test for %s. %s", name, in_one_line(error))
            return np.nan, len(added), np.nan
        places = refit.population.places_of(added)
        statistic, p_value = chi_squared(
            refit.values[places], refit.covariance[np.ix_(places, places)]
        )
        return statistic, len(added), p_value


def _without_time(parameter: Parameter, function: TimeFunction) -> Parameter:
    return parameter._replace(term=parameter.term.removesuffix(f":{function.name}"))


def _effects_in_time(estimate: Estimate, times: Floats) -> dict[str, Floats]:
    """For each term, (times, parameters): its log hazard ratio as a sum of coefficients."""
    places = {in_any_order(name): place for place, name in enumerate(estimate.names)}
    effects: dict[str, Floats] = {}
    for hazard in estimate.structure.hazards.values():
        for parameter, function in hazard.time_functions.items():
            term = _without_time(parameter, function).name
            rows = effects.setdefault(term, np.zeros((len(times), len(estimate.values))))
            is_unknown = (times == 0) & function.is_infinite_at_zero
            values = np.where(is_unknown, np.nan, function.at(times))
            rows[:, estimate.parameters.index(parameter)] = values
            if in_any_order(term) in places:
                rows[:, places[in_any_order(term)]] = 1.0
    return effects


def _constant_terms(estimate: Estimate) -> dict[str, list[Parameter]]:
    """A factor or a spline is one term, whose columns differ in their [brackets]."""
    terms: dict[str, list[Parameter]] = {}
    for hazard in estimate.structure.hazards.values():
        functions = hazard.time_functions
        varying = {in_any_order(_without_time(*pair).name) for pair in functions.items()}
        for parameter in hazard._replace(frailty=None).parameters:
            if parameter not in functions and in_any_order(parameter.name) not in varying:
                name = re.sub(r"\[.*?\](?=:|$)", "", parameter.name)
                terms.setdefault(name, []).append(parameter)
    return terms


def _varying(
    hazard: Hazard,
    parameters: list[Parameter],
    functions: list[TimeFunction],
    alone: list[TimeFunction],
) -> Hazard:
    """With each of these terms times each function, and with some functions `alone`."""
    regressors, columns, own = hazard.covariates
    formula = _OWN_COVARIATES.format(hazard.cause)
    varying = [
        varying_term(hazard.cause, Modifier(formula, regressors, column), function)
        for column, parameter in enumerate(own, start=columns.start)
        for function in functions
        if parameter in parameters
    ]
    associations = [
        term._replace(parameter=with_time(term.parameter, function), in_time=function)
        for term in hazard.associations
        for function in functions
        if term.parameter in parameters
    ]
    if varying or associations:
        intercept = Modifier(formula, regressors, column=0)
        varying += [varying_term(hazard.cause, intercept, function) for function in alone]
    return hazard._replace(
        varying=[*hazard.varying, *varying], associations=[*hazard.associations, *associations]
    )
