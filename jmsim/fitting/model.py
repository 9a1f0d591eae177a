"""What every model does alike: take data, be fitted, and be changed or resampled.

Nothing here knows of `Results`, so a study's estimates do not depend on how a fit is shown.
"""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from jmsim.data.documents import checked
from jmsim.data.model_data import ModelData
from jmsim.data.prepare import prepare
from jmsim.data.reading.sources import as_table
from jmsim.data.table import Table, for_each_marker
from jmsim.engine.numerics.threads import Threads
from jmsim.fitting import resampling
from jmsim.fitting.estimate import Estimate, Estimator
from jmsim.specs.base import ModelSpec
from jmsim.specs.fit_options import FitOptions

Source: TypeAlias = pd.DataFrame | str | Path | Table
Sources: TypeAlias = Source | Mapping[str, Source] | Sequence[Source]


class FollowUp(NamedTuple):
    """What a prediction needs to know of the fit's subjects."""

    start: float
    end: float
    has_late_entry: bool
    stratum_ends: list[list[float]]
    """For each hazard, the last time at risk in each stratum."""


class Model:
    """A spec with its checked data. The public models add their own arguments and `fit`."""

    saved_facts: dict[str, str] | None = None
    """The head of the summary, for a model that was saved without its data."""

    def __init__(
        self,
        spec: ModelSpec,
        data: Sources,
        survival_data: Source | None,
        prepared: ModelData | None = None,
    ) -> None:
        self.spec: Any = spec
        self.formulas = prepared.formulas if prepared else spec.formulas()
        self.visit_tables, self.subject_table = self.read_tables(data, survival_data)
        self.data = prepared or prepare(self.formulas, self.visit_tables, self.subject_table)
        self.estimator: Estimator = spec.estimator_class()(spec, self.data)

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
    def follow_up(self) -> FollowUp:
        """Internal: the span of the survival rows."""
        survival = self.data.events
        ends = []
        for hazard in survival.hazards.values():
            own = np.zeros(len(hazard.strata.names))
            np.maximum.at(own, hazard.stratum, survival.stop)
            ends.append(own.tolist())
        return FollowUp(
            start=float(survival.start.min()),
            end=float(survival.time.max()),
            has_late_entry=bool(survival.entry.any()),
            stratum_ends=ends,
        )

    @cached_property
    def outcomes_digest(self) -> dict[str, str]:
        """Internal: a hash of each outcome. Two likelihoods compare only if these are the same."""
        found = {marker.name: _digest(marker.y) for marker in self.data.markers}
        if survival := self.data.survival:
            found["the events"] = _digest(survival.time + 1j * survival.status, survival.entry)
        return found

    def require_data(self) -> None:
        """Internal: raises for a model that was saved without its data."""

    def read_tables(
        self, data: Sources, survival_data: Source | None, label_columns: Collection[str] = ()
    ) -> tuple[list[Table], Table | None]:
        """Internal: a table of visits for each marker, and the table of subjects."""

        def table(source: Source, label: str) -> Table:
            return as_table(source, label, self.spec.id, label_columns)

        names = [marker.name for marker in self.formulas.markers]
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

        return resampling.bootstrap(refit, self.data, replace(estimate), options)

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Internal: the same kind of model with some of its arguments changed."""
        changes = dict(changes)
        data = changes.pop("data", None)
        survival_data = changes.pop("survival_data", self.subject_table)
        spec = checked_spec(type(self.spec), "refit()", self.spec.settings_with(changes))
        if data is None and len(set(self.visit_tables)) == 1:
            data = self.visit_tables[0]
        elif data is None:
            tables = zip(self.formulas.markers, self.visit_tables, strict=True)
            data = {m.name: table for m, table in tables if m.name in spec.marker_formulas}
        return self.from_spec(spec, data, survival_data)

    def resample(
        self, size: int | None = None, *, replace: bool = True, seed: int = 0
    ) -> tuple[pd.DataFrame | dict[str, pd.DataFrame], pd.DataFrame | None]:
        """Draw a sample of the subjects, and number them anew from 1.

        Parameters
        ----------
        size : int, optional
            How many subjects to draw. The default is as many as there are.
        replace : bool, default True
            Whether a subject can be drawn more than once.
        seed : int, default 0
            The sample depends on this alone.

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
        self.require_data()
        chosen = resampling.draw_ids(self.data.ids, size, replace=replace, seed=seed)

        def sample_of(table: Table) -> pd.DataFrame:
            return resampling.rows_of(table, self.spec.id, chosen)

        subjects = sample_of(self.subject_table) if self.subject_table else None
        if len(set(self.visit_tables)) == 1:
            return sample_of(self.visit_tables[0]), subjects
        tables = zip(self.formulas.markers, self.visit_tables, strict=True)
        return {marker.name: sample_of(table) for marker, table in tables}, subjects

    def __repr__(self) -> str:
        markers = ", ".join(marker.name for marker in self.data.markers) or "no markers"
        return f"<{type(self).__name__}: {self.data.n_subjects:,} subjects; {markers}>"


def checked_spec(kind: type[ModelSpec], caller: str, arguments: Mapping[str, Any]) -> Any:
    """A call's arguments as a spec. Where a list is wanted, an array will do."""
    settings = {
        name: value.tolist() if isinstance(value, np.ndarray) else value
        for name, value in arguments.items()
    }
    return checked(kind, caller, settings)


def _digest(*columns: np.ndarray) -> str:
    return hashlib.sha256(b"".join(np.sort(own).tobytes() for own in columns)).hexdigest()[:16]
