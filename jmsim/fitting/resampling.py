"""Resampling subjects, and the bootstrap."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd
from tqdm import tqdm

from jmsim.arrays import Column, Floats
from jmsim.data.ids import match_ids
from jmsim.data.model_data import ModelData
from jmsim.data.table import Table
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError
from jmsim.fitting.estimate import Estimate
from jmsim.specs.fit_options import FitOptions


def bootstrap(
    refit: Callable[[ModelData], Estimate], data: ModelData, estimate: Estimate, options: FitOptions
) -> Estimate:
    """Give `estimate` the bootstrap's covariance. Resample k depends only on the seed and on k."""

    def one(k: int) -> Floats | str:
        rng = np.random.default_rng([options.seed or 0, k])
        sample = data.take(np.sort(rng.integers(data.n_subjects, size=data.n_subjects)))
        try:
            with np.errstate(all="ignore"):
                if any(matrix.redundant for matrix in sample.matrices().values()):
                    return "a term is constant in the resample"
                fit = refit(sample)
        except (FitError, InputError) as error:
            return str(error)
        return fit.failure or fit.values

    tasks = [(k,) for k in range(options.bootstrap)]
    with Threads(options.threads) as threads:
        bar = tqdm(
            threads.map(one, tasks), "Bootstrap", len(tasks), disable=not options.progress, delay=1
        )
        outcomes = list(bar)
    failed = np.full_like(estimate.values, np.nan)
    estimate.resamples = np.array([failed if isinstance(o, str) else o for o in outcomes])
    usable = estimate.resamples[~np.isnan(estimate.resamples[:, 0])]
    if len(usable) < len(tasks):
        reason = Counter(o for o in outcomes if isinstance(o, str)).most_common(1)[0][0]
        note = (
            f"{len(tasks) - len(usable)} of {len(tasks)} bootstrap fits failed and were left out."
        )
        estimate.notes = [*estimate.notes, f"{note} Most often: {reason}"]
    estimate.covariance = np.atleast_2d(np.cov(usable.T)) if len(usable) > 1 else None
    if estimate.covariance is None:
        estimate.fail("The bootstrap needs at least two fits that succeed.")
    return estimate


def draw_ids(ids: Column, size: int | None, *, replace: bool, seed: int) -> Column:
    size = len(ids) if size is None else size
    if size < 1 or (size > len(ids) and not replace):
        raise InputError(f"A sample of {size} cannot be drawn from {len(ids)} subjects.")
    return np.random.default_rng(seed).choice(ids, size, replace=replace)


def rows_of(table: Table, id_name: str, chosen: Column) -> pd.DataFrame:
    """The rows of each chosen subject in turn, with the ids 1, 2, ..."""
    subject, distinct = pd.factorize(chosen, sort=True)
    rows = pd.DataFrame({"subject": match_ids(table.ids(id_name), distinct)}).reset_index(
        names="row"
    )
    picked = pd.DataFrame({"subject": subject}).reset_index(names="draw").merge(rows, on="subject")
    frame = table.frame().iloc[picked["row"]].reset_index(drop=True)
    return frame.assign(**{str(table.find(id_name)): picked["draw"] + 1})
