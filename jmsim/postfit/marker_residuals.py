"""The markers' residuals, and their means in time beside those of data simulated from the fit."""

from collections import Counter
from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit
from tqdm import tqdm

from jmsim.arrays import Floats, Ints
from jmsim.data.model_data import ModelData
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError, in_one_line, notices, quietly
from jmsim.fitting.estimate import Estimate
from jmsim.fitting.model import Model
from jmsim.prediction.given_outcomes import MarkerSimulator, family_arguments
from jmsim.specs.fit_options import FitOptions

_MOST_SIMULATIONS = 100_000


class ResidualTrend(NamedTuple):
    """Of one marker."""

    marker: str
    kind: str
    """The column of `fitted` that has these residuals."""
    time: Floats
    residuals: Floats
    bins: pd.DataFrame
    """With the mean time and residual of each, and the band from low to high."""


def check_has_markers(estimate: Estimate) -> None:
    if not any(marker.predictors for marker in estimate.structure.markers):
        raise InputError("This model has no longitudinal part.")
    if estimate.structure.landmark is not None:
        raise InputError(
            "A landmark model applies only to those at risk at the landmark. Check a mixed model."
        )


def fitted_columns(
    data: ModelData, estimate: Estimate, rng: np.random.Generator
) -> Iterator[dict[str, Any]]:
    """For each marker, in order of subject and time."""
    described = estimate.structure.markers

    b = estimate.random_effects()[0] if estimate.random_effects else None
    for marker, description in zip(data.markers, described, strict=True):
        family = description.family
        individual, values = family_arguments(marker, description, estimate.population, b)
        population, at_zero = family_arguments(marker, description, estimate.population, None)
        columns = {
            "marker": marker.name,
            "row": marker.rows,
            "id": data.ids[marker.subject],
            "time": marker.time,
            "observed": marker.y,
        }
        means = {
            "": family.mean(individual, values),
            "population_": family.mean(population, at_zero),
        }
        for prefix, mean in means.items():
            columns |= {f"{prefix}fitted": mean, f"{prefix}residual": marker.y - mean}
        if not all(other.family.has_closed_form for other in described):
            columns |= {"predictor": individual, "population_predictor": population}
            # Dunn and Smyth's (1996), which is uniform within a discrete value's own share.
            below, up_to = family.probabilities(marker.observed, individual, values)
            chance = below + rng.random(len(marker.y)) * (up_to - below)
            columns["quantile_residual"] = ndtri(np.clip(chance, 1e-16, 1 - 1e-16))
        yield columns


def residual_trends(
    model: Model,
    estimate: Estimate,
    options: FitOptions,
    *,
    simulations: int,
    bins: int,
    population: bool,
) -> list[ResidualTrend]:
    """Each simulated dataset is fitted anew, since a fit draws its own residuals towards 0."""
    check_has_markers(estimate)
    if not estimate.converged:
        raise InputError(
            "This fit did not converge, so no reference band can be simulated from it."
        )
    if not (isinstance(simulations, Integral) and 2 <= simulations <= _MOST_SIMULATIONS):
        raise InputError(
            f"simulations should be an integer from 2 to {_MOST_SIMULATIONS:,}, "
            f"not {simulations!r}."
        )
    if not (isinstance(bins, Integral) and bins >= 1):
        raise InputError(f"bins should be an integer from 1 on, not {bins!r}.")
    data = model.data
    seed = options.seed or 0
    kinds = [
        "residual" if marker.family.has_closed_form else "quantile_residual"
        for marker in estimate.structure.markers
    ]
    if population:
        kinds = ["population_residual"] * len(kinds)
    bin_of = [_bins(marker.time, bins) for marker in data.markers]
    simulator = MarkerSimulator(model, estimate, simulations, seed)
    # Quadrature reaches the maximum that Monte Carlo EM only approaches.
    algorithm = getattr(options, "algorithm", "").replace("mcem", "quadrature")
    quick = options.model_copy(update={"se": "none", "algorithm": algorithm, "starts": 1})

    def residuals_of(sample: ModelData, fit: Estimate, rng: np.random.Generator) -> list[Floats]:
        tables = fitted_columns(sample, fit, rng)
        return [columns[kind] for columns, kind in zip(tables, kinds, strict=True)]

    def simulated_means(k: int) -> list[Floats] | str:
        """Or why there are none."""
        rng = np.random.default_rng([seed, 1 + k])
        try:
            with np.errstate(all="ignore"):
                sample = simulator.dataset(k, rng)
                fit = model.estimator.estimate(sample, quick, Threads(), near=estimate)
                if not fit.converged:
                    return str(fit.failure)
                return list(map(_means, bin_of, residuals_of(sample, fit, rng)))
        except (FitError, InputError) as error:
            return in_one_line(error)

    tasks = [(k,) for k in range(simulations)]
    with quietly(), Threads(options.threads) as threads:
        running = threads.map(simulated_means, tasks)
        done = list(tqdm(running, "Simulating", simulations, disable=not options.progress, delay=1))
    by_marker = zip(*_without_failures(done), strict=True)
    observed = residuals_of(data, estimate, np.random.default_rng(seed))
    trends = []
    for k, (marker, simulated) in enumerate(zip(data.markers, by_marker, strict=True)):
        table = _band(np.array(simulated)).assign(
            time=_means(bin_of[k], marker.time), mean=_means(bin_of[k], observed[k])
        )
        trends.append(
            ResidualTrend(marker.response.text, kinds[k], marker.time, observed[k], table)
        )
    return trends


def _bins(time: Floats, count: int) -> Ints:
    """Of equal size, but that equal times stay together. Few distinct times have one each."""
    edges = np.unique(time)
    if len(edges) > count:
        edges = np.quantile(time, np.arange(1, count) / count)
    return np.unique(np.searchsorted(edges, time), return_inverse=True)[1]


def _means(bin_of: Ints, values: Floats) -> Floats:
    return np.bincount(bin_of, values) / np.bincount(bin_of)


def _band(simulated: Floats) -> pd.DataFrame:
    """The 95% prediction interval of one more. A mean is near normal, so a few simulations do."""
    n = len(simulated)
    centre = simulated.mean(axis=0)
    reach = stdtrit(n - 1, 0.975) * simulated.std(axis=0, ddof=1) * np.sqrt(1 + 1 / n)
    return pd.DataFrame({"low": centre - reach, "high": centre + reach})


def _without_failures(done: list[list[Floats] | str]) -> list[list[Floats]]:
    kept = [means for means in done if not isinstance(means, str)]
    if reasons := Counter(reason for reason in done if isinstance(reason, str)):
        failed = f"{reasons.total()} of {len(done)} simulated datasets could not be fitted"
        commonest = f"Most often: {reasons.most_common(1)[0][0]}"
        if len(kept) < max(2, len(done) / 2):
            raise FitError(f"{failed}, which leaves too few for a band. {commonest}")
        notices.warning("%s, and are left out of the band. %s", failed, commonest)
    return kept
