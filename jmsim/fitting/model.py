"""What every model does alike: take data, be fitted, and be changed or resampled.

Nothing here knows of `Results`, so a study's estimates do not depend on how a fit is shown.
"""

import hashlib
import pkgutil
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from tqdm import tqdm

from jmsim.arrays import Column, Floats
from jmsim.data.documents import checked
from jmsim.data.ids import match_ids
from jmsim.data.model_data import ModelData
from jmsim.data.prepare import prepare
from jmsim.data.ranges import Ranges, ranges_in
from jmsim.data.table import Table, for_each_marker
from jmsim.engine.numerics.threads import Threads
from jmsim.errors import FitError, InputError, notices
from jmsim.fitting.estimate import Estimate, Estimator
from jmsim.specs.base import ModelSpec
from jmsim.specs.fit_options import FitOptions
from jmsim.structure.hazards import Hazard

Source: TypeAlias = pd.DataFrame | str | Path | Table
Sources: TypeAlias = Source | Mapping[str, Source] | Sequence[Source]


class Model:
    """A spec with its checked data. The public models add their own arguments and `fit`."""

    has_data = True
    """Internal: a model that was saved without its data has none."""
    saved_facts: dict[str, str] | None = None
    """Internal: the head of the summary, for a model that was saved without its data."""

    def __init__(
        self,
        spec: ModelSpec,
        data: Sources,
        survival_data: Source | None,
        prepared: ModelData | None = None,
    ) -> None:
        self.spec = spec
        formulas = prepared.formulas if prepared else spec.formulas()
        self.visit_tables, self.subject_table = self.read_tables(data, survival_data)
        self.data = prepared or prepare(formulas, self.visit_tables, self.subject_table)
        self.estimator: Estimator = pkgutil.resolve_name(spec.home)(spec, self.data)
        self.codings = self.data.codings
        for caution in self.estimator.cautions:
            notices.warning("%s", caution)
        self.cautions = [*self.data.cautions, *self.estimator.cautions]
        self.structure = self.estimator.structure
        self.title = self.estimator.title
        self.n_subjects = self.data.n_subjects
        survival = self.data.survival
        self.n_events = len(survival.event_times()) if survival else 0

    @classmethod
    def from_spec(
        cls,
        spec: ModelSpec,
        data: Sources,
        survival_data: Source | None,
        prepared: ModelData | None = None,
    ) -> Self:
        """Internal: a model from checked settings, and perhaps data that are `prepared` already."""
        model = cls.__new__(cls)
        Model.__init__(model, spec, data, survival_data, prepared)
        return model

    @cached_property
    def outcomes_digest(self) -> dict[str, str]:
        """Internal: a hash of each outcome. Two likelihoods compare only if these are the same."""
        found = {marker.name: _digest(marker.y) for marker in self.data.markers}
        if survival := self.data.survival:
            outcomes = [survival.time + 1j * survival.status, survival.entry]
            if survival.process:
                is_event = survival.row_status > 0
                outcomes.append(survival.stop[is_event] + 1j * survival.row_status[is_event])
            if survival.intervals:
                outcomes += [survival.intervals.left, survival.intervals.right]
            found["the events"] = _digest(*outcomes)
        return found

    @cached_property
    def ranges(self) -> Ranges:
        """Internal: of the numeric covariates, and of the markers' own columns."""
        names = [name for name, kind in self.codings.kinds.items() if kind.name == "numbers"]
        names += [name for marker in self.data.markers for name in marker.response.variables]
        tables = filter(None, [*self.visit_tables, self.subject_table])
        return ranges_in(tables, [name for name in names if name != self.structure.time])

    def event_times(self, hazard: Hazard) -> Floats:
        """Internal: those of one cause on its own clock, at which a table shows its baseline."""
        survival = self.data.events.exact
        return survival.clock(hazard.cause).stop[survival.row_status == hazard.status]

    def read_tables(
        self, data: Sources, survival_data: Source | None, label_columns: Collection[str] = ()
    ) -> tuple[list[Table], Table | None]:
        """Internal: a table of visits for each marker, and the table of subjects."""

        def table(source: Source, label: str) -> Table:
            return as_table(source, label, self.spec.id, label_columns)

        names = list(self.spec.families)
        sources = for_each_marker(data, names)
        if sources[0] is data:
            visits = [table(data, "data")] * len(sources)
        else:
            pairs = zip(sources, names, strict=True)
            visits = [table(source, f"the data of {name}") for source, name in pairs]
        if survival_data is None:
            return visits, None
        return visits, table(survival_data, "survival_data")

    def checked_options(self, arguments: Mapping[str, Any]) -> FitOptions:
        """Internal: the arguments of `fit`, in which None stands for the default."""
        given = {name: value for name, value in arguments.items() if value is not None}
        return checked(type(self.spec.fit), "fit()", given)

    def estimate(self, options: FitOptions) -> Estimate:
        """Internal: fit, with no warnings and no `Results`."""
        with (
            Threads(options.threads, progress=options.progress) as threads,
            np.errstate(all="ignore"),
        ):
            estimate = self.estimator.estimate(self.data, options, threads)
        if options.se == "none":
            estimate.covariance = None  # The Cox models get it with their last step.
        if options.intervals == "plain":
            estimate.scales = dict.fromkeys(estimate.names, "plain")
        return self.bootstrapped(estimate, options) if options.bootstrap else estimate

    def bootstrapped(self, estimate: Estimate, options: FitOptions) -> Estimate:
        """Internal: a copy of the estimate with the bootstrap's covariance."""
        # Quadrature reaches the maximum that Monte Carlo EM only approaches, so resamples use it.
        algorithm = getattr(options, "algorithm", "").replace("mcem", "quadrature")
        quick = options.model_copy(update={"se": "none", "algorithm": algorithm, "starts": 1})

        def refit(sample: ModelData) -> Estimate:
            return self.estimator.estimate(sample, quick, Threads(), near=estimate)

        if not estimate.parameters:
            raise InputError(f"The {self.spec.model} model has no parameters to bootstrap.")
        return bootstrap(refit, self.data, replace(estimate, saved_jump_errors=None), options)

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Internal: the same kind of model with some of its arguments changed."""
        changes = dict(changes)
        data = changes.pop("data", None)
        survival_data = changes.pop("survival_data", self.subject_table)
        spec = checked_spec(type(self.spec), "refit()", self.spec.settings_with(changes))
        if data is None and len(set(self.visit_tables)) == 1:
            data = self.visit_tables[0]
        elif data is None:
            tables = zip(self.spec.families, self.visit_tables, strict=True)
            data = {name: table for name, table in tables if name in spec.families}
        return self.from_spec(spec, data, survival_data)

    def resample(
        self, size: int | None = None, *, replace: bool = True, seed: int = 0
    ) -> tuple[pd.DataFrame | dict[str, pd.DataFrame], pd.DataFrame | None]:
        """Draw a sample of the subjects, and give them new ids from 1.

        Parameters
        ----------
        size : int, optional
            How many subjects to draw. The default is as many as there are.
        replace : bool, default True
            Whether a subject can be drawn more than once.
        seed : int, default 0
            The same seed gives the same sample.

        Returns
        -------
        data : DataFrame, or a dict of them if each marker has its own table
        survival_data : DataFrame, or None if the model has no such table

        Examples
        --------
        >>> data, survival_data = model.resample(50, replace=False, seed=1)
        >>> data["id"].nunique()
        50
        """
        chosen = draw_ids(self.data.ids, size, replace=replace, seed=seed)

        def sample_of(table: Table) -> pd.DataFrame:
            return rows_of(table, self.spec.id, chosen)

        subjects = sample_of(self.subject_table) if self.subject_table else None
        if len(set(self.visit_tables)) == 1:
            return sample_of(self.visit_tables[0]), subjects
        tables = zip(self.spec.families, self.visit_tables, strict=True)
        return {name: sample_of(table) for name, table in tables}, subjects

    def __repr__(self) -> str:
        markers = ", ".join(marker.name for marker in self.data.markers) or "no markers"
        return f"<{type(self).__name__}: {self.data.n_subjects:,} subjects; {markers}>"


def keywords_of(variables: Mapping[str, Any]) -> dict[str, Any]:
    """A public method's settings, from its `locals()` before it has made any other."""
    others = ("self", "__class__", "data", "survival_data")
    return {name: value for name, value in variables.items() if name not in others}


def checked_spec(kind: type[ModelSpec], caller: str, arguments: Mapping[str, Any]) -> ModelSpec:
    """A call's arguments as a spec. Where a list is wanted, an array will do."""
    settings = {
        name: value.tolist() if isinstance(value, np.ndarray) else value
        for name, value in arguments.items()
    }
    return checked(kind, caller, settings)


def _digest(*columns: np.ndarray) -> str:
    return hashlib.sha256(b"".join(np.sort(part).tobytes() for part in columns)).hexdigest()[:16]


def as_table(source: Any, label: str, id_name: str, label_columns: Collection[str] = ()) -> Table:
    """A file's `label_columns` stay text, even if all their cells look like numbers."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        return Table(source.copy(deep=False), label)
    if isinstance(source, str | Path):
        from jmsim.data.reading.files import FileOptions, open_table

        return open_table(Path(source), FileOptions([id_name], label_columns))
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "to_pandas"):
        frame = source.to_pandas()
        if isinstance(frame, pd.DataFrame):
            return Table(_with_sorted_categories(frame), label)
    kind = f"{type(source).__module__.split('.')[0]}.{type(source).__name__}"
    advice = " Call its .collect() first." if hasattr(source, "collect") else ""
    raise InputError(
        f"{label} should be a pandas or polars DataFrame, an Arrow table or a path, not "
        f"{kind.removeprefix('builtins.')}.{advice}"
    )


def _with_sorted_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """Polars lists categories as it met them, so the order of rows would choose the reference."""
    unordered = [
        name
        for name, kind in frame.dtypes.items()
        if isinstance(kind, pd.CategoricalDtype) and not kind.ordered
    ]
    for name in unordered:
        levels = sorted(frame[name].cat.categories, key=lambda level: str(level).casefold())
        frame[name] = frame[name].cat.reorder_categories(levels)
    return frame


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
